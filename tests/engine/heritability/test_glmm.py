"""The logistic mixed model against brute-force integration, and on data that it cannot fit."""

import itertools
import json
import logging
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, sparse, stats
from scipy.special import expit, logit

from bcmap.errors import AnalysisError
from bcmap.heritability.glmm import checks, em, estimate
from bcmap.heritability.glmm.expectation import expect
from bcmap.heritability.glmm.model import Parabolas, family_groups
from bcmap.heritability.glmm.risk import log_risks, risks_of_each
from bcmap.heritability.glmm.sampler import Sample
from bcmap.heritability.problem import TraitData
from tests.support.scripts import run_script

SIBLINGS = np.array([[1, 0.5], [0.5, 1]])
TWINS = np.ones((2, 2))
INBRED_TRIO = np.array([[1, 0.25, 0.625], [0.25, 1, 0.625], [0.625, 0.625, 1.125]])


def problem_of(values, *covariates, seed=0):
    design = np.column_stack(
        [np.ones(len(values)), *((column - column.mean()) / column.std() for column in covariates)]
    )
    ids = np.array([f"p{index}" for index in range(len(values))])
    return TraitData("disease", True, np.asarray(values, float), design, ids, seed=seed)


def kinship_of(blocks):
    return sparse.csr_array(sparse.block_diag(blocks))


def pairs(both, one, neither, block=SIBLINGS, seed=0):
    values = np.concatenate([[1, 1] * both, [1, 0] * one, [0, 0] * neither])
    return problem_of(values, seed=seed), kinship_of([block] * (both + one + neither))


def brute_force(problem, blocks, theta):
    """Equation 3 at (γ, h), on a product grid for each family."""
    scale, total, start = np.sqrt(np.pi**2 / 3 / (1 - theta[-1])), 0, 0
    points, weights = np.polynomial.hermite_e.hermegauss(24)
    for block in blocks:
        grid = np.indices([len(points)] * len(block)).reshape(len(block), -1)
        values, vectors = np.linalg.eigh(block)
        members, start = slice(start, start + len(block)), start + len(block)
        effects = (vectors * np.sqrt(theta[-1] * values.clip(0))) @ points[grid]
        log_odds = scale * (problem.design[members] @ theta[:-1, None] + effects)
        chances = expit((2 * problem.values[members, None] - 1) * log_odds).prod(axis=0)
        total += np.log(chances @ (weights[grid] / weights.sum()).prod(axis=0))
    return total


@pytest.mark.parametrize("anchor", [[-0.3, 0.2, 0.4], [-0.2, 0.1, 0.3]], ids=["unweighted", "reweighted"])
def test_score_and_information_match_brute_force_even_with_arbitrary_parabolas(anchor):
    rng, blocks = np.random.default_rng(1), [SIBLINGS, INBRED_TRIO, np.eye(1), TWINS] * 3
    problem, theta = problem_of(rng.random(24) < 0.4, rng.normal(size=24)), np.array([-0.3, 0.2, 0.4])
    groups, _ = family_groups(problem.values, problem.design, kinship_of(blocks), None)
    sample = Sample(groups, Parabolas(rng.normal(0, 0.3, 24), rng.random(24)), np.array(anchor), rng)
    sample.grow_to(40_000)
    found, moves = expect(sample, theta), 1e-3 * np.eye(3)

    def score(at):
        return (
            np.array([brute_force(problem, blocks, at + m) - brute_force(problem, blocks, at - m) for m in moves])
            / 2e-3
        )

    information = np.array([score(theta - move) - score(theta + move) for move in moves]) / 2e-3
    assert (np.abs(found.score - score(theta)) < 4 * found.error_of(found.score_trace)).all()
    assert found.information == pytest.approx(information, abs=0.25)
    assert (found.evenness < 0.999) == (anchor != theta.tolist())


@pytest.fixture(scope="module")
def sibling_fit():
    return estimate(*pairs(14, 32, 74))


