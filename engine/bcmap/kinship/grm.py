"""The genetic relationship matrix (GRM) of equation 3.26, tile by tile.

Each task computes the tile for two ranges of samples and stores it under a name made of everything it depends on.
"""

import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bcmap.kinship.markers import Markers
from bcmap.runtime.executor import Executor
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.locations import Location
from bcmap_storage.store.reader import Store
from bcmap_storage.zarr_io.arrays import Array, is_group, write_array

log = logging.getLogger("bcmap")

TILE_SAMPLES = 1280
_BLOCK_MARKERS = 1024  # Products are summed in float32 over this many markers, and from there in float64.
_MAX_BANDS = 4


@dataclass(frozen=True)
class _Range:
    samples: np.ndarray
    key: str


def compute_grm(
    store: Store,
    markers: Markers,
    samples: np.ndarray,
    cache: Location,
    executor: Executor,
    then: Callable[[np.ndarray], Any] = np.asarray,
) -> Any:
    """K for `samples`, in their order, or what `then` makes of it in the same Dask graph.

    It is computed for every sample of a batch, so that other traits can reuse it, unless most are not analysed.
    """
    ranges = _ranges(store, np.sort(samples))
    folder = cache / f"grm-{fingerprint(store.manifest.variants, markers.key)}"
    tiles = [(a, b, folder / f"{a.key}-{b.key}") for i, a in enumerate(ranges) for b in ranges[: i + 1]]
    begun = set(folder.children())
    absent = [tile for tile in tiles if tile[2].name not in begun or not is_group(tile[2])]
    if len(absent) < len(tiles):
        log.info(
            "Reusing %d of the relationship matrix's %d blocks: their genotypes and frequencies are unchanged.",
            len(tiles) - len(absent),
            len(tiles),
        )
    last = partial(_assemble, ranges, folder.absolute(), samples, executor.threads, then)
    return executor.map_then(
        "Relationship matrix", _compute_tile, (store, markers), absent, _tile_bytes(store, ranges), last
    )


def _assemble(ranges: list[_Range], folder: Location, samples: np.ndarray, threads: int, then: Callable) -> Any:
    """A band of whole rows at a time. Each tile is read twice, which is far quicker than scattering its entries."""
    stored, edges = np.concatenate([part.samples for part in ranges]), np.cumsum([0, *(len(r.samples) for r in ranges)])
    columns, matrix = np.searchsorted(stored, samples), np.empty((len(samples), len(samples)))

    def fill(i: int) -> None:
        band = np.empty((len(ranges[i].samples), len(stored)), np.float32)
        for j in range(len(ranges)):
            tile = Array.open(folder / f"{ranges[max(i, j)].key}-{ranges[min(i, j)].key}").read()
            band[:, edges[j] : edges[j + 1]] = tile if j <= i else tile.T
        for row in np.flatnonzero((columns >= edges[i]) & (columns < edges[i + 1])):
            matrix[row] = band[columns[row] - edges[i]].take(columns)

    with ThreadPoolExecutor(min(threads, _MAX_BANDS)) as pool:
        list(pool.map(fill, range(len(ranges))))
    return then(matrix)


def _ranges(store: Store, samples: np.ndarray) -> list[_Range]:
    """Ranges never span batches, so a new batch leaves the earlier tiles as they are."""
    ranges, first = [], 0
    for name, batch in zip(store.manifest.batches, store.batches, strict=True):
        members = samples[(samples >= first) & (samples < first + batch.n_samples)]
        if 2 * len(members) >= batch.n_samples:
            members = np.arange(first, first + batch.n_samples)
        if len(members):
            parts = np.array_split(members, -(-len(members) // TILE_SAMPLES))
            ranges += [_Range(part, fingerprint(name, part - first)) for part in parts]
        first += batch.n_samples
    return ranges


def _tile_bytes(store: Store, ranges: list[_Range]) -> int:
    """A tile's sums, its standardised genotypes, and one row of the chunks that hold its samples."""
    size = max(len(part.samples) for part in ranges)
    chunks = max(view.chunk_variants * view.row_bytes for view in (store.view(part.samples) for part in ranges))
    return 20 * size * (size + _BLOCK_MARKERS) + (min(len(ranges), 2) + 1) * chunks


def _compute_tile(shared: tuple[Store, Markers], tile: tuple[_Range, _Range, Location]) -> None:
    (store, markers), (first, second, where) = shared, tile
    view = store.view(np.concatenate([first.samples, second.samples]))
    places, decoders = markers.narrow_decoders(view, _BLOCK_MARKERS)
    slots, total = np.split(places, [len(first.samples)]), np.zeros((len(first.samples), len(second.samples)))
    for _, decoder in decoders:
        left = decoder.tile(slots[0])
        total += left @ (left if first.key == second.key else decoder.tile(slots[1])).T
    total /= len(markers)
    write_array(where, total.astype(np.float32), ("row", "column"))
