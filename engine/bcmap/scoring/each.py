"""Traits that are each tested alone: what they share, what each has of its own, and the `ScoreModel` of the two."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from bcmap.kernels.small_matrices import orthonormaliser
from bcmap.kinship.eigen import Blocks
from bcmap.kinship.relatives import family_eigen
from bcmap.scoring.covariance import family_roots, whitening_of
from bcmap.scoring.model import NullDistribution, ScoreModel, ScoreWeights, SparseRows, Whitening
from bcmap.tails.cgf import ScoreCgf
from bcmap.traits.base import Outcome
from bcmap_storage.sources.base import Samples

_NO_WHITENING = Whitening(Blocks(np.empty(0, int), np.zeros(1, int), np.empty(0)), np.empty((0, 0)), np.empty((0, 0)))


@dataclass(frozen=True)
class TraitModel:
    """For those of a `SharedModel`'s people who are `members`; the other fields are as in `ScoreModel`.

    Attributes
    ----------
    weights, variances : (1 or 1 + LOCO groups, members), and one for each row
    transform
        From the shared covariates to the members' centred, orthonormal basis.
    """

    members: np.ndarray
    observed: np.ndarray
    weights: np.ndarray
    variances: np.ndarray
    transform: np.ndarray
    residual_df: float
    outcome: Outcome
    heteroscedastic: np.ndarray
    profiles: np.ndarray
    cgf: ScoreCgf
    sharing_cv2: np.ndarray


@dataclass(frozen=True)
class SharedModel:
    """For everyone with any of the traits. `covariates` are the intercept, and then standardised columns."""

    samples: Samples
    covariates: np.ndarray
    relatives: SparseRows
    clusters: SparseRows
    rates: np.ndarray
    loco_contigs: np.ndarray
    loco_groups: np.ndarray

    @cached_property
    def _by_person(self) -> sparse.csc_array:
        return self.clusters.matrix.tocsc()

    @cached_property
    def basis(self) -> np.ndarray:
        """Of the covariates: orthonormal and centred."""
        centred = self.covariates[:, 1:] - self.covariates[:, 1:].mean(axis=0)
        return centred @ orthonormaliser(centred.T @ centred, 1e-9 * len(centred))

    def clusters_of(self, members: np.ndarray) -> sparse.csr_array:
        return self.clusters.matrix if members.all() else self._by_person[:, members].tocsr()

    def score_model(self, name: str, trait: TraitModel) -> ScoreModel:
        """It serves the trait's own test, and not JASPER or the tests of sets."""
        members, each = trait.members, zip(trait.weights, trait.variances.tolist(), strict=True)
        clusters, cgfs = SparseRows.of(self.clusters_of(members)), (trait.cgf, trait.cgf)
        return ScoreModel(
            samples=self.samples.take(members),
            traits=np.array([name], object),
            observed=trait.observed,
            weights=tuple(weights_alone(weights, variance) for weights, variance in each),
            loco_contigs=self.loco_contigs,
            loco_groups=self.loco_groups * (len(trait.weights) > 1),
            covariate_basis=self.covariates[members] @ trait.transform,
            residual_df=trait.residual_df,
            whitening=_NO_WHITENING,
            relatives=SparseRows.of(sparse.csr_array(self.relatives.matrix[members][:, members])),
            outcomes=(trait.outcome,),
            distribution=NullDistribution(
                trait.heteroscedastic,
                trait.profiles,
                clusters,
                self.rates,
                cgfs,
                trait.sharing_cv2,
                np.ones(len(trait.profiles), bool),
            ),
            published=False,
        )


def with_whitening(model: ScoreModel) -> ScoreModel:
    """A trait's model that also serves the tests of sets, but for JASPER."""
    eigen = family_eigen(model.relatives.matrix)[0]
    return replace(
        model, whitening=whitening_of(eigen, family_roots(eigen.values)[1], model.covariate_basis, centred=False)
    )


def weights_alone(weights: np.ndarray, variance: float) -> ScoreWeights:
    """With one trait, the joint weights are its own."""
    column = weights.astype(float)[:, None]
    return ScoreWeights(
        column, np.array([[variance]]), column, np.array([variance]), np.ones((3, 1, 1)), np.empty((0, 8))
    )
