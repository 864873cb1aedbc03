"""Matching the rows of a table to genotyped samples, by ID and never by order."""

import logging
import re
from collections import Counter
from collections.abc import Iterable
from decimal import Decimal

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.sources.base import Samples
from bcmap_storage.tables.numbered import is_numbered
from bcmap_storage.tables.table import Table
from bcmap_storage.text.lines import composed, listed, quote

log = logging.getLogger("bcmap.storage")

_WHOLE_FLOAT = re.compile(r"\d+\.0+|\d(\.\d+)?e\+\d\d")  # As pandas and R write them, with every digit kept.
_ROUNDED = re.compile(r"\d([.,]\d+)?E\+\d+$")


def match_samples(samples: Samples, table: Table, *, partial: bool = False) -> np.ndarray:
    """For each genotyped sample, its row in the table or -1. A `partial` table is meant to cover only some."""
    rows, genotyped, tabled, by_family = _match(samples, table)
    if is_numbered(samples):
        _check_row_numbers(table, rows)
    written = table.sample_id[rows[rows >= 0]]
    if floats := list(filter(_WHOLE_FLOAT.fullmatch, written[written != samples.id[rows >= 0]])):
        message = "%s: %d IDs that were saved as decimal numbers, such as %s, are matched as whole numbers."
        log.warning(message, table.description, len(floats), quote(floats[0]))
    _report_overlap(table.description, genotyped, tabled, rows, "FID and IID" if by_family else "ID", partial)
    if not by_family:
        _check_families(samples, table, rows)
    return rows


def rows_of_samples(samples: Samples, table: Table) -> np.ndarray:
    """`match_samples` without its report."""
    return _match(samples, table)[0]


def _match(samples: Samples, table: Table) -> tuple[np.ndarray, list[str], list[str], bool]:
    """Once any IID repeats, IIDs only number people within families, so all samples are matched by FID and IID."""
    genotyped = composed(samples.id)
    tabled = _without_floats(composed(table.sample_id), genotyped)
    by_family = False
    if table.family_id is not None and (len(set(genotyped)) < len(genotyped) or len(set(tabled)) < len(tabled)):
        by_family = True
        ours = composed(samples.family_id)
        theirs = _without_floats(composed(table.family_id), ours)
        genotyped = [f"{family}\t{one}" for family, one in zip(ours, genotyped, strict=True)]
        tabled = [f"{family}\t{one}" for family, one in zip(theirs, tabled, strict=True)]

    row_of: dict[str, int] = {}
    for row, key in enumerate(tabled):
        if (first := row_of.setdefault(key, row)) != row:
            raise InputError(
                f"{table.description}: sample {example_ids([key])} is on both {table.cells.place(first)} and "
                f"{table.cells.place(row)}. {_rounded([key]) or 'Keep one row for each sample.'}"
            )
    for key, count in Counter(genotyped).items():
        if count > 1 and key in row_of:
            remedy = "Give them distinct IDs" if by_family else "Add an FID column that tells them apart"
            raise InputError(
                f"{table.description}: {count} genotyped samples have the ID {example_ids([key])}. {remedy}."
            )

    return np.array([row_of.get(key, -1) for key in genotyped], np.int64), genotyped, tabled, by_family


def _without_floats(tabled: list[str], genotyped: list[str]) -> list[str]:
    """A column of whole numbers that went through floats, as `1001.0` or R's `1e+05`, in the genotypes' spelling."""
    others = [one for one in tabled if not one.isdigit()]
    if not others or not all(map(_WHOLE_FLOAT.fullmatch, others)):
        return tabled
    known = set(genotyped)
    whole = {one: f"{Decimal(one).normalize():f}" for one in others if one not in known}
    return [whole[one] if whole.get(one) in known else one for one in tabled]


def _rounded(tabled: list[str]) -> str:
    for key in filter(_ROUNDED.search, tabled):
        return f"A spreadsheet has rounded IDs such as {example_ids([key])}. Save the original with the IDs as text."
    return ""


