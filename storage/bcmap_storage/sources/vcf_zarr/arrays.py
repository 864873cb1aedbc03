"""The arrays of a VCF Zarr store, in Zarr 2 or 3, with errors that name the place."""

import json
import logging
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from typing import Any, Literal

import numpy as np
import zarr
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest

from bcmap_storage.errors import BcmapError, InputError
from bcmap_storage.locations import Location
from bcmap_storage.zarr_io.adapter import ReadOnlyStore

log = logging.getLogger("bcmap.storage")

_METADATA = ("zarr.json", ".zarray", ".zattrs", ".zgroup")
_STAMPED_IN_BUCKET = 8
_noting = threading.Lock()


class AbsentChunkError(InputError):
    pass


class _Chunks(ReadOnlyStore):
    """Zarr may leave out a chunk that holds only the fill value, and a lost chunk looks just the same."""

    absence = "error"
    is_blosc = False
    omitted: tuple[str, ...] = ()

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        """Blosc trusts the length in a chunk's header, and would read past the end of one that is cut short."""
        data = await super().get(key, prototype, byte_range)
        if data is not None and self.is_blosc and int.from_bytes(data[12:16].to_bytes(), "little") != (len(data) or -1):
            raise ValueError(f"the chunk {key} does not have the length that its header gives")
        return data

    def note_absence(self, key: str) -> None:
        if key in _METADATA or self.absence == "fill":
            return
        if self.absence == "zero":
            with _noting:
                if not self.omitted:
                    message = "%s: the chunk is absent, as bio2zarr leaves out one with only REF, and is read as that."
                    log.warning(f"{message} So may others be.", self.root / key)
                self.omitted += (key,) * (key not in self.omitted)
            return
        if self.absence == "error":
            raise AbsentChunkError(
                f"{self.root / key}: the chunk is absent. Copy the store again; or, if its writer left out chunks that "
                "hold only the fill value, write it with write_empty_chunks=True."
            )
        log.warning("%s: the chunk is absent, so its values are missing. So may others be.", self.root / key)
        self.absence = "fill"


def has_array(location: Location) -> bool:
    return (location / "zarr.json").is_file() or (location / ".zarray").is_file()


@contextmanager
def _reading(place: str) -> Iterator[None]:
    try:
        yield
    except (BcmapError, MemoryError):
        raise
    except Exception as error:  # Each codec has errors of its own.
        raise InputError(f"{place}: damaged, or in a form that zarr cannot read ({error}).") from None


def root_attributes(root: Location) -> dict[str, Any]:
    with _reading(f"{root}, attributes"):
        if (root / "zarr.json").is_file():
            return dict(json.loads((root / "zarr.json").read()).get("attributes", {}))
        return dict(json.loads((root / ".zattrs").read())) if (root / ".zattrs").is_file() else {}


class StoredArray:
    """An absent chunk is an error, unless the array is `optional` or its fill value says that calls are missing.

    If its writer `omits_zeros`, such a chunk of calls is read as 0, and `absent_within` lists it.
    """

    def __init__(self, location: Location, *, optional: bool = False, omits_zeros: bool = False) -> None:
        if not has_array(location):
            raise InputError(f"{location}: this array, which a VCF Zarr store must have, is absent.")
        self.location, store = location, _Chunks(location)
        self._store = store
        self._version: Literal[2, 3] = 3 if (location / "zarr.json").is_file() else 2
        with _reading(str(location)):
            self._array = zarr.open_array(store, mode="r", zarr_format=self._version)
        self.shape, self.kind, self.fill = self._array.shape, self._array.dtype.kind, self._array.fill_value
        self.chunks = self._array.shards or self._array.chunks
        self.inner_chunks = self._array.chunks
        outermost = self._array.compressors[-1:] if self._array.shards is None else ()
        store.is_blosc = any(type(codec).__name__.startswith("Blosc") for codec in outermost)
        if optional:
            store.absence = "fill"
        elif omits_zeros and not self.fill:
            store.absence = "zero"
        elif location.name.startswith("call_") and self.fill is not None and self.kind in "if":
            store.absence = "warn" if np.isnan(self.fill) or self.fill == -1 else "error"

    def read(self, rows: slice, columns: slice | None = None) -> np.ndarray:
        with _reading(f"{self.location}, rows {rows.start + 1:,} to {rows.stop:,}"):
            return np.asarray(self._array[rows if columns is None else (rows, columns)])

    def absent_within(self, rows: slice) -> Iterator[tuple[Location, slice, int]]:
        """Each chunk that was read as 0 and has some of `rows`: its place, those rows, and its number of samples."""
        for key in self._store.omitted:
            row, column = (
                int(index) * size for index, size in zip(re.findall(r"\d+", key), self.chunks[:2], strict=False)
            )
            if (start := max(row, rows.start)) < (stop := min(row + self.chunks[0], rows.stop)):
                yield self.location / key, slice(start, stop), min(self.chunks[1], self.shape[1] - column)

    def text(self, rows: slice) -> np.ndarray:
        """As objects of `str`, whether bytes or characters of fixed or any length are stored."""
        values = self.read(rows)
        with _reading(str(self.location)):
            texts = [value.decode() if isinstance(value, bytes) else str(value) for value in values.ravel().tolist()]
        return np.array(texts, object).reshape(values.shape)

    def stamps(self) -> Iterator[str]:
        """Of the metadata and of every chunk; in a bucket, of a few chunks from first to last."""
        grid = [-(-size // max(chunk, 1)) for size, chunk in zip(self.shape, self.chunks, strict=True)]
        chunks: Any = product(*map(range, grid))
        if self.location.is_remote and all(grid):
            chosen = np.unique(np.linspace(0, np.prod(grid) - 1, _STAMPED_IN_BUCKET).astype(int))
            chunks = map(tuple, np.transpose(np.unravel_index(chosen, grid)).tolist())
        yield (self.location / ("zarr.json" if self._version == 3 else ".zarray")).stamp()
        for chunk in chunks:
            try:
                yield (self.location / self._array.metadata.encode_chunk_key(chunk)).stamp()
            except FileNotFoundError:
                yield ""
