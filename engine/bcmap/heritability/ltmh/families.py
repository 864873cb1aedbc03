"""The sample as independent families."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bcmap.heritability.ltmh.checks import check_sizes, check_variation
from bcmap.heritability.ltmh.orthant import Orthants
from bcmap.heritability.problem import TraitData
from bcmap.kinship.eigen import BlockEigen, blocks_of

_LEAST_VARIANCE = 0.01  # The smallest eigenvalue of Σ. At h² = 1 identical twins would make it 0.


@dataclass(frozen=True)
class Stack:
    """Groups of relatives of one size. `members` is (groups, size)."""

    members: np.ndarray
    orthants: Orthants


@dataclass(frozen=True)
class Families:
    """
    Attributes
    ----------
    labels : (samples,)
        Each person's family.
    signs : (samples,)
        1 for a case, -1 for a control.
    excess
        The relationship matrix, without negative eigenvalues, minus the identity.
    smallest_eigenvalue
        Of the relationship matrix as it was given.
    """

    labels: np.ndarray
    signs: np.ndarray
    proband: np.ndarray
    design: np.ndarray
    excess: sparse.csr_array
    smallest_eigenvalue: float

    @classmethod
    def of(cls, problem: TraitData, kinship: sparse.csr_array) -> "Families":
        labels = connected_components(kinship != 0, directed=False)[1]
        proband = np.zeros(len(labels), bool) if problem.proband is None else problem.proband.astype(bool)
        check_sizes(problem, labels, proband)
        check_variation(problem, proband)
        blocks = blocks_of(kinship, labels)
        eigen = BlockEigen.of(blocks)
        if eigen.smallest < -1e-9:
            blocks = eigen.with_values(eigen.values)
        excess = sparse.csr_array(blocks.to_sparse() - sparse.eye_array(len(labels)))
        return cls(labels, 2.0 * problem.values - 1, proband, problem.design, excess, eigen.smallest)

    @property
    def highest_h2(self) -> float:
        smallest = max(self.smallest_eigenvalue, 0)
        return 1.0 if smallest >= _LEAST_VARIANCE else (1 - _LEAST_VARIANCE) / (1 - smallest)

    @property
    def informative(self) -> np.ndarray:
        """Whose family has someone who is not a proband. The other families cancel from the likelihood."""
        return np.bincount(self.labels, ~self.proband)[self.labels] > 0

    def stacks(self, chosen: np.ndarray) -> list[Stack]:
        """The `chosen` people by family. The rarer status comes first, which makes the integral more precise."""
        people = np.flatnonzero(chosen)
        if not len(people):
            return []
        people = people[np.argsort(self.signs[people] * np.sign(self.signs.sum()), kind="stable")]
        blocks = blocks_of(self.excess[people][:, people], self.labels[people])
        return [Stack(people[rows], Orthants(excess, self.signs[people[rows]])) for rows, excess in blocks.stacks()]
