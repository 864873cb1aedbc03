"""Cohorts with known variance components, and plain float64 versions of their estimators."""

import numpy as np
from scipy.special import ndtri

from bcmap.cohort.assembly import Cohort
from bcmap.kinship.eigen import BlockEigen, Eigendecomposition, blocks_of
from bcmap.null_model.solver import Components
from bcmap.simulation.pedigree import Population, simulate_pedigree
from bcmap.traits import FAMILIES
from bcmap_storage.sources.base import Samples


def components_of(parameters: np.ndarray) -> Components:
    """From D and the lower triangles of Cg and Ce, row by row."""
    p = round(len(parameters) ** 0.5)
    lower = np.zeros((2, p, p))
    lower[:, *np.tril_indices(p, -1)] = np.reshape(parameters[p:], (2, -1))
    return Components(np.array(parameters[:p]), *(lower + lower.mT + np.eye(p)))


def parameters_of(components: Components) -> np.ndarray:
    lower = np.tril_indices(len(components.heritability), -1)
    correlations = components.genetic_correlation[lower], components.environmental_correlation[lower]
    return np.concatenate([components.heritability, *correlations])


def family_eigen(n: int, family: str = "three-generation") -> BlockEigen:
    return BlockEigen.of(blocks_of(simulate_pedigree(Population(n_samples=n, family=family), seed=0).kinship()))


def plain_covariance(
    parameters: np.ndarray, eigenvalues: np.ndarray, counts: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """The inverse of equation 2.52 as printed, by central differences, allowing for the `free` traits' variances."""

    def covariances(values: np.ndarray) -> np.ndarray:
        at, scale = components_of(values[: len(parameters)]), np.ones(len(free))
        scale[free] = values[len(parameters) :]
        return (eigenvalues[:, None, None] * at.genetic + at.environmental) * np.outer(scale, scale)

    values = np.concatenate([parameters, np.ones(free.sum())])
    slopes = [(covariances(values + step) - covariances(values - step)) / 2e-6 for step in 1e-6 * np.eye(len(values))]
    ratios = np.linalg.inv(covariances(values)) @ np.array(slopes)
    information = np.einsum("l,mlab,nlba->mn", counts, ratios, ratios, optimize=True) / 2
    return np.linalg.inv(information)[: len(parameters), : len(parameters)]


def cohort_of(traits: np.ndarray, binary: np.ndarray, covariates: np.ndarray) -> Cohort:
    n, ids = len(traits), np.arange(len(traits)).astype(str).astype(object)
    trait_names = [f"trait{a + 1}" for a in range(traits.shape[1])]
    names = [f"covariate{k + 1}" for k in range(covariates.shape[1])]
    families = [FAMILIES["binary" if one else "quantitative"] for one in binary]
    return Cohort(
        Samples(ids, ids, np.zeros(n, np.int8)), np.arange(n), trait_names, families, traits, names, covariates, []
    )


def exchangeable(p: int, heritability: float = 0.5, genetic: float = 0.5, environmental: float = 0.2) -> Components:
    return Components(np.full(p, heritability), *(r + (1 - r) * np.eye(p) for r in (genetic, environmental)))


def draw_cohort(
    eigen: Eigendecomposition, truth: Components, rng: np.random.Generator, n_binary: int = 0, prevalence: float = 0.3
) -> Cohort:
    """Two covariates, of which the first explains a fifth of each trait. Binary traits cut their liability."""
    n, p = len(eigen.values), len(truth.heritability)
    genetic, environmental = (rng.multivariate_normal(np.zeros(p), v, n) for v in (truth.genetic, truth.environmental))
    covariates = rng.standard_normal((n, 2))
    traits = eigen.apply(np.sqrt(eigen.values), genetic) + environmental + covariates[:, :1] / 2
    traits[:, :n_binary] = traits[:, :n_binary] > -ndtri(prevalence) * 1.25**0.5
    return cohort_of(traits, np.arange(p) < n_binary, covariates)


def profile_likelihood(cohort: Cohort, eigen: Eigendecomposition, matrices: np.ndarray) -> float:
    """Equation 2.22 for quantitative traits with this Vg and Ve, at the best coefficients."""
    (n, p), rotated = cohort.traits.shape, eigen.rotate(cohort.traits)
    design = eigen.rotate(np.column_stack([np.ones(n), cohort.covariates]))
    roots = np.linalg.cholesky(eigen.values[:, None, None] * matrices[0] + matrices[1])
    whitening = np.linalg.inv(roots)
    response = np.einsum("lab,lb->la", whitening, rotated).ravel()
    squares = np.linalg.lstsq(np.einsum("lab,lk->labk", whitening, design).reshape(n * p, -1), response)[1][0]
    return float(-(n * p * np.log(2 * np.pi) + squares) / 2 - np.log(np.einsum("laa->la", roots)).sum())
