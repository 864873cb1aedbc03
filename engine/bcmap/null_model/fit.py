"""The joint null model: each trait alone, then the fast estimator (section 3.1.2), then the full one if asked for."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from bcmap.cohort.assembly import Cohort
from bcmap.kinship.spectrum import BlockSpectrum, Spectrum
from bcmap.null_model.coefficients import fit_coefficients
from bcmap.null_model.correlation import comparable_pairs, correlation_errors, residual_correlation
from bcmap.null_model.full import FullFit, fit_full
from bcmap.null_model.problem import Estimate, Problem
from bcmap.null_model.sandwich import error_factor
from bcmap.null_model.single_trait import (
    BOUNDARY_MARGIN,
    MAX_HERITABILITY,
    TraitFit,
    fit_binary,
    fit_quantitative,
    is_identifiable,
)
from bcmap.null_model.solver import Components
from bcmap.null_model.warm_start import Starts, warm_coefficients

log = logging.getLogger("bcmap")

_UNINFORMATIVE_ERROR = 0.5
_NAMED_PAIRS = 10


@dataclass(frozen=True)
class NullFit:
    """`alone` holds each trait's own fit, as a model with uncorrelated traits. `errors` are standard errors.

    `full` is None where `joint` comes from the fast estimator.
    """

    problem: Problem
    alone: Estimate
    joint: Estimate
    errors: Components
    full: FullFit | None = None


def fit_null_model(
    cohort: Cohort,
    spectrum: Spectrum,
    estimator: str = "fast",
    starts: Starts | None = None,
    families: BlockSpectrum | None = None,
) -> NullFit:
    """`families` are the close relatives, if `spectrum` has more than them."""
    problem = Problem.of(cohort, spectrum)
    fits, widening = _fit_each_trait(
        problem, starts or {}, spectrum if isinstance(spectrum, BlockSpectrum) else families
    )
    heritability, independent = np.array([fit.heritability for fit in fits]), np.eye(len(fits))
    alone = Estimate(
        Components(heritability, independent, independent),
        np.array([fit.variance for fit in fits]),
        [fit.coefficients for fit in fits],
        [fit.coefficient_covariance for fit in fits],
        max(fit.iterations for fit in fits),
        all(fit.converged for fit in fits),
        tuple(a for a, fit in enumerate(fits) if not fit.converged),
    )
    components, spread = _fast_components(problem, alone)
    joint = fit_coefficients(problem, replace(alone, components=components), update_variances=True)
    errors = Components(np.array([fit.heritability_error for fit in fits]), spread, spread)
    fit = NullFit(problem, alone, joint, errors)
    if estimator == "full" and (full := fit_full(problem, joint)) is not None:
        fit = NullFit(problem, alone, full.estimate, full.errors, full)
    fit = replace(fit, errors=replace(fit.errors, heritability=fit.errors.heritability * widening))
    _warn(fit, fits)
    return fit


def _fast_components(problem: Problem, alone: Estimate) -> tuple[Components, np.ndarray]:
    """Each trait's own D with one C for Cg and Ce, and the standard errors of C."""
    residuals, names = problem.residuals(alone.coefficients, alone.variances)[0], problem.trait_names
    comparable = comparable_pairs(problem.traits, problem.observed, problem.binary)
    if apart := [f"{names[a]!r} and {names[b]!r}" for a, b in np.argwhere(np.triu(~comparable, 1))]:
        log.warning(
            "Too few people, or only cases or only controls, share these traits, which are taken as uncorrelated: %s.",
            "; ".join(apart[:_NAMED_PAIRS] + ["others"] * (len(apart) > _NAMED_PAIRS)),
        )
    correlation = residual_correlation(residuals, problem.observed, comparable)
    components = Components(alone.components.heritability, correlation, correlation)
    return components, correlation_errors(components, problem.spectrum.values, residuals, problem.observed, comparable)


def _fit_each_trait(
    problem: Problem, starts: Starts, families: BlockSpectrum | None
) -> tuple[list[TraitFit], np.ndarray]:
    """With each one's `error_factor`. Traits with the same people share the decomposition of their part of K."""
    fits: dict[int, TraitFit] = {}
    widening = np.ones(len(problem.designs))
    for a, first in enumerate(problem.designs):
        if a in fits:
            continue
        spectrum = problem.spectrum.subset(first.members)
        for b, design in enumerate(problem.designs):
            if np.array_equal(design.members, first.members):
                values, basis = problem.traits[design.members, b], problem.covariates[design.members] @ design.transform
                if problem.binary[b]:
                    fits[b] = fit_binary(values, basis, spectrum, warm_coefficients(problem, b, basis, starts))
                    if families is not None:
                        own = spectrum if isinstance(spectrum, BlockSpectrum) else families.subset(design.members)
                        widening[b] = error_factor(
                            values, basis @ fits[b].coefficients, fits[b].heritability, spectrum, own
                        )
                else:
                    fits[b] = fit_quantitative(values, basis, spectrum)
        del spectrum
    return [fits[a] for a in range(len(problem.designs))], widening


def _warn(fit: NullFit, fits: list[TraitFit]) -> None:
    identifiable = is_identifiable(fit.problem.spectrum.values)
    if not identifiable:
        log.warning(
            "The kinship matrix is the identity, so heritabilities and genetic and environmental correlations are not "
            "separately identifiable. Heritabilities are set to 0. The tests remain valid."
        )
    heritabilities = zip(fit.joint.components.heritability, fit.errors.heritability, strict=True)
    for name, own, (value, error) in zip(fit.problem.trait_names, fits, heritabilities, strict=True):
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
