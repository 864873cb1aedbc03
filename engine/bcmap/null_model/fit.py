"""The joint null model: each trait alone, then the fast estimator (section 3.1.2), then the full one if asked for."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from bcmap.cohort.assembly import Cohort
from bcmap.kinship.eigen import BlockEigen, Eigendecomposition
from bcmap.null_model.coefficients import fit_coefficients
from bcmap.null_model.correlation import comparable_pairs, correlation_errors, residual_correlation
from bcmap.null_model.data import NullData, Parameters
from bcmap.null_model.full import FullFit, fit_full
from bcmap.null_model.solver import Components
from bcmap.null_model.warm_start import Starts, warm_coefficients
from bcmap.traits.base import TraitFit
from bcmap.traits.equations import BOUNDARY_MARGIN, MAX_HERITABILITY, is_identifiable

log = logging.getLogger("bcmap")

_UNINFORMATIVE_ERROR = 0.5
_NAMED_PAIRS = 10


@dataclass(frozen=True)
class NullFit:
    """`marginal` holds each trait's own fit, as a model with uncorrelated traits. `errors` are standard errors.

    `full` is None where `joint` comes from the fast estimator.
    """

    data: NullData
    marginal: Parameters
    joint: Parameters
    errors: Components
    full: FullFit | None = None


def fit_null_model(
    cohort: Cohort,
    eigen: Eigendecomposition,
    estimator: str = "fast",
    starts: Starts | None = None,
    families: BlockEigen | None = None,
) -> NullFit:
    """`families` are the close relatives, if `eigen` has more than them."""
    data = NullData.of(cohort, eigen)
    fits, widening = _fit_each_trait(data, starts or {}, eigen if isinstance(eigen, BlockEigen) else families)
    heritability, independent = np.array([fit.heritability for fit in fits]), np.eye(len(fits))
    marginal = Parameters(
        Components(heritability, independent, independent),
        np.array([fit.variance for fit in fits]),
        [fit.coefficients for fit in fits],
        [fit.coefficient_covariance for fit in fits],
        max(fit.iterations for fit in fits),
        all(fit.converged for fit in fits),
        tuple(a for a, fit in enumerate(fits) if not fit.converged),
    )
    components, sd = _fast_components(data, marginal)
    joint = fit_coefficients(data, replace(marginal, components=components), update_variances=True)
    errors = Components(np.array([fit.heritability_error for fit in fits]), sd, sd)
    fit = NullFit(data, marginal, joint, errors)
    if estimator == "full" and (full := fit_full(data, joint)) is not None:
        fit = NullFit(data, marginal, full.estimate, full.errors, full)
    fit = replace(fit, errors=replace(fit.errors, heritability=fit.errors.heritability * widening))
    _warn(fit, fits)
    return fit


def _fast_components(data: NullData, marginal: Parameters) -> tuple[Components, np.ndarray]:
    """Each trait's own D with one C for Cg and Ce, and the standard errors of C."""
    residuals, names = data.residuals(marginal.coefficients, marginal.variances)[0], data.trait_names
    comparable = comparable_pairs(data.outcomes(marginal.coefficients), data.observed)
    if apart := [f"{names[a]!r} and {names[b]!r}" for a, b in np.argwhere(np.triu(~comparable, 1))]:
        log.warning(
            "These traits are nested, or share too few people, or only cases or only controls. The tests remain valid, "
            "with weights that take them as uncorrelated: %s.",
            "; ".join(apart[:_NAMED_PAIRS] + ["others"] * (len(apart) > _NAMED_PAIRS)),
        )
    correlation = residual_correlation(residuals, data.observed, comparable)
    components = Components(marginal.components.heritability, correlation, correlation)
    return components, correlation_errors(components, data.eigen.values, residuals, data.observed, comparable)


def _fit_each_trait(data: NullData, starts: Starts, families: BlockEigen | None) -> tuple[list[TraitFit], np.ndarray]:
    """With each one's `error_factor`. Traits with the same people share the decomposition of their part of K."""
    fits: dict[int, TraitFit] = {}
    widening = np.ones(len(data.designs))
    for a, first in enumerate(data.designs):
        if a in fits:
            continue
        eigen = data.eigen.subset(first.members)
        for b, design in enumerate(data.designs):
            if np.array_equal(design.members, first.members):
                values, basis = data.traits[design.members, b], data.covariates[design.members] @ design.transform
                fits[b] = data.families[b].fit(values, basis, eigen, warm_coefficients(data, b, basis, starts))
                if families is not None and data.fixed_variance[b]:
                    close = eigen if isinstance(eigen, BlockEigen) else families.subset(design.members)
                    predictor = basis @ fits[b].coefficients
                    widening[b] = data.families[b].error_factor(values, predictor, fits[b].heritability, eigen, close)
        del eigen
    return [fits[a] for a in range(len(data.designs))], widening


def _warn(fit: NullFit, fits: list[TraitFit]) -> None:
    identifiable = is_identifiable(fit.data.eigen.values)
    if not identifiable:
        log.warning(
            "The kinship matrix is the identity, so heritabilities and genetic and environmental correlations are not "
            "separately identifiable. Heritabilities are set to 0. The tests remain valid."
        )
    heritabilities = zip(fit.joint.components.heritability, fit.errors.heritability, strict=True)
    for name, own, (value, error) in zip(fit.data.trait_names, fits, heritabilities, strict=True):
        if not own.converged:
            log.warning(
                "The mixed model's equations for %r have no solution, as when covariates make some cases very "
                "unlikely. Its coefficients are those of ordinary logistic regression. The tests remain valid.",
                name,
            )
        elif identifiable and not error < _UNINFORMATIVE_ERROR:
            log.warning("The people with %r include too few relatives to tell its heritability.", name)
        elif identifiable and on_boundary(value):
            log.warning(
                "The heritability of %r is at its limit of %.2f; its standard error is unreliable.", name, value
            )
    if fit.full is not None and fit.full.genetic_singular:
        log.warning(
            "The genetic covariance is singular: a weighted sum of the traits has a heritability of 0. The estimate is "
            "on the boundary, so the standard errors are unreliable. The tests remain valid."
        )
    if fit.full is not None and fit.full.environmental_singular:
        log.warning(
            "The environmental covariance is as near singular as is allowed: a weighted sum of the traits has a "
            "heritability of 0.99. The estimate is on the boundary, so the standard errors are unreliable. The tests "
            "remain valid."
        )
    if not fit.joint.converged and not fit.joint.held:
        log.warning("The null model did not converge. The tests remain valid, but may have less power.")


def on_boundary(heritability: float) -> bool:
    return not BOUNDARY_MARGIN < heritability < MAX_HERITABILITY - BOUNDARY_MARGIN
