"""Ordinary logistic regression."""

import numpy as np
from scipy.special import expit

from bcmap.traits.equations import weighted_fit

MAX_LOG_ODDS = 30.0


def deviance(values: np.ndarray, log_odds: np.ndarray) -> float:
    return 2 * float(np.logaddexp(0, (1 - 2 * values) * log_odds).sum())


def pearson_residuals(values: np.ndarray, log_odds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Γ^(-1/2)(y - μ) and Γ^(1/2) for a binary trait."""
    log_odds = np.clip(log_odds, -MAX_LOG_ODDS, MAX_LOG_ODDS)
    sign = 2 * values - 1
    return sign * np.exp(-sign * log_odds / 2), np.sqrt(expit(log_odds) * expit(-log_odds))


def logistic_steps(
    values: np.ndarray, design: np.ndarray, limit: int = 25, offset: np.ndarray | float = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Ordinary logistic regression: the coefficients and Newton's last step, which stays long under separation."""
    coefficients = step = np.zeros(design.shape[1])

    for _ in range(limit):
        residuals, root = pearson_residuals(values, offset + design @ coefficients)
        step = weighted_fit(design, residuals / root, root**2)[0]
        ceiling = deviance(values, offset + design @ coefficients) + 2e-7
        while deviance(values, offset + design @ (coefficients + step)) > ceiling:
            step = step / 2
        coefficients = coefficients + step
        if np.abs(design @ step).max() < 1e-9:
            break
    return coefficients, step
