"""The header and the records of VCF text and of BCF, up to the samples' values, which htslib parses."""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import ClassVar, NamedTuple

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.genotypes.contigs import declared_autosomes
from bcmap_storage.sources.vcf.calls import FIELDS, KEYS, MAX_ALTS
from bcmap_storage.sources.vcf.stream import Cursor

MAX_HEADER_BYTES = 256 << 20
MAX_FORMAT_KEYS = 255
_SITE_BYTES, _CALL_BYTES, _MAX_RECORD_BYTES = 64 << 20, 16 << 10, 1 << 30
_COLUMNS = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]
_BCF_MAGIC = b"BCF\x02"
_BCF_RECORD = struct.Struct("<IIii8xHHI")
_BCF_SIZES = {0: 0, 1: 1, 2: 2, 3: 4, 5: 4, 7: 1}
_BCF_FLOAT, _BCF_STRING = 5, 7
_NUMBER = rb"(\.|[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf))"
_SYNTAX = {"GT": rb"[/|]?(\d{1,9}|\.)([/|](\d{1,9}|\.))*", "DS": _NUMBER + b"(," + _NUMBER + b")*"}


class BadRecordError(Exception):
    """The cause alone. The reader adds the place."""


class Record(NamedTuple):
    contig: str
    position: int
    id: str
    ref: str
    alts: list[str]
    failed: bool
    keys: tuple[str, ...]

    @property
    def n_alts(self) -> int:
        return 0 if self.alts == ["."] else len(self.alts)


def _checked(record: Record) -> Record:
    if len(record.alts) > MAX_ALTS:
        raise BadRecordError(f"{len(record.alts):,} ALT alleles; the limit is {MAX_ALTS:,}")
    if not (record.contig and record.ref and all(record.alts)):
        raise BadRecordError("CHROM, REF or an ALT allele is empty")
    return record


@dataclass(frozen=True)
class Layout:
    """`first_number` is the number of the first line or record after the header.

    `origin` has the header's lines that name the program which wrote the file, and the species' chromosomes.
    """

    names: list[str]
    first_number: int
    origin: tuple[str, ...] = field(default=(), kw_only=True)
    unit: ClassVar[str]

    @property
    def autosomes(self) -> int | None:
        return next(filter(None, map(declared_autosomes, self.origin)), None)

    @property
    def record_limit(self) -> int:
        return min(_SITE_BYTES + _CALL_BYTES * len(self.names), _MAX_RECORD_BYTES)

    def read(self, cursor: Cursor) -> bytes | None:
        """The next record's bytes, which are none for an empty line; None at the end."""
        raise NotImplementedError

    def parse(self, data: bytes) -> Record:
        raise NotImplementedError

    def site(self, data: bytes, key: str) -> tuple[Record, str]:
        """A record that need not have samples, and its value for a key of INFO as VCF writes it, or ''."""
        raise NotImplementedError

    def htslib_header(self) -> bytes:
        raise NotImplementedError

    def for_htslib(self, data: bytes, fields: tuple[str, ...]) -> Iterator[bytes | memoryview]:
        yield data

    def fault(self, data: bytes, fields: tuple[str, ...]) -> str:
        """Why htslib refused a record."""
        return "the samples' values are damaged"


