"""The distribution of the test statistics, gathered in fixed memory: QQ points and inflation."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from bcmap.report.peaks import GENOME_WIDE

FREQUENCY_CLASSES = ("MAF ≥ 5%", "1% ≤ MAF < 5%", "MAF < 1%")
LARGEST = 1e9  # A larger -log10 p, infinity included, is counted and drawn as this.
_EXACT = 1000
_BINS_PER_UNIT = 4096


def frequency_class(frequency: np.ndarray) -> np.ndarray:
    """Index into `FREQUENCY_CLASSES`, the same whichever allele is counted."""
    minor = np.minimum(frequency, 1 - frequency).astype(float) + 1e-7  # Rounding must not move a boundary case.
    return (minor < 0.05).astype(int) + (minor < 0.01)


class Distribution:
    """Values of -log10 p: the largest thousand exactly, and all in a fine histogram of log(1 + value)."""

    def __init__(self) -> None:
        self.n = self.n_significant = 0
        self._largest = np.empty(0)
        self._histogram = np.zeros(0, np.int64)
        self._ratio_sum = 0.0
        self._degrees: Counter[int] = Counter()

    @classmethod
    def pooled(cls, parts: Sequence["Distribution"]) -> "Distribution":
        whole = cls()
        for part in parts:
            whole._count(part._histogram, part._largest, part.n_significant)
            whole._ratio_sum += part._ratio_sum
            whole._degrees += part._degrees
        return whole

    def add(self, values: np.ndarray) -> None:
        """Count tested variants, whose `values` lie in [0, `LARGEST`]."""
        counts = np.bincount((np.log1p(values) * _BINS_PER_UNIT).astype(np.int64))
        contenders = values[values > self._largest[-1]] if len(self._largest) == _EXACT else values
        self._count(counts, contenders, int(np.count_nonzero(values > GENOME_WIDE)))

    def _count(self, counts: np.ndarray, contenders: np.ndarray, n_significant: int) -> None:
        self.n += int(counts.sum())
        self.n_significant += n_significant
        if len(counts) > len(self._histogram):
            self._histogram = np.pad(self._histogram, (0, len(counts) - len(self._histogram)))
        self._histogram[: len(counts)] += counts
        self._largest = np.sort(np.concatenate([self._largest, contenders]))[::-1][:_EXACT].copy()

    def add_statistics(self, chi2: np.ndarray, df: np.ndarray) -> None:
        """Without any, the tests are taken to have one degree of freedom."""
        usable = np.isfinite(chi2) & (df > 0)
        self._ratio_sum += float(np.sum(chi2[usable] / df[usable]))
        degrees, counts = np.unique(df[usable], return_counts=True)
        self._degrees.update(dict(zip(degrees.tolist(), counts.tolist(), strict=True)))

    def at_ranks(self, ranks: np.ndarray) -> np.ndarray:
        """The values at `ranks`, where rank 1 is the largest."""
        cumulative = np.cumsum(self._histogram)
        from_below = self.n + 1 - ranks
        bins = np.searchsorted(cumulative, from_below)
        within = 1 - (cumulative[bins] - from_below + 0.5) / self._histogram[bins]
        values = np.expm1((bins + within) / _BINS_PER_UNIT)
        exact = ranks <= len(self._largest)
        values[exact] = self._largest[ranks[exact] - 1]
        return values

    @property
    def mean_chi2_per_df(self) -> float:
        return self._ratio_sum / self._degrees.total() if self._degrees else np.nan

    @property
    def usual_df(self) -> int:
        return self._degrees.most_common(1)[0][0] if self._degrees else 1

    @property
    def genomic_lambda(self) -> float:
        """The chi-square that has the median p-value, over the null median, on the usual degrees of freedom."""
        if not self.n:
            return np.nan
        median = self.at_ranks(np.array([(self.n + 1) // 2, self.n // 2 + 1])).mean()
        return float(chdtri(self.usual_df, 10.0 ** -min(median, 300)) / chdtri(self.usual_df, 0.5))
