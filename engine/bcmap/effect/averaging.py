"""The two steps: exposure models give propensity quintiles, and outcome models given those give the effect."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, solve_triangular
from scipy.special import expit, logit

from bcmap.effect.logistic import PRIOR_PRECISION, Fit, bic, score_statistic
from bcmap.effect.search import Search, Space, fit_model, term_limit
from bcmap.runtime.blas import blas_threads

N_STRATA = 5
BURN_IN = 0.2
_FEW_COVARIATES = 20
_AKAIKE = 2  # The rise in 2 log L that is worth a term.
_EXPOSURE, _STRATA = 1, slice(2, N_STRATA + 1)  # Terms of the outcome model, after the intercept.


@dataclass(frozen=True)
class ExposureData:
    """`terms` is (terms, people), centred and scaled. Covariate j has the next `widths[j]` of them."""

    exposure: np.ndarray
    outcome: np.ndarray
    terms: np.ndarray
    widths: np.ndarray
    prior_inclusion: float = 0.5

    def exposure_space(self) -> Space:
        """Equation 3.2. It holds nothing of the outcome."""
        return self._space(self.exposure, np.ones((1, len(self.exposure))))

    def outcome_space(self) -> Space:
        """Equation 3.4, once `set_strata` has filled in the quintiles."""
        fixed = np.zeros((_STRATA.stop, len(self.exposure)))
        fixed[0], fixed[_EXPOSURE] = 1, self.exposure
        return self._space(self.outcome, fixed)

    def _space(self, response: np.ndarray, fixed: np.ndarray) -> Space:
        starts = len(fixed) + np.append(0, np.cumsum(self.widths))
        terms = np.ascontiguousarray(np.vstack([fixed, self.terms]))
        return Space(terms, response, starts, float(logit(self.prior_inclusion)), term_limit(response))


class Trace(NamedTuple):
    """One search. The arrays start with (chains, kept rounds), and `inclusion` goes on with covariates."""

    inclusion: np.ndarray
    bic: np.ndarray
    separated: np.ndarray
    full: np.ndarray
    acceptance: np.ndarray


@dataclass(frozen=True)
class Posterior:
    """`modes` (chains, kept rounds, 3) and `covariances` are those of `effects_of`. `propensity` is a mean."""

    exposure: Trace
    outcome: Trace
    modes: np.ndarray
    covariances: np.ndarray
    propensity: np.ndarray


def round_length(n_covariates: int) -> int:
    """Iterations between new quintiles. If they changed at every step, the outcome search could never catch up."""
    return max(2 * n_covariates, 60)


def average_models(problem: ExposureData, rounds: int, chains: int, seed: int) -> Posterior:
    """In each round both searches take `round_length` steps. Each has its own random numbers."""
    spaces = problem.exposure_space(), problem.outcome_space()
    streams = np.random.default_rng(seed).spawn(2 * chains)
    length, burn_in = round_length(len(problem.widths)), math.ceil(BURN_IN * rounds)
    exposure_rows, outcome_rows, effects, propensity = [], [], [], np.zeros(len(problem.exposure))
    with blas_threads(1):
        for chain in range(chains):
            exposure, outcome = (Search(spaces[k], chain / chains, streams[2 * chain + k]) for k in range(2))
            for number in range(rounds):
                exposure_inclusion, outcome_inclusion = _round(exposure, outcome, length)
                if number >= burn_in:
                    exposure_rows.append(_state(exposure, exposure_inclusion))
                    outcome_rows.append(_state(outcome, outcome_inclusion))
                    effects.append(_effects_now(exposure, outcome))
                    propensity += expit(exposure.fit.log_odds)
    traces = Trace(*_by_chain(exposure_rows, chains)), Trace(*_by_chain(outcome_rows, chains))
    modes, covariances = _by_chain(effects, chains)
    return Posterior(*traces, modes, covariances, propensity / len(effects))


def _round(exposure: Search, outcome: Search, length: int) -> tuple[np.ndarray, np.ndarray]:
    """The outcome search counts only the last quarter of its steps, when it has settled to the new quintiles."""
    exposure_inclusion = exposure.walk(length)
    exposure.refit()
    set_strata(outcome.space, exposure.fit.log_odds)
    outcome.refit()
    outcome.walk(length - length // 4)
    outcome_inclusion = outcome.walk(length // 4)
    outcome.refit()
    return exposure_inclusion, outcome_inclusion


def _effects_now(exposure: Search, outcome: Search) -> tuple[np.ndarray, np.ndarray]:
    """`effects_of` the outcome model, as published. Among many covariates, the small biases of that add up."""
    if len(outcome.included) <= _FEW_COVARIATES:
        return effects_of(outcome.space, outcome.fit)
    fit = fit_model(outcome.space, _doubly_selected(exposure, outcome), outcome.fit.coefficients)
    mode, covariance = effects_of(outcome.space, fit)
    mode[2] -= _bias(outcome.space, fit)[_EXPOSURE]
    return mode, covariance


def _doubly_selected(exposure: Search, outcome: Search) -> np.ndarray:
    """The outcome model's covariates, and those that predict the exposure (Belloni, Chernozhukov and Hansen 2014).

    BIC leaves weak confounders out of both models, so AIC decides here, strongest first while the model has room.
    """
    space, widths = exposure.space, np.diff(exposure.space.starts)
    terms = [score_statistic(space.terms, exposure.fit, term) for term in range(len(space.terms))]
    gain = np.where(exposure.included, np.inf, np.add.reduceat(terms, space.starts[:-1]) / widths)
    order = np.lexsort((-gain, ~outcome.included))
    chosen = outcome.included.copy()
    chosen[order] |= (gain[order] > _AKAIKE) & (np.cumsum(widths[order]) <= outcome.space.most_terms)
    return chosen


def _bias(space: Space, fit: Fit) -> np.ndarray:
    """How far many terms push the coefficients from 0 (Cordeiro and McCullagh 1991). Mean risks do not move."""
    terms = space.terms[fit.used]
    leverage = fit.weights * np.sum(solve_triangular(fit.factor, terms, lower=True, check_finite=False) ** 2, axis=0)
    return cho_solve((fit.factor, True), terms @ (leverage * (expit(fit.log_odds) - 0.5)), check_finite=False)


def _state(search: Search, inclusion: np.ndarray) -> tuple[object, ...]:
    separated = is_separated(search.space, search.fit)
    return inclusion, bic(search.fit), separated, search.is_full, search.accepted / search.proposed


def _by_chain(rows: list, chains: int) -> list[np.ndarray]:
    arrays = map(np.array, zip(*rows, strict=True))
    return [array.reshape(chains, len(rows) // chains, *array.shape[1:]) for array in arrays]


def quintiles(scores: np.ndarray) -> np.ndarray:
    """From 0 to 4. People with the same score share the quintile of their middle rank, so some may be empty."""
    _, position, counts = np.unique(scores.round(10), return_inverse=True, return_counts=True)
    return (N_STRATA * (2 * np.cumsum(counts) - counts) // (2 * len(scores)))[position]


def set_strata(space: Space, scores: np.ndarray) -> None:
    """h(PS) of equation 3.4: indicators of the quintiles but for the middle one."""
    space.terms[_STRATA] = quintiles(scores) == np.delete(np.arange(N_STRATA), N_STRATA // 2)[:, None]


def effects_of(space: Space, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """The mode and covariance, by the delta method, of three log odds: of the mean risk if nobody were exposed, of
    that if everyone were, and the exposure's coefficient."""
    terms, coefficients = space.terms[fit.used], fit.coefficients[fit.used]
    mode, gradients = np.full(3, coefficients[_EXPOSURE]), np.zeros((3, len(terms)))
    gradients[2, _EXPOSURE] = 1
    for level in (0, 1):
        terms[_EXPOSURE] = level
        log_odds = coefficients @ terms
        risks, complements = expit(log_odds), expit(-log_odds)
        mode[level] = np.log(risks.mean() / complements.mean())
        gradients[level] = terms @ (risks * complements) / (risks.sum() * complements.mean())
    return mode, gradients @ cho_solve((fit.factor, True), gradients.T, check_finite=False)


def is_separated(space: Space, fit: Fit) -> bool:
    """Whether only the prior holds the fit. If so, a Newton step without it moves someone's log odds by nearly 1."""
    step = cho_solve((fit.factor, True), PRIOR_PRECISION * fit.coefficients[fit.used], check_finite=False)
    return bool(np.abs(step @ space.terms[fit.used]).max() > 0.5)
