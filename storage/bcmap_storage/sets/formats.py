"""Telling the formats of sets apart by their first lines. What fits no other is a region file."""

import re
from enum import Enum
from itertools import islice

from bcmap_storage.locations import Location
from bcmap_storage.sets.entries import each_alt, words
from bcmap_storage.sets.regions import NUMBER_LIKE
from bcmap_storage.sets.saige import LINE_KINDS
from bcmap_storage.sets.smmat import is_smmat_row
from bcmap_storage.text.lines import numbered_lines

_LINES = 30
_CHROMOSOME = re.compile(r"chr[\dXYMZWU].*|\d\d?[LR]?|[XYZW]|XY|MT?|PAR[12]", re.IGNORECASE)
_ID = re.compile(r"[A-Za-z].*\d.*")
_VARIANT = re.compile(r"rs\d+|.+[:_-]\d+[:_-]\w+[:_/-].+")


class Format(Enum):
    """Each value is how messages name the format."""

    REGIONS = "a region file"
    GENES = "a GTF or GFF3 file"
    SET_LIST = "a regenie set list"
    GROUPS = "a SAIGE group file"
    ONE_LINE_GROUPS = "a SAIGE group file without anno lines"
    SMMAT = "an SMMAT group file"
    VCF = "an annotated VCF"


def is_bed(location: Location) -> bool:
    return location.name.lower().endswith((".bed", ".bed.gz", ".bed.bgz"))


def recognise(location: Location, encoding: str | None, *, annotated: bool) -> Format:
    """`annotated` says that annotations were given, which settles a set list that could also be regions."""
    lines = list(islice((line for _, line in numbered_lines(location, encoding) if words(line)), _LINES))
    rows = [words(line) for line in lines]
    if is_bed(location) or not rows:
        return Format.REGIONS
    if any(map(_is_feature, lines)):
        return Format.GENES
    if any(row[1] in LINE_KINDS for row in rows[:2] if len(row) > 1):
        return Format.GROUPS
    if any(map(is_smmat_row, rows)):
        return Format.SMMAT
    if _is_set_list(rows, annotated):
        return Format.SET_LIST
    return Format.ONE_LINE_GROUPS if _is_one_line_form(rows) else Format.REGIONS


def _is_feature(line: str) -> bool:
    """Also with spaces for tabs, so that the reader can say what is wrong."""
    fields = [field.strip(' "') for field in line.split("\t" if "\t" in line else None, 8)]
    if len(fields) < 9 or fields[6] not in ("+", "-", ".", "?") or fields[7] not in (".", "0", "1", "2"):
        return False
    return all(map(NUMBER_LIKE.fullmatch, fields[3:5])) and not any(map(NUMBER_LIKE.fullmatch, fields[1:3]))


def _is_set_list(rows: list[list[str]], annotated: bool) -> bool:
    """`A 1 500 b` could be either. A set list has chromosomes second and not first, and variants last."""
    if len(rows[0]) < 4 or not NUMBER_LIKE.fullmatch(rows[0][2]) or set(rows[0][0]) & set(",;|"):
        return False
    rows = [row for row in rows if len(row) >= 4]
    if all(_CHROMOSOME.fullmatch(row[0]) for row in rows) or all(NUMBER_LIKE.fullmatch(row[3]) for row in rows):
        return annotated and all(_CHROMOSOME.fullmatch(row[1]) for row in rows)
    if any(NUMBER_LIKE.fullmatch(row[1]) and not _CHROMOSOME.fullmatch(row[1]) for row in rows):
        return False
    if any(len(row) > 4 and all(_ID.fullmatch(word) for word in row[3:]) for row in rows):
        return True
    return annotated or any("," in row[3] or _VARIANT.fullmatch(row[3]) or row[1][0].isalpha() for row in rows)


def _is_one_line_form(rows: list[list[str]]) -> bool:
    """Names are followed by words that mostly have digits but are not positions."""
    variants = [one for row in rows for field in row[1:100] for one in each_alt(field.partition(";")[0])]
    if any(set(row[0]) & set(",;|") for row in rows) or any(
        "," in one or NUMBER_LIKE.fullmatch(one) for one in variants
    ):
        return False
    return 2 * sum(any(map(str.isdigit, one)) for one in variants) >= max(len(variants), 1)
