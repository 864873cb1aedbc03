"""Reduces `results.zarr` to what the page shows, holding one chunk at a time."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bcmap.association.omnibus import OMNIBUS
from bcmap.association.sets.jasper import JasperSetTest
from bcmap.report.arrays import ResultArrays
from bcmap.report.calibration import FREQUENCY_CLASSES, LARGEST, Distribution, frequency_class
from bcmap.report.genome import GenomeAxis, Manhattan
from bcmap.report.peaks import LISTED, SUGGESTIVE, Peak, PeakFinder
from bcmap_storage.locations import Location
from bcmap_storage.zarr_io.arrays import Array, is_group

JOINT, OF_TRAIT, FREQUENCY = "neg_log_10_p_value", "neg_log_10_p_trait", "effect_allele_frequency"
MOST_PLOTTED = 300  # Traits. With the next two, it bounds the size of the page.
_NAMED_IN_ALL, _NAMED_IN_ONE = 60_000, 1500
_FORMULA_SIGNS = ("=", "+", "-", "@")
_FALLBACK_VARIANTS = 10  # Listed when none is even suggestive.


class Track:
    """One test along the genome. Its -log10 p is in `array`, in the column `trait` if it is a trait's own."""

    def __init__(self, name: str, array: str, trait: int | None, n_named: int) -> None:
        self.name, self.array, self.trait = name, array, trait
        self.manhattan = Manhattan(n_named)
        self._classes = {label: Distribution() for label in FREQUENCY_CLASSES}

    def add(
        self, rows: np.ndarray, x: np.ndarray, values: np.ndarray, frequency: np.ndarray, *statistics: np.ndarray
    ) -> None:
        """`values` are NaN where untested. `statistics` are χ² and its degrees of freedom, if there can be several."""
        tested = np.flatnonzero(~np.isnan(values))
        values, class_of = np.clip(values[tested].astype(float), 0, LARGEST), frequency_class(frequency[tested])
        self.manhattan.add(rows[tested], x[tested], values)
        for index, distribution in enumerate(self._classes.values()):
            here = np.flatnonzero(class_of == index)
            distribution.add(values[here])
            if statistics:
                distribution.add_statistics(*(one[tested[here]] for one in statistics))

    @property
    def by_frequency(self) -> dict[str, Distribution]:
        return {label: one for label, one in self._classes.items() if one.n}

    @cached_property
    def overall(self) -> Distribution:
        return Distribution.pooled(list(self._classes.values()))


@dataclass(frozen=True)
class VariantSummary:
    """The first track is the headline: the omnibus, or else the joint test. Under --each it is the strongest trait.

    `peaks` are of the headline test, or of any trait under --each, and reach `peak_threshold`.
    """

    each: bool
    traits: list[str]
    n_variants: int
    axis: GenomeAxis
    tracks: list[Track]
    peak_threshold: float
    peaks: list[Peak]
    n_significant_peaks: int

    @property
    def headline(self) -> Track:
        return self.tracks[0]

    @property
    def by_omnibus(self) -> bool:
        return self.headline.array == OMNIBUS.name


@dataclass(frozen=True)
class SetSummary:
    """`top` has the strongest sets' columns. `formula_like` is a name that a spreadsheet would evaluate, if any."""

    n_sets: int
    n_tested: int
    n_significant: int
    threshold: float
    top: dict[str, np.ndarray]
    notes: dict[str, int]
    formula_like: str


def strongest_traits(arrays: ResultArrays) -> list[int]:
    """The traits of --each, in the order of their strongest hits."""
    return np.argsort(-np.nan_to_num(arrays.array("trait_strongest_hit").read()), kind="stable").tolist()


