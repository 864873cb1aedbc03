"""The merge stage: the parts' rows go through the scan's own writers, a task for each range of them."""

import logging
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from bcmap.association.each import SHARED_COLUMNS, TRAIT_COLUMNS
from bcmap.association.filters import notes
from bcmap.association.variants import VARIANT_COLUMNS
from bcmap.errors import BcmapError, InputError
from bcmap.loci.sources import joined_sources
from bcmap.options import Tests, flag
from bcmap.pipeline.clumping import ClumpRequest
from bcmap.pipeline.planning import part_variants
from bcmap.pipeline.scanning import settings_of
from bcmap.results.each import HITS, TRAITS, EachWriter
from bcmap.results.each_sets import GENE_HITS
from bcmap.results.folder import REVISIONS, Fit, OutputFolder, versions
from bcmap.results.joined_sets import JoinedSets
from bcmap.results.parts import BYTES_PER_VARIANT, Part, Rows, contig_order, variant_rows
from bcmap.results.schema import GENES, MEMBERS
from bcmap.results.tables import ResultWriter
from bcmap.runtime.executor import Executor
from bcmap.runtime.logs import recorded_warnings
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.genotypes.contigs import find_contig
from bcmap_storage.genotypes.order import natural_order
from bcmap_storage.locations import Location
from bcmap_storage.locking.lock import confirm
from bcmap_storage.store.reader import VariantTable
from bcmap_storage.store.streamed import variants_at
from bcmap_storage.text.lines import listed
from bcmap_storage.zarr_io.arrays import TEXT, Array

log = logging.getLogger("bcmap")

_BATCH_TRAITS = 64
# The options that every part must share, and those that every part with sets must. The others select variants.
_ALIKE = "jasper_below", "min_mac", "min_maf", "max_maf", "min_call_rate", "min_info", "par", "condition"
_ALIKE_FOR_SETS = "window", "gene_type", "maf_cutoffs", "set_weights", "collapse_mac", "leave_out_below"
_LABELS = {"position": "base_pair_location", "id": "variant_id", "effect_allele": "", "other_allele": ""}


@dataclass(frozen=True)
class _Job:
    """The tasks write the joined `table` of variants, from which the writer takes their names."""

    parts: list[Part]
    table: VariantTable
    writer: ResultWriter | EachWriter


def merge_stage(
    folders: list[OutputFolder],
    folder: OutputFolder,
    executor: Executor,
    *,
    overwrite: bool,
    clumping: dict[str, Any] | None = None,
) -> ClumpRequest:
    """Returns how to clump. What `clumping` leaves open is as in the folder's last merge, or else the first part."""
    fit, parts = _opened(folders, folder)
    fit, size = folder.fit_from(fit, overwrite=overwrite), sum(map(len, parts))
    executor.budget.require(BYTES_PER_VARIANT * size, f"Ordering {size:,} variants")
    scanned = _scanned_tables(folders)
    contigs = contig_order(parts, scanned[0].contigs if len(scanned) == 1 else ())
    parts.sort(key=lambda part: (contigs.index(part.contigs[0]), part.arrays["base_pair_location"].read(0, 1)[0]))
    rows, with_sets = variant_rows(parts, contigs), [part for part in parts if part.scan["tests"]["sets"]]
    sets, each = JoinedSets.of(with_sets) if with_sets else None, bool(fit.summary.get("each"))
    with recorded_warnings() as warnings:
        _warn_of_gaps(contigs, size, fit, scanned)
    tables = [HITS, TRAITS, *[GENE_HITS] * bool(sets)] if each else [GENES.file, MEMBERS.file] * bool(sets)
    key, first = fingerprint("merge", sorted(part.scan["fingerprint"] for part in parts)), (with_sets or parts)[0].scan
    folder.check_replaceable("scan", key, overwrite=overwrite)
    details = {"store": str(fit.store), "store_version": fit.record.get("store_version"), "tests": first["tests"]}
    details |= {"condition": first.get("condition", []), "parts": [str(part.root.absolute()) for part in parts]}
    details["autosomes"] = next(filter(None, (part.scan.get("autosomes") for part in parts)), None)
    last = folder.record().get("scan", {})
    last = last if last.get("fingerprint") == key else parts[0].scan
    request = ClumpRequest.read(last, clumping, fit.record["model"]["encoding"])
    if clumping and clumping.get("genes"):
        request.check(contigs, details["autosomes"])
    details |= request.details | {"sources": joined_sources([OutputFolder(part.root) for part in parts])}
    names = details["tables"] = folder.free_names(tables)
    folder.adopt(fit, overwrite=overwrite)
    folder.begin("scan", key, details, overwrite=overwrite)
    if folder.is_finished("scan"):
        log.info("Reusing the results in %s: its parts are unchanged.", folder.root)
        (folder.root / "work").delete()
        return request
    root, traits, tests = folder.root.absolute(), fit.summary["traits"], Tests(**first["tests"])
    shape = root, root / "work", traits, notes(settings_of(tests)), size, part_variants(size, 1)
    writer = EachWriter(*shape, min(len(traits), _BATCH_TRAITS)) if each else ResultWriter(*shape)
    job, step = _Job(parts, _table_in(writer.work / "variants", contigs, size, writer.part_variants), writer), shape[-1]
    items = [(number, rows[number * step : (number + 1) * step]) for number in range(writer.n_parts)]
    executor.map("Merging", _join_rows, job, items, step * (2000 + 400 * min(len(traits), _BATCH_TRAITS)))
    for source, part in zip(map(OutputFolder, (part.root for part in parts)), parts, strict=True):
        if source.require("scan")["fingerprint"] != part.scan["fingerprint"]:
            raise InputError(f"{part.root} was scanned again during the merge. Give the command again.")
    noted = [text for part in parts for text in part.attributes["warnings"]]
    attributes: dict[str, Any] = versions() | {"warnings": list(dict.fromkeys([*warnings, *noted]))}
    attributes |= {"gene_threshold": -math.log10(sets.threshold)} if sets else {}
    confirm(root, afresh=True)
    if isinstance(writer, EachWriter):
        of_sets = sets.write_each(root / "results.zarr", traits, root / names[GENE_HITS]) if sets else {}
        writer.finish(job.table, fit.summary, names, attributes, of_sets)
    else:
        writer.finish(sets.tables(len(traits), tests.leave_out_below) if sets else {}, names, attributes)
    writer.work.delete()
    log.info("Merged %s variants from %d parts.", f"{size:,}", len(parts))
    return request


