"""Products of weights with dosages that are mostly 0, or mostly 2, at the cost of the others only."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bcmap.kernels.carriers import mark_listed
from bcmap.kernels.jit import kernel
from bcmap.kernels.llvm import I32, I64, broadcast, call, data_of, load, pointer, prefetch
from bcmap_storage.genotypes.bits import list_bits
from bcmap_storage.genotypes.calls import DOSAGE_SCALE, MISSING_DOSAGE

LIST_LANES = 32
_SAMPLES_PER_ENTRY = 7  # An entry of a list costs as much as so many samples of a whole row.
_TERMS = 128  # Added up in float32.
_AHEAD = 16


@intrinsic
def _add_weights(
    _typing: Any, total: Any, table: Any, slots: Any, factors: Any, first: Any, last: Any, lane: Any, n_plain: Any
) -> Any:
    """Add `table[slots[i], lane : lane + 32]` times a factor, for first ≤ i < last, to `total[lane : lane + 32]`.

    The factor is `factors[i, 0]` in the first `n_plain` columns and `factors[i, 1]` in the others.
    """

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        total_data, table_data, slot_data, factor_data = (
            data_of(context, builder, signature.args[i], arguments[i]) for i in range(4)
        )
        start, stop, first_lane, plain = arguments[4:]
        table_bytes = context.make_array(signature.args[1])(context, builder, arguments[1]).strides
        floats, doubles = (ir.VectorType(kind, LIST_LANES) for kind in (ir.FloatType(), ir.DoubleType()))
        edge = broadcast(builder, builder.trunc(builder.sub(plain, first_lane), I32), LIST_LANES)
        is_plain = builder.icmp_signed("<", edge.type(list(range(LIST_LANES))), edge)
        running = cgutils.alloca_once_value(builder, floats(None))

        def place(i: ir.Value, byte: int = 0) -> ir.Value:
            row = builder.mul(
                builder.zext(builder.load(builder.gep(slot_data, [i])), I64), builder.extract_value(table_bytes, 0)
            )
            return builder.add(row, builder.add(builder.mul(first_lane, I64(4)), I64(byte)))

        with cgutils.for_range_slice(builder, start, stop, I64(1)) as (i, _):
            for byte in (0, 64):
                prefetch(builder, table_data, place(builder.add(i, I64(_AHEAD)), byte))
            both = (
                builder.load(builder.gep(factor_data, [builder.add(builder.shl(i, I64(1)), I64(k))])) for k in (0, 1)
            )
            factor = builder.select(is_plain, *(broadcast(builder, value, LIST_LANES) for value in both))
            terms = factor, load(builder, table_data, place(i), floats), builder.load(running)
            builder.store(call(builder, f"llvm.fmuladd.v{LIST_LANES}f32", floats, *terms), running)
        target = pointer(builder, total_data, builder.mul(first_lane, I64(8)), doubles)
        builder.store(
            builder.fadd(builder.load(target, align=1), builder.fpext(builder.load(running), doubles)), target, align=1
        )
        return context.get_dummy_value()

    return types.void(total, table, slots, factors, *[types.int64] * 4), generate


@kernel
def multiply_lists(
    rows: np.ndarray, mean: np.ndarray, members: np.ndarray, table: np.ndarray, sums: np.ndarray, n_plain: int
) -> tuple[np.ndarray, np.ndarray]:
    """Σ (g - mean) w for the first `n_plain` columns of `table`, then Σ (g - mean)² w, in the stored unit.

    Everyone is first given the common dosage, through the columns' `sums`. Also returns the rows with too many others.
    """
    limit, n_whole, marks = rows.shape[1] // _SAMPLES_PER_ENTRY, 0, np.empty(len(members), np.uint64)
    products, whole = np.zeros((len(rows), len(sums))), np.empty(len(rows), np.int64)
    slots, factors = np.zeros(limit + _AHEAD + 8, np.uint32), np.empty((limit, 2), np.float32)
    for v in range(len(rows)):
        row, total, common = rows[v], products[v], 2 * (mean[v] > DOSAGE_SCALE)
        if mark_listed(row, common, members, marks, limit) > limit:
            whole[n_whole], n_whole = v, n_whole + 1
            continue
        count, usual = list_bits(marks, slots), np.float32(common * DOSAGE_SCALE)
        offset = common * DOSAGE_SCALE - mean[v]
        for i in range(count):
            step = np.float32(-offset) if row[slots[i]] == MISSING_DOSAGE else np.float32(row[slots[i]]) - usual
            factors[i, 0], factors[i, 1] = step, step * (step + np.float32(2 * offset))
        for first in range(0, count, _TERMS):
            for lane in range(0, len(sums), LIST_LANES):
                _add_weights(total, table, slots, factors, first, min(first + _TERMS, count), lane, n_plain)
        for lane in range(len(sums)):
            total[lane] += sums[lane] * (offset if lane < n_plain else offset * offset)
    return products, whole[:n_whole]
