"""How the rest of the genome enters the score weights. It decides power, and never validity."""

from dataclasses import dataclass

import numpy as np

from bcmap.kinship.models import Kinship
from bcmap.runtime.executor import Executor

MAX_GROUPS = 40


@dataclass
class PolygenicModel:
    """This one leaves nothing out: every chromosome is tested under `kinship.polygenic`, as in `single` and `sparse`.

    Others leave one chromosome out (LOCO) at a time, or one group of them if there are very many.
    """

    kinship: Kinship
    executor: Executor

    @property
    def marker_contigs(self) -> np.ndarray:
        """The contig of each marker that can be left out."""
        return np.empty(0, np.int64)

    def loco_groups(self) -> tuple[np.ndarray, np.ndarray]:
        """The contigs that are left out, ascending, and the group of each, from 0."""
        contigs, counts = np.unique(self.marker_contigs, return_counts=True)
        bins = (np.cumsum(counts) - counts) * MAX_GROUPS // counts.sum() if len(counts) > MAX_GROUPS else contigs
        return contigs, np.unique(bins, return_inverse=True)[1]

    def group_of_marker(self) -> np.ndarray:
        contigs, groups = self.loco_groups()
        return groups[np.searchsorted(contigs, self.marker_contigs)]

    @property
    def n_groups(self) -> int:
        return int(self.loco_groups()[1].max(initial=-1)) + 1

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """For shape (samples, traits, groups): each group's vectors times the polygenic covariance without it."""
        return self.kinship.polygenic.times(vectors)
