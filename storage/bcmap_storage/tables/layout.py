"""Finding the delimiter and the header of a text table from its first lines."""

import logging
import re
from collections import Counter
from dataclasses import dataclass

from bcmap_storage.errors import InputError
from bcmap_storage.tables.header import is_header, no_id_column
from bcmap_storage.text.lines import DELIMITERS, WHITESPACE, split_fields

log = logging.getLogger("bcmap.storage")

_ROWS_COMPARED = 20
_EXCEL_HINT = re.compile(r"sep=.\s*")


@dataclass(frozen=True)
class Layout:
    """`header_index` counts the lines searched, or is -1 for no header. `fields` has one for each field of a row."""

    delimiter: str
    header_index: int
    fields: list[str]


def find_layout(description: str, lines: list[str], id_column: str | None) -> Layout:
    """The header is the first line that, split at some delimiter, names an ID column and is as wide as the rows."""
    if not lines:
        raise InputError(f"{description}: the file is empty.")
    misfit = in_words = None
    for index, line in enumerate(lines):
        if line.startswith("##") or _EXCEL_HINT.fullmatch(line):
            continue
        if in_words and index > in_words.header_index + _ROWS_COMPARED:
            break
        for delimiter in DELIMITERS:
            fields = _header_fields(line, delimiter)
            if len(fields) < 2 or not is_header(fields, id_column):
                continue
            following = [row for row in lines[index + 1 : index + 1 + _ROWS_COMPARED] if not row.startswith("#")]
            rows = [split_fields(row, delimiter) for row in following]
            if 2 * sum(_fits(row, fields) for row in rows) >= len(rows):
                layout = Layout(delimiter, index, fields)
                if delimiter != WHITESPACE:
                    if in_words is None or _is_title(lines[in_words.header_index], delimiter):
                        return layout
                elif in_words is None or lines[in_words.header_index].startswith("# "):
                    in_words = layout  # Perhaps a title that mentions "ID", with the header still to come.
            elif in_words is None and _has_row_names(following, rows, fields, delimiter):
                log.warning("%s: rows have one field more than the header; taking the first as row names.", description)
                return Layout(delimiter, index, ["", *fields])
            elif misfit is None or (misfit.delimiter == WHITESPACE and delimiter != WHITESPACE):
                misfit = Layout(delimiter, index, fields)
    if found := in_words or misfit:  # Reading a misfit stops at the first row of another width, and names it.
        return found
    usual = _usual_layout(lines)
    if id_column is not None and re.fullmatch(r"column_\d+", id_column):
        return _without_id_heading(description, usual)
    raise no_id_column(description, usual.fields, id_column)


def _header_fields(line: str, delimiter: str) -> list[str]:
    if delimiter != WHITESPACE and delimiter not in line:
        return []
    return split_fields(line.removeprefix("# ") if delimiter == WHITESPACE else line, delimiter)


def _is_title(line: str, delimiter: str) -> bool:
    return sum(map(bool, split_fields(line, delimiter))) == 1


def _fits(row: list[str], fields: list[str]) -> bool:
    return not any(row[len(fields) :]) and not any(fields[len(row) :])


def _has_row_names(lines: list[str], rows: list[list[str]], fields: list[str], delimiter: str) -> bool:
    """Whether this is the output of R's `write.table`, which gives its row names no heading."""
    if any(len(row) != len(fields) + 1 for row in rows):
        return False
    first = [row[0] for row in rows]
    if len(set(first)) < len(first) or len({tuple(row[1:3]) for row in rows}) < len(rows):
        return False
    numbered = first == [str(number) for number in range(1, len(rows) + 1)]
    if delimiter != ",":  # There, the extra field may be the half of a number with a decimal comma.
        numbered = all(map(str.isdigit, first)) or all(row[0] in row[1:3] for row in rows)
    return numbered or all(line.startswith('"') and '"' in line[len(first[i]) + 2 :] for i, line in enumerate(lines))


def _usual_layout(lines: list[str]) -> Layout:
    """The first line of the usual width, or the one above it if that has a field less, as R's headers do."""
    for delimiter in DELIMITERS:
        rows = [split_fields(line, delimiter) for line in lines[:_ROWS_COMPARED]]
        width = Counter(map(len, reversed(rows))).most_common(1)[0][0]
        if width > 1:
            index = next(index for index, row in enumerate(rows) if len(row) == width)
            if index and len(rows[index - 1]) == width - 1 and not lines[index - 1].startswith("#"):
                return Layout(delimiter, index - 1, ["", *rows[index - 1]])
            return Layout(delimiter, index, rows[index])
    return Layout(WHITESPACE, 0, lines[:1])


def _without_id_heading(description: str, usual: Layout) -> Layout:
    """For an ID column given by its number: R's row names, or a file without a header."""
    if not usual.fields[0]:
        return usual
    log.info("%s: read as a table without a header. Its columns are column_1, column_2 and so on.", description)
    return Layout(usual.delimiter, -1, [f"column_{number}" for number in range(1, len(usual.fields) + 1)])
