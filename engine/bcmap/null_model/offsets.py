"""Score weights given polygenic predictions, with the relatives' variance fitted to what those leave.

A prediction is subtracted on the working scale, so a binary trait's effects stay averages over the population. One
that was fitted in the same people absorbs a share of every effect. By Stein's identity, weights h that stand for the
score of the traits' density have E h'r = n for the residuals r, and a score's mean is then its variance times the
effect. So the weights are scaled to have the h'r of the model without a prediction.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from bcmap.null_model.correlation import comparable_pairs, residual_correlation
from bcmap.null_model.fit import NullFit
from bcmap.null_model.solver import Components, Solver
from bcmap.polygenic.base import Prediction
from bcmap.traits import FAMILIES

_STEP = 0.02  # Of the heritability that is left, so that most groups share their solvers.


def weights_given(fit: NullFit, predictions: list[Prediction], n_groups: int) -> Iterator[tuple[np.ndarray, ...]]:
    """As `assemble_score_model` takes them."""
    data, heritability, sd = fit.data, fit.marginal.components.heritability.copy(), np.ones(len(predictions))
    residuals, roots = data.residuals(fit.marginal.coefficients, fit.marginal.variances)
    offsets = {a: one.offsets for a, one in enumerate(predictions) if one.offsets is not None}
    eigens = {a: data.eigen.subset(data.observed[:, a]) for a in offsets}

    def left_by(group: int) -> np.ndarray:
        rest = residuals.copy()
        for a in offsets:
            rest[:, a] -= roots[:, a] * offsets[a][group]
        return rest

    correlation = residual_correlation(
        left_by(0), data.observed, comparable_pairs(data.traits, data.observed, data.fixed_variance)
    )
    target = np.vecdot(fit.marginal.score_weights(data)[1][:, :, 0].T, residuals.T)

    @lru_cache(1)
    def solvers(*shares: float) -> list[Solver]:
        return [data.solver(Components(np.array(shares), one, one), roots) for one in (correlation, np.eye(len(sd)))]

    for rest in map(left_by, range(n_groups + 1)):
        for a in offsets:
            members = data.observed[:, a]
            left = FAMILIES["quantitative"].fit(rest[members, a], roots[members, a, None], eigens[a], None)
            heritability[a], sd[a] = left.heritability // _STEP * _STEP, np.sqrt(left.variance)
        joint, marginal = (solver.solve((rest / sd)[:, :, None])[0][:, :, 0] for solver in solvers(*heritability))
        scale = target / np.vecdot(marginal.T, residuals.T)
        yield joint * scale * roots / data.trait_sd, joint * scale, marginal * scale * roots / data.trait_sd
