"""Reading a batch by another list of variants than the one that it was written with.

A store's lists are numbered from 0. Each has all the variants of the one before, in their order, and more among them.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bcmap_storage.zarr_io.arrays import Array

_STEP = 1 << 14


class VariantLists:
    """`first_list` gives, for each variant of the last list, the number of the first that has it."""

    def __init__(self, first_list: np.ndarray, n_lists: int) -> None:
        self.first_list = first_list
        steps = range(0, len(first_list), _STEP)
        added = np.array([np.bincount(first_list[start : start + _STEP], minlength=n_lists) for start in steps])
        sizes = added.cumsum(axis=1)
        self._before = sizes.cumsum(axis=0) - sizes  # Each list's variants before each step.

    def translate(self, rows: np.ndarray, given: int, wanted: int) -> tuple[np.ndarray, np.ndarray]:
        """For `rows` of the list `given`: their rows in the list `wanted` or -1, and their first lists."""
        found, first = np.empty(len(rows), np.int64), np.empty(len(rows), self.first_list.dtype)
        order = np.argsort(rows, kind="stable")
        steps = np.searchsorted(self._before[:, given], rows[order], "right") - 1
        for low, high in pairwise([*np.flatnonzero(np.diff(steps, prepend=-1)), len(rows)]):
            step, here = steps[low], order[low:high]
            numbers = self.first_list[step * _STEP : (step + 1) * _STEP]
            places = np.flatnonzero(numbers <= given)[rows[here] - self._before[step, given]]
            found[here], first[here] = (
                self._before[step, wanted] + np.cumsum(numbers <= wanted)[places] - 1,
                numbers[places],
            )
        return np.where(first <= wanted, found, -1), first


@dataclass(frozen=True)
class RowMap:
    """From the list `shown` to a batch's `own`.

    Its samples count 0 at the variants that the lists in `reference` added, and have no call at other later ones.
    """

    lists: VariantLists
    shown: int
    own: int
    reference: tuple[int, ...] = ()

    def find(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The batch's own rows or -1, and where it has none but counts as reference."""
        own, first = self.lists.translate(rows, self.shown, self.own)
        return own, np.isin(first, self.reference)


@dataclass(frozen=True)
class MappedCounts:
    """The `allele_counts` of `n_samples`, by another list than their own."""

    array: Array
    row_map: RowMap
    n_samples: int = 0

    def take(self, rows: np.ndarray) -> np.ndarray:
        (own, is_reference), counts = self.row_map.find(rows), np.zeros((len(rows), 2))
        counts[own >= 0], counts[is_reference, 1] = self.array.take(own[own >= 0]), self.n_samples
        return counts
