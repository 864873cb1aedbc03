"""Arrays that tasks write a piece at a time: which pieces an interrupted command left sound, and that all are there."""

import logging
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from bcmap_storage.errors import StoreError
from bcmap_storage.locations import Location
from bcmap_storage.store.carriers import CarrierLists
from bcmap_storage.store.shards import ShardedCalls
from bcmap_storage.zarr_io.arrays import Array
from bcmap_storage.zarr_io.written import Sizes, note, require_written

log = logging.getLogger("bcmap.storage")

Pieced = Array | ShardedCalls


class Runner(Protocol):
    def map(
        self, label: str, function: Callable[[Any, Any], Any], shared: Any, items: Sequence[Any], task_bytes: int = 0
    ) -> list[Any]:
        """`function(shared, item)` for each item, where a call needs `task_bytes` of memory."""


def n_pieces(array: Pieced) -> int:
    return array.n_chunks if isinstance(array, Array) else array.n_shards


def piece_location(array: Pieced, index: int) -> Location:
    return array.chunk_location(index) if isinstance(array, Array) else array.shard_location(index)


def check_piece(array: Pieced | CarrierLists, index: int) -> None:
    """Read it whole, and raise a `StoreError` unless it is sound."""
    if isinstance(array, Array):
        array.read_chunk(index)
    elif isinstance(array, CarrierLists):
        array.read_shard(index)
    else:
        array.check_shard(index)


class Pieces:
    """Of arrays that are cut alike. A task writes the piece of `main` after those of the `others`."""

    def __init__(self, runner: Runner, main: Pieced, *others: Pieced | CarrierLists) -> None:
        self._runner, self._main, self._arrays = runner, main, (main, *others)
        self._sizes: Sizes = {}

    def unfinished(self, task_bytes: int) -> list[int]:
        """Those that are absent or damaged."""
        present, every = set(self._main.location.children()), range(n_pieces(self._main))
        found = [index for index in every if piece_location(self._main, index).name in present]
        checks = self._runner.map("Checking earlier work", _sizes_if_sound, self._arrays, found, task_bytes)
        sound = {index for index, sizes in zip(found, checks, strict=True) if sizes}
        self._sizes |= {where: size for sizes in checks for where, size in sizes.items()}
        if found:
            message = "Resuming %s: %d of its %d pieces are kept, and %d damaged ones are written again."
            log.info(message, self._main.location, len(sound), len(every), len(found) - len(sound))
        return [index for index in every if index not in sound]

    def write(
        self, label: str, task: Callable[[Any, Any], Sizes], job: Any, items: Sequence[Any], task_bytes: int
    ) -> None:
        """Run `recorded` tasks, and then see that every piece is there with its size."""
        for sizes in self._runner.map(label, task, job, items, task_bytes):
            self._sizes |= sizes
        for index in range(n_pieces(self._main)):
            if (where := piece_location(self._main, index)) not in self._sizes:
                raise StoreError(f"{where}: no task wrote this. Nothing was published.")
        require_written(self._sizes)
        note(self._sizes)


def _sizes_if_sound(arrays: Sequence[Pieced | CarrierLists], index: int) -> Sizes:
    try:
        for array in arrays:
            check_piece(array, index)
    except StoreError:
        return {}
    places = (piece_location(array, index) for array in arrays if not isinstance(array, CarrierLists))
    return {where: where.size() for where in places}
