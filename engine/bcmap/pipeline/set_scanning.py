"""The scan's sets: a task for each batch of them, and then for the variants of the significant genes."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from bcmap.association import genes
from bcmap.association.base import Settings
from bcmap.association.genome import Scorers
from bcmap.association.sets import scan
from bcmap.association.sets.variants import variant_bytes
from bcmap.association.variants import Results
from bcmap.errors import StoreError
from bcmap.results.sets import SetTables
from bcmap.runtime.executor import Executor
from bcmap.scoring.scorer import Scorer
from bcmap.selection.membership import ResolvedSet
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.locations import Location
from bcmap_storage.zarr_io.bundles import read_bundle, write_bundle

log = logging.getLogger("bcmap")

_BATCH_BYTES = 32 << 20
_LEAST_TASKS = 8
_COPIES = 3  # Of a batch's variants, while they are read and put in order.

Test = Callable[[Scorers, list[ResolvedSet], Settings], Results]


@dataclass(frozen=True)
class SetJob:
    """Finished batches are kept in `work`. `guard` raises an error if the folder has passed to another analysis."""

    scorers: Scorers
    settings: Settings
    work: Location
    guard: Callable[[], None]


def set_bytes(scorer: Scorer, sets: list[ResolvedSet]) -> dict[str, float]:
    """What each set's variants take once read, for those without a note."""
    if not (sets := [one for one in sets if not one.note]):
        return {}
    sizes = np.zeros(max(one.rows[-1] for one in sets) + 1, np.float32)
    for one in sets:
        sizes[one.rows] = 1
    sizes[sizes > 0] = variant_bytes(scorer, np.flatnonzero(sizes))
    return {one.name: float(sizes[one.rows].sum()) for one in sets}


def task_bytes(scorer: Scorer, one: ResolvedSet, held: float) -> int:
    """A set is tested whole: its variants, which take `held`, their matrices, and one family's whitened genotypes."""
    tested, family = (
        min(len(one.rows), scan.MAX_TESTED_VARIANTS),
        int(np.diff(scorer.model.whitening.root.starts).max()),
    )
    return int(_COPIES * held + tested * (56 * tested + 12 * family))


def _largest(sets: list[ResolvedSet], held: dict[str, float]) -> list[ResolvedSet]:
    """In variants, and in bytes."""
    return [max(sets, key=key) for key in (lambda one: len(one.rows), lambda one: held[one.name]) if sets]


def require_memory(scorer: Scorer, sets: list[ResolvedSet], held: dict[str, float], executor: Executor) -> int:
    """Refuse a set that is too large, and return the most that one takes."""
    largest = _largest([one for one in sets if not one.note], held)
    needs = [task_bytes(scorer, one, held[one.name]) for one in largest]
    for one, need in zip(largest, needs, strict=True):
        purpose = f"Testing the set {one.name!r} of {len(one.rows):,} variants"
        executor.require_task(need, purpose, "make the sets smaller with --window or --extract")
    return max(needs, default=0)


def scan_all_sets(
    job: SetJob, tables: SetTables, held: dict[str, float], leave_out_below: float | None, executor: Executor
) -> None:
    """Fill in `tables`. `held` is from `set_bytes`."""
    sets = [job.scorers.assigned(one) for one in _graded([one for one in tables.sets if not one.note])]
    scorer = job.scorers.autosomal
    largest = require_memory(scorer, sets, held, executor)
    spare = min((executor.room_for_task - largest) / (_COPIES * _BATCH_BYTES + job.settings.work_bytes), 1)
    job = replace(job, settings=replace(job.settings, work_bytes=spare * job.settings.work_bytes))

    def each(label: str, test: Test, groups: list[list[ResolvedSet]]) -> Iterator[tuple[list[ResolvedSet], Results]]:
        limit = min(spare * _BATCH_BYTES, sum(held[one.name] for sets in groups for one in sets) / _LEAST_TASKS)
        beside = int(_COPIES * limit + job.settings.work_bytes)
        # Apart, so that a few giant genes do not make every batch run alone.
        by_room = defaultdict(list)
        for batch in _batches(groups, held, limit):
            size = beside + max(task_bytes(scorer, one, held[one.name]) for one in _largest(batch, held))
            by_room[size * executor.threads > executor.room_for_task].append((size, batch))
        for sized in by_room.values():
            sizes, batches = zip(*sized, strict=True)
            # Named by their sets, since the batches change with the budget and the layout of the genotypes.
            items = [(test, f"{test.__name__}-{fingerprint([one.name for one in batch])}", batch) for batch in batches]
            yield from zip(batches, executor.map(label, _run_batch, job, items, max(sizes)), strict=True)

    log.info("Testing %s sets.", f"{tables.n_rows:,}")
    for batch, results in each("Testing sets", Scorers.scan_sets, [[one] for one in sets]):
        tables.add_sets(batch, results)
    below = tables.threshold if leave_out_below is None else leave_out_below
    found = {tables.gene_names[number]: list[ResolvedSet]() for number in genes.significant(tables.genes, below)}
    for one in sets:
        if one.gene in found and not one.control:
            found[one.gene].append(one)
    for batch, results in each("Leaving variants out", Scorers.leave_one_out, list(map(_together, found.values()))):
        tables.add_members(batch, results)


def _graded(sets: list[ResolvedSet]) -> Iterator[ResolvedSet]:
    by_gene = defaultdict(list)
    for one in sets:
        by_gene[one.gene, one.control].append(one)
    for own in by_gene.values():
        rows, counts = np.unique(np.concatenate([one.rows for one in own]), return_counts=True)
        for one in own:
            yield replace(one, grades=counts[np.searchsorted(rows, one.rows)].astype(np.int16)) if own[1:] else one


def _together(sets: list[ResolvedSet]) -> list[ResolvedSet]:
    """With the whole genome's weights, if they are on several chromosomes."""
    return sets if len({one.loco_group for one in sets}) == 1 else [replace(one, loco_group=0) for one in sets]


def _batches(groups: list[list[ResolvedSet]], held: dict[str, float], limit: float) -> list[list[ResolvedSet]]:
    """Neighbouring groups of sets with the same score weights, as many as take about `limit` together."""
    batches = []
    ordered = sorted(groups, key=lambda sets: (sets[0].loco_group, sets[0].rows[0]))
    for alike in (list(some) for _, some in groupby(ordered, key=lambda sets: sets[0].loco_group)):
        for run in scan.runs_within(np.array([sum(held[one.name] for one in sets) for sets in alike]), limit):
            batches.append([one for place in run for one in alike[place]])
    return batches


def _run_batch(job: SetJob, item: tuple[Test, str, list[ResolvedSet]]) -> Results:
    test, name, sets = item
    with suppress(StoreError):  # Absent or damaged.
        return read_bundle(job.work / f"{name}.npz")
    results = test(job.scorers, sets, job.settings)
    job.guard()
    write_bundle(job.work / f"{name}.npz", results)
    return results
