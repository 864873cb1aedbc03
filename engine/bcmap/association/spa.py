"""The tails of variants' scores: the saddlepoint approximation (SPA), and an exact law for a low MAC."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.special import ndtri_exp

from bcmap.kernels.carriers import HasCarriers
from bcmap.kernels.jit import bare_vector_kernel
from bcmap.kernels.small_matrices import row_products
from bcmap.scoring.scorer import Scorer
from bcmap.scoring.scores import Scores
from bcmap.tails.distributions import log_chi2_tail
from bcmap.tails.few_carriers import EXACT_FROM, ClustersBySize, carrier_families, exact_part
from bcmap.tails.spa import Alleles, Saddlepoint

SPA_BELOW = 0.05
FEW_ALLELES = 60
_LEAST_SQUARE = 4.5  # Half the deviance that `EXACT_FROM` takes, which is at most twice a score's square.
_CARRIERS_SHARE = 0.8  # Of the dosages' squares, for them to count as a few carriers.
_BATCH = 2048


def in_batches(index: np.ndarray) -> Iterator[np.ndarray]:
    return (index[start : start + _BATCH] for start in range(0, len(index), _BATCH))


def list_few_carriers(block: HasCarriers, scores: Scores) -> None:
    """Fill in `scores.carriers` for the variants that may need the exact tail."""
    few = np.flatnonzero((scores.mac <= FEW_ALLELES) & (scores.frequency != 0.5))
    strong = np.maximum(scores.statistic[few] - scores.df[few], np.fmax.reduce(scores.marginal[few] ** 2, axis=1))
    if len(few := few[strong > _LEAST_SQUARE]):
        carriers = block.carriers(few, 2 * (scores.frequency[few] > 0.5))
        spans = pairwise(carriers.starts.tolist())
        for variant, uncertain, (start, stop) in zip(few.tolist(), block.uncertain[few].tolist(), spans, strict=True):
            people, dosages = carriers.people[start:stop], carriers.dosages[start:stop]
            if uncertain:
                likely = dosages > 0.5
                if np.sum(dosages[likely] ** 2) < _CARRIERS_SHARE * np.nansum(dosages**2):
                    continue
                people, dosages = people[likely], dosages[likely]
            scores.carriers[variant] = people, dosages


def effective_carriers(scorer: Scorer, scores: Scores, loco_group: int) -> np.ndarray:
    """For each variant and trait, how many carriers spread evenly over the sample would give its score's variance."""
    frequency, copies = _frequency_and_copies(scores, scores.mac / (2 * scores.called))
    ratio = scores.marginal_variance / scores.variance[:, None] / scorer.model.weights[loco_group].marginal_variance
    return (copies * frequency * scores.called)[:, None] * np.nan_to_num(ratio, nan=1)


