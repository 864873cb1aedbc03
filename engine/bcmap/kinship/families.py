"""Cutting a graph of relatives into families of bounded size."""

import numpy as np
from scipy import sparse

from bcmap.kernels.jit import kernel


def bounded_families(relatives: sparse.csr_array, limit: int) -> np.ndarray:
    """A label for each sample: its connected component, cut at the weakest ties where that exceeds `limit` people."""
    labels = sparse.csgraph.connected_components(relatives, directed=False)[1]
    if np.bincount(labels).max() <= limit:
        return labels
    ties = sparse.triu(relatives, 1, format="coo")
    order = np.lexsort((ties.col, ties.row, -np.round(ties.data, 4)))
    return _join(ties.row[order].astype(np.int64), ties.col[order].astype(np.int64), len(labels), limit)


@kernel
def _join(first: np.ndarray, second: np.ndarray, n: int, limit: int) -> np.ndarray:
    """Merge along the ties in their order, unless the result would be too large."""
    head, size = np.arange(n), np.ones(n, np.int64)
    for tie in range(len(first)):
        a, b = _head_of(head, first[tie]), _head_of(head, second[tie])
        if a != b and size[a] + size[b] <= limit:
            head[b] = a
            size[a] += size[b]
    for person in range(n):
        head[person] = _head_of(head, person)
    return head


@kernel
def _head_of(head: np.ndarray, person: int) -> int:
    while head[person] != person:
        head[person] = head[head[person]]
        person = head[person]
    return person
