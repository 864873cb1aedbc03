"""From the logistic regression at σ = 0, along the profile, to the maximum."""

import logging
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.special import expit

from bcmap.heritability.glmm.checks import family_labels, logistic_coefficients
from bcmap.heritability.glmm.em import MIN_SHARE, MonteCarloEM, Step
from bcmap.heritability.glmm.model import LOGISTIC_VARIANCE, MAX_SHARE, Group, Parabolas, family_groups, latent_scale
from bcmap.heritability.glmm.profile import Node, Profile, walk
from bcmap.heritability.glmm.results import Maximum, describe
from bcmap.heritability.problem import Estimate, TraitData
from bcmap.runtime.blas import blas_threads
from bcmap.runtime.chains import effective_size, r_hat

log = logging.getLogger("bcmap")

_WANTED_ERROR = 0.02  # Monte Carlo error over standard error.
_WANTED_SD_ERROR = 0.01  # Monte Carlo error of σ over σ.
_TOLERATED_ERROR = 0.1
_TOLERATED_R_HAT = 1.05
_TOLERATED_EIGENVALUE = -0.05


def estimate(problem: TraitData, kinship: sparse.csr_array) -> Estimate:
    """Maximum likelihood for a binary trait. `kinship` holds relationships, which are twice kinship coefficients."""
    labels = family_labels(kinship)
    # Threads change the rounding, which changes what the chains accept.
    with blas_threads(1):
        coefficients = logistic_coefficients(problem)
        groups, lowest = family_groups(problem.values, problem.design, kinship, labels)
        if lowest < _TOLERATED_EIGENVALUE:
            log.warning("The relationship matrix has eigenvalues down to %.2f. Negative ones are taken as 0.", lowest)
        origin = _origin(problem, groups, coefficients)
        em = MonteCarloEM(groups, origin.parabolas, problem.seed)
        profile = walk(em, origin, _largest_eigenvalue(groups, origin.parabolas))
        maximum = _at_zero(problem, profile) if profile.peak < MIN_SHARE else _refine(em, profile)
    faults = maximum.faults + ["the profile likelihood did not settle"] * (not all(n.settled for n in profile.nodes))
    if faults:
        log.warning("The logistic mixed model of %r has not converged: %s.", problem.trait, "; ".join(faults))
    counts = {"iterations": em.iterations, "samples_drawn": em.samples}
    return describe(problem, replace(maximum, faults=faults, diagnostics=counts | maximum.diagnostics))


def _origin(problem: TraitData, groups: list[Group], coefficients: np.ndarray) -> Node:
    """At σ = 0 the score for σ² is (r'Kr - Σ Kᵢᵢ wᵢ) / 2, with r = y - p and w = p(1 - p)."""
    log_odds, scale = problem.design @ coefficients, latent_scale(0)
    residuals, weights = problem.values - expit(log_odds), expit(log_odds) * expit(-log_odds)
    score = sum(
        (np.vecmat(residuals[group.members], group.root) ** 2).sum()
        - (weights[group.members] * np.vecdot(group.root, group.root)).sum()
        for group in groups
    )
    parabolas = Parabolas(scale * (residuals + weights * log_odds), scale**2 * weights)
    return Node(np.append(coefficients / scale, 0), LOGISTIC_VARIANCE * score / 2, 0, parabolas)


def _largest_eigenvalue(groups: list[Group], parabolas: Parabolas) -> float:
    """Of B' diag(τ) B, roughly: the columns of B are K's eigenvectors."""
    return max(float(np.vecmat(parabolas.curvature[group.members], group.root**2).max()) for group in groups)


def _at_zero(problem: TraitData, profile: Profile) -> Maximum:
    origin = profile.nodes[0]
    covariance = np.pad(np.linalg.inv((problem.design.T * origin.parabolas.curvature) @ problem.design), (0, 1))
    return Maximum(origin.theta, covariance, np.zeros_like(covariance), profile, "lower", [], {})


def _refine(em: MonteCarloEM, profile: Profile) -> Maximum:
    em.parabolas = profile.nearest(profile.peak).parabolas
    stand_in = profile.curvature_near(profile.peak)
    step, settled = em.maximise(profile.theta_at(profile.peak), _shortfall, tolerance=0.05, stand_in=stand_in)
    at = step.expectation
    profile = profile.through(Node(at.theta, step.slope, step.slope_error, em.parabolas))
    at_limit, error, disagreement = _at_limit(step), _relative_error(step), float(r_hat(at.score_trace).max())
    tests = {
        f"the likelihood still rises at h2 = {MAX_SHARE}, the highest value tried": at_limit,
        "the steps did not become short": not settled,
        f"the Monte Carlo error is {error:.0%} of the standard error": error > _TOLERATED_ERROR and not _rises(step),
        f"the chains disagree (R-hat {disagreement:.2f})": disagreement > _TOLERATED_R_HAT,
    }
    diagnostics = {
        "draws": em.draws,
        "acceptance": em.acceptance,
        "effective_size": float(effective_size(at.score_trace).min()),
        "r_hat": disagreement,
        "importance_weight_evenness": at.evenness,
        "last_step_in_standard_errors": step.distance,
        "monte_carlo_over_standard_error": error,
        "curvature": "Louis" if step.louis else "profile",
    }
    correlation = np.corrcoef((at.score_trace @ step.covariance).reshape(-1, len(at.theta)).T)
    noise = correlation * np.outer(step.errors, step.errors)
    faults = [fault for fault, found in tests.items() if found]
    return Maximum(step.theta, step.covariance, noise, profile, "upper" if at_limit else None, faults, diagnostics)


def _at_limit(step: Step) -> bool:
    return bool(np.isclose(step.theta[-1], MAX_SHARE))


def _rises(step: Step) -> bool:
    """At the limit, and not by chance."""
    return _at_limit(step) and step.slope > 3 * step.slope_error


def _relative_error(step: Step) -> float:
    return float((step.errors / np.sqrt(np.diag(step.covariance))).max())


def _shortfall(step: Step) -> float:
    """dσ / σ = dh / (2h(1 - h)), which no sample can keep small as h nears 0. Louis's information is wanted too."""
    if _rises(step):
        return 0.0
    share = step.theta[-1]
    sd_error = step.errors[-1] / (2 * max(share * (1 - share), 0.01))
    return max(_relative_error(step) / _WANTED_ERROR, sd_error / _WANTED_SD_ERROR, 0 if step.louis else 1.5)
