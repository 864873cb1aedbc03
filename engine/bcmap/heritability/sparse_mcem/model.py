"""The data with covariates removed, and the Gaussian model that remains once the causal variants are known."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from bcmap.errors import AnalysisError
from bcmap.heritability.problem import TraitData
from bcmap.heritability.sparse_mcem.kernels import tridiagonal_terms

BLOCK_ROWS = 512
_FEWEST_DEGREES = 10
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class Data:
    """The trait and the genotypes as residuals on the design, the trait divided by `unit` to a variance of 1.

    Attributes
    ----------
    degrees
        Samples less coefficients.
    norms : (variants,)
        Each row's sum of squares.
    trait_loadings, loadings : (coefficients,) and (variants, coefficients)
        The least-squares coefficients that were removed.
    orders
        Two orders in which variants in LD lie close together, each with its inverse: as given, and by the strength of
        their association with the trait.
    """

    values: np.ndarray
    genotypes: np.ndarray
    norms: np.ndarray
    degrees: int
    unit: float
    trait_loadings: np.ndarray
    loadings: np.ndarray
    orders: tuple[tuple[np.ndarray, np.ndarray], ...]

    @classmethod
    def of(cls, problem: TraitData, genotypes: np.ndarray) -> "Data":
        """Overwrites `genotypes`."""
        design, genotypes = problem.design, np.require(genotypes, np.float32, ["C", "W"])
        degrees = len(design) - design.shape[1]
        if degrees < _FEWEST_DEGREES:
            raise AnalysisError(
                f"{problem.trait} has {len(design)} samples for {design.shape[1]} coefficients; sparse-mcem needs at "
                f"least {_FEWEST_DEGREES} more samples than coefficients"
            )
        solver = np.linalg.pinv(design)
        trait_loadings = solver @ problem.values
        values = problem.values - design @ trait_loadings
        unit = float(np.sqrt(values @ values / degrees))
        if np.ptp(problem.values) == 0 or unit <= _NEGLIGIBLE * problem.values.std():
            raise AnalysisError(f"{problem.trait} does not vary once the covariates are accounted for")
        loadings, norms = np.empty((len(genotypes), len(solver))), np.empty(len(genotypes))
        for start in range(0, len(genotypes), BLOCK_ROWS):
            rows = slice(start, start + BLOCK_ROWS)
            loadings[rows] = genotypes[rows] @ solver.T
            genotypes[rows] -= loadings[rows] @ design.T
            norms[rows] = np.square(genotypes[rows], dtype=float).sum(axis=1)
        if not np.isfinite(norms).all():
            raise AnalysisError("sparse-mcem needs genotypes without missing or infinite values")
        if not (norms > _NEGLIGIBLE * degrees).any():
            raise AnalysisError(f"no variant varies among the samples of {problem.trait}, given the covariates")
        values = (values / unit).astype(np.float32)
        given, ranked = np.arange(len(norms)), np.argsort(np.abs(genotypes @ values), kind="stable")
        orders = (given, given), (ranked, np.argsort(ranked))
        return cls(values, genotypes, norms, degrees, unit, trait_loadings, loadings, orders)


class CausalModel:
    """y ~ N(0, σe² (I + rG)), where G = Z'Z / k for the k causal rows Z, and r = h² / (1 - h²).

    The algebra uses the smaller of Z'Z and ZZ'.
    """

    def __init__(self, data: Data, causal: np.ndarray) -> None:
        self._data, self._causal = data, causal
        self._few = len(causal) < len(data.values)
        if self._few:
            self._rows = data.genotypes[causal].astype(float)
            self._gram = self._rows @ self._rows.T
        else:
            self._gram = np.zeros((len(data.values),) * 2)
            for start in range(0, len(causal), 4 * BLOCK_ROWS):
                rows = data.genotypes[causal[start : start + 4 * BLOCK_ROWS]]
                self._gram += rows.T @ rows
        self._gram /= len(causal)

    def likelihood(self, h2: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At each h²: the log restricted likelihood, σe² integrated out and up to a constant, and y'(I + rG)⁻¹y.

        Reducing [[0, b'], [b, G]] to tridiagonal form turns b into a multiple of the first axis, so no eigenvector is
        needed and each h² costs one pass over the diagonal.
        """
        values, ratios, size = self._data.values.astype(float), h2 / (1 - h2), len(self._gram) + 1
        bordered = np.zeros((size, size), order="F")
        bordered[1:, 0], bordered[1:, 1:] = self._rows @ values if self._few else values, self._gram.T
        _, diagonal, beside, _, _ = lapack.dsytrd(bordered, lower=True, lwork=32 * size, overwrite_a=True)
        log_determinants, corners = np.empty_like(ratios), np.empty_like(ratios)
        tridiagonal_terms(diagonal[1:], beside[1:], ratios, log_determinants, corners)
        forms = beside[0] ** 2 * corners
        if self._few:
            forms = values @ values - ratios / len(self._causal) * forms
        return -0.5 * (log_determinants + self._data.degrees * np.log(forms)), forms

    def draw_effects(self, h2: float, noise: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A joint posterior draw of the effects, and its residual: a prior draw, corrected by what it leaves of y."""
        values, count, ratio = self._data.values, len(self._causal), h2 / (1 - h2)
        effects = rng.normal(0, np.sqrt(ratio * noise / count), count)
        left = values - self._genetic_values(effects) - rng.normal(0, np.sqrt(noise), len(values))
        system = ratio * self._gram
        system.flat[:: len(system) + 1] += 1
        factor = scipy.linalg.cho_factor(system.T, lower=True, overwrite_a=True, check_finite=False)
        if self._few:
            effects += ratio / count * scipy.linalg.cho_solve(factor, self._rows @ left, check_finite=False)
        else:
            solved = scipy.linalg.cho_solve(factor, left, check_finite=False).astype(np.float32)
            effects += ratio / count * (self._data.genotypes @ solved)[self._causal]
        return effects, (values - self._genetic_values(effects)).astype(np.float32)

    def _genetic_values(self, effects: np.ndarray) -> np.ndarray:
        if self._few:
            return effects @ self._rows
        everywhere = np.zeros(len(self._data.norms), np.float32)
        everywhere[self._causal] = effects
        return everywhere @ self._data.genotypes
