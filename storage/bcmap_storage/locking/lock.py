"""One writer at a time for a store or an output folder. Readers take no lock."""

import errno
import fcntl
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bcmap_storage.errors import StoreError
from bcmap_storage.locations import Location
from bcmap_storage.locations.durability import make_folder
from bcmap_storage.locking.holder import Holder
from bcmap_storage.locking.lease import Lease, busy

# `Location.children` passes over names with this ending, so a folder that holds only its lock is still empty.
# With a leading dot they would pass for abandoned drafts after a day.
LOCK_FILE = "lock.unfinished"
LEASE_FOLDER = "lease.unfinished"
_NO_LOCKS_HERE = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)

_held: dict[tuple[str, int], Lease | None] = {}  # By root and thread.
os.register_at_fork(after_in_child=_held.clear)


@contextmanager
def writing(root: Location) -> Iterator[None]:
    """Be the only writer of the folder `root`, or raise a `StoreError` that says who is.

    The lock of a killed writer is taken over. A thread may nest this for the same folder. If nothing is written,
    nothing is left behind, not even the folder.
    """
    key = str(root.absolute()), threading.get_ident()
    if key in _held:
        yield
        return
    with _lease(root) if root.is_remote else _local_lock(root, Path(key[0])) as lease:
        _held[key] = lease
        try:
            yield
        finally:
            _held.pop(key, None)


def confirm(location: Location, *, afresh: bool = False) -> None:
    """Raise if `location` is in a folder whose lease this process has lost. Call it before publishing.

    `afresh` asks the object store even if the lease was renewed a moment ago.
    """
    for (root, _), lease in list(_held.items()):
        if lease is not None and f"{location.absolute()}/".startswith(f"{root.rstrip('/')}/"):
            lease.confirm(afresh=afresh)


@contextmanager
def _lease(root: Location) -> Iterator[Lease]:
    lease = Lease(root, root.absolute() / LEASE_FOLDER)
    lease.acquire()
    try:
        yield lease
    finally:
        lease.release()


@contextmanager
def _local_lock(root: Location, folder: Path) -> Iterator[Lease | None]:
    """The system's lock, which ends with its process. Some network file systems have none, and get a lease."""
    if os.path.isfile(folder):  # noqa: PTH113 (unlike Path's, it does not raise for a folder that may not be searched)
        raise StoreError(f"{root}: exists and is a file. Choose a new or empty folder.")
    unwanted = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    try:
        if (descriptor := _locked_file(root, folder / LOCK_FILE)) is None:
            unwanted.insert(0, folder / LEASE_FOLDER)
            with _lease(root) as lease:
                yield lease
            return
        try:
            with suppress(OSError):  # The lock works without a name, and so on a full disk.
                os.ftruncate(descriptor, 0)
                os.write(descriptor, Holder.this_process().serialised())
            yield None
        finally:
            with suppress(OSError):
                (folder / LOCK_FILE).unlink()
            os.close(descriptor)
    finally:
        for path in unwanted:
            with suppress(OSError):
                path.rmdir()


def _locked_file(root: Location, path: Path) -> int | None:
    """Each holder removes the file as it ends, so a lock counts only if its file is still the one at `path`."""
    while True:
        try:
            make_folder(path.parent)
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise StoreError(f"{root}: cannot write: {error.strerror or error}") from error
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            holder = Holder.parse(os.read(descriptor, 4096))
            os.close(descriptor)
            if error.errno not in _NO_LOCKS_HERE:
                raise busy(root, holder) from None
            path.unlink(missing_ok=True)
            return None
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)
