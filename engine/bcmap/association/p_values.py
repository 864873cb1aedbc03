"""From standardised scores to p-values: chi-square in the bulk, the saddlepoint beyond, and exact for few carriers."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri, ndtri_exp

from bcmap.association.scores import Scorer, Scores
from bcmap.kernels.projection import GenotypeSums, Rows
from bcmap.kernels.small_matrices import row_products
from bcmap.tails.distributions import log_chi2_tail, log_normal_two_sided
from bcmap.tails.few_carriers import EXACT_FROM, ClustersBySize, carrier_families, exact_part
from bcmap.tails.saddlepoint import Alleles, Saddlepoint

SADDLEPOINT_BELOW = 0.05
FEW_ALLELES = 60
_LEAST_SQUARE = 4.5  # Half the deviance that `EXACT_FROM` takes, which is at most twice a score's square.
_CARRIERS_SHARE = 0.8  # Of the dosages' squares, for them to count as a few carriers.
_BATCH = 1024


def in_batches(index: np.ndarray) -> Iterator[np.ndarray]:
    return (index[start : start + _BATCH] for start in range(0, len(index), _BATCH))


def few_carriers(scorer: Scorer, rows: Rows, sums: GenotypeSums, scores: Scores) -> np.ndarray:
    """For each variant that may need the exact tail, its carriers and their minor alleles. None for the others."""
    found = np.full(len(scores.df), None)
    if len(few := np.flatnonzero((scores.minor_count <= FEW_ALLELES) & (scores.frequency != 0.5))):
        few = few[
            (scores.statistic[few] > _LEAST_SQUARE + scores.df[few])
            | (scores.own[few] ** 2 > _LEAST_SQUARE).any(axis=1)
        ]
        carriers = scorer.finder.minor(rows, sums, few, scores.frequency[few] > 0.5)
        for number, variant in enumerate(few.tolist()):
            people, dosages = carriers.of_variant(number)
            if scorer.view.encoding == "dosage":
                likely = dosages > 0.5
                if np.sum(dosages[likely] ** 2) < _CARRIERS_SHARE * np.nansum(dosages**2):
                    continue
                people, dosages = people[likely], dosages[likely]
            found[variant] = people, dosages
    return found


def log_p_values(scorer: Scorer, scores: Scores, carriers: np.ndarray, system: int) -> tuple[np.ndarray, ...]:
    """Of the joint test and of each trait's own, and the joint test's method. `carriers` are from `few_carriers`."""
    log_p, own = log_chi2_tail(scores.statistic, scores.df), log_normal_two_sided(scores.own)
    method = np.ones(len(log_p), np.int32)
    for tail in in_batches(np.flatnonzero(log_p < math.log(SADDLEPOINT_BELOW))):
        log_p[tail] = Test(scorer, None).log_tails(scores.take(tail), carriers[tail], system)
        method[tail] = 2
    for a in range(scorer.n_traits):
        for tail in in_batches(np.flatnonzero(scores.own[:, a] ** 2 > chdtri(1, SADDLEPOINT_BELOW))):
            own[tail, a] = Test(scorer, a).log_tails(scores.take(tail), carriers[tail], system)
    return log_p, own, method


def effective_carriers(scorer: Scorer, scores: Scores, system: int) -> np.ndarray:
    """For each variant and trait, how many carriers spread evenly over the sample would give its score's variance."""
    frequency, copies = _frequency_and_copies(scores, scores.minor_count / (2 * scores.called))
    ratio = scores.own_variance / scores.variance[:, None] / scorer.model.weights[system].own_variance
    return (copies * frequency * scores.called)[:, None] * np.nan_to_num(ratio, nan=1)


