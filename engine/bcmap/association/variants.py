"""The single-variant tests for one range of variants."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy.special import chdtri

from bcmap.association.effects import effects, firth_estimates
from bcmap.association.p_values import few_carriers, log_p_values
from bcmap.association.scores import Scorer, Scores
from bcmap.association.whitening import Whitener
from bcmap.kernels.projection import Rows
from bcmap.options import Tests
from bcmap.tails.distributions import log_chi2_tail, neg_log_10
from bcmap.tails.permutation import log_jasper_tail, summarise_vectors

METHODS = np.array(["", "asymptotic", "saddlepoint"], object)
_JASPER_BYTES = 8 << 20


class Reason(IntEnum):
    """Why a variant is not tested."""

    NONE = 0
    NO_CALLS = 1
    MONOMORPHIC = 2
    FREQUENCY = 3
    COUNT = 4
    COLLINEAR = 5
    CALL_RATE = 6
    INFO = 7
    NO_CONTRAST = 8


def notes(tests: Tests) -> np.ndarray:
    """The text of each `Reason`."""
    frequency = f"minor allele frequency outside {tests.min_maf:g} to {tests.max_maf:g}"
    count = f"minor allele count below {tests.min_mac:g}"
    quality = f"call rate below {tests.min_call_rate:g}", f"imputation quality below {tests.min_info:g}"
    collinear, alike = "collinear with the covariates", "no trait varies among the people with a call"
    return np.array(["", "no calls", "monomorphic", frequency, count, collinear, *quality, alike], object)


def reasons(n: int, called: np.ndarray, minor_count: np.ndarray, tests: Tests, min_count: float) -> np.ndarray:
    """The first reason that the allele counts of `n` samples give."""
    alleles = 2 * called
    outside = (minor_count < tests.min_maf * alleles - 1e-9) | (minor_count > tests.max_maf * alleles + 1e-9)
    conditions = {
        Reason.NO_CALLS: called == 0,
        Reason.CALL_RATE: called < tests.min_call_rate * n - 1e-9,
        Reason.MONOMORPHIC: minor_count == 0,
        Reason.FREQUENCY: outside,
        Reason.COUNT: minor_count < min_count,
    }
    return np.select(list(conditions.values()), list(conditions), Reason.NONE)


def untestable(scorer: Scorer, scores: Scores, tests: Tests, min_count: float) -> np.ndarray:
    """A `Reason` for each variant."""
    reason = reasons(scorer.n, scores.called, scores.minor_count, tests, min_count)
    if scorer.view.encoding == "dosage":
        reason[(reason == Reason.NONE) & (scores.dispersion < tests.min_info)] = Reason.INFO
    own_minor = np.minimum(scores.own_total, 2 * scores.own_called - scores.own_total).max(axis=1)
    causes = scores.spread == 0, scores.variance == 0, (own_minor >= max(min_count, 1)) & (scores.called < scorer.n)
    rest = np.select(causes, [Reason.MONOMORPHIC, Reason.COLLINEAR, Reason.NO_CONTRAST], Reason.COUNT)
    return np.where((reason == Reason.NONE) & (scores.df == 0), rest, reason)


@dataclass(frozen=True)
class VariantResults:
    """Named as in the output. The last five have the shape (variants, traits); `method` and `note` are codes."""

    effect_allele_frequency: np.ndarray
    n: np.ndarray
    chi2: np.ndarray
    df: np.ndarray
    neg_log_10_p_value: np.ndarray
    method: np.ndarray
    neg_log_10_p_asymptotic: np.ndarray
    neg_log_10_p_jasper: np.ndarray
    note: np.ndarray
    info: np.ndarray
    beta: np.ndarray
    standard_error: np.ndarray
    neg_log_10_p_trait: np.ndarray
    effect_allele_frequency_trait: np.ndarray
    n_trait: np.ndarray

    @classmethod
    def untested(cls, n_variants: int, n_traits: int) -> "VariantResults":
        frequency, chi2, p, asymptotic, jasper, info = np.full((6, n_variants), np.nan)
        n, df, method, note = np.zeros((4, n_variants), np.int32)
        per_trait = *np.full((4, n_variants, n_traits), np.nan), np.zeros((n_variants, n_traits), np.int32)
        return cls(frequency, n, chi2, df, p, method, asymptotic, jasper, note, info, *per_trait)

    def place(self, index: np.ndarray, part: "VariantResults") -> None:
        for name, values in vars(self).items():
            values[index] = getattr(part, name)


def scan_variants(scorer: Scorer, rows: np.ndarray, contigs: np.ndarray, tests: Tests) -> VariantResults:
    """Test the store's ascending `rows`, whose contig indices are `contigs`."""
    results = VariantResults.untested(len(rows), scorer.n_traits)
    alleles, called = scorer.reader.stored_counts.take(rows)
    wanted = _worth_reading(scorer, alleles, called, tests, results)
    systems = scorer.system_of_contig[contigs]
    for system in np.unique(systems[wanted]).tolist():
        here = np.flatnonzero(wanted & (systems == system))
        streamed = _stream(scorer, scorer.reader.blocks(rows[here], alleles[here], called[here]), system, tests)
        here, scores = here[streamed.places], streamed.scores
        results.effect_allele_frequency[here], results.n[here] = scores.frequency, scores.called
        results.note[here] = untestable(scorer, scores, tests, tests.min_mac)
        if scorer.view.encoding == "dosage":
            results.info[here] = scores.dispersion
        tested = results.note[here] == Reason.NONE
        here, scores = here[tested], scores.take(tested)
        results.neg_log_10_p_jasper[here] = streamed.jasper[tested]
        results.n_trait[here] = scores.own_called
        with np.errstate(invalid="ignore"):
            results.effect_allele_frequency_trait[here] = scores.own_total / (2 * scores.own_called)
        results.chi2[here], results.df[here] = scores.chi2, scores.df
        results.neg_log_10_p_asymptotic[here] = neg_log_10(log_chi2_tail(scores.chi2, scores.df))
        log_p, own_log_p, results.method[here] = log_p_values(scorer, scores, streamed.carriers[tested], system)
        results.neg_log_10_p_value[here], results.neg_log_10_p_trait[here] = neg_log_10(log_p), neg_log_10(own_log_p)
        results.beta[here], results.standard_error[here] = effects(scorer, scores, own_log_p, streamed.firth[tested])
    return results


