"""Score weights given polygenic predictions, with the relatives' variance fitted to what those leave.

A prediction is subtracted on the working scale, so a binary trait's effects stay averages over the population. One
that was fitted in the same people absorbs a share of every effect. By Stein's identity, weights h that stand for the
score of the traits' density have E h'r = n for the residuals r, and a score's mean is then its variance times the
effect. So the weights are scaled to have the h'r of the model without a prediction.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bcmap.null_model.correlation import comparable_pairs, residual_correlation
from bcmap.null_model.fit import NullFit
from bcmap.null_model.solver import Components
from bcmap.polygenic.base import Prediction
from bcmap.traits import FAMILIES


def weights_given(fit: NullFit, predictions: list[Prediction], n_groups: int) -> Iterator[tuple[np.ndarray, ...]]:
    """As `assemble_score_model` takes them."""
    data, p = fit.data, len(predictions)
    residuals, roots = data.residuals(fit.marginal.coefficients, fit.marginal.variances)
    predicted = [(a, one.offsets) for a, one in enumerate(predictions) if one.offsets is not None]
    typical, heritability, sd = residuals.copy(), fit.marginal.components.heritability.copy(), np.ones(p)
    for a, offsets in predicted:
        members = data.observed[:, a]
        typical[:, a] -= roots[:, a] * offsets[1:].mean(axis=0)
        design = (data.designs[a].matrix(data.covariates) * roots[:, a, None])[members]
        left = FAMILIES["quantitative"].fit(typical[members, a], design, data.eigen.subset(members), None)
        heritability[a], sd[a] = left.heritability, np.sqrt(left.variance)
    correlation = residual_correlation(
        typical, data.observed, comparable_pairs(data.traits, data.observed, data.fixed_variance)
    )
    joint = data.solver(Components(heritability, correlation, correlation), roots)
    marginal = data.solver(replace(fit.marginal.components, heritability=heritability), roots)
    target = np.vecdot(fit.marginal.score_weights(data)[1][:, :, 0].T, residuals.T)
    for group in range(n_groups + 1):
        rest = residuals.copy()
        for a, offsets in predicted:
            rest[:, a] -= roots[:, a] * offsets[group]
        together, alone = (solver.solve((rest / sd)[:, :, None])[0][:, :, 0] for solver in (joint, marginal))
        scale = target / np.vecdot(alone.T, residuals.T)
        yield together * scale * roots / data.trait_sd, together * scale, alone * scale * roots / data.trait_sd
