"""`split`: the GRM without each chromosome in turn, as an operator that needs no further decomposition."""

from functools import cached_property

import numpy as np

from bcmap.kernels.marker_tables import MarkerTables, gram_product
from bcmap.kinship.grm_operator import GrmOperator, gram_times
from bcmap.polygenic.base import PolygenicModel

_HELD_BYTES = 16 << 20  # So few calls take longer to hand to tasks and read than to multiply.


class LocoGrm(PolygenicModel):
    def times(self, vectors: np.ndarray) -> np.ndarray:
        grm = self.kinship.grm
        assert grm is not None
        centred, group_of_marker = (vectors - vectors.mean(axis=0)).astype(np.float32), self.group_of_marker()
        if grm.view.encoding == "packed" and len(grm.markers) * grm.view.row_bytes <= _HELD_BYTES:
            ordered, places = centred[grm.order], np.argsort(grm.order)
            parts = [gram_product(blocks, ordered[:, :, group])[places] for group, blocks in enumerate(self._held)]
        else:
            shared, size = (grm, group_of_marker, centred), grm.task_bytes(centred[:, :, 0].size)
            parts = self.executor.map("Leaving out chromosomes", _group_times, shared, range(self.n_groups), size)
        left_out, total = np.stack(parts, axis=2).astype(float), len(group_of_marker)
        left_out -= left_out.mean(axis=0)
        return (total * super().times(vectors) - left_out) / (total - np.bincount(group_of_marker))

    @cached_property
    def _held(self) -> list[list[MarkerTables]]:
        grm, group_of_marker = self.kinship.grm, self.group_of_marker()
        assert grm is not None
        groups = (np.flatnonzero(group_of_marker == group) for group in range(self.n_groups))
        return [[one for _, one in grm.tables(part, grm.markers.take(part).standardised)] for part in groups]


def _group_times(shared: tuple[GrmOperator, np.ndarray, np.ndarray], group: int) -> np.ndarray:
    grm, group_of_marker, vectors = shared
    return gram_times((grm, vectors[:, :, group]), np.flatnonzero(group_of_marker == group))
