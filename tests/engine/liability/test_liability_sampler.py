"""The liability models' parts against brute force."""

import logging

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats
from scipy.special import expit, logit

from bcmap.heritability.normal import mills
from bcmap.kinship.eigen import BlockEigen, blocks_of, double_centre
from bcmap.liability.adjustment import solve_relatives
from bcmap.liability.heritability import MAX_H2, estimated_heritability, given_heritability
from bcmap.liability.precision import PopulationKinship, family_precision, independent_precision
from bcmap.liability.sampler import posterior_weights
from bcmap.liability.sweeps import above
from bcmap.liability.thresholds import Thresholds

TRIO = np.array([[1, 0, 0.5], [0, 1, 0.5], [0.5, 0.5, 1]])
TWINS = np.ones((2, 2))


def plain_thresholds(status, prevalence, members=None):
    members = np.ones(len(status), bool) if members is None else members
    return Thresholds.of(status, members, np.zeros(len(status)), prevalence)


def copies_of(family, count, h2):
    matrix = sparse.csr_array(sparse.kron(sparse.eye_array(count), family))
    return family_precision(BlockEigen.of(blocks_of(matrix)), h2)


@given(st.floats(-40, 200), st.floats(1e-12, 1 - 1e-9))
def test_truncated_draws_invert_the_distribution(limit, uniform):
    draw, mean = above(limit, uniform)
    log_tail = stats.norm.logsf(draw) - stats.norm.logsf(limit)
    assert log_tail == pytest.approx(np.log(uniform), rel=1e-6 if limit <= 30 else 2e-3, abs=1e-7)
    assert mean == pytest.approx(mills(np.array(-limit)), rel=1e-7, abs=1e-12)


@pytest.mark.parametrize(
    ("family", "status", "h2"), [(TRIO, [1, 0, 1], 0.6), (TRIO, [0, 0, 1], 0.9), (TWINS, [1, 0], 0.8)]
)
def test_weights_are_those_of_rejection_sampling(family, status, h2):
    rng, size = np.random.default_rng(0), len(family)
    covariance = h2 * family + (1 - h2) * np.eye(size)
    draws = rng.multivariate_normal(np.zeros(size), covariance, 1_000_000)
    kept = draws[((draws > stats.norm.isf(0.2)) == status).all(axis=1)] @ np.linalg.inv(covariance)
    weights, found = posterior_weights(copies_of(family, 200, h2), plain_thresholds(np.tile(status, 200), 0.2), rng)
    assert found.converged
    error = 4 * kept.std(axis=0) / np.sqrt(len(kept)) + 0.005
    assert (np.abs(weights.reshape(-1, size).mean(axis=0) - kept.mean(axis=0)) < error).all()


def test_the_reported_noise_is_the_real_noise():
    precision, thresholds = copies_of(TRIO, 300, 0.7), plain_thresholds(np.tile([1, 0, 1], 300), 0.05)
    (first, found), (second, _) = (posterior_weights(precision, thresholds, np.random.default_rng(s)) for s in (1, 2))
    assert found.noise_share == pytest.approx(np.var(first - second) / 2 / first.var(), rel=0.25)


def test_chains_that_hardly_move_run_longer_and_fail():
    thresholds = plain_thresholds(np.tile([1, 1, 0, 0], 10), 0.01)
    _, found = posterior_weights(copies_of(TWINS, 20, 0.9999), thresholds, np.random.default_rng(0))
    assert found.draws == 1600
    assert not found.converged


def test_independent_people_have_the_univariate_means():
    weights, found = posterior_weights(independent_precision(2), plain_thresholds(np.array([1, 0]), 0.001), None)
    density = stats.norm.pdf(stats.norm.isf(0.001))
    assert weights == pytest.approx([density / 0.001, -density / 0.999])
    assert (found.draws, found.converged) == (0, True)


def test_a_person_who_does_not_count_tells_nothing():
    status, members = np.tile([1, 1, 0, 1], 100), np.tile([True, False, True, False], 100)
    thresholds = plain_thresholds(status, 0.1, members)
    weights, _ = posterior_weights(copies_of(TWINS, 200, 0.5), thresholds, np.random.default_rng(0))
    assert not weights[~members].any()
    assert weights[::4].mean() == pytest.approx(mills(stats.norm.ppf(0.1)), abs=0.01)


def test_the_dense_precision_undoes_the_centring_on_the_sample():
    matrix = sparse.block_diag([TRIO] * 60 + [np.eye(120)]).toarray()
    dense = PopulationKinship.of(double_centre(matrix.copy()), np.linalg.solve(matrix, np.ones(300)), None)
    expected = np.linalg.inv(0.6 * matrix + 0.4 * np.eye(300))
    assert np.abs(dense.precision(0.6).entries - expected.ravel()).max() < 1e-5


def test_only_small_families_are_inverted():
    chain = np.eye(60) + 0.4 * (np.eye(60, k=1) + np.eye(60, k=-1))
    solved = solve_relatives(sparse.csr_array(sparse.block_diag([TRIO, chain])), np.ones((63, 1)))[:, 0]
    assert solved[:3] == pytest.approx(np.linalg.solve(TRIO, np.ones(3)))
    assert solved[3:] == pytest.approx(np.full(60, 60 / chain.sum()))


def test_thresholds_recover_the_risks_in_the_population():
    rng = np.random.default_rng(0)
    log_odds = rng.normal(-4, 1, 1_000_000)
    status = rng.random(len(log_odds)) < expit(log_odds)
    sampled = status | (rng.random(len(status)) < 0.03)
    in_sample = log_odds[sampled] - np.log(0.03)
    found = Thresholds.of(status[sampled], np.ones(sampled.sum(), bool), in_sample, expit(log_odds).mean())
    assert np.abs(found.values - stats.norm.isf(expit(log_odds[sampled]))).max() < 0.01


@given(st.floats(1e-6, 0.99))
def test_the_slope_turns_liability_into_log_odds(prevalence):
    threshold = stats.norm.isf(prevalence)
    rise = logit(stats.norm.sf(threshold - 1e-4)) - logit(stats.norm.sf(threshold + 1e-4))
    assert plain_thresholds(np.array([0, 1]), prevalence).log_odds_slope == pytest.approx(rise / 2e-4, rel=1e-5)


@pytest.mark.parametrize(("pattern", "used"), [([1, 1, 0, 0], MAX_H2), ([1, 0], 0)])
def test_an_estimate_outside_0_to_1_is_held_with_a_warning(pattern, used, caplog):
    status = np.resize(pattern, 400).astype(float)
    siblings = sparse.csr_array(sparse.kron(sparse.eye_array(200), [[1, 0.5], [0.5, 1]]))
    found = estimated_heritability(status, siblings, np.ones((400, 1)), 0.1)
    assert (found.used, found.source) == (used, "haseman-elston")
    assert abs(found.estimate) > 1
    assert "outside 0 to 1" in caplog.text


def test_no_relatives_and_a_heritability_of_1_are_named(caplog):
    with caplog.at_level(logging.WARNING, "bcmap"):
        found = estimated_heritability(np.arange(50.0) % 2, sparse.eye_array(50, format="csr"), np.ones((50, 1)), 0.1)
        assert (found.used, found.source, given_heritability(1).used) == (0, "no relatives", MAX_H2)
    assert "taken as independent" in caplog.text
    assert "--h2 1 is more" in caplog.text
