"""Restricted maximum likelihood for y ~ N(Xβ, σ²(h²K + (1 - h²)I)).

K is scaled so that it gives the analysed samples a variance of 1, which makes h² GEMMA's PVE.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from bcmap.errors import AnalysisError
from bcmap.heritability.problem import Estimate, TraitData, boundary_of
from bcmap.heritability.significance import likelihood_ratio_test
from bcmap.kinship.eigen import Eigendecomposition
from bcmap.traits.equations import is_identifiable

_HIGHEST = 0.9999  # At 1 the covariance can be singular.
_GRID = np.append(np.linspace(0, 0.95, 20), [0.99, _HIGHEST])
_STEP = 1e-4


@dataclass(frozen=True)
class _Rotated:
    """The data in the basis of K's eigenvectors, where the variances are 1 + h² `excess`."""

    values: np.ndarray
    design: np.ndarray
    excess: np.ndarray

    def fit(self, h2: float) -> tuple[float, np.ndarray, np.ndarray, float]:
        """The restricted log likelihood less a constant, β, its covariance, and σ²."""
        weights, df = 1 / (1 + h2 * self.excess), len(self.values) - self.design.shape[1]
        weighted = self.design.T * weights
        information = weighted @ self.design
        coefficients = np.linalg.solve(information, weighted @ self.values)
        variance = weights @ (self.values - self.design @ coefficients) ** 2 / df
        height = (np.log(weights).sum() - np.linalg.slogdet(information)[1] - df * np.log(variance)) / 2
        return float(height), coefficients, variance * np.linalg.inv(information), float(variance)

    def height(self, h2: float) -> float:
        return self.fit(h2)[0]

    def standard_error(self, h2: float) -> float:
        """From the curvature of the profile, or at a boundary from the Fisher information."""
        if _STEP < h2 < _HIGHEST - _STEP:
            curvature = (2 * self.height(h2) - self.height(h2 - _STEP) - self.height(h2 + _STEP)) / _STEP**2
        else:
            ratios = np.sort(self.excess / (1 + h2 * self.excess))[1:]  # A centred K's lowest is the intercept's.
            curvature = float(np.sum((ratios - ratios.mean()) ** 2)) / 2
        return curvature**-0.5 if curvature > 0 else np.nan


def estimate(problem: TraitData, eigen: Eigendecomposition) -> Estimate:
    if not is_identifiable(eigen.values):
        raise AnalysisError("No two analysed samples are related, so heritability cannot be estimated.")
    n = len(problem.values)
    spread = eigen.values.mean() - eigen.times(np.ones(n)).sum() / n**2
    data = _Rotated(eigen.rotate(problem.values), eigen.rotate(problem.design), eigen.values / spread - 1)
    best = int(np.argmax([data.height(h2) for h2 in _GRID]))
    bounds = _GRID[max(best - 1, 0)], _GRID[min(best + 1, len(_GRID) - 1)]
    search = minimize_scalar(lambda h2: -data.height(h2), bounds=bounds, method="bounded", options={"xatol": 1e-9})
    h2 = max(float(_GRID[best]), float(search.x), key=data.height)
    height, coefficients, covariance, variance = data.fit(h2)
    boundary = boundary_of(h2, _HIGHEST)
    return Estimate(
        h2=h2,
        h2_error=data.standard_error(h2),
        h2_test=likelihood_ratio_test(height - data.height(0)),
        h2_boundary=boundary,
        scale="observed",
        coefficients=coefficients,
        coefficient_covariance=covariance,
        convergence={"converged": bool(search.success), "iterations": int(search.nfev)},
        details={"genetic_variance": h2 * variance, "environmental_variance": (1 - h2) * variance},
        notes=["The estimate is at its limit, so its standard error is only a guide."] if boundary else [],
    )
