"""Ancestry components that families do not distort, and the relationship matrix with them taken out.

Ordinary PCs of K also find large families. These solve Kv = λΦv, where Φ holds the close relatives: it is PCA of
genotypes from which the relatedness has been whitened away, so every sample is used and none has to be projected.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from bcmap.kinship.eigen import BlockEigen

MAX_AUTOMATIC_PCS = 10
_SPARE_VECTORS = 4
_POWER_STEPS = 6
ABOVE_NOISE = 1.1
_SEGMENT_MARKERS = 16
_MIN_EIGENVALUE = 0.2  # Of Φ over its mean: twins and noisy blocks must not magnify anything.

Operator = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class PrincipalComponents:
    """Eigenvalues, largest first, and scores with the shape (samples, components) and variance 1.

    The scores are K times `dual`, less `centre`.
    """

    values: np.ndarray
    scores: np.ndarray
    dual: np.ndarray
    centre: np.ndarray

    def take(self, index: np.ndarray) -> "PrincipalComponents":
        return PrincipalComponents(*(array.take(index, axis=-1) for array in vars(self).values()))

    def chosen(
        self, requested: int | None, noise: float, relatives: BlockEigen, loadings: Operator | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Which PCs are ancestry, at least `requested`; and with them those that are one region's LD.

        Unless a number is requested, a PC must lie beyond the Marchenko-Pastur edge for K's level of `noise`. Its
        eigenvalue is its mean squared loading. It is regional if it owes its place to a few segments of the genome:
        the median segment would give it a clearly lower eigenvalue, and one within the edge.
        """
        edge = (1 + noise * np.sqrt(len(self.scores))) ** 2
        above = self.values > ABOVE_NOISE * edge
        count = len(above) if requested else np.count_nonzero(above)
        values, regional = self.values[:count], np.zeros(count, bool)
        if loadings is not None and count:
            squares = loadings(relatives.apply(1 / _floored(relatives), self.scores[:, :count])) ** 2
            segments = np.array_split(squares, max(len(squares) // _SEGMENT_MARKERS, 1))
            typical = values * np.median([part.mean(axis=0) for part in segments], axis=0) / squares.mean(axis=0)
            regional = (typical < edge) & (ABOVE_NOISE * typical < values)
        spread = np.flatnonzero(~regional)
        spread = spread[: max(min(np.count_nonzero(above[spread]), MAX_AUTOMATIC_PCS), requested or 0)]
        return spread, np.union1d(spread, np.flatnonzero(regional))


def _floored(relatives: BlockEigen) -> np.ndarray:
    return np.maximum(relatives.values, _MIN_EIGENVALUE * relatives.values.mean())


def random_start(n: int, requested: int | None) -> np.ndarray:
    wanted = max(MAX_AUTOMATIC_PCS, requested or 0)
    return np.random.default_rng(0).standard_normal((n, min(wanted + _SPARE_VECTORS, n - 1)))


def principal_components(
    times: Operator, relatives: BlockEigen, start: np.ndarray, iterations: int
) -> PrincipalComponents:
    """Subspace iteration on Φ^(-1/2) K Φ^(-1/2) without the intercept's direction. `times` multiplies by K."""
    inverse_root = _floored(relatives) ** -0.5
    scores, intercept = start, relatives.apply(inverse_root, np.ones(len(start)))
    for left in reversed(range(iterations)):
        basis = relatives.apply(inverse_root, scores)
        basis -= np.outer(intercept, intercept @ basis / (intercept @ intercept))
        dual = relatives.apply(inverse_root, _orthonormal(basis))
        del basis
        scores = times(dual)
        scores -= (centre := scores.mean(axis=0))
        values, rotation = np.linalg.eigh(dual.T @ scores)
        dual = np.empty(0) if left else dual @ rotation[:, ::-1]
        scores = scores @ rotation[:, ::-1]
    largest = scores[np.abs(scores).argmax(axis=0), np.arange(scores.shape[1])]
    factor = np.sign(largest) / np.maximum(scores.std(axis=0), 1e-300)
    scores *= factor
    dual *= factor
    return PrincipalComponents(values[::-1], scores, dual, centre @ rotation[:, ::-1] * factor)


def largest_eigenvalue(times: Operator, relatives: BlockEigen) -> float:
    """Of Φ^(-1/2) K Φ^(-1/2), from below. Here a direction that all samples share counts too."""
    inverse_root = _floored(relatives) ** -0.5
    image = np.random.default_rng(0).standard_normal((len(inverse_root), _SPARE_VECTORS))
    image[:, 0] = 1
    for _ in range(_POWER_STEPS):
        basis = _orthonormal(image)
        image = relatives.apply(inverse_root, times(relatives.apply(inverse_root, basis)))
    return float(np.linalg.eigvalsh(basis.T @ image)[-1])


def _orthonormal(vectors: np.ndarray) -> np.ndarray:
    """Through the small Gram matrix, which needs no copies of the tall one. Directions of no length become 0."""
    gram = vectors.T @ vectors
    lengths = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    values, axes = np.linalg.eigh(gram / np.outer(lengths, lengths))
    return vectors @ (axes / lengths[:, None] * np.where(values > 1e-12, np.maximum(values, 1e-12) ** -0.5, 0))


def ancestry_basis(scores: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the intercept and `scores`."""
    return _orthonormal(np.column_stack([np.ones(len(scores)), scores]))


@dataclass(frozen=True)
class Adjustment:
    """The low-rank part SA' + AS' of K that ancestry explains.

    K less this is Φ + M(K - Φ)M, where M projects out S and Φ is the relatives found so far. Projecting K itself would
    also take a little from each family.
    """

    basis: np.ndarray
    partner: np.ndarray

    @classmethod
    def of(cls, times: Operator, scores: np.ndarray, relatives: sparse.csr_array) -> "Adjustment":
        basis = ancestry_basis(scores)
        image = times(basis) - relatives @ basis
        return cls(basis, image - basis @ (basis.T @ image) / 2)

    def rows(self, rows: slice) -> np.ndarray:
        return np.hstack([self.basis[rows], self.partner[rows]]) @ np.hstack([self.partner, self.basis]).T

    def times(self, vectors: np.ndarray) -> np.ndarray:
        return self.basis @ (self.partner.T @ vectors) + self.partner @ (self.basis.T @ vectors)

    def diagonal(self) -> np.ndarray:
        return 2 * np.vecdot(self.basis, self.partner)

    def entries(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        total = np.zeros(len(first))
        for left, right in zip(self.basis.T, self.partner.T, strict=True):
            total += left[first] * right[second] + right[first] * left[second]
        return total


def noise_level(values: np.ndarray) -> tuple[float, float]:
    """The standard deviation of unrelated pairs' entries, from their body and from their far lower tail.

    Only values below the median are used, as relatives lie above it.
    """
    tail = min(max(30 / len(values), 1e-4), 0.05)
    far, near, middle = np.quantile(values, [tail, 0.15866, 0.5])
    return float(middle - near), float(max(middle - near, (middle - far) / -ndtri(tail)))
