"""The predictor's second product: residuals less packed markers times changes in their effects.

People lie in *tiles* of 256, in the order of `packed.multiply_digits`: slot 256t + 4b + k is at [t, 64k + b]. Changes
and weighted residuals are single 8-bit digits, so both products are exact integers on any processor.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bcmap.kernels.jit import kernel, vector_kernel
from bcmap.kernels.llvm import I8, I16, I32, I64, broadcast, call, data_of, load, pointer, processor_has, splat
from bcmap.kernels.simd import TILE_DIGITS, VECTOR_BYTES, half_or_whole

TILE = 4 * VECTOR_BYTES
MAX_MARKERS = 256  # So many codes of at most 2, times a digit, add up within AVX2's 16-bit lanes.
_LOW_BITS = np.uint64(0x5555555555555555)


class Tiles(NamedTuple):
    """`residuals` (tiles, models, 256), and the people's `weights` (tiles, 256) and `ancestry` (tiles, axes, 256)."""

    residuals: np.ndarray
    weights: np.ndarray
    ancestry: np.ndarray


def tiled(values: np.ndarray, slots: np.ndarray, n_slots: int) -> np.ndarray:
    """From (columns, samples) to float32 (tiles, columns, 256), with 0 in the slots of other people."""
    out = np.zeros((n_slots // TILE, len(values), TILE), np.float32)
    out[slots // TILE, :, _place(slots)] = values.T
    return out


def untiled(tiles: np.ndarray, slots: np.ndarray) -> np.ndarray:
    return tiles[slots // TILE, :, _place(slots)].T


def _place(slots: np.ndarray) -> np.ndarray:
    return slots % 4 * VECTOR_BYTES + slots % TILE // 4


@intrinsic
def _combine_markers(_typing: Any, quads: Any, n_quads: Any, changes: Any, first: Any, count: Any, out: Any) -> Any:
    """Set `out[d]` (int32, 256) to a tile's codes times the digits `changes[first + d]`, for d < `count`.

    `quads[q, b]` has byte b of four markers' rows. A row of `changes` has 256 digits.
    """

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        quad_data, change_data, out_data = (
            data_of(context, builder, signature.args[i], arguments[i]) for i in (0, 2, 5)
        )
        vnni, avx2 = processor_has(context, "avx512vnni", "avx512bw"), processor_has(context, "avx2")
        width, at_once = (64, TILE_DIGITS) if vnni else (32 if avx2 else 16, 2)
        octets, words, whole = (ir.VectorType(kind, 8 * width // kind.width) for kind in (I8, I16, I32))

        def pair_sums(values: ir.Value) -> ir.Value:
            count, kind = values.type.count, ir.VectorType(I32, values.type.count // 2)
            return builder.add(
                *(builder.shuffle_vector(values, values, kind(list(range(k, count, 2)))) for k in (0, 1))
            )

        def add(total: ir.Value, codes: ir.Value, digits: ir.Value) -> ir.Value:
            if vnni:
                return call(
                    builder, "llvm.x86.avx512.vpdpbusd.512", whole, total, builder.bitcast(codes, whole), digits
                )
            codes, digits, wide = (
                builder.bitcast(codes, octets),
                builder.bitcast(digits, octets),
                ir.VectorType(I16, width),
            )
            if avx2:
                return builder.add(total, call(builder, "llvm.x86.avx2.pmadd.ub.sw", words, codes, digits))
            return builder.add(total, pair_sums(builder.mul(builder.zext(codes, wide), builder.sext(digits, wide))))

        def accumulate(byte: ir.Value, columns: range) -> None:
            zero = (whole if vnni else words)(None)
            totals = {(k, d): cgutils.alloca_once_value(builder, zero) for k in range(4) for d in columns}
            with cgutils.for_range(builder, arguments[1]) as loop:
                rows = load(builder, quad_data, builder.add(builder.mul(loop.index, I64(TILE)), byte), words)
                shifted = (builder.lshr(rows, splat(I16, width // 2, 2 * k)) for k in range(4))
                codes = [builder.and_(values, splat(I16, width // 2, 0x0303)) for values in shifted]
                for d in columns:
                    row = builder.mul(builder.add(arguments[3], I64(d)), I64(MAX_MARKERS))
                    four = load(builder, change_data, builder.add(row, builder.mul(loop.index, I64(4))), I32)
                    digits = broadcast(builder, four, width // 4)
                    for k in range(4):
                        builder.store(add(builder.load(totals[k, d]), codes[k], digits), totals[k, d])
            for (k, d), total in totals.items():
                value = builder.load(total)
                value = value if vnni else pair_sums(builder.sext(value, ir.VectorType(I32, width // 2)))
                builder.store(
                    value, pointer(builder, out_data, builder.add(byte, I64(TILE * (4 * d + k))), whole), align=1
                )

        for size in half_or_whole(builder, arguments[4]):
            with cgutils.for_range_slice(builder, I64(0), I64(TILE), I64(width)) as (byte, _):
                for d in range(0, size, at_once):
                    accumulate(byte, range(d, min(d + at_once, size)))
        return context.get_dummy_value()

    return types.void(quads, types.int64, changes, types.int64, types.int64, out), generate


@vector_kernel
def update_residuals(
    rows: np.ndarray, changes: np.ndarray, units: np.ndarray, shifts: np.ndarray, tiles: Tiles, digits: np.ndarray
) -> np.ndarray:
    """Subtract `rows` times `changes` (in `units[0]`), add the ancestry times `shifts`, and fill in `digits`.

    Those are the weighted residuals in `units[1]`. Returns, for each model, their products with the ancestry and then
    the weighted sum of squares. The models may be up to five fewer than the rows of `changes`.
    """
    residuals, weights, ancestry = tiles
    n_models, n_axes, n_quads, last = residuals.shape[1], ancestry.shape[1], -(-len(rows) // 4), len(rows) - 1
    quads, out = np.empty((MAX_MARKERS // 4, VECTOR_BYTES), np.uint32), np.zeros((TILE_DIGITS, TILE), np.int32)
    sums, rounded = np.zeros((n_models, n_axes + 1)), np.empty(TILE, np.float32)
    for t in range(len(residuals)):
        start = np.uint64(t * VECTOR_BYTES)
        for q in range(n_quads):
            a, b, c, d = 4 * q, min(4 * q + 1, last), min(4 * q + 2, last), min(4 * q + 3, last)
            for i in range(np.uint64(VECTOR_BYTES)):
                low = np.uint32(rows[a, start + i]) | np.uint32(rows[b, start + i]) << 8
                quads[q, i] = low | np.uint32(rows[c, start + i]) << 16 | np.uint32(rows[d, start + i]) << 24
        for model in range(n_models):
            group, within = divmod(model, TILE_DIGITS)
            if not within:
                _combine_markers(quads, n_quads, changes, model, n_models - model, out)
            unit, scale, squares = units[0, model], np.float32(1) / units[1, model], np.float32(0)
            for axis in range(1, n_axes):
                shift = shifts[model, axis]
                for i in range(TILE):
                    residuals[t, model, i] += shift * ancestry[t, axis, i]
            shift = shifts[model, 0]  # The first axis is the intercept.
            for i in range(TILE):
                residuals[t, model, i] = value = residuals[t, model, i] + shift - unit * np.float32(out[within, i])
                weighted = value * weights[t, i]
                rounded[i] = np.rint(min(max(weighted * scale, np.float32(-127)), np.float32(127)))
                squares += weighted * value
            sums[model, n_axes] += squares
            for k in range(4):
                for i in range(VECTOR_BYTES):
                    digits[group, t, k, within, i] = np.int32(rounded[VECTOR_BYTES * k + i])
            for axis in range(n_axes):
                total = np.float32(0)
                for i in range(TILE):
                    total += rounded[i] * ancestry[t, axis, i]
                sums[model, axis] += total
    return sums


@kernel
def fill_missing(words: np.ndarray, fills: np.ndarray) -> None:
    """Give each row's missing calls the code in `fills`."""
    for variant in range(len(words)):
        flip = np.uint64(3 - fills[variant])
        for i in range(words.shape[1]):
            missing = words[variant, i] & words[variant, i] >> np.uint64(1) & _LOW_BITS
            words[variant, i] ^= (missing if flip & np.uint64(1) else np.uint64(0)) | (
                missing << np.uint64(1) if flip & np.uint64(2) else np.uint64(0)
            )


@kernel
def rows_as_digits(rows: np.ndarray, mask: np.ndarray, digits: np.ndarray) -> None:
    """The codes of the masked samples."""
    for variant in range(len(rows)):
        group, within = divmod(variant, TILE_DIGITS)
        for t in range(digits.shape[1]):
            start = np.uint64(t * VECTOR_BYTES)
            for k in range(4):
                for i in range(np.uint64(VECTOR_BYTES)):
                    digits[group, t, k, within, i] = np.uint8(rows[variant, start + i] & mask[start + i]) >> 2 * k & 3
