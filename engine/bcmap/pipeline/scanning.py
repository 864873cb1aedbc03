"""The scan stage: a task for each range of variants and each batch of sets, which writes its own results."""

import gzip
import logging
import math
import zlib
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial

import numpy as np

from bcmap.association.base import Settings
from bcmap.association.filters import notes
from bcmap.association.genome import Scorers
from bcmap.association.sets.scan import set_notes
from bcmap.errors import AnalysisError, StoreError
from bcmap.kinship.eigen import DENSE_BYTES_PER_ENTRY
from bcmap.options import Tests
from bcmap.pipeline.planning import MIN_PART_VARIANTS, ScanPlan, ScanRequest, plan_scan
from bcmap.pipeline.set_scanning import SetJob, require_memory, scan_all_sets, set_bytes
from bcmap.results.folder import OutputFolder, versions
from bcmap.results.schema import GENES, MEMBERS
from bcmap.results.sets import SetTables
from bcmap.results.tables import ResultWriter
from bcmap.runtime.executor import Executor
from bcmap.runtime.logs import recorded_warnings
from bcmap.scoring.model import ScoreModel
from bcmap.scoring.saved import load_model
from bcmap.scoring.scorer import Scorer
from bcmap.selection.variants import Selection, in_loco_groups
from bcmap_storage.locations import Location
from bcmap_storage.locking.lock import confirm
from bcmap_storage.store.reader import Store, VariantTable
from bcmap_storage.zarr_io.arrays import Array, group_attributes, is_group, read_json, read_object

log = logging.getLogger("bcmap")


@dataclass(frozen=True)
class _Job:
    scorers: Scorers
    table: VariantTable
    selection: Selection
    settings: Settings
    writer: ResultWriter
    guard: Callable[[], None]


def require_current(root: Location, key: str | None) -> None:
    """`key` is the scan's fingerprint if tasks can outlive the process that holds the folder's lock."""
    if key and not (record := OutputFolder(root).record()):
        raise StoreError(f"{root}: a worker finds no analysis here. A cluster's workers must see the same files.")
    if key and record.get("scan", {}).get("fingerprint") != key:
        raise StoreError(f"{root}: another analysis has taken over the folder.")


def scan_stage(
    store: Store,
    tests: Tests,
    folder: OutputFolder,
    executor: Executor,
    *,
    overwrite: bool,
    plan: ScanPlan | None = None,
) -> None:
    """Test `store` against the folder's null model. Pieces that an interrupted scan finished are kept."""
    plan = plan or plan_scan(store, ScanRequest.read(tests, None), folder.fit(), folder, overwrite=overwrite)
    selection, key = plan.selection, plan.key
    with recorded_warnings() as warnings:
        scorer = Scorer(_model(plan, executor), store)
        scorers = Scorers(scorer).with_x(store, tests.par, selection.contains)
    sets = in_loco_groups(plan.sets, store.variants, scorer.loco_of_contig)
    held, earlier, executor = (
        set_bytes(scorer, sets),
        folder.record().get("scan", {}),
        executor.holding(scorers.bytes_needed),
    )
    is_begun = earlier.get("fingerprint") == key  # Its finished parts then settle the size.
    size = earlier.get("part_variants", plan.size) if is_begun else _part_within_budget(plan.size, scorers, executor)
    if not (is_begun and folder.is_finished("scan")):
        executor.require_task(_part_bytes(scorers, size), "Scanning variants")
        require_memory(scorer, sets, held, executor)  # Now, so that a set does not cost the scan of the variants.
    names = folder.free_names([GENES.file, MEMBERS.file] if sets else [])
    details = plan.details(store, folder) | {"part_variants": size, "tables": names}
    folder.adopt(plan.fit, overwrite=overwrite)
    folder.begin("scan", key, details, overwrite=overwrite)
    if folder.is_finished("scan"):
        log.info("Reusing the results in %s: their null model, genotypes and options are unchanged.", folder.root)
        (folder.root / "work").delete()
        return
    root, settings = folder.root.absolute(), settings_of(tests)
    writer = ResultWriter(root, root / "work", scorer.model.traits.tolist(), notes(settings), selection.size, size)
    guard = partial(require_current, root, None if executor.cluster is None else key)
    job = _Job(scorers, store.variants, selection, settings, writer, guard)
    parts = _parts_to_do(writer, executor)
    if len(parts) < writer.n_parts:
        log.info("Resuming: %d of %d parts are done.", writer.n_parts - len(parts), writer.n_parts)
    log.info("Scanning %s variants in %s samples.", f"{selection.size:,}", f"{scorer.n:,}")
    executor.map("Scanning variants", _scan_part, job, parts, _part_bytes(scorers, size))
    found, attributes = {}, versions() | {"warnings": [*plan.warnings, *warnings]}
    if sets:
        tables = SetTables(sets, store.variants, writer.traits, set_notes(settings))
        scan_all_sets(SetJob(scorers, settings, writer.work, job.guard), tables, held, tests.leave_out_below, executor)
        found, attributes["gene_threshold"] = tables.tables(), -math.log10(tables.threshold)
    store.require_unchanged()
    plan.fit.require_unchanged()
    confirm(root, afresh=True)
    writer.finish(found, folder.record()["scan"]["tables"], attributes)
    writer.work.delete()


