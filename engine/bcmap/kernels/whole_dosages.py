"""Exact products of whole rows of dosages with weights, as 16-bit integers times 11-bit digits.

A dosage enters as x, which is the stored value less that of 1. The sums are the same on every processor.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bcmap.kernels.jit import bare_kernel
from bcmap.kernels.llvm import I16, I32, I64, call, data_of, load, pointer, processor_has
from bcmap_storage.genotypes.calls import DOSAGE_SCALE
from bcmap_storage.store.view import aligned_zeros

LARGEST_DIGIT = 1023
RADIX = 2 * LARGEST_DIGIT + 1
VALUE, MISSING, SQUARE_HIGH, SQUARE_LOW = range(4)
"""A row's terms: x; 1 where it is missing; and the quotient and remainder of x² by `DOSAGE_SCALE`."""

_LANES, _SUM_LANES = 32, 8
_TILE_TERMS, _TILE_DIGITS = 4, 6
_PANEL = 2048  # Samples multiplied at a time: a 16th of their products add up within int32.
_STRIDE = _PANEL + _LANES  # Not a power of two, or else a tile's rows would compete for places in the cache.
_BATCH = 64  # Terms that use a panel of digits while it is in the cache.


class Digits:
    """Rows of digits, each for all the slots."""

    def __init__(self, count: int, n_slots: int) -> None:
        self.count = count
        self._values = aligned_zeros((-(-count // _TILE_DIGITS), n_slots // _LANES, _TILE_DIGITS, _LANES), np.int16)

    def __setitem__(self, row: int, digits: np.ndarray) -> None:
        self._values[row // _TILE_DIGITS, :, row % _TILE_DIGITS] = digits.reshape(-1, _LANES)

    def times(self, rows: np.ndarray, chosen: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """For each of the `chosen` rows its one of `terms`. Shape (chosen, count)."""
        products = np.empty((len(chosen), self.count), np.int64)
        tiles, groups = -(-min(_BATCH, len(chosen)) // _TILE_TERMS), len(self._values)
        panels = aligned_zeros((_TILE_TERMS * (tiles if groups > 1 else 1), _STRIDE), np.int16)
        shape = tiles, groups, _TILE_TERMS, _TILE_DIGITS, _SUM_LANES
        _multiply(rows, chosen, terms, self._values, panels, aligned_zeros(shape, np.int64), products)
        return products


def pair_products(builder: ir.IRBuilder, left: ir.Value, right: ir.Value) -> ir.Value:
    """The products of two vectors of int16, with neighbours added, as int32."""
    wide, half = (ir.VectorType(I32, left.type.count // k) for k in (1, 2))
    products = builder.mul(builder.sext(left, wide), builder.sext(right, wide))
    sides = (half(list(range(side, wide.count, 2))) for side in (0, 1))
    return builder.add(*(builder.shuffle_vector(products, products, side) for side in sides))


@intrinsic
def _multiply_tile(_typing: Any, panels: Any, digits: Any, steps: Any, sums: Any, count: Any) -> Any:
    """Add to the lanes of `sums` (4 x 6 x 8) the products of four rows of `panels` with `count` rows of `digits`."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        panel_data, digit_data, sum_data = (
            data_of(context, builder, signature.args[i], arguments[i]) for i in (0, 1, 3)
        )
        vnni, avx2 = processor_has(context, "avx512vnni", "avx512bw"), processor_has(context, "avx2")
        width, at_once = (32, 4) if vnni else (16, 2) if avx2 else (16, 1)  # What fits in the registers.
        shorts, lanes, longs = ir.VectorType(I16, width), ir.VectorType(I32, width // 2), ir.VectorType(I64, _SUM_LANES)

        def dot(total: ir.Value, left: ir.Value, right: ir.Value) -> ir.Value:
            if vnni:
                operands = (builder.bitcast(operand, lanes) for operand in (left, right))
                return call(builder, "llvm.x86.avx512.vpdpwssd.512", lanes, total, *operands)
            if avx2:
                return builder.add(total, call(builder, "llvm.x86.avx2.pmadd.wd", lanes, left, right))
            return builder.add(total, pair_products(builder, left, right))

        def accumulate(terms: range, size: int, byte: ir.Value) -> None:
            totals = {(t, d): cgutils.alloca_once_value(builder, lanes(None)) for d in range(size) for t in terms}
            with cgutils.for_range(builder, arguments[2]) as loop:
                values, weights = (
                    pointer(builder, data, builder.add(builder.mul(loop.index, I64(2 * step)), byte), I16)
                    for data, step in ((panel_data, _LANES), (digit_data, _LANES * _TILE_DIGITS))
                )
                for (t, d), total in totals.items():
                    left = load(builder, values, I64(2 * t * _STRIDE), shorts)
                    right = load(builder, weights, I64(2 * d * _LANES), shorts)
                    builder.store(dot(builder.load(total), left, right), total)
            for (t, d), total in totals.items():
                target = pointer(builder, sum_data, I64(8 * _SUM_LANES * (t * _TILE_DIGITS + d)), longs)
                found, result = builder.load(total), builder.load(target, align=8)
                for first in range(0, lanes.count, _SUM_LANES):
                    some = ir.VectorType(I32, _SUM_LANES)(list(range(first, first + _SUM_LANES)))
                    result = builder.add(result, builder.sext(builder.shuffle_vector(found, found, some), longs))
                builder.store(result, target, align=8)

        for size in (2, 4, 6):
            with (
                builder.if_then(builder.icmp_signed("==", arguments[4], I64(size))),
                cgutils.for_range_slice(builder, I64(0), I64(2 * _LANES), I64(2 * width)) as (byte, _),
            ):
                for first in range(0, _TILE_TERMS, at_once):
                    accumulate(range(first, first + at_once), size, byte)
        return context.get_dummy_value()

    return types.void(panels, digits, types.int64, sums, types.int64), generate


@intrinsic
def _set_terms(_typing: Any, row: Any, start: Any, steps: Any, term: Any, out: Any) -> Any:
    """Write a term of so many vectors of dosages from `row[start]` on."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        row_data, out_data = (data_of(context, builder, signature.args[i], arguments[i]) for i in (0, 4))
        shorts, wide = ir.VectorType(I16, _LANES), ir.VectorType(I32, _LANES)

        def terms(dosages: ir.Value) -> dict[int, ir.Value]:
            missing = builder.icmp_unsigned("==", dosages, shorts(-1))
            x = builder.select(missing, shorts(None), builder.sub(dosages, shorts(DOSAGE_SCALE)))
            top = builder.trunc(builder.lshr(builder.mul(*[builder.sext(x, wide)] * 2), wide(16)), shorts)
            bottom = builder.mul(x, x)
            high = builder.or_(builder.shl(top, shorts(2)), builder.lshr(bottom, shorts(14)))
            low = builder.and_(bottom, shorts(DOSAGE_SCALE - 1))
            return {VALUE: x, MISSING: builder.zext(missing, shorts), SQUARE_HIGH: high, SQUARE_LOW: low}

        source = builder.gep(row_data, [arguments[1]])
        for kind in (VALUE, MISSING, SQUARE_HIGH, SQUARE_LOW):
            with (
                builder.if_then(builder.icmp_signed("==", arguments[3], I64(kind))),
                cgutils.for_range(builder, arguments[2]) as loop,
            ):
                byte = builder.mul(loop.index, I64(2 * _LANES))
                found = terms(load(builder, source, byte, shorts))[kind]
                builder.store(found, pointer(builder, out_data, byte, shorts), align=2)
        return context.get_dummy_value()

    return types.void(row, types.int64, types.int64, types.int64, out), generate


@bare_kernel
def _multiply(
    rows: np.ndarray,
    chosen: np.ndarray,
    terms: np.ndarray,
    digits: np.ndarray,
    panels: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    for first in range(0, len(chosen), _BATCH):
        size = min(_BATCH, len(chosen) - first)
        for start in range(0, rows.shape[1], _PANEL):
            steps = min(_PANEL, rows.shape[1] - start) // _LANES
            for top in range(0, size, len(panels)):
                height = min(len(panels), size - top)
                for i in range(height):
                    _set_terms(rows[chosen[first + top + i]], start, steps, terms[first + top + i], panels[i])
                for group in range(len(digits)):
                    weights, count = (
                        digits[group, start // _LANES],
                        min(out.shape[1] - group * _TILE_DIGITS, _TILE_DIGITS),
                    )
                    for i in range(0, height, _TILE_TERMS):
                        _multiply_tile(
                            panels[i], weights, steps, sums[(top + i) // _TILE_TERMS, group], count + count % 2
                        )
        for i in range(size):
            for d in range(out.shape[1]):
                lanes, total = sums[i // _TILE_TERMS, d // _TILE_DIGITS, i % _TILE_TERMS, d % _TILE_DIGITS], 0
                for lane in range(_SUM_LANES):
                    total, lanes[lane] = total + lanes[lane], 0
                out[first + i, d] = total
