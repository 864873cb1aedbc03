"""Stored rows as floats, a tile at a time."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from bcmap.kernels.jit import kernel
from bcmap.kernels.llvm import I32, I64, pointer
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


@intrinsic
def _transpose_square(_typing: Any, rows: Any, row: Any, column: Any, out: Any) -> Any:
    """Copy the 16 x 16 elements from `rows[row, column]` on to `out[column, row]` on."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(context.get_data_type(rows.dtype), _LANES)

        def places(array: int, first: ir.Value, second: ir.Value) -> list[ir.Value]:
            table = context.make_array(signature.args[array])(context, builder, arguments[array])
            start, stride = builder.gep(table.data, [second]), builder.extract_value(table.strides, 0)
            return [
                pointer(builder, start, builder.mul(builder.add(first, I64(i)), stride), vector) for i in range(_LANES)
            ]

        vectors, half = [builder.load(place, align=1) for place in places(0, *arguments[1:3])], _LANES // 2
        zips = [ir.VectorType(I32, _LANES)([k + i // 2 + i % 2 * _LANES for i in range(_LANES)]) for k in (0, half)]
        for _ in range(4):
            vectors = [
                builder.shuffle_vector(vectors[i], vectors[i + half], mask) for i in range(half) for mask in zips
            ]
        for values, place in zip(vectors, places(3, arguments[2], arguments[1]), strict=True):
            builder.store(values, place, align=1)
        return context.get_dummy_value()

    return types.void(rows, types.int64, types.int64, out), generate


def transpose(rows: np.ndarray, n_columns: int) -> np.ndarray:
    """The transpose of `rows`, whose width is a multiple of 64, filled with zeros to `n_columns` columns."""
    out = np.empty((rows.shape[1], n_columns), rows.dtype)
    _transpose(np.ascontiguousarray(rows), out)
    return out


@kernel
def _transpose(rows: np.ndarray, out: np.ndarray) -> None:
    squared = len(rows) // _LANES * _LANES
    for start in range(0, rows.shape[1], 64):
        for variant in range(0, squared, _LANES):
            for column in range(start, start + 64, _LANES):
                _transpose_square(rows, variant, column, out)
        for variant in range(squared, out.shape[1]):
            for i in range(start, start + 64):
                out[np.uint64(i), variant] = rows[variant, np.uint64(i)] if variant < len(rows) else 0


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
