"""What real studies have and the package's simulator lacks: batches, admixture, inversions, dosages and unequal spread.

A `Twist` changes a simulated study's markers, its tested variants or its traits. Tested variants stay independent of
the traits given pedigree and the covariates, or the ancestry, that the model can see.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit

from bcmap.simulation import Study
from bcmap.simulation.genotypes import SimulatedGenotypes
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.genotypes import calls
from tests.support.chromosome_x import XGenotypes, sex_dependent

Generator = np.random.Generator
BATCHES = [0.7, 0.2, 0.1]


@dataclass(frozen=True)
class Edited:
    """A genotype source whose allele counts (variants, samples) pass through `edit`, with their first row's number."""

    like: SimulatedGenotypes
    edit: Callable[[np.ndarray, int, Generator], np.ndarray]
    encoding: str = "packed"

    def __getattr__(self, name: str) -> Any:
        return getattr(self.like, name)

    @property
    def fingerprint(self) -> str:
        return fingerprint(self.like.fingerprint, self.edit.__qualname__)

    def genotypes(self, start: int, stop: int) -> np.ndarray:
        counts = calls.to_float(self.like.genotypes(start, stop), len(self.like.samples)).astype(np.float32)
        rng = np.random.default_rng([self.like.seed, int(self.like.stream), start])
        return calls.from_float(self.edit(counts, start, rng), self.encoding)


class Twist:
    """No change."""

    def markers(self, study: Study) -> Any:
        return study.genotypes

    def tested(self, study: Study, null: SimulatedGenotypes) -> Any:
        return null

    def options(self, study: Study, rng: Generator) -> dict[str, Any]:
        """For `model_of`."""
        return {}


class OnX(Twist):
    def tested(self, study: Study, null: SimulatedGenotypes) -> Any:
        return XGenotypes(null, null.seed)

    def options(self, study: Study, rng: Generator) -> dict[str, Any]:
        return sex_dependent(study, int(rng.integers(2**32)))


def family_lots(study: Study, shares: list[float]) -> np.ndarray:
    """A group for each sample, with whole families together."""
    family = study.pedigree.family[study.pedigree.sampled]
    return np.random.default_rng(0).choice(len(shares), family.max() + 1, p=shares)[family]


def by_group(study: Study, rng: Generator, log_odds: np.ndarray, spread: np.ndarray) -> Any:
    """The study's table, with its two binary traits drawn again at these `log_odds` and its third times `spread`."""
    table, (first, second, third) = study.phenotypes.copy(), study.traits.trait_names
    measure = (table[third] - table[third].mean()) / table[third].std()
    table[first] = 1 * (rng.random(len(table)) < expit(log_odds + 0.5 * measure))
    table[second] = 1 * (rng.random(len(table)) < expit(log_odds / 2 - 1 + table[second]))
    table[third] = measure * spread
    return table


class Batches(Twist):
    """A fifth of the people were recruited for disease, which is a covariate, and a tenth more, which is not.

    Runs of variants are called only in one of those, in all but one, or in everyone but for a random 3%.
    """

    def tested(self, study: Study, null: SimulatedGenotypes) -> Any:
        batch = family_lots(study, BATCHES)
        patterns = np.array([batch != 1, batch == 1, batch == 0, batch == 2, batch != 2, batch < 0])

        def lose_calls(counts: np.ndarray, start: int, rng: Generator) -> np.ndarray:
            kind = (start + np.arange(len(counts))) // 20 % len(patterns)
            at_random = (kind == len(patterns) - 1)[:, None] & (rng.random(counts.shape, np.float32) < 0.03)
            return np.where(patterns[kind] | at_random, np.nan, counts)

        return Edited(null, lose_calls)

    def options(self, study: Study, rng: Generator) -> dict[str, Any]:
        batch = family_lots(study, BATCHES)
        table = by_group(study, rng, np.array([-3.5, 0, -1.5])[batch], np.array([1, 3, 2])[batch])
        return {"pheno": table.assign(batch=1 * (batch == 1)), "covariates": [*study.traits.covariate_names, "batch"]}


class Dosages(Batches):
    """Posterior means from noisy calls. They are far better in the batch that is a covariate."""

    def tested(self, study: Study, null: SimulatedGenotypes) -> Any:
        noise = np.where(family_lots(study, BATCHES) == 1, 0.15, 0.5).astype(np.float32)

        def impute(counts: np.ndarray, _: int, rng: Generator) -> np.ndarray:
            f = np.clip(counts.mean(axis=1, keepdims=True) / 2, 1e-4, 1 - 1e-4)
            ratio = np.exp(
                np.clip((counts + noise * rng.standard_normal(counts.shape, np.float32) - 1) / noise**2, -80, 80)
            )
            none, one, two = (1 - f) ** 2 / ratio, 2 * f * (1 - f) * np.exp(0.5 / noise**2), f**2 * ratio
            return (one + 2 * two) / (none + one + two)

        return Edited(null, impute, "dosage")


