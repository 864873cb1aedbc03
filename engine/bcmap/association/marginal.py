"""Each trait alone: its p-value, and the effect size and standard error that its family gives."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.special import chdtri, ndtri_exp

from bcmap.association.base import Column, VariantTest
from bcmap.association.spa import SPA_BELOW, SpaTest
from bcmap.kernels.carriers import HasCarriers
from bcmap.scoring.scores import Scores
from bcmap.tails.distributions import log_normal_two_sided, neg_log_10
from bcmap.traits import FAMILIES
from bcmap.traits.base import Effects, MarginalScores

_TAIL = chdtri(1, SPA_BELOW)


def _of_trait(scores: Scores, a: int) -> MarginalScores:
    columns = scores.marginal, scores.marginal_variance, scores.information, scores.weighted_frequency
    z, variance, information, frequency = (values[:, a] for values in columns)
    return MarginalScores(z, variance, information, frequency, scores.unexplained, scores.frequency > 0.5, z**2 > _TAIL)


@dataclass
class MarginalTests(VariantTest):
    columns = (
        Column("beta", prefix="beta"),
        Column("standard_error", prefix="standard_error"),
        Column("neg_log_10_p_trait", prefix="neg_log_10_p"),
        Column("effect_allele_frequency_trait", "float32", "effect_allele_frequency", shown=False),
        Column("n_trait", "int32", "n", shown=False),
    )
    _refitted: list[np.ndarray] = field(default_factory=list)

    def _effects(self) -> list[Effects]:
        model = self.scorer.model
        each = zip(model.outcomes, model.observed.T, strict=True)
        return [
            FAMILIES[one.family].effects(one, members, model.covariate_basis, model.diagonal) for one, members in each
        ]

    def see(self, block: HasCarriers, scores: Scores) -> None:
        self._refitted.append(found := np.full((2, *scores.marginal.shape), np.nan))
        for a, effects in enumerate(self.scorer.once("effects", self._effects)):
            if len(index := np.flatnonzero(effects.needs_carriers(marginal := _of_trait(scores, a)))):
                marginal = MarginalScores(*(values[index] for values in marginal))
                variance = self.scorer.model.weights[self.loco_group].marginal_variance[a]
                found[:, index, a] = effects.from_carriers(
                    marginal, block.carriers(index, 2 * marginal.flipped), variance
                )

    def results(self, scores: Scores, tested: np.ndarray) -> list[np.ndarray]:
        """In the tail, a standard error is raised if its Wald test would overstate the p-value."""
        log_p, found = log_normal_two_sided(scores.marginal), np.concatenate(self._refitted, axis=1)[:, tested]
        for a, effects in enumerate(self.scorer.once("effects", self._effects)):
            tail = (marginal := _of_trait(scores, a)).in_tail
            log_p[tail, a] = SpaTest(self.scorer, a).log_tails(scores, tail, self.loco_group)
            found[:, :, a] = np.where(np.isnan(found[0, :, a]), effects.from_scores(marginal), found[:, :, a])
            wald = effects.strongest_wald(np.maximum(-ndtri_exp(log_p[tail, a] - math.log(2)), 1e-3))
            found[1, tail, a] = np.maximum(found[1, tail, a], np.abs(found[0, tail, a]) / wald)
        with np.errstate(invalid="ignore"):
            return [*found, neg_log_10(log_p), scores.trait_total / (2 * scores.trait_called), scores.trait_called]
