"""Sums of dosages, and their products with float32 weights."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bcmap.kernels.jit import kernel, vector_kernel
from bcmap.kernels.llvm import I64, call, data_of, load, processor_has
from bcmap.kernels.simd import LANES, TILE_DIGITS, TILE_VARIANTS, VECTOR_BYTES, half_or_whole
from bcmap_storage.genotypes.calls import DOSAGE_SCALE, MISSING_DOSAGE
from bcmap_storage.store.view import aligned_zeros

_PANEL = 2048  # Samples multiplied at a time. Each float32 lane adds up a sixteenth of them.
_FLOAT = ir.FloatType()


class Weights:
    """Gives Σ (g - mean) w over called samples for each w of `columns`, then Σ (g - mean)² w for those `of_squares`."""

    def __init__(
        self, columns: Sequence[np.ndarray], of_squares: Sequence[np.ndarray], slots: np.ndarray, n_slots: int
    ) -> None:
        self._n_plain = -(-len(columns) // TILE_DIGITS)
        self._places = np.append(np.arange(len(columns)), self._n_plain * TILE_DIGITS + np.arange(len(of_squares)))
        self._counts, row = np.bincount(self._places // TILE_DIGITS), np.zeros(n_slots, np.float32)
        self._values = aligned_zeros((len(self._counts), n_slots // LANES, TILE_DIGITS, LANES), np.float32)
        for place, column in zip(self._places, [*columns, *of_squares], strict=True):
            row[slots] = column
            self._values[place // TILE_DIGITS, :, place % TILE_DIGITS] = row.reshape(-1, LANES)

    def times(self, rows: np.ndarray, mean: np.ndarray) -> np.ndarray:
        products = np.zeros((len(rows) + TILE_VARIANTS, len(self._counts) * TILE_DIGITS))
        centred = aligned_zeros((TILE_VARIANTS, _PANEL), np.float32)
        _multiply(rows, mean * DOSAGE_SCALE, self._values, self._counts, self._n_plain, centred, products)
        products[:, self._n_plain * TILE_DIGITS :] /= DOSAGE_SCALE
        return products[: len(rows)].take(self._places, axis=1) / DOSAGE_SCALE


@intrinsic
def _multiply_tile(_typing: Any, values: Any, weights: Any, weight_start: Any, steps: Any, out: Any, count: Any) -> Any:
    """Set `out` (4 x 6) to the products of the four rows of `values` with the weights from byte `weight_start` on."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        value_data, weight_data, out_data = (
            data_of(context, builder, signature.args[i], arguments[i]) for i in (0, 1, 4)
        )
        floats = ir.VectorType(_FLOAT, LANES)
        at_once = TILE_VARIANTS if processor_has(context, "avx512f") else 1  # What fits in the registers.

        def accumulate(variants: range, columns: range) -> None:
            totals = {(v, d): cgutils.alloca_once_value(builder, floats(None)) for v in variants for d in columns}
            with cgutils.for_range(builder, arguments[3]) as loop:
                byte = builder.mul(loop.index, I64(VECTOR_BYTES))
                base = builder.add(arguments[2], builder.mul(byte, I64(TILE_DIGITS)))
                rows = {v: load(builder, value_data, builder.add(byte, I64(4 * v * _PANEL)), floats) for v in variants}
                for d in columns:
                    weight = load(builder, weight_data, builder.add(base, I64(d * VECTOR_BYTES)), floats)
                    for v in variants:
                        terms = rows[v], weight, builder.load(totals[v, d])
                        builder.store(call(builder, f"llvm.fmuladd.v{LANES}f32", floats, *terms), totals[v, d])
            for (v, d), total in totals.items():
                lanes = _FLOAT(0.0), builder.load(total)
                value = call(builder, f"llvm.vector.reduce.fadd.v{LANES}f32", _FLOAT, *lanes, fastmath=("reassoc",))
                builder.store(value, builder.gep(out_data, [I64(v * TILE_DIGITS + d)]))

        for size in half_or_whole(builder, arguments[5]):
            for first in range(0, TILE_VARIANTS, at_once):
                accumulate(range(first, first + at_once), range(size))
        return context.get_dummy_value()

    return types.void(values, weights, types.int64, types.int64, out, types.int64), generate


@kernel
def _multiply(
    rows: np.ndarray,
    mean: np.ndarray,
    weights: np.ndarray,
    counts: np.ndarray,
    n_plain: int,
    centred: np.ndarray,
    out: np.ndarray,
) -> None:
    tile = np.zeros((TILE_VARIANTS, TILE_DIGITS), np.float32)
    for start in range(0, rows.shape[1], _PANEL):
        size = min(_PANEL, rows.shape[1] - start)
        for first in range(0, len(rows), TILE_VARIANTS):
            for i in range(min(TILE_VARIANTS, len(rows) - first)):
                values, target, centre = rows[first + i, start : start + size], centred[i], np.float32(mean[first + i])
                for j in range(len(values)):
                    target[j] = np.float32(0) if values[j] == MISSING_DOSAGE else np.float32(values[j]) - centre
            for group in range(len(weights)):
                for i in range(min(TILE_VARIANTS, len(rows) - first) if group == n_plain else 0):
                    for j in range(size):
                        centred[i, j] *= centred[i, j]
                weight_start = (group * weights.shape[1] + start // LANES) * TILE_DIGITS * VECTOR_BYTES
                _multiply_tile(centred, weights, weight_start, size // LANES, tile, counts[group])
                for i in range(TILE_VARIANTS):
                    for j in range(TILE_DIGITS):
                        out[first + i, group * TILE_DIGITS + j] += tile[i, j]


@kernel
def are_uncertain(rows: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Whether each row has a dosage at one of `slots` that is no whole number."""
    found = np.zeros(len(rows), np.bool_)
    for v in range(len(rows)):
        for slot in slots:
            if rows[v, slot] % DOSAGE_SCALE and rows[v, slot] != MISSING_DOSAGE:
                found[v] = True
                break
    return found


@vector_kernel
def sum_cubes(rows: np.ndarray, index: np.ndarray, mean: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Σ (g - mean)³ over the mask's called samples, for the rows `index`."""
    sums = np.zeros(len(index))
    for v in range(len(index)):
        centre = np.float32(mean[index[v]])
        for start in range(0, rows.shape[1], _PANEL):
            row, members, total = rows[index[v], start : start + _PANEL], mask[start : start + _PANEL], np.float32(0)
            for i in range(len(row)):
                value = np.float32(row[i]) * np.float32(1 / DOSAGE_SCALE) - centre
                total += value * value * value * np.float32((row[i] != MISSING_DOSAGE) & (members[i] > 0))
            sums[v] += total
    return sums


@vector_kernel
def sum_dosages(rows: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """Called samples, Σg and Σg² within each mask (1 for a member, else 0), shape (variants, masks, 3)."""
    sums = np.empty((rows.shape[0], masks.shape[0], 3))
    for variant in range(rows.shape[0]):
        row = rows[variant]
        for group in range(masks.shape[0]):
            mask = masks[group]
            called = total = squares = np.uint64(0)
            for i in range(len(row)):
                keep = np.uint32(mask[i] if row[i] != MISSING_DOSAGE else 0)
                value = np.uint32(np.uint32(row[i]) * keep)
                called += keep
                total += value
                squares += np.uint32(value * value)
            sums[variant, group, 0] = called
            sums[variant, group, 1] = total / DOSAGE_SCALE
            sums[variant, group, 2] = squares / DOSAGE_SCALE**2
    return sums
