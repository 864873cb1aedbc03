"""Each command of an analysis as a sequence of stages. `bcmap.api` documents them."""

import logging
from dataclasses import replace
from typing import Any

from bcmap.cohort.genotypes import Genotypes, check_scanned_samples, reopened, streamed
from bcmap.errors import InputError
from bcmap.options import GenotypeFormat, Model, Path, Resources, Tests, several
from bcmap.pipeline.each_scanning import scan_each
from bcmap.pipeline.scanning import require_tested, scan_stage
from bcmap.results.folder import OutputFolder
from bcmap.runtime.executor import Executor, executor_for
from bcmap.runtime.logs import recorded_warnings
from bcmap.scoring.ploidy import pseudoautosomal_ranges
from bcmap.selection.given import SET_FILE_OPTIONS, GivenSets, given_sets
from bcmap.selection.variants import select_variants
from bcmap_storage.locations import input_file, locate
from bcmap_storage.store.reader import Store, VariantTable
from bcmap_storage.store.streamed import is_stream, remove_streams
from bcmap_storage.zarr_io.arrays import read_json

log = logging.getLogger("bcmap")


def fit_command(model: Model, out: Path, tests: Tests | None, resources: Resources, *, overwrite: bool) -> None:
    """`tests`, if given, are kept for a later scan."""
    from bcmap.pipeline.fitting import fit_stage  # A scan starts sooner without it.

    folder = OutputFolder(locate(out))
    with folder.logged(), executor_for(resources) as executor:
        _try_files(tests or Tests(), model.encoding)
        fit_stage(model, tests or Tests(), folder, executor, overwrite=overwrite)
        record = folder.record()
        if tests not in (None, Tests()) and record.get("scan", record["fit"])["tests"] != record["fit"]["tests"]:
            log.warning(
                "%s already has a scan with other options for the tests, and `bcmap scan` keeps to those. Give it the "
                "new ones, with --overwrite.",
                folder.root,
            )


def run_command(model: Model, out: Path, tests: Tests, resources: Resources, *, overwrite: bool) -> None:
    from bcmap.pipeline.fitting import fit_stage

    folder = OutputFolder(locate(out))
    with folder.logged(), executor_for(resources) as executor:
        with recorded_warnings() as noted:
            sets = _try_files(tests, model.encoding)

        def check_scan(table: VariantTable) -> None:
            select_variants(table, replace(tests, extract=None), model.encoding)
            with recorded_warnings() as more:
                sets.matched(table)
            noted.extend(more)

        store = fit_stage(model, tests, folder, executor, overwrite=overwrite, check_scan=check_scan)
        _scan(store, tests, folder, executor, overwrite, sets, noted)


def scan_command(
    out: Path,
    changes: dict[str, Any],
    genotypes: Any,
    genotype_format: GenotypeFormat,
    resources: Resources,
    *,
    overwrite: bool,
    stream: bool = False,
) -> None:
    """`changes` are fields of `Tests`; the others stay as the folder's last scan, or else its fit, had them."""
    folder = OutputFolder(locate(out))
    with folder.logged(), executor_for(resources) as executor:
        fit = folder.require("fit")
        last = folder.record().get("scan", fit)
        outdated = SET_FILE_OPTIONS if "sets" in changes else ()
        tests = Tests(**({name: value for name, value in last["tests"].items() if name not in outdated} | changes))
        with recorded_warnings() as noted:
            sets = _try_files(tests, fit["model"]["encoding"])
        given, earlier, streams = several(genotypes), folder.resolve(last["store"]), folder.root / "streamed"
        if given and stream:
            store = streamed(given, genotype_format, streams, executor)
        elif given:
            store = Genotypes.open(given, genotype_format).stored(None, folder.root / "scanned.zarr", executor)
        elif stream and not is_stream(earlier):
            raise InputError("--stream needs the files to read in --genotypes.")
        else:
            store = reopened(earlier, last.get("store_version"), streams, executor)
        if pinned := folder.relative(store.root) == fit["store"]:
            store = Store.open(store.root, fit.get("store_version"))
        check_scanned_samples(store, folder.root / "null_model.zarr", pinned=pinned)
        _scan(store, tests, folder, executor, overwrite, sets, noted)
        remove_streams(streams, but=store.root)


def _try_files(tests: Tests, encoding: str | None) -> GivenSets:
    """The scan's files are tried first, so that a mistake in them does not cost an import or a fit."""
    pseudoautosomal_ranges(tests.par)
    if tests.extract is not None:
        input_file(tests.extract)
    return given_sets(tests, encoding)


def _scan(
    store: Store,
    tests: Tests,
    folder: OutputFolder,
    executor: Executor,
    overwrite: bool,
    sets: GivenSets,
    noted: list[str],
) -> None:
    if folder.require("fit")["model"].get("each"):
        scan_each(store, tests, folder, executor, overwrite=overwrite, given=sets, noted=noted)
    else:
        scan_stage(store, tests, folder, executor, overwrite=overwrite, given=sets, noted=noted)
        require_tested(folder)
    report_command(folder.root)


def skipped_command(out: Path) -> list[str]:
    """The traits that --each could not fit."""
    return list(read_json(locate(out) / "null_model.json").get("skipped", ()))


def report_command(out: Any) -> None:
    from bcmap.report import write_report

    folder = OutputFolder(locate(out))
    with folder.locked():
        folder.require("scan")
        write_report(folder.root)
    log.info("Results are in %s; open report.html there.", folder.root)
