"""MatrixMarket files with a list of IDs beside them, as SAIGE writes.

After the banner and comments comes a line of sizes. The `coordinate` layout then lists a row, a column (both from 1)
and a value; `array` lists values column by column, from the diagonal down if the matrix is `symmetric`.

SciPy parses the usual file. It reads `0,5` as 0 and refuses R's `1e+05` as an index, so others go line by line.
"""

import io
import logging
import re
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.io import mmread

from bcmap_storage.errors import InputError
from bcmap_storage.kinship.entries import Collector, Entries
from bcmap_storage.kinship.people import People, read_id_list, require_everyone
from bcmap_storage.kinship.request import Request
from bcmap_storage.kinship.rows import Row, parse_index, parse_value, read_rows, wrong_width
from bcmap_storage.kinship.scale import factor_from_entries
from bcmap_storage.locations import Location, input_file
from bcmap_storage.text.lines import numbered_lines, quote, trim

log = logging.getLogger("bcmap.storage")

_ID_SUFFIXES = (".sampleIDs.txt", ".id", ".ids", ".id.txt", ".ids.txt", ".samples", ".samples.txt")
_ENTRIES = re.compile(rb"(?:\d+[ \t]+\d+[ \t]+-?\d*\.?\d+(?:[eE][-+]?\d+)?\r?\n)*+")


def banner(location: Location, encoding: str | None) -> list[str] | None:
    """The words after `%%MatrixMarket`, if the file starts with that."""
    words = next((line for _, line in numbered_lines(location, encoding) if trim(line)), "").lower().split()
    return words[1:] if words[:1] == ["%%matrixmarket"] else None


def read_matrix_market(location: Location, request: Request) -> np.ndarray | sparse.csr_array:
    full, general = _layout(location, request.encoding)
    people = read_id_list(_id_list(location), request.encoding)
    positions, size = people.positions(request), len(people)
    rows = read_rows(location, request.encoding, 2)
    declared = _sizes(location, head := next(rows, None), people, 2 if full else 3)
    require_everyone(people, positions, request, "Compute the matrix with them")
    if full:
        request.require_dense(location)
    expected = declared[2] if not full else size**2 if general else size * (size + 1) // 2
    entries = None if full or head is None else _with_scipy(location, request, head[0], size, expected)
    if entries is None:
        entries = _line_by_line(location, request, rows, expected, _cells(size, general) if full else None, positions)
    distinct = entries.among(positions).distinct(request, "both" if general else "either")
    return distinct.matrix(request, factor_from_entries(entries, request.scale))


def _with_scipy(location: Location, request: Request, line: int, size: int, count: int) -> Entries | None:
    """The entries after the `line` of sizes. Declared general, they come back as listed, so their lines are known."""
    request.require(4 * location.size(), f"Reading {location}", "list only related pairs")
    if (body := location.read().split(b"\n", line)[-1]).count(b"\n") != count or not _ENTRIES.fullmatch(body):
        return None
    try:
        found = mmread(
            io.BytesIO(b"%%%%MatrixMarket matrix coordinate real general\n%d %d %d\n" % (size, size, count) + body)
        )
    except (ValueError, OverflowError):
        return None
    return Entries(location, line + 1 + np.arange(count), *np.array(found.coords, np.int64), found.data)  # type: ignore[call-arg]


def _line_by_line(
    location: Location,
    request: Request,
    rows: Iterator[Row],
    expected: int,
    cells: Iterator | None,
    positions: np.ndarray,
) -> Entries:
    collector, count, full, size = Collector(location, request), 0, cells is not None, len(positions)
    analysed = (positions >= 0).tolist()
    for count, (line, fields) in enumerate(rows, 1):
        if len(fields) != (1 if full else 3):
            raise wrong_width(location, (line, fields), "expected a value" if full else "expected row, column, value")
        if count > expected:
            raise InputError(f"{location}, line {line}: more than the {expected:,} entries that the file declares.")
        first, second = next(cells) if cells else (parse_index(location, line, text, 1, size) for text in fields[:2])
        if not full or (analysed[first] and analysed[second]):
            collector.add(line, first, second, parse_value(location, line, fields[-1]))
    if count < expected:
        raise InputError(f"{location}: {count:,} entries of the {expected:,} that it declares. It is cut short.")
    return collector.entries()


def _layout(location: Location, encoding: str | None) -> tuple[bool, bool]:
    """Whether the layout is `array`, and whether both triangles are listed."""
    match words := banner(location, encoding):
        case ["matrix", "coordinate" | "array" as layout, "real" | "double" | "integer", "symmetric" | "general" as by]:
            return layout == "array", by == "general"
    found = "has no banner" if words is None else f"is a MatrixMarket {quote(' '.join(words))}"
    raise InputError(
        f"{location}, line 1: the file {found}. Expected '%%MatrixMarket matrix coordinate real symmetric', "
        "or the same with 'array' or 'general'."
    )


def _id_list(location: Location) -> Location:
    name = location.name.removesuffix(".gz")
    stems = dict.fromkeys((name, name.rpartition(".")[0] or name, location.name))
    for candidate in (location.sibling(stem + suffix) for stem in stems for suffix in _ID_SUFFIXES):
        if candidate.is_file():
            log.info("%s: its rows are the samples in %s.", location, candidate)
            return input_file(candidate)
    raise InputError(
        f"{location}: found no list of its samples. Put their IDs, one a line in the order of the rows, in "
        f"{location.sibling(name + _ID_SUFFIXES[0])}."
    )


def _sizes(location: Location, row: Row | None, people: People, width: int) -> list[int]:
    if row is None:
        raise InputError(f"{location}: nothing follows the banner. The file is cut short.")
    line, fields = row
    if len(fields) != width or not all(text.isdecimal() and len(text) < 19 for text in fields):
        raise wrong_width(location, row, f"expected the matrix's size as {width} whole numbers")
    sizes = [int(text) for text in fields]
    if sizes[:2] != [len(people)] * 2:
        raise InputError(
            f"{location}, line {line}: the matrix is {sizes[0]:,} x {sizes[1]:,}, but {people.location} lists "
            f"{len(people):,} samples."
        )
    return sizes


def _cells(size: int, general: bool) -> Iterator[tuple[int, int]]:
    return ((row, column) for column in range(size) for row in range(0 if general else column, size))
