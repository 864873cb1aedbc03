"""The scan's genotypes: rare variants from their lists of carriers, and the others from their chunks."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from bcmap.kernels.blocks import Block, SampleGroups, block_of
from bcmap.kernels.listed import ListedRows
from bcmap.scoring.ploidy import Ploidy
from bcmap_storage.store.carriers import UNLISTED, Lists, is_rare
from bcmap_storage.store.imputation import info_of
from bcmap_storage.store.reader import Store
from bcmap_storage.store.streamed import StreamedView

_BLOCK_BYTES = 8 << 20
_BLOCK_VARIANTS = 1024
_LISTED_VARIANTS = 2048
_LISTED_ENTRIES = 1 << 20  # Shorter lists are joined, since each block has a fixed cost.

Screen = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""From places among some rows and their `stored_counts` to whether their genotypes are wanted."""


class GenotypeReader:
    """For the `samples` of a store. With `ploidy`, haploid calls are recoded, and only chunks are read."""

    def __init__(
        self, store: Store, samples: np.ndarray, subsets: Sequence[np.ndarray] = (), ploidy: Ploidy | None = None
    ) -> None:
        self.samples, self.ploidy = samples, ploidy
        self.view, self.stored_counts, self.n_stored = store.view(samples), store.allele_counts(), store.n_samples
        self.groups, self._info = SampleGroups(self.view, subsets), info_of(store)
        slot_of_sample = np.full(self.n_stored, -1, np.int32)
        slot_of_sample[samples] = self.view.slots
        slots = np.split(slot_of_sample, np.cumsum([batch.n_samples for batch in store.batches])[:-1])
        listed = store.carriers if store.encoding == "packed" and ploidy is None else []
        needed = [i for i in range(len(listed)) if slots[i].max() >= 0]
        self._lists, self._slots = [listed[i] for i in needed], [slots[i] for i in needed]

    @property
    def bytes_needed(self) -> int:
        """By one task. The lists of a shard take a quarter of its size, and five times that when they are expanded."""
        lists = sum(lists.genotypes.shard_bytes * self._span // lists.genotypes.shard_variants for lists in self._lists)
        blocks = (5 if self.ploidy else 1) * self._block_rows * self.view.row_bytes
        return blocks + self.view.work_bytes + 2 * lists + 9 * _LISTED_ENTRIES

    @property
    def _block_rows(self) -> int:
        return max(min(_BLOCK_BYTES // self.view.row_bytes, _BLOCK_VARIANTS), self.view.chunk_variants)

    @property
    def _span(self) -> int:
        """A power of two, so a range of this many variants lies within one shard of each batch."""
        return min(_LISTED_VARIANTS, *(lists.genotypes.shard_variants for lists in self._lists))

    def blocks(
        self, rows: np.ndarray, alleles: np.ndarray, called: np.ndarray, size: int = 0
    ) -> Iterator[tuple[np.ndarray, Block]]:
        """For ascending `rows` with these `stored_counts`, yield places among them and those variants' genotypes."""
        left = np.ones(len(rows), bool)
        for places, block in self._listed(rows, is_rare(alleles, called, self.n_stored)):
            left[places] = False
            yield places, block_of(block, self.groups)
        places = np.flatnonzero(left)
        for part, packed in self.view.blocks(rows[places], size // self.view.row_bytes if size else self._block_rows):
            yield places[part], self._recoded(rows[places[part]], packed)

    def screened_blocks(
        self, rows: np.ndarray, screen: Screen | None = None, size: int = 0
    ) -> Iterator[tuple[np.ndarray, Block]]:
        """`blocks` of those `rows` that pass `screen`. A stream counts the alleles as it reads them."""
        places, screen = np.arange(len(rows)), screen or (lambda places, *_: np.ones(len(places), bool))
        if isinstance(self.view, StreamedView):
            height = size // self.view.row_bytes if size else self._block_rows
            for part, block, counts in self.view.counted_blocks(rows, height):
                if len(kept := places[part][screen(places[part], *counts)]):
                    yield (
                        kept,
                        self._recoded(rows[kept], block if len(kept) == len(block) else block[kept - part.start]),
                    )
        else:
            alleles, called = self.stored_counts.take(rows)
            kept = places[screen(places, alleles, called)]
            for some, found in self.blocks(rows[kept], alleles[kept], called[kept], size):
                yield kept[some], found

    def restricted(self, members: np.ndarray) -> "GenotypeReader":
        """For some of the samples, in the same slots. It is for `Block.restricted`, and lists the others' calls too."""
        own = copy.copy(self)
        if not members.all():
            own.samples, own.view = self.samples[members], replace(self.view, slots=self.view.slots[members])
            own.groups = SampleGroups(own.view)
            own.ploidy = self.ploidy and self.ploidy.of_samples(members, own.view)
        return own

    def info(self, rows: np.ndarray, r2: np.ndarray) -> np.ndarray:
        """The imputation quality of `rows`: IMPUTE's INFO where the files had probabilities, and else `r2`."""
        if self._info is None:
            return r2
        distinct, places = np.unique(rows, return_inverse=True)
        return np.where(np.isnan(info := self._info(distinct)[places]), r2, info)

    def read(self, rows: np.ndarray) -> Block:
        """The genotypes of ascending `rows`."""
        return self._recoded(rows, self.view.read(rows))

    def _recoded(self, rows: np.ndarray, block: np.ndarray) -> Block:
        return block_of(block if self.ploidy is None else self.ploidy.recoded(rows, block), self.groups)

    def _listed(self, rows: np.ndarray, rare: np.ndarray) -> Iterator[tuple[np.ndarray, ListedRows]]:
        """Those that every batch lists, with the same common call."""
        if not self._lists or not rare.any():
            return
        spans = np.split(np.arange(len(rows)), np.flatnonzero(np.diff(rows // self._span)) + 1)
        groups = [places for places in spans if rare[places].any()]
        ranges = [rows[places] for places in groups]
        waiting: list[tuple[np.ndarray, list[Lists]]] = []
        for places, *batches in zip(groups, *(lists.read(ranges) for lists in self._lists), strict=True):
            commons = np.array([lists.commons for lists in batches])
            if len(agreed := np.flatnonzero((commons == commons[0]).all(axis=0) & (commons[0] != UNLISTED))):
                waiting.append((places[agreed], [lists.take(agreed) for lists in batches]))
            size = sum(len(lists.entries) + 64 * len(lists.commons) for _, some in waiting for lists in some)
            if waiting and (size > _LISTED_ENTRIES or places is groups[-1]):
                joined = [Lists.concatenate(parts) for parts in zip(*(some for _, some in waiting), strict=True)]
                yield np.concatenate([some for some, _ in waiting]), ListedRows.of(joined, self._slots, self.view.width)
                waiting = []
