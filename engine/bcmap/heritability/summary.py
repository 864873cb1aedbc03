"""An `Estimate` as `heritability.json` and as text."""

from typing import Any

import numpy as np

from bcmap.heritability.problem import Estimate
from bcmap.heritability.study import Inputs
from bcmap.tails.distributions import log_normal_two_sided, neg_log_10


def document_of(method: str, study: Inputs, estimate: Estimate) -> dict[str, Any]:
    problem, to_units = study.problem, study.to_units
    coefficients = to_units @ estimate.coefficients
    with np.errstate(invalid="ignore", divide="ignore"):
        # An intercept that the prevalence fixes has no variance of its own.
        errors = np.sqrt(np.diag(to_units @ estimate.coefficient_covariance @ to_units.T))
        log_p = log_normal_two_sided(coefficients / np.where(errors > 0, errors, np.nan))
    if estimate.coefficient_log_p is not None:
        log_p = estimate.coefficient_log_p
    return {
        "method": method,
        "trait": problem.trait,
        "trait_type": "binary" if problem.binary else "quantitative",
        "n": len(problem.values),
        "cases": int(problem.values.sum()) if problem.binary else None,
        "prevalence": problem.prevalence,
        "h2": estimate.h2,
        "h2_standard_error": estimate.h2_error,
        "h2_monte_carlo_error": estimate.h2_monte_carlo_error,
        "h2_interval": estimate.h2_interval,
        "h2_boundary": estimate.h2_boundary,
        "h2_test": estimate.h2_test,
        "scale": estimate.scale,
        "coefficients": dict(zip(study.names, coefficients, strict=True)),
        "coefficient_standard_errors": dict(zip(study.names, errors, strict=True)),
        "coefficient_neg_log_10_p": dict(zip(study.names, neg_log_10(log_p), strict=True)),
        "coefficient_test": "Wald" if estimate.coefficient_log_p is None else "score",
        **estimate.details,
        "convergence": estimate.convergence,
        "seed": problem.seed,
        "sample_flow": [{"step": step, "n": count} for step, count in study.cohort.flow],
    }


def text_of(document: dict[str, Any], notes: list[str]) -> str:
    cases = "" if document["cases"] is None else f", of whom {document['cases']:,} are cases"
    lines = [f"Heritability of {document['trait']} by {document['method']}, in {document['n']:,} samples{cases}", ""]
    width = max(11, *map(len, document["coefficients"]))
    lines += [
        *_h2_lines(document),
        *notes,
        "",
        f"{'Coefficient':{width}}  {'Estimate':>11}  {'Std. error':>11}  {'-log10 p':>8}",
    ]
    for name, value in document["coefficients"].items():
        error, p = (document[key][name] for key in ("coefficient_standard_errors", "coefficient_neg_log_10_p"))
        lines.append(f"{name:{width}}  {_or_na(value, '.4g'):>11}  {_or_na(error, '.3g'):>11}  {_or_na(p, '.2f'):>8}")
    lines += ["", "The fit converged." if document["convergence"]["converged"] else "THE FIT DID NOT CONVERGE."]
    return "\n".join([*lines, *(f"Warning: {warning}" for warning in document["warnings"])]) + "\n"


def _h2_lines(document: dict[str, Any]) -> list[str]:
    error = _or_na(document["h2_standard_error"], ".3f")
    lines = [f"h2 = {document['h2']:.3f} (standard error {error}), on the {document['scale']} scale."]
    if interval := document["h2_interval"]:
        lines.append("Its 95% profile-likelihood interval is {:.3f} to {:.3f}.".format(*interval))
    if test := document["h2_test"]:
        p = "< 1e-300" if test["p"] < 1e-300 else f"= {_or_na(test['p'], '.3g')}"
        lines.append(f"The {test['name']} test of h2 = 0 gives p {p}.")
    return lines


def _or_na(value: float, form: str) -> str:
    return format(value, form) if np.isfinite(value) else "NA"
