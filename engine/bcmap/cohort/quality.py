"""Each sample's call rate and self-kinship, by which chapter 5 leaves people out."""

from collections.abc import Sequence

import numpy as np

from bcmap.errors import AnalysisError
from bcmap.kinship.markers import Markers
from bcmap.options import Model
from bcmap.runtime.cluster import Task
from bcmap.runtime.executor import Executor
from bcmap_storage.genotypes import calls
from bcmap_storage.genotypes.contigs import autosomes
from bcmap_storage.store.reader import Store
from bcmap_storage.store.view import GenotypeView

_TASK_VARIANTS = 16384
_KINSHIP_MARKERS = 50_000
_TILE_CALLS = 1 << 20


def quality_steps(model: Model, store: Store, samples: np.ndarray, executor: Executor) -> list[tuple[str, np.ndarray]]:
    """For each filter that `model` asks for, its name in the sample flow and those of `samples` that pass."""
    steps, view = [], store.view(samples)
    if model.min_sample_call_rate:
        passes = call_rates(store, view, executor) >= model.min_sample_call_rate - 1e-12
        steps.append((f"With a call rate of at least {model.min_sample_call_rate:g}", samples[passes]))
    if model.max_self_kinship is not None:
        passes = self_kinship(store, view, executor) <= model.max_self_kinship
        steps.append((f"With self-kinship of at most {model.max_self_kinship:g}", samples[passes]))
    return steps


def call_rates(store: Store, view: GenotypeView, executor: Executor) -> np.ndarray:
    """Over all autosomal variants."""
    starts = range(0, len(store.variants), _TASK_VARIANTS)
    totals = _summed("Counting calls", _count_calls, (store, view), starts, view, executor)
    if not totals[0, 0]:
        raise AnalysisError(f"{store.root}: --min-sample-call-rate needs autosomal variants, and there are none.")
    return 1 - totals[1] / totals[0]


def self_kinship(store: Store, view: GenotypeView, executor: Executor) -> np.ndarray:
    """The diagonal of equation 3.26, over the markers at which the sample has a call."""
    markers = Markers.of(store, _KINSHIP_MARKERS)
    if not len(markers):
        raise AnalysisError(f"{store.root}: --max-self-kinship needs common autosomal variants, and there are none.")
    parts = [markers.take(slice(start, start + 2048)) for start in range(0, len(markers), 2048)]
    called, squares = _summed("Measuring self-kinship", _add_squares, view, parts, view, executor)
    return squares / np.maximum(called, 1)


def _summed(
    label: str, task: Task, shared: object, items: Sequence[object], view: GenotypeView, executor: Executor
) -> np.ndarray:
    n, tile = len(view.slots), min(view.chunk_variants * view.n_slots, _TILE_CALLS)
    size = 3 * view.chunk_variants * view.row_bytes + 32 * tile + 64 * n
    return executor.sum(label, task, shared, items, (2, n), size)


def _count_calls(shared: tuple[Store, GenotypeView], start: int) -> np.ndarray:
    """Autosomal variants, and missing calls among them. Variants that everyone has a call for are not read."""
    store, view = shared
    contigs = store.variants.arrays["contig"].read(start, start + _TASK_VARIANTS)
    rows = start + np.flatnonzero(np.array(autosomes(store.variants.contigs, store.variants.autosomes))[contigs])
    missing = np.zeros(view.n_slots)
    for _, block in view.blocks(rows[store.allele_counts().take(rows)[1] < store.n_samples]):
        if view.encoding == "dosage":
            missing += np.count_nonzero(block == calls.MISSING_DOSAGE, axis=0)
        else:
            for pair in range(4):
                missing[pair::4] += np.count_nonzero((block >> 2 * pair & 3) == calls.MISSING_CALL, axis=0)
    return np.array([np.full(len(view.slots), len(rows)), missing[view.slots]])


def _add_squares(view: GenotypeView, markers: Markers) -> np.ndarray:
    """Called markers, and the sum of their squared standardised genotypes."""
    totals, step = np.zeros((2, len(view.slots))), max(_TILE_CALLS // view.n_slots, 1)
    for part, block in view.blocks(markers.rows):
        for start in range(0, len(block), step):
            chosen = markers.take(part).take(slice(start, start + step))
            counts = calls.to_float(block[start : start + step], view.n_slots)
            squares = (counts - 2 * chosen.frequency[:, None]) ** 2
            totals[0] += np.count_nonzero(~np.isnan(squares), axis=0)[view.slots]
            totals[1] += (chosen.scale**2 @ np.nan_to_num(squares, copy=False))[view.slots]
    return totals
