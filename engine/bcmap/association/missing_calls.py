"""The scores and their covariance among the people who have a call.

Calls that are missing evenly are taken out of the whole sample's sums, at a cost for each. Otherwise, as when a batch
lacks the variant, the weights are adjusted again for the covariates among those who are left.
"""

from dataclasses import dataclass

import numpy as np

from bcmap.association.model import ScoreModel
from bcmap.association.variance import Moments, VarianceModel, orthonormaliser
from bcmap.kernels.carriers import Carriers
from bcmap.kernels.jit import vector_kernel
from bcmap.kernels.small_matrices import dot
from bcmap.null_model.correlation import to_correlation
from bcmap.tails.jumps import symmetric_power

MOST_MISSING = 0.5
_UNEVEN_SQUARES = 0.1  # How far the share of a column's squares that is missing may be from the share of people.
_UNEVEN_MEAN = 0.01  # The share of a column's squares that its mean among the called may explain.
_COLLINEAR = 1e-7


class Everyone:
    """One system's weights for the whole sample. `variances` are the model's, joint and then own."""

    def __init__(self, model: ScoreModel, system: int) -> None:
        weights, self.model, self.relatives = model.weights[system], model, model.relatives.matrix
        self.variances = np.concatenate([np.diag(weights.covariance), weights.own_variance])
        self.joint, self.own = weights.joint, weights.own
        both = np.hstack([self.joint, self.own])
        covariance, self.correlation = self.joint.T @ (self.relatives @ self.joint), to_correlation(weights.covariance)
        self.reshape = symmetric_power(to_correlation(covariance), -0.5) @ symmetric_power(self.correlation, 0.5)
        self.reshape /= np.sqrt(np.diag(covariance))[:, None]
        law, self.diagonal = model.law, self.relatives.diagonal()
        self.variance = VarianceModel(
            both, self.relatives, self.reshape, model.covariate_basis, law.uneven, law.spreads
        )

    def without(self, missing: Carriers, numbers: np.ndarray, coefficients: np.ndarray) -> "Removed":
        """For the variants `numbers` of `missing`, whose products with the covariates are `coefficients`."""
        model, relatives = self.model, (self.relatives.indptr, self.relatives.indices, self.relatives.data)
        columns = self.joint, self.own, model.covariate_basis, model.law.spreads, self.diagonal
        bias, lost, own_lost, sums, squares, spreads, fitted = _missing_sums(
            missing.starts, missing.people, numbers, coefficients, relatives, *columns
        )
        n, p, counts = len(self.joint), self.joint.shape[1], np.diff(missing.starts)[numbers]
        size, units = (n - counts) / self.diagonal.mean(), self.variance.variances[p:]
        joint_sums, own_sums = sums[:, :p] @ self.reshape, sums[:, p : 2 * p] / np.sqrt(units)
        covariance = self.correlation - self.reshape.T @ (lost + lost.mT) @ self.reshape / 2
        covariance -= joint_sums[:, :, None] * joint_sums[:, None, :] / size[:, None, None]
        left = np.hstack(
            [np.diagonal(covariance, axis1=1, axis2=2), 1 - own_lost / units - own_sums**2 / size[:, None]]
        )
        rate = counts[:, None] / n
        shifts = np.hstack([joint_sums, own_sums, sums[:, 2 * p :]]) ** 2 / size[:, None]
        departures = np.abs(np.hstack([1 - left, squares[:, 1:], spreads]) - rate)
        even = (shifts.max(axis=1) < _UNEVEN_MEAN) & (departures.max(axis=1) < _UNEVEN_SQUARES)
        spread = np.sqrt(np.maximum(left[:, :p], 1e-300))
        change = covariance / spread[:, :, None] / spread[:, None, :] - self.correlation
        return Removed(even, bias, left, change, 1 - squares[:, 0] / self.diagonal.sum(), 1 - spreads, fitted)


@dataclass(frozen=True)
class Removed:
    """What taking out each variant's missing calls does, which holds where they are `even`.

    Attributes
    ----------
    bias
        To add to the scores: that of giving those people the mean, not what their covariates predict.
    left, change
        The share of each score's variance that is left, and the change in the joint scores' correlation.
    size, spreads
        The share that is left of Φ's trace and of each spread.
    coefficients
        Of the regression on the covariates among the called.
    """

    even: np.ndarray
    bias: np.ndarray
    left: np.ndarray
    change: np.ndarray
    size: np.ndarray
    spreads: np.ndarray
    coefficients: np.ndarray


