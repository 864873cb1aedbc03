"""The scores' covariance when the genotype's variance differs between people.

A score's variance is Σ sᵢ Var(gᵢ), where sᵢ is a person's part of HΦH'. Var(gᵢ) is 0 without a call, which
`bcmap.scoring.missing_calls` sees to, and otherwise goes as μ(1 - μ/2) for the mean μ that the covariates predict.
Since μ is linear in the variant's products with the covariates, the sums over people are made once for all variants.
The variance is thus conditional on the variant's products with the profiles, and so the mean must be too.
A trait's own score is conditional on its own profile alone, since who has another trait may well depend on this one.
Even that holds only for rare variants. Others keep the regression's score, as in other programs, and their variance
loses instead the part that follows from the score.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bcmap.kernels.jit import vector_kernel
from bcmap.kernels.small_matrices import orthonormaliser, row_products
from bcmap.scoring.model import ScoreModel
from bcmap.scoring.shares import divided_times, variance_shares, without_outliers

_LEAST_NEW = 1e-3  # The variance that a direction must add to the others, so that rounded products can measure it.
_LEAST_RATIO = 0.5  # Of what the allele's frequency among the weights gives. A linear fit is not trusted toward 0.
_LEAST_DISPERSION = 0.2
_TILE = 512
_LINEAR_DRIFT = 0.02  # The share by which a variance may follow each unit of z, for a straight line to undo it.
_LEAST_MOVED = 0.1  # A score that keeps less of its variance keeps its correlations.


class Moments(NamedTuple):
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
    trait_explained : (variants, traits)
        For a trait that some people lack: the share that they explain among the others.
    """

    scores: np.ndarray
    ratio: np.ndarray
    left: np.ndarray
    correlation: np.ndarray
    frequency: np.ndarray
    unexplained: np.ndarray
    trait_explained: np.ndarray

    def place(self, index: np.ndarray, part: "Moments") -> None:
        for values, new in zip(self, part, strict=True):
            values[index] = new


class _Sums(NamedTuple):
    """Over the people, for the basis that `transform` leads to, whose `n_leading` directions are the profiles'.

    `slopes` are the weights' regressions on it, which leave the shares `left` of their variances. `linear`, `quadratic`
    and `cross` give the scores' variances and covariances from a variant's own regression. `leaked` is what
    `linear` has along the leading directions that is the covariates', and not the trait's own profile's.
    `outlying` is what a few people's vast shares would add to it. They can take away at most their `excess`.
    `drift` is what a unit of score adds to the sum of `linear`'s terms. A score is conditional where the genotype's
    residual variance is at most `conditional_below`, and is kept whole from twice that.
    """

    n: int
    n_leading: int
    profiled: np.ndarray
    totals: np.ndarray
    transform: np.ndarray
    correlation: np.ndarray
    slopes: np.ndarray
    left: np.ndarray
    drift: np.ndarray
    conditional_below: np.ndarray
    linear: np.ndarray
    leaked: np.ndarray
    outlying: np.ndarray
    excess: np.ndarray
    quadratic: np.ndarray
    cross: np.ndarray


