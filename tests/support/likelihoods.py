"""Cox's partial likelihood and proportional odds, written out plainly, and data for them."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logsumexp


def first_to_fail(ratios):
    """The log chance that exponential times with these rates all precede one with the rate 1, on a fine grid."""
    grid = np.arange(-30, np.log(len(ratios) + 1) + 4, step := 0.2 / np.sqrt(len(ratios)))
    logarithms = np.log(-np.expm1(-np.outer(np.exp(grid), ratios))).sum(axis=1) + grid - np.exp(grid)
    return logsumexp(logarithms) + np.log(step)


def cox_log_likelihood(response, predictor):
    """From each event time's risk set."""
    (exits, events, entries, strata), hazard, total = response.T, np.exp(predictor), 0.0
    for time, stratum in {(row[0], row[3]) for row in response[events > 0]}:
        at_risk = (strata == stratum) & (entries < time) & (exits >= time)
        tied = at_risk & (exits == time) & (events > 0)
        if survivors := hazard[at_risk & ~tied].sum():
            total += first_to_fail(hazard[tied] / survivors)
    return total


def ordinal_log_likelihood(levels, predictor, thresholds):
    edges = np.concatenate([[-np.inf], thresholds, [np.inf]])
    return np.log(expit(edges[levels + 1] - predictor) - expit(edges[levels] - predictor)).sum()


def hessian(function, point, step=1e-3):
    moves = step * np.eye(len(point))
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    rows = [[sum(a * b * function(point + a * x + b * y) for a, b in signs) for y in moves] for x in moves]
    return np.array(rows) / (2 * step) ** 2


def plain_fit(kind, response, columns):
    """The columns' coefficients and their standard errors."""
    k = columns.shape[1]
    if kind == "survival":
        start, height = np.zeros(k), lambda x: cox_log_likelihood(response, columns @ x)
    else:
        levels = np.unique(response.ravel(), return_inverse=True)[1]
        start = np.zeros(k + levels.max())

        def height(x):
            return ordinal_log_likelihood(levels, columns @ x[:k], np.cumsum([x[k], *np.exp(x[k + 1 :])]))

    best = minimize(lambda x: -height(x), start, jac="3-point", options={"gtol": 1e-5}).x
    return best[:k], np.sqrt(np.diag(np.linalg.inv(-hessian(height, best))))[:k]


def drawn(kind, predictor, rng, *, events=0.6, strata=2):
    """Ages in whole years with delayed entry, or four levels."""
    n = len(predictor)
    if kind == "ordinal":
        latent = predictor + rng.logistic(size=n)
        return np.digitize(latent, np.quantile(latent, 1 - events * np.array([1, 0.5, 0.2])))[:, None].astype(float)
    entries, stratum = rng.integers(0, 8, n), rng.integers(strata, size=n)
    times = (entries**2 + 200 * (1 + stratum) * rng.exponential(size=n) / np.exp(predictor)) ** 0.5
    follow_up = (times - entries) / (ends := rng.uniform(0.3, 1, n))
    happened = follow_up <= (limit := np.quantile(follow_up, events))
    exits = np.ceil(np.where(happened, times, entries + limit * ends))
    return np.column_stack([exits, happened, entries, stratum]).astype(float)
