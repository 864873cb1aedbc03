"""Logistic regression on a genotype with Firth's (1993) penalty, half the log determinant of the information.

Each fit gives four numbers for the genotype: its estimate and information, and its first step and information at 0.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from bcmap.kernels.carriers import Carriers
from bcmap.kernels.jit import kernel

_GROUPS = 16
_LEVELS = 8  # Of dosages above 0, even in their square roots.
_MAX_STEPS = 100
_LONGEST_STEP = 2.0
_LEAST_RISK = 1e-12


@dataclass(frozen=True)
class Trials:
    """Each person's trait as Bernoulli trials: so many (`size`) with this `risk`, and whether one was a case.

    The shape is (people, kinds). A binary trait is one trial, a level two, and a time at risk very many.
    """

    size: np.ndarray
    status: np.ndarray
    risk: np.ndarray

    @cached_property
    def weights(self) -> np.ndarray:
        return np.sum(self.size * self.risk * (1 - self.risk), axis=1)

    @property
    def third(self) -> np.ndarray:
        """Half the weights' derivative in the log odds."""
        return np.sum(self.size * self.risk * (1 - self.risk) * (0.5 - self.risk), axis=1)


@dataclass(frozen=True)
class RiskGroups:
    """Trials in groups of like fitted risk, so that a fit with that risk as its offset reads only the carriers.

    `group` is -1 where there is no trial. `entries` are its size, risk and status, and `totals` has each group's size
    and sum of risks.
    """

    group: np.ndarray
    entries: np.ndarray
    totals: np.ndarray
    n_cases: int
    n_rarer: int

    @classmethod
    def of(cls, trials: Trials, members: np.ndarray) -> "RiskGroups":
        """`trials` are those of the `members`."""
        entries = np.zeros((len(members), trials.size.shape[1], 3))
        entries[members] = np.stack([trials.size, np.clip(trials.risk, _LEAST_RISK, 1 - _LEAST_RISK), trials.status], 2)
        size, risk, status = entries[made := entries[:, :, 0] > 0].T
        log_odds, group = logit(risk), np.full(made.shape, -1, np.int8)
        low, high = np.quantile(log_odds, [0.01, 0.999])
        group[made] = np.digitize(log_odds, np.linspace(low, high, _GROUPS - 1))
        totals = np.column_stack([np.bincount(group[made], values, _GROUPS) for values in (size, size * risk)])
        n_cases = int(status.sum())
        return cls(group, entries, totals, n_cases, min(n_cases, int(size.sum()) - n_cases))

    def firth(self, carriers: Carriers) -> np.ndarray:
        """Shape (variants, 4). Only the intercept is fitted again."""
        trials = self.group, self.entries, self.totals, self.n_cases
        return _grouped_fits(carriers.starts, carriers.people, carriers.dosages, *trials)


@kernel
def _grouped_fits(
    starts: np.ndarray,
    people: np.ndarray,
    dosages: np.ndarray,
    group: np.ndarray,
    entries: np.ndarray,
    totals: np.ndarray,
    n_cases: int,
) -> np.ndarray:
    """A cell is a group at a level of dosage, and holds its size, its sum of risks and its sum of dosages."""
    fits, table = np.empty((len(starts) - 1, 4)), np.empty((_GROUPS, _LEVELS + 1, 3))
    cells = np.empty((_GROUPS * (_LEVELS + 1), 3))
    for v in range(len(fits)):
        for g in range(_GROUPS):
            for level in range(_LEVELS + 1):
                for k in range(3):
                    table[g, level, k] = totals[g, k] if level == 0 and k < 2 else 0.0
        cases, score, count = float(n_cases), 0.0, 0
        for entry in range(starts[v], starts[v + 1]):
            i, dosage = people[entry], dosages[entry]
            level = 0 if math.isnan(dosage) else min(1 + int(_LEVELS * math.sqrt(dosage / 2)), _LEVELS)
            for kind in range(group.shape[1]):
                g, size, status = group[i, kind], entries[i, kind, 0], entries[i, kind, 2]
                if g < 0:
                    continue
                expected = size * entries[i, kind, 1]
                table[g, 0, 0] -= size
                table[g, 0, 1] -= expected
                if level == 0:
                    cases -= status
                    continue
                table[g, level, 0] += size
                table[g, level, 1] += expected
                table[g, level, 2] += size * dosage
                score += dosage * (status - expected)
        for level in range(_LEVELS + 1):
            for g in range(_GROUPS):
                size = table[g, level, 0]
                if size > 0.5:
                    chance = min(max(table[g, level, 1] / size, _LEAST_RISK), 1 - _LEAST_RISK)
                    cells[count, 0], cells[count, 1], cells[count, 2] = (
                        size,
                        chance / (1 - chance),
                        table[g, level, 2] / size,
                    )
                    score, count = score + chance * table[g, level, 2], count + 1
        _fit_cells(cells[:count], cases, score, fits[v])
    return fits


