"""Pedigrees in the layout of a `.fam` file: family, person, father, mother, and columns that may follow."""

import logging
import re
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bcmap_storage.errors import InputError
from bcmap_storage.kinship.descent import NOBODY, find_loop, generations, relationships
from bcmap_storage.kinship.people import People, require_everyone
from bcmap_storage.kinship.request import Request
from bcmap_storage.kinship.rows import read_rows, wrong_width
from bcmap_storage.locations import Location
from bcmap_storage.tables.header import heading_key
from bcmap_storage.tables.matching import loose_spelling
from bcmap_storage.text.lines import quote

log = logging.getLogger("bcmap.storage")

_UNKNOWN = {"", ".", "-", "?", "-9", "na", "n/a", "#n/a", "nan", "none", "null", "unknown"}
_ZERO = re.compile(r"0+([.,]0+)?(e\+0+)?")
_NOT_PARENTS = {"iid", "id", "sex", "gender", "pheno", "pheno1", "phenotype", "status"}
_ROLES = ("father", "mother")


@dataclass(frozen=True)
class _Rows:
    """The file's rows. Row k is person k of `people`."""

    people: People
    lines: list[int]
    parents: list[tuple[str, str]]
    sex: np.ndarray

    def place(self, row: int | np.integer) -> str:
        return f"{self.people.location}, line {self.lines[row]}"


def read_pedigree(location: Location, request: Request) -> sparse.csr_array:
    if request.scale != "auto":
        raise InputError(f"{location}: a pedigree has no scale. Leave out --kinship-scale.")
    rows = _read(location, request.encoding)
    parents, unlisted = _link(rows)
    names = [name for _, name in rows.people.numbers] + unlisted
    generation = generations(parents)
    if (generation < 0).any():
        loop = find_loop(parents, generation)
        chain = ", a child of ".join(quote(names[person]) for person in [*loop[1:10], loop[0]][:10])
        raise InputError(
            f"{rows.place(loop[0])}: {quote(names[loop[0]])} is their own ancestor, as a child of {chain}"
            f"{f' ({len(loop):,} people in all)' if len(loop) > 10 else ''}. Correct one of these parents."
        )
    _check_roles(rows, parents, names)
    if unlisted:
        message = "%s: %s parents, such as %s, have no row and count as unrelated founders."
        log.info(message, location, f"{len(unlisted):,}", quote(unlisted[0]))
    positions = rows.people.positions(request)
    require_everyone(rows.people, positions, request, "Add a row for each, with 0 for unknown parents")
    found = np.flatnonzero(positions >= 0)
    matrix = relationships(
        parents,
        generation,
        found[np.argsort(positions[found])],
        lambda size: request.require(size, f"The kinship of the pedigree in {location}", "drop its oldest generations"),
    )
    if inbred := np.count_nonzero(matrix.diagonal() > 1):
        log.info("%s: %d samples are inbred, with coefficients up to %.3g.", location, inbred, matrix.max() - 1)
    return matrix


def _read(location: Location, encoding: str | None) -> _Rows:
    people, width = People(location), 0
    lines: list[int] = []
    parents, sex = [], []
    for line, fields in read_rows(location, encoding, 4):
        if len(fields) < 4:
            raise wrong_width(location, (line, fields), "a pedigree has at least 4 (family, person, father, mother)")
        if not width:
            width = len(fields)
            if heading_key(fields[0]) in ("fid", "family", "familyid", "famid"):
                _check_heading(location, line, fields)
                continue
            if heading_key(fields[0]) in ("iid", "id"):
                raise wrong_width(location, (line, fields), "a pedigree starts with a column of family IDs")
        if len(fields) != width:
            raise wrong_width(location, (line, fields), f"the first line has {width}")
        if fields[1] in ("", "0"):
            raise InputError(f"{location}, line {line}: the ID {quote(fields[1])} stands for an unknown parent.")
        if (person := people.number(fields[0], fields[1])) < len(lines):
            raise InputError(
                f"{location}, line {line}: {quote(fields[1])} of family {quote(fields[0])} is already on line "
                f"{lines[person]}. Keep one row for each person."
            )
        lines.append(line)
        parents.append((fields[2], fields[3]))
        sex.append({"1": 1, "2": 2}.get(fields[4], 0) if width > 4 else 0)
    if not lines:
        raise InputError(f"{location}: no people.")
    return _Rows(people, lines, parents, np.array(sex))


