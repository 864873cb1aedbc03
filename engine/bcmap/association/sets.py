"""Chooses the members of a batch of sets, and puts each set through each of `SET_TESTS`."""

import math
from dataclasses import dataclass, replace

import numpy as np

from bcmap.association.base import Column, Settings
from bcmap.association.filters import Reason, untestable
from bcmap.association.set_base import Members
from bcmap.association.set_jasper import JasperSetTest
from bcmap.association.set_kernel import KernelTest
from bcmap.kernels.blocks import Block, block_of
from bcmap.scoring.scorer import Scorer
from bcmap.scoring.scores import Scores
from bcmap.scoring.whitening import Whitener
from bcmap.selection.membership import ResolvedSet
from bcmap.tails.distributions import neg_log_10
from bcmap_storage.genotypes.calls import DOSAGE_SCALE, MISSING_DOSAGE

SET_TESTS = KernelTest, JasperSetTest
P_VALUE_COLUMNS: list[Column] = [column for test in SET_TESTS for column in test.columns]
MAX_TESTED_VARIANTS = 5000
_ALIKE = 0.05  # The mean difference in call rate between the cells of two variants that may be collapsed.


@dataclass(frozen=True)
class SetResult:
    """`p_values` holds -log10 p for each of `P_VALUE_COLUMNS`."""

    n_variants: int
    p_values: tuple[float, ...] = (math.nan,) * len(P_VALUE_COLUMNS)
    note: str = ""


def scan_sets(scorer: Scorer, sets: list[ResolvedSet], settings: Settings) -> list[SetResult]:
    """The sets share a `loco_group`. A variant in several of them is read and scored once."""
    union, loco_group = np.unique(np.concatenate([members.rows for members in sets])), sets[0].loco_group
    scores = scorer.scores(block := scorer.reader.read(union), loco_group, 0)
    results, chosen, merged = _choose_members(scorer, block, scores, union, sets, settings)
    if merged:
        scores = Scores.concatenate(
            [scores, scorer.scores(block_of(np.concatenate(merged), block.groups), loco_group, 0)]
        )
        block = block_of(np.concatenate([block.rows, *merged]), block.groups)
    plans = {number: _testable(scores, settings.set_weights, *members) for number, members in chosen.items()}
    if plans := {number: plan for number, plan in plans.items() if len(plan[0])}:
        source, used = Whitener(scorer, block), np.unique(np.concatenate([index for index, _ in plans.values()]))
        tests, sign = [test(scorer, loco_group, scores, used) for test in SET_TESTS], scores.minor_sign
        for number, (index, scale) in plans.items():
            members = Members(index, scale * sign[index], source)
            log_p = np.concatenate([test.log_p_values(members) for test in tests])
            results[number] = SetResult(results[number].n_variants, tuple(neg_log_10(log_p).tolist()))
    return results


def _choose_members(
    scorer: Scorer, block: Block, scores: Scores, union: np.ndarray, sets: list[ResolvedSet], settings: Settings
) -> tuple[list[SetResult], dict[int, tuple[np.ndarray, np.ndarray | None]], list[np.ndarray]]:
    """Each set's result so far; the places and given weights of the members of those to test; and collapsed rows.

    The collapsed rows are counted as following the block's.
    """
    results, chosen, merged = [], {}, []
    usable, flipped = untestable(scorer, scores, settings, 0) == Reason.NONE, scores.minor_sign < 0
    for number, members in enumerate(sets):
        given = np.ones(len(members.rows)) if members.weights is None else members.weights
        index = np.searchsorted(union, members.rows)
        index, given = index[usable[index] & (given > 0)], given[usable[index] & (given > 0)]
        counts = scores.mac[index]
        note = f"minor allele count below {settings.min_mac:g}" if len(index) else "no variant can be tested"
        results.append(SetResult(len(index), note=note))
        if len(index) and counts.sum() >= settings.min_mac:
            kept, added = np.ones(len(index), bool), []
            for alike in _called_alike(scores, index, np.flatnonzero(counts <= settings.collapse_mac)):
                called = scores.called[index[alike]]
                typical = int(np.abs(called - np.average(called, weights=counts[alike])).argmin())
                as_published = scorer.model.published and scores.call_rates[index[alike[0]]] is None
                merged.append(
                    collapse(block.rows[index[alike]], flipped[index[alike]], None if as_published else typical)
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


def _called_alike(scores: Scores, index: np.ndarray, rare: np.ndarray) -> list[np.ndarray]:
    """Groups of two or more of `rare`, which are places in `index`, that have calls in about the same people."""
    groups: list[tuple[np.ndarray | None, list[int]]] = [(None, [])]
    for place in rare.tolist():
        rates = scores.call_rates[index[place]]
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
    scores: Scores, scheme: str, index: np.ndarray, given: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The members with their weights, without a merged variant that cannot be tested.

    No test depends on the weights' overall size; the one chosen keeps sixth powers within float32.
    """
    keep = scores.df[index] > 0
    index = index[keep]
    scale = variant_weights(scores.frequency[index], scheme) if given is None else given[keep]
    return index, scale / np.sqrt(scale**2 @ scores.total_variance[index])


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