def _frequency_and_copies(scores: Scores, frequency: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Copies fall from 2 to 1 as the variance rises from Hardy-Weinberg's to that of inbred calls.

    Uncertain dosages count as the hard calls that have their skewness.
    """
    skewness, overall = np.abs(scores.skewness), scores.mac / (2 * scores.called)
    as_hard = np.where(skewness > 0, (1 - skewness / np.sqrt(skewness**2 + 2)) / 2 / overall, 1)
    return np.clip(frequency * as_hard, 1e-12, 0.99), np.clip(2 / scores.imputation_r2, 1, 2)


@bare_vector_kernel
def _to_rates(factors: np.ndarray, rates: np.ndarray, sizes: np.ndarray, called: np.ndarray) -> None:
    """Multiply each variant's `factors` by the cells' `rates`, and scale them so that the cells hold its `called`."""
    for v in range(len(factors)):
        row, people = factors[v], 0.0
        for j in range(len(row)):
            row[j] = (row[j] + 1e-9) * rates[j]
            people += row[j] * sizes[j]
        for j in range(len(row)):
            row[j] *= called[v] / people


class SpaTest:
    """The tails of one trait's own test, or of the joint test if `trait` is None."""

    def __init__(self, scorer: Scorer, trait: int | None) -> None:
        self._scorer, self._trait, self._number = scorer, trait, 0 if trait is None else 1 + trait
        self._cgf = cgf = scorer.model.distribution.cgfs[self._number]
        self.saddlepoint = scorer.once(("saddlepoint", trait), lambda: Saddlepoint(cgf))

    def alleles(self, scores: Scores, sign: np.ndarray | None = None) -> Alleles:
        """A cell's rate follows its call rate, and the allele's frequency among people with weights like its own."""
        trait, null, cgf = self._trait, self._scorer.model.distribution, self._cgf
        flipped = (scores.minor_sign if sign is None else sign) < 0
        called = scores.called if trait is None else scores.trait_called[:, trait]
        frequency = scores.frequency if trait is None else scores.trait_total[:, trait] / (2 * called)
        frequency = np.where(flipped, 1 - frequency, frequency)
        tilting = null.heteroscedastic[null.ignorable if trait is None else null.heteroscedastic == trait]
        ratio = scores.ratio[:, self._scorer.n_traits + tilting]
        overall = (
            scores.frequency * (1 - scores.frequency) / (frequency * (1 - frequency))
        )  # Over the trait's people's.
        rates = cgf.tilted(ratio * overall[:, None])
        for row in np.flatnonzero(scores.uneven).tolist():
            rates[row] *= scores.call_rates[row][self._number]
        _to_rates(rates, cgf.rates, cgf.points[-1], np.ascontiguousarray(called, float))
        levels = scores.levels.transpose(1, 0, 2) if scores.levels.size else ()
        return Alleles(*_frequency_and_copies(scores, frequency), rates, *levels)

    def log_tails(self, scores: Scores, wanted: np.ndarray, loco_group: int) -> np.ndarray:
        parts = (self._log_tails(scores.take(part), loco_group) for part in in_batches(np.flatnonzero(wanted)))
        return np.concatenate([[], *parts])

    def _log_tails(self, scores: Scores, loco_group: int) -> np.ndarray:
        if self._trait is None:
            values, statistic, df, sign = scores.joint, scores.statistic, scores.df, scores.minor_sign
            values, statistic = self._untilted(values, statistic, scores.ratio)
        else:
            values, df = scores.marginal[:, [self._trait]], np.ones(len(scores.df))
            statistic = values[:, 0] ** 2
            tie = scores.frequency == 0.5  # This trait's to break.
            sign = np.where(tie, np.sign(values[:, 0]), scores.minor_sign)
        values, alleles = values * sign[:, None], self.alleles(scores, sign)
        deviance, tilt = self.saddlepoint.deviances(values, statistic, alleles)
        # A variance that wobbles makes the normal a Student's t. This form leaves the bulk as it is, to first order.
        sharing_cv2 = max(self._scorer.model.distribution.sharing_cv2[self._number], 1e-12)
        deviance = np.log1p(sharing_cv2 * deviance / 2) * (2 / sharing_cv2 + df + 2)

        def log_tail() -> np.ndarray:
            return log_chi2_tail(deviance, df) + self.saddlepoint.log_attainable(values, deviance, alleles)

        log_p = log_tail()
        rows = [row for row in np.flatnonzero(log_p < -EXACT_FROM * math.log(10)) if scores.carriers[row] is not None]
        for row in rows:
            exact, trust = self._exact(scores.carriers[row], tilt[row], alleles.rates[row], log_p[row], loco_group)
            deviance[row] += trust * (exact - deviance[row])
        return log_tail() if rows else log_p

    def _untilted(self, values: np.ndarray, statistic: np.ndarray, ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The joint law does not know how few carriers have a trait that is not ignorable.

        So where they are few, its score goes back to the units of that law.
        """
        null = self._scorer.model.distribution
        if not len(traits := null.heteroscedastic[~null.ignorable]):
            return values, statistic
        shrunk, inverse = values.copy(), np.linalg.inv(self._cgf.correlation)
        shrunk[:, traits] *= np.sqrt(np.minimum(ratio[:, traits], 1))
        before, after = (np.vecdot(row_products(one, inverse), one) for one in map(np.nan_to_num, (values, shrunk)))
        return shrunk, statistic * after / np.maximum(before, 1e-300)

    def _exact(
        self, carriers: tuple, tilt: np.ndarray, cell_rates: np.ndarray, smooth: float, loco_group: int
    ) -> tuple:
        """The deviance that has the exact tail along `tilt`, and its `exact_part` beside the `smooth` log p."""
        scorer, trait, cgf, (people, dosages) = self._scorer, self._trait, self._cgf, carriers
        members = np.ones(scorer.n, bool) if trait is None else scorer.model.observed[:, trait]
        counted = ~np.isnan(dosages) & members[people]
        people, dosages = people[counted], dosages[counted]
        if not len(people):
            return 0.0, 0.0
        families = carrier_families(scorer.model.relatives.matrix, people)
        if not (trust := exact_part(families, dosages, smooth)):
            return 0.0, 0.0
        weights, null, ploidy = scorer.model.weights[loco_group], scorer.model.distribution, scorer.reader.ploidy
        if trait is None:
            along = weights.joint @ (tilt / np.sqrt(np.diag(weights.covariance)))
        else:
            along = weights.marginal[:, trait] * np.sign(tilt[0])
        sizes = np.bincount(families, None if ploidy is None else 1 + ploidy.haploid[people]).astype(np.int64)
        observed, copies = np.bincount(families, along[people] * dosages), np.bincount(families, dosages) / sizes
        clusters = scorer.once(
            ("clusters", trait), lambda: ClustersBySize(null.clusters.matrix, null.rates, cgf.cells, members)
        )
        log_p = clusters.log_tail(along, cell_rates / cgf.rates, observed, sizes, np.round(copies, 1))
        return float(min(ndtri_exp(log_p), 0) ** 2), trust
