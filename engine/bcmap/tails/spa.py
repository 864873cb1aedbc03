"""The saddlepoint tail of several scores together, given the variant's minor allele count.

Each jump b with rate w occurs with probability f on each of m copies of the genome, so the scores and the allele count
have the cumulant function

    K(t) = m Σ w log(1 - f + f exp(t·b + t'St / 2)) + t'Ct / 2 + Σ min(t·e, 0)² / 2.

S is (1 - f) times the jumps' blur. C is a continuity term worth a quarter of a carrier, which keeps the maximum finite
when, say, every carrier is a case. The vectors e are `_ShortEnds`. The deviance W = 2 max(t·x - K(t)), with x the
observed scores and the expected count, is nearly chi-square. Unlike the quadratic statistic, it knows each trait's
skewness and how traits and relatives move together.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import betainc

from bcmap.kernels.elementary import MAX_EXPONENT, exp, log
from bcmap.kernels.jit import bare_vector_kernel
from bcmap.kernels.small_matrices import dot, quadratic, row_products, solve_subset
from bcmap.tails.cgf import ScoreCgf

_CONTINUITY = 0.25
_MAX_ITERATIONS = 300
# W over the quadratic statistic when a rare allele has no carrier among the cases. More comes only from scores beyond
# what the model can produce, where the maximum runs away. The search goes further, as r* may bring W back below.
_MAX_RATIO, _SEARCH_RATIO = 2, 3

Arrays = tuple[np.ndarray, ...]


@dataclass(frozen=True)
class Alleles:
    """For each variant: f, m and the cells' rates.

    A burden's alleles differ in weight. Each of its jumps is multiplied by one of two `levels`, which have these
    `shares` and a mean square of 1. Both have the shape (variants, 2).
    """

    frequency: np.ndarray
    copies: np.ndarray
    rates: np.ndarray
    levels: np.ndarray | None = None
    shares: np.ndarray | None = None


class Saddlepoint:
    def __init__(self, cgf: ScoreCgf) -> None:
        self.cgf = cgf
        self._ends = _ShortEnds(cgf)

    def deviances(self, scores: np.ndarray, statistic: np.ndarray, alleles: Alleles) -> tuple[np.ndarray, np.ndarray]:
        """W and the tilt t for each row of standardised minor-allele `scores`, where NaN marks a score to leave out.

        The scores give the direction, and their quadratic `statistic` the distance. In the normal limit the tilt is
        the scores divided by their correlation matrix.
        """
        count, size = len(scores), scores.shape[1] + 1
        (targets, tilts), found = np.zeros((2, count, size)), np.empty((2, count))
        targets[:, :-1] = scores
        model = self.cgf.points, self.cgf.within_cell, self._ends.directions
        rates, levels, steps = alleles.rates, np.ones((count, 1)), self._ends.steps(alleles.rates) / math.sqrt(12)
        if alleles.levels is not None and alleles.shares is not None:
            levels, steps = alleles.levels, steps * np.vecdot(alleles.shares, alleles.levels**3)[:, None]
            rates = (alleles.shares[:, :, None] * rates[:, None, :]).reshape(count, -1)
        work = tuple(map(np.empty, [(4, rates.shape[1]), (4, size), (4, size, size), (size, rates.shape[1])]))
        variants = alleles.frequency, alleles.copies, np.ascontiguousarray(statistic), np.ascontiguousarray(levels)
        _maximise(model, variants, rates, steps, np.nan_to_num(targets), ~np.isnan(targets), work, tilts, found)
        deviance, width = found
        # Barndorff-Nielsen's r*, taken along the tilt. It matters most near the end of the support, where the tilted
        # distribution is narrow and chi-square alone is too light a tail.
        at_least_one = np.maximum(deviance, 1)
        correction = np.log(np.maximum(width / at_least_one, 1e-300)) * (deviance > 1)
        corrected = deviance * np.maximum(1 + correction / (2 * at_least_one), 0.5) ** 2
        return np.minimum(corrected, _MAX_RATIO * statistic), tilts[:, :-1]

    def log_attainable(self, scores: np.ndarray, deviance: np.ndarray, alleles: Alleles) -> np.ndarray:
        """The share of chi-square's tail beyond W that the scores can reach.

        With few cases, a trait adds at most -2 log P(no case is a carrier) to W on its short side. Given W, a score's
        part in it has a beta distribution, and that side's half counts as far as it stays within the limit.
        """
        if self.cgf.affected.min() > 1 - 1e-9:  # No trait has a rarer class.
            return np.zeros(len(scores))
        tested = ~np.isnan(scores)
        others, total = tested.sum(axis=1, keepdims=True) - 1, alleles.rates.sum(axis=1, keepdims=True)
        unaffected = np.maximum(1 - row_products(alleles.rates, self.cgf.affected.T) / total, 1e-300)
        limit = -2 * (alleles.frequency * alleles.copies)[:, None] * total * np.log(unaffected)
        limit[~tested | (unaffected < 1e-6)] = np.inf
        short = np.minimum(
            row_products(np.nan_to_num(scores), self._ends.residuals) * np.sign(self._ends.steps(alleles.rates)), 0
        )
        # π / 2 makes up for the others having to supply more when this score is held back.
        share = (np.maximum(limit, _MAX_RATIO * short**2) + np.pi / 2 * (others > 0)) / np.maximum(deviance, 1e-9)[
            :, None
        ]
        within, bounded = np.ones(share.shape), share < 1 - 1e-9
        halves = np.broadcast_to(others / 2, share.shape)[bounded]
        within[bounded] = np.where(halves > 0, betainc(0.5, np.maximum(halves, 0.5), share[bounded]), 0)
        return np.log((1 + within) / 2).sum(axis=1)


class _ShortEnds:
    """With few cases a trait's residuals add up to nearly a count of case carriers, which ends at 0.

    That is no rare event, but a little beyond it the deviance soars. So on that side the count is spread evenly over
    its step, as a mid-p value has it, which adds a twelfth of the step's square to the variance. Each vector e is the
    trait's `directions` times its `steps` over √12. `residuals` maps scores to the traits' standardised residuals.
    A few vast residuals make no such count, so a jump's size is cut to that which half of the variance exceeds.
    """

    def __init__(self, cgf: ScoreCgf) -> None:
        inverse, size = np.linalg.inv(cgf.correlation), cgf.points[-1]
        units = np.sqrt(np.diag(inverse))
        self.residuals, self.directions = inverse / units, np.zeros((len(units), len(units) + 1))
        self.directions[:, :-1] = cgf.correlation * units[:, None]
        values = cgf.points[:-1].T @ self.residuals
        values -= np.outer(size, (cgf.rates * size) @ values / (cgf.rates @ size**2))
        typical = np.quantile(abs(values), 0.5, axis=0, weights=cgf.rates[:, None] * values**2, method="inverted_cdf")
        values = np.clip(values, -typical, typical)
        self._squares = values**2 + np.diag(self.residuals.T @ cgf.within_cell[:-1, :-1] @ self.residuals)
        self._cubes = values**3

    def steps(self, rates: np.ndarray) -> np.ndarray:
        """The jumps' third moment over their second, which is negative if the short side is the upper one."""
        return row_products(rates, self._cubes) / row_products(rates, self._squares)


