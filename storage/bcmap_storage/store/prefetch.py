"""Chunks from a bucket: neighbours in one request, requests side by side, and both ahead of the kernels."""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from bcmap_storage.locations.transfers import ahead, together
from bcmap_storage.store.shards import ShardedCalls
from bcmap_storage.zarr_io.arrays import read_object

WINDOW_BYTES = 4 << 20
_WINDOWS_AHEAD = 3
PREFETCH_BYTES = 2 * WINDOW_BYTES * (_WINDOWS_AHEAD + 2)
"""The most that one reader holds. Gaps that are read to save a request can double a window."""

Columns = Sequence[tuple[ShardedCalls, tuple[int, ...]]]


class _Chunk(NamedTuple):
    batch: int
    shard: int
    offset: int
    length: int


def prefetched(columns: Columns, chunk_rows: list[int]) -> Generator[tuple[memoryview, int], None, None]:
    """The encoded chunks of each row of chunks in turn, from left to right, each with its shard's number."""
    shards = dict.fromkeys(
        (number, _place(batch, row)[0]) for row in chunk_rows for number, (batch, _) in enumerate(columns)
    )
    with closing(ahead(partial(columns[number][0].read_index, shard) for number, shard in shards)) as indexes:
        windows = _windows(_chunks(columns, chunk_rows, indexes))
        with closing(ahead((partial(_read, columns, window) for window in windows), _WINDOWS_AHEAD)) as fetched:
            yield from chain.from_iterable(fetched)


def _place(batch: ShardedCalls, chunk_row: int) -> tuple[int, int]:
    return divmod(chunk_row, batch.shard_variants // batch.chunk_variants)


def _chunks(columns: Columns, chunk_rows: list[int], indexes: Iterator[np.ndarray]) -> Iterator[_Chunk]:
    current: dict[int, tuple[int, np.ndarray]] = {}
    for chunk_row in chunk_rows:
        for number, (batch, wanted) in enumerate(columns):
            shard, row = _place(batch, chunk_row)
            if number not in current or current[number][0] != shard:
                current[number] = shard, next(indexes)
            for offset, length in current[number][1][row, list(wanted)].tolist():
                yield _Chunk(number, shard, offset, length)


def _windows(chunks: Iterable[_Chunk]) -> Iterator[list[_Chunk]]:
    window: list[_Chunk] = []
    size = 0
    for chunk in chunks:
        if window and size + chunk.length > WINDOW_BYTES:
            yield window
            window, size = [], 0
        window.append(chunk)
        size += chunk.length
    if window:
        yield window


def _runs(window: list[_Chunk]) -> list[list[_Chunk]]:
    """The chunks that share a request: those of one shard, with no more than a chunk's length between them."""
    by_shard: defaultdict[tuple[int, int], list[list[_Chunk]]] = defaultdict(list)
    for chunk in sorted(window):
        runs = by_shard[chunk.batch, chunk.shard]
        if not runs or chunk.offset - (runs[-1][-1].offset + runs[-1][-1].length) > chunk.length:
            runs.append([])
        runs[-1].append(chunk)
    return list(chain.from_iterable(by_shard.values()))


def _read(columns: Columns, window: list[_Chunk]) -> list[tuple[memoryview, int]]:
    def request(first: _Chunk, last: _Chunk) -> Callable[[], bytes]:
        where = columns[first.batch][0].shard_location(first.shard)
        return partial(read_object, where, first.offset, last.offset + last.length - first.offset)

    runs, found = _runs(window), {}
    replies = together([request(run[0], run[-1]) for run in runs], remote=len(runs) > 1)
    for run, data in zip(runs, replies, strict=True):
        for chunk in run:
            found[chunk] = memoryview(data)[chunk.offset - run[0].offset :][: chunk.length]
    return [(found[chunk], chunk.shard) for chunk in window]
