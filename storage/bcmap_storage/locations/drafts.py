"""Local files that are still being written. A draft is named after its writer, so that a dead one's can be removed."""

import os
import secrets
import socket
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from pathlib import Path

import psutil

from bcmap_storage.locations.durability import make_folder

SUFFIX = ".unfinished"
_PATTERN = f".{'[0-9a-f]' * 32}{SUFFIX}"  # Digits: 8 of the machine, 8 of the process, and 16 at random.
_ABANDONED_SECONDS = 24 * 3600


@contextmanager
def draft_beside(path: Path) -> Iterator[Path]:
    """An unused name in the folder of `path`. Whatever still has that name at the end is removed."""
    make_folder(path.parent)
    _tidy_once(path.parent)
    draft = path.with_name(f".{_machine()}{os.getpid():08x}{secrets.token_hex(8)}{SUFFIX}")
    try:
        yield draft
    finally:
        with suppress(OSError):
            draft.unlink()


def remove_abandoned(folder: Path) -> None:
    """Remove the drafts of this machine's dead processes, and any that nobody has written to for a day."""
    for draft in folder.glob(_PATTERN):
        with suppress(OSError):
            if _writer_is_dead(draft.name) or time.time() - draft.stat().st_mtime > _ABANDONED_SECONDS:
                draft.unlink()


_tidy_once = lru_cache(maxsize=4096)(remove_abandoned)


def _writer_is_dead(name: str) -> bool:
    return name[1:9] == _machine() and not psutil.pid_exists(int(name[9:17], 16))


@cache
def _machine() -> str:
    """The same for processes that see one another's IDs, which those of two containers do not."""
    namespace = Path("/proc/self/ns/pid")
    identity = f"{socket.gethostname()} {namespace.stat().st_ino if namespace.exists() else 0}"
    return f"{zlib.crc32(identity.encode()):08x}"