def test_sibling_pairs_give_the_risks_that_were_counted(sibling_fit):
    """Two parameters fit the three kinds of pair exactly, so the maximum is known in closed form."""
    risks, counts = sibling_fit.details["at_mean_covariates"], np.array([14, 32, 74])
    assert sibling_fit.convergence["converged"]
    assert [risk["estimate"] for risk in risks.values()] == pytest.approx([1 / 4, 28 / 60, 4 * 28 / 60], rel=0.015)
    assert sibling_fit.per_sample["sibling_risk"] == pytest.approx(risks["sibling_risk"]["estimate"])
    assert risks["prevalence"]["standard_error"] == pytest.approx(np.repeat([1, 0.5, 0], counts).std() / 120**0.5, 0.05)
    statistic = 2 * counts @ np.log(counts / 120 / stats.binom.pmf([2, 1, 0], 2, 1 / 4))
    test = sibling_fit.h2_test
    assert test["statistic"] == pytest.approx(statistic, abs=0.4)
    assert test["p"] == pytest.approx(stats.chi2.sf(test["statistic"], 1) / 2)
    json.dumps([sibling_fit.details, sibling_fit.convergence], allow_nan=False)


def test_the_interval_ends_where_the_exact_profile_has_fallen_by_1_92():
    fit = estimate(*pairs(20, 50, 80, TWINS))

    def profile(share):
        def deviance(intercept):
            kinds = [
                brute_force(problem_of(pair), [TWINS], np.array([intercept, share]))
                for pair in ([1, 1], [1, 0], [0, 0])
            ]
            return -np.dot([20, 50, 80], kinds)

        return -optimize.minimize_scalar(deviance, bounds=(-2, 2)).fun

    for end in fit.h2_interval:
        assert profile(fit.h2) - profile(end) == pytest.approx(1.92, abs=0.2)


def test_the_seed_decides_the_result():
    first, again, other = (estimate(*pairs(5, 22, 33, seed=seed)) for seed in (1, 1, 2))
    assert first.h2 == again.h2 != other.h2
    assert first.h2 == pytest.approx(other.h2, abs=6 * first.h2_monte_carlo_error)


def test_the_order_of_people_does_not_matter(sibling_fit):
    (problem, kinship), order = pairs(14, 32, 74), np.random.default_rng(0).permutation(240)
    fit = estimate(replace(problem, values=problem.values[order]), kinship[order][:, order])
    assert fit.h2 == pytest.approx(sibling_fit.h2, abs=6 * fit.h2_monte_carlo_error)


def test_discordant_relatives_give_the_logistic_regression():
    fit = estimate(*pairs(2, 36, 42))
    assert (fit.h2, fit.h2_boundary, fit.h2_test["p"]) == (0, "lower", 1)
    assert np.isnan(fit.h2_error)
    assert fit.coefficients == pytest.approx(logit(1 / 4))
    assert fit.coefficient_covariance == pytest.approx(1 / (160 * 3 / 16))
    assert 0 == fit.h2_interval[0] < fit.h2_interval[1] < 0.5


def test_fully_concordant_twins_have_no_finite_maximum(caplog):
    with caplog.at_level(logging.WARNING, "bcmap"):
        fit = estimate(*pairs(10, 0, 20, TWINS))
    assert fit.h2_boundary == "upper"
    assert not fit.convergence["converged"]
    assert "still rises" in caplog.text
    assert fit.details["genetic_sd"]["interval"][1] is None
    assert np.isnan([fit.h2_error, *fit.coefficient_covariance.ravel()]).all()


def test_too_few_draws_are_reported(monkeypatch, caplog):
    monkeypatch.setattr(em, "_MAX_DRAWS", 256)
    with caplog.at_level(logging.WARNING, "bcmap"):
        assert not estimate(*pairs(14, 32, 74)).convergence["converged"]
    assert "Monte Carlo error is" in caplog.text


