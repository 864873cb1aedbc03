"""Region files: chromosome, start, end and name."""

import logging
import re
from dataclasses import dataclass
from decimal import Decimal

from bcmap_storage.errors import InputError
from bcmap_storage.locations import Location
from bcmap_storage.sets.model import Region, VariantSet, checked_name
from bcmap_storage.text.lines import DELIMITERS, WHITESPACE, is_comment, numbered_lines, quote, split_fields

log = logging.getLogger("bcmap.storage")

_HEADINGS = (
    re.compile(r"(chr|chrom|chromosome|contig|seq)(name|names|id)?|chromosomescaffoldname"),
    re.compile(r"(chrom|gene|tx|region|bp|pos)?(start|begin|from)(bp|pos|position)?|bp1"),
    re.compile(r"(chrom|gene|tx|region|bp|pos)?(end|stop|to)(bp|pos|position)?|bp2"),
    re.compile(r"name|(set|gene|region|group)(name|id|symbol|stableid)?|symbol|id"),
)
_IGNORED = re.compile(r'[\s,;|"]*|(track|browser)\s[^\t]*[=:].*|(track|browser)( [a-z]+)*|sep=.')
_GROUPED = re.compile(r"[1-9]\d{0,2}([, '’\u00a0\u202f]\d{3})+|[1-9]\d{0,2}(\.\d{3}){2,}", re.ASCII)
# R writes 100000 as 1e+05, exactly. A spreadsheet's 1.23E+08 is rounded, and 1.000 may be a thousand.
_EXACT = re.compile(r"\d{1,18}(\.00?)?|\d(\.\d{1,17})?e\+?\d{1,2}", re.ASCII)
_SPREADSHEET = re.compile(r"\d\.(\d{1,17})E\+?(\d{1,2})", re.ASCII)
NUMBER_LIKE = re.compile(r"[-+]?\d[\d\s.,'’eE+]*")
_MAX_POSITION = 1 << 62
_EXPECTED = "chromosome, start, end and name"


@dataclass(frozen=True)
class _Layout:
    """`order` gives the fields of chromosome, start, end and name; `first` is the index of the first region."""

    delimiter: str
    first: int
    order: tuple[int, ...] = (0, 1, 2, 3)
    header_width: int | None = None


def read_regions(location: Location, *, zero_based: bool, encoding: str | None = None) -> list[VariantSet]:
    """Rows that share a name form one set. With `zero_based`, ranges are BED's half-open ones."""
    lines = [(number, line) for number, line in numbered_lines(location, encoding) if not _IGNORED.fullmatch(line)]
    layout = _find_layout(location, lines)
    header = split_fields(lines[layout.first - 1][1], layout.delimiter) if layout.header_width else None
    regions: dict[str, list[Region]] = {}
    for number, line in lines[layout.first :]:
        fields = split_fields(line, layout.delimiter)
        if is_comment(line) or fields == header:
            continue
        place = f"{location}, line {number}"
        _check_width(place, line, fields, layout)
        contig, start, end, name = (fields[index] for index in layout.order)
        if not contig or name in ("", ".", "NA", "#N/A"):
            raise InputError(f"{place}: the region has no {'name' if contig else 'chromosome'}: {quote(line)}.")
        regions.setdefault(checked_name(place, name), []).append(_region(place, contig, start, end, zero_based))
    if not regions:
        raise InputError(f"{location}: no regions; expected lines of {_EXPECTED}.")
    return [VariantSet(name, tuple(members)) for name, members in regions.items()]


