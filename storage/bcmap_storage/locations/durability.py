"""Local writes that survive a power cut.

When a write or a removal returns it is on disk, and a file's content gets there before its name. So whatever was
written before a manifest, or before any other sign of finished work, is on disk before it, whichever process wrote it.
Only the writes of one `batch` have no order among themselves.
"""

import errno
import os
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from bcmap_storage.errors import StoreError

_AT_ONCE = 16
# Some network and FUSE file systems have no sync, for folders above all, and a folder may be writable but not readable.
_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF, errno.EACCES, errno.EPERM)


class _Thread(threading.local):
    unsynced: dict[Path, None] | None = None


_this_thread = _Thread()


@contextmanager
def batch() -> Iterator[None]:
    """This thread's writes are synced at the end, side by side, so that the file system commits many at once."""
    if _this_thread.unsynced is not None:
        yield
        return
    unsynced: dict[Path, None] = {}
    _this_thread.unsynced = unsynced
    try:
        yield
    finally:
        _this_thread.unsynced = None
    if unsynced:
        with ThreadPoolExecutor(_AT_ONCE, "bcmap-sync") as pool:
            list(pool.map(_sync_written, unsynced))


@contextmanager
def publishing(draft: Path, path: Path) -> Iterator[None]:
    """Surrounds the step that gives the finished file `draft` the name `path`."""
    if _this_thread.unsynced is None:
        _sync(draft)
        yield
        _sync(path.parent)
    else:
        yield
        _changed([path, path.parent])


def make_folder(folder: Path) -> None:
    """With its parents, unless it exists."""
    if not folder.is_dir():
        absent = [path for path in (folder, *folder.parents) if not path.exists()]
        folder.mkdir(parents=True, exist_ok=True)
        _changed(path.parent for path in absent)


def removed(path: Path) -> None:
    _changed([path.parent])


def _changed(paths: Iterable[Path]) -> None:
    for path in paths:
        if _this_thread.unsynced is None:
            _sync(path)
        else:
            _this_thread.unsynced[path] = None


def _sync_written(path: Path) -> None:
    try:
        _sync(path)
    except FileNotFoundError:
        pass  # Removed since.
    except OSError as error:
        raise StoreError(f"{path}: cannot write: {error.strerror or error}") from error


def _sync(path: Path) -> None:
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise
