"""Eigendecompositions K = U diag(δ) U' of relationship matrices, dense or made of family blocks (equation 2.12)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy
from scipy import sparse

Matrix: TypeAlias = np.ndarray | sparse.csr_array

DENSE_BYTES_PER_ENTRY = 26  # The matrix, which its eigenvectors replace, and LAPACK's workspace of twice that.
_LARGE_BLOCK = 100  # From this size on, BLAS multiplies a block far quicker than a sparse product does.


def arrays_of(matrix: Matrix) -> list[np.ndarray]:
    """The arrays that hold a matrix, for its fingerprint or its size."""
    return [matrix] if isinstance(matrix, np.ndarray) else [matrix.indptr, matrix.indices, matrix.data]


@dataclass(frozen=True)
class Blocks:
    """A block-diagonal matrix after reordering.

    Block b belongs to the samples `order[starts[b] : starts[b + 1]]`. The blocks' rows lie end to end in `entries`.
    """

    order: np.ndarray
    starts: np.ndarray
    entries: np.ndarray

    @cached_property
    def offsets(self) -> np.ndarray:
        """Where each block starts in `entries`."""
        return np.concatenate([[0], np.cumsum(np.diff(self.starts) ** 2)])

    def to_sparse(self) -> sparse.csr_array:
        rows, columns = block_pairs(self.order, self.starts)
        return sparse.csr_array((self.entries, (rows, columns)), shape=(len(self.order),) * 2)

    def stacks(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each block size, the blocks' samples (blocks, size) and a view of their entries (blocks, size, size)."""
        sizes, first, counts = np.unique(np.diff(self.starts), return_index=True, return_counts=True)
        return [
            (
                self.order[self.starts[b] : self.starts[b + count]].reshape(count, size),
                self.entries[self.offsets[b] : self.offsets[b + count]].reshape(count, size, size),
            )
            for size, b, count in zip(sizes, first, counts, strict=True)
        ]


