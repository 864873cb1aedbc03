"""The full estimator: D, Cg, Ce and the quantitative traits' σ², by turns with the coefficients (section 2.3.1)."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from bcmap.kinship.eigen import Eigendecomposition
from bcmap.null_model.ascent import Ascent
from bcmap.null_model.coefficients import fit_coefficients
from bcmap.null_model.data import NullData, Parameters
from bcmap.null_model.likelihood import Likelihood, Rows, standard_errors
from bcmap.null_model.solver import Components
from bcmap.traits.equations import BOUNDARY_MARGIN, is_identifiable

log = logging.getLogger("bcmap")

_MAX_ROUNDS = 100
_MIN_COMPLETE = 50
_COMPLETE_PER_TRAIT = 10
_MAX_VARIANCE_RATIO = 2.0


@dataclass(frozen=True)
class FullFit:
    """`n` people gave the variance components. Cg or Ce is singular where the maximum lies on that boundary."""

    estimate: Parameters
    errors: Components
    n: int
    log_likelihood: float
    genetic_singular: bool
    environmental_singular: bool


def fit_full(data: NullData, fast: Parameters) -> FullFit | None:
    """Variance components come from the people with every trait, and coefficients from everyone.

    None, after a warning, where the data do not support the maximum and `fast` has to stand.
    """
    complete = np.asarray(data.observed.all(axis=1))
    obstacle = _obstacle(data, fast, complete)
    if obstacle is None:
        eigen = data.eigen.subset(complete)
        if not is_identifiable(eigen.values):
            obstacle = "the people with every trait are unrelated, so D, Cg and Ce are not separately identifiable"
        elif (found := _alternate(data, fast, complete, eigen)) is None:
            obstacle = "it did not converge"
        else:
            return _finish(data, *found, complete)
    log.warning("The fast estimator is used in place of the full one: %s.", obstacle)
    return None


def _obstacle(data: NullData, fast: Parameters, complete: np.ndarray) -> str | None:
    """Why the people with every trait cannot stand for everyone, if they cannot."""
    if complete.all():
        return None
    needed = max(_MIN_COMPLETE, _COMPLETE_PER_TRAIT * len(data.designs))
    if complete.sum() < needed:
        return f"{complete.sum()} people have every trait, and it needs {needed}"
    residuals = data.residuals(fast.coefficients, fast.variances)[0]
    ratios = residuals[complete].var(axis=0) * data.observed.sum(axis=0) / (residuals**2).sum(axis=0)
    for name, ratio, values in zip(data.trait_names, ratios, data.traits.T, strict=True):
        if not 1 / _MAX_VARIANCE_RATIO < ratio < _MAX_VARIANCE_RATIO or np.ptp(values[complete]) == 0:
            return f"the people with every trait are not typical in {name!r}, with {ratio:.2f} times its variance"
    return None


def _alternate(
    data: NullData, fast: Parameters, complete: np.ndarray, eigen: Eigendecomposition
) -> tuple[Parameters, Likelihood] | None:
    """The barrier falls as the coefficients settle, so that each round starts close to its maximum."""

    def rows(estimate: Parameters) -> Rows:
        residuals = data.residuals(estimate.coefficients, fast.variances)[0][complete]
        return Rows.of(eigen.rotate(residuals), eigen.values, data.fixed_variance)

    estimate, ascent = replace(fast, converged=True), Ascent.begin(rows(fast), fast.components)
    for rounds in range(1, _MAX_ROUNDS + 1):
        point = ascent.likelihood.point
        variances = np.where(data.fixed_variance, 1, fast.variances * point.variances)
        estimate = replace(estimate, components=point.components, variances=variances)
        tolerance = 1e-8 if ascent.is_last else 0.1 * np.sqrt(ascent.barrier / len(complete))
        estimate = fit_coefficients(data, estimate, update_variances=False, tolerance=tolerance)
        ascent = ascent.with_rows(rows(estimate))
        if not (estimate.converged and ascent.converged):
            break
        if ascent.is_last and ascent.steps == 0:
            return replace(estimate, iterations=rounds), ascent.likelihood
        if ascent.steps <= 1:
            ascent = ascent.lowered().lowered()
    return None


def _finish(data: NullData, estimate: Parameters, likelihood: Likelihood, complete: np.ndarray) -> FullFit:
    """A trait without genetic variance has no genetic correlations to estimate, so they get no standard errors."""
    residuals, roots = data.residuals(estimate.coefficients, estimate.variances / likelihood.point.variances)
    errors = standard_errors(likelihood, residuals[complete] if data.fixed_variance.any() else None)
    shares, n = likelihood.point.shares, int(complete.sum())
    absent = estimate.components.heritability < BOUNDARY_MARGIN
    unknown = np.logical_or.outer(absent, absent) & ~np.eye(len(absent), dtype=bool)
    errors = replace(errors, genetic_correlation=np.where(unknown, np.nan, errors.genetic_correlation))
    if not complete.all():
        log.warning(
            "The full estimator takes D, Cg, Ce and the residual variances from the %s of %s people who have every "
            "trait. The coefficients and the tests use everyone.",
            f"{n:,}",
            f"{len(complete):,}",
        )
    # Equation 2.22 in the traits' units: the rows were divided by Γ^(1/2), with the σ² of the fast fit.
    scaling = (
        np.log(roots[complete]).sum(axis=0) @ np.where(data.fixed_variance, -1, 1) - n * np.log(data.trait_sd).sum()
    )
    singular = (likelihood.point.diagonals.min(axis=1) < BOUNDARY_MARGIN) & (len(shares) > 1)
    return FullFit(estimate, errors, n, float(likelihood.value + scaling), *singular.tolist())
