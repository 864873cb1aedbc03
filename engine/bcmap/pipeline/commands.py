"""Each command of an analysis as a sequence of stages. `bcmap.api` documents them."""

import logging
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

from bcmap.cohort.genotypes import Genotypes, previewed_stream, source_files
from bcmap.cohort.species import with_species
from bcmap.errors import InputError
from bcmap.loci.statistics import Statistics
from bcmap.options import Clumping, GenotypeFormat, Model, Path, Resources, Tests, names_in, several
from bcmap.pipeline.clumping import ClumpRequest, clump_stage, current_loci
from bcmap.pipeline.each_scanning import scan_each
from bcmap.pipeline.planning import ScanPlan, ScanRequest, plan_scan
from bcmap.pipeline.scanning import require_tested, scan_stage
from bcmap.results.folder import Fit, OutputFolder
from bcmap.runtime.executor import Executor, executor_for
from bcmap.runtime.logs import captured, recorded_warnings
from bcmap.selection.given import SET_FILE_OPTIONS
from bcmap_storage.locations import Location, locate
from bcmap_storage.store.reader import Store
from bcmap_storage.store.removal import undoable_removal
from bcmap_storage.store.streamed import SourceFiles, StreamedStore, is_stream, remove_streams
from bcmap_storage.store.writer import source_key
from bcmap_storage.zarr_io.arrays import read_json

log = logging.getLogger("bcmap")

Changes = dict[str, Any] | None
"""The fields of `Clumping` that were given."""


def fit_command(model: Model, out: Path, tests: Tests | None, resources: Resources, *, overwrite: bool) -> None:
    """`tests`, if given, are kept for a later scan."""
    from bcmap.pipeline.fitting import fit_stage  # A scan starts sooner without it.

    folder = OutputFolder(locate(out))
    with folder.logged(), executor_for(resources) as executor:
        ScanRequest.read(tests or Tests(), model.encoding)
        fit_stage(model, tests or Tests(), folder, executor, overwrite=overwrite)
        record = folder.record()
        if tests not in (None, Tests()) and record.get("scan", record["fit"])["tests"] != record["fit"]["tests"]:
            log.warning(
                "%s already has a scan with other options for the tests, and `bcmap scan` keeps to those. Give it the "
                "new ones, with --overwrite.",
                folder.root,
            )


def run_command(
    model: Model, out: Path, tests: Tests, resources: Resources, *, overwrite: bool, clumping: Changes = None
) -> None:
    from bcmap.pipeline.fitting import fit_stage

    folder = OutputFolder(locate(out))
    with folder.logged(), executor_for(resources) as executor:
        request = ScanRequest.read(tests, model.encoding, (), ClumpRequest.read({}, clumping, model.encoding))

        def check_scan(preview: Store, is_fitted: bool) -> None:
            request.resolved(preview.variants)
            if is_fitted:
                with captured():
                    plan_scan(preview, request, folder.fit(), folder, overwrite=overwrite)

        store = fit_stage(model, tests, folder, executor, overwrite=overwrite, check_scan=check_scan)
        _scan(store, plan_scan(store, request, folder.fit(), folder, overwrite=overwrite), folder, executor, overwrite)


def scan_command(
    out: Path,
    changes: dict[str, Any],
    genotypes: Any,
    genotype_format: GenotypeFormat,
    resources: Resources,
    *,
    overwrite: bool,
    stream: bool = False,
    fit: Path | None = None,
    condition: str | Sequence[str] | None = None,
    clumping: Changes = None,
) -> None:
    """`changes` are fields of `Tests`; the others stay as the folder's last scan, or else the fit, had them."""
    folder = OutputFolder(locate(out))
    copy = folder.root / "scanned.zarr"
    with folder.logged(), executor_for(resources) as executor, undoable_removal(copy, folder.record) as remove:
        fitted = (folder if fit is None else OutputFolder(locate(fit))).fit()
        fitted.warn_if_outdated()
        fitted = fitted if fit is None else folder.fit_from(fitted, overwrite=overwrite)
        fitted.require_unchanged()
        record = folder.record()
        is_same_fit = record.get("fit", {}).get("fingerprint") == fitted.record["fingerprint"]
        last = record["scan"] if "scan" in record and is_same_fit else fitted.record
        outdated = SET_FILE_OPTIONS if "sets" in changes else ()
        tests = Tests(**({name: value for name, value in last["tests"].items() if name not in outdated} | changes))
        names = names_in(last.get("condition") if condition is None else condition)
        encoding = fitted.record["model"]["encoding"]
        request = ScanRequest.read(tests, encoding, names, ClumpRequest.read(last, clumping, encoding))
        found, files = _to_scan(several(genotypes), genotype_format, stream, folder, last, fitted)
        given = genotype_format.autosomes or (None if several(genotypes) else last.get("autosomes"))
        with _previewed(found, files, copy, executor) as listed:
            with recorded_warnings() as warnings:
                preview = with_species(listed, given, fitted.record)
            request.warnings += warnings
            plan = plan_scan(preview, request, fitted, folder, overwrite=overwrite)
            if isinstance(preview, StreamedStore) and files is not None:
                store: Store = preview.kept_in(folder.root / "streamed")
            else:
                store = found.stored(None, copy, executor, preview, remove)
        _scan(store, plan, folder, executor, overwrite)
        remove_streams(folder.root / "streamed", but=store.root)


