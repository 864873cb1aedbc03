"""The variants' scores as the set tests add them up: whitened, and made nearly normal by `bcmap.tails.normalised`."""

import math
from dataclasses import dataclass

import numpy as np

from bcmap.association.sets.variants import SetVariants
from bcmap.association.spa import SpaTest, effective_carriers, in_batches
from bcmap.kernels.small_matrices import symmetric_power
from bcmap.tails.distributions import chi2_quantile, log_chi2_tail
from bcmap.tails.few_carriers import EXACT_FROM
from bcmap.tails.normalised import Shortfall, is_large, normalised


@dataclass(frozen=True)
class Normalised:
    """For the joint test or for one trait's: the minor allele's `values` (variants, scores), of which `df` are free.

    Their squared length is the χ² that has the variant's `log_p`, which is NaN if it has no test.
    """

    values: np.ndarray
    df: np.ndarray
    log_p: np.ndarray
    carriers: np.ndarray
    shortfall: Shortfall

    @classmethod
    def of(cls, variants: SetVariants, trait: int | None) -> "Normalised":
        scorer, scores, loco_group = variants.scorer, variants.scores, variants.loco_group
        test, carriers = SpaTest(scorer, trait), effective_carriers(scorer, scores, loco_group)
        raw, correlation = scores.joint, scorer.correlation(loco_group)
        if trait is not None:
            raw, correlation, carriers = scores.marginal[:, [trait]], np.ones((1, 1)), carriers[:, [trait]]
        root, df = symmetric_power(correlation, 0.5), np.count_nonzero(~np.isnan(raw), axis=1)
        values = _filled(raw, correlation) * variants.minor_sign[:, None] @ np.linalg.inv(root)
        for large in in_batches(is_large(values)):
            values[large] = normalised(test.saddlepoint, values[large], root, test.alleles(scores.take(large)))
        squares = np.vecdot(values, values)
        log_p = np.where(df > 0, log_chi2_tail(squares, np.maximum(df, 1)), np.nan)
        far = log_p < -EXACT_FROM * math.log(10)  # Where a few families need more than the saddlepoint.
        log_p[far] = test.log_tails(scores, far, loco_group)
        values[far] *= np.sqrt(chi2_quantile(log_p[far], df[far]) / squares[far])[:, None]
        return cls(
            values, df, log_p, carriers, scorer.once(("shortfall", trait), lambda: Shortfall.of(test.saddlepoint))
        )

    def squares(self, kernel: np.ndarray) -> np.ndarray:
        """y'Ay for each variant, with what normalising takes from its mean given back."""
        return np.vecdot(self.values @ kernel, self.values) + self.shortfall.traces(kernel, self.carriers)


def _filled(scores: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """With each NaN at its regression on the others, which adds nothing to their χ²."""
    filled, lacking = np.nan_to_num(scores), np.isnan(scores)
    if len(rows := np.flatnonzero(lacking.any(axis=1) & ~lacking.all(axis=1))):
        for pattern in np.unique(lacking[rows], axis=0):
            here = rows[(lacking[rows] == pattern).all(axis=1)]
            slopes = np.linalg.solve(correlation[np.ix_(~pattern, ~pattern)], correlation[~pattern])
            filled[here] = scores[np.ix_(here, ~pattern)] @ slopes
    return filled
