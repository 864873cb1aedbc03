"""Several tables with the same column, read as one: each person's cell comes from the latest table with a row for them.

Cells are merged as text and interpreted afterwards, so a table that corrects one case is not taken for a constant.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.sources.base import Samples
from bcmap_storage.tables.cells import Cells, text_column
from bcmap_storage.tables.column import missing_texts
from bcmap_storage.tables.matching import rows_of_samples
from bcmap_storage.tables.table import Table
from bcmap_storage.text.lines import normal, quote

log = logging.getLogger("bcmap.storage")

Layer = tuple[Table, np.ndarray]
"""A table with each sample's row in it, or -1."""


@dataclass(frozen=True, kw_only=True)
class _MergedCells(Cells):
    """Row i is row `row_numbers[i]`, counted from 0, of `parts[origin[i]]`."""

    parts: Sequence[Cells]
    origin: np.ndarray

    def place(self, row: int) -> str:
        part = self.parts[self.origin[row]]
        return f"{part.place(int(self.row_numbers[row]))} of {part.description}"


def merged(name: str, layers: Sequence[Layer]) -> Layer:
    """One table for the column `name`, which all `layers` have. The latest comes first."""
    if len(layers) == 1:
        return layers[0]
    origin, rows, texts = _latest_cells(name, layers)
    used, present = np.unique(origin[origin >= 0]), origin >= 0
    if len(used) <= 1:
        return layers[used[0] if len(used) else 0]
    _check_codings(name, [(layers[k][0], texts[origin == k]) for k in used])
    latest, parts = layers[0][0], [table.cells for table, _ in layers]
    delimiters = {parts[k].delimiter for k in used}
    cells = _MergedCells(
        f"{len(used)} stored tables",
        latest.cells.header,
        {normal(name): text_column(texts[present])},
        rows[present],
        delimiters.pop() if len(delimiters) == 1 else None,
        parts=parts,
        origin=origin[present],
    )
    return Table(cells, latest.options), np.where(present, np.cumsum(present) - 1, -1)


def _latest_cells(name: str, layers: Sequence[Layer]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each sample: the layer that gives its cell or -1, the row there, and the text."""
    size = len(layers[0][1])
    origin, rows, texts = np.full(size, -1), np.full(size, -1), np.full(size, "", object)
    for number, (table, own) in enumerate(layers):
        taken = (origin < 0) & (own >= 0)
        origin[taken], rows[taken], texts[taken] = number, own[taken], table.text(name).take(own[taken]).to_numpy()
    return origin, rows, texts


def _check_codings(name: str, parts: Sequence[tuple[Table, np.ndarray]]) -> None:
    """A 1 is a case beside 0 and a control beside 2, so such tables cannot be joined."""
    codings = {}
    for table, texts in parts:
        given = texts[~missing_texts(text_column(texts), name, table.options)]
        if len(given) >= 20:  # Fewer may well be counts that happen to lack a value.
            codings[frozenset({text.removesuffix(".0") for text in set(given)} - {"-9"})] = table
    if frozenset("01") in codings and frozenset("12") in codings:
        raise InputError(
            f"Column {quote(name)} is coded 0/1 in {codings[frozenset('01')].description} and 1/2 in "
            f"{codings[frozenset('12')].description}. Use one coding, or give one table for everyone."
        )


def report_corrections(table: Table, rows: np.ndarray, earlier: Sequence[Table], samples: Samples) -> None:
    """Log what `table` changes in the `earlier` tables, oldest first, and refuse it if it codes a column otherwise."""
    layers = [(old, rows_of_samples(samples, old)) for old in reversed(earlier)]
    for name in (name for name in table.value_columns if name in table.cells.text):
        if not (having := [layer for layer in layers if name in layer[0].cells.text]):
            continue
        merged(name, [(table, rows), *having])
        old, new = (_latest_cells(name, part)[2][rows >= 0] for part in (having, [(table, rows)]))
        was_missing, is_missing = (missing_texts(text_column(texts), name, table.options) for texts in (old, new))
        changed, erased = ~was_missing & ~is_missing & (old != new), ~was_missing & is_missing
        place = f"{table.description}, column {quote(name)}"
        log.info("%s: %d values added, %d replaced.", place, (was_missing & ~is_missing).sum(), changed.sum())
        if erased.any():
            first = quote(samples.id[rows >= 0][erased.argmax()])
            log.warning("%s: %d stored values become missing, such as that of %s.", place, erased.sum(), first)
