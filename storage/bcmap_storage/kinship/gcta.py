"""GCTA's matrices, whose rows are the lines of a `.grm.id` file.

`.grm.bin` is the lower triangle with the diagonal, row by row, in little-endian float32. `.grm.sp` is text: a row and
a column, counted from 0, and a value. `.grm.gz` is the triangle as text: a row and a column, counted from 1, the
number of markers, and a value.
"""

import numpy as np
from scipy import sparse

from bcmap_storage.errors import InputError
from bcmap_storage.kinship.entries import Collector, check_row, checked_dense
from bcmap_storage.kinship.people import People, read_id_list, require_everyone
from bcmap_storage.kinship.request import Request
from bcmap_storage.kinship.rows import parse_index, parse_value, read_rows, wrong_width
from bcmap_storage.kinship.scale import factor_from_diagonal, factor_from_entries
from bcmap_storage.locations import Location, input_file
from bcmap_storage.text.lines import quote


def read_dense(location: Location, request: Request) -> np.ndarray:
    people, positions = _people(location, request)
    _check_size(location, people)
    request.require_dense(location)
    rows = np.flatnonzero(positions >= 0)
    places = positions[rows]
    matrix, diagonal = np.empty((request.n, request.n)), np.empty(request.n)
    with location.open() as file:
        for rank, row in enumerate(rows.tolist()):
            file.seek(_triangle_bytes(row))
            values = np.frombuffer(file.read(4 * (row + 1)), "<f4")[rows[: rank + 1]]
            others = places[: rank + 1]
            diagonal[rank] = values[-1]
            check_row(location, request, values, others, diagonal[: rank + 1])
            matrix[places[rank], others] = matrix[others, places[rank]] = values
    matrix *= factor_from_diagonal(location, diagonal, request.scale)
    return matrix


def read_sparse(location: Location, request: Request) -> np.ndarray | sparse.csr_array:
    people, positions = _people(location, request)
    collector, size = Collector(location, request), len(people)
    for line, fields in read_rows(location, request.encoding, 3):
        if len(fields) != 3:
            raise wrong_width(location, (line, fields), "a .grm.sp file has 3 (row, column, value)")
        first, second = parse_index(location, line, fields[0], 0, size), parse_index(location, line, fields[1], 0, size)
        collector.add(line, first, second, parse_value(location, line, fields[2]))
    entries = collector.entries()
    # The last person need not be analysed, but shows whether the ID list is too long.
    lacking = np.setdiff1d(np.append(np.flatnonzero(positions >= 0), size - 1), entries.first[entries.on_diagonal])
    if len(lacking):
        raise InputError(
            f"{location}: no diagonal entry for index {lacking[0]}, {quote(list(people.numbers)[lacking[0]][1])}. "
            f"The file is cut short, or does not belong with {people.location}."
        )
    return entries.among(positions).distinct(request).matrix(request, factor_from_entries(entries, request.scale))


def is_listed_triangle(location: Location, encoding: str | None) -> bool:
    fields = next(read_rows(location, encoding, 3), (0, []))[1]
    return location.name.endswith((".grm", ".grm.gz")) and len(fields) == 4 and fields[:2] == ["1", "1"]


def read_listed_triangle(location: Location, request: Request) -> np.ndarray:
    people, positions = _people(location, request)
    request.require_dense(location)
    matrix, size, places = np.empty((request.n, request.n)), len(people), positions.tolist()
    row = column = 0
    for line, fields in read_rows(location, request.encoding, 4):
        if len(fields) != 4:
            raise wrong_width(location, (line, fields), "a .grm.gz file has 4 (row, column, markers, value)")
        if (row, column) != tuple(parse_index(location, line, text, 1, size) for text in fields[:2]):
            raise InputError(
                f"{location}, line {line}: expected row {row + 1} and column {column + 1} of the triangle."
            )
        if (first := places[row]) >= 0 and (second := places[column]) >= 0:
            matrix[first, second] = matrix[second, first] = parse_value(location, line, fields[3])
        row, column = (row + 1, 0) if column == row else (row, column + 1)
    if row < size:
        raise InputError(
            f"{location}: it has {row:,} whole rows, and {people.location} {size:,} samples. It is cut short."
        )
    matrix *= factor_from_diagonal(location, checked_dense(location, request, matrix).diagonal(), request.scale)
    return matrix


def _people(location: Location, request: Request) -> tuple[People, np.ndarray]:
    stem = location.name.removesuffix(".gz").removesuffix(".bin").removesuffix(".sp")
    people = read_id_list(input_file(location.sibling(f"{stem}.id")), request.encoding)
    positions = people.positions(request)
    require_everyone(people, positions, request, "Compute the matrix with them")
    return people, positions


def _triangle_bytes(rows: int) -> int:
    return 2 * rows * (rows + 1)


def _check_size(location: Location, people: People) -> None:
    size, expected = location.size(), _triangle_bytes(len(people))
    if size != expected:
        other_layout = size in (2 * expected, 4 * len(people) ** 2, 8 * len(people) ** 2)
        cause = "It is cut short, or the two files do not belong together"
        raise InputError(
            f"{location}: {size:,} bytes, but a float32 triangle of the {len(people):,} samples in {people.location} "
            f"has {expected:,}. {'It seems to be square or in double precision' if other_layout else cause}."
        )
