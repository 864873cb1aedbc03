"""Polygenic effects as sums over a source's own variants."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from bcmap.runtime.progress import progress
from bcmap.simulation.genome import WORD_BITS
from bcmap.simulation.genotypes import SimulatedGenotypes
from bcmap_storage.errors import InputError
from bcmap_storage.genotypes.calls import allele_counts, from_float, to_float
from bcmap_storage.genotypes.contigs import find_contig
from bcmap_storage.sources.base import GenotypeSource

COMMON_MAF = 0.05
_READ_BYTES = 1 << 25
_KEPT_BYTES = 1 << 27
_LISTED_VARIANTS = 1 << 16


class CausalRegion:
    """The variants on the chromosomes that may have effects, as runs from `starts` to `stops`."""

    def __init__(self, source: GenotypeSource, chromosomes: Sequence[str | int] | None) -> None:
        runs = [(0, source.n_variants)] if chromosomes is None else _runs_on(source, chromosomes)
        self.starts, self.stops = np.array(runs).T
        self._before = np.concatenate([[0], np.cumsum(self.stops - self.starts)])

    def __len__(self) -> int:
        return int(self._before[-1])

    def variant(self, rank: np.ndarray) -> np.ndarray:
        """Indices in the source of the region's variants of these ranks."""
        run = np.searchsorted(self._before, rank, side="right") - 1
        return self.starts[run] + rank - self._before[run]

    def spread(self, at_most: int) -> np.ndarray:
        count = min(at_most, len(self))
        return self.variant(np.arange(count) * len(self) // max(count, 1))

    def contains(self, index: np.ndarray) -> np.ndarray:
        run = np.searchsorted(self.starts, index, side="right") - 1
        return (run >= 0) & (index < self.stops[run])


class CausalVariants:
    """The variants behind α. Their calls stay in memory between replicates when they are small enough."""

    def __init__(self, source: GenotypeSource, index: np.ndarray) -> None:
        self._source, self._index = source, index
        self._n_samples = len(source.samples)
        self._width = -(-self._n_samples // 32) * 8

    def draw(self, rng: np.random.Generator, n_traits: int) -> np.ndarray:
        """Independent columns from N(0, K), shape (samples, traits), with K of 3.26 over the common causal variants."""
        from bcmap.simulation.kernels import add_effects

        totals = np.zeros((n_traits, 4 * self._width))
        n_used = 0
        for packed, means in self._kept if len(self._index) * self._width <= _KEPT_BYTES else self._read():
            effects = rng.standard_normal((len(means), n_traits)) / np.sqrt(means * (1 - means / 2))[:, None]
            add_effects(packed, means, effects, totals)
            n_used += len(means)
        if not n_used:
            raise InputError(
                f"{self._source.description}: no causal variant has a MAF of {COMMON_MAF} or more to carry the "
                "polygenic effect; add common variants or use polygenic='pedigree'."
            )
        return totals[:, : self._n_samples].T / np.sqrt(n_used)

    @cached_property
    def _kept(self) -> list[tuple[np.ndarray, np.ndarray]]:
        blocks = list(self._read())
        return [(np.vstack([packed for packed, _ in blocks]), np.concatenate([means for _, means in blocks]))]

    def _read(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Packed calls and mean counts of the common variants, reading near neighbours together."""
        source, n_samples = self._source, self._n_samples
        row_bytes = self._width if source.encoding == "packed" else 8 * n_samples
        window = self._index // max(_READ_BYTES // row_bytes, 1)
        breaks = np.flatnonzero((np.diff(self._index) > 4 * WORD_BITS) | (np.diff(window) > 0)) + 1
        with progress("Summing polygenic effects", len(breaks) + 1) as advance:
            for index in np.split(self._index, breaks):
                rows = source.genotypes(int(index[0]), int(index[-1]) + 1)[index - index[0]]
                if source.encoding != "packed":
                    rows = from_float(np.rint(to_float(rows, n_samples)), "packed")
                packed = np.zeros((len(index), self._width), np.uint8)
                packed[:, : rows.shape[1]] = rows
                totals, n_called = allele_counts(packed, n_samples)
                means = totals / np.maximum(n_called, 1)
                common = np.minimum(means, 2 - means) >= 2 * COMMON_MAF
                yield packed[common], means[common]
                advance()


def _runs_on(source: GenotypeSource, chromosomes: Sequence[str | int]) -> list[tuple[int, int]]:
    runs = list(_contig_runs(source))
    contigs = list(dict.fromkeys(contig for contig, _, _ in runs))
    wanted = set()
    for name in chromosomes:
        found = find_contig(str(name), contigs)
        if found is None:
            raise InputError(f"{source.description}: has no chromosome {name}, only {', '.join(contigs)}.")
        wanted.add(contigs[found])
    return [(start, stop) for contig, start, stop in runs if contig in wanted]


def _contig_runs(source: GenotypeSource) -> Iterator[tuple[str, int, int]]:
    if isinstance(source, SimulatedGenotypes):  # Known without listing what may be 1e8 variants.
        for start, stop in pairwise(source.genome.chromosome_starts.tolist()):
            yield source.variants(start, start + 1).contig[0], start, stop
        return
    for first in range(0, source.n_variants, _LISTED_VARIANTS):
        contig = source.variants(first, min(first + _LISTED_VARIANTS, source.n_variants)).contig
        changes = np.flatnonzero(contig[1:] != contig[:-1]) + 1
        for start, stop in pairwise([0, *changes.tolist(), len(contig)]):
            yield contig[start], first + start, first + stop
