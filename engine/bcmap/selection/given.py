"""The files that define sets, each read once and matched to the store once."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields, replace

import numpy as np

from bcmap.errors import InputError
from bcmap.options import SINGLETON, Tests, flag
from bcmap.selection.frequencies import member_frequencies
from bcmap.selection.membership import RowValues, file_weights, rows_of_regions, single_rows
from bcmap_storage.frequencies import Frequencies, read_frequencies
from bcmap_storage.sets import ListedSets, SetOptions, VariantSet, read_sets
from bcmap_storage.store.reader import VariantTable
from bcmap_storage.text.lists import read_variant_weights

log = logging.getLogger("bcmap")

SET_FILE_OPTIONS = ("window", "gene_type", "annotations", "masks", "maf_cutoffs", "allele_frequencies")
_VCF_CUTOFFS = ("0.01", "0.001", SINGLETON)


@dataclass(frozen=True, eq=False)
class MatchedFiles:
    """`row_of_entry` has the row of each variant of listed sets, or -1."""

    row_of_entry: np.ndarray
    weights: RowValues | None
    frequencies: RowValues | None


@dataclass(eq=False)
class GivenSets:
    """The sets as their files define them, with the cut-offs in force."""

    tests: Tests
    sets: list[VariantSet] | ListedSets
    cutoffs: tuple[str, ...] = ()
    weights: dict[str, float] | None = None
    frequencies: Iterator[Frequencies] | None = None
    _matched: MatchedFiles | None = None

    def matched(self, table: VariantTable) -> MatchedFiles:
        """Stops if a file fits no variant. Later calls must be for the same variants, and reuse the first's result."""
        if self._matched is None:
            rows = np.empty(0, np.int64)
            if isinstance(self.sets, ListedSets):
                rows = single_rows(table, self.sets.variants, self.tests.sets, by_position=self.sets.from_vcf)
            weights = None if self.weights is None else file_weights(table, self.weights, self.tests.set_weights)
            frequencies = None
            if self.frequencies is not None:
                is_member = self._members(table, rows)
                frequencies = member_frequencies(table, is_member, self.frequencies, self.tests.allele_frequencies)
            self._matched, self.weights, self.frequencies = MatchedFiles(rows, weights, frequencies), None, None
        return self._matched

    def _members(self, table: VariantTable, row_of_entry: np.ndarray) -> np.ndarray:
        """Whether each row is in any set."""
        if isinstance(self.sets, ListedSets):
            parts: Iterable[np.ndarray] = (row_of_entry[entries] for entries in self.sets.members.values())
        else:
            parts = rows_of_regions(table, self.sets)
        is_member = np.zeros(len(table), bool)
        for rows in parts:
            is_member[rows[rows >= 0]] = True
        return is_member


def given_sets(tests: Tests, encoding: str | None) -> GivenSets:
    """Reads the files, which needs no genotypes. That of the sets comes last, as it may be a whole VCF."""
    if tests.sets is None:
        _check_without_sets(tests)
        return GivenSets(tests, [])
    weights = None if tests.set_weights in ("paper", "beta") else read_variant_weights(tests.set_weights, encoding)
    frequencies = None if tests.allele_frequencies is None else read_frequencies(tests.allele_frequencies, encoding)
    sets = read_sets(
        tests.sets, encoding, SetOptions(int(tests.window), tests.gene_type, tests.annotations, tests.masks)
    )
    cutoffs = tuple(tests.maf_cutoffs)
    if isinstance(sets, ListedSets):
        cutoffs = cutoffs or (_VCF_CUTOFFS if sets.from_vcf else ())
        if sets.weights is not None and tests.set_weights != "paper":
            log.warning("%s: its weights are not used, as --set-weights %s is given.", tests.sets, tests.set_weights)
            sets = replace(sets, weights=None)
    if frequencies is not None and not cutoffs:
        raise InputError("--allele-frequencies applies to the cut-offs of --maf-cutoffs, which is not given.")
    return GivenSets(tests, sets, cutoffs, weights, frequencies)


def _check_without_sets(tests: Tests) -> None:
    for option in fields(tests):
        given = getattr(tests, option.name) != option.default
        if given and option.name in SET_FILE_OPTIONS:
            raise InputError(f"{flag(option.name)} applies to sets, but --sets is not given.")
        if given and option.name in ("set_weights", "collapse_mac"):
            log.warning("%s has no effect without --sets.", flag(option.name))
