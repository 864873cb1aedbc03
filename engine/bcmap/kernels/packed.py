"""Products of packed hard calls with integer weights. See `bcmap.kernels.projection` for the operands."""

import numpy as np

from bcmap.kernels.jit import bare_kernel, kernel
from bcmap.kernels.simd import TILE_DIGITS, TILE_VARIANTS, VECTOR_BYTES, multiply_tile, population_count, trailing_zeros

_LOW_BITS = np.uint64(0x5555555555555555)
_PANEL_STEPS = 20  # Vectors of a row multiplied at a time: their digits stay in the first-level cache.
_DIGIT_STEP_BYTES = 4 * TILE_DIGITS * VECTOR_BYTES


@kernel
def count_calls(words: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """How many of each mask's samples have code 1, 2 and 3 (missing), shape (variants, masks, 3)."""
    counts, half = np.empty((len(words), len(masks), 3), np.int64), words.shape[1] // 2
    low, high, members = np.empty(half, np.uint64), np.empty(half, np.uint64), np.empty((len(masks), half), np.uint64)
    for group in range(len(masks)):
        _split_bits(masks[group], members[group], high)
    for variant in range(len(words)):
        lacks_calls = _split_bits(words[variant], low, high)
        for group in range(len(masks)):
            lows = highs = both = 0
            for i in range(half):
                lows += population_count(low[i] & members[group, i])
                highs += population_count(high[i] & members[group, i])
            for i in range(half if lacks_calls else 0):
                both += population_count(low[i] & high[i] & members[group, i])
            counts[variant, group, 0] = lows - both
            counts[variant, group, 1] = highs - both
            counts[variant, group, 2] = both
    return counts


@bare_kernel
def _split_bits(row: np.ndarray, low: np.ndarray, high: np.ndarray) -> bool:
    """The codes' low and high bits, with the row's two halves interleaved. Returns whether any code is 3."""
    half, both = np.uint64(len(low)), np.uint64(0)
    for i in range(half):
        first, second = row[i], row[half + i]
        low[i] = first & _LOW_BITS | (second & _LOW_BITS) << np.uint64(1)
        high[i] = first >> np.uint64(1) & _LOW_BITS | second & ~_LOW_BITS
        both |= low[i] & high[i]
    return both != 0


@kernel
def multiply_digits(rows: np.ndarray, chosen: np.ndarray, digits: np.ndarray, count: int) -> np.ndarray:
    """The codes of the `chosen` rows times the first `count` rows of digits, shape (chosen, at least `count`)."""
    width, last = rows.shape[1], len(chosen) - 1
    n_groups, n_steps = digits.shape[0], digits.shape[1]
    products = np.zeros((len(chosen) + TILE_VARIANTS, n_groups * TILE_DIGITS), np.int32)
    tile = np.zeros((TILE_VARIANTS, TILE_DIGITS), np.int32)
    for step in range(0, n_steps, _PANEL_STEPS):
        steps, byte = min(_PANEL_STEPS, n_steps - step), step * VECTOR_BYTES
        for group in range(n_groups):
            digit_start = (group * n_steps + step) * _DIGIT_STEP_BYTES
            for first in range(0, len(chosen), TILE_VARIANTS):
                starts = (
                    chosen[first] * width + byte,
                    chosen[min(first + 1, last)] * width + byte,
                    chosen[min(first + 2, last)] * width + byte,
                    chosen[min(first + 3, last)] * width + byte,
                )
                multiply_tile(rows, starts, digits, digit_start, steps, tile, count - group * TILE_DIGITS)
                for i in range(TILE_VARIANTS):
                    for d in range(TILE_DIGITS):
                        products[first + i, group * TILE_DIGITS + d] += tile[i, d]
    return products[: len(chosen)]


@kernel
def differing_bits(word: np.uint64, common: int) -> np.uint64:
    """The low bit of each call that is not `common` (0 or 2), or of each missing call if `common` is 3."""
    if common == 3:
        return word & word >> np.uint64(1) & _LOW_BITS
    word ^= _LOW_BITS * np.uint64(common)
    return (word | word >> np.uint64(1)) & _LOW_BITS


@kernel
def list_calls(words: np.ndarray, mask: np.ndarray, commons: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The slots and codes of the `size` masked samples of `differing_bits`, variant after variant."""
    slots, codes, end = np.empty(size + 1, np.int32), np.empty(size + 1, np.int8), np.uint64(0)
    found, holding, one = np.empty(len(mask), np.uint64), np.empty(len(mask) + 1, np.uint32), np.uint64(1)
    for variant in range(len(words)):
        row, common, count = words[variant], commons[variant], np.uint64(0)
        if common < 0:
            continue
        for i in range(len(mask)):
            found[i] = differing_bits(row[i], common) & mask[i]
        for i in range(len(mask)):  # The words that hold any, found without a branch.
            holding[count] = i
            count += np.uint64(found[i] != 0)
        for k in range(count):
            word = holding[k]
            bits, calls = found[word], row[word]
            while bits:
                for _ in range(2):  # Few words hold more, so the loop's end is seldom guessed wrong.
                    shift = np.uint64(trailing_zeros(bits) & 63)
                    slots[end], codes[end] = np.uint64(32) * word + (shift >> one), calls >> shift & np.uint64(3)
                    bits, end = bits & bits - one, end + np.uint64(bits != 0)
    return slots[:size], codes[:size]