@dataclass(frozen=True)
class TextLayout(Layout):
    """htslib gets a header and site columns made here, so nothing that the file leaves undeclared troubles it."""

    n_keys: int = MAX_FORMAT_KEYS
    unit = "line"

    def read(self, cursor: Cursor) -> bytes | None:
        line = cursor.line(self.record_limit)
        if len(line) > self.record_limit:
            raise BadRecordError(f"the line is longer than the limit of {self.record_limit:,} bytes")
        if line.endswith(b"\n") or line.isspace():
            return b"" if line.isspace() else line
        if line:
            raise BadRecordError("the file is cut short within this line. If the line is whole, add its line end")
        return None

    def parse(self, data: bytes) -> Record:
        columns = self._columns(data)
        return _text_record(columns, _keys(columns[8]))

    def site(self, data: bytes, key: str) -> tuple[Record, str]:
        if data.startswith(b"#"):
            raise self._miscounted(data, 0)
        if len(columns := data.split(b"\t", 8)) < 8:
            raise BadRecordError(f"{len(columns)} columns between tabs, where a VCF has at least 8")
        value = (b";" + columns[7]).partition(f";{key}=".encode())[2].partition(b";")[0]
        return _text_record(columns, ()), _decoded(value.rstrip(b"\r\n"))

    def _columns(self, data: bytes) -> list[bytes]:
        """Nine columns and the start of the rest."""
        if len(columns := data[:1024].split(b"\t", 9)) < 10 and len(columns := data.split(b"\t", 9)) < 10:
            raise self._miscounted(data, len(columns))
        if data.startswith(b"#"):
            raise self._miscounted(data, 0)
        return columns

    def _miscounted(self, data: bytes, count: int) -> BadRecordError:
        if data.startswith(b"#"):
            return BadRecordError("a header line among the records. Join VCF files with `bcftools concat`")
        return BadRecordError(f"{count:,} columns between tabs, where the header has {9 + len(self.names):,}")

    def htslib_header(self) -> bytes:
        types = dict.fromkeys(FIELDS, "Float") | dict.fromkeys(
            ["GT", "FT", *map("X{}".format, range(self.n_keys))], "String"
        )
        lines = (f'##FORMAT=<ID={key},Number=.,Type={kind},Description="">\n' for key, kind in types.items())
        columns = "\t".join([*_COLUMNS, *map(str, range(len(self.names)))])
        return f"##fileformat=VCFv4.4\n##contig=<ID=1>\n{''.join(lines)}{columns}\n".encode()

    def for_htslib(self, data: bytes, fields: tuple[str, ...]) -> Iterator[bytes | memoryview]:
        # htslib ignores surplus columns, and ends a line at a zero byte.
        if (count := int(np.count_nonzero(np.frombuffer(data, np.uint8) == 9)) + 1) != 9 + len(self.names):
            raise self._miscounted(data, count)
        if b"\0" in data:
            raise BadRecordError("holds a zero byte; the file is damaged")
        columns = self._columns(data)[:9]
        yield _stand_in(columns[8], fields)
        start = sum(map(len, columns)) + 9
        if columns[8].startswith(b"GT") and _has_leading_phase(data, start):
            yield data[start - 1 :].replace(b"\t|", b"\t").replace(b"\t/", b"\t")[1:]
        else:
            yield memoryview(data)[start:]

    def fault(self, data: bytes, fields: tuple[str, ...]) -> str:
        keys, *cells = data.rstrip(b"\r\n").split(b"\t")[8:]
        for name, cell in zip(self.names, cells, strict=True):
            if len(values := cell.split(b":")) > len(_keys(keys)):
                return f"sample {name!r} has {len(values)} values where FORMAT has {len(_keys(keys))}"
            for key, value in zip(_keys(keys), values, strict=False):
                if (
                    key in fields
                    and key != "FT"
                    and not re.fullmatch(_SYNTAX.get(key, _SYNTAX["DS"]), value, re.IGNORECASE)
                ):
                    return f"sample {name!r} has {value[:40].decode(errors='replace')!r} for {key}"
        return super().fault(data, fields)


def _has_leading_phase(data: bytes, start: int) -> bool:
    """VCF 4.4 allows `|0|1`, which not every htslib reads."""
    cells = np.frombuffer(data, np.uint8, offset=start - 1)
    return bool(((cells[:-1] == 9) & ((cells[1:] == ord("|")) | (cells[1:] == ord("/")))).any())


def _decoded(text: bytes) -> str:
    try:
        return text.decode()
    except UnicodeDecodeError:
        raise BadRecordError("not UTF-8 text") from None


