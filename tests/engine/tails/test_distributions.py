"""Log tails against mpmath, far beyond the smallest float."""

import mpmath
import numpy as np
import pytest
from scipy import stats

from bcmap.tails.distributions import log_chi2_tail, log_normal_two_sided, log_pearson3_tail, neg_log_10


@pytest.fixture(autouse=True)
def _many_digits():
    with mpmath.workdps(50):
        yield


def log_gamma_integral(shape, x, direction):
    """The log of the Gamma density's integral from x outwards, by quadrature on the scale of its decay."""
    shape, x = mpmath.mpf(shape), mpmath.mpf(x)
    scale = 1 / (abs((shape - 1) / x - 1) + 1 / mpmath.sqrt(shape + 1))
    ends = sorted({k * scale if direction > 0 else min(k * scale, x) for k in (0, 1, 4, 16, 64, 256)})
    ratio = mpmath.quad(lambda t: (1 + direction * t / x) ** (shape - 1) * mpmath.exp(-direction * t), ends)
    return float((shape - 1) * mpmath.log(x) - x - mpmath.loggamma(shape) + mpmath.log(ratio))


def pearson3(z, skewness):
    return log_pearson3_tail(np.atleast_1d(z).astype(float), np.full(np.size(z), float(skewness)))


@pytest.mark.parametrize("df", [1, 2, 3, 20, 64])
def test_chi_square(df):
    statistics = np.array([0, 1e-3, 1, 30, 300, *range(1250, 1700, 25), 1e4, 1e6, 1e9])
    expected = [float(mpmath.log(mpmath.gammainc(df / 2, x / 2, regularized=True))) for x in statistics]
    assert log_chi2_tail(statistics, np.full(len(statistics), df)) == pytest.approx(expected, rel=1e-11, abs=1e-14)


def test_normal():
    z = np.array([0, 0.1, -2, 8, -37, 39, 1e3, -1e5])
    expected = [float(mpmath.log(mpmath.erfc(abs(x) / mpmath.sqrt(2)))) for x in z]
    assert log_normal_two_sided(z) == pytest.approx(expected, rel=1e-12, abs=1e-14)


@pytest.mark.parametrize("skewness", [1e-3, 0.05, 1, 2.8, 30])
def test_pearson3_skewed_to_the_right(skewness):
    z, shape = np.array([3, 30, 45, 100, 2000, 1e5]), 4 / skewness**2
    expected = [log_gamma_integral(shape, shape + 2 * value / skewness, 1) for value in z]
    assert pearson3(z, skewness) == pytest.approx(expected, rel=1e-7)
    assert min(expected) < -1000


@pytest.mark.parametrize(("skewness", "z"), [(-0.5, 1), (-0.05, 10), (-0.01, 40), (-0.01, 100), (-0.001, 300)])
def test_pearson3_skewed_to_the_left(skewness, z):
    shape = 4 / skewness**2
    assert pearson3(z, skewness) == pytest.approx(log_gamma_integral(shape, shape + 2 * z / skewness, -1), rel=1e-7)


@pytest.mark.parametrize("skewness", [-3, -0.5, -0.02, -1e-7, 0, 1e-7, 0.02, 3])
def test_pearson3_is_never_zero_and_never_rises(skewness):
    log_p = pearson3(np.linspace(-20, 300, 3201), skewness)
    assert np.isfinite(log_p).all()
    assert (log_p <= 0).all()
    assert (np.diff(log_p) <= 0).all()


@pytest.mark.parametrize("skewness", [-0.3, -2e-5, 0, 2e-5, 0.3, 2])
def test_pearson3_near_its_middle(skewness):
    z = np.linspace(-3, 3, 13)
    assert np.exp(pearson3(z, skewness)) == pytest.approx(stats.pearson3.sf(z, skewness), abs=1e-9)


def test_a_p_value_of_one_or_more_is_plain_zero():
    found = neg_log_10(np.array([0.5, 0, -0.0, -1000 * np.log(10)]))
    assert found == pytest.approx([0, 0, 0, 1000])
    assert not np.signbit(found).any()