class UnequalSpread(Twist):
    """In one group, a covariate, a skewed trait has nine times the variance. Alleles may be private to a side."""

    def tested(self, study: Study, null: SimulatedGenotypes) -> Any:
        group = family_lots(study, [0.85, 0.15]) == 1

        def confine(counts: np.ndarray, start: int, _: Generator) -> np.ndarray:
            kind = ((start + np.arange(len(counts))) % 3)[:, None]
            return np.where(kind == 0, counts, counts * (group == (kind == 1)))

        return Edited(null, confine)

    def options(self, study: Study, rng: Generator) -> dict[str, Any]:
        table, group = study.phenotypes.copy(), family_lots(study, [0.85, 0.15]) == 1
        first, second, third = (
            (table[name] - table[name].mean()) / table[name].std() for name in study.traits.trait_names
        )
        changed = (
            np.exp(0.6 * first) * np.where(group, 3, 1),
            second * np.where(group, 0.5, 1),
            third * np.where(group, -1, 1),
        )
        table[list(study.traits.trait_names)] = np.transpose(changed)
        return {"pheno": table.assign(group=1 * group), "covariates": [*study.traits.covariate_names, "group"]}


class Admixture(Twist):
    """Four ancestries of unequal size, and a fifth of the people a mix of them. Half the tested alleles are private.

    The people are unrelated, and the study's genotypes give only the ancestral frequencies.
    """

    def _ancestry(self, study: Study) -> np.ndarray:
        rng, n = np.random.default_rng(0), len(study.phenotypes)
        pure = np.eye(4)[rng.choice(4, n, p=[0.6, 0.2, 0.12, 0.08])]
        return np.where(rng.random((n, 1)) < 0.2, rng.dirichlet(np.ones(4), n), pure).astype(np.float32)

    def _drawn(self, study: Study, like: SimulatedGenotypes, private_share: float) -> Edited:
        ancestry = self._ancestry(study)

        def draw(counts: np.ndarray, _: int, rng: Generator) -> np.ndarray:
            f, size = np.clip(counts.mean(axis=1, keepdims=True) / 2, 0.002, 0.998), len(counts)
            private = np.eye(4)[rng.integers(4, size=size)] * f
            drifted = np.where(rng.random((size, 1)) < private_share, private, rng.beta(9 * f, 9 * (1 - f), (size, 4)))
            chance = drifted.astype(np.float32) @ ancestry.T
            return np.sum(rng.random((2, *chance.shape), np.float32) < chance, axis=0, dtype=np.float32)

        return Edited(like, draw)

    def markers(self, study: Study) -> Any:
        return self._drawn(study, study.genotypes, 0)

    def tested(self, study: Study, null: SimulatedGenotypes) -> Any:
        return self._drawn(study, null, 0.5)

    def options(self, study: Study, rng: Generator) -> dict[str, Any]:
        ancestry = self._ancestry(study)
        return {"pheno": by_group(study, rng, ancestry @ [-3.2, -2, -0.4, -4], ancestry @ [1, 0.7, 1.5, 3])}


class Inversion(Twist):
    """A twentieth of the markers tag one inversion, which has a large effect on every trait."""

    def _inversion(self, study: Study) -> np.ndarray:
        like = study.null_genotypes(replace(study.genotypes.genome, n_variants=100, maf=0.3), seed=1)
        return calls.to_float(like.genotypes(0, 1), len(like.samples))[0]

    def markers(self, study: Study) -> Any:
        inversion, length = self._inversion(study), study.genotypes.n_variants // 20

        def tag(counts: np.ndarray, start: int, rng: Generator) -> np.ndarray:
            inside = (start + np.arange(len(counts)) < length)[:, None]
            return np.where(inside & (rng.random(counts.shape) < rng.uniform(0.3, 1, inside.shape)), inversion, counts)

        return Edited(study.genotypes, tag)

    def options(self, study: Study, rng: Generator) -> dict[str, Any]:
        inversion, third = self._inversion(study), study.traits.trait_names[2]
        table = by_group(study, rng, inversion - 2.5, np.ones(len(inversion)))
        return {"pheno": table.assign(**{third: table[third] + inversion})}
