"""Close relatives and ancestry from a relationship matrix.

The genotype covariance of the tests must be free of the sampling noise that the score weights were fitted to. So it
keeps only entries of the ancestry-adjusted matrix that stand out from that noise, and the other entries of the small
families that they join.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri

from bcmap.kinship.ancestry import Adjustment, Operator, noise_level, principal_components, random_start
from bcmap.kinship.candidates import Candidates, Entries
from bcmap.kinship.eigen import BlockEigen, block_pairs, blocks_of, group_by_label
from bcmap.kinship.families import bounded_families
from bcmap.kinship.family_cache import decompose_families
from bcmap_storage.locations import Location

MIN_CUTOFF = 0.05
SUBSAMPLE = 2000
_FIRST_DEGREE = 0.35
_HARMLESS_NOISE, _PAIRS_FOR_A_PRIOR = 0.025, 200
_LEAST_EXPECTED = 0.05  # With calls at fewer of the markers, a person's own variance is taken as 1.
_FALSE_PAIRS_PER_PERSON = 0.02
_FALSE_DISCOVERY_RATE = 0.1
COMPLETE_FAMILY = 48  # Up to this size an estimated Φ has every entry of a family.
_ROW_ELEMENTS = 1 << 19


@dataclass(frozen=True)
class Relatedness:
    """`relatives` is symmetric, with its diagonal; `ancestry` has the shape (samples, PCs). See `noise_level`.

    `from_ancestry` is the part of K's diagonal that was taken out with the PCs. `warnings` belong to the result,
    so that they are given each time it is used. With `new_ancestry`, it replaces one that new samples did not fit.
    """

    relatives: sparse.csr_array
    ancestry: np.ndarray
    noise: float = 0.0
    tail_noise: float = 0.0
    cutoff: float = 0.0
    warnings: Sequence[str] = ()
    from_ancestry: np.ndarray | float = 0.0
    new_ancestry: bool = False

    def per_call(self, expected_diagonal: np.ndarray) -> "Relatedness":
        """With each person's entries relative to the variance that their calls and their ancestry give.

        The scan allows for both, variant by variant, so Φ must not. Its diagonal keeps inbreeding.
        """
        expected = expected_diagonal - self.from_ancestry / 2
        scale = sparse.diags_array(np.maximum(expected, _LEAST_EXPECTED) ** -0.5)
        scaled = scale @ denoised(self.relatives, self.noise) @ scale
        unmeasured = sparse.diags_array((expected < _LEAST_EXPECTED) * (1 - scaled.diagonal()))
        return replace(self, relatives=sparse.csr_array(scaled + unmeasured))


def denoised(relatives: sparse.csr_array, noise: float) -> sparse.csr_array:
    """Each pair's posterior mean under the prior that fits all best, as weights fitted to noise inflate the tests."""
    pairs = sparse.tril(relatives, -1, format="coo")
    if noise < _HARMLESS_NOISE or pairs.nnz < _PAIRS_FOR_A_PRIOR:
        return relatives
    bins, place, counts = np.unique(np.rint(pairs.data * 8 / noise), return_inverse=True, return_counts=True)
    grid = np.arange(0, pairs.data.max() + noise, noise / 2)
    likelihood, prior = np.exp(-((bins[:, None] / 8 - grid / noise) ** 2) / 2) + 1e-300, np.ones(len(grid))
    for _ in range(200):
        posterior = likelihood * prior / (likelihood @ prior)[:, None]
        prior = counts @ posterior
    lower = sparse.csr_array(((posterior @ grid)[place], (pairs.row, pairs.col)), pairs.shape)
    return sparse.csr_array(lower + lower.T + sparse.diags_array(relatives.diagonal()))


