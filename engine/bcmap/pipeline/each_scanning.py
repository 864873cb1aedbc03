"""The scan under --each: for each batch of traits that fits the memory, a task for each range of variants."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bcmap.association.base import Settings
from bcmap.association.each import BLOCK_BYTES, Readers, TraitBatch
from bcmap.association.filters import notes
from bcmap.association.sets.scan import set_notes
from bcmap.errors import AnalysisError
from bcmap.options import Tests
from bcmap.pipeline.planning import ScanPlan, ScanRequest, plan_scan
from bcmap.pipeline.scanning import refuse_untested_sets, require_current, settings_of
from bcmap.pipeline.set_scanning import SetJob, scan_all_sets, set_bytes
from bcmap.results.each import HITS, TRAITS, EachWriter, TiledArray
from bcmap.results.each_sets import GENE_HITS, EachSetWriter
from bcmap.results.folder import OutputFolder, versions
from bcmap.results.sets import SetTables
from bcmap.runtime.budget import return_freed_memory
from bcmap.runtime.executor import Executor
from bcmap.runtime.logs import recorded_warnings
from bcmap.scoring.each import TraitModel
from bcmap.scoring.saved import load_shared, load_trait, trait_location
from bcmap.scoring.scorer import Scorer
from bcmap.selection.membership import ResolvedSet
from bcmap.selection.variants import Selection, in_loco_groups
from bcmap_storage.locking.lock import confirm
from bcmap_storage.store.reader import Store
from bcmap_storage.zarr_io.arrays import Array, is_group

log = logging.getLogger("bcmap")

_MOST_TRAITS = 64  # In a batch. Reading the genotypes is then a small part of the work.


@dataclass(frozen=True)
class _Job:
    traits: TraitBatch
    batch: int
    selection: Selection
    settings: Settings
    writer: EachWriter
    guard: Callable[[], None]


def scan_each(
    store: Store,
    tests: Tests,
    folder: OutputFolder,
    executor: Executor,
    *,
    overwrite: bool,
    plan: ScanPlan | None = None,
) -> None:
    """As `scan_stage`."""
    plan = plan or plan_scan(store, ScanRequest.read(tests, None), folder.fit(), folder, overwrite=overwrite)
    model, root, selection, size, key = plan.fit.summary, folder.root.absolute(), plan.selection, plan.size, plan.key
    traits, shared = list(zip(model["traits"], model["trait_numbers"], strict=True)), load_shared(plan.fit.root)
    with recorded_warnings() as warnings:
        shared = plan.adjustment.shared(shared) if plan.adjustment else shared
        readers = Readers.of(shared, store, tests.par, selection.contains)
        largest, held = _largest(readers, plan, traits)
    sets, earlier = in_loco_groups(plan.sets, store.variants, largest.loco_of_contig), folder.record().get("scan", {})
    task = 3 * BLOCK_BYTES + readers.autosomal.bytes_needed + size * (2000 + 60 * _MOST_TRAITS)
    executor.budget.require(held + task, "Scanning one trait")
    most = min(max((executor.budget.for_data - executor.threads * task) // held, 1), _MOST_TRAITS)
    width = math.ceil(len(traits) / math.ceil(len(traits) / most))  # As even as the fewest batches allow.
    width = earlier.get("batch_traits", width) if earlier.get("fingerprint") == key else width
    details = plan.details(store, folder) | {"part_variants": size, "batch_traits": width}
    details["tables"] = folder.free_names([HITS, TRAITS, *([GENE_HITS] if sets else [])])
    folder.adopt(plan.fit, overwrite=overwrite)
    folder.begin("scan", key, details, overwrite=overwrite)
    if folder.is_finished("scan"):
        log.info("Reusing the results in %s: their null model, genotypes and options are unchanged.", folder.root)
        _require_tested(folder)
        return
    settings, guard = settings_of(tests), partial(require_current, root, None if executor.cluster is None else key)
    writer = EachWriter(root, root / "work", model["traits"], notes(settings), selection.size, size, width)
    names, begun, of_sets = folder.record()["scan"]["tables"], bool(writer.work.children()), {}
    executor.holding(width * held).require_task(task, f"Going on with batches of {width} traits")
    if sets:  # First, so that one that is too large does not cost the scan of the variants.
        tables = partial(SetTables, sets, store.variants, notes=set_notes(settings))
        set_writer = EachSetWriter(root / "results.zarr", writer.work, model["traits"], tables(traits=[""]))
        for a, (name, number) in enumerate(traits):
            if not (begun and set_writer.is_done(a)):
                log.info("Sets of trait %s of %s.", f"{a + 1:,}", f"{len(traits):,}")
                own = readers.for_sets(name, _trait(readers, plan, name, number))
                set_job = SetJob(own, replace(settings, set_jasper=False), writer.work / str(a), guard)
                set_writer.write_trait(
                    a, _sets_of_trait(set_job, tables, name, sets, executor.holding(own.bytes_needed))
                )
                set_job.work.delete()
    log.info("Scanning %s variants for %s traits, %d at a time.", f"{selection.size:,}", f"{len(traits):,}", width)
    for batch in range(writer.n_batches):
        if parts := [part for part in range(writer.n_parts) if not (begun and writer.is_done(batch, part))]:
            return_freed_memory()
            chosen = traits[batch * width : (batch + 1) * width]
            job = _Job(_batch_of(readers, plan, chosen), batch, selection, settings, writer, guard)
            label = f"Scanning batch {batch + 1} of {writer.n_batches}"
            executor.holding(width * held).map(label, _scan_part, job, parts, task)
            del job
    store.require_unchanged()
    plan.fit.require_unchanged()
    confirm(root, afresh=True)
    attributes = versions() | {"warnings": [*plan.warnings, *warnings]}
    if sets:
        of_sets, attributes["gene_threshold"] = (
            set_writer.finish(root / names[GENE_HITS]),
            -math.log10(set_writer.blank.threshold),
        )
    writer.finish(store.variants, model, names, attributes, of_sets)
    writer.work.delete()
    _require_tested(folder)


def _sets_of_trait(
    job: SetJob, tables: Callable[..., SetTables], name: str, sets: list[ResolvedSet], executor: Executor
) -> SetTables:
    found = tables(traits=[name])
    scan_all_sets(job, found, set_bytes(job.scorers.autosomal, sets), 0, executor)
    return found


def _require_tested(folder: OutputFolder) -> None:
    """Log the counts, and fail if there is no p-value at all."""
    tested, hits = (Array.open(folder.root / "results.zarr" / f"trait_{name}").read() for name in ("tested", "hits"))
    log.info("Made %s tests of %s traits, with %s hits.", f"{tested.sum():,}", f"{len(tested):,}", f"{hits.sum():,}")
    if not tested.any() and not is_group(folder.root / "results.zarr" / "gene"):
        raise AnalysisError("Nothing could be tested: no variant passes the filters for any trait.")
    if is_group(where := folder.root / "results.zarr" / "set_neg_log_10_p_burden_trait"):
        depths = TiledArray.open(where)
        if all(np.isnan(depths.of_batch(trait).read()).all() for trait in range(len(tested))):
            refuse_untested_sets(folder, "none has a test for any trait")


def _trait(readers: Readers, plan: ScanPlan, name: str, number: int) -> TraitModel:
    trait = load_trait(trait_location(plan.fit.root, number))
    return plan.adjustment.trait(name, trait, readers.shared) if plan.adjustment else trait


def _batch_of(readers: Readers, plan: ScanPlan, traits: list[tuple[str, int]]) -> TraitBatch:
    return TraitBatch.of(readers, {name: _trait(readers, plan, name, number) for name, number in traits})


def _largest(readers: Readers, plan: ScanPlan, traits: list[tuple[str, int]]) -> tuple[Scorer, int]:
    """The scorer of the trait with the most weights, and about the most that any trait's scorers take."""
    model = plan.fit.summary
    used = [model["predictor"].get(name, {}).get("used", False) for name, _ in traits]
    largest = max(range(len(traits)), key=lambda a: (used[a], model["n_per_trait"][a]))
    scorers = _batch_of(readers, plan, [traits[largest]]).scorers[0]
    needed = sum(scorer.bytes_needed for scorer in scorers if scorer)
    return scorers[0], needed * max(model["n_per_trait"]) // model["n_per_trait"][largest]


def _scan_part(job: _Job, part: int) -> None:
    rows, table = (
        job.selection.part(part * job.writer.part_variants, (part + 1) * job.writer.part_variants),
        job.traits.readers.store.variants,
    )
    results = job.traits.scan(rows, table.arrays["contig"].take(rows), job.settings)
    job.guard()
    job.writer.write_part(job.batch, part, table, rows, results)
