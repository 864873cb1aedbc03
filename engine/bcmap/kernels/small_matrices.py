"""Algebra on matrices as small as the number of traits."""

import math

import numpy as np

from bcmap.kernels.jit import bare_kernel, vector_kernel


@bare_kernel
def dot(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for a in range(len(left)):
        total += left[a] * right[a]
    return total


def to_correlation(covariance: np.ndarray) -> np.ndarray:
    sd = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    return covariance / sd[..., None] / sd[..., None, :]


def symmetric_power(matrix: np.ndarray, power: float) -> np.ndarray:
    """A power of a positive semi-definite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-14 * values[-1]) ** power) @ vectors.T


def orthonormaliser(gram: np.ndarray, least: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(gram)
    return vectors[:, values > least] / np.sqrt(values[values > least])


def row_products(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`rows @ matrix`. Unlike BLAS's, a row's rounding does not depend on the rows that it comes with."""
    return _row_products(np.ascontiguousarray(rows, float), np.ascontiguousarray(matrix.T, float))


@vector_kernel
def _row_products(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    products = np.empty((len(rows), len(columns)))
    for i in range(len(rows)):
        for j in range(len(columns)):
            total = 0.0
            for k in range(rows.shape[1]):
                total += rows[i, k] * columns[j, k]
            products[i, j] = total
    return products


@bare_kernel
def quadratic(matrix: np.ndarray, vector: np.ndarray) -> float:
    total = 0.0
    for a in range(len(vector)):
        for b in range(len(vector)):
            total += vector[a] * matrix[a, b] * vector[b]
    return total


@bare_kernel
def solve_subset(
    matrix: np.ndarray, vector: np.ndarray, free: np.ndarray, factor: np.ndarray, solution: np.ndarray
) -> float:
    """Solve the system of the `free` indices by Cholesky's method, with 0 elsewhere. Returns vector · solution."""
    size, total = len(vector), 0.0
    for a in range(size):
        remainder = vector[a] if free[a] else 0.0
        for b in range(a + 1):
            value = matrix[a, b] if free[a] and free[b] else 1.0 * (a == b)
            for c in range(b):
                value -= factor[a, c] * factor[b, c]
            if b < a:
                factor[a, b] = value / factor[b, b]
                remainder -= factor[a, b] * solution[b]
            else:
                factor[a, a] = math.sqrt(max(value, 1e-14 * matrix[a, a], 1e-300))
        solution[a] = remainder / factor[a, a]
        total += solution[a] ** 2
    for a in range(size - 1, -1, -1):
        for b in range(a + 1, size):
            solution[a] -= factor[b, a] * solution[b]
        solution[a] /= factor[a, a]
    return total
