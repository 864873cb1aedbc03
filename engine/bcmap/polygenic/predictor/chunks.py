"""The predictor's markers in chunks of hard calls, with each chunk's Gram matrix and its products with the traits."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bcmap.kernels.blocks import SampleGroups, block_of
from bcmap.kernels.jit import vector_kernel
from bcmap.kernels.marker_tables import MarkerTables, from_lanes, places_of, to_lanes
from bcmap.kernels.packed import multiply_digits
from bcmap.kernels.projection import Projection, empty_digits
from bcmap.kernels.residuals import MAX_MARKERS, TILE, fill_missing, rows_as_digits
from bcmap.kernels.small_matrices import dot
from bcmap.kinship.grm_operator import GrmOperator
from bcmap.runtime.executor import Executor
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.genotypes import calls
from bcmap_storage.locations import Location
from bcmap_storage.store.view import GenotypeView, aligned_zeros
from bcmap_storage.zarr_io.arrays import Array

log = logging.getLogger("bcmap")

ALPHAS = np.array([-1, -0.625, -0.25])  # An effect's variance goes as [f(1 - f)]^α.
_PART_CHUNKS = 8
_GRAM_ROWS = 48
_LEAST_VARIANCE = 1e-3


@dataclass(frozen=True)
class Chunks:
    """Chunk c has the markers from `edges[c]` to `edges[c + 1]`. `grams` holds its sums of products of counts."""

    grm: GrmOperator
    edges: np.ndarray
    grams: Array

    @classmethod
    def of(cls, grm: GrmOperator, cache: Location) -> "Chunks":
        """A chunk takes whole chunks of the store, as `GenotypeView.blocks` does."""
        ends, edges = np.cumsum(np.unique(grm.markers.rows // grm.view.chunk_variants, return_counts=True)[1]), [0]
        while edges[-1] < ends[-1]:
            edges.append(int(ends[np.searchsorted(ends, edges[-1] + MAX_MARKERS, "right") - 1]))
        shape, where = (len(edges) - 1, MAX_MARKERS, MAX_MARKERS), cache / _name_of_grams(grm, slice(None))
        return cls(grm, np.array(edges), Array(where, shape, "int32", _PART_CHUNKS, ("chunk", "row", "column")))

    def earlier_grams(self) -> tuple[Array, np.ndarray] | None:
        """The sums over the samples of fewer batches, if all are kept, and which samples those are."""
        for old in self.grm.history.earlier():
            grams = replace(self.grams, location=self.grams.location.sibling(_name_of_grams(self.grm, old)))
            if len(grams.location.children()) == grams.n_chunks:
                return grams, old
        return None

    @property
    def view(self) -> GenotypeView:
        """The layout of the rows that `read` gives."""
        return replace(self.grm.view, encoding="packed", width=-(-self.grm.view.n_slots // TILE) * TILE // 4)

    @property
    def task_bytes(self) -> int:
        """For reading alone."""
        stored = self.grm.view
        return MAX_MARKERS * (2 * stored.row_bytes + self.view.width) + 16 * stored.n_slots + (16 << 20)

    def read(self, first: int = 0, last: int | None = None) -> Iterator[tuple[slice, np.ndarray]]:
        """The markers and rows of a range of chunks. Dosages are rounded, and missing calls take the rounded mean."""
        start, markers, stored = self.edges[first], self.grm.markers, self.grm.view
        rounded = aligned_zeros((MAX_MARKERS * (stored.encoding == "dosage"), self.view.width), np.uint8)
        for part, rows in stored.blocks(markers.rows[start : self.edges[last or -1]], MAX_MARKERS):
            for row, dosages in zip(rounded, rows, strict=False):
                row[: stored.n_slots // 4] = calls.pack(calls.hard_calls(dosages[None], np.arange(stored.n_slots)))[0]
            part, rows = slice(start + part.start, start + part.stop), rounded[: len(rows)] if len(rounded) else rows
            fill_missing(rows.view(np.uint64), np.rint(2 * markers.frequency[part]).astype(np.int64))
            yield part, rows

    def times(self, effects: np.ndarray, members: np.ndarray) -> np.ndarray:
        """The counts of some samples times `effects` (models, markers), with the shape (models, members)."""
        part = replace(self, grm=self.grm.of_samples(members))
        places, total = places_of(part.view.slots), to_lanes(np.zeros((part.grm.n, len(effects))))
        for markers, rows in part.read():
            tables = MarkerTables(rows, np.tile(np.arange(4), (len(rows), 1)), places)
            tables.add_times(to_lanes(effects[:, markers].T), total)
        return from_lanes(total, len(effects)).T

    def with_grams(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        grams = (gram for part in range(self.grams.n_chunks) for gram in self.grams.read_chunk(part))
        return ((part, rows, gram) for (part, rows), gram in zip(self.read(), grams, strict=True))


def _name_of_grams(grm: GrmOperator, members: np.ndarray | slice) -> str:
    return f"gram-{fingerprint(grm.history.take(members).key, grm.view.chunk_variants)}"


@dataclass(frozen=True)
class MarkerSummary:
    """One row a marker.

    Attributes
    ----------
    on_covariates : (markers, 1 + covariates)
        Its mean, and its regression on the covariates.
    z : (markers, traits)
        Its score over that score's standard deviation.
    ld_scores : (markers, alphas)
        Its r² with the markers of its chunk, each weighted by its share of the heritability.
    """

    on_covariates: np.ndarray
    z: np.ndarray
    ld_scores: np.ndarray


def heritability_shares(frequency: np.ndarray, alpha: float) -> np.ndarray:
    shares = (frequency * (1 - frequency)) ** (1 + alpha)
    return shares / shares.sum()


def summarise(chunks: Chunks, covariates: np.ndarray, scores: np.ndarray, executor: Executor) -> MarkerSummary:
    """One pass, which also leaves the Gram matrices. `covariates` have mean 0 and variance 1, and are uncorrelated."""
    projection = Projection(chunks.view, [*covariates.T / len(scores), *(scores / np.linalg.norm(scores, axis=0)).T])
    kept = set(chunks.grams.location.children())
    parts = [(part, chunks.grams.chunk_location(part).name in kept) for part in range(chunks.grams.n_chunks)]
    if reused := sum(is_kept for _, is_kept in parts):
        log.info("Reusing %d of the %d parts of the markers' LD: their genotypes are unchanged.", reused, len(parts))
    earlier = chunks.earlier_grams() if reused < len(parts) else None
    if earlier is not None:
        log.info("Reusing the markers' LD in %s earlier samples, and adding the new ones.", f"{earlier[1].sum():,}")
    shares = np.column_stack([heritability_shares(chunks.grm.markers.frequency, alpha) for alpha in ALPHAS])
    shared, size = (
        (chunks, projection, covariates.shape[1], shares, earlier),
        chunks.task_bytes + 64 * chunks.view.n_slots,
    )
    found = executor.map("Predictor: markers' LD", _summarise_part, shared, parts, size)
    return MarkerSummary(*map(np.concatenate, zip(*(chunk for part in found for chunk in part), strict=True)))


@vector_kernel
def adjusted_gram(gram: np.ndarray, regression: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The markers' correlations given the covariates, and 1 over their standard deviations. Both are 0 without any."""
    size, columns = len(regression), regression.T.copy()
    correlation, scale, row = np.empty((size, size), np.float32), np.zeros(size), np.empty(size)
    for j in range(size):
        variance = gram[j, j] / n - dot(regression[j], regression[j])
        if variance > _LEAST_VARIANCE:
            scale[j] = variance**-0.5
    for j in range(size):
        for i in range(size):
            row[i] = gram[j, i] / n
        for k in range(len(columns)):
            for i in range(size):
                row[i] -= columns[k, j] * columns[k, i]
        for i in range(size):
            correlation[j, i] = row[i] * scale[i] * scale[j]
    return correlation, scale


