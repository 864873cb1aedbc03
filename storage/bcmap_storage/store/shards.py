"""The genotypes of one batch as a sharded Zarr 3 array.

A shard is one object: a range of variants for all the batch's samples, cut into chunks and followed by their index.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from bcmap_storage.genotypes import calls, compact
from bcmap_storage.locations import Location
from bcmap_storage.store.row_maps import RowMap
from bcmap_storage.zarr_io import arrays, written

CHUNK_VARIANTS: dict[calls.Encoding, int] = {"packed": 256, "dosage": 64}
ROW_ALIGNMENT = 64  # Elements. Chunks are a multiple of this wide, so that kernels load whole vectors.
_MAX_CHUNK_WIDTH = 4096
_COMPACT_COLUMNS = 4  # Compact chunks are so many times as wide, and so have as many samples as those of hard calls.
_MAX_SHARD_BYTES = 32 << 20
_MAX_SHARD_VARIANTS = 16384


@lru_cache(64)
def _shard_location(array: Location, shard: int) -> Location:
    """Every chunk asks, and making a path costs as much as reading a small one."""
    return array / f"c.{shard}.0"


@dataclass(frozen=True)
class ShardedCalls:
    """`chunk_width` is in elements of the encoding; `shard_variants` is a multiple of `chunk_variants`.

    Its own rows are meant throughout. `row_map` leads to them if the store shows another list of variants.
    """

    location: Location
    encoding: calls.Encoding
    n_variants: int
    n_samples: int
    chunk_variants: int
    chunk_width: int
    shard_variants: int
    row_map: RowMap | None = None

    @classmethod
    def plan(
        cls, location: Location, encoding: calls.Encoding, n_variants: int, n_samples: int, *, compact: bool = False
    ) -> "ShardedCalls":
        """Only dosages can be `compact`, and only in a store whose format has that."""
        vectors = -(-n_samples // (calls.SAMPLES_PER_ELEMENT[encoding] * ROW_ALIGNMENT))
        columns = -(-vectors * ROW_ALIGNMENT // (_MAX_CHUNK_WIDTH * (_COMPACT_COLUMNS if compact else 1)))
        width = -(-vectors // columns) * ROW_ALIGNMENT
        row_bytes = width * columns * np.dtype(calls.DTYPES[encoding]).itemsize
        rows = CHUNK_VARIANTS[encoding]
        while rows < min(n_variants, _MAX_SHARD_VARIANTS) and 2 * rows * row_bytes <= _MAX_SHARD_BYTES:
            rows *= 2
        kind = CompactDosages if compact else ShardedCalls
        return kind(location, encoding, n_variants, n_samples, CHUNK_VARIANTS[encoding], width, rows)

    @classmethod
    def open(cls, location: Location) -> "ShardedCalls":
        document = arrays.read_json(location / "zarr.json")
        try:
            attributes = document["attributes"]
            rows, width = document["codecs"][0]["configuration"]["chunk_shape"]
            shard_rows = document["chunk_grid"]["configuration"]["chunk_shape"][0]
            sizes = document["shape"][0], attributes["n_samples"], rows
            if attributes["encoding"] == "compact":
                return CompactDosages(location, "dosage", *sizes, attributes["chunk_samples"], shard_rows)
            return ShardedCalls(location, attributes["encoding"], *sizes, width, shard_rows)
        except (KeyError, TypeError, ValueError) as error:
            raise arrays.damaged(location / "zarr.json", f"damaged array metadata ({error})") from None

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(calls.DTYPES[self.encoding])

    @property
    def chunk_samples(self) -> int:
        return self.chunk_width * calls.SAMPLES_PER_ELEMENT[self.encoding]

    @property
    def n_columns(self) -> int:
        return -(-self.n_samples // self.chunk_samples)

    @property
    def n_shards(self) -> int:
        return -(-self.n_variants // self.shard_variants)

    @property
    def shard_bytes(self) -> int:
        return self.shard_variants * self.n_columns * self.chunk_width * self.dtype.itemsize

    def shard_location(self, shard: int) -> Location:
        return _shard_location(self.location, shard)

    def write_metadata(self) -> None:
        arrays.write_json(self.location / "zarr.json", self._metadata())

    def _metadata(self) -> dict[str, Any]:
        width = self.n_columns * self.chunk_width
        sharding = {
            "chunk_shape": [self.chunk_variants, self.chunk_width],
            "codecs": [arrays.BYTES_CODEC, arrays.compression_codec(self.dtype.itemsize), arrays.CHECKSUM_CODEC],
            "index_codecs": [arrays.BYTES_CODEC, arrays.CHECKSUM_CODEC],
            "index_location": "end",
        }
        plain = arrays.Array(
            self.location, (self.n_variants, width), self.dtype.name, self.shard_variants, ("variant", "element")
        )
        return plain.metadata() | {
            "codecs": [{"name": "sharding_indexed", "configuration": sharding}],
            "attributes": {"encoding": self.encoding, "n_samples": self.n_samples},
        }

    def padded(self, rows: np.ndarray) -> np.ndarray:
        """Up to `chunk_variants` rows, filled with zeros to one full row of chunks."""
        block = np.empty((self.chunk_variants, self.n_columns * self.chunk_width), self.dtype)
        block[: len(rows), : rows.shape[1]], block[: len(rows), rows.shape[1] :], block[len(rows) :] = rows, 0, 0
        return block

    def uncalled(self, columns: tuple[int, ...]) -> np.ndarray:
        """A row of these `columns` of chunks, side by side, in which no sample has a call."""
        samples = (np.array(columns)[:, None] * self.chunk_samples + np.arange(self.chunk_samples)).ravel()
        return calls.from_float(np.where(samples < self.n_samples, np.nan, 0)[None], self.encoding)[0]

    def encode(self, block: np.ndarray) -> list[bytes]:
        """The chunks of one `padded` block."""
        tiles = (np.ascontiguousarray(tile) for tile in np.hsplit(block, self.n_columns))
        return [arrays.with_checksum(arrays.compress(tile, self.dtype.itemsize)) for tile in tiles]

    def write_shard(self, shard: int, chunks: list[bytes]) -> None:
        index = np.full((self._chunks_per_shard, 2), 2**64 - 1, "<u8")
        sizes = np.array([len(chunk) for chunk in chunks])
        index[: len(chunks)] = np.column_stack([np.cumsum(sizes) - sizes, sizes])
        with self.shard_location(shard).writer() as file:
            for chunk in chunks:
                file.write(chunk)
            file.write(end := arrays.with_checksum(index.tobytes()))
        written.note({self.shard_location(shard): int(sizes.sum()) + len(end)})

    @property
    def _chunks_per_shard(self) -> int:
        return self.shard_variants // self.chunk_variants * self.n_columns

    def read_index(self, shard: int) -> np.ndarray:
        """Offset and length of each chunk, shape (rows of chunks that hold variants, columns, 2)."""
        where, length = self.shard_location(shard), 16 * self._chunks_per_shard + 4
        entries = arrays.checked(arrays.read_object(where, -length, length), where).view("<i8")
        rows = -(-(self.n_variants - shard * self.shard_variants) // self.chunk_variants)
        index = entries.reshape(-1, self.n_columns, 2)[:rows]
        if (index < 0).any():
            raise arrays.damaged(where, "a chunk is absent from the shard's index")
        return index

    def decode(
        self, data: bytes | memoryview, shard: int, wanted: np.ndarray, out: np.ndarray, column: int, left: int
    ) -> None:
        """Check a chunk of this `column`, and write its ascending rows `wanted` to `out`, from element `left` on."""
        where = self.shard_location(shard)
        if not self._decode(arrays.checked(data, where), wanted, out, column, left):
            raise arrays.damaged(where, "a chunk does not have the size that the array's metadata gives")

    def _decode(self, frame: np.ndarray, wanted: np.ndarray, out: np.ndarray, column: int, left: int) -> bool:
        if arrays.content_bytes(frame) != self.chunk_variants * self.chunk_width * self.dtype.itemsize:
            return False
        tile = arrays.decompress(frame).view(self.dtype).reshape(self.chunk_variants, self.chunk_width)
        out[:, left : left + self.chunk_width] = tile if len(wanted) == len(tile) else tile[wanted]
        return True

    def check_shard(self, shard: int) -> None:
        """Read a whole shard, and raise a `StoreError` unless its index and every chunk are sound."""
        index, data = self.read_index(shard), memoryview(arrays.read_object(self.shard_location(shard)))
        out = np.empty((self.chunk_variants, self.chunk_width), self.dtype)
        for row, chunks in enumerate(index.tolist()):
            wanted = np.arange(min(len(out), self.n_variants - shard * self.shard_variants - row * len(out)))
            for column, (offset, length) in enumerate(chunks):
                self.decode(data[offset : offset + length], shard, wanted, out[: len(wanted)], column, 0)


class CompactDosages(ShardedCalls):
    """An array of byte strings: the record (see `genotypes.compact`) of each variant for each column of chunks."""

    def _metadata(self) -> dict[str, Any]:
        document = super()._metadata()
        document["chunk_grid"]["configuration"]["chunk_shape"][1] = document["shape"][1] = self.n_columns
        codecs = [{"name": "vlen-bytes", "configuration": {}}, arrays.ENTROPY_CODEC, arrays.CHECKSUM_CODEC]
        document["codecs"][0]["configuration"] |= {"chunk_shape": [self.chunk_variants, 1], "codecs": codecs}
        attributes = {"encoding": "compact", "n_samples": self.n_samples, "chunk_samples": self.chunk_width}
        return document | {"data_type": "variable_length_bytes", "fill_value": "", "attributes": attributes}

    def padded(self, rows: np.ndarray) -> np.ndarray:
        """Records need no padding."""
        return np.ascontiguousarray(rows)

    def _span(self, column: int) -> tuple[int, int]:
        return column * self.chunk_width, min((column + 1) * self.chunk_width, self.n_samples)

    def encode(self, block: np.ndarray) -> list[bytes]:
        chunks = (compact.encode(block, *self._span(column), self.chunk_variants) for column in range(self.n_columns))
        return [arrays.with_checksum(arrays.entropy_code(chunk)) for chunk in chunks]

    def _decode(self, frame: np.ndarray, wanted: np.ndarray, out: np.ndarray, column: int, left: int) -> bool:
        start, stop = self._span(column)
        return compact.decode(arrays.decompress(frame), wanted, stop - start, out, left, self.chunk_width)
