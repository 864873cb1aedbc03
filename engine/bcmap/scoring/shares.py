"""Each person's share of a score's variance, and the profile of shares that their covariates predict."""

import numpy as np
from scipy import sparse

from bcmap.kernels.jit import vector_kernel

_FEWEST_ALIKE = 20
_EVEN_PART = 0.02  # Among relatives a group's shares can add up to less than 0.
_MAX_STEPS = 30


def variance_shares(weights: np.ndarray, relatives: sparse.csr_array) -> np.ndarray:
    """Each person's part of each column's HΦH'. Relatives divide their term in proportion to their own squares.

    Halves could leave a group with small weights, whose relatives have large ones, less than nothing.
    """
    return weights * divided_times(relatives, weights**2, weights)


def without_outliers(shares: np.ndarray, ordinary: float = 0.005) -> np.ndarray:
    """A share above the `ordinary` part of their sum is cut to twice what some twenty people reach."""
    if len(positive := shares[shares > 0]) > _FEWEST_ALIKE:
        reached = np.partition(positive, -_FEWEST_ALIKE)[-_FEWEST_ALIKE]
        shares = np.minimum(shares, max(2 * reached, ordinary * positive.sum()))
    return shares


def divided_times(relatives: sparse.csr_array, squares: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Φ times `weights`, where i has the part of a pair's two entries that `squares` give, column by column."""
    squares, weights = (np.array(np.broadcast_to(values, weights.shape), order="C") for values in (squares, weights))
    return _divided(relatives.indptr, relatives.indices, relatives.data, squares, weights)


@vector_kernel
def _divided(
    starts: np.ndarray, others: np.ndarray, entries: np.ndarray, squares: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    out = np.zeros_like(weights)
    for i in range(len(out)):
        for entry in range(starts[i], starts[i + 1]):
            j = others[entry]
            for a in range(out.shape[1]):
                part = squares[i, a] / max(squares[i, a] + squares[j, a], 1e-300)
                out[i, a] += 2 * entries[entry] * part * weights[j, a]
    return out


def predicted_shares(shares: np.ndarray, covariates: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Log-linear regression by quasi-likelihood. Fitted shares have the given ones' sum against every covariate."""
    design = np.column_stack([np.ones(members.sum()), covariates[members] * np.sqrt(len(members))])
    response = (1 - _EVEN_PART) * shares[members] / shares[members].mean() + _EVEN_PART
    coefficients, fitted = np.zeros(design.shape[1]), np.ones(len(design))
    for _ in range(_MAX_STEPS):
        information = (design.T * fitted) @ design + np.eye(len(coefficients))  # The ridge keeps it finite.
        step = np.linalg.solve(information, design.T @ (response - fitted) - coefficients)
        largest = np.abs(design @ step).max()
        coefficients += step / max(largest / 2, 1)
        fitted = np.exp(design @ coefficients)
        if largest < 1e-4:
            break
    predicted = np.zeros(len(members))
    predicted[members] = fitted / fitted.sum()
    return predicted