def _check_heading(location: Location, line: int, fields: list[str]) -> None:
    """Columns go by position, and sexes taken for parents would make half-siblings of everyone."""
    if wrong := [field for field in fields[2:4] if heading_key(field) in _NOT_PARENTS]:
        raise InputError(
            f"{location}, line {line}: the column {quote(wrong[0])} stands where a parent is expected. A pedigree "
            "starts with family, person, father and mother, in that order."
        )


def _is_unknown(parent: str) -> bool:
    return parent in _UNKNOWN or bool(_ZERO.fullmatch(parent))


def _link(rows: _Rows) -> tuple[np.ndarray, list[str]]:
    """Everyone's father and mother by number, and the IDs of the parents without a row, who are numbered last.

    A parent is sought in the child's family, and then in all if no ID repeats. Files without families have an FID of 0
    or equal to the IID.
    """
    numbers = rows.people.numbers
    by_name = {name: row for (_, name), row in numbers.items()}
    unique, sizes = len(by_name) == len(numbers), Counter(family for family, _ in numbers)
    unlisted: dict[tuple[str, str], int] = {}
    repairs: defaultdict[str, list[tuple[int, str]]] = defaultdict(list)
    links = []
    for row, ((family, name), pair) in enumerate(zip(numbers, rows.parents, strict=True)):
        in_family = family != "0" and (family != name or sizes[family] > 1)
        for parent in pair:
            link = NOBODY if parent == "0" else numbers.get((family, parent))
            if link is None and _is_unknown(parent.casefold()):
                link = NOBODY
                repairs["is read as unknown"].append((row, parent))
            elif link is None and unique and parent in by_name:
                link = by_name[parent]
                if in_family:
                    repairs["is taken from another family"].append((row, parent))
            elif link is None:
                link = unlisted.setdefault((family if in_family else "", parent), len(numbers) + len(unlisted))
            links.append(link)
    for repair, cases in repairs.items():
        log.warning(
            "%s: the parent %s %s (%d in all).", rows.place(cases[0][0]), quote(cases[0][1]), repair, len(cases)
        )
    parents = np.array(links + [NOBODY] * 2 * len(unlisted), np.int64).reshape(-1, 2)
    _check_unlisted(rows, parents, unlisted, unique)
    return parents, [name for _, name in unlisted]


def _check_unlisted(rows: _Rows, parents: np.ndarray, unlisted: dict[tuple[str, str], int], unique: bool) -> None:
    """Parents without a row who may be someone else in the file."""
    if not unlisted:
        return
    scopes = {family for family, _ in unlisted}
    spelling = {
        (scope, loose_spelling(name)): name for family, name in rows.people.numbers for scope in scopes & {family, ""}
    }
    for (family, name), number in unlisted.items():
        other = spelling.get((family, loose_spelling(name)), name)
        if other != name:
            log.warning(
                "%s: the parent %s has no row and counts as another person than %s. If they are one, write them alike.",
                *(rows.place((parents == number).any(axis=1).argmax()), quote(name), quote(other)),
            )
            break
    name, count = Counter(name for _, name in unlisted).most_common(1)[0]
    if unique and count > 1:
        log.warning(
            "%s: the parent %s has no row and is named in %d families, so counts as that many people. If it is one, "
            "add a row.",
            *(rows.people.location, quote(name), count),
        )


def _check_roles(rows: _Rows, parents: np.ndarray, names: list[str]) -> None:
    """Sexes do not enter the kinship, and plants can be both parents, but a conflict often shows a wrong ID."""
    sex = np.pad(rows.sex, (0, len(names) - len(rows.sex)))
    for side, role in enumerate(_ROLES):
        parent = parents[:, side]
        wrong = (parent != NOBODY) & ((sex[parent] == 2 - side) | np.isin(parent, parents[:, 1 - side]))
        if wrong.any():
            log.warning(
                "%s: the %s %s has the other sex or is also a %s (%d such rows). The link is used as it stands.",
                *(
                    rows.place(wrong.argmax()),
                    role,
                    quote(names[parent[wrong.argmax()]]),
                    _ROLES[1 - side],
                    wrong.sum(),
                ),
            )
            return
