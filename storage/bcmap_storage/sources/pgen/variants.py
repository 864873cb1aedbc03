"""A `.pvar` file, plain or compressed, with a row for each ALT allele."""

import io
import pickle
import tempfile
import threading
import weakref
from array import array
from bisect import bisect_right
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from itertools import chain, islice, takewhile
from typing import Any, BinaryIO, cast

import numpy as np
import pyarrow as pa
from isal import isal_zlib

from bcmap_storage.errors import InputError
from bcmap_storage.genotypes.contigs import declared_autosomes
from bcmap_storage.locations import Location
from bcmap_storage.sources.base import Variants
from bcmap_storage.sources.pgen.plain_lines import Sites, plain_sites
from bcmap_storage.sources.variant_rows import VariantRow, parse_position, variants_from
from bcmap_storage.text.lines import WHITESPACE, numbered_lines, split_fields, trim

MAX_ALLELES = 255
_BLOCK_SITES = 4096
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_COLUMNS = ("CHROM", "ID", "POS", "ALT", "REF")
_BIM_COLUMNS = {5: (0, 1, 2, 3, 4), 6: (0, 1, 3, 4, 5)}


class Pvar:
    """Compressed text has no random access, so the file is parsed once into blocks in a temporary file.

    `split_sites` lists the sites that have several ALT alleles, and `split_counts` how many.
    """

    def __init__(self, location: Location) -> None:
        self._spool = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._spool.close)
        self._lock = threading.Lock()
        self._offsets, self._first_rows = [0], [0]
        self.n_sites, self.split_sites, self.split_counts = 0, array("q"), array("q")
        for sites in _sites(location):
            block = self._split(sites)
            try:
                self._spool.write(isal_zlib.compress(pickle.dumps(block), 1))
                self._spool.flush()
            except OSError as error:
                raise InputError(f"{location}: cannot write its temporary copy (see TMPDIR): {error}") from error
            self._offsets.append(self._spool.tell())
            self._first_rows.append(self._first_rows[-1] + len(block.position))

    def _split(self, sites: Sites) -> Sites:
        first, self.n_sites = self.n_sites, self.n_sites + len(sites.position)
        if "," not in sites.alternatives:
            return sites
        rows = []
        for index, site in enumerate(zip(*_columns([sites]), strict=True), first):
            if "," in site[3]:
                rows += [(*site[:3], alternative, site[4]) for alternative in site[3].split(",")]
                self.split_sites.append(index)
                self.split_counts.append(site[3].count(",") + 1)
            else:
                rows.append(site)
        return _joined(rows)

    def variants(self, start: int, stop: int) -> Variants:
        first, last = (bisect_right(self._first_rows, row) - 1 for row in (start, stop - 1))
        with self._lock:
            self._spool.seek(self._offsets[first])
            lengths = np.diff(self._offsets[first : last + 2]).tolist()
            blocks = [pickle.loads(isal_zlib.decompress(self._spool.read(length))) for length in lengths]
        wanted = slice(start - self._first_rows[first], stop - self._first_rows[first])
        return variants_from(*(column[wanted] for column in _columns(blocks)))


def _columns(blocks: list[Sites]) -> list[Any]:
    each = zip(*blocks, strict=True)
    return ["\n".join(parts).split("\n") if isinstance(parts[0], str) else np.concatenate(parts) for parts in each]


def _joined(rows: list[VariantRow]) -> Sites:
    contig, name, position, alternatives, reference = zip(*rows, strict=True)
    return Sites("\n".join(contig), "\n".join(name), np.array(position), "\n".join(alternatives), "\n".join(reference))


def autosomes_in_header(location: Location) -> int | None:
    with closing(_lines(location)) as lines:
        header = takewhile(lambda line: line.startswith("##") or not line.strip(), (line for _, line in lines))
        return next(filter(None, map(declared_autosomes, header)), None)


def _lines(location: Location) -> Generator[tuple[int, str], None, None]:
    yield from numbered_lines(_Unzstd(location) if location.read(0, 4) == _ZSTD_MAGIC else location)


