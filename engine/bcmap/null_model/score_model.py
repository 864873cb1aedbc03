"""From a fitted null model to the `ScoreModel` that the scan receives."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain

import numpy as np

from bcmap.cohort.assembly import Cohort
from bcmap.kinship.models import ZERO_EIGENVALUE, Kinship
from bcmap.null_model.design import design_on, independent_columns
from bcmap.null_model.fit import NullFit
from bcmap.null_model.offsets import weights_given
from bcmap.null_model.solver import Components
from bcmap.polygenic.base import PolygenicModel, Prediction, WorkingTraits
from bcmap.scoring.covariance import family_roots, null_distribution, summaries_of, whitening_of
from bcmap.scoring.each import SharedModel, TraitModel, weights_alone
from bcmap.scoring.model import ScoreModel, ScoreWeights, SparseRows
from bcmap.traits.base import Outcome


def working_traits(fit: NullFit) -> WorkingTraits:
    data = fit.data
    residuals, roots = data.residuals(fit.marginal.coefficients, fit.marginal.variances)
    return WorkingTraits(data.trait_names, data.fixed_variance, residuals, roots, centred_basis(data.covariates))


def score_model(
    cohort: Cohort, polygenic: PolygenicModel, fit: NullFit, predictions: list[Prediction], contigs: list[str]
) -> ScoreModel:
    groups = _weight_groups(polygenic, fit, predictions)
    return assemble_score_model(cohort, polygenic, fit, fit.joint.components, groups, contigs)


def marginal_model(
    polygenic: PolygenicModel, fit: NullFit, predictions: list[Prediction], shared: SharedModel, members: np.ndarray
) -> TraitModel:
    """For the one trait of `fit`, whose people are `members` of those of `shared`."""
    data, weights = fit.data, np.hstack([marginal for _, _, marginal in _weight_groups(polygenic, fit, predictions)])
    outcome = data.outcomes(fit.marginal.coefficients)[0]
    return trait_model(polygenic.kinship, shared, members, weights, data.observed, outcome)


def trait_model(
    kinship: Kinship,
    shared: SharedModel,
    members: np.ndarray,
    weights: np.ndarray,
    observed: np.ndarray,
    outcome: Outcome,
) -> TraitModel:
    """`weights` have the shape (members, LOCO groups)."""
    transform = design_on(shared.covariates, members).transform[:, 1:] / np.sqrt(members.sum())
    variances, weights = np.vecdot(weights.T, kinship.genotype_times(weights).T), weights.T.astype(np.float32)
    basis = shared.covariates[members] @ transform
    first, clusters = weights_alone(weights[0], variances[0]), (shared.clusters_of(members), shared.rates)
    null = null_distribution(kinship.relatives, first, basis, observed, [outcome], shared=clusters)
    tails = null.heteroscedastic, null.profiles, null.cgfs[1], null.sharing_cv2
    return TraitModel(members, observed, weights, variances, transform, residual_df(kinship, basis), outcome, *tails)


def _weight_groups(
    polygenic: PolygenicModel, fit: NullFit, predictions: list[Prediction]
) -> Iterator[tuple[np.ndarray, ...]]:
    if any(prediction.offsets is not None for prediction in predictions):
        return weights_given(fit, predictions, polygenic.n_groups)
    if polygenic.n_groups and not predictions:
        return chain(_solved(fit, None, 1), _solved(fit, polygenic.times, polygenic.n_groups))
    return _solved(fit, None, 1)


def _solved(
    fit: NullFit, times: Callable[[np.ndarray], np.ndarray] | None, count: int
) -> Iterator[tuple[np.ndarray, ...]]:
    found = *fit.joint.score_weights(fit.data, times, count), fit.marginal.score_weights(fit.data, times, count)[0]
    return (tuple(values[:, :, group].copy() for values in found) for group in range(count))


def assemble_score_model(
    cohort: Cohort,
    polygenic: PolygenicModel,
    fit: NullFit,
    components: Components,
    groups: Iterable[tuple[np.ndarray, ...]],
    contigs: list[str],
) -> ScoreModel:
    """`groups` gives the whole genome's weights, and then those without each LOCO group, if they differ.

    Each has the joint ones, the same without J^(1/2), and the marginal ones, with the shape (samples, traits).
    """
    data, kinship, (left_out, group) = fit.data, polygenic.kinship, polygenic.loco_contigs(contigs)
    root, inverse_root = genotype_roots(kinship)
    weights = tuple(_weights(kinship, root, components, *three) for three in groups)
    basis = centred_basis(data.covariates)
    single, outcomes = kinship.model == "single", data.outcomes(fit.marginal.coefficients)
    # As published, JASPER permutes genotypes that are adjusted for no covariate but the variants conditioned on.
    adjusted = centred_basis(data.covariates[:, [0, *range(-cohort.n_genetic, 0)]]) if single else basis
    return ScoreModel(
        samples=cohort.samples,
        traits=np.array(cohort.trait_names, object),
        observed=data.observed,
        weights=weights,
        loco_contigs=left_out,
        loco_groups=(group + 1) * (len(weights) > 1),
        covariate_basis=basis,
        residual_df=residual_df(kinship, basis),
        whitening=whitening_of(kinship.genotype, inverse_root, adjusted, centred=single),
        relatives=SparseRows.of(kinship.relatives),
        outcomes=outcomes,
        distribution=null_distribution(kinship.relatives, weights[0], basis, data.observed, outcomes),
        published=single and bool(data.observed.all()),
    )


def centred_basis(covariates: np.ndarray) -> np.ndarray:
    """An orthonormal basis of what the columns add to the first, which is the intercept."""
    return covariates @ independent_columns(covariates)[1][:, 1:]


def genotype_roots(kinship: Kinship) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of Φ^(1/2) and Φ^(-1/2). The single model uses the pseudo-inverse."""
    values = kinship.genotype.values
    if kinship.model != "single":
        return family_roots(values)
    root = np.sqrt(np.where(values > ZERO_EIGENVALUE * values.mean(), values, 0))
    return root, np.divide(1, root, out=np.zeros_like(root), where=root > 0)


def _weights(
    kinship: Kinship,
    root: np.ndarray,
    components: Components,
    joint: np.ndarray,
    plain: np.ndarray,
    marginal: np.ndarray,
) -> ScoreWeights:
    covariance = joint.T @ kinship.genotype_times(joint)
    marginal_variance, plain_variance = (np.einsum("ia,ia->a", x, kinship.genotype_times(x)) for x in (marginal, plain))
    units = np.sqrt(plain_variance / np.diag(covariance))  # R^(1/2) of equation 4.19.
    shapes = [components.genetic, components.environmental, (components.genetic + components.environmental) / 2]
    kernels = np.array(shapes) * np.outer(units, units)
    summaries = summaries_of(kinship.genotype.apply(root, joint), covariance, kernels)
    return ScoreWeights(joint, covariance, marginal, marginal_variance, kernels, summaries)


def residual_df(kinship: Kinship, basis: np.ndarray) -> float:
    """n - k as published. Otherwise tr(MΦ), which is unbiased among relatives and cancels the scale of Φ."""
    n = len(basis)
    if kinship.model == "single":
        return float(n - 1 - basis.shape[1])
    explained = sum(column @ kinship.genotype_times(column) for column in [np.full(n, n**-0.5), *basis.T])
    return float(kinship.genotype.values.sum() - explained)
