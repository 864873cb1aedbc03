"""The predictor as a `PolygenicModel`: each trait's stages as tasks, and their results in the traits' terms."""

import itertools
import logging
from dataclasses import replace
from operator import itemgetter

import numpy as np

from bcmap.polygenic.base import PolygenicModel, Prediction, WorkingTraits
from bcmap.polygenic.predictor.chunks import Chunks, summarise
from bcmap.polygenic.predictor.stages import (
    GRID,
    Job,
    Start,
    Target,
    advance,
    borrowed_shares,
    first_estimates,
    keep_fit,
)
from bcmap.polygenic.predictor.starts import StandardTraits, Starts
from bcmap.polygenic.predictor.variational import Design
from bcmap_storage.zarr_io.arrays import group_attributes, is_group

log = logging.getLogger("bcmap")

_HELD_OUT, _MOST_HELD_OUT = 0.1, 20_000
_LEAST_WEIGHT = 1e-3
_OUTLIER = 6  # Standard deviations, at which a quantitative trait is cut off for the predictor alone.
_CHANCE = 3  # A direction among the covariates is ancestry if it explains so many times what chance does.


class Predictor(PolygenicModel):
    def predict(self, traits: WorkingTraits) -> list[Prediction]:
        assert self.kinship.grm is not None
        roots, residuals = zip(*(_standardised(traits, a)[:2] for a in range(len(traits.names))), strict=True)
        standard = StandardTraits(traits.names, np.transpose(roots), np.transpose(residuals))
        del roots, residuals
        history = self.kinship.grm.history
        starts = None if self.kinship.new_ancestry else standard.earlier(history)
        job, on_covariates = self._job(standard, traits.covariates, starts)
        n_models, n = max(len(GRID), self.n_groups + 1), len(job.held_out)
        size = (
            job.design.chunks.task_bytes
            + n_models * (22 * n + 24 * len(self.marker_contigs))
            + 3 * job.covariates.nbytes
        )
        executor = self.executor.holding(2 * job.covariates.nbytes + 32 * n * len(job.targets))
        executor.require_task(size, f"The predictor of {n:,} samples", "use --kinship-model sparse")
        numbers = itertools.count(1)
        for sharing in (True,) if starts else (False, True):
            job, waiting = replace(job, borrowed=borrowed_shares(job) if sharing else ()), list(range(len(job.targets)))
            while waiting:
                label = f"Predictor: pass {next(numbers)}"
                log.info("%s over %s markers, for %d traits.", label, f"{len(self.marker_contigs):,}", len(waiting))
                waiting = [
                    a
                    for a, done in zip(waiting, executor.map(label, advance, job, waiting, size), strict=True)
                    if not done
                ]
        if not is_group(standard.place(history)):
            for a in range(len(job.targets)):
                keep_fit(job, a, on_covariates)
            standard.keep(history, starts)
        return [_prediction(target, traits, a) for a, target in enumerate(job.targets)]

    def _job(self, traits: StandardTraits, covariates: np.ndarray, starts: Starts | None) -> tuple[Job, np.ndarray]:
        """With `MarkerSummary.on_covariates`."""
        assert self.kinship.grm is not None
        grm, n, targets = self.kinship.grm, len(covariates), []
        chunks, keep = Chunks.of(grm, self.cache), traits.place(grm.history)
        basis = np.column_stack([np.ones(n), covariates * np.sqrt(n)])
        summary = summarise(chunks, basis[:, 1:], traits.roots * traits.residuals, self.executor)
        for a, (root, residual) in enumerate(zip(traits.roots.T, traits.residuals.T, strict=True)):
            weights = np.where(root > 0, np.maximum(root**2, _LEAST_WEIGHT), 0)
            response = residual * root / np.maximum(weights, _LEAST_WEIGHT)
            if starts is None:
                (h2, alpha), start, work = first_estimates(summary, a, weights.sum()), None, self.work
            else:
                start = Start(starts.where / str(a), starts.old, float(starts.slopes[a]))
                work = self.work / starts.where.name
                h2, alpha = itemgetter("h2", "alpha")(group_attributes(start.where))
            targets.append(Target(response, weights, h2, alpha, work / str(a), keep / str(a), start))
        # Covariates that do not predict genotypes need to leave only the residuals, once a pass.
        frequency, on_covariates = grm.markers.frequency[:, None], summary.on_covariates[:, 1:]
        explained, axes = np.linalg.eigh(on_covariates.T @ (on_covariates / (2 * frequency * (1 - frequency))))
        axes = axes[:, explained * n > _CHANCE * len(frequency)]
        ancestry = np.vstack([basis[:, 0], (basis[:, 1:] @ axes).T])
        regression = np.column_stack([summary.on_covariates[:, 0], on_covariates @ axes])
        design = Design(chunks, ancestry, regression, self.group_of_marker())
        return Job(design, basis, self._held_out(), targets), summary.on_covariates

    def _held_out(self) -> np.ndarray:
        """Whole families, at random."""
        families = self.kinship.families.vectors
        n, sizes = len(families.order), np.diff(families.starts)
        shuffled, held_out = np.random.default_rng(0).permutation(len(sizes)), np.empty(n, bool)
        shuffled = shuffled[sizes[shuffled] < _HELD_OUT * n / 2]
        chosen = shuffled[np.cumsum(sizes[shuffled]) <= min(_HELD_OUT * n, _MOST_HELD_OUT)]
        held_out[families.order] = np.repeat(np.isin(np.arange(len(sizes)), chosen), sizes)
        return held_out


def _standardised(traits: WorkingTraits, a: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The trait's roots and residuals with mean squares of 1, and the linear predictor that a unit of response is."""
    root, residual = traits.roots[:, a], traits.residuals[:, a]
    root_sd, sd = (np.sqrt(np.mean(values[root > 0] ** 2)) for values in (root, residual))
    limit = np.inf if traits.fixed_variance[a] else _OUTLIER
    return root / root_sd, np.clip(residual / sd, -limit, limit), float(sd / root_sd)


def _prediction(target: Target, traits: WorkingTraits, a: int) -> Prediction:
    state, unit = target.latest(), _standardised(traits, a)[2]
    assert state is not None
    arrays, facts = state
    shown = {"held_out_r2": facts["r2"]} | ({"updated": True} if target.start else {})
    if not facts["useful"]:
        return Prediction(facts=shown)
    multiple, large, in_small = GRID[facts["prior"]].tolist()
    prior = {"h2": multiple * target.h2, "alpha": target.alpha, "share_large": large, "h2_share_small": in_small}
    prior["borrowed"] = facts["borrowed"]
    offsets = (unit * (target.response - arrays["residuals"])).astype(np.float32)
    return Prediction(offsets, unit * arrays["effects"][0], shown | {"prior": prior})
