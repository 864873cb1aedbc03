"""Which rows of the store a scan, a set or a named variant means."""

import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bcmap.errors import InputError
from bcmap.options import Model, Tests
from bcmap.selection.given import GivenSets, MatchedFiles, given_sets
from bcmap.selection.lookup import contig_examples, match_variants, rows_in_regions
from bcmap.selection.membership import Members, ResolvedSet, listed_members, region_members
from bcmap_storage.genotypes.contigs import find_contig
from bcmap_storage.sets import ListedSets, Region, SetLabel
from bcmap_storage.store.reader import VariantTable
from bcmap_storage.text.lists import read_variant_ids

log = logging.getLogger("bcmap")

MAX_SET_VARIANTS = 50_000
_WHOLE_CONTIG = 2**62


@dataclass(frozen=True)
class Selection:
    """The rows to scan, ascending. `rows` is None for all, so that a whole genome takes no memory."""

    size: int
    rows: np.ndarray | None = None

    def part(self, start: int, stop: int) -> np.ndarray:
        return np.arange(start, min(stop, self.size)) if self.rows is None else self.rows[start:stop]

    def contains(self, rows: np.ndarray) -> np.ndarray:
        if self.rows is None:
            return np.ones(len(rows), bool)
        return self.rows[np.minimum(np.searchsorted(self.rows, rows), self.size - 1)] == rows


def parse_region(text: str) -> Region | None:
    match = re.fullmatch(r"(.+):(\d+)(?:-(\d+))?", text, re.ASCII)
    return Region(match[1], int(match[2]), int(match[3] or match[2])) if match else None


def select_variants(table: VariantTable, tests: Tests, encoding: str | None) -> Selection:
    """The variants that pass each of --chr, --region and --extract."""
    filters = []
    regions = {"--chr": [Region(name, 0, _WHOLE_CONTIG) for name in tests.chr], "--region": []}
    for text in tests.region:
        if (region := parse_region(text)) is None or region.start > region.end:
            raise InputError(f"--region {text!r}: expected CHROMOSOME:START-END, such as 7:48000000-51000000.")
        regions["--region"].append(region)
    for option, listed in regions.items():
        for region in listed:
            if find_contig(region.contig, table.contigs, table.autosomes) is None:
                raise InputError(
                    f"{option}: no chromosome {region.contig!r}. The genotypes have {contig_examples(table)}."
                )
        if listed:
            filters.append(np.concatenate(rows_in_regions(table, listed)))
    if tests.extract is not None:
        matches = match_variants(table, sorted(read_variant_ids(tests.extract, encoding)))
        file = tests.extract if len(matches.rows) else f"No variant passes --extract {tests.extract}"
        matches.report(table, file, "all scanned")
        filters.append(matches.rows)
    if not filters:
        return Selection(len(table))
    rows = np.unique(filters[0])
    for other in filters[1:]:
        rows = np.intersect1d(rows, other)
    if not len(rows):
        raise InputError("No variant passes --chr, --region and --extract.")
    return Selection(len(rows), rows)


@dataclass(frozen=True)
class MarkerLists:
    """The names in the files of --kinship-extract and --kinship-exclude."""

    model: Model
    extract: list[str] | None
    exclude: list[str] | None

    @classmethod
    def read(cls, model: Model) -> "MarkerLists":
        files = model.kinship_extract, model.kinship_exclude
        return cls(model, *(None if file is None else sorted(read_variant_ids(file, model.encoding)) for file in files))

    def filter_for(self, table: VariantTable) -> Callable[[np.ndarray], np.ndarray]:
        """Tells which of some rows may measure kinship."""

        def rows_of(names: list[str], file: object, if_several: str) -> np.ndarray:
            matches = match_variants(table, names)
            matches.report(table, file, if_several)
            return matches.rows

        wanted = None if self.extract is None else rows_of(self.extract, self.model.kinship_extract, "all used")
        barred = rows_of(self.exclude, self.model.kinship_exclude, "all left out") if self.exclude else np.empty(0)
        return lambda rows: (True if wanted is None else np.isin(rows, wanted)) & ~np.isin(rows, barred)


def named_variants(table: VariantTable, names: Sequence[str]) -> np.ndarray:
    """The one row that each name means, as an ID, as CHROMOSOME:POSITION:REF:ALT or as CHROMOSOME:POSITION."""
    found, rows = match_variants(table, list(names)), []
    for place, name in enumerate(names):
        matches = found.rows[found.places == place]
        if not len(matches) and (region := parse_region(name)):
            matches = rows_in_regions(table, [region])[0]
        if len(matches) != 1:
            raise InputError(f"--condition: {len(matches) or 'no'} variants have the ID or position {name!r}.")
        rows.append(matches[0])
    return np.array(rows)


def resolve_sets(
    table: VariantTable,
    tests: Tests,
    selection: Selection,
    loco_of_contig: np.ndarray,
    encoding: str | None,
    given: GivenSets | None = None,
) -> list[ResolvedSet]:
    """The sets of --sets, in the file's order. A set on several chromosomes uses the whole-genome weights.

    `given` is the result of `given_sets`, if the caller has it.
    """
    given = given or given_sets(tests, encoding)
    files = given.matched(table)
    if isinstance(given.sets, ListedSets):
        labels = given.sets.labels
        members = listed_members(table, given.sets, files.row_of_entry, selection.contains, tests.sets)
    elif given.sets:
        labels, members = {}, region_members(table, given.sets, selection.contains, tests.sets)
    else:
        return []
    loco_groups = loco_of_contig.astype(np.int32)[table.arrays["contig"].read()] if loco_of_contig.any() else None
    resolved = [
        _resolve(one, labels.get(one[0]) or SetLabel(one[0]), given.cutoffs, loco_groups, files) for one in members
    ]
    _report_gaps(tests, resolved)
    return resolved


def _resolve(
    members: Members, label: SetLabel, cutoffs: tuple[str, ...], loco_groups: np.ndarray | None, files: MatchedFiles
) -> ResolvedSet:
    name, rows, weights = members
    frequencies = None if files.frequencies is None else files.frequencies.of(rows)
    labelled = partial(
        ResolvedSet, gene=label.gene, mask=label.mask, control=label.control, frequencies=frequencies, cutoffs=cutoffs
    )
    if not len(rows):
        return labelled(name, rows, note="no variants")
    if len(rows) > MAX_SET_VARIANTS:
        return labelled(name, rows, note=f"more than {MAX_SET_VARIANTS} variants")
    loco_group = int(loco_groups[rows[0]]) if loco_groups is not None and np.ptp(loco_groups[rows]) == 0 else 0
    return labelled(name, rows, loco_group, weights if files.weights is None else files.weights.of(rows))


def _report_gaps(tests: Tests, resolved: list[ResolvedSet]) -> None:
    if large := [members.name for members in resolved if len(members.rows) > MAX_SET_VARIANTS]:
        message = "%d sets, such as %r, have more than %d variants and are not tested. --extract can thin them."
        log.warning(message, len(large), large[0], MAX_SET_VARIANTS)
    if unweighted := sum(np.isnan(members.weights).sum() for members in resolved if members.weights is not None):
        log.warning("%s: %d members of sets have no weight and are left out of them.", tests.set_weights, unweighted)
