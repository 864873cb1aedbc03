"""A saved model for fewer people, or given further genotypes, without another fit.

The test is valid for any weights that are orthogonal to the covariates. So each trait's weights lose what one step of
its own regression would take out, and all that depends on Φ is made again.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from bcmap.errors import InputError
from bcmap.kinship.eigen import DenseEigen, double_centre
from bcmap.kinship.models import Kinship
from bcmap.kinship.relatives import family_eigen
from bcmap.null_model.design import design_on
from bcmap.null_model.score_model import centred_basis, genotype_roots, residual_df, trait_model
from bcmap.scoring.covariance import null_distribution, summaries_of, whitening_of
from bcmap.scoring.each import SharedModel, TraitModel
from bcmap.scoring.model import ScoreModel, ScoreWeights, SparseRows
from bcmap.tails.descent import allele_clusters
from bcmap.traits import FAMILIES
from bcmap.traits.base import Outcome

_LEAST_DEVIANCE = 1e-3
_NOTHING_LEFT = 1e-8  # Of the score's variance.


@dataclass(frozen=True)
class Adjustment:
    """The model's people who are `kept`, and their `genotypes` (kept people, variants) to condition on."""

    kept: np.ndarray
    genotypes: np.ndarray

    def model(self, model: ScoreModel, *, single: bool) -> ScoreModel:
        kept, observed = self.kept, model.observed[self.kept]
        kinship = _kinship(sparse.csr_array(model.relatives.matrix[kept][:, kept]))
        kinship = _with_whole_covariance(kinship, model, kept) if single else kinship
        covariates = self._covariates(model.covariate_basis)
        basis, (root, inverse_root) = centred_basis(covariates), genotype_roots(kinship)
        new = np.array([(one.marginal[kept], one.joint[kept]) for one in model.weights])
        outcomes, regression = [], _Regression(kinship, covariates, self.genotypes)
        variances = np.array([one.marginal_variance for one in model.weights]) * observed.sum(0) / model.observed.sum(0)
        for a, (name, outcome) in enumerate(zip(model.traits, model.outcomes, strict=True)):
            new[..., a], outcome = regression.of(name, new[..., a], variances[:, a], outcome.take(kept), observed[:, a])
            outcomes.append(outcome)
        weights = tuple(_weights(kinship, root, old, *two) for old, two in zip(model.weights, new, strict=True))
        genetic = centred_basis(self._covariates(model.whitening.loadings)) if single else basis
        return replace(
            model,
            samples=model.samples.take(kept),
            observed=observed,
            weights=weights,
            covariate_basis=basis,
            residual_df=residual_df(kinship, basis),
            whitening=whitening_of(kinship.genotype, inverse_root, genetic, centred=single),
            relatives=SparseRows.of(kinship.relatives),
            outcomes=tuple(outcomes),
            distribution=null_distribution(kinship.relatives, weights[0], basis, observed, outcomes),
        )

    def shared(self, shared: SharedModel) -> SharedModel:
        relatives = sparse.csr_array(shared.relatives.matrix[self.kept][:, self.kept])
        clusters, rates = allele_clusters(relatives)
        return replace(
            shared,
            samples=shared.samples.take(self.kept),
            covariates=self._covariates(shared.covariates[:, 1:]),
            relatives=SparseRows.of(relatives),
            clusters=SparseRows.of(clusters),
            rates=rates,
        )

    def trait(self, name: str, trait: TraitModel, shared: SharedModel) -> TraitModel:
        """`shared` is already adjusted."""
        kept, members = self.kept[trait.members], trait.members[self.kept]
        observed, outcome, old = trait.observed[kept], trait.outcome.take(kept), trait.weights[:, None, kept]
        kinship = _kinship(sparse.csr_array(shared.relatives.matrix[members][:, members]))
        regression, share = (
            _Regression(kinship, shared.covariates[members], self.genotypes[members]),
            observed.sum() / trait.observed.sum(),
        )
        weights, outcome = regression.of(name, old.astype(float), share * trait.variances, outcome, observed[:, 0])
        return trait_model(kinship, shared, members, weights[:, 0].T, observed, outcome)

    def _covariates(self, earlier: np.ndarray) -> np.ndarray:
        """The intercept, and then standardised columns."""
        columns = np.hstack([earlier[self.kept], self.genotypes])
        columns -= columns.mean(axis=0)
        sd = columns.std(axis=0)
        return np.column_stack([np.ones(len(columns)), columns / np.where(sd > 1e-12, sd, np.inf)])


