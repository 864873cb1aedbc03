"""A variant's log odds ratio, by Firth's (1993) method.

One step from 0 overshoots a risk and shrinks a protection. In the tail the estimate is fitted to the carriers, and it
comes from a table of alleles with the same score where that is as good.
"""

from functools import cached_property

import numpy as np

from bcmap.kernels.carriers import Carriers
from bcmap.kernels.small_matrices import orthonormaliser
from bcmap.traits.base import Effects, MarginalScores
from bcmap.traits.firth import RiskGroups, Trials, firth_with_covariates

_INFORMATIVE = 2  # With about fewer case carriers expected and |z| below 1, Firth's estimate is mostly his prior's.
_CURVED = 0.15  # One step's error in standard errors, beyond which the table is not enough.
_COMMON = 0.9  # |1 - 2f| at a MAF of 5%.
_STRONG = 15  # Score times estimate, which is about the deviance.
_OF_THE_CASES = 0.02
_CONFOUNDED = 0.2


class LogOddsRatios(Effects):
    has_own_parameters = False  # Whether more than the covariates can move with a variant's effect.

    def from_scores(self, scores: MarginalScores) -> np.ndarray:
        z, unit = scores.z, scores.variance**-0.5
        found, here = np.array([z * unit, unit]), np.flatnonzero((np.abs(z) > 1) | (scores.variance > _INFORMATIVE))
        found[:, here] = _from_table(z[here], unit[here], scores.weighted_frequency[here], self._case_share)
        return found

    def needs_carriers(self, scores: MarginalScores) -> np.ndarray:
        """In the tail; and for a common variant with so few events that the table's information would mislead."""
        z, unit, lopsided = np.abs(scores.z), scores.variance**-0.5, np.abs(1 - 2 * scores.weighted_frequency)
        bend, noise = unit * (z**2 + 1) * lopsided / 2 + unit**2 * z * z**2 / 8, 2 * z * unit * self._information_noise
        wanted = np.where(scores.in_tail, np.hypot(bend, noise), noise * (lopsided < _COMMON)) > _CURVED
        return wanted & (len(self.outcome.fitted) > 0)

    @cached_property
    def _information_noise(self) -> float:
        """The SD of the observed information about the table's, over the latter's root."""
        return 0.0

    @cached_property
    def _case_share(self) -> float:
        return self.outcome.mean

    @cached_property
    def _groups(self) -> RiskGroups:
        status, risk = (values[self.members, None] for values in (self.outcome.values, self.outcome.fitted))
        return RiskGroups.of(Trials(np.ones(risk.shape), status, risk), self.members)

    def _among_called(self, people: np.ndarray, dosages: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The members with a call, an orthonormal basis of their intercept and covariates, and their genotypes."""
        genotype = np.zeros(len(self.members))
        genotype[people] = dosages
        used = self.members & ~np.isnan(genotype)
        others = np.column_stack([np.full(used.sum(), len(used) ** -0.5), self.covariates[used]])
        return used, others @ orthonormaliser(others.T @ others, 1e-9), genotype[used]

    def _refit(self, used: np.ndarray, basis: np.ndarray, genotype: np.ndarray) -> tuple[float, ...]:
        status, risk = self.outcome.values[used], self.outcome.fitted[used]
        return firth_with_covariates(status, risk, np.column_stack([basis, genotype]))

    @cached_property
    def _plain_variance(self) -> float:
        """HΦH' for plain residuals, were the people unrelated."""
        return float((self.diagonal * self.members) @ (self.outcome.values - self.outcome.fitted) ** 2)

    def from_carriers(self, scores: MarginalScores, carriers: Carriers, weights_variance: float) -> np.ndarray:
        """Logistic regression knows no relatives. They move its estimate and error as they move its first step's."""
        left, sign = scores.unexplained, 1 - 2 * scores.flipped
        fits = self._groups.firth(carriers) * np.column_stack([1 / left, left, 1 / left, left])
        # The fit above holds the covariates' effects still, which will not do if the variant would move them.
        evidence = np.abs(fits[:, 0] * (score := sign * scores.z * np.sqrt(scores.variance)))
        moving = (evidence > _OF_THE_CASES * self._groups.n_rarer) | (
            np.abs(fits[:, 0]) * evidence**0.5 * (1 - left) > 0.1
        )
        whole = (moving & (evidence > _STRONG)) | (1 - left > _CONFOUNDED)
        for row in np.flatnonzero(whole & (self.covariates.size > 0 or self.has_own_parameters)).tolist():
            fits[row] = self._refit(*self._among_called(*carriers.of_variant(row)))
        (estimate, information, step, null_information), efficiency = fits.T, weights_variance / self._plain_variance
        estimate += np.minimum(null_information / information, 1) * (score / (efficiency * null_information) - step)
        return np.array([sign * estimate, 1 / np.sqrt(efficiency * information)])


def _from_table(z: np.ndarray, unit: np.ndarray, frequency: np.ndarray, case_share: float) -> np.ndarray:
    """Firth's estimate and its error for the 2 x 2 table of alleles by status that has this score and information."""
    frequency = np.clip(frequency, 1e-12, 1 - 1e-12)
    total = 1 / (unit**2 * frequency * (1 - frequency) * case_share * (1 - case_share))
    expected = np.array([frequency, 1 - frequency])[:, None] * np.array([case_share, 1 - case_share])[:, None] * total
    signs = np.array([[1, -1], [-1, 1]])[:, :, None]
    cells = np.maximum(expected + signs * z / unit, 0) + 0.5
    return np.array([np.sum(signs * np.log(cells), axis=(0, 1)), np.sqrt(np.sum(1 / cells, axis=(0, 1)))])
