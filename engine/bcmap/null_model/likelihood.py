"""The log-likelihood of the variance components (equation 2.31), and its derivatives.

With a centred K, equation 2.31 has no upper bound as Ve becomes singular. So no trait, and no weighted sum of traits,
may have a heritability above 0.99. That limit needs no constraint of its own: with δ' = 1 + 0.99(δ - 1) and
G = Vg / 0.99, δVg + Ve equals δ'G + E, and the limit is reached where E is singular. Here the parameters are G and E.

Derivatives refer to the canonical traits, in which G + E = I and G is diagonal. A gradient or a step is an array of
shape (2, traits, traits) that holds a symmetric matrix for G and one for E. No sum costs more than O(np²).
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import scipy.linalg

from bcmap.kernels.small_matrices import to_correlation
from bcmap.null_model.solver import Components
from bcmap.traits.equations import MAX_HERITABILITY

_MIN_POOL = 32


@dataclass(frozen=True)
class Rows:
    """The y_l of equation 2.30 and their δ'. Each stands for `counts` rows; `fixed` traits have total variance 1."""

    values: np.ndarray
    eigenvalues: np.ndarray
    counts: np.ndarray
    fixed: np.ndarray

    @classmethod
    def of(cls, rotated: np.ndarray, eigenvalues: np.ndarray, fixed: np.ndarray) -> "Rows":
        """Rows with one eigenvalue, as in families of one shape, are pooled into p with the same sums of products."""
        p = rotated.shape[1]
        _, group, sizes = np.unique(eigenvalues.round(12), return_inverse=True, return_counts=True)
        pooled = sizes >= max(_MIN_POOL, 2 * p)
        single, order, ends = ~pooled[group], np.argsort(group, kind="stable"), np.cumsum(sizes)
        parts = [(rotated[single], eigenvalues[single], np.ones(single.sum()))]
        for size, end in zip(sizes[pooled], ends[pooled], strict=True):
            members = order[end - size : end]
            triangle = np.asarray(np.linalg.qr(rotated[members], mode="r"))
            parts.append((triangle, np.full(p, eigenvalues[members[0]]), np.full(p, size / p)))
        values, eigenvalues, counts = (np.concatenate(part) for part in zip(*parts, strict=True))
        return cls(values, 1 + MAX_HERITABILITY * (eigenvalues - 1), counts, fixed)


@dataclass(frozen=True)
class Point:
    """G = B diag(shares) B' and E = B diag(1 - shares) B', where B is `loadings`."""

    shares: np.ndarray
    loadings: np.ndarray

    @classmethod
    def of(cls, pair: np.ndarray) -> "Point":
        shares, axes = scipy.linalg.eigh(pair[0], pair[0] + pair[1], check_finite=False)
        return cls(shares, (pair[0] + pair[1]) @ axes)

    @classmethod
    def at(cls, components: Components) -> "Point":
        """For total variances of 1."""
        genetic = components.genetic / MAX_HERITABILITY
        return cls.of(np.array([genetic, components.genetic + components.environmental - genetic]))

    @property
    def diagonals(self) -> np.ndarray:
        """The canonical G and E, shape (2, traits)."""
        return np.array([self.shares, 1 - self.shares])

    @property
    def pair(self) -> np.ndarray:
        """G and E."""
        return (self.loadings * self.diagonals[:, None]) @ self.loadings.T

    @property
    def variances(self) -> np.ndarray:
        return (self.loadings**2).sum(axis=1)

    @property
    def covariances(self) -> np.ndarray:
        """Vg and Ve, times the traits' variances."""
        return Point(MAX_HERITABILITY * self.shares, self.loadings).pair

    @property
    def components(self) -> Components:
        covariances = self.covariances
        genetic, environmental = np.clip(to_correlation(covariances), -1, 1)
        for correlation in (genetic, environmental):
            np.fill_diagonal(correlation, 1)
        return Components(np.diag(covariances[0]) / self.variances, genetic, environmental)

    def moved(self, step: np.ndarray) -> "Point":
        inner = Point.of(diagonal_pair(self.diagonals) + step)
        return Point(inner.shares, self.loadings @ inner.loadings)


def diagonal_pair(diagonals: np.ndarray) -> np.ndarray:
    return diagonals[:, :, None] * np.eye(diagonals.shape[1])


