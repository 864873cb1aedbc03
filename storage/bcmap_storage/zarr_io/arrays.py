"""Zarr 3 groups and arrays.

zarr-python writes tables and the GRM. `Array` handles single chunks itself for the hot paths (shards, models, and the
chunks of variants and results that each task writes) and for reading, where zarr-python's event loop and copies cost
several times as much: see `tools/benchmarks/benchmark_zarr.py`. An absent chunk is an error, not a run of fill values.
"""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

import google_crc32c
import numcodecs
import numpy as np
from numcodecs import blosc

from bcmap_storage.errors import StoreError
from bcmap_storage.locations import Location
from bcmap_storage.locations.transfers import AT_ONCE, ahead
from bcmap_storage.locking.lock import confirm
from bcmap_storage.zarr_io.written import write_object, write_together

Result = TypeVar("Result")

TEXT = "string"
BYTES_CODEC = {"name": "bytes", "configuration": {"endian": "little"}}
CHECKSUM_CODEC = {"name": "crc32c"}
_ENTROPY_BLOCK, _ENTROPY_SAMPLE = 1 << 17, 2048
ENTROPY_CODEC = {
    "name": "blosc",
    "configuration": {"cname": "zstd", "clevel": 1, "shuffle": "noshuffle", "typesize": 1, "blocksize": _ENTROPY_BLOCK},
}
_CHUNK_BYTES = 8 << 20
_TEXT_CHUNK = 1 << 14
_SMALL_AT_ONCE = 256  # Requests for small objects, which cost only their latency.
_AHEAD_BYTES = 16 << 20
_BLOSC_HEADER = 16
_BLOSC_COPIED = 2  # The flag of a frame that holds its data uncompressed.
_DERIVED = re.compile(r"(?:.*/)?derived/(?:[a-z-]+-[0-9a-f]{20}|[a-z]+\.json$)")


def damaged(where: Location, cause: str) -> StoreError:
    """The error for an object that cannot be used, with the remedy if it is work that bcmap can do again."""
    piece = _DERIVED.match(str(where))
    remedy = f" You may delete {piece[0]}; it holds only work that can be done again." if piece else ""
    return StoreError(f"{where}: {cause}.{remedy}")


def with_checksum(data: bytes) -> bytes:
    return data + google_crc32c.value(data).to_bytes(4, "little")


def checked(data: bytes | memoryview, where: Location) -> np.ndarray:
    """The bytes before the trailing CRC-32C, which must match."""
    body = np.frombuffer(data, np.uint8)[:-4]
    if len(data) <= 4 or google_crc32c.value(body) != int.from_bytes(data[-4:], "little"):
        raise damaged(where, "checksum mismatch; the object is corrupt or cut short")
    return body


def read_object(location: Location, start: int = 0, length: int = -1) -> bytes:
    """Bytes of an object that a store must have."""
    try:
        data = location.read(start, length)
    except FileNotFoundError:
        raise damaged(location, "the object is missing") from None
    except OSError as error:
        raise StoreError(f"{location}: cannot read: {error.strerror or error}") from error
    if len(data) < length:
        raise damaged(location, "the object is cut short")
    return data


def read_json(location: Location) -> dict[str, Any]:
    try:
        document = json.loads(read_object(location))
    except ValueError as error:
        raise damaged(location, f"not valid JSON ({error})") from None
    if not isinstance(document, dict):
        raise damaged(location, "expected a JSON object")
    return document


def read_json_if_there(location: Location) -> dict[str, Any] | None:
    """Only a failure costs a second request."""
    try:
        return read_json(location)
    except StoreError:
        if location.is_file():
            raise
        return None


def write_json(location: Location, document: Mapping[str, Any]) -> None:
    """JSON documents are what makes work count as done, so a writer that has lost its lease may write none."""
    confirm(location)
    write_object(location, json.dumps(document, indent=1, ensure_ascii=False, allow_nan=False).encode() + b"\n")


