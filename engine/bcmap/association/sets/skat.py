"""SKAT and SKAT-O on normalised scores, and ACAT-V (Liu et al. 2019) on the members' own p-values.

Jointly, a member's squared score gives way to its χ² over all the traits, as in MultiSTAAR (Li et al. 2025).
"""

import math
from collections.abc import Iterator

import numpy as np

from bcmap.association.sets.base import SetBatch, SetTest, p_value_columns
from bcmap.association.sets.normalised import Normalised
from bcmap.association.variants import Results
from bcmap.tails.cauchy import log_cauchy_of_runs
from bcmap.tails.distributions import neg_log_10
from bcmap.tails.skat import Axes, axes_of, log_skat_tails


def _each_test(batch: SetBatch) -> Iterator[tuple[Normalised, np.ndarray]]:
    """Each trait's scores with their variances for each entry, and then the joint test's unless there is one trait."""
    variances = batch.deviations**2
    yield from zip(batch.marginal, variances.T, strict=True)
    if len(batch.marginal) > 1:
        weights = batch.variants.scorer.model.weights[batch.variants.loco_group]
        yield batch.joint, variances @ (1 / weights.marginal_variance)


def _burden_p_values(earlier: Results) -> np.ndarray:
    """In the order of `_each_test`, shape (tests, sets). Where it is NaN, a trait has too few of the set's alleles."""
    each, joint = earlier["neg_log_10_p_burden_trait"], earlier["neg_log_10_p_burden"]
    return np.vstack([each.T, joint]) if each.shape[1] > 1 else each.T


def _columns(log_p: np.ndarray, n_traits: int) -> list[np.ndarray]:
    """Those of `p_value_columns`, from rows in the order of `_each_test`."""
    return [neg_log_10(log_p[-1]), neg_log_10(log_p[:n_traits].T)]


class SkatTests(SetTest):
    columns = (*p_value_columns("skat", "SKAT"), *p_value_columns("skato", "SKAT-O"))

    def results(self, batch: SetBatch, earlier: Results) -> list[np.ndarray]:
        members, log_p_burden, found = batch.members, -math.log(10) * _burden_p_values(earlier), []
        axes, last = None, np.zeros(len(members.index))
        for (scores, variances), burden in zip(_each_test(batch), log_p_burden, strict=True):
            shares = variances / np.maximum(members.sums(variances), 1e-300)[members.owner]
            if axes is None or not np.allclose(shares, last, rtol=1e-12, atol=0):
                axes, last = _axes(batch, np.sqrt(shares)), shares
            own_df, squares = scores.df[members.index], scores.squares(np.eye(scores.values.shape[1]))[members.index]
            df = np.maximum(np.maximum.reduceat(own_df, members.starts[:-1]), 1)
            statistic = members.sums(shares * (squares + df[members.owner] - own_df))  # An absent score counts as 1.
            tails = log_skat_tails(axes, statistic, np.nan_to_num(burden), df)
            found.append(np.where(np.isnan(burden), np.nan, tails))
        return [column for test in np.stack(found, axis=1) for column in _columns(test, len(batch.marginal))]


def _axes(batch: SetBatch, deviations: np.ndarray) -> Axes:
    (values, squares), total = np.empty((2, len(deviations))), np.empty(len(batch.members))
    for group in batch.kernels.by_size:
        values[group.entries], squares[group.entries], total[group.sets] = axes_of(group.covariances(deviations))
    return batch.members.starts, values, squares, total


class AcatTest(SetTest):
    columns = p_value_columns("acatv", "ACAT-V")

    def results(self, batch: SetBatch, earlier: Results) -> list[np.ndarray]:
        index, starts = batch.members.index, batch.members.starts
        log_p = [log_cauchy_of_runs(scores.log_p[index], variances, starts) for scores, variances in _each_test(batch)]
        return _columns(np.where(np.isnan(_burden_p_values(earlier)), np.nan, log_p), len(batch.marginal))
