"""The set tests of chapter 4 for one batch of sets."""

import math
from dataclasses import dataclass, replace

import numpy as np

from bcmap.association.p_values import Test, effective_carriers, in_batches
from bcmap.association.scores import Scorer, Scores
from bcmap.association.set_summaries import cubed_entries, summarise_set
from bcmap.association.variants import Reason, untestable
from bcmap.association.whitening import Whitener
from bcmap.kernels.projection import GenotypeSums
from bcmap.options import Tests
from bcmap.tails.distributions import log_cauchy_combination, log_mixture_tail, neg_log_10
from bcmap.tails.jumps import symmetric_power
from bcmap.tails.normalised import Shortfall, is_large, normalised
from bcmap.tails.permutation import CUBED_ENTRIES, log_jasper_tail
from bcmap_storage.calls import DOSAGE_SCALE, MISSING_DOSAGE

MAX_TESTED_VARIANTS = 5000
_ALIKE = 0.05  # The mean difference in call rate between the cells of two variants that may be collapsed.
_EXACT_BELOW = math.log(0.01)  # A JASPER p-value below this is computed again without the sketch.


@dataclass(frozen=True)
class ResolvedSet:
    """Ascending rows of the store. `weights` come from a file, if one was given. A set with a `note` is not tested."""

    name: str
    rows: np.ndarray
    system: int = 0
    weights: np.ndarray | None = None
    note: str = ""


@dataclass(frozen=True)
class SetResult:
    """`p_values` holds -log10 p for the headline test and for JASPER with each of the three kernels."""

    n_variants: int
    p_values: tuple[float, ...] = (math.nan,) * 4
    note: str = ""


@dataclass(frozen=True)
class _Batch:
    rows: np.ndarray
    sums: GenotypeSums
    scores: Scores

    @classmethod
    def of(cls, scorer: Scorer, rows: np.ndarray, system: int) -> "_Batch":
        sums = scorer.groups.sums(rows)
        return cls(rows, sums, scorer.scores(rows, sums, system, 0))

    def followed_by(self, other: "_Batch") -> "_Batch":
        sums = map(np.concatenate, zip(vars(self.sums).values(), vars(other.sums).values(), strict=True))
        scores = Scores.concatenate([self.scores, other.scores])
        return _Batch(np.concatenate([self.rows, other.rows]), GenotypeSums(*sums), scores)


def scan_sets(scorer: Scorer, sets: list[ResolvedSet], tests: Tests) -> list[SetResult]:
    """The sets share a `system`. A variant in several of them is read and scored once."""
    union, system = np.unique(np.concatenate([members.rows for members in sets])), sets[0].system
    batch = _Batch.of(scorer, scorer.reader.read(union), system)
    results, chosen, merged = _choose_members(scorer, batch, union, sets, tests)
    if merged:
        batch = batch.followed_by(_Batch.of(scorer, np.concatenate(merged), system))
    plans = {number: _testable(batch.scores, tests, *members) for number, members in chosen.items()}
    plans = {number: plan for number, plan in plans.items() if len(plan[0])}
    if plans:
        for number, values in zip(plans, _p_values(scorer, batch, list(plans.values()), system).tolist(), strict=True):
            results[number] = SetResult(results[number].n_variants, tuple(values))
    return results


