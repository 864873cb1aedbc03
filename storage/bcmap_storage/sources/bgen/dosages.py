"""From the probabilities of one BGEN record to stored dosages. A fault raises `ValueError` with its cause.

The steps are whole-array operations that release the interpreter's lock, so threads decode in parallel.
"""

import struct
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from isal import isal_zlib

from bcmap_storage.genotypes.calls import DOSAGE_SCALE, MISSING_DOSAGE
from bcmap_storage.sources.bgen.info import impute_info
from bcmap_storage.sources.bgen.records import MAX_RECORD_BYTES, UNCOMPRESSED, ZSTD, Header
from bcmap_storage.sources.bgen.usual import decode_usual, homozygous_in_usual

_MISSING_FLAG = 0x80
_PLOIDY_BITS = 0x3F
_INVALID = MISSING_DOSAGE - 1


def counted_alleles(n_alleles: int) -> range:
    """The effect allele of each of a site's rows."""
    return range(1) if n_alleles <= 2 else range(1, n_alleles)


def decode(header: Header, n_alleles: int, data: bytes, wanted: slice, out: np.ndarray) -> list[float]:
    """Write the dosages of the `wanted` ones of `counted_alleles` to `out`, a row each. Returns their INFO."""
    if header.layout == 1:
        out[:], homozygous = _layout_1(_inflate(header.compression, data, 6 * header.n_samples))
        return [impute_info(out[0], homozygous, 0.0)]
    if header.compression != UNCOMPRESSED:
        data = _inflate(header.compression, memoryview(data)[4:], int.from_bytes(data[:4], "little"))
    if n_alleles == 2 and decode_usual(data, out):
        return [impute_info(out[0], homozygous_in_usual(data, header.n_samples), 0.0)]
    rows, sums, haploid_share = _layout_2(data, header.n_samples, n_alleles)
    out[:] = rows[wanted]
    return [impute_info(row, total, haploid_share) for row, total in zip(out, sums[wanted].tolist(), strict=True)]


def _inflate(compression: int, data: bytes | memoryview, size: int) -> bytes:
    if size > MAX_RECORD_BYTES:
        raise ValueError(f"its probabilities take {size:,} bytes, over the limit of {MAX_RECORD_BYTES:,}")
    if compression == UNCOMPRESSED:
        return bytes(data)
    try:
        if compression == ZSTD:
            return pa.decompress(data, size, "zstd", asbytes=True)
        stream = isal_zlib.decompressobj()
        block = stream.decompress(data, size + 1)
    except (OSError, isal_zlib.error, pa.ArrowException) as error:  # type: ignore[misc]
        raise ValueError(f"its compressed probabilities are damaged ({error})") from None
    if len(block) != size or not stream.eof:
        raise ValueError("its compressed probabilities are damaged (wrong length)")
    return block


def _layout_1(block: bytes) -> tuple[np.ndarray, float]:
    """Three probabilities a sample, which need not sum to one. Three zeros are a missing call."""
    both, one, none = np.frombuffer(block, "<u2").reshape(-1, 3).T.astype(np.float64)
    total = both + one + none
    dosages = np.rint((2 * both + one) * DOSAGE_SCALE / np.maximum(total, 1))
    return np.where(total > 0, dosages, MISSING_DOSAGE).astype(np.uint16), np.sum(both / np.maximum(total, 1))