def _text_record(columns: list[bytes], keys: tuple[str, ...]) -> Record:
    contig, position, name, ref, alts, _, filters = _decoded(b"\t".join(columns[:7])).split("\t")
    if not (position.isascii() and position.isdigit() and len(position) < 16):
        raise BadRecordError(f"the position {position[:40]!r} is not a whole number from 0 up")
    failed = filters not in ("PASS", ".")
    return _checked(Record(contig, int(position), name or ".", ref, alts.split(","), failed, keys))


@lru_cache(256)
def _keys(column: bytes) -> tuple[str, ...]:
    keys = tuple(column.decode(errors="replace").split(":"))
    if len(keys) > MAX_FORMAT_KEYS:
        raise BadRecordError(f"FORMAT has {len(keys):,} keys; the limit is {MAX_FORMAT_KEYS}")
    if any(keys.count(key) > 1 for key in KEYS):
        raise BadRecordError(f"FORMAT {':'.join(keys)} repeats a key")
    return keys


@lru_cache(256)
def _stand_in(column: bytes, fields: tuple[str, ...]) -> bytes:
    keys = (key if key in fields else f"X{index}" for index, key in enumerate(_keys(column)))
    return f"1\t1\t.\tA\tC\t.\t.\t.\t{':'.join(keys)}\t".encode()


@dataclass(frozen=True)
class BinaryLayout(Layout):
    """Records name contigs and keys by their numbers in the header."""

    header: bytes
    contigs: dict[int, str]
    strings: dict[int, str]
    unit = "record"

    def read(self, cursor: Cursor) -> bytes | None:
        if not (lengths := cursor.take(8)):
            return None
        if (size := sum(struct.unpack("<II", lengths.ljust(8, b"\0")))) > self.record_limit:
            raise BadRecordError(f"its length of {size:,} bytes is damaged or above the limit of {self.record_limit:,}")
        if len(data := lengths + cursor.take(size)) < 8 + size:
            raise BadRecordError("the file is cut short within this record")
        return data

    def parse(self, data: bytes) -> Record:
        try:
            shared, _, contig, position, _, n_alleles, counts = _BCF_RECORD.unpack_from(data)
            offset, texts, keys = _BCF_RECORD.size, [], []
            for _ in range(1 + n_alleles):
                start, offset = _typed(data, offset)
                texts.append(data[start:offset].rstrip(b"\0").decode() or ".")
            failed, offset = any(data[slice(*_typed(data, offset))]), 8 + shared
            for _ in range(counts >> 24):
                start, offset = _typed(data, offset)
                keys.append(self.strings[int.from_bytes(data[start:offset], "little")])
                offset = _typed(data, offset, len(self.names))[1]
            if offset == len(data) and counts & 0xFFFFFF == len(self.names) and position >= -1:
                site = self.contigs[contig], position + 1, texts[0], texts[1], texts[2:] or ["."]
                return _checked(Record(*site, failed, tuple(keys)))
        except (struct.error, LookupError, UnicodeDecodeError):
            pass
        raise BadRecordError("the record is damaged or does not fit the header")

    def site(self, data: bytes, key: str) -> tuple[Record, str]:
        record, offset = self.parse(data), _BCF_RECORD.size
        n_info, n_alleles = _BCF_RECORD.unpack_from(data)[4:6]
        try:
            for _ in range(n_alleles + 2):  # With ID and FILTER.
                offset = _typed(data, offset)[1]
            for _ in range(n_info):
                start, descriptor = _typed(data, offset)
                first, offset = _typed(data, descriptor)
                if self.strings[int.from_bytes(data[start:descriptor], "little")] == key:
                    return record, _as_text(data[descriptor] & 15, data[first:offset])
        except (LookupError, ValueError):
            raise BadRecordError("INFO is damaged or does not fit the header") from None
        return record, ""

    def htslib_header(self) -> bytes:
        return self.header


