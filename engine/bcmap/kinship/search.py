"""Relatives and ancestry of samples too many for a matrix, with all that later samples need to join them."""

import logging
from dataclasses import asdict, dataclass, fields
from functools import partial

import numpy as np
from scipy import sparse

from bcmap.kinship.ancestry import Adjustment, ancestry_basis, principal_components, random_start
from bcmap.kinship.candidates import KnownPairs
from bcmap.kinship.grm_operator import GrmOperator
from bcmap.kinship.relatives import Relatedness, confirmed, family_eigen, from_matrix, matrix_search_bytes, subsample_of
from bcmap.kinship.screen import Screened, screen_all
from bcmap.runtime.executor import Executor
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.locations import Location
from bcmap_storage.zarr_io.arrays import is_group, load_arrays, save_arrays

log = logging.getLogger("bcmap")

BYTES_PER_PERSON = 1000  # The PCs being iterated, the relatives and their decomposition.
_TRUNCATED = "Very many pairs of samples look related; only the closest are kept. Consider --kinship."


@dataclass(frozen=True)
class Axes:
    """The PCs of a fresh search, regional ones too, as functions of anyone's standardised genotypes Z.

    Attributes
    ----------
    values, is_ancestry : (PCs,)
        The eigenvalues, and which PCs are covariates.
    loadings, centre : (markers, PCs), (PCs,)
        The scores are Z `loadings` / M - `centre`, and the loadings are Z' times `People.dual`.
    to_basis, basis_loadings, overlap : (1 + PCs, 1 + PCs), (markers, 1 + PCs), (1 + PCs, 1 + PCs)
        From the intercept and the scores to the basis S of the `Adjustment`; Z'S; and S'(K - Φ)S.
    """

    values: np.ndarray
    is_ancestry: np.ndarray
    loadings: np.ndarray
    centre: np.ndarray
    to_basis: np.ndarray
    basis_loadings: np.ndarray
    overlap: np.ndarray

    def basis(self, scores: np.ndarray) -> np.ndarray:
        return self.to_basis[0] + scores @ self.to_basis[1:]


@dataclass(frozen=True)
class People:
    """A row for each sample. Those who came after the fresh search are `projected`, and their `dual` is 0.

    `partner` is that of the `Adjustment`, and `expected` is `GrmOperator.expected_diagonal`.
    """

    scores: np.ndarray
    dual: np.ndarray
    partner: np.ndarray
    expected: np.ndarray
    projected: np.ndarray


@dataclass(frozen=True)
class Facts:
    """`noise_level` and K's mean diagonal in a subsample, and whether the screen had to drop pairs."""

    noise: float
    tail_noise: float
    scale: float
    truncated: bool


@dataclass(frozen=True)
class Search:
    """`pairs` are `KnownPairs.arrays`. If the relatives were given there are none."""

    axes: Axes
    people: People
    pairs: dict[str, np.ndarray]
    facts: Facts

    def save(self, where: Location) -> None:
        save_arrays(where, vars(self.axes) | vars(self.people) | self.pairs, asdict(self.facts))

    @classmethod
    def load(cls, where: Location) -> "Search":
        arrays, facts = load_arrays(where)
        axes, people = ([arrays.pop(field.name) for field in fields(kind)] for kind in (Axes, People))
        return cls(Axes(*axes), People(*people), arrays, Facts(**facts))

    @property
    def adjustment(self) -> Adjustment:
        return Adjustment(self.axes.basis(self.people.scores), self.people.partner)

    def relatedness(self, relatives: sparse.csr_array, cutoff: float) -> Relatedness:
        """Relatives that were given have no `cutoff`, and stay as they are."""
        facts, ancestry = self.facts, self.people.scores[:, self.axes.is_ancestry]
        warnings, diagonal = (_TRUNCATED,) * facts.truncated, self.adjustment.diagonal()
        related = Relatedness(relatives, ancestry, facts.noise, facts.tail_noise, cutoff, warnings, diagonal)
        return related.per_call(self.people.expected) if cutoff else related


