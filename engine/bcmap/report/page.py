"""The page as a whole: headline, warnings, sections and credits."""

import logging
from collections.abc import Mapping
from importlib.resources import files
from typing import Any

from bcmap.report import findings, flow, gene_findings
from bcmap.report.each import each_sections
from bcmap.report.genes import GeneSummary, summarise_genes
from bcmap.report.loci import GENOME_WIDE
from bcmap.report.markup import Html, counted, join, number, p_value, shortened, tag, with_code
from bcmap.report.notices import result_warnings, table_warnings
from bcmap.report.null_model import LIABILITY_MODELS, null_model_section
from bcmap.report.summary import SetSummary, VariantSummary, summarise_sets, summarise_variants
from bcmap_storage.errors import StoreError
from bcmap_storage.locations import Location
from bcmap_storage.zarr_io.arrays import group_attributes, is_group, read_json

log = logging.getLogger("bcmap")


def write_report(folder: Location) -> None:
    """Write `report.html` in `folder`, from the `results.zarr` and `null_model.json` there."""
    results = folder / "results.zarr"
    if not is_group(results):
        raise StoreError(f"{results}: no finished results to report on; run `bcmap scan` first.")
    attributes, model = group_attributes(results), read_json(folder / "null_model.json")
    if "each" in attributes:
        title = tag("h1", counted(len(model["traits"]), "trait"), ", each tested alone")
        footer = [_credit(model, attributes), ". Every test is in results.zarr."]
        sections = each_sections(results, model)
        page = _document(model["traits"], [title], model["warnings"] + attributes["warnings"], sections, footer)
    else:
        variants, sets = summarise_variants(results), summarise_sets(results)
        for text in table_warnings(variants, sets):
            log.warning("%s", text)
        page = _page(model, attributes, variants, sets, summarise_genes(results))
    (folder / "report.html").write(page.encode(errors="replace"))


def _headline(
    model: Mapping[str, Any], variants: VariantSummary, sets: SetSummary | None, genes: GeneSummary | None
) -> Html:
    def tile(label: str, value: str, detail: object) -> Html:
        return tag("div", tag("span", label), tag("strong", value), tag("span", detail))

    kinds = ", ".join(f"{model['trait_types'].count(kind)} {kind}" for kind in sorted(set(model["trait_types"])))
    hits = join(counted(variants.n_significant, "variant"), ", p < ", p_value(GENOME_WIDE))
    overall, (kind, groups) = variants.overall, ("genes", genes) if genes else ("sets", sets)
    tiles = [
        tile("Samples", f"{model['n']:,}", kinds),
        tile("Variants tested", f"{overall.n:,}", f"of {variants.n_variants:,}"),
        tile("Significant loci", f"{variants.n_significant_loci:,}", hits),
        tile(f"Significant {kind}", f"{groups.n_significant:,}", f"of {groups.n_tested:,} tested") if groups else "",
        tile(
            "Inflation λ",
            number(overall.genomic_lambda, ".2f"),
            f"mean χ² / df {number(overall.mean_chi2_per_df, '.2f')}",
        ),
    ]
    return tag("div", *tiles, class_="tiles")


def _title(traits: list[str]) -> Html:
    names = [join(", " if index else "", shortened(trait, 30)) for index, trait in enumerate(traits[:5])]
    rest = f" and {counted(len(traits) - 5, 'other trait')}" if len(traits) > 5 else ""
    return tag("h1", "Joint association with " if len(traits) > 1 else "Association with ", *names, rest)


def _credit(model: Mapping[str, Any], attributes: Mapping[str, Any]) -> str:
    name = LIABILITY_MODELS.get(model.get("model", ""))
    method = "BCMAP, from Wei (2025)" if name is None else f"{name}, from Hayeck and colleagues"
    return f"Made by bcmap {attributes['bcmap_version']}. The method is {method}"


def _page(
    model: Mapping[str, Any],
    attributes: Mapping[str, Any],
    variants: VariantSummary,
    sets: SetSummary | None,
    genes: GeneSummary | None,
) -> Html:
    tested = variants.overall.n > 0
    candidates = {
        "Manhattan plot": findings.manhattan_section(variants) if tested else None,
        "Top loci": findings.loci_section(variants) if tested else None,
        "Top genes": gene_findings.genes_section(genes, variants.traits) if genes else None,
        "Top sets": findings.sets_section(sets) if sets else None,
        "Calibration": findings.calibration_section(variants) if tested else None,
        "Calibration of sets": gene_findings.masks_section(genes) if genes else None,
        "What was analysed": flow.flow_section(model, attributes, variants.n_variants, sets),
        "Null model": null_model_section(model),
    }
    footer = [
        _credit(model, attributes),
        "; its permutation test is JASPER, from Mbatchou and McPeek (2024). Please cite both. ",
        "Every row is in variants.tsv.gz",
        ", genes.tsv" if genes else "",
        ", sets.tsv" if sets else "",
        " and results.zarr.",
    ]
    top = [_title(model["traits"]), _headline(model, variants, sets, genes)]
    warnings = result_warnings(model, attributes, variants) + table_warnings(variants, sets)
    return _document(model["traits"], top, warnings, candidates, footer)


def _document(
    traits: list[str], top: list[Html], warnings: list[str], candidates: Mapping[str, Html | None], footer: list[str]
) -> Html:
    sections = [(title.lower().replace(" ", "-"), title, body) for title, body in candidates.items() if body]
    items = [tag("li", with_code(text)) for text in warnings]
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", "bcmap report: ", ", ".join(traits)[:80]),
        tag("style", Html(files(__package__).joinpath("style.css").read_text(encoding="utf-8"))),
    )
    body = tag(
        "body",
        tag("nav", tag("b", "bcmap report"), *(tag("a", title, href=f"#{anchor}") for anchor, title, _ in sections)),
        *top,
        tag("div", tag("h3", "Warnings"), tag("ul", *items), class_="warnings") if items else "",
        *(tag("section", tag("h2", title), content, id=anchor) for anchor, title, content in sections),
        tag("footer", *footer),
    )
    return join(Html("<!DOCTYPE html>\n"), tag("html", head, body, lang="en"), "\n")