class Likelihood:
    """Equation 2.31 at one point."""

    def __init__(self, rows: Rows, point: Point) -> None:
        self.rows, self.point = rows, point
        self.precisions = 1 / (1 + np.outer(rows.eigenvalues - 1, point.shares))
        canonical = rows.values @ np.linalg.inv(point.loadings).T
        self.weighted = canonical * self.precisions
        constant = len(point.shares) * np.log(2 * np.pi) + 2 * np.linalg.slogdet(point.loadings)[1]
        determinants = rows.counts.sum() * constant - (rows.counts @ np.log(self.precisions)).sum()
        self.value = -float(determinants + np.vdot(canonical, self.weighted)) / 2

    def _products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The sums over rows of δ'xy' and of xy'."""
        return np.array([(left.T * self.rows.eigenvalues) @ right, left.T @ right])

    @cached_property
    def gradient(self) -> np.ndarray:
        """Half the left side of equation 2.26, for each entry of G and E."""
        traces = np.array([self.rows.counts * self.rows.eigenvalues, self.rows.counts]) @ self.precisions
        return (self._products(self.weighted, self.weighted) - diagonal_pair(traces)) / 2

    @cached_property
    def information(self) -> np.ndarray:
        """Equation 2.52, shape (3, traits, traits).

        Each entry of G is coupled only to the same entry of E. The layers are G with G, G with E, and E with E.
        """
        weights = (self.rows.counts * self.rows.eigenvalues**power / 2 for power in (2, 1, 0))
        return np.array([(self.precisions.T * weight) @ self.precisions for weight in weights])

    def curvature(self, step: np.ndarray) -> np.ndarray:
        """Minus the Hessian, times `step`."""
        change = (self.weighted @ step[0]) * self.rows.eigenvalues[:, None] + self.weighted @ step[1]
        products = self._products(change * self.precisions, self.weighted)
        return (products + products.mT) / 2 - self.information[:2] * step[0] - self.information[1:] * step[1]


class InverseInformation:
    """The inverse of the Fisher information plus `extra` on its diagonal, over steps that keep fixed variances."""

    def __init__(self, likelihood: Likelihood, extra: np.ndarray | None = None) -> None:
        genetic, self._mixed, environmental = likelihood.information
        self._diagonal = np.array([genetic, environmental]) + (0 if extra is None else extra)
        product = self._diagonal[0] * self._diagonal[1]
        self._determinant = np.maximum(product - self._mixed**2, 1e-15 * product)
        loadings = likelihood.point.loadings[likelihood.rows.fixed]
        normals = np.repeat((loadings[:, :, None] * loadings[:, None, :])[:, None], 2, axis=1)
        shape = len(normals), product.size * 2
        self._normals, images = normals.reshape(shape), self._unconstrained(normals).reshape(shape)
        self._multipliers = np.linalg.solve(self._normals @ images.T, images)

    def _unconstrained(self, gradient: np.ndarray) -> np.ndarray:
        return (self._diagonal[::-1] * gradient - self._mixed * gradient[..., ::-1, :, :]) / self._determinant

    def free_part(self, gradient: np.ndarray) -> np.ndarray:
        """`gradient` less its pull on the fixed variances."""
        return gradient - (self._multipliers @ gradient.ravel() @ self._normals).reshape(gradient.shape)

    def times(self, gradient: np.ndarray) -> np.ndarray:
        return self._unconstrained(self.free_part(gradient))


def _beyond_normal(likelihood: Likelihood, step: np.ndarray, residuals: np.ndarray) -> float:
    """What the fourth moments of binary `residuals` add to the variance of the score along `step`.

    The fitted intercepts take away the part that is linear in them.
    """
    rows, precisions = likelihood.rows, likelihood.precisions
    own = sum((precisions.T * rows.counts * rows.eigenvalues ** (1 - k)) @ precisions * step[k] for k in range(2))
    canonical = residuals @ np.linalg.inv(likelihood.point.loadings).T
    own /= 2 * len(residuals)
    terms, normal = np.vecdot(canonical @ own, canonical), own @ canonical.T @ canonical / len(residuals)
    design = np.column_stack([np.ones(len(terms)), residuals[:, rows.fixed]])
    terms -= design @ np.linalg.lstsq(design, terms)[0]
    return max(terms @ terms - 2 * len(terms) * np.trace(normal @ normal), 0)


def standard_errors(likelihood: Likelihood, residuals: np.ndarray | None = None) -> Components:
    """Of D, Cg and Ce, from the inverse of equation 2.52 over these and the variances that are not fixed.

    With the people's `residuals`, the correlations' allow for traits that are binary.
    """
    point, inverse = likelihood.point, InverseInformation(likelihood)
    covariances, loadings = point.covariances, point.loadings

    def error(genetic: np.ndarray, environmental: np.ndarray, people: np.ndarray | None = None) -> float:
        """For a function with these gradients in the canonical Vg and Ve."""
        gradient = np.array([MAX_HERITABILITY * genetic + (1 - MAX_HERITABILITY) * environmental, environmental])
        step = inverse.times(gradient)
        excess = 0 if people is None else _beyond_normal(likelihood, step, people)
        return float(np.sqrt(max(np.vdot(gradient, step), 0) + excess))

    heritability, correlations = np.empty(len(loadings)), np.zeros_like(covariances)
    for a, (row, variance) in enumerate(zip(loadings, point.variances, strict=True)):
        square, share = np.outer(row, row) / variance, covariances[0, a, a] / variance
        heritability[a] = error((1 - share) * square, -share * square)
    for k, covariance in enumerate(covariances):
        scaled, correlation = loadings / np.sqrt(np.diag(covariance))[:, None], to_correlation(covariance)
        for a, b in combinations(range(len(loadings)), 2):
            two, r = scaled[[a, b]], correlation[a, b]
            slope = two.T @ np.array([[-r, 1], [1, -r]]) @ two / 2
            correlations[k, a, b] = correlations[k, b, a] = error((1 - k) * slope, k * slope, residuals)
    return Components(heritability, *correlations)
