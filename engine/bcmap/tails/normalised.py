"""Scores made nearly normal, so that a set's sum of their squares has the tail of a chi-square mixture.

A large score is replaced by a vector whose squared length is its saddlepoint deviance. For rare variants that lowers
the mean square below 1. The shortfall depends only on the allele count; it is found by simulating jumps and is given
back to the statistic as a constant, which keeps the test from being conservative without lightening its tail.
"""

from dataclasses import dataclass

import numpy as np

from bcmap.kernels.jit import bare_kernel
from bcmap.kernels.small_matrices import symmetric_power
from bcmap.tails.cgf import ScoreCgf
from bcmap.tails.spa import Alleles, Saddlepoint

_LARGE_SCORE = 2.0
_COUNTS = np.array([1, 2, 3, 5, 8, 12, 18, 27, 40, 70, 130, 300])
_DRAWS = 6000
_POOL = 1 << 18
_GUIDES = 1 << 13


def is_large(whitened: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.abs(whitened).max(axis=1) > _LARGE_SCORE)


def normalised(saddlepoint: Saddlepoint, whitened: np.ndarray, root: np.ndarray, alleles: Alleles) -> np.ndarray:
    """For minor-allele scores (variants, traits) that are `whitened` by the inverse of their correlation's `root`.

    Each coordinate takes a share of the deviance in proportion to its score times its tilt.
    """
    deviance, tilt = saddlepoint.deviances(whitened @ root, np.vecdot(whitened, whitened), alleles)
    deviance -= 2 * saddlepoint.log_attainable(whitened @ root, deviance, alleles)  # Which gives it chi-square's tail.
    shares = np.abs(whitened * (tilt @ root))
    return np.sign(whitened) * np.sqrt(shares * (deviance / np.maximum(shares.sum(axis=1), 1e-300))[:, None])


@dataclass(frozen=True)
class Shortfall:
    """I - E[yy'] for normalised scores y, at each of the numbers of `carriers`."""

    carriers: np.ndarray
    matrices: np.ndarray

    @classmethod
    def of(cls, saddlepoint: Saddlepoint) -> "Shortfall":
        cgf = saddlepoint.cgf
        root, inverse_root = (symmetric_power(cgf.correlation, power) for power in (0.5, -0.5))
        rng, people, p = np.random.default_rng(0), cgf.rates @ cgf.points[-1], len(cgf.within_cell) - 1
        within_cell = symmetric_power(cgf.within_cell[:-1, :-1] + 1e-300 * np.eye(p), 0.5)
        within_cell = within_cell[np.argsort(within_cell.diagonal())]  # So that no draw follows the traits' order.
        carriers, matrices = _COUNTS[: max(np.searchsorted(_COUNTS, people / 4), 1)], []
        for count in carriers:
            sums, used = _draw(cgf, count, rng)
            size = sums[:, -1]
            scores = sums[:, :-1] + np.sqrt(used)[:, None] * rng.standard_normal((_DRAWS, p)) @ within_cell
            scores = scores @ inverse_root * np.sqrt(people / size)[:, None]
            values, large = scores.copy(), is_large(scores)
            rates = np.tile(cgf.rates, (len(large), 1))
            alleles = Alleles(np.minimum(size[large] / (2 * people), 0.5), np.full(len(large), 2.0), rates)
            values[large] = normalised(saddlepoint, scores[large], root, alleles)
            # The scores' own second moment is known to be I, which makes it a control variate.
            before, after = scores**2, values**2
            slope = np.sqrt(np.clip(np.mean((before - before.mean(0)) * after, axis=0) / before.var(axis=0), 0, 1))
            error = (scores.T @ scores / _DRAWS - np.eye(p)) * np.outer(slope, slope)
            matrices.append(np.eye(p) - values.T @ values / _DRAWS + error)
        return cls(carriers, np.array(matrices))

    def traces(self, kernel_matrix: np.ndarray, carriers: np.ndarray) -> np.ndarray:
        """tr(A (I - E[yy'])) for `carriers` of shape (variants, traits). Beyond the table it falls as 1 / carriers."""
        tables = np.einsum("cab,ab->ac", self.matrices, kernel_matrix)
        within = [
            np.interp(np.log(count), np.log(self.carriers), row) for count, row in zip(carriers.T, tables, strict=True)
        ]
        return np.sum(np.transpose(within) * np.minimum(self.carriers[-1] / carriers, 1), axis=1)


def _draw(cgf: ScoreCgf, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Sums of random jumps, each taken until it has `count` carriers, and how many jumps each needed."""
    running, largest = running_jumps(cgf.points, cgf.rates, rng.random(_POOL))
    sums, used = np.zeros((_DRAWS, running.shape[1])), np.zeros(_DRAWS)
    while len(short := np.flatnonzero(sums[:, -1] + 0.5 < count)):
        # Several jumps at once, while even the largest could not pass the count.
        size = max(int((count - sums[short, -1].max()) / largest), 1)
        starts = rng.integers(_POOL - size, size=len(short))
        _add_runs(running, starts, size, short, sums, used)
    return sums, used


def running_jumps(points: np.ndarray, rates: np.ndarray, uniforms: np.ndarray) -> tuple[np.ndarray, float]:
    """The running sum of the `points` (columns) that `uniforms` pick in proportion to `rates`, and the largest size."""
    ends, running = np.cumsum(rates / rates.sum()), np.empty((len(uniforms), len(points)))
    ends /= ends[-1]
    guides = np.searchsorted(ends, np.arange(_GUIDES) / _GUIDES, "right")
    return running, _run_through(np.ascontiguousarray(points.T), ends, guides, uniforms, running)


@bare_kernel
def _run_through(
    points: np.ndarray, ends: np.ndarray, guides: np.ndarray, uniforms: np.ndarray, running: np.ndarray
) -> float:
    largest = 0.0
    for i, uniform in enumerate(uniforms):
        cell = guides[int(uniform * _GUIDES)]
        while ends[cell] <= uniform:
            cell += 1
        for a in range(points.shape[1]):
            running[i, a] = points[cell, a] + (running[i - 1, a] if i else 0.0)
        largest = max(largest, points[cell, -1])
    return largest


@bare_kernel
def _add_runs(
    running: np.ndarray, starts: np.ndarray, size: int, rows: np.ndarray, sums: np.ndarray, used: np.ndarray
) -> None:
    for i, row in enumerate(rows):
        for a in range(running.shape[1]):
            sums[row, a] += running[starts[i] + size, a] - running[starts[i], a]
        used[row] += size
