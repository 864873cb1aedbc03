"""Each trait's effect size and its standard error.

The score over its information is one step of Fisher scoring from 0, which is the estimate for a quantitative trait.
For a binary trait it overshoots a risk and shrinks a protection, so Firth's (1993) log odds ratio replaces it: fitted
to the carriers in the tail, and from a table of alleles that has the same score where that is as good.
"""

import math

import numpy as np
from scipy.special import chdtri, ndtri_exp

from bcmap.association.firth import RiskGroups, firth_with_covariates
from bcmap.association.model import ScoreModel
from bcmap.association.p_values import SADDLEPOINT_BELOW
from bcmap.association.scores import Scorer, Scores
from bcmap.kernels.projection import GenotypeSums, Rows

_TAIL = chdtri(1, SADDLEPOINT_BELOW)
_INFORMATIVE = 2  # With about fewer case carriers expected and |z| below 1, Firth's estimate is mostly his prior's.
_CURVED = 0.15  # One step's error in standard errors, beyond which the table is not enough.
_STRONG = 15  # Score times estimate, which is about the deviance.
_OF_THE_CASES = 0.02
_CONFOUNDED = 0.2


def firth_estimates(scorer: Scorer, rows: Rows, sums: GenotypeSums, scores: Scores, system: int) -> np.ndarray:
    """Estimates and standard errors, shape (variants, binary traits, 2), or NaN where the table will do."""
    outcomes, traits = scorer.model.outcomes, np.flatnonzero(scorer.model.binary)
    found = np.full((len(scores.df), len(traits), 2), np.nan)
    variants, numbers = np.nonzero(scores.own[:, traits[: len(outcomes.status)]] ** 2 > _TAIL)
    z, unit = scores.own[variants, traits[numbers]], scores.own_variance[variants, traits[numbers]] ** -0.5
    lopsided = np.abs(1 - 2 * scores.weighted_frequency[variants, traits[numbers]])
    wanted = unit * (z**2 + 1) * lopsided / 2 + unit**2 * np.abs(z) ** 3 / 8 > _CURVED
    for number in np.unique(numbers[wanted]).tolist():
        index = variants[wanted & (numbers == number)]
        found[index, number] = _firth(scorer, rows, sums, scores.take(index), index, system, number)
    return found


def _firth(
    scorer: Scorer, rows: Rows, sums: GenotypeSums, scores: Scores, index: np.ndarray, system: int, number: int
) -> np.ndarray:
    """Logistic regression knows no relatives. They move its estimate and its error as they move its first step's."""
    model, flipped, trait = scorer.model, scores.frequency > 0.5, np.flatnonzero(scorer.model.binary)[number]
    status, risk, members = model.outcomes.status[number], model.outcomes.risk[number], model.observed[:, trait]
    groups = scorer.once(("risk groups", trait), lambda: RiskGroups.of(status, risk, members))
    carriers, left = scorer.finder.minor(rows, sums, index, flipped), scores.unexplained
    fits = groups.firth(carriers)
    fits *= np.column_stack([1 / left, left, 1 / left, left])
    score = np.where(flipped, -1, 1) * scores.own[:, trait] * np.sqrt(scores.own_variance[:, trait])
    # The fit above holds the covariates' effects still, which will not do if the variant would move them.
    evidence = np.abs(fits[:, 0] * score)
    moving = (evidence > _OF_THE_CASES * groups.n_rarer) | (np.abs(fits[:, 0]) * np.sqrt(evidence) * (1 - left) > 0.1)
    if model.covariate_basis.shape[1]:
        for row in np.flatnonzero((moving & (evidence > _STRONG)) | (1 - left > _CONFOUNDED)).tolist():
            fits[row] = firth_with_covariates(status, risk, members, model.covariate_basis, *carriers.of_variant(row))
    estimate, information, step, null_information = fits.T
    efficiency = scorer.once(("efficiency", system, trait), lambda: _efficiency(model, system, trait, status - risk))
    flatter = np.minimum(null_information / information, 1)
    estimate = np.where(flipped, -1, 1) * (estimate + flatter * (score / (efficiency * null_information) - step))
    return np.column_stack([estimate, 1 / np.sqrt(efficiency * information)])


def _efficiency(model: ScoreModel, system: int, trait: int, residuals: np.ndarray) -> float:
    """The information in the trait's weights over that in its plain `residuals`, were the people unrelated."""
    diagonal, (n, k) = model.relatives.matrix.diagonal(), model.covariate_basis.shape
    plain = (diagonal * model.observed[:, trait]) @ residuals**2 / diagonal.mean() * model.residual_df / (n - 1 - k)
    return float(model.weights[system].own_variance[trait] / plain)


def effects(scorer: Scorer, scores: Scores, log_p: np.ndarray, firth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In the tail, no standard error is so small that its Wald test would be stronger than `log_p`."""
    z, unit = scores.own, scores.own_variance**-0.5
    error, tail = np.where(scorer.model.binary, unit, 1 / (unit * scores.own_information)), z**2 > _TAIL
    estimate = z * error
    error[tail] = 0
    for number, a in enumerate(np.flatnonzero(scorer.model.binary)):
        here = np.flatnonzero((np.abs(z[:, a]) > 1) | (scores.own_variance[:, a] > _INFORMATIVE))
        share = scorer.model.outcomes.case_share[number]
        table = _from_table(z[here, a], unit[here, a], scores.weighted_frequency[here, a], share)
        estimate[here, a], error[here, a] = np.where(np.isnan(firth[here, number, :1].T), table, firth[here, number].T)
    deviate = np.maximum(-ndtri_exp(log_p[tail] - math.log(2)), 1e-3)
    error[tail] = np.maximum(error[tail], np.abs(estimate[tail]) / deviate)
    return estimate, error


def _from_table(z: np.ndarray, unit: np.ndarray, frequency: np.ndarray, case_share: float) -> np.ndarray:
    """Firth's estimate and its error for the 2 x 2 table of alleles by status that has this score and information."""
    frequency = np.clip(frequency, 1e-12, 1 - 1e-12)
    total = 1 / (unit**2 * frequency * (1 - frequency) * case_share * (1 - case_share))
    expected = np.array([frequency, 1 - frequency])[:, None] * np.array([case_share, 1 - case_share])[:, None] * total
    signs = np.array([[1, -1], [-1, 1]])[:, :, None]
    cells = np.maximum(expected + signs * z / unit, 0) + 0.5
    return np.array([np.sum(signs * np.log(cells), axis=(0, 1)), np.sqrt(np.sum(1 / cells, axis=(0, 1)))])
