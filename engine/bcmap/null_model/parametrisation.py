"""Unconstrained coordinates for a pair of covariance matrices (equations 2.44 to 2.48).

They are, in order, each trait's log variance, each log(-log D), and the Archakov-Hansen vectors of Cg and of Ce.
"""

import numpy as np

from bcmap.kernels.small_matrices import to_correlation

_MAX_ITERATIONS = 500
_TOLERANCE = 1e-11


def log_correlation(correlation: np.ndarray) -> np.ndarray:
    """γ(C) = vecl(log C), equation 2.47."""
    values, vectors = np.linalg.eigh(correlation)
    return ((vectors * np.log(values)) @ vectors.T)[np.tril_indices(len(values), -1)]


def correlation_from_log(vector: np.ndarray, size: int) -> np.ndarray:
    """The inverse of `log_correlation`, by Archakov and Hansen's iteration on the diagonal of log C."""
    logarithm, diagonal = np.zeros((size, size)), np.diag_indices(size)
    logarithm[np.tril_indices(size, -1)] = vector
    for _ in range(_MAX_ITERATIONS):
        values, vectors = np.linalg.eigh(logarithm, UPLO="L")
        excess = np.log(vectors**2 @ np.exp(values))
        if np.abs(excess).max() < _TOLERANCE:
            break
        logarithm[diagonal] -= excess
    return to_correlation((vectors * np.exp(values)) @ vectors.T)


def to_coordinates(pair: np.ndarray) -> np.ndarray:
    """`pair` holds the genetic and the environmental covariance."""
    genetic, total = np.diag(pair[0]), np.diag(pair[0] + pair[1])
    logs = [log_correlation(correlation) for correlation in to_correlation(pair)]
    return np.concatenate([np.log(total), np.log(-np.log(genetic / total)), *logs])


def from_coordinates(coordinates: np.ndarray, size: int) -> np.ndarray:
    total, exponent = np.exp(coordinates[:size]), -np.exp(coordinates[size : 2 * size])
    spreads = np.sqrt(total * np.array([np.exp(exponent), -np.expm1(exponent)]))
    correlations = np.array([correlation_from_log(part, size) for part in np.split(coordinates[2 * size :], 2)])
    return correlations * spreads[:, :, None] * spreads[:, None, :]


def coordinate_change(pair: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The derivative of `to_coordinates` along `change`. For the correlations it is the inverse of equation 2.48."""
    genetic, total = np.diag(pair[0]), np.diag(pair[0] + pair[1])
    total_change = np.diag(change[0] + change[1]) / total
    parts = [total_change, (np.diag(change[0]) / genetic - total_change) / np.log(genetic / total)]
    for covariance, step in zip(pair, change, strict=True):
        correlation, variances = to_correlation(covariance), np.diag(covariance)
        scaled = step / np.sqrt(np.outer(variances, variances))
        scaled -= correlation * np.add.outer(np.diag(scaled), np.diag(scaled)) / 2
        values, vectors = np.linalg.eigh(correlation)
        gaps = np.divide.outer(values, values) - 1
        slopes = np.divide(np.log1p(gaps), gaps, out=np.ones_like(gaps), where=gaps != 0) / values
        parts.append((vectors @ (vectors.T @ scaled @ vectors * slopes) @ vectors.T)[np.tril_indices(len(values), -1)])
    return np.concatenate(parts)