@bare_vector_kernel
def _maximise(
    fixed: Arrays,
    variants: Arrays,
    rates: np.ndarray,
    steps: np.ndarray,
    targets: np.ndarray,
    free: np.ndarray,
    work: Arrays,
    tilts: np.ndarray,
    found: np.ndarray,
) -> None:
    """Newton's method from zero `tilts`. Each step is halved until it gains a tenth of what its slope promises.

    `found` gets W, and the variance of t·x under the tilt, given the count.
    """
    deviance, width, (frequency, copies, statistic, levels) = found[0], found[1], variants
    exponent, moved, step, gradient, hessian = work[0][0], work[0][1], work[1][0], work[1][1], work[2][0]
    ends, points, n_cells = work[2][3][:-1], work[3], fixed[0].shape[1]
    for row in range(len(targets)):
        for level in range(levels.shape[1] if row == 0 or levels.shape[1] > 1 else 0):
            for a in range(len(points)):
                for j in range(n_cells):
                    points[a, np.uint64(level * n_cells + j)] = fixed[0][a, j] * levels[row, level]
        for a in range(len(ends)):
            for b in range(ends.shape[1]):
                ends[a, b] = fixed[2][a, b] * steps[row, a]
        f, tilt, ceiling = frequency[row], tilts[row], _SEARCH_RATIO * statistic[row]
        model = points, rates[row], fixed[1], work[2][2], ends, n_cells
        _place_target(model, f, copies[row], statistic[row], tilt, targets[row], free[row], work)
        best = height = gain = length = 0.0
        for iteration in range(_MAX_ITERATIONS):
            if iteration:
                height = _evaluate(model, f, copies[row], tilt, targets[row], work)
            if iteration and length > 1e-9 and height < best + 0.1 * length * gain - 1e-7:
                length /= 2
                move = -length
            else:
                best, gain = height, solve_subset(hessian, gradient, free[row], work[2][1], step)
                if gain < 1e-6 or 2 * best > ceiling:
                    break
                _combine(model[0], step, moved)
                move = length = 1.0
                while _overshoots(exponent, moved, length, -math.log(f)):
                    move = length = 0.7 * length
            for a in range(len(tilt)):
                tilt[a] += move * step[a]
        deviance[row] = width[row] = min(max(2 * best, 0.0), ceiling)
        if 2 * best < ceiling:
            width[row] = quadratic(hessian, tilt) - dot(hessian[-1], tilt) ** 2 / max(hessian[-1, -1], 1e-300)
        for a in range(len(tilt)):
            tilt[a] *= work[1][3][a]