def _sites(location: Location) -> Iterator[Sites]:
    lines = _lines(location)
    for number, line in lines:
        fields = [field.upper().removeprefix("#") for field in _fields(line)]
        if "CHROM" in fields and not line.startswith("##"):
            yield from _blocks(location, lines, _named_columns(f"{location}, line {number}", fields), len(fields))
        elif fields and not trim(line).lstrip('"').startswith("#"):
            if len(fields) not in _BIM_COLUMNS:
                raise InputError(
                    f"{location}, line {number}: expected the heading '#CHROM POS ID REF ALT' or the 6 fields of a "
                    f".bim file, separated by tabs or spaces, but found {len(fields)} fields."
                )
            if len(fields) == 5 and fields[1].isdigit() and not fields[2].isdigit():
                raise InputError(f"{location}, line {number}: the heading '#CHROM POS ID REF ALT' is missing above it.")
            yield from _blocks(location, chain([(number, line)], lines), _BIM_COLUMNS[len(fields)], len(fields))


def _fields(line: str) -> list[str]:
    return line.split() if line.isascii() and '"' not in line else split_fields(line, WHITESPACE)


def _named_columns(place: str, names: list[str]) -> tuple[int, ...]:
    for name in _COLUMNS:
        if names.count(name) != 1:
            raise InputError(f"{place}: the heading needs one {name} column and has {names.count(name)}.")
    return tuple(names.index(name) for name in _COLUMNS)


def _blocks(
    location: Location, lines: Iterator[tuple[int, str]], columns: tuple[int, ...], width: int
) -> Iterator[Sites]:
    while block := list(islice(lines, _BLOCK_SITES)):
        if sites := plain_sites([line for _, line in block], columns, width):
            yield sites
        elif rows := list(_rows(location, block, columns, width)):
            yield _joined(rows)


def _rows(
    location: Location, lines: Iterable[tuple[int, str]], columns: tuple[int, ...], width: int
) -> Iterator[VariantRow]:
    contig, name, position, alternatives, reference = columns
    for number, line in lines:
        if not (fields := _fields(line)):
            continue
        try:
            if len(fields) != width or "\t\t" in line:
                fields = _between_tabs(line, fields, width, columns)
            alleles = fields[alternatives]
            if "," in alleles and (alleles.count(",") + 2 > MAX_ALLELES or "" in alleles.split(",")):
                raise ValueError(f"an ALT allele is empty, or there are more than the limit of {MAX_ALLELES - 1}")
            yield fields[contig], fields[name], parse_position(fields[position]), alleles, fields[reference]
        except ValueError as error:
            raise InputError(f"{location}, line {number}: {error}.") from None


def _between_tabs(line: str, words: list[str], width: int, columns: tuple[int, ...]) -> list[str]:
    """INFO may hold spaces, and columns that are not read may be empty."""
    cells = split_fields(line, "\t")
    if len(cells) != width:
        if len(words) != width:
            raise ValueError(f"{len(words)} fields where the lines before it have {width}")
        return words
    if any(len(cells[column].split()) != 1 for column in columns):
        raise ValueError("a field is empty or holds a space")
    return cells


class _Unzstd(Location):
    """The text inside a zstd file, for `numbered_lines`."""

    def __init__(self, location: Location) -> None:
        self._location = location

    def __str__(self) -> str:
        return str(self._location)

    def open(self) -> BinaryIO:
        return cast(BinaryIO, io.BufferedReader(_ZstdReader(self._location), 1 << 20))


class _ZstdReader(io.RawIOBase):
    """It can seek only to the start."""

    def __init__(self, location: Location) -> None:
        self._location, self._position = location, 0
        self._stream = pa.CompressedInputStream(location.open(), "zstd")

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if (offset, whence) != (0, io.SEEK_SET):
            raise io.UnsupportedOperation
        self._stream.close()
        self._stream, self._position = pa.CompressedInputStream(self._location.open(), "zstd"), 0
        return 0

    def readinto(self, buffer: Any) -> int:
        count = self._stream.readinto(buffer)
        self._position += count
        return count

    def close(self) -> None:
        self._stream.close()
        super().close()
