"""`split`: the GRM without each chromosome in turn, as an operator that needs no further decomposition."""

import numpy as np

from bcmap.kinship.grm_operator import GrmOperator, gram_times
from bcmap.polygenic.base import PolygenicModel


class LocoGrm(PolygenicModel):
    def times(self, vectors: np.ndarray) -> np.ndarray:
        grm = self.kinship.grm
        assert grm is not None
        centred, group_of_marker = (vectors - vectors.mean(axis=0)).astype(np.float32), self.group_of_marker()
        shared, size = (grm, group_of_marker, centred), grm.task_bytes(centred[:, :, 0].size)
        parts = self.executor.map("Leaving out chromosomes", _group_times, shared, range(self.n_groups), size)
        left_out, total = np.stack(parts, axis=2).astype(float), len(group_of_marker)
        left_out -= left_out.mean(axis=0)
        return (total * super().times(vectors) - left_out) / (total - np.bincount(group_of_marker))


def _group_times(shared: tuple[GrmOperator, np.ndarray, np.ndarray], group: int) -> np.ndarray:
    grm, group_of_marker, vectors = shared
    return gram_times((grm, vectors[:, :, group]), np.flatnonzero(group_of_marker == group))
