"""Vectors of float32 as values in a kernel, for loops whose sums should stay in registers.

They have `+`, `-` and `*`, also with a number on the right. Places count elements from the start of a contiguous array.
LLVM cuts a vector to the processor's width.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from bcmap.kernels import llvm
from bcmap.kernels.llvm import I64

_FLOAT = ir.FloatType()


class _Floats(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(f"floats{count}")


@register_model(_Floats)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Floats) -> None:
        super().__init__(manager, kind, ir.VectorType(_FLOAT, kind.count))


def _address(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any, kind: ir.Type) -> ir.Value:
    """The first two arguments are an array and a place in it."""
    data = llvm.data_of(context, builder, signature.args[0], arguments[0])
    return builder.bitcast(builder.gep(data, [arguments[1]]), kind.as_pointer())


@intrinsic(prefer_literal=True)
def zeros(_typing: Any, count: Any) -> Any:
    """`count` is a constant."""
    return _Floats(count.literal_value)(count), lambda *_: ir.VectorType(_FLOAT, count.literal_value)(None)


@intrinsic
def load(_typing: Any, array: Any, place: Any, like: Any) -> Any:
    """As many as `like` has."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, arguments[2].type), align=1)

    return (like(array, types.int64, like), generate) if array.dtype == types.float32 else None


@intrinsic
def store(_typing: Any, array: Any, place: Any, vector: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments, arguments[2].type), align=1)
        return context.get_dummy_value()

    return (types.void(array, types.int64, vector), generate) if array.dtype == types.float32 else None


@intrinsic
def add_to(_typing: Any, array: Any, place: Any, vector: Any) -> Any:
    """Add to an array of float64."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        target = _address(context, builder, signature, arguments, wide := ir.VectorType(ir.DoubleType(), vector.count))
        builder.store(builder.fadd(builder.load(target, align=1), builder.fpext(arguments[2], wide)), target, align=1)
        return context.get_dummy_value()

    return (types.void(array, types.int64, vector), generate) if array.dtype == types.float64 else None


@intrinsic
def prefetch(_typing: Any, array: Any, place: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        llvm.prefetch(builder, _address(context, builder, signature, arguments, llvm.I8), I64(0))
        return context.get_dummy_value()

    return types.void(array, types.int64), generate


@intrinsic
def total(_typing: Any, vector: Any) -> Any:
    def generate(_context: Any, builder: ir.IRBuilder, _signature: Any, arguments: Any) -> Any:
        name = f"llvm.vector.reduce.fadd.v{vector.count}f32"
        return llvm.call(builder, name, _FLOAT, _FLOAT(-0.0), arguments[0], fastmath=("reassoc",))

    return types.float32(vector), generate


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_typing: Any, left: Any, right: Any) -> Any:
        def generate(_context: Any, builder: ir.IRBuilder, _signature: Any, arguments: Any) -> Any:
            second = arguments[1] if right == left else llvm.broadcast(builder, arguments[1], left.count)
            return getattr(builder, instruction)(arguments[0], second, flags=("contract",))

        return left(left, left if right == left else types.float32), generate

    @overload(operation)
    def _(left, right):  # type: ignore[no-untyped-def]  # numba wants the same signature as the lambda's.
        return (lambda left, right: apply(left, right)) if isinstance(left, _Floats) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
