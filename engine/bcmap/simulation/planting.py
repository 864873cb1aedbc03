"""Planted variants and sets: the term γG' of 3.17, and the record of what was planted."""

from dataclasses import dataclass

import numpy as np

from bcmap.simulation.checks import check_count
from bcmap.simulation.genome import set_name
from bcmap.simulation.polygenic import COMMON_MAF, CausalRegion
from bcmap.simulation.traits import PlantedSet, PlantedVariant, Traits
from bcmap_storage.errors import InputError
from bcmap_storage.genotypes.calls import to_float
from bcmap_storage.sources.base import GenotypeSource

_CANDIDATES = 1000


@dataclass(frozen=True)
class TrueVariant:
    """`effects` is γ: the change in each trait's μ for one copy of the effect allele."""

    index: int
    id: str
    chromosome: str
    position: int
    effects: tuple[float, ...]


@dataclass(frozen=True)
class TrueSet:
    """`variants` lists the causal ones."""

    index: int
    name: str
    variants: tuple[TrueVariant, ...]


@dataclass(frozen=True)
class Truth:
    variants: tuple[TrueVariant, ...] = ()
    sets: tuple[TrueSet, ...] = ()


def plant(
    source: GenotypeSource, traits: Traits, region: CausalRegion, set_ranges: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, Truth]:
    """The planted part of each standardised μ, shape (samples, traits), and what it is made of."""
    total = np.zeros((len(source.samples), len(traits.kinds)))
    variants: list[TrueVariant] = []
    sets: list[TrueSet] = []
    taken_variants = {p.index for p in traits.planted if isinstance(p, PlantedVariant) and p.index is not None}
    taken_sets = {p.index for p in traits.planted if isinstance(p, PlantedSet) and p.index is not None}
    for planted in traits.planted:
        if isinstance(planted, PlantedVariant):
            index = _pick_variant(source, region, taken_variants, rng) if planted.index is None else planted.index
            check_count("The index of a planted variant", index, 0, source.n_variants - 1)
            taken_variants.add(index)
            start, centred, directions = index, _centred(source, index, index + 1)[0], np.ones(1)
            label = f"variant {index}"
        else:
            if not len(set_ranges):
                raise InputError("A set is to be planted, but there are no sets.")
            index = _pick_set(set_ranges, region, taken_sets, rng) if planted.index is None else planted.index
            check_count("The index of a planted set", index, 0, len(set_ranges) - 1)
            taken_sets.add(index)
            start, stop = set_ranges[index].tolist()
            centred = _centred(source, start, stop)[0]
            directions = _directions(planted, np.count_nonzero(centred, axis=1) > 0, rng)
            label = f"set {index}"

        score = directions @ centred
        if score.std() < 1e-9:
            raise InputError(f"{source.description}: planted {label} does not vary among the samples.")
        effect = traits.planted_effect(planted) / score.std()
        total += np.outer(score, effect)
        causal = [
            _describe(source, start + k, directions[k] * effect * traits.scale()) for k in np.flatnonzero(directions)
        ]
        if isinstance(planted, PlantedVariant):
            variants += causal
        else:
            sets.append(TrueSet(int(index), set_name(index), tuple(causal)))
    return total, Truth(tuple(variants), tuple(sets))


def _centred(source: GenotypeSource, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """Counts less their means, with 0 for a missing call, and the means."""
    counts = to_float(source.genotypes(start, stop), len(source.samples))
    means = np.nansum(counts, axis=1) / np.maximum(np.isfinite(counts).sum(axis=1), 1)
    return np.nan_to_num(counts - means[:, None]), means


def _pick_variant(source: GenotypeSource, region: CausalRegion, taken: set[int], rng: np.random.Generator) -> int:
    """A common variant if one is among the candidates, else the most frequent of them."""
    best, best_count = None, 0.0
    for index in region.variant(rng.choice(len(region), min(len(region), _CANDIDATES), replace=False)).tolist():
        if index not in taken:
            mean = _centred(source, index, index + 1)[1][0]
            if min(mean, 2 - mean) > best_count:
                best, best_count = index, min(mean, 2 - mean)
            if best_count >= 2 * COMMON_MAF:
                break
    if best is None:
        raise InputError(f"{source.description}: no polymorphic variant is left to plant on the causal chromosomes.")
    return best


def _pick_set(set_ranges: np.ndarray, region: CausalRegion, taken: set[int], rng: np.random.Generator) -> int:
    free = np.setdiff1d(np.flatnonzero(region.contains(set_ranges[:, 0])), list(taken))
    if not len(free):
        raise InputError("No set is left to plant on the causal chromosomes.")
    return int(rng.choice(free))


def _directions(planted: PlantedSet, polymorphic: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """1, -1 or 0 for each variant of a set."""
    causal = rng.permutation(np.flatnonzero(polymorphic))[: max(round(planted.causal_share * polymorphic.sum()), 1)]
    directions = np.zeros(len(polymorphic))
    directions[causal] = np.where(np.arange(len(causal)) < planted.positive_share * len(causal), 1, -1)
    return directions


def _describe(source: GenotypeSource, index: int | np.integer, effects: np.ndarray) -> TrueVariant:
    variant = source.variants(int(index), int(index) + 1)
    return TrueVariant(int(index), variant.id[0], variant.contig[0], int(variant.position[0]), tuple(effects.tolist()))
