"""Lists of two IDs and a value, with or without a header. Pairs that are not listed are unrelated."""

import logging

import numpy as np
from scipy import sparse

from bcmap_storage.errors import InputError
from bcmap_storage.kinship.entries import Collector
from bcmap_storage.kinship.people import People, report_unlisted, require_everyone
from bcmap_storage.kinship.request import Request
from bcmap_storage.kinship.rows import number_or_none, parse_value, read_rows, wrong_width
from bcmap_storage.kinship.scale import factor_from_entries
from bcmap_storage.locations import Location
from bcmap_storage.tables.header import heading_key
from bcmap_storage.text.lines import quote

log = logging.getLogger("bcmap.storage")

_VALUE_HEADINGS = {"a", "k", "grm", "value", "kinship", "relationship", "relatedness"}
_EXPECTED = "a list of pairs has 3 (ID, ID, value)"
_OTHER_FORMATS = ". Other formats are known by their names: .grm.bin, .grm.sp, .grm.gz, .kin0, .mtx and .fam"


def read_pairs(location: Location, request: Request) -> np.ndarray | sparse.csr_array:
    people, collector = People(location), Collector(location, request)
    named, width = None, 3
    for rank, (line, fields) in enumerate(read_rows(location, request.encoding, 3)):
        if not rank and (named := _named_columns(fields)):
            width = len(fields)
            log.info("%s: the values are in the column %s.", location, quote(fields[named[2]]))
            continue
        if named:
            if not max(named) < len(fields) <= width:
                raise wrong_width(location, (line, fields), f"the header has {width}")
            fields = [fields[column] for column in named]
        if len(fields) != 3:
            raise wrong_width(location, (line, fields), _EXPECTED if rank else _EXPECTED + _OTHER_FORMATS)
        if not rank and _is_header(fields, request):
            log.info("%s, line %d: read as a header: %s.", location, line, quote(" ".join(fields)))
            continue
        if not (fields[0] and fields[1]):
            raise InputError(f"{location}, line {line}: an ID is empty.")
        value = parse_value(location, line, fields[2])
        collector.add(line, people.number("", fields[0]), people.number("", fields[1]), value)
    if not people:
        raise InputError(f"{location}: no pairs.")
    entries, positions = collector.entries(), people.positions(request)
    if len(np.unique(entries.first[entries.on_diagonal])) == len(people):
        remedy = "A list with a diagonal should have everyone: add a line that pairs each with itself"
        require_everyone(people, positions, request, remedy)
    report_unlisted(people, positions, request)
    return entries.among(positions).distinct(request).matrix(request, factor_from_entries(entries, request.scale))


def _named_columns(fields: list[str]) -> list[int] | None:
    """Where the two IDs and the value are, if a header leaves no doubt. FIDs must not go unread."""
    names = [heading_key(field) for field in fields]
    ids = [column for column, name in enumerate(names) if name in ("id1", "id2", "iid1", "iid2")]
    others = [column for column in range(len(names)) if column not in ids]
    values = others if len(others) == 1 else [column for column in others if names[column] in _VALUE_HEADINGS]
    return ids + values if (len(ids), len(values)) == (2, 1) and {"fid", "fid1"}.isdisjoint(names) else None


def _is_header(fields: list[str], request: Request) -> bool:
    """A first line that names a sample is data, whatever its value. pandas calls unnamed columns 0, 1 and 2."""
    if fields == ["0", "1", "2"]:
        return True
    return number_or_none(fields[2]) is None and set(fields[:2]).isdisjoint(request.genotyped.id)
