"""Data for which the model has no estimate, or none in reasonable time."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bcmap.errors import AnalysisError
from bcmap.heritability.problem import TraitData
from bcmap.traits.logistic import logistic_steps

MAX_PEOPLE = 50_000
MAX_FAMILY = 4_000
_ADVICE = "Use --method reml or he, or fewer people."


def family_labels(kinship: sparse.csr_array) -> np.ndarray:
    people = kinship.shape[0]
    if people > MAX_PEOPLE:
        raise AnalysisError(f"The logistic mixed model takes up to {MAX_PEOPLE:,} people, not {people:,}. {_ADVICE}")
    if kinship.nnz > MAX_FAMILY**2 and kinship.count_nonzero() > MAX_FAMILY**2:
        raise _too_large(f"The relationship matrix joins {people:,} people by {kinship.count_nonzero():,} entries.")
    labels = connected_components(kinship != 0, directed=False)[1]
    sizes = np.bincount(labels)
    if sizes @ sizes > MAX_FAMILY**2:
        raise _too_large(f"The largest set of people joined by relationships has {sizes.max():,} members.")
    if sizes.max() == 1:
        raise AnalysisError(f"None of the {people:,} people are related, so there is no genetic variance to estimate.")
    return labels


def _too_large(finding: str) -> AnalysisError:
    return AnalysisError(
        f"{finding} The logistic mixed model takes one family or dense matrix of up to {MAX_FAMILY:,} people, or "
        f"several families whose squared sizes add up to no more than its. {_ADVICE}"
    )


def logistic_coefficients(problem: TraitData) -> np.ndarray:
    """β when σ = 0. If that runs to infinity, it does so for every σ."""
    if np.ptp(problem.values) == 0:
        raise AnalysisError(f"Everyone has the same value of {problem.trait!r}; both cases and controls are needed.")
    coefficients, step = logistic_steps(problem.values, problem.design)
    running = problem.ids[(2 * problem.values - 1) * (problem.design @ step) > 0.02]
    if len(running):
        raise AnalysisError(
            f"The covariates predict {problem.trait!r} perfectly for {len(running):,} people, such as {running[0]}, so "
            "a coefficient is infinite. Remove or merge the covariate or level at fault, or leave those people out."
        )
    return coefficients
