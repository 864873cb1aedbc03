"""V⁻¹ for the liabilities' covariance V = h²K + (1 - h²)I (equations 1.5 and 2.6), as float32 `Blocks`."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from bcmap.errors import AnalysisError
from bcmap.kinship.eigen import Blocks, Eigendecomposition
from bcmap.kinship.grm_operator import GrmOperator

_BLOCK_MARKERS = 512
_BLOCK_ROWS = 256


def independent_precision(n: int) -> Blocks:
    return Blocks(np.arange(n), np.arange(n + 1), np.ones(n, np.float32))


def family_precision(eigen: Eigendecomposition, h2: float) -> Blocks:
    return eigen.with_values(1 / (1 + h2 * (eigen.values - 1)), np.float32)


@dataclass(frozen=True)
class PopulationKinship:
    """A dense K about the population's allele frequencies, which are unknown.

    K about the sample's own says that the sample's mean genetic liability is 0, which is far from true where cases are
    enriched. So `matrix` is centred on the best linear estimate of the frequencies, which weighs people by `shares`,
    and `error`, the variance of that estimate, is added to every entry.
    """

    matrix: np.ndarray
    shares: np.ndarray
    error: float
    groups: (
        tuple[GrmOperator, np.ndarray] | None
    )  # A `LocoGrm` without its eigenvectors, which a cluster does not need.

    @classmethod
    def of(
        cls, matrix: np.ndarray, inverse_ones: np.ndarray, groups: tuple[GrmOperator, np.ndarray] | None
    ) -> "PopulationKinship":
        """`matrix` may have any centre, and is overwritten. `inverse_ones` is Φ⁻¹1 for the close relatives' Φ."""
        shares = inverse_ones / inverse_ones.sum()
        means = matrix @ shares
        means -= shares @ means / 2
        matrix -= means
        matrix -= means[:, None]
        return cls(matrix.astype(np.float32), shares, float(1 / inverse_ones.sum()), groups)

    @property
    def task_bytes(self) -> int:
        """For one `precision` and its chains."""
        return self.matrix.nbytes + 16 * _BLOCK_MARKERS * len(self.matrix)

    def precision(self, h2: float, group: int | None = None) -> Blocks:
        """A `group` of markers that is left out takes its share of h² along."""
        n, kept = len(self.matrix), h2
        covariance = (self.matrix * np.float32(h2)).T  # LAPACK works in place on the transpose.
        if group is not None:
            assert self.groups is not None
            grm, own = self.groups[0], np.flatnonzero(self.groups[1] == group)
            each = h2 / len(grm.markers)
            kept -= each * len(own)
            for _, decoder in grm.markers.take(own).decoders(grm.view, _BLOCK_MARKERS):
                tile = decoder.tile(grm.view.slots)
                tile -= self.shares.astype(np.float32) @ tile
                covariance = blas.ssyrk(-each, tile.T, 1.0, covariance, trans=1, overwrite_c=True)
        covariance += kept * self.error
        covariance[np.diag_indices(n)] += 1 - kept
        factor, failed = lapack.spotrf(covariance, clean=False, overwrite_a=True)
        if failed:
            raise AnalysisError(f"The liabilities' covariance is singular at a heritability of {h2:.2f}. Lower --h2.")
        inverse = lapack.spotri(factor, overwrite_c=True)[0].T
        _mirror_lower(inverse)
        return Blocks(np.arange(n), np.array([0, n]), inverse.ravel())


def _mirror_lower(matrix: np.ndarray) -> None:
    for start in range(0, len(matrix), _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        matrix[:start, rows] = matrix[rows, :start].T
        matrix[rows, rows] = np.tril(matrix[rows, rows]) + np.tril(matrix[rows, rows], -1).T
