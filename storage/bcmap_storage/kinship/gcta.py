"""GCTA's matrices, whose rows are the lines of a `.grm.id` file.

`.grm.bin` is the lower triangle with the diagonal, row by row, in little-endian float32. `.grm.sp` is text: a row and
a column, counted from 0, and a value.
"""

import numpy as np
from scipy import sparse

from bcmap_storage.errors import InputError
from bcmap_storage.kinship.entries import MAX_CORRELATION, NOT_FINITE, NOT_POSITIVE, TOO_LARGE, Collector, pair_name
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
            _check_row(location, request, values, others, diagonal[: rank + 1])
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


def _people(location: Location, request: Request) -> tuple[People, np.ndarray]:
    stem = location.name.removesuffix(".gz").rpartition(".")[0]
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


def _check_row(
    location: Location, request: Request, values: np.ndarray, others: np.ndarray, diagonal: np.ndarray
) -> None:
    """The row's own sample is the last of `others`."""
    if not np.isfinite(values).all():
        column, problem = int(np.flatnonzero(~np.isfinite(values))[-1]), NOT_FINITE
    elif values[-1] <= 0:
        column, problem = -1, NOT_POSITIVE
    elif (large := np.abs(values) > MAX_CORRELATION * np.sqrt(diagonal * diagonal[-1])).any():
        column, problem = int(large.argmax()), TOO_LARGE
    else:
        return
    pair = pair_name(request, others[-1], others[column])
    raise InputError(f"{location}: the value {values[column]:g} of {pair} {problem}")
