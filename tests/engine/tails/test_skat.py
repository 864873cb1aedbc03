"""SKAT's and SKAT-O's tails, and the combination of p-values."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

from bcmap.tails.cauchy import log_cauchy, log_cauchy_of_runs
from bcmap.tails.distributions import chi2_quantile, log_chi2_tail
from bcmap.tails.skat import RHO, axes_of, log_skat_tails
from tests.support.gene_reference import mixture_tail, skat_weights


def covariance(size, ld, seed=0):
    deviations = np.random.default_rng(seed).lognormal(0, 0.7, size)
    matrix = ld ** np.abs(np.subtract.outer(range(size), range(size))) * np.outer(deviations, deviations)
    return matrix / matrix.trace()


def tails(matrix, scores):
    """For `scores` (draws, traits, variants)."""
    (count, df, size), (values, squares, total) = scores.shape, axes_of(matrix[None])
    axes = np.arange(count + 1) * size, np.tile(values[0], count), np.tile(squares[0], count), total.repeat(count)
    burden = log_chi2_tail(np.sum(scores.sum(axis=2) ** 2, axis=1) / matrix.sum(), np.full(count, df))
    return burden, *log_skat_tails(axes, np.sum(scores**2, axis=(1, 2)), burden, np.full(count, df))


@pytest.mark.parametrize(("size", "df", "ld"), [(2, 1, 0), (8, 1, 0.5), (8, 3, 0.9), (5, 20, -0.3), (3, 1, 0.99999)])
def test_p_values_of_normal_scores_are_uniform(size, df, ld):
    matrix = covariance(size, ld)
    scores = np.random.default_rng(1).normal(size=(20_000, df, size)) @ np.linalg.cholesky(matrix).T
    for log_p in tails(matrix, scores)[1:]:
        for level, tolerance in ((0.9, 0.02), (0.5, 0.04), (0.05, 0.1), (0.005, 0.3)):
            assert np.mean(log_p < np.log(level)) == pytest.approx(level, rel=tolerance)


@pytest.mark.parametrize("shift", [0, 2])
def test_far_tails_against_numerical_inversion(shift):
    matrix, rng = covariance(12, 0.4), np.random.default_rng(2)
    scores = (1.8 * rng.normal(size=(10, 2, 12)) + shift / 2) @ np.linalg.cholesky(matrix).T
    for one, burden, skat, optimal in zip(scores, *tails(matrix, scores), strict=True):
        statistics = (1 - RHO) * np.sum(one**2) + RHO * np.sum(one.sum(axis=1) ** 2)
        each = [mixture_tail(q, skat_weights(matrix, rho).repeat(2)) for q, rho in zip(statistics, RHO, strict=True)]
        if min(each) > 1e-9:
            assert skat == pytest.approx(np.log(each[0]), abs=0.08)
            assert -0.08 < optimal - min(np.log(min(each)), burden) < np.log(5)


@given(st.integers(1, 30), st.floats(-0.9, 1), st.floats(1e-4, 300), st.integers(1, 4), st.integers(0, 99))
def test_any_scores_get_a_p_value_between_the_least_and_bonferronis(size, ld, scale, df, seed):
    matrix = covariance(size, ld, seed)
    scores = scale * np.random.default_rng(seed).multivariate_normal(np.zeros(size), matrix, (1, df), method="eigh")
    burden, skat, optimal = tails(matrix, scores)
    assert np.isfinite([skat, optimal]).all()
    assert optimal <= min(burden + np.log(8), skat + np.log(8), 0) + 1e-6
    if size == 1:
        assert burden == skat == optimal


@given(st.floats(1e-3, 1e5), st.integers(1, 64))
def test_quantiles_invert_tails(statistic, df):
    statistic, df = np.array([statistic + df]), np.array([df])
    assert_allclose(chi2_quantile(log_chi2_tail(statistic, df), df), statistic, rtol=1e-8)


def test_cauchy_combinations_follow_the_formula():
    p, weights = np.array([0.2, 1e-4, np.nan, 0.7, 0.03]), np.array([1, 2, 9, 3, 0.0])
    expected = stats.cauchy.sf(np.average(stats.cauchy.isf(p[[0, 1, 3]]), weights=[1, 2, 3]))
    assert log_cauchy(np.log(p), weights) == pytest.approx(np.log(expected))
    log_p = np.array([-900.0, -901, 0, np.nan])
    found = log_cauchy_of_runs(log_p, np.ones(4), np.array([0, 3, 3, 4]))
    assert_allclose(found, [np.log(3) - special.logsumexp([900, 901]), np.nan, np.nan])


def test_a_combination_of_many_independent_p_values_is_uniform_in_the_bulk():
    combined = np.exp(log_cauchy(np.log(np.random.default_rng(0).random((4000, 50)))))
    assert_allclose([np.mean(combined < level) for level in (0.5, 0.1)], [0.5, 0.1], rtol=0.1)
