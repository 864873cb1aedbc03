"""The rules that make loci of variants. `clump` is that of PLINK (Purcell and colleagues 2007)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri_exp

from bcmap.tails.distributions import log_chi2_tail

REACH = 10_000_000  # How far a lead may be from one that explains it.
_MOST_LEADS = 500  # That are conditioned on each other.
_MATERIAL = 1.0  # A smaller fall in z may be chance, or take a variant just below the threshold.
_LEAST_VARIANCE = 0.01


@dataclass(frozen=True)
class Rules:
    """A variant leads from -log10 p = `lead`, and joins from `member`."""

    lead: float
    member: float
    r2: float
    distance: int
    absorbs: bool


def clump(
    positions: np.ndarray, depths: np.ndarray, rules: Rules, r2_with: Callable[[int, np.ndarray], np.ndarray]
) -> np.ndarray:
    """Each variant's lead, or -1. Ties go to the first. Where r² is NaN, the distance alone decides if there is one."""
    leads, order = np.full(len(depths), -1), np.argsort(positions, kind="stable")
    ordered = positions[order]
    for lead in np.argsort(-depths, kind="stable")[: np.count_nonzero(depths >= rules.lead)].tolist():
        if leads[lead] < 0:
            leads[lead], here = lead, positions[lead]
            near = order[slice(*ordered.searchsorted([here - rules.distance, here + rules.distance + 1]))]
            near = near[leads[near] < 0]
            r2 = r2_with(lead, near)
            leads[near[np.where(np.isnan(r2), (here > 0) & (positions[near] > 0), r2 >= rules.r2)]] = lead
    return leads


def runs(positions: np.ndarray, gap: int) -> list[np.ndarray]:
    """The indexes, by position, of each stretch without a longer gap."""
    order = np.argsort(positions, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(positions[order]) > gap) + 1)


def neighbourhoods(positions: np.ndarray) -> list[np.ndarray]:
    """Groups of leads that may explain each other. One with too many is cut at a wide gap near its middle."""
    waiting, found = runs(positions, REACH), []
    while waiting:
        if len(run := waiting.pop()) > _MOST_LEADS:
            quarter = len(run) // 4
            waiting += np.split(run, [quarter + 1 + np.argmax(np.diff(positions[run[quarter:-quarter]]))])
        elif len(run) > 1:
            found.append(np.sort(run))
    return found


def absorbed(
    positions: np.ndarray, depths: np.ndarray, ld: np.ndarray, scores: np.ndarray, traits: np.ndarray, least: float
) -> np.ndarray:
    """For each lead, the stronger one that explains it, or itself.

    A strong signal is significant at variants in far weaker LD than any threshold of r². So each lead's `scores`
    (leads, traits) are conditioned on the stronger leads', as in Yang and colleagues (2012), and its z falls in
    proportion. It is explained if -log10 p is then below `least`. `traits` is the scores' correlation across traits.
    """
    parents, accepted, sizes = np.arange(len(depths)), list[int](), np.linalg.norm(scores, axis=1)
    left, variances, factor = scores.copy(), np.ones(len(depths)), np.zeros(ld.shape)
    precision, (*deviates, threshold) = np.linalg.pinv(traits, 1e-6), _deviate(-np.append(depths, least) * math.log(10))
    for lead in np.argsort(-depths, kind="stable").tolist():
        sd = math.sqrt(max(variances[lead], _LEAST_VARIANCE))
        if near := [other for other in accepted if abs(positions[other] - positions[lead]) <= REACH]:
            before, after = _evidence(np.array([scores[lead], left[lead] / sd]), precision)
            if deviates[lead] * after < before * min(threshold, deviates[lead] - _MATERIAL):
                parents[lead] = near[np.argmax(np.abs(ld[lead, near]) * sizes[near])]
                continue
        factor[:, len(accepted)] = column = (ld[lead] - factor @ factor[lead]) / sd
        left -= np.outer(column, left[lead] / sd)
        variances -= column**2
        accepted.append(lead)
    return parents


def _deviate(log_p: np.ndarray) -> np.ndarray:
    return -ndtri_exp(log_p - math.log(2))


def _evidence(scores: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """As a z for each row: that of the joint test or of the best trait, which is what the omnibus test takes."""
    k, joint = len(precision), np.vecdot(scores @ precision, scores)
    best = log_chi2_tail(np.max(scores**2, axis=1), np.ones(len(scores))) + math.log(k)
    return _deviate(np.minimum(log_chi2_tail(np.maximum(joint, 0), np.full(len(scores), k)), best))
