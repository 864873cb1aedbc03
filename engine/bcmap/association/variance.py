"""The scores' covariance when the genotype's variance differs between people.

A score's variance is Σ sᵢ Var(gᵢ), where sᵢ is a person's part of HΦH'. Var(gᵢ) is 0 without a call, which
`bcmap.association.missing_calls` sees to, and otherwise goes as μ(1 - μ/2) for the mean μ that the covariates predict.
Since μ is linear in the variant's products with the covariates, the sums over people are made once for all variants.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bcmap.kernels.jit import vector_kernel
from bcmap.kernels.small_matrices import row_products

_LEAST_NEW = 1e-3  # The variance that a direction must add to the others, so that rounded products can measure it.
_LEAST_RATIO = 0.5  # Of what the allele's frequency among the weights gives. A linear fit is not trusted toward 0.
_LEAST_DISPERSION = 0.2
_LEAST_MOVED = 0.1  # A score that keeps less of its variance keeps its correlations.


@dataclass
class Moments:
    """One row a variant.

    Attributes
    ----------
    scores : (variants, 2 x traits)
        Hg for the joint weights, and then for each trait's own.
    ratio, left : (variants, 2 x traits)
        Their variances are σ²HΦH' times these: the first from the covariates, and the second from missing calls.
    correlation : (variants, traits, traits)
        Of the joint scores.
    frequency : (variants, traits)
        The effect allele's, with each person weighted by their share.
    unexplained
        The share of the genotype's variance that the covariates leave.
    call_rates
        None, or for calls that are missing unevenly the call rates of the cells of each of `NullLaw.jumps`.
    """

    scores: np.ndarray
    ratio: np.ndarray
    left: np.ndarray
    correlation: np.ndarray
    frequency: np.ndarray
    unexplained: np.ndarray
    call_rates: np.ndarray

    def place(self, index: np.ndarray, part: "Moments") -> None:
        for name, values in vars(self).items():
            values[index] = getattr(part, name)


def variance_shares(weights: np.ndarray, relatives: sparse.csr_array) -> np.ndarray:
    """Each person's part of each column's HΦH'. Relatives divide their term in proportion to their own squares.

    Halves could leave a group with small weights, whose relatives have large ones, less than nothing.
    """
    return np.column_stack(
        [column * (_divided(relatives, column**2) @ column) for column in np.array(weights.T, order="C")]
    )


def _divided(relatives: sparse.csr_array, squares: np.ndarray) -> sparse.csr_array:
    own = np.repeat(squares, np.diff(relatives.indptr))
    entries = 2 * relatives.data * own / np.maximum(own + squares[relatives.indices], 1e-300)
    return sparse.csr_array((entries, relatives.indices, relatives.indptr), relatives.shape)


def orthonormaliser(gram: np.ndarray, least: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(gram)
    return vectors[:, values > least] / np.sqrt(values[values > least])


class VarianceModel:
    """For some people's `weights` (joint, then own), their Φ, their centred `covariates` and `NullLaw.spreads`.

    Φ here has only close relatives. `reshape` takes joint scores' covariances under it to those under the model's Φ.
    """

    def __init__(
        self,
        weights: np.ndarray,
        relatives: sparse.csr_array,
        reshape: np.ndarray,
        covariates: np.ndarray,
        uneven: np.ndarray,
        spreads: np.ndarray,
    ) -> None:
        n, p = len(weights), weights.shape[1] // 2
        self._n, self._uneven, self._totals = n, uneven, np.maximum(spreads.sum(axis=1), 1e-300)
        basis, self._transform, self._n_leading = _basis(covariates, spreads.T * (math.sqrt(n) / self._totals))
        self._transform[covariates.shape[1] :] *= (math.sqrt(n) / self._totals)[:, None]
        joint, diagonal = weights[:, :p] @ reshape, relatives.diagonal()
        shares = np.column_stack([variance_shares(np.hstack([joint, weights[:, p:]]), relatives), diagonal])
        totals = np.maximum(shares.sum(axis=0), 1e-300)
        shares /= totals  # The last are the shares in σ².
        # What an uneven trait's shares have beyond its spread and the covariates is the chance of a few large weights.
        chance = shares[:, p + uneven] - spreads.T / self._totals
        own_basis = covariates @ orthonormaliser(covariates.T @ covariates, 1e-7)
        chance -= own_basis @ (own_basis.T @ chance)
        shares[:, np.append(uneven, p + uneven)] -= np.tile(chance, 2)
        self.variances, self._correlation = totals[:-1], _correlation_of(joint.T @ (relatives @ joint))
        joint /= np.sqrt(totals[:p])
        partners = _divided(relatives, np.vecdot(joint, joint)) @ joint
        cross = np.reshape([(joint.T * column) @ partners for column in basis.T], (-1, p, p))
        quadratic = np.reshape([(basis.T * column) @ basis for column in shares.T], (2 * p + 1, *[basis.shape[1]] * 2))
        self._sums = basis.T @ shares, quadratic, (cross + cross.mT) / 2

    def moments(self, products: np.ndarray, mean: np.ndarray, squares: np.ndarray, explained: np.ndarray) -> Moments:
        """`products` are with the weights, the covariates and the spreads. `explained` is a part of `squares`."""
        p, first = len(self._correlation), products.shape[1] - len(self._uneven)
        means = np.repeat(mean[:, None], p, axis=1)
        means[:, self._uneven] = np.clip(mean[:, None] + products[:, first:] / self._totals, 0, 2)
        variants = row_products(products[:, 2 * p :], self._transform), mean, means, squares, explained
        ratio, correlation = _ratios(*variants, self._n, self._n_leading, self._correlation, *self._sums)
        scores, unexplained = products[:, : 2 * p].copy(), 1 - explained / np.maximum(squares, 1e-300)
        return Moments(
            scores, ratio, np.ones(ratio.shape), correlation, means / 2, unexplained, np.full(len(mean), None)
        )

    def dispersions(
        self, products: np.ndarray, ratio: np.ndarray, measured: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        """For dosages, whose quality may differ between batches: each uneven trait's `ratio` as `measured`, over it.

        `measured` is the mean of (g - ḡ)² weighted by the spread, and `variance` is σ² among the called.
        """
        p = len(self._correlation)
        coefficients, own = row_products(products[:, 2 * p :], self._transform), p + self._uneven
        between = np.column_stack([np.vecdot(row_products(coefficients, self._sums[1][a]), coefficients) for a in own])
        expected = np.maximum(variance[:, None] * ratio[:, own], 1e-300)
        return np.maximum((measured - between) / expected, _LEAST_DISPERSION)


def _correlation_of(covariance: np.ndarray) -> np.ndarray:
    """A score with no variance is uncorrelated."""
    spread = np.sqrt(np.maximum(np.diag(covariance), 1e-150))
    correlation = (covariance + covariance.T) / 2 / np.outer(spread, spread)
    np.fill_diagonal(correlation, 1)
    return correlation


def _basis(covariates: np.ndarray, spreads: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """An orthonormal basis with the spreads' directions first, the map to it, and how many those directions are."""
    columns, k = np.hstack([covariates, spreads - spreads.mean(axis=0)]), covariates.shape[1]
    gram, identity = columns.T @ columns, np.eye(columns.shape[1])
    leading = identity[:, k:] @ orthonormaliser(gram[k:, k:], _LEAST_NEW)
    rest = identity[:, :k] - leading @ leading.T @ gram[:, :k]
    rest = rest @ orthonormaliser(rest.T @ gram @ rest, _LEAST_NEW * gram[:k, :k].max(initial=0))
    transform = np.hstack([leading, rest])
    return columns @ transform, transform, leading.shape[1]


