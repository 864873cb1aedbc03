"""The p-values that are clumped, and the places and names of the results' variants."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bcmap.association.omnibus import OMNIBUS
from bcmap.results.each import GENOME_WIDE, TiledArray
from bcmap.results.strings import Strings, texts_of
from bcmap_storage.locations import Location
from bcmap_storage.zarr_io.arrays import Array, read_json

LABELS = {"variant_id": "id", "effect_allele": "effect_allele", "other_allele": "other_allele"}
"""The results' arrays that name a variant, each with the store's."""


@dataclass(frozen=True)
class Associations:
    """Entry i says that `tests[i]` has -log10 p = `depths[i]` at the results' row `rows[i]`."""

    tests: np.ndarray
    rows: np.ndarray
    depths: np.ndarray

    def take(self, index: np.ndarray) -> "Associations":
        return Associations(self.tests[index], self.rows[index], self.depths[index])


@dataclass(frozen=True)
class Statistics:
    """`results.zarr`. With `each`, every trait is a test. Otherwise test 0 is the omnibus, or the only test."""

    root: Location
    each: bool
    names: frozenset[str]
    _arrays: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def open(cls, folder: Location) -> "Statistics":
        group = read_json((root := folder.absolute() / "results.zarr") / "zarr.json")
        return cls(root, "each" in group["attributes"], frozenset(group["consolidated_metadata"]["metadata"]))

    def array(self, name: str) -> Array:
        if name not in self._arrays:
            self._arrays[name] = Array.open(self.root / name)
        return self._arrays[name]

    @cached_property
    def _depths(self) -> Array:
        if self.each:
            return TiledArray.open(self.root / "neg_log_10_p_trait")
        return self.array(OMNIBUS.name if OMNIBUS.name in self.names else "neg_log_10_p_value")

    @property
    def _n_tests(self) -> int:
        return self._depths.shape[1] if self.each else 1

    def of_trait(self, name: str, trait: int, rows: np.ndarray) -> np.ndarray:
        """From an array over variants and traits."""
        if not self.each:
            return self.array(name).take(rows)[:, trait]
        batch, column = divmod(trait, (array := TiledArray.open(self.root / name)).chunk_columns)
        return array.of_batch(batch).take(rows)[:, column].astype(float)

    def depths(self, test: int, rows: np.ndarray) -> np.ndarray:
        return self.of_trait("neg_log_10_p_trait", test, rows) if self.each else self._depths.take(rows)

    def associations(self, least: float, lead: float) -> Associations:
        """Those with -log10 p of at least `least`, for the tests that reach `lead` anywhere."""
        parts = [(np.empty(0, int), np.empty(0, int), np.empty(0))]
        for first, array in self._tiles(lead):
            for number, chunk in enumerate(array.chunks()):
                depths = chunk.reshape(len(chunk), -1)[:, : self._n_tests - first]
                rows, tests = np.nonzero(depths >= np.float64(least))
                parts.append((first + tests, number * array.chunk_rows + rows, depths[rows, tests]))
        found = Associations(*map(np.concatenate, zip(*parts, strict=True)))
        return found.take(np.isin(found.tests, found.tests[found.depths >= lead]))

    def _tiles(self, lead: float) -> Iterator[tuple[int, Array]]:
        """Each batch's first test and p-values, unless its hits show that none reaches `lead`."""
        if not isinstance(array := self._depths, TiledArray):
            yield 0, array
            return
        possible = (self.array("trait_hits").read() > 0) | (lead < -np.log10(GENOME_WIDE))
        for batch in np.unique(np.flatnonzero(possible) // array.chunk_columns).tolist():
            yield batch * array.chunk_columns, array.of_batch(batch)

    def chromosomes(self, rows: np.ndarray) -> tuple[list[str], np.ndarray]:
        """Those of ascending `rows`, and each row's index among them."""
        return Strings.read(self.array("chromosome"), rows).distinct()

    def positions(self, rows: np.ndarray) -> np.ndarray:
        return self.array("base_pair_location").take(rows)

    def labels(self, rows: np.ndarray) -> list[tuple[str, ...]]:
        return list(zip(*(texts_of(self.array(name), rows) for name in LABELS), strict=True))

    @cached_property
    def _runs(self) -> dict[str, list[tuple[int, int]]]:
        """For each chromosome, the ranges of rows that it has."""
        names, runs = self.array("chromosome"), dict[str, list[tuple[int, int]]]()
        for number, chunk in enumerate(Strings.chunks(names)):
            (distinct, index), first = chunk.distinct(), number * names.chunk_rows
            starts = np.flatnonzero(np.diff(index, prepend=-1)).tolist()
            for start, stop in zip(starts, [*starts[1:], len(index)], strict=True):
                runs.setdefault(distinct[index[start]], []).append((first + start, first + stop))
        return runs

    @property
    def contigs(self) -> list[str]:
        return list(self._runs)

    def on(self, chromosome: str) -> tuple[np.ndarray, np.ndarray]:
        """Its rows, and their positions."""
        rows = np.concatenate([np.arange(*run) for run in self._runs[chromosome]])
        return rows, self.positions(rows)