def _add_gram(rows: np.ndarray, mask: np.ndarray, digits: np.ndarray, gram: np.ndarray) -> None:
    """Add the products of the masked samples' counts."""
    for start in range(0, len(rows), _GRAM_ROWS):
        stop = min(start + _GRAM_ROWS, len(rows))
        rows_as_digits(rows[start:stop], mask, digits)
        block = multiply_digits(rows, np.arange(start, len(rows)), digits, stop - start)[:, : stop - start]
        gram[start : len(rows), start:stop] += block
        gram[start:stop, start : len(rows)] = gram[start : len(rows), start:stop].T


def _summarise_part(
    shared: tuple[Chunks, Projection, int, np.ndarray, tuple[Array, np.ndarray] | None], item: tuple[int, bool]
) -> list[tuple]:
    (chunks, projection, k, shares, earlier), (part, is_kept) = shared, item
    first, last, view = part * _PART_CHUNKS, min((part + 1) * _PART_CHUNKS, len(chunks.edges) - 1), chunks.view
    grams, added = np.zeros((last - first, MAX_MARKERS, MAX_MARKERS), np.int32), view.slots
    if is_kept:
        grams = chunks.grams.read_chunk(part)
    elif earlier is not None:
        grams, added = earlier[0].read_chunk(part).copy(), view.slots[~earlier[1]]
    skipped = added.min() // TILE * TILE // 4  # Bytes of a row. New samples come last.
    mask = SampleGroups(replace(view, slots=added)).masks[0][skipped:]
    groups, digits, n, found = SampleGroups(view), empty_digits(_GRAM_ROWS, len(mask)), chunks.grm.n, []
    for gram, (markers, rows) in zip(grams, chunks.read(first, last), strict=True):
        if not is_kept:
            _add_gram(np.ascontiguousarray(rows[:, skipped:]), mask, digits, gram)
        products = (genotypes := block_of(rows, groups)).products(projection)
        regression = np.column_stack([genotypes.sums.mean, products[:, :k]])
        correlation, scale = adjusted_gram(gram, regression, n)
        ld_scores = np.maximum((correlation**2 - 1 / n) @ shares[markers], shares[markers])
        found.append((regression, np.where(scale > 0, products[:, k:].T * scale, np.nan).T, ld_scores))
    if not is_kept:
        chunks.grams.write_chunk(part, grams)
    return found
