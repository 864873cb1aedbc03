"""Which variants each set has under each frequency cut-off, and with what weights once the rarest are collapsed."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bcmap.association.base import Settings
from bcmap.association.filters import Reason, untestable
from bcmap.association.sets.variants import SetVariants
from bcmap.kernels.carriers import collapse, runs_of
from bcmap.scoring.scores import Scores
from bcmap.selection.membership import ResolvedSet

_ALIKE = 0.05  # The mean difference in call rate between the cells of two variants that may be collapsed.


@dataclass(frozen=True)
class Members:
    """From each of `starts` to the next, a set's places among some `SetVariants`, with their weights.

    `given` are a file's, or NaN. `weights` are those of burden, SKAT and ACAT-V: the file's, or Beta(MAF; 1, 25).
    `grades` are those of `ResolvedSet`.
    """

    starts: np.ndarray
    index: np.ndarray
    given: np.ndarray
    weights: np.ndarray
    grades: np.ndarray

    def __len__(self) -> int:
        return len(self.starts) - 1

    @classmethod
    def of(cls, n_sets: int, owner: np.ndarray, *columns: np.ndarray) -> "Members":
        """From the fields after `starts` in any order, with the number of each entry's set."""
        order, starts = np.argsort(owner, kind="stable"), np.append(0, np.cumsum(np.bincount(owner, minlength=n_sets)))
        return cls(starts, *(values[order] for values in columns))

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.diff(self.starts)

    @cached_property
    def owner(self) -> np.ndarray:
        return np.repeat(np.arange(len(self)), self.sizes)

    def columns(self, entries: np.ndarray) -> list[np.ndarray]:
        return [values[entries] for values in (self.index, self.given, self.weights, self.grades)]

    def take(self, sets: np.ndarray) -> "Members":
        starts, entries = runs_of(self.starts, sets)
        return Members(starts, *self.columns(entries))

    def where(self, kept: np.ndarray) -> "Members":
        return Members(np.append(0, np.cumsum(kept))[self.starts], *self.columns(kept))

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Over each set, of `values` with a row for each entry."""
        entries = np.arange(len(self.index))
        return sparse.csr_array((np.ones(len(entries)), entries, self.starts), (len(self), len(entries))) @ values

    def matrix(self, weights: np.ndarray, n_variants: int) -> sparse.csr_array:
        return sparse.csr_array((weights, self.index, self.starts), (len(self), n_variants))


def beta_weights(frequency: np.ndarray) -> np.ndarray:
    return 25 * np.maximum(frequency, 1 - frequency) ** 24


def choose_members(variants: SetVariants, rows: np.ndarray, sets: list[ResolvedSet], settings: Settings) -> Members:
    """Each set under each of its cut-offs, which are the same for all. `rows` are those of the `variants`."""
    scores, scorer, cutoffs = variants.scores, variants.scorer, sets[0].cutoffs or ("",)
    index = np.searchsorted(rows, np.concatenate([one.rows for one in sets]))
    owner = np.repeat(np.arange(len(sets)), [len(one.rows) for one in sets])
    absent = [np.full(len(one.rows), np.nan) for one in sets]
    each = list(zip(sets, absent, strict=True))
    given = np.concatenate([nan if one.weights is None else np.nan_to_num(one.weights) for one, nan in each])
    outside = np.concatenate([nan if one.frequencies is None else one.frequencies for one, nan in each])
    frequency = np.where(np.isnan(outside), (scores.mac / np.maximum(2 * scores.called, 1))[index], outside)
    single = scores.mac < 1.5
    if scorer.reader.ploidy is not None:  # A male's one allele counts twice.
        single |= (scores.mac < 2.5) & (scores.total_variance * scorer.n > 3)
    if settings.min_info:
        scores = scores._replace(info=scorer.reader.info(rows, scores.info))
    usable = (untestable(scorer, scores, settings, 0) == Reason.NONE)[index] & (given != 0)
    below = [single[index] if c == "singleton" else frequency <= float(c or 1) * (1 + 1e-9) for c in cutoffs]
    cutoff, entry = np.nonzero(np.array(below) & usable)
    index, given = index[entry], given[entry]
    grades = np.concatenate([np.ones(len(one.rows)) if one.grades is None else one.grades for one in sets])[entry]
    weights = np.where(np.isnan(given), beta_weights(scores.frequency[index]), given)
    return Members.of(len(sets) * len(cutoffs), owner[entry] * len(cutoffs) + cutoff, index, given, weights, grades)


def collapsed(
    variants: SetVariants, members: Members, collapse_mac: float, *, by_grade: bool = False
) -> tuple[SetVariants, Members]:
    """With the rarest members of each set, or of each grade in it, made one that has their mean weights.

    Only the variants that are still members are kept.
    """
    scores, owner, index = variants.scores, members.owner, members.index
    groups, entries = _collapsing(scores, members, collapse_mac, by_grade)
    kept = np.ones(len(index), bool)
    kept[entries] = False
    used, places = np.unique(index[kept], return_inverse=True)
    columns = owner[kept], places, *members.columns(kept)[1:]
    if not len(groups):
        return variants.take(used), Members.of(len(members), *columns)
    counts, called, firsts = scores.mac[groups.index], scores.called[groups.index], groups.starts[:-1]
    distance = np.abs(called - (groups.sums(called * counts) / groups.sums(counts))[groups.owner])
    missing = variants.gathered(groups.index[np.lexsort((distance, groups.owner))[firsts]], missing=True)
    if variants.scorer.model.published:  # Its statistics take even missing calls as no allele.
        missing = missing.where(np.repeat(scores.uneven[groups.index[firsts]], missing.lengths))
    merged = collapse(variants.gathered(groups.index, missing=False), groups.starts, missing, variants.scorer.n)
    means = (groups.sums(values) / groups.sizes for values in (groups.given, groups.weights, groups.grades))
    added = owner[entries[firsts]], len(used) + np.arange(len(groups)), *means
    variants = variants.take(used).with_added(merged)
    members = Members.of(len(members), *map(np.concatenate, zip(columns, added, strict=True)))
    return variants, members.where(variants.scores.df[members.index] > 0)


def _collapsing(scores: Scores, members: Members, collapse_mac: float, by_grade: bool) -> tuple[Members, np.ndarray]:
    """Groups of two or more rare members of a set that have calls in about the same people, and their entries."""
    rare = np.flatnonzero(scores.mac[members.index] <= collapse_mac)
    owner, pattern, firsts = members.owner[rare], np.zeros(len(rare), np.int64), defaultdict[int, list](list)
    for place in np.flatnonzero(scores.uneven[members.index[rare]]).tolist():
        rates, seen = scores.call_rates[members.index[rare[place]]][0], firsts[owner[place]]
        alike = (k for k, first in enumerate(seen) if first is rates or np.abs(first - rates).mean() < _ALIKE)
        if (number := next(alike, len(seen))) == len(seen):
            seen.append(rates)
        pattern[place] = 1 + number
    keys = np.array([members.grades[rare] * by_grade, pattern, owner])
    order = np.lexsort(keys)
    sizes = np.diff(np.flatnonzero(np.diff(keys[:, order], prepend=-1, append=-1).any(axis=0)))
    entries = rare[order][np.repeat(sizes > 1, sizes)]
    return Members(np.append(0, np.cumsum(sizes[sizes > 1])), *members.columns(entries)), entries
