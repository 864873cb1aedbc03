"""The sets and the top variants as a workbook. Its cells have types, so no name is taken for a formula or a date."""

import io
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

from bcmap.exports.source import Source
from bcmap.report.loci import SUGGESTIVE
from bcmap.results.schema import set_fields
from bcmap_storage.zarr_io.arrays import Array

NAME = "top_results.xlsx"
MAX_ROWS = 100_000
_MAX_CELLS = 2_000_000


def workbook(source: Source) -> tuple[bytes, dict[str, tuple[int, int]]]:
    """The file, and for each sheet the number of its rows and of those that qualified."""
    sheets = {"variants": (source.columns, "neg_log_10_p_value", SUGGESTIVE)}
    if "set" in source.arrays:
        sheets["sets"] = [f for f in set_fields() if f.array in source.arrays], "set_neg_log_10_p_value", -np.inf
    book, counts = Workbook(write_only=True), {}
    for title, (columns, headline, threshold) in sheets.items():
        rows, order, total = _strongest(source.arrays[headline], threshold, min(MAX_ROWS, _MAX_CELLS // len(columns)))
        arrays = {name: source.arrays[name].take(rows)[order] for name in {column.array for column in columns}}
        values = [column.of(arrays[column.array]).tolist() for column in columns]
        _fill(book.create_sheet(title), [column.heading for column in columns], zip(*values, strict=True))
        counts[title] = len(rows), total
    book.save(buffer := io.BytesIO())
    return buffer.getvalue(), counts


def _strongest(headline: Array, threshold: float, limit: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Up to `limit` ascending rows that reach `threshold`, their order by strength, and how many reach it."""
    rows, values, total = np.empty(0, np.int64), np.empty(0), 0
    for index in range(headline.n_chunks):
        chunk = np.nan_to_num(headline.read_chunk(index), nan=-1)
        found = np.flatnonzero(chunk >= threshold)
        rows, values = np.r_[rows, index * headline.chunk_rows + found], np.r_[values, chunk[found]]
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
