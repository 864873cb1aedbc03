"""One trait's predictor, a pass at a time: priors compete on held-out families, and the best is fitted for each group.

The state after each pass is stored, so a pass is one task on any worker and an interrupted fit goes on from there.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bcmap.polygenic.predictor.chunks import ALPHAS, MarkerSummary, heritability_shares
from bcmap.polygenic.predictor.variational import Design, Priors, one_pass
from bcmap_storage.locations import Location
from bcmap_storage.zarr_io.arrays import is_group, load_arrays, save_arrays

# The multiple of the first estimate of h², the share of effects that are large, and the share of h² in the others.
GRID = np.array(
    [
        *[(1, 0.5, 0.5), (1, 0.1, 0.1), (1, 0.05, 0.3), (1, 0.02, 0.1), (1, 0.01, 0.4), (1, 0.002, 0.1)],
        *[(0.5, 0.5, 0.5), (0.5, 0.05, 0.1), (0.5, 0.005, 0.1), (0.25, 0.001, 0.1), (1.6, 0.2, 0.3), (1.6, 0.02, 0.3)],
    ]
)
_H2_RANGE = 0.005, 0.8
_CHOICE_PASSES, _LOCO_PASSES = (2, 8), (3, 8)
_LEAST_GAIN = 0.002  # In held-out R², for another pass.
_LEAST_MOVE = 0.005  # In the variance of the prediction.
_LEAST_Z = 2.5  # Of the held-out correlation, for the predictor to be used.

State = tuple[dict[str, np.ndarray], dict[str, Any]]


@dataclass(frozen=True)
class Target:
    """A trait as weighted least squares. The weighted variance of `response` is 1, and `weights` average 1."""

    response: np.ndarray
    weights: np.ndarray
    h2: float
    alpha: float
    folder: Location

    def latest(self) -> State | None:
        done = [int(name) for name in self.folder.children() if is_group(self.folder / name)]
        return load_arrays(self.folder / str(max(done))) if done else None


@dataclass(frozen=True)
class Job:
    design: Design
    covariates: np.ndarray
    held_out: np.ndarray
    targets: list[Target]


def first_estimates(summary: MarkerSummary, trait: int, n: float) -> tuple[float, float]:
    """h² and α from E χ² = 1 + n h² ℓ, for the LD score ℓ."""
    usable = np.isfinite(summary.z[:, trait])
    excess, expected = summary.z[usable, trait, None] ** 2 - 1, n * summary.ld_scores[usable]
    weights = 1 / expected.mean(axis=1, keepdims=True)  # Markers in LD repeat each other.
    h2 = np.clip(np.sum(weights * excess, axis=0) / np.sum(weights * expected, axis=0), *_H2_RANGE)
    fitted = 1 + h2 * expected
    best = np.argmin(np.sum(weights * (np.minimum((excess + 1) / fitted, 30) + np.log(fitted)), axis=0))
    return float(h2[best]), float(ALPHAS[best])


def advance(job: Job, trait: int) -> bool:
    """Make one more pass, unless the trait is done. Returns whether it then is."""
    target, design = job.targets[trait], job.design
    arrays, facts = target.latest() or _begin(job, target)
    if facts["stage"] == "done":
        return True
    choosing, effects, residuals = facts["stage"] == "choice", arrays["effects"], arrays["residuals"]
    grid = GRID if choosing else GRID[[facts["prior"]] * len(effects)]
    left_out = np.full(len(grid), -1) if choosing else np.arange(len(grid)) - 1
    priors = Priors(np.clip(target.h2 * grid[:, 0], *_H2_RANGE), grid[:, 1].copy(), grid[:, 2].copy(), left_out)
    weights = target.weights * ~(job.held_out & choosing)
    shares = heritability_shares(design.chunks.grm.markers.frequency, target.alpha)
    moved = one_pass(design, shares, priors, weights, effects, residuals)
    _adjust(residuals, job.covariates, weights)
    facts |= {"number": facts["number"] + 1, "passes": facts["passes"] + 1}
    if choosing:
        arrays, facts = _judged(job, target, arrays, facts)
    elif facts["passes"] >= _LOCO_PASSES[int(moved.max() > _LEAST_MOVE)]:
        facts["stage"] = "done"
    save_arrays(target.folder / str(facts["number"]), arrays, facts)
    (target.folder / str(facts["number"] - 1)).delete()
    return bool(facts["stage"] == "done")


def _adjust(residuals: np.ndarray, covariates: np.ndarray, weights: np.ndarray) -> None:
    """Take out the weighted regression on the covariates."""
    weighted = covariates.T * weights
    to_coefficients = np.linalg.pinv(weighted @ covariates, 1e-10, hermitian=True)
    for row in residuals:
        row -= covariates @ (to_coefficients @ (weighted @ row))


def _begin(job: Job, target: Target) -> State:
    residuals = np.tile(target.response.astype(np.float32), (len(GRID), 1))
    _adjust(residuals, job.covariates, target.weights * ~job.held_out)
    arrays: dict[str, np.ndarray] = {
        "effects": np.zeros((len(GRID), len(job.design.regression))),
        "residuals": residuals,
    }
    return arrays, {"stage": "choice", "number": 0, "passes": 0, "r2": 0.0}


def is_useful(r2: float, products: np.ndarray) -> bool:
    """Given the held-out people's products of trait and prediction."""
    return bool(r2 > 0 and products.sum() > _LEAST_Z * np.linalg.norm(products))


def _judged(job: Job, target: Target, arrays: dict[str, np.ndarray], facts: dict[str, Any]) -> State:
    """The state after a pass of the choice: more of it, or the start of the LOCO fits, or no predictor."""
    plain = target.response[None].copy()
    _adjust(plain, job.covariates, target.weights * ~job.held_out)
    weights, plain, left = target.weights[job.held_out], plain[0, job.held_out], arrays["residuals"][:, job.held_out]
    r2 = 1 - left**2 @ weights / max(plain**2 @ weights, 1e-300)
    best, gain = int(r2.argmax()), r2.max() - facts["r2"]
    facts |= {"r2": float(r2[best]), "prior": best}
    if facts["passes"] < _CHOICE_PASSES[int(gain > _LEAST_GAIN)]:
        return arrays, facts
    if not is_useful(r2[best], weights * plain * (plain - left[best])):
        return {}, facts | {"stage": "done"}
    copies = [best] * (job.design.group_of_marker.max() + 2)
    arrays = {name: values[copies] for name, values in arrays.items()}
    _adjust(arrays["residuals"], job.covariates, target.weights)
    return arrays, facts | {"stage": "loco", "passes": 0}
