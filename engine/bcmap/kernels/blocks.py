"""The genotypes of some variants, as packed hard calls, lists of carriers or dosages, behind the same few methods."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bcmap.kernels import dosage_sums, listed, packed
from bcmap.kernels.carriers import Carriers, from_dosages, from_lists
from bcmap.kernels.listed import ListedRows
from bcmap.kernels.projection import Projection
from bcmap_storage.genotypes.calls import DOSAGE_SCALE, MISSING_CALL, MISSING_DOSAGE, pack
from bcmap_storage.store.view import GenotypeView


class GenotypeSums(NamedTuple):
    """For each variant and group, shape (variants, groups): called samples, Σg and Σg² over them."""

    called: np.ndarray
    total: np.ndarray
    squares: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        """Over the first group, which is all the view's samples; 0 if none is called."""
        return self.total[:, 0] / np.maximum(self.called[:, 0], 1)

    @property
    def centred_squares(self) -> np.ndarray:
        return self.squares[:, 0] - self.total[:, 0] * self.mean

    def take(self, index: np.ndarray) -> "GenotypeSums":
        return GenotypeSums(*(values[index] for values in self))


class SampleGroups:
    """All the samples of a view, followed by chosen subsets of them. `person` numbers the sample in each slot."""

    def __init__(self, view: GenotypeView, subsets: Sequence[np.ndarray] = ()) -> None:
        members = np.zeros((1 + len(subsets), view.n_slots), np.uint8)
        members[0, view.slots] = 1
        for row, subset in zip(members[1:], subsets, strict=True):
            row[view.slots[subset]] = 1
        self.sizes, self.slots = members.sum(axis=1, dtype=np.int64), view.slots
        self.masks = pack(3 * members) if view.encoding == "packed" else members
        self.bits = np.packbits(members, axis=1, bitorder="little").view(np.uint64)
        self.person = np.full(view.n_slots, -1, np.int32)
        self.person[view.slots] = np.arange(len(view.slots))


class Block(ABC):
    """`rows[index]` gives variants as the store has them. `uncertain` marks those with dosages that are not whole."""

    def __init__(self, rows: np.ndarray | ListedRows, groups: SampleGroups, sums: GenotypeSums | None = None) -> None:
        self.rows, self.groups, self.sums = rows, groups, sums or self._sums(rows, groups)

    @abstractmethod
    def _sums(self, rows: np.ndarray | ListedRows, groups: SampleGroups) -> GenotypeSums: ...

    @abstractmethod
    def products(self, projection: Projection) -> np.ndarray:
        """Shape (variants, the projection's columns)."""

    @abstractmethod
    def carriers(self, index: np.ndarray, commons: np.ndarray) -> Carriers:
        """Who differs from `commons` (0 or 2), and by how much, or lacks a call. Where it is 3, only the latter."""

    @cached_property
    def uncertain(self) -> np.ndarray:
        return np.zeros(len(self.sums.total), bool)

    def take(self, index: np.ndarray) -> "Block":
        return block_of(self.rows[index], self.groups, self.sums.take(index))

    def restricted(self, together: SampleGroups, subsets: Sequence[SampleGroups]) -> Iterator["Block"]:
        """For each of the `subsets` of these samples, in the same slots. `together` has them all, to count at once."""
        sums = self._sums(self.rows, together)
        for k, groups in enumerate(subsets, 1):
            yield block_of(self.rows, groups, GenotypeSums(*(values[:, k : k + 1].copy() for values in sums)))


