"""`bcmap export`: which files are wanted, whether they may be written, and the account of what is in them."""

import logging
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from difflib import get_close_matches
from functools import partial
from typing import Any

from bcmap.errors import InputError, StoreError
from bcmap.exports import workbook
from bcmap.exports.joint import Joint
from bcmap.exports.plain import Ldsc, Metal
from bcmap.exports.regenie import Regenie
from bcmap.exports.regenie_genes import RegenieGenes
from bcmap.exports.source import Source
from bcmap.exports.ssf import GwasSsf, StudyMetadata
from bcmap.exports.susie import Susie, write_matrix
from bcmap.exports.tables import Format
from bcmap.exports.writing import Table, write_tables
from bcmap.options import Path, Resources
from bcmap.results.exported import DEFAULT_FOLDER, ExportFolder
from bcmap.results.folder import OutputFolder
from bcmap.runtime.budget import available_cores
from bcmap.runtime.executor import executor_for
from bcmap_storage.locations import locate
from bcmap_storage.locking.lock import writing

log = logging.getLogger("bcmap")

_FORMATS = ("gwas-ssf", "regenie", "regenie-genes", "metal", "ldsc", "joint", "xlsx", "susie")
_TRAITS_AT_ONCE = 8
_MAX_THREADS = 8  # One thread writes, and each other holds a chunk.


def export_command(
    out: Path,
    formats: str | Sequence[str],
    traits: str | Sequence[str],
    to: Path | None,
    study: StudyMetadata,
    resources: Resources,
    *,
    overwrite: bool,
    loci: Sequence[str] = (),
) -> list[str]:
    wanted = _chosen("--format", formats, _FORMATS) or ["gwas-ssf"]
    if loci and "susie" not in wanted:
        raise InputError("--locus applies to --format susie.")
    folder = OutputFolder(locate(out))
    folder.require("scan")
    root = folder.root / DEFAULT_FOLDER if to is None else locate(to)
    with ExitStack() as stack:
        with suppress(*(() if to is None else (StoreError,))):  # Results that are read-only can be exported elsewhere.
            stack.enter_context(folder.logged())
        stack.enter_context(writing(root))
        source = Source(folder)
        if source.is_each and (joint := [name for name in wanted if name in ("joint", "xlsx")]):
            raise InputError(f"--format {joint[0]} needs a joint test, and {folder.root} was run with --each.")
        numbers = [source.traits.index(name) for name in _chosen("--traits", traits, source.traits) or source.traits]
        makers: dict[str, Callable[[], Format]] = {
            "gwas-ssf": partial(GwasSsf, source, numbers, study),
            "regenie": partial(Regenie, source, numbers),
            "metal": partial(Metal, source, numbers),
            "ldsc": partial(Ldsc, source, numbers),
            "joint": partial(Joint, source),
        }
        forms = [makers[name]() for name in wanted if name in makers]
        names = [file for form in forms for name in form.names.values() for file in (name, *form.companions(name))]
        genes = RegenieGenes(source, numbers) if "regenie-genes" in wanted else None
        names += genes.names.values() if genes else []
        names += [workbook.NAME] * ("xlsx" in wanted)
        susie = _susie(source, loci, numbers if len(traits) else [], resources) if "susie" in wanted else None
        names += susie.names if susie else []
        target = ExportFolder(root, source.scan["fingerprint"])
        target.begin(names, overwrite=overwrite)
        if {"gwas-ssf", "regenie", "metal", "ldsc"}.intersection(wanted):
            _warn_of_estimated_counts(source, numbers)
        for form in forms:
            _export_tables(form, target, min(resources.threads or available_cores(), _MAX_THREADS))
        if genes:
            _export_genes(source, genes, target)
        if "xlsx" in wanted:
            _export_workbook(source, target)
        if susie:
            _export_pairs(source, susie, target)
    return [str(root / name) for name in names]


def _chosen(flag: str, given: str | Sequence[str], known: Sequence[str]) -> list[str]:
    if isinstance(given, str):
        given = [given] if given in known else [name.strip() for name in given.split(",") if name.strip()]
    for name in given:
        if name not in known:
            nearest = get_close_matches(name, known) if len(known) > 10 else None
            raise InputError(f"{flag}: there is no {name!r}. Choose from {', '.join(nearest or known)}.")
    return list(dict.fromkeys(given))


