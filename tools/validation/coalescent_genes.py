"""Genes of rare variants from a population that grew lately, with singletons and nested haplotypes, from msprime."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count, islice
from pathlib import Path

import msprime
import numpy as np
from scipy import sparse

_MEDIAN_VARIANTS = 20


@dataclass(frozen=True)
class Library:
    """`alleles` is (variants, haplotypes), with the populations' haplotypes in turn. Genes begin at `starts`."""

    alleles: sparse.csr_array
    starts: np.ndarray
    is_lof: np.ndarray

    @classmethod
    def of(cls, people: Sequence[int], genes: int, cache: Path | None = None, commonest: float = 0.012) -> "Library":
        """`people` has the size of each population. A fifth of the variants are loss of function.

        By default some variants lie on each side of a cut-off of 1%.
        """
        path = cache and cache / f"library-{'-'.join(map(str, people))}-{genes}-{commonest}.npz"
        if path and path.exists():
            indices, indptr, sizes = np.load(path).values()
        else:
            found = list(islice(_genes(people, commonest), genes))
            carriers, sizes = [one for gene in found for one in gene], np.array([len(gene) for gene in found])
            indices, indptr = np.concatenate(carriers), np.cumsum([0, *map(len, carriers)])
            if path:
                np.savez(path, indices, indptr, sizes)
        alleles = sparse.csr_array((np.ones(len(indices), np.int8), indices, indptr), (sizes.sum(), 2 * sum(people)))
        return cls(alleles, np.cumsum([0, *sizes]), np.random.default_rng(0).random(sizes.sum()) < 0.2)

    @property
    def kinds(self) -> np.ndarray:
        return np.where(self.is_lof, "lof", "missense")


def _genes(people: Sequence[int], commonest: float) -> Iterator[list[np.ndarray]]:
    """The haplotypes that carry each variant of a gene. The populations split 250 generations ago."""
    demography, names = msprime.Demography(), [f"p{number}" for number in range(len(people))]
    for name in names:
        demography.add_population(name=name, initial_size=200_000, growth_rate=0.012)
    demography.add_population(name="root", initial_size=10_000)
    demography.add_population_split(250, derived=names, ancestral="root")
    samples, rng = dict(zip(names, map(int, people), strict=True)), np.random.default_rng(0)
    for seed in count(1):
        trees = msprime.sim_ancestry(
            samples, demography=demography, sequence_length=250_000, recombination_rate=1e-8, random_seed=seed
        )
        rare = [
            np.fromiter(tree.samples(mutation.node), np.int32)
            for tree in msprime.sim_mutations(trees, 2.5e-9, discrete_genome=False, random_seed=seed).trees()
            for mutation in tree.mutations()
            if tree.num_samples(mutation.node) < commonest * trees.num_samples
        ]
        while (size := 2 + int(rng.lognormal(np.log(_MEDIAN_VARIANTS), 0.7))) <= len(rare):
            yield rare[:size]
            del rare[:size]
