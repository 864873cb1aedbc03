"""The page as a whole: headline, warnings, sections, credits, and the data and scripts of its plots."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bcmap.report import each, findings, flow, gene_findings, plots
from bcmap.report.arrays import ResultArrays
from bcmap.report.embedding import POLICY, Data, data_element, labels, own_file, plotting_library
from bcmap.report.genes import GeneSummary, summarise_genes
from bcmap.report.loci import LociSummary, summarise_loci
from bcmap.report.locus_findings import loci_section
from bcmap.report.markup import Html, counted, join, number, p_value, shortened, tag
from bcmap.report.notices import result_warnings, table_warnings, warnings_box
from bcmap.report.null_model import LIABILITY_MODELS, null_model_section
from bcmap.report.peaks import GENOME_WIDE
from bcmap.report.regions import regional_plots
from bcmap.report.summary import SetSummary, VariantSummary, summarise_sets, summarise_variants
from bcmap.results.loci import read_loci
from bcmap.results.order import RowOrder
from bcmap_storage.errors import StoreError
from bcmap_storage.locations import Location
from bcmap_storage.zarr_io.arrays import group_attributes, is_group, read_json

log = logging.getLogger("bcmap")


@dataclass(frozen=True)
class _Scan:
    """`model` is `null_model.json`, and `attributes` are those of `results.zarr`."""

    model: Mapping[str, Any]
    attributes: Mapping[str, Any]
    arrays: ResultArrays
    variants: VariantSummary
    loci: LociSummary
    sets: SetSummary | None
    genes: GeneSummary | None

    @property
    def is_tested(self) -> bool:
        return any(track.overall.n for track in self.variants.tracks[: None if self.variants.each else 1])


@dataclass(frozen=True)
class _Contents:
    """A section that is None is left out."""

    title: Html
    tiles: list[Html]
    warnings: list[str]
    sections: Mapping[str, Html | None]
    footer: str


def write_report(folder: Location) -> None:
    """Write `report.html` in `folder`, from the `results.zarr`, `null_model.json` and loci there."""
    results = folder / "results.zarr"
    if not is_group(results):
        raise StoreError(f"{results}: no finished results to report on; run `bcmap scan` first.")
    attributes, model, arrays = group_attributes(results), read_json(folder / "null_model.json"), ResultArrays(results)
    variants = summarise_variants(arrays, each="each" in attributes)
    groups = (None, None) if variants.each else (summarise_sets(results), summarise_genes(results))
    scan = _Scan(model, attributes, arrays, variants, summarise_loci(arrays, variants, read_loci(folder)), *groups)
    (folder / "report.html").write(_document(scan, _each_contents(scan) if variants.each else _joint_contents(scan)))


def _tile(label: str, value: str, *detail: object) -> Html:
    return tag("div", tag("span", label), tag("strong", value), tag("span", *detail))


def _kinds(model: Mapping[str, Any]) -> str:
    return ", ".join(f"{model['trait_types'].count(kind):,} {kind}" for kind in sorted(set(model["trait_types"])))


def _loci_tile(loci: LociSummary, hits: str) -> Html:
    """`hits` are those that are genome-wide significant, which says nothing of loci with a stricter threshold."""
    detail = f"{hits}, p < " if loci.threshold == GENOME_WIDE else "p ≤ "
    return _tile("Significant loci", f"{loci.n_significant:,}", detail, p_value(loci.threshold))


def _title(traits: list[str]) -> Html:
    names = [join(", " if index else "", shortened(trait, 30)) for index, trait in enumerate(traits[:5])]
    rest = f" and {counted(len(traits) - 5, 'other trait')}" if len(traits) > 5 else ""
    return join("Joint association with " if len(traits) > 1 else "Association with ", *names, rest)


def _credit(scan: _Scan) -> str:
    name = LIABILITY_MODELS.get(scan.model.get("model", ""))
    method = "BCMAP, from Wei (2025)" if name is None else f"{name}, from Hayeck and colleagues"
    return f"Made by bcmap {scan.attributes['bcmap_version']}. The method is {method}"


def _joint_contents(scan: _Scan) -> _Contents:
    model, variants, sets, genes, overall = (
        scan.model,
        scan.variants,
        scan.sets,
        scan.genes,
        scan.variants.headline.overall,
    )
    kind, groups = ("genes", genes) if genes else ("sets", sets)
    tiles = [
        _tile("Samples", f"{model['n']:,}", _kinds(model)),
        _tile("Variants tested", f"{overall.n:,}", f"of {variants.n_variants:,}"),
        _loci_tile(scan.loci, counted(overall.n_significant, "variant")),
        *(
            [_tile(f"Significant {kind}", f"{groups.n_significant:,}", f"of {groups.n_tested:,} tested")]
            if groups
            else []
        ),
        _tile(
            "Inflation λ",
            number(overall.genomic_lambda, ".2f"),
            f"mean χ² / df {number(overall.mean_chi2_per_df, '.2f')}",
        ),
    ]
    sections = {
        "Manhattan plot": findings.manhattan_section(variants) if scan.is_tested else None,
        "Top loci": loci_section(scan.loci, variants) if scan.loci.leads else None,
        "Top genes": gene_findings.genes_section(genes, variants.traits) if genes else None,
        "Top sets": findings.sets_section(sets) if sets else None,
        "Calibration": findings.calibration_section(variants) if scan.is_tested else None,
        "Calibration of sets": gene_findings.masks_section(genes) if genes else None,
        "What was analysed": flow.flow_section(model, scan.attributes, variants.n_variants, sets),
        "Null model": null_model_section(model),
    }
    of_tables = table_warnings(RowOrder.of(scan.arrays.root), sets)
    for text in of_tables:
        log.warning("%s", text)
    footer = (
        f"{_credit(scan)}; its permutation test is JASPER, from Mbatchou and McPeek (2024). Please cite both. Every "
        f"row is in variants.tsv.gz{', genes.tsv' * bool(genes)}{', sets.tsv' * bool(sets)} and results.zarr."
    )
    warnings = result_warnings(model, scan.attributes, variants) + of_tables
    return _Contents(_title(model["traits"]), tiles, warnings, sections, footer)


def _each_contents(scan: _Scan) -> _Contents:
    model, variants, loci = scan.model, scan.variants, scan.loci
    hits, inflation = (scan.arrays.array(f"trait_{name}").read() for name in ("hits", "lambda"))
    known = inflation[np.isfinite(inflation)]
    tiles = [
        _tile("Traits", f"{len(hits):,}", _kinds(model)),
        _tile("Variants", f"{variants.n_variants:,}", f"in up to {max(model['n_per_trait']):,} samples"),
        _loci_tile(loci, "summed over traits" if loci.clumping else "of any trait"),
        _tile("Traits with a hit", f"{np.count_nonzero(hits):,}", counted(int(hits.sum()), "hit"), " in all"),
    ]
    if len(known):
        tiles.append(
            _tile("Median inflation λ", f"{np.median(known):.2f}", f"from {known.min():.2f} to {known.max():.2f}")
        )
    sections = {
        "Loci by traits": each.loci_by_traits_section() if loci.leads else None,
        "Top loci": loci_section(loci, variants) if loci.leads else None,
        "Traits": each.traits_section(scan.arrays, model),
        "Manhattan plot": findings.manhattan_section(variants) if scan.is_tested else None,
        "Calibration": findings.calibration_section(variants) if scan.is_tested else None,
        "Skipped traits": each.skipped_section(model),
    }
    title, warnings = (
        join(counted(len(hits), "trait"), ", each tested alone"),
        model["warnings"] + scan.attributes["warnings"],
    )
    return _Contents(title, tiles, warnings, sections, f"{_credit(scan)}. Every test is in results.zarr.")


def _plot_data(scan: _Scan) -> Iterator[tuple[str, Data]]:
    """The `index` comes last. It says which tracks and loci there are."""
    variants, leads, places = scan.variants, scan.loci.leads, []
    if scan.is_tested:
        yield from plots.variant_plots(scan.arrays, variants, leads)
    for lead, (name, data) in zip(leads, regional_plots(scan.arrays, variants, leads), strict=True):
        place = {"chromosome": data["chromosome"][0], "position": lead.locus.position}
        places.append(place | {"start": data["start"], "end": data["end"], "genes": labels(lead.locus.nearest_genes)})
        yield name, data
    if variants.each and leads:
        yield "loci-by-traits", plots.loci_by_traits(variants, leads)
    if scan.genes:
        yield from plots.gene_plots(scan.genes)
    yield "index", {"tracks": labels(track.name for track in variants.tracks if scan.is_tested), "loci": places}


def _document(scan: _Scan, contents: _Contents) -> bytes:
    sections = [(title.lower().replace(" ", "-"), title, body) for title, body in contents.sections.items() if body]
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", "bcmap report: ", ", ".join(scan.model["traits"])[:80]),
        tag("style", own_file("style.css")),
    )
    hint = "Variant, place, gene or trait"
    box = tag("input", id="search", type="search", placeholder=hint, aria_label=hint, autocomplete="off")
    links = (tag("a", title, href=f"#{anchor}") for anchor, title, _ in sections)
    body = join(
        tag("nav", tag("b", "bcmap"), *links, tag("search", box, tag("div", id="matches", hidden=""))),
        tag("h1", contents.title),
        tag("div", *contents.tiles, class_="tiles"),
        warnings_box([*contents.warnings, *(scan.loci.clumping.warnings if scan.loci.clumping else ())]),
        tag("noscript", "The plots need JavaScript."),
        *(tag("section", tag("h2", title), content, id=anchor) for anchor, title, content in sections),
        tag("footer", contents.footer, " Plots are drawn by plotly.js."),
        *(data_element(name, data) for name, data in _plot_data(scan)),
    )
    before = f'<!DOCTYPE html>\n<html lang="en">{head}<body aria-busy="true">{body}\n<script>'
    after = f"</script>\n{tag('script', own_file('plots.js'))}{tag('script', own_file('page.js'))}</body></html>\n"
    return b"".join([before.encode(errors="replace"), plotting_library(), after.encode()])
