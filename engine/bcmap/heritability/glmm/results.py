"""The maximum in the paper's terms: β, σ, the test of σ = 0 and siblings' risks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bcmap.heritability.glmm.model import LOGISTIC_VARIANCE, MAX_SHARE, genetic_variance, latent_scale
from bcmap.heritability.glmm.profile import Profile
from bcmap.heritability.glmm.risk import log_risks, risks_of_each
from bcmap.heritability.problem import Boundary, Estimate, TraitData
from bcmap.heritability.significance import likelihood_ratio_test

_RISKS = ("prevalence", "sibling_risk", "sibling_risk_ratio")
_BOUNDARY_NOTES = {
    "lower": "The likelihood is highest with no genetic variance, where no standard error applies; use the interval.",
    "upper": f"The likelihood still rises at h2 = {MAX_SHARE}, the highest value tried, so σ and the coefficients may "
    "have no finite estimate. Use the interval and the risks.",
}


@dataclass(frozen=True)
class Maximum:
    """`covariance` is θ's over data sets, and `noise` its covariance over seeds. `faults` say why it is in doubt."""

    theta: np.ndarray
    covariance: np.ndarray
    noise: np.ndarray
    profile: Profile
    boundary: Boundary
    faults: list[str]
    diagnostics: dict[str, Any]

    def errors_of(self, gradient: np.ndarray) -> dict[str, float]:
        """For a function of θ that depends on h, by the delta method."""
        variance = np.nan if self.boundary else gradient @ self.covariance @ gradient
        return {
            "standard_error": float(np.sqrt(variance)),
            "monte_carlo_error": float(np.sqrt(gradient @ self.noise @ gradient)),
        }


def describe(problem: TraitData, maximum: Maximum) -> Estimate:
    share, scale = float(maximum.theta[-1]), latent_scale(maximum.theta[-1])
    coefficients = scale * maximum.theta[:-1]
    jacobian = np.column_stack([scale * np.eye(len(coefficients)), coefficients / (2 * (1 - share))])
    covariance = jacobian @ maximum.covariance @ jacobian.T
    interval, errors = maximum.profile.interval(share), maximum.errors_of(np.eye(len(maximum.theta))[-1])
    details: dict[str, Any] = _variances(maximum, interval) | {
        "at_mean_covariates": _risks(maximum),
        "profile": [
            {"h2": float(value), "log_likelihood_ratio": float(maximum.profile.log_ratio(value))}
            for value in maximum.profile.shares
        ],
    }
    each = risks_of_each(problem.design @ coefficients, genetic_variance(share))
    return Estimate(
        h2=share,
        h2_error=errors["standard_error"],
        h2_monte_carlo_error=errors["monte_carlo_error"],
        h2_interval=interval,
        h2_test=_h2_test(maximum.profile, share),
        h2_boundary=maximum.boundary,
        scale="latent logistic",
        coefficients=coefficients,
        coefficient_covariance=covariance * np.nan if maximum.boundary == "upper" else covariance,
        convergence={"converged": not maximum.faults, "faults": maximum.faults} | maximum.diagnostics,
        details=details,
        notes=_notes(details, maximum.boundary),
        per_sample=dict(zip(_RISKS, each.T, strict=True)),
    )


def _variances(maximum: Maximum, interval: tuple[float, float]) -> dict[str, Any]:
    """An interval of σ that has no upper end gets None there."""
    share, along = float(maximum.theta[-1]), np.eye(len(maximum.theta))[-1]
    variance, rate = genetic_variance(share), LOGISTIC_VARIANCE / (1 - share) ** 2
    ends = [genetic_variance(end) if end < 1 else None for end in interval]
    quantities = {
        "genetic_variance": (variance, rate, ends),
        "genetic_sd": (variance**0.5, rate / (2 * variance**0.5) if share else 0, [end and end**0.5 for end in ends]),
    }
    return {
        name: {"estimate": value, **maximum.errors_of(slope * along), "interval": limits}
        for name, (value, slope, limits) in quantities.items()
    }


def _h2_test(profile: Profile, share: float) -> dict[str, Any]:
    test = likelihood_ratio_test(float(profile.log_ratio(share)))
    return test | {"monte_carlo_error": 2 * profile.log_ratio_error(share)}


def _risks(maximum: Maximum) -> dict[str, dict[str, float]]:
    def risks(theta: np.ndarray) -> np.ndarray:
        return np.exp(log_risks(theta[0] * latent_scale(theta[-1]), genetic_variance(theta[-1])))

    values, gradients = risks(maximum.theta), np.zeros((len(_RISKS), len(maximum.theta)))
    for index in (0, -1):
        gradients[:, index] = (risks(maximum.theta + 1e-6 * np.eye(len(maximum.theta))[index]) - values) / 1e-6
    return {
        name: {"estimate": float(value), **maximum.errors_of(gradient)}
        for name, value, gradient in zip(_RISKS, values, gradients, strict=True)
    }


def _with_error(quantity: dict[str, Any]) -> str:
    error = quantity["standard_error"]
    return f"{quantity['estimate']:.3g}" + (f" (standard error {error:.2g})" if np.isfinite(error) else "")


def _notes(details: dict[str, Any], boundary: Boundary) -> list[str]:
    sd = details["genetic_sd"]
    low, high = sd["interval"]
    prevalence, risk, ratio = (_with_error(details["at_mean_covariates"][name]) for name in _RISKS)
    return [
        f"The genetic standard deviation σ of the log odds is {_with_error(sd)}, with a Monte Carlo error of "
        f"{sd['monte_carlo_error']:.2g}. h2 is σ² / (σ² + π²/3).",
        f"The 95% interval of σ is from {low:.3g} {'upwards' if high is None else f'to {high:.3g}'}.",
        f"At the mean of the covariates the prevalence is {prevalence}, the risk to the sibling of a case is {risk}, "
        f"and their ratio is {ratio}.",
        *([_BOUNDARY_NOTES[boundary]] if boundary else []),
    ]