@kernel
def _fit_cells(cells: np.ndarray, cases: float, in_cases: float, fit: np.ndarray) -> None:
    """Cells have a size, odds and a dosage. `in_cases` is the sum of the cases' dosages.

    The intercept is first fitted alone, since people without a call have left.
    """
    intercept, slope, free, damping, last = 0.0, 0.0, False, 1.0, 0.0
    for _ in range(_MAX_STEPS):
        w = wg = wgg = t = tg = tgg = tggg = 0.0
        first, second, g, factor = cases, in_cases, 0.0, math.exp(intercept)
        for c in range(len(cells)):
            if cells[c, 2] != g:
                g, factor = cells[c, 2], math.exp(intercept + slope * cells[c, 2])
            odds = cells[c, 1] * factor
            chance, spared = odds * (1 / (1 + odds)), 1 / (1 + odds)
            weight = cells[c, 0] * chance * spared
            third = weight * (0.5 - chance)
            first, second = first - cells[c, 0] * chance, second - cells[c, 0] * chance * g
            w, wg, wgg = w + weight, wg + weight * g, wgg + weight * g * g
            t, tg, tgg, tggg = t + third, tg + third * g, tgg + third * g * g, tggg + third * g * g * g
        determinant = max(w * wgg - wg * wg, 1e-300)
        if not free:
            intercept += max(min(first / w, _LONGEST_STEP), -_LONGEST_STEP)
            fit[2], fit[3], free = (w * second - wg * first) / determinant, determinant / w, abs(first / w) < 1e-4
            continue
        first += (wgg * t - 2 * wg * tg + w * tgg) / determinant
        second += (wgg * tg - 2 * wg * tgg + w * tggg) / determinant
        rise, turn = (wgg * first - wg * second) / determinant, (w * second - wg * first) / determinant
        fit[0], fit[1] = slope, determinant / w
        if max(abs(rise), abs(turn)) < 1e-5:
            break
        if turn * last < -0.5 * last * last:  # The penalty's own curvature makes full steps swing.
            damping /= 2
        length, last = damping * min(1.0, _LONGEST_STEP / max(abs(rise), abs(turn))), turn
        intercept, slope = intercept + length * rise, slope + length * turn


def firth_with_covariates(status: np.ndarray, risk: np.ndarray, design: np.ndarray) -> tuple[float, ...]:
    """With every coefficient fitted again. The genotype is the `design`'s last column."""
    predictor, slope = logit(np.clip(risk, _LEAST_RISK, 1 - _LEAST_RISK)), 0.0
    at_zero, damping, last = None, 1.0, np.zeros(len(predictor))
    for _ in range(_MAX_STEPS):
        chance = expit(predictor)
        weight = chance * (1 - chance)
        inverse = np.linalg.pinv((design.T * weight) @ design, hermitian=True)
        at_zero = at_zero or (inverse[-1] @ ((status - chance) @ design), 1 / inverse[-1, -1])
        leverage = weight * np.vecdot(design @ inverse, design)
        step = inverse @ ((status - chance + leverage * (0.5 - chance)) @ design)
        change = design @ step
        if (largest := np.abs(change).max()) < 1e-5:
            break
        damping /= 2 if change @ last < -0.5 * (last @ last) else 1
        length, last = damping * min(1, 2 * _LONGEST_STEP / largest), change
        predictor, slope = predictor + length * change, slope + length * step[-1]
    assert at_zero is not None
    return slope, 1 / inverse[-1, -1], *at_zero
