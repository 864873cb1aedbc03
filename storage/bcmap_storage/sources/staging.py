"""What third-party readers need: to be installed, and to be given a file on disk."""

import atexit
import importlib
import logging
import os
import shutil
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from bcmap_storage.errors import InputError
from bcmap_storage.locations import Location

log = logging.getLogger("bcmap.storage")

_BLOCK_BYTES = 16 << 20
_copies: dict[tuple[int, str, str], Path] = {}
_locks: dict[tuple[int, str, str], threading.Lock] = {}


def required(module: str, extra: str) -> ModuleType:
    """Import an optional library, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This format needs the {module} library ({error}). Install it with `pip install 'bcmap[{extra}]'`."
        ) from error


@contextmanager
def temporary_space(location: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{location}: cannot pass it through {tempfile.gettempdir()}: {error.strerror or error}. "
            "TMPDIR names the folder for temporary files."
        ) from error


def local_copy(location: Location) -> Path:
    """The file itself if it is on disk. Otherwise a copy of the same name, made once a process and removed at exit."""
    if not location.is_remote:
        return location.path
    key = (os.getpid(), str(location), location.stamp())
    with _locks.setdefault(key, threading.Lock()):
        if key not in _copies:
            _copies[key] = _download(location)
        return _copies[key]


def _download(location: Location) -> Path:
    folder = Path(tempfile.mkdtemp(prefix="bcmap-"))
    atexit.register(_remove, folder, os.getpid())
    log.info("Copying %s (%s bytes) to %s.", location, f"{location.size():,}", folder)
    try:
        with location.open() as source, (folder / location.name).open("wb") as copy:
            shutil.copyfileobj(source, copy, _BLOCK_BYTES)
    except OSError as error:
        shutil.rmtree(folder, ignore_errors=True)
        raise InputError(
            f"{location}: cannot copy it to {folder.parent}: {error.strerror or error}. "
            "TMPDIR names the folder for temporary copies."
        ) from error
    return folder / location.name


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # A forked child inherits its parent's exit handlers.
        shutil.rmtree(folder, ignore_errors=True)
