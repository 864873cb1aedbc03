"""Haseman-Elston regression: products of two people's residuals on their relationship.

With P the projection off the covariates, r = Py and K₀ = K without its diagonal, the two moments

    E r'K₀r = σg² tr(K₀PKP) + σe² tr(K₀P)        E r'r = σg² tr(KP) + σe² tr(P)

give the variances. Without P the first is the usual regression, whose bias is about markers / samples².
"""

import numpy as np

from bcmap.errors import AnalysisError
from bcmap.heritability.problem import Estimate, TraitData
from bcmap.kinship.eigen import Matrix


def haseman_elston(values: np.ndarray, kinship: Matrix, design: np.ndarray) -> tuple[float, float]:
    """h² on the scale of `values`, not held within 0 to 1, and its standard error. `design` has the intercept."""
    return _regress(values, kinship, _spread(kinship), design)


def _regress(values: np.ndarray, kinship: Matrix, spread: float, design: np.ndarray) -> tuple[float, float]:
    n, diagonal = len(values), kinship.diagonal()
    basis = np.linalg.qr(design)[0]
    residuals, df = values - basis @ (basis.T @ values), n - basis.shape[1]
    residuals /= np.sqrt(residuals @ residuals / df)
    entries = kinship if isinstance(kinship, np.ndarray) else kinship.data
    if (pairs := np.vdot(entries, entries) - diagonal @ diagonal) <= 1e-10 * n:
        raise AnalysisError("No two analysed samples are related, so heritability cannot be estimated.")
    whole = kinship @ basis
    hollow = whole - diagonal[:, None] * basis
    inner, hollow_inner = basis.T @ whole, basis.T @ hollow
    genetic = pairs - 2 * np.vdot(hollow, whole) + np.vdot(hollow_inner, inner), diagonal.sum() - inner.trace()
    moments = np.array([[genetic[0] / spread, -hollow_inner.trace()], [genetic[1] / spread, df]])
    products = kinship @ residuals - diagonal * residuals
    inverse = np.linalg.inv(moments)
    variances = inverse @ [residuals @ products, df]
    h2 = float(variances[0] / variances.sum())
    # To first order the error of h² is that of r'Ar, whose variance 2 tr(AVAV) is estimated by 2 r'AVAr (Zhou 2017).
    slopes = np.array([1 - h2, -h2]) / variances.sum() @ inverse
    influence = slopes[0] * (products - basis @ (basis.T @ products)) + slopes[1] * residuals
    return h2, float(np.sqrt(max(2 * influence @ _times_covariance(kinship, spread, h2, influence), 0)))


def _spread(kinship: Matrix) -> float:
    """The variance that K gives the samples."""
    return float(kinship.diagonal().mean() - kinship.mean())


def _times_covariance(kinship: Matrix, spread: float, h2: float, array: np.ndarray) -> np.ndarray:
    share = min(max(h2, 0), 1)
    return share / spread * (kinship @ array) + (1 - share) * array


def estimate(problem: TraitData, kinship: Matrix) -> Estimate:
    """The coefficients are those of least squares, with standard errors that allow for the relationships."""
    spread = _spread(kinship)
    h2, error = _regress(problem.values, kinship, spread, problem.design)
    solver = np.linalg.pinv(problem.design)
    coefficients = solver @ problem.values
    variance = np.var(problem.values - problem.design @ coefficients, ddof=len(coefficients))
    covariance = variance * solver @ _times_covariance(kinship, spread, h2, solver.T)
    return Estimate(h2, error, "observed", coefficients, covariance, {"converged": True})
