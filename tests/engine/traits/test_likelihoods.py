"""The survival and ordinal likelihoods against plain ones."""

from itertools import permutations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar
from scipy.special import expit

from bcmap.kernels.carriers import Carriers
from bcmap.traits.firth import RiskGroups
from bcmap.traits.ordinal import ProportionalOdds
from bcmap.traits.survival import PartialLikelihood
from bcmap.traits.ties import event_terms
from tests.support.likelihoods import (
    cox_log_likelihood,
    drawn,
    first_to_fail,
    hessian,
    ordinal_log_likelihood,
    plain_fit,
)

KINDS = {"survival": PartialLikelihood, "ordinal": ProportionalOdds}


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.integers(8, 40), st.sampled_from([0.2, 0.6, 1.0]), st.integers(1, 3))
def test_the_partial_likelihood_and_its_derivatives(seed, n, events, strata):
    rng = np.random.default_rng(seed)
    design, point = rng.standard_normal((n, 2)), rng.standard_normal(2)
    response = drawn("survival", design @ point, rng, events=events, strata=strata)
    profile = PartialLikelihood(response).at(design @ point)

    def height(x):
        return cox_log_likelihood(response, design @ x)

    assert profile.log_likelihood == pytest.approx(height(point), abs=1e-8)
    slopes = [(height(point + move) - height(point - move)) / 2e-5 for move in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(profile.residuals @ design, slopes, atol=1e-6)
    np.testing.assert_allclose(profile.information(design), -hessian(height, point), atol=1e-4)


def tied(ratios):
    return event_terms(np.array([0, len(ratios)]), ratios, np.empty((len(ratios), 0)))


@settings(max_examples=40)
@given(st.lists(st.floats(-25, 25), min_size=1, max_size=5))
def test_tied_events_have_the_summed_likelihood_of_their_orders(logarithms):
    ratios = np.exp(logarithms)
    orders = np.array(list(permutations(ratios)))
    expected = np.log(np.prod(orders / (1 + np.cumsum(orders, axis=1)), axis=1).sum())
    assert tied(ratios).log_likelihood == pytest.approx(expected, abs=1e-8)
    assert first_to_fail(ratios) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("count", [30, 20_000])
@pytest.mark.parametrize("survivors", [0.01, 1, 100, 1e7])
def test_very_many_equal_people_are_tied_in_any_order(count, survivors):
    ranks, found = np.arange(1, count + 1), tied(np.full(count, 1 / survivors))
    assert found.log_likelihood == pytest.approx(-np.log1p(survivors / ranks).sum(), rel=1e-9, abs=1e-5)
    assert found.scores.sum() == pytest.approx(np.sum(survivors / (survivors + ranks)), rel=1e-4)


def test_times_in_whole_years_leave_a_large_effect_whole():
    """Efron's method gives 1.39."""
    rng, n = np.random.default_rng(3), 30_000
    genotype = rng.binomial(2, 0.3, (n, 1)).astype(float)
    years = np.ceil(8 * rng.exponential(size=n) / np.exp(1.5 * genotype[:, 0]))
    response = np.column_stack([years, np.ones(n), np.zeros((n, 2))])
    assert PartialLikelihood(response).maximise(genotype)[0] == pytest.approx(1.5, abs=0.025)


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.integers(2, 7), st.sampled_from([0.1, 1, 4]))
def test_the_thresholds_are_the_best_and_the_weights_are_the_residuals_variance(seed, n_levels, spread):
    rng = np.random.default_rng(seed)
    levels, predictor = rng.permutation(np.arange(40) % n_levels), spread * rng.standard_normal(40)
    profile = (likelihood := ProportionalOdds(3.0 * levels[:, None])).at(predictor)
    assert profile.log_likelihood == pytest.approx(ordinal_log_likelihood(levels, predictor, profile.own))
    for move in 1e-3 * np.vstack([np.eye(n_levels - 1), -np.eye(n_levels - 1)]):
        assert ordinal_log_likelihood(levels, predictor, profile.own + move) < profile.log_likelihood
    chances = np.diff(expit(profile.own - predictor[:, None]), prepend=0, append=1)
    expected = (1 - np.sum(chances**3, axis=1)) / 3
    np.testing.assert_allclose(likelihood.expected_weights(profile, predictor, None), expected, atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_the_maximum_and_its_errors(kind):
    rng = np.random.default_rng(1)
    columns = rng.standard_normal((200, 2)) + np.array([0, 5])
    response, design = drawn(kind, columns @ [1, -0.5] + 2.5, rng), np.column_stack([np.ones(200), columns])
    coefficients, _, profile = KINDS[kind](response).maximise(design)
    found = coefficients[1:], np.sqrt(np.diag(profile.covariance(design)))[1:]
    np.testing.assert_allclose(found, plain_fit(kind, response, columns), rtol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("effect", [2.0, -20.0])
def test_firth_maximises_the_penalised_likelihood_even_if_no_carrier_is_affected(kind, effect):
    rng, n = np.random.default_rng(2), 3000
    genotype, offset = 1.0 * (np.arange(n) < 25), 0.5 * rng.standard_normal(n)
    likelihood = KINDS[kind](drawn(kind, offset + effect * genotype, rng, events=0.2))

    def penalised(slope):
        profile = likelihood.at(offset + slope * genotype)
        return profile.log_likelihood + np.log(profile.information(genotype[:, None]).item()) / 2

    expected = minimize_scalar(lambda slope: -penalised(slope), bounds=(-8, 8)).x
    assert likelihood.firth(offset, np.full((n, 1), n**-0.5), genotype)[0] == pytest.approx(expected, abs=0.01)
    carriers = Carriers(np.array([0, 25]), np.arange(25, dtype=np.int32), np.ones(25, np.float32))
    grouped = RiskGroups.of(likelihood.at(offset).trials, np.ones(n, bool)).firth(carriers)
    assert grouped[0, 0] == pytest.approx(expected, rel=0.03)
