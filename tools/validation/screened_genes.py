"""Null genes of which the extreme are kept and the dull mostly dropped, each with the weight that undoes this.

A draw deals a library gene's haplotypes to random founders of their population, who pass them down the pedigree. The
founders' haplotypes stand in a random cyclic order, and each draw moves the gene one step along it, so that thousands
of draws are scored by adding slices. Rough versions of the tests then give each draw its chance of being kept. The
weight is one over that chance (Horvitz and Thompson), so a poor screen costs precision and cannot cause bias. Nothing
here comes from `bcmap.tails` or `bcmap.association`.
"""

from dataclasses import dataclass

import numba
import numpy as np
from coalescent_genes import Library
from scipy import optimize, sparse, special
from tilted_variants import Descent

from bcmap.simulation.pedigree import Pedigree

STEPS = 4096  # The draws of one gene that are scored together.
_MEIOSES, _GRID, _CHUNK = 8, 1 << 14, 256
_FLOOR = 0.1  # The share of the kept that owe nothing to the screen.
_SLOPE = 0.9  # The chance goes as the screen's p-value to minus this power.
# A mask and a cut-off, and those whose variants it takes over, in an order that counts none twice.
_NESTING = (0, 1, 0, 0), (0, 2, 0, 1), (1, 1, 1, 0), (1, 2, 1, 1), (1, 0, 0, 0), (1, 1, 0, 1), (1, 2, 0, 2)


