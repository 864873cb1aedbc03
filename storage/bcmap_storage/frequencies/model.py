"""What every format of frequencies is read into."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

import pyarrow as pa

from bcmap_storage.errors import InputError
from bcmap_storage.text.lines import quote

BLOCK_ENTRIES = 1 << 16
MISSING = ("", ".", "na", "nan", "n/a", "#n/a", "null")
NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|\.\d+)([eE][-+]?\d{1,3})?", re.ASCII)

_SCHEMA = pa.schema(
    {"line": pa.int64(), **dict.fromkeys(("name", "ref", "alt"), pa.large_string()), "maf": pa.float64()}
)

Line = tuple[int, str, str, str, str]
"""A line's number, its ID or CHROMOSOME:POSITION, REF, the ALT alleles and their frequencies, as they are written."""


@dataclass(frozen=True, eq=False)
class Frequencies:
    """Some entries of a file, with the columns `line`, `name`, `ref`, `alt` and `maf`. Unknown alleles are ''.

    With `by_position`, names were made of the chromosome, the position and the alleles. `place` names a line.
    """

    entries: pa.Table
    by_position: bool
    place: Callable[[int], str]


def in_blocks(lines: Iterable[Line], place: Callable[[int], str], *, by_position: bool) -> Iterator[Frequencies]:
    """An entry for each ALT allele that has a value."""
    entries = _entries(lines, place, by_position)
    while block := list(islice(entries, BLOCK_ENTRIES)):
        seen: dict[tuple[str, str, str], float] = {}
        for number, name, ref, alt, maf in block:
            if seen.setdefault((name, ref, alt), maf) != maf and name != ".":
                raise two_values(place(number), name)
        yield Frequencies(pa.table(list(zip(*block, strict=True)), schema=_SCHEMA), by_position, place)


def two_values(place: str, name: str) -> InputError:
    return InputError(f"{place}: the variant {quote(name)} already has another frequency.")


def _entries(
    lines: Iterable[Line], place: Callable[[int], str], by_position: bool
) -> Iterator[tuple[int, str, str, str, float]]:
    for number, name, ref, alt_text, text in lines:
        if text.lower() in MISSING:
            continue
        alts = alt_text.split(",")
        values = [text] if len(alts) == 1 and NUMBER.fullmatch(text) else text.split(",")
        if len(values) != len(alts):
            raise InputError(
                f"{place(number)}: {quote(text)} is not one frequency for each of {len(alts)} ALT alleles."
            )
        for alt, value in zip(alts, values, strict=True):
            if value.lower() in MISSING:
                continue
            if not NUMBER.fullmatch(value) or not 0 <= (frequency := float(value.replace(",", "."))) <= 1:
                raise InputError(f"{place(number)}: the frequency {quote(value)} is not a number from 0 to 1.")
            # Rounded, so that 0.99 passes the same cut-offs as 0.01.
            maf = frequency if frequency <= 0.5 else round(1 - frequency, 15)
            yield number, f"{name}:{ref}:{alt}" if by_position else name, ref, alt, maf
