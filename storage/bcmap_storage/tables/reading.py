"""From a file, or data in memory, to a `Table` with one row for each sample."""

import logging
import os
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcmap_storage.errors import InputError
from bcmap_storage.locations import Location, input_file
from bcmap_storage.tables.cells import Cells
from bcmap_storage.tables.delimited import read_delimited
from bcmap_storage.tables.options import DEFAULT_OPTIONS, Labels, TableOptions
from bcmap_storage.tables.table import Table
from bcmap_storage.tables.typed import read_parquet
from bcmap_storage.text.lines import PADDING, quote

log = logging.getLogger("bcmap.storage")

_SUMMARY_LABEL = r"^(grand total|totals?|sum|mean|average|median|count):?$"


def read_table(
    source: Any,
    options: TableOptions = DEFAULT_OPTIONS,
    columns: Collection[str] | None = None,
    labels: Labels | None = None,
) -> Table:
    """Read delimited text, an .xlsx workbook, a Parquet file (told apart by content) or data in memory.

    Parameters
    ----------
    columns
        The only columns that will be asked for, apart from the IDs. Absent ones are an error only once asked for.
    """
    if isinstance(source, str | os.PathLike | Location):
        cells = _read_file(input_file(source), options, columns)
    else:
        from bcmap_storage.tables.memory import read_memory  # pandas and xarray are slow to import.

        cells = read_memory(source, options.id_column, columns, labels or Labels())
    trimmed = {name: pc.utf8_trim(text, PADDING) for name, text in cells.text.items()}
    return Table(_sample_rows(replace(cells, text=trimmed)), options)


def _read_file(location: Location, options: TableOptions, columns: Collection[str] | None) -> Cells:
    start = location.read(0, 5)
    if start.startswith(b"PAR1") and not start[4:].decode("latin-1").isalnum():
        return read_parquet(location, options.id_column, columns)
    if start.startswith(b"PK\x03\x04"):
        from bcmap_storage.tables.workbook import read_workbook  # openpyxl is slow to import.

        return read_workbook(location, options, columns)
    return read_delimited(location, options, columns)


def _sample_rows(cells: Cells) -> Cells:
    """Without the rows that are plainly not samples, whose values would change how a column is read."""
    ids = cells.text[cells.header.id_column]
    labels = pc.utf8_lower(pc.utf8_ltrim(ids, "#"))
    suspect = pc.or_(
        pc.is_in(labels, pa.array(["", "0", cells.header.id_column.lower()])),
        pc.match_substring_regex(labels, _SUMMARY_LABEL),
    )
    keep = np.ones(len(ids), bool)
    for row in np.flatnonzero(suspect.to_numpy()).tolist():
        values = {name: text[row].as_py() for name, text in cells.text.items()}
        if not any(values.values()):
            keep[row] = False
        elif what := _not_a_sample(cells, row, values):
            log.warning("%s, %s: skipped as %s.", cells.description, cells.place(row), what)
            keep[row] = False
    if not keep.any():
        raise InputError(f"{cells.description}: the table has a header but no samples.")
    if keep.all():
        return cells
    text = {name: column.filter(keep) for name, column in cells.text.items()}
    return replace(cells, text=text, row_numbers=cells.row_numbers[keep])


def _not_a_sample(cells: Cells, row: int, values: dict[str, str]) -> str | None:
    header, place = cells.header, f"{cells.description}, {cells.place(row)}"
    sample = values[header.id_column]
    if not sample:
        name = next(name for name, value in values.items() if value)
        raise InputError(
            f"{place}: no ID in column {quote(header.id_column)}, but column {quote(name)} has {quote(values[name])}. "
            "Fill in the ID, or remove the row if it is not a sample."
        )
    if sample == "0":
        oxford = row == 0 and header.names[0] in ("ID_1", "ID") and set(values.values()) <= set("0DCPB")
        return (
            "the column types of a .sample file"
            if oxford and (header.family_column or "D" in values.values())
            else None
        )
    if sample.lstrip("#").lower() == header.id_column.lower():
        if any(value.lstrip("#").lower() not in ("", name.lstrip("#").lower()) for name, value in values.items()):
            raise InputError(f"{place}: a second header with other columns. Keep one table in a file.")
        return "a repeat of the header"
    return f"a summary row ({quote(sample)})"
