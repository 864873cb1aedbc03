"""Entries of a matrix as a text file lists them, checked and made symmetric."""

import logging
from array import array
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import sparse

from bcmap_storage.errors import InputError
from bcmap_storage.kinship.request import Request
from bcmap_storage.locations import Location
from bcmap_storage.text.lines import quote

log = logging.getLogger("bcmap.storage")

MAX_CORRELATION = 1.25
"""Of two people. It is 1 for twins, and missing calls can take an estimate a little beyond."""

ROUNDING = 1e-4
_BYTES_PER_ENTRY = 128  # At the peak, while entries are sorted.
_CHECK_EVERY = 1 << 18

Triangles = Literal["either", "both"]


class Collector:
    """Gathers entries compactly, and stops before they outgrow the memory budget."""

    def __init__(self, location: Location, request: Request) -> None:
        self._location, self._request = location, request
        self._places, self._values = array("q"), array("d")

    def add(self, line: int, first: int, second: int, value: float) -> None:
        self._places.extend((line, first, second))
        self._values.append(value)
        if not len(self._values) % _CHECK_EVERY:
            self._request.require(
                _BYTES_PER_ENTRY * (len(self._values) + _CHECK_EVERY),
                f"Reading {self._location} beyond line {line:,}",
                "list only related pairs",
            )

    def entries(self) -> "Entries":
        line, first, second = np.frombuffer(self._places, np.int64).reshape(-1, 3).T
        return Entries(self._location, line, first, second, np.frombuffer(self._values))


@dataclass(frozen=True)
class Entries:
    """`first` and `second` number the file's people, and after `among` the rows of the result."""

    location: Location
    line: np.ndarray
    first: np.ndarray
    second: np.ndarray
    value: np.ndarray

    @property
    def on_diagonal(self) -> np.ndarray:
        return self.first == self.second

    def take(self, index: np.ndarray) -> "Entries":
        return Entries(self.location, self.line[index], self.first[index], self.second[index], self.value[index])

    def among(self, positions: np.ndarray) -> "Entries":
        """The entries of the analysed samples. Those of others may be faulty without harm."""
        moved = replace(self, first=positions[self.first], second=positions[self.second])
        return moved.take((moved.first >= 0) & (moved.second >= 0))

    def about(self, entry: int | np.integer, request: Request) -> str:
        """The start of a message."""
        pair = pair_name(request, self.first[entry], self.second[entry])
        return f"{self.location}, line {self.line[entry]}: the value {self.value[entry]:g} of {pair}"

    def distinct(self, request: Request, triangles: Triangles = "either") -> "Entries":
        """One finite entry for each pair. With `both`, a pair that is in one triangle only is 0 in the other."""
        if (bad := ~np.isfinite(self.value)).any():
            raise InputError(f"{self.about(bad.argmax(), request)} {NOT_FINITE}")
        key = np.maximum(self.first, self.second) * request.n + np.minimum(self.first, self.second)
        order = np.lexsort((self.first, key))
        ordered, key = self.take(order), key[order]
        again = np.diff(key, prepend=-1) == 0
        repeated = again & (np.diff(ordered.first, prepend=-1) == 0)
        gap = again * np.abs(np.diff(ordered.value, prepend=0))
        if (gap > ROUNDING).any():
            entry = (gap > ROUNDING).argmax()
            cause = "The pair is listed twice" if repeated[entry] else "The matrix is not symmetric"
            raise InputError(
                f"{ordered.about(entry, request)} differs from the {ordered.value[entry - 1]:g} on line "
                f"{ordered.line[entry - 1]}. {cause}; keep one value."
            )
        if repeated.any():
            message = "%s is listed twice. Repeated lines (%d in all) count once."
            log.warning(message, ordered.about(repeated.argmax(), request), repeated.sum())
        if gap.max(initial=0) > 1e-9:
            log.warning("%s: values of one pair differ by up to %.2g, and are averaged.", self.location, gap.max())
        pair = np.cumsum(~again) - 1
        result = replace(ordered.take(~again), value=np.bincount(pair, ordered.value) / np.bincount(pair))
        if triangles == "both":
            result._check_mirrored(np.bincount(pair, again & ~repeated) > 0, request)
        return result

    def _check_mirrored(self, mirrored: np.ndarray, request: Request) -> None:
        alone = ~mirrored & ~self.on_diagonal & (np.abs(self.value) > ROUNDING)
        if alone.any() and mirrored.any():
            problem = "is 0 in the other triangle. The matrix is not symmetric."
            raise InputError(f"{self.about(alone.argmax(), request)} {problem}")
        if alone.any():
            log.warning("%s: declared general, but lists each pair once. The entries are mirrored.", self.location)

    def matrix(self, request: Request, factor: float) -> np.ndarray | sparse.csr_array:
        """Distinct entries times `factor`, with 1 where the diagonal is not listed. Dense if every entry is listed."""
        n, own = request.n, self.on_diagonal
        if (bad := own & (self.value <= 0)).any():
            raise InputError(f"{self.about(bad.argmax(), request)} {NOT_POSITIVE}")
        diagonal = np.ones(n)
        diagonal[self.first[own]] = factor * self.value[own]
        if 0 < own.sum() < n:
            log.warning("%s: %d analysed samples have no diagonal entry, and get 1.", self.location, n - own.sum())
        pairs = self.take(~own)
        values = factor * pairs.value
        if (bad := np.abs(values) > MAX_CORRELATION * np.sqrt(diagonal[pairs.first] * diagonal[pairs.second])).any():
            raise InputError(f"{pairs.about(bad.argmax(), request)} {TOO_LARGE}")
        if len(self.value) == n * (n + 1) // 2:
            request.require_dense(self.location)
            full = np.diag(diagonal)
            full[pairs.first, pairs.second] = full[pairs.second, pairs.first] = values
            return full
        return symmetric(sparse.csr_array((values, (pairs.first, pairs.second)), shape=(n, n)), diagonal)


NOT_FINITE = "is not a finite number. Correct it, or leave the sample out with --remove."
NOT_POSITIVE = "must be positive: 1 plus the inbreeding coefficient, or half of that."
TOO_LARGE = "is impossible: it is larger in size than their relationships with themselves."


def pair_name(request: Request, first: int, second: int) -> str:
    return f"{quote(request.name(first))} with {'itself' if first == second else quote(request.name(second))}"


def check_row(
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


def checked_dense(location: Location, request: Request, matrix: np.ndarray) -> np.ndarray:
    order, diagonal = np.arange(len(matrix)), matrix.diagonal()
    for end in range(1, len(matrix) + 1):
        check_row(location, request, matrix[end - 1, :end], order[:end], diagonal[:end])
    return matrix


def symmetric(pairs: sparse.csr_array, diagonal: np.ndarray) -> sparse.csr_array:
    """From each pair once, in either triangle. Equal matrices come out equal in their arrays too."""
    matrix = sparse.csr_array(pairs + pairs.T + sparse.diags_array(diagonal))
    matrix.eliminate_zeros()
    matrix.sort_indices()
    index = np.int32 if matrix.nnz < 2**31 else np.int64
    return sparse.csr_array((matrix.data, matrix.indices.astype(index), matrix.indptr.astype(index)), matrix.shape)