def test_a_dense_indefinite_matrix_is_fitted_with_a_warning(caplog):
    rng = np.random.default_rng(3)
    genotypes = stats.zscore(rng.normal(size=(80, 20)))
    values = rng.random(80) < expit(genotypes @ rng.normal(0, 0.3, 20))
    with caplog.at_level(logging.WARNING, "bcmap"):
        fit = estimate(problem_of(values), sparse.csr_array(genotypes @ genotypes.T / 20 - 0.1 * np.eye(80)))
    assert "eigenvalues down to -0.10" in caplog.text
    assert fit.convergence["converged"]
    assert fit.h2_test["p"] < 0.05


def test_data_without_an_estimate_are_refused():
    problem, kinship = pairs(5, 10, 15)
    refused = {
        "None of the 60 people are related": (problem, kinship_of([np.eye(2)] * 30)),
        "same value of 'disease'": (problem_of(np.zeros(60)), kinship),
        "perfectly for 60 people": (problem_of(problem.values, problem.values), kinship),
        "perfectly for 4 people, such as p56": (problem_of(problem.values, np.arange(60) >= 56), kinship),
    }
    for message, data in refused.items():
        with pytest.raises(AnalysisError, match=message):
            estimate(*data)


def test_data_beyond_the_limits_are_refused(monkeypatch):
    def chain(size):
        kinship = sparse.diags_array([0.5, 1.0, 0.5], offsets=[-1, 0, 1], shape=(size, size), format="csr")
        return problem_of(np.arange(size) % 2), kinship

    for size, message in ((4001, "has 4,001 members"), (50_001, "up to 50,000 people")):
        with pytest.raises(AnalysisError, match=message):
            estimate(*chain(size))
    monkeypatch.setattr(checks, "MAX_FAMILY", 10)
    with pytest.raises(AnalysisError, match="joins 11 people by 121 entries"):
        estimate(chain(11)[0], sparse.csr_array(np.eye(11) + 0.01))


@pytest.mark.parametrize(("fixed_part", "sd"), list(itertools.product([-12, -2, 1], [0.3, 3, 10])))
def test_risks_match_the_bivariate_normal_integral(fixed_part, sd):
    effects = np.linspace(-9, 9, 801)
    density = stats.multivariate_normal(cov=SIBLINGS).pdf(np.stack(np.meshgrid(effects, effects), axis=-1))
    risk = expit(fixed_part + sd * effects)
    one, both = (
        integrate.simpson(integrate.simpson(density * f, x=effects), x=effects) for f in (risk, np.outer(risk, risk))
    )
    assert np.exp(log_risks(fixed_part, sd**2)) == pytest.approx([one, both / one, both / one**2], rel=1e-4)


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.floats(-6, 3), st.floats(0.01, 4), st.floats(0, 100))
def test_each_persons_risks_are_ordered_and_interpolated_closely(centre, spread, variance):
    fixed_parts = np.random.default_rng(0).normal(centre, spread, 300)
    risks = risks_of_each(fixed_parts, variance)
    assert (risks[:, 0] <= risks[:, 1] + 1e-6).all()
    assert risks[:3] == pytest.approx(np.exp([log_risks(part, variance) for part in fixed_parts[:3]]), rel=1e-4)


def test_the_small_validation_meets_its_criteria():
    assert "All criteria are met." in run_script("tools/validation/validate_glmm.py", "--quick")


def test_large_eigenvalues_do_not_spoil_the_profile():
    """Populations with one effect each: the profile's slope falls a hundredfold before h2 reaches 0.1."""
    size, cases, points = 200, np.array([40, 70, 110]), np.linspace(-8, 8, 2001)

    def deviance(parameters):
        risk = expit(parameters[0] + parameters[1] * points)
        return -2 * np.log(stats.binom.pmf(cases[:, None], size, risk) @ stats.norm.pdf(points)).sum()

    exact = optimize.minimize(deviance, [-0.5, 0.5], method="Nelder-Mead")
    values = (np.arange(size) < cases[:, None]).ravel()
    fit = estimate(problem_of(values), kinship_of([np.ones((size, size))] * 3))
    assert fit.details["genetic_sd"]["estimate"] == pytest.approx(exact.x[1], rel=0.02)
    statistic = deviance([logit(values.mean()), 0]) - exact.fun
    assert fit.h2_test["statistic"] == pytest.approx(statistic, abs=0.3)