class Called:
    """The model among the people `called`. Weights are also adjusted for `groups`, who have one trait or another.

    `size` is the share of σ²'s degrees of freedom that they have, and `left` the share of each score's variance.
    """

    def __init__(self, everyone: Everyone, called: np.ndarray, groups: np.ndarray) -> None:
        model, people = everyone.model, np.flatnonzero(called)
        weights, k = np.hstack([everyone.joint[people], everyone.own[people]]), model.covariate_basis.shape[1]
        columns = np.hstack([model.covariate_basis[people], groups[:, people].T / np.sqrt(len(called))])
        columns -= columns.mean(axis=0)
        self._transform = orthonormaliser(columns.T @ columns, _COLLINEAR)
        basis = columns @ self._transform
        self._transform[k:] /= np.sqrt(len(called))
        self._slopes = basis.T @ weights
        weights -= weights.mean(axis=0) + basis @ self._slopes
        relatives, spreads = everyone.relatives[people][:, people], model.law.spreads[:, people]
        self.variance = VarianceModel(weights, relatives, everyone.reshape, columns[:, :k], model.law.uneven, spreads)
        self.left = self.variance.variances / everyone.variance.variances * np.tile(_varies(model, called), 2)
        free = max(len(people) - 1 - basis.shape[1], 1) / (len(called) - 1 - k)
        self.size = free * everyone.diagonal[people].mean() / everyone.diagonal.mean()
        self.spreads, self._covariates = spreads.sum(axis=1), slice(weights.shape[1], weights.shape[1] + k)

    def moments(self, products: np.ndarray, of_groups: np.ndarray, mean: np.ndarray, squares: np.ndarray) -> Moments:
        """`of_groups` are the products with the groups."""
        coefficients = np.hstack([products[:, self._covariates], of_groups]) @ self._transform
        moments = self.variance.moments(products, mean, squares, np.vecdot(coefficients, coefficients))
        moments.scores -= coefficients @ self._slopes
        return moments


def _varies(model: ScoreModel, called: np.ndarray) -> np.ndarray:
    """Whether each trait has people among the called and, if it is binary, both cases and controls."""
    varies = called @ model.observed
    for a, status in zip(np.flatnonzero(model.binary), model.outcomes.status, strict=False):
        varies[a] = varies[a] and np.ptp(status[called & model.observed[:, a]].view(np.uint8))
    return varies


@vector_kernel
def _missing_sums(
    starts: np.ndarray,
    people: np.ndarray,
    numbers: np.ndarray,
    coefficients: np.ndarray,
    relatives: tuple[np.ndarray, np.ndarray, np.ndarray],
    joint: np.ndarray,
    own: np.ndarray,
    covariates: np.ndarray,
    spreads: np.ndarray,
    diagonal: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Sums over each variant's people without a call. A tie to a called relative is lost from both of its ends."""
    (n, p), (m, k), (indptr, indices, entries) = joint.shape, coefficients.shape, relatives
    bias, lost, own_lost = np.zeros((m, 2 * p)), np.zeros((m, p, p)), np.zeros((m, p))
    sums, squares, spread_sums = np.zeros((m, 2 * p + k)), np.zeros((m, 1 + k)), np.zeros((m, len(spreads)))
    fitted, absent, partner = coefficients.copy(), np.full(n, -1, np.int32), np.empty(2 * p)
    for v in range(m):
        chosen = people[starts[numbers[v]] : starts[numbers[v] + 1]]
        rate, gamma, better = len(chosen) / n, coefficients[v], fitted[v]
        # One step from the coefficients that evenly missing calls would leave, toward those among the called.
        for i in chosen:
            absent[i], shift = v, dot(covariates[i], gamma) / (1 - rate)
            squares[v, 0] += diagonal[i]
            for j in range(k):
                better[j] += shift * covariates[i, j]
                sums[v, 2 * p + j] += covariates[i, j]
                squares[v, 1 + j] += covariates[i, j] ** 2
            for j in range(len(spreads)):
                spread_sums[v, j] += spreads[j, i]
        mean_shift = dot(sums[v, 2 * p :], better) / (n - len(chosen))
        for i in chosen:
            for a in range(2 * p):
                partner[a] = 0
            for entry in range(indptr[i], indptr[i + 1]):
                j = indices[entry]
                tie = entries[entry] * (1 if absent[j] == v else 2)
                for a in range(p):
                    partner[a] += tie * joint[j, a]
                    partner[p + a] += tie * own[j, a]
            shift = dot(covariates[i], better) + mean_shift
            for a in range(p):
                bias[v, a] += shift * joint[i, a]
                bias[v, p + a] += shift * own[i, a]
                sums[v, a] += joint[i, a]
                sums[v, p + a] += own[i, a]
                own_lost[v, a] += own[i, a] * partner[p + a]
                for b in range(p):
                    lost[v, a, b] += joint[i, a] * partner[b]
    return bias, lost, own_lost, sums, squares, spread_sums, fitted
