"""Tables of estimated kinship coefficients from KING and from `plink2 --make-king-table`.

KING puts pairs from different families in `.kin0` (FID1 ID1 FID2 ID2 ... Kinship) and pairs within one in `.kin`
(FID ID1 ID2 ... Kinship). plink2 puts all in `.kin0`, with IID1 and IID2 and perhaps without FIDs.
"""

import logging
import math
from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bcmap_storage.errors import InputError
from bcmap_storage.kinship.entries import Collector, Entries
from bcmap_storage.kinship.people import People, report_unlisted
from bcmap_storage.kinship.request import Request
from bcmap_storage.kinship.rows import Row, parse_value, read_rows, wrong_width
from bcmap_storage.locations import Location
from bcmap_storage.tables.header import heading_key
from bcmap_storage.text.lines import quote

log = logging.getLogger("bcmap.storage")

CUTOFF = 0.0442
"""KING's lower bound for relatives of the third degree. Smaller estimates are mostly noise and ancestry."""

_LARGE_FAMILY = 200


@dataclass(frozen=True)
class _Table:
    entries: Entries
    n_below: int
    within_families: bool


def has_king_header(location: Location, encoding: str | None) -> bool:
    names = set(map(heading_key, next(read_rows(location, encoding, 3), (0, []))[1]))
    return "kinship" in names and not names.isdisjoint(("hethet", "ibs0", "nsnp"))


def read_king(location: Location, request: Request) -> sparse.csr_array:
    if request.scale == "relationship":
        raise InputError(f"{location}: KING's tables hold kinship coefficients. Leave out --kinship-scale.")
    people, files = People(location), [location, *_companion(location)]
    tables = [_read_table(file, people, request) for file in files]
    positions = people.positions(request)
    report_unlisted(people, positions, request)
    matrices = []
    for file, table in zip(files, tables, strict=True):
        matrices.append(sparse.csr_array(table.entries.among(positions).distinct(request).matrix(request, 2.0)))
        log.log(
            logging.WARNING if table.n_below else logging.INFO,
            "%s: %s kinship coefficients are doubled; %s below %g, the bound of the third degree, count as 0.",
            *(file, f"{len(table.entries.value):,}", f"{table.n_below:,}", CUTOFF),
        )
    matrix = matrices[0] if len(files) == 1 else _joined(files, *matrices)
    if not any(table.within_families for table in tables):
        _warn_of_families(location, request)
    _warn_of_chains(location, matrix)
    return matrix


def _companion(location: Location) -> list[Location]:
    """The `.kin` of a `.kin0`, or the reverse."""
    stem, _, suffix = location.name.removesuffix(".gz").rpartition(".")
    other = {"kin0": "kin", "kin": "kin0"}.get(suffix.lower())
    candidates = [location.sibling(f"{stem}.{other}{ending}") for ending in ("", ".gz")] if other else []
    return [file for file in candidates if file.is_file() and file.size()][:1]


def _columns(location: Location, header: Row) -> tuple[int | None, int, int | None, int, int]:
    """Where the first FID and IID, the second FID and IID, and the coefficient are."""
    line, fields = header
    names = [heading_key(field) for field in fields]

    def find(*wanted: str) -> int | None:
        return next((names.index(name) for name in wanted if name in names), None)

    first, second, value = find("iid1", "id1"), find("iid2", "id2"), find("kinship")
    if first is None or second is None or value is None:
        raise InputError(
            f"{location}, line {line}: expected a header with ID1, ID2 (or IID1, IID2) and Kinship, "
            f"not {quote(' '.join(fields))}."
        )
    return find("fid1", "fid"), first, find("fid2", "fid"), second, value


def _read_table(location: Location, people: People, request: Request) -> _Table:
    rows = read_rows(location, request.encoding, 3)
    if (header := next(rows, None)) is None:
        raise InputError(f"{location}: the file is empty.")
    family_1, id_1, family_2, id_2, column = _columns(location, header)
    collector, width, n_below = Collector(location, request), len(header[1]), 0
    within_families = family_1 is None or family_2 is None
    for line, fields in rows:
        if len(fields) != width:
            raise wrong_width(location, (line, fields), f"the header has {width}")
        if not (fields[id_1] and fields[id_2]):
            raise InputError(f"{location}, line {line}: an ID is empty.")
        families = ("", "") if family_1 is None or family_2 is None else (fields[family_1], fields[family_2])
        first, second = people.number(families[0], fields[id_1]), people.number(families[1], fields[id_2])
        if first == second:
            raise InputError(f"{location}, line {line}: {quote(fields[id_1])} is paired with itself.")
        within_families |= families[0] == families[1]
        value = parse_value(location, line, fields[column])
        if -math.inf < value < CUTOFF:
            n_below += 1
        else:
            collector.add(line, first, second, value)
    return _Table(collector.entries(), n_below, within_families)


def _joined(files: list[Location], first: sparse.csr_array, second: sparse.csr_array) -> sparse.csr_array:
    if shared := sparse.triu(first.multiply(second), 1).nnz:
        raise InputError(
            f"{files[0]} and {files[1]} have {shared:,} pairs in common, so they are not from one run of KING. "
            "Rename the one that does not belong."
        )
    return sparse.csr_array(first.maximum(second))


def _warn_of_families(location: Location, request: Request) -> None:
    sizes = Counter(request.genotyped.family_id[request.analysed])
    if members := sum(size for family, size in sizes.items() if size > 1 and family not in ("0", "")):
        log.warning(
            "%s: %d analysed samples share a family ID, but no pair within a family is listed, so they count as "
            "unrelated. KING writes such pairs to a .kin file; put it beside this one.",
            *(location, members),
        )


def _warn_of_chains(location: Location, matrix: sparse.csr_array) -> None:
    largest = np.bincount(connected_components(matrix, directed=False)[1]).max()
    if largest > max(_LARGE_FAMILY, matrix.shape[0] / 2):
        log.warning(
            "%s: the pairs above the cut-off join %d samples into one family. Unless they are one, the estimates come "
            "from too few markers or from contaminated samples.",
            *(location, largest),
        )
