"""Regression for a likelihood with parameters of its own, such as a baseline hazard, which are profiled out."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bcmap.kernels.small_matrices import orthonormaliser
from bcmap.traits.firth import Trials

_UNIDENTIFIED = 1e-10  # Of the information that a direction would have with the own parameters known.
_LONGEST_STEP = 4.0
_MAX_STEPS = 100


class Profile(NamedTuple):
    """At a linear predictor: the derivative of the log-likelihood in each person's, and the parameters that are `own`.

    With those held still the likelihood is that of the `trials`. `information` is that of a design's coefficients.
    """

    log_likelihood: float
    residuals: np.ndarray
    trials: Trials
    information: Callable[[np.ndarray], np.ndarray]
    own: np.ndarray

    @property
    def dispersion(self) -> float:
        """The residuals' variance over what the model says it is."""
        return float(self.residuals @ self.residuals / self.trials.weights.sum())

    def covariance(self, design: np.ndarray) -> np.ndarray:
        """It is 0 along what the own parameters stand for, such as the intercept."""
        root = orthonormaliser(
            self.information(design), _UNIDENTIFIED * self.trials.weights @ np.vecdot(design, design)
        )
        return root @ root.T


class Likelihood(ABC):
    """Of the people whose rows `response` has."""

    @abstractmethod
    def __init__(self, response: np.ndarray) -> None: ...

    @abstractmethod
    def at(self, predictor: np.ndarray, near: Profile | None = None) -> Profile: ...

    @abstractmethod
    def expected_weights(self, profile: Profile, predictor: np.ndarray, design: np.ndarray) -> np.ndarray:
        """Each residual's variance given the covariates alone."""

    def maximise(
        self, design: np.ndarray, offset: np.ndarray | float = 0, limit: int = 30
    ) -> tuple[np.ndarray, np.ndarray, Profile]:
        """The coefficients, Newton's last step, which stays long under separation, and the profile there."""
        coefficients = step = np.zeros(design.shape[1])
        profile = self.at(offset + design @ coefficients)
        for _ in range(limit):
            step = profile.covariance(design) @ (profile.residuals @ design)
            if (largest := np.ptp(design @ step)) < 1e-8:
                break
            step, floor = step * min(1, 2 * _LONGEST_STEP / largest), profile.log_likelihood * (1 + 1e-12) - 1e-9
            while not (trial := self.at(offset + design @ (coefficients + step), profile)).log_likelihood >= floor:
                step = step / 2
            coefficients, profile = coefficients + step, trial
        return coefficients, step, profile

    def firth(
        self, predictor: np.ndarray, basis: np.ndarray, genotype: np.ndarray
    ) -> tuple[float, float, float, float]:
        """The genotype's effect, which alone is penalised; its information there and at 0; and the dispersion left.

        All else is fitted again. `basis` is orthonormal, and spans the intercept and the covariates.
        """
        others, profile, slope, at_zero, damping, last = basis * len(basis) ** 0.5, None, 0.0, 0.0, 1.0, 0.0
        for _ in range(_MAX_STEPS):
            profile = self.at(predictor, profile)
            weighted = others.T * (weights := profile.trials.weights)
            new = genotype - others @ np.linalg.lstsq(weighted @ others, weighted @ genotype, rcond=1e-12)[0]
            unit = max(np.sqrt(weights @ new**2 / weights.sum()), 1e-150)
            covariance = profile.covariance(design := np.column_stack([others, new / unit]))
            score, information = profile.residuals @ design, unit**2 / max(covariance[-1, -1], 1e-300)
            at_zero = at_zero or information
            score[-1] += profile.trials.third @ design[:, -1] ** 3 / weights.sum()
            change = design @ (step := covariance @ score)
            if (largest := np.abs(change).max()) < 1e-4:
                break
            damping /= 2 if step[-1] * last < -0.5 * last**2 else 1
            length, last = damping * min(1, _LONGEST_STEP / largest), step[-1]
            predictor, slope = predictor + length * change, slope + length * step[-1] / unit
        assert profile is not None
        return slope, information, at_zero, profile.dispersion
