"""Natural logarithms of upper tails, right far beyond the smallest float."""

import math

import numpy as np
from scipy import special

from bcmap.kernels.jit import kernel, vector_kernel

_UNDERFLOW = 1e-280
_FAR = 1200  # A χ² whose tail nears underflow.
_NEARLY_SYMMETRIC = 1e-5


def neg_log_10(log_p: np.ndarray) -> np.ndarray:
    return np.abs(np.minimum(log_p, 0)) / math.log(10)


def log_gamma_tail(shape: np.ndarray, x: np.ndarray, *, upper: bool = True) -> np.ndarray:
    """The log of the upper or lower tail of Gamma(shape, 1) at x ≥ 0. The arrays have one dimension."""
    tail = special.gammaincc(shape, x) if upper else special.gammainc(shape, x)
    result = np.log(np.maximum(tail, _UNDERFLOW))
    for i in np.flatnonzero(tail < _UNDERFLOW):
        result[i] = (_far_upper_tail if upper else _far_lower_tail)(float(shape[i]), float(x[i]))
    return result


def _far_upper_tail(a: float, x: float) -> float:
    """Legendre's continued fraction, from the inside out. This far into the tail 60 terms are ample."""
    fraction = 0.0
    for k in range(60, 0, -1):
        fraction = k * (a - k) / (x + 2 * k + 1 - a + fraction)
    return a * math.log(x) - x - math.lgamma(a) - math.log(x + 1 - a + fraction)


def _far_lower_tail(a: float, x: float) -> float:
    if x == 0:
        return -math.inf
    terms = np.cumprod(x / (a + np.arange(1, 100 + 40 * x / (a - x))))
    return a * math.log(x) - x - math.lgamma(a + 1) + math.log1p(terms.sum())


def log_chi2_tail(statistic: np.ndarray, df: np.ndarray) -> np.ndarray:
    """For whole `df`."""
    result = _log_chi2_tail(np.ascontiguousarray(statistic, float), np.ascontiguousarray(df, np.int64))
    if len(far := np.flatnonzero(statistic > _FAR)):
        result[far] = log_gamma_tail(df[far] / 2, statistic[far] / 2)
    return result


@kernel
def _log_chi2_tail(statistic: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Each two degrees of freedom add a term of a Poisson series."""
    out = np.empty(len(df))
    for i in range(len(df)):
        x, odd = statistic[i] / 2, df[i] & 1
        tail, term = math.erfc(math.sqrt(x)) if odd else 0.0, math.exp(-x) if df[i] > 1 else 0.0
        term *= 2 * math.sqrt(x / math.pi) if odd else 1.0
        for k in range(df[i] // 2):
            tail, term = tail + term, term * x / (k + 1 + odd / 2)
        out[i] = math.log(tail)
    return out


def log_normal_two_sided(z: np.ndarray) -> np.ndarray:
    return log_chi2_tail(np.ravel(z**2), np.ones(z.size, np.int64)).reshape(z.shape)


def chi2_quantile(log_p: np.ndarray, df: np.ndarray) -> np.ndarray:
    """The inverse of `log_chi2_tail`."""
    statistic = special.chdtri(df, np.exp(np.minimum(log_p, 0)))
    if len(far := np.flatnonzero(log_p < math.log(_UNDERFLOW))):
        statistic[far] = -2 * log_p[far]
        for _ in range(8):
            statistic[far] += 2 * (log_chi2_tail(statistic[far], df[far]) - log_p[far])
    return statistic


def log_pearson3_tail(z: np.ndarray, skewness: np.ndarray) -> np.ndarray:
    """The upper tail at z of the Pearson type III distribution with mean 0 and variance 1.

    With negative skewness its support ends at z = -2 / skewness, which a real statistic can pass. The result there is
    no smaller than the normal tail at that point or at z, whichever is further out.
    """
    result = special.log_ndtr(-z)
    for sign in (1, -1):
        here = sign * skewness > _NEARLY_SYMMETRIC
        if here.any():
            shape = 4 / skewness[here] ** 2
            tail = log_gamma_tail(shape, np.maximum(shape + 2 * z[here] / skewness[here], 0), upper=sign > 0)
            floor = -np.inf if sign > 0 else special.log_ndtr(-np.maximum(z[here], -2 / skewness[here]))
            result[here] = np.maximum(tail, floor)
    return result


def log_mixture_tail(statistics: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The upper tail of Σ weights × χ²(1) for each row, by Barndorff-Nielsen's saddlepoint approximation."""
    return special.log_ndtr(-_mixture_deviates(np.ascontiguousarray(statistics), np.ascontiguousarray(weights)))


@kernel
def _mixture_deviates(statistics: np.ndarray, weights: np.ndarray) -> np.ndarray:
    deviates = np.empty(len(statistics))
    for row, statistic in enumerate(statistics):
        deviates[row] = -np.inf if statistic <= 0 else _mixture_deviate(statistic, weights[row])
    return deviates


@vector_kernel
def _mixture_deviate(statistic: float, weights: np.ndarray) -> float:
    """r*. With the largest weight as the unit, the saddlepoint t is sought as gap = 1 - 2t, which is exact near 0."""
    largest = 0.0
    for weight in weights:
        largest = max(largest, weight)
    statistic /= largest
    gap = 1 / statistic  # Left of the root, from where Newton's method on this convex function cannot overshoot.
    total = squares = cubes = logs = 0.0
    for _ in range(500):
        total = squares = cubes = 0.0
        for i in range(len(weights)):
            tilted = weights[i] / (largest - weights[i] + gap * weights[i])
            total, squares, cubes = total + tilted, squares + tilted**2, cubes + tilted**3
        if total - statistic < 1e-13 * gap * squares:
            break
        gap += (total - statistic) / squares
    tilt = (1 - gap) / 2
    scaled = tilt * math.sqrt(2 * squares)
    if abs(scaled) < 1e-3:
        return scaled + 8 * cubes / (2 * squares) ** 1.5 / 6
    for weight in weights:
        logs += math.log((largest - weight + gap * weight) / largest)
    root = math.copysign(math.sqrt(2 * tilt * statistic + logs), tilt)
    return root + math.log(scaled / root) / root
