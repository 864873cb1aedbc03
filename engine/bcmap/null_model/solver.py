"""Generalised least squares under Σ = K ⊗ Vg + I ⊗ Ve (equation 3.4), with missing traits and other K.

The score weights h solve Σh = r - X̃b on the observed entries, with X̃'h = 0 and h = 0 where a trait is missing. For
complete data one decomposition gives h exactly (equation 2.14). Otherwise that same formula preconditions conjugate
gradients, whose every iterate meets both constraints, so even an early stop gives valid weights.

Arrays have the shape (samples, traits, systems).
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.linalg

from bcmap.kinship.eigen import Eigendecomposition

_MAX_ITERATIONS = 500


@dataclass(frozen=True)
class Components:
    """D, Cg and Ce."""

    heritability: np.ndarray
    genetic_correlation: np.ndarray
    environmental_correlation: np.ndarray

    @property
    def genetic(self) -> np.ndarray:
        return self.genetic_correlation * np.sqrt(np.outer(self.heritability, self.heritability))

    @property
    def environmental(self) -> np.ndarray:
        return self.environmental_correlation * np.sqrt(np.outer(1 - self.heritability, 1 - self.heritability))


def mix_traits(matrix: np.ndarray, array: np.ndarray) -> np.ndarray:
    """Multiply the trait axis by `matrix`."""
    return (array[:, :, 0] @ matrix.T)[:, :, None] if array.shape[2] == 1 else matrix @ array


class Solver:
    """`rotated_designs[a]` is U'X̃ for trait a, where X̃ is J^(1/2)X up to a constant and 0 where a is missing."""

    def __init__(
        self, eigen: Eigendecomposition, components: Components, observed: np.ndarray, rotated_designs: list[np.ndarray]
    ) -> None:
        self._spectrum, self._designs, self._mask = eigen, rotated_designs, observed[:, :, None]
        self._genetic, self._environmental = components.genetic, components.environmental
        # With T'(Vg + Ve)T = I and T'VgT = diag(λ), the inverse of δVg + Ve is T diag(1 / (1 + λ(δ - 1))) T'.
        shares, self._axes = scipy.linalg.eigh(self._genetic, self._genetic + self._environmental)
        self._gains = 1 / np.maximum(1 + np.outer(eigen.values - 1, shares), 1e-8)
        edges = np.cumsum([0, *(design.shape[1] for design in rotated_designs)])
        self.spans = [slice(start, stop) for start, stop in pairwise(edges)]
        information = np.empty((edges[-1], edges[-1]))
        for a, left in enumerate(rotated_designs):
            for b, right in enumerate(rotated_designs[: a + 1]):
                block = (left.T * (self._gains @ (self._axes[a] * self._axes[b]))) @ right
                information[self.spans[a], self.spans[b]], information[self.spans[b], self.spans[a]] = block, block.T
        self.coefficient_covariance = np.linalg.pinv(information, hermitian=True)

    def _inverse(self, rotated: np.ndarray) -> np.ndarray:
        return mix_traits(self._axes, mix_traits(self._axes.T, rotated) * self._gains[:, :, None])

    def _regress(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """U'(r - X̃b) and b, for the complete-data coefficients b."""
        rotated = self._spectrum.rotate(residuals)
        weighted = self._inverse(rotated)
        scores = np.concatenate([design.T @ weighted[:, a] for a, design in enumerate(self._designs)])
        coefficients = self.coefficient_covariance @ scores
        for a, design in enumerate(self._designs):
            rotated[:, a] -= design @ coefficients[self.spans[a]]
        return rotated, coefficients

    def _precondition(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """r - X̃b, the complete-data solution for it, and b.

        X̃b has to leave the remainder as the iterations go. It never shrinks, and its rounding errors would derail them.
        """
        rotated, coefficients = self._regress(residuals)
        both = self._spectrum.unrotate(np.stack([rotated, self._inverse(rotated)], axis=1))
        both *= self._mask[:, None]
        return both[:, 0], both[:, 1], coefficients

    def solve(
        self,
        residuals: np.ndarray,
        kinship_times: Callable[[np.ndarray], np.ndarray] | None = None,
        tolerance: float = 1e-10,
    ) -> tuple[np.ndarray, np.ndarray]:
        """h and b for each system. `kinship_times` multiplies each system by its own K, in place of the spectrum's."""
        if kinship_times is None and self._mask.all():
            rotated, coefficients = self._regress(residuals)
            return self._spectrum.unrotate(self._inverse(rotated)), coefficients
        remainder, direction, coefficients = self._precondition(residuals * self._mask)
        times = kinship_times or self._spectrum.times
        weights, size = np.zeros_like(remainder), _inner(remainder, direction)
        goal = tolerance**2 * size
        for _ in range(_MAX_ITERATIONS):
            image = mix_traits(self._genetic, times(direction)) + mix_traits(self._environmental, direction)
            length = np.where(size > goal, size / np.maximum(_inner(direction, image), 1e-300), 0)
            weights += length * direction
            remainder -= length * image * self._mask
            remainder, update, more = self._precondition(remainder)
            coefficients += more
            size, previous = _inner(remainder, update), size
            if (size <= goal).all():
                break
            direction = update + np.where(size > goal, size / np.maximum(previous, 1e-300), 0) * direction
        return weights, coefficients


def _inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("itc,itc->c", left, right)
