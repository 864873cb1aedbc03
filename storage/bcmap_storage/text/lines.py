"""The one place that turns a user's text file into lines, and lines into fields."""

import codecs
import csv
import gzip
import io
import logging
import re
import unicodedata
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, cast

from bcmap_storage.errors import InputError
from bcmap_storage.locations import Location

log = logging.getLogger("bcmap.storage")

MAX_LINE_LENGTH = 1 << 24
"""Characters. A row of a dense kinship matrix for 500,000 samples still fits."""

WHITESPACE = " "
"""As a delimiter: any run of spaces and tabs."""

DELIMITERS = ("\t", ";", ",", "|", WHITESPACE)

PADDING = " \t\r\n\u00a0\u202f\u200b\ufeff"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # Before UTF-16, whose mark starts this one.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a workbook; unpack it, or save it as text",
    b"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook; save it as text",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it, or use gzip",
    b"\xfd7zXZ": "compressed with xz; unpack it, or use gzip",
    **dict.fromkeys((b"$FL2", b"$FL3"), "an SPSS data file; export it as text"),
    b"<stata_dta>": "a Stata data file; export it as text",
    bytes(12) + b"\xc2\xea\x81\x60": "a SAS data file; export it as text",
    **dict.fromkeys((b"X\n\0\0", b"RDX2\n", b"RDX3\n"), "an R data file; save it with write.table"),
    b"\x6c\x1b\x01": "a PLINK genotype file",
    **{b"BZh%d1AY" % level: "compressed with bzip2; unpack it, or use gzip" for level in range(1, 10)},
}
_UNDECODED = re.compile("[\udc80-\udcff]")
_COMMENT = re.compile(r"#(?!N/A|NAME\?|(?:REF|VALUE|NUM|NULL|DIV/0)!)")
_WORD = re.compile(r'"((?:[^"]|"")*)"(?![^ \t])|([^ \t]+)')


def numbered_lines(location: Location, encoding: str | None = None) -> Iterator[tuple[int, str]]:
    """Every line, blank ones too, numbered from 1 and without its line ending.

    gzip and byte-order marks are recognised by content. An unmarked file is in `encoding` if that is given, else in
    UTF-8; bytes that are not UTF-8 are then read as Windows-1252, with a warning.
    """
    try:
        with location.open() as file:
            stream: IO[bytes] = file
            if _peek(file).startswith(b"\x1f\x8b"):
                stream = cast(IO[bytes], gzip.GzipFile(fileobj=file))
            encoding = _choose_encoding(location, _peek(stream), encoding)
            with io.TextIOWrapper(stream, encoding or "utf-8", "surrogateescape") as text:
                yield from _lines(location, text, encoding)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{location}: the gzip data is damaged or cut short ({error}).") from None
    except UnicodeError:
        raise InputError(f"{location}: not valid {encoding} text; it is damaged or cut short.") from None
    except OSError as error:
        raise InputError(f"{location}: cannot read: {error.strerror or error}") from error


def split_fields(line: str, delimiter: str) -> list[str]:
    """The fields of a line, without their double quotes and the spaces around them."""
    if delimiter == WHITESPACE:
        fields = [word or quoted.replace('""', '"') for quoted, word in _WORD.findall(trim(line))]
    elif '"' in line:
        try:
            fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:  # A field of over 128 kB: left to the caller's check of the number of fields.
            fields = [line]
    else:
        fields = line.split(delimiter)
    return [trim(field) for field in fields]


def trim(text: str) -> str:
    """Without the spaces around it, including the invisible ones that come with pasting."""
    return text.strip(PADDING)


def normal(text: str) -> str:
    """One spelling of accented letters, which macOS and other systems encode differently."""
    return unicodedata.normalize("NFC", trim(text))


def is_comment(text: str) -> bool:
    """A spreadsheet's #N/A at the start of a line is a lost value, and must not hide the line."""
    return bool(_COMMENT.match(text))


def composed(texts: Iterable[str]) -> list[str]:
    """With one spelling of accented letters, which macOS and other systems encode differently."""
    return [unicodedata.normalize("NFC", text) for text in texts]


def quote(text: str) -> str:
    """A user's value as messages show it."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(values: Sequence[str], limit: int = 8) -> str:
    more = f" and {len(values) - limit:,} more" if len(values) > limit else ""
    return ", ".join(quote(value) for value in values[:limit]) + more


def _peek(stream: IO[bytes]) -> bytes:
    start = stream.read(64)
    stream.seek(0)
    return start


def _choose_encoding(location: Location, start: bytes, declared: str | None) -> str | None:
    for magic, what in _NOT_TEXT.items():
        if start.startswith(magic):
            raise InputError(f"{location}: expected text, but this is {what}.")
    if start.startswith(codecs.BOM_UTF8):
        return None
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    if declared is not None:
        try:
            "a".encode(declared)
        except LookupError:
            raise InputError(f"--encoding {declared}: unknown encoding; examples are cp1252 and shift_jis.") from None
        return declared
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) // 4 and min(even, odd) == 0:
        return "utf-16-le" if odd else "utf-16-be"
    return None


def _lines(location: Location, text: IO[str], encoding: str | None) -> Iterator[tuple[int, str]]:
    warned = False
    for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_LENGTH + 1), ""), 1):
        line = line.rstrip("\n\x1a")  # DOS tools end a file with Ctrl-Z.
        if "\0" in line:
            raise InputError(f"{location}, line {number}: holds a zero byte; the file is damaged or is not text.")
        if len(line) > MAX_LINE_LENGTH:
            raise InputError(f"{location}, line {number}: longer than the limit of {MAX_LINE_LENGTH:,} characters.")
        if not line.isascii():
            line = line.lstrip("\ufeff")
            if undecoded := _UNDECODED.search(line):
                line = _as_windows_1252(f"{location}, line {number}", line, encoding)
                if not warned:
                    near = quote(line[max(undecoded.start() - 15, 0) : undecoded.end() + 15])
                    message = "%s, line %d: not UTF-8, so read as Windows-1252: %s. If that is wrong, give --encoding."
                    log.warning(message, location, number, near)
                    warned = True
        yield number, line


def _as_windows_1252(place: str, line: str, encoding: str | None) -> str:
    if encoding is not None:
        raise InputError(f"{place}: not valid {encoding} text; give the file's encoding with --encoding.")
    try:
        return _UNDECODED.sub(lambda byte: byte[0].encode("utf-8", "surrogateescape").decode("cp1252"), line)
    except UnicodeError:
        raise InputError(f"{place}: neither UTF-8 nor Windows-1252; save it as UTF-8 or give --encoding.") from None
