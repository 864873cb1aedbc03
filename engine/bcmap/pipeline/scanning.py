"""The scan stage: a task for each range of variants and each batch of sets, which writes its own results."""

import gzip
import logging
import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import partial

import numpy as np

from bcmap.association.base import Settings
from bcmap.association.filters import notes
from bcmap.association.genome import Scorers
from bcmap.association.sets.scan import set_notes
from bcmap.errors import AnalysisError, StoreError
from bcmap.options import Tests, describe, files_of
from bcmap.pipeline.set_scanning import SetJob, require_memory, scan_all_sets, set_bytes
from bcmap.results.folder import OutputFolder, versions
from bcmap.results.schema import GENES, MEMBERS
from bcmap.results.sets import SetTables
from bcmap.results.tables import ResultWriter
from bcmap.runtime.executor import Executor
from bcmap.runtime.logs import recorded_warnings
from bcmap.scoring.saved import load_model
from bcmap.scoring.scorer import Scorer
from bcmap.selection.membership import ResolvedSet
from bcmap.selection.variants import GivenSets, Selection, resolve_sets, select_variants
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.locations import Location
from bcmap_storage.locking.lock import confirm
from bcmap_storage.store.reader import Store, VariantTable
from bcmap_storage.zarr_io.arrays import Array, group_attributes, is_group, read_json, read_object

log = logging.getLogger("bcmap")

_PART_GENOTYPES = 1 << 31
_PART_VARIANTS = 16384
_MIN_PART_VARIANTS = 256
# So that a scan from before these options existed keeps its fingerprint.
_OPTIONS_COUNTED_IF_SET = (
    "window",
    "gene_type",
    "annotations",
    "masks",
    "min_call_rate",
    "min_info",
    "par",
    "maf_cutoffs",
    "allele_frequencies",
    "leave_out_below",
)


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
    given: GivenSets | None = None,
    noted: Sequence[str] = (),
) -> None:
    """Test `store` against the folder's null model. Pieces that an interrupted scan finished are kept.

    `given` holds the sets if their files have been read, with the warnings of that reading in `noted`.
    """
    log.debug("Tests: %s", describe(tests))
    fit = folder.require("fit")
    encoding = fit["model"]["encoding"]
    with recorded_warnings() as warnings:
        scorer = Scorer(load_model(folder.root), store)
        selection = select_variants(store.variants, tests, encoding)
        sets = resolve_sets(store.variants, tests, selection, scorer.loco_of_contig, encoding, given)
        scorers = Scorers(scorer).with_x(store, tests.par, selection.contains)
        if tests.min_info and store.encoding != "dosage":
            log.warning("--min-info has no effect: the genotypes are hard calls, and it is computed from dosages.")
    size, held = part_variants(selection.size, scorer.n), set_bytes(scorer, sets)
    earlier, executor = folder.record().get("scan", {}), executor.holding(scorers.bytes_needed)
    key = scan_fingerprint(fit["fingerprint"], store, tests, selection, sets, size)
    log.debug("Fingerprints: genotypes %s, scan %s.", store.fingerprint, key)
    folder.check_replaceable("scan", key, overwrite=overwrite)
    is_begun = earlier.get("fingerprint") == key  # Its finished parts then settle the size.
    size = earlier.get("part_variants", size) if is_begun else _part_within_budget(size, scorers, executor)
    if not (is_begun and folder.is_finished("scan")):
        executor.require_task(_part_bytes(scorers, size), "Scanning variants")
        require_memory(scorer, sets, held, executor)  # Now, so that a set does not cost the scan of the variants.
    details = {
        "store": folder.relative(store.root),
        "store_version": store.manifest.version,
        "tests": describe(tests) | files_of(tests),
        "part_variants": size,
        "tables": folder.free_names([GENES.file, MEMBERS.file] if sets else []),
    }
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
    found, attributes = {}, versions() | {"warnings": [*noted, *warnings]}
    if sets:
        tables = SetTables(sets, store.variants, writer.traits, set_notes(settings))
        scan_all_sets(SetJob(scorers, settings, writer.work, job.guard), tables, held, tests.leave_out_below, executor)
        found, attributes["gene_threshold"] = tables.tables(), -math.log10(tables.threshold)
    store.require_unchanged()
    confirm(root, afresh=True)
    writer.finish(found, folder.record()["scan"]["tables"], attributes)
    writer.work.delete()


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
    if not tested:
        raise AnalysisError(f"Nothing could be tested: {skipped}. The rows are in {folder.root / 'variants.tsv.gz'}.")


def part_variants(n_variants: int, n_samples: int) -> int:
    """The size of a part if memory is ample: a power of two that depends only on the data."""
    wanted = max(min(_PART_GENOTYPES // n_samples, n_variants // 4, _PART_VARIANTS), _MIN_PART_VARIANTS)
    return 1 << (wanted.bit_length() - 1)


def _part_within_budget(size: int, scorers: Scorers, executor: Executor) -> int:
    while size > _MIN_PART_VARIANTS and _part_bytes(scorers, size) > executor.room_for_task:
        size //= 2
    return size


def _result_bytes(n_variants: int, n_traits: int) -> int:
    """As arrays and as text."""
    return n_variants * (600 + 200 * n_traits)


def _part_bytes(scorers: Scorers, size: int) -> int:
    return scorers.bytes_per_task + _result_bytes(size, scorers.autosomal.n_traits) + (32 << 20)


def scan_fingerprint(
    fit: str, store: Store, tests: Tests, selection: Selection, sets: list[ResolvedSet], size: int
) -> str:
    """Files count by what they select, not by their names."""
    unset = {name for name in _OPTIONS_COUNTED_IF_SET if getattr(tests, name) == getattr(Tests(), name)}
    options = {name: value for name, value in describe(tests).items() if name not in {*files_of(tests), *unset}}
    members = [part for members in sets for part in (members.name, members.rows, members.weights)]
    members += [one.frequencies for one in sets if one.frequencies is not None]
    inputs = fingerprint(versions(), fit, store.fingerprint, options, size, selection.rows, *members)
    return fingerprint(inputs, 2)  # As released folders have it.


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