class PackedBlock(Block):
    rows: np.ndarray
    _lists: ListedRows | None = None

    def _sums(self, rows: np.ndarray | ListedRows, groups: SampleGroups) -> GenotypeSums:
        if isinstance(rows, ListedRows):
            counts = listed.count_calls(rows.commons, rows.spans, rows.slots, rows.codes, groups.masks, groups.sizes)
        else:
            counts = packed.count_calls(rows.view(np.uint64), groups.masks.view(np.uint64))
        ones, twos, missing = counts.transpose(2, 0, 1)
        return GenotypeSums((groups.sizes - missing).astype(float, order="C"), ones + 2.0 * twos, ones + 4.0 * twos)

    @cached_property
    def _differing(self) -> np.ndarray:
        """For each common call from 0 to 3 and each variant, how many samples `carriers` lists."""
        (called, total, squares), n = (values[:, 0] for values in self.sums), self.groups.sizes[0]
        twos = (squares - total) / 2
        return np.array([total - twos + n - called, called, n - twos, n - called], np.int64)

    def _listed(self, rows: np.ndarray, index: np.ndarray, commons: np.ndarray) -> ListedRows:
        lengths = self._differing[commons, index]
        ends, mask = np.cumsum(lengths), self.groups.masks[0].view(np.uint64)
        slots, codes = packed.list_calls(rows.view(np.uint64), mask, np.where(lengths, commons, -1), lengths.sum())
        return ListedRows(commons, np.column_stack([ends - lengths, ends]), slots, codes, rows.shape[1])

    def products(self, projection: Projection) -> np.ndarray:
        """Rare variants go through lists of their carriers."""
        not_zero, _, not_two, _ = self._differing
        commons = np.where(
            np.minimum(not_zero, not_two) > projection.carrier_limit, MISSING_CALL, 2 * (not_two < not_zero)
        )
        self._lists = self._listed(self.rows, np.arange(len(commons)), commons)
        return projection.of_calls(self._lists, self.rows, self.sums.mean)

    def carriers(self, index: np.ndarray, commons: np.ndarray) -> Carriers:
        lists = self._lists
        if lists is None or not ((commons == MISSING_CALL) | (commons == lists.commons[index])).all():
            lists, index = self._listed(self.rows[index], index, commons), np.arange(len(index))
        return Carriers(*from_lists(commons, lists.spans[index], lists.slots, lists.codes, self.groups.person))


class CarrierBlock(PackedBlock):
    def products(self, projection: Projection) -> np.ndarray:
        assert isinstance(self.rows, ListedRows)
        self._lists = self.rows
        return projection.of_calls(self._lists, None, self.sums.mean)


class DosageBlock(Block):
    rows: np.ndarray

    def _sums(self, rows: np.ndarray | ListedRows, groups: SampleGroups) -> GenotypeSums:
        return GenotypeSums(*dosage_sums.sum_dosages(rows, groups.bits))

    def products(self, projection: Projection) -> np.ndarray:
        lacking = self.sums.called[:, 0] < self.groups.sizes[0]
        return projection.of_dosages.times(self.rows, self.sums.mean, lacking, self.groups.bits[0])

    def carriers(self, index: np.ndarray, commons: np.ndarray) -> Carriers:
        return Carriers(*from_dosages(self.rows, index, commons, self.groups.bits[0], self.groups.person))

    @cached_property
    def uncertain(self) -> np.ndarray:
        return dosage_sums.are_uncertain(self.rows, self.groups.bits[0])


def block_of(rows: np.ndarray | ListedRows, groups: SampleGroups, sums: GenotypeSums | None = None) -> Block:
    if isinstance(rows, ListedRows):
        return CarrierBlock(rows, groups, sums)
    if rows.dtype == np.uint16:
        return DosageBlock(np.ascontiguousarray(rows), groups, sums)
    return PackedBlock(rows, groups, sums)


def rows_from(carriers: Carriers, view: GenotypeView) -> np.ndarray | ListedRows:
    """The rows in which `carriers` have their dosages, and all the others 0."""
    slots, missing, count = view.slots[carriers.people], np.isnan(carriers.dosages), len(carriers.lengths)
    if view.encoding == "packed":
        spans = np.column_stack([carriers.starts[:-1], carriers.starts[1:]])
        codes = np.where(missing, MISSING_CALL, carriers.dosages).astype(np.int8)
        return ListedRows(np.zeros(count, np.int64), spans, slots.astype(np.int32), codes, view.width)
    rows = np.zeros((count, view.width), np.uint16)
    values = np.where(missing, MISSING_DOSAGE, np.rint(carriers.dosages * DOSAGE_SCALE))
    rows[np.repeat(np.arange(count), carriers.lengths), slots] = values
    return rows
