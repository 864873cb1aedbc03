"""Families that are fitted once without relatives, and then enter the mixed model as a weighted linear trait.

Among unrelated people the score weights are thus the likelihood's own residuals, over their dispersion.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from bcmap.kernels.small_matrices import symmetric_power
from bcmap.kinship.eigen import BlockEigen, Eigendecomposition
from bcmap.traits.base import Outcome, Refit, TraitFamily, TraitFit
from bcmap.traits.firth import RiskGroups
from bcmap.traits.likelihood import Likelihood, Profile
from bcmap.traits.odds_ratios import LogOddsRatios
from bcmap.traits.quantitative import Quantitative
from bcmap.traits.sandwich import error_factor

_LEAST_WEIGHT = 1e-12
_BEYOND_DOUBT = 10  # The normal deviate of p = 1.5e-23.


@dataclass(frozen=True)
class PlainFit:
    """`coefficients` and their `covariance` are of the trait's design. Only `members` have `roots`."""

    members: np.ndarray
    outcome: Outcome
    roots: np.ndarray
    coefficients: np.ndarray
    covariance: np.ndarray
    working_information: np.ndarray
    own: np.ndarray


class LikelihoodEffects(LogOddsRatios):
    """Log hazard ratios or log odds ratios."""

    likelihood: ClassVar[type[Likelihood]]
    has_own_parameters = True

    def strongest_wald(self, deviate: np.ndarray) -> np.ndarray:
        """A test on the null model's residuals understates a vast effect, whose fitted error should stand."""
        return deviate + np.maximum(deviate - _BEYOND_DOUBT, 0)

    @cached_property
    def _everyone(self) -> Likelihood:
        return self.likelihood(self.outcome.response[self.members])

    @cached_property
    def _profile(self) -> Profile:
        return self._everyone.at(self.outcome.fitted[self.members])

    @cached_property
    def _case_share(self) -> float:
        """That of the binary trait whose score bends with the effect as this one's does."""
        residuals = self._profile.residuals
        bend = residuals @ (residuals**2 - self._profile.trials.weights) / (residuals @ residuals)
        return float(np.clip((1 - bend) / 2, 1e-4, 1 - 1e-4))

    @cached_property
    def _information_noise(self) -> float:
        """It is large if a few people have much of the exposure."""
        weights = self._profile.trials.weights
        return float(np.sqrt(weights.var() / weights.mean()))

    @cached_property
    def _groups(self) -> RiskGroups:
        return RiskGroups.of(self._profile.trials, self.members)

    @cached_property
    def _plain_variance(self) -> float:
        return float(self.diagonal[self.members] @ self._profile.trials.weights)

    def _refit(self, used: np.ndarray, basis: np.ndarray, genotype: np.ndarray) -> tuple[float, ...]:
        """The first step is from the score as the scan has it: the null fit's, less its regression among the called."""
        likelihood = (
            self._everyone if np.array_equal(used, self.members) else self.likelihood(self.outcome.response[used])
        )
        genotype = genotype - basis @ (genotype @ basis)
        estimate, information, at_zero, dispersion = likelihood.firth(self.outcome.fitted[used], basis, genotype)
        # The score weights are divided by the null fit's dispersion, of which a large effect is itself a part.
        information *= max(self._profile.dispersion / max(dispersion, 1), 1)
        return estimate, information, self._profile.residuals[used[self.members]] @ genotype / at_zero, at_zero


