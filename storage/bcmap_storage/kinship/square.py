"""Whole matrices as text, as R, pandas, GEMMA and PLINK's `--make-rel` write them.

The samples are named in a header, in the first column, or in a list beside the file, or else are the genotyped ones in
their order. Rows may end at the diagonal.
"""

import logging
from collections.abc import Iterator
from itertools import islice

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.kinship.entries import ROUNDING, checked_dense, pair_name
from bcmap_storage.kinship.people import People, read_id_list, require_everyone
from bcmap_storage.kinship.request import Request
from bcmap_storage.kinship.rows import Row, number_or_none, parse_value, read_rows, wrong_width
from bcmap_storage.kinship.scale import factor_from_diagonal
from bcmap_storage.locations import Location
from bcmap_storage.text.lines import quote

log = logging.getLogger("bcmap.storage")

_WIDEST_PAIR_LIST = 8


def is_square(location: Location, request: Request) -> bool:
    """Rows of numbers that are too wide for a list of pairs, or that are as many as they are wide."""
    rows = [fields for _, fields in islice(read_rows(location, request.encoding, 3), _WIDEST_PAIR_LIST + 2)]
    if len(rows) < 3 or any(number_or_none(text) is None for text in rows[1][1:]):
        return False
    if list(map(len, rows[:3])) == [1, 2, 3]:
        return _id_list(location) is not None
    return len(rows[1]) > _WIDEST_PAIR_LIST or (len(rows[1]) > 3 and abs(len(rows) - len(rows[1])) <= 1)


def read_square(location: Location, request: Request) -> np.ndarray:
    first, second = (fields for _, fields in islice(read_rows(location, request.encoding, 3), 2))
    header = first if _are_names(first, request) else None
    labels = [fields[0] for _, fields in _body(location, request, header)]
    labelled = len(second) == len(labels) + 1 or _are_names(labels, request)
    people = _people(location, request, labels if labelled else header, len(labels))
    rows = columns = people.positions(request)
    require_everyone(people, rows, request, "Compute the matrix with them")
    if labelled and header and sorted(header[-len(labels) :]) == sorted(labels):
        columns = rows[[people.numbers["", name] for name in header[-len(labels) :]]]
    request.require_dense(location)
    matrix, triangle = np.full((request.n, request.n), np.nan), len(first) == 1
    for number, (line, fields) in enumerate(_body(location, request, header)):
        width = number + 1 if triangle else len(rows)
        if len(fields) != width + labelled:
            raise wrong_width(location, (line, fields), f"with {len(rows):,} rows, it should have {width + labelled:,}")
        if rows[number] >= 0:
            wanted = np.flatnonzero(columns[:width] >= 0)
            matrix[rows[number], columns[wanted]] = values = _numbers(location, line, fields[labelled:])[wanted]
            if triangle:
                matrix[columns[wanted], rows[number]] = values
    matrix = checked_dense(location, request, _symmetric(location, request, matrix))
    matrix *= factor_from_diagonal(location, matrix.diagonal(), request.scale)
    return matrix


def _are_names(fields: list[str], request: Request) -> bool:
    """IDs may be numbers, but are then distinct."""
    if any(number_or_none(text) is None for text in fields[1:]):
        return True
    return len(set(fields)) == len(fields) > 1 and 2 * len(set(request.genotyped.id).intersection(fields)) > min(
        len(fields), len(request.genotyped)
    )


def _body(location: Location, request: Request, header: list[str] | None) -> Iterator[Row]:
    return islice(read_rows(location, request.encoding, 3), header is not None, None)


def _id_list(location: Location) -> Location | None:
    name = location.name.removesuffix(".gz")
    files = (location.sibling(f"{stem}.id") for stem in (name, name.rpartition(".")[0]))
    return next((file for file in files if file.is_file()), None)


def _people(location: Location, request: Request, names: list[str] | None, size: int) -> People:
    people = People(location)
    if names is not None:
        for rank, name in enumerate(names):
            if people.number("", name) != rank:
                raise InputError(f"{location}: {quote(name)} is listed a second time.")
    elif listing := _id_list(location):
        people = read_id_list(listing, request.encoding)
    else:
        for family, name in zip(request.genotyped.family_id, request.genotyped.id, strict=True):
            people.number(family, name)
        if len(people) == size:
            log.warning("%s: it names no samples, so its rows are taken to be in the genotypes' order.", location)
    if len(people) != size:
        cause = "It is cut short, or is no square matrix"
        if names is None and people.location == location:
            cause = f"List the samples of its rows in a header, or in {location}.id"
        raise InputError(f"{location}: {size:,} rows for {len(people):,} samples. {cause}.")
    return people


def _numbers(location: Location, line: int, texts: list[str]) -> np.ndarray:
    try:
        return np.array(texts, float)
    except ValueError:
        return np.array([parse_value(location, line, text) for text in texts])


def _symmetric(location: Location, request: Request, matrix: np.ndarray) -> np.ndarray:
    for row in range(len(matrix)):
        lower, upper = matrix[row, :row], matrix[:row, row]
        if (differ := np.abs(lower - upper) > ROUNDING).any():
            column = int(differ.argmax())
            raise InputError(
                f"{location}: {pair_name(request, row, column)} has both {lower[column]:g} and {upper[column]:g}. "
                "The matrix is not symmetric."
            )
        lower[:] = upper[:] = (lower + upper) / 2
    return matrix