def _model(plan: ScanPlan, executor: Executor) -> ScoreModel:
    model, single = load_model(plan.fit.root), plan.fit.summary["kinship_model"] == "single"
    if plan.adjustment is None:
        return model
    if single:
        executor.budget.require(2 * DENSE_BYTES_PER_ENTRY * len(model.samples) ** 2, "Adjusting the null model")
    return plan.adjustment.model(model, single=single)


def settings_of(tests: Tests) -> Settings:
    return Settings(
        **{field.name: getattr(tests, field.name) for field in fields(Settings) if hasattr(tests, field.name)}
    )


def require_tested(folder: OutputFolder) -> None:
    """Log the counts, and fail if there is no p-value at all."""
    results = folder.root / "results.zarr"
    counts = group_attributes(results)
    tested, skipped = sum(counts["methods"].values()), "; ".join(f"{n:,} {note}" for note, n in counts["notes"].items())
    log.info("Tested %s variants%s.", f"{tested:,}", f". Not tested: {skipped}" if skipped else "")
    if is_group(results / "set_note"):
        reasons = Array.open(results / "set_note").read()
        log.info("Tested %s of %s sets.", f"{np.count_nonzero(reasons == ''):,}", f"{len(reasons):,}")
        tested += np.count_nonzero(reasons == "")
        if tested and (reasons != "").all():
            refuse_untested_sets(folder, "; ".join(f"{n:,} with {note}" for note, n in Counter(reasons).items()))
    if not tested:
        raise AnalysisError(f"Nothing could be tested: {skipped}. The rows are in {folder.root / 'variants.tsv.gz'}.")


def refuse_untested_sets(folder: OutputFolder, causes: str) -> None:
    """One of many scans of a fit may well have none of the sets, and it is their merge that must have some."""
    record = folder.record()
    message = f"No set could be tested: {causes}. Check the format of --sets, its genome build, and the filters."
    if "folder" not in record["fit"] or "parts" in record["scan"]:
        raise AnalysisError(message)
    log.warning("%s", message)


def _part_within_budget(size: int, scorers: Scorers, executor: Executor) -> int:
    while size > MIN_PART_VARIANTS and _part_bytes(scorers, size) > executor.room_for_task:
        size //= 2
    return size


def _result_bytes(n_variants: int, n_traits: int) -> int:
    """As arrays and as text."""
    return n_variants * (600 + 200 * n_traits)


def _part_bytes(scorers: Scorers, size: int) -> int:
    return scorers.bytes_per_task + _result_bytes(size, scorers.autosomal.n_traits) + (32 << 20)


def _parts_to_do(writer: ResultWriter, executor: Executor) -> list[int]:
    """Those that no earlier run finished, and those whose pieces have been lost or damaged since."""
    parts = writer.unfinished_parts()
    done = sorted(set(range(writer.n_parts)).difference(parts))
    size = _result_bytes(writer.part_variants, len(writer.traits))
    sound = executor.map("Checking finished parts", _is_sound, writer, done, size)
    damaged = [part for part, is_sound in zip(done, sound, strict=True) if not is_sound]
    if damaged:
        log.info("%d finished parts of the scan are missing or damaged, and are done again.", len(damaged))
    return sorted(parts + damaged)


def _is_sound(writer: ResultWriter, part: int) -> bool:
    try:
        for array in writer.arrays().values():
            array.read_serialised(part)
        read_json(writer.work / f"variants-{part}.json")
        rows = gzip.decompress(read_object(writer.work / f"variants-{part}.gz")).count(b"\n")
    except (StoreError, OSError, EOFError, zlib.error):
        return False
    return rows == min(writer.part_variants, writer.n_variants - part * writer.part_variants)


def _scan_part(job: _Job, part: int) -> None:
    rows = job.selection.part(part * job.writer.part_variants, (part + 1) * job.writer.part_variants)
    results = job.scorers.scan_variants(rows, job.table.arrays["contig"].take(rows), job.settings)
    job.guard()
    job.writer.write_part(part, job.table, rows, results)
