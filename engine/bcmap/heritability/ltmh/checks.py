"""Families and covariates for which the model has no estimate, or none in reasonable time."""

import numpy as np
from scipy.optimize import linprog

from bcmap.errors import AnalysisError
from bcmap.heritability.problem import TraitData

LARGEST_FAMILY = 200


def check_sizes(problem: TraitData, labels: np.ndarray, proband: np.ndarray) -> None:
    sizes = np.bincount(labels)
    if sizes.max() > LARGEST_FAMILY:
        raise AnalysisError(
            f"The family of {problem.ids[np.argmax(labels == sizes.argmax())]} has {sizes.max():,} people, and ltmh "
            f"takes at most {LARGEST_FAMILY}. Everyone linked by a chain of non-zero kinships is one family. Split "
            "the pedigree, set distant kinships to 0, or use --method glmm or reml."
        )
    if sizes.max() == 1:
        raise AnalysisError(f"No two people with a value of {problem.trait} are related, and ltmh needs families.")
    if proband[sizes[labels] > 1].all():
        raise AnalysisError(
            "Everyone who has a relative is a proband, so nothing is left after conditioning on the probands. "
            "Mark only the people who brought their family into the study."
        )


def check_variation(problem: TraitData, proband: np.ndarray) -> None:
    who = "the people who are not probands" if proband.any() else "the people analysed"
    if np.ptp(problem.values[~proband]) == 0:
        status = "cases" if problem.values[~proband][0] else "controls"
        raise AnalysisError(f"All of {who} are {status} for {problem.trait}; ltmh needs both cases and controls.")
    if np.linalg.matrix_rank(problem.design[~proband]) < problem.design.shape[1]:
        raise AnalysisError(f"Among {who}, a covariate is constant or follows from the others. Leave it out.")


def check_separation(problem: TraitData, proband: np.ndarray, means: np.ndarray) -> None:
    """Refuse covariates whose coefficients have no finite estimate. `means` is from the fit at h² = 0."""
    people, signs = np.flatnonzero(~proband), 2.0 * problem.values - 1
    if (signs * means)[people].max() < 3.5 and problem.prevalence is None:
        return
    signed = np.unique(problem.design[people] * signs[people, None], axis=0)
    direction = linprog(-signed.sum(axis=0), A_ub=-signed, b_ub=np.zeros(len(signed)), bounds=(-1, 1)).x
    if direction is None:
        return
    separated = people[(problem.design[people] @ direction) * signs[people] > 1e-5]
    if len(separated):
        raise AnalysisError(
            f"The covariates predict {problem.trait} perfectly for {len(separated):,} people, such as "
            f"{problem.ids[separated[0]]}, so a coefficient is infinite. Leave out that covariate or those people."
        )
