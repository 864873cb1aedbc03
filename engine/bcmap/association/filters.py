"""Why a variant is not tested."""

from enum import IntEnum

import numpy as np

from bcmap.association.base import Settings
from bcmap.scoring.scorer import Scorer
from bcmap.scoring.scores import Scores


class Reason(IntEnum):
    NONE = 0
    NO_CALLS = 1
    MONOMORPHIC = 2
    FREQUENCY = 3
    COUNT = 4
    COLLINEAR = 5
    CALL_RATE = 6
    INFO = 7
    NO_CONTRAST = 8


def notes(settings: Settings) -> tuple[str, ...]:
    """The text of each `Reason`."""
    frequency = f"minor allele frequency outside {settings.min_maf:g} to {settings.max_maf:g}"
    count = f"minor allele count below {settings.min_mac:g}"
    quality = f"call rate below {settings.min_call_rate:g}", f"imputation quality below {settings.min_info:g}"
    collinear, alike = "collinear with the covariates", "no trait varies among the people with a call"
    return "", "no calls", "monomorphic", frequency, count, collinear, *quality, alike


def reasons(n: int, called: np.ndarray, mac: np.ndarray, settings: Settings, min_mac: float) -> np.ndarray:
    """The first reason that the allele counts of `n` samples give."""
    alleles = 2 * called
    outside = (mac < settings.min_maf * alleles - 1e-9) | (mac > settings.max_maf * alleles + 1e-9)
    conditions = {
        Reason.NO_CALLS: called == 0,
        Reason.CALL_RATE: called < settings.min_call_rate * n - 1e-9,
        Reason.MONOMORPHIC: mac == 0,
        Reason.FREQUENCY: outside,
        Reason.COUNT: mac < min_mac,
    }
    return np.select(list(conditions.values()), list(conditions), Reason.NONE)


def untestable(scorer: Scorer, scores: Scores, settings: Settings, min_mac: float) -> np.ndarray:
    """A `Reason` for each variant."""
    reason = reasons(scorer.n, scores.called, scores.mac, settings, min_mac)
    if scorer.view.encoding == "dosage":
        reason[(reason == Reason.NONE) & (scores.info < settings.min_info)] = Reason.INFO
    trait_mac = np.minimum(scores.trait_total, 2 * scores.trait_called - scores.trait_total).max(axis=1)
    causes = (
        scores.total_variance == 0,
        scores.variance == 0,
        (trait_mac >= max(min_mac, 1)) & (scores.called < scorer.n),
    )
    rest = np.select(causes, [Reason.MONOMORPHIC, Reason.COLLINEAR, Reason.NO_CONTRAST], Reason.COUNT)
    return np.where((reason == Reason.NONE) & (scores.df == 0), rest, reason)
