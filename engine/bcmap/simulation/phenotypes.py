"""Draws traits and covariates for the samples of any genotype source (equations 3.17 to 3.25)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd  # type: ignore[import-untyped, unused-ignore]
from scipy.optimize import brentq
from scipy.special import expit, logit

from bcmap.simulation.genome import Genome
from bcmap.simulation.genotypes import SimulatedGenotypes
from bcmap.simulation.outcomes import columns_of, follow_up, levels
from bcmap.simulation.planting import Truth, plant
from bcmap.simulation.polygenic import CausalRegion, CausalVariants
from bcmap.simulation.seeds import Stream, generator
from bcmap.simulation.traits import Ascertainment, Traits
from bcmap_storage.errors import InputError
from bcmap_storage.genotypes.calls import to_float
from bcmap_storage.sources.base import FEMALE, MALE, GenotypeSource

_MAJOR_VARIANT = Genome(n_variants=1, n_chromosomes=1, frequencies=(0.2, 0.8))
_AGE_MEAN, _AGE_DEVIATION = 52.0, 9.0


@dataclass(frozen=True, eq=False)
class TraitDraw:
    """One replicate.

    `phenotypes` has columns FID, IID, the traits (binary ones 0 or 1; NaN if missing) and the covariates. `kept` is the
    source's sample for each row: all of them unless ascertained. `latent` is μ and `polygenic` is α, a row for each.
    """

    phenotypes: pd.DataFrame
    truth: Truth
    kept: np.ndarray
    latent: np.ndarray
    polygenic: np.ndarray


class TraitSimulator:
    """Draws replicates of `traits` on fixed genotypes, which may be real.

    `set_ranges`, shape (sets, 2), holds the first variant of each set that may be planted and the one after its last.
    Simulated genotypes bring their own sets, pedigree and populations.
    """

    def __init__(self, source: GenotypeSource, traits: Traits, *, set_ranges: np.ndarray | None = None) -> None:
        self.source, self.traits = source, traits
        self._pedigree = source.pedigree if isinstance(source, SimulatedGenotypes) else None
        if traits.polygenic == "pedigree" and self._pedigree is None:
            raise InputError(f"{source.description}: has no pedigree, so polygenic must be 'variants'.")
        if set_ranges is None:
            set_ranges = source.genome.set_ranges() if isinstance(source, SimulatedGenotypes) else np.empty((0, 2))
        ranges = np.asarray(set_ranges, np.int64)
        if (
            ranges.shape[1:] != (2,)
            or (np.diff(ranges) <= 0).any()
            or (ranges != ranges.clip(0, source.n_variants)).any()
        ):
            raise InputError(f"set_ranges must be rows (start, stop) with 0 <= start < stop <= {source.n_variants}.")
        self._set_ranges = ranges
        self._n_samples = len(source.samples)
        self._region = CausalRegion(source, traits.causal_chromosomes)
        self._causal = CausalVariants(source, self._region.spread(traits.n_causal))

    def draw(self, seed: int = 0) -> TraitDraw:
        """New covariates, effects and noise; nothing but the genotypes is shared between seeds."""
        traits, shape = self.traits, (self._n_samples, len(self.traits.kinds))
        genetic_root, environmental_root = traits.correlation_factors()
        heritability, random_share = traits.each(traits.heritability), traits.random_share()

        standardised, covariates = self._covariates(generator(seed, Stream.COVARIATES))
        planted, truth = plant(self.source, traits, self._region, self._set_ranges, generator(seed, Stream.PLANTING))
        major = np.outer(self._major_variant(seed), np.sqrt(traits.each(traits.major_variant_share)))
        polygenic = self._polygenic(seed) @ genetic_root * np.sqrt(random_share * heritability)
        noise = generator(seed, Stream.ENVIRONMENT).standard_normal(shape)
        environment = noise @ environmental_root * np.sqrt(random_share * (1 - heritability))
        latent = (
            standardised @ traits.covariate_effects() + planted + major + polygenic + environment
        ) * traits.scale()

        values = latent.copy()
        rng = generator(seed, Stream.DISEASE)
        for trait in np.flatnonzero(traits.binary):
            latent[:, trait] += _intercept(latent[:, trait], traits.each(traits.prevalence)[trait], traits.model)
            threshold = rng.logistic(size=shape[0]) if traits.model == "logistic" else 0.0
            values[:, trait] = latent[:, trait] >= threshold

        kept = np.arange(shape[0])
        if traits.ascertainment is not None:
            population = np.zeros(shape[0], int) if self._pedigree is None else self._pedigree.sample_population
            status = values[:, traits.binary.argmax()]
            kept = _ascertain(status, population, traits.ascertainment, generator(seed, Stream.ASCERTAINMENT))
        missing = generator(seed, Stream.MISSING_TRAITS).random(shape) < traits.each(traits.missing_rate)

        columns = {"FID": self.source.samples.family_id, "IID": self.source.samples.id}
        for a, (name, kind, own) in enumerate(zip(traits.trait_names, traits.kinds, values.T, strict=True)):
            if kind == "survival":
                own = follow_up(own, traits.each(traits.prevalence)[a], rng)
            elif kind == "ordinal":
                own = levels(own, traits.levels, rng)
            columns |= zip(columns_of(name, kind), np.where(missing[:, a], np.nan, np.atleast_2d(own)), strict=True)
        table = pd.DataFrame({name: column[kept] for name, column in (columns | covariates).items()})
        return TraitDraw(table, truth, kept, latent[kept], polygenic[kept] * traits.scale())

    def _covariates(self, rng: np.random.Generator) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Covariates with variance 1, and the columns as they are recorded: with variances 1, 4, 1, 4 and so on."""
        standardised = rng.standard_normal((self._n_samples, self.traits.n_covariates))
        columns = {name: standardised[:, k] * (1 + k % 2) for k, name in enumerate(self.traits.covariate_names)}
        if self.traits.age_and_sex:
            columns["age"] = np.rint(_AGE_MEAN + _AGE_DEVIATION * standardised[:, 0]).clip(18, 95).astype(int)
            sex = self.source.samples.sex
            male = np.where(np.isin(sex, (MALE, FEMALE)), sex == MALE, standardised[:, 1] > 0)
            columns["sex"] = np.where(male, "male", "female")
            standardised[:, 0], standardised[:, 1] = (columns["age"] - _AGE_MEAN) / _AGE_DEVIATION, 2 * male - 1
        return standardised, columns

    def _major_variant(self, seed: int) -> np.ndarray:
        """M of 3.17, standardised. Without a pedigree to drop it through, it is independent between samples."""
        if not self.traits.each(self.traits.major_variant_share).any():
            return np.zeros(self._n_samples)
        if self._pedigree is None:
            counts = generator(seed, Stream.MAJOR_VARIANT).binomial(2, 0.5, self._n_samples).astype(float)
        else:
            variant = SimulatedGenotypes(self._pedigree, _MAJOR_VARIANT, seed, Stream.MAJOR_VARIANT)
            counts = to_float(variant.genotypes(0, 1), self._n_samples)[0]
        return (counts - counts.mean()) / (counts.std() or 1.0)

    def _polygenic(self, seed: int) -> np.ndarray:
        """Independent columns from N(0, K), one a trait (3.21)."""
        rng, n_traits = generator(seed, Stream.POLYGENIC), len(self.traits.kinds)
        if not self.traits.each(self.traits.heritability).any():
            return np.zeros((self._n_samples, n_traits))
        if self.traits.polygenic == "pedigree" and self._pedigree is not None:
            factor = self._pedigree.kinship_factor
            return factor @ rng.standard_normal((factor.shape[1], n_traits))
        return self._causal.draw(rng, n_traits)


def _intercept(latent: np.ndarray, prevalence: float, model: str) -> float:
    """The shift of μ that gives these samples the prevalence: on average (3.19), or to within one case (3.24)."""
    if model == "liability":
        return -float(np.quantile(latent, 1 - prevalence))
    low, high = logit(prevalence) - latent.max() - 1, logit(prevalence) - latent.min() + 1
    return float(brentq(lambda shift: expit(latent + shift).mean() - prevalence, low, high, xtol=1e-8))


def _ascertain(
    status: np.ndarray, population: np.ndarray, wanted: Ascertainment, rng: np.random.Generator
) -> np.ndarray:
    groups = np.unique(population)
    kept = []
    for value, label, total in ((1, "cases", wanted.n_cases), (0, "controls", wanted.n_controls)):
        for rank, group in enumerate(groups):
            quota = total // len(groups) + (rank < total % len(groups))
            pool = np.flatnonzero((status == value) & (population == group))
            if len(pool) < quota:
                raise InputError(
                    f"Ascertainment needs {quota} {label} from population {group + 1}, which has {len(pool)}; "
                    "simulate more people or keep fewer."
                )
            kept.append(rng.choice(pool, quota, replace=False))
    return np.sort(np.concatenate(kept))