def _opened(folders: list[OutputFolder], out: OutputFolder) -> tuple[Fit, list[Part]]:
    if not folders:
        raise InputError("Nothing to merge: name the output folders of the scans.")
    for one in folders:
        if str(one.root.absolute()) == str(out.root.absolute()):
            raise InputError(f"--out {out.root} is one of the parts. Choose another folder.")
        if "scan" in one.record() and not one.is_finished("scan"):
            raise InputError(f"{one.root}: its scan is unfinished. `bcmap scan --out {one.root}` resumes it.")
    parts, fit = [Part.open(one) for one in folders], folders[0].fit()
    for one, part in zip(folders, parts, strict=True):
        if one.fit().identity != fit.identity:
            raise InputError(f"{parts[0].root} and {part.root} are scans of different fits. Give each the same --fit.")
        if part.scan.get("revision") != REVISIONS["scan"]:
            raise InputError(f"{part.root} was scanned by another version of bcmap. Scan it again with --overwrite.")
    _require_alike(parts, _ALIKE)
    _require_alike([part for part in parts if part.scan["tests"]["sets"]], _ALIKE_FOR_SETS)
    return fit, parts


def _require_alike(parts: list[Part], names: Sequence[str]) -> None:
    def value(part: Part, name: str) -> object:
        found = part.scan["tests"].get(name, sorted(part.scan.get(name, ())))
        return "a file" if name == "set_weights" and found not in ("paper", "beta") else found

    for part, name in ((part, name) for part in parts for name in names):
        if value(part, name) != value(parts[0], name):
            both = " and ".join(f"{value(one, name) or 'none'} in {one.root}" for one in (parts[0], part))
            raise InputError(f"The parts must be tested alike, and {flag(name)} is {both}.")


def _scanned_tables(folders: list[OutputFolder]) -> list[VariantTable]:
    """Of each different store, or none if any is no longer there."""
    scans = ((folder, folder.require("scan")) for folder in folders)
    stores = {
        str(root := one.resolve(scan["store"]).absolute()): (root, scan.get("store_version")) for one, scan in scans
    }
    with suppress(BcmapError):
        tables = [variants_at(*store) for store in stores.values()]
        return list({(len(table), *table.contigs): table for table in tables}.values())
    return []


def _warn_of_gaps(contigs: list[str], size: int, fit: Fit, scanned: list[VariantTable]) -> None:
    """A chromosome is missed if any of the genotypes have it, or if the numbers skip it."""
    numbers = [int(name) for name in contigs if name.isdecimal() and int(name) < 100]
    known = {name for table in scanned for name in table.contigs} | set(map(str, range(1, min(max([0, *numbers]), 22))))
    with suppress(BcmapError):
        known.update(variants_at(fit.store, fit.record.get("store_version")).contigs)
    if absent := sorted((name for name in known if find_contig(name, contigs) is None), key=natural_order):
        log.warning("These chromosomes are absent from the parts: %s.", listed(absent, 40))
    if size < (total := sum(map(len, scanned))):
        log.warning("The parts have %s of the %s variants in their genotypes.", f"{size:,}", f"{total:,}")


def _table_in(group: Location, contigs: list[str], size: int, chunk: int) -> VariantTable:
    dtypes = {"contig": "int32", "position": "int64"}
    arrays = {
        name: Array(group / name, (size,), dtypes.get(name, TEXT), chunk, ("variant",)) for name in ("contig", *_LABELS)
    }
    return VariantTable(contigs, arrays)


def _join_rows(job: _Job, item: tuple[int, Rows]) -> None:
    (number, rows), parts, writer = item, job.parts, job.writer
    job.table.arrays["contig"].write_chunk(number, _codes(rows.of(parts, "chromosome"), job.table.contigs))
    for name, column in _LABELS.items():
        job.table.arrays[name].write_chunk(number, rows.of(parts, column or name))
    index, results = number * writer.part_variants + np.arange(len(rows.row)), {}
    for one in SHARED_COLUMNS if isinstance(writer, EachWriter) else VARIANT_COLUMNS:
        values, labels = rows.of(parts, one.name), writer.notes if one.name == "note" else one.labels
        results[one.name] = _codes(values, labels) if labels else values
    if isinstance(writer, ResultWriter):
        writer.write_part(number, job.table, index, results)
        return
    for batch in range(writer.n_batches):
        traits = range(len(writer.traits))[batch * writer.batch_traits : (batch + 1) * writer.batch_traits]
        own = {one.name: rows.of(parts, one.name, traits) for one in TRAIT_COLUMNS}
        writer.write_part(batch, number, job.table, index, results | own)


def _codes(texts: np.ndarray, labels: Sequence[str]) -> np.ndarray:
    return np.fromiter(map({label: code for code, label in enumerate(labels)}.__getitem__, texts), np.int32, len(texts))
