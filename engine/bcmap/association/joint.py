"""The test of all traits together: chi-square in the bulk, and the SPA in the tail."""

import math

import numpy as np

from bcmap.association.base import Column, VariantTest
from bcmap.association.spa import SPA_BELOW, SpaTest
from bcmap.scoring.scores import Scores
from bcmap.tails.distributions import log_chi2_tail, neg_log_10


class JointTest(VariantTest):
    columns = (
        Column("chi2"),
        Column("df", "int32"),
        Column("neg_log_10_p_value"),
        Column("method", "string", labels=("", "asymptotic", "saddlepoint")),
        Column("neg_log_10_p_asymptotic"),
    )

    def results(self, scores: Scores, tested: np.ndarray) -> list[np.ndarray]:
        log_p = log_chi2_tail(scores.statistic, scores.df)
        asymptotic = neg_log_10(log_chi2_tail(scores.chi2, scores.df) if self.scorer.model.published else log_p)
        tail = log_p < math.log(SPA_BELOW)
        log_p[tail] = SpaTest(self.scorer, None).log_tails(scores, tail, self.loco_group)
        return [scores.chi2, scores.df, neg_log_10(log_p), 1 + tail, asymptotic]
