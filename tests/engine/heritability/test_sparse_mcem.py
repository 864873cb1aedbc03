"""Sparse MCEM against dense algebra, enumeration and quadrature."""

import logging
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special
from threadpoolctl import threadpool_limits

from bcmap.errors import AnalysisError
from bcmap.heritability import reml
from bcmap.heritability.sparse_mcem import bytes_needed, estimate
from bcmap.heritability.sparse_mcem.chain import H2_GRID, Chain, Survey
from bcmap.heritability.sparse_mcem.fit import Effort
from bcmap.heritability.sparse_mcem.model import CausalModel, Data
from bcmap.runtime.chains import effective_size
from tests.support.scripts import run_script
from tests.support.sparse_traits import Enumeration, draw_trait, eigen_of, linked_genotypes

BRIEF = Effort(batch=150, most_batches=1, e_step=150)


def study(samples, variants, causal, h2, seed=0):
    rng = np.random.default_rng(seed)
    genotypes = linked_genotypes(rng, samples, variants)
    return draw_trait(rng, genotypes[causal], h2), genotypes


def assert_mean(draws, expected):
    error = draws.std(axis=0) / np.sqrt(effective_size(draws[None]))
    assert np.all(np.abs(draws.mean(axis=0) - expected) < 4 * error)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(1, 90), st.integers(0, 1000))
def test_the_likelihood_of_a_causal_set_matches_dense_algebra(count, seed):
    problem, genotypes = study(50, count, [0], 0.5, seed)
    data, contrasts = Data.of(problem, genotypes.copy()), scipy.linalg.null_space(problem.design.T)
    values, rows = problem.values @ contrasts / data.unit, genotypes @ contrasts
    grid = np.array([0, 0.2, 0.7, 0.99])
    for h2, found in zip(grid, CausalModel(data, np.arange(count)).likelihood(grid)[0], strict=True):
        covariance = np.eye(48) + h2 / (1 - h2) * rows.T @ rows / count
        form = values @ np.linalg.solve(covariance, values)
        assert found == pytest.approx(-0.5 * (np.linalg.slogdet(covariance)[1] + 48 * np.log(form)), abs=2e-3)


@pytest.mark.parametrize("count", [5, 40])
def test_effects_are_drawn_from_their_posterior(count):
    problem, genotypes = study(30, count, [0], 0.5)
    data, rng = Data.of(problem, genotypes), np.random.default_rng(1)
    model, rows = CausalModel(data, np.arange(count)), data.genotypes.astype(float)
    draws = np.array([model.draw_effects(0.6, 0.5, rng)[0] for _ in range(3000)])
    inverse = np.linalg.inv(rows @ rows.T + count / 1.5 * np.eye(count))
    mean = inverse @ rows @ data.values
    assert_mean(draws, mean)
    assert_mean((draws - mean) ** 2, 0.5 * np.diag(inverse))


@pytest.mark.parametrize("refresh_rate", [0.02, 0.5])
def test_the_survey_has_the_exact_posterior(monkeypatch, refresh_rate):
    monkeypatch.setattr("bcmap.heritability.sparse_mcem.chain.refresh_rate", lambda *_: refresh_rate)
    problem, genotypes = study(60, 8, [1, 6], 0.4, seed=3)
    exact = Enumeration(problem, genotypes)
    prior = -np.log(exact.counts * special.comb(8, exact.counts))
    posterior = special.softmax([exact.given_sets(h2) + prior for h2 in H2_GRID[1:]])
    chain, draws = Survey(Data.of(problem, genotypes), 4, np.random.default_rng(0)), []
    for _ in range(12_000):
        chain.step()
        draws.append([chain.h2, *(len(chain.causal) == np.arange(1, 9)), *(chain.effects != 0)])
    sets = posterior.sum(axis=0)
    expected = [posterior.sum(axis=1) @ H2_GRID[1:], *np.bincount(exact.counts, sets)[1:], *(sets @ exact.sets)]
    assert_mean(np.array(draws[200:]), expected)


def test_the_estimate_is_the_maximum_over_all_three_parameters():
    problem, genotypes = study(150, 10, [1, 7], 0.4, seed=2)
    exact, found = Enumeration(problem, genotypes), estimate(problem, genotypes, Effort(1000, 1, e_step=5))

    def loss(x):
        return -special.logsumexp(exact.given_sets(x[0], x[1]) + exact.log_prior(x[2]))

    h2, _, prior = optimize.minimize(loss, [0.5, 0.5, 0.3], bounds=[(0, 0.99), (0.1, 2), (0.002, 0.999)]).x
    assert found.h2 == pytest.approx(h2, abs=0.01)
    assert found.details["causal_share"] == pytest.approx(prior / (1 - (1 - prior) ** 10), rel=0.1)
    profile = exact.log_likelihood(H2_GRID, np.geomspace(0.002, 1, 60)).max(axis=0)
    assert found.h2_interval == pytest.approx(H2_GRID[profile > profile.max() - 1.92][[0, -1]], abs=0.02)