@bare_vector_kernel
def _place_target(
    model: Arrays,
    f: float,
    m: float,
    statistic: float,
    zero: np.ndarray,
    target: np.ndarray,
    free: np.ndarray,
    work: Arrays,
) -> None:
    """Turn standardised scores into x, set C, and leave in `work` the scores' spreads and the derivatives at t = 0."""
    continuity, size = model[3], len(target)
    gradient, spread, hessian = work[1][1], work[1][3], work[2][0]
    for a in range(size):
        for b in range(size):
            continuity[a, b] = 0
    _evaluate(model, f, m, zero, zero, work)
    carriers = -gradient[-1] * (1 - f)
    for a in range(size):
        spread[a] = math.sqrt(max(hessian[a, a] - hessian[a, -1] ** 2 / hessian[-1, -1], 0.0))
        target[a] *= spread[a]
    scale = math.sqrt(statistic / max(solve_subset(hessian, target, free, work[2][1], work[1][0]), 1e-300))
    for a in range(size):
        gradient[a], target[a] = scale * target[a], scale * target[a] - gradient[a]
    for a in range(size - 1):
        for b in range(size - 1):
            given_count = hessian[a, b] - hessian[a, -1] * hessian[b, -1] / hessian[-1, -1]
            continuity[a, b] = _CONTINUITY / carriers * given_count
            hessian[a, b] += continuity[a, b]


@bare_vector_kernel
def _overshoots(exponent: np.ndarray, moved: np.ndarray, length: float, certain: float) -> int:
    """How many jumps a step would make far likelier at once.

    A jump's chance grows exponentially until its exponent nears `certain`, and Newton's method does not foresee that.
    """
    count = 0
    for j in range(len(moved)):
        count += (exponent[j] < certain) & (exponent[j] + length * moved[j] > max(exponent[j], 0.0) * 1.5 + 3)
    return count


