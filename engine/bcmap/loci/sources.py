"""The genotypes behind a scan's results: one store or stream, or those of a merge's parts."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bcmap.cohort.conditioned import conditioned
from bcmap.cohort.scanned import scanned_samples
from bcmap.errors import BcmapError, InputError
from bcmap.loci.statistics import LABELS, Statistics
from bcmap.null_model.adjusted import Adjustment
from bcmap.results.folder import Fit, OutputFolder
from bcmap.runtime.executor import Executor
from bcmap.runtime.logs import captured
from bcmap.scoring.each import SharedModel
from bcmap.scoring.model import ScoreModel
from bcmap.scoring.ploidy import Ploidy, rows_on
from bcmap.scoring.saved import load_model, load_samples, load_shared, load_trait, trait_location
from bcmap_storage.genotypes.contigs import meanings
from bcmap_storage.locations import Location, locate
from bcmap_storage.store.manifest import Manifest
from bcmap_storage.store.reader import Store
from bcmap_storage.store.streamed import SourceFiles, StreamedStore, is_stream
from bcmap_storage.store.view import GenotypeView
from bcmap_storage.store.writer import source_key, survey

GONE = -1


@dataclass(frozen=True)
class Source:
    """A store as the scan read it. `view` has the fit's people who are `kept`."""

    store: Store
    fit: Fit
    kept: np.ndarray
    adjustment: Adjustment | None
    view: GenotypeView
    ploidy: Ploidy | None

    @classmethod
    def of(cls, store: Store, fit: Fit, scan: dict[str, Any], *, with_x: bool) -> "Source":
        samples, names = load_samples(fit.root), scan.get("condition", ())
        index = scanned_samples(samples, store, pinned=str(store.root) == str(fit.store))
        kept, counts = conditioned(samples, index, store, names, fit.genotypes)
        view, ploidy = store.view(index[kept]), None
        if with_x:
            sex = np.where(samples.sex[kept] > 0, samples.sex[kept], store.samples().sex[index[kept]])
            ploidy = Ploidy.of(store, view, sex, scan["tests"].get("par", ()))
        return cls(store, fit, kept, Adjustment(kept, counts) if names or not kept.all() else None, view, ploidy)

    def recoded(self, rows: np.ndarray, block: np.ndarray) -> np.ndarray:
        return self.ploidy.recoded(rows, block) if self.ploidy and self.ploidy.covers(rows).any() else block

    @cached_property
    def _shared(self) -> SharedModel:
        shared = load_shared(self.fit.root)
        return self.adjustment.shared(shared) if self.adjustment else shared

    @cached_property
    def _joint(self) -> ScoreModel:
        model, single = load_model(self.fit.root), self.fit.summary["kinship_model"] == "single"
        return self.adjustment.model(model, single=single) if self.adjustment else model

    def model(self, test: int) -> tuple[ScoreModel, np.ndarray]:
        """The model that the scan used, and where its people are among the fit's."""
        if not self.fit.summary.get("each"):
            return self._joint, np.flatnonzero(self.kept)
        name, trait = self.fit.summary["traits"][test], load_trait(_trait_location(self.fit, test))
        trait = self.adjustment.trait(name, trait, self._shared) if self.adjustment else trait
        return self._shared.score_model(name, trait), np.flatnonzero(self.kept)[trait.members]


def _trait_location(fit: Fit, test: int) -> Location:
    return trait_location(fit.root, fit.summary["trait_numbers"][test])


def members_of(fit: Fit, test: int) -> np.ndarray | None:
    """Which of the fit's people a test has. None for all."""
    summary = fit.summary
    if not summary.get("each") or summary["n_per_trait"][test] == summary["n"]:
        return None
    return load_trait(_trait_location(fit, test)).members


@dataclass(frozen=True)
class Located:
    """Variants of one chromosome: ascending `rows` of the results, which are `stored` rows of the `owners`."""

    chromosome: str
    rows: np.ndarray
    positions: np.ndarray
    owners: np.ndarray
    stored: np.ndarray

    def take(self, index: np.ndarray) -> "Located":
        return Located(self.chromosome, self.rows[index], self.positions[index], self.owners[index], self.stored[index])


def recorded_sources(folder: OutputFolder) -> list[dict[str, Any]]:
    """Where the scan's genotypes were. Those of a merge also list their `chromosomes`."""
    scan = folder.require("scan")
    if "sources" in scan:
        return scan["sources"]
    if "parts" in scan:  # Merges did not always keep them.
        parts = [OutputFolder(locate(part)) for part in scan["parts"]]
        return joined_sources([part for part in parts if part.is_finished("scan")])
    own = {name: scan.get(name) for name in ("store_version", "store_fingerprint")}
    return [own | {"store": str(folder.resolve(scan["store"]).absolute())}]