def _choose_members(
    scorer: Scorer, batch: _Batch, union: np.ndarray, sets: list[ResolvedSet], tests: Tests
) -> tuple[list[SetResult], dict[int, tuple[np.ndarray, np.ndarray | None]], list[np.ndarray]]:
    """Each set's result so far; the places and given weights of the members of those to test; and collapsed rows.

    The collapsed rows are counted as following the batch's.
    """
    scores, results, chosen, merged = batch.scores, [], {}, []
    usable, flipped = untestable(scorer, scores, tests, 0) == Reason.NONE, scores.minor_sign < 0
    for number, members in enumerate(sets):
        given = np.ones(len(members.rows)) if members.weights is None else members.weights
        index = np.searchsorted(union, members.rows)
        index, given = index[usable[index] & (given > 0)], given[usable[index] & (given > 0)]
        counts = scores.minor_count[index]
        note = f"minor allele count below {tests.min_mac:g}" if len(index) else "no variant can be tested"
        results.append(SetResult(len(index), note=note))
        if len(index) and counts.sum() >= tests.min_mac:
            kept, added = np.ones(len(index), bool), []
            for alike in _called_alike(batch, index, np.flatnonzero(counts <= tests.collapse_mac)):
                called = scores.called[index[alike]]
                typical = int(np.abs(called - np.average(called, weights=counts[alike])).argmin())
                as_published = scorer.model.published and scores.call_rates[index[alike[0]]] is None
                merged.append(
                    collapse(batch.rows[index[alike]], flipped[index[alike]], None if as_published else typical)
                )
                kept[alike] = False
                added.append(given[alike].mean())
            index = np.append(index[kept], len(union) + np.arange(len(merged) - len(added), len(merged)))
            given = np.append(given[kept], added)
            if len(index) > MAX_TESTED_VARIANTS:
                results[-1] = replace(results[-1], note=f"more than {MAX_TESTED_VARIANTS} variants after the filters")
            else:
                chosen[number] = index, None if members.weights is None else given
    return results, chosen, merged


def _called_alike(batch: _Batch, index: np.ndarray, rare: np.ndarray) -> list[np.ndarray]:
    """Groups of two or more of `rare`, which are places in `index`, that have calls in about the same people."""
    groups: list[tuple[np.ndarray | None, list[int]]] = [(None, [])]
    for place in rare.tolist():
        rates = batch.scores.call_rates[index[place]]
        for first, members in groups:
            if first is rates or (
                first is not None and rates is not None and np.abs(first[0] - rates[0]).mean() < _ALIKE
            ):
                members.append(place)
                break
        else:
            groups.append((rates, [place]))
    return [np.array(members) for _, members in groups if len(members) > 1]


