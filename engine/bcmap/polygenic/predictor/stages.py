"""One trait's predictor, a pass at a time.

In the stage `choice`, priors compete on held-out families. In `sharing`, the best tries giving more variance to the
markers that correlated traits use. In `loco`, the winner is fitted on everyone for each group. The state after each
pass is stored, so a pass is one task on any worker and an interrupted fit goes on from there. A trait with
an earlier fit keeps that fit's prior, and has only the last stage.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bcmap.polygenic.predictor.chunks import ALPHAS, MarkerSummary, heritability_shares
from bcmap.polygenic.predictor.variational import Design, Priors, one_pass
from bcmap_storage.locations import Location
from bcmap_storage.zarr_io.arrays import Array, group_attributes, is_group, load_arrays, save_arrays

# The multiple of the first estimate of h², the share of effects that are large, and the share of h² in the others.
GRID = np.array(
    [
        *[(1, 0.5, 0.5), (1, 0.1, 0.1), (1, 0.05, 0.3), (1, 0.02, 0.1), (1, 0.01, 0.4), (1, 0.002, 0.1)],
        *[(0.5, 0.5, 0.5), (0.5, 0.05, 0.1), (0.5, 0.005, 0.1), (0.25, 0.001, 0.1), (1.6, 0.2, 0.3), (1.6, 0.02, 0.3)],
    ]
)
BORROWED = np.array([0.25, 0.5, 0.75])  # Shares of the prior variance that follow the other traits.
_H2_RANGE = 0.005, 0.8
_CHOICE_PASSES, _LOCO_PASSES = (2, 8), (3, 8)  # The least and the most.
_LATER_PASSES = 1, 8  # From an earlier fit.
_LEAST_GAIN = 0.002  # In held-out R², for another pass.
_LEAST_MOVE = 0.005  # In the variance of the prediction.
_LEAST_Z, _RELATED_Z = 2.5, 3.5  # Of held-out correlations, for a predictor to be used by its trait and by another.
_KEPT = "own_effects", "held_out_prediction", "held_out_response"  # From the choice, for the other traits.

State = tuple[dict[str, np.ndarray], dict[str, Any]]


@dataclass(frozen=True)
class Start:
    """`where` a fit of the `old` samples was left. `slope` turns its units into those of today's response."""

    where: Location
    old: np.ndarray
    slope: float


@dataclass(frozen=True)
class Target:
    """A trait as weighted least squares. The weighted variance of `response` is 1, and `weights` average 1.

    The finished fit is left in `keep`.
    """

    response: np.ndarray
    weights: np.ndarray
    h2: float
    alpha: float
    folder: Location
    keep: Location
    start: Start | None = None

    def latest(self) -> State | None:
        done = [int(name) for name in self.folder.children() if is_group(self.folder / name)]
        return load_arrays(self.folder / str(max(done))) if done else None


