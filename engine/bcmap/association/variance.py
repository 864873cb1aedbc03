"""The scores' covariance when the genotype's variance differs between people.

A score's variance is Σ sᵢ Var(gᵢ), where sᵢ is a person's part of HΦH'. Var(gᵢ) is 0 without a call, which
`bcmap.association.missing_calls` sees to, and otherwise goes as μ(1 - μ/2) for the mean μ that the covariates predict.
Since μ is linear in the variant's products with the covariates, the sums over people are made once for all variants.
The variance is thus conditional on the variant's products with the spreads, and so the mean must be too.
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
_TILE = 512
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
    own_explained : (variants, traits)
        For a trait that some people lack: the share that they explain among the others.
    call_rates
        None, or for calls that are missing unevenly the call rates of the cells of each of `NullLaw.jumps`.
    """

    scores: np.ndarray
    ratio: np.ndarray
    left: np.ndarray
    correlation: np.ndarray
    frequency: np.ndarray
    unexplained: np.ndarray
    own_explained: np.ndarray
    call_rates: np.ndarray

    def place(self, index: np.ndarray, part: "Moments") -> None:
        for name, values in vars(self).items():
            values[index] = getattr(part, name)


def variance_shares(weights: np.ndarray, relatives: sparse.csr_array) -> np.ndarray:
    """Each person's part of each column's HΦH'. Relatives divide their term in proportion to their own squares.

    Halves could leave a group with small weights, whose relatives have large ones, less than nothing.
    """
    return weights * _divided_times(relatives, weights**2, weights)