class VarianceModel:
    """For the `people` of a model, with these `weights` (joint, then marginal) and centred `covariates`.

    Φ here has only close relatives. `reshape` takes joint scores' covariances under it to those under the model's Φ.
    """

    def __init__(
        self,
        model: ScoreModel,
        people: np.ndarray | slice,
        weights: np.ndarray,
        covariates: np.ndarray,
        reshape: np.ndarray,
    ) -> None:
        relatives, profiled = model.relatives.matrix, model.distribution.heteroscedastic
        relatives = relatives if isinstance(people, slice) else relatives[people][:, people]
        observed, profiles = model.observed[people], model.distribution.profiles[:, people].T
        n, p = len(weights), len(model.traits)
        self.profile_totals = sizes = np.maximum(profiles.sum(axis=0), 1e-300)
        basis, transform, n_leading = _basis(covariates, profiles * (math.sqrt(n) / sizes))
        transform[covariates.shape[1] :] *= (math.sqrt(n) / sizes)[:, None]
        spans, self._trait_grams = _Spans(basis, covariates, profiles * (math.sqrt(n) / sizes), profiled), {}
        shared = profiled[model.distribution.ignorable].tolist()
        given = [[a, *shared] for a in range(p)] + [[a] for a in range(p)]
        own = np.array([*(spans.projector(*traits) for traits in given), np.eye(basis.shape[1])])
        for a in np.flatnonzero(observed.any(axis=0) & ~observed.all(axis=0)).tolist():
            members = basis[observed[:, a]] - basis[observed[:, a]].mean(axis=0)
            self._trait_grams[a] = transform @ own[p + a] @ (members.T @ members) @ own[p + a] @ transform.T
        slopes = np.einsum("ak,akj->aj", weights.T @ basis, own[:-1])
        slopes *= [[np.isin(traits, profiled).any()] for traits in given]
        to_model, squares = np.eye(2 * p), np.maximum(np.vecdot(weights.T, weights.T), 1e-300)
        to_model[:p, :p] = reshape
        weights = weights @ to_model
        self.variances = np.maximum(np.einsum("ia,ia->a", weights, relatives @ weights), 1e-300)
        weights -= basis @ (slopes.T @ to_model)
        shares = np.column_stack([variance_shares(weights, relatives), relatives.diagonal()])
        shares /= (totals := np.maximum(shares.sum(axis=0), 1e-300))  # The last are the shares in σ².
        calm = np.column_stack([without_outliers(column) for column in shares.T])
        calm /= np.maximum(calm.sum(axis=0), 1e-300)  # A regression cannot tell whether one person is a carrier.
        outlying, excess = np.einsum("ak,akj->aj", (shares - calm).T @ basis, own), np.maximum(shares - calm, 0).sum(0)
        # What a trait's shares have beyond its profile and the covariates is the chance of a few large weights.
        chance, to_unit = calm[:, p + profiled] - profiles / sizes, orthonormaliser(covariates.T @ covariates, 1e-7)
        chance -= covariates @ (to_unit @ (to_unit.T @ (covariates.T @ chance)))
        calm[:, np.append(profiled, p + profiled)] -= np.tile(chance, 2)
        correlation, cross = _joint_sums(weights[:, :p] / np.sqrt(totals[:p]), relatives, basis, spans, shared)
        linear, quadratic = np.einsum("ak,akj->aj", calm.T @ basis, own), _pair_sums(calm, basis, own)
        profile_only = np.array([*(spans.projector(*traits, covariates=False) for traits in given), own[-1]])
        leaked = linear - np.einsum("ak,akj->aj", linear, profile_only)
        frame = n, n_leading, profiled, sizes, np.ascontiguousarray(transform.T), correlation
        drift, left = np.vecdot(linear[:-1], slopes) / squares, totals[:-1] / self.variances
        below = np.where(np.repeat([p == 1, True], p), squares * (drift / _LINEAR_DRIFT) ** 2, np.inf)
        self._sums = _Sums(*frame, slopes, left, drift, below, linear, leaked, outlying, excess, quadratic, cross)

    def outlying(self, trait: int) -> np.ndarray:
        """The combination of the covariates and profiles by which outliers move a trait's own variance, or zeros."""
        sums, row = self._sums, len(self._sums.correlation) + trait
        return sums.outlying[row] @ sums.transform * (sums.excess[row] > 1e-9)

    def whole_from(self, trait: int) -> float:
        """The genotype's sum of squares from which a trait's own score is the product with its weights."""
        return 2 * self._sums.n * float(self._sums.conditional_below[len(self._sums.correlation) + trait])

    def moments(self, products: np.ndarray, mean: np.ndarray, squares: np.ndarray, explained: np.ndarray) -> Moments:
        """`products` are with the weights, the covariates and the profiles. `explained` is a part of `squares`."""
        moments, others = _moments(products, mean, squares, explained, self._sums), products[:, len(self.variances) :]
        for a, gram in self._trait_grams.items():
            moments.trait_explained[:, a] = np.vecdot(row_products(others, gram), others) / np.maximum(squares, 1e-300)
        return moments

    def measure(self, moments: Moments, products: np.ndarray, measured: np.ndarray, variance: np.ndarray) -> None:
        """For dosages, whose quality may differ between batches: put the `measured` ratios in place of the predicted.

        They are the means of (g - ḡ)² weighted by each profile, or NaN. `variance` is σ² among the called.
        """
        sums, p = self._sums, len(self._sums.correlation)
        coefficients, (first, second) = (
            row_products(products[:, 2 * p :], sums.transform.T),
            np.tril_indices(len(sums.transform)),
        )
        between = row_products(coefficients[:, first] * coefficients[:, second], sums.quadratic[p + sums.profiled].T)
        expected = np.maximum(variance[:, None] * moments.ratio[:, p + sums.profiled], 1e-300)
        factors = np.nan_to_num(np.maximum((measured - between) / expected, _LEAST_DISPERSION), nan=1)
        moments.ratio[:, np.append(sums.profiled, p + sums.profiled)] *= np.tile(factors, 2)


