"""A `Location` in a bucket."""

import io
import posixpath
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from tempfile import SpooledTemporaryFile
from typing import TYPE_CHECKING, Any, BinaryIO, cast

import obstore
from obstore.exceptions import AlreadyExistsError, GenericError

from bcmap_storage.errors import StoreError
from bcmap_storage.locations import drafts
from bcmap_storage.locations.base import Location
from bcmap_storage.locations.buckets import access
from bcmap_storage.locations.buckets.clients import Client, client
from bcmap_storage.locations.buckets.failures import ShortReplyError, attempt, status_of
from bcmap_storage.locations.transfers import ahead

if TYPE_CHECKING:
    from obstore import ObjectMeta

PART_BYTES = 8 << 20
"""The most that one request carries, so that one time-out suits all requests."""

_PARTS_AT_ONCE = 2
_MAX_PARTS = 10_000
_BUFFER_BYTES = 4 << 20
_CREATOR = "bcmapcreator"
_RANGE_NOT_SATISFIABLE = 416
# What obstore says when a server answers a range at an object's end with no bytes, and not with that status.
_ODD_RANGE = re.compile("non-partial|StartTooLarge|ParseContentRange")


@dataclass(frozen=True)
class BucketLocation(Location):
    """Holds no secret, so that it can be sent to workers. They use their own credentials, and bill the sender."""

    scheme: str
    bucket: str
    key: str
    senders_payer: str = field(default="", compare=False, repr=False)

    is_remote = True

    def __reduce__(self) -> tuple[Any, ...]:
        return BucketLocation, (self.scheme, self.bucket, self.key, self.payer)

    def __str__(self) -> str:
        return f"{self.scheme}://{self.bucket}/{self.key}".rstrip("/")

    def __truediv__(self, key: str) -> "BucketLocation":
        return replace(self, key=posixpath.join(self.key, key).strip("/"))

    @property
    def name(self) -> str:
        return posixpath.basename(self.key)

    def sibling(self, name: str) -> "BucketLocation":
        return replace(self, key=posixpath.dirname(self.key)) / name

    def absolute(self) -> "BucketLocation":
        return self

    @property
    def payer(self) -> str:
        return self.senders_payer or access.payer(self.scheme)

    @property
    def _client(self) -> Client:
        return client(self.scheme, self.bucket, self.payer)

    def _head(self) -> "ObjectMeta":
        return attempt(self, "read", lambda: obstore.head(self._client, self._object_key()))

    def _object_key(self) -> str:
        if not self.key:  # A request for the empty key would be one for the bucket itself.
            raise FileNotFoundError
        return self.key

    def is_file(self) -> bool:
        try:
            self._head()
        except FileNotFoundError:
            return False
        return True

    def size(self) -> int:
        return self._head()["size"]

    def stamp(self) -> str:
        head = self._head()
        return f"{head['size']}:{head['e_tag'] or head['last_modified']}"

    def children(self) -> list[str]:
        listing = attempt(self, "list", lambda: obstore.list_with_delimiter(self._client, self.key or None))
        keys = {*listing["common_prefixes"], *(entry["path"] for entry in listing["objects"])}
        keys.discard(self.key)  # Web consoles mark a folder with an object.
        return sorted(posixpath.basename(key) for key in keys if not key.endswith(drafts.SUFFIX))

    def open(self) -> BinaryIO:
        return cast(BinaryIO, io.BufferedReader(_Reader(self, self._head()), _BUFFER_BYTES))

    def read(self, start: int = 0, length: int = -1) -> bytes:
        if start < 0 and (self.scheme == "az" or -start > PART_BYTES):  # Azure has no ranges from the end.
            start = max(self.size() + start, 0)
        if start < 0:
            return self._get({"suffix": -start})[0][: length if length >= 0 else None]
        if length == 0:
            self._head()
            return b""
        first, head = self._get((start, start + (PART_BYTES if length < 0 else min(length, PART_BYTES))))
        if head is None:
            return first
        stop = head["size"] if length < 0 else min(start + length, head["size"])
        return first + self.read_version(head, start + len(first), stop)

    def read_version(self, head: "ObjectMeta", start: int, stop: int) -> bytes:
        """Bytes of the object that `head` describes. It is an error if another has replaced it."""
        spans = [(left, min(left + PART_BYTES, stop)) for left in range(start, stop, PART_BYTES)]
        jobs = [partial(self._get, span, head["e_tag"]) for span in spans]
        return b"".join(data for data, _ in ahead(jobs, 2 * _PARTS_AT_ONCE))

    def _get(self, span: Any, e_tag: str | None = None) -> "tuple[bytes, ObjectMeta | None]":
        def request() -> "tuple[bytes, ObjectMeta | None]":
            options: Any = {"range": span} | ({"if_match": e_tag} if e_tag else {})
            try:
                reply = obstore.get(self._client, self._object_key(), options=options)
            except GenericError as error:
                first = span[0] if isinstance(span, tuple) else 0
                is_odd = _ODD_RANGE.search(str(error))
                if status_of(error) == _RANGE_NOT_SATISFIABLE or (is_odd and first >= self.size()):
                    return b"", None
                raise
            head, (start, stop) = reply.meta, reply.range
            if len(data := reply.bytes()) != stop - start:
                raise ShortReplyError
            return data.to_bytes(), head

        return attempt(self, "read", request)

    def write(self, data: bytes) -> None:
        self._upload(io.BytesIO(data))

    @contextmanager
    def writer(self) -> Iterator[BinaryIO]:
        """All but small objects wait in a temporary file, from which a failed upload can start again."""
        try:
            with SpooledTemporaryFile(PART_BYTES) as spool:
                yield cast(BinaryIO, spool)
                self._upload(cast(BinaryIO, spool))
        except OSError as error:
            cause = error.strerror or error
            raise StoreError(f"{self}: cannot write its temporary copy (see TMPDIR): {cause}") from error

    def _upload(self, file: BinaryIO) -> None:
        size = file.seek(0, io.SEEK_END)
        part = max(PART_BYTES, -(-size // _MAX_PARTS))

        def request() -> None:
            file.seek(0)
            if size <= part:
                obstore.put(self._client, self._object_key(), file.read(), use_multipart=False)
            else:
                parts = iter(partial(file.read, part), b"")
                obstore.put(self._client, self._object_key(), parts, chunk_size=part, max_concurrency=_PARTS_AT_ONCE)

        with self._writing():
            attempt(self, "write", request)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            raise StoreError(f"{self}: cannot write: no such bucket, or the upload was cancelled.") from None

    def create(self, data: bytes) -> bool:
        """The object is marked as this call's, since a write whose reply was lost finds itself there when repeated."""
        mark = uuid.uuid4().hex

        def request() -> bool:
            with suppress(AlreadyExistsError):
                obstore.put(self._client, self._object_key(), data, mode="create", attributes={_CREATOR: mark})
                return True
            try:
                return obstore.get(self._client, self.key, options={"head": True}).attributes.get(_CREATOR) == mark
            except FileNotFoundError:
                raise ShortReplyError from None

        with self._writing():
            return attempt(self, "write", request)

    def delete(self) -> None:
        def request() -> None:
            for entries in obstore.list(self._client, self.key or None, chunk_size=1000):
                if keys := [entry["path"] for entry in entries]:
                    try:
                        obstore.delete(self._client, keys)
                    except FileNotFoundError:  # Some services stop at a key that is gone already.
                        for key in keys:
                            self._delete_one(key)
            if self.key:
                self._delete_one(self.key)

        attempt(self, "delete", request)

    def _delete_one(self, key: str) -> None:
        with suppress(FileNotFoundError):
            obstore.delete(self._client, key)


class _Reader(io.RawIOBase):
    """One version of an object as a seekable stream."""

    def __init__(self, location: BucketLocation, head: "ObjectMeta") -> None:
        self._location, self._head, self._position = location, head, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + (0, self._position, self._head["size"])[whence]
        if position < 0:
            raise OSError("cannot seek to before the start")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        data = self._advance(min(self._position + len(buffer), self._head["size"]))
        buffer[: len(data)] = data
        return len(data)

    def readall(self) -> bytes:
        return self._advance(self._head["size"])

    def _advance(self, stop: int) -> bytes:
        data = self._location.read_version(self._head, self._position, stop)
        self._position += len(data)
        return data