def _as_text(bcf_type: int, values: bytes) -> str:
    """A string, or floats with nan for a missing one."""
    if bcf_type == _BCF_FLOAT:
        return ",".join(map(str, np.frombuffer(values, "<f4")))
    if values and bcf_type != _BCF_STRING:
        raise BadRecordError("INFO has whole numbers where text or decimals are expected")
    return _decoded(values.rstrip(b"\0"))


def _typed(data: bytes, offset: int, repeats: int = 1) -> tuple[int, int]:
    """Where the values that follow a BCF type descriptor start and end."""
    length, size, start = data[offset] >> 4, _BCF_SIZES[data[offset] & 15], offset + 1
    if length == 15:
        start += 1 + _BCF_SIZES[data[offset + 1] & 15]
        length = int.from_bytes(data[offset + 2 : start], "little")
    return start, start + length * size * repeats


def read_header(cursor: Cursor, description: str) -> Layout:
    """Leaves `cursor` at the first record."""
    if (start := cursor.take(len(_BCF_MAGIC))) == _BCF_MAGIC:
        start += cursor.take(5)
        size = int.from_bytes(start[5:], "little")
        if size > MAX_HEADER_BYTES or len(text := cursor.take(size)) < size or not size:
            raise InputError(f"{description}: the BCF header is damaged or cut short.")
        lines = text.rstrip(b"\0\n").split(b"\n")
        contigs, strings = _dictionary(lines, b"contig", []), _dictionary(lines, b"FILTER|INFO|FORMAT", ["PASS"])
        return BinaryLayout(
            _sample_names(lines[-1], description), 1, start + text, contigs, strings, origin=_origin(lines)
        )
    if not (start := start.removeprefix(b"\xef\xbb\xbf")).startswith(b"#"):
        raise InputError(f"{description}: neither BCF 2 nor VCF, which is UTF-8 text that starts with ##fileformat.")
    line, number, origin = start + cursor.line(MAX_HEADER_BYTES), 1, tuple[str, ...]()
    while line.endswith(b"\n") and (line.startswith(b"##") or line.isspace()):
        origin += _origin([line])
        line, number = cursor.line(MAX_HEADER_BYTES), number + 1
    if not line.endswith(b"\n"):
        raise InputError(
            f"{description}, line {number:,}: the header is cut short, ends its lines in bare carriage returns, or has "
            f"a line above the limit of {MAX_HEADER_BYTES:,} bytes."
        )
    return TextLayout(_sample_names(line, f"{description}, line {number:,}"), number + 1, origin=origin)


def _origin(lines: list[bytes]) -> tuple[str, ...]:
    return tuple(line.decode(errors="replace") for line in lines if line.startswith((b"##source=", b"##chrSet=")))


def _sample_names(line: bytes, place: str) -> list[str]:
    try:
        columns = line.rstrip(b"\r\n").decode().split("\t")
    except UnicodeDecodeError:
        raise InputError(f"{place}: the samples' names are not UTF-8 text.") from None
    if columns[:9] not in (_COLUMNS, _COLUMNS[:8]):
        raise InputError(f"{place}: the header must end with {' '.join(_COLUMNS)} and the samples, separated by tabs.")
    return columns[9:]


def _dictionary(lines: list[bytes], kinds: bytes, given: list[str]) -> dict[int, str]:
    """A name's number is its IDX, or else follows those before it."""
    numbers, following = {name: number for number, name in enumerate(given)}, len(given)
    for line in lines:
        bare = re.sub(rb'"(\\.|[^"\\])*"', b"", line)
        if found := re.match(rb"##(?:%b)=<(?:.*,)?\s*ID=([^,>]+)" % kinds, bare):
            index = re.search(rb"[<,]IDX=(\d{1,9})", bare)
            number = numbers.setdefault(found[1].decode(errors="replace"), int(index[1]) if index else following)
            following = max(following, number + 1)
    return {number: name for name, number in numbers.items()}
