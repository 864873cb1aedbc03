"""The rows and weights of each set that a file defines."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from bcmap.errors import InputError
from bcmap.selection.lookup import contig_codes, contig_examples, match_variants, parts_of_x, rows_in_regions
from bcmap_storage.genotypes.contigs import canonical_contig
from bcmap_storage.sets import ListedSets, Region, VariantSet
from bcmap_storage.store.reader import VariantTable

log = logging.getLogger("bcmap")

Members = tuple[str, np.ndarray, np.ndarray | None]
"""A set's name, its ascending rows, and their weights if its file has them."""

Keep = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class ResolvedSet:
    """Ascending rows of the store. A set with a `note` is not tested.

    `weights` and minor allele `frequencies` come from files, if any were given, and are NaN for rows that those lack.
    A set under a `mask` is one of several of its `gene`. A `control` mask does not count toward the gene's p-value.
    The set is tested at each of its `cutoffs`, which are decimals or `singleton`, or whole if it has none.
    A row's grade is the number of the gene's masks that have it, if there are several.
    """

    name: str
    rows: np.ndarray
    loco_group: int = 0
    weights: np.ndarray | None = None
    note: str = ""
    gene: str = ""
    mask: str = ""
    control: bool = False
    frequencies: np.ndarray | None = None
    cutoffs: tuple[str, ...] = ()
    grades: np.ndarray | None = None


def region_members(table: VariantTable, sets: list[VariantSet], keep: Keep, file: object) -> Iterator[Members]:
    """Where the store is sorted, the sets' rows are views of one array, however much they overlap."""
    regions = _regions(table, sets)
    _report_contigs(table, regions, file)
    found = iter(rows_in_regions(table, [region for some in regions for region in some], keep))
    for one, some in zip(sets, regions, strict=True):
        parts = [rows for _ in some if len(rows := next(found))] or [np.empty(0, np.int64)]
        is_sorted = len(parts) == 1 and (parts[0][1:] > parts[0][:-1]).all()
        yield one.name, parts[0] if is_sorted else np.unique(np.concatenate(parts)), None


def rows_of_regions(table: VariantTable, sets: list[VariantSet]) -> list[np.ndarray]:
    """The rows of every region of every set."""
    return rows_in_regions(table, [region for some in _regions(table, sets) for region in some])


def _regions(table: VariantTable, sets: list[VariantSet]) -> list[tuple[Region, ...]]:
    x = [table.contigs[code] for code in parts_of_x(table)]
    return [_with_parts_of_x(one.regions, x) if one.is_gene else one.regions for one in sets]


def _with_parts_of_x(regions: tuple[Region, ...], x: list[str]) -> tuple[Region, ...]:
    if not x or canonical_contig(regions[0].contig) != "X":
        return regions
    return tuple(replace(region, contig=name, accession="") for region in regions for name in x)


def _report_contigs(table: VariantTable, regions: list[tuple[Region, ...]], file: object) -> None:
    codes = contig_codes(table, (region for some in regions for region in some))
    if unknown := sorted({name for (name, _), code in codes.items() if code is None}, key=lambda n: (len(n), n)):
        lost = sum(any(codes[region.contig, region.accession] is None for region in some) for some in regions)
        message = "%s: the genotypes have no chromosome %s, where %d of its %d sets lie. They have %s."
        some_unknown = ", ".join(unknown[:10]) + (", ..." if len(unknown) > 10 else "")
        log.warning(message, file, some_unknown, lost, len(regions), contig_examples(table))


def listed_members(
    table: VariantTable, sets: ListedSets, row_of_entry: np.ndarray, keep: Keep, file: object
) -> Iterator[Members]:
    """A variant that a set names twice counts once."""
    row_of_entry = np.where(keep(row_of_entry), row_of_entry, -1)
    for name, listed in sets.members.items():
        entries = listed[row_of_entry[listed] >= 0]
        entries = entries[np.argsort(row_of_entry[entries], kind="stable")]
        rows, weights = row_of_entry[entries], None if sets.weights is None else sets.weights[entries]
        if weights is None or np.isnan(weights).all():
            yield name, rows[np.diff(rows, prepend=-1) > 0], None
        else:
            yield name, *_distinct(table, rows, weights, f"{file}, set {name!r}")


@dataclass(frozen=True, eq=False)
class RowValues:
    """A file's numbers for ascending rows."""

    rows: np.ndarray
    values: np.ndarray

    def of(self, rows: np.ndarray) -> np.ndarray:
        """NaN for a row without a value."""
        places = self.rows.searchsorted(rows)
        known = self.rows.searchsorted(rows, "right") > places
        values = np.full(len(rows), np.nan)
        values[known] = self.values[places[known]]
        return values


def file_weights(table: VariantTable, named: dict[str, float], file: object) -> RowValues:
    rows = single_rows(table, list(named), file)
    order = np.argsort(rows)[np.count_nonzero(rows < 0) :]
    return RowValues(*_distinct(table, rows[order], np.array(list(named.values()))[order], str(file)))


def single_rows(
    table: VariantTable, names: pa.Array | list[str], file: object, *, by_position: bool = False
) -> np.ndarray:
    matches = match_variants(table, names, by_position=by_position)
    matches.report(table, file, "left out")
    return matches.single_rows()


def _distinct(table: VariantTable, rows: np.ndarray, weights: np.ndarray, place: str) -> tuple[np.ndarray, np.ndarray]:
    """Each of the sorted `rows` once, with its weight."""
    first = np.diff(rows, prepend=-1) > 0
    if len(clash := rows[~first & (weights != np.roll(weights, 1))]):
        variant = table.take(clash[:1])
        raise InputError(
            f"{place}: the variant {variant.id[0]!r} at {variant.contig[0]}:{variant.position[0]} has two weights."
        )
    return rows[first], weights[first]
