"""LLVM intrinsics for the inner loops on packed genotypes.

`multiply_tile` multiplies 2-bit codes by 8-bit digits without expanding them in memory. Its arithmetic is exact, so
its three code paths (AVX-512 VNNI, AVX2, and portable vectors for any other processor) give identical results.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bcmap.kernels.llvm import (
    I8,
    I16,
    I32,
    I64,
    broadcast,
    call,
    data_of,
    load,
    pointer,
    prefetch,
    processor_has,
    splat,
)

VECTOR_BYTES = 64
TILE_VARIANTS = 4
TILE_DIGITS = 6
LANES = 16
LIMB_LANES = 32
_AHEAD = 24  # Carriers, whose weights are on their way to the cache.


def _dot_vnni(builder: ir.IRBuilder, total: ir.Value, codes: ir.Value, digits: ir.Value) -> ir.Value:
    # Older versions of LLVM declare the operands as 32-bit lanes, and newer ones still accept that form.
    operands = (builder.bitcast(operand, total.type) for operand in (codes, digits))
    return call(builder, "llvm.x86.avx512.vpdpbusd.512", total.type, total, *operands)


def _dot_avx2(builder: ir.IRBuilder, total: ir.Value, codes: ir.Value, digits: ir.Value) -> ir.Value:
    """The empty assembly stops the compiler from regrouping the sums, for which there are not enough registers."""
    total = builder.add(total, call(builder, "llvm.x86.avx2.pmadd.ub.sw", total.type, codes, digits))
    return builder.asm(ir.FunctionType(total.type, [total.type]), "", "=x,0,~{memory}", [total], side_effect=True)


def _dot_portable(builder: ir.IRBuilder, total: ir.Value, codes: ir.Value, digits: ir.Value) -> ir.Value:
    wide = ir.VectorType(I16, 16)
    products = builder.mul(builder.zext(codes, wide), builder.sext(digits, wide))
    halves = [
        builder.shuffle_vector(products, products, ir.Constant(total.type, list(range(k, k + 8)))) for k in (0, 8)
    ]
    return builder.add(total, builder.sext(builder.add(*halves), total.type))


class _Path(NamedTuple):
    """A dot product of `width` bytes into `lanes`, which hold the sums of `steps` vectors without overflow.

    So many `variants` and `digits` fit in the registers at once.
    """

    dot: Callable[..., ir.Value]
    width: int
    lanes: ir.VectorType
    steps: int
    variants: int
    digits: int


def _code_path(context: Any) -> _Path:
    if processor_has(context, "avx512vnni", "avx512bw"):
        return _Path(_dot_vnni, 64, ir.VectorType(I32, 16), 1 << 20, 4, 6)
    if processor_has(context, "avx2"):
        return _Path(_dot_avx2, 32, ir.VectorType(I16, 16), 5, 2, 6)
    return _Path(_dot_portable, 16, ir.VectorType(I32, 8), 1 << 20, 1, 6)


def _lane_sums(builder: ir.IRBuilder, vectors: list[ir.Value]) -> list[ir.Value]:
    """The sum of each vector. Neighbouring lanes of two are added at once, which saves most of the shuffles."""
    count = vectors[0].type.count
    sides = [ir.Constant(ir.VectorType(I32, count), list(range(side, 2 * count, 2))) for side in (0, 1)]
    for _ in range(count.bit_length() - 1):
        pairs = zip(vectors[::2], [*vectors[1::2], vectors[-1]], strict=False)
        vectors = [builder.add(*(builder.shuffle_vector(a, b, side) for side in sides)) for a, b in pairs]
    return [builder.extract_element(vector, I32(lane)) for vector in vectors for lane in range(count)]


def half_or_whole(builder: ir.IRBuilder, count: ir.Value) -> Iterator[int]:
    """The columns of a tile, in a branch for `count` up to half of them and in another for more."""
    with builder.if_else(builder.icmp_signed("<=", count, I64(TILE_DIGITS // 2))) as branches:
        for branch, size in zip(branches, (TILE_DIGITS // 2, TILE_DIGITS), strict=True):
            with branch:
                yield size


@intrinsic
def multiply_tile(
    _typing: Any, rows: Any, starts: Any, digits: Any, digit_start: Any, steps: Any, out: Any, count: Any
) -> Any:
    """Set `out` (int32, 4 x 6) to the products of four packed rows with six rows of digits.

    Row i is read for `steps` vectors of 64 bytes from byte `starts[i]` of `rows`. From byte `digit_start`, `digits`
    has the shape (steps, 4 bit pairs, 6 digit rows, 64 bytes). Only the first `count` rows of digits are needed.
    """

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        dot, width, lanes, most_steps, n_variants, n_digits = _code_path(context)
        row_data, digit_data, out_data = (data_of(context, builder, signature.args[i], arguments[i]) for i in (0, 2, 5))
        row_starts, end = cgutils.unpack_tuple(builder, arguments[1]), builder.mul(arguments[4], I64(VECTOR_BYTES))
        octets, words = ir.VectorType(I8, width), ir.VectorType(I16, width // 2)
        whole = lanes if lanes.element == I32 else ir.VectorType(I32, lanes.count // 2)

        def add_vector(byte: ir.Value, parts: dict[tuple[int, int], ir.Value], variants: range, columns: range) -> None:
            """The four bit pairs of `width` bytes."""
            within = builder.and_(byte, I64(VECTOR_BYTES - 1))
            step = builder.mul(builder.sub(byte, within), I64(4 * TILE_DIGITS))
            base = pointer(builder, digit_data, builder.add(builder.add(step, within), arguments[3]), I8)
            with cgutils.for_range(builder, I64(4)) as loop:
                shift = broadcast(builder, builder.trunc(builder.shl(loop.index, I64(1)), I16), width // 2)
                plane = pointer(builder, base, builder.mul(loop.index, I64(TILE_DIGITS * VECTOR_BYTES)), I8)
                codes = {}
                for v in variants:
                    packed = builder.lshr(load(builder, row_data, builder.add(row_starts[v], byte), words), shift)
                    codes[v] = builder.bitcast(builder.and_(packed, splat(I16, width // 2, 0x0303)), octets)
                for d in columns:
                    weights = load(builder, plane, I64(d * VECTOR_BYTES), octets)
                    for v in variants:
                        builder.store(dot(builder, builder.load(parts[v, d]), codes[v], weights), parts[v, d])

        def accumulate(variants: range, columns: range) -> None:
            totals = {(v, d): cgutils.alloca_once_value(builder, whole(None)) for v in variants for d in columns}
            run = I64(most_steps * VECTOR_BYTES)
            with cgutils.for_range_slice(builder, I64(0), end, run) as (first, _):
                parts = {key: cgutils.alloca_once_value(builder, lanes(None)) for key in totals}
                last = builder.add(first, run)
                last = builder.select(builder.icmp_signed("<", last, end), last, end)
                with cgutils.for_range_slice(builder, first, last, I64(width)) as (byte, _):
                    add_vector(byte, parts, variants, columns)
                for key, part in parts.items():
                    value = builder.load(part)
                    if lanes != whole:
                        value = call(builder, "llvm.x86.avx2.pmadd.wd", whole, value, splat(I16, lanes.count, 1))
                    builder.store(builder.add(builder.load(totals[key]), value), totals[key])
            sums = _lane_sums(builder, [builder.load(total) for total in totals.values()])
            for (v, d), value in zip(totals, sums, strict=False):
                builder.store(value, builder.gep(out_data, [I64(v * TILE_DIGITS + d)]))

        for size in half_or_whole(builder, arguments[6]):
            for v in range(0, TILE_VARIANTS, n_variants):
                for d in range(0, size, n_digits):
                    accumulate(range(v, v + n_variants), range(d, min(d + n_digits, size)))
        return context.get_dummy_value()

    return types.void(
        rows, types.UniTuple(types.int64, 4), digits, types.int64, types.int64, out, types.int64
    ), generate


@intrinsic
def add_limbs(_typing: Any, total: Any, limbs: Any, slots: Any, factors: Any, first: Any, last: Any, lane: Any) -> Any:
    """Add `factors[i] * limbs[slots[i], lane : lane + 32]` for first ≤ i < last to `total[lane : lane + 32]`.

    `limbs` is int16, `slots` int32, `factors` int8 and `total` int64. The terms of one call must add up within int32.
    """

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        total_data, limb_data, slot_data, factor_data = (
            data_of(context, builder, signature.args[i], arguments[i]) for i in range(4)
        )
        table = context.make_array(signature.args[1])(context, builder, arguments[1])
        stride = cgutils.unpack_tuple(builder, table.strides)[0]
        short, middle, wide = (ir.VectorType(kind, LIMB_LANES) for kind in (I16, I32, I64))
        running = cgutils.alloca_once_value(builder, middle(None))
        n_slots = context.make_array(signature.args[2])(context, builder, arguments[2]).nitems

        def place(i: ir.Value) -> ir.Value:
            slot = builder.sext(builder.load(builder.gep(slot_data, [i])), I64)
            return builder.add(builder.mul(slot, stride), builder.mul(arguments[6], I64(2)))

        with cgutils.for_range_slice(builder, arguments[4], arguments[5], I64(1)) as (i, _):
            ahead = builder.add(i, I64(_AHEAD))
            offset, later = (place(j) for j in (i, builder.select(builder.icmp_signed("<", ahead, n_slots), ahead, i)))
            prefetch(builder, limb_data, later)
            factor = broadcast(builder, builder.sext(builder.load(builder.gep(factor_data, [i])), I32), LIMB_LANES)
            term = builder.mul(builder.sext(load(builder, limb_data, offset, short), middle), factor)
            builder.store(builder.add(builder.load(running), term), running)
        target = pointer(builder, total_data, builder.mul(arguments[6], I64(8)), wide)
        result = builder.add(builder.load(target, align=1), builder.sext(builder.load(running), wide))
        builder.store(result, target, align=1)
        return context.get_dummy_value()

    return types.void(total, limbs, slots, factors, types.int64, types.int64, types.int64), generate


@intrinsic
def load_word(_typing: Any, octets: Any, place: Any) -> Any:
    """Eight bytes from any place."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        return load(builder, data_of(context, builder, signature.args[0], arguments[0]), arguments[1], I64)

    return types.int64(octets, types.int64), generate


@intrinsic
def store_word(_typing: Any, octets: Any, place: Any, word: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        data = data_of(context, builder, signature.args[0], arguments[0])
        builder.store(arguments[2], pointer(builder, data, arguments[1], I64), align=1)
        return context.get_dummy_value()

    return types.void(octets, types.int64, types.int64), generate


@intrinsic
def population_count(_typing: Any, word: Any) -> Any:
    def generate(_context: Any, builder: ir.IRBuilder, _signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.uint64), generate


@intrinsic
def trailing_zeros(_typing: Any, word: Any) -> Any:
    def generate(_context: Any, builder: ir.IRBuilder, _signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return types.int64(types.uint64), generate