def _worth_reading(
    scorer: Scorer, alleles: np.ndarray, called: np.ndarray, tests: Tests, results: VariantResults
) -> np.ndarray:
    """Settle what the store's allele counts can without any genotypes.

    They are the analysed samples' own only if all are analysed. Otherwise they still show that a variant is below
    --min-maf even if all its minor alleles are in the analysed samples; its frequency is then NaN and `n` 0.
    """
    if scorer.reader.ploidy is not None:  # Recoding changes the counts.
        return np.ones(len(called), bool)
    minor = np.minimum(alleles, 2 * called - alleles)
    if n_left_out := scorer.reader.n_stored - scorer.n:
        too_rare = minor < tests.min_maf * 2 * (called - n_left_out) - 1e-9
        results.note[too_rare] = np.where(minor[too_rare] == 0, Reason.MONOMORPHIC, Reason.FREQUENCY)
    else:
        results.n[:], results.note[:] = called, reasons(scorer.n, called, minor, tests, tests.min_mac)
        np.divide(alleles, 2 * called, out=results.effect_allele_frequency, where=called > 0)
    return results.note == Reason.NONE


@dataclass(frozen=True)
class _Streamed:
    """All that needs the variants' genotypes. `places` are those that the reader gave with its blocks."""

    places: np.ndarray
    scores: Scores
    jasper: np.ndarray
    firth: np.ndarray
    carriers: np.ndarray


def _stream(scorer: Scorer, blocks: Iterable[tuple[np.ndarray, Rows]], system: int, tests: Tests) -> _Streamed:
    """One pass over the genotypes. JASPER is run where they reach its threshold."""
    threshold = np.concatenate([[np.inf], chdtri(np.arange(1, scorer.n_traits + 1), tests.jasper_below)])
    batch = int(np.clip(_JASPER_BYTES // scorer.view.row_bytes, 16, 64 if scorer.n > 4096 else 512))
    waiting, raw = np.empty((batch, scorer.view.width), scorer.view.dtype), np.empty((batch, scorer.n_traits))
    order, parts, tails, firth, carriers, filled = [], [], [], [], [], 0
    for places, block in blocks:
        scores = scorer.scores(block, sums := scorer.groups.sums(block), system, tests.min_mac)
        order.append(places)
        parts.append(scores)
        firth.append(firth_estimates(scorer, block, sums, scores, system))
        carriers.append(few_carriers(scorer, block, sums, scores))
        reached = np.flatnonzero(scores.chi2 >= threshold[scores.df])
        while len(reached):
            now, reached = reached[: batch - filled], reached[batch - filled :]
            waiting[filled : filled + len(now)], raw[filled : filled + len(now)] = block[now], scores.raw[now]
            filled = (filled + len(now)) % batch
            if not filled:
                tails.append(_jasper(scorer, waiting, raw, system))
    if filled:
        tails.append(_jasper(scorer, waiting[:filled], raw[:filled], system))
    scores = Scores.concatenate(parts)
    jasper = np.full(len(scores.chi2), np.nan)
    jasper[scores.chi2 >= threshold[scores.df]] = np.concatenate([[], *tails])
    return _Streamed(np.concatenate(order), scores, jasper, np.concatenate(firth), np.concatenate(carriers))


def _jasper(scorer: Scorer, rows: np.ndarray, raw: np.ndarray, system: int) -> np.ndarray:
    """Equation 3.16 against its permutation distribution."""
    weights = scorer.model.weights[system]
    statistic = np.einsum("va,av->v", raw, np.linalg.solve(weights.covariance, raw.T))
    whitener = Whitener(scorer, rows, scorer.groups.sums(rows))
    powers = whitener.whitened(np.arange(len(rows)), np.ones(len(rows))).power_sums()
    return neg_log_10(log_jasper_tail(statistic, summarise_vectors(powers), weights.summaries[0], scorer.n))
