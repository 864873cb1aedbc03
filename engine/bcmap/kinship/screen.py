"""A cheap look at every pair of samples, to find those worth an exact value.

A few thousand markers are stored sample by sample. A pair's statistic is one sample's calls times the other's
ancestry-adjusted genotypes, rounded to 8 bits. It is computed only where one bit of each call gives nearly enough.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from bcmap.kernels.sieve import (
    BLOCK_SAMPLES,
    Weights,
    all_products,
    carrier_bits,
    fill_calls,
    row_bytes,
    sift,
    spread_nibbles,
)
from bcmap.kinship.ancestry import ancestry_basis
from bcmap.kinship.grm_operator import GrmOperator
from bcmap.runtime.executor import Executor
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.genotypes import calls
from bcmap_storage.locations import Location
from bcmap_storage.store.view import aligned_zeros
from bcmap_storage.zarr_io.arrays import Array

SCREEN_MARKERS = 4096
_CHUNK_SAMPLES = 3072
_TILE_SAMPLES = 384
_LATER_SAMPLES = 768  # For each task, so that a small batch still makes several.
_FALSE_CANDIDATES_PER_PERSON = 5
_MAX_CANDIDATES_PER_PERSON = 200
_MARGIN = 3.0  # Standard errors of the bits' estimate. It loses one in 700 of the pairs that lie just at the limit.
_TASK_BYTES = 128 << 20


@dataclass(frozen=True)
class _Screen:
    """`calls` has a packed row for each sample, in the order of `grm.order`, as have `basis` and the results.

    `bits` has their `carrier_bits`. Without a `basis`, the rows of `loadings` are orthonormal, and
    each sample's ancestry is its projection on them.
    """

    grm: GrmOperator
    calls: Array
    bits: Array
    basis: np.ndarray | None
    loadings: np.ndarray


@dataclass(frozen=True)
class _Task:
    """The samples from `start` to `stop` against all before them, in a study of `n` samples.

    `strangers` is the range of samples whose products with these show the level of noise.
    """

    start: int
    stop: int
    n: int
    strangers: tuple[int, int]


@dataclass(frozen=True)
class Screened:
    """`pairs` are rows of two places in `grm.order`. If `truncated`, they were too many and the weakest are gone."""

    pairs: np.ndarray
    truncated: bool

    @classmethod
    def joined(cls, parts: "list[Screened]") -> "Screened":
        return cls(np.concatenate([part.pairs for part in parts]), any(part.truncated for part in parts))


def screen_all(
    grm: GrmOperator, ancestry: np.ndarray, cache: Location, executor: Executor
) -> tuple[Screened, np.ndarray]:
    """Pairs whose relatedness on the screening markers stands out from its noise, and the markers' PC loadings."""
    grm, basis = _thinned(grm), ancestry_basis(ancestry)
    loadings = grm.loadings(basis, executor)
    spans = [(start, min(start + _CHUNK_SAMPLES, grm.n)) for start in range(0, grm.n, _CHUNK_SAMPLES)]
    tasks = [_Task(start, stop, grm.n, (start, min(start + _TILE_SAMPLES, stop))) for start, stop in spans[::-1]]
    found = _run(grm, basis[grm.order].astype(np.float32), loadings, tasks, cache, executor)
    return Screened.joined(found), loadings


def screen_later(
    grm: GrmOperator,
    spans: list[tuple[int, int]],
    n_first: int,
    loadings: np.ndarray,
    cache: Location,
    executor: Executor,
) -> list[Screened]:
    """The pairs of each span of samples with all before it, given what `screen_all` found for the first `n_first`."""
    strangers = 0, min(n_first, _TILE_SAMPLES)
    tasks = [
        _Task(start, min(start + _LATER_SAMPLES, stop), stop, strangers)
        for first, stop in spans
        for start in range(first, stop, _LATER_SAMPLES)
    ]
    found = _run(_thinned(grm), None, np.linalg.qr(loadings)[0], tasks, cache, executor)
    by_task = list(zip(tasks, found, strict=True))
    return [Screened.joined([part for task, part in by_task if task.n == stop]) for _, stop in spans]


