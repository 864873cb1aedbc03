"""The two encodings of genotypes. Both count the effect allele and have one row a variant.

`packed`: uint8, four samples a byte with the first in the lowest two bits; 0, 1 and 2 are counts and 3 is missing.
`dosage`: uint16, one sample an element; the dosage times 16384, and 65535 is missing.
"""

from typing import Literal

import numpy as np

Encoding = Literal["packed", "dosage"]

MISSING_CALL = 3
DOSAGE_SCALE = 16384
MISSING_DOSAGE = 65535
SAMPLES_PER_ELEMENT: dict[Encoding, int] = {"packed": 4, "dosage": 1}
DTYPES: dict[Encoding, str] = {"packed": "uint8", "dosage": "uint16"}

_CODES = ((np.arange(256)[:, None] >> np.arange(0, 8, 2)) & 3).astype(np.uint8)


def pack(codes: np.ndarray) -> np.ndarray:
    """Codes 0 to 3, shape (variants, samples), as packed bytes. Unused bits are zero."""
    padded = np.zeros((codes.shape[0], -(-codes.shape[1] // 4) * 4), np.uint8)
    padded[:, : codes.shape[1]] = codes
    words = padded.view("<u4")
    return (words | words >> 6 | words >> 12 | words >> 18).astype(np.uint8)


def unpack(packed: np.ndarray, n_samples: int) -> np.ndarray:
    """Codes 0 to 3, shape (variants, samples)."""
    return _CODES.view("<u4")[:, 0][packed].view(np.uint8)[:, :n_samples]


def to_float(stored: np.ndarray, n_samples: int) -> np.ndarray:
    """Either encoding as float64 allele counts with NaN where missing, shape (variants, samples)."""
    if stored.dtype == np.uint8:
        return np.array([0.0, 1.0, 2.0, np.nan])[unpack(np.ascontiguousarray(stored), n_samples)]
    values = stored[:, :n_samples]
    return np.where(values == MISSING_DOSAGE, np.nan, values / DOSAGE_SCALE)


def hard_calls(stored: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Codes 0 to 3 of some samples, with dosages rounded, shape (variants, samples)."""
    if stored.dtype == np.uint8:
        return stored[:, samples >> 2] >> (2 * (samples & 3)).astype(np.uint8) & 3
    rounded = (stored[:, samples].astype(np.int32) + DOSAGE_SCALE // 2) // DOSAGE_SCALE
    return np.minimum(rounded, MISSING_CALL).astype(np.uint8)


def from_float(counts: np.ndarray, encoding: Encoding) -> np.ndarray:
    """Allele counts with NaN where missing, in an encoding."""
    if encoding == "packed":
        return pack(np.nan_to_num(counts, nan=MISSING_CALL).astype(np.uint8))
    return np.nan_to_num(np.rint(counts * DOSAGE_SCALE), nan=MISSING_DOSAGE).astype(np.uint16)


def allele_counts(stored: np.ndarray, n_samples: int) -> tuple[np.ndarray, np.ndarray]:
    """For each variant, the sum of the called allele counts and the number of called samples.

    Rows are contiguous and zero beyond `n_samples`. Packed ones are a multiple of 8 bytes long.
    """
    from bcmap_storage.genotypes import counts  # It needs numba, which is slow to import.

    alleles, called = np.empty(len(stored)), np.full(len(stored), n_samples)
    if stored.dtype == np.uint16:
        counts.count_dosages(stored, alleles, called)
    else:
        counts.count_calls(stored.view(np.uint64), alleles, called)
    return alleles, called
