"""Lines of kinship files as fields, and fields as numbers."""

import math
import re
from collections.abc import Iterator

from bcmap_storage.errors import InputError
from bcmap_storage.locations import Location
from bcmap_storage.text.lines import DELIMITERS, WHITESPACE, numbered_lines, quote, split_fields

Row = tuple[int, list[str]]

_SKIPPED = re.compile(r'[\s,;|"\u200b]*$|\s*(#[#\s]|#$|%)|sep=.$')
_MISSING = {"", ".", "na", "n/a", "#n/a", "null"}


def read_rows(location: Location, encoding: str | None, min_width: int) -> Iterator[Row]:
    """Numbered rows without blank lines and comments. The delimiter is one that gives the first `min_width` fields."""
    delimiter, width = "", 0
    for number, line in numbered_lines(location, encoding):
        if not delimiter:
            if _SKIPPED.match(line):
                continue
            delimiter = next((mark for mark in DELIMITERS if len(_split(line, mark)) >= min_width), WHITESPACE)
            width = len(_split(line, delimiter))
        if line[:1].isalnum() and line.isascii() and '"' not in line:  # Nearly every line; the rest is slower.
            plain = delimiter == WHITESPACE or (delimiter == "\t" and " " not in line)
            if plain and len(fields := line.split()) == width:
                yield number, fields
                continue
        if not _SKIPPED.match(line):
            fields = _split(line, delimiter)
            if delimiter == "\t" and len(fields) < width and len(words := _split(line, WHITESPACE)) == width:
                fields = words
            yield number, fields


def _split(line: str, delimiter: str) -> list[str]:
    fields = split_fields(line, delimiter)
    while fields and not fields[-1]:
        fields.pop()
    return fields


def wrong_width(location: Location, row: Row, expected: str) -> InputError:
    number, fields = row
    return InputError(f"{location}, line {number}: {len(fields)} fields in {quote(' '.join(fields))}; {expected}.")


def number_or_none(text: str) -> float | None:
    """NaN for a missing value. A comma is a decimal mark, since no relationship is in the thousands."""
    if "_" in text:
        return None
    try:
        return float(text)
    except ValueError:
        if text.casefold() in _MISSING:
            return math.nan
    try:
        return float(text.replace(",", ".").replace("−", "-"))
    except ValueError:
        return None


def parse_value(location: Location, line: int, text: str) -> float:
    if (value := number_or_none(text)) is None:
        raise InputError(f"{location}, line {line}: the value {quote(text)} is not a number.")
    return value


def parse_index(location: Location, line: int, text: str, first: int, size: int) -> int:
    """The place from 0 in a list of `size` IDs, which the file counts from `first`."""
    value = number_or_none(text)  # R writes 100000 as 1e+05.
    if value is None or not value.is_integer() or not first <= value < first + size:
        raise InputError(
            f"{location}, line {line}: the index {quote(text)} is not a whole number from {first} to "
            f"{first + size - 1}. This format counts from {first}, and the ID list has {size:,} samples."
        )
    return int(value) - first
