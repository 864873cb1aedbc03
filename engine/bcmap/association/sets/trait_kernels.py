"""The dissertation's statistic on normalised scores against its chi-square mixture, Cauchy-combined over Va and Ve.

The mixture's weights are the products of the eigenvalues of the variants' covariance and of the trait kernel's.
"""

import numpy as np

from bcmap.association.base import Column
from bcmap.association.sets.base import SetBatch, SetTest
from bcmap.association.variants import Results
from bcmap.kernels.small_matrices import symmetric_power
from bcmap.scoring.scorer import Scorer
from bcmap.tails.cauchy import log_cauchy
from bcmap.tails.distributions import log_mixture_tail, neg_log_10


class KernelTest(SetTest):
    columns = (Column("neg_log_10_p_value", title="p"),)

    def results(self, batch: SetBatch, earlier: Results) -> list[np.ndarray]:
        members, kernels = batch.members, _whitened_kernels(batch.variants.scorer, batch.variants.loco_group)
        variances = batch.kernels.weights**2 * batch.variants.scores.variance[members.index]
        statistics = [members.sums(variances * batch.joint.squares(matrix)[members.index]) for matrix, _ in kernels]
        log_p, deviations = np.empty((len(members), len(kernels))), np.sqrt(variances)
        for group in batch.kernels.by_size:
            of_variants = np.maximum(np.linalg.eigvalsh(group.covariances(deviations)), 0)[:, :, None]
            for k, (_, of_traits) in enumerate(kernels):
                weights = (of_variants * of_traits).reshape(len(group.sets), -1)
                log_p[group.sets, k] = log_mixture_tail(statistics[k][group.sets], weights)
        return [neg_log_10(log_p[:, 0] if len(kernels) == 1 else log_cauchy(log_p, largest=0.9))]


def _whitened_kernels(scorer: Scorer, loco_group: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Va and Ve as they apply to whitened scores, with eigenvalues. Va is absent if no trait is heritable."""
    if scorer.n_traits == 1:  # The kernels then give one and the same test.
        return [(np.ones((1, 1)), np.ones(1))]
    weights = scorer.model.weights[loco_group]
    root = np.sqrt(np.diag(weights.covariance))[:, None] * symmetric_power(scorer.correlation(loco_group), 0.5)
    matrices = [root.T @ matrix @ root for matrix in weights.kernels[:2] if matrix.any()]
    return [(matrix, np.maximum(np.linalg.eigvalsh(matrix), 0)) for matrix in matrices]
