"""Score weights given polygenic predictions, with the relatives' variance fitted to what those leave.

A prediction is subtracted on the working scale, so a binary trait's effects stay averages over the population. One
that was fitted in the same people absorbs a share of every effect. By Stein's identity, weights h that stand for the
score of the traits' density have E h'r = n for the residuals r, and a score's mean is then its variance times the
effect. So the weights are scaled to have the h'r of the model without a prediction.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np

from bcmap.kinship.eigen import Eigendecomposition
from bcmap.null_model.correlation import comparable_pairs, residual_correlation
from bcmap.null_model.fit import NullFit
from bcmap.null_model.solver import Components, Solver
from bcmap.polygenic.base import Prediction
from bcmap.traits.equations import maximise

_STEP = 0.02  # Of the heritability that is left, so that most groups share their solvers.
_BINS_PER_UNIT = 4096  # Of the eigenvalues of Φ.


def weights_given(fit: NullFit, predictions: list[Prediction], n_groups: int) -> Iterator[tuple[np.ndarray, ...]]:
    """As `assemble_score_model` takes them."""
    data, heritability, sd = fit.data, fit.marginal.components.heritability.copy(), np.ones(len(predictions))
    residuals, roots = data.residuals(fit.marginal.coefficients, fit.marginal.variances)
    offsets = {a: one.offsets for a, one in enumerate(predictions) if one.offsets is not None}
    fits = {a: _variance_fit(data.eigen.subset(data.observed[:, a]), roots[data.observed[:, a], a]) for a in offsets}
    designs = data.rotated_designs(roots)

    def left_by(group: int) -> np.ndarray:
        rest = residuals.copy()
        for a in offsets:
            rest[:, a] -= roots[:, a] * offsets[a][group]
        return rest

    correlation = residual_correlation(
        left_by(0), data.observed, comparable_pairs(data.outcomes(fit.marginal.coefficients), data.observed)
    )
    target = np.vecdot(fit.marginal.score_weights(data)[1][:, :, 0].T, residuals.T)

    @lru_cache(4)
    def solvers(*shares: float) -> list[Solver]:
        both = (Components(np.array(shares), one, one) for one in (correlation, np.eye(len(sd))))
        return [Solver(data.eigen, components, data.observed, designs) for components in both]

    for rest in map(left_by, range(n_groups + 1)):
        for a in offsets:
            share, variance = fits[a](rest[data.observed[:, a], a])
            heritability[a], sd[a] = share // _STEP * _STEP, np.sqrt(variance)
        joint, marginal = (solver.solve((rest / sd)[:, :, None])[0][:, :, 0] for solver in solvers(*heritability))
        scale = target / np.vecdot(marginal.T, residuals.T)
        yield joint * scale * roots / data.trait_sd, joint * scale, marginal * scale * roots / data.trait_sd


def _variance_fit(eigen: Eigendecomposition, covariate: np.ndarray) -> Callable[[np.ndarray], tuple[float, float]]:
    """A function from values to the heritability and variance that `Quantitative.fit` gives with this one covariate.

    It sums once over eigenvalues that are nearly equal, so the search does not grow with the number of samples.
    """
    _, bins, counts = np.unique(np.rint(eigen.values * _BINS_PER_UNIT), return_inverse=True, return_counts=True)
    x, excess, n = eigen.rotate(covariate), np.bincount(bins, eigen.values) / counts - 1, len(bins)
    xx, ends = np.bincount(bins, x * x), np.sort(eigen.values)[[0, 1, -1]]

    def fit(values: np.ndarray) -> tuple[float, float]:
        y = eigen.rotate(values)
        xy, yy = np.bincount(bins, x * y), np.bincount(bins, y * y)

        def squares_at(h: float) -> tuple[np.ndarray, np.ndarray]:
            weights = 1 / (1 + h * excess)
            slope = weights @ xy / (weights @ xx)
            return weights, weights * (yy - 2 * slope * xy + slope**2 * xx)

        def profile(h: float) -> tuple[float, float]:
            weights, squares = squares_at(h)
            height = counts @ np.log(weights) - n * np.log(squares.sum())
            return height, (excess * weights) @ (n * squares / squares.sum() - counts)

        heritability = maximise(profile, ends)
        return heritability, float(squares_at(heritability)[1].sum() / n)

    return fit
