"""The clumping stage, after every scan and merge. Its options are no part of the scan's fingerprint."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from bcmap.errors import BcmapError
from bcmap.loci.clumping import REACH, Rules
from bcmap.loci.genes import Annotation, is_annotation, without_genes
from bcmap.loci.statistics import Statistics
from bcmap.options import AUTO_R2, Clumping, describe
from bcmap.results.folder import OutputFolder
from bcmap.results.loci import Loci, Locus, read_loci, write_loci
from bcmap.runtime.executor import Executor
from bcmap.runtime.logs import captured
from bcmap_storage.locations import locate
from bcmap_storage.store.reader import Store

log = logging.getLogger("bcmap")


@dataclass(frozen=True)
class ClumpRequest:
    """The options with the file of --genes read, so that a bad one is refused before any long work."""

    options: Clumping
    annotation: Annotation | None = None

    @classmethod
    def read(cls, last: dict[str, Any], changes: dict[str, Any] | None, encoding: str | None) -> "ClumpRequest":
        """`changes` are fields of `Clumping`; the others stay as in `last`, the record of a scan."""
        options = Clumping(**last.get("clumping", {}) | (changes or {}))
        return cls(options, None if options.genes in (None, "none") else Annotation(options.genes, encoding))

    def check(self, contigs: Sequence[str], autosomes: int | None) -> None:
        if self.annotation:
            self.annotation.require_any(contigs, autosomes)

    @property
    def details(self) -> dict[str, Any]:
        """For the scan's record."""
        genes = {"genes": str(locate(self.annotation.path).absolute())} if self.annotation else {}
        return {"clumping": describe(self.options) | genes}


def clump_stage(folder: OutputFolder, request: ClumpRequest, executor: Executor, scanned: Store | None = None) -> None:
    """Loci that are up to date only get their genes anew. `scanned` is the scan's store, if it is open."""
    statistics, rules, scan = Statistics.open(folder.root), _rules(request.options), folder.require("scan")
    if (found := current_loci(folder, request.options)) is None:
        associations, loci, warnings = statistics.associations(rules.member, rules.lead), list[Locus](), list[str]()
        if len(associations.rows):
            from bcmap.loci.search import find_loci  # A scan with no hits does without it.

            loci, warnings = find_loci(folder, statistics, associations, rules, executor, scanned)
        found = replace(_blank(request.options), loci=tuple(loci), warnings=tuple(warnings))
    for text in found.warnings:
        log.warning("%s", text)
    annotation = request.annotation
    if found.loci and request.options.genes is None and scan["tests"]["sets"]:
        annotation = _of_sets(scan["tests"]["sets"], folder.fit().record["model"]["encoding"])
    named = annotation.applied_to(found.loci, scan.get("autosomes")) if annotation else without_genes(found.loci)
    folder.amend("scan", request.details)
    write_loci(folder.root, replace(found, loci=named, has_genes=annotation is not None), each=statistics.each)
    log.info("Loci with p ≤ %g: %s.", found.p, f"{len(named):,}")


def current_loci(folder: OutputFolder, options: Clumping) -> Loci | None:
    """Those in the folder, if they were made with these options and with all their genotypes."""
    found = read_loci(folder.root)
    return found if found and not found.warnings and _settings(found) == _settings(_blank(options)) else None


def _settings(loci: Loci) -> tuple:
    return loci.p, loci.p2, loci.r2, loci.distance, loci.absorbs


def _rules(options: Clumping) -> Rules:
    absorbs = options.clump_r2 == "auto"
    depths = -math.log10(options.clump_p1), -math.log10(max(options.clump_p1, options.clump_p2))
    return Rules(*depths, AUTO_R2 if absorbs else float(options.clump_r2), round(1000 * options.clump_kb), absorbs)


def _blank(options: Clumping) -> Loci:
    rules, p, p2 = _rules(options), options.clump_p1, max(options.clump_p1, options.clump_p2)
    method = (
        f"A lead variant has p ≤ {p:g}, and takes those within {rules.distance / 1000:,.12g} kb that have "
        f"p ≤ {p2:g} and r² ≥ {rules.r2:g} with it in the analysed people."
    )
    if rules.absorbs:
        method += f" A lead that stronger ones within {REACH / 1e6:g} Mb explain joins their locus."
    return Loci((), p, p2, rules.r2, rules.distance, method, absorbs=rules.absorbs)


def _of_sets(path: str, encoding: str | None) -> Annotation | None:
    try:
        with captured():
            return Annotation(path, encoding) if is_annotation(path, encoding) else None
    except BcmapError as error:
        log.info("The loci get no genes from --sets. %s", error)
        return None
