"""All that the scan needs from a null model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bcmap.kinship.eigen import Blocks
from bcmap.tails.cgf import ScoreCgf
from bcmap.traits.base import Outcome
from bcmap_storage.sources.base import Samples


@dataclass(frozen=True)
class Whitening:
    """JASPER's whitened genotypes: z = Φ^(-1/2) g - `basis` (`loadings`' g), for centred g.

    Φ is the genotype covariance and `root` is its symmetric inverse root. The second term takes covariates
    out of g and centres z, neither of which changes a score. `basis` is in the order of `root`.
    """

    root: Blocks
    basis: np.ndarray
    loadings: np.ndarray


@dataclass(frozen=True)
class ScoreWeights:
    """The score weights for one chromosome, or for all those that are not left out of the polygenic covariance.

    Attributes
    ----------
    joint : (samples, traits)
        H' of equation 3.11.
    covariance : (traits, traits)
        HΦH', where Φ is the genotype covariance (K in equation 3.12).
    marginal, marginal_variance : (samples, traits), (traits,)
        The same two for each trait fitted alone.
    kernels : (3, traits, traits)
        A of equations 4.18 and 4.26, and their average.
    summaries : (4, 8)
        Permutation summaries of the whitened phenotype kernel for single variants, then for each of `kernels`.
    """

    joint: np.ndarray
    covariance: np.ndarray
    marginal: np.ndarray
    marginal_variance: np.ndarray
    kernels: np.ndarray
    summaries: np.ndarray


@dataclass(frozen=True)
class SparseRows:
    """A sparse matrix in a form that can be saved."""

    data: np.ndarray
    indices: np.ndarray
    indptr: np.ndarray
    n_columns: int

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "SparseRows":
        return cls(matrix.data, matrix.indices, matrix.indptr, int(matrix.shape[1]))

    @cached_property
    def matrix(self) -> sparse.csr_array:
        return sparse.csr_array((self.data, self.indices, self.indptr), (len(self.indptr) - 1, self.n_columns))


@dataclass(frozen=True)
class NullDistribution:
    """The scores' null distribution beyond their covariance.

    Attributes
    ----------
    heteroscedastic, profiles : (heteroscedastic traits,), (heteroscedastic traits, samples)
        The traits whose weights vary more for some people than for others, and each person's share in the score's
        variance as the covariates predict it. Shares add up to 1.
    clusters, rates
        See `bcmap.tails.descent`.
    cgfs
        For the joint test, and then for each trait's own.
    sharing_cv2
        For each of those tests: the squared coefficient of variation of a score's variance along the genome, as
        relatives share more here and less there.
    ignorable : (heteroscedastic traits,)
        False where who has the trait depends on another trait. The joint scores are conditional on the other profiles,
        which would take that trait's effects with them if it were among them.
    """

    heteroscedastic: np.ndarray
    profiles: np.ndarray
    clusters: SparseRows
    rates: np.ndarray
    cgfs: tuple[ScoreCgf, ...]
    sharing_cv2: np.ndarray
    ignorable: np.ndarray


@dataclass(frozen=True)
class ScoreModel:
    """
    Attributes
    ----------
    observed : (samples, traits)
        Who counts for each trait. Weights are 0 elsewhere.
    weights, loco_contigs, loco_groups
        The contig named `loco_contigs[i]` uses `weights[loco_groups[i]]`, and every other one `weights[0]`.
    covariate_basis : (samples, covariates)
        Orthonormal and centred.
    residual_df
        What the residual sum of squares of a genotype on the covariates is divided by to give its variance.
    relatives
        The entries of Φ for close relatives and on the diagonal.
    published
        Whether this is the dissertation's model, whose statistics the asymptotic and JASPER columns then keep.
    """

    samples: Samples
    traits: np.ndarray
    observed: np.ndarray
    weights: tuple[ScoreWeights, ...]
    loco_contigs: np.ndarray
    loco_groups: np.ndarray
    covariate_basis: np.ndarray
    residual_df: float
    whitening: Whitening
    relatives: SparseRows
    outcomes: tuple[Outcome, ...]
    distribution: NullDistribution
    published: bool

    @cached_property
    def diagonal(self) -> np.ndarray:
        """Each person's genotype variance over σ²."""
        diagonal, (n, k) = self.relatives.matrix.diagonal(), self.covariate_basis.shape
        return diagonal / diagonal.mean() * self.residual_df / (n - 1 - k)
