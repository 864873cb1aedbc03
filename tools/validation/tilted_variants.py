"""Null variants drawn so that extreme scores are common, each with the weight that undoes this (importance sampling).

Founders' alleles are dropped through the true pedigree. For score weights H and a tilt t, genotypes g are drawn
exp(t·Hg - K(t)) times as often as by chance, where K is the exact cumulant function. Tilts of many directions and
strengths are mixed, so that no part of the tail is left out. The allele count is tilted too, because the tests scale
each score by it. Nothing here comes from `bcmap.tails`.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from bcmap.simulation.pedigree import NOBODY, Pedigree
from bcmap_storage.sources.base import MALE

MAX_DIVERGENCE = 22.0  # Of a tilted distribution from the null, in nats. A tail of 5e-8 needs about 18.
_STRENGTHS = np.geomspace(0.02, 20, 24)  # Changes in the log odds of the allele that a tilt favours most.
_COUNT_SHIFTS = (
    -8,
    -5,
    -2.5,
    -1.25,
    0,
    0,
    1,
)  # Of the allele count, in standard deviations. The first reach a lone family.


@dataclass(frozen=True)
class Descent:
    """Some outcomes of all the meioses. Under the null each family takes one of them at random.

    `alleles` (2, outcomes, samples) numbers the founders' alleles that each sample has. `founder` says whose each is.
    """

    pedigree: Pedigree
    alleles: np.ndarray
    founder: np.ndarray

    @classmethod
    def of(cls, pedigree: Pedigree, outcomes: int, rng: np.random.Generator, *, on_x: bool = False) -> "Descent":
        """On X a male has his maternal allele twice."""
        placed = pedigree.mother == NOBODY
        founder, alleles = np.flatnonzero(placed), np.zeros((2, outcomes, len(placed)), np.int64)
        alleles[:, :, founder] = np.arange(2 * len(founder)).reshape(-1, 2).T[:, None]
        haploid = on_x & (pedigree.sex == MALE)
        alleles[1][:, haploid] = alleles[0][:, haploid]
        while not placed.all():
            ready = ~placed & placed[pedigree.mother] & placed[pedigree.father]
            for side, parent in enumerate((pedigree.mother[ready], pedigree.father[ready])):
                alleles[side][:, ready] = np.where(rng.random((outcomes, len(parent))) < 0.5, *alleles[:, :, parent])
            alleles[1][:, haploid] = alleles[0][:, haploid]
            placed |= ready
        return cls(pedigree, alleles[:, :, pedigree.sampled], np.repeat(founder, 2))

    def effects(self, weights: np.ndarray) -> np.ndarray:
        """What each founder's allele adds to the scores, shape (outcomes, alleles, scores)."""
        _, outcomes, n = self.alleles.shape
        rows = (self.alleles + len(self.founder) * np.arange(outcomes)[:, None]).ravel()
        entries = np.ones(len(rows)), (rows, np.tile(np.arange(n), 2 * outcomes))
        copies = sparse.csr_array(entries, (outcomes * len(self.founder), n))
        return (copies @ weights).reshape(outcomes, len(self.founder), -1)


def draw(
    descent: Descent,
    frequencies: np.ndarray,
    weights: np.ndarray,
    directions: np.ndarray,
    each: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Genotypes (variants, samples) and their importance weights, for an allele's frequency in each population.

    `weights` has the shape (samples, scores). Each row of `directions`, a unit vector, gives `each` variants.
    """
    weights = np.column_stack([weights, np.ones(len(weights))])
    pedigree, effects = descent.pedigree, descent.effects(weights)
    family, frequency = pedigree.family[descent.founder], frequencies[pedigree.population[descent.founder]]
    starts, samples = np.flatnonzero(np.diff(family, prepend=-1)), np.arange(len(weights))
    tilts = _tilts_with_counts(effects[0], frequency, directions, rng)
    genotypes, cumulants = np.empty((len(tilts), each, len(weights)), np.uint8), np.empty(len(tilts))
    for number, tilt in enumerate(tilts):
        odds = frequency * np.exp(np.minimum(effects @ tilt, 600))
        by_family = np.add.reduceat(np.log(1 - frequency + odds), starts, axis=1)
        total = special.logsumexp(by_family, axis=0)
        cumulants[number] = np.sum(total - np.log(len(effects)))
        bounds = np.cumsum(np.exp(by_family - total), axis=0)[:-1]
        outcome = np.sum(rng.random((each, 1, len(starts))) > bounds, axis=1)
        chosen = odds[outcome[:, family], np.arange(len(family))]
        present = (rng.random(chosen.shape) * (1 - frequency + chosen) < chosen).view(np.uint8)
        inherited = descent.alleles[:, outcome[:, pedigree.family[pedigree.sampled]], samples]
        genotypes[number] = sum(np.take_along_axis(present, side, axis=1) for side in inherited)
    scores = np.concatenate([part @ weights for part in genotypes])
    log_ratio = special.logsumexp(scores @ tilts.T - cumulants, axis=1) - np.log(len(tilts))
    return genotypes.reshape(-1, len(weights)), np.exp(-log_ratio)


def _tilts_with_counts(
    effects: np.ndarray, frequency: np.ndarray, directions: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The last column of `effects` is the allele count. The scores' tilts are sized for each shift of it in turn."""
    copies, tilts = effects[:, -1], []
    shifts = np.array(_COUNT_SHIFTS) / np.sqrt(copies**2 @ (frequency * (1 - frequency)))
    for shift, some in zip(shifts, np.array_split(directions, len(shifts)), strict=True):
        shifted = special.expit(special.logit(frequency) + shift * copies)
        tilts.append(np.column_stack([_tilts(effects[:, :-1], shifted, some, rng), np.full(len(some), shift)]))
    return np.concatenate(tilts)


def _tilts(effects: np.ndarray, frequency: np.ndarray, directions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A direction's squares share a random divergence among the scores. A skewed score's short side needs a far
    stronger tilt for its share than its long side. Every tenth tilt is 0, which bounds the importance weights.
    """
    radius = np.sqrt(MAX_DIVERGENCE * rng.random(len(directions)) ** 0.7) * (np.arange(len(directions)) % 10 > 0)
    tilts = np.empty(directions.shape)
    for a, (column, wanted) in enumerate(zip(effects.T, directions.T * radius, strict=True)):
        grid = np.concatenate([_STRENGTHS[::-1] / column.min(), [0], _STRENGTHS / column.max()])
        tilts[:, a] = np.interp(wanted, np.sign(grid) * _root_divergences(column, frequency, grid), grid)
    for tilt, wanted in zip(tilts, radius, strict=True):  # Scores that move together overshoot.
        while _root_divergences(effects @ tilt, frequency, np.ones(1))[0] > 1.1 * wanted + 0.1:
            tilt *= 0.9
    return tilts


def _root_divergences(effects: np.ndarray, frequency: np.ndarray, strengths: np.ndarray) -> np.ndarray:
    """The square roots of the Kullback-Leibler divergences that these multiples of a tilt give independent alleles."""
    chance = special.expit(special.logit(frequency) + strengths[:, None] * effects)
    return np.sqrt(np.abs(np.sum(special.rel_entr(chance, frequency) + special.rel_entr(1 - chance, 1 - frequency), 1)))