def _warn_of_estimated_counts(source: Source, traits: Sequence[int]) -> None:
    if names := [source.traits[trait] for trait in traits if not source.has_exact_counts(trait)]:
        log.warning(
            "These results hold no counts by trait, and some samples lack %s. There N is the trait's sample size times "
            "the variant's call rate, and the allele frequency is that of all analysed samples. For exact values, run "
            "the analysis again in a new folder.",
            ", ".join(map(repr, names)),
        )


def _announce(source: Source, target: ExportFolder, names: Sequence[str], outdated: Sequence[str] = ()) -> None:
    if source.folder.require("scan")["fingerprint"] != target.analysis:
        raise StoreError(f"{source.folder.root}: another analysis took over the folder during the export.")
    for name in outdated:
        (target.root / name).delete()
    target.announce([*names, *outdated])


def _export_tables(form: Format, target: ExportFolder, threads: int) -> None:
    source, traits = form.source, list(form.names)
    if renamed := [
        f"{name} as {label}" for name in source.order.contigs if (label := form.labels[name]) not in ("", name)
    ]:
        log.info("Chromosomes are written as numbers: %s.", ", ".join(renamed))
    for start in range(0, len(traits), _TRAITS_AT_ONCE):
        group = traits[start : start + _TRAITS_AT_ONCE]
        names = [form.names[trait] for trait in group]
        companions = [file for name in names for file in form.companions(name)]
        tables = write_tables(form, group, target.root, threads, partial(_announce, source, target, names, companions))
        details: dict[str, dict[str, Any]] = {}
        for trait, name, table in zip(group, names, tables, strict=True):
            about = {} if isinstance(form, Joint) else {"trait": source.traits[trait]}
            details[name] = about | {"rows": table.n_rows, "left_out": table.left_out}
            for companion in form.companions(name):
                (target.root / companion).write(form.companion(trait, table.md5.hexdigest()))
                details[companion] = about
            _log_account(name + "".join(f" (trait {text!r})" for text in about.values()), table)
        target.finish(details)


def _log_account(name: str, table: Table) -> None:
    """Losing a variant that was tested deserves a warning."""
    lost = any(not reason.startswith("not tested") for reason in table.left_out)
    left_out = f" Left out: {table.reasons}." if table.left_out else ""
    log.log(logging.WARNING if lost else logging.INFO, "%s has %s variants.%s", name, f"{table.n_rows:,}", left_out)


def _export_genes(source: Source, genes: RegenieGenes, target: ExportFolder) -> None:
    for trait, name in genes.names.items():
        content, n_rows = genes.file(trait)
        _announce(source, target, [name])
        (target.root / name).write(content)
        target.finish({name: {"trait": source.traits[trait], "rows": n_rows}})
        log.info("%s (trait %r) has %s tests of sets and genes.", name, source.traits[trait], f"{n_rows:,}")


def _susie(source: Source, loci: Sequence[str], traits: Sequence[int], resources: Resources) -> Susie:
    with executor_for(resources) as executor:
        return Susie(source, loci, traits, executor)


def _export_pairs(source: Source, susie: Susie, target: ExportFolder) -> None:
    for pair in susie.pairs.values():
        (table, matrix), names = susie.computed(pair), [pair.table, pair.matrix]
        _announce(source, target, [], names)
        write_matrix(matrix, target.root / pair.matrix)
        (target.root / pair.table).write(table)
        target.finish({name: {"trait": source.traits[pair.trait], "rows": len(matrix)} for name in names})
        log.info("%s and %s have %s variants.", *names, f"{len(matrix):,}")


def _export_workbook(source: Source, target: ExportFolder) -> None:
    content, counts = workbook.workbook(source)
    _announce(source, target, [workbook.NAME])
    (target.root / workbook.NAME).write(content)
    target.finish({workbook.NAME: {"rows": {sheet: rows for sheet, (rows, _) in counts.items()}}})
    for sheet, (rows, total) in counts.items():
        what = f"{total:,} variants with p ≤ 1e-5" if sheet == "variants" else f"{total:,} {sheet}"
        if rows == total:
            log.info("%s has the %s.", workbook.NAME, what)
        else:
            log.warning("%s has only the strongest %s of the %s.", workbook.NAME, f"{rows:,}", what)
