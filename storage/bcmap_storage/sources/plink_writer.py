"""Streams hard calls to a PLINK 1 fileset."""

from collections.abc import Sequence

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.genotypes.calls import pack, unpack
from bcmap_storage.locations import PathLike, locate
from bcmap_storage.sources.base import GenotypeSource

_VARIANT_MAJOR_MAGIC = b"\x6c\x1b\x01"
_BLOCK_BYTES = 1 << 25
_BLOCK_VARIANTS = 1 << 16

# PLINK's codes for 0, 1 and 2 copies of A1 and for a missing call, applied to the four samples of each byte.
_BED_CODES = np.array([3, 2, 0, 1], np.uint8)
_BED_BYTES = pack(_BED_CODES[unpack(np.arange(256, dtype=np.uint8)[:, None], 4)]).tobytes()


def write_plink(
    source: GenotypeSource, prefix: PathLike, parents: tuple[Sequence[str], Sequence[str]] | None = None
) -> None:
    """Write `prefix`.bed, .bim and .fam, with the effect allele as A1.

    `parents` holds the fathers' and the mothers' IDs in sample order, with "0" for unknown.
    """
    if source.encoding != "packed":
        raise InputError(f"{source.description}: holds dosages, and a PLINK 1 fileset takes only hard calls.")
    samples = source.samples
    n_samples = len(samples)
    fathers, mothers = (["0"] * n_samples,) * 2 if parents is None else parents
    if len(fathers) != n_samples or len(mothers) != n_samples:
        raise InputError(f"parents lists {len(fathers)} fathers and {len(mothers)} mothers for {n_samples} samples.")
    fam_text = _table(source, samples.family_id, samples.id, fathers, mothers, samples.sex.tolist(), [-9] * n_samples)

    stem = locate(prefix)
    width = -(-n_samples // 4)
    step = min(max(_BLOCK_BYTES // max(width, 1), 1), _BLOCK_VARIANTS)
    with stem.sibling(f"{stem.name}.bed").writer() as bed, stem.sibling(f"{stem.name}.bim").writer() as bim:
        bed.write(_VARIANT_MAJOR_MAGIC)
        for start in range(0, source.n_variants, step):
            stop = min(start + step, source.n_variants)
            variants = source.variants(start, stop)
            place = (variants.contig, variants.id, [0] * len(variants), variants.position.tolist())
            bim.write(_table(source, *place, variants.effect_allele, variants.other_allele))
            bed.write(_bed_rows(source.genotypes(start, stop)[:, :width], n_samples))
        stem.sibling(f"{stem.name}.fam").write(fam_text)


def _bed_rows(packed: np.ndarray, n_samples: int) -> bytearray:
    rows = bytearray(np.ascontiguousarray(packed).data).translate(_BED_BYTES)
    if n_samples % 4:
        np.frombuffer(rows, np.uint8).reshape(packed.shape)[:, -1] &= (1 << 2 * (n_samples % 4)) - 1
    return rows


def _table(source: GenotypeSource, *columns: Sequence[object] | np.ndarray) -> bytes:
    lines = []
    for row in zip(*columns, strict=True):
        fields = list(map(str, row))
        line = "\t".join(fields)
        if line.split() != fields:
            raise InputError(f"{source.description}: PLINK allows no empty field and no space in one, as in {fields}.")
        lines.append(line + "\n")
    return "".join(lines).encode()
