"""A record of the objects that were written, so that whoever publishes them can first see that they are there.

A task may run on a machine where the same path names another disk. Its success then proves nothing.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import partial, wraps
from typing import Any, TypeVar

from bcmap_storage.errors import StoreError
from bcmap_storage.locations import Location
from bcmap_storage.locations.sizes import sizes_in
from bcmap_storage.locations.transfers import together

Result = TypeVar("Result")
Sizes = dict[Location, int]

PAUSES = (0.5, 1.5, 3.0)  # A network file system may take a moment to show another machine's files.

_record: ContextVar[Sizes | None] = ContextVar("written", default=None)


@contextmanager
def recording() -> Iterator[Sizes]:
    """What this thread writes meanwhile. An enclosing record gets it too."""
    sizes: Sizes = {}
    token = _record.set(sizes)
    try:
        yield sizes
    finally:
        _record.reset(token)
    note(sizes)


def recorded(task: Callable[[Any, Any], None]) -> Callable[[Any, Any], Sizes]:
    """Make a task return what it wrote."""

    @wraps(task)
    def run(shared: Any, item: Any) -> Sizes:
        with recording() as sizes:
            task(shared, item)
        return sizes

    return run


def note(sizes: Mapping[Location, int]) -> None:
    if (record := _record.get()) is not None:
        record.update(sizes)


def write_object(where: Location, data: bytes) -> None:
    where.write(data)
    note({where: len(data)})


def write_together(jobs: Iterable[Callable[[], Result]], *, remote: bool) -> list[Result]:
    """`together`, within the caller's record."""
    return together([partial(copy_context().run, job) for job in jobs], remote=remote)


def require_written(sizes: Mapping[Location, int]) -> None:
    """Raise a `StoreError` unless this process sees each object with its size."""
    wrong = _wrong(sizes)
    for pause in PAUSES if wrong else ():
        time.sleep(pause)
        for folder in {where.sibling("") for where in wrong if not where.is_remote}:
            folder.children()  # Listing a folder makes NFS forget that a file was absent.
        if not (wrong := _wrong({where: sizes[where] for where in wrong})):
            return
    if wrong:
        where, found = min(wrong.items(), key=lambda item: str(item[0]))
        state = "it is not there" if found is None else f"it has {found:,} of its {sizes[where]:,} bytes"
        others = f", and {len(wrong) - 1:,} more objects are absent or of another size" * (len(wrong) > 1)
        raise StoreError(
            f"{where}: this was written, but {state}{others}. Nothing was published. A cluster's workers must see "
            "the same files as this machine: use a shared file system or a bucket, and give the command again."
        )


def _wrong(sizes: Mapping[Location, int]) -> dict[Location, int | None]:
    """The objects that differ, each with the size that it has."""
    by_folder: defaultdict[Location, dict[str, int]] = defaultdict(dict)
    for where, size in sizes.items():
        by_folder[where.sibling("")][where.name] = size
    remote = any(folder.is_remote for folder in by_folder)
    found = together([partial(sizes_in, *item) for item in by_folder.items()], remote=remote)
    return {
        folder / name: seen.get(name)
        for (folder, expected), seen in zip(by_folder.items(), found, strict=True)
        for name, size in expected.items()
        if seen.get(name) != size
    }