@dataclass(frozen=True)
class Job:
    """`borrowed` has for each trait its `borrowed_shares`, and is empty until every trait has made its choice."""

    design: Design
    covariates: np.ndarray
    held_out: np.ndarray
    targets: list[Target]
    borrowed: tuple[np.ndarray | None, ...] = ()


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
    """Make one more pass, if the trait can. Returns whether it is then done, or waits for the others' choices."""
    target, design = job.targets[trait], job.design
    arrays, facts = target.latest() or _begin(job, target)
    if facts["stage"] == "done" or (facts["stage"] != "choice" and not job.borrowed):
        return True
    shares = heritability_shares(design.chunks.grm.markers.frequency, target.alpha)
    borrowed = job.borrowed[trait] if job.borrowed else None
    if facts["stage"] == "chosen":
        arrays, facts = _next_stage(job, target, arrays, facts, "loco" if borrowed is None else "sharing")
    if (stage := facts["stage"]) != "done":
        count, weights = len(arrays["effects"]), target.weights * ~(job.held_out & (stage != "loco"))
        grid = GRID if stage == "choice" else GRID[[facts["prior"]] * count]
        mix = BORROWED[:, None] if stage == "sharing" else facts["borrowed"]
        shares = np.broadcast_to(
            shares if borrowed is None else shares + mix * (borrowed - shares), arrays["effects"].shape
        )
        left_out = np.arange(count) - 1 if stage == "loco" else np.full(count, -1)
        priors = Priors(np.clip(target.h2 * grid[:, 0], *_H2_RANGE), grid[:, 1].copy(), grid[:, 2].copy(), left_out)
        moved = one_pass(design, shares, priors, weights, arrays["effects"], arrays["residuals"])
        _adjust(arrays["residuals"], job.covariates, weights)
        facts["passes"] += 1
        if stage != "loco":
            arrays, facts = _judged(job, target, arrays, facts)
        elif facts["passes"] >= (_LATER_PASSES if target.start else _LOCO_PASSES)[int(moved.max() > _LEAST_MOVE)]:
            facts["stage"] = "done"
    save_arrays(target.folder / str(facts["number"] + 1), arrays, facts | {"number": facts["number"] + 1})
    (target.folder / str(facts["number"])).delete()
    return bool(facts["stage"] == "done" or (facts["stage"] == "chosen" and not job.borrowed))


def borrowed_shares(job: Job) -> tuple[np.ndarray | None, ...]:
    """Each marker's share in the other traits' predictors, each as far as it predicts this trait in the held-out.

    Only the sizes of effects are borrowed, so a variant that affects another trait cannot seem to affect this one.
    """
    if starts := [target.start.where for target in job.targets if target.start]:
        return tuple(
            Array.open(one / "borrowed").read() if group_attributes(one)["borrowed"] else None for one in starts
        )
    chosen = [{name: state[0][name] for name in _KEPT} for target in job.targets if (state := target.latest())]
    frequency, found = job.design.chunks.grm.markers.frequency, list[np.ndarray | None]()
    for own, target in zip(chosen, job.targets, strict=True):
        total, weighted = np.zeros(len(frequency)), target.weights[job.held_out] * own["held_out_response"]
        for other in (other for other in chosen if other is not own):
            products, squares = (
                weighted * other["held_out_prediction"],
                other["own_effects"] ** 2 * frequency * (1 - frequency),
            )
            if abs(products.sum()) > _RELATED_Z * np.linalg.norm(products):
                total += products.sum() ** 2 / (products @ products) * squares / squares.sum()
        found.append(total / total.sum() if total.any() else None)
    return tuple(found)


