"""The survival and ordinal likelihoods against plain ones."""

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
from tests.support.likelihoods import cox_log_likelihood, drawn, hessian, ordinal_log_likelihood, plain_fit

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
    assert likelihood.firth(offset, np.empty((n, 0)), genotype)[0] == pytest.approx(expected, abs=0.01)
    carriers = Carriers(np.array([0, 25]), np.arange(25, dtype=np.int32), np.ones(25, np.float32))
    grouped = RiskGroups.of(likelihood.at(offset).trials, np.ones(n, bool)).firth(carriers)
    assert grouped[0, 0] == pytest.approx(expected, rel=0.03)