def _find_layout(location: Location, lines: list[tuple[int, str]]) -> _Layout:
    """Titles may stand above a header. Without a header, every line must be a region or a comment."""
    for index, (number, line) in enumerate(lines[:1000]):
        rows = {delimiter: split_fields(line, delimiter) for delimiter in DELIMITERS}
        following = next((text for _, text in lines[index + 1 : index + 1000] if not text.startswith("#")), line)
        for delimiter, fields in rows.items():
            order = _order(fields)
            row = split_fields(following, delimiter)
            if order and len(row) > max(order) and (not line.startswith("#") or NUMBER_LIKE.match(row[order[1]])):
                return _Layout(delimiter, index + 1, order, len(fields))
        for delimiter, fields in rows.items():
            if not line.startswith("#") and len(fields) >= 3 and all(map(NUMBER_LIKE.fullmatch, fields[1:3])):
                above = [split_fields(text, delimiter) for _, text in lines[:index] if not text.startswith("#")]
                if len(above) == 1 and len(above[0]) >= 4 and not any(map(NUMBER_LIKE.match, above[0][:3])):
                    log.warning("%s: reading the columns from line %d on as %s.", location, number, _EXPECTED)
                    return _Layout(delimiter, index, header_width=len(above[0]))
                return _Layout(delimiter, 0)
    first = next((line for _, line in lines if not line.startswith("#")), "")
    return _Layout(next((delimiter for delimiter in DELIMITERS if delimiter in first), WHITESPACE), 0)


def _order(fields: list[str]) -> tuple[int, ...] | None:
    """Where a header puts the four columns. Of several columns that could be the name, the first is."""
    keys = [re.sub(r"[\W_]", "", field.casefold()) for field in fields]
    found = [[index for index, key in enumerate(keys) if heading.fullmatch(key)] for heading in _HEADINGS]
    if not all(found[:3]):
        return None
    order = [indices[0] for indices in found[:3]]
    names = found[3] or [index for index, key in enumerate(keys) if key and index not in order]
    return (*order, names[0]) if names else None


def _check_width(place: str, line: str, fields: list[str], layout: _Layout) -> None:
    if len(fields) <= max(layout.order):
        raise InputError(f"{place}: expected {_EXPECTED}, but found {len(fields)} fields: {quote(line)}.")
    extra = fields[layout.header_width or 4 :]
    has_strand = not layout.header_width and bool({"+", "-", "."} & set(extra[:2]))
    if any(extra) and layout.delimiter != "\t" and not has_strand:
        raise InputError(
            f"{place}: {len(fields)} fields, so a value may hold the delimiter: {quote(line)}. "
            "Quote such values, separate the fields with tabs, or add a header that names every column."
        )


def parse_range(place: str, start_text: str, end_text: str, advice: str = "Expected") -> tuple[int, int]:
    start, end = parse_position(place, "start", start_text, advice), parse_position(place, "end", end_text, advice)
    if end < start:
        raise InputError(f"{place}: the end, {end}, is before the start, {start}.")
    return start, end


def _region(place: str, contig: str, start_text: str, end_text: str, zero_based: bool) -> Region:
    start, end = parse_range(place, start_text, end_text, f"Expected {_EXPECTED}, with")
    if zero_based and end == start:
        raise InputError(
            f"{place}: {start} to {end} is empty, as a .bed file leaves out the end. "
            "If positions count from 1 and include both ends, give the file another extension."
        )
    if not zero_based and start == 0:
        raise InputError(
            f"{place}: the start is 0, but positions count from 1. Write 1, or name the file .bed if it is 0-based."
        )
    return Region(contig, start + zero_based, end)


def parse_position(place: str, what: str, text: str, advice: str) -> int:
    if len(text) < 18 and text.isascii() and text.isdigit():
        return int(text)
    digits = re.sub(r"\D", "", text) if _GROUPED.fullmatch(text) else text
    spelled_out = (match := _SPREADSHEET.fullmatch(digits)) and len(match[1]) >= int(match[2])
    if (spelled_out or _EXACT.fullmatch(digits)) and (value := Decimal(digits)) == int(value) and value < _MAX_POSITION:
        return int(value)
    raise InputError(
        f"{place}: the {what}, {quote(text)}, is not a position. "
        f"{advice} positions as whole numbers of base pairs written in full."
    )
