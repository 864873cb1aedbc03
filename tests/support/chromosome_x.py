"""Null variants on chromosome X, and traits whose mean, variance and missingness depend on sex."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bcmap.simulation import Study
from bcmap.simulation.genotypes import SimulatedGenotypes
from bcmap.simulation.pedigree import NOBODY
from bcmap_storage.genotypes import calls
from bcmap_storage.sources.base import MALE, Variants


@dataclass(frozen=True)
class XGenotypes:
    """Unlinked variants dropped through the pedigree of `like`, at its genome's frequencies. Males are coded 0/2."""

    like: SimulatedGenotypes
    seed: int

    def __getattr__(self, name: str) -> Any:
        return getattr(self.like, name)

    def variants(self, start: int, stop: int) -> Variants:
        place = {"contig": np.full(stop - start, "X", object), "position": 3_000_000 + np.arange(start, stop)}
        return replace(self.like.variants(start, stop), **place)

    def genotypes(self, start: int, stop: int) -> np.ndarray:
        pedigree, genome, size = self.like.pedigree, self.like.genome, stop - start
        rng, spread = np.random.default_rng([self.seed, start]), (1 - pedigree.fst) / pedigree.fst
        ancestral = np.full(size, genome.maf) if genome.maf else rng.uniform(*genome.frequencies, size)
        frequency = rng.beta(spread * ancestral, spread * (1 - ancestral), (pedigree.n_populations, size))
        maternal, paternal = rng.random((2, len(pedigree.sex), size), np.float32) < frequency[pedigree.population]
        placed, choice = pedigree.mother == NOBODY, rng.integers(2, size=maternal.shape, dtype=bool)
        while not placed.all():
            ready = ~placed & placed[pedigree.mother] & placed[pedigree.father]
            mother = pedigree.mother[ready]
            maternal[ready] = np.where(choice[ready], maternal[mother], paternal[mother])
            paternal[ready] = maternal[pedigree.father[ready]]
            placed |= ready
        paternal[pedigree.sex == MALE] = maternal[pedigree.sex == MALE]
        return calls.pack((maternal.view(np.uint8) + paternal)[pedigree.sampled].T)


def sex_dependent(study: Study, seed: int) -> dict[str, Any]:
    """Options for `model_of`, for two binary traits and a quantitative one.

    The first trait is measured in males only, three in four female cases of the second become controls, and the
    third is three times as spread in males.
    """
    table, male = study.phenotypes.copy(), study.genotypes.samples.sex == MALE
    first, second, third = study.traits.trait_names
    table[first] = table[first].where(male)
    table[second] = table[second].where(male | (np.random.default_rng(seed).random(len(male)) < 0.25), 0)
    table[third] = (table[third] - table[third].mean()) * np.where(male, 3, 1) + male
    return {"pheno": table.assign(male=male * 1), "covariates": [*study.traits.covariate_names, "male"]}
