"""Families with a disease that follows a liability."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import brentq
from scipy.special import ndtr

from bcmap.heritability.ltmh.families import Families
from bcmap.heritability.ltmh.likelihood import Likelihood
from bcmap.heritability.problem import TraitData
from bcmap.kinship.eigen import Blocks

PREVALENCE, FREQUENCY, EFFECT = 0.1, 0.2, 0.1253
Study = tuple[TraitData, sparse.csr_array]


def nuclear(children: int) -> np.ndarray:
    """The relationships of two parents and their children."""
    matrix = (1 + np.eye(children + 2)) / 2
    matrix[0, 1] = matrix[1, 0] = 0
    return matrix


def extended(size: int, rng: np.random.Generator) -> np.ndarray:
    """A pedigree that grows as a member marries an outsider and has three children."""
    factor, members = np.eye(size + 4), [0]
    for spouse in range(1, size, 4):
        parent = members.pop(rng.integers(len(members)))
        for child in range(spouse + 1, spouse + 4):
            factor[child] = (factor[parent] + factor[spouse]) / 2 + np.sqrt(0.5) * factor[child]
            members.append(child)
    return (factor @ factor.T)[:size, :size]


def study_of(
    blocks: Sequence[np.ndarray],
    values: np.ndarray,
    covariates: np.ndarray,
    prevalence: float | None = None,
    proband: np.ndarray | None = None,
) -> Study:
    design = np.column_stack([np.ones(len(values)), (covariates - covariates.mean(axis=0)) / covariates.std(axis=0)])
    ids = np.char.add("p", np.arange(len(values)).astype(str))
    problem = TraitData("disease", True, values.astype(float), design, ids, prevalence, proband)
    starts = np.cumsum([0, *map(len, blocks)])
    return problem, Blocks(np.arange(len(values)), starts, np.concatenate(blocks, axis=None)).to_sparse()


def random_study(blocks: Sequence[np.ndarray], h2: float, rng: np.random.Generator, covariates: int = 1) -> Study:
    """Any families, sampled at random. Each covariate has an effect of 0.2, and the threshold is 1."""
    shared = [rng.multivariate_normal(np.zeros(len(block)), h2 * block, method="eigh") for block in blocks]
    liability = np.concatenate(shared) + rng.normal(0, np.sqrt(1 - h2), sum(map(len, blocks)))
    columns = rng.normal(size=(len(liability), covariates))
    return study_of(blocks, liability + 0.2 * columns.sum(axis=1) > 1, columns)


def published_study(
    rng: np.random.Generator, h2: float, ascertained: bool, effect: float = EFFECT, families: int = 500
) -> tuple[Study, float]:
    """The paper's design, and the standard deviation of the allele count that is its covariate."""
    pool = 24 * families if ascertained else families
    present = np.arange(6) < 2 + rng.choice([1, 2, 3, 4], size=pool, p=[0.2, 0.3, 0.3, 0.2])[:, None]
    parents = rng.binomial(2, FREQUENCY, (len(present), 2))
    alleles = np.column_stack([parents, rng.binomial(1, parents[:, :, None] / 2, (len(present), 2, 4)).sum(axis=1)])
    root = np.linalg.cholesky(h2 * nuclear(4) + (1 - h2) * np.eye(6))
    shares = np.array([(1 - FREQUENCY) ** 2, 2 * FREQUENCY * (1 - FREQUENCY), FREQUENCY**2])
    threshold = brentq(lambda c: shares @ ndtr(effect * np.arange(3) - c) - PREVALENCE, -5, 10)
    affected = effect * alleles + rng.normal(size=present.shape) @ root.T > threshold
    proband = np.eye(6, dtype=bool)[rng.integers(6, size=pool)] & ascertained
    kept = np.flatnonzero((proband & affected & present).any(axis=1) | (not ascertained))[:families]
    present, whole = present & np.isin(np.arange(pool), kept)[:, None], nuclear(4)
    blocks = [whole[:size, :size] for size in present[kept].sum(axis=1)]
    study = study_of(blocks, affected[present], alleles[present][:, None], PREVALENCE, proband[present])
    return study, float(alleles[present].std())


def likelihood_of(study: Study, seed: int = 0) -> Likelihood:
    return Likelihood(Families.of(*study), study[0].prevalence, seed)
