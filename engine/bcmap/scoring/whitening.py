"""Whitened genotypes for JASPER, a tile of samples at a time. The cost is linear in the sample size for families."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from bcmap.kernels.blocks import Block
from bcmap.kernels.decode import Decoder
from bcmap.kernels.jit import bare_kernel
from bcmap.kernels.projection import Projection
from bcmap.kernels.simd import LANES
from bcmap.kernels.vectors import add_to, load, store, zeros
from bcmap.scoring.scorer import Scorer

_TILE_ELEMENTS = 1 << 16
_LARGE_BLOCK = 48  # Larger blocks go to BLAS.
_SUMMED_HEIGHT = 256  # Fixed, so that a variant's sums do not depend on how many others it comes with.
_SHORT_SUM = 64  # Terms added in float32.
_WIDE = 4 * LANES


class Whitener:
    """Prepares `Whitened` genotypes for any choice of some rows."""

    def __init__(self, scorer: Scorer, block: Block) -> None:
        self._scorer, self._rows, self._mean, loadings = (
            scorer,
            block.rows,
            block.sums.mean,
            scorer.model.whitening.loadings,
        )
        self._coefficients = np.empty((len(self._mean), 0))
        if loadings.size:
            self._coefficients = block.products(
                scorer.once("loadings", lambda: Projection(scorer.view, list(loadings.T)))
            )

    def whitened(self, index: np.ndarray, scale: np.ndarray) -> "Whitened":
        """The rows `index`, each times its `scale`."""
        decoder = Decoder(self._rows[index], self._mean[index], scale)
        return Whitened(self._scorer, decoder, self._coefficients[index].T * scale)


class Whitened:
    """Iterating gives float32 tiles (samples, columns) of whitened genotypes.

    There are `n_columns` columns: the variants, then zeros. Samples come in no particular order.
    """

    def __init__(self, scorer: Scorer, decoder: Decoder, coefficients: np.ndarray) -> None:
        self._whitening = whitening = scorer.model.whitening
        self._slots = scorer.once("whitening order", lambda: scorer.view.slots[whitening.root.order])
        self._scorer, self._decoder = scorer, decoder
        self.n_samples, self.n_variants, self.n_columns = scorer.n, coefficients.shape[1], decoder.n_columns
        self._coefficients = np.zeros((len(coefficients), self.n_columns), np.float32)
        self._coefficients[:, : self.n_variants] = coefficients

    def __iter__(self) -> Iterator[np.ndarray]:
        return self._tiles(max(_TILE_ELEMENTS // self.n_columns, 256))

    def _tiles(self, height: int) -> Iterator[np.ndarray]:
        root, basis = self._whitening.root, self._whitening.basis
        for first, last in pairwise(self._scorer.once(("tiles", height), lambda: _tile_edges(root.starts, height))):
            start, stop = root.starts[first], root.starts[last]
            tile = self._decoder.tile(self._slots[start:stop])
            entries = root.entries[root.offsets[first] : root.offsets[last]]
            if last == first + 1:
                yield entries.reshape(len(tile), len(tile)) @ tile - basis[start:stop] @ self._coefficients
            else:
                out = np.empty_like(tile)
                _whiten(tile, root.starts[first : last + 1], entries, basis[start:stop], self._coefficients, out)
                yield out

    def power_sums(self) -> np.ndarray:
        """Σz², Σz³, Σz⁴ and Σz⁶, shape (4, variants)."""
        sums = np.zeros((4, self.n_columns))
        for tile in self._tiles(_SUMMED_HEIGHT):
            _add_powers(tile, sums)
        return sums[:, : self.n_variants]


def _tile_edges(starts: np.ndarray, height: int) -> list[int]:
    """Block numbers that cut the samples into tiles of about `height`, with each large block on its own."""
    regular = np.searchsorted(starts, np.arange(0, starts[-1], height))
    large = np.flatnonzero(np.diff(starts) > _LARGE_BLOCK)
    return np.unique(np.concatenate([regular, large, large + 1, [len(starts) - 1]])).tolist()


@bare_kernel
def _whiten(
    tile: np.ndarray, starts: np.ndarray, entries: np.ndarray, basis: np.ndarray, slopes: np.ndarray, out: np.ndarray
) -> None:
    """Set `out` to the blocks of the root times `tile`, less `basis` times `slopes`."""
    wide = tile.shape[1] - tile.shape[1] % _WIDE
    for column in range(0, wide, _WIDE):
        _whiten_columns(tile, starts, entries, basis, slopes, out, column, zeros(_WIDE))
    for column in range(wide, tile.shape[1], LANES):
        _whiten_columns(tile, starts, entries, basis, slopes, out, column, zeros(LANES))


@bare_kernel
def _whiten_columns(
    tile: np.ndarray,
    starts: np.ndarray,
    entries: np.ndarray,
    basis: np.ndarray,
    slopes: np.ndarray,
    out: np.ndarray,
    column: int,
    zero: Any,
) -> None:
    width, entry = tile.shape[1], np.uint64(0)
    for block in range(len(starts) - 1):
        first, last = starts[block] - starts[0], starts[block + 1] - starts[0]
        for i in range(first, last):
            z = zero
            for j in range(first, last):
                z, entry = z + load(tile, j * width + column, zero) * entries[entry], entry + np.uint64(1)
            for k in range(len(slopes)):
                z = z - load(slopes, k * width + column, zero) * basis[np.uint64(i), k]
            store(out, i * width + column, z)


@bare_kernel
def _add_powers(tile: np.ndarray, sums: np.ndarray) -> None:
    height, width = tile.shape
    for first in range(0, height, _SHORT_SUM):
        for column in range(0, width, LANES):
            second = third = fourth = sixth = zeros(LANES)
            for i in range(first, min(first + _SHORT_SUM, height)):
                z = load(tile, i * width + column, second)
                square = z * z
                cube = square * z
                second, third, fourth, sixth = (
                    second + square,
                    third + cube,
                    fourth + square * square,
                    sixth + cube * cube,
                )
            for row, part in enumerate((second, third, fourth, sixth)):
                add_to(sums, row * width + column, part)
