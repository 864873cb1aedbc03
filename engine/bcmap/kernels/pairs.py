"""Products of pairs of samples' standardised hard calls."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bcmap.kernels.jit import kernel
from bcmap.kernels.llvm import I8, I32, I64, broadcast, call, data_of, load, prefetch, splat
from bcmap_storage.genotypes.calls import MISSING_CALL

PAIR_LANES = 16
_AHEAD = 8  # Pairs, whose calls are on their way to the cache.


@intrinsic
def _pair_product(_typing: Any, columns: Any, size: Any, mean: Any, weight: Any, slots: Any, later: Any) -> Any:
    """For the two `slots`. Those in `later` are fetched meanwhile."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        data, mean_data, weight_data = (data_of(context, builder, signature.args[i], arguments[i]) for i in (0, 2, 3))
        octets, whole, floats = (ir.VectorType(kind, PAIR_LANES) for kind in (I8, I32, ir.FloatType()))
        total = cgutils.alloca_once_value(builder, floats(None))

        def place(slot: ir.Value, marker: ir.Value) -> ir.Value:
            return builder.add(builder.mul(builder.lshr(slot, I64(2)), arguments[1]), marker)

        with cgutils.for_range_slice(builder, I64(0), arguments[1], I64(64)) as (marker, _):
            for slot in cgutils.unpack_tuple(builder, arguments[5]):
                prefetch(builder, data, place(slot, marker))
        with cgutils.for_range_slice(builder, I64(0), arguments[1], I64(PAIR_LANES)) as (marker, _):
            centre, term = (load(builder, one, builder.mul(marker, I64(4)), floats) for one in (mean_data, weight_data))
            for slot in cgutils.unpack_tuple(builder, arguments[4]):
                shift = broadcast(
                    builder, builder.trunc(builder.shl(builder.and_(slot, I64(3)), I64(1)), I32), PAIR_LANES
                )
                codes = builder.lshr(builder.zext(load(builder, data, place(slot, marker), octets), whole), shift)
                codes = builder.and_(codes, splat(I32, PAIR_LANES, 3))
                called = builder.icmp_signed("!=", codes, splat(I32, PAIR_LANES, MISSING_CALL))
                term = builder.fmul(term, builder.fsub(builder.sitofp(codes, floats), centre))
                term = builder.select(called, term, floats(None))
            builder.store(builder.fadd(builder.load(total), term), total)
        operands = ir.FloatType()(0.0), builder.load(total)
        return call(
            builder, f"llvm.vector.reduce.fadd.v{PAIR_LANES}f32", ir.FloatType(), *operands, fastmath=("reassoc",)
        )

    pair = types.UniTuple(types.int64, 2)
    return types.float32(columns, types.int64, mean, weight, pair, pair), generate


@kernel
def add_pair_products(
    columns: np.ndarray, mean: np.ndarray, weight: np.ndarray, first: np.ndarray, second: np.ndarray, total: np.ndarray
) -> None:
    """Add Σ weight (g - mean)(g' - mean) over the markers called in both slots.

    `columns` is the transpose of packed rows. The markers are a multiple of 16, and `mean` and `weight` are float32.
    """
    for pair in range(len(first)):
        ahead = min(pair + _AHEAD, len(first) - 1)
        slots, later = (first[pair], second[pair]), (first[ahead], second[ahead])
        total[pair] += _pair_product(columns, columns.shape[1], mean, weight, slots, later)
