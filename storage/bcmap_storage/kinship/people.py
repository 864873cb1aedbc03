"""The people of a kinship file, and their places among the analysed samples."""

import logging
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.kinship.request import Request
from bcmap_storage.kinship.rows import read_rows, wrong_width
from bcmap_storage.locations import Location
from bcmap_storage.tables.header import heading_key
from bcmap_storage.tables.matching import example_ids, near_misses
from bcmap_storage.text.lines import listed, normal, quote

log = logging.getLogger("bcmap.storage")

Person = tuple[str, str]
"""FID, which is empty in a file that has none, and IID."""

_FAMILY_HEADINGS = {"fid", "familyid"}
_ID_HEADINGS = {*_FAMILY_HEADINGS, "iid", "id", "eid", "sample", "sampleid"}


@dataclass
class People:
    """Numbers people in the order in which `location` first names them."""

    location: Location
    numbers: dict[Person, int] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.numbers)

    def number(self, family: str, name: str) -> int:
        return self.numbers.setdefault((family, name), len(self.numbers))

    def positions(self, request: Request) -> np.ndarray:
        """For each person, their row of the result or -1.

        As in tables, once any IID repeats, IIDs only number people within families, and FIDs must match too.
        """
        samples = request.genotyped
        ours, theirs = [normal(name) for name in samples.id], [normal(name) for _, name in self.numbers]
        families = [family for family, _ in self.numbers]
        by_family = any(families) and (len(set(ours)) < len(ours) or len(set(theirs)) < len(theirs))
        if by_family:
            ours = [f"{normal(family)}\t{name}" for family, name in zip(samples.family_id, ours, strict=True)]
            theirs = [f"{normal(family)}\t{name}" for family, name in zip(families, theirs, strict=True)]
        self._check_overlap(ours, theirs, "FID and IID" if by_family else "ID")
        position_of = {ours[sample]: position for position, sample in enumerate(request.analysed.tolist())}
        counts = Counter(ours), Counter(theirs)
        for key in theirs:
            if key in position_of and counts[0][key] * counts[1][key] > 1:
                raise InputError(
                    f"{self.location}: the ID {example_ids([key])} belongs to {counts[0][key]} genotyped samples and "
                    f"{counts[1][key]} people here. Give them distinct IDs, or use a format that has family IDs."
                )
        positions = np.array([position_of.get(key, -1) for key in theirs], np.int64)
        if not by_family:
            self._check_families(request, families, positions)
        return positions

    def _check_overlap(self, ours: list[str], theirs: list[str], by: str) -> None:
        shared = set(ours).intersection(theirs)
        only_ours, only_theirs = ([key for key in keys if key not in shared] for keys in (ours, theirs))
        near = near_misses(only_ours, only_theirs)
        examples = (
            f"Only in the genotypes: {example_ids(only_ours)}. Only in this file: {example_ids(only_theirs)}. {near}"
        )
        if theirs and not shared:
            raise InputError(f"{self.location}: no {by} matches a genotyped sample. {examples}".strip())
        if near or len(shared) < min(len(ours), len(theirs)) / 2:
            overlap = f"{len(shared):,} of its {len(theirs):,} people match a genotyped sample by {by}."
            log.warning("%s: %s %s", self.location, overlap, examples.strip())

    def _check_families(self, request: Request, families: list[str], positions: np.ndarray) -> None:
        found = np.flatnonzero(positions >= 0)
        samples = request.genotyped.take(request.analysed[positions[found]])
        differ = [
            (name, ours, families[person])
            for name, ours, person in zip(samples.id, samples.family_id, found.tolist(), strict=True)
            if ours != families[person] and {ours, families[person]}.isdisjoint((name, "0", ""))
        ]
        if differ:
            log.warning(
                "%s: %d samples matched by IID have another FID in the genotypes; for example %s has %s there and %s "
                "here.",
                *(self.location, len(differ), *map(quote, differ[0])),
            )


def read_id_list(location: Location, encoding: str | None) -> People:
    """A line for each row of a matrix, as `FID IID` or `IID`, below an optional header."""
    people, width, has_family = People(location), 0, False
    for number, fields in read_rows(location, encoding, 2):
        if not width:
            width, has_family = len(fields), len(fields) > 1
            if heading_key(fields[0]) in _ID_HEADINGS:
                has_family = has_family and (
                    heading_key(fields[0]) in _FAMILY_HEADINGS or heading_key(fields[1]) == "iid"
                )
                continue
        if len(fields) != width:
            raise wrong_width(location, (number, fields), f"the first line has {width}")
        expected = len(people)
        if (people.number(fields[0], fields[1]) if has_family else people.number("", fields[0])) != expected:
            raise InputError(f"{location}, line {number}: {quote(' '.join(fields))} is listed a second time.")
    if not people:
        raise InputError(f"{location}: no samples.")
    return people


def require_everyone(people: People, positions: np.ndarray, request: Request, remedy: str) -> None:
    """For formats that should list the unrelated too."""
    absent = np.setdiff1d(np.arange(request.n), positions)
    if len(absent):
        raise InputError(
            f"{people.location}: {len(absent):,} of the {request.n:,} analysed samples are not listed: "
            f"{listed([request.name(position) for position in absent], 3)}. {remedy}, or leave them out with --remove."
        )


def report_unlisted(people: People, positions: np.ndarray, request: Request) -> None:
    """For formats that list only relatives."""
    if absent := request.n - np.count_nonzero(positions >= 0):
        message = "%s: %s of the %s analysed samples are not listed, and count as unrelated."
        log.info(message, people.location, f"{absent:,}", f"{request.n:,}")
