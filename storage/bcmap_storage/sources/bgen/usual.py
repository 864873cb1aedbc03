"""The record that imputation programs write: two alleles, diploid samples, and 8 or 16 bits a probability."""

import numpy as np

from bcmap_storage.genotypes.bits import kernel
from bcmap_storage.genotypes.calls import DOSAGE_SCALE, MISSING_DOSAGE
from bcmap_storage.genotypes.compact import from_255ths

_MISSING_FLAG = 0x80


@kernel
def decode_usual(block: bytes, out: np.ndarray) -> bool:
    """Write a layout 2 record's dosages to `out[0]`. False if it is of another kind, or has any fault."""
    data, row, n = np.frombuffer(block, np.uint8), out[0], out.shape[1]
    if len(data) < n + 10 or data[:4].view(np.uint32)[0] != n or data[4] != 2 or data[5] != 0:
        return False
    flags, phased, bits, values = data[8 : n + 8], data[n + 8], data[n + 9], data[n + 10 :]
    if phased > 1 or (bits != 8 and bits != 16) or len(values) != n * (bits // 4):
        return False
    unusual = np.uint8(0)
    for i in range(n):
        unusual = np.uint8(unusual | flags[i] ^ 2)
    if unusual & ~_MISSING_FLAG:
        return False
    if bits == 8:
        sound = _from_8_bits(values.view(np.uint16), phased == 1, row)
    else:
        sound = _from_16_bits(values.view(np.uint32), phased == 1, row)
    for i in range(n if unusual else 0):
        row[i] = MISSING_DOSAGE if flags[i] & _MISSING_FLAG else row[i]
    return sound


@kernel
def _from_8_bits(pairs: np.ndarray, phased: bool, row: np.ndarray) -> bool:
    """Unphased probabilities may sum to one step over 1, since some writers round each alone."""
    excess, again = np.uint16(0), np.uint16(0 if phased else 255)
    for i in range(len(pairs)):
        total = np.uint16((pairs[i] & 255) + (pairs[i] >> 8))
        excess = np.uint16(excess | np.uint16(total + 255))
        row[i] = from_255ths(min(np.uint16(total + (pairs[i] & again)), np.uint16(510)))
    return phased or bool(excess < 512)


@kernel
def _from_16_bits(pairs: np.ndarray, phased: bool, row: np.ndarray) -> bool:
    excess, again = np.uint32(0), np.uint32(0 if phased else 65535)
    for i in range(len(pairs)):
        total = np.uint32((pairs[i] & 65535) + (pairs[i] >> 16))
        excess = np.uint32(excess | np.uint32(total + 65535))
        steps = min(np.uint32(total + (pairs[i] & again)), np.uint32(2 * 65535))
        row[i] = np.uint32(steps * DOSAGE_SCALE + 32767) // np.uint32(65535)
    return phased or bool(excess < 1 << 17)


@kernel
def homozygous_in_usual(block: bytes, n: int) -> float:
    """The sum of the called samples' probabilities of two first alleles, in a record that `decode_usual` took."""
    data = np.frombuffer(block, np.uint8)
    flags, phased, values = data[8 : n + 8], data[n + 8] == 1, data[n + 10 :]
    if data[n + 9] == 8:
        return _homozygous(values.view(np.uint16), flags, 8, phased)
    return _homozygous(values.view(np.uint32), flags, 16, phased)


@kernel
def _homozygous(pairs: np.ndarray, flags: np.ndarray, bits: int, phased: bool) -> float:
    total, one, shift = np.uint64(0), np.uint32((1 << bits) - 1), np.uint32(bits)
    for i in range(len(pairs)):
        pair = np.uint32(pairs[i] if flags[i] < _MISSING_FLAG else 0)
        total += np.uint64(np.uint32(np.uint32(pair & one) * (np.uint32(pair >> shift) if phased else one)))
    return total / float(one) ** 2
