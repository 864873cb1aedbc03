"""Score weights made orthogonal to the covariates, by least squares in the relatives' Φ⁻¹."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bcmap.kinship.eigen import BlockEigen, blocks_of
from bcmap.kinship.models import Kinship
from bcmap.kinship.relatives import COMPLETE_FAMILY
from bcmap.liability.thresholds import Thresholds
from bcmap.null_model.data import NullData
from bcmap.null_model.design import design_on
from bcmap.scoring.covariance import family_roots


def solve_relatives(relatives: sparse.csr_array, array: np.ndarray) -> np.ndarray:
    """Φ⁻¹X within small families, with low eigenvalues raised as they are for twins.

    A large family lacks its weaker ties, and weights that were fitted to those gaps would inflate the test. Its members
    are divided by their mean row sum instead.
    """
    labels = connected_components(relatives, directed=False)[1]
    sizes = np.bincount(labels)
    row_sums = np.bincount(labels, relatives.sum(axis=1)) / sizes
    small = sizes[labels] <= COMPLETE_FAMILY
    solved = array / np.maximum(row_sums, relatives.diagonal().mean())[labels, None]
    if small.any():
        families = BlockEigen.of(blocks_of(relatives[small][:, small]))
        solved[small] = families.apply(family_roots(families.values)[0] ** -2, array[small])
    return solved


def adjusted_weights(weights: np.ndarray, kinship: Kinship, data: NullData, thresholds: Thresholds) -> np.ndarray:
    """w - Φ⁻¹X(X'Φ⁻¹X)⁻¹X'w, which is the score once the genotype's mean on the covariates X is estimated.

    X gains the expected liability, which is not linear in the covariates.
    """
    design = data.designs[0]
    columns = np.column_stack([data.covariates[:, design.columns], thresholds.expected])
    basis = design_on(columns, design.members).matrix(columns)
    directions = solve_relatives(kinship.relatives, basis) * data.observed
    return weights - directions @ np.linalg.solve(basis.T @ directions, basis.T @ weights)
