"""How the rest of the genome enters the score weights. It decides power, and never validity."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bcmap.kinship.models import Kinship
from bcmap.runtime.executor import Executor
from bcmap_storage.locations import Location

MAX_GROUPS = 40


@dataclass(frozen=True)
class WorkingTraits:
    """Pearson `residuals` and the `roots` of their working weights (samples, traits), and orthonormal `covariates`."""

    names: list[str]
    fixed_variance: np.ndarray
    residuals: np.ndarray
    roots: np.ndarray
    covariates: np.ndarray


@dataclass(frozen=True)
class Prediction:
    """Of one trait's linear predictor, or None where the trait is left to its relatives. `facts` are for the user.

    `offsets` (1 + groups, samples) are from the whole genome and then without each group. `effects` are the markers'.
    """

    offsets: np.ndarray | None = None
    effects: np.ndarray | None = None
    facts: dict[str, Any] = field(default_factory=dict)


@dataclass
class PolygenicModel:
    """This one leaves nothing out: every chromosome is tested under `kinship.polygenic`, as in `single` and `sparse`.

    Others leave one chromosome out (LOCO) at a time, or one group of them if there are very many. What other
    analyses can reuse goes in `cache`, and what an interrupted fit goes on from in `work`.
    """

    kinship: Kinship
    executor: Executor
    cache: Location
    work: Location

    @property
    def marker_contigs(self) -> np.ndarray:
        """The contig of each marker that can be left out."""
        return np.empty(0, np.int64) if self.kinship.grm is None else self.kinship.grm.markers.contig

    def loco_groups(self) -> tuple[np.ndarray, np.ndarray]:
        """The contigs that are left out, ascending, and the group of each, from 0."""
        contigs, counts = np.unique(self.marker_contigs, return_counts=True)
        bins = (np.cumsum(counts) - counts) * MAX_GROUPS // counts.sum() if len(counts) > MAX_GROUPS else contigs
        return contigs, np.unique(bins, return_inverse=True)[1]

    def loco_contigs(self, contigs: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """The same by name, given the store's `contigs`."""
        codes, groups = self.loco_groups()
        return np.array(contigs, object)[codes], groups

    def group_of_marker(self) -> np.ndarray:
        contigs, groups = self.loco_groups()
        return groups[np.searchsorted(contigs, self.marker_contigs)]

    @property
    def n_groups(self) -> int:
        return int(self.loco_groups()[1].max(initial=-1)) + 1

    @property
    def task_bytes(self) -> int:
        """About what one trait's passes over the genotypes take."""
        if (grm := self.kinship.grm) is None:
            return 0
        n, markers = len(self.kinship.polygenic.values), len(self.marker_contigs)
        return grm.task_bytes(n) + (self.n_groups + 10) * (22 * n + 24 * markers)

    def predict(self, traits: WorkingTraits) -> list[Prediction]:
        """One for each trait, or none if the model works through `times`."""
        return []

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """For shape (samples, traits, groups): each group's vectors times the polygenic covariance without it."""
        return self.kinship.polygenic.times(vectors)
