"""Relatedness in the form that each method takes."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bcmap.cohort.genotypes import Genotypes, cache_for
from bcmap.errors import AnalysisError
from bcmap.heritability.options import Heritability
from bcmap.heritability.scales import warn_of_close_relatives
from bcmap.heritability.study import Inputs
from bcmap.kernels.blocks import SampleGroups, block_of
from bcmap.kernels.decode import Decoder
from bcmap.kinship.eigen import DENSE_BYTES_PER_ENTRY, BlockEigen, DenseEigen, Eigendecomposition, Matrix, blocks_of
from bcmap.kinship.grm import compute_grm
from bcmap.kinship.markers import Markers
from bcmap.kinship.models import MAX_DENSE_SAMPLES, KinshipBuilder
from bcmap.kinship.relatives import from_matrix
from bcmap.runtime.executor import Executor
from bcmap_storage.locations import Location
from bcmap_storage.sources.base import Variants
from bcmap_storage.store.reader import Store

log = logging.getLogger("bcmap")


@dataclass(frozen=True)
class KinshipSource:
    """Genotype files are imported on demand, so a dense matrix that cannot fit is refused before the import."""

    study: Inputs
    options: Heritability
    default_store: Location
    executor: Executor

    def _store(self) -> tuple[Store, Location]:
        assert isinstance(self.study.relatedness, Genotypes)
        store = self.study.relatedness.stored(self.options.store, self.default_store, self.executor)
        return store, cache_for(store, self.default_store.sibling(""))

    def _markers(self, store: Store) -> Markers:
        if not len(markers := Markers.of(store)):
            raise AnalysisError(f"{store.root}: no autosomal variant has a minor allele frequency above 0.05.")
        log.info("Using %s autosomal variants with a minor allele frequency above 0.05.", f"{len(markers):,}")
        return markers

    def _require_dense(self, sizes: np.ndarray, bytes_per_entry: int) -> None:
        purpose = f"--method {self.options.method} with {sizes.max():,} samples in one matrix"
        self.executor.budget.require(bytes_per_entry * float(sizes @ sizes), purpose, "analyse fewer with --keep")
        if bytes_per_entry >= DENSE_BYTES_PER_ENTRY and sizes.max() > MAX_DENSE_SAMPLES:
            raise AnalysisError(f"{purpose} is possible up to {MAX_DENSE_SAMPLES:,}. Use --method he.")

    def matrix(self, bytes_per_entry: int = 10) -> Matrix:
        """For `reml` and `he`: the file's matrix, or the genotypes' (equation 3.26 of Wei's dissertation)."""
        matrix, samples = self.study.relatedness, self.study.cohort.index
        if isinstance(matrix, Genotypes):
            self._require_dense(np.array([len(samples)]), bytes_per_entry)
            store, cache = self._store()
            matrix = compute_grm(store, self._markers(store), samples, cache, self.executor)
        if self.options.prevalence is not None:
            warn_of_close_relatives(matrix)
        return matrix

    def eigen(self) -> Eigendecomposition:
        matrix = self.matrix(DENSE_BYTES_PER_ENTRY)
        eigen: Eigendecomposition
        if isinstance(matrix, np.ndarray):
            self._require_dense(np.array([len(matrix)]), DENSE_BYTES_PER_ENTRY)
            eigen = DenseEigen.of(matrix)
        else:
            labels = sparse.csgraph.connected_components(matrix, directed=False)[1]
            self._require_dense(np.bincount(labels), 3 * DENSE_BYTES_PER_ENTRY)
            eigen = BlockEigen.of(blocks_of(matrix, labels))
        if eigen.smallest < -1e-3:
            log.warning("The kinship matrix has negative eigenvalues, down to %.3g, taken as 0.", eigen.smallest)
        return eigen

    def families(self, *, close_only: bool) -> sparse.csr_array:
        """The close relatives in the genotypes, or a file's matrix; of a whole genomic one, perhaps `close_only`."""
        source = self.study.relatedness
        if isinstance(source, Genotypes):
            store, cache = self._store()
            return KinshipBuilder(store, self.study.cohort.index, cache, self.executor).build("sparse").relatives
        if close_only and isinstance(source, np.ndarray) and np.mean(source < 0) > 0.1:
            log.info("%s is a whole genomic matrix, of which only close relatives are kept.", self.options.kinship)
            return from_matrix(source, None).relatives
        return sparse.csr_array(source)

    def genotypes(self, bytes_needed: Callable[[int, int], int]) -> tuple[np.ndarray, Variants]:
        """The markers that vary among the samples, standardised there, with shape (variants, samples)."""
        store, _ = self._store()
        rows, view = self._markers(store).rows, store.view(self.study.cohort.index)
        n, groups = len(view.slots), SampleGroups(view)
        purpose = f"--method {self.options.method} with {n:,} samples and {len(rows):,} variants"
        self.executor.budget.require(bytes_needed(n, len(rows)), purpose, "thin the variants")
        genotypes, kept, filled = np.empty((len(rows), n), np.float32), [], 0
        for part, block in view.blocks(rows):
            sums = block_of(block, groups).sums
            variance = (sums.squares[:, 0] - sums.total[:, 0] * sums.mean) / n
            varies = variance > 1e-9
            if count := int(varies.sum()):
                decoder = Decoder(block[varies], sums.mean[varies], variance[varies] ** -0.5)
                genotypes[filled : filled + count], filled = decoder.tile(view.slots)[:, :count].T, filled + count
                kept.append(rows[part][varies])
        if not filled:
            raise AnalysisError(f"{store.root}: no marker varies among the analysed samples.")
        return genotypes[:filled], store.variants.take(np.concatenate(kept))
