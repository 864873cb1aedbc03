"""A VCF Zarr store inside a zip archive, read in place."""

import os
import zipfile
from dataclasses import dataclass, replace
from functools import lru_cache

from bcmap_storage.errors import InputError
from bcmap_storage.locations import Location


def store_in(archive: Location) -> Location:
    """At the archive's top, or in a folder of it."""
    stamp, archive = archive.stamp(), archive.absolute()
    names = _opened(archive, stamp, os.getpid()).namelist()
    roots = {name.partition("variant_position/")[0] for name in names if "/variant_position/" in f"/{name}"}
    if len(roots := {root for root in roots if not root.startswith("__MACOSX/")}) != 1:
        raise InputError(f"{archive}: the archive holds {len(roots) or 'no'} VCF Zarr stores, and must hold one.")
    return _Member(archive, stamp, roots.pop().rstrip("/"))


@lru_cache(32)
def _opened(archive: Location, stamp: str, process: int) -> zipfile.ZipFile:
    """Once for each state of the file, in each process."""
    try:
        return zipfile.ZipFile(archive.open())
    except zipfile.BadZipFile as error:
        raise InputError(f"{archive}: the zip archive is damaged or cut short ({error}).") from None


@dataclass(frozen=True)
class _Member(Location):
    archive: Location
    archive_stamp: str
    key: str

    def __str__(self) -> str:
        return f"{self.archive}/{self.key}".rstrip("/")

    def __truediv__(self, key: str) -> Location:
        return replace(self, key=f"{self.key}/{key}".strip("/"))

    @property
    def _zip(self) -> zipfile.ZipFile:
        return _opened(self.archive, self.archive_stamp, os.getpid())

    @property
    def _entry(self) -> zipfile.ZipInfo:
        if not self.is_file():
            raise FileNotFoundError(str(self))
        return self._zip.getinfo(self.key)

    @property
    def name(self) -> str:
        return self.key.rpartition("/")[2] or self.archive.name

    def absolute(self) -> Location:
        return self

    def is_file(self) -> bool:
        return self.key in self._zip.NameToInfo

    def size(self) -> int:
        return self._entry.file_size

    def stamp(self) -> str:
        return f"{self._entry.file_size}:{self._entry.CRC}"

    def children(self) -> list[str]:
        prefix = f"{self.key}/".lstrip("/")
        below = (name.removeprefix(prefix) for name in self._zip.namelist() if name.startswith(prefix))
        return sorted({name.partition("/")[0] for name in below} - {""})

    def read(self, start: int = 0, length: int = -1) -> bytes:
        with self._zip.open(self._entry) as file:
            file.seek(start if start >= 0 else max(self.size() + start, 0))
            return file.read(length)
