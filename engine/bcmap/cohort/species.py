"""How many autosomes the species has, which says what a numbered chromosome is: 23 is a human's X, but a sheep's 23."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from bcmap.errors import InputError
from bcmap.scoring.ploidy import DIPLOID_ABOVE, HAPLOID_BELOW, Census, common_rows, rows_on
from bcmap_storage.genotypes.contigs import CODED, HUMAN_AUTOSOMES, assumed_autosomes, last_number, meanings
from bcmap_storage.sources.base import FEMALE, MALE
from bcmap_storage.store.reader import Store, VariantTable

log = logging.getLogger("bcmap")

_RUNS, _MARKERS, _SAMPLES = 8, 64, 2048
_LOWEST_X = 8
_ENOUGH_MALES = 10
_LONGEST_MT = 100_000


def species_record(table: VariantTable) -> dict[str, Any]:
    """What a fit keeps, for the scans of files that have only some of the chromosomes."""
    return {"autosomes": table.autosomes, "last_chromosome": last_number(table.contigs)}


def with_species(store: Store, given: int | None, fit: dict[str, Any] | None = None) -> Store:
    """`store` with the number of autosomes: `given`, else its files', else the `fit`'s, else as its contigs suggest.

    The number stays None where nothing tells it, and no contig's meaning depends on it.
    """
    table, fit = store.variants, fit or {}
    last, fitted = last_number(table.contigs), fit.get("autosomes")
    if stated := given or table.autosomes:
        if last > stated + len(CODED):
            raise InputError(
                f"{store.description}: it has a chromosome {last}, which a species with {stated} autosomes has not. "
                "Give the right number with --autosomes."
            )
        if fitted not in (None, stated):
            log.warning("The null model took the species to have %d autosomes, and this scan %d.", fitted, stated)
    count = stated or (fitted if fitted and last <= fitted + len(CODED) else None)
    if count is None and last > (fitted_last := fit.get("last_chromosome", 0)):
        count = _inferred(store, fitted_last)
    if count not in (None, HUMAN_AUTOSOMES) or last > HUMAN_AUTOSOMES:
        _report(table.contigs, count or assumed_autosomes(table.contigs), is_guess=not (stated or fitted))
    return store if count == table.autosomes else replace(store, autosomes=count)


def _report(contigs: list[str], count: int, *, is_guess: bool) -> None:
    coded = [
        f"{name} is {meant}" for name, meant in zip(contigs, meanings(contigs, count), strict=True) if name != meant
    ]
    log.info(
        "Chromosomes 1 to %d are autosomes%s.%s",
        *(count, "".join(f"; {text}" for text in coded), " If not, give --autosomes." * is_guess),
    )


def _inferred(store: Store, known: int) -> int | None:
    """From the contigs' names and calls. Those up to `known` are a fit's autosomes."""
    contigs = store.variants.contigs
    last = last_number(contigs)
    if {"X", "Z"} & set(contigs):
        return last if last > HUMAN_AUTOSOMES else None
    calls = _Calls(store)
    candidates = [k for k in range(max(last - len(CODED), known, _LOWEST_X - 1) + 1, last + 1) if str(k) in contigs]
    may_be_human = HUMAN_AUTOSOMES < last <= HUMAN_AUTOSOMES + len(CODED)
    if may_be_human and not calls.rule_out_human(last) and not calls.has_x_before(HUMAN_AUTOSOMES + 1, candidates):
        return HUMAN_AUTOSOMES
    for number in candidates:
        if calls.is_x(number):
            return number - 1
    for number in candidates:
        if calls.may_be_x(number):
            log.warning(
                "Chromosome %d is taken for an autosome, but many samples have no heterozygous call on it. If it is "
                "X, give --autosomes %d.",
                *(number, number - 1),
            )
            break
    return last if last > HUMAN_AUTOSOMES else None


class _Calls:
    """Of the first samples, at a few common variants of each numbered chromosome that is asked about."""

    def __init__(self, store: Store) -> None:
        self._store, self._sex = store, store.samples().sex[:_SAMPLES]
        self._view, self._censuses = store.view(np.arange(len(self._sex))), dict[int, Census]()
        self._everyone, self._males = np.ones(len(self._sex), bool), self._sex == MALE
        self._first = min(int(name) for name in store.variants.contigs if last_number([name]))

    def _rows(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        return rows_on(self._store, np.flatnonzero([name == str(number) for name in self._store.variants.contigs]))

    def _census(self, number: int) -> Census:
        if number not in self._censuses:
            runs = np.array_split(self._rows(number)[0], _RUNS)  # Files that are read in place have no counts yet.
            rows = np.concatenate([run[len(run) // 2 :][:_MARKERS] if len(run) > 2 * _MARKERS else run for run in runs])
            self._censuses[number] = Census.of(self._view, common_rows(self._store, rows, _MARKERS))
        return self._censuses[number]

    def is_x(self, number: int) -> bool:
        """The recorded males are haploid here, but not on the first chromosome; or the females are not."""
        if self._males.sum() < _ENOUGH_MALES or not self._census(number).heterozygosity(self._males) < HAPLOID_BELOW:
            return False
        if (females := self._sex == FEMALE).sum() >= _ENOUGH_MALES:
            return self._census(number).heterozygosity(females) > DIPLOID_ABOVE
        return self._census(self._first).heterozygosity(self._males) > DIPLOID_ABOVE

    def has_x_before(self, number: int, candidates: list[int]) -> bool:
        return any(self.is_x(other) for other in candidates if other < number)

    def may_be_x(self, number: int) -> bool:
        """Whatever the recorded sexes, many samples look haploid here, and hardly any on the first chromosome."""
        return self._haploid_share(number) > 0.2 and (number == self._first or self._haploid_share(self._first) < 0.02)

    def _haploid_share(self, number: int) -> float:
        census = self._census(number)
        return float(np.mean(census.can_tell & (census.ones < HAPLOID_BELOW / 2 * census.expected_ones)))

    def rule_out_human(self, last: int) -> bool:
        """PLINK's 24 is Y, which is not diploid, and its 26 is MT, which is short."""
        x, y, _, mt = range(HUMAN_AUTOSOMES + 1, HUMAN_AUTOSOMES + 1 + len(CODED))
        if last < y or self.is_x(x):
            return False
        if self._rows(mt)[1].max(initial=0) > _LONGEST_MT:
            return True
        heterozygosity = [self._census(number).heterozygosity(self._everyone) for number in (x, y)]
        return heterozygosity[1] > DIPLOID_ABOVE and not heterozygosity[0] <= DIPLOID_ABOVE
