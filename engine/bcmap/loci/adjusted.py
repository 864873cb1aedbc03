"""LD after the covariates, which is the correlation of the variants' scores."""

from dataclasses import replace

import numpy as np

from bcmap.kernels.blocks import SampleGroups, block_of
from bcmap.kernels.decode import Decoder
from bcmap.kernels.small_matrices import orthonormaliser
from bcmap.loci.panel import Panel
from bcmap_storage.genotypes.calls import MISSING_CALL

_TILE_VALUES = 1 << 21
_LEAST_TILE = 512
_RIDGE = 1e-6  # For a covariate that does not vary among those with a call.


def adjusted_ld(
    panel: Panel, people: np.ndarray, covariates: np.ndarray, weights: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The correlations of the panel's variants, and their products (variants, columns) with `values`.

    A variant is its residual from the regression on the `covariates` among those with a call, and 0 for the others,
    scaled to a mean square of 1. `people` index the fit's, and each counts in these with one of `weights`.
    """
    rows, slots = panel.read(np.arange(m := len(panel.variants.rows))), panel.slots[people]
    roots = np.sqrt(weights / weights.mean())[:, None]
    basis = roots * np.column_stack([np.full(len(people), len(people) ** -0.5), covariates])
    basis = basis @ orthonormaliser(basis.T @ basis, 1e-9)
    block, step = block_of(rows, SampleGroups(replace(panel.view, slots=slots))), max(_TILE_VALUES // m, _LEAST_TILE)
    decoder, tiles = Decoder(rows, block.sums.mean, 1.0), [slice(i, i + step) for i in range(0, len(people), step)]
    coefficients, weighted = np.zeros((basis.shape[1], m)), (basis * roots).astype(np.float32)
    for tile in tiles:
        coefficients += (weighted[tile].T @ decoder.tile(slots[tile]))[:, :m]
    lacking = np.flatnonzero(block.sums.called[:, 0] < len(people))
    for variant in lacking.tolist():
        absent = basis[block.carriers(np.array([variant]), np.array([MISSING_CALL])).people]
        gram = (1 + _RIDGE) * np.eye(basis.shape[1]) - absent.T @ absent
        coefficients[:, variant] = np.linalg.solve(gram, coefficients[:, variant])
    called = Decoder(rows, np.full(m, -1.0), 1.0) if len(lacking) else None  # It gives 0 only for a missing call.
    gram, products = np.zeros((m, m)), np.zeros((m, values.shape[1]))
    for tile in tiles:
        residuals = decoder.tile(slots[tile])[:, :m] - np.matmul(basis[tile] / roots[tile], coefficients, dtype="f")
        if called:
            residuals *= called.tile(slots[tile])[:, :m] > 0
        products += residuals.T @ values[tile].astype(np.float32)
        residuals *= roots[tile].astype(np.float32)
        gram += residuals.T @ residuals
    norms = np.sqrt(np.maximum(gram.diagonal(), 1e-30))
    gram /= norms
    gram /= norms[:, None]
    np.fill_diagonal(gram, 1)
    return np.clip(gram, -1, 1, out=gram), products / norms[:, None] * len(people) ** 0.5