def _tracks(arrays: ResultArrays, each: bool) -> list[Track]:
    tests: list[tuple[str, str, int | None]]
    if each:
        tests = [(arrays.traits[a], OF_TRAIT, a) for a in strongest_traits(arrays)[:MOST_PLOTTED]]
    elif len(arrays.traits) == 1:
        tests = [(arrays.traits[0], JOINT, None)]
    else:
        tests = [("Omnibus", OMNIBUS.name, None)] if arrays.has(OMNIBUS.name) else []
        tests += [("Joint test", JOINT, None), *((name, OF_TRAIT, a) for a, name in enumerate(arrays.traits))]
    return [Track(*test, min(_NAMED_IN_ALL // len(tests), _NAMED_IN_ONE)) for test in tests]


def _add_traits(
    batches: list[range],
    tiles: Iterator[tuple[np.ndarray, ...]],
    tracks: dict[int, Track],
    rows: np.ndarray,
    x: np.ndarray,
) -> np.ndarray:
    """Add the next chunk to each trait's track, and return the largest -log10 p of any trait."""
    largest = np.full(len(rows), np.nan)
    for traits, (values, frequency) in zip(batches, tiles, strict=False):
        largest = np.fmax(largest, np.fmax.reduce(values, axis=0))
        frequencies = np.broadcast_to(frequency, values.shape)
        for a in filter(tracks.__contains__, traits):
            tracks[a].add(rows, x, values[a - traits.start], frequencies[a - traits.start])
    return largest


def summarise_variants(arrays: ResultArrays, *, each: bool = False) -> VariantSummary:
    axis, tracks, finder = GenomeAxis(arrays.places()), _tracks(arrays, each), PeakFinder(SUGGESTIVE)
    if of_traits := {track.trait: track for track in tracks if track.trait is not None}:
        batches, own = [traits for traits, _ in arrays.batches(OF_TRAIT)], f"{FREQUENCY}_trait"
        overall = (chunk for chunk in arrays.array(FREQUENCY).chunks() for _ in batches)
        tiles = zip(arrays.tiles(OF_TRAIT), arrays.tiles(own) if arrays.has(own) else overall, strict=True)
    joint = {track: arrays.array(track.array).chunks() for track in tracks if track.trait is None}
    statistics = [arrays.array(name).chunks() for name in (FREQUENCY, "chi2", "df") if joint]
    for rows, names, index, positions in arrays.places():
        x = axis.x(rows, codes := axis.encode(names)[index], positions)
        if of_traits:
            headline = _add_traits(batches, tiles, of_traits, rows, x)
        if joint:
            shared, values = list(map(next, statistics)), {track: next(chunks) for track, chunks in joint.items()}
            for track, depths in values.items():
                track.add(rows, x, depths, *shared)
            headline = values[tracks[0]]
        finder.add(rows, codes, positions, headline)
    named = tracks[0].manhattan
    if not each and len(named.rows) and named.values[0] < SUGGESTIVE:
        rows, best = named.rows[:_FALLBACK_VARIANTS], named.values[:_FALLBACK_VARIANTS]
        finder = PeakFinder(float(best[-1]))
        finder.add(rows, axis.encode(arrays.take("chromosome", rows)), arrays.take("base_pair_location", rows), best)
    return VariantSummary(each, arrays.traits, arrays.n_variants, axis, tracks, finder.threshold, *finder.finish())


def _tested_sets(results: Location) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each chunk's rows that have a p-value: row numbers and -log10 p."""
    values = Array.open(results / "set_neg_log_10_p_value")
    for index, chunk in enumerate(values.chunks()):
        keep = np.flatnonzero(~np.isnan(chunk))
        yield index * values.chunk_rows + keep, chunk[keep]


def summarise_sets(results: Location) -> SetSummary | None:
    """None if the analysis had no sets. A set is significant at 0.05 over the number tested."""
    if not (results / "set" / "zarr.json").is_file():
        return None
    top_rows, top_values, n_tested = np.empty(0, int), np.empty(0), 0
    for rows, values in _tested_sets(results):
        n_tested += len(rows)
        rows, values = np.r_[top_rows, rows], np.r_[top_values, values]
        best = np.argsort(-values, kind="stable")[:LISTED]
        top_rows, top_values = rows[best], values[best]
    threshold = float(-np.log10(0.05 / max(n_tested, 1)))
    n_significant = sum(int(np.sum(values > threshold)) for _, values in _tested_sets(results))
    note = Array.open(results / "set_note")
    notes = Counter(text for chunk in note.chunks() for text in chunk if text)
    names = Array.open(results / "set")
    formulas = (name for chunk in names.chunks() for name in chunk if name.startswith(_FORMULA_SIGNS))
    wanted = "n_variants", "neg_log_10_p_value", *(column.name for column in JasperSetTest.columns)
    shown = [name for name in wanted if is_group(results / f"set_{name}")]
    top = {"set": names.take(top_rows)} | {name: Array.open(results / f"set_{name}").take(top_rows) for name in shown}
    return SetSummary(note.shape[0], n_tested, n_significant, threshold, top, notes, next(formulas, ""))
