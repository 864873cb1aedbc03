"""The scan under --each: for each batch of traits that fits the memory, a task for each range of variants."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from bcmap.association.base import Settings
from bcmap.association.each import BLOCK_BYTES, Readers, TraitBatch
from bcmap.association.filters import notes
from bcmap.errors import AnalysisError
from bcmap.options import Tests, describe, files_of
from bcmap.pipeline.scanning import part_variants, require_current, scan_fingerprint, settings_of
from bcmap.results.each import HITS, TRAITS, EachWriter
from bcmap.results.folder import OutputFolder, versions
from bcmap.runtime.executor import Executor
from bcmap.runtime.logs import recorded_warnings
from bcmap.scoring.saved import load_shared, load_trait, trait_location
from bcmap.selection.variants import Selection, select_variants
from bcmap_storage.locations import Location
from bcmap_storage.locking.lock import confirm
from bcmap_storage.store.reader import Store
from bcmap_storage.zarr_io.arrays import Array, read_json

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


def scan_each(store: Store, tests: Tests, folder: OutputFolder, executor: Executor, *, overwrite: bool) -> None:
    """As `scan_stage`."""
    log.debug("Tests: %s", describe(tests))
    fit, model, root = folder.require("fit"), read_json(folder.root / "null_model.json"), folder.root.absolute()
    with recorded_warnings() as warnings:
        selection = select_variants(store.variants, tests, fit["model"]["encoding"])
        readers = Readers.of(load_shared(root), store, tests.par, selection.contains)
    size, traits = (
        part_variants(selection.size, model["n"]),
        list(zip(model["traits"], model["trait_numbers"], strict=True)),
    )
    key, earlier = (
        scan_fingerprint(fit["fingerprint"], store, tests, selection, [], size),
        folder.record().get("scan", {}),
    )
    folder.check_replaceable("scan", key, overwrite=overwrite)
    held, task = _bytes_for_each(readers, root, traits, model), 3 * BLOCK_BYTES + readers.autosomal.bytes_needed
    task += size * (2000 + 60 * _MOST_TRAITS)
    executor.budget.require(held + task, "Scanning one trait")
    most = min(max((executor.budget.for_data - executor.threads * task) // held, 1), _MOST_TRAITS)
    width = -(-len(traits) // -(-len(traits) // most))  # As even as the fewest batches allow.
    width = earlier.get("batch_traits", width) if earlier.get("fingerprint") == key else width
    details = {"store": folder.relative(store.root), "store_version": store.manifest.version}
    details |= {"tests": describe(tests) | files_of(tests), "part_variants": size, "batch_traits": width}
    folder.begin("scan", key, details | {"tables": folder.free_names([HITS, TRAITS])}, overwrite=overwrite)
    if folder.is_finished("scan"):
        log.info("Reusing the results in %s: their null model, genotypes and options are unchanged.", folder.root)
        _require_tested(folder)
        return
    settings, guard = settings_of(tests), partial(require_current, root, None if executor.cluster is None else key)
    writer = EachWriter(root, root / "work", model["traits"], notes(settings), selection.size, size, width)
    executor, begun = executor.holding(width * held), bool(writer.work.children())
    executor.require_task(task, f"Going on with batches of {width} traits")
    log.info("Scanning %s variants for %s traits, %d at a time.", f"{selection.size:,}", f"{len(traits):,}", width)
    for batch in range(writer.n_batches):
        if parts := [part for part in range(writer.n_parts) if not (begun and writer.is_done(batch, part))]:
            own = _batch_of(readers, root, traits[batch * width : (batch + 1) * width])
            job = _Job(own, batch, selection, settings, writer, guard)
            executor.map(f"Scanning batch {batch + 1} of {writer.n_batches}", _scan_part, job, parts, task)
            del job, own
    confirm(root, afresh=True)
    writer.finish(store.variants, model, folder.record()["scan"]["tables"], versions() | {"warnings": list(warnings)})
    writer.work.delete()
    _require_tested(folder)


def _require_tested(folder: OutputFolder) -> None:
    """Log the counts, and fail if there is no p-value at all."""
    tested, hits = (Array.open(folder.root / "results.zarr" / f"trait_{name}").read() for name in ("tested", "hits"))
    log.info("Made %s tests of %s traits, with %s hits.", f"{tested.sum():,}", f"{len(tested):,}", f"{hits.sum():,}")
    if not tested.any():
        raise AnalysisError("Nothing could be tested: no variant passes the filters for any trait.")


def _batch_of(readers: Readers, root: Location, traits: list[tuple[str, int]]) -> TraitBatch:
    return TraitBatch.of(readers, {name: load_trait(trait_location(root, number)) for name, number in traits})


def _bytes_for_each(readers: Readers, root: Location, traits: list[tuple[str, int]], model: dict) -> int:
    """What a trait's scorers take, going by the trait with the most weights."""
    used = [model["predictor"].get(name, {}).get("used", False) for name, _ in traits]
    largest = max(range(len(traits)), key=lambda a: (used[a], model["n_per_trait"][a]))
    needed = sum(scorer.bytes_needed for scorer in _batch_of(readers, root, [traits[largest]]).scorers[0] if scorer)
    return needed * max(model["n_per_trait"]) // model["n_per_trait"][largest]


def _scan_part(job: _Job, part: int) -> None:
    rows, table = (
        job.selection.part(part * job.writer.part_variants, (part + 1) * job.writer.part_variants),
        job.traits.readers.store.variants,
    )
    results = job.traits.scan(rows, table.arrays["contig"].take(rows), job.settings)
    job.guard()
    job.writer.write_part(job.batch, part, table, rows, results)
