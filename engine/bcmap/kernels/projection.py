"""Genotype rows times a matrix of weights.

For hard calls each column of weights is rounded to an integer of a few 8-bit digits. The products are then exact, so
they do not depend on the order of the samples, on how the work is cut, or on the processor.
"""

from collections.abc import Sequence

import numpy as np

from bcmap.kernels import dosages, listed, packed
from bcmap.kernels.jit import kernel
from bcmap.kernels.simd import LIMB_LANES, TILE_DIGITS, VECTOR_BYTES
from bcmap_storage.genotypes import calls
from bcmap_storage.store.view import GenotypeView, aligned_zeros

FINE, COARSE, ROUGH = 3, 2, 1  # Digits: about 7, 4 and 2 significant figures of a column's largest weight.
_ROUGH_ERROR = 1e-4
_CARRIER_COST = 1000  # Adding 32 limbs of one carrier costs about this many products of a code and a digit.


def fewest_digits(column: np.ndarray) -> int:
    """Those that give the column's correlation with a genotype to about four decimals, as errors average out."""
    return ROUGH if np.abs(column).max() / (127 * 6**0.5) < _ROUGH_ERROR * np.linalg.norm(column) else COARSE


class Projection:
    """Computes Σ (g - mean) w over a view's samples for each w of `columns`; missing calls take the mean.

    For dosages, Σ (g - mean)² w follows for each w of `of_squares`.

    The integers are held twice: as 8-bit digits for whole rows, and as 16-bit limbs, sample by sample, for lists.
    """

    def __init__(
        self,
        view: GenotypeView,
        columns: Sequence[np.ndarray],
        digits: Sequence[int] | int = FINE,
        of_squares: Sequence[np.ndarray] = (),
    ) -> None:
        if view.encoding == "dosage":
            self.of_dosages = dosages.Weights(view, columns, np.broadcast_to(digits, len(columns)) == ROUGH, of_squares)
            return
        n_digits = np.array(np.broadcast_to(digits, len(columns)))
        self._digit_edges, self._limb_edges = (np.cumsum([0, *counts]) for counts in (n_digits, (n_digits + 1) // 2))
        self._digits = empty_digits(n_digits.sum(), view.width)
        self._limbs = aligned_zeros((view.n_slots, -(-self._limb_edges[-1] // LIMB_LANES) * LIMB_LANES), np.int16)
        self._unit, self._sums = np.empty(len(columns)), np.empty(len(columns), np.int64)
        for column, weights in enumerate(columns):
            weights = np.ascontiguousarray(weights, float)
            self._unit[column] = unit = (np.abs(weights).max() or 1) / (127 * 256.0 ** (n_digits[column] - 1))
            places = self._digit_edges[column : column + 2], self._limb_edges[column : column + 2]
            weights = weights / unit
            if n_digits[column] == ROUGH:  # Dithered, or else all the people of a category would have the same error.
                weights = np.clip(weights + np.random.default_rng(column).uniform(-0.5, 0.5, len(weights)), -127, 127)
            self._sums[column] = _round_weights(weights, view.slots, *places, self._digits, self._limbs)
        self.carrier_limit = view.n_slots * n_digits.sum() * LIMB_LANES // (_CARRIER_COST * self._limbs.shape[1])

    def of_calls(self, lists: listed.ListedRows, rows: np.ndarray | None, mean: np.ndarray) -> np.ndarray:
        """A variant whose common call is 3 lists only its missing calls, and its others are in `rows`."""
        whole, products = np.flatnonzero(lists.commons == calls.MISSING_CALL), np.empty((0, 0), np.int32)
        if rows is not None:
            products = packed.multiply_digits(rows, whole, self._digits, self._digit_edges[-1])
        limbs = np.zeros((len(lists.commons), 2, self._limbs.shape[1]), np.int64)
        listed.sum_limbs(lists.commons, lists.spans, lists.slots, lists.codes, self._limbs, limbs)
        return _combine(
            lists.commons, mean, products, limbs, self._digit_edges, self._limb_edges, self._sums, self._unit
        )


@kernel
def _round_weights(
    weights: np.ndarray, slots: np.ndarray, rows: np.ndarray, lanes: np.ndarray, digits: np.ndarray, limbs: np.ndarray
) -> int:
    """Write one column to its range of digit `rows` and of `lanes`, and return its sum."""
    total = 0
    for i, slot in enumerate(slots):
        whole = rest = int(np.rint(weights[i]))
        byte, total = slot >> 2, total + whole
        for row in range(rows[0], rows[1]):
            digit = (rest + 128 & 255) - 128
            digits[row // TILE_DIGITS, byte // VECTOR_BYTES, slot & 3, row % TILE_DIGITS, byte % VECTOR_BYTES] = digit
            rest = (rest - digit) >> 8
        for lane in range(lanes[0], lanes[1]):
            limbs[slot, lane] = limb = (whole + 32768 & 65535) - 32768
            whole = (whole - limb) >> 16
    return total


@kernel
def _combine(
    commons: np.ndarray,
    mean: np.ndarray,
    products: np.ndarray,
    limbs: np.ndarray,
    digit_edges: np.ndarray,
    limb_edges: np.ndarray,
    sums: np.ndarray,
    unit: np.ndarray,
) -> np.ndarray:
    """Put digits and limbs together. A variant whose common call is 3 has the next row of `products`."""
    out, row = np.empty((len(commons), len(unit))), 0
    for variant in range(len(commons)):
        whole_row = commons[variant] == calls.MISSING_CALL
        for column in range(len(unit)):
            coded = absent = 0
            for lane in range(limb_edges[column + 1] - 1, limb_edges[column] - 1, -1):
                coded, absent = (coded << 16) + limbs[variant, 0, lane], (absent << 16) + limbs[variant, 1, lane]
            if whole_row:
                for digit in range(digit_edges[column + 1] - 1, digit_edges[column] - 1, -1):
                    coded = (coded << 8) + products[row, digit]
            else:
                coded += commons[variant] * sums[column]
            out[variant, column] = (coded - 3 * absent - mean[variant] * (sums[column] - absent)) * unit[column]
        row += whole_row
    return out


def empty_digits(n_rows: int, width: int) -> np.ndarray:
    """Room for `n_rows` rows of digits against packed rows of `width` bytes, in the order `multiply_tile` reads."""
    return aligned_zeros((-(-n_rows // TILE_DIGITS), width // VECTOR_BYTES, 4, TILE_DIGITS, VECTOR_BYTES), np.int8)
