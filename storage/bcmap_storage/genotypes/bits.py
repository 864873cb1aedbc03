"""What the kernels that encode and decode genotypes share: 64 dosages at a time as the bits of a word."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from bcmap_storage.compiling import compiled

WORD = 64
ALL_BITS, FRACTION_BITS = 0xFFFF, 0x3FFF  # Of a stored dosage. A missing one has them all.
_SHORT, _LONG = ir.IntType(16), ir.IntType(WORD)
_DOSAGES = ir.VectorType(_SHORT, WORD)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled once, kept on disk, and run without the interpreter's lock."""
    return compiled(function)


def _dosages_at(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _DOSAGES.as_pointer())


def _everywhere(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    first = builder.insert_element(_DOSAGES(None), builder.trunc(value, _SHORT), _LONG(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WORD)(None))


@intrinsic
def unequal(_typing: Any, row: Any, start: Any, bits: Any, value: Any) -> Any:
    """Bit i says whether `row[start + i] & bits != value`. The row is contiguous uint16, and has all 64."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        dosages = builder.load(_dosages_at(context, builder, signature, arguments), align=1)
        kept, wanted = (_everywhere(builder, argument) for argument in arguments[2:])
        return builder.bitcast(builder.icmp_unsigned("!=", builder.and_(dosages, kept), wanted), _LONG)

    return types.uint64(row, types.int64, types.int64, types.int64), generate


@intrinsic
def set_whole(_typing: Any, row: Any, start: Any, ones: Any, twos: Any) -> Any:
    """Set 64 dosages from `row[start]` on: to 1 or 2 where those words have a bit, and else to 0."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        parts = [
            builder.select(builder.bitcast(word, ir.VectorType(ir.IntType(1), WORD)), _DOSAGES(value), _DOSAGES(None))
            for word, value in zip(arguments[2:], (1 << 14, -1 << 15), strict=True)
        ]
        builder.store(builder.or_(*parts), _dosages_at(context, builder, signature, arguments), align=1)
        return context.get_dummy_value()

    return types.void(row, types.int64, types.uint64, types.uint64), generate


@intrinsic
def count_bits(_typing: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda _context, builder, _signature, arguments: builder.ctpop(*arguments)


@intrinsic
def lowest_bit(_typing: Any, word: Any) -> Any:
    return types.uint64(types.uint64), lambda _c, builder, _s, arguments: builder.cttz(*arguments, ir.IntType(1)(0))


@kernel
def mark_unequal(row: np.ndarray, bits: int, value: int, words: np.ndarray) -> int:
    """`unequal` for a row of any length, into `words`. Returns the number of bits set."""
    whole, count = len(row) // WORD, 0
    for i in range(whole):
        words[i] = word = unequal(row, i * WORD, bits, value)
        count += count_bits(word)
    if len(row) > whole * WORD:
        word = np.uint64(0)
        for i in range(len(row) - whole * WORD):
            word |= np.uint64(row[whole * WORD + i] & bits != value) << np.uint64(i)
        words[whole] = word
        count += count_bits(word)
    return count


@kernel
def list_bits(words: np.ndarray, places: np.ndarray) -> int:
    """Write the numbers of the set bits to `places`, which has room for eight more. Returns how many there are."""
    end = np.uint64(0)
    for i in range(len(words)):
        word, first, at = words[i], np.uint64(i * WORD), end
        end += np.uint64(count_bits(word))
        while at < end:  # Eight at a time, so that the processor can guess how often this runs.
            for j in range(8):
                places[at + np.uint64(j)] = first + lowest_bit(word)
                word &= word - np.uint64(1)
            at += np.uint64(8)
    return int(np.int64(end))
