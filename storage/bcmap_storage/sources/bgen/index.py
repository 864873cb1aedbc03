"""Where a BGEN file's records are, from its `.bgi` or from one pass over their headers."""

import logging
import sqlite3
from array import array
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.locations import Location
from bcmap_storage.sources.bgen.records import MAX_ALLELES, Header, Record, read_record, record_error
from bcmap_storage.sources.staging import local_copy

log = logging.getLogger("bcmap.storage")

_MARK_EVERY = 64
_QUERY = "SELECT file_start_position, size_in_bytes, number_of_alleles FROM Variant ORDER BY file_start_position"


@dataclass(frozen=True)
class RecordIndex:
    """The byte offset and the first row of every 64th record, and of the file's end. A site has a row for each ALT."""

    header: Header
    offsets: np.ndarray
    rows: np.ndarray

    @classmethod
    def build(cls, header: Header) -> "RecordIndex":
        bgi = header.location.sibling(header.location.name + ".bgi")
        if bgi.is_file():
            try:
                return cls._of(header, _listed(bgi))
            except (sqlite3.Error, InputError, TypeError, OSError):
                log.warning("%s is not used: it does not describe the whole of %s.", bgi, header.location.name)
        log.info("Finding the %s variants of %s.", f"{header.n_records:,}", header.location)
        return cls._of(header, _scanned(header))

    @classmethod
    def _of(cls, header: Header, records: Iterable[tuple[int, int, int]]) -> "RecordIndex":
        offsets, rows = array("q"), array("q")
        count, end, row = 0, header.records_at, 0
        for offset, length, n_alleles in records:
            if offset != end or not 1 <= n_alleles <= MAX_ALLELES:
                raise record_error(header, count, end, "it is not where the index has it")
            if count % _MARK_EVERY == 0:
                offsets.append(offset)
                rows.append(row)
            count, end, row = count + 1, end + length, row + max(n_alleles - 1, 1)
        if (count, end) != (header.n_records, header.size):
            raise InputError(
                f"{header.location}: {header.size - end:,} bytes follow the {count:,} variants that its header counts. "
                "The file is damaged, or was joined with `cat` where `cat-bgen` is needed."
            )
        return cls(header, np.append(offsets, end), np.append(rows, row))

    def records(self, file: BinaryIO, start: int, stop: int) -> Iterator[tuple[Record, slice]]:
        """The records that hold the rows from `start` to `stop`, each with the wanted ones of its own rows."""
        mark = int(np.searchsorted(self.rows, start, "right")) - 1
        number, offset, row = mark * _MARK_EVERY, int(self.offsets[mark]), int(self.rows[mark])
        while row < stop:
            record = read_record(self.header, file, number, offset)
            first, number, offset, row = row, number + 1, record.end, row + max(len(record.alleles) - 1, 1)
            if number % _MARK_EVERY == 0 or number == self.header.n_records or row >= self.rows[-1]:
                mark = -(-number // _MARK_EVERY)
                if (offset, row) != (self.offsets[mark], self.rows[mark]):
                    cause = "the file has changed while being read, or its .bgi belongs to another file"
                    raise record_error(self.header, record.number, record.offset, cause)
            if row > start:
                yield record, slice(max(start - first, 0), min(stop, row) - first)


def _listed(bgi: Location) -> Iterator[tuple[int, int, int]]:
    with closing(sqlite3.connect(local_copy(bgi).absolute().as_uri() + "?immutable=1", uri=True)) as database:
        yield from database.execute(_QUERY)


def _scanned(header: Header) -> Iterator[tuple[int, int, int]]:
    offset = header.records_at
    with header.location.open() as file:
        for number in range(header.n_records):
            record = read_record(header, file, number, offset)
            yield offset, record.end - offset, len(record.alleles)
            offset = record.end
