"""The pairs of samples whose product of weights and calls passes a limit, without computing most of the products.

A first pass keeps one bit of each call: whether it carries the minor allele. Four markers' bits are a *nibble*, and a
sample's weights for them a table of 16 sums, so one byte shuffle multiplies four markers for a vector of samples. Only
the pairs that pass are multiplied in full. All is in integers, and the same on any processor.
"""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bcmap.kernels.jit import kernel, vector_kernel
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
from bcmap.kernels.simd import trailing_zeros
from bcmap_storage.genotypes.calls import MISSING_CALL
from bcmap_storage.store.view import aligned_zeros

BLOCK_SAMPLES = 256  # Their nibbles lie side by side.
_GROUP = 4  # Samples whose tables lie side by side.
_TILE = 16  # Samples whose tables stay in the second-level cache.
_RUN = 32  # Nibbles whose sums are added in one byte.
_LOW_BITS, _LOW_NIBBLES = np.uint64(0x5555555555555555), np.uint64(0x0F0F0F0F0F0F0F0F)


class Weights(NamedTuple):
    """For some samples: `digits` (samples, 4, bytes) for the calls, and `tables` (groups, bytes, 4, 16) for the bits.

    `mean` and `sd` are those of a stranger's product with the digits. Its sum of the tables has the mean `rough_mean`,
    and in units of `rough_unit` it differs from the product by `rough_error`, in root mean square about their means.
    """

    digits: np.ndarray
    tables: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    rough_mean: np.ndarray
    rough_unit: np.ndarray
    rough_error: np.ndarray

    @classmethod
    def of(cls, codes: np.ndarray, ancestry: np.ndarray, frequency: np.ndarray) -> "Weights":
        """Standardised `codes` (samples, markers) less their `ancestry`, over each marker's standard deviation."""
        n, width = len(codes), row_bytes(len(frequency))
        tables = aligned_zeros((-(-n // _GROUP), width, _GROUP, 16), np.uint8)
        weights = cls(aligned_zeros((n, 4, width), np.int8), tables, *np.empty((5, n)))
        _weigh(np.ascontiguousarray(codes), ancestry, frequency.astype(np.float32), weights)
        return weights


def row_bytes(n_markers: int) -> int:
    return -(-n_markers // 256) * 64


@vector_kernel
def _round_runs(values: np.ndarray, steps: np.ndarray) -> np.float32:
    """Set `steps` to `values` in the finest unit, which is returned, at which no run's sum can overflow its byte."""
    runs, rounded, widest = values.reshape(-1, 4 * _RUN), steps.reshape(-1, 4 * _RUN), np.float32(1)
    for run in range(len(runs)):
        span = np.float32(0)
        for m in range(runs.shape[1]):
            span += abs(runs[run, m])
        widest = max(widest, span)
    unit, run = widest / np.float32(250), 0
    while run < len(runs):
        span = np.float32(0)
        for m in range(runs.shape[1]):
            step = np.rint(runs[run, m] / unit)
            rounded[run, m], span = np.int32(step), span + abs(step)
        unit, run = (unit, run + 1) if span < 256 else (unit * np.float32(1.03), 0)
    return unit


@vector_kernel
def _weigh(codes: np.ndarray, ancestry: np.ndarray, frequency: np.ndarray, out: Weights) -> None:
    size, width, one, two = len(frequency), out.digits.shape[2], np.float32(1), np.float32(2)
    scale, step, share, low = np.empty((4, size), np.float32)
    for m in range(size):
        f = frequency[m]
        scale[m], step[m] = one / np.sqrt(two * f * (one - f)), two / (two - min(f, one - f))  # What a bit is worth.
        low[m], share[m] = (one, f * (two - f)) if f <= 0.5 else (np.float32(0), f * f)
    fine, rough = np.zeros(4 * width, np.float32), np.zeros(4 * width, np.float32)
    steps = np.zeros(4 * width, np.int32)
    for i in range(len(codes)):
        bits, top = fine.view(np.int32), np.int32(0)
        for m in range(size):
            adjusted = (np.float32(codes[i, m]) - two * frequency[m]) * scale[m] - ancestry[i, m]
            fine[m] = np.float32(0) if codes[i, m] == MISSING_CALL else adjusted * scale[m]
        for m in range(size):  # Floats of one sign are ordered as their bits are.
            top = max(top, np.int32(bits[m] & 0x7FFFFFFF))
        gain = np.float32(127) / max(np.int32(top).view(np.float32), np.float32(1e-6))
        for m in range(size):
            fine[m] = np.rint(fine[m] * gain)
            rough[m] = fine[m] * step[m]
        unit = _round_runs(rough, steps)
        mean = variance = rough_mean = error = np.float32(0)
        for m in range(size):
            f, weight, rounded = frequency[m], fine[m], np.float32(steps[m])
            mean += weight * two * f
            variance += weight * weight * two * f * (one - f)
            rough_mean += rounded * share[m] - min(rounded, np.float32(0))
            # The error for each call, weighted by its chance in people of this sample's ancestry.
            own = min(max(f + ancestry[i, m] * scale[m] * f * (one - f), np.float32(0)), one)
            none = rounded * unit * share[m] - weight * two * f
            single, double = none + weight - low[m] * rounded * unit, none + two * weight - rounded * unit
            error += (one - own) * ((one - own) * none * none + two * own * single * single) + (own * double) ** 2
        out.mean[i], out.sd[i], out.rough_mean[i] = mean, np.sqrt(variance), rough_mean
        out.rough_unit[i], out.rough_error[i] = unit, np.sqrt(error)
        digits, tables = out.digits[i], out.tables[i // _GROUP].view(np.uint64)
        for b in range(width):
            for k in range(4):
                digits[k, b] = np.int32(fine[4 * b + k])
        for b in range(width):  # Eight entries to a word. None is negative, so no borrow is left between them.
            s0, s1, s2, s3 = steps[4 * b], steps[4 * b + 1], steps[4 * b + 2], steps[4 * b + 3]
            word = -(min(s0, 0) + min(s1, 0) + min(s2, 0) + min(s3, 0)) * 0x0101010101010101
            word += s0 * 0x0100010001000100 + s1 * 0x0101000001010000 + s2 * 0x0101010100000000
            tables[b, i % _GROUP, 0], tables[b, i % _GROUP, 1] = word, word + s3 * 0x0101010101010101


@kernel
def fill_calls(words: np.ndarray, typical: np.ndarray, out: np.ndarray) -> None:
    """Copy packed rows, giving their missing calls those of the row `typical`."""
    for i in range(len(words)):
        for w in range(words.shape[1]):
            missing = (words[i, w] & words[i, w] >> np.uint64(1) & _LOW_BITS) * np.uint64(3)
            out[i, w] = words[i, w] & ~missing | typical[w] & missing


@kernel
def carrier_bits(rows: np.ndarray, minor: np.ndarray) -> np.ndarray:
    """From samples' packed rows without missing calls to their nibbles, two to a byte, shape (blocks, bytes / 2, 256).

    The packed row `minor` has 1 where the counted allele is the minor one. Elsewhere the bit marks a count of 2.
    """
    out = np.zeros((-(-len(rows) // BLOCK_SAMPLES), rows.shape[1] // 2, BLOCK_SAMPLES), np.uint8)
    line = np.empty(rows.shape[1], np.uint8)
    for i in range(len(rows)):
        for b in range(len(line)):
            bits = (rows[i, b] >> 1 | rows[i, b] & minor[b]) & 0x55
            bits = (bits | bits >> 1) & 0x33
            line[b] = (bits | bits >> 2) & 15
        block = out[i // BLOCK_SAMPLES]
        for b in range(len(block)):
            block[b, i % BLOCK_SAMPLES] = line[2 * b] | line[2 * b + 1] << 4
    return out


def spread_nibbles(bits: np.ndarray, out: np.ndarray) -> None:
    """Give each nibble of `carrier_bits` a byte of `out`, as `sift` reads them."""
    bits = bits.reshape(-1, BLOCK_SAMPLES)
    _spread(bits.view(np.uint64), out.reshape(-1, BLOCK_SAMPLES).view(np.uint64))


@kernel
def _spread(words: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(words)):
        for w in range(words.shape[1]):
            out[2 * i, w] = words[i, w] & _LOW_NIBBLES
        for w in range(words.shape[1]):
            out[2 * i + 1, w] = words[i, w] >> np.uint64(4) & _LOW_NIBBLES


def _vector_bytes(context: Any) -> int:
    return 64 if processor_has(context, "avx512bw") else 32 if processor_has(context, "avx2") else 16


def _look_up(builder: ir.IRBuilder, table: ir.Value, nibbles: ir.Value) -> ir.Value:
    width = nibbles.type.count
    if width > 16:
        repeated = builder.shuffle_vector(table, table, ir.VectorType(I32, width)([k % 16 for k in range(width)]))
        name = "llvm.x86.avx512.pshuf.b.512" if width == 64 else "llvm.x86.avx2.pshuf.b"
        return call(builder, name, nibbles.type, repeated, nibbles)
    found, nibbles = nibbles.type(None), builder.and_(nibbles, splat(I8, 16, 15))
    for k in range(16):  # LLVM makes one instruction of this where there is one.
        entry = builder.extract_element(table, builder.extract_element(nibbles, I32(k)))
        found = builder.insert_element(found, entry, I32(k))
    return found


@intrinsic
def _add_run(_typing: Any, nibbles: Any, row: Any, tables: Any, table: Any, sums: Any, sample: Any) -> Any:
    """Add a run's entries for a group of samples and a block of others, from the flat places `row` and `table`.

    `sums` (samples, 2, 128) takes bytes two at a time: as whole words, which wrap, and then the upper ones alone.
    Each group of a tile also fetches a share of the next run.
    """

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        nibble_data, table_data, sum_data = (
            data_of(context, builder, signature.args[i], arguments[i]) for i in (0, 2, 4)
        )
        width = _vector_bytes(context)
        octets, words, at_once = ir.VectorType(I8, width), ir.VectorType(I16, width // 2), 4 if width == 64 else 2
        keys = [(s, v) for s in range(_GROUP) for v in range(at_once)]

        def place(start: ir.Value, index: ir.Value, stride: int, offset: int) -> ir.Value:
            return builder.add(builder.add(start, builder.mul(index, I64(stride))), I64(offset))

        with cgutils.for_range_slice(builder, I64(0), I64(BLOCK_SAMPLES), I64(at_once * width)) as (other, _):
            totals = {key: cgutils.alloca_once_value(builder, octets(None)) for key in keys}
            with cgutils.for_range(builder, I64(_RUN)) as loop:
                first = place(builder.add(arguments[1], other), loop.index, BLOCK_SAMPLES, 0)
                prefetch(builder, nibble_data, place(first, arguments[5], 64 // _GROUP, _RUN * BLOCK_SAMPLES))
                for s, v in keys:
                    bits = load(builder, nibble_data, builder.add(first, I64(v * width)), octets)
                    at = place(arguments[3], loop.index, 16 * _GROUP, 16 * s)
                    found = _look_up(builder, load(builder, table_data, at, ir.VectorType(I8, 16)), bits)
                    builder.store(builder.add(builder.load(totals[s, v]), found), totals[s, v])
            for (s, v), total in totals.items():
                both = builder.bitcast(builder.load(total), words)
                for half, term in enumerate((both, builder.lshr(both, splat(I16, width // 2, 8)))):
                    at = place(other, arguments[5], 2 * BLOCK_SAMPLES, (2 * s + half) * BLOCK_SAMPLES + v * width)
                    target = pointer(builder, sum_data, at, words)
                    builder.store(builder.add(builder.load(target, align=1), term), target, align=1)
        return context.get_dummy_value()

    return types.void(nibbles, types.int64, tables, types.int64, sums, types.int64), generate


@intrinsic
def _above(_typing: Any, sums: Any, sample: Any, other: Any, limit: Any) -> Any:
    """A bit for each of 64 others, from `other` on, whose sum passes `limit`: the 32 even ones, then the odd."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        data, words = data_of(context, builder, signature.args[0], arguments[0]), ir.VectorType(I16, 32)
        start = builder.add(builder.mul(arguments[1], I64(2 * BLOCK_SAMPLES)), arguments[2])
        both, odd = (load(builder, data, builder.add(start, I64(k * BLOCK_SAMPLES)), words) for k in range(2))
        even = builder.sub(both, builder.shl(odd, splat(I16, 32, 8)))
        limits = broadcast(builder, builder.trunc(arguments[3], I16), 32)
        low, high = (builder.zext(builder.bitcast(builder.icmp_signed(">", v, limits), I32), I64) for v in (even, odd))
        return builder.or_(low, builder.shl(high, I64(32)))

    return types.uint64(sums, types.int64, types.int64, types.int64), generate


@intrinsic
def _product(_typing: Any, rows: Any, other: Any, later: Any, digits: Any, sample: Any, size: Any) -> Any:
    """Packed `rows[other]`, which is `size` bytes long, times `digits[sample]`. Row `later` is fetched meanwhile."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        row_data, digit_data = (data_of(context, builder, signature.args[i], arguments[i]) for i in (0, 3))
        width, size, vnni = _vector_bytes(context), arguments[5], processor_has(context, "avx512vnni", "avx512bw")
        octets, words, whole = (ir.VectorType(kind, 8 * width // kind.width) for kind in (I8, I16, I32))
        totals = [cgutils.alloca_once_value(builder, whole(None)) for _ in range(4)]
        with cgutils.for_range_slice(builder, I64(0), size, I64(width)) as (byte, _):
            here, ahead = (builder.add(builder.mul(arguments[i], size), byte) for i in (1, 2))
            prefetch(builder, row_data, ahead)
            packed, part = load(builder, row_data, here, words), words(None)
            for k, total in enumerate(totals):
                at = builder.add(builder.mul(builder.add(builder.mul(arguments[4], I64(4)), I64(k)), size), byte)
                if vnni:  # The codes stay where they are in their bytes, which makes the total 4^k times too large.
                    codes = builder.bitcast(builder.and_(packed, splat(I16, width // 2, 0x0303 << 2 * k)), whole)
                    operands = builder.load(total), codes, load(builder, digit_data, at, whole)
                    builder.store(call(builder, "llvm.x86.avx512.vpdpbusd.512", whole, *operands), total)
                else:
                    codes = builder.lshr(packed, splat(I16, width // 2, 2 * k))
                    codes = builder.bitcast(builder.and_(codes, splat(I16, width // 2, 0x0303)), octets)
                    part = builder.add(part, _pair_products(builder, codes, load(builder, digit_data, at, octets)))
            if not vnni:
                builder.store(builder.add(builder.load(totals[0]), _pair_sums(builder, part, I32)), totals[0])
        scaled = (builder.ashr(builder.load(one), splat(I32, whole.count, 2 * k)) for k, one in enumerate(totals))
        return call(builder, f"llvm.vector.reduce.add.v{whole.count}i32", I32, reduce(builder.add, scaled))

    return types.int32(rows, types.int64, types.int64, digits, types.int64, types.int64), generate


def _pair_sums(builder: ir.IRBuilder, values: ir.Value, kind: ir.Type) -> ir.Value:
    count = values.type.count
    lanes = (ir.VectorType(I32, count // 2)(list(range(k, count, 2))) for k in (0, 1))
    halves = (builder.shuffle_vector(values, values, chosen) for chosen in lanes)
    return builder.add(*(builder.sext(half, ir.VectorType(kind, count // 2)) for half in halves))


def _pair_products(builder: ir.IRBuilder, codes: ir.Value, digits: ir.Value) -> ir.Value:
    width = codes.type.count
    if width > 16:
        name = "llvm.x86.avx512.pmaddubs.w.512" if width == 64 else "llvm.x86.avx2.pmadd.ub.sw"
        return call(builder, name, ir.VectorType(I16, width // 2), codes, digits)
    wide = ir.VectorType(I16, width)
    return _pair_sums(builder, builder.mul(builder.zext(codes, wide), builder.sext(digits, wide)), I16)


@kernel
def all_products(digits: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Of packed rows with samples' digits, shape (rows, samples)."""
    out = np.empty((len(rows), len(digits)), np.int32)
    for sample in range(len(digits)):
        for other in range(len(rows)):
            out[other, sample] = _product(rows, other, other, digits, sample, rows.shape[1])
    return out


@kernel
def sift(
    weights: Weights, limits: np.ndarray, rows: np.ndarray, nibbles: np.ndarray, lead: int, found: np.ndarray
) -> int:
    """Fill rows of `found` with (other, sample, product), for other < sample + `lead`, and return their number.

    The sum of the tables must pass `limits[0, sample]`, and the product `limits[1, sample]`. Rows have at most 8,192
    markers, whose sums fit 15 bits.
    """
    digits, tables, width, count = weights.digits, weights.tables, rows.shape[1], 0
    room, others = np.empty(_TILE * BLOCK_SAMPLES + 32, np.uint16), np.zeros(len(rows) + BLOCK_SAMPLES + 2, np.int64)
    sums = room[-room.ctypes.data % 64 // 2 :][: _TILE * BLOCK_SAMPLES]
    passed = np.empty((_TILE, (len(rows) + BLOCK_SAMPLES) // 64), np.uint64)
    for first in range(0, len(digits), _TILE):
        last = min(first + _TILE, len(digits))
        for start in range(0, min(len(rows), last + lead), BLOCK_SAMPLES):
            for i in range(len(sums)):
                sums[i] = 0
            for run in range(0, width, _RUN):
                for sample in range(first, last, _GROUP):
                    row, table = start * width + run * BLOCK_SAMPLES, (sample * width + run * _GROUP) * 16
                    _add_run(nibbles, row, tables, table, sums, sample - first)
            for i in range(last - first):
                for offset in range(0, BLOCK_SAMPLES, 64):
                    passed[i, (start + offset) // 64] = _above(
                        sums, i, offset, min(max(limits[0, first + i], -1), 32767)
                    )
        for sample in range(first, last):
            end, n_passed = min(len(rows), sample + lead), 0
            for start in range(0, end, 64):
                bits = passed[sample - first, start // 64]
                while bits:
                    bit = trailing_zeros(bits)
                    others[n_passed], bits = start + 2 * (bit & 31) + (bit >> 5), bits & bits - np.uint64(1)
                    n_passed += others[n_passed] < end
            for i in range(n_passed):
                product = _product(rows, others[i], others[i + 2], digits, sample, width)
                if product > limits[1, sample]:
                    found[count, 0], found[count, 1], found[count, 2] = others[i], sample, product
                    count += 1
    return count
