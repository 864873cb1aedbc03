"""JASPER for the variants that reach its threshold: equation 3.16 against its permutation distribution."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from bcmap.association.base import Column, VariantTest
from bcmap.kernels.blocks import Block, block_of
from bcmap.scoring.scores import Scores
from bcmap.scoring.whitening import Whitener
from bcmap.tails.distributions import neg_log_10
from bcmap.tails.permutation import log_jasper_tail, summarise_vectors

_JASPER_BYTES = 8 << 20
_MOST_WAITING = 256


@dataclass
class JasperTest(VariantTest):
    columns = (Column("neg_log_10_p_jasper"),)

    def __post_init__(self) -> None:
        scorer, view = self.scorer, self.scorer.view
        self._threshold = np.append(np.inf, chdtri(np.arange(1, scorer.n_traits + 1), self.settings.jasper_below))
        size = int(np.clip(_JASPER_BYTES // view.row_bytes, 16, _MOST_WAITING))
        self._rows, self._raw = np.empty((size, view.width), view.dtype), [np.empty((0, scorer.n_traits))]
        self._filled, self._reached, self._power_sums = 0, [np.empty(0, bool)], [np.empty((4, 0))]

    def see(self, block: Block, scores: Scores) -> None:
        self._reached.append(scores.chi2 >= self._threshold[scores.df])
        waiting = np.flatnonzero(self._reached[-1])
        self._raw.append(scores.raw[waiting])
        while len(waiting):
            now, waiting = waiting[: len(self._rows) - self._filled], waiting[len(self._rows) - self._filled :]
            places, self._filled = slice(self._filled, self._filled + len(now)), self._filled + len(now)
            self._rows[places] = block.rows[now]
            if self._filled == len(self._rows):
                self._whiten_waiting()

    def _whiten_waiting(self) -> None:
        scorer, count, self._filled = self.scorer, self._filled, 0
        whitener = Whitener(scorer, block_of(self._rows[:count], scorer.reader.groups))
        self._power_sums.append(whitener.whitened(np.arange(count), np.ones(count)).power_sums())

    def results(self, scores: Scores, tested: np.ndarray) -> list[np.ndarray]:
        if self._filled:
            self._whiten_waiting()
        weights, raw = self.scorer.model.weights[self.loco_group], np.concatenate(self._raw)
        statistic = np.einsum("va,av->v", raw, np.linalg.solve(weights.covariance, raw.T))
        summaries, values = summarise_vectors(np.hstack(self._power_sums)), np.full(len(tested), np.nan)
        log_p = log_jasper_tail(statistic, summaries, weights.summaries[0], self.scorer.n)
        values[np.concatenate(self._reached)] = neg_log_10(log_p)
        return [values[tested]]
