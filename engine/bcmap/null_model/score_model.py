"""From a fitted null model to the `ScoreModel` that the scan receives."""

from functools import partial

import numpy as np
from scipy.special import expit

from bcmap.association.covariance import family_roots, null_law, rarer_class, summaries_of, whitening_of
from bcmap.association.model import Outcomes, ScoreModel, SparseRows, Weights
from bcmap.cohort.assembly import Cohort
from bcmap.kinship.models import ZERO_EIGENVALUE, Kinship
from bcmap.null_model.design import independent_columns
from bcmap.null_model.fit import NullFit
from bcmap.null_model.problem import Estimate, Problem
from bcmap.null_model.solver import Components
from bcmap.runtime.executor import Executor


def score_model(cohort: Cohort, kinship: Kinship, fit: NullFit, contigs: list[str], executor: Executor) -> ScoreModel:
    problem = fit.problem
    joint, plain = fit.joint.score_weights(problem)
    own, _ = fit.alone.score_weights(problem)
    if kinship.leave_out is not None:
        times, groups = partial(kinship.leave_out.times, executor=executor), kinship.leave_out.n_groups
        more = (*fit.joint.score_weights(problem, times, groups), fit.alone.score_weights(problem, times, groups)[0])
        joint, plain, own = (np.concatenate(pair, axis=2) for pair in zip((joint, plain, own), more, strict=True))
    return assemble_score_model(cohort, kinship, fit, fit.joint.components, (joint, plain, own), contigs)


def assemble_score_model(
    cohort: Cohort,
    kinship: Kinship,
    fit: NullFit,
    components: Components,
    score_weights: tuple[np.ndarray, np.ndarray, np.ndarray],
    contigs: list[str],
) -> ScoreModel:
    """`score_weights` are the joint ones, the same without J^(1/2), and each trait's own.

    They have the shape (samples, traits, systems): the whole genome's, then one for each group that is left out.
    """
    problem, (joint, plain, own) = fit.problem, score_weights
    left_out, group = np.empty((2, 0), np.int64) if kinship.leave_out is None else kinship.leave_out.contigs()
    root, inverse_root = _roots(kinship)
    weights = tuple(
        _weights(kinship, root, components, joint[:, :, i].copy(), plain[:, :, i], own[:, :, i].copy())
        for i in range(joint.shape[2])
    )
    basis = _centred_basis(problem.covariates)
    single, outcomes = kinship.model == "single", _outcomes(problem, fit.alone)
    # As published, JASPER permutes genotypes that are adjusted for no covariate but the variants conditioned on.
    adjusted = _centred_basis(problem.covariates[:, [0, *range(-cohort.n_genetic, 0)]]) if single else basis
    people = problem.observed, rarer_class(outcomes, cohort.binary, problem.observed)
    return ScoreModel(
        samples=cohort.samples,
        traits=np.array(cohort.trait_names, object),
        binary=cohort.binary,
        observed=problem.observed,
        weights=weights,
        left_out=np.array(contigs, object)[left_out],
        left_out_system=group + 1,
        covariate_basis=basis,
        residual_df=_residual_df(kinship, basis),
        whitening=whitening_of(kinship.genotype, inverse_root, adjusted, centred=single),
        relatives=SparseRows.of(kinship.relatives),
        outcomes=outcomes,
        law=null_law(kinship.relatives, weights[0], basis, *people),
        published=single and bool(problem.observed.all()),
    )


def _outcomes(problem: Problem, alone: Estimate) -> Outcomes:
    status, risk = (
        values.T[problem.binary] for values in (problem.traits, expit(problem.predictors(alone.coefficients)))
    )
    return Outcomes(status.sum(axis=1) / problem.observed.sum(axis=0)[problem.binary], status > 0, risk)


def _centred_basis(covariates: np.ndarray) -> np.ndarray:
    """An orthonormal basis of what the columns add to the first, which is the intercept."""
    return covariates @ independent_columns(covariates)[1][:, 1:]


def _roots(kinship: Kinship) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of Φ^(1/2) and Φ^(-1/2). The single model uses the pseudo-inverse."""
    values = kinship.genotype.values
    if kinship.model != "single":
        return family_roots(values)
    root = np.sqrt(np.where(values > ZERO_EIGENVALUE * values.mean(), values, 0))
    return root, np.divide(1, root, out=np.zeros_like(root), where=root > 0)


def _weights(
    kinship: Kinship, root: np.ndarray, components: Components, joint: np.ndarray, plain: np.ndarray, own: np.ndarray
) -> Weights:
    covariance = joint.T @ kinship.genotype_times(joint)
    own_variance, plain_variance = (np.einsum("ia,ia->a", x, kinship.genotype_times(x)) for x in (own, plain))
    units = np.sqrt(plain_variance / np.diag(covariance))  # R^(1/2) of equation 4.19.
    shapes = [components.genetic, components.environmental, (components.genetic + components.environmental) / 2]
    kernels = np.array(shapes) * np.outer(units, units)
    summaries = summaries_of(kinship.genotype.apply(root, joint), covariance, kernels)
    return Weights(joint, covariance, own, own_variance, kernels, summaries)


def _residual_df(kinship: Kinship, basis: np.ndarray) -> float:
    """n - k as published. Otherwise tr(MΦ), which is unbiased among relatives and cancels the scale of Φ."""
    n = len(basis)
    if kinship.model == "single":
        return float(n - 1 - basis.shape[1])
    explained = sum(column @ kinship.genotype_times(column) for column in [np.full(n, n**-0.5), *basis.T])
    return float(kinship.genotype.values.sum() - explained)
