"""JASPER's p-value: the first three moments of tr(A P B P') over all permutations P, matched to Pearson type III.

The moments are those of Kazi-Aoual, Hitier, Sabatier and Lebreton (1995). They need eight summaries of each of the
double-centred matrices A and B, which this package keeps along an array's last axis in this order, with a = diag(A):

    tr A,  tr A²,  tr A³,  Σa²,  Σa³,  the sum of all entries cubed,  a'diag(A²),  a'Aa
"""

import numpy as np

from bcmap.kernels.jit import kernel
from bcmap.tails.distributions import log_pearson3_tail

CUBED_ENTRIES = 5


def log_jasper_tail(statistic: np.ndarray, first: np.ndarray, second: np.ndarray, n: int) -> np.ndarray:
    """One tail for each statistic. Summaries have the shape (statistics, 8), or (8,) if they are shared."""
    first, second = (np.array(np.broadcast_to(side, (len(statistic), 8)), order="C") for side in (first, second))
    mean, variance, skewness = permutation_moments(first, second, float(n))
    with np.errstate(invalid="ignore", divide="ignore"):
        return log_pearson3_tail((statistic - mean) / np.sqrt(variance), skewness)


def summarise_vectors(power_sums: np.ndarray) -> np.ndarray:
    """The summaries of A = zz' from Σz², Σz³, Σz⁴ and Σz⁶, shape (4, vectors)."""
    m2, m3, m4, m6 = power_sums
    return np.column_stack([m2, m2**2, m2**3, m4, m6, m3**2, m4 * m2, m3**2])


def summarise_factor(factor: np.ndarray) -> np.ndarray:
    """The summaries of A = FF' for a centred F with few columns."""
    rows = np.ascontiguousarray(factor.T)
    gram, diagonal = rows @ rows.T, np.einsum("ai,ai->i", rows, rows)
    cubes = sum(float(np.sum(((rows * row) @ rows.T) ** 2)) for row in rows)
    weighted = (rows * diagonal) @ rows.T
    return summarise_sums(gram, weighted, rows @ diagonal, diagonal @ diagonal, diagonal**2 @ diagonal, cubes)


def summarise_sums(
    gram: np.ndarray, weighted_gram: np.ndarray, weighted_sum: np.ndarray, s2: float, s3: float, cubes: float
) -> np.ndarray:
    """The summaries of A = FF' from F'F, F'diag(a)F, F'a, Σa², Σa³ and the sum of A's cubed entries."""
    traces = [np.trace(gram), np.vdot(gram, gram), np.vdot(gram @ gram, gram)]
    return np.array([*traces, s2, s3, cubes, np.vdot(gram, weighted_gram), weighted_sum @ weighted_sum])


@kernel
def permutation_moments(first: np.ndarray, second: np.ndarray, n: float) -> np.ndarray:
    """Mean, variance and skewness for each pair of rows of summaries, shape (3, rows). Needs n ≥ 6."""
    out = np.empty((3, len(first)))
    for i in range(len(first)):
        a, b = first[i], second[i]
        mean = a[0] * b[0] / (n - 1)
        spread_a, spread_b = (n - 1) * a[1] - a[0] ** 2, (n - 1) * b[1] - b[0] ** 2
        excess_a = n * (n + 1) * a[3] - (n - 1) * (a[0] ** 2 + 2 * a[1])
        excess_b = n * (n + 1) * b[3] - (n - 1) * (b[0] ** 2 + 2 * b[1])
        variance = 2 * spread_a * spread_b / ((n - 1) ** 2 * (n + 1) * (n - 2))
        variance += excess_a * excess_b / ((n + 1) * n * (n - 1) * (n - 2) * (n - 3))
        third = _matching_terms(a, b, n) + _crossed_terms(a, b, n) + _crossed_terms(b, a, n)
        third /= n * (n - 1) * (n - 2) * (n - 3) * (n - 4) * (n - 5)
        out[0, i], out[1, i], out[2, i] = mean, variance, (third - 3 * mean * variance - mean**3) / variance**1.5
    return out


@kernel
def _matching_terms(a: np.ndarray, b: np.ndarray, n: float) -> float:
    """The terms of the third moment that are their own mirror image."""
    T, T2, T3, S2, S3, U, R, Q = a[0], a[1], a[2], a[3], a[4], a[5], a[6], a[7]
    t, t2, t3, s2, s3, u, r, q = b[0], b[1], b[2], b[3], b[4], b[5], b[6], b[7]
    return (
        n**2 * (n + 1) * (n**2 + 15 * n - 4) * S3 * s3
        + 4 * (n**4 - 8 * n**3 + 19 * n**2 - 4 * n - 16) * U * u
        + 6 * (n**4 - 8 * n**3 + 21 * n**2 - 6 * n - 24) * Q * q
        + 12 * (n**4 - n**3 - 8 * n**2 + 36 * n - 48) * R * r
        + 3 * (n**4 - 4 * n**3 - 2 * n**2 + 9 * n - 12) * T * S2 * t * s2
        + T**3 * ((n**3 - 9 * n**2 + 23 * n - 14) * t**3 + 6 * (n - 4) * t * t2 + 8 * t3)
        + 6 * T * T2 * ((n - 4) * t**3 + (n**3 - 9 * n**2 + 24 * n - 14) * t * t2 + 4 * (n - 3) * t3)
        + 8 * T3 * (t**3 + 3 * (n - 3) * t * t2 + (n**3 - 9 * n**2 + 26 * n - 22) * t3)
    )


@kernel
def _crossed_terms(a: np.ndarray, b: np.ndarray, n: float) -> float:
    """The other terms, which also occur with A and B exchanged, grouped by their summary of B."""
    T, T2, T3, S2, U, R, Q = a[0], a[1], a[2], a[3], a[5], a[6], a[7]
    t, s2, s3, u, r, q = b[0], b[3], b[4], b[5], b[6], b[7]
    with_u = 24 * (n**3 - 3 * n**2 - 2 * n + 8) * R + 12 * (n**2 - n + 4) * T * S2
    with_u -= 16 * T**3 + 6 * (2 * n**2 - 10 * n + 16) * T * T2 + 8 * (3 * n**2 - 15 * n + 16) * T3
    with_q = 24 * (n**2 - n - 4) * U + 24 * (n**3 - 2 * n**2 - 3 * n + 12) * R
    with_q += 6 * (2 * n**3 - 7 * n**2 - 3 * n + 12) * T * S2 - (6 * n**2 - 30 * n + 24) * T**3
    with_q -= 6 * (4 * n**2 - 20 * n + 24) * T * T2 + 8 * (3 * n**2 - 15 * n + 24) * T3
    with_r = 12 * (n**3 - 2 * n**2 + 9 * n - 12) * T * S2
    with_r -= (n - 2) * (24 * T**3 + 6 * (2 * n**2 - 10 * n + 24) * T * T2 + 8 * (3 * n**2 - 15 * n + 24) * T3)
    with_s3 = 2 * (n - 2) * (T**3 + 6 * T * T2 + 8 * T3) - 2 * (n**2 - n + 4) * (2 * U + 3 * Q)
    with_s3 -= 3 * (n - 1) * (n + 4) * (T * S2 + 4 * R)
    with_s2 = -(n - 2) * ((3 * n**2 - 15 * n + 6) * T**3 + 6 * (n**2 - 5 * n + 6) * T * T2 + 48 * T3)
    return with_u * u + with_q * q + with_r * r + n * (n - 1) * with_s3 * s3 + with_s2 * t * s2
