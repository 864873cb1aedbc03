"""Reduces `results.zarr` to what the page shows, holding one chunk at a time."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bcmap.association.omnibus import OMNIBUS
from bcmap.association.sets.jasper import JasperSetTest
from bcmap.report.calibration import FREQUENCY_CLASSES, LARGEST, Distribution, frequency_class
from bcmap.report.genome import Contigs, Manhattan
from bcmap.report.loci import LISTED, SUGGESTIVE, Locus, LocusFinder
from bcmap.results.order import RowOrder
from bcmap.results.strings import Strings
from bcmap_storage.locations import Location
from bcmap_storage.zarr_io.arrays import TEXT, Array, is_group

_FORMULA_SIGNS = ("=", "+", "-", "@")
_FALLBACK_VARIANTS = 10  # Listed when none is even suggestive.


@dataclass(frozen=True)
class Lead:
    """A locus's lead variant. Fields are named as the arrays of the results; the last three run over traits."""

    chromosome: str
    base_pair_location: int
    variant_id: str
    effect_allele: str
    other_allele: str
    effect_allele_frequency: float
    n: int
    neg_log_10_p_value: float
    method: str
    beta: np.ndarray
    standard_error: np.ndarray
    neg_log_10_p_trait: np.ndarray


@dataclass(frozen=True)
class VariantSummary:
    """Of the omnibus test if `by_omnibus`. Otherwise there is one trait, or the results hold only the joint test."""

    by_omnibus: bool
    n_variants: int
    indexable: bool
    n_significant: int
    n_significant_loci: int
    traits: list[str]
    overall: Distribution
    by_frequency: dict[str, Distribution]
    by_trait: list[Distribution]
    manhattan: Manhattan
    locus_threshold: float
    loci: list[Locus]
    leads: list[Lead]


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


def _tested(results: Location, headline: str, *names: str) -> Iterator[tuple[np.ndarray, ...]]:
    """For each chunk's rows that have a p-value: row numbers, the headline -log10 p, then the named arrays."""
    values, others = Array.open(results / headline), [Array.open(results / name) for name in names]
    for index in range(values.n_chunks):
        chunk, start = values.read_chunk(index).astype(float), index * values.chunk_rows
        keep = np.flatnonzero(~np.isnan(chunk))
        if len(keep):
            columns = (_texts(one, start + keep) if one.dtype == TEXT else one.take(start + keep) for one in others)
            yield start + keep, np.clip(chunk[keep], 0, LARGEST), *columns


def _leads(results: Location, rows: np.ndarray) -> list[Lead]:
    def column(array: Array) -> np.ndarray:
        return _texts(array, np.sort(rows)) if array.dtype == TEXT else array.take(np.sort(rows))

    columns = [column(Array.open(results / name)) for name in Lead.__annotations__] if len(rows) else []
    return [Lead(*(values[rank] for values in columns)) for rank in np.argsort(np.argsort(rows))]


def _texts(array: Array, rows: np.ndarray) -> np.ndarray:
    """Ascending `rows`, with one Python object for each different text."""
    distinct, index = Strings.read(array, rows).distinct()
    return np.array(distinct, object)[index]


def summarise_variants(results: Location) -> VariantSummary:
    """Two passes: the first finds the extent of the plot and the threshold for loci, which the second needs."""
    contigs, overall = Contigs(), Distribution()
    classes = {name: Distribution() for name in FREQUENCY_CLASSES}
    traits = list(Array.open(results / "trait").read())
    by_trait = [Distribution() for _ in traits]
    by_omnibus = len(traits) > 1 and is_group(results / OMNIBUS.name)
    located = OMNIBUS.name if by_omnibus else "neg_log_10_p_value", "chromosome", "base_pair_location"
    for _, values, names, positions, frequency, chi2, df, trait_values in _tested(
        results, *located, "effect_allele_frequency", "chi2", "df", "neg_log_10_p_trait"
    ):
        contigs.add(contigs.encode(names), positions)
        overall.add(values)
        overall.add_statistics(chi2, df)
        class_of = frequency_class(frequency)
        for index, distribution in enumerate(classes.values()):
            here = class_of == index
            distribution.add(values[here])
            distribution.add_statistics(chi2[here], df[here])
        for distribution, own in zip(by_trait, trait_values.T, strict=True):
            distribution.add(np.clip(own[~np.isnan(own)], 0, LARGEST))

    largest, last_listed = overall.at_ranks(np.array([1, min(overall.n, _FALLBACK_VARIANTS)])) if overall.n else (0, 0)
    manhattan = Manhattan(contigs, largest)
    finder = LocusFinder(SUGGESTIVE if largest >= SUGGESTIVE else last_listed)
    for rows, values, names, positions in _tested(results, *located):
        codes = contigs.encode(names)
        finder.add(codes, positions, values, rows, manhattan.add(codes, positions, values))
    loci, n_significant_loci = finder.finish()
    return VariantSummary(
        by_omnibus=by_omnibus,
        n_variants=Array.open(results / "neg_log_10_p_value").shape[0],
        indexable=RowOrder.of(results).indexable,
        n_significant=overall.n_significant,
        n_significant_loci=n_significant_loci,
        traits=traits,
        overall=overall,
        by_frequency={name: distribution for name, distribution in classes.items() if distribution.n},
        by_trait=by_trait,
        manhattan=manhattan,
        locus_threshold=finder.threshold,
        loci=loci,
        leads=_leads(results, np.array([locus.row for locus in loci], int)),
    )


def summarise_sets(results: Location) -> SetSummary | None:
    """None if the analysis had no sets. A set is significant at 0.05 over the number tested."""
    if not (results / "set" / "zarr.json").is_file():
        return None
    top_rows, top_values, n_tested = np.empty(0, int), np.empty(0), 0
    for rows, values in _tested(results, "set_neg_log_10_p_value"):
        n_tested += len(rows)
        rows, values = np.r_[top_rows, rows], np.r_[top_values, values]
        best = np.argsort(-values, kind="stable")[:LISTED]
        top_rows, top_values = rows[best], values[best]
    threshold = float(-np.log10(0.05 / max(n_tested, 1)))
    n_significant = sum(int(np.sum(values > threshold)) for _, values in _tested(results, "set_neg_log_10_p_value"))
    note = Array.open(results / "set_note")
    notes = Counter(text for index in range(note.n_chunks) for text in note.read_chunk(index) if text)
    names = Array.open(results / "set")
    formulas = (
        name for index in range(names.n_chunks) for name in names.read_chunk(index) if name.startswith(_FORMULA_SIGNS)
    )
    wanted = "n_variants", "neg_log_10_p_value", *(column.name for column in JasperSetTest.columns)
    shown = [name for name in wanted if is_group(results / f"set_{name}")]
    top = {"set": names.take(top_rows)} | {name: Array.open(results / f"set_{name}").take(top_rows) for name in shown}
    return SetSummary(note.shape[0], n_tested, n_significant, threshold, top, notes, next(formulas, ""))
