"""The structure of a BGEN file (Band and Marchini): its header, and the records that follow one another."""

import re
import struct
from dataclasses import dataclass
from typing import BinaryIO, NamedTuple

from bcmap_storage.errors import InputError
from bcmap_storage.locations import Location

MAX_ALLELES = 255
MAX_ALLELE_LENGTH = 1 << 24
MAX_RECORD_BYTES = 1 << 30
UNCOMPRESSED, ZLIB, ZSTD = range(3)
_FIXED_HEADER_BYTES = 20
_SHORT = 160
_SITE, _LENGTH, _PLAIN = struct.Struct("<IHI"), struct.Struct("<I"), re.compile("[!-~]*")


def is_bgen(start: bytes) -> bool:
    """From a file's first 20 bytes. Old files have zeros for the magic number."""
    if len(start) < _FIXED_HEADER_BYTES:
        return False
    offset, length = struct.unpack_from("<II", start)
    return start[16:20] == b"bgen" or (start[16:20] == bytes(4) and _FIXED_HEADER_BYTES <= length <= offset)


@dataclass(frozen=True)
class Header:
    """`samples_at` and `records_at` are byte offsets; the first is None if the file names no samples."""

    location: Location
    size: int
    n_records: int
    n_samples: int
    compression: int
    layout: int
    samples_at: int | None
    records_at: int

    @classmethod
    def read(cls, location: Location) -> "Header":
        start, size = location.read(0, _FIXED_HEADER_BYTES), location.size()
        if not is_bgen(start):
            raise InputError(f"{location}: not a BGEN file; it does not have 'bgen' at byte 16.")
        offset, length, n_records, n_samples = struct.unpack_from("<IIII", start)
        if not _FIXED_HEADER_BYTES <= length <= offset <= size - 4:
            raise InputError(f"{location}: the header is damaged or cut short.")
        flags = int.from_bytes(location.read(length, 4), "little")
        compression, layout = flags & 3, flags >> 2 & 15
        if layout not in (1, 2) or compression > ZSTD:
            raise InputError(
                f"{location}: layout {layout} with compression {compression} is not BGEN 1.1, 1.2 or 1.3. "
                "The file is damaged, or needs converting with qctool."
            )
        if not n_samples or not n_records:
            raise InputError(f"{location}: the header counts no {'variants' if n_samples else 'samples'}.")
        samples_at = length + 4 if flags >> 31 else None
        return cls(location, size, n_records, n_samples, compression, layout, samples_at, offset + 4)

    def sample_ids(self) -> list[str] | None:
        if self.samples_at is None:
            return None
        block = self.location.read(self.samples_at, self.records_at - self.samples_at)
        ids: list[bytes] = []
        at = 8
        while len(ids) < self.n_samples and at + 2 <= len(block):
            first, at = at + 2, at + 2 + block[at] + (block[at + 1] << 8)
            ids.append(block[first:at])
        if at > len(block) or not len(ids) == self.n_samples == int.from_bytes(block[4:8], "little"):
            raise InputError(f"{self.location}: the sample IDs are damaged; the header counts {self.n_samples:,}.")
        try:
            return [name.decode() for name in ids]
        except UnicodeDecodeError as error:
            raise InputError(f"{self.location}: the sample ID {error.object[:60]!r} is not UTF-8 text.") from None


class Record(NamedTuple):
    """A site. Its probabilities are the bytes from `data_at` to `end`."""

    number: int
    offset: int
    id: str
    chromosome: str
    position: int
    alleles: list[str]
    data_at: int
    end: int


def record_error(header: Header, number: int, offset: int, cause: object) -> InputError:
    return InputError(f"{header.location}, variant {number + 1:,} of {header.n_records:,} (byte {offset:,}): {cause}.")


def read_record(header: Header, file: BinaryIO, number: int, offset: int) -> Record:
    """The record at `offset`, leaving `file` at its probabilities."""
    file.seek(offset)
    if (
        header.layout == 2
        and (record := _short_record(file.read(_SHORT), number, offset))
        and record.end <= header.size
    ):
        file.seek(record.data_at)
        return record
    file.seek(offset)
    try:
        if header.layout == 1 and _integer(file, 4) != header.n_samples:
            raise ValueError("its number of samples is not the header's; the file is damaged")
        variant_id, rsid, chromosome = _text(file, 2), _text(file, 2), _text(file, 2)
        position = _integer(file, 4)
        n_alleles = 2 if header.layout == 1 else _integer(file, 2)
        if not 1 <= n_alleles <= MAX_ALLELES:
            raise ValueError(f"{n_alleles:,} alleles, where 1 to {MAX_ALLELES} can be read")
        alleles = [_text(file, 4) or "." for _ in range(n_alleles)]
        fixed_length = header.layout == 1 and header.compression == UNCOMPRESSED
        length = 6 * header.n_samples if fixed_length else _integer(file, 4)
        data_at = file.tell()
        if data_at + length > header.size:
            raise EOFError
    except EOFError:
        raise record_error(header, number, offset, "the file ends here; it is cut short or damaged") from None
    except UnicodeDecodeError:
        raise record_error(header, number, offset, "its names are not UTF-8 text; the file is damaged") from None
    except ValueError as error:
        raise record_error(header, number, offset, error) from None
    return Record(number, offset, _name(variant_id, rsid), chromosome, position, alleles, data_at, data_at + length)


def _short_record(head: bytes, number: int, offset: int) -> Record | None:
    """Most records have two alleles and short, plain names, and are read several times as fast from one piece."""
    try:
        rsid_at = head[0] + 2
        chromosome_at = rsid_at + head[rsid_at] + 2
        position_at = chromosome_at + head[chromosome_at] + 2
        position, n_alleles, length = _SITE.unpack_from(head, position_at)
        second_at = position_at + 14 + length
        end = second_at + _LENGTH.unpack_from(head, second_at - 4)[0]
        (size,), text = _LENGTH.unpack_from(head, end), head.decode("latin-1")
    except (IndexError, struct.error):
        return None
    variant_id, rsid, chromosome = (
        text[2:rsid_at],
        text[rsid_at + 2 : chromosome_at],
        text[chromosome_at + 2 : position_at],
    )
    first, second = text[position_at + 10 : second_at - 4], text[second_at:end]
    names = f"{variant_id}{rsid}{chromosome}{first}{second}"
    if n_alleles != 2 or head[1] or head[rsid_at + 1] or head[chromosome_at + 1] or not _PLAIN.fullmatch(names):
        return None
    alleles, data_at = [first or ".", second or "."], offset + end + 4
    return Record(number, offset, _name(variant_id, rsid), chromosome, position, alleles, data_at, data_at + size)


def _name(variant_id: str, rsid: str) -> str:
    return rsid if rsid not in ("", ".") else variant_id or "."


def _integer(file: BinaryIO, width: int) -> int:
    if len(data := file.read(width)) < width:
        raise EOFError
    return int.from_bytes(data, "little")


def _text(file: BinaryIO, width: int) -> str:
    if (length := _integer(file, width)) > MAX_ALLELE_LENGTH:
        raise ValueError(f"an allele of {length:,} characters, over the limit of {MAX_ALLELE_LENGTH:,}")
    if len(data := file.read(length)) < length:
        raise EOFError
    if not (text := data.decode().strip()).isprintable():
        raise ValueError("its names hold control characters; the file is damaged")
    return text
