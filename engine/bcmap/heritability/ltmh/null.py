"""The fit at h² = 0, a probit regression, and the score test of h². Neither needs an integral.

With r the non-probands' independent residuals, the score adjusted for the coefficients is c'r + r'Ar / 2, where A is
their relationship matrix with a zero diagonal. Its variance and skewness follow from the moments of r.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import log_ndtr, ndtri

from bcmap.errors import AnalysisError
from bcmap.heritability.ltmh.ascent import maximise
from bcmap.heritability.ltmh.checks import check_separation
from bcmap.heritability.ltmh.likelihood import Likelihood, Point
from bcmap.heritability.normal import mills
from bcmap.heritability.problem import TraitData
from bcmap.tails.distributions import log_pearson3_tail


@dataclass(frozen=True)
class NullFit:
    """`information` is the expected information for θ. `z` and `log_p` test h² = 0 against h² > 0."""

    point: Point
    information: np.ndarray
    z: float
    skewness: float
    log_p: float


def fit_null(problem: TraitData, likelihood: Likelihood) -> NullFit:
    counted = ~likelihood.families.proband
    start, free = np.zeros(len(likelihood.free)), np.append(likelihood.free[:-1], False)
    start[0] = ndtri(problem.values[counted].mean())
    found = maximise(likelihood, start, free, _Moments(likelihood, start).information())
    point = found.point
    check_separation(problem, likelihood.families.proband, likelihood.means(point.theta))
    if not found.converged:
        raise AnalysisError(f"The probit regression of {problem.trait} on the covariates did not converge.")
    moments = _Moments(likelihood, point.theta)
    information = moments.information()
    direction = adjusted_direction(point, information, free, -1)
    variance = direction @ information @ direction
    if variance < 1e-8 * information[-1, -1]:
        raise AnalysisError(
            f"These families cannot tell the heritability of {problem.trait} from its prevalence, as when each is an "
            "affected proband and one relative of the same kind. Give --prevalence."
        )
    variance += (information @ direction)[0] ** 2 * point.intercept_variance
    z, skewness = point.score @ direction / np.sqrt(variance), moments.third(direction) / variance**1.5
    log_p = log_pearson3_tail(np.array([z]), np.array([skewness]))[0]
    return NullFit(point, information, float(z), float(skewness), float(log_p))


def adjusted_direction(point: Point, information: np.ndarray, nuisance: np.ndarray, entry: int) -> np.ndarray:
    """How θ moves with one `entry` when the `nuisance` entries are refitted."""
    others, own = point.tangent[:, nuisance], point.tangent[:, entry]
    return own - others @ np.linalg.lstsq(others.T @ information @ others, others.T @ information @ own)[0]


def empirical_log_p(likelihood: Likelihood, point: Point) -> float:
    """The test of h² as Kim et al. have it: the variance is that of the families' scores, and the tail is normal."""
    families = likelihood.families
    residuals, by_h2 = likelihood.null_scores(point.theta)
    parts = np.column_stack([families.design * (residuals * ~families.proband)[:, None], by_h2])
    scores = np.column_stack([np.bincount(families.labels, part) for part in parts.T])
    scores = scores[np.unique(families.labels[families.informative])]
    if len(scores) <= scores.shape[1]:
        return np.nan
    centred = scores - scores.mean(axis=0)
    direction = adjusted_direction(point, centred.T @ centred, np.append(likelihood.free[:-1], False), -1)
    spread = np.linalg.norm(centred @ direction)
    return float(log_ndtr(-point.score @ direction / spread)) if spread > 1e-9 else np.nan


class _Moments:
    """Of the score at h² = 0, given the probands. Arrays are over the non-probands."""

    def __init__(self, likelihood: Likelihood, theta: np.ndarray) -> None:
        families, means = likelihood.families, likelihood.means(theta)
        counted, diagonal = ~families.proband, families.excess.diagonal()
        from_probands = families.excess @ (likelihood.null_scores(theta)[0] * families.proband)
        self.linear = np.column_stack([families.design, from_probands - diagonal * means / 2])[counted]
        self.pairs = sparse.csr_array(families.excess - sparse.diags_array(diagonal))[counted][:, counted]
        if_case, if_control = mills(means[counted]), mills(-means[counted])
        self.variances = if_case * if_control
        self.thirds = self.variances * (if_case - if_control)

    def information(self) -> np.ndarray:
        information = (self.linear.T * self.variances) @ self.linear
        information[-1, -1] += self.variances @ self.pairs.power(2) @ self.variances / 2
        return information

    def third(self, direction: np.ndarray) -> float:
        """The third moment of the score along `direction`, whose last entry is 1."""
        linear, pairs, variances, thirds = self.linear @ direction, self.pairs, self.variances, self.thirds
        weighted = pairs @ sparse.diags_array(variances)
        return float(
            linear**3 @ thirds
            + 3 * (linear * variances) @ pairs @ (linear * variances)
            + 3 * (linear * thirds) @ pairs.power(2) @ variances
            + thirds @ pairs.power(3) @ thirds / 2
            + (weighted @ weighted).multiply(weighted.T).sum()
        )
