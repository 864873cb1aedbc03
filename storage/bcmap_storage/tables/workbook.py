"""Excel workbooks (.xlsx)."""

import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Collection, Iterator
from itertools import islice
from typing import Any

import numpy as np
import openpyxl

from bcmap_storage.errors import InputError
from bcmap_storage.locations import Location
from bcmap_storage.tables.cells import Cells, text_column
from bcmap_storage.tables.header import ROWS_SEARCHED, is_header, no_id_column, parse_header
from bcmap_storage.tables.options import TableOptions
from bcmap_storage.text.lines import listed, quote, trim


def read_workbook(location: Location, options: TableOptions, columns: Collection[str] | None) -> Cells:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions that it cannot keep.
            return _read(str(location), location.read(), options, columns)
    except (zipfile.BadZipFile, zlib.error, KeyError, OSError, SyntaxError, ValueError) as error:
        raise InputError(
            f"{location}: a zip archive, but not a readable .xlsx workbook ({error}). "
            "Unpack it, or save the table as .xlsx or text."
        ) from None


def _read(file_name: str, data: bytes, options: TableOptions, columns: Collection[str] | None) -> Cells:
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
    sheet, (header_row, fields) = _choose_sheet(file_name, book, options)
    description = f"{file_name}, sheet {quote(sheet.title)}" if len(book.worksheets) > 1 else file_name
    header = parse_header(description, fields, options.id_column)
    positions = header.positions(columns)

    numbers, formulas = [], {}
    text: dict[str, list[str]] = {name: [] for name in positions}
    for number, row in _rows(sheet):
        if number > header_row:
            numbers.append(number)
            for name, index in positions.items():
                text[name].append(_text(row[index]) if index < len(row) else "")
                if index < len(row) and row[index].data_type == "f":
                    formulas[number, name] = len(numbers) - 1
    if formulas:
        results = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)[sheet.title]
        results.reset_dimensions()
        for number, row in enumerate(results.iter_rows(), 1):
            for name, index in positions.items():
                if (number, name) in formulas:
                    if row[index].value is None and row[index].data_type == "n":
                        raise InputError(
                            f"{description}, row {number}, column {quote(name)}: a formula without a saved result. "
                            "Open the workbook in a spreadsheet program and save it again."
                        )
                    text[name][formulas[number, name]] = _text(row[index])
    return Cells(description, header, {name: text_column(text[name]) for name in text}, np.array(numbers, np.int64))


def _choose_sheet(file_name: str, book: Any, options: TableOptions) -> tuple[Any, tuple[int, list[str]]]:
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    if options.sheet is not None:
        sheets = [sheet for sheet in book.worksheets if sheet.title == options.sheet]
        if not sheets:
            raise InputError(f"{file_name}: no sheet named {quote(options.sheet)}; it has {listed(book.sheetnames)}.")
    found = [(sheet, header) for sheet in sheets if (header := _find_header(sheet, options.id_column))]
    if len(found) > 1:
        titles = listed([sheet.title for sheet, _ in found])
        raise InputError(f"{file_name}: the sheets {titles} each have a table of samples; choose one with --sheet.")
    if not found:
        starts = [[_text(cell) for cell in row] for sheet in sheets for _, row in islice(_rows(sheet), 10)]
        if not starts:
            raise InputError(f"{file_name}: the workbook is empty.")
        raise no_id_column(file_name, max(starts, key=lambda row: sum(map(bool, row))), options.id_column)
    return found[0]


def _find_header(sheet: Any, id_column: str | None) -> tuple[int, list[str]] | None:
    for number, row in islice(_rows(sheet), ROWS_SEARCHED):
        fields = [_text(cell) for cell in row]
        if any(fields[1:]) and is_header(fields, id_column):
            return number, fields
    return None


def _rows(sheet: Any) -> Iterator[tuple[int, Any]]:
    sheet.reset_dimensions()  # Some programs record too small a size, which would cut the table short.
    return ((n, row) for n, row in enumerate(sheet.iter_rows(), 1) if any(cell.value is not None for cell in row))


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
    if type(value) is int and re.fullmatch("00+", cell.number_format or ""):  # The number 7, shown as 007.
        return str(value).zfill(len(cell.number_format))
    return "" if value is None else trim(str(value))
