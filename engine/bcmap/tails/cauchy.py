"""The Cauchy combination of dependent p-values (Liu and Xie 2020, doi:10.1080/01621459.2018.1554485)."""

import math

import numpy as np

from bcmap.kernels.jit import kernel

_LARGEST = 0.999  # No p-value counts as above this, so that none cancels a small one.
_TINY = -30


def log_cauchy(log_p: np.ndarray, weights: np.ndarray | float = 1.0, largest: float = _LARGEST) -> np.ndarray:
    """Along the last axis. NaN is left out, and is the result where there is nothing else."""
    starts = np.arange(0, log_p.size + 1, log_p.shape[-1])
    shares = np.broadcast_to(weights, log_p.shape)
    return log_cauchy_of_runs(log_p.ravel(), shares.ravel(), starts, largest).reshape(log_p.shape[:-1])


def log_cauchy_of_runs(
    log_p: np.ndarray, weights: np.ndarray, starts: np.ndarray, largest: float = _LARGEST
) -> np.ndarray:
    """One result for the p-values from each of `starts` to the next."""
    return _combine(np.array(log_p, float), np.array(weights, float), np.array(starts, np.int64), largest)


@kernel
def _combine(log_p: np.ndarray, weights: np.ndarray, starts: np.ndarray, largest: float) -> np.ndarray:
    out = np.full(len(starts) - 1, np.nan)
    for run in range(len(out)):
        least, total, statistic = 0.0, 0.0, 0.0
        for i in range(starts[run], starts[run + 1]):
            if weights[i] > 0 and not math.isnan(log_p[i]):
                least, total = min(least, log_p[i]), total + weights[i]
        for i in range(starts[run], starts[run + 1]):
            if weights[i] > 0 and not math.isnan(log_p[i]):
                if least < _TINY:  # cot(πp) is then 1 / πp.
                    statistic += weights[i] / total * math.exp(least - log_p[i])
                else:
                    statistic += weights[i] / total / math.tan(math.pi * min(math.exp(log_p[i]), largest))
        if total > 0:
            combined = least - math.log(statistic) if least < _TINY else math.log(math.atan2(1, statistic) / math.pi)
            out[run] = max(combined, least)
    return out