def _adjust(residuals: np.ndarray, covariates: np.ndarray, weights: np.ndarray) -> None:
    """Take out the weighted regression on the covariates."""
    weighted = covariates.T * weights
    to_coefficients = np.linalg.pinv(weighted @ covariates, 1e-10, hermitian=True)
    for rows in np.array_split(residuals, -(-len(residuals) // 8)):
        rows -= rows @ weighted.T @ to_coefficients @ covariates.T


def keep_fit(job: Job, trait: int, on_covariates: np.ndarray) -> None:
    """Leave a finished fit for a later one to start from. `on_covariates` is that of the `MarkerSummary`."""
    target, state = job.targets[trait], job.targets[trait].latest()
    assert state is not None
    (arrays, facts), kept = state, {}
    if facts["useful"]:
        scores = target.response - arrays["residuals"]  # The counts times the effects, but for the covariates' part.
        scores += (arrays["effects"] @ on_covariates - scores @ job.covariates / len(job.covariates)) @ job.covariates.T
        kept = {"effects": arrays["effects"].astype(np.float16), "scores": scores.astype(np.float16)}
    if facts["borrowed"] and (borrowed := job.borrowed[trait]) is not None:
        kept["borrowed"] = borrowed
    chosen = {name: facts[name] for name in ("r2", "useful", "prior", "borrowed")}
    save_arrays(target.keep, kept, chosen | {"h2": target.h2, "alpha": target.alpha})


def _resume(job: Job, target: Target, start: Start) -> State:
    """Each LOCO model goes on from its own effects, so that none has seen its chromosome."""
    kept, facts = load_arrays(start.where)
    facts |= {"stage": "loco" if facts["useful"] else "chosen", "number": 0, "passes": 0}
    if not facts["useful"]:
        return {}, facts
    effects = start.slope * kept["effects"].astype(float)
    residuals = np.tile(target.response.astype(np.float32), (len(effects), 1))
    residuals[:, start.old] -= start.slope * kept["scores"].astype(np.float32)
    residuals[:, ~start.old] -= job.design.chunks.times(effects, ~start.old)
    _adjust(residuals, job.covariates, target.weights)
    return {"effects": effects, "residuals": residuals}, facts


def _begin(job: Job, target: Target) -> State:
    if target.start is not None:
        return _resume(job, target, target.start)
    residuals = np.tile(target.response.astype(np.float32), (len(GRID), 1))
    _adjust(residuals, job.covariates, target.weights * ~job.held_out)
    arrays: dict[str, np.ndarray] = {
        "effects": np.zeros((len(GRID), len(job.design.regression))),
        "residuals": residuals,
    }
    return arrays, {"stage": "choice", "number": 0, "passes": 0, "r2": 0.0, "last_r2": 0.0, "borrowed": 0.0}


def is_useful(r2: float, products: np.ndarray) -> bool:
    """Given the held-out people's products of trait and prediction."""
    return bool(r2 > 0 and products.sum() > _LEAST_Z * np.linalg.norm(products))


def _judged(job: Job, target: Target, arrays: dict[str, np.ndarray], facts: dict[str, Any]) -> State:
    """The state after a pass without the held-out people. `best_` arrays are those of the winner so far."""
    plain = target.response[None].copy()
    _adjust(plain, job.covariates, target.weights * ~job.held_out)
    weights, plain, left = target.weights[job.held_out], plain[0, job.held_out], arrays["residuals"][:, job.held_out]
    r2 = 1 - left**2 @ weights / max(plain**2 @ weights, 1e-300)
    best, gain, facts["last_r2"] = int(r2.argmax()), r2.max() - facts["last_r2"], float(r2.max())
    if facts["passes"] < _CHOICE_PASSES[int(gain > _LEAST_GAIN)]:
        return arrays, facts
    if facts["stage"] == "choice" or r2[best] > facts["r2"] + _LEAST_GAIN:
        arrays |= {f"best_{name}": arrays[name][best] for name in ("effects", "residuals")}
        facts |= {"r2": float(r2[best]), "useful": is_useful(r2[best], weights * plain * (plain - left[best]))}
        facts |= {"prior": best} if facts["stage"] == "choice" else {"borrowed": float(BORROWED[best])}
    if facts["stage"] == "sharing":
        return _next_stage(job, target, arrays, facts, "loco")
    kept = dict(zip(_KEPT, (arrays["best_effects"], plain - left[best], plain), strict=True))
    return kept | {name: arrays[name] for name in ("best_effects", "best_residuals")}, facts | {"stage": "chosen"}


def _next_stage(job: Job, target: Target, arrays: dict[str, np.ndarray], facts: dict[str, Any], stage: str) -> State:
    """Each of its models starts from the winner."""
    if stage == "loco" and not facts["useful"]:
        return {name: arrays[name] for name in _KEPT if name in arrays}, facts | {"stage": "done"}
    count = len(BORROWED) if stage == "sharing" else job.design.group_of_marker.max() + 2
    arrays |= {name: np.tile(arrays[f"best_{name}"], (count, 1)) for name in ("effects", "residuals")}
    _adjust(arrays["residuals"], job.covariates, target.weights * ~(job.held_out & (stage != "loco")))
    return arrays, facts | {"stage": stage, "passes": 0}
