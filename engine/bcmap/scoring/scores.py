"""Standardised scores, and the joint statistic T of equation 3.12."""

import math
from typing import Any, NamedTuple

import numpy as np

from bcmap.kernels.blocks import GenotypeSums
from bcmap.kernels.jit import bare_kernel, kernel
from bcmap.kernels.small_matrices import solve_subset
from bcmap.scoring.variance import Moments

MIN_UNEXPLAINED = 1e-4  # A variant with a smaller share of its variance left after the covariates is not tested.
_MIN_TRAIT_RATIO = 1e-6
_WELL_EXPLAINED = 0.2
_LEAST_CORRELATION = 0.25  # A variant's correlation matrix is kept above this multiple of the model's.


class Scores(NamedTuple):
    """One row a variant. Scores count the effect allele; standardised ones are NaN for a trait that is not tested.

    Attributes
    ----------
    called, frequency, mac, total_variance
        Called samples, the effect allele's frequency among them, minor alleles, and the variance over all samples.
    imputation_r2
        The variance among called samples over Hardy-Weinberg's for their ploidy. For dosages it is MaCH's r².
    variance, unexplained
        σ²_g, the residual variance on the covariates, with missing calls as 0; and its share of the whole.
    joint, marginal : (variants, traits)
        The standardised scores, and those of each trait fitted alone. The joint ones give `statistic` under the
        model's correlation matrix.
    marginal_variance, information : (variants, traits)
        Of each trait's own score before it is standardised: its variance, and what a unit effect adds to it if the
        trait is quantitative. They differ where the carriers' traits vary more or less than others'.
    statistic, df
        T, and the number of traits tested.
    chi2, raw
        T and Hg for the asymptotic and JASPER tests, which take the genotype's variance as the same for everyone.
        They are the published ones under the published model, and otherwise those that agree with `statistic`.
    trait_called, trait_total, weighted_frequency : (variants, traits)
        Called samples and effect alleles among the people who have each trait, and `Moments.frequency`.
    ratio
        As in `Moments`.
    skewness
        Of uncertain dosages, and 0 for others.
    call_rates
        None, or for calls that are missing unevenly the call rates of the cells of each of `NullDistribution.cgfs`.
    carriers
        None, or for the tests to fill in: a few carriers, and their minor alleles.
    levels : (variants, 2, levels)
        For a burden, `Alleles.levels` and `Alleles.shares`. Variants have none.
    info
        The imputation quality that --min-info and the results have. Unlike `imputation_r2`, it is in no test.
    """

    called: np.ndarray
    frequency: np.ndarray
    mac: np.ndarray
    total_variance: np.ndarray
    imputation_r2: np.ndarray
    variance: np.ndarray
    joint: np.ndarray
    marginal: np.ndarray
    marginal_variance: np.ndarray
    information: np.ndarray
    statistic: np.ndarray
    df: np.ndarray
    chi2: np.ndarray
    raw: np.ndarray
    unexplained: np.ndarray
    trait_called: np.ndarray
    trait_total: np.ndarray
    weighted_frequency: np.ndarray
    ratio: np.ndarray
    skewness: np.ndarray
    call_rates: Any
    carriers: Any
    levels: np.ndarray
    info: np.ndarray

    def take(self, index: np.ndarray) -> "Scores":
        rows = np.flatnonzero(index) if index.dtype == bool else index
        return Scores(*(values.take(rows, axis=0) for values in self))

    @staticmethod
    def concatenate(parts: "list[Scores]") -> "Scores":
        return Scores(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def uneven(self) -> np.ndarray:
        """Which variants have `call_rates`."""
        return self.call_rates.astype(bool)

    @property
    def minor_sign(self) -> np.ndarray:
        """1 where the effect allele is the minor one, else -1. At a tie the minor one is that with higher scores."""
        flipped = np.where(self.frequency == 0.5, np.nansum(self.joint, axis=1) < 0, self.frequency > 0.5)
        return np.where(flipped, -1.0, 1.0)


class Scales(NamedTuple):
    """What all variants share. Diploid calls have a `variability` of 1. `variances` are HΦH'."""

    n: int
    variability: float
    subset_of_trait: np.ndarray
    residual_df: float
    trait_df: np.ndarray
    variances: np.ndarray
    correlation: np.ndarray
    published: bool


@kernel
def standardise(
    moments: Moments, sums: GenotypeSums, products: np.ndarray, explained: np.ndarray, scales: Scales, min_mac: float
) -> Scores:
    """`products` and `explained` have missing calls at the mean."""
    m, p = moments.frequency.shape
    of_calls = sums.called[:, 0].copy(), np.empty(m), np.empty(m), np.zeros(m), np.zeros(m), np.zeros(m)
    of_traits = np.full((m, p), np.nan), np.full((m, p), np.nan), np.full((m, p), np.nan), np.full((m, p), np.nan)
    of_tests = np.full(m, np.nan), np.zeros(m, np.int64), np.full(m, np.nan), np.zeros((m, p)), moments.unexplained
    for_tails = np.empty((m, p)), np.empty((m, p)), moments.frequency, moments.ratio, np.zeros(m)
    found = Scores(*(of_calls + of_traits + of_tests + for_tails + (0, 0, np.empty((m, 2, 0)), np.ones(m))))
    work = np.empty((p, p)), np.empty((p, p)), np.empty(p), np.empty(p), np.empty(2 * p), np.empty(p, np.bool_)
    _fill(found, moments, sums, products, explained, scales, min_mac, work)
    return found


@bare_kernel
def _fill(
    found: Scores,
    moments: Moments,
    sums: GenotypeSums,
    products: np.ndarray,
    explained: np.ndarray,
    scales: Scales,
    min_mac: float,
    work: tuple[np.ndarray, ...],
) -> None:
    scores, predicted, left_over, correlations, weighted_frequency, unexplained, trait_explained = moments
    n, variability, subset_of_trait, residual_df, trait_df, score_variances, correlation, published = scales
    (called, total, squares), (m, p) = sums, weighted_frequency.shape
    frequency, minor, variance, joint, marginal = (
        found.frequency,
        found.mac,
        found.variance,
        found.joint,
        found.marginal,
    )
    total_variance, imputation_r2, marginal_variance = (
        found.total_variance,
        found.imputation_r2,
        found.marginal_variance,
    )
    information, statistic, df, chi2, raw = found.information, found.statistic, found.df, found.chi2, found.raw
    trait_called, trait_total, (factor, trial, solution, plain, ratio, tested) = (
        found.trait_called,
        found.trait_total,
        work,
    )
    for v in range(m):
        for a in range(p):
            trait_called[v, a], trait_total[v, a] = called[v, subset_of_trait[a]], total[v, subset_of_trait[a]]
        mean = total[v, 0] / called[v, 0]
        frequency[v], minor[v] = mean / 2, min(total[v, 0], 2 * called[v, 0] - total[v, 0])
        overall = squares[v, 0] - total[v, 0] * mean
        if not overall > 1e-12 * squares[v, 0]:
            continue
        total_variance[v], imputation_r2[v] = (
            overall / n,
            overall / called[v, 0] / (mean * (1 - mean / 2) * variability),
        )
        if unexplained[v] < MIN_UNEXPLAINED:
            continue
        variance[v], imputed = overall * unexplained[v] / residual_df, (overall - explained[v]) / residual_df
        for a in range(p):
            ratio[a], ratio[p + a] = predicted[v, a] * left_over[v, a], predicted[v, p + a] * left_over[v, p + a]
            g = subset_of_trait[a]
            trait_mac = min(total[v, g], 2 * called[v, g] - total[v, g])
            varies = squares[v, g] * called[v, g] > total[v, g] ** 2 * (1 + 1e-12)
            tested[a] = trait_mac >= min_mac and varies and min(ratio[a], ratio[p + a]) > _MIN_TRAIT_RATIO
            if tested[a]:
                df[v] += 1
                marginal_variance[v, a] = variance[v] * ratio[p + a] * score_variances[p + a]
                within = squares[v, g] - total[v, g] ** 2 / called[v, g]
                left = within * unexplained[v]
                if trait_explained[v, a] >= 0:  # A small difference would be mostly noise.
                    trust = min(unexplained[v] / _WELL_EXPLAINED, 1.0)
                    left += trust * (max(within - trait_explained[v, a] * overall, left / 4) - left)
                information[v, a] = left / trait_df[a] * score_variances[p + a]
                joint[v, a] = scores[v, a] / math.sqrt(variance[v] * ratio[a] * score_variances[a])
                marginal[v, a] = scores[v, p + a] / math.sqrt(marginal_variance[v, a])
        if not df[v]:
            continue
        statistic[v] = chi2[v] = even = solve_subset(correlation, joint[v], tested, factor, solution)
        if _keep_definite(correlations[v], correlation, tested, trial, factor, solution):
            statistic[v] = chi2[v] = solve_subset(correlations[v], joint[v], tested, factor, solution)
        for a in range(p):
            joint[v, a] *= math.sqrt(statistic[v] / even) if even > 0 else 1.0
            plain[a] = products[v, a] / math.sqrt(imputed * score_variances[a]) if published else 0.0
            if published or tested[a]:
                raw[v, a] = products[v, a] if published else joint[v, a] * math.sqrt(imputed * score_variances[a])
        if published:
            chi2[v] = solve_subset(correlation, plain, tested, factor, solution)


@bare_kernel
def _keep_definite(
    own: np.ndarray, model: np.ndarray, tested: np.ndarray, trial: np.ndarray, factor: np.ndarray, solution: np.ndarray
) -> bool:
    """Move a variant's `own` correlations toward the model's until they are safe. False if they are the model's."""
    for _ in range(30):
        differs, least = False, 1.0
        for a in range(len(model)):
            for b in range(len(model)):
                trial[a, b] = own[a, b] - _LEAST_CORRELATION * model[a, b]
                differs |= a != b and own[a, b] != model[a, b]
        if not differs:
            break
        solve_subset(trial, solution, tested, factor, solution)
        for a in range(len(model)):
            least = min(least, factor[a, a])
        if least > 1e-6:
            return True
        for a in range(len(model)):
            for b in range(len(model)):
                own[a, b] = (own[a, b] + model[a, b]) / 2
    return False
