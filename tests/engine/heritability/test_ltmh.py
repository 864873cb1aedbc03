"""LTMH against SciPy's normal integrals, against enumeration, and on awkward families."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.integrate import quad
from scipy.optimize import brentq, minimize
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri
from scipy.stats import multivariate_normal, norm

from bcmap.errors import AnalysisError
from bcmap.heritability.ltmh import ascent, estimate, fit
from bcmap.heritability.ltmh.checks import LARGEST_FAMILY
from bcmap.heritability.ltmh.null import _Moments
from bcmap.heritability.ltmh.orthant import Orthants
from tests.support.liability_families import extended, likelihood_of, nuclear, published_study, random_study, study_of
from tests.support.scripts import run_script

TWINS = np.ones((2, 2))
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)


def siblings(count):
    return nuclear(count)[2:, 2:]


def reference_log_p(block, signs, means, h2):
    covariance = (h2 * block + (1 - h2) * np.eye(len(block))) * np.outer(signs, signs)
    return np.log(multivariate_normal(cov=covariance, seed=0, abseps=1e-7, maxpts=100_000).cdf(signs * means))


def sibling_log_p(signs, means, h2):
    """Siblings are independent given one shared normal. The last axis is the sibship."""
    given_shared = log_ndtr(signs[..., None] * (means[..., None] + np.sqrt(h2 / 2) * NODES) / np.sqrt(1 - h2 / 2))
    return logsumexp(given_shared.sum(axis=-2), b=WEIGHTS / WEIGHTS.sum(), axis=-1)


def sibships(probands, count=150):
    """Sibships of four whose first `probands` members are probands, and their exact conditional likelihood."""
    problem, kinship = random_study([siblings(4)] * count, 0.5, np.random.default_rng(1))
    signs = 2 * problem.values.reshape(-1, 4) - 1

    def log_likelihood(theta):
        means = (problem.design @ theta[:-1]).reshape(-1, 4)
        condition = sibling_log_p(signs[:, :probands], means[:, :probands], theta[-1])
        return (sibling_log_p(signs, means, theta[-1]) - condition).sum()

    return (replace(problem, proband=np.tile(np.arange(4) < probands, count)), kinship), log_likelihood


def gradient_of(function, at, step=1e-4):
    return np.array([(function(at + move) - function(at - move)) / (2 * step) for move in step * np.eye(len(at))])


def best_of(function, start):
    return minimize(lambda x: -function(x), start, method="Nelder-Mead", options={"xatol": 1e-5, "fatol": 1e-8})


def awkward_study(rng, copies=1):
    """Singletons, twins, inbreeding and noisy kinships, with no, one or several probands."""
    inbred = siblings(3) + 0.2
    noise = rng.normal(0, 0.02, (4, 4))
    blocks = [np.eye(1), TWINS, inbred, nuclear(2) + noise + noise.T, extended(6, rng), nuclear(1)] * copies
    problem, kinship = random_study(blocks, 0.5, rng)
    return blocks, (replace(problem, proband=rng.random(len(problem.values)) < 0.3), kinship)


@settings(max_examples=15)
@given(size=st.integers(1, 6), h2=st.floats(0, 1), seed=st.integers(0, 1000))
def test_the_statuses_probabilities_sum_to_one_and_keep_their_margins(size, h2, seed):
    rng = np.random.default_rng(seed)
    signs, means = np.array(list(itertools.product([-1.0, 1.0], repeat=size))), rng.normal(-1, 1, size)
    orthants = Orthants(np.tile(extended(size, rng) - np.eye(size), (len(signs), 1, 1)), signs)
    chances = np.exp(orthants.log_probability(np.tile(means, (len(signs), 1)), h2, 1024, rng))
    assert chances.sum() == pytest.approx(1, abs=3e-3)
    assert chances @ (signs > 0) == pytest.approx(ndtr(means), rel=0.01)


@pytest.mark.parametrize(("size", "h2", "mean"), [(3, 0.3, -1), (5, 0.95, -3.5), (40, 0.6, -1)])
def test_integral_and_derivatives_match_quadrature(size, h2, mean):
    rng = np.random.default_rng(size)
    signs, means = np.where(np.arange(size) < 2 + size // 8, 1.0, -1.0), rng.normal(mean, 0.5, size)
    orthants = Orthants((siblings(size) - np.eye(size))[None], signs[None])
    log_p, by_mean, by_h2 = orthants.with_derivatives(means[None], h2, 8192, rng)
    expected = gradient_of(lambda x: sibling_log_p(signs, x[:-1], x[-1]), np.append(means, h2))
    assert log_p[0] == pytest.approx(sibling_log_p(signs, means, h2), abs=3e-3)
    assert np.append(by_mean, by_h2) == pytest.approx(expected, rel=0.01, abs=0.01)


def test_discordant_twins_near_the_bound():
    h2, mean = 0.99, -1.3
    exact = quad(lambda x: norm.pdf(x) * ndtr(-(mean + h2 * x) / np.sqrt(1 - h2**2)), -mean, 3)[0]
    orthants = Orthants((TWINS - np.eye(2))[None], np.array([[1.0, -1.0]]))
    found = orthants.log_probability(np.full((1, 2), mean), h2, 1024, np.random.default_rng(0))
    assert found[0] == pytest.approx(np.log(exact), abs=5e-3)


@pytest.mark.parametrize("h2", [0, 0.6])
def test_conditional_likelihood_of_awkward_families_in_any_order(h2):
    rng = np.random.default_rng(4)
    blocks, (problem, kinship) = awkward_study(rng)
    theta, expected = np.array([-0.7, 0.3, h2]), 0
    signs, means = 2 * problem.values - 1, problem.design @ theta[:-1]
    for block, rows in zip(blocks, np.split(np.arange(len(signs)), np.cumsum(list(map(len, blocks)))), strict=False):
        expected += reference_log_p(block, signs[rows], means[rows], h2)
        if (known := problem.proband[rows]).any():
            expected -= reference_log_p(block[np.ix_(known, known)], signs[rows][known], means[rows][known], h2)
    order = rng.permutation(len(signs))
    shuffled = replace(problem, **{name: getattr(problem, name)[order] for name in ("values", "design", "proband")})
    likelihood = likelihood_of((shuffled, kinship[order][:, order]))
    likelihood.points = 8192
    value, score = likelihood.evaluate(theta)
    assert value == pytest.approx(expected, abs=2e-3)
    slopes = gradient_of(lambda x: likelihood.evaluate(x)[0], theta + np.array([0, 0, 2e-4]))
    assert score == pytest.approx(slopes, abs=0.01)


@pytest.mark.parametrize("probands", [0, 1, 2])
def test_estimates_errors_interval_and_test_match_the_exact_likelihood(probands):
    study, exact = sibships(probands)
    found, best = estimate(*study), best_of(exact, [-1, 0, 0.4])
    covariance = np.linalg.inv(-gradient_of(lambda x: gradient_of(exact, x), best.x, 1e-3))
    errors = np.sqrt(np.diag(covariance))
    assert found.convergence["converged"]
    assert np.abs((np.append(found.coefficients, found.h2) - best.x) / errors).max() < 0.05
    assert found.h2_error == pytest.approx(errors[-1], rel=0.02)
    assert found.coefficient_covariance == pytest.approx(covariance[:2, :2], rel=0.03, abs=2e-5)

    low, high = found.h2_interval
    for limit, on_bound in ((low, low == 0), (high, high == 1)):
        fall = 2 * (best_of(lambda x, h2=limit: exact(np.append(x, h2)), best.x[:2]).fun - best.fun)
        assert fall < 3.84 if on_bound else fall == pytest.approx(3.84, abs=0.15)

    null = np.insert(best_of(lambda x: exact(np.insert(x, 1, 0)), best.x[[0, 2]]).x, 1, 0)
    score = gradient_of(exact, null)
    statistic = score @ np.linalg.solve(-gradient_of(lambda x: gradient_of(exact, x), null, 1e-3), score)
    assert -ndtri(np.exp(found.coefficient_log_p[1]) / 2) == pytest.approx(np.sqrt(statistic), rel=0.03)


def test_a_given_prevalence_is_the_mean_risk_and_the_maximum_respects_it():
    (problem, kinship), exact = sibships(1)
    signs = 2 * problem.values[::4] - 1

    def completed(x):
        def surplus(intercept):
            means = (intercept + x[0] * problem.design[:, 1]).reshape(-1, 4)
            weights = np.where(signs > 0, 0.17, 0.83) / ndtr(signs * means[:, 0])
            return weights @ (ndtr(means[:, 1:]).mean(axis=1) - 0.17)

        return np.append(brentq(surplus, -4, 2), x)

    found = estimate(replace(problem, prevalence=0.17), kinship)
    best = completed(best_of(lambda x: exact(completed(x)), [0, 0.4]).x)
    assert np.append(found.coefficients, found.h2) == pytest.approx(best, abs=5e-3)


def test_moments_of_the_h2_score_match_enumeration():
    rng = np.random.default_rng(0)
    blocks, proband = [siblings(4) + 0.1, nuclear(2)], np.isin(np.arange(8), [0, 4, 6])
    values, covariate = np.array([1.0, 0, 0, 1, 1, 0, 0, 0]), rng.normal(size=(8, 1))
    likelihood = likelihood_of(study_of(blocks, values, covariate, proband=proband))
    theta, direction, chances, scores = np.array([-0.9, 0.4, 0]), np.array([0.3, -0.2, 1]), [], []
    for statuses in itertools.product([-1.0, 1.0], repeat=5):
        signs = likelihood.families.signs.copy()
        signs[~proband] = statuses
        value, score = replace(likelihood, families=replace(likelihood.families, signs=signs)).evaluate(theta)
        chances.append(np.exp(value))
        scores.append(score)
    chances, scores, moments = np.array(chances), np.array(scores), _Moments(likelihood, theta)
    assert chances @ scores == pytest.approx(0, abs=1e-12)
    assert moments.information() == pytest.approx((scores.T * chances) @ scores)
    assert moments.third(direction) == pytest.approx(chances @ (scores @ direction) ** 3)


def test_risks_match_quadrature():
    (problem, kinship), _ = sibships(1)
    found = estimate(problem, kinship)
    signs, means = 2 * problem.values.reshape(-1, 4) - 1, (problem.design @ found.coefficients).reshape(-1, 4)
    assert found.per_sample["risk"] == pytest.approx(ndtr(means).ravel())
    for place in range(4):
        joint = sibling_log_p(np.where(np.arange(4) == place, 1, signs), means, found.h2)
        others = sibling_log_p(np.delete(signs, place, 1), np.delete(means, place, 1), found.h2)
        assert found.per_sample["risk_given_relatives"][place::4] == pytest.approx(np.exp(joint - others), rel=0.01)
    table, mean = {row["relatives"]: row for row in found.details["risk_given_relatives"]}, found.coefficients[0]
    trio = np.exp(reference_log_p(nuclear(1), np.ones(3), np.full(3, mean), found.h2))
    pair = np.exp(sibling_log_p(np.ones(2), np.full(2, mean), found.h2))
    assert table["both parents affected"]["risk"] == pytest.approx(trio / ndtr(mean) ** 2, rel=2e-3)
    assert table["an affected parent or sibling"]["relative_risk"] == pytest.approx(pair / ndtr(mean) ** 2, rel=2e-3)


def test_the_seed_fixes_the_result_and_matters_little():
    problem, kinship = awkward_study(np.random.default_rng(2), 40)[1]
    first, again, other = (estimate(replace(problem, seed=seed), kinship) for seed in (0, 0, 1))
    assert (first.h2, first.h2_interval, first.details) == (again.h2, again.h2_interval, again.details)
    assert 0 < abs(first.h2 - other.h2) < 0.1 * first.h2_error
    json.dumps([first.h2_interval, first.h2_test, first.details, first.convergence], allow_nan=False)


@pytest.mark.parametrize(
    ("block", "pairs", "bound"),
    [
        (siblings(2), [[1, 0], [0, 0]], 0),
        (siblings(2), [[1, 1], [0, 0]], 1),
        (TWINS, [[1, 1], [0, 0]], 0.99),
        (np.array([[1, 1.03], [1.03, 1]]), [[1, 1], [0, 0]], 0.99),
    ],
)
@pytest.mark.parametrize("prevalence", [None, 0.4])
def test_estimates_on_a_bound(block, pairs, bound, prevalence):
    found = estimate(*study_of([block] * 80, np.ravel(pairs * 40), np.empty((160, 0)), prevalence))
    low, high = found.h2_interval
    assert found.h2 == pytest.approx(bound)
    assert found.h2 in (low, high)
    assert low < high
    assert np.isnan(found.h2_error)
    assert found.convergence["converged"]
    assert (found.h2_test["p"] < 0.5) == (bound > 0)
    assert found.h2_boundary == ("upper" if bound else "lower")


def test_a_proband_and_one_sibling_need_the_prevalence():
    values = np.column_stack([np.ones(200), np.arange(200) < 40]).ravel()
    problem, kinship = study_of([siblings(2)] * 200, values, np.empty((400, 0)), proband=np.arange(400) % 2 == 0)
    with pytest.raises(AnalysisError, match="Give --prevalence"):
        estimate(problem, kinship)
    found = estimate(replace(problem, prevalence=0.1), kinship)
    exact = brentq(lambda h2: sibling_log_p(np.ones(2), np.full(2, ndtri(0.1)), h2) - np.log(0.1 * 0.2), 0, 1)
    assert found.h2 == pytest.approx(exact, abs=5e-3)
    assert found.coefficients[0] == pytest.approx(ndtri(0.1))
    assert np.isnan(found.details["prevalence_test"]["p"])


def test_unmarked_probands_are_noticed(caplog):
    problem, kinship = published_study(np.random.default_rng(0), 0.4, True, families=150)[0]
    estimate(problem, kinship)
    assert not caplog.text
    estimate(replace(problem, proband=None), kinship)
    assert "do not fit a prevalence of 0.1" in caplog.text


@pytest.mark.parametrize("cause", ["integration", "iterations"])
def test_failure_to_converge_is_reported(cause, monkeypatch, caplog):
    study = sibships(0, 60)[0]
    if cause == "integration":
        monkeypatch.setattr(fit, "_integration_error", lambda *_: 0.3)
        monkeypatch.setattr(fit, "_MOST_POINTS", 256)
    else:
        monkeypatch.setattr(fit, "maximise", lambda *given: replace(ascent.maximise(*given), converged=False))
    found = estimate(*study)
    assert not found.convergence["converged"]
    assert found.convergence["integration_points"] == (256 if cause == "integration" else 64)
    assert "did not converge" in caplog.text


def test_unusable_data_is_refused():
    problem, kinship = sibships(1, 60)[0]
    count = len(problem.values)
    chain = sparse.csr_array(sparse.diags_array([0.1, 1, 0.1], offsets=[-1, 0, 1], shape=(count, count)))
    few_controls = (problem.values == 0) & (np.arange(count) < 20)

    def with_covariate(column):
        return replace(problem, design=np.column_stack([problem.design, (column - column.mean()) / column.std()]))

    for message, *study in (
        (f"family of p0 has 240 people.* at most {LARGEST_FAMILY}", problem, chain),
        ("No two people", problem, sparse.eye_array(count, format="csr")),
        ("Everyone who has a relative is a proband", replace(problem, proband=np.ones(count, bool)), kinship),
        ("not probands are controls", replace(problem, proband=problem.values == 1), kinship),
        ("a covariate is constant", with_covariate(problem.proband), kinship),
        ("predict disease perfectly", with_covariate(few_controls), kinship),
        ("predict disease perfectly", replace(with_covariate(problem.values), prevalence=0.1), kinship),
    ):
        with pytest.raises(AnalysisError, match=message):
            estimate(*study)


def test_quick_validation():
    assert "All criteria are met." in run_script("tools/validation/validate_ltmh.py", "--quick")
