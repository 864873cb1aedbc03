"""One step of the EM algorithm of section 2.3.3, with Newton's method inside its M-step."""

import numpy as np

from bcmap.null_model.likelihood import Likelihood, Point
from bcmap.null_model.parametrisation import coordinate_change, from_coordinates, to_coordinates

_MAX_STEPS = 20
_MAX_HALVINGS = 10
_TOLERANCE = 1e-7


def em_step(likelihood: Likelihood) -> Point:
    """The next point, whose likelihood is no lower."""
    return Point.of(_maximise(expected_statistics(likelihood), likelihood.point.pair, likelihood.rows.fixed))


def expected_statistics(likelihood: Likelihood) -> np.ndarray:
    """S1 / n and S2 / n (equations 2.39 and 2.40). Each is V + 2V(∂l/∂V)V / n, for V = G and V = E."""
    point = likelihood.point
    scaled = point.loadings * point.diagonals[:, None]
    return point.pair + 2 * scaled @ likelihood.gradient @ scaled.mT / likelihood.rows.counts.sum()


def _expected_likelihood(statistics: np.ndarray, pair: np.ndarray) -> float:
    """2Q / n of equations 2.42 and 2.43, without constants."""
    values, vectors = np.linalg.eigh(pair)
    if not values.min() > 0:
        return -np.inf
    return -float((np.log(values) + (vectors * (statistics @ vectors)).sum(axis=1) / values).sum())


def _maximise(statistics: np.ndarray, current: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """Solve equations 2.45, 2.49 and 2.50. Where every variance is free the statistics are the solution."""
    if not fixed.any():
        return statistics
    sd = np.where(fixed, np.sqrt(np.diag(statistics.sum(axis=0))), 1)
    starts = statistics / np.outer(sd, sd), current
    height, pair = max(((_expected_likelihood(statistics, start), start) for start in starts), key=lambda x: x[0])
    for _ in range(_MAX_STEPS):
        coordinates, step = to_coordinates(pair), coordinate_change(pair, _scoring_step(statistics, pair, fixed))
        step /= max(1, np.abs(step).max())
        for halvings in range(_MAX_HALVINGS):
            trial = from_coordinates(coordinates + step / 2**halvings, len(fixed))
            if (gain := _expected_likelihood(statistics, trial) - height) > 0:
                height, pair = height + gain, trial
                break
        if gain < _TOLERANCE:
            break
    return pair


def _scoring_step(statistics: np.ndarray, pair: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """Newton's step with Q's expected Hessian, as a change in G and E that keeps the fixed variances.

    Such a step is the same in any coordinates, up to the derivative of the map between them. Finding it here and
    mapping it costs O(p³), where the p² x p² Hessian in the unconstrained coordinates would cost O(p⁶).
    """
    free, columns = statistics - pair, pair[:, :, fixed]
    multipliers = np.linalg.solve((columns[:, fixed] ** 2).sum(axis=0), np.diag(free.sum(axis=0))[fixed])
    return free - (columns * multipliers) @ columns.mT
