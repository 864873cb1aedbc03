"""The chance that the people with an event at one time had it before all others at risk, in whatever order.

This is the marginal likelihood of Kalbfleisch and Prentice (1973), which is exact for times that were rounded. With r
for a person's hazard over the sum of the survivors', it is ∫ Π(1 - exp(-ru)) exp(-u) du (DeLong, Guirguis and So 1994).
The integrand is log-concave in log u, where the trapezoidal rule converges exponentially.
"""

import math
from typing import NamedTuple

import numpy as np

from bcmap.kernels.jit import kernel

_NEGLIGIBLE = 1e-13  # Of the integrand's peak.


class EventTerms(NamedTuple):
    """The log-likelihood, and its derivatives in each event's log r.

    Minus the second derivatives are `curvatures` on the diagonal, less a covariance among tied events. `spread` is that
    covariance's quadratic form in the columns that were given.
    """

    log_likelihood: float
    scores: np.ndarray
    curvatures: np.ndarray
    spread: np.ndarray


@kernel
def event_terms(starts: np.ndarray, ratios: np.ndarray, columns: np.ndarray) -> EventTerms:
    """Events are in order of time, and `starts` bounds each time's. `ratios` and `columns` have a row for each."""
    height, scores, curvatures = 0.0, np.zeros(len(ratios)), np.zeros(len(ratios))
    spread = np.zeros((columns.shape[1], columns.shape[1]))
    for time in range(len(starts) - 1):
        a, b = starts[time], starts[time + 1]
        if b - a > 1:
            height += _integrate(ratios[a:b], columns[a:b], scores[a:b], curvatures[a:b], spread)
        else:
            height -= math.log1p(1 / ratios[a])
            scores[a], curvatures[a] = 1 / (1 + ratios[a]), ratios[a] / (1 + ratios[a]) ** 2
    return EventTerms(height, scores, curvatures, spread)


@kernel
def _event(hazard: float) -> tuple[float, float, float]:
    """1 - exp(-hazard), and the slope and the curvature of its logarithm in the log hazard."""
    chance = -math.expm1(-hazard)
    score = hazard * (1 - chance) / chance
    return chance, score, max(score * (score + hazard - 1), 0.0)


@kernel
def _peak(ratios: np.ndarray) -> tuple[float, float]:
    """The integrand's u, and its curvature in log u. Newton's steps from 1 never overshoot."""
    u = 1.0
    while True:
        slope, curvature = 1 - u, u
        for ratio in ratios:
            _, score, bend = _event(ratio * u)
            slope, curvature = slope + score, curvature + bend
        if not slope > 1e-3 * math.sqrt(curvature):
            return u, curvature
        u += u * slope / curvature


@kernel
def _integrate(
    ratios: np.ndarray, columns: np.ndarray, scores: np.ndarray, curvatures: np.ndarray, spread: np.ndarray
) -> float:
    """One time's log-likelihood. Its other terms are added to the last three arguments."""
    (count, k), (peak, curvature) = columns.shape, _peak(ratios)
    step = min(0.7 / math.sqrt(curvature), 0.33 / math.log(1 + count))  # With few survivors, one side is a cliff.
    at_peak, here, sums, mean = np.empty(count), np.empty((count, 2)), np.empty(k), np.zeros(k)
    products, height, total, node = np.zeros((k, k)), math.log(peak * step) - peak, 0.0, 0
    for i in range(count):
        at_peak[i] = _event(ratios[i] * peak)[0]
        height += math.log(at_peak[i])
    while True:
        u = peak * math.exp(node * step)
        logarithm, product = node * step + peak - u, 1.0
        for j in range(k):
            sums[j] = 0.0
        for i in range(count):
            chance, here[i, 0], here[i, 1] = _event(ratios[i] * u)
            product *= chance / at_peak[i]
            if not 1e-100 < product < 1e100:
                logarithm, product = logarithm + math.log(product), 1.0
            for j in range(k):
                sums[j] += here[i, 0] * columns[i, j]
        weight = math.exp(logarithm + math.log(product))
        total += weight
        for i in range(count):
            scores[i] += weight * here[i, 0]
            curvatures[i] += weight * here[i, 1]
        for j in range(k):  # West's (1979) running covariance.
            sums[j] -= mean[j]
            mean[j] += sums[j] * weight / total
            for other in range(j + 1):
                products[j, other] += weight * (1 - weight / total) * sums[j] * sums[other]
        if weight > _NEGLIGIBLE:
            node += 1 if node >= 0 else -1
        elif node >= 0:
            node = -1
        else:
            break
    for i in range(count):
        scores[i], curvatures[i] = scores[i] / total, curvatures[i] / total
    for j in range(k):
        for other in range(k):
            spread[j, other] += products[max(j, other), min(j, other)] / total
    return height + math.log(total)
