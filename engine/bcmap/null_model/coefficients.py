"""The coefficients of all traits together, for given variance components (section 3.1.1)."""

from dataclasses import replace

import numpy as np

from bcmap.null_model.data import NullData, Parameters
from bcmap.traits.equations import Pace

_MAX_ITERATIONS = 200


def fit_coefficients(
    data: NullData, start: Parameters, *, update_variances: bool, tolerance: float = 1e-8
) -> Parameters:
    """Fisher scoring (equation 3.7) with D, Cg and Ce fixed. If it does not settle, `start` is kept and marked."""
    coefficients, variances, pace = start.coefficients, start.variances, Pace(tolerance)
    for iteration in range(1, _MAX_ITERATIONS + 1):
        residuals, roots = data.residuals(coefficients, variances)
        solver = data.solver(start.components, roots)
        units = np.concatenate([np.full(len(c), np.sqrt(v)) for c, v in zip(coefficients, variances, strict=True)])
        step = solver.solve(residuals[:, :, None])[1][:, 0] * units
        for a in start.held:
            step[solver.spans[a]] = 0
        step = pace.shorten(step, np.abs(data.predictors([step[span] for span in solver.spans])).max())
        coefficients = [values + step[span] for values, span in zip(coefficients, solver.spans, strict=True)]
        if update_variances:
            variances = _residual_variances(data, start, coefficients)
        if pace.settled:
            covariance = solver.coefficient_covariance * np.outer(units, units)
            # The solver's covariance is for complete data. Otherwise each trait's own, which is larger, stands.
            blocks = [covariance[span, span] for span in solver.spans]
            blocks = blocks if data.observed.all() else start.coefficient_covariances
            return Parameters(start.components, variances, coefficients, blocks, iteration, start.converged, start.held)
        if pace.diverged:
            break
        del solver
    return replace(start, iterations=iteration, converged=False)


def _residual_variances(data: NullData, start: Parameters, coefficients: list[np.ndarray]) -> np.ndarray:
    """σ² = (y - Xβ)'(dK + (1 - d)I)⁻¹(y - Xβ) / n of section 3.1.2.

    A partly missing trait keeps the value from its own fit, where the same formula is at its minimum.
    """
    rotated = data.eigen.rotate(data.traits - data.predictors(coefficients))
    shape = 1 + np.outer(data.eigen.values - 1, start.components.heritability)
    return np.where(
        data.fixed_variance | ~data.observed.all(axis=0), start.variances, np.mean(rotated**2 / shape, axis=0)
    )
