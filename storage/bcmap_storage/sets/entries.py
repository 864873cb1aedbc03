"""What the files that name variants have in common: lines of words, and long columns of names."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import pyarrow as pa

from bcmap_storage.errors import InputError
from bcmap_storage.locations import Location
from bcmap_storage.sets.model import ListedSets, checked_name
from bcmap_storage.text.lines import WHITESPACE, is_comment, numbered_lines, quote, split_fields

_PENDING = 1 << 16
_SEVERAL_ALTS = re.compile(r"([^,]+[:_-]\d+[:_-][A-Za-z]+[:_/-])([A-Za-z*]+(?:,[A-Za-z*]+)+)")


def words(line: str) -> list[str]:
    """The fields between spaces and tabs. A comment has none."""
    fields = line.split() if line.isascii() and '"' not in line else [*filter(None, split_fields(line, WHITESPACE))]
    return [] if fields and fields[0][0] == "#" and is_comment(fields[0]) else fields


def worded_lines(location: Location, encoding: str | None) -> Iterator[tuple[int, list[str]]]:
    for number, line in numbered_lines(location, encoding):
        if fields := words(line):
            yield number, fields


def with_closed_commas(fields: list[str], first: int) -> list[str]:
    """`fields`, with those from `first` on as one if only spaces beside commas part them, as in `rs1, rs2`."""
    parts = fields[first:]
    if len(parts) > 1 and all(left.endswith(",") or right.startswith(",") for left, right in pairwise(parts)):
        return [*fields[:first], "".join(parts)]
    return fields


def each_alt(name: str) -> list[str]:
    """`1:100_A/G,T` stands for `1:100_A/G` and `1:100_A/T`."""
    match = _SEVERAL_ALTS.fullmatch(name) if "," in name else None
    return [match[1] + alt for alt in match[2].split(",")] if match else [name]


def split_by_alt(names: list[str]) -> tuple[list[str], list[int]]:
    """The variants that `names` stand for, and how many each does."""
    if not any("," in name for name in names):
        return names, [1] * len(names)
    parts = list(map(each_alt, names))
    return [name for part in parts for name in part], list(map(len, parts))


class TextColumn:
    """Text that is packed as it is added, at a third of the memory of Python's strings."""

    def __init__(self) -> None:
        self._packed: list[pa.Array] = []
        self._pending: list[str] = []

    def extend(self, texts: Sequence[str]) -> None:
        self._pending += texts
        if len(self._pending) >= _PENDING:
            self._pack()

    def finish(self) -> pa.Array:
        self._pack()
        packed, self._packed = self._packed, []
        return pa.concat_arrays(packed)

    def _pack(self) -> None:
        self._packed.append(pa.array(self._pending, pa.large_string()))
        self._pending = []


class ListBuilder:
    """Collects the sets of a file, a line at a time."""

    def __init__(self) -> None:
        self._variants, self._size = TextColumn(), 0
        self._spans: dict[str, list[range]] = {}
        self._weights: list[tuple[range, np.ndarray]] = []

    def add(self, place: str, name: str, variants: Sequence[str], *, may_repeat: bool = False) -> range:
        """Returns the places of the new entries."""
        if name in self._spans and not may_repeat:
            raise InputError(f"{place}: the set {quote(name)} already has a list of variants.")
        span = range(self._size, self._size + len(variants))
        self._spans.setdefault(checked_name(place, name), []).append(span)
        self._variants.extend(variants)
        self._size = span.stop
        return span

    def weigh(self, span: range, weights: Sequence[float] | np.ndarray) -> None:
        self._weights.append((span, np.array(weights)))

    def finish(self) -> ListedSets:
        members = {
            name: np.concatenate([np.arange(span.start, span.stop) for span in spans])
            for name, spans in self._spans.items()
        }
        if not self._weights:
            return ListedSets(self._variants.finish(), members)
        weights = np.full(self._size, np.nan)
        for span, values in self._weights:
            weights[span.start : span.stop] = values
        return ListedSets(self._variants.finish(), members, weights)
