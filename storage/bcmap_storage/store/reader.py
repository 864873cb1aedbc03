"""An open store."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.genotypes.calls import Encoding
from bcmap_storage.locations import Location
from bcmap_storage.sources.base import Samples, Variants
from bcmap_storage.store.carriers import CarrierLists, lists_location
from bcmap_storage.store.manifest import Manifest
from bcmap_storage.store.row_maps import MappedCounts, RowMap, VariantLists
from bcmap_storage.store.shards import ShardedCalls
from bcmap_storage.store.view import GenotypeView
from bcmap_storage.zarr_io.arrays import Array, at_once, group_attributes, is_group, open_arrays, read_arrays

VARIANT_ARRAYS = ("contig", "position", "id", "effect_allele", "other_allele")
FIRST_LIST = "first_list"
SAMPLE_ARRAYS = ("sample_id", "family_id", "sex")
SMALL_BATCH = 2048
_RUN_LENGTHS = (64, 16, 4)


@dataclass(frozen=True)
class VariantTable:
    """The description of every variant, read in pieces. The stored `contig` indexes `contigs`.

    `autosomes` is how many the species has, if more than the names of the contigs tells.
    """

    contigs: list[str]
    arrays: dict[str, Array]
    autosomes: int | None = None

    @classmethod
    def open(cls, group: Location, autosomes: int | None = None) -> "VariantTable":
        reads: list[Callable[[], Any]] = [partial(Array.open, group / name) for name in VARIANT_ARRAYS]
        reads.append(partial(group_attributes, group))
        *arrays, stored = at_once(reads, group)
        return cls(
            stored["contigs"], dict(zip(VARIANT_ARRAYS, arrays, strict=True)), autosomes or stored.get("autosomes")
        )

    def __len__(self) -> int:
        return self.arrays["position"].shape[0]

    def take(self, rows: np.ndarray) -> Variants:
        contig, *rest = (self.arrays[name].take(rows) for name in VARIANT_ARRAYS)
        return Variants(np.array(self.contigs, object)[contig], *rest)


@dataclass(frozen=True)
class Store:
    """One version of a store. Nothing that it refers to ever changes."""

    root: Location
    manifest: Manifest
    autosomes: int | None = field(default=None, kw_only=True)  # In place of the number that was imported.

    @classmethod
    def open(cls, root: Location, version: int | None = None) -> "Store":
        return cls(root.absolute(), Manifest.read(root, version))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_fetched_samples"}

    def by_list(self, number: int) -> "Store":
        """All the samples, with only the variants of an earlier list, in the rows that they had then."""
        if number == self.manifest.list_number:
            return self
        return replace(self, manifest=replace(self.manifest, variants=self.manifest.variant_lists[number]))

    def frozen(self) -> "Store":
        """By the list that `frozen_counts` were taken with. Kinship's markers keep their rows in it."""
        return self.by_list(self._frozen_facts.get("list", 0))

    @property
    def description(self) -> str:
        return str(self.root)

    def require_unchanged(self) -> None:
        """Only files that are streamed can change."""

    @property
    def fingerprint(self) -> str:
        return self.manifest.fingerprint

    @property
    def batch_groups(self) -> list[Location]:
        return [self.root / "batches" / name for name in self.manifest.batches]

    @property
    def phenotype_groups(self) -> list[Location]:
        return [self.root / "phenotypes" / name for name in self.manifest.phenotypes]

    @cached_property
    def variants(self) -> VariantTable:
        return VariantTable.open(self.root / "variants" / self.manifest.variants, self.autosomes)

    @cached_property
    def variant_lists(self) -> VariantLists:
        """Only if an append has added variants."""
        names = self.manifest.variant_lists
        return VariantLists(Array.open(self.root / "variants" / names[-1] / FIRST_LIST).read(), len(names))

    def _row_map(self, own: int, reference: tuple[int, ...] = ()) -> RowMap | None:
        shown = self.manifest.list_number
        return None if own == shown else RowMap(self.variant_lists, shown, own, reference)

    @cached_property
    def _opened(self) -> list[tuple[ShardedCalls, Array]]:
        """Each batch's calls and counts, by its own list."""
        reads: list[Callable[[], Any]] = [partial(ShardedCalls.open, group / "calls") for group in self.batch_groups]
        reads += [partial(Array.open, group / "allele_counts") for group in self.batch_groups]
        opened, size = at_once(reads, self.root), len(self.manifest.batches)
        return list(zip(opened[:size], opened[size:], strict=True))

    @cached_property
    def batches(self) -> list[ShardedCalls]:
        if not self.manifest.variant_lists:
            return [calls for calls, _ in self._opened]
        maps = map(self._row_map, self.manifest.batch_lists, self.manifest.reference)
        return [replace(calls, row_map=row_map) for (calls, _), row_map in zip(self._opened, maps, strict=True)]

    @property
    def carriers(self) -> list[CarrierLists]:
        """Each batch's lists of rare variants."""
        named = zip(self.manifest.batches, self.batches, strict=True)
        return [CarrierLists(lists_location(self.root, name), batch) for name, batch in named]

    @property
    def encoding(self) -> Encoding:
        return self.batches[0].encoding

    @property
    def n_samples(self) -> int:
        return sum(batch.n_samples for batch in self.batches)

    def samples(self) -> Samples:
        return self._fetched_samples if self.root.is_remote else self._read_samples()

    @cached_property
    def _fetched_samples(self) -> Samples:
        return self._read_samples()

    def _read_samples(self) -> Samples:
        parts = read_arrays(open_arrays([group / name for group in self.batch_groups for name in SAMPLE_ARRAYS]))
        return Samples(*(np.concatenate(parts[i :: len(SAMPLE_ARRAYS)]) for i in range(len(SAMPLE_ARRAYS))))

    def allele_counts(self) -> "AlleleCounts":
        pairs = zip(self.batches, (counts for _, counts in self._opened), strict=True)
        return AlleleCounts(tuple(MappedCounts(own, b.row_map, b.n_samples) if b.row_map else own for b, own in pairs))

    def frozen_counts(self) -> "AlleleCounts":
        """The totals that kinship takes its frequencies from. An append leaves them as they are, and adds no marker."""
        name, row_map = self.manifest.frequencies, self._row_map(self._frozen_facts.get("list", 0))
        counts = self._opened[0][1] if name is None else Array.open(self.root / "frequencies" / name / "allele_counts")
        return AlleleCounts((counts if row_map is None else MappedCounts(counts, row_map),))

    @cached_property
    def _frozen_facts(self) -> dict[str, int]:
        name = self.manifest.frequencies
        return {"batches": 1} if name is None else group_attributes(self.root / "frequencies" / name)

    @property
    def n_frozen_batches(self) -> int:
        """How many batches the store had when `frozen_counts` were taken."""
        return int(self._frozen_facts["batches"])

    def view(self, samples: np.ndarray) -> GenotypeView:
        return GenotypeView.of(self._pieces, samples)

    def runs_of_batches(self) -> Iterator[tuple[slice, Location | None, int]]:
        """The batches in order: alone, or 4, 16 or 64 small ones with the place and the list of their joined copy.

        Runs of fixed lengths make each batch part of at most three copies, however the store grows.
        """
        manifest, small, start = self.manifest, [batch.n_samples < SMALL_BATCH for batch in self.batches], 0
        while start < len(small):
            length = next((k for k in _RUN_LENGTHS if sum(small[start : start + k]) == k), 1)
            members = slice(start, start + length)
            number = max(manifest.batch_lists[members], default=0)
            key = fingerprint((manifest.variant_lists or [manifest.variants])[number], manifest.batches[members])
            alike = len({tuple(k for k in own if k > number) for own in manifest.reference[members]}) <= 1
            yield members, self.root / "derived" / f"joined-{key}" if length > 1 and alike else None, number
            start += length

    @cached_property
    def _pieces(self) -> list[ShardedCalls]:
        def of_run(members: slice, copy: Location | None, number: int) -> list[ShardedCalls]:
            if copy is None or not is_group(copy):
                return self.batches[members]
            later = tuple(k for own in self.manifest.reference[members][:1] for k in own if k > number)
            return [replace(ShardedCalls.open(copy), row_map=self._row_map(number, later))]

        runs = at_once([partial(of_run, *run) for run in self.runs_of_batches()], self.root)
        return [piece for run in runs for piece in run]


@dataclass(frozen=True)
class AlleleCounts:
    """Each batch's totals for each variant."""

    arrays: tuple[Array | MappedCounts, ...]

    def take(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The count of effect alleles and the number of called samples, summed over the arrays."""
        total = np.zeros((len(rows), 2))
        for array in self.arrays:
            total += array.take(rows)
        return total[:, 0], total[:, 1]
