"""Warnings that an estimate should not be trusted."""

import logging
from typing import Any

import numpy as np

from bcmap.effect.study import ExposureTable
from bcmap_storage.text.lines import listed

log = logging.getLogger("bcmap")

_NOTABLE_SHARE = 0.05
_OUTSIDE, _FEWEST_IN_QUINTILE = 0.1, 5
_R_HAT, _RELATIVE_ERROR, _INCLUSION_ERROR = 1.1, 0.1, 0.1
_PEOPLE_PER_COVARIATE = 5


def check_overlap(overlap: dict[str, Any]) -> None:
    exposed, unexposed = overlap["exposed_by_quintile"], overlap["unexposed_by_quintile"]
    faults = [
        f"propensity quintile {k + 1} has {exposed[k]:,} exposed and {unexposed[k]:,} unexposed people"
        for k in np.flatnonzero((np.minimum(exposed, unexposed) < _FEWEST_IN_QUINTILE) & (exposed + unexposed > 0))
    ]
    if (outside := overlap["share_outside_common_range"]) > _OUTSIDE:
        faults.append(f"{outside:.0%} of people have a propensity score outside the other group's range")
    if faults:
        log.warning("Poor overlap: %s. For such people the effect is an extrapolation.", "; ".join(faults))


def check_models(study: ExposureTable, searches: dict[str, dict[str, Any]]) -> None:
    """Separation, and models too large for the data."""
    candidates = {"exposure": study.blocks, "outcome": {"the exposure": study.exposure[None], **study.blocks}}
    for model, response in (("exposure", study.exposure), ("outcome", study.outcome)):
        search = searches[model]
        if search["share_separated"] > _NOTABLE_SHARE:
            culprits = [name for name, terms in candidates[model].items() if _separates(terms, response)]
            log.warning(
                "Separation in %.0f%% of the %s models: they predict some people perfectly, from %s. The estimate "
                "and its interval may rest on the prior.",
                *(100 * search["share_separated"], model),
                listed(culprits) if culprits else "a combination of terms",
            )
        size, rarer = search["covariates"]["mean"], min(response.sum(), len(response) - response.sum())
        if search["share_at_size_limit"] > _NOTABLE_SHARE or size * _PEOPLE_PER_COVARIATE > rarer:
            log.warning(
                "The %s models hold %.1f covariates on average, with %d people in the smaller group, and %.0f%% are "
                "at the limit of size. They are likely overfitted: give a lower --prior-inclusion or fewer covariates.",
                *(model, size, rarer, 100 * search["share_at_size_limit"]),
            )


def _separates(terms: np.ndarray, response: np.ndarray) -> bool:
    """Whether one term does it alone, or a block's reference category."""
    terms = np.vstack([terms, terms.sum(axis=0)]).round(10)
    ones, zeros = terms[:, response == 1], terms[:, response == 0]
    return bool(np.any((ones.min(axis=1) >= zeros.max(axis=1)) | (ones.max(axis=1) <= zeros.min(axis=1))))


def check_chains(
    estimates: dict[str, dict[str, Any]], searches: dict[str, dict[str, Any]], inclusion: dict[str, np.ndarray]
) -> dict[str, Any]:
    """The document's `convergence`."""
    effects = {name.replace("_", " "): estimates[name] for name in ("average_causal_effect", "odds_ratio")}
    watched = effects | {f"{model} model's BIC": search["bic"] for model, search in searches.items()}
    faults = [f"R-hat of the {name} is {of['r_hat']:.2f}" for name, of in watched.items() if not of["r_hat"] <= _R_HAT]
    for name, effect in effects.items():
        if not (share := effect["monte_carlo_error"] / effect["posterior_sd"]) <= _RELATIVE_ERROR:
            faults.append(f"the Monte Carlo error of the {name} is {share:.0%} of its posterior SD")
    for model in searches:
        if (error := inclusion[f"{model}_monte_carlo_error"].max()) > _INCLUSION_ERROR:
            faults.append(f"an inclusion probability in the {model} model has a Monte Carlo error of {error:.2f}")
    if faults:
        log.warning("The chains have not converged: %s. Give more --iterations.", "; ".join(faults))
    return {"converged": not faults, "faults": faults}
