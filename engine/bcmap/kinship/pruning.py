"""Markers in near linkage equilibrium, so that no one region passes for ancestry or kinship."""

import numpy as np

from bcmap.kernels.jit import kernel
from bcmap.kinship.drift import withdrawn_when_frozen
from bcmap.kinship.markers import Markers
from bcmap.runtime.executor import Executor
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.locations import Location
from bcmap_storage.store.reader import Store
from bcmap_storage.store.view import GenotypeView
from bcmap_storage.zarr_io.arrays import is_group, load_arrays, save_arrays

MAX_R2 = 0.1
LOOSE_R2, SCARCE_MARKERS = 0.5, 2000  # For genotypes that leave fewer markers, whose noise would hide relatives.
_CHANCE = 12  # n r² of independent markers passes this once in 2,000 pairs.
_SAMPLES = 1000
_WINDOW = 256  # Markers kept, so it reaches further where LD does.
_TASK_MARKERS = 16_384
_FEWEST_MARKERS = 100  # With fewer, siblings do not stand out from strangers.
_FIRST_CONTIGS = 8
_REGION_MARKERS, _REGION_BASES = 1000, 30_000_000


def prune(store: Store, markers: Markers, cache: Location, executor: Executor, r2: float = MAX_R2) -> Markers:
    """LD is that of the samples that the frequencies were frozen on, so traits and appends share the result."""
    frozen, gone = store.n_frozen_batches, withdrawn_when_frozen(store)
    key = fingerprint(store.manifest.variants, store.manifest.batches[:frozen], markers.key, r2, *[gone] * bool(gone))
    if not is_group(where := cache / f"pruned-{key}"):
        samples = np.delete(np.arange(sum(batch.n_samples for batch in store.batches[:frozen])), list(gone))
        view = store.view(samples[:: -(-(n := len(samples)) // _SAMPLES)])
        contigs = (np.flatnonzero(markers.contig == code) for code in np.unique(markers.contig))
        parts = [part for one in contigs for part in np.array_split(one, -(-len(one) // _TASK_MARKERS))]
        task_bytes = 3 * view.chunk_variants * view.row_bytes + 16 * _WINDOW * (len(view.slots) + _WINDOW)
        executor.require_task(task_bytes, f"Pruning markers for the ancestry and relatives of {n:,} samples")
        kept = executor.map("Pruning markers", _independent, (view, markers, r2), parts, task_bytes)
        save_arrays(where, {"kept": np.sort(np.concatenate(kept))}, {})
    return markers.take(load_arrays(where)[0]["kept"])


def is_narrow(store: Store, markers: Markers, pruned: Markers) -> bool:
    """Whether there are very few independent markers, or only those of a short region with LD."""
    if len(pruned) < _FEWEST_MARKERS:
        return True
    if len(pruned) >= min(_REGION_MARKERS, len(markers) / 2) or np.ptp(pruned.contig):
        return False
    return bool(np.ptp(store.variants.arrays["position"].take(pruned.rows)) < _REGION_BASES)


def is_plainly_wide(store: Store, markers: Markers, cache: Location, executor: Executor) -> bool:
    """Whether the first markers of a few contigs already show that `is_narrow` is false."""
    firsts = [np.flatnonzero(markers.contig == code)[:_WINDOW] for code in np.unique(markers.contig)[:_FIRST_CONTIGS]]
    if len(firsts) < 2:
        return False
    return len(prune(store, markers.take(np.sort(np.concatenate(firsts))), cache, executor)) >= _FEWEST_MARKERS


def _independent(shared: tuple[GenotypeView, Markers, float], part: np.ndarray) -> np.ndarray:
    """Those of `part` that are correlated with none of the last markers kept before them."""
    view, markers, r2 = shared
    n, kept = len(view.slots), np.zeros(len(part), bool)
    limit, window = np.sqrt(r2 + _CHANCE / n), np.empty((0, n), np.float32)
    slots, decoders = markers.take(part).narrow_decoders(view, _WINDOW)
    for block, decoder in decoders:
        rows = decoder.tile(slots).T[: block.stop - block.start]
        rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-20)
        free = np.flatnonzero(np.abs(rows @ window.T).max(axis=1, initial=0) <= limit)
        rows = rows[free]
        chosen = _first_of_each_clump(np.abs(rows @ rows.T) > limit)
        kept[block.start + free[chosen]] = True
        window = np.concatenate([window, rows[chosen]])[-_WINDOW:]
    return part[kept]


@kernel
def _first_of_each_clump(linked: np.ndarray) -> np.ndarray:
    chosen = np.ones(len(linked), np.bool_)
    for i in range(len(linked)):
        if chosen[i]:
            for j in range(i + 1, len(linked)):
                chosen[j] &= not linked[i, j]
    return chosen
