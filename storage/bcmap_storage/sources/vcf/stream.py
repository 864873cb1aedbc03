"""The decompressed bytes of a VCF or BCF file, from any place that a first pass has noted."""

import logging
import os
import struct
import tempfile
import threading
import weakref
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, Protocol

from isal import igzip, isal_zlib
from numcodecs import Zstd

from bcmap_storage.errors import InputError
from bcmap_storage.locations import Location
from bcmap_storage.sources.staging import temporary_space

log = logging.getLogger("bcmap.storage")

Place = tuple[int, int]
"""The key of a piece, and an offset into its bytes."""

_PIECE_BYTES = 1 << 18
_REQUEST_BYTES = 4 << 20
_BGZF_BLOCK_BYTES = 1 << 16
_BGZF_HEADER = struct.Struct("<4s6x6sH")
_BGZF_SIGNATURE = (b"\x1f\x8b\x08\x04", b"\x06\x00BC\x02\x00")
_BGZF_EMPTY_BLOCK = b"\x03" + bytes(9)
_INFLATE_ERRORS: tuple[Any, ...] = (EOFError, igzip.BadGzipFile, isal_zlib.error, zlib.error)
_spools: "weakref.WeakValueDictionary[tuple[int, str, str], _Spool]" = weakref.WeakValueDictionary()
_spooling: dict[tuple[int, str, str], threading.Lock] = {}


class Content(Protocol):
    def pieces(self, first: int = 0, last: int | None = None) -> Iterator[tuple[int, bytes]]:
        """Each piece with its key, from the key `first` through `last` or to the end."""


def content_of(location: Location) -> Content:
    start = location.read(0, _BGZF_HEADER.size)
    if not start.startswith(b"\x1f\x8b"):
        return Plain(location)
    if len(start) < _BGZF_HEADER.size or _BGZF_HEADER.unpack(start)[:2] != _BGZF_SIGNATURE:
        return Gzipped(location)
    if location.read(-len(_BGZF_EMPTY_BLOCK)) != _BGZF_EMPTY_BLOCK:
        raise InputError(f"{location}: the file is cut short: it lacks the block that ends every bgzip file.")
    return Blocked(location)


def _requests(location: Location, start: int, stop: int | None) -> Iterator[bytes]:
    size = _PIECE_BYTES
    while data := location.read(start, size if stop is None else min(_REQUEST_BYTES, stop - start)):
        yield data
        start, size = start + len(data), _REQUEST_BYTES
        if start == stop:
            return


@dataclass(frozen=True)
class Plain:
    """Keys are offsets in the file."""

    location: Location

    def pieces(self, first: int = 0, last: int | None = None) -> Iterator[tuple[int, bytes]]:
        for data in _requests(self.location, first, None if last is None else last + _PIECE_BYTES):
            for start in range(0, len(data), _PIECE_BYTES):
                yield first + start, data[start : start + _PIECE_BYTES]
            first += len(data)


@dataclass(frozen=True)
class Blocked:
    """bgzip. Keys are the offsets of blocks in the file."""

    location: Location

    def pieces(self, first: int = 0, last: int | None = None) -> Iterator[tuple[int, bytes]]:
        rest = b""
        for data in _requests(self.location, first, None if last is None else last + _BGZF_BLOCK_BYTES):
            view = memoryview(rest + data)
            while len(view) >= _BGZF_HEADER.size:
                *signature, size = _BGZF_HEADER.unpack_from(view)
                if tuple(signature) != _BGZF_SIGNATURE:
                    raise self._damaged(first)
                if size >= len(view):
                    break
                try:
                    piece = isal_zlib.decompress(view[: size + 1], 31, _BGZF_BLOCK_BYTES)
                except _INFLATE_ERRORS:
                    raise self._damaged(first) from None
                yield first, piece
                first, view = first + size + 1, view[size + 1 :]
            rest = bytes(view)
        if rest and last is None:
            raise self._damaged(first)

    def _damaged(self, offset: int) -> InputError:
        return InputError(f"{self.location}: the compressed block at byte {offset:,} is damaged or cut short.")


class Gzipped:
    """Ordinary gzip, which can only be read from its start. Keys count pieces.

    Ranges come from a temporary copy in independent frames. Another process uses that copy if it can see it, and
    otherwise makes its own, once.
    """

    def __init__(self, location: Location) -> None:
        self.location = location
        self._spool: _Spool | None = None

    def pieces(self, first: int = 0, last: int | None = None) -> Iterator[tuple[int, bytes]]:
        if last is None:
            return islice(enumerate(self._inflated()), first, None)
        return self.spooled().pieces(first, last)

    def _inflated(self) -> Iterator[bytes]:
        with self.location.open() as file, igzip.IGzipFile(fileobj=file) as inflated:
            try:
                while data := inflated.read(_PIECE_BYTES):
                    yield data
            except _INFLATE_ERRORS as error:
                raise InputError(
                    f"{self.location}: the gzip data are damaged or cut short by byte {file.tell():,} ({error})."
                ) from None

    def spooled(self) -> "_Spool":
        if self._spool is None or not self._spool.path.exists():
            key = os.getpid(), str(self.location), self.location.stamp()
            with _spooling.setdefault(key, threading.Lock()):
                if (spool := _spools.get(key)) is None or not spool.path.exists():
                    log.info("%s is not block-gzipped, so it is read through a temporary copy.", self.location)
                    with temporary_space(self.location):
                        _spools[key] = spool = _Spool(self._inflated())
                self._spool = spool
        return self._spool


class _Spool:
    """The file lives as long as this object does in the process that wrote it."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        handle, name = tempfile.mkstemp(prefix="bcmap-")
        self.path, self._offsets = Path(name), [0]
        weakref.finalize(self, _remove, self.path, os.getpid())
        with os.fdopen(handle, "wb") as file:
            for piece in pieces:
                self._offsets.append(self._offsets[-1] + file.write(Zstd(1).encode(piece)))

    def pieces(self, first: int, last: int) -> Iterator[tuple[int, bytes]]:
        with self.path.open("rb") as file:
            file.seek(self._offsets[first])
            for key in range(first, last + 1):
                yield key, Zstd().decode(file.read(self._offsets[key + 1] - self._offsets[key]))


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:
        path.unlink(missing_ok=True)


class Cursor:
    """Reads lines or counts of bytes across pieces. Either is short only at the end."""

    def __init__(self, content: Content, start: Place = (0, 0), last: int | None = None) -> None:
        self._pieces = content.pieces(start[0], last)
        self._key, self._data = next(self._pieces, (0, b""))
        self._offset = start[1]

    @property
    def place(self) -> Place:
        return self._key, self._offset

    def line(self, limit: int) -> bytes:
        """With its line end, unless the data end first or more than `limit` bytes have none."""
        parts, size = [], 0
        while not (end := self._data.find(b"\n", self._offset) + 1):
            parts.append(self._until(len(self._data)))
            if (size := size + len(parts[-1])) > limit or not self._advance():
                return b"".join(parts)
        return b"".join([*parts, self._until(end)])

    def take(self, size: int) -> bytes:
        parts = []
        while self._offset + size > len(self._data):
            parts.append(self._until(len(self._data)))
            size -= len(parts[-1])
            if not self._advance():
                return b"".join(parts)
        return b"".join([*parts, self._until(self._offset + size)])

    def _until(self, end: int) -> bytes:
        start, self._offset = self._offset, end
        return self._data[start:end]

    def _advance(self) -> bool:
        if (following := next(self._pieces, None)) is not None:
            (self._key, self._data), self._offset = following, 0
        return following is not None
