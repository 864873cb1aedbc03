"""Who shares an allele: a model of descent that needs only the relationship matrix.

Within a family, each person's allele is a copy of an earlier relative's, chosen with the probabilities that
non-negative regression on the relationship matrix gives, or else it is new. For a pedigree the regression finds the two
parents with 1/2 each, so a rare allele spreads just as Mendel has it. One run of the model cuts the sample into
clusters, each of which carries an allele whole or not at all.
"""

import numpy as np
from scipy import sparse

from bcmap.kernels.jit import kernel
from bcmap.kernels.small_matrices import dot
from bcmap.kinship.eigen import blocks_of
from bcmap.kinship.families import bounded_families

_MAX_FAMILY = 128
_RIDGE = 0.01  # Keeps the regressions stable with twins.
_DRAWN_PEOPLE = 200_000
_MAX_RUNS = 200


def allele_clusters(
    relatives: sparse.csr_array, haploid: np.ndarray | None = None
) -> tuple[sparse.csr_array, np.ndarray]:
    """Clusters by samples from several runs, and how often each cluster occurs on one of two copies of the genome.

    Entries are 1. On X a `haploid` sample has one chromosome to the others' two, all of which are followed, and its
    allele counts twice.
    """
    blocks = blocks_of(relatives, bounded_families(relatives, _MAX_FAMILY))
    n, alone = len(blocks.order), int(np.count_nonzero(np.diff(blocks.starts) == 1))
    copies, width = (np.ones(n, np.int64), 1) if haploid is None else (2 - haploid.astype(np.int64), 2)
    runs = int(np.clip(_DRAWN_PEOPLE // max(n - alone, 1), 1, _MAX_RUNS))
    rng, founders = np.random.default_rng(0), [np.empty((runs, 0), np.int64)]
    for members, stack in blocks.stacks():
        if members.shape[1] > 1:
            person, copy = np.divmod(_run(stack, copies[members], width, runs, rng), width)
            founders.append((width * members[np.arange(len(members))[:, None], person] + copy).reshape(runs, -1))
    people = np.repeat(blocks.order[alone:], width)
    present = np.tile(np.arange(width), n - alone) < copies[people]
    _, cluster = np.unique(np.hstack(founders)[:, present] + width * n * np.arange(runs)[:, None], return_inverse=True)
    rows = np.concatenate([np.arange(alone), alone + cluster.ravel()])
    columns = np.concatenate([blocks.order[:alone], np.tile(people[present], runs)])
    membership = sparse.csr_array((width / copies[columns], (rows, columns)))
    return membership, np.append(copies[blocks.order[:alone]], np.full(membership.shape[0] - alone, 1 / runs)) / width


def sharing_variances(relatives: sparse.csr_array, haploid: np.ndarray | None = None) -> sparse.coo_array:
    """For pairs i > j, how much what they share varies along the genome.

    Sharing goes in steps of one pair of alleles, and is taken to lie on the two steps nearest its mean. That is so for
    all outbred relatives but autosomal siblings.
    """
    pairs = sparse.tril(relatives, -1, format="coo")
    dosage = np.ones(relatives.shape[0]) if haploid is None else 1.0 + haploid
    step = dosage[pairs.row] * dosage[pairs.col] / 2
    between = np.maximum(pairs.data, 0) / step % 1
    return sparse.coo_array((step**2 * between * (1 - between), (pairs.row, pairs.col)), pairs.shape)


def _run(stack: np.ndarray, copies: np.ndarray, width: int, runs: int, rng: np.random.Generator) -> np.ndarray:
    """For families of one size: the chromosome on which each allele was new, shape (runs, families, size × width).

    A person's chromosomes take evenly spaced chances, so that one comes from each parent.
    """
    (count, size, _), spread = stack.shape, np.sqrt(np.maximum(np.diagonal(stack, axis1=1, axis2=2), 1e-12))
    values, vectors = np.linalg.eigh(stack / spread[:, :, None] / spread[:, None, :])
    values = np.maximum(values, 0)[:, None, :] + _RIDGE
    order, sources = np.empty((count, size), np.int64), np.zeros_like(stack)
    _copying_probabilities((vectors * values) @ vectors.mT, (vectors / values) @ vectors.mT, order, sources)
    sources /= np.sqrt(copies[:, :, None] * copies[:, None, :])
    sources = (sources[..., None] * (np.arange(width) < copies[:, None, :, None])).reshape(count, size, -1)
    bounds = np.cumsum(sources / np.maximum(sources.sum(axis=2, keepdims=True), 1), axis=2)
    founders, families = np.zeros((runs, count, size * width + 1), np.int64), np.arange(count)
    for person in order.T:
        chance = rng.random((runs, count, 1))
        for copy in range(width):
            founders[:, :, -1] = own = width * person + copy  # Chosen when the chance passes every relative's bound.
            source = np.sum((chance + copy / width) % 1 >= bounds[families, person], axis=2, keepdims=True)
            founders[:, families, own] = np.take_along_axis(founders, source, axis=2)[:, :, 0]
    return founders[:, :, :-1]


@kernel
def _copying_probabilities(
    correlations: np.ndarray, precisions: np.ndarray, order: np.ndarray, sources: np.ndarray
) -> None:
    """For each family, set an order with ancestors first, and each person's regression on the earlier ones.

    The order is found from the end. A parent's regression on the others has a negative coefficient for the other
    parent and a childless person's has none, so the person with the least negative weight goes last. A person who has
    been placed is eliminated from the precision matrix, which leaves a zero on its diagonal.
    """
    size = order.shape[1]
    for family in range(len(order)):
        precision = precisions[family]
        for place in range(size - 1, -1, -1):
            last, least = -1, np.inf
            for i in range(size):
                negative = 0.0
                for j in range(size):
                    negative += (max(precision[i, j], 0.0) / precision[i, i]) ** 2
                if precision[i, i] > 0 and negative < least - 1e-9:
                    last, least = i, negative
            order[family, place] = last
            for i in range(size):
                for j in range(size):
                    if i != last and j != last:
                        precision[i, j] -= precision[i, last] * precision[last, j] / precision[last, last]
            for i in range(size):
                precision[i, last] = precision[last, i] = 0
            _non_negative_regression(correlations[family], correlations[family, last], precision, sources[family, last])


@kernel
def _non_negative_regression(
    correlation: np.ndarray, target: np.ndarray, precision: np.ndarray, weights: np.ndarray
) -> None:
    """Coordinate descent on the people who are still in `precision`."""
    for _ in range(30):
        moved = 0.0
        for j in range(len(weights)):
            if precision[j, j] > 0:
                change = max((target[j] - dot(correlation[j], weights)) / correlation[j, j], -weights[j])
                weights[j] += change
                moved += abs(change)
        if moved < 1e-3:
            break
