"""Pieces of LLVM's intermediate language that the intrinsics share."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils

I8, I16, I32, I64 = (ir.IntType(bits) for bits in (8, 16, 32, 64))


def splat(element: ir.Type, count: int, value: float) -> ir.Constant:
    return ir.Constant(ir.VectorType(element, count), [value] * count)


def broadcast(builder: ir.IRBuilder, value: ir.Value, count: int) -> ir.Value:
    first = builder.insert_element(ir.VectorType(value.type, count)(None), value, I32(0))
    return builder.shuffle_vector(first, first, splat(I32, count, 0))


def call(builder: ir.IRBuilder, name: str, result: ir.Type, *arguments: ir.Value, **options: Any) -> ir.Value:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments, **options)


def pointer(builder: ir.IRBuilder, base: ir.Value, offset: ir.Value, kind: ir.Type) -> ir.Value:
    """To a value of `kind` that starts `offset` bytes after `base`."""
    return builder.bitcast(builder.gep(builder.bitcast(base, I8.as_pointer()), [offset]), kind.as_pointer())


def load(builder: ir.IRBuilder, base: ir.Value, offset: ir.Value, kind: ir.Type) -> ir.Value:
    return builder.load(pointer(builder, base, offset, kind), align=1)


def prefetch(builder: ir.IRBuilder, base: ir.Value, offset: ir.Value) -> None:
    call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer(builder, base, offset, I8), I32(0), I32(3), I32(1))


def data_of(context: Any, builder: ir.IRBuilder, kind: Any, array: ir.Value) -> ir.Value:
    return context.make_array(kind)(context, builder, array).data


def processor_has(context: Any, *features: str) -> bool:
    present = context.codegen().magic_tuple()[2].split(",")
    return all(f"+{feature}" in present for feature in features)
