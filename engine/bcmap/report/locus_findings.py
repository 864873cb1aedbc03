"""The section on loci: their table, and the chosen one's regional plot and effects."""

import numpy as np

from bcmap.report.effects import effects, effects_header, is_evident
from bcmap.report.loci import Lead, LociSummary
from bcmap.report.markup import Html, aside, caption, counted, join, number, p_value, plot, shortened, table, tag
from bcmap.report.peaks import GENOME_WIDE, LISTED, MERGE_DISTANCE, SUGGESTIVE
from bcmap.report.regions import MOST_TRAITS
from bcmap.report.summary import JOINT, OF_TRAIT, VariantSummary
from bcmap.results.loci import Locus

_NEAR = 5_000_000
_TRAITS_IN_ROW, _TRAITS_IN_VIEW = 3, 16


def _length(bases: int) -> str:
    return f"{bases / 1000:,.0f} kb" if bases >= 1000 else f"{bases} bp"


def _name(locus: Locus) -> Html:
    return aside("no ID") if locus.variant_id in ("", ".") else tag("b", shortened(locus.variant_id, 24))


def _stronger_neighbour(locus: Locus, stronger: list[Lead]) -> str:
    """Where linkage disequilibrium reaches far, one signal fills the table, and the reader should see that."""
    for rank, other in enumerate((lead.locus for lead in stronger), 1):
        gap = max(locus.start - other.end, other.start - locus.end)
        if other.chromosome == locus.chromosome and min(locus.start, other.start) > 0 and gap <= _NEAR:
            distance = f"{gap / 1e6:.1f} Mb" if gap >= 100_000 else _length(gap)
            return f"{distance} from locus {rank}" if gap > 0 else f"overlaps locus {rank}"
    return ""


def _genes(locus: Locus) -> Html:
    distance = aside(_length(locus.gene_distance), " away") if locus.gene_distance else ""
    return join(tag("i", shortened(", ".join(locus.nearest_genes), 24)), tag("br"), distance)


def _evident_traits(lead: Lead, traits: list[str]) -> Html:
    evident, z = is_evident(lead.results[OF_TRAIT]), lead.z
    found = [a for a in lead.strongest_traits if evident[a]]
    arrows = tag("span", "▼", class_="down"), tag("span", "▲", class_="up")
    named = [
        tag("span", arrows[int(z[a] > 0)], shortened(traits[a], 18), class_="trait") for a in found[:_TRAITS_IN_ROW]
    ]
    rest = aside(f"+{len(found) - len(named)}") if len(found) > len(named) else ""
    return tag("span", *named, rest, data_key=-len(found))


def _cells(index: int, loci: LociSummary, variants: VariantSummary) -> dict[str, object]:
    """By their headings."""
    line, lead, several = tag("br"), loci.leads[index], len(variants.traits) > 1
    locus, results = lead.locus, lead.results
    kind = "rank hit" if locus.neg_log_10_p > GENOME_WIDE else "rank"
    extent = [_length(locus.end - locus.start)] * (locus.n_variants > 1)
    extent += ["by distance"] * bool(loci.clumping and not lead.clumped)
    cells: dict[str, object] = {
        "": tag("button", index + 1, class_=kind, data_locus=index),
        "Lead variant": join(_name(locus), line, aside(_stronger_neighbour(locus, loci.leads[:index]))),
        "Position": join(shortened(locus.chromosome, 16), f":{locus.position:,}"),
    }
    if loci.clumping and loci.clumping.has_genes:
        cells["Nearest gene"] = _genes(locus)
    frequency = results["effect_allele_frequency"]
    alleles = shortened(locus.effect_allele, 6), " / ", shortened(locus.other_allele, 6)
    cells["Effect / other"] = tag(
        "span", *alleles, line, aside(f"EAF {number(frequency)}"), data_key=np.nan_to_num(frequency)
    )
    cells["Variants"] = join(f"{locus.n_variants:,}", " ", line, aside(", ".join(extent)))
    p = tag("b", p_value(locus.neg_log_10_p), title=f"n = {results['n']:,}")
    if variants.each:
        cells["p"] = join(tag("b", p_value(locus.neg_log_10_p)), line, aside(shortened(locus.trait or "", 18)))
    elif variants.by_omnibus:
        cells |= {"Omnibus p": p, "Joint p": join(p_value(float(results[JOINT])), line, aside(results["method"]))}
    else:
        cells["Joint p" if several else "p"] = join(p, line, aside(results["method"]))
    return cells | ({"Traits": _evident_traits(lead, variants.traits)} if several else {})


