"""Columns of text as one buffer of UTF-8, so that they pass from the store to the results without Python objects."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from bcmap.kernels.jit import kernel
from bcmap_storage.zarr_io.arrays import Array


@dataclass(frozen=True)
class Strings:
    """Item i is `data[starts[i] : starts[i] + lengths[i]]`."""

    data: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray

    def __len__(self) -> int:
        return len(self.starts)

    @classmethod
    def of(cls, texts: Sequence[str] | np.ndarray) -> "Strings":
        items = [text.encode() for text in texts]
        lengths = np.array([len(item) for item in items], np.int64)
        return cls(np.frombuffer(bytearray(b"".join(items)), np.uint8), np.cumsum(lengths) - lengths, lengths)

    @classmethod
    def read(cls, array: Array, rows: np.ndarray) -> "Strings":
        """Ascending `rows` of a text array."""

        def read_run(run: tuple[int, slice, np.ndarray]) -> "Strings":
            part = cls._decode(np.frombuffer(array.read_serialised(run[0]), np.uint8).copy()).take(run[2])
            is_small = len(part) < array.chunk_rows // 4
            return cls._decode(part.serialised(len(part))) if is_small else part  # Lets go of the rest of the chunk.

        return cls.concatenate(list(array.map(read_run, list(array.split(rows)))))

    @classmethod
    def chunk(cls, array: Array, index: int) -> "Strings":
        start = index * array.chunk_rows
        return cls.read(array, np.arange(start, min(start + array.chunk_rows, array.shape[0])))

    @classmethod
    def chunks(cls, array: Array) -> Iterator["Strings"]:
        return array.map(partial(cls.chunk, array))

    @classmethod
    def lines(cls, text: bytes) -> "Strings":
        """Each line with its line break."""
        data = np.frombuffer(bytearray(text), np.uint8)
        ends = np.flatnonzero(data == ord("\n")) + 1
        lengths = np.diff(ends, prepend=0)
        return cls(data, ends - lengths, lengths)

    @classmethod
    def from_arrow(cls, texts: pa.Array) -> "Strings":
        _, offsets, data = texts.cast(pa.large_string()).buffers()
        edges = np.frombuffer(offsets, np.int64)[texts.offset : texts.offset + len(texts) + 1].copy()
        return cls(np.frombuffer(data or b"", np.uint8).copy(), edges[:-1], np.diff(edges))

    @classmethod
    def _decode(cls, data: np.ndarray) -> "Strings":
        starts, lengths = np.zeros((2, int.from_bytes(data[:4], "little")), np.int64)
        _locate(data, starts, lengths)
        return cls(data, starts, lengths)

    @classmethod
    def concatenate(cls, parts: Sequence["Strings"]) -> "Strings":
        offsets = np.cumsum([0, *(len(part.data) for part in parts)])
        starts = [part.starts + offset for part, offset in zip(parts, offsets, strict=False)]
        data, lengths = [part.data for part in parts], [part.lengths for part in parts]
        return cls(np.concatenate(data), np.concatenate(starts), np.concatenate(lengths))

    def take(self, index: np.ndarray | slice) -> "Strings":
        return Strings(self.data, self.starts[index], self.lengths[index])

    def joined(self) -> np.ndarray:
        """The items' bytes end to end."""
        out = np.empty(self.lengths.sum(), np.uint8)
        _join(self.data, self.starts, self.lengths, out)
        return out

    def to_arrow(self) -> pa.Array:
        edges = np.concatenate([[0], np.cumsum(self.lengths)])
        return pa.LargeStringArray.from_buffers(len(self), pa.py_buffer(edges), pa.py_buffer(self.joined()))

    def distinct(self) -> tuple[list[str], np.ndarray]:
        """The different items in order of first appearance, and each item's index among them."""
        firsts = _run_starts(self.data, self.starts, self.lengths)
        encoded = self.take(firsts).to_arrow().dictionary_encode()
        index = np.frombuffer(encoded.indices.buffers()[1] or b"", np.int32, len(firsts))  # `to_numpy` imports pandas.
        return encoded.dictionary.to_pylist(), np.repeat(index, np.diff(firsts, append=len(self)))

    def serialised(self, count: int) -> np.ndarray:
        """Zarr's `vlen-utf8` form, filled with empty items to `count`: the count, then each item after its length."""
        out = np.zeros(4 + 4 * count + self.lengths.sum(), np.uint8)
        out[:4] = list(count.to_bytes(4, "little"))
        _serialise(self.data, self.starts, self.lengths, out)
        return out


def texts_of(array: Array, rows: np.ndarray) -> np.ndarray:
    """As `array.take` for ascending `rows`, without making a string of every item of their chunks."""
    if not len(rows):
        return np.empty(0, object)
    texts, codes = Strings.read(array, rows).distinct()
    return np.array(texts, object)[codes]


@kernel
def _locate(data: np.ndarray, starts: np.ndarray, lengths: np.ndarray) -> None:
    place = 4
    for item in range(len(starts)):
        if place + 4 > len(data):
            break
        length = data[place] | data[place + 1] << 8 | data[place + 2] << 16 | data[place + 3] << 24
        starts[item], lengths[item] = place + 4, min(length, len(data) - place - 4)
        place += 4 + length


@kernel
def _run_starts(data: np.ndarray, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The items that differ from the one before."""
    firsts, count = np.empty(len(starts), np.int64), 0
    for item in range(len(starts)):
        differs = item == 0 or lengths[item] != lengths[item - 1]
        for k in range(0 if differs else lengths[item]):
            differs |= data[starts[item] + k] != data[starts[item - 1] + k]
        firsts[count], count = item, count + differs
    return firsts[:count]


@kernel
def _serialise(data: np.ndarray, starts: np.ndarray, lengths: np.ndarray, out: np.ndarray) -> None:
    place = 4
    for item in range(len(starts)):
        for k in range(4):
            out[place + k] = lengths[item] >> 8 * k & 255
        for k in range(lengths[item]):
            out[place + 4 + k] = data[starts[item] + k]
        place += 4 + lengths[item]


@kernel
def _join(data: np.ndarray, starts: np.ndarray, lengths: np.ndarray, out: np.ndarray) -> None:
    place = 0
    for item in range(len(starts)):
        for k in range(lengths[item]):
            out[place + k] = data[starts[item] + k]
        place += lengths[item]