@dataclass(frozen=True)
class Deal:
    """Library genes, each with a start for its haplotypes in the cyclic `order` and with an outcome of the meioses.

    `copies` (outcomes × founders' haplotypes, samples) says who inherits what. Draw d is step d % STEPS of gene
    d // STEPS.
    """

    library: Library
    genes: np.ndarray
    places: list[np.ndarray]
    order: np.ndarray
    copies: sparse.csr_array

    @classmethod
    def of(cls, library: Library, pedigree: Pedigree, draws: int, rng: np.random.Generator) -> "Deal":
        descent = Descent.of(pedigree, _MEIOSES, rng)
        population, n = pedigree.population[descent.founder], len(pedigree.sampled)
        rows = (descent.alleles + len(population) * np.arange(_MEIOSES)[:, None]).ravel()
        entries = np.ones(len(rows), np.int8), (rows, np.tile(np.arange(n), 2 * _MEIOSES))
        sizes, home = np.bincount(population), np.sort(population)
        cycles = [
            np.resize(rng.permutation(np.flatnonzero(population == number)), size + STEPS) + outcome * len(population)
            for outcome in range(_MEIOSES)
            for number, size in enumerate(sizes)
        ]
        firsts = np.cumsum([0, *map(len, cycles)])[:-1].reshape(_MEIOSES, -1)
        genes, places = np.resize(rng.permutation(len(library.starts) - 1), -(-draws // STEPS)), []
        for number, gene in enumerate(genes):
            first, last = library.alleles.indptr[library.starts[gene : gene + 2]]
            haplotypes = library.alleles.indices[first:last]
            own = home[haplotypes]
            places.append(firsts[number % _MEIOSES, own] + (haplotypes + rng.integers(sizes)[own]) % sizes[own])
        copies = sparse.csr_array(entries, (_MEIOSES * len(population), n))
        return cls(library, genes, places, np.concatenate(cycles), copies)

    def genotypes(self, draws: np.ndarray) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
        """Allele counts (variants, samples), the variants' rows in the library, and the genes' sizes."""
        (numbers, steps), starts = np.divmod(draws, STEPS), self.library.starts
        rows = np.concatenate([np.arange(starts[gene], starts[gene + 1]) for gene in self.genes[numbers]])
        slots = self.order[np.concatenate([self.places[k] + step for k, step in zip(numbers, steps, strict=True)])]
        entries = np.ones(len(slots), np.int8), slots, np.cumsum([0, *np.diff(self.library.alleles.indptr)[rows]])
        counts = sparse.csr_array(entries, (len(rows), self.copies.shape[0])) @ self.copies
        return counts, rows, np.diff(starts)[self.genes[numbers]]

    def screen(self, weights: np.ndarray, called: np.ndarray, pattern: np.ndarray) -> np.ndarray:
        """About -log p of each draw's best test, for score `weights` (samples, traits).

        A library variant has calls in the row of `called` (patterns, samples) that its `pattern` names.
        """
        lanes = np.column_stack([weights / weights.std(axis=0), np.ones(len(weights))])
        effects = np.array(
            [(self.copies @ (lanes * row[:, None]))[self.order].T for row in called], np.float32, order="C"
        )
        ends, roots = map(np.array, zip(*(_roots(lane, effects[0, -1]) for lane in effects[0, :-1]), strict=True))
        precision, library, depths = np.linalg.inv(np.corrcoef(weights.T)), self.library, []
        for gene, places in zip(self.genes, self.places, strict=True):
            first, last = library.starts[gene : gene + 2]
            bounds = library.alleles.indptr[first : last + 1] - library.alleles.indptr[first]
            members = places, bounds, pattern[first:last], library.is_lof[first:last]
            depths.append(_depths(_statistics(*members, effects, ends, roots, precision, 2 * len(weights))))
        return np.concatenate(depths)


def keep(depths: np.ndarray, wanted: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """About `wanted` of the draws, and their weights."""
    number, edges = np.histogram(depths, 2000, (0, 100))

    def chance(depth: np.ndarray, certain: float) -> np.ndarray:
        return np.minimum(_FLOOR * wanted / len(depths) + np.exp(_SLOPE * np.minimum(depth - certain, 0)), 1)

    chances = chance(depths, optimize.brentq(lambda certain: number @ chance(edges[:-1], certain) - wanted, 0, 200))
    kept = np.flatnonzero(rng.random(len(depths)) < chances)
    return kept, 1 / chances[kept].astype(float)


def _roots(effects: np.ndarray, copies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A grid of scores per allele, by its ends, and their signed root deviances. That of c alleles is √c times this."""
    effects, copies = effects[copies > 0][:40_000].astype(float), copies[copies > 0][:40_000].astype(float)
    strengths, means, roots = np.geomspace(1e-2, 30, 40), [], []
    for tilt in np.concatenate([strengths[::-1] / (effects / copies).min(), strengths / (effects / copies).max()]):
        tilted = special.softmax(tilt * effects)
        means.append(tilted @ effects / (tilted @ copies))
        roots.append(np.sign(tilt) * np.sqrt(2 * special.rel_entr(tilted, 1 / len(tilted)).sum() / (tilted @ copies)))
    means, ends = np.maximum.accumulate(means), np.array([(effects / copies).min(), (effects / copies).max()])
    return ends, np.interp(np.linspace(*ends, _GRID), means, roots)


@numba.njit(fastmath=True, error_model="numpy", inline="always")
def _squares(scores, count, ends, roots, precision, z, squares):
    """Fills `squares` with about a χ² for each trait's score, and then for all together."""
    for a in range(len(z)):
        place = (scores[a] / count - ends[a, 0]) / (ends[a, 1] - ends[a, 0]) * _GRID
        z[a] = roots[a, min(max(int(place), 0), _GRID - 1)]
        squares[a] = count * z[a] ** 2
    joint = 0.0
    for a in range(len(z)):
        for b in range(len(z)):
            joint += z[a] * precision[a, b] * z[b]
    squares[-1] = count * joint


@numba.njit(fastmath=True, error_model="numpy", cache=True)
def _statistics(places, bounds, pattern, is_lof, effects, ends, roots, precision, alleles):
    """Shape (STEPS, columns): six statistics for two masks, three cut-offs, and each trait and all together.

    They stand for SKAT, the kernel test, ACAT-V, the burden and SKAT-O, and are scaled to a tail no lighter than χ²'s.
    """
    m, k = len(pattern), len(roots)
    found, sums = np.zeros((STEPS, 2, 3, 6, k + 1), np.float32), np.empty((m, k + 1, _CHUNK), np.float32)
    # By mask and cut-off: the scores and count of the collapsed, and of the others; SKAT's and the kernel's sums of
    # the others' squares; and their largest square and weight.
    cells, z, squares, scores = np.empty((2, 3, 6, k + 1)), np.empty(k), np.empty(k + 1), np.empty(k + 1)
    for start in range(0, STEPS, _CHUNK):
        sums[:] = 0
        for j in range(m):
            for a in range(k + 1):
                total = sums[j, a]
                for place in places[bounds[j] : bounds[j + 1]]:
                    lane = effects[pattern[j], a, place + start : place + start + _CHUNK]
                    for t in range(_CHUNK):
                        total[t] += lane[t]
        for t in range(_CHUNK):
            cells[:] = 0
            for j in range(m):
                count = sums[j, k, t]
                if count == 0 or count > 0.01 * alleles:
                    continue
                mask, cut = 1 - is_lof[j], int(count > 1) + int(count > max(0.001 * alleles, 1))
                for a in range(k + 1):
                    scores[a] = sums[j, a, t]
                    cells[mask, cut, int(count > 10), a] += scores[a] * (1 - 24 * count / alleles)
                if count > 10:
                    _squares(scores, count, ends, roots, precision, z, squares)
                    weight = count * (1 - 24 * count / alleles) ** 2
                    for a in range(k + 1):
                        cells[mask, cut, 5, a] = max(cells[mask, cut, 5, a], weight)
                        cells[mask, cut, 2, a] += squares[a] * weight
                        cells[mask, cut, 3, a] += squares[a]
                        cells[mask, cut, 4, a] = max(cells[mask, cut, 4, a], squares[a])
            for mask, cut, inner_mask, inner_cut in _NESTING:
                for part in range(6):
                    for a in range(k + 1):
                        own, inner = cells[mask, cut, part, a], cells[inner_mask, inner_cut, part, a]
                        cells[mask, cut, part, a] = own + inner if part < 4 else max(own, inner)
            for mask in range(2):
                for cut in range(3):
                    few, count = cells[mask, cut, 0, k], cells[mask, cut, 0, k] + cells[mask, cut, 1, k]
                    if count < 4.5:
                        continue
                    for a in range(k):
                        scores[a] = cells[mask, cut, 0, a]
                    _squares(scores, max(few, 1e-9), ends, roots, precision, z, squares)
                    for a in range(k + 1):
                        found[start + t, mask, cut, 0, a] = cells[mask, cut, 2, a] + few * squares[a]
                        found[start + t, mask, cut, 1, a] = cells[mask, cut, 3, a] + squares[a]
                        found[start + t, mask, cut, 2, a] = max(cells[mask, cut, 4, a], squares[a])
                        scores[a] = cells[mask, cut, 0, a] + cells[mask, cut, 1, a]
                    _squares(scores, count, ends, roots, precision, z, squares)
                    largest = max(few, cells[mask, cut, 5, 0])
                    for a in range(k + 1):
                        skat = found[start + t, mask, cut, 0, a]
                        found[start + t, mask, cut, 0, a] = skat / largest
                        found[start + t, mask, cut, 3, a] = squares[a]
                        found[start + t, mask, cut, 4, a] = (3 * skat + count * squares[a]) / max(3 * largest, count)
                    if mask:  # The graded burden, in units of a loss-of-function allele.
                        for a in range(k):
                            scores[a] = (scores[a] + cells[0, cut, 0, a] + cells[0, cut, 1, a]) / 2
                        count = (count + 3 * (cells[0, cut, 0, k] + cells[0, cut, 1, k])) / 4
                        _squares(scores, count, ends, roots, precision, z, squares)
                        for a in range(k + 1):
                            found[start + t, mask, cut, 5, a] = squares[a]
    return found.reshape(STEPS, -1)


def _depths(statistics: np.ndarray) -> np.ndarray:
    """The largest -log p in each row, taking each column's tail as exponential beyond its mean and 1.5 deviations."""
    ones = np.ones(len(statistics), np.float32)
    statistics -= ones @ statistics / len(ones)
    statistics -= 1.5 * np.sqrt(np.einsum("ij,ij->j", statistics, statistics) / len(ones))
    beyond = np.maximum(ones @ (statistics > 0), 1)
    statistics /= np.maximum(ones @ np.maximum(statistics, 0) / beyond, 1.9)
    statistics += np.log(len(ones) / np.maximum(beyond, 0.05 * len(ones)))
    return np.clip(statistics.max(axis=1), 0, 100)