@dataclass(frozen=True)
class _Regression:
    """On the `covariates`, which end with the `genotypes`."""

    kinship: Kinship
    covariates: np.ndarray
    genotypes: np.ndarray

    @cached_property
    def _with_relatives(self) -> np.ndarray:
        """A variant's effect is in the weights as Σ⁻¹g. The added columns, with g, span that at any heritability."""
        eigen, centred = self.kinship.genotype, self.genotypes - self.genotypes.mean(axis=0)
        added = (eigen.apply(1 / (1 + h * (eigen.values - 1)), centred) for h in (0.4, 0.8) if centred.size)
        return np.hstack([self.covariates, *added])

    def of(
        self, name: str, weights: np.ndarray, information: np.ndarray, outcome: Outcome, members: np.ndarray
    ) -> tuple[np.ndarray, Outcome]:
        """One trait's `weights` (LOCO groups, kinds, people), of which the first kind is its own.

        Where the trait's variance is estimated, what the genotypes explain lowers it. The weights then grow until
        their variance is again their `information`, which is what a unit of effect adds to the score.
        """
        family = FAMILIES[outcome.family]
        if members.sum() > self.covariates.shape[1]:
            design = design_on(self.covariates, members).matrix(self.covariates)
            outcome, working, change, fall = family.refitted(outcome, members, design)
            if change @ fall > _LEAST_DEVIANCE:  # A large effect moves the residuals along a curve.
                weights = weights - (weights @ change / (change @ fall))[..., None] * fall
            if family.has_dispersion:  # One variant can be much of such a trait.
                design = design_on(self._with_relatives, members).matrix(self._with_relatives)
            moved = design.T * working
            weights = weights - weights @ design @ np.linalg.pinv(moved @ design, 1e-14, hermitian=True) @ moved
            left = np.vecdot(weights[:, 0], self.kinship.genotype_times(weights[:, 0].T).T) / information
            if (left > _NOTHING_LEFT).all():
                return weights / left[:, None, None] if family.has_dispersion else weights, outcome
        raise InputError(f"Nothing of trait {name!r} is left to test, among the scanned people and given --condition.")


def _kinship(relatives: sparse.csr_array) -> Kinship:
    eigen, cut_ties = family_eigen(relatives)
    return Kinship("sparse", eigen, eigen, cut_ties, relatives, {}, np.empty(0), np.empty(0))


def _with_whole_covariance(kinship: Kinship, model: ScoreModel, kept: np.ndarray) -> Kinship:
    """Φ from its saved inverse root. No eigenvalue of Φ passes its trace, which tells what is 0 in the root."""
    root = DenseEigen.of(model.whitening.root.entries.reshape(len(kept), -1).astype(float))
    factor = root.vectors[kept] / np.where(root.values > 0.5 / len(kept) ** 0.5, root.values, np.inf)
    del root
    whole = DenseEigen.of(double_centre(factor @ factor.T))
    return replace(kinship, model="single", genotype=whole, cut_ties=sparse.csr_array(kinship.relatives.shape))


def _weights(
    kinship: Kinship, root: np.ndarray, old: ScoreWeights, marginal: np.ndarray, joint: np.ndarray
) -> ScoreWeights:
    covariance, variance = (
        joint.T @ kinship.genotype_times(joint),
        np.sum(marginal * kinship.genotype_times(marginal), 0),
    )
    units = np.sqrt(np.diag(old.covariance) / np.diag(covariance))
    kernels = old.kernels * np.outer(units, units)
    summaries = summaries_of(kinship.genotype.apply(root, joint), covariance, kernels)
    return ScoreWeights(joint, covariance, marginal, variance, kernels, summaries)
