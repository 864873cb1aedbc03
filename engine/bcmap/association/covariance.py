"""The parts of a `ScoreModel` that follow from its weights and the genotype covariance Φ."""

import numpy as np
from scipy import sparse

from bcmap.association.model import NullLaw, Outcomes, SparseRows, Weights, Whitening
from bcmap.association.variance import variance_shares, without_spreads
from bcmap.kinship.spectrum import Spectrum
from bcmap.null_model.correlation import to_correlation
from bcmap.tails.descent import allele_clusters, sharing_variances
from bcmap.tails.jumps import Jumps, symmetric_power
from bcmap.tails.permutation import summarise_factor

_FAMILY_EIGENVALUE_FLOOR = 0.1
_OWN_JUMPS = 96
_UNEVEN = 0.25  # With a smaller coefficient of variation, shares are taken as linear in the covariates.
_EVEN_PART = 0.02  # Among relatives a group's shares can add up to less than 0.
_MAX_STEPS = 30


def family_roots(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of Φ^(1/2) and Φ^(-1/2) for family blocks.

    A low eigenvalue, as for twins, is raised. The whitened genotypes hardly vary in such a direction, so they are
    scaled up to the variance that they have in the others, which is where the score gets its own.
    """
    raised = np.maximum(values, _FAMILY_EIGENVALUE_FLOOR * values.mean())
    return np.sqrt(raised), 1 / np.sqrt(raised * np.mean(values / raised))


def summaries_of(factor: np.ndarray, covariance: np.ndarray, kernels: np.ndarray) -> np.ndarray:
    """`Weights.summaries` from `factor` = Φ^(1/2)H'."""
    spread = np.sqrt(np.diag(covariance))
    factor, units = (factor - factor.mean(axis=0)) / spread, np.outer(spread, spread)
    roots = [symmetric_power(covariance / units, -0.5), *(symmetric_power(kernel * units, 0.5) for kernel in kernels)]
    return np.array([summarise_factor(factor @ root) for root in roots])


def whitening_of(spectrum: Spectrum, inverse_root: np.ndarray, genetic: np.ndarray, *, centred: bool) -> Whitening:
    """`genetic` is an orthonormal centred basis of the covariates to take out of the genotypes.

    A Φ that is double-`centred` centres the whitened genotypes by itself.
    """
    root = spectrum.with_values(inverse_root, np.float32)
    basis, loadings = spectrum.apply(inverse_root, genetic), genetic
    if not centred:
        ones = spectrum.apply(inverse_root, np.ones(len(genetic)))
        basis = np.column_stack([basis, ones])
        loadings = np.column_stack([genetic, (ones - genetic @ (genetic.T @ ones)) / ones.sum()])
    return Whitening(root, basis[root.order].astype(np.float32), loadings)


def null_law(
    relatives: sparse.csr_array,
    weights: Weights,
    covariates: np.ndarray,
    observed: np.ndarray,
    rarer: np.ndarray,
    haploid: np.ndarray | None = None,
) -> NullLaw:
    """`rarer` is from `rarer_class`."""
    (n, n_traits), (clusters, rates) = observed.shape, allele_clusters(relatives, haploid)
    spreads, shares = {}, variance_shares(weights.own, relatives)
    for a, members in enumerate(observed.T):
        spread = predicted_shares(shares[:, a], covariates, members)
        if not members.all() or spread.std() > _UNEVEN * spread.mean():
            spreads[a] = spread
    traits, stacked = np.array(list(spreads), np.int64), np.reshape(list(spreads.values()), (-1, n))
    joint, alone = np.hsplit(without_spreads(np.hstack([weights.joint, weights.own]), covariates, stacked), 2)
    joint, alone = joint / np.sqrt(np.diag(weights.covariance)), alone * observed
    uneven, limit = {a: (alone[:, a], spread) for a, spread in spreads.items()}, 128 * min(max(n_traits, 2), 8)
    jumps = [Jumps.of(clusters, rates, joint, np.ones(n), limit, uneven, rarer)]
    for a, members in enumerate(observed.T):
        own = {0: uneven[a]} if a in spreads else {}
        jumps.append(Jumps.of(clusters, rates, alone[:, [a]], members, _OWN_JUMPS, own, rarer[:, [a]]))
    whitened = joint @ symmetric_power(to_correlation(weights.covariance), -0.5)
    sharing, own_weights = sharing_variances(relatives, haploid), (weights.own / np.sqrt(weights.own_variance)).T
    wobble = [_wobble(sharing, values) for values in (whitened, *own_weights[:, :, None])]
    return NullLaw(traits, stacked, SparseRows.of(clusters), rates, tuple(jumps), np.array(wobble))


def _wobble(sharing: sparse.coo_array, whitened: np.ndarray) -> float:
    """`NullLaw.wobble`, averaged over the scores' directions."""
    lengths, p = np.vecdot(whitened, whitened), whitened.shape[1]
    products = sum(column[sharing.row] * column[sharing.col] for column in whitened.T)
    return float(4 * sharing.data @ (lengths[sharing.row] * lengths[sharing.col] + 2 * products**2) / (p * (p + 2)))


def rarer_class(outcomes: Outcomes, binary: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Shape (samples, traits): the cases, or the controls if they are fewer. Everyone, for other traits."""
    rarer = np.ones(observed.shape, bool)
    for a, status, share in zip(np.flatnonzero(binary), outcomes.status, outcomes.case_share, strict=False):
        rarer[:, a] = observed[:, a] & (status == (share <= 0.5))
    return rarer


def predicted_shares(shares: np.ndarray, covariates: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Log-linear regression by quasi-likelihood. Fitted shares have the true ones' sum against every covariate."""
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
