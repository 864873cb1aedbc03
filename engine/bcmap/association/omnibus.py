"""One p-value from the joint test and each trait's own.

The statistic m is the smaller of the joint p-value and the Bonferroni p-value of the k traits. Each reaches m with
probability m at most, and they overlap, so the omnibus p-value lies between m and 2m. The factor is that of normal
scores, and m comes from the SPA. Where a few carriers drive every test the overlap is greater, which is conservative.
"""

import math
from functools import partial

import numpy as np
from scipy.special import chdtri, ndtri_exp

from bcmap.association.base import Column
from bcmap.scoring.model import ScoreModel
from bcmap.scoring.scorer import Scorer

OMNIBUS = Column("neg_log_10_p_omnibus")

_GRID = np.r_[0, np.geomspace(0.01, 300, 47)]  # Of -log10 m. Beyond it the factor no longer changes.
_DRAWS = 8192
_SHARPNESS = 10  # The joint test's threshold is a steep ramp, so that the factor is continuous in the correlations.


def omnibus(scorer: Scorer, joint: np.ndarray, traits: np.ndarray) -> np.ndarray:
    """-log10 p, from that of the joint test and those of the (variants, traits), which are NaN where not tested."""
    counts, found = np.sum(~np.isnan(traits), axis=1), np.fmax.reduce(traits, axis=1)
    for k in np.unique(counts[counts > 1]).tolist():
        correlation = scorer.once("score correlation", partial(score_correlation, scorer.model))
        factors, here = scorer.once(("omnibus", k), partial(log_10_factors, correlation, k)), counts == k
        strongest = np.fmax(joint[here], found[here] - math.log10(_multiplier(k)))
        found[here] = strongest - np.interp(strongest, _GRID, factors)
    return found


def _multiplier(k: int) -> int:
    """Bonferroni's. Among two or three traits the joint test itself finds most effects on one, so it gets more room."""
    return k + (k <= 3)


def score_correlation(model: ScoreModel) -> np.ndarray:
    """Of the joint scores, followed by those of each trait alone. It hardly differs between LOCO groups."""
    columns, relatives = (model.weights[0].joint, model.weights[0].marginal), model.relatives.matrix
    shared = (relatives @ column for part in columns for column in part.T)
    covariance = np.array([np.concatenate([column @ part for part in columns]) for column in shared])
    sd = np.sqrt(covariance.diagonal())
    return covariance / np.outer(sd, sd)


def log_10_factors(correlation: np.ndarray, k: int) -> np.ndarray:
    """log10 of P(the statistic ≤ m) / m on `_GRID`, when `k` of the traits in `score_correlation` are tested.

    The probability is m for the joint test, plus that of some trait passing its threshold while the joint test does
    not. Each draw is conditional on one trait passing, and is shared among all that pass. So the relative error is
    the same however small m is.
    """
    correlation, rng = _least_correlated(correlation, k), np.random.default_rng(0)
    values, vectors = np.linalg.eigh(correlation)
    free = rng.standard_normal((_DRAWS, 2 * k)) @ (vectors * np.sqrt(values.clip(0))) @ vectors.T
    draws, passing = np.arange(_DRAWS), k + np.arange(_DRAWS) % k
    slopes, precision = correlation[passing], np.linalg.inv(correlation[:k, :k])
    free -= slopes * free[draws, passing, None]
    log_quantiles, factors = np.log((draws + 0.5) / _DRAWS), []
    for m in 10**-_GRID:
        log_tail = math.log(m / (2 * _multiplier(k)))
        scores = free - slopes * ndtri_exp(log_tail + log_quantiles)[:, None]
        excess = np.maximum(np.abs(scores[:, k:]) + ndtri_exp(log_tail), 0)
        statistic = np.einsum("da,da->d", scores[:, :k] @ precision, scores[:, :k])
        missed = np.clip(0.5 + _SHARPNESS * (chdtri(k, m) - statistic), 0, 1)
        shares = excess[draws, passing - k] / excess.sum(axis=1)
        factors.append(math.log10(1 + k / _multiplier(k) * np.mean(missed * shares)))
    return _GRID - np.maximum.accumulate(np.maximum(_GRID - factors, 0))


def _least_correlated(correlation: np.ndarray, k: int) -> np.ndarray:
    """That of the `k` traits whose tests overlap least, in an order and with signs that the user's do not change."""
    n_traits = len(correlation) // 2
    chosen = np.argsort(np.sum(correlation[n_traits:] ** 2, axis=1))[:k]
    signs = np.tile(np.copysign(1, correlation[n_traits + chosen[-1], n_traits + chosen]), 2)
    both = np.r_[chosen, n_traits + chosen]
    return correlation[np.ix_(both, both)] * np.outer(signs, signs)
