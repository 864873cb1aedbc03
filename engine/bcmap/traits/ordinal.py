"""Ordered levels: McCullagh's (1980) proportional odds, P(y ≤ j) = logistic(θⱼ - η)."""

import logging
from typing import Any

import numpy as np
from scipy.special import expit, log_expit, logit

from bcmap.errors import AnalysisError
from bcmap.traits.base import Outcome
from bcmap.traits.binary import FEW_CASES
from bcmap.traits.firth import Trials
from bcmap.traits.likelihood import Likelihood, Profile
from bcmap.traits.linearised import LikelihoodEffects, LinearisedFamily

log = logging.getLogger("bcmap")

_MAX_STEPS = 100


class ProportionalOdds(Likelihood):
    """A level's probability is that of failing the threshold above and passing the one below, times 1 - exp(-gap)."""

    def __init__(self, response: np.ndarray) -> None:
        _, self._level, self._counts = np.unique(response.ravel(), return_inverse=True, return_counts=True)
        self._size = np.column_stack([self._level < len(self._counts) - 1, self._level > 0]).astype(float)

    def _margins(self, predictor: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
        """Shape (people, 2): the log odds of passing the thresholds above and below their level."""
        edges = np.concatenate([[-np.inf], thresholds, [np.inf]])
        return predictor[:, None] - np.column_stack([edges[self._level + 1], edges[self._level]])

    def _height(self, predictor: np.ndarray, thresholds: np.ndarray) -> float:
        if not ((gaps := np.diff(thresholds)) > 0).all():
            return -np.inf
        return log_expit(self._margins(predictor, thresholds) * [-1, 1]).sum() + self._counts[1:-1] @ np.log(
            -np.expm1(-gaps)
        )

    def _by_threshold(self, values: np.ndarray) -> np.ndarray:
        """The sums of `values` (people, 2) over the trials at each threshold."""
        above, below = (np.bincount(self._level, column) for column in values.T)
        return above[:-1] + below[1:]

    def at(self, predictor: np.ndarray, near: Profile | None = None) -> Profile:
        """Newton's method finds the thresholds."""
        start = logit(np.cumsum(self._counts)[:-1] / len(predictor)) + predictor.mean()
        thresholds, status = start if near is None else near.own, self._size * [0, 1] > 0
        height, differences = self._height(predictor, thresholds), np.diff(np.eye(len(thresholds)), axis=0)
        for _ in range(_MAX_STEPS):
            trials = Trials(self._size, status, risk := expit(self._margins(predictor, thresholds)))
            pull, weights = 1 / np.expm1(np.minimum(np.diff(thresholds), 100)), risk * (1 - risk)
            residuals = self._size * (status - risk)
            score = self._counts[1:-1] * pull @ differences - self._by_threshold(residuals)
            curvature = (differences.T * (self._counts[1:-1] * pull * (1 + pull))) @ differences
            curvature += np.diag(self._by_threshold(weights) + 1e-12)
            if (largest := np.abs(step := np.linalg.solve(curvature, score)).max(initial=0)) < 1e-9:
                break
            step, floor = step * min(1, 4 / largest), height * (1 + 1e-12) - 1e-9
            while not (height := self._height(predictor, thresholds + step)) >= floor:
                step /= 2
            thresholds = thresholds + step

        def information(design: np.ndarray) -> np.ndarray:
            shared = np.column_stack([self._by_threshold(weights * column[:, None]) for column in design.T])
            return (design.T * trials.weights) @ design - shared.T @ np.linalg.solve(curvature, shared)

        return Profile(height, residuals.sum(axis=1), trials, information, thresholds)

    def expected_weights(self, profile: Profile, predictor: np.ndarray, design: np.ndarray) -> np.ndarray:
        """(1 - Σp³) / 3, as a sum of positive terms."""
        weights, below = np.zeros(len(predictor)), 0.0
        for threshold in (*profile.own, np.inf):
            up_to = expit(threshold - predictor)
            weights, below = weights + up_to * below * (up_to - below), up_to
        return weights


class OrdinalLogOddsRatios(LikelihoodEffects):
    likelihood = ProportionalOdds


class Ordinal(LinearisedFamily):
    name, effects = "ordinal", OrdinalLogOddsRatios
    effect_unit = "the log odds ratio of a higher level"

    def check(self, name: str, response: np.ndarray) -> None:
        if len(counts := np.unique(response, return_counts=True)[1]) < 2:
            raise AnalysisError(f"Trait {name!r} has a single level among its {len(response):,} analysed samples.")
        log.info("Trait %r: its analysed levels have %s samples.", name, ", ".join(f"{count:,}" for count in counts))
        if (others := len(response) - counts.max()) < FEW_CASES:
            log.warning("Trait %r has only %d samples outside its commonest level.", name, others)

    def separated(self, response: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, step, profile = ProportionalOdds(response).maximise(design, limit=12)
        change, weights = design @ step, profile.trials.weights
        moving = np.abs(change - np.average(change, weights=weights)) > 0.02
        return moving & (weights < 1e-3) & np.isin(response.ravel(), [response.min(), response.max()]), step

    def details(self, intercept: np.ndarray) -> dict[str, Any]:
        counts = np.unique(self._plain.outcome.response[self._plain.members], return_counts=True)[1]
        return {
            "n_per_level": counts.tolist(),
            "thresholds": (self._plain.own - intercept @ self._plain.coefficients).tolist(),
        }

    def rarer_class(self, outcome: Outcome, members: np.ndarray) -> np.ndarray | None:
        """Everyone else, if most people are in the first level or the last."""
        levels = outcome.response.ravel()
        others = (members & (levels != end) for end in (levels[members].min(), levels[members].max()))
        return next((one for one in others if 2 * one.sum() <= members.sum()), None)
