"""The scorers of a scan: one for the autosomes, and one for X if some samples have a single copy of it."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bcmap.association.base import Settings
from bcmap.association.genes import leave_one_out
from bcmap.association.sets.scan import scan_sets
from bcmap.association.variants import Results, scan_variants, untested
from bcmap.scoring.model import ScoreModel
from bcmap.scoring.ploidy import Ploidy, pseudoautosomal_ranges, x_rows
from bcmap.scoring.scorer import Scorer
from bcmap.scoring.x_model import MARKERS_TO_ESTIMATE, x_score_model
from bcmap.selection.membership import ResolvedSet
from bcmap_storage.store.reader import Store

log = logging.getLogger("bcmap")

X_GROUP = -1
"""The `ResolvedSet.loco_group` of a set on X."""


@dataclass(frozen=True)
class Scorers:
    autosomal: Scorer
    x: Scorer | None = None

    @property
    def bytes_needed(self) -> int:
        return self.autosomal.bytes_needed + (self.x.bytes_needed if self.x else 0)

    @property
    def bytes_per_task(self) -> int:
        return max(scorer.bytes_per_task for scorer in (self.autosomal, self.x) if scorer)

    def with_x(self, store: Store, par: Sequence[str], wanted: Callable[[np.ndarray], np.ndarray]) -> "Scorers":
        """`wanted` tells which rows are scanned."""
        pseudoautosomal_ranges(par)
        if not wanted(x_rows(store)[0]).any():
            return self
        model, view = self.autosomal.model, self.autosomal.view
        ploidy = Ploidy.of(store, view, _sexes(self.autosomal, store), par)
        if ploidy is None:
            return self
        _report(model, ploidy)
        return replace(self, x=Scorer(x_score_model(model, ploidy, view), store, ploidy))

    def _on_x(self, rows: np.ndarray) -> np.ndarray:
        ploidy = self.x and self.x.reader.ploidy
        return ploidy.covers(rows) if ploidy else np.zeros(len(rows), bool)

    def scan_variants(self, rows: np.ndarray, contigs: np.ndarray, settings: Settings) -> Results:
        on_x = self._on_x(rows)
        if self.x is None or not on_x.any():
            return scan_variants(self.autosomal, rows, contigs, settings)
        results = untested(len(rows), self.x.n_traits)
        for scorer, here in ((self.autosomal, ~on_x), (self.x, on_x)):
            for name, values in scan_variants(scorer, rows[here], contigs[here], settings).items():
                results[name][here] = values
        return results

    def assigned(self, members: ResolvedSet) -> ResolvedSet:
        """A set counts as on X if most of its variants are."""
        return (
            replace(members, loco_group=X_GROUP) if 2 * self._on_x(members.rows).sum() > len(members.rows) else members
        )

    def _for(self, sets: list[ResolvedSet]) -> Scorer:
        """The sets are `assigned`, and share a LOCO group. X's scorer has one, which -1 indexes."""
        return self.x if self.x and sets[0].loco_group == X_GROUP else self.autosomal

    def scan_sets(self, sets: list[ResolvedSet], settings: Settings) -> Results:
        return scan_sets(self._for(sets), sets, settings)

    def leave_one_out(self, sets: list[ResolvedSet], settings: Settings) -> Results:
        return leave_one_out(self._for(sets), sets, settings)


def _sexes(scorer: Scorer, store: Store) -> np.ndarray:
    """From the genotypes that the model was fitted on, or else from those scanned."""
    fitted = scorer.model.samples.sex
    return np.where(fitted > 0, fitted, store.samples().sex[scorer.reader.samples])


def _report(model: ScoreModel, ploidy: Ploidy) -> None:
    n = len(ploidy.haploid)
    if len(ploidy.markers) < MARKERS_TO_ESTIMATE and len(model.relatives.data) > n:
        log.warning("X has too few common variants to measure how relatives share it, so its p-values are less exact.")
    centred = ploidy.haploid - ploidy.haploid.mean()
    if np.sum((centred @ model.covariate_basis) ** 2) < 0.5 * (centred @ centred):
        log.warning("Sex is not a covariate. On X, a variant that is called differently in males may seem associated.")
