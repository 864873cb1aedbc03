"""One p-value for a set: the Cauchy combination of its tests, jointly and for each trait."""

import math

import numpy as np

from bcmap.association.sets.base import SetBatch, SetTest, p_value_columns
from bcmap.association.variants import Results
from bcmap.tails.cauchy import log_cauchy
from bcmap.tails.distributions import neg_log_10

COMBINED = {
    "burden": "burden",
    "graded burden": "graded",
    "SKAT": "skat",
    "SKAT-O": "skato",
    "ACAT-V": "acatv",
    "kernel": "value",
}
"""The tests' names, and how their columns' names end."""


def p_values_of(results: Results) -> np.ndarray:
    """-log10 p, shape (sets, 1 + traits, `COMBINED`), with the joint tests first.

    The dissertation's kernel test is only joint, which with one trait is that trait's.
    """
    joint = np.column_stack([results[f"neg_log_10_p_{end}"] for end in COMBINED.values()])
    absent = np.full(results["neg_log_10_p_burden_trait"].shape, np.nan)
    each = np.stack([results.get(f"neg_log_10_p_{end}_trait", absent) for end in COMBINED.values()], axis=2)
    return np.concatenate([joint[:, None], joint[:, None] if each.shape[1] == 1 else each], axis=1)


class Combined(SetTest):
    columns = p_value_columns("combined", "All tests")

    def results(self, batch: SetBatch, earlier: Results) -> list[np.ndarray]:
        combined = neg_log_10(log_cauchy(-math.log(10) * p_values_of(earlier)))
        return [combined[:, 0], combined[:, 1:]]
