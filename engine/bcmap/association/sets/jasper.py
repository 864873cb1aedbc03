"""JASPER for a set, with each of the three trait kernels (chapter 4)."""

import math

import numpy as np

from bcmap.association.base import Column
from bcmap.association.sets.base import SetBatch, SetTest
from bcmap.association.variants import Results
from bcmap.tails.distributions import neg_log_10
from bcmap.tails.permutation import log_jasper_tail

_EXACT_BELOW = math.log(0.01)  # A p-value below this is computed again without the quick sketch.


class JasperSetTest(SetTest):
    columns = (
        Column("neg_log_10_p_va", title="Kernel Va"),
        Column("neg_log_10_p_ve", title="Kernel Ve"),
        Column("neg_log_10_p_avg", title="Average kernel"),
    )

    def results(self, batch: SetBatch, earlier: Results) -> list[np.ndarray]:
        if not batch.settings.set_jasper:
            return [column.blank(len(batch.members), 1) for column in self.columns]
        scorer, raw, members, kernels = batch.variants.scorer, batch.variants.scores.raw, batch.members, batch.kernels
        weights = scorer.model.weights[batch.variants.loco_group]
        squares = np.vecdot(raw @ weights.kernels, raw).T
        statistics = members.sums(kernels.weights[:, None] ** 2 * squares[members.index]).T

        def log_tails(sets: np.ndarray, *, carefully: bool) -> np.ndarray:
            summaries = kernels.summaries(sets, carefully=carefully)
            each = zip(statistics[:, sets], weights.summaries[1:], strict=True)
            return np.array([log_jasper_tail(one, summaries, of_traits, scorer.n) for one, of_traits in each])

        log_p = log_tails(np.arange(len(members)), carefully=False)
        if len(small := np.flatnonzero((log_p < _EXACT_BELOW).any(axis=0))):
            log_p[:, small] = log_tails(small, carefully=True)
        return list(neg_log_10(log_p))
