"""The parts of a `ScoreModel` that follow from its weights and the genotype covariance Φ."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from bcmap.kernels.small_matrices import symmetric_power, to_correlation
from bcmap.kinship.eigen import Eigendecomposition
from bcmap.scoring.model import NullDistribution, ScoreWeights, SparseRows, Whitening
from bcmap.scoring.shares import predicted_shares, variance_shares, without_outliers
from bcmap.scoring.variance import without_profiles
from bcmap.tails.cgf import ScoreCgf
from bcmap.tails.descent import allele_clusters, sharing_variances
from bcmap.tails.permutation import summarise_factor
from bcmap.traits import FAMILIES
from bcmap.traits.base import Outcome

_FAMILY_EIGENVALUE_FLOOR = 0.1
_OWN_JUMPS = 96
_UNEVEN = 0.25  # With a smaller coefficient of variation, shares are taken as linear in the covariates.
_IGNORABLE, _CHANCE = 0.01, 15  # A share of variance, and a χ² with one degree of freedom.


def family_roots(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of Φ^(1/2) and Φ^(-1/2) for family blocks.

    A low eigenvalue, as for twins, is raised. The whitened genotypes hardly vary in such a direction, so they are
    scaled up to the variance that they have in the others, which is where the score gets its own.
    """
    raised = np.maximum(values, _FAMILY_EIGENVALUE_FLOOR * values.mean())
    return np.sqrt(raised), 1 / np.sqrt(raised * np.mean(values / raised))


def summaries_of(factor: np.ndarray, covariance: np.ndarray, kernels: np.ndarray) -> np.ndarray:
    """`ScoreWeights.summaries` from `factor` = Φ^(1/2)H'."""
    sd = np.sqrt(np.diag(covariance))
    factor, units = (factor - factor.mean(axis=0)) / sd, np.outer(sd, sd)
    roots = [symmetric_power(covariance / units, -0.5), *(symmetric_power(kernel * units, 0.5) for kernel in kernels)]
    return np.array([summarise_factor((root.T @ factor.T).T) for root in roots])


def whitening_of(
    eigen: Eigendecomposition, inverse_root: np.ndarray, genetic: np.ndarray, *, centred: bool
) -> Whitening:
    """`genetic` is an orthonormal centred basis of the covariates to take out of the genotypes.

    A Φ that is double-`centred` centres the whitened genotypes by itself.
    """
    root = eigen.with_values(inverse_root, np.float32)
    basis, loadings = eigen.apply(inverse_root, genetic), genetic
    if not centred:
        ones = eigen.apply(inverse_root, np.ones(len(genetic)))
        basis = np.column_stack([basis, ones])
        loadings = np.column_stack([genetic, (ones - genetic @ (genetic.T @ ones)) / ones.sum()])
    return Whitening(root, basis[root.order].astype(np.float32), loadings)


def null_distribution(
    relatives: sparse.csr_array,
    weights: ScoreWeights,
    covariates: np.ndarray,
    observed: np.ndarray,
    outcomes: Sequence[Outcome],
    haploid: np.ndarray | None = None,
    shared: tuple[sparse.csr_array, np.ndarray] | None = None,
) -> NullDistribution:
    """One trait that is tested alone has `shared` clusters and rates, and no joint test."""
    rarer = _rarer_class(outcomes, observed)
    (n, n_traits), (clusters, rates) = observed.shape, shared or allele_clusters(relatives, haploid)
    profiles, shares = {}, variance_shares(weights.marginal, relatives)
    for a, members in enumerate(observed.T):
        # Conditioning on a profile would leave out a person with extreme covariates who dominated it.
        profile = without_outliers(predicted_shares(without_outliers(shares[:, a]), covariates, members), 0)
        if not members.all() or profile.std() > _UNEVEN * profile.mean():
            profiles[a] = profile / profile.sum()
    traits, stacked = np.array(list(profiles), np.int64), np.reshape(list(profiles.values()), (-1, n))
    marginal = np.column_stack(
        [without_profiles(one, covariates, stacked[traits == a]) for a, one in enumerate(weights.marginal.T)]
    )
    ignorable = np.array([_is_ignorable(marginal, covariates, a, profiles[a], observed) for a in profiles], bool)
    joint = without_profiles(weights.joint.copy(), covariates, stacked[ignorable])
    for a in traits[~ignorable]:
        joint[:, a] = without_profiles(weights.joint[:, a], covariates, stacked[ignorable | (traits == a)])
    joint, marginal = joint / np.sqrt(np.diag(weights.covariance)), marginal * observed
    heteroscedastic, limit = (
        {a: (marginal[:, a], profile) for a, profile in profiles.items()},
        128 * min(max(n_traits, 2), 8),
    )
    in_joint = {a: heteroscedastic[a] for a in traits[ignorable].tolist()}
    cgfs = [] if shared else [ScoreCgf.of(clusters, rates, joint, np.ones(n), limit, in_joint, rarer)]
    for a, members in enumerate(observed.T):
        own = {0: heteroscedastic[a]} if a in profiles else {}
        cgfs.append(ScoreCgf.of(clusters, rates, marginal[:, [a]], members, _OWN_JUMPS, own, rarer[:, [a]]))
    whitened = joint @ symmetric_power(to_correlation(weights.covariance), -0.5)
    sharing, own_weights = (
        sharing_variances(relatives, haploid),
        (weights.marginal / np.sqrt(weights.marginal_variance)).T,
    )
    sharing_cv2 = [_sharing_cv2(sharing, values) for values in (whitened, *own_weights[:, :, None])]
    return NullDistribution(
        traits,
        stacked,
        SparseRows.of(clusters),
        rates,
        tuple(cgfs * (2 if shared else 1)),
        np.array(sharing_cv2),
        ignorable,
    )


def _is_ignorable(
    weights: np.ndarray, covariates: np.ndarray, a: int, profile: np.ndarray, observed: np.ndarray
) -> bool:
    """Whether who has trait `a` says next to nothing about the others' `weights`, beyond what the covariates say."""
    if observed[:, a].all() or not (others := np.delete(weights, a, axis=1)).size:
        return True
    left = np.sum(without_profiles(others, covariates, profile[None]) ** 2, axis=0) / np.sum(others**2, axis=0)
    return bool(1 - left.min() < max(_IGNORABLE, _CHANCE / len(weights)))


def _sharing_cv2(sharing: sparse.coo_array, whitened: np.ndarray) -> float:
    """`NullDistribution.sharing_cv2`, averaged over the scores' directions."""
    lengths, p = np.vecdot(whitened, whitened), whitened.shape[1]
    products = sum(column[sharing.row] * column[sharing.col] for column in whitened.T)
    return float(4 * sharing.data @ (lengths[sharing.row] * lengths[sharing.col] + 2 * products**2) / (p * (p + 2)))


def _rarer_class(outcomes: Sequence[Outcome], observed: np.ndarray) -> np.ndarray:
    """Shape (samples, traits): everyone, for a trait that has none."""
    rarer = np.ones(observed.shape, bool)
    for a, outcome in enumerate(outcomes):
        if (own := FAMILIES[outcome.family].rarer_class(outcome, observed[:, a])) is not None:
            rarer[:, a] = own
    return rarer
