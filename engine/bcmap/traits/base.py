"""What a family of traits must supply. The tests are retrospective, so a family is little more than its residual."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bcmap.kernels.carriers import Carriers
from bcmap.kinship.eigen import BlockEigen, Eigendecomposition


@dataclass(frozen=True)
class TraitFit:
    """`heritability` is the trait's entry of D; `variance` is σ², and 1 for a binary trait."""

    heritability: float
    heritability_error: float
    variance: float
    coefficients: np.ndarray
    coefficient_covariance: np.ndarray
    iterations: int
    converged: bool


@dataclass(frozen=True)
class Outcome:
    """What the scan keeps of a trait. Each array has a row for each person, or is empty if the family needs none.

    `values` tell the cases, whose share is `mean`. The family's effects start from `fitted`, and from its `response`.
    """

    family: str
    mean: float
    values: np.ndarray
    fitted: np.ndarray
    response: np.ndarray = field(default_factory=lambda: np.empty(0))

    def take(self, people: np.ndarray) -> "Outcome":
        arrays = (one[people] if len(one) else one for one in (self.values, self.fitted, self.response))
        return Outcome(self.family, self.mean, *arrays)


class Refit(NamedTuple):
    """With each person's working weight, the `change` in their linear predictor, and the `fall` in their residual."""

    outcome: Outcome
    weights: np.ndarray
    change: np.ndarray
    fall: np.ndarray


class MarginalScores(NamedTuple):
    """One trait's part of `bcmap.scoring.scores.Scores`. The minor allele is the other one where `flipped`."""

    z: np.ndarray
    variance: np.ndarray
    information: np.ndarray
    weighted_frequency: np.ndarray
    unexplained: np.ndarray
    flipped: np.ndarray
    in_tail: np.ndarray


@dataclass(frozen=True)
class Effects:
    """Variants' effects on a trait that `members` have. This one takes one step of Fisher scoring from 0.

    `covariates` are orthonormal, and `diagonal` is each person's genotype variance over σ².
    """

    outcome: Outcome
    members: np.ndarray
    covariates: np.ndarray
    diagonal: np.ndarray

    def from_scores(self, scores: MarginalScores) -> np.ndarray:
        """Estimates and standard errors, shape (2, variants). An error of 0 is to follow from the p-value."""
        error = np.sqrt(scores.variance) / scores.information
        return np.array([scores.z * error, error * ~scores.in_tail])

    def needs_carriers(self, scores: MarginalScores) -> np.ndarray:
        return np.zeros(len(scores.z), bool)

    def from_carriers(self, scores: MarginalScores, carriers: Carriers, weights_variance: float) -> np.ndarray:
        """As `from_scores`, for the variants of `needs_carriers`. `weights_variance` is HΦH'."""
        return self.from_scores(scores)

    def strongest_wald(self, deviate: np.ndarray) -> np.ndarray:
        """The most that an estimate may be of its standard error, given its p-value's normal `deviate`."""
        return deviate


class TraitFamily(ABC):
    """With `fixed_variance` the mean decides the variance. Other traits are standardised, and their σ² is estimated.

    A `response` is the trait as it was read: a number for each person, or a row of them.
    """

    name: ClassVar[str]
    effect_unit: ClassVar[str]
    fixed_variance: ClassVar[bool]
    has_dispersion: ClassVar[bool] = True  # Whether the weights are divided by an estimated variance.
    takes_start: ClassVar[bool] = False
    effects: ClassVar[type[Effects]] = Effects

    def summary(self, response: np.ndarray) -> np.ndarray:
        """A number for each person, by which constant and duplicate traits are told."""
        return response

    def prepared(
        self, response: np.ndarray, members: np.ndarray, design: np.ndarray
    ) -> tuple["TraitFamily", np.ndarray]:
        """The family for this trait, and the values that its `residuals`, `fit` and `outcome` take."""
        return self, response

    @abstractmethod
    def residuals(self, values: np.ndarray, predictor: np.ndarray, variance: float) -> tuple[np.ndarray, np.ndarray]:
        """Γ^(-1/2)(y - μ) and J^(1/2)."""

    @abstractmethod
    def fit(
        self, values: np.ndarray, design: np.ndarray, eigen: Eigendecomposition, warm: np.ndarray | None
    ) -> TraitFit:
        """The trait's own mixed model. `warm` is coefficients to start from."""

    def check(self, name: str, response: np.ndarray) -> None:  # noqa: B027
        """Report on the analysed values, or refuse them."""

    def separated(self, response: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The people whom the covariates predict perfectly, and the direction in which the coefficients run away."""
        return np.zeros(len(response), bool), np.zeros(design.shape[1])

    def excess_deviance(self, values: np.ndarray, design: np.ndarray, coefficients: np.ndarray) -> float:
        """How much worse than plain regression these coefficients fit, for a family that `takes_start`."""
        return np.inf

    def error_factor(
        self, values: np.ndarray, predictor: np.ndarray, h2: float, eigen: Eigendecomposition, families: BlockEigen
    ) -> float:
        """What the heritability's standard error under normality is multiplied by."""
        return 1.0

    def reported(self, mapping: np.ndarray, coefficients: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """The covariates' effects and their standard errors. `mapping` gives those from the design's coefficients."""
        return np.array([mapping @ coefficients, np.sqrt(np.maximum(np.vecdot(mapping @ covariance, mapping), 0))])

    def details(self, intercept: np.ndarray) -> dict[str, Any]:
        """What else `null_model.json` says. `intercept` is its row of the mapping."""
        return {}

    def rarer_class(self, outcome: Outcome, members: np.ndarray) -> np.ndarray | None:
        """The people whose residuals make nearly all of a score, if the others' are small and of the other sign."""
        return None

    def outcome(self, values: np.ndarray, predictor: np.ndarray, members: np.ndarray) -> Outcome:
        return Outcome(self.name, 0.0, np.empty(0), np.empty(0))

    def refitted(self, outcome: Outcome, members: np.ndarray, design: np.ndarray) -> Refit:
        """After a further regression on `design`."""
        return Refit(outcome, 1.0 * members, 0.0 * members, 0.0 * members)
