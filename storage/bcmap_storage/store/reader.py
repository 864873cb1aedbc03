"""An open store."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.genotypes.calls import Encoding
from bcmap_storage.locations import Location
from bcmap_storage.sources.base import Samples, Variants
from bcmap_storage.store.carriers import CarrierLists, lists_location
from bcmap_storage.store.manifest import Manifest
from bcmap_storage.store.shards import ShardedCalls
from bcmap_storage.store.view import GenotypeView
from bcmap_storage.zarr_io.arrays import Array, group_attributes, is_group

VARIANT_ARRAYS = ("contig", "position", "id", "effect_allele", "other_allele")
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
        stored, arrays = group_attributes(group), {name: Array.open(group / name) for name in VARIANT_ARRAYS}
        return cls(stored["contigs"], arrays, autosomes or stored.get("autosomes"))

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
    def batches(self) -> list[ShardedCalls]:
        return [ShardedCalls.open(group / "calls") for group in self.batch_groups]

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
        columns = ([Array.open(group / name).read() for group in self.batch_groups] for name in SAMPLE_ARRAYS)
        return Samples(*(np.concatenate(parts) for parts in columns))

    def allele_counts(self) -> "AlleleCounts":
        return AlleleCounts(tuple(Array.open(group / "allele_counts") for group in self.batch_groups))

    def frozen_counts(self) -> "AlleleCounts":
        """The totals that kinship takes its frequencies from. An append leaves them as they are."""
        name = self.manifest.frequencies
        group = self.batch_groups[0] if name is None else self.root / "frequencies" / name
        return AlleleCounts((Array.open(group / "allele_counts"),))

    @cached_property
    def n_frozen_batches(self) -> int:
        """How many batches the store had when `frozen_counts` were taken."""
        name = self.manifest.frequencies
        return 1 if name is None else int(group_attributes(self.root / "frequencies" / name)["batches"])

    def view(self, samples: np.ndarray) -> GenotypeView:
        return GenotypeView.of(self._pieces, samples)

    def runs_of_batches(self) -> Iterator[tuple[slice, Location | None]]:
        """The batches in order: alone, or 4, 16 or 64 small ones with the place for their joined copy.

        Runs of fixed lengths make each batch part of at most three copies, however the store grows.
        """
        small, start = [batch.n_samples < SMALL_BATCH for batch in self.batches], 0
        while start < len(small):
            length = next((k for k in _RUN_LENGTHS if sum(small[start : start + k]) == k), 1)
            members = slice(start, start + length)
            key = fingerprint(self.manifest.variants, self.manifest.batches[members])
            yield members, self.root / "derived" / f"joined-{key}" if length > 1 else None
            start += length

    @cached_property
    def _pieces(self) -> list[ShardedCalls]:
        pieces = []
        for members, copy in self.runs_of_batches():
            pieces += [ShardedCalls.open(copy)] if copy is not None and is_group(copy) else self.batches[members]
        return pieces


@dataclass(frozen=True)
class AlleleCounts:
    """Each batch's totals for each variant."""

    arrays: tuple[Array, ...]

    def take(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The count of effect alleles and the number of called samples, summed over the arrays."""
        total = np.zeros((len(rows), 2))
        for array in self.arrays:
            total += array.take(rows)
        return total[:, 0], total[:, 1]
