"""The QQ band's coverage, frequency classes, and how p-values are printed."""

import re

import numpy as np
import pytest
from scipy import stats

from bcmap.report.band import expected, local_level, simultaneous_band
from bcmap.report.calibration import frequency_class
from bcmap.report.markup import p_value


def exact_coverage(n):
    """Follows a Poisson process of rate n between the limits, then conditions on its having n points."""
    lower, upper = simultaneous_band(np.arange(1, n + 1), n)
    earliest, latest = 10**-upper, 10**-lower
    times = np.unique(np.r_[0, earliest, latest, 1])
    steps = stats.poisson.pmf(np.arange(40), n * np.diff(times)[:, None])
    counts = np.ones(1)
    for start, end, step in zip(times[:-1], times[1:], steps, strict=True):
        counts = np.convolve(counts, step)[: np.sum(earliest <= start) + 1]
        counts[: np.sum(latest <= end)] = 0
    return counts[n] / stats.poisson.pmf(n, n)


@pytest.mark.parametrize("n", [1, 2, 4, 10, 33, 300, 1700])
def test_band_covers_95_percent_exactly(n):
    assert exact_coverage(n) == pytest.approx(0.95, abs=0.001)


def test_band_covers_simulated_studies_beyond_its_table():
    n, rng = 20_000, np.random.default_rng(4)
    lower, upper = simultaneous_band(np.arange(1, n + 1), n)
    earliest, latest = 10**-upper, 10**-lower
    studies = (np.sort(rng.random(n)) for _ in range(2000))
    assert np.mean([np.all((earliest < p) & (p < latest)) for p in studies]) == pytest.approx(0.95, abs=0.015)


def test_band_surrounds_the_diagonal_in_the_largest_studies():
    n = 10**8
    ranks = np.geomspace(1, n, 50).round()
    lower, upper = simultaneous_band(ranks, n)
    assert np.all((lower < expected(ranks, n)) & (expected(ranks, n) < upper))
    assert upper[0] == pytest.approx(-np.log10(local_level(n) / 2 / n), abs=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_frequency_classes_do_not_depend_on_the_allele_counted(dtype):
    minor = np.array([0.5, 0.05, 0.049, 0.01, 0.009])
    for frequency in (minor, 1 - minor):
        assert list(frequency_class(frequency.astype(dtype))) == [0, 0, 1, 1, 2]


@pytest.mark.parametrize(
    ("value", "printed"),
    [
        (0, "1.0"),
        (1.30103, "0.050"),
        (5, "1.0×10−5"),
        (7.30103, "5.0×10−8"),
        (8.0001, "1.0×10−8"),
        (400.5, "3.2×10−401"),
        (np.nan, "–"),
    ],
)
def test_p_values_are_printed_from_their_logarithm(value, printed):
    assert re.sub("<[^>]*>", "", p_value(value)) == printed
