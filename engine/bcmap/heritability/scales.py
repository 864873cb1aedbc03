"""Heritability of a binary trait on the scale of its liability."""

import logging
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from bcmap.heritability.problem import Estimate, TraitData
from bcmap.kinship.eigen import Matrix

log = logging.getLogger("bcmap")

_ASCERTAINED = 2  # The sample's share of cases over the prevalence.
_CLOSE = 0.2  # A relationship above this is of the second degree or closer.
_NOTABLE_SHARE = 0.1


def liability_factor(prevalence: float, case_share: float) -> float:
    """What turns h² on the 0/1 scale of a sample with `case_share` cases into h² of liability (Lee et al. 2011)."""
    density_squared = np.exp(-(ndtri(prevalence) ** 2)) / (2 * np.pi)
    return float((prevalence * (1 - prevalence)) ** 2 / (density_squared * case_share * (1 - case_share)))


def on_liability_scale(method: str, problem: TraitData, observed: Estimate) -> Estimate:
    """h², its errors and its interval are rescaled, if the prevalence is known."""
    if problem.prevalence is None:
        note = "h2 depends on the share of cases. Give --prevalence for the heritability of liability."
        return replace(observed, notes=[note, *observed.notes])
    case_share = float(problem.values.mean())
    if method != "he" and case_share > _ASCERTAINED * problem.prevalence:
        log.warning(
            "Cases are %.3g%% of the samples and %.3g%% of the population. In such a sample --method %s is too low; "
            "use he for unrelated people, or ltmh with --proband for families.",
            *(100 * case_share, 100 * problem.prevalence, method),
        )
    factor, interval = liability_factor(problem.prevalence, case_share), observed.h2_interval
    note = f"On the observed scale h2 is {observed.h2:.3f} ({observed.h2_error:.3f}); all below is on that scale."
    return replace(
        observed,
        scale="liability",
        h2=factor * observed.h2,
        h2_error=factor * observed.h2_error,
        h2_monte_carlo_error=factor * observed.h2_monte_carlo_error,
        h2_interval=None if interval is None else (factor * interval[0], factor * interval[1]),
        details={"h2_observed": observed.h2, "h2_observed_standard_error": observed.h2_error} | observed.details,
        notes=[note, *observed.notes],
    )


def warn_of_close_relatives(kinship: Matrix) -> None:
    """`liability_factor` is a slope at a relationship of 0. A sparse matrix lists only relatives."""
    if not isinstance(kinship, np.ndarray) or _close_share(kinship) > _NOTABLE_SHARE:
        log.warning("Among close relatives the change of scale overstates h2. --method ltmh needs none.")


def _close_share(kinship: np.ndarray) -> float:
    """Of the information about h², to which each pair adds its squared relationship."""
    cutoff, close, total = _CLOSE * kinship.diagonal().mean(), 0.0, 0.0
    for person, row in enumerate(kinship):
        pairs = row[:person]
        relatives = pairs[pairs > cutoff]
        close, total = close + relatives @ relatives, total + pairs @ pairs
    return close / total if total else 0.0
