"""A liability fit as the scan and `null_model.json` take it."""

import math
from typing import Any

import numpy as np

from bcmap.cohort.assembly import Cohort
from bcmap.liability.fit import LiabilityFit
from bcmap.liability.sweeps import CHAINS
from bcmap.null_model.fit import NullFit
from bcmap.null_model.score_model import assemble_score_model
from bcmap.null_model.solver import Components
from bcmap.polygenic import PolygenicModel
from bcmap.scoring.model import ScoreModel


def liability_score_model(
    cohort: Cohort, polygenic: PolygenicModel, fit: NullFit, liability: LiabilityFit, contigs: list[str]
) -> ScoreModel:
    """With one trait, the joint test and the trait's own are the same."""
    groups = ((weights[:, None].copy(),) * 3 for weights in liability.weights.T)
    components = Components(np.array([liability.heritability.used]), *np.ones((2, 1, 1)))
    return assemble_score_model(cohort, polygenic, fit, components, groups, contigs)


def liability_summary(liability: LiabilityFit) -> dict[str, Any]:
    """The sampler's figures are the worst over the chromosomes."""
    heritability, runs = liability.heritability, liability.diagnostics
    effective_size = min(run.effective_size for run in runs)
    sampler = {
        "seed": liability.seed,
        "chains": CHAINS,
        "burn_in": max(run.burn_in for run in runs),
        "draws": max(run.draws for run in runs),
        "r_hat": max(run.r_hat for run in runs),
        "effective_size": effective_size if math.isfinite(effective_size) else None,
        "noise_share": max(run.noise_share for run in runs),
        "converged": all(run.converged for run in runs),
    }
    details = {
        "prevalence": liability.prevalence,
        "h2": heritability.used,
        "h2_source": heritability.source,
        "h2_estimate": heritability.estimate,
        "h2_standard_error": heritability.standard_error,
        "log_odds_per_liability": liability.log_odds_slope,
        "sampler": sampler,
    }
    return {"model": liability.model, "liability": details}
