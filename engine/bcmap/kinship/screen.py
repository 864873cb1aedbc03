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
_FALSE_CANDIDATES_PER_PERSON = 5
_MAX_CANDIDATES_PER_PERSON = 200
_MARGIN = 3.0  # Standard errors of the bits' estimate. It loses one in 700 of the pairs that lie just at the limit.
_TASK_BYTES = 128 << 20


@dataclass(frozen=True)
class _Screen:
    """`calls` has a packed row for each sample, in the order of `grm.order`, as has `basis`.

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
    """The samples from `start` to `stop` against all before them.

    `strangers` is the range of samples whose products with these show the level of noise.
    """

    start: int
    stop: int
    strangers: tuple[int, int]


@dataclass(frozen=True)
class Screened:
    """`pairs` are rows of two samples, the higher first. If `truncated`, the weakest of too many are gone."""

    pairs: np.ndarray
    truncated: bool


@dataclass(frozen=True)
class _SharedChunks(Array):
    """Chunks with `names` that say whose genotypes they hold, so that an append needs only the last few anew."""

    names: tuple[str, ...]

    def chunk_location(self, index: int) -> Location:
        return self.location / self.names[index]


def screen_all(grm: GrmOperator, ancestry: np.ndarray, executor: Executor) -> Screened:
    """Pairs whose relatedness on the screening markers stands out from its noise."""
    grm, basis = grm.take(_screened_markers(grm)), ancestry_basis(ancestry)
    spans = [(start, min(start + _CHUNK_SAMPLES, grm.n)) for start in range(0, grm.n, _CHUNK_SAMPLES)]
    tasks = [_Task(start, stop, (start, min(start + _TILE_SAMPLES, stop))) for start, stop in spans[::-1]]
    return _run(grm, basis[grm.order].astype(np.float32), grm.loadings(basis, executor), tasks, executor)


def screen_later(grm: GrmOperator, n_earlier: int, loadings: np.ndarray, executor: Executor) -> Screened:
    """Those of the samples after the store's first `n_earlier`, given all markers' loadings on their ancestry."""
    chosen, strangers = _screened_markers(grm), (0, min(n_earlier, _TILE_SAMPLES))
    starts = range(n_earlier, grm.n, _CHUNK_SAMPLES)
    tasks = [_Task(start, min(start + _CHUNK_SAMPLES, grm.n), strangers) for start in starts]
    return _run(grm.take(chosen), None, np.linalg.qr(loadings[chosen])[0], tasks, executor)


def _screened_markers(grm: GrmOperator) -> np.ndarray:
    count = min(SCREEN_MARKERS, len(grm.markers))
    return np.arange(count) * len(grm.markers) // count


def _run(
    grm: GrmOperator, basis: np.ndarray | None, loadings: np.ndarray, tasks: list[_Task], executor: Executor
) -> Screened:
    history, width, padded = grm.history, row_bytes(len(grm.markers)), -(-grm.n // BLOCK_SAMPLES) * BLOCK_SAMPLES
    where = history.cache / f"screen-{fingerprint(grm.markers.key, _CHUNK_SAMPLES)}"
    names = [history.take(grm.order[start : start + _CHUNK_SAMPLES]).key for start in range(0, grm.n, _CHUNK_SAMPLES)]
    packed, bits = (
        _SharedChunks(where, shape, "uint8", _CHUNK_SAMPLES, ("sample", "element"), tuple(f"{kind}-{k}" for k in names))
        for kind, shape in (("calls", (grm.n, width)), ("bits", (padded, width // 2)))
    )
    screen, kept = _Screen(grm, packed, bits, basis, loadings.T.astype(np.float32)), set(where.children())
    absent = [chunk for chunk, name in enumerate(bits.names) if name not in kept]
    executor.map("Preparing the screen", _transpose_chunk, screen, absent, _TASK_BYTES)
    found = executor.map("Screening for relatives", _screen_samples, screen, tasks, _TASK_BYTES)
    return Screened(np.concatenate([part.pairs for part in found]), any(part.truncated for part in found))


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
    level, inflation = (
        -ndtri(_FALSE_CANDIDATES_PER_PERSON / screen.grm.n),
        _inflation(screen, tiles[-1], task.strangers),
    )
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
    return Screened(np.sort(screen.grm.order[found[:, :2].astype(np.int64)])[:, ::-1], truncated)
