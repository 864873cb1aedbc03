"""Streaming the genotypes of chosen samples, from only the chunks that hold them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, islice

import numpy as np

from bcmap_storage.genotypes import calls
from bcmap_storage.store.prefetch import PREFETCH_BYTES, Columns, prefetched
from bcmap_storage.store.shards import CompactDosages, ShardedCalls
from bcmap_storage.zarr_io.arrays import read_object

_JOINED_BYTES = 1 << 19


@dataclass(frozen=True)
class GenotypeView:
    """Rows made of the needed columns of chunks, side by side.

    A row still holds other samples of those chunks. `slots` says where in a row each chosen sample is, counted in
    samples. `columns` lists, for each batch that is needed, its array and the columns of chunks to read.
    """

    encoding: calls.Encoding
    columns: tuple[tuple[ShardedCalls, tuple[int, ...]], ...]
    slots: np.ndarray
    width: int

    @classmethod
    def of(cls, batches: Sequence[ShardedCalls], samples: np.ndarray) -> "GenotypeView":
        """The view of `samples`, which index the batches' samples end to end."""
        slots = np.empty(len(samples), np.int64)
        columns, first_sample, first_slot = [], 0, 0
        for batch in batches:
            local = samples - first_sample
            here = (local >= 0) & (local < batch.n_samples)
            needed, rank = np.unique(local[here] // batch.chunk_samples, return_inverse=True)
            slots[here] = first_slot + rank * batch.chunk_samples + local[here] % batch.chunk_samples
            if len(needed):
                columns.append((batch, tuple(needed.tolist())))
            first_sample += batch.n_samples
            first_slot += len(needed) * batch.chunk_samples
        encoding = batches[0].encoding
        return cls(encoding, tuple(columns), slots, first_slot // calls.SAMPLES_PER_ELEMENT[encoding])

    def subset(self, members: np.ndarray) -> "GenotypeView":
        """The view of some of these samples, which may need fewer chunks."""
        batches = [batch for batch, _ in self.columns]
        offsets = np.cumsum([0, *(batch.n_samples for batch in batches)])
        spans = [
            (offset + column * batch.chunk_samples, batch.chunk_samples)
            for (batch, columns), offset in zip(self.columns, offsets, strict=False)
            for column in columns
        ]
        first_sample, sizes = np.array(spans).T
        first_slot, slots = np.cumsum(sizes) - sizes, self.slots[members]
        span = np.searchsorted(first_slot, slots, "right") - 1
        return GenotypeView.of(batches, first_sample[span] + slots - first_slot[span])

    @property
    def n_slots(self) -> int:
        return self.width * calls.SAMPLES_PER_ELEMENT[self.encoding]

    @property
    def dtype(self) -> np.dtype:
        return self.columns[0][0].dtype

    @property
    def chunk_variants(self) -> int:
        return self.columns[0][0].chunk_variants

    @property
    def is_compact(self) -> bool:
        return isinstance(self.columns[0][0], CompactDosages)

    @property
    def row_bytes(self) -> int:
        return self.width * self.dtype.itemsize

    @property
    def work_bytes(self) -> int:
        """What reading takes, where that is much more than the blocks themselves."""
        if not self._is_mapped:
            return 0
        streams = len(self._runs()) * self.columns[0][0].location.is_remote
        return 2 * self.chunk_variants * self.row_bytes + PREFETCH_BYTES * max(streams - 1, 0)

    @property
    def _is_mapped(self) -> bool:
        return any(batch.row_map for batch, _ in self.columns)

    def _runs(self) -> list[Columns]:
        """The `columns` of neighbouring batches that were written with the same list of variants."""
        return [list(run) for _, run in groupby(self.columns, lambda pair: pair[0].row_map and pair[0].row_map.own)]

    def blocks(self, variants: np.ndarray, rows: int = 0) -> Iterator[tuple[slice, np.ndarray]]:
        """For ascending `variants`, yield a slice of them and those variants' rows.

        A block has at most `rows` rows, or one chunk's if that is more. The next block overwrites it.
        """
        height = self.chunk_variants
        buffer = aligned_zeros((min(max(rows, height), len(variants)), self.width), self.dtype)
        chunk_rows, starts = np.unique(variants // height, return_index=True)
        fetched, first = self._fetch(chunk_rows.tolist()), 0
        mapped = [_MappedRows(run, variants) for run in self._runs()] if self._is_mapped else []
        for start, stop in zip(starts.tolist(), [*starts[1:].tolist(), len(variants)], strict=False):
            if stop - first > len(buffer):
                yield slice(first, start), buffer[: start - first]
                first = start
            wanted, left = variants[start:stop].astype(np.int64) % height, 0
            for run in mapped:
                run.fill(slice(start, stop), buffer[start - first : stop - first, left : left + run.width])
                left += run.width
            for batch, columns in () if mapped else self.columns:
                for column in columns:
                    batch.decode(*next(fetched), wanted, buffer[start - first : stop - first], column, left)
                    left += batch.chunk_width
        if len(variants):
            yield slice(first, len(variants)), buffer[: len(variants) - first]

    def read(self, variants: np.ndarray) -> np.ndarray:
        """The rows of ascending `variants`, in one array."""
        for _, rows in self.blocks(variants, len(variants)):
            return rows
        return np.empty((0, self.width), self.dtype)

    def _fetch(self, chunk_rows: list[int]) -> Iterator[tuple[bytes | memoryview, int]]:
        """The encoded chunks, each with its shard's number, in the order in which `blocks` decodes them."""
        if any(batch.location.is_remote for batch, _ in self.columns):
            yield from prefetched(self.columns, chunk_rows)
            return
        streams = [_read_chunks(batch, columns, chunk_rows) for batch, columns in self.columns]
        for _ in chunk_rows:
            for stream, (_, columns) in zip(streams, self.columns, strict=True):
                yield from islice(stream, len(columns))


class _MappedRows:
    """The rows of ascending `variants`, in turn, for batches that share a list of variants of their own."""

    def __init__(self, columns: Columns, variants: np.ndarray) -> None:
        first, self._absent = columns[0][0], []
        self._own = variants if first.row_map is None else first.row_map.find(variants)[0]
        self.width = sum(batch.chunk_width * len(some) for batch, some in columns)
        if (self._own < 0).any():
            maps = ((batch.row_map, batch.uncalled(some)) for batch, some in columns)
            self._absent = [(row_map.find(variants)[1], uncalled) for row_map, uncalled in maps if row_map]
        plain = tuple((replace(batch, row_map=None), some) for batch, some in columns)
        self._blocks = GenotypeView(first.encoding, plain, np.empty(0), self.width).blocks(self._own[self._own >= 0])
        self._waiting = np.empty((0, self.width), first.dtype)

    def fill(self, part: slice, out: np.ndarray) -> None:
        held, absent, left = np.flatnonzero(self._own[part] >= 0), self._own[part] < 0, 0
        for is_reference, uncalled in self._absent:
            own = out[:, left : left + len(uncalled)]
            own[is_reference[part]], own[absent & ~is_reference[part]] = 0, uncalled
            left += len(uncalled)
        while len(held):
            if not len(self._waiting):
                self._waiting = next(self._blocks)[1]
            count = min(len(held), len(self._waiting))
            out[held[:count]] = self._waiting[:count]
            held, self._waiting = held[count:], self._waiting[count:]


def _read_chunks(
    batch: ShardedCalls, columns: tuple[int, ...], chunk_rows: list[int]
) -> Iterator[tuple[memoryview, int]]:
    """Small chunks that follow one another in a file are read together."""
    height = batch.shard_variants // batch.chunk_variants
    for shard, rows in groupby(chunk_rows, lambda row: row // height):
        places = batch.read_index(shard)[[row % height for row in rows]][:, list(columns)].reshape(-1, 2).tolist()
        runs = [[places[0]]]
        for offset, length in places[1:]:
            if offset == sum(runs[-1][-1]) and offset + length - runs[-1][0][0] <= _JOINED_BYTES:
                runs[-1].append([offset, length])
            else:
                runs.append([[offset, length]])
        for run in runs:
            data = memoryview(read_object(batch.shard_location(shard), first := run[0][0], sum(run[-1]) - first))
            yield from ((data[offset - first : offset - first + length], shard) for offset, length in run)


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype | type) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)
