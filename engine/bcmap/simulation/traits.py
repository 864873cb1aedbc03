"""The settings of simulated traits."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf

import numpy as np

from bcmap.simulation.checks import check_choice, check_count, check_number
from bcmap.simulation.outcomes import columns_of
from bcmap_storage.errors import InputError

PerTrait = float | Sequence[float]
Matrix = Sequence[Sequence[float]]


@dataclass(frozen=True, kw_only=True)
class PlantedVariant:
    """A variant that explains `share` of the variance of μ in each trait whose sign is 1 or -1 rather than 0.

    `index` counts variants from 0. Without it each seed picks a common variant on a causal chromosome.
    """

    share: PerTrait = 0.01
    signs: PerTrait = 1
    index: int | None = None

    def __post_init__(self) -> None:
        if self.index is not None:
            check_count("index", self.index, 0)


@dataclass(frozen=True, kw_only=True)
class PlantedSet:
    """A set whose variants together explain `share` of the variance of μ (section 4.3.1).

    `causal_share` of its polymorphic variants have effects of one size, and `positive_share` of those go in the
    direction of `signs`. `index` counts sets from 0. Without it each seed picks a set on a causal chromosome.
    """

    share: PerTrait = 0.03
    signs: PerTrait = 1
    index: int | None = None
    causal_share: float = 0.5
    positive_share: float = 0.5

    def __post_init__(self) -> None:
        if self.index is not None:
            check_count("index", self.index, 0)
        check_number("causal_share", self.causal_share, 0, 1, "(]")
        check_number("positive_share", self.positive_share, 0, 1)


@dataclass(frozen=True, kw_only=True)
class Ascertainment:
    """Keep only so many cases and controls of the first binary trait, evenly from each population (section 3.5.4)."""

    n_cases: int = 500
    n_controls: int = 500

    def __post_init__(self) -> None:
        check_count("n_cases", self.n_cases, 1)
        check_count("n_controls", self.n_controls, 1)


@dataclass(frozen=True, kw_only=True)
class Traits:
    """Traits made from μ = intercept + covariates + major variant + planted variants + α + ε (3.17, 3.23).

    A `PerTrait` setting is one number for all traits or one for each. Shares are of the variance of μ, and what they
    leave is split between the polygenic α and the environmental ε by `heritability`.

    Attributes
    ----------
    model
        "logistic" (3.18, 3.19) or "liability" (3.24), for the binary traits.
    prevalence, logit_variance
        The share of cases, or of events. μ has variance `logit_variance` where it is a log odds or a log hazard, and
        otherwise 1.
    levels
        The relative sizes of an ordinal trait's levels.
    correlation, environmental_correlation
        C of 3.21 and 3.22, as a matrix or as one value for all pairs. The second replaces it for ε.
    covariate_weights
        Relative effects of the standardised covariates, shape (traits, covariates); equal by default.
    age_and_sex
        Make the first two covariates an age and the sample's sex as text.
    polygenic
        "variants" sums effects of up to `n_causal` variants spread evenly over `causal_chromosomes` (default: all),
        leaving out those with MAF below 0.05. "pedigree" draws α from the true kinship, so all variants are null.
    """

    kinds: Sequence[str] = ("binary", "binary", "quantitative")
    names: Sequence[str] | None = None
    model: str = "logistic"
    prevalence: PerTrait = 0.25
    logit_variance: PerTrait = 4.0
    heritability: PerTrait = 0.5
    correlation: float | Matrix = 0.5
    environmental_correlation: float | Matrix | None = None
    n_covariates: int = 2
    covariate_share: PerTrait = 0.2
    covariate_weights: Matrix | None = None
    age_and_sex: bool = False
    major_variant_share: PerTrait = 0.0
    missing_rate: PerTrait = 0.0
    polygenic: str = "variants"
    n_causal: int = 5000
    causal_chromosomes: Sequence[str | int] | None = None
    planted: Sequence[PlantedVariant | PlantedSet] = ()
    ascertainment: Ascertainment | None = None
    levels: Sequence[float] = (4, 3, 2, 1)

    def __post_init__(self) -> None:
        for name in ("kinds", "names", "causal_chromosomes", "planted"):
            value = getattr(self, name)
            if value is not None and (isinstance(value, str) or not isinstance(value, Sequence)):
                raise InputError(f"{name} must be a list or a tuple, not {value!r}.")
        if not self.kinds:
            raise InputError("kinds must list at least one trait.")
        for kind in self.kinds:
            check_choice("Each of kinds", kind, ("binary", "quantitative", "survival", "ordinal"))
        check_choice("model", self.model, ("logistic", "liability"))
        check_choice("polygenic", self.polygenic, ("variants", "pedigree"))
        check_count("n_causal", self.n_causal, 1)
        check_count("n_covariates", self.n_covariates, 2 if self.age_and_sex else 0)
        if (sizes := _numbers("levels", self.levels)).ndim != 1 or len(sizes) < 2 or (sizes <= 0).any():
            raise InputError(f"levels must be two or more positive numbers, not {self.levels!r}.")
        self._check_names()
        self._check_numbers()
        self.correlation_factors()
        self.covariate_effects()
        if self.causal_chromosomes is not None and not self.causal_chromosomes:
            raise InputError("causal_chromosomes is empty; for no causal variants use polygenic='pedigree'.")
        if self.ascertainment is not None and not self.binary.any():
            raise InputError("Ascertainment needs a binary trait.")

    @property
    def binary(self) -> np.ndarray:
        return np.array([kind == "binary" for kind in self.kinds])

    @property
    def trait_names(self) -> list[str]:
        return [f"trait{k + 1}" for k in range(len(self.kinds))] if self.names is None else list(self.names)

    @property
    def definitions(self) -> dict[str, list[str]]:
        """The fields of `bcmap.Model` that define the survival and ordinal traits."""
        named = list(zip(self.trait_names, self.kinds, strict=True))
        survival = [f"{name}={':'.join(columns_of(name, kind))}" for name, kind in named if kind == "survival"]
        return {"survival": survival, "ordinal": [name for name, kind in named if kind == "ordinal"]}

    @property
    def covariate_names(self) -> list[str]:
        names = [f"covariate{k + 1}" for k in range(self.n_covariates)]
        return ["age", "sex", *names[2:]] if self.age_and_sex else names

    def each(self, value: PerTrait, name: str = "A setting") -> np.ndarray:
        """A `PerTrait` setting with one element a trait."""
        values = _numbers(name, value)
        if values.shape not in ((), (len(self.kinds),)):
            raise InputError(f"{name} must be one number or one for each of {len(self.kinds)} traits, not {value!r}.")
        return np.broadcast_to(values, len(self.kinds))

    def scale(self) -> np.ndarray:
        """The standard deviation of each trait's μ."""
        is_logarithm = np.isin(self.kinds, ["survival", "ordinal", *["binary"] * (self.model == "logistic")])
        return np.sqrt(np.where(is_logarithm, self.each(self.logit_variance), 1.0))

    def planted_effect(self, planted: PlantedVariant | PlantedSet) -> np.ndarray:
        """The effect of a planted score of variance 1 on each standardised μ."""
        return self.each(planted.signs) * np.sqrt(self.each(planted.share))

    def covariate_effects(self) -> np.ndarray:
        """β: effects of standardised covariates on each standardised μ, shape (covariates, traits)."""
        shape = (len(self.kinds), self.n_covariates)
        given = self.covariate_weights
        weights = np.ones(shape) if given is None else _numbers("covariate_weights", given)
        if weights.shape != shape:
            raise InputError(f"covariate_weights must have shape {shape} (traits, covariates), not {weights.shape}.")
        lengths = np.linalg.norm(weights, axis=1)
        return weights.T * np.sqrt(self.each(self.covariate_share)) / np.where(lengths > 0, lengths, 1.0)

    def random_share(self) -> np.ndarray:
        """The share of each μ's variance that is left for α and ε."""
        fixed = np.square(self.covariate_effects()).sum(axis=0) + self.each(self.major_variant_share)
        return 1 - fixed - sum(self.planted_effect(planted) ** 2 for planted in self.planted)

    def correlation_factors(self) -> tuple[np.ndarray, np.ndarray]:
        """Symmetric square roots of the genetic and the environmental correlation matrices."""
        genetic = _correlation_root("correlation", self.correlation, len(self.kinds))
        if self.environmental_correlation is None:
            return genetic, genetic
        return genetic, _correlation_root("environmental_correlation", self.environmental_correlation, len(self.kinds))

    def _check_names(self) -> None:
        if len(self.trait_names) != len(self.kinds):
            raise InputError(f"names has {len(self.trait_names)} entries for {len(self.kinds)} traits.")
        columns = ["FID", "IID", *self.covariate_names, *self.trait_names]
        columns += [
            own
            for name, kind in zip(self.trait_names, self.kinds, strict=True)
            for own in columns_of(name, kind)
            if own != name
        ]
        for name in self.trait_names:
            if not isinstance(name, str) or name.split() != [name] or columns.count(name) > 1:
                raise InputError(f"The trait name {name!r} must be one word that names no other column.")

    def _check_numbers(self) -> None:
        settings: list[tuple[str, PerTrait, float, str]] = [
            ("prevalence", self.prevalence, 1, "()"),
            ("logit_variance", self.logit_variance, inf, "()"),
            ("heritability", self.heritability, 1, "[]"),
            ("covariate_share", self.covariate_share, 1, "[)"),
            ("major_variant_share", self.major_variant_share, 1, "[)"),
            ("missing_rate", self.missing_rate, 1, "[)"),
        ]
        for planted in self.planted:
            if not isinstance(planted, PlantedVariant | PlantedSet):
                raise InputError(f"planted takes PlantedVariant and PlantedSet, not {planted!r}.")
            if not np.isin(self.each(planted.signs, "signs"), (-1, 0, 1)).all():
                raise InputError(f"signs must be -1, 0 or 1, not {planted.signs!r}.")
            settings.append(("share", planted.share, 1, "[)"))
        for name, setting, high, ends in settings:
            values = self.each(setting, name)
            users = {"prevalence": ["binary", "survival"], "logit_variance": ["binary", "survival", "ordinal"]}
            for value in values[np.isin(self.kinds, users.get(name, list(self.kinds)))]:
                check_number(name, float(value), 0, high, ends)
        for name, left in zip(self.trait_names, self.random_share(), strict=True):
            if left <= 0:
                raise InputError(
                    f"Covariates, the major variant and planted effects take {1 - left:.0%} of the variance of "
                    f"{name}; their shares must add up to less than 100%."
                )


def _numbers(name: str, value: object) -> np.ndarray:
    try:
        numbers = np.array(value, float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if not np.isfinite(numbers).all():
        raise InputError(f"{name} must hold finite numbers, in rows of equal length if a matrix, not {value!r}.")
    return numbers


def _correlation_root(name: str, value: float | Matrix, n_traits: int) -> np.ndarray:
    matrix = _numbers(name, value)
    if matrix.ndim == 0:
        matrix = np.where(np.eye(n_traits, dtype=bool), 1.0, matrix)
    if (
        matrix.shape != (n_traits, n_traits)
        or not np.allclose(matrix, matrix.T)
        or not np.allclose(matrix.diagonal(), 1)
    ):
        raise InputError(f"{name} must be one number or a symmetric {n_traits} x {n_traits} matrix with unit diagonal.")
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -1e-10:
        raise InputError(f"{name} is not positive semi-definite: its smallest eigenvalue is {values[0]:.3g}.")
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T
