"""The null model as `null_model.json` gives it, in the units of the user's traits and covariates."""

import logging
from typing import Any

import numpy as np

from bcmap.cohort.assembly import Cohort
from bcmap.kinship.models import Kinship
from bcmap.null_model.fit import NullFit, on_boundary
from bcmap.polygenic.base import Prediction
from bcmap.scoring.model import ScoreModel
from bcmap.traits.equations import is_identifiable

log = logging.getLogger("bcmap")


def _numbers(values: np.ndarray) -> Any:
    """Nested lists with None for NaN."""
    return np.where(np.isfinite(values), values, None).tolist()  # type: ignore[call-overload]


def _coefficients(fit: NullFit) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    """β and its standard errors, shape (traits, covariates), and the families' details of the traits that have any.

    They are NaN for a covariate that a trait does not use.
    """
    data, joint, details = fit.data, fit.joint, dict[str, Any]()
    to_units = np.diag(1 / data.sd)
    to_units[0] -= data.centre / data.sd
    found = np.full((2, len(data.designs), len(to_units)), np.nan)
    for a, (design, family) in enumerate(zip(data.designs, data.families, strict=True)):
        mapping = (to_units @ design.transform)[design.columns] * data.trait_sd[a]
        found[:, a, design.columns] = family.reported(mapping, joint.coefficients[a], joint.coefficient_covariances[a])
        details |= {data.trait_names[a]: own} if (own := family.details(mapping[0])) else {}
    found[0, :, 0] += data.trait_centre
    return found[0], found[1], details


def summarise(cohort: Cohort, kinship: Kinship, fit: NullFit, estimator: str) -> dict[str, Any]:
    data, components, full = fit.data, fit.joint.components, fit.full
    values, errors, details = _coefficients(fit)

    def by_name(table: np.ndarray) -> dict[str, dict[str, float | None]]:
        rows = (dict(zip(data.covariate_names, row, strict=True)) for row in _numbers(table))
        return dict(zip(cohort.trait_names, rows, strict=True))

    return {
        "n": len(cohort.samples),
        "traits": cohort.trait_names,
        "trait_types": [family.name for family in cohort.families],
        "n_per_trait": data.observed.sum(axis=0).tolist(),
        "cases": [int(one.values.sum()) if len(one.values) else None for one in data.outcomes(fit.joint.coefficients)],
        "model": "bcmap",
        "kinship_model": kinship.model,
        "kinship": kinship.summary,
        "estimator": "fast" if full is None else "full",
        "estimator_requested": estimator,
        "n_variance_components": len(cohort.samples) if full is None else full.n,
        "log_likelihood": None if full is None else full.log_likelihood,
        "identifiable": is_identifiable(data.eigen.values),
        "convergence": {"converged": fit.joint.converged, "iterations": fit.joint.iterations},
        "heritability": _numbers(components.heritability),
        "heritability_standard_error": _numbers(fit.errors.heritability),
        "heritability_on_boundary": [on_boundary(value) for value in components.heritability],
        "genetic_correlation": _numbers(components.genetic_correlation),
        "genetic_correlation_standard_error": _numbers(fit.errors.genetic_correlation),
        "singular_genetic": full is not None and full.genetic_singular,
        "environmental_correlation": _numbers(components.environmental_correlation),
        "environmental_correlation_standard_error": _numbers(fit.errors.environmental_correlation),
        "singular_environmental": full is not None and full.environmental_singular,
        "residual_variance": _numbers(np.where(cohort.fixed_variance, np.nan, fit.joint.variances * data.trait_sd**2)),
        "covariates": data.covariate_names,
        "coefficients": by_name(values),
        "coefficient_standard_errors": by_name(errors),
        "trait_details": details,
        "sample_flow": [{"step": step, "n": count} for step, count in cohort.flow],
    }


def summarise_predictions(fit: NullFit, predictions: list[Prediction], model: ScoreModel) -> dict[str, dict[str, Any]]:
    """The effective sample size is that of unrelated people whose plain regression would be as informative."""
    data, summaries = fit.data, {}
    residuals, roots = data.residuals(fit.marginal.coefficients, fit.marginal.variances)
    plain = model.relatives.matrix.diagonal() @ (residuals * roots / data.trait_sd) ** 2
    plain /= np.where(data.fixed_variance, 1, np.sum(residuals**2, axis=0) / data.observed.sum(axis=0)) ** 2
    information = np.mean([weights.marginal_variance for weights in model.weights[1:] or model.weights], axis=0)
    for name, one, size in zip(
        data.trait_names, predictions, data.observed.sum(axis=0) * information / plain, strict=True
    ):
        summaries[name] = {"used": one.offsets is not None, "held_out_r2": None, "effective_n": round(size)} | one.facts
        r2 = "" if (value := summaries[name]["held_out_r2"]) is None else f"held-out R² {value:.3f}, "
        verdict = "is used" if one.offsets is not None else "is of no use, so the trait falls back to relatives alone"
        log.info("The predictor of %r %s: %seffective sample size %s.", name, verdict, r2, f"{size:,.0f}")
    return summaries
