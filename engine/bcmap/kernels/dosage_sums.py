"""Sums over rows of dosages that need no weights."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bcmap.kernels.jit import kernel, vector_kernel
from bcmap.kernels.llvm import I16, I32, I64, call, data_of, load
from bcmap.kernels.whole_dosages import pair_products
from bcmap_storage.genotypes.bits import ALL_BITS, FRACTION_BITS, WORD, unequal
from bcmap_storage.genotypes.calls import DOSAGE_SCALE, MISSING_DOSAGE

_PANEL = 2048  # Cubes that are added up in float32.


@kernel
def are_uncertain(rows: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Whether each row has a dosage that is no whole number, at a slot that has a bit in `members`."""
    found = np.zeros(len(rows), np.bool_)
    for v in range(len(rows)):
        row = rows[v]
        for i in range(len(members)):
            if unequal(row, i * WORD, FRACTION_BITS, 0) & unequal(row, i * WORD, ALL_BITS, MISSING_DOSAGE) & members[i]:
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


@intrinsic
def _sum_panel(_typing: Any, row: Any, members: Any, first: Any, last: Any) -> Any:
    """The count, sum and sum of squares of the called dosages that `members[first:last]` marks, at most 4,096 words.

    Dosages are taken less 1, so that they fit signed 16 bits. The squares' sum wraps; their high halves tell how often.
    """

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        row_data, member_data = (data_of(context, builder, signature.args[i], arguments[i]) for i in (0, 1))
        shorts, sums = ir.VectorType(I16, 32), ir.VectorType(I32, 16)
        count = cgutils.alloca_once_value(builder, I64(0))
        totals = [cgutils.alloca_once_value(builder, sums(None)) for _ in range(3)]

        start, stop = (builder.mul(word, I64(8)) for word in arguments[2:])
        with cgutils.for_range_slice(builder, start, stop, I64(4)) as (byte, _):
            values = load(builder, row_data, builder.mul(byte, I64(16)), shorts)
            marked = builder.bitcast(load(builder, member_data, byte, I32), ir.VectorType(ir.IntType(1), 32))
            kept = builder.and_(marked, builder.icmp_unsigned("!=", values, shorts(-1)))
            values = builder.select(kept, builder.sub(values, shorts(DOSAGE_SCALE)), shorts(None))
            found = builder.zext(builder.ctpop(builder.bitcast(kept, I32)), I64)
            builder.store(builder.add(builder.load(count), found), count)
            squares = pair_products(builder, values, values)
            for total, term in zip(
                totals,
                (pair_products(builder, values, shorts(1)), squares, builder.lshr(squares, sums(16))),
                strict=True,
            ):
                builder.store(builder.add(builder.load(total), term), total)
        plain, wrapped, high = (builder.load(total) for total in totals)
        total, low, high = (
            call(builder, "llvm.vector.reduce.add.v16i64", I64, builder.sext(lanes, ir.VectorType(I64, 16)))
            for lanes in (plain, builder.sub(wrapped, builder.shl(high, sums(16))), high)
        )
        squares = builder.add(low, builder.shl(high, I64(16)))
        return context.make_tuple(builder, signature.return_type, [builder.load(count), total, squares])

    return types.UniTuple(types.int64, 3)(row, members, types.int64, types.int64), generate


@kernel
def sum_dosages(rows: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Called samples, Σg and Σg² among the slots that have a bit in each of `members`, shape (3, variants, members)."""
    sums, n_words = np.empty((3, len(rows), len(members))), members.shape[1]
    for variant in range(len(rows)):
        for group in range(len(members)):
            called = total = squares = 0
            for first in range(0, n_words, 4096):
                part = _sum_panel(rows[variant], members[group], first, min(first + 4096, n_words))
                called, total, squares = called + part[0], total + part[1], squares + part[2]
            sums[0, variant, group] = called
            sums[1, variant, group] = (total + called * DOSAGE_SCALE) / DOSAGE_SCALE
            sums[2, variant, group] = (squares + (2 * total + called * DOSAGE_SCALE) * DOSAGE_SCALE) / DOSAGE_SCALE**2
    return sums