@dataclass(frozen=True)
class Array:
    """An array chunked along its first dimension, each chunk compressed with Blosc LZ4 and followed by a CRC-32C.

    `dtype` is a NumPy name, or `TEXT` for object arrays of `str`.
    """

    location: Location
    shape: tuple[int, ...]
    dtype: str
    chunk_rows: int
    dimensions: tuple[str, ...]

    @classmethod
    def open(cls, location: Location) -> "Array":
        return Array.described(location, read_json(location / "zarr.json"))

    @staticmethod
    def described(location: Location, document: Mapping[str, Any]) -> "Array":
        try:
            rows = document["chunk_grid"]["configuration"]["chunk_shape"][0]
            shape, names = tuple(document["shape"]), tuple(document["dimension_names"])
            return Array(location, shape, document["data_type"], rows, names)
        except (KeyError, TypeError) as error:
            raise damaged(location / "zarr.json", f"damaged array metadata ({error})") from None

    @property
    def n_chunks(self) -> int:
        return -(-self.shape[0] // self.chunk_rows) if all(self.shape) else 0

    @property
    def _numpy_dtype(self) -> np.dtype:
        return np.dtype(object if self.dtype == TEXT else self.dtype)

    @property
    def chunk_bytes(self) -> int:
        """In memory, roughly."""
        item = 64 if self.dtype == TEXT else self._numpy_dtype.itemsize
        return item * self.chunk_rows * int(np.prod(self.shape[1:]))

    def metadata(self) -> dict[str, Any]:
        kind = self._numpy_dtype.kind
        serialiser = {"name": "vlen-utf8", "configuration": {}} if kind == "O" else BYTES_CODEC
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(self.shape),
            "data_type": self.dtype,
            "chunk_grid": {
                "name": "regular",
                "configuration": {"chunk_shape": [self.chunk_rows, *(max(size, 1) for size in self.shape[1:])]},
            },
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": {"O": "", "f": "NaN", "b": False}.get(kind, 0),
            "codecs": [serialiser, compression_codec(1), CHECKSUM_CODEC],
            "dimension_names": list(self.dimensions),
            "attributes": {},
        }

    def write_metadata(self) -> None:
        write_json(self.location / "zarr.json", self.metadata())

    def chunk_location(self, index: int) -> Location:
        return self.location / ".".join(["c", str(index), *"0" * (len(self.shape) - 1)])

    def write_chunk(self, index: int, values: np.ndarray) -> None:
        chunk = np.ascontiguousarray(values, self._numpy_dtype)
        if len(chunk) < self.chunk_rows:
            filler = np.full((self.chunk_rows - len(chunk), *self.shape[1:]), "" if self.dtype == TEXT else 0)
            chunk = np.concatenate([chunk, filler.astype(self._numpy_dtype)])
        raw = numcodecs.VLenUTF8().encode(chunk.ravel()) if self.dtype == TEXT else chunk.ravel().view(np.uint8)
        self.write_serialised(index, raw)

    def write_serialised(self, index: int, raw: Any) -> None:
        """Write a whole chunk that is already in the form of the array's first codec."""
        confirm(self.location)
        write_object(self.chunk_location(index), with_checksum(compress(raw, 1)))

    def read_serialised(self, index: int) -> bytes:
        where = self.chunk_location(index)
        return blosc.decompress(checked(read_object(where), where))

    def read_chunk(self, index: int) -> np.ndarray:
        where, raw = self.chunk_location(index), self.read_serialised(index)
        values = numcodecs.VLenUTF8().decode(raw) if self.dtype == TEXT else np.frombuffer(raw, self.dtype)
        if values.size != self.chunk_rows * int(np.prod(self.shape[1:])):
            raise damaged(where, "the chunk does not have the size that the array's metadata gives")
        return values.reshape(self.chunk_rows, *self.shape[1:])[: self.shape[0] - index * self.chunk_rows]

    def chunks(self, indexes: Sequence[int] | None = None) -> Iterator[np.ndarray]:
        """Some chunks, or all. Those of several arrays may be gone through together, and so have fewer requests."""
        return self.map(self.read_chunk, indexes, AT_ONCE if indexes is None else _SMALL_AT_ONCE)

    def map(
        self, read: Callable[[Any], Result], items: Sequence | None = None, most: int = AT_ONCE
    ) -> Iterator[Result]:
        """`read` for each chunk's index, or for `items` that each take about a chunk. In a bucket they run ahead."""
        items = range(self.n_chunks) if items is None else items
        depth = min(_AHEAD_BYTES // max(self.chunk_bytes, 1), len(items), most) * self.location.is_remote
        return ahead((partial(read, item) for item in items), depth if depth > 1 else 0)

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        stop = self.shape[0] if stop is None else min(stop, self.shape[0])
        out = np.empty((max(stop - start, 0), *self.shape[1:]), self._numpy_dtype)
        indexes = range(start // self.chunk_rows, -(-stop // self.chunk_rows)) if out.size else ()
        for index, chunk in zip(indexes, self.chunks(indexes), strict=True):
            first = index * self.chunk_rows
            low, high = max(start, first), min(stop, first + self.chunk_rows)
            out[low - start : high - start] = chunk[low - first : high - first]
        return out

    def split(self, rows: np.ndarray) -> Iterator[tuple[int, slice, np.ndarray]]:
        """For each run of `rows` within one chunk: the chunk, the run, and its rows counted from the chunk's first."""
        chunks = rows // self.chunk_rows
        edges = [0, *(np.flatnonzero(np.diff(chunks)) + 1).tolist(), len(rows)] if len(rows) else []
        for start, stop in pairwise(edges):
            yield int(chunks[start]), slice(start, stop), rows[start:stop] - chunks[start] * self.chunk_rows

    def take(self, rows: np.ndarray) -> np.ndarray:
        """The given rows, best ascending, from only the chunks that hold them."""
        out = np.empty((len(rows), *self.shape[1:]), self._numpy_dtype)
        runs = list(self.split(rows)) if out.size else []
        for (_, run, within), chunk in zip(runs, self.chunks([index for index, *_ in runs]), strict=True):
            out[run] = chunk.take(within, axis=0)
        return out


def at_once(reads: Iterable[Callable[[], Result]], where: Location) -> list[Result]:
    """The results of `reads` of small objects, such as metadata, in one round of requests if `where` is in a bucket."""
    return list(ahead(reads, _SMALL_AT_ONCE * where.is_remote))


def open_arrays(locations: Sequence[Location]) -> list[Array]:
    return at_once((partial(Array.open, location) for location in locations), locations[0]) if locations else []


def read_arrays(arrays: Sequence[Array]) -> list[np.ndarray]:
    """Whole arrays. In a bucket the chunks of all are fetched side by side."""
    values = [np.empty(array.shape, array._numpy_dtype) for array in arrays]

    def fill(array: Array, out: np.ndarray, index: int) -> None:
        out[index * array.chunk_rows : (index + 1) * array.chunk_rows] = array.read_chunk(index)

    jobs = [partial(fill, *pair, i) for pair in zip(arrays, values, strict=True) for i in range(pair[0].n_chunks)]
    largest = max((array.chunk_bytes for array in arrays if array.location.is_remote), default=0)
    list(ahead(jobs, largest and min(AT_ONCE * _CHUNK_BYTES // largest + 1, _SMALL_AT_ONCE)))
    return values


def compress(raw: Any, type_size: int) -> bytes:
    """Blosc LZ4, with bytes shuffled when elements are wider than one byte.

    Data that shrinks by less than a quarter is kept as it is inside the Blosc frame, where it is far quicker to read.
    """
    frame = blosc.compress(raw, b"lz4", 5, blosc.SHUFFLE if type_size > 1 else blosc.NOSHUFFLE, 0, type_size)
    if 4 * len(frame) > 3 * memoryview(raw).nbytes and not frame[2] & _BLOSC_COPIED:
        return blosc.compress(raw, b"lz4", 0, blosc.NOSHUFFLE, 0, type_size)
    return frame


def entropy_code(raw: np.ndarray) -> bytes:
    """Blosc Zstandard. It is slow, so bytes that a sample shows would shrink by less than a third stay as they are."""
    shares = np.bincount(sample := raw[:: len(raw) // _ENTROPY_SAMPLE | 1]) / len(sample)
    bits = -shares @ np.log2(shares + 1e-12)
    return blosc.compress(raw, b"zstd", int(bits < 8 * 2 / 3), blosc.NOSHUFFLE, _ENTROPY_BLOCK, 1)


def content_bytes(frame: np.ndarray) -> int:
    return int.from_bytes(frame[4:8], "little")


def decompress(frame: np.ndarray) -> np.ndarray:
    """The bytes in a Blosc frame, read-only, and in place if it holds them as they are."""
    return frame[_BLOSC_HEADER:] if frame[2] & _BLOSC_COPIED else np.frombuffer(blosc.decompress(frame), np.uint8)


def compression_codec(type_size: int) -> dict[str, Any]:
    """The Zarr description of `compress`."""
    shuffle = "shuffle" if type_size > 1 else "noshuffle"
    settings = {"cname": "lz4", "clevel": 5, "shuffle": shuffle, "typesize": type_size, "blocksize": 0}
    return {"name": "blosc", "configuration": settings}


def _planned(location: Location, values: np.ndarray, dimensions: tuple[str, ...]) -> Array:
    if values.dtype.kind in "OUT":
        dtype, rows = TEXT, _TEXT_CHUNK
    else:
        dtype, rows = values.dtype.name, _CHUNK_BYTES // max(values[:1].nbytes, 1)
    return Array(location, values.shape, dtype, max(min(rows, len(values)), 1), dimensions)


def write_chunks(location: Location, values: np.ndarray, dimensions: tuple[str, ...]) -> Array:
    """`write_array` without zarr-python, whose import would be a large part of a short command."""
    array = _planned(location, values, dimensions)
    for index in range(array.n_chunks):
        array.write_chunk(index, values[index * array.chunk_rows : (index + 1) * array.chunk_rows])
    array.write_metadata()
    return array


def write_array(location: Location, values: np.ndarray, dimensions: tuple[str, ...]) -> Array:
    """Store a whole array, through zarr-python. Its metadata goes last."""
    import zarr

    from bcmap_storage.zarr_io.adapter import WritingStore

    array = _planned(location, values, dimensions)
    store, document = WritingStore(location), array.metadata()
    confirm(location)
    created = zarr.create_array(
        store,
        shape=values.shape,
        dtype=str if array.dtype == TEXT else array.dtype,
        chunks=tuple(document["chunk_grid"]["configuration"]["chunk_shape"]),
        compressors=document["codecs"][1:],
        fill_value=document["fill_value"],
        chunk_key_encoding={"name": "default", "separator": "."},
        dimension_names=dimensions,
        config={"write_empty_chunks": True},
    )
    if values.size:
        created[...] = values
    confirm(location)
    store.publish()
    return array


def write_group(
    location: Location, attributes: Mapping[str, Any] | None = None, consolidate: Mapping[str, Array] | None = None
) -> None:
    """Write a group's metadata. Writers do this last, so a group that has it is complete."""
    document: dict[str, Any] = {"zarr_format": 3, "node_type": "group", "attributes": dict(attributes or {})}
    if consolidate is not None:
        members = {name: array.metadata() for name, array in consolidate.items()}
        document["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": members}
    write_json(location / "zarr.json", document)


def is_group(location: Location) -> bool:
    return (location / "zarr.json").is_file()


def group_attributes(location: Location) -> dict[str, Any]:
    attributes = read_json(location / "zarr.json").get("attributes", {})
    if not isinstance(attributes, dict):
        raise damaged(location / "zarr.json", "damaged group metadata")
    return attributes


def save_arrays(location: Location, arrays: Mapping[str, np.ndarray], attributes: Mapping[str, Any]) -> None:
    """Store arrays of at least one dimension as a group."""
    writes = [
        partial(write_chunks, location / name, values, tuple(f"{name}_{axis}" for axis in range(values.ndim)))
        for name, values in arrays.items()
    ]
    members = dict(zip(arrays, write_together(writes, remote=location.is_remote), strict=True))
    write_group(location, {**attributes, "arrays": list(arrays)}, consolidate=members)


def load_arrays(location: Location) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """The inverse of `save_arrays`. Earlier releases did not repeat the arrays' metadata in the group's."""
    document = read_json(location / "zarr.json")
    try:
        attributes = dict(document["attributes"])
        names, members = attributes.pop("arrays"), (document.get("consolidated_metadata") or {}).get("metadata")
        described = members and [Array.described(location / name, members[name]) for name in names]
    except (AttributeError, KeyError, TypeError, ValueError):
        raise damaged(location / "zarr.json", "damaged group metadata") from None
    values = read_arrays(described or open_arrays([location / name for name in names]))
    return dict(zip(names, values, strict=True)), attributes
