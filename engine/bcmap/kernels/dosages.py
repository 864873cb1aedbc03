"""Rows of dosages times a matrix of weights."""

from collections.abc import Sequence

import numpy as np

from bcmap.kernels.listed_dosages import LIST_LANES, multiply_lists
from bcmap.kernels.whole_dosages import LARGEST_DIGIT, MISSING, RADIX, SQUARE_HIGH, SQUARE_LOW, VALUE, Digits
from bcmap_storage.genotypes.calls import DOSAGE_SCALE
from bcmap_storage.store.view import GenotypeView, aligned_zeros


class Weights:
    """Gives Σ (g - mean) w over called samples for each w of `columns`, then Σ (g - mean)² w for those `of_squares`.

    A column is rounded to an integer of two 11-bit digits, or of one if it may be `rough`. The integers are held twice:
    as digits for whole rows, and sample by sample for lists.
    """

    def __init__(
        self, view: GenotypeView, columns: Sequence[np.ndarray], rough: np.ndarray, of_squares: Sequence[np.ndarray]
    ) -> None:
        self._n_plain, self._n_digits = len(columns), np.append(2 - rough, [2] * len(of_squares)).astype(int)
        self._first_digits, count = np.cumsum(self._n_digits) - self._n_digits, len(self._n_digits)
        self._digits, self._square_digits = (
            Digits(n, view.n_slots) for n in (self._n_digits.sum(), 2 * len(of_squares))
        )
        self._table = aligned_zeros((view.n_slots, -(-count // LIST_LANES) * LIST_LANES), np.float32)
        self._unit, self._sums, whole = np.empty(count), np.zeros(self._table.shape[1]), np.zeros(view.n_slots)
        for column, weights in enumerate([*columns, *of_squares]):
            n_digits = self._n_digits[column]
            largest = LARGEST_DIGIT * RADIX ** (n_digits - 1)
            unit = (float(np.abs(weights).max()) or 1) / largest
            # Dithered, or else all the people of a category would have the same error.
            dither = np.random.default_rng(column).uniform(-0.5, 0.5, len(weights)) if n_digits == 1 else 0
            whole[view.slots] = np.rint(np.asarray(weights, float) / unit + dither).clip(-largest, largest)
            self._table[:, column], self._sums[column] = whole, whole.sum()
            self._unit[column] = unit / DOSAGE_SCALE ** (1 if column < len(columns) else 2)
            high = np.rint(whole / RADIX)
            for place, digits in enumerate([whole - RADIX * high, high][:n_digits]):
                self._digits[self._first_digits[column] + place] = digits
                if column >= len(columns):
                    self._square_digits[2 * (column - len(columns)) + place] = digits

    def times(self, rows: np.ndarray, mean: np.ndarray, lacking: np.ndarray, members: np.ndarray) -> np.ndarray:
        """`members` has a bit for each slot that has weights, and `lacking` marks the rows in which one is missing."""
        centre = mean * DOSAGE_SCALE
        products, whole = multiply_lists(rows, centre, members, self._table, self._sums, self._n_plain)
        products = products[:, : len(self._unit)]
        if len(whole):
            products[whole] = self._of_whole_rows(rows, whole, centre[whole, None] - DOSAGE_SCALE, lacking[whole])
        return products * self._unit

    def _of_whole_rows(
        self, rows: np.ndarray, whole: np.ndarray, centre: np.ndarray, lacking: np.ndarray
    ) -> np.ndarray:
        chosen, terms = np.append(whole, whole[lacking]), np.repeat([VALUE, MISSING], [len(whole), lacking.sum()])
        digits, first, squared = self._digits.times(rows, chosen, terms), self._first_digits, slice(self._n_plain, None)
        found = digits[:, first] + RADIX * (self._n_digits - 1) * digits[:, first + self._n_digits - 1]
        values, called = found[: len(whole)], np.tile(self._sums[: len(first)], (len(whole), 1))
        called[lacking] -= found[len(whole) :]
        products = values - centre * called
        if self._square_digits.count:
            digits = self._square_digits.times(rows, whole.repeat(2), np.tile([SQUARE_HIGH, SQUARE_LOW], len(whole)))
            found = (digits[:, ::2] + RADIX * digits[:, 1::2]).astype(float)
            squares = found[::2] * DOSAGE_SCALE + found[1::2]
            products[:, squared] = squares - centre * (values + products)[:, squared]
        return products
