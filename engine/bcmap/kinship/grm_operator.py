"""The relationship matrix K = ZZ'/M as an operator that streams its markers, so that n x n is never held."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from operator import iadd
from typing import Any

import numpy as np

from bcmap.kernels.decode import Decoder, transpose
from bcmap.kernels.marker_tables import LANES, MarkerTables, from_lanes, gram_product, places_of, to_lanes
from bcmap.kernels.pairs import PAIR_LANES, add_pair_products
from bcmap.kinship.history import History
from bcmap.kinship.markers import Markers
from bcmap.runtime.executor import Executor
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.locations import Location
from bcmap_storage.store.reader import Store
from bcmap_storage.store.shards import ShardedCalls
from bcmap_storage.store.view import GenotypeView
from bcmap_storage.zarr_io.arrays import is_group

_BLOCK_MARKERS = 256
_BLOCK_BYTES = 16 << 20
_TILE_SAMPLES = 512
_GRAM_MARKERS = 3072
_TASK_GENOTYPES = 1 << 30


@dataclass(frozen=True)
class GrmOperator:
    """Markers with the view to read them from. `order` lists the samples as they lie in a row."""

    view: GenotypeView
    markers: Markers
    order: np.ndarray
    history: History

    @classmethod
    def of(
        cls, store: Store, markers: Markers, samples: np.ndarray, cache: Location, executor: Executor
    ) -> "GrmOperator":
        """Markers that are a small part of their chunks are first copied together, as they are read many times."""
        view, history = store.view(samples), History.of(store, markers, samples, cache)
        if len(np.unique(markers.rows // view.chunk_variants)) * view.chunk_variants > 4 * len(markers) + 4096:
            copies = [_gathered(store, markers, *piece, cache, executor) for piece in view.columns]
            view, markers = GenotypeView.of(copies, view.slots), replace(markers, rows=np.arange(len(markers)))
        return cls(view, markers, np.argsort(view.slots), history)

    @property
    def n(self) -> int:
        return len(self.order)

    def take(self, index: np.ndarray | slice) -> "GrmOperator":
        return replace(self, markers=self.markers.take(index))

    def of_samples(self, members: np.ndarray) -> "GrmOperator":
        view = self.view.subset(members)
        return GrmOperator(view, self.markers, np.argsort(view.slots), self.history.take(members))

    def parts(self) -> list[slice]:
        """Ranges of markers, one for each task."""
        size = min(_TASK_GENOTYPES // self.n, -(-len(self.markers) // 8)) // _BLOCK_MARKERS * _BLOCK_MARKERS
        size = max(size, _BLOCK_MARKERS)
        return [slice(start, start + size) for start in range(0, len(self.markers), size)]

    @property
    def block_markers(self) -> int:
        """Fewer where rows are long, as those of dosages are, down to one chunk's."""
        return max(min(_BLOCK_BYTES // self.view.row_bytes, _BLOCK_MARKERS), self.view.chunk_variants)

    def decoders(self, part: slice | np.ndarray) -> Iterator[tuple[slice, Decoder]]:
        return self.markers.take(part).decoders(self.view, self.block_markers)

    def tables(self, part: slice | np.ndarray, values: np.ndarray) -> Iterator[tuple[slice, MarkerTables]]:
        """Blocks of hard calls, with the samples in `order`. `values` has a row for each marker of `part`."""
        places = places_of(self.view.slots[self.order])
        for block, rows in self.view.blocks(self.markers.rows[part], self.block_markers):
            yield block, MarkerTables(rows, values[block], places)

    def task_bytes(self, result_size: int) -> int:
        return 3 * self.block_markers * self.view.row_bytes + 8 * LANES * self.n + 20 * result_size + (4 << 20)

    def _mean(
        self, label: str, function: Callable[..., np.ndarray], operand: Any, shape: tuple[int, ...], executor: Executor
    ) -> np.ndarray:
        """The mean over markers of what `function` sums over a part of them."""
        total = executor.sum(label, function, (self, operand), self.parts(), shape, self.task_bytes(math.prod(shape)))
        total /= len(self.markers)
        return total

    def times(self, vectors: np.ndarray, executor: Executor) -> np.ndarray:
        """KV."""
        return self._mean("Ancestry", gram_times, vectors.astype(np.float32), vectors.shape, executor)

    def project(self, loadings: np.ndarray, executor: Executor) -> np.ndarray:
        """ZL/M."""
        return self._mean("Ancestry", _projections, loadings.astype(np.float32), (self.n, loadings.shape[1]), executor)

    def entries(self, first: np.ndarray, second: np.ndarray, executor: Executor) -> np.ndarray:
        """K at the given pairs of samples."""
        slots = self.view.slots[first].astype(np.int32), self.view.slots[second].astype(np.int32)
        return self._mean("Relatedness of pairs", _pair_sums, slots, first.shape, executor)

    def submatrix(self, samples: np.ndarray, executor: Executor) -> np.ndarray:
        return self._mean("Relatedness in a subsample", _gram, samples, (len(samples),) * 2, executor)

    def expected_diagonal(self, executor: Executor) -> np.ndarray:
        """For each sample, half of K's diagonal plus its heterozygosity, a sum that inbreeding does not change."""
        return self._mean("Heterozygosity", _expected_squares, None, (self.n,), executor)

    def loadings(self, vectors: np.ndarray, executor: Executor) -> np.ndarray:
        """Z'V."""
        shared = self, vectors.astype(np.float32)
        return np.concatenate(executor.map("Ancestry", _loadings, shared, self.parts(), self.task_bytes(vectors.size)))


def _gathered(
    store: Store, markers: Markers, batch: ShardedCalls, columns: tuple[int, ...], cache: Location, executor: Executor
) -> ShardedCalls:
    """A copy of the markers in some columns of one batch, so that an append leaves the others' as they are."""
    view = GenotypeView.of([batch], np.array(columns) * batch.chunk_samples)
    name = str(batch.location).removeprefix(str(store.root))
    where = cache / f"markers-{fingerprint(store.manifest.variants, name, columns, markers.key)}"
    copy = ShardedCalls.plan(where, view.encoding, len(markers), view.n_slots)
    if not is_group(where):
        shards, size = range(copy.n_shards), copy.shard_bytes + 3 * view.chunk_variants * view.row_bytes
        executor.map("Gathering markers", _copy_shard, (view, markers.rows, copy), shards, size)
        copy.write_metadata()
    return copy


def _copy_shard(shared: tuple[GenotypeView, np.ndarray, ShardedCalls], shard: int) -> None:
    view, rows, copy = shared
    rows, step = rows[shard * copy.shard_variants : (shard + 1) * copy.shard_variants], copy.chunk_variants
    blocks = (copy.padded(view.read(rows[start : start + step])) for start in range(0, len(rows), step))
    copy.write_shard(shard, [chunk for block in blocks for chunk in copy.encode(block)])


def _tiles(n: int) -> list[slice]:
    return [slice(start, start + _TILE_SAMPLES) for start in range(0, n, _TILE_SAMPLES)]


def _block_loadings(decoder: Decoder, slots: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    total = np.zeros((vectors.shape[1], decoder.n_columns))
    for tile in _tiles(len(slots)):
        total += vectors[tile].T @ decoder.tile(slots[tile])
    return total.T


def _loadings(shared: tuple[GrmOperator, np.ndarray], part: slice) -> np.ndarray:
    grm, vectors = shared
    slots, vectors = grm.view.slots[grm.order], vectors[grm.order]
    if grm.view.encoding == "packed":
        lanes, tables = to_lanes(vectors), grm.tables(part, grm.markers.take(part).standardised)
        parts = [one.loadings(lanes)[:, : block.stop - block.start] for block, one in tables]
        return from_lanes(np.concatenate(parts, axis=1), vectors.shape[1])
    blocks = grm.decoders(part)
    return np.concatenate([_block_loadings(decoder, slots, vectors)[: b.stop - b.start] for b, decoder in blocks])


def gram_times(shared: tuple[GrmOperator, np.ndarray], part: slice | np.ndarray) -> np.ndarray:
    """ZZ'V over some of the markers, for float32 V."""
    grm, vectors = shared
    slots, vectors = grm.view.slots[grm.order], vectors[grm.order]
    if grm.view.encoding == "packed":
        total = gram_product((one for _, one in grm.tables(part, grm.markers.take(part).standardised)), vectors)
    else:
        total = np.zeros_like(vectors)
        for _, decoder in grm.decoders(part):
            loadings = _block_loadings(decoder, slots, vectors).astype(np.float32)
            for tile in _tiles(grm.n):
                total[tile] += decoder.tile(slots[tile]) @ loadings
    vectors[grm.order] = total
    return vectors


def _projections(shared: tuple[GrmOperator, np.ndarray], part: slice) -> np.ndarray:
    grm, loadings = shared[0], shared[1][part]
    total = np.zeros((grm.n, loadings.shape[1]), np.float32)
    if grm.view.encoding == "packed":
        lanes = to_lanes(total)
        for block, tables in grm.tables(part, grm.markers.take(part).standardised):
            tables.add_times(to_lanes(loadings[block]), lanes)
        total[grm.order] = from_lanes(lanes, total.shape[1])
        return total
    for block, decoder in grm.decoders(part):
        for members in (grm.order[tile] for tile in _tiles(grm.n)):
            total[members] += decoder.tile(grm.view.slots[members])[:, : block.stop - block.start] @ loadings[block]
    return total


def _expected_squares(shared: tuple[GrmOperator, None], part: slice) -> np.ndarray:
    """Over called markers, the sum of (g(1 - 2f) + 2f²) / 2f(1 - f)."""
    grm, total = shared[0], np.zeros(shared[0].n)
    markers, slots = grm.markers.take(part), grm.view.slots[grm.order]
    if grm.view.encoding == "packed":
        f, sums = markers.frequency[:, None], to_lanes(np.zeros((grm.n, 4)))
        values = (np.arange(4) * (1 - 2 * f) + 2 * f**2) / (2 * f * (1 - f)) * [1, 1, 1, 0]
        for block, tables in grm.tables(part, values):  # The lanes take turns, to keep the float32 sums short.
            tables.add_times(np.eye(4)[None, np.arange(block.start, block.stop) // 16 % 4], sums)
        total[grm.order] = sums[0].sum(axis=1, dtype=float)
        return total
    for block, rows in grm.view.blocks(markers.rows, grm.block_markers):
        decoder, f = Decoder(rows, np.full(len(rows), -1.0), 1), markers.frequency[block]  # g + 1, and 0 if missing.
        slope, constant = np.zeros((2, decoder.n_columns), np.float32)
        slope[: len(f)], constant[: len(f)] = np.array([1 - 2 * f, 2 * f**2 + 2 * f - 1]) / (2 * f * (1 - f))
        for tile in _tiles(grm.n):
            shifted = decoder.tile(slots[tile])
            total[grm.order[tile]] += shifted @ slope + np.minimum(shifted, 1) @ constant
    return total


def _pair_sums(shared: tuple[GrmOperator, tuple[np.ndarray, np.ndarray]], part: slice) -> np.ndarray:
    grm, (first, second) = shared
    total = np.zeros(len(first))
    if grm.view.encoding == "packed":
        markers = grm.markers.take(part)
        moments = np.array([2 * markers.frequency, markers.scale**2], np.float32)
        for block, rows in grm.view.blocks(markers.rows, grm.block_markers):
            mean, weight = np.pad(moments[:, block], ((0, 0), (0, -len(rows) % PAIR_LANES)))
            add_pair_products(transpose(rows, len(mean)), mean, weight, first, second, total)
        return total
    for _, decoder in grm.decoders(part):
        for tile in _tiles(len(first)):
            left, right = (decoder.tile(side[tile].astype(np.int64)) for side in (first, second))
            total[tile] += np.vecdot(left, right)
    return total


def _gram(shared: tuple[GrmOperator, np.ndarray], part: slice) -> np.ndarray:
    grm, samples = shared
    slots, decoders = grm.markers.take(part).narrow_decoders(grm.view.subset(samples), _GRAM_MARKERS)
    tiles = (decoder.tile(slots) for _, decoder in decoders)
    return reduce(iadd, (tile @ tile.T for tile in tiles))
