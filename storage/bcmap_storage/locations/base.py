"""Where bytes live. Every read and write of bcmap goes through a `Location`.

The operations are those that object stores have too: whole objects appear at once, and nothing is renamed or
changed in place. What has been written or removed stays so, even if the power then fails.
"""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, ClassVar

from bcmap_storage.errors import StoreError
from bcmap_storage.locations import drafts, durability

_NO_HARD_LINKS = (errno.EPERM, errno.ENOTSUP, errno.ENOSYS)


class Location:
    """A file or a folder, on disk or in a bucket. Reading one that does not exist raises `FileNotFoundError`.

    `locate` makes either kind, and `Location(path)` a local one. Only local ones have a `path`.
    """

    is_remote: ClassVar[bool] = False
    path: Path

    def __new__(cls, *_: Any, **__: Any) -> "Location":
        return super().__new__(LocalLocation if cls is Location else cls)

    def __truediv__(self, key: str) -> "Location":
        raise NotImplementedError

    @property
    def name(self) -> str:
        raise NotImplementedError

    def sibling(self, name: str) -> "Location":
        raise NotImplementedError

    def absolute(self) -> "Location":
        """The same place, named so that a worker in another working directory finds it."""
        raise NotImplementedError

    def is_file(self) -> bool:
        raise NotImplementedError

    def size(self) -> int:
        raise NotImplementedError

    def stamp(self) -> str:
        """Text that changes whenever the file's content does."""
        raise NotImplementedError

    def children(self) -> list[str]:
        """Names directly inside this folder, sorted; none if it is absent."""
        raise NotImplementedError

    def open(self) -> BinaryIO:
        """A buffered, seekable stream."""
        raise NotImplementedError

    def read(self, start: int = 0, length: int = -1) -> bytes:
        """Up to `length` bytes from `start`, which counts from the end if negative."""
        raise NotImplementedError

    def write(self, data: bytes) -> None:
        with self.writer() as file:
            file.write(data)

    @contextmanager
    def writer(self) -> Iterator[BinaryIO]:
        """A stream whose bytes appear here, whole, only if the block ends without an error."""
        raise NotImplementedError

    def create(self, data: bytes) -> bool:
        """Write `data` only if nothing is here. Of all who try at once, one gets True."""
        raise NotImplementedError

    def delete(self) -> None:
        """Remove this file, or this folder and all below it. Absence is no error."""
        raise NotImplementedError


@dataclass(frozen=True)
class LocalLocation(Location):
    path: Path

    def __str__(self) -> str:
        return str(self.path)

    def __truediv__(self, key: str) -> Location:
        return LocalLocation(self.path / key)

    @property
    def name(self) -> str:
        return self.path.name

    def sibling(self, name: str) -> Location:
        return LocalLocation(self.path.parent / name)

    def absolute(self) -> Location:
        return LocalLocation(self.path.absolute())

    def is_file(self) -> bool:
        return self.path.is_file()

    def size(self) -> int:
        return self.path.stat().st_size

    def stamp(self) -> str:
        status = self.path.stat()
        return f"{status.st_size}:{status.st_mtime_ns}:{status.st_ctime_ns}"

    def children(self) -> list[str]:
        if not self.path.is_dir():
            return []
        return sorted(entry.name for entry in self.path.iterdir() if not entry.name.endswith(drafts.SUFFIX))

    def open(self) -> BinaryIO:
        return self.path.open("rb")

    def read(self, start: int = 0, length: int = -1) -> bytes:
        with self.open() as file:
            file.seek(start if start >= 0 else max(self.size() + start, 0))
            return file.read(length)

    @contextmanager
    def writer(self) -> Iterator[BinaryIO]:
        with self._draft() as draft:
            with draft.open("wb") as file:
                yield file
            with durability.publishing(draft, self.path):
                draft.replace(self.path)

    def create(self, data: bytes) -> bool:
        with self._draft() as draft:
            draft.write_bytes(data)
            try:
                with durability.publishing(draft, self.path):
                    _publish_if_absent(draft, self.path)
            except FileExistsError:
                return False
        return True

    @contextmanager
    def _draft(self) -> Iterator[Path]:
        try:
            with drafts.draft_beside(self.path) as draft:
                yield draft
        except OSError as error:
            raise StoreError(f"{self}: cannot write: {error.strerror or error}") from error

    def delete(self) -> None:
        if self.path.is_dir():
            shutil.rmtree(self.path)
        else:
            try:
                self.path.unlink()
            except FileNotFoundError:
                return
        durability.removed(self.path)


def _publish_if_absent(draft: Path, path: Path) -> None:
    """Where the file system has no hard links, the file is empty for a moment."""
    try:
        os.link(draft, path)
    except OSError as error:
        if error.errno not in _NO_HARD_LINKS:
            raise
        path.touch(exist_ok=False)
        draft.replace(path)
