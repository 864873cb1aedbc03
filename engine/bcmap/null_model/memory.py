"""The bytes that fitting a null model takes, known before it starts. The factors come from measured peaks."""

import numpy as np

from bcmap.cohort.assembly import Cohort

_CLUSTERS = 30_000  # That the tails draw in a small study of families. A larger one has about one a person.
_USUAL_SYSTEMS = 23  # The whole genome and each human autosome. The true number is known only after the import.


def fit_bytes(cohort: Cohort, estimator: str) -> int:
    """For each person, copies of the covariates and work space for each trait; and the information's inverse.

    A binary or partly missing trait has a copy of its own. `full` keeps several likelihoods during its search.
    """
    (n, p), k = cohort.traits.shape, cohort.covariates.shape[1] + 3
    own_designs = int(np.count_nonzero(cohort.fixed_variance | np.isnan(cohort.traits).any(axis=0)))
    per_person = k * (6 + own_designs) + 14 * p + 70 + (8 * p + 16 if estimator == "full" else 0)
    return 8 * n * per_person + 56 * (p * k) ** 2 + 10 * _CLUSTERS * p


def loco_bytes(cohort: Cohort) -> int:
    """What `split` adds: the score weights without each chromosome, and the conjugate gradients that find them."""
    return 120 * cohort.traits.size * _USUAL_SYSTEMS
