"""A cheap look at every pair of samples, to find those worth an exact value.

A few thousand markers are stored sample by sample. The scan's integer kernel then multiplies one sample's packed calls
by another's ancestry-adjusted genotypes, rounded to 8 bits.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from bcmap.kernels.packed import multiply_digits
from bcmap.kernels.projection import empty_digits, set_digits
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
_TASK_BYTES = 96 << 20


@dataclass(frozen=True)
class _Screen:
    """`calls` has a packed row for each sample, in the order of `grm.order`, as have `basis` and the results.

    Without a `basis`, `loadings` are orthonormal, and each sample's ancestry is its projection on them.
    """

    grm: GrmOperator
    calls: Array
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
    where = cache / f"screen-{fingerprint(grm.markers.key, grm.view.slots)}"
    shape = grm.n, -(-len(grm.markers) // 256) * 64
    screen = _Screen(grm, Array(where, shape, "uint8", _CHUNK_SAMPLES, ("sample", "element")), basis, loadings)
    executor.map("Preparing the screen", _transpose_chunk, screen, range(screen.calls.n_chunks), _TASK_BYTES)
    return executor.map("Screening for relatives", _screen_samples, screen, tasks, _TASK_BYTES)


def _transpose_chunk(screen: _Screen, chunk: int) -> None:
    grm = screen.grm
    view = grm.view.subset(grm.order[chunk * _CHUNK_SAMPLES : (chunk + 1) * _CHUNK_SAMPLES])
    codes = np.zeros((len(view.slots), 4 * screen.calls.shape[1]), np.uint8)
    for part, rows in view.blocks(grm.markers.rows):
        codes[:, part] = calls.hard_calls(rows, view.slots).T
    screen.calls.write_chunk(chunk, calls.pack(codes))


def _adjusted_digits(screen: _Screen, packed: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Digits for some samples, and the mean and spread of a stranger's product with each."""
    markers = screen.grm.markers
    mean, scale = (2 * markers.frequency).astype(np.float32), markers.scale.astype(np.float32)
    codes = calls.unpack(packed, len(markers))
    adjusted, loadings = (codes - mean) * scale, screen.loadings.T.astype(np.float32)
    adjusted[codes == calls.MISSING_CALL] = 0
    adjusted -= (
        adjusted @ loadings.T if screen.basis is None else screen.basis[first : first + len(packed)]
    ) @ loadings
    adjusted[codes == calls.MISSING_CALL] = 0
    adjusted *= scale
    adjusted *= 127 / np.maximum(np.abs(adjusted).max(axis=1, keepdims=True), 1e-6)
    values = np.zeros((len(packed), 4 * packed.shape[1]), np.int8)
    values[:, : len(markers)] = np.rint(adjusted, out=adjusted)
    digits = empty_digits(len(packed), packed.shape[1])
    set_digits(digits, 0, values)
    return digits, adjusted @ mean.astype(float), np.linalg.norm(adjusted / scale, axis=1)


def _without_missing(screen: _Screen, packed: np.ndarray) -> np.ndarray:
    """Missing calls become the commonest call."""
    typical = np.zeros((1, 4 * packed.shape[1]), np.uint8)
    typical[0, : len(screen.grm.markers)] = np.rint(2 * screen.grm.markers.frequency)
    missing = (packed & packed >> 1 & 0x55) * np.uint8(3)
    rows = aligned_zeros(packed.shape, np.uint8)
    rows[:] = packed & ~missing | calls.pack(typical) & missing
    return rows


def _screen_samples(screen: _Screen, task: _Task) -> Screened:
    own, first = screen.calls.read(task.start, task.stop), task.start
    starts = range(0, len(own), _TILE_SAMPLES)
    tiles = [(first + s, *_adjusted_digits(screen, own[s : s + _TILE_SAMPLES], first + s)) for s in starts]
    rows = _without_missing(screen, screen.calls.read(*task.strangers))
    _, digits, mean, spread = tiles[-1]
    trial = (multiply_digits(rows, np.arange(len(rows)), digits, len(mean))[:, : len(mean)] - mean) / np.maximum(
        spread, 1e-6
    )
    # Linked markers make strangers' products vary more than independent ones would.
    inflation = max(1.0, 1.4826 * float(np.median(np.abs(trial)))) if trial.size > 1000 else 1.0
    level = -ndtri(_FALSE_CANDIDATES_PER_PERSON / task.n) * inflation
    found, limit, truncated = np.empty((0, 3)), _MAX_CANDIDATES_PER_PERSON * len(own), False
    for other in range(-(-task.stop // _CHUNK_SAMPLES)):
        rows, parts = _without_missing(screen, screen.calls.read_chunk(other)), [found]
        for start in range(0, len(rows), _TILE_SAMPLES):
            chosen, offset = np.arange(start, min(start + _TILE_SAMPLES, len(rows))), other * _CHUNK_SAMPLES + start
            for column, digits, mean, spread in tiles:
                if offset < column + len(mean):
                    parts.append(
                        _outliers(multiply_digits(rows, chosen, digits, len(mean)), mean, spread, level, offset, column)
                    )
        found = np.concatenate(parts)
        if len(found) > limit:
            found, truncated = found[np.argsort(-found[:, 2])[:limit]], True
    return Screened(found[:, :2].astype(np.int64), truncated)


def _outliers(
    products: np.ndarray, mean: np.ndarray, spread: np.ndarray, level: float, first_row: int, first_column: int
) -> np.ndarray:
    """Rows of (i, j, standard score) for i < j."""
    above = products[:, : len(mean)] > np.floor(mean + level * spread).astype(np.int32)
    i, j = np.divmod(np.flatnonzero(above), len(mean))
    found = np.column_stack([first_row + i, first_column + j, (products[i, j] - mean[j]) / np.maximum(spread[j], 1e-6)])
    return found[found[:, 0] < found[:, 1]]