def search_all(
    grm: GrmOperator, n_pcs: int | None, known: sparse.csr_array | None, executor: Executor
) -> tuple[Relatedness, Search]:
    """As `from_matrix` does. A subsample gives the noise level and PCs to start from."""
    n = grm.n
    executor.budget.require(matrix_search_bytes(len(subsample_of(n))), "Finding ancestry and relatives")
    small, scale = _subsample_relatedness(grm, n_pcs, executor)
    executor = executor.holding(n * BYTES_PER_PERSON)
    times, loadings = (partial(one, executor=executor) for one in (grm.times, grm.loadings))
    relatives, pairs, truncated = known, KnownPairs(n, partial(grm.entries, executor=executor)), False
    if relatives is None:
        rough = _rough_ancestry(grm, small, executor)
        screened, exact = _candidates(grm, rough, n_pcs, executor)
        pairs.add(screened.pairs, exact, np.ones(len(exact), bool))
        adjustment, truncated = (
            Adjustment.of(times, rough, scale * sparse.eye_array(n, format="csr")),
            screened.truncated,
        )
        relatives, _ = confirmed(n, pairs.candidates, pairs, adjustment, small.tail_noise)
    scaled = relatives * (scale / relatives.diagonal().mean())
    eigen = family_eigen(scaled)[0]
    components = principal_components(times, eigen, random_start(n, n_pcs), 5)
    ancestry, structure = components.chosen(n_pcs, small.noise / scale, eigen, loadings)
    components, cutoff = components.take(structure), 0.0
    del eigen
    scores, dual, basis = components.scores, components.dual, ancestry_basis(components.scores)
    of_dual, of_basis = np.split(loadings(np.hstack([dual, basis])), [len(structure)], axis=1)
    overlap = of_basis.T @ of_basis / len(of_basis) - basis.T @ ((relatives if known is None else scaled) @ basis)
    to_basis = np.linalg.lstsq(np.column_stack([np.ones(n), scores]), basis)[0]
    axes = Axes(
        components.values, np.isin(structure, ancestry), of_dual, components.centre, to_basis, of_basis, overlap
    )
    partner, expected = np.zeros_like(basis), np.zeros(n)
    if known is None:
        adjustment = Adjustment.of(times, scores, relatives)
        relatives, cutoff = confirmed(n, pairs.candidates, pairs, adjustment, small.tail_noise)
        partner, expected = adjustment.partner, grm.expected_diagonal(executor)
    people = People(scores, dual, partner, expected, np.zeros(n, bool))
    search = Search(axes, people, pairs.arrays(), Facts(small.noise, small.tail_noise, scale, truncated))
    return search.relatedness(relatives, cutoff), search


def _subsample_relatedness(grm: GrmOperator, n_pcs: int | None, executor: Executor) -> tuple[Relatedness, float]:
    """With the mean diagonal of the subsample's matrix."""
    matrix = grm.submatrix(subsample_of(grm.n), executor)
    return from_matrix(matrix, n_pcs), float(np.diag(matrix).mean())


def _rough_ancestry(grm: GrmOperator, small: Relatedness, executor: Executor) -> np.ndarray:
    """The subsample's PCs for everyone. The second product evens out the subsample's advantage over the others."""
    dual = np.zeros((grm.n, small.ancestry.shape[1]))
    dual[subsample_of(grm.n)] = small.ancestry
    return grm.times(grm.times(dual, executor), executor) if dual.size else dual


def _candidates(
    grm: GrmOperator, ancestry: np.ndarray, n_pcs: int | None, executor: Executor
) -> tuple[Screened, np.ndarray]:
    """The screen's pairs and K at each. They are kept, so that an interrupted search goes on from here."""
    where = grm.history.cache / f"candidates-{fingerprint(grm.history.key, n_pcs)}"
    if not is_group(where):
        screened = screen_all(grm, ancestry, executor)
        exact = grm.entries(screened.pairs[:, 0], screened.pairs[:, 1], executor)
        save_arrays(where, {"pairs": screened.pairs, "exact": exact}, {"truncated": screened.truncated})
    arrays, attributes = load_arrays(where)
    return Screened(arrays["pairs"], attributes["truncated"]), arrays["exact"]
