"""Genotypes with the LD and the spectrum of frequencies that the coalescent gives, from msprime."""

from functools import cache
from typing import Any

import msprime
import numpy as np
from messy_studies import BATCHES, Batches, Edited, Generator, Twist, by_group, family_lots

from bcmap.simulation import Study
from bcmap.simulation.genotypes import SimulatedGenotypes

_SHARES = {"a": 0.6, "b": 0.25, "c": 0.15}
_BASES = 1_000_000


def _sizes(n: int) -> dict[str, int]:
    return dict(zip(_SHARES, np.diff(np.rint(n * np.cumsum([0, *_SHARES.values()]))).astype(int).tolist(), strict=True))


@cache
def _region(n: int, seed: int, least_frequency: float) -> np.ndarray:
    """Allele counts (variants, people) in three populations that split 1,000 generations ago."""
    demography = msprime.Demography()
    for name in (*_SHARES, "root"):
        demography.add_population(name=name, initial_size=10_000)
    demography.add_population_split(1000, derived=list(_SHARES), ancestral="root")
    trees = msprime.sim_ancestry(
        _sizes(n), demography=demography, sequence_length=_BASES, recombination_rate=1e-8, random_seed=seed
    )
    alleles = msprime.sim_mutations(trees, 1.25e-8, model="binary", random_seed=seed).genotype_matrix().astype(np.int8)
    counts = alleles[:, ::2] + alleles[:, 1::2]
    return counts[np.abs(counts.mean(axis=1) / 2 - 0.5) < 0.5 - least_frequency]


def _regions(like: SimulatedGenotypes, first_seed: int, least_frequency: float, each: int) -> Edited:
    """Independent regions end to end, with `each` variants from each."""

    def replace_counts(counts: np.ndarray, start: int, _: Generator) -> np.ndarray:
        region, place = np.divmod(start + np.arange(len(counts)), each)
        for number in np.unique(region).tolist():
            found = _region(counts.shape[1], first_seed + number, least_frequency)
            counts[region == number] = found[place[region == number] * len(found) // each]
        return counts

    return Edited(like, replace_counts)


class Coalescent(Twist):
    """Unrelated people. The traits are polygenic in the markers, and the tested variants come from other regions."""

    def markers(self, study: Study) -> Any:
        return _regions(study.genotypes, 1, 0.05, 200)

    def tested(self, study: Study, null: SimulatedGenotypes) -> Any:
        return _regions(null, 100_000, 0.0015, 2000)

    def options(self, study: Study, rng: Generator) -> dict[str, Any]:
        n, third = len(study.phenotypes), study.traits.trait_names[2]
        causal = np.concatenate([_region(n, seed, 0.05)[::20] for seed in range(1, 11)])
        genetic = rng.standard_normal(len(causal)) @ causal
        genetic = (genetic - genetic.mean()) / genetic.std()
        population = np.repeat(np.arange(len(_SHARES)), list(_sizes(n).values()))
        table = by_group(study, rng, np.array([-3, -2, -1])[population] + genetic, np.array([1, 1, 2])[population])
        return {"pheno": table.assign(**{third: table[third] + genetic})}


class Merged(Coalescent):
    """With the `Batches` too. One of them lacks a tenth of the markers, and all lack 1% of the others' calls."""

    def markers(self, study: Study) -> Any:
        second = family_lots(study, BATCHES) == 1

        def lose_markers(counts: np.ndarray, start: int, rng: Generator) -> np.ndarray:
            absent = ((start + np.arange(len(counts))) % 10 == 0)[:, None] & second
            return np.where(absent | (rng.random(counts.shape, np.float32) < 0.01), np.nan, counts)

        return Edited(super().markers(study), lose_markers)

    def tested(self, study: Study, null: SimulatedGenotypes) -> Any:
        return Batches().tested(study, super().tested(study, null))

    def options(self, study: Study, rng: Generator) -> dict[str, Any]:
        table, batch = super().options(study, rng)["pheno"], family_lots(study, BATCHES)
        first, _, third = study.traits.trait_names
        table[first] |= rng.random(len(table)) < np.array([0, 0.4, 0.1])[batch]
        table[third] = np.exp(0.5 * table[third] / table[third].std()) * np.array([1, 2, 1.5])[batch]
        return {"pheno": table.assign(batch=1 * (batch == 1)), "covariates": [*study.traits.covariate_names, "batch"]}
