"""One pass of variational Bayes over the markers, for several models of one trait at once.

The trait and the markers have variance 1. An effect is N(0, large) with a small probability, and else N(0, small).
Each chunk takes the exact weighted gradient X'Wr. The unweighted Gram matrix, which all traits share, only says how
far to step, so a trait's weights, its missing values and the held-out people cost nothing.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bcmap.kernels.jit import vector_kernel
from bcmap.kernels.packed import multiply_digits
from bcmap.kernels.projection import empty_digits
from bcmap.kernels.residuals import MAX_MARKERS, Tiles, tiled, untiled, update_residuals
from bcmap.kernels.simd import TILE_DIGITS
from bcmap.polygenic.predictor.chunks import Chunks, adjusted_gram

_SWEEPS = 5
_NEGLIGIBLE = 1e-4  # Of a small effect's posterior variance, for a step's square.
_STIFF = 1.3  # Steps shrink where the weighted curvature is more than this times the Gram matrix's.


class Priors(NamedTuple):
    """For each model: the heritability, the share of effects that are large, and the share of it in the others.

    `left_out` is the LOCO group that has no effects, or -1.
    """

    h2: np.ndarray
    large: np.ndarray
    in_small: np.ndarray
    left_out: np.ndarray


@dataclass(frozen=True)
class Design:
    """`ancestry` (axes, samples) starts with the intercept. Markers are taken less their `regression` on it."""

    chunks: Chunks
    ancestry: np.ndarray
    regression: np.ndarray
    group_of_marker: np.ndarray


def one_pass(
    design: Design, shares: np.ndarray, priors: Priors, weights: np.ndarray, effects: np.ndarray, residuals: np.ndarray
) -> np.ndarray:
    """Update `effects` (models, markers), per allele, and `residuals` (models, samples). `shares`, shaped as the
    effects, are of h².

    Returns how far each model's prediction moved, as a variance.
    """
    view, (n_models, n) = design.chunks.view, residuals.shape
    residual_tiles, weight_tiles, ancestry = (
        tiled(v, view.slots, view.n_slots) for v in (residuals, weights[None], design.ancestry)
    )
    tiles, digits = Tiles(residual_tiles, weight_tiles[:, 0], ancestry), empty_digits(n_models, view.width)
    changes, units = np.zeros((len(digits) * TILE_DIGITS, MAX_MARKERS), np.int8), np.zeros((2, n_models), np.float32)
    units[1], shifts = (
        np.abs(residuals * weights).max(axis=1) / 100,
        np.zeros((n_models, len(design.ancestry)), np.float32),
    )
    sums = update_residuals(np.empty((0, view.width), np.uint8), changes, units, shifts, tiles, digits)
    lost = np.array(
        [row[design.group_of_marker == group].sum() for row, group in zip(shares, priors.left_out, strict=True)]
    )
    precision, curvatures, moved = (
        weights.sum() / (1 - priors.h2 * (1 - lost)),
        np.full((2, n_models), 1e-9),
        np.zeros(n_models),
    )
    for markers, rows, gram in design.chunks.with_grams():
        regression, size = design.regression[markers], len(rows)
        correlation, scale = adjusted_gram(gram, regression, n)
        products = multiply_digits(rows, np.arange(size), digits, n_models)[:, :n_models].T
        gradient = (products - sums[:, :-1] @ regression.T) * units[1, :, None]
        used = (design.group_of_marker[markers] != priors.left_out[:, None]) & (scale > 0)
        before = effects[:, markers] / np.where(scale > 0, scale, 1)
        after, slopes = before.copy(), (gradient * scale / weights.sum()).astype(np.float32, order="C")
        _sweep(correlation, slopes, after, used, shares[:, markers].copy(), priors, precision)
        steps = (
            (after - before) * scale * np.where(used, np.minimum(_STIFF * curvatures[0] / curvatures[1], 1)[:, None], 1)
        )
        units[0] = np.maximum(np.abs(steps).max(axis=1) / 127, 1e-30)
        changes[:n_models, :size], changes[:, size:] = np.rint(steps / units[0, :, None]), 0
        steps = changes[:n_models, :size] * units[0, :, None].astype(float)
        effects[:, markers] += steps
        squares, sums = (
            sums[:, -1],
            update_residuals(rows, changes, units, (steps @ regression).astype(np.float32), tiles, digits),
        )
        standard = (steps / np.where(scale > 0, scale, 1)).astype(np.float32)
        foreseen = np.vecdot(standard @ correlation, standard)
        found = np.maximum(sums[:, -1] - squares + 2 * np.vecdot(steps, gradient), 0) / weights.sum()
        curvatures, moved = 0.7 * curvatures + np.array([foreseen, found]) + 1e-9, moved + foreseen
    residuals[:] = untiled(tiles.residuals, view.slots)
    return moved


@vector_kernel
def _sweep(
    correlation: np.ndarray,
    slopes: np.ndarray,
    effects: np.ndarray,
    used: np.ndarray,
    shares: np.ndarray,
    priors: Priors,
    precision: np.ndarray,
) -> None:
    """Set each effect in turn to its posterior mean given the others. `slopes` are the residual's on each marker."""
    size = len(correlation)
    kept_large, kept_small, odds = np.empty(size), np.empty(size), np.empty(size)
    for model in range(len(effects)):
        p, variance, slope = priors.large[model], 1 / precision[model], slopes[model]
        for j in range(size):
            large = priors.h2[model] * shares[model, j] * (1 - priors.in_small[model]) / p
            small = priors.h2[model] * shares[model, j] * priors.in_small[model] / (1 - p)
            kept_large[j], kept_small[j] = large / (large + variance), small / (small + variance)
            odds[j] = (1 - p) / p * math.sqrt((variance + large) / (variance + small))
        for _ in range(_SWEEPS):
            moved = 0.0
            for j in range(size):
                estimate, mean = effects[model, j] + slope[j], 0.0
                if used[model, j]:
                    evidence = estimate**2 * precision[model] * (kept_large[j] - kept_small[j]) / 2
                    chance = 1 / (1 + odds[j] * math.exp(-evidence))
                    mean = estimate * (chance * kept_large[j] + (1 - chance) * kept_small[j])
                change = np.float32(mean - effects[model, j])
                if used[model, j] and change * change < _NEGLIGIBLE * kept_small[j] * variance:
                    continue
                effects[model, j] += change
                moved += float(change * change)
                for i in range(size):
                    slope[i] -= change * correlation[j, i]
            if moved < 0.02 * variance:
                break