def _testable(
    scores: Scores, tests: Tests, index: np.ndarray, given: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The members with their weights, without a merged variant that cannot be tested.

    No test depends on the weights' overall size; the one chosen keeps sixth powers within float32.
    """
    keep = scores.df[index] > 0
    index = index[keep]
    scale = variant_weights(scores.frequency[index], str(tests.set_weights)) if given is None else given[keep]
    return index, scale / np.sqrt(scale**2 @ scores.spread[index])


def _normalised(scorer: Scorer, scores: Scores, used: np.ndarray, system: int) -> tuple[np.ndarray, np.ndarray]:
    """The normalised, whitened minor-allele scores and the effective numbers of carriers, for the `used` variants."""
    chosen, root = scores.take(used), symmetric_power(scorer.correlation(system), 0.5)
    whitened, test = np.nan_to_num(chosen.joint) * chosen.minor_sign[:, None] @ np.linalg.inv(root), Test(scorer, None)
    for large in in_batches(is_large(whitened)):
        whitened[large] = normalised(test.saddlepoint, whitened[large], root, test.alleles(chosen.take(large)))
    values, carriers = np.zeros(scores.joint.shape), np.ones(scores.joint.shape)
    values[used], carriers[used] = whitened, effective_carriers(scorer, chosen, system)
    return values, carriers


def variant_weights(frequency: np.ndarray, scheme: str) -> np.ndarray:
    """What each genotype is multiplied by: 1 / √(2f(1 - f)) of section 4.1.2, or the Beta(1, 25) density at the MAF."""
    if scheme == "beta":
        return 25 * np.maximum(frequency, 1 - frequency) ** 24
    return 1 / np.sqrt(2 * frequency * (1 - frequency))


def collapse(rows: np.ndarray, flipped: np.ndarray, typical: int | None = None) -> np.ndarray:
    """One row with each sample's largest minor allele count among `rows`.

    Carriers are lost with missing calls, so non-carriers must be too: they are missing where the row `typical` is.
    """
    pattern = np.zeros_like(rows[0]) if typical is None else rows[typical]
    if rows.dtype == np.uint16:
        minor = np.where(flipped[:, None], 2 * DOSAGE_SCALE - rows.astype(np.int32), rows)
        largest = np.where(rows == MISSING_DOSAGE, 0, minor).max(axis=0, keepdims=True)
        largest[(pattern == MISSING_DOSAGE) & (2 * largest < DOSAGE_SCALE)] = MISSING_DOSAGE
        return largest.astype(np.uint16)
    low, high = rows & 0x55, rows >> 1 & 0x55
    two = np.bitwise_or.reduce((high ^ flipped[:, None] * np.uint8(0x55)) & ~low, keepdims=True)
    one = np.bitwise_or.reduce(low & ~high, keepdims=True) & ~two
    return one | two << 1 | (pattern & pattern >> 1 & 0x55 & ~(one | two)) * np.uint8(3)


def _p_values(scorer: Scorer, variants: _Batch, sets: list[tuple[np.ndarray, np.ndarray]], system: int) -> np.ndarray:
    """-log10 p with the shape (sets, 4), for sets given as members and weights."""
    weights, scores, sign = scorer.model.weights[system], variants.scores, variants.scores.minor_sign
    source, used = Whitener(scorer, variants.rows, variants.sums), np.unique(np.concatenate([i for i, _ in sets]))
    mixture = _MixtureTest(scorer, *_normalised(scorer, scores, used, system), system)
    squares = np.einsum("va,kab,vb->vk", scores.raw, weights.kernels, scores.raw, optimize=True)
    statistics = np.array([scale**2 @ squares[index] for index, scale in sets])
    log_p, summaries, exact = np.empty((len(sets), 4)), np.empty((len(sets), 8)), np.empty(len(sets), bool)
    for number, (index, scale) in enumerate(sets):
        gram, summaries[number], exact[number] = summarise_set(source.whitened(index, scale * sign[index]))
        log_p[number, 0] = mixture.log_tail(index, scale**2 * scores.variance[index], gram)

    def jasper() -> np.ndarray:
        sides = zip(statistics.T, weights.summaries[1:], strict=True)
        return np.column_stack([log_jasper_tail(values, summaries, other, scorer.n) for values, other in sides])

    for number in np.flatnonzero(~exact & (jasper() < _EXACT_BELOW).any(axis=1)).tolist():
        index, scale = sets[number]
        summaries[number, CUBED_ENTRIES] = cubed_entries(source.whitened(index, scale * sign[index]))
    log_p[:, 1:] = jasper()
    return neg_log_10(log_p)


class _MixtureTest:
    """The set statistic on normalised scores against its chi-square mixture, Cauchy-combined over Va and Ve.

    The mixture's weights are the products of the eigenvalues of the variants' covariance and of the trait kernel's.
    """

    def __init__(self, scorer: Scorer, scores: np.ndarray, carriers: np.ndarray, system: int) -> None:
        shortfall = scorer.once("shortfall", lambda: Shortfall.of(Test(scorer, None).saddlepoint))
        self._kernels = [
            (np.vecdot(scores @ matrix, scores) + shortfall.traces(matrix, carriers), values)
            for matrix, values in _whitened_kernels(scorer, system)
        ]

    def log_tail(self, index: np.ndarray, variances: np.ndarray, gram: np.ndarray) -> float:
        """For the members `index`, whose weighted genotypes have `variances` and the correlations of `gram`."""
        scale = np.sqrt(variances / np.maximum(gram.diagonal(), 1e-30))
        variant_values = np.maximum(np.linalg.eigvalsh(gram * scale * scale[:, None]), 0)[:, None]
        tails = [
            log_mixture_tail(variances @ terms[index], (variant_values * values).ravel())
            for terms, values in self._kernels
        ]
        return log_cauchy_combination(np.array(tails))


def _whitened_kernels(scorer: Scorer, system: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Va and Ve as they apply to whitened scores, with eigenvalues. Va is absent if no trait is heritable."""
    if scorer.n_traits == 1:  # The kernels then give one and the same test.
        return [(np.ones((1, 1)), np.ones(1))]
    weights = scorer.model.weights[system]
    root = np.sqrt(np.diag(weights.covariance))[:, None] * symmetric_power(scorer.correlation(system), 0.5)
    matrices = [root.T @ matrix @ root for matrix in weights.kernels[:2] if matrix.any()]
    return [(matrix, np.maximum(np.linalg.eigvalsh(matrix), 0)) for matrix in matrices]
