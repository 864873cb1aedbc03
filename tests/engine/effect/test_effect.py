"""Two-step model averaging against plain float64 fits and full enumeration."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from scipy.special import expit, logit, softmax

import bcmap
from bcmap.effect.averaging import ExposureData, effects_of, is_separated, quintiles, set_strata
from bcmap.effect.logistic import bic, score_statistic
from bcmap.effect.search import Search, fit_model
from bcmap.effect.summary import estimates_of
from tests.support.scripts import run_script


def drawn(seed, n=300, widths=(1,) * 8):
    """Correlated covariates whose effects are weak enough to leave the models in doubt."""
    rng, size = np.random.default_rng(seed), sum(widths)
    terms = rng.normal(size=(size, n)) + 0.6 * rng.normal(size=n)
    terms = (terms - terms.mean(axis=1, keepdims=True)) / terms.std(axis=1, keepdims=True)
    exposure = 1.0 * (rng.random(n) < expit(np.resize([0.5, -0.35, 0.3, 0, 0, 0.25, 0, 0], size) @ terms))
    risk = expit(0.5 * exposure + np.resize([0.4, 0.3, 0, -0.35, 0.3, 0, 0, 0], size) @ terms)
    return ExposureData(exposure, 1.0 * (rng.random(n) < risk), terms, np.array(widths))


def plain_fits(design, response, masks):
    """Maximum likelihood for each row of `masks`: the coefficients, information and BIC."""
    n, size = design.shape
    products, beta = np.einsum("ia,ib->iab", design, design).reshape(n, -1), np.zeros(masks.shape)
    for _ in range(6):
        risk = expit(beta @ design.T)
        information = ((risk * (1 - risk)) @ products).reshape(-1, size, size)
        information = np.where(masks[:, :, None] & masks[:, None], information, np.eye(size))
        beta += np.linalg.solve(information, (masks * ((response - risk) @ design))[..., None])[..., 0]
    log_likelihood = np.log(expit((2 * response - 1) * (beta @ design.T))).sum(axis=1)
    return beta, information, -2 * log_likelihood + masks.sum(axis=1) * np.log(n)


def all_models(fixed, problem, response):
    """The models, their design, coefficients and posterior probabilities."""
    models = np.array(list(itertools.product([False, True], repeat=len(problem.widths))))
    design = np.column_stack([fixed, problem.terms.T])
    masks = np.column_stack([np.ones((len(models), fixed.shape[1]), bool), np.repeat(models, problem.widths, axis=1)])
    beta, _, criteria = plain_fits(design, response, masks)
    return models, design, beta, softmax(-criteria / 2 + models.sum(axis=1) * logit(problem.prior_inclusion))


def enumerated(problem):
    """Both inclusion probabilities, the effect and the log odds ratio, over every pair of models."""
    ones = np.ones((len(problem.exposure), 1))
    models, design, gammas, weights = all_models(ones, problem, problem.exposure)
    total = np.zeros(len(problem.widths) + 2)
    for model, gamma, weight in zip(models, gammas, weights, strict=True):
        strata = np.eye(5)[pd.qcut(design @ gamma, 5, labels=False)] if model.any() else ones
        _, full, beta, given_strata = all_models(np.column_stack([problem.exposure, strata]), problem, problem.outcome)
        unexposed = beta[:, 1:] @ full[:, 1:].T
        effects = (expit(unexposed + beta[:, :1]) - expit(unexposed)).mean(axis=1)
        total += weight * given_strata @ np.column_stack([models, effects, beta[:, 0]])
    return weights @ models, total[:-2], total[-2], total[-1]


def test_the_results_match_full_enumeration_with_eight_covariates(tmp_path):
    problem, names = drawn(3), list("abcdefgh")
    table = pd.DataFrame(problem.terms.T, columns=names).assign(IID=range(300), x=problem.exposure, y=problem.outcome)
    found = bcmap.estimate_effect(table, exposure="x", outcome="y", seed=1, out=tmp_path, iterations=90_000)
    ours = pd.DataFrame(found["covariates"]).set_index("covariate").loc[names]
    exposure, outcome, effect, log_odds_ratio = enumerated(problem)
    assert min(np.count_nonzero((values > 0.15) & (values < 0.85)) for values in (exposure, outcome)) >= 2
    assert_allclose(ours.exposure_inclusion, exposure, atol=0.015)
    assert_allclose(ours.outcome_inclusion, outcome, atol=0.025)
    assert ours.outcome_monte_carlo_error.max() < 0.025 / 3
    assert found["average_causal_effect"]["estimate"] == pytest.approx(effect, abs=0.001)
    assert np.log(found["odds_ratio"]["estimate"]) == pytest.approx(log_odds_ratio, abs=0.005)
    assert found["convergence"]["converged"] and not found["warnings"]


@pytest.mark.parametrize(("prior", "most_terms"), [(0.5, 99), (0.8, 99), (0.8, 3)])
def test_a_search_honours_blocks_the_prior_and_the_limit_on_size(prior, most_terms):
    problem = ExposureData(**vars(drawn(2, widths=(1, 2, 1, 1, 3))) | {"prior_inclusion": prior})
    models, _, _, weights = all_models(np.ones((300, 1)), problem, problem.exposure)
    weights *= models @ problem.widths <= most_terms
    search = Search(problem.exposure_space()._replace(most_terms=most_terms), 0.5, np.random.default_rng(0))
    assert_allclose(search.walk(100_000), weights @ models / weights.sum(), atol=0.02)


def test_bic_gives_the_bayes_factor_and_the_printed_rule_does_not():
    """Against integration under a prior with the information of one person, for which BIC is consistent."""
    rng, n = np.random.default_rng(3), 2000
    covariate = stats.zscore(rng.normal(size=n))
    exposure = 1.0 * (rng.random(n) < expit(0.1 * covariate))
    space = ExposureData(exposure, exposure, covariate[None], np.array([1])).exposure_space()
    without, with_it = (fit_model(space, np.array([chosen])) for chosen in (False, True))
    grid, signs = np.linspace(-0.5, 0.5, 81), 2 * exposure - 1
    log_likelihood = np.array([np.log(expit(signs * (a + grid[:, None] * covariate))).sum(axis=1) for a in grid])
    by_slope = integrate.trapezoid(np.exp(log_likelihood - log_likelihood.max()), grid, axis=0)
    exact = np.log(integrate.trapezoid(by_slope * stats.norm.pdf(grid, scale=2), grid) / by_slope[40])
    assert (bic(without) - bic(with_it)) / 2 == pytest.approx(exact, abs=0.05)
    printed = 2 * (with_it.log_likelihood - without.log_likelihood) - 2 * np.log(n)
    assert abs(printed - exact) > 3


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.lists(st.booleans(), min_size=7, max_size=7))
def test_a_fit_matches_plain_maximum_likelihood(seed, chosen):
    space, included = drawn(seed).exposure_space(), np.array([*chosen, False])
    fit = fit_model(space, included, np.random.default_rng(seed).normal(0, 3, 9))
    (beta,), (information,), (criterion,) = plain_fits(space.terms.T, space.response, np.append(True, included)[None])
    assert_allclose(fit.coefficients, beta, atol=1e-3)
    assert_allclose(fit.factor @ fit.factor.T, information[np.ix_(fit.used, fit.used)], atol=0.05)
    assert bic(fit) == pytest.approx(criterion, abs=1e-4)
    assert not is_separated(space, fit)
    risk, terms = expit(beta @ space.terms), space.terms[[*fit.used, 8]]
    score = terms @ (space.response - risk)
    expected = score @ np.linalg.solve(terms * risk * (1 - risk) @ terms.T, score)
    assert score_statistic(space.terms, fit, 8) == pytest.approx(expected, rel=0.01, abs=0.01)


@settings(deadline=None, derandomize=True)
@given(st.lists(st.integers(-5, 30), min_size=1, max_size=60))
def test_quintiles_follow_the_ranks_and_keep_ties_together(values):
    assert_array_equal(quintiles(np.double(values)), np.floor(5 * (stats.rankdata(values) - 0.5) / len(values)))


def test_intervals_without_covariates_are_those_of_the_two_by_two_table():
    problem = drawn(4, n=2000)
    space = problem.outcome_space()
    mode, covariance = effects_of(space, fit_model(space, np.zeros(8, bool)))
    found = estimates_of(mode[None, None], covariance[None, None], 0)
    counts, limits = pd.crosstab(problem.exposure, problem.outcome).to_numpy(), np.array([-1.96, 1.96])
    risks = counts[:, 1] / counts.sum(axis=1)
    difference = np.diff(risks) + limits * np.sqrt(np.sum(risks * (1 - risks) / counts.sum(axis=1)))
    assert_allclose(found["average_causal_effect"]["interval"], difference, atol=1e-3)
    woolf = np.exp(np.diff(logit(risks)) + limits * np.sqrt(np.sum(1 / counts)))
    for name in ("odds_ratio", "marginal_odds_ratio"):
        assert_allclose(found[name]["interval"], woolf, rtol=0.005)


def test_the_delta_method_matches_draws_of_the_coefficients():
    problem = drawn(5, n=1000)
    space = problem.outcome_space()
    set_strata(space, problem.terms[0])
    fit = fit_model(space, np.ones(8, bool))
    draws = np.random.default_rng(0).multivariate_normal(
        fit.coefficients, np.linalg.inv(fit.factor @ fit.factor.T), 4000
    )
    unexposed = draws @ space.terms - draws[:, 1:2] * problem.exposure
    risks = [expit(unexposed + level * draws[:, 1:2]).mean(axis=1) for level in (0, 1)]
    assert_allclose(effects_of(space, fit)[1], np.cov([*logit(risks), draws[:, 1]]), rtol=0.1, atol=3e-4)


def test_the_interval_includes_the_spread_between_models():
    modes = np.zeros((1, 8, 3))
    modes[0, ::2, 2] = 2
    found = estimates_of(modes, np.broadcast_to(0.01 * np.eye(3), (1, 8, 3, 3)), 0)["odds_ratio"]
    assert_allclose(np.log([found["estimate"], *found["interval"]]), [1, -0.1645, 2.1645], atol=0.005)


def test_quick_validation():
    assert "All criteria are met." in run_script("tools/validation/validate_effect.py", "--quick")
