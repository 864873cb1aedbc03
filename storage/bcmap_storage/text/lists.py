"""Plain lists: of samples, of variants, and of variants with a weight each."""

import logging
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.locations import PathLike, input_file
from bcmap_storage.sources.base import Samples
from bcmap_storage.text.lines import WHITESPACE, composed, is_comment, numbered_lines, quote, split_fields

log = logging.getLogger("bcmap.storage")

Names = tuple[str, ...]

_FAMILY = ("fid", "family_id")
_SAMPLE = ("iid", "eid", "sample_id", "id")
_VARIANT = ("variant_id", "snp", "rsid", "variant", "id")
_WEIGHT = ("weight", "weights")
_FROM_ZERO = re.compile(r"\+?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,2})?", re.ASCII)


@dataclass(frozen=True)
class _Heading:
    """`columns` says where the wanted ones are among `width`."""

    delimiter: str
    width: int
    columns: list[int]

    def pick(self, place: str, line: str, words: list[str]) -> list[str]:
        """Only the heading's delimiter keeps the columns in place when a cell is empty or holds a space."""
        if self.delimiter != WHITESPACE and len(cells := split_fields(line, self.delimiter)) == self.width:
            return [cells[column] for column in self.columns]
        if len(words) == self.width:
            return [words[column] for column in self.columns]
        if self.delimiter != WHITESPACE and self.columns != list(range(len(self.columns))):
            raise InputError(f"{place}: {len(cells)} fields where the heading has {self.width}: {quote(line)}.")
        return words


def _rows(
    path: PathLike, encoding: str | None, separators: str, *layouts: tuple[Names, ...]
) -> Iterator[tuple[str, list[str]]]:
    """The place and the fields of each line, without blank lines, comments and a heading.

    If the heading names every column of one of `layouts`, lines give just those columns.
    """
    known = {name for layout in layouts for names in layout for name in names}
    location, first, heading = input_file(path), True, None
    name, between_words = str(location), re.compile(rf"[\s{separators}]+")
    for number, line in numbered_lines(location, encoding):
        words = [word.strip('"') for word in between_words.split(line) if word]
        if not line.strip(' \t,;"') or not words:
            continue
        comment, place = is_comment(words[0]), f"{name}, line {number}"
        if first:
            found = _find_heading(line, words, layouts)
            # PLINK 2 starts a heading with #FID or #IID.
            if known.intersection(_keys(words[:1] if comment else words)) or (found and not comment):
                first, heading = comment, found
                continue
        if not comment:
            first = False
            yield place, heading.pick(place, line, words) if heading else words


def _keys(fields: list[str]) -> list[str]:
    return [field.removeprefix("#").lower().replace(" ", "_") for field in fields]


def _find_heading(line: str, words: list[str], layouts: Iterable[tuple[Names, ...]]) -> _Heading | None:
    splits = {mark: split_fields(line, mark) for mark in "\t;," if mark in line} | {WHITESPACE: words}
    for layout in layouts:
        for delimiter, fields in splits.items():
            keys = _keys(fields)
            places = [[keys.index(name) for name in names if name in keys] for names in layout]
            if all(places):
                return _Heading(delimiter, len(keys), [found[0] for found in places])
    return None


def listed_samples(path: PathLike, samples: Samples, encoding: str | None = None) -> np.ndarray:
    """Which of `samples` the file lists, a line each as `IID` or as `FID IID`, or in columns with those headings."""
    rows = _rows(path, encoding, ",;", (_FAMILY, _SAMPLE), (_SAMPLE,))
    listed = {tuple(composed(fields[:2])) for _, fields in rows}
    pairs = list(zip(composed(samples.family_id), composed(samples.id), strict=True))
    by_iid = _matches_by_iid(listed, pairs)
    found = np.array([pair in listed or pair[1:] in listed or pair in by_iid for pair in pairs])
    if unknown := listed.difference(pairs, (pair[1:] for pair in pairs), by_iid.values()):
        log.warning(
            "%s: %d of its %d samples are not genotyped, such as %r. Genotyped samples look like %r (FID IID).",
            input_file(path),
            len(unknown),
            len(listed),
            " ".join(min(unknown)),
            " ".join(pairs[0]),
        )
    return found


def _matches_by_iid(listed: set[Names], pairs: list[tuple[str, str]]) -> dict[Names, Names]:
    """The listed FID and IID of each sample for which one side has no family, as a VCF has none.

    Once any IID repeats, IIDs only number people within families, and match nobody by themselves.
    """
    entries = [entry for entry in listed if len(entry) == 2]
    ours, theirs = {pair[1]: pair for pair in pairs}, {entry[1]: entry for entry in entries}
    if len(ours) < len(pairs) or len(theirs) < len(entries):
        return {}
    return {
        ours[name]: theirs[name]
        for name in ours.keys() & theirs.keys()
        if {ours[name][0], theirs[name][0]} & {name, "0", ""}
    }


def read_variant_ids(path: PathLike, encoding: str | None = None) -> set[str]:
    """The first field of each line, or the column that a heading names as the variant's ID."""
    return {fields[0] or "." for _, fields in _rows(path, encoding, ",", (_VARIANT,))}


def read_variant_weights(path: PathLike, encoding: str | None = None) -> dict[str, float]:
    """Lines of a variant ID and a weight from 0 up."""
    weights: dict[str, float] = {}
    for place, fields in _rows(path, encoding, ",", (_VARIANT, _WEIGHT)):
        if len(fields) != 2:
            raise InputError(
                f"{place}: {len(fields)} fields; expected a variant ID and a weight with a decimal point, separated by "
                "a tab, a space or a comma."
            )
        weight = parse_weight(place, fields[1])
        if weights.setdefault(fields[0], weight) != weight:
            raise InputError(f"{place}: variant {fields[0]!r} already has another weight.")
    return weights


def parse_weight(place: str, text: str) -> float:
    if not _FROM_ZERO.fullmatch(text):
        raise InputError(f"{place}: the weight {text!r} is not a number from 0 up.")
    return float(text)