@dataclass(frozen=True)
class LinearisedFamily(TraitFamily):
    """`prepared` gives it its `plain` fit. The outcome keeps the response, and that fit's linear predictor."""

    plain: PlainFit | None = None
    fixed_variance = True
    effects: ClassVar[type[LikelihoodEffects]]

    @property
    def _plain(self) -> PlainFit:
        assert self.plain is not None
        return self.plain

    def summary(self, response: np.ndarray) -> np.ndarray:
        return self.effects.likelihood(response).at(np.zeros(len(response))).residuals

    def prepared(self, response: np.ndarray, members: np.ndarray, design: np.ndarray) -> tuple[TraitFamily, np.ndarray]:
        likelihood, own = self.effects.likelihood(response[members]), design[members]
        coefficients, _, profile = likelihood.maximise(own)
        predictor, roots = design @ coefficients, np.zeros(len(members))
        weights = np.maximum(likelihood.expected_weights(profile, predictor[members], own), _LEAST_WEIGHT)
        roots[members] = np.sqrt(weights / profile.dispersion)
        values = predictor.copy()
        values[members] += profile.residuals / weights
        outcome = self._outcome(np.nan_to_num(response), predictor, members)
        information = (own.T * roots[members] ** 2) @ own
        plain = PlainFit(members, outcome, roots, coefficients, profile.covariance(own), information, profile.own)
        return replace(self, plain=plain), values

    def _outcome(self, response: np.ndarray, predictor: np.ndarray, members: np.ndarray) -> Outcome:
        return Outcome(self.name, 0.0, np.empty(0), predictor, response)

    def outcome(self, values: np.ndarray, predictor: np.ndarray, members: np.ndarray) -> Outcome:
        return self._plain.outcome

    def residuals(self, values: np.ndarray, predictor: np.ndarray, variance: float) -> tuple[np.ndarray, np.ndarray]:
        return self._plain.roots * (values - predictor), self._plain.roots

    def fit(
        self, values: np.ndarray, design: np.ndarray, eigen: Eigendecomposition, warm: np.ndarray | None
    ) -> TraitFit:
        roots = self._plain.roots[self._plain.members]
        found = Quantitative().fit(roots * values, roots[:, None] * design, eigen, None)
        return replace(found, variance=1.0, coefficient_covariance=found.coefficient_covariance / found.variance)

    def error_factor(
        self, values: np.ndarray, predictor: np.ndarray, h2: float, eigen: Eigendecomposition, families: BlockEigen
    ) -> float:
        """With a rarer class, as for the binary trait of being in it."""
        members = self._plain.members
        if (rarer := self.rarer_class(self._plain.outcome, members)) is None:
            return 1.0
        chance = self._plain.roots[members] ** 2
        chance = np.clip(chance * rarer.sum() / chance.sum(), 1e-9, 0.9)
        return error_factor(1.0 * rarer[members], np.log(chance / (1 - chance)), h2, eigen, families)

    def reported(self, mapping: np.ndarray, coefficients: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """The likelihood's own errors, widened as relatives widen the linear model's. Its own parameters' are NaN."""
        plain = self._plain
        values, axes = np.linalg.eigh(plain.covariance)
        axes, values = axes[:, values > 1e-13 * values.max(initial=0)], values[values > 1e-13 * values.max(initial=0)]
        to_own = (axes * values**0.5) @ axes.T @ symmetric_power(plain.working_information, 0.5)
        found = super().reported(mapping, coefficients, to_own @ covariance @ to_own.T)
        outside = np.linalg.norm(mapping - mapping @ axes @ axes.T, axis=1) > 1e-6 * np.linalg.norm(mapping, axis=1)
        return np.where(outside, np.nan, found)

    def refitted(self, outcome: Outcome, members: np.ndarray, design: np.ndarray) -> Refit:
        likelihood, own, before = self.effects.likelihood(outcome.response[members]), design[members], outcome.fitted
        coefficients, _, profile = likelihood.maximise(own, before[members])
        change, (weights, fall) = design @ coefficients, np.zeros((2, len(members)))
        weights[members] = np.maximum(likelihood.expected_weights(profile, (before + change)[members], own), 1e-6)
        fall[members] = likelihood.at(before[members]).residuals - profile.residuals
        return Refit(self._outcome(outcome.response, before + change, members), weights, change, fall)
