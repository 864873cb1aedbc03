"""Simulated genotypes as a source that computes any range of variants when it is asked for."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from bcmap.simulation.checks import check_count
from bcmap.simulation.genome import WORD_BITS, Genome
from bcmap.simulation.pedigree import NOBODY, Pedigree
from bcmap.simulation.seeds import Stream, generator
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.genotypes.calls import Encoding
from bcmap_storage.sources.base import Samples, Variants

_ALGORITHM_VERSION = 1  # Raise it when a seed comes to give other genotypes.
_PAGE = 2048  # Variants whose frequencies come from one generator.
_ALLELES = np.array(list("ACGT"), object)


@dataclass(frozen=True, eq=False)
class SimulatedGenotypes:
    """A `GenotypeSource` of Balding-Nichols founders whose genes are dropped through a pedigree (section 3.5.1).

    Sources that differ in `seed` or in `stream` are independent given the pedigree and the populations.
    """

    pedigree: Pedigree
    genome: Genome
    seed: int = 0
    stream: Stream = Stream.STUDY_VARIANTS

    def __post_init__(self) -> None:
        check_count("seed", self.seed, 0)

    @property
    def description(self) -> str:
        return f"simulated genotypes (seed {self.seed})"

    @cached_property
    def fingerprint(self) -> str:
        people = self.pedigree
        settings = [_ALGORITHM_VERSION, repr(self.genome), int(self.seed), int(self.stream), repr(people.fst)]
        return fingerprint(settings, int(people.n_populations), *self._people, people.sex)

    @property
    def encoding(self) -> Encoding:
        return "packed"

    @property
    def samples(self) -> Samples:
        return self.pedigree.samples

    @property
    def n_variants(self) -> int:
        return self.genome.n_variants

    def variants(self, start: int, stop: int) -> Variants:
        self._check_range(start, stop)
        index = np.arange(start, stop)
        ids = np.array([f"snp{number}" for number in range(start + 1, stop + 1)], object)
        return Variants(*self.genome.places(index), ids, _ALLELES[index % 4], _ALLELES[(index + 2) % 4])

    def genotypes(self, start: int, stop: int) -> np.ndarray:
        from bcmap.simulation.kernels import drop_genes

        self._check_range(start, stop)
        packed = np.empty((stop - start, -(-len(self.pedigree.sampled) // 4)), np.uint8)
        if start < stop:
            tiles = self._tile_starts(start, stop)
            frequencies = self.population_frequencies(int(tiles[0]), int(tiles[-1]))
            ld, missing_rate = float(self.genome.ld), float(self.genome.missing_rate)
            drop_genes(self._key, *self._people, tiles, frequencies, ld, self._block, missing_rate, start, packed)
        return packed

    def population_frequencies(self, start: int, stop: int) -> np.ndarray:
        """The effect allele's true frequencies, shape (populations, variants)."""
        self._check_range(start, stop)
        pages = [self._frequency_page(page) for page in range(start // _PAGE, max(start, stop - 1) // _PAGE + 1)]
        return np.ascontiguousarray(np.hstack(pages)[:, start % _PAGE : start % _PAGE + stop - start])

    def take_samples(self, index: np.ndarray) -> "SimulatedGenotypes":
        """The same genotypes for some of the samples, at the cost of only them and their ancestors."""
        return SimulatedGenotypes(self.pedigree.take(index), self.genome, self.seed, self.stream)

    def _frequency_page(self, page: int) -> np.ndarray:
        rng = generator(self.seed, self.stream, page)
        ancestral = self.genome.draw_frequencies(rng, _PAGE)
        shape, fst = (self.pedigree.n_populations, _PAGE), self.pedigree.fst
        if shape[0] == 1 or fst == 0:
            return np.broadcast_to(ancestral, shape)
        concentration = (1 - fst) / fst
        return rng.beta(ancestral * concentration, (1 - ancestral) * concentration, shape)

    def _tile_starts(self, start: int, stop: int) -> np.ndarray:
        """Bounds of the tiles that cover a range. A tile holds whole LD blocks of one chromosome."""
        width = WORD_BITS // self._block * self._block
        starts, end = [], stop
        for low, high in pairwise(self.genome.chromosome_starts.tolist()):
            if low < stop and start < high:
                starts.append(np.arange(low + max(start - low, 0) // width * width, min(high, stop), width))
                end = min(high, starts[-1][-1] + width)
        return np.append(np.concatenate(starts), end)

    @property
    def _block(self) -> int:
        return int(self.genome.ld_block) if self.genome.ld else 1

    @cached_property
    def _key(self) -> np.uint64:
        return generator(self.seed, self.stream).integers(2**64, dtype=np.uint64)

    @cached_property
    def _people(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The pedigree as `drop_genes` takes it: numbers, founder_starts, links and sampled."""
        people = self.pedigree
        group = np.where(people.father == NOBODY, people.population, people.n_populations)
        order = np.argsort(group, kind="stable")
        place = np.argsort(order)
        founder_starts = np.searchsorted(group[order], np.arange(people.n_populations + 1))
        links = np.column_stack([people.father, people.mother, people.twin])[order[founder_starts[-1] :]]
        return (
            people.number[order],
            founder_starts,
            np.where(links == NOBODY, NOBODY, place[links]),
            place[people.sampled],
        )

    def _check_range(self, start: int, stop: int) -> None:
        check_count("start", start, 0, self.n_variants)
        check_count("stop", stop, start, self.n_variants)
