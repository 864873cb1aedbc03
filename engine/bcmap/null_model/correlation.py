"""The fast estimator's trait correlation C, which stands for both Cg and Ce (section 3.1.2)."""

import logging
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from bcmap.kernels.small_matrices import to_correlation
from bcmap.null_model.solver import Components
from bcmap.traits import FAMILIES
from bcmap.traits.base import Outcome

log = logging.getLogger("bcmap")

_MIN_OVERLAP = 10
_MIN_EIGENVALUE = 1e-3


def comparable_pairs(outcomes: Sequence[Outcome], observed: np.ndarray) -> np.ndarray:
    """Pairs that enough people share, with cases and controls among them.

    Among controls alone the residuals vary only with the covariates, and can correlate perfectly for no reason. Nested
    definitions of a disease do so too.
    """
    both, varied = observed.T.astype(float) @ observed, np.ones((len(outcomes),) * 2, bool)
    for a, outcome in enumerate(outcomes):
        if (rarer := FAMILIES[outcome.family].rarer_class(outcome, observed[:, a])) is not None:
            shared = observed[rarer].sum(axis=0)
            varied[a] = (shared > 0) & (shared < both[a])
    for a, b in combinations([a for a, one in enumerate(outcomes) if one.family == "binary"], 2):
        differ = (outcomes[a].values != outcomes[b].values)[observed[:, a] & observed[:, b]]
        varied[a, b] &= differ.any() and not differ.all()
    return (both >= _MIN_OVERLAP) & varied & varied.T


def residual_correlation(residuals: np.ndarray, observed: np.ndarray, comparable: np.ndarray) -> np.ndarray:
    """The sample correlation of each pair over the people who have both; 0 for pairs that are not `comparable`."""
    count = np.maximum(observed.T.astype(float) @ observed, 1)
    means = residuals.T @ observed / count
    spreads = np.sqrt(np.maximum((residuals**2).T @ observed / count - means**2, 0))
    usable = comparable & (spreads * spreads.T > 1e-12)
    covariance = residuals.T @ residuals / count - means * means.T
    correlation = np.where(usable, covariance / np.where(usable, spreads * spreads.T, 1), 0)
    np.fill_diagonal(correlation, 1)
    values, vectors = np.linalg.eigh(correlation)
    # Pairs measured on different people can contradict each other; near-singular guesses would magnify their errors.
    floor = 1e-8 if observed.all() else _MIN_EIGENVALUE if values[0] > 0 else 0.05
    if values[0] < floor:
        log.warning("The traits' correlation matrix is singular or indefinite; its lowest eigenvalues were raised.")
        return to_correlation((vectors * np.maximum(values, floor)) @ vectors.T)
    if values[0] < _MIN_EIGENVALUE:
        log.warning("One trait very nearly follows from the others, and may add little but rounding error.")
    return correlation


def correlation_errors(
    components: Components, eigenvalues: np.ndarray, residuals: np.ndarray, observed: np.ndarray, comparable: np.ndarray
) -> np.ndarray:
    """Standard errors of `residual_correlation` by the delta method, allowing for relatives.

    A small change in r is tr(A dS) for the covariance S of the two traits. In K's eigenbasis rows are independent with
    covariance δVg + Ve, and for normal rows x the variance of x'Ax is 2 tr((A(δVg + Ve))²). Residuals are not normal,
    least of all binary ones, so the part that unrelated people would have, (1 - r²)², gives way to the observed one.
    """
    errors = np.zeros_like(components.genetic)
    for a, b in combinations(range(len(errors)), 2):
        pair, shared = np.ix_((a, b), (a, b)), observed[:, a] & observed[:, b]
        x, y = residuals[shared, a], residuals[shared, b]
        if not (comparable[a, b] and np.ptp(x) and np.ptp(y)):
            errors[a, b] = errors[b, a] = np.nan
            continue
        x, y = (x - x.mean()) / x.std(), (y - y.mean()) / y.std()
        r = components.environmental_correlation[a, b]
        slope = np.array([[-r, 1], [1, -r]]) / 2
        g, e = slope @ components.genetic[pair], slope @ components.environmental[pair]
        total = np.mean(eigenvalues**2) * np.trace(g @ g) + 2 * eigenvalues.mean() * np.trace(g @ e) + np.trace(e @ e)
        from_relatives = max(2 * total - (1 - r**2) ** 2, 0)
        errors[a, b] = errors[b, a] = np.sqrt((np.var(x * y - r * (x**2 + y**2) / 2) + from_relatives) / len(x))
    return errors
