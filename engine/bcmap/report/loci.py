"""The loci that the page lists: those clumped by LD, and after them peaks that were merged by distance."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bcmap.report.arrays import ResultArrays
from bcmap.report.peaks import GENOME_WIDE, LISTED, Peak
from bcmap.report.summary import JOINT, OF_TRAIT, VariantSummary
from bcmap.results.loci import Loci, Locus

MOST_LOCI = 60
_LABELS = "chromosome", "base_pair_location", "variant_id", "effect_allele", "other_allele"


@dataclass(frozen=True)
class Lead:
    """A locus, and its lead's place `x` in the Manhattan plot.

    `results` has the lead's row of the arrays that the page shows, by their names.
    """

    locus: Locus
    clumped: bool
    x: float
    results: dict[str, Any]

    @property
    def z(self) -> np.ndarray:
        return z_scores(self.results["beta"], self.results["standard_error"])

    @property
    def strongest_traits(self) -> list[int]:
        return np.argsort(-np.nan_to_num(self.results[OF_TRAIT], nan=-1), kind="stable").tolist()


@dataclass(frozen=True)
class LociSummary:
    """`n_significant` loci reach `threshold`. `clumping` is None if the folder has none."""

    leads: list[Lead]
    n_significant: int
    threshold: float
    clumping: Loci | None


def z_scores(beta: np.ndarray, standard_error: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.nan_to_num(beta / standard_error, nan=0, posinf=0, neginf=0)


def summarise_loci(arrays: ResultArrays, variants: VariantSummary, clumping: Loci | None) -> LociSummary:
    clumps, threshold, count = clumping.loci if clumping else (), GENOME_WIDE, variants.n_significant_peaks
    listed: list[Locus] = []
    if clumping:
        threshold = max(GENOME_WIDE, -np.log10(clumping.p))
        count = sum(locus.neg_log_10_p >= threshold for locus in clumps)
        listed = _listed(clumping)
    n_clumped = len(listed)
    if n_clumped < LISTED:
        peaks = [peak for peak in variants.peaks if not _is_clumped(peak, variants.axis.names[peak.contig], clumps)]
        listed += _as_loci(arrays, peaks[: LISTED - n_clumped], variants.each)
    rows = np.array([locus.row for locus in listed], int)
    names = ["effect_allele_frequency", "n", "beta", "standard_error", OF_TRAIT]
    names += [] if variants.each else [JOINT, variants.headline.array, "method"]
    columns = {name: arrays.take(name, rows) for name in dict.fromkeys(names)}
    codes = variants.axis.encode(locus.chromosome for locus in listed)
    x = variants.axis.x(rows, codes, np.array([locus.position for locus in listed]))
    leads = [
        Lead(locus, rank < n_clumped, float(x[rank]), {name: values[rank] for name, values in columns.items()})
        for rank, locus in enumerate(listed)
    ]
    return LociSummary(leads, int(count), float(threshold), clumping)


def _listed(clumping: Loci) -> list[Locus]:
    """The strongest, as far as they have windows for their plots."""
    last, listed = max((i for i, locus in enumerate(clumping.loci) if locus.window), default=0), list[Locus]()
    for index, locus in enumerate(clumping.loci):
        if len(listed) >= (MOST_LOCI if index <= last else LISTED):
            break
        if not any(_repeats(locus, other, clumping.r2) for other in listed):
            listed.append(locus)
    return listed


def _repeats(locus: Locus, stronger: Locus, r2: float) -> bool:
    """Whether it is another trait's locus of the same signal: by LD if that is known, or else by its place."""
    if locus.trait == stronger.trait or locus.chromosome != stronger.chromosome:
        return False
    if (window := stronger.window) and np.isfinite(known := window.r2[window.rows == locus.row]).any():
        return bool(known[0] >= r2)
    return locus.row == stronger.row or 0 < stronger.start <= locus.position <= stronger.end


def _is_clumped(peak: Peak, chromosome: str, clumps: Sequence[Locus]) -> bool:
    return any(
        peak.row == one.row or (one.chromosome == chromosome and 0 < one.start <= peak.end and peak.start <= one.end)
        for one in clumps
    )


def _as_loci(arrays: ResultArrays, peaks: list[Peak], each: bool) -> list[Locus]:
    rows = np.array([peak.row for peak in peaks], int)
    labels = zip(*(arrays.take(name, rows).tolist() for name in _LABELS), strict=True)
    traits = [arrays.traits[np.nanargmax(one)] for one in arrays.take(OF_TRAIT, rows)] if each else [None] * len(rows)
    return [
        Locus(
            trait,
            peak.row,
            chromosome,
            position,
            name,
            effect,
            other,
            peak.value,
            peak.start,
            peak.end,
            peak.n_variants,
            0,
        )
        for trait, peak, (chromosome, position, name, effect, other) in zip(traits, peaks, labels, strict=True)
    ]