def test_one_variant_gives_reml():
    problem, genotypes = study(200, 1, [0], 0.3, seed=5)
    problem = replace(problem, design=problem.design + np.outer(genotypes[0], [0, 0.7]))
    usual, found = reml.estimate(problem, eigen_of(genotypes)), estimate(problem, genotypes, Effort(e_step=1000))
    assert found.h2 == pytest.approx(usual.h2, abs=1e-3)
    assert found.details["causal_share"] == pytest.approx(1)
    np.testing.assert_allclose(found.coefficients, usual.coefficients, atol=0.003)
    np.testing.assert_allclose(np.diag(found.coefficient_covariance), np.diag(usual.coefficient_covariance), rtol=0.05)


def test_a_dense_trait_agrees_with_reml():
    problem, genotypes = study(200, 300, slice(None), 0.5)
    usual, found = reml.estimate(problem, eigen_of(genotypes)), estimate(problem, genotypes, BRIEF)
    assert found.h2 == pytest.approx(usual.h2, abs=usual.h2_error / 2)
    assert found.h2_error == pytest.approx(usual.h2_error, rel=0.25)
    assert found.details["causal_share_interval"][0] > 5 / 300


def test_the_likelihood_with_every_variant_causal_peaks_at_reml():
    problem, genotypes = study(100, 300, slice(None), 0.5, seed=1)
    usual = reml.estimate(problem, eigen_of(genotypes)).h2
    chain = Survey(Data.of(problem, genotypes), 300, np.random.default_rng(0))
    assert H2_GRID[chain.curves[0][2].argmax()] == pytest.approx(usual, abs=0.005)


def test_distant_copies_of_a_strong_variant_share_its_probability():
    problem, genotypes = study(300, 400, [10], 0.9)
    genotypes[200], genotypes[390] = genotypes[10], -genotypes[10]
    inclusion = estimate(problem, genotypes, BRIEF).per_variant["inclusion_probability"][[10, 200, 390]]
    assert inclusion == pytest.approx(inclusion.mean(), abs=0.08)
    assert inclusion.sum() > 0.99


def test_an_overwhelming_effect_does_not_overflow():
    problem, genotypes = study(3000, 30, [4], 0.999)
    chain = Chain(Data.of(problem, genotypes), np.array([20]), 0.99, 0.01, np.random.default_rng(0))
    for _ in range(30):
        chain.step()
    assert chain.inclusion[4] == 1
    assert np.isfinite(chain.inclusion).all()


def test_a_trait_unrelated_to_every_variant_has_no_share():
    problem, genotypes = study(80, 20, [0], 0)
    known = np.column_stack([problem.design, genotypes.T])
    values = problem.values - known @ np.linalg.lstsq(known, problem.values)[0] + problem.design @ [2, -1]
    found = estimate(replace(problem, values=values), genotypes, BRIEF)
    assert found.h2 == found.h2_interval[0] == 0
    assert np.isnan(found.details["causal_share"])
    assert found.details["causal_share_interval"] == pytest.approx([1 / 20, 1], rel=0.02)
    np.testing.assert_allclose(found.coefficients, [2, -1])


def test_the_seed_alone_decides_the_result():
    problem, genotypes = study(100, 150, [3, 70], 0.5)
    results = []
    for threads, seed in (1, 1), (2, 1), (1, 2):
        with threadpool_limits(threads):
            results.append(estimate(replace(problem, seed=seed), genotypes.copy(), Effort(40, 1, e_step=10)).h2)
    assert results[0] == results[1] != results[2]


def test_short_chains_are_reported(caplog):
    problem, genotypes = study(100, 300, slice(None), 0.5)
    with caplog.at_level(logging.WARNING, "bcmap"):
        assert estimate(problem, genotypes, Effort(10, 1, e_step=5)).convergence["converged"] is False
    assert "did not converge" in caplog.text


def test_unusable_data_is_refused():
    problem, genotypes = study(40, 5, [0], 0.5)
    few = replace(problem, values=problem.values[:8], design=problem.design[:8])
    for changed, rows, message in [
        (replace(problem, values=np.full(40, 2.0)), genotypes, "does not vary"),
        (replace(problem, values=problem.design @ [1, 2]), genotypes, "does not vary"),
        (problem, genotypes[:0], "no variant varies"),
        (problem, genotypes * 0, "no variant varies"),
        (problem, genotypes * np.nan, "missing"),
        (few, genotypes[:, :8], "more samples than coefficients"),
    ]:
        with pytest.raises(AnalysisError, match=message):
            estimate(changed, rows.copy())


def test_the_memory_estimate_is_an_upper_bound():
    estimate(*study(40, 5, [0], 0.5), Effort(10, 1, e_step=5))
    problem, genotypes = study(600, 2500, slice(None), 0.5)
    tracemalloc.start()
    estimate(problem, genotypes, Effort(10, 1, e_step=5))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak + genotypes.nbytes < bytes_needed(600, 2500)


def test_the_small_validation_passes():
    assert "All criteria are met." in run_script("tools/validation/validate_sparse_mcem.py", "--quick")
