"""Whitened genotypes for JASPER, a tile of samples at a time. The cost is linear in the sample size for families."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from bcmap.kernels.blocks import Block
from bcmap.kernels.decode import Decoder
from bcmap.kernels.jit import vector_kernel
from bcmap.kernels.projection import Projection
from bcmap.kernels.simd import combine_rows
from bcmap.scoring.scorer import Scorer

_TILE_ELEMENTS = 1 << 16
_LARGE_BLOCK = 48  # Larger blocks go to BLAS.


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
        self._decoder = decoder
        self.n_samples, self.n_variants, self.n_columns = scorer.n, coefficients.shape[1], decoder.n_columns
        self._coefficients = np.zeros((len(coefficients), self.n_columns), np.float32)
        self._coefficients[:, : self.n_variants] = coefficients
        height = max(_TILE_ELEMENTS // self.n_columns, 256)
        self._edges = scorer.once(("tiles", height), lambda: _tile_edges(whitening.root.starts, height))

    def __iter__(self) -> Iterator[np.ndarray]:
        root = self._whitening.root
        for first, last in pairwise(self._edges):
            start, stop = root.starts[first], root.starts[last]
            tile = self._decoder.tile(self._slots[start:stop])
            entries = root.entries[root.offsets[first] : root.offsets[last]]
            if last == first + 1:
                tile = entries.reshape(len(tile), len(tile)) @ tile
            else:
                _multiply_blocks(tile, root.starts[first : last + 1], entries)
            if len(self._coefficients):
                tile -= self._whitening.basis[start:stop] @ self._coefficients
            yield tile

    def power_sums(self) -> np.ndarray:
        """Σz², Σz³, Σz⁴ and Σz⁶, shape (4, variants)."""
        sums = np.zeros((4, self.n_columns))
        for tile in self:
            _add_powers(tile, sums)
        return sums[:, : self.n_variants]


def _tile_edges(starts: np.ndarray, height: int) -> list[int]:
    """Block numbers that cut the samples into tiles of about `height`, with each large block on its own."""
    regular = np.searchsorted(starts, np.arange(0, starts[-1], height))
    large = np.flatnonzero(np.diff(starts) > _LARGE_BLOCK)
    return np.unique(np.concatenate([regular, large, large + 1, [len(starts) - 1]])).tolist()


@vector_kernel
def _multiply_blocks(tile: np.ndarray, starts: np.ndarray, entries: np.ndarray) -> None:
    before, entry = np.empty((_LARGE_BLOCK, tile.shape[1]), np.float32), 0
    for block in range(len(starts) - 1):
        first, size = starts[block] - starts[0], starts[block + 1] - starts[block]
        for i in range(size):
            for v in range(tile.shape[1]):
                before[i, v] = tile[np.uint64(first + i), v]
        for i in range(size):
            combine_rows(tile, first + i, before, entries, entry + i * size, size)
        entry += size * size


@vector_kernel
def _add_powers(tile: np.ndarray, sums: np.ndarray) -> None:
    for i in range(tile.shape[0]):
        for v in range(tile.shape[1]):
            z = np.float64(tile[i, v])
            square = z * z
            sums[0, v] += square
            sums[1, v] += square * z
            sums[2, v] += square * square
            sums[3, v] += square * square * square
