"""New samples join an earlier search: they are projected on its PCs, and screened against everyone.

The earlier samples keep their scores and their pairs' entries. A PC with the eigenvalue λ = (1 + θ)(1 + γ / θ) has
the strength θ in the population, where γ is the number of samples over that of independent markers. Its loadings
hold the noise of the samples that they came from, so a stranger's projection is too small by θ / (1 + θ)
(Lee, Zou and Wright 2010). A relative of those samples shares some of their noise, which Φ gives.
"""

import logging
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bcmap.kinship.ancestry import ABOVE_NOISE, Adjustment, largest_eigenvalue
from bcmap.kinship.candidates import KnownPairs
from bcmap.kinship.grm_operator import GrmOperator
from bcmap.kinship.history import LEAST_SHARE
from bcmap.kinship.relatives import Relatedness, confirmed, family_eigen
from bcmap.kinship.screen import screen_later
from bcmap.kinship.search import BYTES_PER_PERSON, People, Search, search_all
from bcmap.runtime.executor import Executor
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.locations import Location
from bcmap_storage.zarr_io.arrays import is_group

log = logging.getLogger("bcmap")

_SECOND_DEGREE = 0.177
_NO_FURTHER_PC = (
    "The new samples differ from the earlier ones in ancestry or genotyping, but no further PC stands out from the "
    "noise. If their traits differ too, p-values may be too small: add the batch as a covariate."
)


def search_or_update(
    grm: GrmOperator, n_pcs: int | None, known: sparse.csr_array | None, executor: Executor
) -> Relatedness:
    """From the latest search of the same samples in fewer batches, if there is one and the new samples fit it."""
    found, new_ancestry, n_before = None, False, 0
    reason = "the store has no analysis of the same earlier samples, markers and options, or those are too few"
    for old in grm.history.earlier():
        if not is_group(where := _place_of(grm, old, n_pcs, known)):
            continue
        earlier = Search.load(where)
        if np.count_nonzero(~earlier.people.projected) < LEAST_SHARE * grm.n:
            reason = f"over {1 - LEAST_SHARE:.0%} of the samples have come since the last time"
        elif new_ancestry := (found := _updated(earlier, old, grm, known, executor)) is None:
            reason = "the new samples bring a new ancestry, or a batch effect, that the earlier PCs lack"
        else:
            log.info(
                "Reusing the ancestry PCs%s of %s earlier samples: the %s new ones bring no new ancestry, and are "
                "projected on the PCs.",
                *(" and the relatives" * (known is None), f"{old.sum():,}", f"{(~old).sum():,}"),
            )
        n_before = earlier.axes.is_ancestry.sum()
        del earlier
        break
    if found is None and grm.history.has_grown:
        log.info("Ancestry and relatives are computed afresh for everyone: %s.", reason)
    related, search = found or search_all(grm, n_pcs, known, executor)
    search.save(_place_of(grm, np.ones(grm.n, bool), n_pcs, known))
    if new_ancestry and not n_pcs and related.ancestry.shape[1] <= n_before:
        related = replace(related, warnings=(*related.warnings, _NO_FURTHER_PC))
    return replace(related, new_ancestry=new_ancestry)


def _place_of(grm: GrmOperator, members: np.ndarray, n_pcs: int | None, known: sparse.csr_array | None) -> Location:
    given = [] if known is None else sparse.find(known[members][:, members])
    return grm.history.cache / f"search-{fingerprint(grm.history.take(members).key, n_pcs, *given)}"