def _divided_times(relatives: sparse.csr_array, squares: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Φ times `weights`, where i has the part of a pair's two entries that `squares` give, column by column."""
    squares, weights = (np.array(np.broadcast_to(values, weights.shape), order="C") for values in (squares, weights))
    return _divided(relatives.indptr, relatives.indices, relatives.data, squares, weights)


@vector_kernel
def _divided(
    starts: np.ndarray, others: np.ndarray, entries: np.ndarray, squares: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    out = np.zeros(weights.shape)
    for i in range(len(out)):
        for entry in range(starts[i], starts[i + 1]):
            j = others[entry]
            for a in range(out.shape[1]):
                part = squares[i, a] / max(squares[i, a] + squares[j, a], 1e-300)
                out[i, a] += 2 * entries[entry] * part * weights[j, a]
    return out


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
        observed: np.ndarray,
    ) -> None:
        n, p = len(weights), weights.shape[1] // 2
        self._n, self._uneven, self._totals = n, uneven, np.maximum(spreads.sum(axis=1), 1e-300)
        basis, transform, self._n_leading = _basis(covariates, spreads.T * (math.sqrt(n) / self._totals))
        transform[covariates.shape[1] :] *= (math.sqrt(n) / self._totals)[:, None]
        self._transform = np.ascontiguousarray(transform.T)
        self._own_grams = {}
        for a in np.flatnonzero(observed.any(axis=0) & ~observed.all(axis=0)).tolist():
            own = basis[observed[:, a]] - basis[observed[:, a]].mean(axis=0)
            self._own_grams[a] = transform @ (own.T @ own) @ transform.T
        unadjusted = np.hstack([weights[:, :p] @ reshape, weights[:, p:]])
        self.variances = np.maximum(np.einsum("ia,ia->a", unadjusted, relatives @ unadjusted), 1e-300)
        self._slopes = weights.T @ basis * (len(uneven) > 0)
        weights = weights - basis @ self._slopes.T
        joint, diagonal = weights[:, :p] @ reshape, relatives.diagonal()
        shares = np.column_stack([variance_shares(np.hstack([joint, weights[:, p:]]), relatives), diagonal])
        totals = np.maximum(shares.sum(axis=0), 1e-300)
        shares /= totals  # The last are the shares in σ².
        # What an uneven trait's shares have beyond its spread and the covariates is the chance of a few large weights.
        chance = shares[:, p + uneven] - spreads.T / self._totals
        own_basis = covariates @ orthonormaliser(covariates.T @ covariates, 1e-7)
        chance -= own_basis @ (own_basis.T @ chance)
        shares[:, np.append(uneven, p + uneven)] -= np.tile(chance, 2)
        self._left, self._correlation = totals[:-1] / self.variances, _correlation_of(joint.T @ (relatives @ joint))
        joint /= np.sqrt(totals[:p])
        partners, (a, b) = _divided_times(relatives, np.vecdot(joint, joint)[:, None], joint), np.tril_indices(p)
        self._linear = shares.T @ basis
        self._cross = np.array(
            [
                (joint[:, i] * partners[:, j] + joint[:, j] * partners[:, i]) @ basis / 2
                for i, j in zip(a, b, strict=True)
            ]
        )
        self._quadratic = _pair_sums(np.ascontiguousarray(shares), basis)

    def moments(self, products: np.ndarray, mean: np.ndarray, squares: np.ndarray, explained: np.ndarray) -> Moments:
        """`products` are with the weights, the covariates and the spreads. `explained` is a part of `squares`."""
        model = self._n, self._n_leading, self._uneven, self._totals, self._transform, self._correlation
        sums = self._slopes, self._left, self._linear, self._quadratic, self._cross
        found = _moments(products, mean, squares, explained, *model, *sums)
        others, own_explained = products[:, len(self.variances) :], np.full((len(mean), len(self._correlation)), np.nan)
        for a, gram in self._own_grams.items():
            own_explained[:, a] = np.vecdot(row_products(others, gram), others) / np.maximum(squares, 1e-300)
        return Moments(*found, own_explained, np.empty(len(mean), object))

    def dispersions(
        self, products: np.ndarray, ratio: np.ndarray, measured: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        """For dosages, whose quality may differ between batches: each uneven trait's `ratio` as `measured`, over it.

        `measured` is the mean of (g - ḡ)² weighted by the spread, and `variance` is σ² among the called.
        """
        p = len(self._correlation)
        coefficients, own = row_products(products[:, 2 * p :], self._transform.T), p + self._uneven
        first, second = np.tril_indices(len(self._transform))
        between = row_products(coefficients[:, first] * coefficients[:, second], self._quadratic[own].T)
        expected = np.maximum(variance[:, None] * ratio[:, own], 1e-300)
        return np.maximum((measured - between) / expected, _LEAST_DISPERSION)


def without_spreads(weights: np.ndarray, covariates: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """The weights as `VarianceModel` adjusts them."""
    basis = _basis(covariates, spreads.T * math.sqrt(len(weights)))[0]
    return weights - basis @ (basis.T @ weights) * (len(spreads) > 0)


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


def _pair_sums(shares: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """For each column of `shares`, the quadratic form of the weighted `basis`, as the terms of its lower triangle."""
    first, second = np.tril_indices(basis.shape[1])
    sums = np.zeros((shares.shape[1] * basis.shape[1], basis.shape[1]))
    for start in range(0, len(basis), _TILE):
        tile = basis[start : start + _TILE]
        sums += (shares[start : start + _TILE].T[:, None] * np.ascontiguousarray(tile.T)).reshape(-1, len(tile)) @ tile
    return np.ascontiguousarray(
        sums.reshape(shares.shape[1], *[basis.shape[1]] * 2)[:, first, second] * (2 - (first == second))
    )


@vector_kernel
def _moments(
    products: np.ndarray,
    mean: np.ndarray,
    squares: np.ndarray,
    explained: np.ndarray,
    n: int,
    n_leading: int,
    uneven: np.ndarray,
    totals: np.ndarray,
    transform: np.ndarray,
    base: np.ndarray,
    slopes: np.ndarray,
    left: np.ndarray,
    linear: np.ndarray,
    quadratic: np.ndarray,
    cross: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Coefficients after the leading ones count as far as they stand out from chance, which spares rare variants."""
    m, size, p = len(products), len(transform), len(base)
    scores, ratio, correlation = np.empty((m, 2 * p)), np.ones((m, 2 * p)), np.empty((m, p, p))
    lefts, frequency, unexplained = np.empty((m, 2 * p)), np.empty((m, p)), np.empty(m)
    gamma, pairs, local, moved = np.empty(size), np.empty(quadratic.shape[1]), np.empty(2 * p + 1), np.empty((p, p))
    chance = size - n_leading + 3 * math.sqrt(2 * (size - n_leading)) + 3
    for v in range(m):
        unexplained[v], even = 1 - explained[v] / max(squares[v], 1e-300), mean[v] * (1 - mean[v] / 2)
        for a in range(p):
            frequency[v, a] = mean[v] / 2
            for b in range(p):
                correlation[v, a, b] = base[a, b]
        for u in range(len(uneven)):
            frequency[v, uneven[u]] = min(max(mean[v] + products[v, u - len(uneven)] / totals[u], 0.0), 2.0) / 2
        rest = leading = 0.0
        for k in range(size):
            total = 0.0
            for j in range(transform.shape[1]):
                total += products[v, np.uint64(2 * p + j)] * transform[k, j]
            gamma[k], leading, rest = total, leading + total**2 * (k < n_leading), rest + total**2 * (k >= n_leading)
        for a in range(2 * p):
            total = 0.0
            for k in range(size):
                total += gamma[k] * slopes[a, k]
            scores[v, a], lefts[v, a] = products[v, a] - total, left[a]
        kept = max(1 - (chance * (squares[v] - explained[v]) / n / max(rest, 1e-150)) ** 2, 0.0)
        used, count = 0 if even < 1e-12 else size if kept else n_leading, np.uint64(0)
        if not used:
            continue
        for k in range(used):
            gamma[k] *= 1.0 if k < n_leading else kept
            for j in range(k + 1):
                pairs[count + np.uint64(j)] = gamma[k] * gamma[j]
            count += np.uint64(k + 1)
        for a in range(2 * p + 1):
            slope = curve = 0.0
            for k in range(used):
                slope += gamma[k] * linear[a, k]
            for pair in range(count):
                curve += pairs[pair] * quadratic[a, pair]
            local[a] = even + (1 - mean[v]) * slope - curve / 2
        # What the spreads explain beyond the covariates is still in σ².
        pooled = max(local[-1] + max(leading + kept**2 * rest - explained[v], 0.0) / n / 2, 1e-3 * even)
        for a in range(p):
            least = _LEAST_RATIO * 2 * frequency[v, a] * (1 - frequency[v, a]) / even
            ratio[v, a], ratio[v, p + a] = max(local[a] / pooled, least), max(local[p + a] / pooled, least)
            for b in range(a + 1):
                slope = 0.0
                for k in range(used):
                    slope += gamma[k] * cross[a * (a + 1) // 2 + b, k]
                moved[a, b] = even * base[a, b] + (1 - mean[v]) * slope
            for b in range(a):
                if min(moved[a, a], moved[b, b]) > _LEAST_MOVED * even:
                    correlation[v, a, b] = correlation[v, b, a] = moved[a, b] / math.sqrt(moved[a, a] * moved[b, b])
    return scores, ratio, lefts, correlation, frequency, unexplained