def joined_sources(parts: Sequence[OutputFolder]) -> list[dict[str, Any]]:
    """For the record of their merge. Parts that share a store have one entry."""
    joined: dict[tuple[str, Any], dict[str, Any]] = {}
    for part in parts:
        for one in recorded_sources(part):
            entry = joined.setdefault((one["store"], one["store_version"]), one | {"chromosomes": []})
            entry["chromosomes"] = sorted(
                {*entry["chromosomes"], *(one.get("chromosomes") or Statistics.open(part.root).contigs)}
            )
    return list(joined.values())


class Sources:
    """Opens those that have the `chromosomes`. `opened` has None for the others, and `faults` says which are gone."""

    def __init__(
        self, folder: OutputFolder, chromosomes: Sequence[str], executor: Executor, scanned: Store | None = None
    ) -> None:
        """`scanned` is the scan's store if that is still open, as genotypes in memory have to be."""
        self.fit, self._recorded, scan = folder.fit(), recorded_sources(folder), folder.require("scan")
        self.opened: list[Source | None] = [None] * len(self._recorded)
        self.faults: list[str] = []
        for number, entry in enumerate(self._recorded):
            if wanted := set(chromosomes).intersection(entry.get("chromosomes", chromosomes)):
                try:
                    with captured():  # The scan has said it all.
                        self.fit.require_unchanged()
                        store = scanned or _reopened(entry, scan.get("autosomes"), executor)
                        meant = zip(store.variants.contigs, _meanings(store), strict=True)
                        with_x = any(name in wanted and meaning == "X" for name, meaning in meant)
                        self.opened[number] = Source.of(store, self.fit, scan, with_x=with_x)
                except BcmapError as error:
                    self.faults.append(str(error))

    def locate(self, statistics: Statistics, chromosome: str, rows: np.ndarray) -> Located:
        """Ascending `rows` of the results. A variant that no source has is `GONE`."""
        found = Located(chromosome, rows, statistics.positions(rows), *np.full((2, len(rows)), GONE))
        having = [k for k, entry in enumerate(self._recorded) if chromosome in entry.get("chromosomes", [chromosome])]
        for number in having:
            if (source := self.opened[number]) and len(left := np.flatnonzero(found.owners == GONE)):
                is_certain = len(having) == 1 and self._recorded[number]["store_fingerprint"] is not None
                found.stored[left] = _stored_rows(source.store, statistics, found.take(left), is_certain)
                found.owners[left[found.stored[left] != GONE]] = number
        return found


def _meanings(store: Store) -> list[str]:
    return meanings(store.variants.contigs, store.variants.autosomes)


def _reopened(entry: dict[str, Any], autosomes: int | None, executor: Executor) -> Store:
    if is_stream(root := locate(entry["store"])):
        files = SourceFiles.recorded(root)
        if (key := source_key(source := files.open())) != root.name:
            raise InputError(f"{source.description} has changed since the scan.")
        survey(source, executor)
        store: Store = StreamedStore(root, Manifest(1, key, (key,)), source, files)
    else:
        store = Store.open(root, entry["store_version"])
    if entry["store_fingerprint"] not in (None, store.fingerprint):
        raise InputError(f"{root} now holds other genotypes than were scanned.")
    return replace(store, autosomes=autosomes)


def _stored_rows(store: Store, statistics: Statistics, wanted: Located, is_certain: bool) -> np.ndarray:
    """If the store `is_certain` to have the variants, only those that share a position need their names compared."""
    rows, positions = rows_on(store, np.flatnonzero([name == wanted.chromosome for name in store.variants.contigs]))
    near, found = np.flatnonzero(np.isin(positions, wanted.positions)), np.full(len(wanted.rows), GONE)
    rows, positions = rows[near], positions[near]
    if is_certain and len(rows):
        distinct, first, counts = np.unique(positions, return_index=True, return_counts=True)
        alone = np.isin(wanted.positions, distinct[counts == 1])
        found[alone] = rows[first[np.searchsorted(distinct, wanted.positions[alone])]]
    left = np.flatnonzero(found == GONE)
    rows, positions = (values[np.isin(positions, wanted.positions[left])] for values in (rows, positions))
    stored = _by_name(
        rows, positions, zip(*(store.variants.arrays[n].take(rows) for n in LABELS.values()), strict=True)
    )
    scanned, places = wanted.rows[left], wanted.positions[left]
    if any(len(copies) > 1 for copies in stored.values()):  # The results have the copies in the same order.
        scanned, places = statistics.on(wanted.chromosome)
        scanned, places = (values[np.isin(places, positions)] for values in (scanned, places))
    row_of: dict[int, int] = {}
    for name, copies in _by_name(scanned, places, statistics.labels(scanned)).items():
        row_of.update(zip(copies, stored.get(name, ()), strict=False))
    found[left] = [row_of.get(row, GONE) for row in wanted.rows[left].tolist()]
    return found


def _by_name(rows: np.ndarray, positions: np.ndarray, labels: Any) -> dict[tuple, list[int]]:
    named = defaultdict(list)
    for row, position, label in zip(rows.tolist(), positions.tolist(), labels, strict=True):
        named[position, *label].append(row)
    return named
