"""The genes, sets and top variants as a workbook. Its cells have types, so no name becomes a formula or a date."""

import io
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

from bcmap.association.omnibus import OMNIBUS
from bcmap.exports.source import Source
from bcmap.report.peaks import SUGGESTIVE
from bcmap.results.schema import GENES, SETS
from bcmap_storage.zarr_io.arrays import Array

NAME = "top_results.xlsx"
MAX_ROWS = 100_000
_MAX_CELLS = 2_000_000


def workbook(source: Source) -> tuple[bytes, dict[str, tuple[int, int]]]:
    """The file, and for each sheet the number of its rows and of those that qualified."""
    sheets = {"variants": (source.columns, ["neg_log_10_p_value", OMNIBUS.name], SUGGESTIVE)}
    for table in (SETS, GENES):
        if fields := [field for field in table.fields(source.traits) if field.array in source.arrays]:
            sheets[f"{table.dimension}s"] = fields, [f"{table.dimension}_neg_log_10_p_value"], -np.inf
    book, counts = Workbook(write_only=True), {}
    for title, (columns, headlines, threshold) in sheets.items():
        tests = [source.arrays[name] for name in headlines if name in source.arrays]
        rows, order, total = _strongest(tests, threshold, min(MAX_ROWS, _MAX_CELLS // len(columns)))
        arrays = {name: source.arrays[name].take(rows)[order] for name in {column.array for column in columns}}
        values = [column.of(arrays[column.array]).tolist() for column in columns]
        _fill(book.create_sheet(title), [column.heading for column in columns], zip(*values, strict=True))
        counts[title] = len(rows), total
    book.save(buffer := io.BytesIO())
    return buffer.getvalue(), counts


def _strongest(tests: Sequence[Array], threshold: float, limit: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Up to `limit` ascending rows that reach `threshold` in some test, their order by strength, and how many do."""
    rows, values, total = np.empty(0, np.int64), np.empty(0), 0
    for index, chunks in enumerate(zip(*(test.chunks() for test in tests), strict=True)):
        chunk = np.nan_to_num(np.fmax.reduce(chunks), nan=-1)
        found = np.flatnonzero(chunk >= threshold)
        rows, values = np.r_[rows, index * tests[0].chunk_rows + found], np.r_[values, chunk[found]]
        best = np.sort(np.argsort(-values, kind="stable")[:limit])
        rows, values, total = rows[best], values[best], total + len(found)
    return rows, np.argsort(-values, kind="stable"), total


def _fill(sheet: Any, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    def cell(value: Any) -> Any:
        if not isinstance(value, str):
            return value if math.isfinite(value) else None
        typed = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\N{REPLACEMENT CHARACTER}", value))
        typed.data_type, typed.number_format = "s", "@"
        return typed if value else None

    sheet.freeze_panes = "A2"
    sheet.append([cell(heading) for heading in header])
    for row in rows:
        sheet.append([cell(value) for value in row])
