"""Contigs laid end to end, and the Manhattan plot's points thinned to what a picture can show."""

from dataclasses import dataclass

import numpy as np

from bcmap_storage.genotypes.order import natural_order

_COLUMNS, _ROWS = 1200, 360


class Contigs:
    """Contigs numbered in order of first appearance, with the range of positions and the variant count of each."""

    def __init__(self) -> None:
        self._codes: dict[str, int] = {}
        self.first = np.empty(0, np.int64)
        self.last = np.empty(0, np.int64)
        self.count = np.empty(0, np.int64)

    @property
    def names(self) -> list[str]:
        return list(self._codes)

    def encode(self, names: np.ndarray) -> np.ndarray:
        if not len(names):
            return np.empty(0, np.int64)
        starts = np.flatnonzero(np.r_[True, names[1:] != names[:-1]])
        codes = [self._codes.setdefault(name, len(self._codes)) for name in names[starts]]
        return np.repeat(codes, np.diff(starts, append=len(names)))

    def add(self, codes: np.ndarray, positions: np.ndarray) -> None:
        new = (0, len(self._codes) - len(self.count))
        self.first = np.pad(self.first, new, constant_values=np.iinfo(np.int64).max)
        self.last = np.pad(self.last, new, constant_values=np.iinfo(np.int64).min)
        self.count = np.pad(self.count, new) + np.bincount(codes, minlength=len(self._codes))
        np.minimum.at(self.first, codes, positions)
        np.maximum.at(self.last, codes, positions)


@dataclass(frozen=True)
class HeightScale:
    """Heights for -log10 p. If there is a very tall peak, the top third of the axis is logarithmic."""

    largest: float
    knee = 20.0

    @property
    def compressed(self) -> bool:
        return self.largest > 2 * self.knee

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if not self.compressed:
            return values
        above = np.log(np.maximum(values, self.knee) / self.knee) / np.log(self.largest / self.knee)
        return np.minimum(values, self.knee) + above * self.knee / 2

    @property
    def top(self) -> float:
        return float(self(np.array(self.largest)))


class Manhattan:
    """Which cells of a fixed grid hold a variant. The horizontal axis runs from 0 to 1.

    A contig whose variants all have one position (0, when there is no map) is spread out in file order.
    """

    def __init__(self, contigs: Contigs, largest: float) -> None:
        self.names = contigs.names
        self.scale = HeightScale(max(largest, 8.0))
        self._contigs = contigs
        lengths = (contigs.last - contigs.first).astype(float)
        mapped = lengths > 0
        spacing = lengths.sum() / contigs.count[mapped].sum() if mapped.any() else 1.0
        lengths = np.where(mapped, lengths, spacing * contigs.count)
        gap = lengths.sum() * min(0.006, 0.15 / max(len(lengths), 1))
        self.order = np.array(sorted(range(len(lengths)), key=lambda code: natural_order(self.names[code])), int)
        place = np.argsort(self.order)
        total = (lengths + gap).sum()
        self.starts = (np.cumsum(lengths[self.order] + gap)[place] - lengths - gap / 2) / total
        self.widths = lengths / total
        self._shade = place % 2
        self._seen = np.zeros(len(lengths), np.int64)
        self._occupied = np.zeros((2, _COLUMNS + 1, _ROWS + 1), bool)

    def add(self, codes: np.ndarray, positions: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Mark the next variants of the file, and return their horizontal coordinates."""
        first, last = self._contigs.first[codes], self._contigs.last[codes]
        along = (positions - first) / np.maximum(last - first, 1)
        unmapped = first == last
        along[unmapped] = (self._file_order(codes[unmapped]) + 0.5) / self._contigs.count[codes[unmapped]]
        x = self.starts[codes] + along * self.widths[codes]
        rows = np.rint(self.scale(values) / self.scale.top * _ROWS).astype(int)
        self._occupied[self._shade[codes], np.rint(x * _COLUMNS).astype(int), rows] = True
        return x

    def _file_order(self, codes: np.ndarray) -> np.ndarray:
        """How many variants of the same contig came before each."""
        counts = np.bincount(codes, minlength=len(self._seen))
        place = np.argsort(np.argsort(codes, kind="stable"))
        before = self._seen[codes] + place - (np.cumsum(counts) - counts)[codes]
        self._seen += counts
        return before

    def runs(self, shade: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The coordinate and both heights of each upright run of occupied cells on even (0) or odd (1) contigs."""
        columns, rows = np.nonzero(np.diff(self._occupied[shade], axis=1, prepend=False, append=False))
        unit = self.scale.top / _ROWS
        return columns[::2] / _COLUMNS, rows[::2] * unit, (rows[1::2] - 1) * unit
