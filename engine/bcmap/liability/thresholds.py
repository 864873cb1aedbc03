"""Each person's threshold of liability, from the prevalence and the covariates."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit, ndtri

from bcmap.heritability.normal import mills
from bcmap.traits.logistic import MAX_LOG_ODDS


@dataclass(frozen=True)
class Thresholds:
    """
    Attributes
    ----------
    values, sides
        A liability is above its value where the side is 1, and below it where it is -1. A person who does not count
        for the trait is above minus infinity.
    expected
        The mean liability of sampled people with the same covariates, which ascertainment moves from 0.
    log_odds_slope
        The log odds ratio that a small shift of liability gives, over that shift.
    """

    values: np.ndarray
    sides: np.ndarray
    expected: np.ndarray
    log_odds_slope: float

    @classmethod
    def of(cls, status: np.ndarray, members: np.ndarray, log_odds: np.ndarray, prevalence: float) -> "Thresholds":
        """`log_odds` are fitted in the sample. Sampling by status changes only their intercept, which is put right."""
        is_case, fitted = status == 1, np.clip(log_odds, -MAX_LOG_ODDS, MAX_LOG_ODDS)
        of_cases, of_controls = fitted[members & is_case], fitted[members & ~is_case]

        def excess_risk(shift: float) -> float:
            cases, controls = expit(of_cases + shift).mean(), expit(of_controls + shift).mean()
            return float(prevalence * cases + (1 - prevalence) * controls - prevalence)

        reach = MAX_LOG_ODDS + 1
        shifted = fitted + brentq(excess_risk, logit(prevalence) - reach, logit(prevalence) + reach)
        values = np.sign(shifted) * ndtri(expit(-np.abs(shifted)))
        case, control = mills(-values), -mills(values)  # Their mean liabilities (equation 1.7).
        share = expit(fitted)
        return cls(
            np.where(members, values, -np.inf),
            np.where(is_case | ~members, 1.0, -1.0),
            share * case + (1 - share) * control,
            float(np.average(case - control, weights=members * share * (1 - share))),
        )