def without_profiles(weights: np.ndarray, covariates: np.ndarray, profiles: np.ndarray) -> np.ndarray:
    """The weights as `VarianceModel` adjusts them for these `profiles`."""
    if not len(profiles):
        return weights
    basis = _basis(covariates, profiles.T * math.sqrt(len(weights)))[0]
    return weights - basis @ (basis.T @ weights)


def _basis(covariates: np.ndarray, profiles: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """An orthonormal basis with the profiles' directions first, the map to it, and how many those directions are."""
    columns = np.hstack([covariates, profiles - profiles.mean(axis=0)])
    transform, n_leading = _directions(columns.T @ columns, covariates.shape[1])
    return columns @ transform, transform, n_leading


def _directions(gram: np.ndarray, k: int) -> tuple[np.ndarray, int]:
    identity = np.eye(len(gram))
    leading = identity[:, k:] @ orthonormaliser(gram[k:, k:], _LEAST_NEW)
    rest = identity[:, :k] - leading @ leading.T @ gram[:, :k]
    rest = rest @ orthonormaliser(rest.T @ gram @ rest, _LEAST_NEW * gram[:k, :k].max(initial=0))
    return np.hstack([leading, rest]), leading.shape[1]


class _Spans:
    """Within a `basis` of the covariates and the profiles of the traits that are `profiled`."""

    def __init__(self, basis: np.ndarray, covariates: np.ndarray, profiles: np.ndarray, profiled: np.ndarray) -> None:
        self._covariates, self._profiles, self._profiled = basis.T @ covariates, basis.T @ profiles, profiled

    def projector(self, *traits: int, covariates: bool = True) -> np.ndarray:
        """Onto these traits' profiles, and the `covariates`."""
        if (own := np.isin(self._profiled, traits)).all() and covariates:
            return np.eye(len(self._profiles))
        k = self._covariates.shape[1] * covariates
        columns = np.hstack([self._covariates[:, :k], self._profiles[:, own]])
        span = columns @ _directions(columns.T @ columns, k)[0]
        return span @ span.T


def _joint_sums(
    joint: np.ndarray, relatives: sparse.csr_array, basis: np.ndarray, spans: _Spans, shared: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """`_Sums.correlation` and `cross`, for weights whose scores have unit variance."""
    partners = divided_times(relatives, np.vecdot(joint, joint)[:, None], joint)
    correlation = joint.T @ (relatives @ joint)
    np.fill_diagonal(correlation, 1)  # Also for a score with no variance.
    cross = [
        spans.projector(a, b, *shared) @ ((joint[:, a] * partners[:, b] + joint[:, b] * partners[:, a]) @ basis) / 2
        for a, b in np.transpose(np.tril_indices(len(correlation))).tolist()
    ]
    return correlation, np.array(cross)


def _pair_sums(shares: np.ndarray, basis: np.ndarray, projectors: np.ndarray) -> np.ndarray:
    """For each column of `shares`, the quadratic form of the weighted `basis`, as the terms of its lower triangle."""
    first, second = np.tril_indices(basis.shape[1])
    sums = np.zeros((shares.shape[1] * basis.shape[1], basis.shape[1]))
    for start in range(0, len(basis), _TILE):
        tile = basis[start : start + _TILE]
        sums += (shares[start : start + _TILE].T[:, None] * np.ascontiguousarray(tile.T)).reshape(-1, len(tile)) @ tile
    sums = projectors @ sums.reshape(projectors.shape) @ projectors
    return np.ascontiguousarray(sums[:, first, second] * (2 - (first == second)))


@vector_kernel
def _beyond_chance(squares: float, df: int, variance: float) -> float:
    """From 0 to 1: how far a regression's `squares` stand out."""
    return max(1 - ((df + 3 * math.sqrt(2 * df) + 3) * variance / max(squares, 1e-150)) ** 2, 0.0)


@vector_kernel
def _moments(
    products: np.ndarray, mean: np.ndarray, squares: np.ndarray, explained: np.ndarray, sums: _Sums
) -> Moments:
    """Coefficients after the leading ones count as far as they stand out from chance, which spares rare variants."""
    n, n_leading, profiled, totals, transform, base, slopes, left, drift, below = sums[:10]
    linear, leaked, outlying, excess, quadratic, cross = sums[10:]
    m, size, p = len(products), len(transform), len(base)
    scores, ratio, correlation = np.empty((m, 2 * p)), np.ones((m, 2 * p)), np.empty((m, p, p))
    lefts, frequency, unexplained = np.empty((m, 2 * p)), np.empty((m, p)), np.empty(m)
    gamma, pairs, local, moved = np.empty(size), np.empty(quadratic.shape[1]), np.empty(2 * p + 1), np.empty((p, p))
    followed = np.zeros(2 * p + 1)
    for v in range(m):
        unexplained[v], even = 1 - explained[v] / max(squares[v], 1e-300), mean[v] * (1 - mean[v] / 2)
        for a in range(p):
            frequency[v, a] = mean[v] / 2
            for b in range(p):
                correlation[v, a, b] = base[a, b]
        for u in range(len(profiled)):
            frequency[v, profiled[u]] = min(max(mean[v] + products[v, u - len(profiled)] / totals[u], 0.0), 2.0) / 2
        rest = leading = 0.0
        for k in range(size):
            total = 0.0
            for j in range(transform.shape[1]):
                total += products[v, np.uint64(2 * p + j)] * transform[k, j]
            gamma[k] = total
            leading += total**2 * (k < n_leading)
            rest += total**2 * (k >= n_leading)
        noise = (squares[v] - explained[v]) / n
        for a in range(2 * p):
            total, whole = 0.0, min(noise / below[a] - 1, 1.0) if noise > below[a] else 0.0
            for k in range(size):
                total += gamma[k] * slopes[a, k]
            scores[v, a], lefts[v, a] = products[v, a] - (1 - whole) * total, left[a] + whole**2 * (1 - left[a])
            followed[a] = whole * drift[a] * products[v, a]
        kept = _beyond_chance(rest, size - n_leading, noise)
        # Another trait's profile may stand for a covariate, and then has all that the covariate explains.
        lost = 1 - max(kept, _beyond_chance(explained[v], transform.shape[1] - len(profiled), noise))
        used, count = 0 if even < 1e-12 else size if kept else n_leading, np.uint64(0)
        if not used:
            continue
        for k in range(used):
            gamma[k] *= 1.0 if k < n_leading else kept
            for j in range(k + 1):
                pairs[count + np.uint64(j)] = gamma[k] * gamma[j]
            count += np.uint64(k + 1)
        for a in range(2 * p + 1):
            slope, curve, more = -followed[a], 0.0, 0.0
            for k in range(used):
                slope += gamma[k] * (linear[a, k] - lost * leaked[a, k] * (k < n_leading))
                more += gamma[k] * outlying[a, k]
            for pair in range(count):
                curve += pairs[pair] * quadratic[a, pair]
            local[a] = even + (1 - mean[v]) * slope - curve / 2
            local[a] += (1 - lost) * max((1 - mean[v]) * more, -excess[a] * max(local[a], 0.0))
        # What the profiles explain beyond the covariates is still in σ².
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
    return Moments(scores, ratio, lefts, correlation, frequency, unexplained, np.full((m, p), np.nan))