def _layout_2(block: bytes, n: int, n_alleles: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The rows, and for `impute_info` each one's homozygotes and the share of calls that are haploid."""
    if len(block) < n + 10 or struct.unpack_from("<IH", block) != (n, n_alleles):
        raise ValueError(f"its probabilities are not those of {n:,} samples and {n_alleles} alleles")
    flags, phased, bits = np.frombuffer(block, np.uint8, n, 8), block[n + 8], block[n + 9]
    if phased > 1 or not 1 <= bits <= 32:
        raise ValueError(f"a phase flag of {phased} with {bits} bits a probability; the file is damaged")
    ploidy, values = flags & _PLOIDY_BITS, memoryview(block)[n + 10 :]
    if ploidy.max() > 2:
        raise ValueError(f"sample {ploidy.argmax() + 1:,} has ploidy {ploidy.max()}, over the limit of 2")
    stored = np.array([0, n_alleles - 1, 2 * (n_alleles - 1) if phased else n_alleles * (n_alleles + 1) // 2 - 1])
    diploid = ploidy.min() == 2
    needed = -(-int(n * stored[2] if diploid else stored[ploidy].sum()) * bits // 8)
    if len(values) != needed:
        raise ValueError(f"{len(values):,} bytes of probabilities where {needed:,} are needed; the file is damaged")
    if diploid:
        rows, homozygous = _dosages(_columns(values, bits, int(stored[2]), n), n, n_alleles, 2, bool(phased), bits)
    else:
        rows = np.full((len(counted_alleles(n_alleles)), n), MISSING_DOSAGE, np.uint16)
        homozygous = np.zeros(rows.shape)
        starts = np.cumsum(stored[ploidy]) - stored[ploidy]
        for copies in (1, 2):
            who = np.flatnonzero(ploidy == copies)
            columns = _columns(values, bits, int(stored[copies]), starts[who])
            rows[:, who], homozygous[:, who] = _dosages(columns, len(who), n_alleles, copies, bool(phased), bits)
    if flags.max() >= _MISSING_FLAG:
        rows[:, flags >= _MISSING_FLAG] = MISSING_DOSAGE
    if (invalid := rows[0] == _INVALID).any():
        raise ValueError(f"the probabilities of sample {invalid.argmax() + 1:,} sum to more than one")
    called = rows[0] != MISSING_DOSAGE
    return rows, homozygous.sum(axis=1, where=called), float(np.sum(called & (ploidy == 1)) / max(called.sum(), 1))


def _columns(values: memoryview, bits: int, width: int, starts: np.ndarray | int) -> Iterator[np.ndarray]:
    """Each of the `width` numbers of the samples that begin at `starts`, or of that many samples in a row."""
    if bits in (8, 16, 32):
        numbers = np.frombuffer(values, f"<u{bits // 8}")
        for column in range(width):
            yield numbers[column::width] if isinstance(starts, int) else numbers[starts + column]
        return
    first = np.arange(starts) * width if isinstance(starts, int) else starts
    words = np.ndarray(len(values) + 1, "<i8", bytes(values) + bytes(8), strides=1)  # One begins at every byte.
    for column in range(width):
        at = (first + column) * bits
        yield words[at >> 3] >> (at & 7) & (1 << bits) - 1


def _dosages(
    columns: Iterator[np.ndarray], n: int, n_alleles: int, ploidy: int, phased: bool, bits: int
) -> tuple[np.ndarray, np.ndarray]:
    """Expected counts on the scale 0 to 2, whatever the ploidy, and the probabilities of 2.

    The last probability of each set is implied.
    """
    one, wanted = (1 << bits) - 1, counted_alleles(n_alleles)
    slack = 1 if bits >= 8 else 0  # Some writers round each probability alone.
    if phased or ploidy == 1:
        sets, outcomes = ploidy, [[allele] for allele in range(n_alleles)]
    else:
        sets, outcomes = 1, [[low, high] for high in range(n_alleles) for low in range(high + 1)]
    dtype = "int32" if bits <= 16 else "int64"
    counts, invalid = np.zeros((len(wanted), n), dtype), np.zeros(n, bool)
    homozygous = np.ones(counts.shape)
    for _ in range(sets):
        rest = np.full(n, one, dtype)
        for alleles in outcomes:
            if alleles is outcomes[-1]:
                probability = rest
            else:
                probability = next(columns).astype(dtype)
                rest -= probability
            for allele in alleles:
                if allele in wanted:
                    counts[allele - wanted.start] += probability
            if alleles[0] == alleles[-1] and alleles[0] in wanted:
                homozygous[alleles[0] - wanted.start] *= probability / one
        invalid |= rest < -slack
    scaled = counts.clip(0, ploidy * one, out=counts) * (2 * DOSAGE_SCALE / (ploidy * one))
    rows = np.rint(scaled, out=scaled).astype(np.uint16)
    rows[0, invalid] = _INVALID
    return rows, homozygous
