"""The tails of SKAT (Wu et al. 2011) and SKAT-O (Lee, Wu and Lin 2012), for one trait or several.

Each of `df` whitened traits has weighted scores u ~ N(0, V). With B its standardised burden, u = vB + e, where e is
independent of B. Along e's principal axes, which have the variances λ, v has the squared components ν². So given
x = ΣB², the SKAT statistic Q = Σ|u|² has the cumulant function, at t = s / 2,

    -df/2 Σ log(1 - sλ) + s x N(s) / 2,    N(s) = Σ ν² / (1 - sλ),

and SKAT-O's statistics, which are multiples of Q + κx, have

    -df/2 Σ log(1 - sλ) - df/2 log(1 - sκ - s N(s)).

One decomposition thus serves every ρ, and the law of their smallest p-value is an integral over x of saddlepoint tails.
"""

import math

import numpy as np
from scipy import special

from bcmap.kernels.jit import kernel, vector_kernel
from bcmap.tails.distributions import chi2_quantile

RHO = np.array([0, 0.01, 0.04, 0.09, 0.16, 0.25, 0.5])  # And 1, which is the burden test.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)
_ONLY_BURDEN = 1e-6  # With a smaller share of the variance in e, all the tests are one.
_NEAR_MEAN = 1e-3  # In standard deviations. Nearer than this, r* is 0 / 0.
_MARGINAL = -1.0  # In place of x.

Axes = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
"""`starts`, and λ and ν² from each of them to the next, in units of tr V; and each set's κ / (ρ / (1 - ρ))."""


