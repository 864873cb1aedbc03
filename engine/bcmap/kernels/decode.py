"""Stored rows as floats, a tile at a time."""

import numpy as np

from bcmap.kernels.jit import kernel
from bcmap_storage.genotypes.calls import DOSAGE_SCALE, MISSING_CALL, MISSING_DOSAGE

_LANES = 16


class Decoder:
    """Gives (g - mean) * scale for any samples of a block of rows, and 0 where a call is missing.

    The block is held sample by sample, so the order of the samples asked for costs nothing. Tiles have `n_columns`
    columns: the variants, then zeros up to a whole number of vectors.
    """

    def __init__(self, rows: np.ndarray, mean: np.ndarray, scale: np.ndarray | float) -> None:
        self.n_columns = -(-len(rows) // _LANES) * _LANES
        self._columns = transpose(rows, self.n_columns)
        self._mean, self._scale = np.zeros((2, self.n_columns), np.float32)
        self._mean[: len(rows)], self._scale[: len(rows)] = mean, scale

    def tile(self, slots: np.ndarray) -> np.ndarray:
        """float32, shape (slots, n_columns)."""
        out = np.empty((len(slots), self.n_columns), np.float32)
        decode = _decode_packed if self._columns.dtype == np.uint8 else _decode_dosages
        decode(self._columns, slots, self._mean, self._scale, out)
        return out


@kernel
def transpose(rows: np.ndarray, n_columns: int) -> np.ndarray:
    """The transpose of `rows`, whose width is a multiple of 64, filled with zeros to `n_columns` columns."""
    out = np.zeros((rows.shape[1], n_columns), rows.dtype)
    for start in range(0, rows.shape[1], 64):
        target = out[start : start + 64]
        for variant in range(rows.shape[0]):
            source = rows[variant, start : start + 64]
            for i in range(64):
                target[i, variant] = source[i]
    return out


@kernel
def _decode_packed(
    columns: np.ndarray, slots: np.ndarray, mean: np.ndarray, scale: np.ndarray, out: np.ndarray
) -> None:
    for i in range(len(slots)):
        byte, shift = np.uint64(slots[i] >> 2), np.uint32(2 * (slots[i] & 3))
        for j in range(columns.shape[1]):
            code = np.int32(np.uint32(columns[byte, j]) >> shift & 3)
            value = (np.float32(code) - mean[j]) * scale[j]
            out[i, j] = np.float32(0) if code == MISSING_CALL else value


@kernel
def _decode_dosages(
    columns: np.ndarray, slots: np.ndarray, mean: np.ndarray, scale: np.ndarray, out: np.ndarray
) -> None:
    for i in range(len(slots)):
        slot = np.uint64(slots[i])
        for j in range(columns.shape[1]):
            value = (np.float32(columns[slot, j]) * np.float32(1 / DOSAGE_SCALE) - mean[j]) * scale[j]
            out[i, j] = np.float32(0) if columns[slot, j] == MISSING_DOSAGE else value
