"""From the logistic null model and the kinship to the liability models' score weights (equations 1.18 and 2.12)."""

import logging
from dataclasses import dataclass

import numpy as np

from bcmap.kinship.models import Kinship
from bcmap.liability.adjustment import adjusted_weights, solve_relatives
from bcmap.liability.heritability import ChosenH2, estimated_heritability, given_heritability
from bcmap.liability.precision import PopulationKinship, family_precision, independent_precision
from bcmap.liability.sampler import Diagnostics, posterior_weights
from bcmap.liability.thresholds import Thresholds
from bcmap.null_model.data import NullData
from bcmap.null_model.fit import NullFit
from bcmap.polygenic import PolygenicModel

log = logging.getLogger("bcmap")

Sampled = tuple[np.ndarray, Diagnostics]


@dataclass(frozen=True)
class LiabilityFit:
    """`weights` has the shape (samples, systems): the whole genome's, then those without each group of chromosomes.

    They are in units that make a score over its variance a log odds ratio. `model` is the one that was really used.
    """

    model: str
    prevalence: float
    seed: int
    heritability: ChosenH2
    log_odds_slope: float
    weights: np.ndarray
    diagnostics: list[Diagnostics]


def fit_liability(
    polygenic: PolygenicModel, fit: NullFit, model: str, prevalence: float, h2: float | None, seed: int
) -> LiabilityFit:
    data, kinship, dense = fit.data, polygenic.kinship, polygenic.kinship.model != "sparse"
    if model == "ltmlm" and not dense:
        log.warning("The sparse kinship model keeps only close relatives, so --model ltmlm is fitted as lt-fam.")
    log_odds = data.predictors(fit.marginal.coefficients)[:, 0]
    thresholds = Thresholds.of(data.traits[:, 0], data.observed[:, 0], log_odds, prevalence)
    heritability = _heritability(h2, prevalence, kinship, data)
    log.info("Sampling liabilities with a heritability of %.3f (%s).", heritability.used, heritability.source)
    sampled = _sample(polygenic, heritability.used, thresholds, seed)
    weights = adjusted_weights(np.column_stack([weights for weights, _ in sampled]), kinship, data, thresholds)
    diagnostics = [found for _, found in sampled]
    if failed := [found for found in diagnostics if not found.converged]:
        log.warning(
            "The sampler of liabilities did not converge (R-hat %.2f; %.2g%% of the weights' variance is noise). The "
            "tests remain valid, but may have less power. A lower --h2 helps.",
            max(found.r_hat for found in failed),
            100 * max(found.noise_share for found in failed),
        )
    slope, used = thresholds.log_odds_slope, "ltmlm" if dense else "lt-fam"
    return LiabilityFit(used, prevalence, seed, heritability, slope, weights / slope, diagnostics)


def _whole_matrix(kinship: Kinship) -> np.ndarray:
    values = kinship.polygenic.values
    return kinship.polygenic.with_values(values).entries.reshape(len(values), -1)


def _heritability(given: float | None, prevalence: float, kinship: Kinship, data: NullData) -> ChosenH2:
    if given is not None:
        return given_heritability(given)
    matrix = kinship.relatives if kinship.model == "sparse" else _whole_matrix(kinship)
    design = data.designs[0]
    members = np.flatnonzero(design.members)
    if not design.members.all():
        matrix = matrix[np.ix_(members, members)]
    basis = design.matrix(data.covariates)[members]
    return estimated_heritability(data.traits[members, 0], matrix, basis, prevalence)


def _sample(polygenic: PolygenicModel, h2: float, thresholds: Thresholds, seed: int) -> list[Sampled]:
    """Each system has a random stream of its own, so threads do not matter."""
    n, loco_groups, kinship = len(thresholds.values), 1 + polygenic.n_groups, polygenic.kinship
    if h2 == 0 or kinship.model == "sparse":
        precision = family_precision(kinship.polygenic, h2) if h2 else independent_precision(n)
        return [posterior_weights(precision, thresholds, np.random.default_rng([seed, 0]))] * loco_groups
    inverse_ones = solve_relatives(kinship.relatives, np.ones((n, 1)))[:, 0]
    groups = None if kinship.grm is None else (kinship.grm, polygenic.group_of_marker())
    dense = PopulationKinship.of(_whole_matrix(kinship), inverse_ones, groups)
    shared, with_eigenvectors = (dense, h2, thresholds, seed), polygenic.executor.holding(3 * dense.matrix.nbytes)
    return with_eigenvectors.map("Sampling liabilities", _sample_dense, shared, range(loco_groups), dense.task_bytes)


def _sample_dense(shared: tuple[PopulationKinship, float, Thresholds, int], loco_group: int) -> Sampled:
    dense, h2, thresholds, seed = shared
    precision = dense.precision(h2, loco_group - 1 if loco_group else None)
    return posterior_weights(precision, thresholds, np.random.default_rng([seed, loco_group]))
