"""The kinship models. K has two roles: the polygenic covariance decides power, the genotype covariance validity.

`single`  one dense matrix in both roles, as published.
`split`   the dense matrix without the tested chromosome, and close relatives with ancestry PCs.
`sparse`  close relatives with ancestry PCs in both roles.
`predictor`  the same, after a polygenic score from the other chromosomes.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bcmap.errors import AnalysisError
from bcmap.kinship.ancestry import Operator
from bcmap.kinship.drift import report_drift
from bcmap.kinship.eigen import (
    DENSE_BYTES_PER_ENTRY,
    BlockEigen,
    DenseEigen,
    Eigendecomposition,
    Matrix,
    arrays_of,
    double_centre,
)
from bcmap.kinship.grm import compute_grm
from bcmap.kinship.grm_operator import GrmOperator
from bcmap.kinship.history import ALGORITHM, History
from bcmap.kinship.markers import Markers, RowFilter
from bcmap.kinship.pruning import LOOSE_R2, SCARCE_MARKERS, is_narrow, is_plainly_wide, prune
from bcmap.kinship.relatives import (
    Relatedness,
    family_eigen,
    first_degree_relatives,
    from_matrix,
    matrix_search_bytes,
)
from bcmap.kinship.update import search_or_update
from bcmap.runtime.budget import Budget
from bcmap.runtime.executor import Executor
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.locations import Location
from bcmap_storage.store.reader import Store
from bcmap_storage.zarr_io.arrays import is_group, load_arrays, save_arrays

log = logging.getLogger("bcmap")

MAX_DENSE_SAMPLES = 32_000  # LAPACK's 32-bit workspace index ends here.
ZERO_EIGENVALUE = 1e-4  # Relative to the mean. Smaller ones are rounding errors of a singular matrix.
_GRM_MARKERS = 200_000
_OPERATOR_MARKERS = 24_576
_OPERATOR_CANDIDATES = 4 * _OPERATOR_MARKERS  # Before pruning.
_MATRIX_SAMPLES = 4000  # Up to here `sparse` finds relatives in the whole matrix.
_PREDICTOR_MARKERS, _PREDICTOR_MAF = 1_000_000, 0.01
_SMALL_STUDY = 3000
_CLOSED = 0.3  # The share of people in one web of relatives that makes a closed population.
_WIDER_GENOTYPES = "Fit on genome-wide genotypes and use `bcmap scan --genotypes`, or give --kinship."


@dataclass(frozen=True)
class Kinship:
    """`genotype` plus `cut_ties` is the genotype covariance Φ. `relatives` tells the tails who shares alleles.

    `unused_ancestry` has the PCs above the noise that --pcs leaves to the covariates. `grm` has the markers
    of the polygenic part, if chromosomes are left out of it. For a predictor, `markers` has their rows in the store.
    `new_ancestry` is that of `Relatedness`.
    """

    model: str
    polygenic: Eigendecomposition
    genotype: Eigendecomposition
    cut_ties: sparse.csr_array
    relatives: sparse.csr_array
    summary: dict[str, float]
    ancestry: np.ndarray
    unused_ancestry: np.ndarray
    grm: GrmOperator | None = None
    markers: Markers | None = None
    new_ancestry: bool = False

    @property
    def families(self) -> BlockEigen:
        return self.genotype if isinstance(self.genotype, BlockEigen) else family_eigen(self.relatives)[0]

    def genotype_times(self, array: np.ndarray) -> np.ndarray:
        return self.genotype.times(array) + self.cut_ties @ array


def _decomposed(matrix: np.ndarray) -> DenseEigen:
    return DenseEigen.of(double_centre(matrix))


def choose_model(requested: str, n: int, *, liability: bool) -> str:
    """`auto` stays open above a few thousand samples, until `KinshipBuilder` has seen their relatives."""
    if requested != "auto" or (n > _SMALL_STUDY and not liability):
        return requested
    model = "split" if n <= MAX_DENSE_SAMPLES else "sparse"
    log.info("Kinship model %s, for %s samples.", model, f"{n:,}")
    return model


def require_dense(model: str, n: int, partly_missing: bool, loco_bytes: int, budget: Budget) -> None:
    """Refuse a dense model that cannot fit. Partly missing traits need a second decomposition.

    `split` takes `loco_bytes` once only the eigenvectors are left of its decomposition.
    """
    need = max((DENSE_BYTES_PER_ENTRY + 8 * partly_missing) * n * n, (8 * n * n + loco_bytes) * (model == "split"))
    if model in ("single", "split"):
        purpose = f"--kinship-model {model} decomposes a dense matrix of {n:,} samples, which"
        budget.require(need, purpose, "use --kinship-model sparse or predictor")
        if n > MAX_DENSE_SAMPLES:
            raise AnalysisError(f"{purpose} is possible up to {MAX_DENSE_SAMPLES:,}. Use --kinship-model predictor.")


@dataclass
class KinshipBuilder:
    """Builds a kinship model for `samples` of a store, keeping each costly piece in `cache`.

    The polygenic matrix has every marker. Ancestry and relatives come from those left by pruning for LD.
    """

    store: Store
    samples: np.ndarray
    cache: Location
    executor: Executor
    supplied: Matrix | None = None
    n_pcs: int | None = None
    allowed: RowFilter | None = None
    _reported: set[str] = field(default_factory=set, init=False)

    def settle_auto(self) -> str:
        """`predictor`, but for a closed population, where distant relatives matter and no family can be held out."""
        dense = (n := len(self.samples)) <= _MATRIX_SAMPLES
        self._choose_markers(dense)
        web = np.bincount(connected_components(self._relatedness(dense).relatives, directed=False)[1]).max()
        model = "split" if web > _CLOSED * n and n <= MAX_DENSE_SAMPLES else "predictor"
        log.info("Kinship model %s: the largest web of relatives has %s of %s samples.", model, f"{web:,}", f"{n:,}")
        return model

    def build(self, model: str) -> Kinship:
        if model == "single":
            return self._single()
        dense = model == "split" or len(self.samples) <= _MATRIX_SAMPLES
        self._choose_markers(dense)
        report_drift(self.store, self._markers)
        if model != "sparse" and len(np.unique(self._markers.contig)) < 2:
            message = "The %s model needs common variants on at least two autosomes, to leave each out in turn. %s"
            log.warning(message, model, "The sparse model is used instead.")
            model = "sparse"
        if model != "sparse" and self._is_narrow:
            model = "sparse"
        related = self._relatedness(dense)
        for warning in related.warnings:
            log.warning("%s", warning)
        genotype, cut_ties = family_eigen(related.relatives, self.cache)
        self._report_repair(genotype.smallest, genotype.values)
        ancestry, unused = np.split(
            related.ancestry, [related.ancestry.shape[1] if self.n_pcs is None else self.n_pcs], axis=1
        )
        summary = {
            "markers": len(self._markers),
            **({} if self._is_all_given else {"pruned_markers": len(self._pruned(dense))}),
            "principal_components": ancestry.shape[1],
            "related_pairs": (related.relatives.nnz - len(self.samples)) // 2,
            "largest_family": int(np.diff(genotype.vectors.starts).max()),
        } | ({"cutoff": related.cutoff} if related.cutoff else {})
        log.info("Kinship: %s.", ", ".join(f"{key.replace('_', ' ')} {value:,.6g}" for key, value in summary.items()))
        if summary.get("cutoff", 0) > 0.4:
            log.warning(
                "The relationship matrix is so noisy that only pairs above %.2f count as related, which misses many "
                "siblings. P-values may be too small if there are relatives. Use more markers or give --kinship.",
                related.cutoff,
            )
        if 0 < related.ancestry.shape[1] < (self.n_pcs or 0):
            log.warning(
                "Only %d of the %d PCs asked for are spread over the genome.", related.ancestry.shape[1], self.n_pcs
            )
        polygenic: Eigendecomposition = genotype
        grm, markers = None, None
        if model == "split":
            polygenic = self._decomposition(self._key_of(self._markers), given=False)
            grm = self._operator(self._markers)
        elif model == "predictor":
            markers = Markers.of(self.store, _PREDICTOR_MARKERS, self.allowed, _PREDICTOR_MAF)
            grm = self._operator(markers)
        found = related.relatives, summary, ancestry, unused
        return Kinship(model, polygenic, genotype, cut_ties, *found, grm, markers, related.new_ancestry)

    def _choose_markers(self, dense: bool) -> None:
        self._markers = Markers.of(self.store, _GRM_MARKERS if dense else _OPERATOR_CANDIDATES, self.allowed)
        for name in ("_independent", "_is_narrow"):
            vars(self).pop(name, None)

    @cached_property
    def _markers(self) -> Markers:
        return Markers.of(self.store, allowed=self.allowed)

    @cached_property
    def _independent(self) -> Markers:
        return prune(self.store, self._markers, self.cache, self.executor) if len(self._markers) else self._markers

    @cached_property
    def _is_narrow(self) -> bool:
        if self._is_all_given and is_plainly_wide(self.store, self._markers, self.cache, self.executor):
            return False
        return is_narrow(self.store, self._markers, self._independent)

    @property
    def _is_all_given(self) -> bool:
        """Whether neither relatives nor PCs come from the genotypes."""
        return self._known is not None and self.n_pcs == 0

    @property
    def _narrowness(self) -> str:
        return (
            f"Kinship and ancestry cannot be measured from these genotypes: their {len(self._markers):,} common "
            f"autosomal variants hold only {len(self._independent):,} independent markers, or cover one short region."
        )

    def _pruned(self, dense: bool) -> Markers:
        markers = self._independent
        if len(markers) < min(SCARCE_MARKERS, len(self._markers) / 2) and not self._is_narrow:
            markers = prune(self.store, self._markers, self.cache, self.executor, LOOSE_R2)
        return markers if dense else markers.thinned(_OPERATOR_MARKERS)

    def _key_of(self, markers: Markers) -> str:
        if not len(markers):
            raise AnalysisError(
                f"{self.store.root}: no autosomal variant has a minor allele frequency above 0.05, so relatedness "
                "cannot be estimated. Give --kinship, or fit on array genotypes and use `bcmap scan --genotypes`."
            )
        return History.of(self.store, markers, self.samples, self.cache).key

    @cached_property
    def _supplied_key(self) -> str:
        return fingerprint(ALGORITHM, *([None] if self.supplied is None else arrays_of(self.supplied)))

    @cached_property
    def _known(self) -> sparse.csr_array | None:
        """The supplied matrix if it lists relatives. One with a value for nearly every pair is searched for them."""
        if self.supplied is None:
            return None
        size = len(self.samples) ** 2
        if (self.supplied < 0).sum() > 0.1 * size or (self.supplied != 0).sum() > 0.99 * size:
            return None
        return sparse.csr_array(self.supplied)

    def _matrix_of(self, markers: Markers) -> np.ndarray:
        return compute_grm(self.store, markers, self.samples, self.cache, self.executor)

    def _supplied_matrix(self) -> np.ndarray:
        assert self.supplied is not None
        return self.supplied.astype(float) if isinstance(self.supplied, np.ndarray) else self.supplied.toarray()

    def _loadings(self, markers: Markers) -> Operator:
        return lambda vectors: self._operator(markers).loadings(vectors, self.executor)

    def _operator(self, markers: Markers) -> GrmOperator:
        return GrmOperator.of(self.store, markers, self.samples, self.cache, self.executor)

    def _single(self) -> Kinship:
        given = self.supplied is not None
        key = self._supplied_key if given else self._key_of(self._markers)
        if not given:
            report_drift(self.store, self._markers)
            if self._is_narrow:
                log.warning("%s The single model absorbs their effects. %s", self._narrowness, _WIDER_GENOTYPES)
        matrix = self._supplied_matrix if given else partial(self._matrix_of, self._markers)
        n = len(self.samples)
        relatives = self._known
        if relatives is None:
            guess = self._cached_relatedness(
                f"first-{key}", lambda: Relatedness(first_degree_relatives(matrix()), np.empty((n, 0)))
            )
            relatives = guess.relatives
        eigen = self._decomposition(key, given=given)
        self._report_repair(eigen.smallest, eigen.values)
        if abs(eigen.values.mean() - 1) > 0.15:
            log.warning(
                "The relationship matrix has a mean diagonal of %.2f, and the single model's statistics are off by "
                "about that factor. The split and sparse models allow for inbreeding and missing calls.",
                eigen.values.mean(),
            )
        if (rank := np.count_nonzero(eigen.values > ZERO_EIGENVALUE * eigen.values.mean())) < 0.95 * (n - 1):
            log.warning(
                "The relationship matrix of %d samples has rank %d (duplicates, or few variants), which makes JASPER's "
                "p-values too small under the single model. The split and sparse models allow for it.",
                n,
                rank,
            )
        summary: dict[str, float] = {} if given else {"markers": len(self._markers)}
        return Kinship("single", eigen, eigen, sparse.csr_array((n, n)), relatives, summary, *np.empty((2, n, 0)))

    def _relatedness(self, dense: bool) -> Relatedness:
        known, n = self._known, len(self.samples)
        if known is not None and (self.n_pcs == 0 or self._is_narrow):
            warnings = [] if self.n_pcs == 0 else [f"{self._narrowness} Give ancestry PCs as covariates."]
            return Relatedness(known, np.empty((n, 0)), warnings=warnings)
        if known is None and self.supplied is not None:
            # A supplied matrix is seldom pruned, so its PCs are judged on all the markers.
            loadings = None if self._is_narrow else self._loadings(self._markers)
            key = fingerprint(self._supplied_key, self.n_pcs, loadings and self._key_of(self._markers))
            return self._cached_relatedness(
                key, lambda: from_matrix(self._supplied_matrix(), self.n_pcs, None, loadings)
            )
        markers = self._pruned(dense)
        key = fingerprint(self._key_of(markers), self._supplied_key, self.n_pcs, dense)
        if self._is_narrow:
            warning = f"{self._narrowness} Everyone is taken as unrelated and of one ancestry. {_WIDER_GENOTYPES}"
            return Relatedness(sparse.eye_array(n, format="csr"), np.empty((n, 0)), warnings=[warning])
        return self._cached_relatedness(key, partial(self._search, markers, dense))

    def _search(self, markers: Markers, dense: bool) -> Relatedness:
        n, known, grm = len(self.samples), self._known, self._operator(markers)
        if not dense:
            return search_or_update(grm, self.n_pcs, known, self.executor)
        self.executor.budget.require(matrix_search_bytes(n), f"Finding the ancestry and relatives of {n:,} samples")
        related = from_matrix(self._matrix_of(markers), self.n_pcs, known, self._loadings(markers))
        return related.per_call(grm.expected_diagonal(self.executor)) if known is None else related

    def _cached_relatedness(self, key: str, compute: Callable[[], Relatedness]) -> Relatedness:
        where, is_news = self.cache / f"relatives-{key}", key not in self._reported
        self._reported.add(key)
        if is_group(where):
            if is_news:
                log.info("Reusing the relatives and ancestry in %s: their inputs are unchanged.", where)
            arrays, attributes = load_arrays(where)
            matrix = sparse.csr_array((arrays["data"], arrays["indices"], arrays["indptr"]), (len(self.samples),) * 2)
            return Relatedness(matrix, arrays["ancestry"], **attributes)
        related = compute()
        arrays = {name: getattr(related.relatives, name) for name in ("data", "indices", "indptr")}
        noise = {"noise": related.noise, "tail_noise": related.tail_noise, "cutoff": related.cutoff}
        notes = {name: value for name in ("warnings", "new_ancestry") if (value := getattr(related, name))}
        save_arrays(where, arrays | {"ancestry": related.ancestry}, noise | notes)
        return related

    def _decomposition(self, key: str, *, given: bool) -> DenseEigen:
        where = self.cache / f"eigen-{key}"
        if is_group(where):
            log.info("Reusing the relationship matrix's eigendecomposition in %s: its inputs are unchanged.", where)
            arrays, attributes = load_arrays(where)
            return DenseEigen(arrays["values"], arrays["vectors"].T, attributes["smallest"])
        log.info("Decomposing the relationship matrix of %s samples.", f"{len(self.samples):,}")
        if given:
            eigen = _decomposed(self._supplied_matrix())
        else:
            eigen = compute_grm(self.store, self._markers, self.samples, self.cache, self.executor, _decomposed)
        save_arrays(where, {"values": eigen.values, "vectors": eigen.vectors.T}, {"smallest": eigen.smallest})
        return eigen

    def _report_repair(self, smallest: float, values: np.ndarray) -> None:
        if smallest < -1e-3:
            log.log(
                logging.INFO if self.supplied is None else logging.WARNING,
                "The kinship matrix was not positive semi-definite (lowest eigenvalue %.3g). Its %d negative "
                "eigenvalues were set to 0.",
                smallest,
                np.count_nonzero(values == 0),
            )
