"""Score weights V⁻¹ E(liability | status) by Gibbs sampling, run until the chains agree."""

from dataclasses import dataclass

import numpy as np

from bcmap.heritability.normal import mills
from bcmap.kinship.eigen import Blocks
from bcmap.liability.sweeps import CHAINS, sweep
from bcmap.liability.thresholds import Thresholds
from bcmap.runtime.chains import effective_size, r_hat

MAX_R_HAT = 1.05
MAX_NOISE_SHARE = 1e-3
_BURN_IN = 25
_DRAWS = (100, 200, 400, 800, 1600)


@dataclass(frozen=True)
class Diagnostics:
    """`burn_in` and `draws` are sweeps of each chain.

    `r_hat` and `effective_size` are the worse of those of the weights' mean and mean square. `noise_share` is the share
    of the weights' variance that is Monte Carlo error, and so the share of a true signal's χ² that is lost.
    """

    burn_in: int
    draws: int
    r_hat: float
    effective_size: float
    noise_share: float

    @property
    def converged(self) -> bool:
        return self.r_hat < MAX_R_HAT and self.noise_share < MAX_NOISE_SHARE


class _Chains:
    """Chains for the blocks from `first` on, which start from independent liabilities."""

    def __init__(self, precision: Blocks, first: int, thresholds: Thresholds, rng: np.random.Generator) -> None:
        self.people = precision.order[precision.starts[first] :]
        self._blocks = precision.starts[first:] - precision.starts[first], precision.entries[precision.offsets[first] :]
        self._limits, self._rng = (thresholds.values[self.people], thresholds.sides[self.people]), rng
        n = len(self.people)
        self._state, self._weights = np.zeros((CHAINS, n), np.float32), np.empty((CHAINS, n))
        sweep(np.arange(n + 1), np.ones(n, np.float32), *self._limits, self._state, self._weights, rng)

    def run(self, sweeps: int) -> tuple[np.ndarray, np.ndarray]:
        """Each chain's mean weights, and traces of the shape (chains, sweeps, 2)."""
        total, traces, weights = np.zeros_like(self._weights), np.empty((CHAINS, sweeps, 2)), self._weights
        for step in range(sweeps):
            sweep(*self._blocks, *self._limits, self._state, weights, self._rng)
            total += weights
            traces[:, step] = np.column_stack([weights.sum(axis=1), np.einsum("ci,ci->c", weights, weights)])
        return total / sweeps, traces


def posterior_weights(
    precision: Blocks, thresholds: Thresholds, rng: np.random.Generator
) -> tuple[np.ndarray, Diagnostics]:
    """`precision` is V⁻¹ in float32. People without relatives, whose blocks come first, need no sampling."""
    n_alone = int(np.count_nonzero(np.diff(precision.starts) == 1))
    alone, root = precision.order[:n_alone], np.sqrt(precision.entries[:n_alone], dtype=float)
    weights, sides = np.empty(len(precision.order)), thresholds.sides[alone]
    weights[alone] = sides * root * mills(-sides * thresholds.values[alone] * root)
    if n_alone == len(weights):
        return weights, Diagnostics(0, 0, 1.0, np.nan, 0.0)
    chains, burn_in = _Chains(precision, n_alone, thresholds, rng), _BURN_IN
    chains.run(burn_in)
    for draws in _DRAWS:
        means, traces = chains.run(draws)
        weights[chains.people] = means.mean(axis=0)
        noise = means.var(axis=0, ddof=1).sum() / CHAINS / (len(weights) * weights.var())
        found = Diagnostics(
            burn_in, draws, float(r_hat(traces).max()), float(effective_size(traces).min()), float(noise)
        )
        if found.converged:
            break
        burn_in += draws
    return weights, found