def axes_of(covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The last three of `Axes` for a stack of V with trace 1."""
    sums = covariances.sum(axis=2)
    total = np.maximum(sums.sum(axis=1), 1e-12)
    along = sums / np.sqrt(total)[:, None]
    values, vectors = np.linalg.eigh(covariances - along[:, :, None] * along[:, None, :])
    return np.maximum(values, 0), np.einsum("sj,sjk->sk", along, vectors) ** 2, total


def log_skat_tails(
    axes: Axes, statistic: np.ndarray, log_p_burden: np.ndarray, df: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """SKAT's and SKAT-O's. `statistic` is Q in units of tr V, and x is the χ² that has the burden's p-value."""
    starts, values, squares, total = axes
    kappa, n_traits = total[:, None] * RHO / (1 - RHO), df.astype(float)
    statistics = statistic[:, None] + kappa * chi2_quantile(log_p_burden, df)[:, None]
    log_p = special.log_ndtr(-_deviates(starts, values, squares, n_traits, kappa, statistics))
    least = np.minimum(log_p.min(axis=1), np.minimum(log_p_burden, -1e-9))
    # Beyond this root of x the burden test alone is as extreme. Below it, some Q + κx must reach its quantile.
    reach = np.sqrt(chi2_quantile(least, df))[:, None]
    roots, half = reach * (_NODES + 1) / 2, df[:, None] / 2
    deviates = _given_burden(starts, values, squares, n_traits, kappa, -special.ndtri_exp(least), roots**2)
    density = special.xlogy(2 * half - 1, roots) - roots**2 / 2 - (half - 1) * math.log(2) - special.gammaln(half)
    others = np.exp(np.minimum(density + special.log_ndtr(-deviates) - least[:, None], 50)) * reach @ _WEIGHTS / 2
    optimal = np.minimum(least + np.log1p(np.minimum(others, len(RHO))), 0)
    same = np.add.reduceat(values, starts[:-1]) < _ONLY_BURDEN
    return np.where(same, log_p_burden, log_p[:, 0]), np.where(same, log_p_burden, optimal)


@kernel
def _deviates(
    starts: np.ndarray, values: np.ndarray, squares: np.ndarray, df: np.ndarray, kappa: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    out = np.empty_like(targets)
    for row in range(len(out)):
        law = values[starts[row] : starts[row + 1]], squares[starts[row] : starts[row + 1]], df[row]
        for r in range(out.shape[1]):
            out[row, r] = _deviate(law, kappa[row, r], _MARGINAL, targets[row, r], 0.0)[0]
    return out


@kernel
def _given_burden(
    starts: np.ndarray,
    values: np.ndarray,
    squares: np.ndarray,
    df: np.ndarray,
    kappa: np.ndarray,
    wanted: np.ndarray,
    x: np.ndarray,
) -> np.ndarray:
    """At each x, the deviate of the least Q with which one of the statistics has the deviate `wanted`."""
    out, quantiles = np.empty(x.shape), np.empty(kappa.shape[1])
    for row in range(len(out)):
        law = values[starts[row] : starts[row + 1]], squares[starts[row] : starts[row + 1]], df[row]
        for r in range(len(quantiles)):
            quantiles[r] = _quantile(law, kappa[row, r], wanted[row])
        s = 0.0
        for node in range(x.shape[1]):
            least = np.inf
            for r in range(len(quantiles)):
                least = min(least, quantiles[r] - kappa[row, r] * x[row, node])
            out[row, node], s, _ = _deviate(law, 0.0, x[row, node], least, s)
    return out


@kernel
def _quantile(law: tuple, kappa: float, wanted: float) -> float:
    """Newton's method on the square root, from Wilson and Hilferty's approximation."""
    mean, slope, _ = _derivatives(law, kappa, _MARGINAL, 0.0)
    spread = math.sqrt(2 * slope) / (3 * mean)
    root, s = math.sqrt(mean) * max(1 - spread**2 + min(wanted, 6.0) * spread, 0.1) ** 1.5, 0.0
    for _ in range(50):
        deviate, s, rise = _deviate(law, kappa, _MARGINAL, root**2, s)
        root = max(root + (wanted - deviate) / (2 * root * rise), root / 2)
        if not abs(wanted - deviate) > 0.01:
            break
    return root**2


@kernel
def _deviate(law: tuple, kappa: float, x: float, target: float, s: float) -> tuple[float, float, float]:
    """Barndorff-Nielsen's r* at `target`, the saddlepoint, which is sought from `s`, and about the slope of r*."""
    if target <= 0:
        return -np.inf, 0.0, 1.0
    low, high, mean, slope, last = -np.inf, np.inf, 0.0, 0.0, 0.0
    for _ in range(200):
        mean, slope, last = _derivatives(law, kappa, x, s)
        if (mean - target) ** 2 < 1e-6 * slope and mean < np.inf:
            break
        if s < -1e9 or (s > 1e9 and mean < target):  # Outside the support.
            return math.copysign(np.inf, s), 0.0, 1.0
        low, high = (s, high) if mean < target else (low, s)
        s += mean * (target - mean) / (target * slope + 1e-300)  # The mean's inverse is nearly linear.
        if not low < s < high:
            s = (low + high) / 2 if low > -np.inf else min(2 * high - 1, 0.0)
    if abs(s) * math.sqrt(slope / 2) < _NEAR_MEAN:
        s = _NEAR_MEAN / math.sqrt(slope / 2)
        mean, slope, last = _derivatives(law, kappa, x, s)
    logs, product = 0.0, 1.0
    for value in law[0]:
        product *= 1 - s * value
        if not 1e-200 < product < 1e200:
            logs, product = logs + math.log(product), 1.0
    twice_cgf = -law[2] * (logs + math.log(product * last)) if x < 0 else last - law[2] * (logs + math.log(product))
    root = math.copysign(math.sqrt(max(s * mean - twice_cgf, 1e-300)), s)
    rise = s / (2 * root)
    return root + math.log(s * math.sqrt(slope / 2) / root) / root + (target - mean) * rise, s, rise


@vector_kernel
def _derivatives(law: tuple, kappa: float, x: float, s: float) -> tuple[float, float, float]:
    """The tilted mean, which is infinite beyond a pole; its slope in s; and 1 - sκ - sN(s), or given x, s x N(s)."""
    values, squares, df = law
    plain = squared = pull = pull_slope = pull_curve = 0.0
    beyond = 0
    for k in range(len(values)):
        inverse = 1 / (1 - s * values[k])
        tilted, part = values[k] * inverse, squares[k] * inverse
        plain, squared, beyond = plain + tilted, squared + tilted * tilted, beyond + (s * values[k] >= 1)
        pull, pull_slope, pull_curve = pull + part, pull_slope + part * inverse, pull_curve + part * inverse * tilted
    gap = 1 - s * (kappa + pull)
    if beyond or (x < 0 and gap <= 0):
        return np.inf, np.inf, np.nan
    if x >= 0:
        return df * plain + x * pull_slope, df * squared + 2 * x * pull_curve, s * x * pull
    ratio = (kappa + pull_slope) / gap
    return df * (plain + ratio), df * (squared + 2 * pull_curve / gap + ratio**2), gap
