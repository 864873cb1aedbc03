"""Frequencies in a text table: regenie's --aaf-file, PLINK's .afreq and .frq, and exports with a header."""

import logging
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice, product

from bcmap_storage.errors import InputError
from bcmap_storage.frequencies.model import MISSING, NUMBER, Frequencies, Line, in_blocks
from bcmap_storage.locations import Location
from bcmap_storage.sets.regions import parse_position
from bcmap_storage.text.lines import DELIMITERS, WHITESPACE, is_comment, listed, numbered_lines, quote, split_fields

log = logging.getLogger("bcmap.storage")

_HEADINGS = {
    "id": "gnomadid variantid variant id snp snpid rsid rsids markerid marker markername name",
    "contig": "chrom chr chromosome contig",
    "position": "pos position bp basepairlocation",
    "ref": "ref reference refallele referenceallele a2 allele0 otherallele",
    "alt": "alt alt1 alternate altallele alternateallele a1 allele1 effectallele",
    "frequency": "af altfreqs altfreq alt1freq aaf allelefrequency maf minorallelefrequency a1freq eaf "
    "effectallelefrequency frequency freq frq",
}
"""Without capitals and punctuation. Of several in one header, the earliest here is taken."""

_PLACE = ("contig", "position", "ref", "alt")
_DECORATION = re.compile(r"\[\d+\]|info/|[\W_]")  # bcftools writes [5]INFO/AF.
_OF_A_POPULATION = re.compile(r"(?<![a-z])[am]?af(?![a-z])", re.IGNORECASE)
_BLANK = re.compile(r'[\s,;|"]*|sep=.')
_LINES_ABOVE_HEADER = 100


@dataclass(frozen=True)
class _Layout:
    """`columns` says which of `width` fields hold what. Entries start at the line `first`."""

    delimiter: str
    width: int
    columns: dict[str, int]
    first: int
    header: list[str] | None = None


def read_table(location: Location, encoding: str | None) -> Iterator[Frequencies]:
    lines = (pair for pair in numbered_lines(location, encoding) if not _is_ignored(pair[1]))
    if not (start := list(islice(lines, _LINES_ABOVE_HEADER))):
        return
    layout = _with_header(location, start) or _without_header(location, start)
    rows = _lines(location, chain(start, lines), layout)
    yield from in_blocks(rows, lambda number: f"{location}, line {number}", by_position="id" not in layout.columns)


def _is_ignored(line: str) -> bool:
    return line.startswith("##") or bool(_BLANK.fullmatch(line))


def _with_header(location: Location, start: list[tuple[int, str]]) -> _Layout | None:
    """Titles may stand above a header."""
    problem = ""
    for (number, line), delimiter in product(start, DELIMITERS):
        fields = split_fields(line.replace("# [1]", "[1]"), delimiter)
        keys = [_DECORATION.sub("", field.lower()) for field in fields]
        named = {role: [key for key in names.split() if key in keys] for role, names in _HEADINGS.items()}
        columns = {role: keys.index(found[0]) for role, found in named.items() if found}
        naming = _PLACE if columns.keys() >= set(_PLACE) else ("id", "ref", "alt")
        if naming[0] not in columns or len(fields) < 2 or fields[0] == "#" or any(map(NUMBER.fullmatch, fields)):
            continue
        candidates = [i for i, key in enumerate(keys) if key in named["frequency"][:1]]
        candidates = candidates or [i for i, field in enumerate(fields) if _OF_A_POPULATION.search(field)]
        if len(candidates) == 1:
            log.info("%s: frequencies are read from the column %s.", location, quote(fields[candidates[0]]))
            used = {role: columns[role] for role in naming if role in columns} | {"frequency": candidates[0]}
            return _Layout(delimiter, len(fields), used, number + 1, fields)
        problem = problem or (
            f"{location}, line {number}: expected one column of frequencies, named such as AF, MAF or ALT_FREQS, but "
            f"found {listed([fields[i] for i in candidates]) or 'none among ' + listed(fields)}."
        )
    if problem:
        raise InputError(problem)
    return None


def _without_header(location: Location, start: list[tuple[int, str]]) -> _Layout:
    """A comma without a space beside it may be a decimal mark or join several alleles, so spaces come first."""
    number, line = next((pair for pair in start if not is_comment(pair[1])), start[0])
    has_spaces = " " in line.strip() and ", " not in line and " ," not in line
    delimiter = next((one for one in ("\t", ";") if one in line), WHITESPACE if has_spaces else ",")
    fields = split_fields(line, delimiter)
    while len(fields) not in (2, 5) and fields and not fields[-1]:
        fields.pop()
    if len(fields) == 5 and fields[1].isdigit() and fields[2].isalpha():
        return _Layout(delimiter, 5, {role: index for index, role in enumerate((*_PLACE, "frequency"))}, number)
    if len(fields) in (2, 3) and (NUMBER.fullmatch(fields[1]) or fields[1].lower() in MISSING):
        if len(fields) == 2:
            return _Layout(delimiter, 2, {"id": 0, "frequency": 1}, number)
        if fields[2] in ("0", "1"):
            log.warning("%s: the third column, regenie's singletons, is ignored. The sample's are used.", location)
            return _Layout(delimiter, 3, {"id": 0, "frequency": 1, "singleton": 2}, number)
    raise InputError(
        f"{location}, line {number}: expected a variant and its frequency from 0 to 1, or a header with AF and either "
        f"ID or CHROM, POS, REF and ALT, but found {quote(line)}."
    )


def _lines(location: Location, lines: Iterable[tuple[int, str]], layout: _Layout) -> Iterator[Line]:
    name = str(location)
    for number, line in lines:
        if number < layout.first or is_comment(line):
            continue
        if (fields := split_fields(line, layout.delimiter)) == layout.header:
            continue
        place = f"{name}, line {number}"
        if len(fields) < layout.width or any(fields[layout.width :]):
            raise InputError(f"{place}: {len(fields)} fields where the first line has {layout.width}: {quote(line)}.")
        cells = {role: fields[index] for role, index in layout.columns.items()}
        if cells.get("singleton", "0") not in ("0", "1"):
            raise InputError(f"{place}: the third field, regenie's mark of a singleton, must be 0 or 1: {quote(line)}.")
        if "id" in cells:
            variant = cells["id"] or "."
        elif not all(cells[role] for role in _PLACE):
            raise InputError(f"{place}: the chromosome, the position or an allele is empty: {quote(line)}.")
        else:
            variant = f"{cells['contig']}:{parse_position(place, 'position', cells['position'], 'Expected')}"
        yield number, variant, cells.get("ref", ""), cells.get("alt", ""), cells["frequency"]