def _method(loci: LociSummary, variants: VariantSummary) -> Html:
    parts: list[object] = []
    if clumping := loci.clumping:
        shown = sum(lead.clumped for lead in loci.leads)
        parts += [clumping.method, f" {clumping.file} has {counted(len(clumping.loci), 'locus', 'loci')}"]
        parts.append(f"; the strongest {shown} are listed here. " if shown < len(clumping.loci) else ". ")
        parts.append("A signal that several traits share is listed once, by its strongest lead. " * variants.each)
    if not all(lead.clumped for lead in loci.leads):
        parts += [
            "No variant is even suggestive; these are the strongest. " * (variants.peak_threshold < SUGGESTIVE),
            "In the rows marked “by distance”, variants with p ≤ " if clumping else "Variants with p ≤ ",
            p_value(variants.peak_threshold),
            f" form one locus while the gaps between them are at most {MERGE_DISTANCE // 1000} kb; linkage "
            "disequilibrium is not used, so neighbouring loci may be one signal. ",
            "No genes are looked up for them. " * clumping.has_genes if clumping else f"Up to {LISTED} are listed. ",
        ]
    return caption(
        *parts, "A filled number is genome-wide significant. Click a row for its plot, or a heading to sort."
    )


def _region(loci: LociSummary, variants: VariantSummary) -> Html:
    most = _TRAITS_IN_VIEW if variants.each else len(variants.traits)
    titles, panels = [], []
    for index, lead in enumerate(loci.leads):
        only: dict[str, object] = {"data_of_locus": index} | ({"hidden": ""} if index else {})
        locus, columns = lead.locus, [lead.results[name] for name in ("beta", "standard_error", OF_TRAIT)]
        genes = join(" · ", tag("i", shortened(", ".join(locus.nearest_genes), 40))) if locus.nearest_genes else ""
        titles.append(tag("h3", f"Locus {index + 1} · ", _name(locus), genes, **only))
        lines = effects(variants.traits, columns[0], columns[1], columns[2], _TRAITS_IN_VIEW, most)
        panels.append(tag("div", effects_header(f"Each copy of {locus.effect_allele[:12]}"), lines, **only))
    about = caption(
        "Each trait alone, at the lead. Effects are per copy of the effect allele: the log odds ratio of a binary or "
        "ordinal trait, the log hazard ratio of a survival trait, or the change in a quantitative one. A trait is "
        "grey, and left out of the table above, unless its own p is below 0.05 over the number of traits.",
        f" The strongest {MOST_TRAITS} can be plotted." * (len(variants.traits) > MOST_TRAITS),
        " Colours are r² in the analysed people." * any(lead.locus.window for lead in loci.leads),
        " Drag across the plot to zoom.",
    )
    return tag(
        "div",
        tag("div", *titles, tag("div", id="regional-tests", class_="tabs"), class_="bar"),
        tag("div", plot("region", id="regional-plot"), tag("div", *panels, about), class_="beside"),
        id="region",
    )


def loci_section(loci: LociSummary, variants: VariantSummary) -> Html:
    rows = [_cells(index, loci, variants) for index in range(len(loci.leads))]
    align = "".join("r" if heading == "Variants" or heading.endswith("p") else "l" for heading in rows[0])
    listed = table(list(rows[0]), [list(row.values()) for row in rows], align, tall=True)
    return join(_method(loci, variants), listed, _region(loci, variants))