def family_eigen(relatives: sparse.csr_array, cache: Location | None = None) -> tuple[BlockEigen, sparse.csr_array]:
    """The decomposition by families, and the ties between them that were cut to bound the families' size."""
    labels = bounded_families(relatives, int(np.clip(2e7 // relatives.shape[0], 100, 4000)))
    ties = relatives.tocoo()
    cut = labels[ties.row] != labels[ties.col]
    between = sparse.csr_array((ties.data[cut], (ties.row[cut], ties.col[cut])), shape=relatives.shape)
    blocks = blocks_of(relatives, labels)
    return BlockEigen.of(blocks) if cache is None else decompose_families(blocks, cache), between


def _row_ranges(n: int) -> Iterator[slice]:
    step = max(_ROW_ELEMENTS // n, 1)
    return (slice(start, min(start + step, n)) for start in range(0, n, step))


def _pairs_above(n: int, rows_of: Callable[[slice], np.ndarray], cutoff: float) -> tuple[np.ndarray, np.ndarray]:
    """Pairs i > j."""
    found = [np.argwhere(rows_of(rows) > cutoff) + np.array([rows.start, 0]) for rows in _row_ranges(n)]
    first, second = np.concatenate(found).T
    return first[first > second], second[first > second]


def _assemble(n: int, first: np.ndarray, second: np.ndarray, entries: Entries) -> sparse.csr_array:
    """The matrix of the given pairs i > j, with the diagonal and all other pairs within each small family."""
    graph = sparse.coo_array((np.ones(len(first), bool), (first, second)), shape=(n, n))
    labels = sparse.csgraph.connected_components(graph, directed=False)[1]
    large = np.bincount(labels)[labels] > COMPLETE_FAMILY
    rows, columns = block_pairs(*group_by_label(np.where(large, n + np.arange(n), labels)))
    rows, columns = (
        np.concatenate([inner[rows >= columns], outer[large[first]]])
        for inner, outer in ((rows, first), (columns, second))
    )
    lower = sparse.csr_array((entries(rows, columns) / (1 + (rows == columns)), (rows, columns)), shape=(n, n))
    return sparse.csr_array(lower + lower.T)


def first_degree_relatives(matrix: np.ndarray) -> sparse.csr_array:
    """A first guess that needs no PCs: pairs far closer to each other than each is to its nearest strangers."""
    n, diagonal = len(matrix), np.diag(matrix)
    rank = min(int(np.clip(n // 20, 50, 200)), n - 1)
    stranger = np.concatenate(
        [np.partition(diagonal[rows, None] + diagonal - 2 * matrix[rows], rank)[:, rank] for rows in _row_ranges(n)]
    )
    half = np.maximum(stranger, 1e-6) / 2

    def closeness(first: np.ndarray, second: np.ndarray, entry: np.ndarray) -> np.ndarray:
        return 1 - (diagonal[first] + diagonal[second] - 2 * entry) / (half[first] + half[second])

    everyone = np.arange(n)
    pairs = _pairs_above(n, lambda rows: closeness(everyone[rows, None], everyone, matrix[rows]), _FIRST_DEGREE)
    return _assemble(n, *pairs, lambda i, j: np.maximum(closeness(i, j, matrix[i, j]), 0) * np.sqrt(half[i] * half[j]))


def _lowest_cutoff(tail_noise: float, n: int) -> float:
    return max(MIN_CUTOFF, float(-ndtri(_FALSE_PAIRS_PER_PERSON / n)) * tail_noise)


def _cutoff(values: np.ndarray, tail_noise: float, n: int) -> float:
    """Raised by Benjamini and Hochberg's rule until few of the pairs above it are noise. `values` are the highest."""
    rate, lowest = _FALSE_DISCOVERY_RATE / max(n * (n - 1) / 2, 1), _lowest_cutoff(tail_noise, n)
    p = np.sort(ndtr(-values[values > lowest] / max(tail_noise, 1e-12)))
    found = np.flatnonzero(p <= rate * np.arange(1, len(p) + 1)).max(initial=0) + 1
    return max(lowest, float(-ndtri(rate * found)) * tail_noise)


def subsample_of(n: int) -> np.ndarray:
    return np.arange(0, n, -(-n // SUBSAMPLE))


def _noise(matrix: np.ndarray, adjustment: Adjustment) -> tuple[float, float]:
    chosen = subsample_of(len(matrix))
    part = Adjustment(adjustment.basis[chosen], adjustment.partner[chosen])
    adjusted = matrix[np.ix_(chosen, chosen)]
    adjusted -= part.rows(slice(None))
    return noise_level(adjusted[np.tri(len(chosen), k=-1, dtype=bool)])


def matrix_search_bytes(n: int) -> int:
    """For a matrix of `n` samples and `from_matrix` on it."""
    return 8 * n * n + 18 * len(subsample_of(n)) ** 2


def from_matrix(
    matrix: np.ndarray, n_pcs: int | None, known: sparse.csr_array | None = None, loadings: Operator | None = None
) -> Relatedness:
    """Relatives and PCs improve each other twice. With `known` relatives only the PCs are sought.

    `loadings` multiplies by the markers' genotypes, to tell ancestry from LD.
    """
    n, times, scale, cutoff = len(matrix), partial(np.matmul, matrix), np.diag(matrix).mean(), 0.0
    relatives, start = first_degree_relatives(matrix) if known is None else known, random_start(n, n_pcs)
    for _ in range(2):
        eigen = family_eigen(relatives * (scale / relatives.diagonal().mean()))[0]
        components = principal_components(times, eigen, start, 15)
        noise, _ = _noise(matrix, Adjustment.of(times, components.scores[:, : n // 20], relatives))
        start, (ancestry, structure) = components.scores, components.chosen(n_pcs, noise / scale, eigen, loadings)
        adjustment = Adjustment.of(times, start.take(structure, axis=1), relatives)
        noise, tail_noise = _noise(matrix, adjustment)
        if known is None:
            relatives, cutoff = _above_cutoff(matrix, adjustment, tail_noise)
    return Relatedness(relatives, start.take(ancestry, axis=1), noise, tail_noise, cutoff, (), adjustment.diagonal())


def _above_cutoff(matrix: np.ndarray, adjustment: Adjustment, tail_noise: float) -> tuple[sparse.csr_array, float]:
    n = len(matrix)
    first, second = _pairs_above(n, lambda rows: matrix[rows] - adjustment.rows(rows), _lowest_cutoff(tail_noise, n))
    candidates = Candidates(first, second, matrix[first, second])
    return confirmed(n, candidates, lambda i, j: matrix[i, j], adjustment, tail_noise)


def confirmed(
    n: int, candidates: Candidates, entries: Entries, adjustment: Adjustment, tail_noise: float
) -> tuple[sparse.csr_array, float]:
    """The relatives among the candidates, and the cut-off that they passed."""
    first, second = candidates.first, candidates.second
    values = candidates.exact - adjustment.entries(first, second)
    close = values > (cutoff := _cutoff(values, tail_noise, n))
    return _assemble(n, first[close], second[close], lambda i, j: entries(i, j) - adjustment.entries(i, j)), cutoff