@vector_kernel
def _ratios(
    coefficients: np.ndarray,
    mean: np.ndarray,
    means: np.ndarray,
    squares: np.ndarray,
    explained: np.ndarray,
    n: int,
    n_leading: int,
    base: np.ndarray,
    linear: np.ndarray,
    quadratic: np.ndarray,
    cross: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients after the leading ones count as far as they stand out from chance, which spares rare variants."""
    (m, size), p = coefficients.shape, len(base)
    ratio, correlation = np.ones((m, 2 * p)), np.empty((m, p, p))
    slopes, curves, moved = np.zeros(2 * p + 1), np.zeros(2 * p + 1), np.empty((p, p))
    chance = size - n_leading + 3 * math.sqrt(2 * (size - n_leading)) + 3
    for v in range(m):
        gamma, even, rest, leading = coefficients[v], mean[v] * (1 - mean[v] / 2), 0.0, 0.0
        for k in range(size):
            leading, rest = leading + gamma[k] ** 2 * (k < n_leading), rest + gamma[k] ** 2 * (k >= n_leading)
        kept = max(1 - (chance * (squares[v] - explained[v]) / n / max(rest, 1e-150)) ** 2, 0.0)
        used = 0 if even < 1e-12 else size if kept else n_leading
        for k in range(n_leading, used):
            gamma[k] *= kept
        for a in range(2 * p + 1 if used else 0):
            slopes[a] = curves[a] = 0.0
            for k in range(used):
                slopes[a] += (1 - mean[v]) * gamma[k] * linear[k, a]
                for j in range(used):
                    curves[a] += gamma[k] * quadratic[a, k, j] * gamma[j]
        # What the spreads explain beyond the covariates is still in σ².
        between = max(leading + kept**2 * rest - explained[v], 0.0) / n
        pooled = max(even + slopes[-1] - (curves[-1] - between) / 2, 1e-3 * even)
        for a in range(2 * p if used else 0):
            least = _LEAST_RATIO * means[v, a % p] * (1 - means[v, a % p] / 2) / even
            ratio[v, a] = max((even + slopes[a] - curves[a] / 2) / pooled, least)
        for a in range(p):
            for b in range(p):
                correlation[v, a, b] = base[a, b]
        for a in range(p if used else 0):
            for b in range(a + 1):
                moved[a, b] = even * base[a, b]
                for k in range(used):
                    moved[a, b] += (1 - mean[v]) * gamma[k] * cross[k, a, b]
            for b in range(a):
                if min(moved[a, a], moved[b, b]) > _LEAST_MOVED * even:
                    correlation[v, a, b] = correlation[v, b, a] = moved[a, b] / math.sqrt(moved[a, a] * moved[b, b])
    return ratio, correlation
