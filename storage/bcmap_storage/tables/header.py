"""Column names, and which of them identify samples."""

import difflib
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from bcmap_storage.errors import InputError
from bcmap_storage.text.lines import listed, normal, quote, trim

ROWS_SEARCHED = 200
"""The header must be among this many first rows that are not blank."""

# Compared without case and punctuation. Names of an earlier group win; two of one group are ambiguous.
_SAMPLE_NAMES = (
    {"iid"},
    {"eid", "feid", "id", "sampleid", "individualid", "subjectid", "participantid", "participanteid", "personid"},
    {"sample", "individual", "subject"},
)
_FAMILY_NAMES = ("fid", "familyid", "famid")


@dataclass(frozen=True)
class Header:
    names: tuple[str, ...]
    id_column: str
    family_column: str | None

    def positions(self, columns: Collection[str] | None) -> dict[str, int]:
        """Where the ID columns and `columns` (None for all) are. Names that repeat are left out."""
        counts = Counter(self.names)
        wanted = {self.id_column, self.family_column, *map(normal, self.names if columns is None else columns)}
        return {name: index for index, name in enumerate(self.names) if name in wanted and counts[name] == 1}


def is_unnamed(name: str) -> bool:
    """Whether a column has no heading, or one that pandas or R's readr made up for it."""
    return bool(re.fullmatch(r"column_\d+|Unnamed: \d+|__index_level_\d+__|\.\.\.\d+", name))


def is_header(fields: Sequence[str], id_column: str | None) -> bool:
    return any(map(trim, fields)) and bool(_id_candidates(_names(fields), id_column))


def parse_header(description: str, fields: Sequence[str], id_column: str | None) -> Header:
    names = _names(fields)
    found = _id_candidates(names, id_column)
    if not found:
        raise no_id_column(description, fields, id_column)
    if len(found) > 1:
        remedy = "rename all but one" if len(set(found)) == 1 else "choose one with --id-column"
        raise InputError(f"{description}: the columns {listed(found)} could each hold the sample IDs; {remedy}.")
    family_names = {"id2": ("id1",), "column2": ("column1",)}.get(heading_key(found[0]), _FAMILY_NAMES)
    families = [name for key in family_names for name in names if heading_key(name) == key and name != found[0]]
    if families and names.count(families[0]) > 1:
        raise InputError(f"{description}: several columns are named {quote(families[0])}; rename all but one.")
    return Header(names, found[0], families[0] if families else None)


def no_id_column(description: str, fields: Sequence[str], id_column: str | None) -> InputError:
    if id_column is not None:
        return unknown_column(description, id_column, _names(fields), " for --id-column")
    return InputError(
        f"{description}: found no header with a column of sample IDs (IID, eid, ID or sample_id). The table starts "
        f"with {listed(_names(fields))}. Name the ID column with --id-column. Columns without a heading go by number: "
        "--id-column column_1 for R's row names, or column_2 for PLINK's files without a header."
    )


def unknown_column(description: str, name: str, names: Sequence[str], purpose: str = "") -> InputError:
    wanted = name.casefold()
    likeness = {other: difflib.SequenceMatcher(None, wanted, other.casefold()).ratio() for other in names}
    near = [other for other in likeness if likeness[other] >= 0.6 or wanted in other.casefold()]
    near.sort(key=lambda other: -likeness[other])
    hint = f"The nearest names are {listed(near[:5])}" if near else f"Its columns are {listed(names, 20)}"
    return InputError(f"{description}: no column named {quote(name)}{purpose}. {hint}.")


def _names(fields: Sequence[str]) -> tuple[str, ...]:
    names = [normal(field) or f"column_{index}" for index, field in enumerate(fields, 1)]
    if names and heading_key(names[0]) in {*_FAMILY_NAMES}.union(*_SAMPLE_NAMES):
        names[0] = names[0].lstrip("# ")
    return tuple(names)


def heading_key(name: str) -> str:
    """A column's name without case and punctuation."""
    return re.sub(r"[-#_.\s]", "", name.casefold())


def _id_candidates(names: Sequence[str], id_column: str | None) -> list[str]:
    if id_column is not None:
        exact = [name for name in names if name.lstrip("#") == normal(id_column).lstrip("#")]
        return exact or [name for name in names if name.casefold() == normal(id_column).casefold()]
    keys = [heading_key(name) for name in names]
    if keys[:2] == ["id1", "id2"] and "iid" not in keys:  # An Oxford .sample file.
        return [names[1]]
    for group in _SAMPLE_NAMES:
        if found := [name for name, key in zip(names, keys, strict=True) if key in group]:
            return found
    return []
