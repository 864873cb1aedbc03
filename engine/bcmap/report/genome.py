"""Contigs laid end to end, and a Manhattan plot's points reduced to what a picture can show."""

from collections.abc import Iterable, Sequence

import numpy as np

from bcmap.report.peaks import SUGGESTIVE
from bcmap_storage.genotypes.order import natural_order

COLUMNS = 1000
ROW_SCALE, ROWS_PER_UNIT = 8.0, 300  # A cell's row is ROWS_PER_UNIT · log(1 + value / ROW_SCALE).


class GenomeAxis:
    """Places from 0 to 1, with contigs in their natural `order`. `codes` numbers them by first appearance.

    A contig whose variants all have one position (0, when there is no map) is spread out in file order.
    """

    def __init__(self, places: Iterable[tuple[np.ndarray, Sequence[str], np.ndarray, np.ndarray]]) -> None:
        """`places` are as `ResultArrays.places` gives them."""
        self.codes: dict[str, int] = {}
        low, high, count = np.empty((2, 0), np.int64), np.empty((2, 0), np.int64), np.empty(0, np.int64)
        for rows, names, index, positions in places:
            codes = np.array([self.codes.setdefault(name, len(self.codes)) for name in names])[index]
            if new := len(self.codes) - len(count):
                low = np.hstack([low, np.full((2, new), np.iinfo(np.int64).max)])
                high = np.hstack([high, np.full((2, new), np.iinfo(np.int64).min)])
            count = np.pad(count, (0, new)) + np.bincount(codes, minlength=len(self.codes))
            for kind, values in enumerate((positions, rows)):
                np.minimum.at(low[kind], codes, values)
                np.maximum.at(high[kind], codes, values)
        self.names, self._mapped = list(self.codes), high[0] > low[0]
        self._first = np.where(self._mapped, low[0], low[1] - 0.5)
        self._extent = np.where(self._mapped, high[0], high[1] + 0.5) - self._first
        spacing = self._extent[self._mapped].sum() / count[self._mapped].sum() if self._mapped.any() else 1.0
        lengths = np.where(self._mapped, self._extent, spacing * count)
        gap = lengths.sum() * min(0.006, 0.15 / max(len(lengths), 1))
        self.order = np.array(sorted(range(len(lengths)), key=lambda code: natural_order(self.names[code])), int)
        total = (lengths + gap).sum()
        self.starts = (np.cumsum(lengths[self.order] + gap)[np.argsort(self.order)] - lengths - gap / 2) / total
        self.widths = lengths / total

    def encode(self, names: Iterable[str]) -> np.ndarray:
        return np.array([self.codes[name] for name in names], int)

    def x(self, rows: np.ndarray, codes: np.ndarray, positions: np.ndarray) -> np.ndarray:
        along = (np.where(self._mapped[codes], positions, rows) - self._first[codes]) / self._extent[codes]
        return self.starts[codes] + along * self.widths[codes]


class Manhattan:
    """Which `cells` of a grid hold a point, and the `rows`, `x` and `values` of those that are named, strongest first.

    The top of every suggestive peak is named before any other point, so that one tall peak cannot take all the names.
    """

    def __init__(self, n_named: int) -> None:
        self.cells = np.zeros((0, COLUMNS), bool)
        self.rows, self.x, self.values = np.empty(0, np.int64), np.empty(0), np.empty(0)
        self._n_named = n_named

    def add(self, rows: np.ndarray, x: np.ndarray, values: np.ndarray) -> None:
        """`values` are finite -log10 p."""
        heights = (np.log1p(values / ROW_SCALE) * ROWS_PER_UNIT + 0.5).astype(int)
        if (more := heights.max(initial=-1) + 1 - len(self.cells)) > 0:
            self.cells = np.pad(self.cells, ((0, more), (0, 0)))
        self.cells[heights, _columns(x)] = True
        floor = min(self.values[-1], SUGGESTIVE) if len(self.values) == self._n_named else 0
        if len(new := np.flatnonzero(values >= floor)):
            self._name(np.r_[self.rows, rows[new]], np.r_[self.x, x[new]], np.r_[self.values, values[new]])

    def _name(self, rows: np.ndarray, x: np.ndarray, values: np.ndarray) -> None:
        order = np.argsort(-values, kind="stable")
        tops = np.unique(_columns(x[order]), return_index=True)[1]
        later = np.ones(len(order), bool)
        later[tops] = values[order[tops]] < SUGGESTIVE
        kept = order[np.sort(np.argsort(later, kind="stable")[: self._n_named])]
        self.rows, self.x, self.values = rows[kept], x[kept], values[kept]


def _columns(x: np.ndarray) -> np.ndarray:
    return (x * COLUMNS).astype(np.int16)