@bare_vector_kernel
def _evaluate(model: Arrays, f: float, m: float, tilt: np.ndarray, target: np.ndarray, work: Arrays) -> float:
    """Return t·x - K(t), and leave in `work` each jump's exponent, the gradient x - K'(t) and the Hessian K''(t)."""
    points, rates, within_cell, continuity, ends, n_cells = model
    size, n_points = points.shape
    exponent, shifted, present, variable = work[0][0], work[0][1], work[0][2], work[0][3]
    gradient, drift, hessian = work[1][1], work[1][2], work[2][0]
    _combine(points, tilt, exponent)
    common, expected, cumulant = (1 - f) * quadratic(within_cell, tilt) / 2, 0.0, 0.0
    is_tilted = dot(tilt, tilt) > 0
    for j in range(0 if is_tilted else n_points):  # Every search starts here, where no exponential is needed.
        present[j], variable[j] = m * rates[j] * f, m * rates[j] * f * (1 - f)
        expected += present[j]
    for j in range(n_points if is_tilted else 0):
        exponent[j] += common
        odds = f * exp(exponent[j])
        chance = odds / (1 - f + odds)
        present[j], variable[j] = m * rates[j] * chance, m * rates[j] * chance * (1 - chance)
        expected += present[j]
        cumulant += rates[j] * (log(1 - f + odds) + max(exponent[j] - MAX_EXPONENT, 0.0))
    if n_points > n_cells:
        expected, cumulant = _share_trials(exponent, points[-1], rates, f, m, present, variable)
    normal = quadratic(continuity, tilt)
    for a in range(size):
        drift[a], mean = (1 - f) * dot(within_cell[a], tilt), dot(continuity[a], tilt)
        for j in range(n_points):
            mean += present[j] * (points[a, j] + drift[a])
            shifted[j] = variable[j] * (points[a, j] + drift[a])
        gradient[a] = target[a] - mean
        for b in range(a + 1):
            total = expected * (1 - f) * within_cell[a, b] + continuity[a, b]
            for j in range(n_points):
                total += shifted[j] * (points[b, j] + drift[b])
            hessian[a, b] = hessian[b, a] = total
    for end in ends:
        toward = dot(end, tilt)
        if toward < 0:
            normal += toward**2
            for a in range(size):
                gradient[a] -= toward * end[a]
                for b in range(size):
                    hessian[a, b] += end[a] * end[b]
    return dot(tilt, target) - m * cumulant - normal / 2


@bare_vector_kernel
def _combine(points: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    for j in range(len(out)):
        out[j] = 0
    for a in range(len(weights)):
        for j in range(len(out)):
            out[j] += weights[a] * points[a, j]


@bare_vector_kernel
def _share_trials(
    exponent: np.ndarray,
    sizes: np.ndarray,
    rates: np.ndarray,
    f: float,
    m: float,
    present: np.ndarray,
    variable: np.ndarray,
) -> tuple[float, float]:
    """For `_evaluate`, where each cell has a point at each of two levels. Returns the expected jumps and K / m.

    Any cluster can occur at either level, so the two are outcomes of one trial. Were they cells of their own, one
    person with an extreme trait would be a fraction of a person at the upper level, and could never carry it.
    """
    n_cells, expected, cumulant = len(rates) // 2, 0.0, 0.0
    for low in range(n_cells):
        high = np.uint64(low + n_cells)
        rate, shift = rates[low] + rates[high], max(exponent[low], exponent[high], 0.0)
        lower, upper = rates[low] * exp(exponent[low] - shift), rates[high] * exp(exponent[high] - shift)
        total = (1 - f) * rate * exp(-shift) + f * (lower + upper)
        present[low], present[high] = m * rate * f * lower / total, m * rate * f * upper / total
        mean = f * (lower * sizes[low] + upper * sizes[high]) / total
        variable[low], variable[high] = present[low] * (1 - mean / sizes[low]), present[high] * (1 - mean / sizes[high])
        expected, cumulant = expected + present[low] + present[high], cumulant + rate * (log(total / rate) + shift)
    return expected, cumulant
