"""Which rows of the store a scan, a set or a named variant means."""

import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bcmap.errors import InputError
from bcmap.options import Model, Path, Tests
from bcmap.selection.given import GivenSets, MatchedFiles, given_sets
from bcmap.selection.lookup import both_sides, contig_examples, match_variants, rows_in_regions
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
    """The variants that pass each of --chr, --region, --extract and --exclude."""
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
    excluded = _excluded(table, tests.exclude, encoding)
    if not (filters or len(excluded)):
        return Selection(len(table))
    rows = np.unique(filters[0]) if filters else np.arange(len(table))
    rows = rows[~np.isin(rows, excluded)]
    for other in filters[1:]:
        rows = np.intersect1d(rows, other)
    if not len(rows):
        raise InputError("No variant passes --chr, --region, --extract and --exclude.")
    return Selection(len(rows), rows)


def _excluded(table: VariantTable, file: Path | None, encoding: str | None) -> np.ndarray:
    """One list often serves every chromosome's job, so it may well name none of these variants."""
    if file is None:
        return np.empty(0, np.int64)
    matches = match_variants(table, names := sorted(read_variant_ids(file, encoding)))
    matches.report_several(file, "all left out")
    if names and not len(matches.rows):
        log.warning("--exclude %s names none of the genotyped variants. %s", file, both_sides(table, names[:3]))
    else:
        log.info("--exclude %s names %s of the genotyped variants.", file, f"{len(np.unique(matches.rows)):,}")
    return matches.rows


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


def rows_named(table: VariantTable, names: Sequence[str]) -> list[np.ndarray]:
    """The rows that each name means, as an ID, as CHROMOSOME:POSITION:REF:ALT or as CHROMOSOME:POSITION."""
    if not names:
        return []
    found, rows = match_variants(table, list(names)), []
    for place, name in enumerate(names):
        rows.append(found.rows[found.places == place])
        if not len(rows[-1]) and (region := parse_region(name)):
            rows[-1] = rows_in_regions(table, [region])[0]
    return rows


def named_variants(table: VariantTable, names: Sequence[str]) -> list[int]:
    """The one row that each name of --condition means."""
    for name, rows in zip(names, found := rows_named(table, names), strict=True):
        if len(rows) != 1:
            way = " If other genotypes have it, give --condition to the `bcmap scan` of those." * (not len(rows))
            raise InputError(f"--condition: {len(rows) or 'no'} variants have the ID or position {name!r}.{way}")
    return [int(rows[0]) for rows in found]


def resolve_sets(
    table: VariantTable, tests: Tests, selection: Selection, encoding: str | None, given: GivenSets | None = None
) -> list[ResolvedSet]:
    """The sets of --sets, in the file's order. `given` is the result of `given_sets`, if the caller has it."""
    given = given or given_sets(tests, encoding)
    files = given.matched(table)
    if isinstance(given.sets, ListedSets):
        labels = given.sets.labels
        members = listed_members(table, given.sets, files.row_of_entry, selection.contains, tests.sets)
    elif given.sets:
        labels, members = {}, region_members(table, given.sets, selection.contains, tests.sets)
    else:
        return []
    resolved = [_resolve(one, labels.get(one[0]) or SetLabel(one[0]), given.cutoffs, files) for one in members]
    _report_gaps(tests, resolved)
    return resolved


def in_loco_groups(sets: list[ResolvedSet], table: VariantTable, loco_of_contig: np.ndarray) -> list[ResolvedSet]:
    """A set on several chromosomes keeps the whole genome's weights."""
    if not (sets and loco_of_contig.any()):
        return sets
    groups = loco_of_contig.astype(np.int32)[table.arrays["contig"].read()]
    return [
        one if one.note or np.ptp(groups[one.rows]) else replace(one, loco_group=int(groups[one.rows[0]]))
        for one in sets
    ]


def _resolve(members: Members, label: SetLabel, cutoffs: tuple[str, ...], files: MatchedFiles) -> ResolvedSet:
    name, rows, weights = members
    frequencies = None if files.frequencies is None else files.frequencies.of(rows)
    labelled = partial(
        ResolvedSet, gene=label.gene, mask=label.mask, control=label.control, frequencies=frequencies, cutoffs=cutoffs
    )
    if not len(rows):
        return labelled(name, rows, note="no variants")
    if len(rows) > MAX_SET_VARIANTS:
        return labelled(name, rows, note=f"more than {MAX_SET_VARIANTS} variants")
    return labelled(name, rows, weights=weights if files.weights is None else files.weights.of(rows))


def _report_gaps(tests: Tests, resolved: list[ResolvedSet]) -> None:
    if large := [members.name for members in resolved if len(members.rows) > MAX_SET_VARIANTS]:
        message = "%d sets, such as %r, have more than %d variants and are not tested. --extract can thin them."
        log.warning(message, len(large), large[0], MAX_SET_VARIANTS)
    if unweighted := sum(np.isnan(members.weights).sum() for members in resolved if members.weights is not None):
        log.warning("%s: %d members of sets have no weight and are left out of them.", tests.set_weights, unweighted)