def _to_scan(
    given: Sequence[Any], options: GenotypeFormat, stream: bool, folder: OutputFolder, last: dict[str, Any], fit: Fit
) -> tuple[Genotypes, SourceFiles | None]:
    """The genotypes `given`, or else the `last` ones, with their files if these are to be streamed."""
    if given:
        found = Genotypes.open(given, options)
    elif is_stream(earlier := folder.resolve(last["store"])):
        source = (files := SourceFiles.recorded(earlier)).open()
        if source_key(source) != earlier.name:
            log.warning("%s has changed since the folder's last scan, of which nothing is reused.", source.description)
        return Genotypes(source), files
    elif stream:
        raise InputError("--stream needs the files to read in --genotypes.")
    else:
        found = Genotypes(Store.open(earlier, last.get("store_version")))
    if found.store is not None and str(found.store.root) == str(fit.store):
        version = fit.record.get("store_version")
        return found if version == found.store.manifest.version else Genotypes(Store.open(fit.store, version)), None
    return found, source_files(given, options) if stream and found.store is None else None


def _previewed(
    found: Genotypes, files: SourceFiles | None, copy: Location, executor: Executor
) -> AbstractContextManager[Store]:
    if files is None or isinstance(found.content, Store):
        return found.previewed(None, copy, executor)
    return previewed_stream(found.content, files, executor)


def _scan(store: Store, plan: ScanPlan, folder: OutputFolder, executor: Executor, overwrite: bool) -> None:
    if plan.fit.summary.get("each"):
        scan_each(store, plan.request.tests, folder, executor, overwrite=overwrite, plan=plan)
    else:
        scan_stage(store, plan.request.tests, folder, executor, overwrite=overwrite, plan=plan)
        require_tested(folder)
    clump_stage(folder, plan.request.clumping, executor, store)
    report_command(folder.root)


def merge_command(
    parts: Sequence[Path], out: Path, resources: Resources, *, overwrite: bool, clumping: Changes = None
) -> None:
    from bcmap.pipeline.merging import merge_stage

    folder = OutputFolder(locate(out))
    with folder.logged(), executor_for(resources) as executor:
        folders = [OutputFolder(locate(part)) for part in several(parts)]
        request = merge_stage(folders, folder, executor, overwrite=overwrite, clumping=clumping)
        if not folder.fit().summary.get("each"):
            require_tested(folder)
        clump_stage(folder, request, executor)
        report_command(folder.root)


def skipped_command(out: Path) -> list[str]:
    """The traits that --each could not fit."""
    return list(read_json(locate(out) / "null_model.json").get("skipped", ()))


def loci_command(out: Path, clumping: Changes, resources: Resources) -> None:
    """`bcmap report`. The loci are made again only if options are given, or if the folder's are not up to date."""
    folder = OutputFolder(locate(out))
    with folder.locked():
        scan = folder.require("scan")
        found = None if clumping else current_loci(folder, Clumping(**scan.get("clumping", {})))
        if found is None or not (folder.root / found.file).is_file():
            request, statistics = (
                ClumpRequest.read(scan, clumping, folder.fit().record["model"]["encoding"]),
                Statistics.open(folder.root),
            )
            if clumping and clumping.get("genes"):
                request.check(statistics.contigs, scan.get("autosomes"))
            with executor_for(resources) as executor:
                clump_stage(folder, request, executor)
        report_command(folder.root)


def report_command(out: Any) -> None:
    from bcmap.report import write_report

    folder = OutputFolder(locate(out))
    with folder.locked():
        folder.require("scan")
        write_report(folder.root)
    log.info("Results are in %s; open report.html there.", folder.root)
