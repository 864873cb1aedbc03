"""What every method is given, and what it gives back."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

Boundary = Literal["lower", "upper"] | None


@dataclass(frozen=True)
class TraitData:
    """One trait, with no missing value.

    Attributes
    ----------
    values : (samples,)
        0 and 1 if `binary`.
    design : (samples, coefficients)
        The intercept, then covariates with mean 0 and variance 1. Its columns are independent.
    prevalence
        In the population, if the user gave it.
    proband : (samples,) bool
        Who brought their family into the study, if the user said.
    ids : (samples,)
        For messages.
    """

    trait: str
    binary: bool
    values: np.ndarray
    design: np.ndarray
    ids: np.ndarray
    prevalence: float | None = None
    proband: np.ndarray | None = None
    seed: int = 0


@dataclass(frozen=True)
class Estimate:
    """NaN or None stands for what a method does not define or could not estimate.

    Attributes
    ----------
    scale
        What `h2` is a share of, such as `observed` or `liability`.
    h2_interval
        95%, from the profile likelihood.
    h2_test
        Of h² = 0: its `name`, `statistic`, `p` and `neg_log_10_p`, and perhaps more.
    h2_boundary
        The end of its range that `h2` is at, if any.
    coefficients, coefficient_covariance
        For the columns of `TraitData.design`. The command turns them into the user's units.
    coefficient_log_p
        Natural logs of the p-values of a test other than Wald's, NaN for the intercept.
    convergence
        `converged`, and the method's diagnostics.
    details
        Further results for `heritability.json`: numbers, text, and lists and dicts of them.
    notes
        Those results as sentences for the summary.
    per_sample, per_variant
        Columns for `heritability_samples.tsv` and `heritability_variants.tsv`.
    """

    h2: float
    h2_error: float
    scale: str
    coefficients: np.ndarray
    coefficient_covariance: np.ndarray
    convergence: dict[str, Any]
    details: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    h2_interval: tuple[float, float] | None = None
    h2_test: dict[str, Any] | None = None
    h2_boundary: Boundary = None
    h2_monte_carlo_error: float = np.nan
    coefficient_log_p: np.ndarray | None = None
    per_sample: dict[str, np.ndarray] = field(default_factory=dict)
    per_variant: dict[str, np.ndarray] = field(default_factory=dict)


def boundary_of(h2: float, highest: float) -> Boundary:
    return "lower" if h2 == 0 else "upper" if h2 == highest else None
