"""Chain diagnostics on processes whose autocorrelation is known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from bcmap.runtime.chains import effective_size, r_hat


def autoregressive(correlation, shape, seed=0):
    noise = np.random.default_rng(seed).standard_normal(shape)
    noise[:, 0] /= np.sqrt(1 - correlation**2)
    return lfilter([1], [1, -correlation], noise, axis=1)


@pytest.mark.parametrize("correlation", [-0.3, 0, 0.5, 0.9])
@pytest.mark.parametrize("chains", [1, 4])
def test_effective_size_of_an_autoregression(correlation, chains):
    draws = autoregressive(correlation, (chains, 8000 // chains, 40))
    assert effective_size(draws).mean() == pytest.approx(8000 * (1 - correlation) / (1 + correlation), rel=0.08)
    assert r_hat(draws).max() < 1.05


def test_chains_that_disagree_or_drift_are_noticed():
    draws = autoregressive(0, (2, 1000))
    for flawed in (draws + np.array([[0], [2]]), draws[:1] + np.linspace(0, 4, 1000)):
        assert r_hat(flawed) > 1.3
        assert effective_size(flawed) < 20


def test_constants_stuck_chains_and_short_chains():
    constant = np.full((2, 50, 3), 0.1)
    assert r_hat(constant).tolist() == [1] * 3
    assert effective_size(constant).tolist() == [100] * 3
    assert r_hat(np.repeat([[False], [True]], 50, axis=1).astype(int)) == np.inf
    assert np.isnan(r_hat(constant[:, :3])).all()
    assert np.isnan(effective_size(constant[:, :3])).all()


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(1, 3), st.integers(4, 41), st.floats(0.01, 100), st.floats(-100, 100))
def test_units_and_neighbouring_quantities_do_not_matter(chains, length, scale, shift):
    draws = autoregressive(0.5, (chains, length, 2, 3), seed=length)
    for diagnostic in (r_hat, effective_size):
        assert diagnostic(draws).shape == (2, 3)
        assert diagnostic(draws)[1, 2] == pytest.approx(diagnostic(scale * draws[:, :, 1, 2] + shift))
