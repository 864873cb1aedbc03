"""What a family of traits must supply. The tests are retrospective, so a family is little more than its residual."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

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
    """What the scan keeps of a trait. `values` and their `fitted` means are empty unless its effects need them."""

    family: str
    mean: float
    values: np.ndarray
    fitted: np.ndarray

    def take(self, people: np.ndarray) -> "Outcome":
        return replace(self, values=self.values[people], fitted=self.fitted[people]) if len(self.values) else self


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


class TraitFamily(ABC):
    """With `fixed_variance` the mean decides the variance. Other traits are standardised, and their σ² is estimated."""

    name: str
    fixed_variance: bool
    has_dispersion = True  # Whether the weights are divided by an estimated variance.
    effects = Effects

    @abstractmethod
    def residuals(self, values: np.ndarray, predictor: np.ndarray, variance: float) -> tuple[np.ndarray, np.ndarray]:
        """Γ^(-1/2)(y - μ) and J^(1/2)."""

    @abstractmethod
    def fit(
        self, values: np.ndarray, design: np.ndarray, eigen: Eigendecomposition, warm: np.ndarray | None
    ) -> TraitFit:
        """The trait's own mixed model. `warm` is coefficients to start from."""

    def check(self, name: str, values: np.ndarray) -> None:  # noqa: B027
        """Report on the analysed values, or refuse them."""

    def n_cases(self, values: np.ndarray) -> int | None:
        return None

    def separated(self, values: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The people whom the covariates predict perfectly, and the direction in which the coefficients run away."""
        return np.zeros(len(values), bool), np.zeros(design.shape[1])

    def excess_deviance(self, values: np.ndarray, design: np.ndarray, coefficients: np.ndarray) -> float:
        """How much worse than plain regression these coefficients fit, if a start saves the family any time."""
        return np.inf

    def error_factor(
        self, values: np.ndarray, predictor: np.ndarray, h2: float, eigen: Eigendecomposition, families: BlockEigen
    ) -> float:
        """What the heritability's standard error under normality is multiplied by."""
        return 1.0

    def outcome(self, values: np.ndarray, predictor: np.ndarray, members: np.ndarray) -> Outcome:
        return Outcome(self.name, 0.0, np.empty(0), np.empty(0))

    def refitted(self, outcome: Outcome, members: np.ndarray, design: np.ndarray) -> tuple[Outcome, np.ndarray]:
        """After a regression on `design`. With how far each person's mean moved for a unit of the linear predictor."""
        return outcome, 1.0 * members
