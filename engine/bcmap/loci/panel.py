"""The genotypes of some of the results' variants, in one layout wherever they come from."""

from collections.abc import Iterator, Sequence

import numpy as np

from bcmap.kernels.ld import squared_correlations
from bcmap.loci.sources import GONE, Located, Source
from bcmap_storage.genotypes import calls
from bcmap_storage.store.view import GenotypeView, aligned_zeros

BLOCK_BYTES = 8 << 20
_ROW_MULTIPLE = 512


class Panel:
    """Rows are as their source has them. From several sources they become dosages, in the order of the fit's people.

    They are read once and kept if they take at most `room` bytes. Indexes are into `variants`.
    """

    def __init__(self, sources: Sequence[Source | None], variants: Located, room: int = 0) -> None:
        self.variants, owners = variants, np.unique(variants.owners).tolist()
        self._sources = {k: source for k in owners if k != GONE and (source := sources[k])}
        self._held: np.ndarray | None = None
        if not self._sources:
            return
        first = next(iter(self._sources.values()))
        n, self.slots = len(first.kept), np.full(len(first.kept), -1)
        if len(self._sources) == 1:
            self.view, self.slots[first.kept] = first.view, first.view.slots
        else:
            self.slots = np.arange(n)
            self.view = GenotypeView("dosage", (), self.slots, -(-n // _ROW_MULTIPLE) * _ROW_MULTIPLE)
        if len(variants.rows) * self.row_bytes <= room:
            self._held = self.read(np.arange(len(variants.rows)))

    @property
    def row_bytes(self) -> int:
        return self.view.width * np.dtype(calls.DTYPES[self.view.encoding]).itemsize

    def mask(self, members: np.ndarray | None) -> np.ndarray:
        """Of some of the fit's people, or of all."""
        if not self._sources:
            return np.empty(0)
        slots, mask = self.slots if members is None else self.slots[members], np.zeros((1, self.view.n_slots), np.uint8)
        mask[0, slots[slots >= 0]] = 3
        return (calls.pack(mask) if self.view.encoding == "packed" else mask)[0]

    def read(self, index: np.ndarray) -> np.ndarray:
        """Variants that are gone have zeros."""
        rows = aligned_zeros((len(index), self.view.width), np.dtype(calls.DTYPES[self.view.encoding]))
        for places, block in self._blocks(index):
            rows[places] = block
        return rows

    def r2(self, lead: int, others: np.ndarray, mask: np.ndarray) -> np.ndarray:
        """NaN where either variant is gone."""
        found = np.full(len(others), np.nan)
        if self.variants.owners[lead] != GONE and len(others):
            row = self.read(np.array([lead]))[0]
            for places, block in self._blocks(others):
                found[places] = squared_correlations(row, block, mask)
        return found

    def _blocks(self, index: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Places in `index`, and those variants' rows."""
        owners, height = self.variants.owners[index], max(BLOCK_BYTES // self.row_bytes, 1)
        if self._held is not None:
            known = np.flatnonzero(owners != GONE)
            for start in range(0, len(known), height):
                yield known[start : start + height], self._held[index[known[start : start + height]]]
            return
        for number, source in self._sources.items():
            places = np.flatnonzero(owners == number)
            places = places[np.argsort(self.variants.stored[index[places]])]
            stored = self.variants.stored[index[places]]
            for part, block in source.view.blocks(stored, height) if len(places) else ():
                yield places[part], self._laid_out(source, source.recoded(stored[part], block))

    def _laid_out(self, source: Source, block: np.ndarray) -> np.ndarray:
        if self.view is source.view:
            return block
        dosages, people = np.full((len(block), self.view.width), calls.MISSING_DOSAGE, np.uint16), source.kept.nonzero()
        for own, row in zip(dosages, block, strict=True):
            own[people] = calls.from_float(calls.to_float(row[None], source.view.n_slots)[0], "dosage")[
                source.view.slots
            ]
        return dosages
