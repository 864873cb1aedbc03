"""From a problem to its estimate, with what the user should be told."""

import logging
import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from bcmap.heritability.ltmh.families import Families
from bcmap.heritability.ltmh.fit import INTEGRATION_TOLERANCE, Fit, fit
from bcmap.heritability.ltmh.likelihood import Likelihood
from bcmap.heritability.ltmh.null import NullFit, empirical_log_p, fit_null
from bcmap.heritability.ltmh.risk import personal_risks, risk_table
from bcmap.heritability.problem import Estimate, TraitData, boundary_of
from bcmap.heritability.significance import p_value

log = logging.getLogger("bcmap")

_PREVALENCE_LEVEL = 1e-3


def estimate(problem: TraitData, kinship: sparse.csr_array) -> Estimate:
    """`kinship` holds relationships, with a diagonal near 1. Its connected components are the families."""
    families = Families.of(problem, kinship)
    likelihood = Likelihood(families, problem.prevalence, problem.seed)
    null = fit_null(problem, likelihood)
    fitted = fit(likelihood, null)
    point, covariance = fitted.point, fitted.covariance()
    details, convergence, interval = _details(fitted), _convergence(fitted, covariance), fitted.h2_interval()
    for warning in _warnings(fitted, interval, details, convergence):
        log.warning("%s", warning)
    return Estimate(
        h2=point.h2,
        h2_error=math.sqrt(covariance[-1, -1]) if fitted.maximum.interior[-1] else math.nan,
        h2_interval=interval,
        h2_test=_h2_test(likelihood, null),
        h2_boundary=boundary_of(point.h2, families.highest_h2),
        scale="liability",
        coefficients=point.theta[:-1],
        coefficient_covariance=covariance[:-1, :-1],
        convergence=convergence,
        details=details,
        notes=_notes(fitted, details),
        coefficient_log_p=fitted.coefficient_log_p(),
        per_sample=personal_risks(families, likelihood.means(point.theta), point.h2, problem.seed),
    )


def _h2_test(likelihood: Likelihood, null: NullFit) -> dict[str, Any]:
    return {
        "name": "score",
        "statistic": null.z,
        **p_value(null.log_p),
        "skewness": null.skewness,
        "p_with_empirical_variance": math.exp(empirical_log_p(likelihood, null.point)),
    }


def _details(fitted: Fit) -> dict[str, Any]:
    likelihood, point = fitted.likelihood, fitted.point
    families, intercept = likelihood.families, float(point.theta[0])
    sizes = np.bincount(families.labels)
    probands = np.bincount(families.labels, families.proband)
    details = {
        "families": {
            "count": len(sizes),
            "largest": int(sizes.max()),
            "singletons": int((sizes == 1).sum()),
            "without_proband": int((probands == 0).sum()),
            "with_several_probands": int((probands > 1).sum()),
            "of_probands_only": int((probands == sizes).sum()),
        },
        "log_likelihood": point.value,
        "intercept_from": "data" if likelihood.prevalence is None else "prevalence",
        "threshold_at_mean_covariates": -intercept,
        "risk_at_mean_covariates": float(ndtr(intercept)),
        "risk_given_relatives": risk_table(intercept, point.h2, likelihood.seed),
    }
    if likelihood.prevalence is not None:
        details["prevalence_test"] = p_value(fitted.prevalence_log_p())
    return details


def _convergence(fitted: Fit, covariance: np.ndarray) -> dict[str, Any]:
    precise = fitted.integration_error <= INTEGRATION_TOLERANCE
    return {
        "converged": bool(fitted.maximum.converged and precise and np.isfinite(covariance).all()),
        "iterations": fitted.maximum.iterations,
        "integration_points": fitted.likelihood.points,
        "integration_error_in_standard_errors": fitted.integration_error,
    }


def _notes(fitted: Fit, details: dict[str, Any]) -> list[str]:
    counts = details["families"]
    ascertained = counts["count"] - counts["without_proband"]
    notes = [
        f"Families: {counts['count']:,}, the largest of {counts['largest']} people. "
        + (f"Conditioned on their probands: {ascertained:,}." if ascertained else "All are taken as a random sample."),
        f"The intercept comes from the {details['intercept_from']}. At the sample's mean covariates the risk is "
        f"{details['risk_at_mean_covariates']:.3g}; "
        + "; ".join(f"with {row['relatives']}, {row['risk']:.3g}" for row in details["risk_given_relatives"])
        + ".",
    ]
    if not fitted.maximum.interior[-1]:
        notes.append(f"h2 is on its bound of {fitted.point.h2:.3g} and has no standard error: use the interval.")
    if counts["of_probands_only"]:
        notes.append(f"Families of probands only, which add nothing to the fit: {counts['of_probands_only']:,}.")
    if (smallest := fitted.likelihood.families.smallest_eigenvalue) < -1e-6:
        notes.append(f"Negative eigenvalues of the relationship matrix, down to {smallest:.2g}, were set to 0.")
    return notes


def _warnings(
    fitted: Fit, interval: tuple[float, float], details: dict[str, Any], convergence: dict[str, Any]
) -> list[str]:
    warnings = []
    if fitted.integration_error > INTEGRATION_TOLERANCE:
        warnings.append(
            "ltmh did not converge: another seed may move an estimate by "
            f"{fitted.integration_error:.2f} standard errors."
        )
    elif not convergence["converged"]:
        warnings.append("ltmh did not converge to a strict maximum of the likelihood; do not rely on its estimates.")
    if interval == (0, fitted.likelihood.families.highest_h2):
        warnings.append("These families say little about h2: its interval is the whole range.")
    if (p := details.get("prevalence_test", {}).get("p", 1)) < _PREVALENCE_LEVEL:
        warnings.append(
            f"The families do not fit a prevalence of {fitted.likelihood.prevalence:g} (p = {p:.2g}), which biases h2. "
            "Check --prevalence, and that --proband marks everyone through whom a family was recruited."
        )
    return warnings
