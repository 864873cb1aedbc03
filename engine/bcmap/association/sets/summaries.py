"""A set's whitened genotype kernel A = ZZ', summarised for JASPER without ever forming it."""

from functools import lru_cache

import numpy as np

from bcmap.kernels.jit import vector_kernel
from bcmap.scoring.whitening import Whitened
from bcmap.tails.permutation import summarise_sums

PROBES = 16
MANY_PROBES = 512
_CHEAP_FLOPS = 1e7
_MAX_EXACT_FLOPS = 1e11
_PAIR_ELEMENTS = 1 << 17


def summarise_set(whitened: Whitened) -> tuple[np.ndarray, np.ndarray, bool]:
    """Z'Z, the eight summaries of A, and whether the sum of A's cubed entries is exact or a quick sketch."""
    m, columns = whitened.n_variants, whitened.n_columns
    exact = whitened.n_samples * m**3 <= _CHEAP_FLOPS
    cubes = _ThirdMoments(m) if exact else _Sketch(columns, PROBES)
    gram, weighted_gram = np.zeros((2, columns, columns))
    weighted_sum, powers = np.zeros(columns), np.zeros(2)
    for tile in whitened:
        gram += tile.T @ tile
        cubes.add(tile)
        _weight_rows(tile, weighted_sum, powers)
        weighted_gram += tile.T @ tile
    gram = gram[:m, :m]
    return gram, summarise_sums(gram, weighted_gram[:m, :m], weighted_sum, powers[0], powers[1], cubes.total()), exact


def cubed_entries(whitened: Whitened) -> float:
    """The sum of A's cubed entries: exact by the cheaper of two ways, or from many probes if both are too dear."""
    n, m = whitened.n_samples, whitened.n_variants
    if n * m * min(m * m, n) > _MAX_EXACT_FLOPS:
        cubes: _Sketch | _ThirdMoments = _Sketch(whitened.n_columns, MANY_PROBES)
    elif m * m <= n:
        cubes = _ThirdMoments(m)
    else:
        tiles = [part for tile in whitened for part in np.array_split(tile, -(-len(tile) // 512))]
        pairs = ((a @ b.T, 1 + (i != j)) for i, a in enumerate(tiles) for j, b in enumerate(tiles[: i + 1]))
        return float(sum(times * np.sum(block * block * block, dtype=np.float64) for block, times in pairs))
    for tile in whitened:
        cubes.add(tile)
    return cubes.total()


class _ThirdMoments:
    """The sum over all triples of variants of (Σ z_a z_b z_c)²."""

    def __init__(self, n_variants: int) -> None:
        first, second = np.triu_indices(n_variants)
        self._times, self._moments = 2 - (first == second), np.zeros((len(first), n_variants))

    def add(self, tile: np.ndarray) -> None:
        height = max(_PAIR_ELEMENTS // len(self._times), 64)
        for start in range(0, len(tile), height):
            columns = np.ascontiguousarray(tile[start : start + height, : self._moments.shape[1]].T)
            self._moments += _pair_products(columns) @ columns.T

    def total(self) -> float:
        return float(self._times @ np.sum(self._moments**2, axis=1))


class _Sketch:
    """An unbiased estimate: for random signs r and s, |Z'(Zr ∘ Zs)|² has the wanted mean.

    Only pairs of different samples are estimated. The diagonal of A, which dominates for rare variants, is exact.
    """

    def __init__(self, n_columns: int, probes: int) -> None:
        self._signs, self._images, self._correction = probe_signs(n_columns, probes), np.zeros((probes, n_columns)), 0.0

    def add(self, tile: np.ndarray) -> None:
        products = np.empty((len(tile), len(self._images)), np.float32)
        self._correction += _probe_products(tile, tile @ self._signs, products)
        self._images += products.T @ tile

    def total(self) -> float:
        return float(np.sum(self._images**2) / len(self._images) + self._correction)


@lru_cache(maxsize=64)
def probe_signs(n_columns: int, probes: int) -> np.ndarray:
    return np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (n_columns, 2 * probes))


@vector_kernel
def _probe_products(tile: np.ndarray, probed: np.ndarray, products: np.ndarray) -> float:
    """Fill `products`, and return the diagonal's true contribution less what the probes make of it."""
    probes, correction = products.shape[1], 0.0
    for i in range(len(tile)):
        norm = squares = np.float32(0)
        for v in range(tile.shape[1]):
            norm += tile[i, v] * tile[i, v]
        for k in range(probes):
            products[i, k] = probed[i, k] * probed[i, probes + k]
            squares += products[i, k] * products[i, k]
        correction += np.float64(norm) * (np.float64(norm) ** 2 - squares / probes)
    return correction


@vector_kernel
def _pair_products(columns: np.ndarray) -> np.ndarray:
    m, height = columns.shape
    out, row = np.empty((m * (m + 1) // 2, height), np.float32), np.uint64(0)
    for a in range(m):
        for b in range(a, m):
            for i in range(height):
                out[row, i] = columns[a, i] * columns[np.uint64(b), i]
            row += np.uint64(1)
    return out


@vector_kernel
def _weight_rows(tile: np.ndarray, weighted_sum: np.ndarray, powers: np.ndarray) -> None:
    """With a = diag(A): add to Z'a, Σa² and Σa³, then multiply each row of the tile by √a."""
    for i in range(len(tile)):
        a = np.float32(0)
        for v in range(tile.shape[1]):
            a += tile[i, v] * tile[i, v]
        powers[0] += np.float64(a) ** 2
        powers[1] += np.float64(a) ** 3
        root = np.sqrt(a)
        for v in range(tile.shape[1]):
            weighted_sum[v] += a * tile[i, v]
            tile[i, v] *= root
