"""The permutation moments, and the summaries of kernels that they are made from."""

from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bcmap.association.sets import summaries
from bcmap.association.sets.summaries import cubed_entries, summarise_set
from bcmap.simulation import Genome, Population
from bcmap.simulation.genotypes import SimulatedGenotypes
from bcmap.simulation.pedigree import simulate_pedigree
from bcmap.tails.permutation import (
    CUBED_ENTRIES,
    log_jasper_tail,
    permutation_moments,
    summarise_factor,
    summarise_vectors,
)
from bcmap_storage.genotypes import calls
from tests.support import reference

SET_KINDS = {
    "independent": {},
    "strong LD": {"ld": 0.95, "maf": 0.2},
    "rare": {"frequencies": (0.002, 0.02), "log_uniform": True, "ld": 0.5},
}


def skewed(n, columns, seed):
    values = np.random.default_rng(seed).exponential(size=(n, columns)) ** 2
    return values - values.mean(axis=0)


class Tiles:
    """A factor Z as `Whitened` presents it: float32 tiles of rows, with zeros up to a multiple of 16 columns."""

    def __init__(self, factor):
        self.n_samples, self.n_variants = factor.shape
        self.n_columns = -(-self.n_variants // 16) * 16
        self._padded = np.pad(factor, [(0, 0), (0, self.n_columns - self.n_variants)])

    def __iter__(self):
        return (self._padded[i : i + 300].astype(np.float32, order="C") for i in range(0, self.n_samples, 300))


def set_factor(kind, n_variants, n=800):
    pedigree = simulate_pedigree(Population(n_samples=n, family_share=0), seed=0)
    source = SimulatedGenotypes(pedigree, Genome(n_variants=n_variants, n_chromosomes=1, **SET_KINDS[kind]), 0)
    counts = calls.to_float(source.genotypes(0, n_variants), n)
    return reference.standardised(counts[np.ptp(counts, axis=1) > 0]).T


@pytest.mark.parametrize(("n", "ranks"), [(8, (1, 1)), (8, (1, 3)), (8, (4, 2)), (8, (7, 7)), (6, (2, 3))])
def test_moments_are_those_of_all_permutations(n, ranks):
    left, right = skewed(n, ranks[0], 1), skewed(n, ranks[1], 2)
    statistics = np.sum((left.T @ right[np.array(list(permutations(range(n))))]) ** 2, axis=(1, 2))
    expected = statistics.mean(), statistics.var(), stats.skew(statistics)
    found = permutation_moments(summarise_factor(left)[None], summarise_factor(right)[None], float(n))[:, 0]
    assert_allclose(found, expected, rtol=1e-9)
    assert_allclose(reference.moments(left @ left.T, right @ right.T), expected, rtol=1e-9)


def test_a_million_samples_give_the_chi_square_limit():
    rng, n = np.random.default_rng(0), 10**6
    z, factor = rng.normal(size=n), rng.normal(size=(n, 3))
    z, factor = stats.zscore(z), np.linalg.qr(factor - factor.mean(axis=0))[0]
    powers = np.array([[np.sum(z**k)] for k in (2, 3, 4, 6)])
    found = log_jasper_tail(np.array([30.0]), summarise_vectors(powers), summarise_factor(factor), n)
    assert found == pytest.approx(stats.chi2.logsf(30, 3), rel=1e-4)


def test_summaries_of_factors_and_vectors():
    factor = skewed(50, 4, 0)
    assert_allclose(summarise_factor(factor), reference.summaries(factor @ factor.T), rtol=1e-11)
    powers = np.array([np.sum(factor**k, axis=0) for k in (2, 3, 4, 6)])
    assert_allclose(summarise_vectors(powers), [reference.summaries(np.outer(z, z)) for z in factor.T], rtol=1e-11)


@pytest.mark.parametrize("n_variants", [1, 16, 17, 27, 100])
def test_summaries_of_sets(n_variants):
    """Small sets are exact at once. Larger ones are on request: 27 variants by triples, and 100 by pairs of samples."""
    factor = skewed(800, n_variants, 0)
    expected = reference.summaries(factor @ factor.T)
    gram, found, exact = summarise_set(Tiles(factor))
    assert exact == (n_variants <= 17)
    if not exact:
        found[CUBED_ENTRIES] = cubed_entries(Tiles(factor))
    assert_allclose(found, expected, rtol=1e-5)
    assert_allclose(gram, factor.T @ factor, atol=1e-5 * gram.max())


def sketch_errors(kind, n_variants):
    """For 16 and for 512 probes, the errors in -log10 p at p near 0.01 and 1e-6, against a trait with 3% cases."""
    factor = set_factor(kind, n_variants)
    trait = summarise_factor(stats.zscore(np.arange(len(factor)) < 24)[:, None])
    exact = reference.summaries(factor @ factor.T)
    _, quick, is_exact = summarise_set(Tiles(factor))
    assert not is_exact
    careful = quick.copy()
    careful[CUBED_ENTRIES] = cubed_entries(Tiles(factor))
    mean, variance, skewness = permutation_moments(exact[None], trait[None], float(len(factor)))[:, 0]
    statistics = stats.pearson3.isf([1e-2, 1e-6], skewness, mean, np.sqrt(variance))
    return [-log_jasper_tail(statistics, side, trait, len(factor)) / np.log(10) - [2, 6] for side in (quick, careful)]


@pytest.mark.parametrize("n_variants", [40, 150, 600])
@pytest.mark.parametrize("kind", SET_KINDS)
def test_the_sketch_hardly_moves_a_p_value(monkeypatch, kind, n_variants):
    """The quick sketch is used down to p = 0.01, and many probes below that when the exact sum is too dear."""
    monkeypatch.setattr(summaries, "_MAX_EXACT_FLOPS", 0)
    quick, careful = sketch_errors(kind, n_variants)
    assert abs(quick[0]) < 0.02
    assert abs(careful[1]) < 0.05