def group_by_label(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `order` and `starts` of `Blocks` for samples labelled by block. Blocks are sorted by size."""
    _, first, labels, sizes = np.unique(labels, return_index=True, return_inverse=True, return_counts=True)
    order = np.lexsort((first[labels], sizes[labels]))
    return order, np.concatenate([[0], np.cumsum(np.sort(sizes))])


def block_pairs(order: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column of each of `Blocks.entries`."""
    sizes = np.diff(starts)
    lengths, firsts = np.repeat(sizes, sizes), np.repeat(starts[:-1], sizes)
    within = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    return np.repeat(order, lengths), order[np.repeat(firsts, lengths) + within]


def blocks_of(matrix: sparse.csr_array, labels: np.ndarray | None = None) -> Blocks:
    """The entries of `matrix` within each label; by default, within each connected component."""
    if labels is None:
        labels = sparse.csgraph.connected_components(matrix, directed=False)[1]
    order, starts = group_by_label(labels)
    sizes, place, entries = np.diff(starts), np.argsort(order), matrix.tocoo()
    blocks, inside = Blocks(order, starts, np.zeros(np.sum(sizes**2))), labels[entries.row] == labels[entries.col]
    block = np.repeat(np.arange(len(sizes)), sizes)[place[entries.row[inside]]]
    row, column = (place[index[inside]] - starts[block] for index in (entries.row, entries.col))
    np.add.at(blocks.entries, blocks.offsets[block] + row * sizes[block] + column, entries.data[inside])
    return blocks


class Eigendecomposition(ABC):
    """Arrays have samples along their first axis. `smallest` is the lowest eigenvalue before negative ones became 0."""

    values: np.ndarray
    smallest: float

    @abstractmethod
    def _product(self, matrix: np.ndarray, *, transposed: bool) -> np.ndarray:
        """U or U' times `matrix`."""

    @abstractmethod
    def subset(self, members: np.ndarray) -> "Eigendecomposition":
        """The decomposition for the samples where `members` is true."""

    @abstractmethod
    def with_values(self, values: np.ndarray, dtype: type = np.float64) -> Blocks:
        """U diag(values) U'."""

    def rotate(self, array: np.ndarray) -> np.ndarray:
        """U'x."""
        return self._product(array.reshape(len(array), -1), transposed=True).reshape(array.shape)

    def unrotate(self, array: np.ndarray) -> np.ndarray:
        """Ux."""
        return self._product(array.reshape(len(array), -1), transposed=False).reshape(array.shape)

    def apply(self, values: np.ndarray, array: np.ndarray) -> np.ndarray:
        """U diag(values) U'x."""
        return self.unrotate((self.rotate(array).T * values).T)

    def times(self, array: np.ndarray) -> np.ndarray:
        """Kx."""
        return self.apply(self.values, array)


@dataclass(frozen=True)
class DenseEigen(Eigendecomposition):
    values: np.ndarray
    vectors: np.ndarray
    smallest: float

    @classmethod
    def of(cls, matrix: np.ndarray) -> "DenseEigen":
        """Decompose `matrix`, which is overwritten."""
        values, vectors = scipy.linalg.eigh(matrix.T, overwrite_a=True, check_finite=False, driver="evd")
        return cls(np.maximum(values, 0), vectors, float(values[0]))

    def _product(self, matrix: np.ndarray, *, transposed: bool) -> np.ndarray:
        return (self.vectors.T if transposed else self.vectors) @ matrix

    def subset(self, members: np.ndarray) -> "DenseEigen":
        if members.all():
            return self
        factor = self.vectors[members]
        factor *= np.sqrt(self.values)
        matrix = factor @ factor.T
        del factor
        return DenseEigen.of(matrix)

    def with_values(self, values: np.ndarray, dtype: type = np.float64) -> Blocks:
        factor = self.vectors * np.sqrt(values)
        size = len(values)
        return Blocks(np.arange(size), np.array([0, size]), (factor @ factor.T).astype(dtype, copy=False).ravel())


@dataclass(frozen=True)
class BlockEigen(Eigendecomposition):
    values: np.ndarray
    vectors: Blocks
    smallest: float

    @classmethod
    def of(cls, blocks: Blocks) -> "BlockEigen":
        vectors, values = Blocks(blocks.order, blocks.starts, blocks.entries.copy()), np.empty(len(blocks.order))
        for members, stack in vectors.stacks():
            values[members], stack[:] = np.linalg.eigh(stack)
        return cls(np.maximum(values, 0), vectors, float(values.min()))

    @cached_property
    def _parts(self) -> tuple[sparse.csr_array, list[tuple[np.ndarray, np.ndarray]]]:
        """The small blocks of U as one matrix, and the stacks of the large ones."""
        blocks, count = self.vectors, np.count_nonzero(np.diff(self.vectors.starts) < _LARGE_BLOCK)
        pairs = block_pairs(blocks.order[: blocks.starts[count]], blocks.starts[: count + 1])
        small = sparse.csr_array((blocks.entries[: blocks.offsets[count]], pairs), shape=(len(blocks.order),) * 2)
        return small, [(members, stack) for members, stack in blocks.stacks() if members.shape[1] >= _LARGE_BLOCK]

    def _product(self, matrix: np.ndarray, *, transposed: bool) -> np.ndarray:
        small, stacks = self._parts
        product = (small.T if transposed else small) @ matrix
        for members, stack in stacks:
            product[members] = (stack.mT if transposed else stack) @ matrix[members]
        return product

    def subset(self, members: np.ndarray) -> "BlockEigen":
        if members.all():
            return self
        return BlockEigen.of(blocks_of(self.with_values(self.values).to_sparse()[members][:, members]))

    def with_values(self, values: np.ndarray, dtype: type = np.float64) -> Blocks:
        parts = [(stack * values[members][:, None, :]) @ stack.mT for members, stack in self.vectors.stacks()]
        entries: np.ndarray = np.concatenate([part.ravel() for part in parts]).astype(dtype, copy=False)
        return Blocks(self.vectors.order, self.vectors.starts, entries)


def double_centre(matrix: np.ndarray) -> np.ndarray:
    """Remove row and column means in place."""
    means = matrix.mean(axis=1)
    means -= means.mean() / 2
    matrix -= means
    matrix -= means[:, None]
    return matrix
