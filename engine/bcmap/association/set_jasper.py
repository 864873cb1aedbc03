"""JASPER for a set, with each of the three trait kernels (chapter 4)."""

import math
from functools import cached_property

import numpy as np

from bcmap.association.base import Column
from bcmap.association.set_base import Members, SetTest
from bcmap.association.set_summaries import cubed_entries
from bcmap.tails.permutation import CUBED_ENTRIES, log_jasper_tail

_EXACT_BELOW = math.log(0.01)  # A p-value below this is computed again without the sketch.


class JasperSetTest(SetTest):
    columns = (
        Column("neg_log_10_p_va", title="Kernel Va"),
        Column("neg_log_10_p_ve", title="Kernel Ve"),
        Column("neg_log_10_p_avg", title="Average kernel"),
    )

    @cached_property
    def _squares(self) -> np.ndarray:
        raw, kernels = self.scores.raw, self.scorer.model.weights[self.loco_group].kernels
        return np.einsum("va,kab,vb->vk", raw, kernels, raw, optimize=True)

    def log_p_values(self, members: Members) -> list[float]:
        (_, summary, exact), statistics = members.summary, members.weights**2 @ self._squares[members.index]
        sides = summary, self.scorer.model.weights[self.loco_group].summaries[1:], self.scorer.n
        if ((log_p := log_jasper_tail(statistics, *sides)) < _EXACT_BELOW).any() and not exact:
            summary[CUBED_ENTRIES] = cubed_entries(members.whitened())
            log_p = log_jasper_tail(statistics, *sides)
        return log_p.tolist()