def _thinned(grm: GrmOperator) -> GrmOperator:
    count = min(SCREEN_MARKERS, len(grm.markers))
    return grm.take(np.arange(count) * len(grm.markers) // count)


def _run(
    grm: GrmOperator,
    basis: np.ndarray | None,
    loadings: np.ndarray,
    tasks: list[_Task],
    cache: Location,
    executor: Executor,
) -> list[Screened]:
    # Left in place afterwards, because another analysis of the same samples may be reading it.
    key, width, names = fingerprint(grm.markers.key, grm.view.slots), row_bytes(len(grm.markers)), ("sample", "element")
    packed = Array(cache / f"screen-{key}", (grm.n, width), "uint8", _CHUNK_SAMPLES, names)
    padded = -(-grm.n // BLOCK_SAMPLES) * BLOCK_SAMPLES
    bits = Array(cache / f"sieve-{key}", (padded, width // 2), "uint8", _CHUNK_SAMPLES, names)
    screen = _Screen(grm, packed, bits, basis, loadings.T.astype(np.float32))
    executor.map("Preparing the screen", _transpose_chunk, screen, range(screen.calls.n_chunks), _TASK_BYTES)
    return executor.map("Screening for relatives", _screen_samples, screen, tasks, _TASK_BYTES)


def _transpose_chunk(screen: _Screen, chunk: int) -> None:
    grm = screen.grm
    view = grm.view.subset(grm.order[chunk * _CHUNK_SAMPLES : (chunk + 1) * _CHUNK_SAMPLES])
    codes = np.zeros((4 * screen.calls.shape[1], len(view.slots)), np.uint8)
    for part, rows in view.blocks(grm.markers.rows):
        codes[part] = calls.hard_calls(rows, view.slots)
    packed = (codes[::4] + 4 * codes[1::4] + 16 * codes[2::4] + 64 * codes[3::4]).T.copy()
    screen.calls.write_chunk(chunk, packed)
    bits = carrier_bits(_without_missing(screen, packed), _packed_row(screen, grm.markers.frequency <= 0.5))
    screen.bits.write_chunk(chunk, bits.reshape(-1, screen.bits.shape[1]))


def _packed_row(screen: _Screen, codes: np.ndarray) -> np.ndarray:
    return calls.pack(np.pad(codes, (0, 4 * screen.calls.shape[1] - len(codes)))[None])[0]


def _without_missing(screen: _Screen, packed: np.ndarray, room: np.ndarray | None = None) -> np.ndarray:
    """Missing calls become the commonest call."""
    rows = np.empty_like(packed) if room is None else room[: len(packed)]
    typical = _packed_row(screen, np.rint(2 * screen.grm.markers.frequency))
    fill_calls(packed.view(np.uint64), typical.view(np.uint64), rows.view(np.uint64))
    return rows


def _adjusted_weights(screen: _Screen, packed: np.ndarray, first: int) -> Weights:
    markers = screen.grm.markers
    codes = calls.unpack(packed, len(markers))
    if screen.basis is None:
        coordinates = markers.standardised.astype(np.float32)[np.arange(len(markers)), codes] @ screen.loadings.T
    else:
        coordinates = screen.basis[first : first + len(packed)]
    return Weights.of(codes, coordinates @ screen.loadings, markers.frequency)


def _inflation(screen: _Screen, weights: Weights, strangers: tuple[int, int]) -> float:
    """Linked markers make strangers' products vary more than independent ones would."""
    rows = _without_missing(screen, screen.calls.read(*strangers))
    trial = (all_products(weights.digits, rows) - weights.mean) / np.maximum(weights.sd, 1e-6)
    return max(1.0, 1.4826 * float(np.median(np.abs(trial)))) if trial.size > 1000 else 1.0


def _limits(weights: Weights, level: float, inflation: float) -> np.ndarray:
    """For the bits' estimate and for the product, which must lie `level` standard deviations above a stranger's.

    Of a product at that limit, the estimate is expected to miss the share that its error has of the variance.
    """
    sd, share = weights.sd * inflation, np.minimum(weights.rough_error / np.maximum(weights.sd, 1e-6), 1) ** 2
    rough = level * sd * (1 - share) - _MARGIN * weights.rough_error * inflation * np.sqrt(np.maximum(1 - share, 0.5))
    return np.floor([weights.rough_mean + rough / weights.rough_unit, weights.mean + level * sd]).astype(np.int64)


def _screen_samples(screen: _Screen, task: _Task) -> Screened:
    own, starts = screen.calls.read(task.start, task.stop), range(task.start, task.stop, _TILE_SAMPLES)
    tiles = [_adjusted_weights(screen, own[start - task.start :][:_TILE_SAMPLES], start) for start in starts]
    level, inflation = -ndtri(_FALSE_CANDIDATES_PER_PERSON / task.n), _inflation(screen, tiles[-1], task.strangers)
    limits = [_limits(weights, level, inflation) for weights in tiles]
    found, most, truncated = np.empty((0, 3)), _MAX_CANDIDATES_PER_PERSON * len(own), False
    passed = np.empty((_TILE_SAMPLES * _CHUNK_SAMPLES, 3), np.int32)
    room, nibbles = aligned_zeros((2, _CHUNK_SAMPLES, own.shape[1]), np.uint8)
    for chunk, offset in enumerate(range(0, task.stop, _CHUNK_SAMPLES)):
        rows = _without_missing(screen, screen.calls.read_chunk(chunk), room)
        spread_nibbles(screen.bits.read_chunk(chunk), nibbles)
        for start, weights, limit in zip(starts, tiles, limits, strict=True):
            i, j, product = passed[: sift(weights, limit, rows, nibbles, start - offset, passed)].T
            scores = (product - weights.mean[j]) / np.maximum(weights.sd[j], 1e-6)
            found = np.concatenate([found, np.column_stack([offset + i, start + j, scores])])
            if len(found) > most:
                found, truncated = found[np.argsort(-found[:, 2])[:most]], True
    return Screened(found[:, :2].astype(np.int64), truncated)
