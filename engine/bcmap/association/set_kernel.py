"""The set statistic on normalised scores against its chi-square mixture, Cauchy-combined over Va and Ve.

The mixture's weights are the products of the eigenvalues of the variants' covariance and of the trait kernel's.
"""

from functools import cached_property

import numpy as np

from bcmap.association.base import Column
from bcmap.association.set_base import Members, SetTest
from bcmap.association.spa import SpaTest, effective_carriers, in_batches
from bcmap.kernels.small_matrices import symmetric_power
from bcmap.scoring.scorer import Scorer
from bcmap.scoring.scores import Scores
from bcmap.tails.distributions import log_cauchy_combination, log_mixture_tail
from bcmap.tails.normalised import Shortfall, is_large, normalised


class KernelTest(SetTest):
    columns = (Column("neg_log_10_p_value", title="p"),)

    @cached_property
    def _kernels(self) -> list[tuple[np.ndarray, np.ndarray]]:
        scorer, (scores, carriers) = self.scorer, _normalised(self.scorer, self.scores, self.used, self.loco_group)
        shortfall = scorer.once("shortfall", lambda: Shortfall.of(SpaTest(scorer, None).saddlepoint))
        return [
            (np.vecdot(scores @ matrix, scores) + shortfall.traces(matrix, carriers), values)
            for matrix, values in _whitened_kernels(scorer, self.loco_group)
        ]

    def log_p_values(self, members: Members) -> list[float]:
        index, gram, variances = (
            members.index,
            members.summary[0],
            members.weights**2 * self.scores.variance[members.index],
        )
        scale = np.sqrt(variances / np.maximum(gram.diagonal(), 1e-30))
        variant_values = np.maximum(np.linalg.eigvalsh(gram * scale * scale[:, None]), 0)[:, None]
        tails = [
            log_mixture_tail(variances @ terms[index], (variant_values * values).ravel())
            for terms, values in self._kernels
        ]
        return [log_cauchy_combination(np.array(tails))]


def _normalised(scorer: Scorer, scores: Scores, used: np.ndarray, loco_group: int) -> tuple[np.ndarray, np.ndarray]:
    """The normalised, whitened minor-allele scores and the effective numbers of carriers, for the `used` variants."""
    chosen, root = scores.take(used), symmetric_power(scorer.correlation(loco_group), 0.5)
    whitened, test = (
        np.nan_to_num(chosen.joint) * chosen.minor_sign[:, None] @ np.linalg.inv(root),
        SpaTest(scorer, None),
    )
    for large in in_batches(is_large(whitened)):
        whitened[large] = normalised(test.saddlepoint, whitened[large], root, test.alleles(chosen.take(large)))
    values, carriers = np.zeros(scores.joint.shape), np.ones(scores.joint.shape)
    values[used], carriers[used] = whitened, effective_carriers(scorer, chosen, loco_group)
    return values, carriers


def _whitened_kernels(scorer: Scorer, loco_group: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Va and Ve as they apply to whitened scores, with eigenvalues. Va is absent if no trait is heritable."""
    if scorer.n_traits == 1:  # The kernels then give one and the same test.
        return [(np.ones((1, 1)), np.ones(1))]
    weights = scorer.model.weights[loco_group]
    root = np.sqrt(np.diag(weights.covariance))[:, None] * symmetric_power(scorer.correlation(loco_group), 0.5)
    matrices = [root.T @ matrix @ root for matrix in weights.kernels[:2] if matrix.any()]
    return [(matrix, np.maximum(np.linalg.eigvalsh(matrix), 0)) for matrix in matrices]
