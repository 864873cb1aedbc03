"""A binary trait: the quasi-likelihood mixed model of CARAT (Jiang, Zhong and McPeek 2016)."""

import logging

import numpy as np
from scipy.special import expit, logit

from bcmap.errors import AnalysisError
from bcmap.kinship.eigen import Eigendecomposition
from bcmap.traits.base import Outcome, Refit, TraitFamily, TraitFit
from bcmap.traits.equations import Pace, heritability_error, maximise, weighted_fit
from bcmap.traits.logistic import MAX_LOG_ODDS, deviance, logistic_steps, pearson_residuals
from bcmap.traits.odds_ratios import LogOddsRatios
from bcmap.traits.sandwich import error_factor

log = logging.getLogger("bcmap")

_MAX_ITERATIONS = 200
FEW_CASES = 20


class Binary(TraitFamily):
    name, fixed_variance, effects = "binary", True, LogOddsRatios
    has_dispersion, takes_start = False, True
    effect_unit = "the log odds ratio"
    error_factor = staticmethod(error_factor)

    def residuals(self, values: np.ndarray, predictor: np.ndarray, variance: float) -> tuple[np.ndarray, np.ndarray]:
        return pearson_residuals(values, predictor)

    def fit(
        self, values: np.ndarray, design: np.ndarray, eigen: Eigendecomposition, warm: np.ndarray | None
    ) -> TraitFit:
        """Solve X'Γ^(1/2)Σ⁻¹r = 0 and r'Σ⁻¹(K - I)Σ⁻¹r = tr Σ⁻¹(K - I), with r = Γ^(-1/2)(y - μ), by turns.

        When covariates make some cases very unlikely, the first equation can have no root. The coefficients are then
        ordinary logistic regression's, which estimate the same thing less precisely, and `converged` is false.
        """
        start, excess = logistic_steps(values, design)[0], eigen.values - 1

        def turn(coefficients: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            residuals, root = pearson_residuals(values, design @ coefficients)
            residuals = eigen.rotate(residuals)

            def profile(h: float) -> tuple[float, float]:
                weights = 1 / (1 + h * excess)
                squares = weights * residuals**2
                return np.log(weights).sum() - squares.sum(), (excess * weights) @ (squares - 1)

            h = maximise(profile, eigen.values)
            return h, *weighted_fit(eigen.rotate(design * root[:, None]), residuals, 1 / (1 + h * excess))

        coefficients, pace, iteration = start if warm is None else warm, Pace(), 0
        while iteration < _MAX_ITERATIONS and not (pace.settled or pace.diverged):
            iteration += 1
            heritability, step, information = turn(coefficients)
            coefficients = coefficients + pace.shorten(step, np.abs(design @ step).max())
        if not pace.settled and warm is not None:
            return self.fit(values, design, eigen, None)
        if not pace.settled:
            coefficients, (heritability, _, information) = start, turn(start)
        error = heritability_error(eigen.values, heritability, free_scale=False)
        return TraitFit(heritability, error, 1.0, coefficients, np.linalg.pinv(information), iteration, pace.settled)

    def check(self, name: str, values: np.ndarray) -> None:
        cases, controls = int(values.sum()), int(len(values) - values.sum())
        if not (cases and controls):
            only = "cases" if cases else "controls"
            raise AnalysisError(f"Trait {name!r} has only {only} among its {len(values):,} analysed samples.")
        log.info("Trait %r: %s cases and %s controls are analysed.", name, f"{cases:,}", f"{controls:,}")
        if min(cases, controls) < FEW_CASES:
            log.warning("Trait %r has only %d cases and %d controls.", name, cases, controls)

    def rarer_class(self, outcome: Outcome, members: np.ndarray) -> np.ndarray | None:
        return members & (outcome.values == (outcome.mean <= 0.5)) if len(outcome.values) else None

    def separated(self, values: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (coefficients, step), sign = logistic_steps(values, design), 2 * values - 1
        return (sign * (design @ step) > 0.02) & (sign * (design @ coefficients) > 8), step

    def excess_deviance(self, values: np.ndarray, design: np.ndarray, coefficients: np.ndarray) -> float:
        return deviance(values, design @ coefficients) - deviance(values, design @ logistic_steps(values, design)[0])

    def outcome(self, values: np.ndarray, predictor: np.ndarray, members: np.ndarray) -> Outcome:
        return Outcome(self.name, float(values.sum() / members.sum()), values > 0, expit(predictor))

    def refitted(self, outcome: Outcome, members: np.ndarray, design: np.ndarray) -> Refit:
        if not len(outcome.values):
            return super().refitted(outcome, members, design)
        status, before = 1.0 * outcome.values * members, np.clip(logit(outcome.fitted), -MAX_LOG_ODDS, MAX_LOG_ODDS)
        change = design @ logistic_steps(status[members], design[members], offset=before[members])[0]
        after = self.outcome(status, np.clip(before + change, -MAX_LOG_ODDS, MAX_LOG_ODDS), members)
        risk = (outcome.fitted + after.fitted) / 2
        return Refit(after, members * risk * (1 - risk), change, members * (after.fitted - outcome.fitted))