def _updated(
    earlier: Search, old: np.ndarray, grm: GrmOperator, known: sparse.csr_array | None, executor: Executor
) -> tuple[Relatedness, Search] | None:
    """`earlier` is of the samples where `old` is true. None if the others bring an ancestry that its PCs lack."""
    n, axes, facts, executor = grm.n, earlier.axes, earlier.facts, executor.holding(grm.n * BYTES_PER_PERSON)
    people = People(*(_widened(rows, old) for rows in vars(earlier.people).values()))
    people.projected[~old] = True
    search, part = replace(earlier, people=people), grm.of_samples(~old)
    products = part.project(np.hstack([axes.loadings, axes.basis_loadings]), executor)
    if known is not None:
        relatives, cutoff, close = known, 0.0, known * (facts.scale / known.diagonal().mean())
        _place(search, ~old, products, close)
    else:
        screened = screen_later(grm, int(old.sum()), axes.basis_loadings, executor)
        if screened.truncated and not facts.truncated:
            return None
        pairs = KnownPairs(n, partial(grm.entries, executor=executor))
        pairs.add(np.flatnonzero(old)[earlier.pairs["pairs"]], earlier.pairs["exact"], earlier.pairs["screened"])
        exact = grm.entries(screened.pairs[:, 0], screened.pairs[:, 1], executor)
        pairs.add(screened.pairs, exact, np.ones(len(exact), bool))
        people.expected[~old], relatives = part.expected_diagonal(executor), sparse.csr_array((n, n))
        for _ in range(2):  # The projections give the relatives, and those correct the projections.
            _place(search, ~old, products, relatives)
            relatives, cutoff = confirmed(n, pairs.candidates, pairs, search.adjustment, facts.tail_noise)
        search, close = replace(search, pairs=pairs.arrays()), _true_families(relatives, pairs, people.expected)
    return None if _has_new_ancestry(search, grm, close, executor) else (search.relatedness(relatives, cutoff), search)


def _widened(rows: np.ndarray, old: np.ndarray) -> np.ndarray:
    wide = np.zeros((len(old), *rows.shape[1:]), rows.dtype)
    wide[old] = rows
    return wide


def _gamma(search: Search, n: int) -> float:
    return (search.facts.noise / search.facts.scale) ** 2 * n


def _place(search: Search, new: np.ndarray, products: np.ndarray, relatives: sparse.csr_array) -> None:
    """Fill in the `new` samples' scores and partners, given their `products` with both kinds of loadings."""
    axes, people, ties = search.axes, search.people, relatives[new]
    projections, image = np.split(products, [len(axes.values)], axis=1)
    gamma = _gamma(search, int(np.sum(~people.projected)))
    half = np.maximum((axes.values - 1 - gamma) / 2, np.sqrt(gamma))  # A PC within the noise counts as at its edge.
    strength = half + np.sqrt(np.maximum(half**2 - gamma, 0))
    from_relatives = ties @ people.dual * (1 + gamma / strength)  # A sample's pull on a PC is 1 / (1 + θ), not 1 / λ.
    people.scores[new] = (projections - axes.centre - from_relatives) * (1 + 1 / strength)
    basis = axes.basis(people.scores)
    people.partner[new] = image - ties @ (basis * ~people.projected[:, None]) - basis[new] @ axes.overlap / 2


def _true_families(relatives: sparse.csr_array, pairs: KnownPairs, expected: np.ndarray) -> sparse.csr_array:
    """Φ within the families that KING's estimate joins (Manichaikul et al. 2010).

    People of an ancestry that the PCs lack all look related in Φ, but not by that estimate.
    """
    everyone, ties = np.arange(len(expected)), relatives.tocoo()
    first, second, own = ties.row[ties.row > ties.col], ties.col[ties.row > ties.col], pairs(everyone, everyone)
    heterozygosity, distance = 2 * expected - own, own[first] + own[second] - 2 * pairs(first, second)
    close = distance < (1 - _SECOND_DEGREE) * (heterozygosity[first] + heterozygosity[second])
    graph = sparse.coo_array((np.ones(close.sum(), bool), (first[close], second[close])), shape=ties.shape)
    labels = connected_components(graph, directed=False)[1]
    inside = labels[ties.row] == labels[ties.col]
    return sparse.csr_array((ties.data[inside], (ties.row[inside], ties.col[inside])), shape=ties.shape)


def _has_new_ancestry(search: Search, grm: GrmOperator, relatives: sparse.csr_array, executor: Executor) -> bool:
    """Whether what the PCs leave of K among the projected samples has an axis that would show among all.

    That takes the strength θ = √γ. All who were ever projected count, so that small batches add up.
    """
    members, whole = search.people.projected, search.adjustment
    part, adjustment = grm.of_samples(members), Adjustment(whole.basis[members], whole.partner[members])
    eigen = family_eigen(sparse.csr_array(relatives[members][:, members]))[0]
    value = largest_eigenvalue(lambda vectors: part.times(vectors, executor) - adjustment.times(vectors), eigen)
    strength, gamma = np.sqrt(_gamma(search, grm.n)), _gamma(search, part.n)
    return bool(value > max((1 + strength) * (1 + gamma / strength), ABOVE_NOISE * (1 + np.sqrt(gamma)) ** 2))
