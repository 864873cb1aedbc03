"""The genotypes of one batch as a sharded Zarr 3 array.

A shard is one object: a range of variants for all the batch's samples, cut into chunks and followed by their index.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bcmap_storage.genotypes import calls
from bcmap_storage.locations import Location
from bcmap_storage.zarr_io import arrays

CHUNK_VARIANTS: dict[calls.Encoding, int] = {"packed": 256, "dosage": 64}
ROW_ALIGNMENT = 64  # Elements. Chunks are a multiple of this wide, so that kernels load whole vectors.
_MAX_CHUNK_WIDTH = 4096
_MAX_SHARD_BYTES = 32 << 20
_MAX_SHARD_VARIANTS = 16384


@dataclass(frozen=True)
class ShardedCalls:
    """`chunk_width` is in elements of the encoding; `shard_variants` is a multiple of `chunk_variants`."""

    location: Location
    encoding: calls.Encoding
    n_variants: int
    n_samples: int
    chunk_variants: int
    chunk_width: int
    shard_variants: int

    @classmethod
    def plan(cls, location: Location, encoding: calls.Encoding, n_variants: int, n_samples: int) -> "ShardedCalls":
        vectors = -(-n_samples // (calls.SAMPLES_PER_ELEMENT[encoding] * ROW_ALIGNMENT))
        columns = -(-vectors * ROW_ALIGNMENT // _MAX_CHUNK_WIDTH)
        width = -(-vectors // columns) * ROW_ALIGNMENT
        row_bytes = width * columns * np.dtype(calls.DTYPES[encoding]).itemsize
        rows = CHUNK_VARIANTS[encoding]
        while rows < min(n_variants, _MAX_SHARD_VARIANTS) and 2 * rows * row_bytes <= _MAX_SHARD_BYTES:
            rows *= 2
        return cls(location, encoding, n_variants, n_samples, CHUNK_VARIANTS[encoding], width, rows)

    @classmethod
    def open(cls, location: Location) -> "ShardedCalls":
        document = arrays.read_json(location / "zarr.json")
        try:
            attributes = document["attributes"]
            rows, width = document["codecs"][0]["configuration"]["chunk_shape"]
            shard_rows = document["chunk_grid"]["configuration"]["chunk_shape"][0]
            n_variants = document["shape"][0]
            return cls(location, attributes["encoding"], n_variants, attributes["n_samples"], rows, width, shard_rows)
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
        return self.location / f"c.{shard}.0"

    def write_metadata(self) -> None:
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
        document: dict[str, Any] = plain.metadata() | {
            "codecs": [{"name": "sharding_indexed", "configuration": sharding}],
            "attributes": {"encoding": self.encoding, "n_samples": self.n_samples},
        }
        arrays.write_json(self.location / "zarr.json", document)

    def padded(self, rows: np.ndarray) -> np.ndarray:
        """Up to `chunk_variants` rows, filled with zeros to one full row of chunks."""
        block = np.zeros((self.chunk_variants, self.n_columns * self.chunk_width), self.dtype)
        block[: len(rows), : rows.shape[1]] = rows
        return block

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
            file.write(arrays.with_checksum(index.tobytes()))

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

    def decode(self, data: bytes | memoryview, shard: int, scratch: np.ndarray) -> np.ndarray:
        """One chunk, checked and decompressed, if need be into the flat array `scratch`."""
        where = self.shard_location(shard)
        tile = arrays.decompress(arrays.checked(data, where), scratch[: self.chunk_variants * self.chunk_width])
        if tile is None:
            raise arrays.damaged(where, "a chunk does not have the size that the array's metadata gives")
        return tile.reshape(self.chunk_variants, self.chunk_width)

    def check_shard(self, shard: int) -> None:
        """Read a whole shard, and raise a `StoreError` unless its index and every chunk are sound."""
        index, data = self.read_index(shard), memoryview(arrays.read_object(self.shard_location(shard)))
        scratch = np.empty(self.chunk_variants * self.chunk_width, self.dtype)
        for offset, length in index.reshape(-1, 2).tolist():
            self.decode(data[offset : offset + length], shard, scratch)