def _check_row_numbers(table: Table, rows: np.ndarray) -> None:
    """IDs that count from 1 would otherwise each match the next person."""
    if rows[0] < 0 or np.count_nonzero(rows >= 0) < len(table):
        raise InputError(
            f"{table.description}: its IDs, such as {example_ids(table.sample_id[:3])}, cannot be matched to genotypes "
            f"that have none and go by their row numbers, 0 to {len(rows) - 1}. Label the genotypes, as in "
            "pandas.DataFrame(genotypes, index=ids), or drop the table's IDs if its rows are in the same order."
        )


def _report_overlap(
    description: str, genotyped: list[str], tabled: list[str], rows: np.ndarray, by: str, partial: bool
) -> None:
    matched = int(np.count_nonzero(rows >= 0))
    only_genotyped = [genotyped[index] for index in np.flatnonzero(rows < 0)]
    only_tabled = [tabled[index] for index in np.setdiff1d(np.arange(len(tabled)), rows)]
    examples = f"Only in the genotypes: {example_ids(only_genotyped)}. Only in the table: {example_ids(only_tabled)}."
    near = _rounded(only_tabled) or near_misses(only_genotyped, only_tabled)
    if matched == 0:
        raise InputError(
            f"{description}: no {by} matches a genotyped sample. {examples} "
            + (near or "If the IDs are in another column, name it with --id-column.")
        )
    overlap = f"{matched:,} of {len(genotyped):,} genotyped samples match one of its {len(tabled):,} rows by {by}."
    if matched < min(len(genotyped), len(tabled)) / 2 or (matched < len(genotyped) / 10 and not partial):
        log.warning("%s: FEW SAMPLES MATCH: only %s %s %s", description, overlap, examples, near)
    elif near:
        log.warning("%s: %s %s", description, overlap, near)
    else:
        log.info("%s: %s", description, overlap)


def near_misses(genotyped: list[str], tabled: list[str]) -> str:
    """A sentence on unmatched IDs that a spreadsheet seems to have changed, or nothing."""
    if not genotyped or not tabled:
        return ""
    spelling = {loose_spelling(key): key for key in tabled}
    pairs = [(key, spelling[loose]) for key in genotyped if (loose := loose_spelling(key)) in spelling]
    if not pairs:
        return ""
    ours, theirs = (example_ids([key]) for key in pairs[0])
    return (
        f"{len(pairs):,} IDs do not match only because they are written differently, such as {ours} in the genotypes "
        f"and {theirs} in the table; write them alike."
    )


def _check_families(samples: Samples, table: Table, rows: np.ndarray) -> None:
    if table.family_id is None or is_numbered(samples):
        return
    ids, ours = samples.id[rows >= 0], samples.family_id[rows >= 0]
    theirs = np.array(_without_floats(table.family_id[rows[rows >= 0]].tolist(), [*ours, *ids, "0"]), object)
    differ = ours != theirs
    for families in (ours, theirs):  # These stand for no family.
        differ &= (families != ids) & (families != "0") & (families != "")
    if differ.any():
        first = differ.argmax()
        log.warning(
            "%s: %d samples matched by IID have another FID in the genotypes; for example %s has %s there and %s here.",
            *(table.description, differ.sum(), quote(ids[first]), quote(ours[first]), quote(theirs[first])),
        )


def loose_spelling(key: str) -> str:
    """Without capitals, leading zeros, a trailing .0, an exponent, or the repeat in PLINK's `A_A`."""
    if _WHOLE_FLOAT.fullmatch(key):
        key = f"{Decimal(key):f}"
    return re.sub(r"^(.+)_\1$", r"\1", re.sub(r"\b0+(?=\d)|\.0+$|[,']", "", key.casefold()))


def example_ids(keys: Iterable[str]) -> str:
    """A few IDs for a message. A key is an IID, or an FID and an IID with a tab between them."""
    return listed([key.replace("\t", " ") for key in keys], 3) or "none"
