"""Reads a batch of sets, and puts each set under each of its cut-offs through each of `SET_TESTS`."""

from collections.abc import Iterator

import numpy as np

from bcmap.association.base import Column, Settings
from bcmap.association.sets.base import SetBatch, SetTest
from bcmap.association.sets.burden import BurdenTest, GradedBurdenTest
from bcmap.association.sets.combined import Combined
from bcmap.association.sets.jasper import JasperSetTest
from bcmap.association.sets.members import Members, choose_members, collapsed
from bcmap.association.sets.skat import AcatTest, SkatTests
from bcmap.association.sets.trait_kernels import KernelTest
from bcmap.association.sets.variants import SetVariants
from bcmap.association.variants import Results
from bcmap.scoring.scorer import Scorer
from bcmap.selection.membership import ResolvedSet

SET_TESTS: tuple[SetTest, ...] = (
    KernelTest(),
    JasperSetTest(),
    BurdenTest(),
    GradedBurdenTest(),
    SkatTests(),
    AcatTest(),
    Combined(),
)
SET_COLUMNS = (
    Column("n_variants", "int32"),
    Column("note", "string"),
    Column("minor_allele_count"),
    Column("n_collapsed", "int32", shown=False),
    *(column for test in SET_TESTS for column in test.columns),
)
MAX_TESTED_VARIANTS = 5000
_NO_VARIANT, _FEW_ALLELES, _TOO_MANY = 1, 2, 3


def set_notes(settings: Settings) -> tuple[str, ...]:
    """The text for each code of the column `note`."""
    too_many = f"more than {MAX_TESTED_VARIANTS} variants after the filters"
    return "", "no variant can be tested", f"minor allele count below {settings.min_mac:g}", too_many


def untested_sets(n_sets: int, n_traits: int) -> Results:
    return {column.name: column.blank(n_sets, n_traits) for column in SET_COLUMNS}


def read_members(
    scorer: Scorer, sets: list[ResolvedSet], settings: Settings
) -> tuple[np.ndarray, SetVariants, Members]:
    """With the variants' rows. The sets share a `loco_group`. A variant in several of them is read and scored once."""
    rows = np.unique(np.concatenate([members.rows for members in sets]))
    variants = SetVariants.read(scorer, sets[0].loco_group, rows)
    return rows, variants, choose_members(variants, rows, sets, settings)


def scan_sets(scorer: Scorer, sets: list[ResolvedSet], settings: Settings) -> Results:
    """A row for each set under each of its cut-offs."""
    return results_of(*read_members(scorer, sets, settings)[1:], settings)


def results_of(variants: SetVariants, members: Members, settings: Settings) -> Results:
    results, mac = untested_sets(len(members), variants.scorer.n_traits), variants.scores.mac[members.index]
    results["n_variants"][:], results["minor_allele_count"][:] = members.sizes, members.sums(mac)
    results["n_collapsed"][:] = sizes = members.sums(mac > settings.collapse_mac) + 1
    few = results["minor_allele_count"] < settings.min_mac
    results["note"][:] = np.select([members.sizes == 0, few], [_NO_VARIANT, _FEW_ALLELES])
    todo = np.flatnonzero(results["note"] == 0)
    for sets in (todo[part] for part in runs_within(_work_bytes(variants, members, sizes)[todo], settings.work_bytes)):
        used, own = collapsed(variants, members.take(sets), settings.collapse_mac)
        notes = np.select([own.sizes == 0, own.sizes > MAX_TESTED_VARIANTS], [_NO_VARIANT, _TOO_MANY])
        results["note"][sets], found = notes, dict[str, np.ndarray]()
        if notes.all():
            continue
        batch = SetBatch(
            used, own.take(np.flatnonzero(notes == 0)), settings, (variants, members.take(sets[notes == 0]))
        )
        for test in SET_TESTS:
            found |= zip((column.name for column in test.columns), test.results(batch, found), strict=True)
        for name, values in found.items():
            results[name][sets[notes == 0]] = values
    return results


def _work_bytes(variants: SetVariants, members: Members, sizes: np.ndarray) -> np.ndarray:
    """For sets of these `sizes` after collapsing: their carriers, their matrices, and their members' scores."""
    scorer, entries = variants.scorer, members.sums(variants.entries[members.index])
    n_rows = members.sums(variants.place[members.index] >= 0) + (scorer.view.encoding == "dosage")
    return (
        64 * np.minimum(entries, scorer.n)
        + n_rows * scorer.view.row_bytes
        + sizes * (56 * sizes + 600 + 400 * scorer.n_traits)
    )


def runs_within(costs: np.ndarray, limit: float) -> Iterator[np.ndarray]:
    """Consecutive places, as many at a time as cost up to about `limit`. A dearer one is alone."""
    start, total = 0, 0.0
    for place, cost in enumerate(costs.tolist()):
        if place > start and total + cost > limit:
            yield np.arange(start, place)
            start, total = place, 0.0
        total += cost
    if start < len(costs):
        yield np.arange(start, len(costs))