def _frequency_and_copies(scores: Scores, frequency: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Copies fall from 2 to 1 as the variance rises from Hardy-Weinberg's to that of inbred calls.

    Uncertain dosages count as the hard calls that have their skewness.
    """
    skewness, overall = np.abs(scores.skewness), scores.minor_count / (2 * scores.called)
    as_hard = np.where(skewness > 0, (1 - skewness / np.sqrt(skewness**2 + 2)) / 2 / overall, 1)
    return np.clip(frequency * as_hard, 1e-12, 0.99), np.clip(2 / scores.dispersion, 1, 2)


class Test:
    """The tails of one trait's own test, or of the joint test if `trait` is None."""

    __test__ = False

    def __init__(self, scorer: Scorer, trait: int | None) -> None:
        self._scorer, self._trait, self._number = scorer, trait, 0 if trait is None else 1 + trait
        self._jumps = jumps = scorer.model.law.jumps[self._number]
        self.saddlepoint = scorer.once(("saddlepoint", trait), lambda: Saddlepoint(jumps))

    def alleles(self, scores: Scores, sign: np.ndarray | None = None) -> Alleles:
        """A cell's rate follows its call rate, and the allele's frequency among people with weights like its own."""
        trait, uneven, jumps = self._trait, self._scorer.model.law.uneven, self._jumps
        flipped = (scores.minor_sign if sign is None else sign) < 0
        called = scores.called if trait is None else scores.own_called[:, trait]
        frequency = scores.frequency if trait is None else scores.own_total[:, trait] / (2 * called)
        frequency = np.where(flipped, 1 - frequency, frequency)
        ratio = scores.ratio[:, self._scorer.n_traits + (uneven if trait is None else uneven[uneven == trait])]
        overall = (
            scores.frequency * (1 - scores.frequency) / (frequency * (1 - frequency))
        )  # Over the trait's people's.
        rates = jumps.rates * jumps.tilted(ratio * overall[:, None])
        for row, call_rates in enumerate(scores.call_rates):
            if call_rates is not None:
                rates[row] *= call_rates[self._number]
        rates += 1e-9 * jumps.rates
        rates *= called[:, None] / row_products(rates, jumps.points[-1:].T)
        return Alleles(*_frequency_and_copies(scores, frequency), rates)

    def log_tails(self, scores: Scores, carriers: np.ndarray, system: int) -> np.ndarray:
        if self._trait is None:
            values, statistic, df, sign = scores.joint, scores.statistic, scores.df, scores.minor_sign
        else:
            values, df = scores.own[:, [self._trait]], np.ones(len(carriers))
            statistic = values[:, 0] ** 2
            tie = scores.frequency == 0.5  # This trait's to break.
            sign = np.where(tie, np.sign(values[:, 0]), scores.minor_sign)
        values, alleles = values * sign[:, None], self.alleles(scores, sign)
        deviance, tilt = self.saddlepoint.deviances(values, statistic, alleles)
        # A variance that wobbles makes the normal a Student's t. This form leaves the bulk as it is, to first order.
        wobble = max(self._scorer.model.law.wobble[self._number], 1e-12)
        deviance = np.log1p(wobble * deviance / 2) * (2 / wobble + df + 2)

        def log_tail() -> np.ndarray:
            return log_chi2_tail(deviance, df) + self.saddlepoint.log_attainable(values, deviance, alleles)

        log_p = log_tail()
        rows = [row for row in np.flatnonzero(log_p < -EXACT_FROM * math.log(10)) if carriers[row] is not None]
        for row in rows:
            exact, trust = self._exact_deviance(carriers[row], tilt[row], alleles.rates[row], log_p[row], system)
            deviance[row] += trust * (exact - deviance[row])
        return log_tail() if rows else log_p

    def _exact_deviance(
        self,
        carriers: tuple[np.ndarray, np.ndarray],
        tilt: np.ndarray,
        cell_rates: np.ndarray,
        smooth: float,
        system: int,
    ) -> tuple[float, float]:
        """The deviance that has the exact tail along `tilt`, and its `exact_part` beside the `smooth` log p."""
        scorer, trait, jumps, (people, dosages) = self._scorer, self._trait, self._jumps, carriers
        members = np.ones(scorer.n, bool) if trait is None else scorer.model.observed[:, trait]
        counted = ~np.isnan(dosages) & members[people]
        people, dosages = people[counted], dosages[counted]
        if not len(people):
            return 0.0, 0.0
        families = carrier_families(scorer.model.relatives.matrix, people)
        if not (trust := exact_part(families, dosages, smooth)):
            return 0.0, 0.0
        weights, law, ploidy = scorer.model.weights[system], scorer.model.law, scorer.reader.ploidy
        if trait is None:
            along = weights.joint @ (tilt / np.sqrt(np.diag(weights.covariance)))
        else:
            along = weights.own[:, trait] * np.sign(tilt[0])
        sizes = np.bincount(families, None if ploidy is None else 1 + ploidy.haploid[people]).astype(np.int64)
        observed, copies = np.bincount(families, along[people] * dosages), np.bincount(families, dosages) / sizes
        clusters = scorer.once(
            ("clusters", trait), lambda: ClustersBySize(law.clusters.matrix, law.rates, jumps.cells, members)
        )
        log_p = clusters.log_tail(along, cell_rates / jumps.rates, observed, sizes, np.round(copies, 1))
        return float(min(ndtri_exp(log_p), 0) ** 2), trust
