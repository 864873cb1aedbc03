"""The scores and their covariance among the people who have a call.

Calls that are missing evenly are taken out of the whole sample's sums, at a cost for each. Otherwise, as when a batch
lacks the variant, the weights are adjusted again for the covariates among those who are left.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bcmap.kernels.carriers import Carriers
from bcmap.kernels.jit import vector_kernel
from bcmap.kernels.simd import LANES
from bcmap.kernels.small_matrices import orthonormaliser, row_products, symmetric_power, to_correlation
from bcmap.kernels.vectors import add_to, load, prefetch, total, zeros
from bcmap.scoring.model import ScoreModel
from bcmap.scoring.variance import Moments, VarianceModel
from bcmap.traits import FAMILIES
from bcmap_storage.store.view import aligned_zeros

MOST_MISSING = 0.5
_UNEVEN_SQUARES = 0.1  # How far the share of a column's squares that is missing may be from the share of people.
_UNEVEN_MEAN = 0.01  # The share of a column's squares that its mean among the called may explain.
_UNEVEN_FIT = 0.01  # The share of a variant's residual squares by which its regression among the called may differ.
_COLLINEAR = 1e-7
_SHORT_SUM = 32  # Terms added in float32, while the rows of the next ones are fetched.


class AllSamples:
    """One LOCO group's weights for the whole sample. `variances` are the model's, joint and then marginal."""

    def __init__(self, model: ScoreModel, loco_group: int) -> None:
        weights, self.model, self.relatives = model.weights[loco_group], model, model.relatives.matrix
        self.variances = np.concatenate([np.diag(weights.covariance), weights.marginal_variance])
        self.joint, self.marginal, self.diagonal = weights.joint, weights.marginal, self.relatives.diagonal()
        covariance, self.correlation = self.joint.T @ (self.relatives @ self.joint), to_correlation(weights.covariance)
        self.reshape = symmetric_power(to_correlation(covariance), -0.5) @ symmetric_power(self.correlation, 0.5)
        self.reshape /= np.sqrt(np.diag(covariance))[:, None]
        both = np.hstack([self.joint, self.marginal])
        self.variance = VarianceModel(model, slice(None), both, model.covariate_basis, self.reshape)


@dataclass(frozen=True)
class Removed:
    """What taking out each variant's missing calls does, which holds where they are `even`.

    `bias` is to be added to the scores: it comes from giving those people the mean, not what their covariates predict.
    The others are the shares that are left of each score's variance, of Φ's trace and of each profile.
    """

    even: np.ndarray
    bias: np.ndarray
    left: np.ndarray
    size: np.ndarray
    profiles: np.ndarray


class Removal:
    """A row for each person of all that is summed over those without a call."""

    def __init__(self, everyone: AllSamples) -> None:
        model, relatives, diagonal = everyone.model, everyone.relatives, everyone.diagonal
        standard = np.hstack([everyone.joint @ everyone.reshape, everyone.marginal])
        standard /= np.sqrt(everyone.variance.variances)
        own_terms, weights = diagonal[:, None] * standard**2, np.hstack([everyone.joint, everyone.marginal])
        self._scales = np.sqrt(everyone.variances)
        ties = standard * (relatives @ standard) - own_terms
        shares = np.column_stack([diagonal / diagonal.sum(), model.distribution.profiles.T])
        parts = weights / self._scales, model.covariate_basis, own_terms, ties, shares
        self._edges = np.cumsum([part.shape[1] for part in parts])
        self._rows = aligned_zeros((len(diagonal), -(-self._edges[-1] // LANES) * LANES), np.float32)
        for part, stop in zip(parts, self._edges, strict=True):
            self._rows[:, stop - part.shape[1] : stop] = part
        others = relatives - sparse.diags_array(diagonal)
        self._closest = np.where(others.max(axis=1).toarray() > 0, others.argmax(axis=1), -1).astype(np.int32)
        self._mean_diagonal = diagonal.mean()

    def of(self, missing: Carriers, numbers: np.ndarray, coefficients: np.ndarray, squares: np.ndarray) -> Removed:
        """For the variants `numbers` of `missing`, with `coefficients` on the covariates as if all had a call.

        `squares` are their centred ones among the called.
        """
        counts, slopes = (
            np.diff(missing.starts)[numbers, None],
            np.zeros((len(numbers), self._rows.shape[1]), np.float32),
        )
        slopes[:, self._edges[0] : self._edges[1]] = coefficients
        lists = missing.starts, missing.people, numbers
        sums, together = _missing_sums(*lists, slopes, self._rows, self._edges[1]), _together(*lists, self._closest)
        weights, covariates, own_terms, ties, shares, _ = np.split(sums[:, 0], self._edges, axis=1)
        called, rate = len(self._rows) - counts, counts / len(self._rows)
        shifts = weights**2 * self._mean_diagonal / called
        # A tie is lost from both of its ends, unless both people lack the call.
        left = 1 - own_terms - (2 - together[:, None]) * ties - shifts
        lost = np.hstack([own_terms + ties, shares])
        even = np.hstack([shifts, covariates**2 / called]).max(axis=1) < _UNEVEN_MEAN
        even &= np.abs(lost - rate).max(axis=1) < _UNEVEN_SQUARES
        shift = np.vecdot(covariates, coefficients)[:, None] / called
        bias, fitted, _ = np.split(sums[:, 1] + sums[:, 0] * shift, self._edges[:2], axis=1)
        # Where the covariates leave little of a variant, a slight change in their spread is much of what they leave.
        excess, residual = fitted - rate * coefficients, squares - np.vecdot((1 - rate) * coefficients, coefficients)
        even &= np.abs(np.vecdot(excess, coefficients)) + np.vecdot(excess, excess) < _UNEVEN_FIT * residual
        return Removed(even, bias * self._scales, left, 1 - shares[:, 0], 1 - shares[:, 1:])


class CalledSamples:
    """The model among the people `called`. Weights are also adjusted for `groups`, as for their traits' profiles.

    `size` is the share of σ²'s degrees of freedom that they have, and `left` the share of each score's variance.
    """

    def __init__(self, everyone: AllSamples, called: np.ndarray, groups: np.ndarray) -> None:
        model, people = everyone.model, np.flatnonzero(called)
        weights, k = np.hstack([everyone.joint[people], everyone.marginal[people]]), model.covariate_basis.shape[1]
        columns = np.hstack([model.covariate_basis[people], groups[:, people].T / np.sqrt(len(called))])
        columns -= columns.mean(axis=0)
        self._transform = orthonormaliser(columns.T @ columns, _COLLINEAR)
        basis = columns @ self._transform
        self._transform[k:] /= np.sqrt(len(called))
        self._slopes, coordinates = basis.T @ weights, basis.T @ columns
        null = model.distribution
        of_trait = np.array([(groups == members).all(axis=1) for members in model.observed.T])
        given = np.vstack([of_trait | of_trait[null.heteroscedastic[null.ignorable]].any(axis=0), of_trait])
        for column in np.flatnonzero(~given.all(axis=1)).tolist():
            own = coordinates[:, np.append(np.ones(k, bool), given[column])]
            span = own @ orthonormaliser(own.T @ own, _COLLINEAR)
            self._slopes[:, column] = span @ (span.T @ self._slopes[:, column])
        weights -= weights.mean(axis=0) + basis @ self._slopes
        self.variance = VarianceModel(model, people, weights, columns[:, :k], everyone.reshape)
        self.left = self.variance.variances / everyone.variance.variances * np.tile(_varies(model, called), 2)
        free = max(len(people) - 1 - basis.shape[1], 1) / (len(called) - 1 - k)
        self.size = free * everyone.diagonal[people].mean() / everyone.diagonal.mean()
        self._covariates = slice(weights.shape[1], weights.shape[1] + k)

    def moments(self, products: np.ndarray, of_groups: np.ndarray, mean: np.ndarray, squares: np.ndarray) -> Moments:
        """`of_groups` are the products with the groups."""
        coefficients = row_products(np.hstack([products[:, self._covariates], of_groups]), self._transform)
        scores = products[:, : self._covariates.start] - row_products(coefficients, self._slopes)
        products = np.hstack([scores, products[:, self._covariates.start :]])
        return self.variance.moments(products, mean, squares, np.vecdot(coefficients, coefficients))


def _varies(model: ScoreModel, called: np.ndarray) -> np.ndarray:
    """Whether each trait has people among the called and, if it has a rarer class, some of those and some contrast."""
    varies = called @ model.observed
    for a, outcome in enumerate(model.outcomes):
        rarer = FAMILIES[outcome.family].rarer_class(outcome, model.observed[:, a]) if varies[a] else None
        if rarer is not None:
            among = rarer[called & model.observed[:, a]]
            varies[a] = among.any() and (len(outcome.response) > 0 or not among.all())
    return varies


@vector_kernel
def _missing_sums(
    starts: np.ndarray,
    people: np.ndarray,
    numbers: np.ndarray,
    slopes: np.ndarray,
    rows: np.ndarray,
    n_slopes: int,
) -> np.ndarray:
    """Over each variant's people: the sum of their rows, and of the rows times their products with `slopes`.

    Only the first `n_slopes` of the latter are wanted, and only those of `slopes` are not 0.
    """
    (m, width), zero, last = slopes.shape, zeros(LANES), len(people) - 1
    sums, products = np.zeros((m, 2, width)), np.empty(_SHORT_SUM, np.float32)
    for v in range(m):
        for first in range(starts[numbers[v]], starts[numbers[v] + 1], _SHORT_SUM):
            count = min(_SHORT_SUM, starts[numbers[v] + 1] - first)
            for i in range(count):
                row, terms = people[np.uint64(first + i)] * width, zero
                for lane in range(0, n_slopes, LANES):
                    terms = terms + load(rows, row + lane, zero) * load(slopes, v * width + lane, zero)
                products[i] = total(terms)
            for lane in range(0, width, LANES):
                plain = scaled = zero
                for i in range(count):
                    prefetch(rows, people[np.uint64(min(first + count + i, last))] * width + lane)
                    values = load(rows, people[np.uint64(first + i)] * width + lane, zero)
                    plain, scaled = plain + values, scaled + values * products[i]
                add_to(sums, 2 * v * width + lane, plain)
                if lane < n_slopes:
                    add_to(sums, (2 * v + 1) * width + lane, scaled)
    return sums


@vector_kernel
def _together(starts: np.ndarray, people: np.ndarray, numbers: np.ndarray, closest: np.ndarray) -> np.ndarray:
    """Among each variant's people who have a relative, the share whose `closest` one is among them too."""
    shares, latest = np.empty(len(numbers)), np.full(len(closest) + 1, -1, np.int32)
    for v in range(len(numbers)):
        span, related, both = range(np.uint64(starts[numbers[v]]), np.uint64(starts[numbers[v] + 1])), 0, 0
        for entry in span:
            latest[np.uint64(people[entry] + 1)] = v
        for entry in span:
            other = closest[np.uint64(people[entry])]
            related, both = related + (other >= 0), both + (latest[np.uint64(other + 1)] == v)
        shares[v] = both / max(related, 1)
    return shares
