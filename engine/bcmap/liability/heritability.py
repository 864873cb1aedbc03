"""The heritability of liability that the sampler uses: the user's, or Haseman-Elston's (equations 1.3 and 1.4)."""

import logging
from dataclasses import dataclass

import numpy as np

from bcmap.errors import AnalysisError
from bcmap.heritability.he import haseman_elston
from bcmap.heritability.scales import liability_factor
from bcmap.kinship.eigen import Matrix

log = logging.getLogger("bcmap")

MAX_H2 = 0.95  # At 1 the covariance is singular, and near it the chains of close relatives hardly move.
_VAGUE_ERROR = 0.25


@dataclass(frozen=True)
class ChosenH2:
    """`estimate` is the regression's, before it was held within 0 and `MAX_H2`."""

    used: float
    source: str
    estimate: float | None = None
    standard_error: float | None = None


def given_heritability(h2: float) -> ChosenH2:
    if h2 > MAX_H2:
        log.warning("--h2 %g is more than the sampler can work with; %g is used.", h2, MAX_H2)
    return ChosenH2(min(h2, MAX_H2), "given")


def estimated_heritability(status: np.ndarray, kinship: Matrix, design: np.ndarray, prevalence: float) -> ChosenH2:
    try:
        observed = haseman_elston(status, kinship, design)
    except AnalysisError as problem:
        log.warning("%s The liabilities are taken as independent.", problem)
        return ChosenH2(0.0, "no relatives")
    estimate, error = (value * liability_factor(prevalence, status.mean()) for value in observed)
    used = min(max(estimate, 0.0), MAX_H2)
    found = f"The heritability of liability is estimated at {estimate:.2f} (standard error {error:.2f})"
    if not 0 <= estimate <= 1:
        log.warning(
            "%s, outside 0 to 1; %g is used. Unless chance explains it, this points to ancestry or batches that differ "
            "between cases and controls, to relatives recruited for their status, or to a wrong --prevalence. Do not "
            "trust the results until ancestry and batches are ruled out, and then give a published value with --h2.",
            found,
            used,
        )
    elif estimate > MAX_H2:
        log.warning("%s, which is more than the sampler can work with; %g is used.", found, used)
    elif error > _VAGUE_ERROR:
        log.warning("%s, which says little. A published value in --h2 may give more power.", found)
    return ChosenH2(used, "haseman-elston", estimate, error)
