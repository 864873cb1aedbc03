"""The sections on genes: their Manhattan plot, the strongest, and a QQ plot for each mask."""

import numpy as np

from bcmap.report.effects import effects, effects_header
from bcmap.report.findings import COMPRESSED
from bcmap.report.genes import GeneSummary, TopGene, cutoff_name
from bcmap.report.markup import Html, aside, caption, counted, findable, join, p_value, plot, shortened, table, tag
from bcmap.report.plots import KNEE

_TRAITS_IN_VIEW = 4


def _gene_row(rank: int, gene: TopGene, threshold: float, traits: list[str]) -> list[object]:
    line, together = tag("br"), "joint" if len(traits) > 1 else ""
    cases = gene.case_carriers[traits.index(gene.best_trait) if gene.best_trait else 0]
    has_cases = np.isfinite(cases) and (gene.best_trait or not together)
    return [
        tag("span", rank, class_="rank hit" if gene.value > threshold else "rank"),
        join(
            findable("gene", gene.name, 20),
            line,
            aside(shortened(gene.chromosome, 16), f":{gene.base_pair_location:,}"),
        ),
        tag("b", p_value(gene.value)),
        join(shortened(gene.best_mask or "all variants", 20), line, aside(cutoff_name(gene.best_maf_cutoff))),
        join(gene.best_test, line, aside(shortened(gene.best_trait or together, 16))),
        join(
            tag("span", f"{gene.carriers:,.0f}", data_key=gene.carriers),
            aside(f" ({counted(round(cases), 'case')})") if has_cases else "",
            line,
            aside(counted(gene.n_variants, "variant")),
        ),
        effects(traits, gene.beta, gene.standard_error, gene.neg_log_10_p_burden_trait, _TRAITS_IN_VIEW, len(traits)),
    ]


def genes_section(genes: GeneSummary, traits: list[str]) -> Html:
    rows = [_gene_row(rank, gene, genes.threshold, traits) for rank, gene in enumerate(genes.top, 1)]
    return join(
        plot("manhattan", "genes"),
        caption(
            f"One p-value for each of {counted(genes.n_tested, 'tested gene')}, over its masks, cut-offs, tests and "
            "traits. The dashed line and a filled number mark significance, p < ",
            p_value(genes.threshold),
            ".",
            COMPRESSED if genes.top[0].value > 2 * KNEE else "",
            " The table gives the mask and test that drive each gene, with that mask's carriers and burden effects.",
        ),
        table(["", "Gene", "p", "Mask", "Test", "Carriers", effects_header("Burden")], rows, "llrllrl", tall=True),
    )


def masks_section(genes: GeneSummary) -> Html:
    panels = (plot("qq", "masks", data_panel=index) for index in range(len(genes.by_mask)))
    return join(
        tag("div", *panels, class_="panels"),
        caption(
            "Each set's tests combined, by mask and frequency cut-off, with a simultaneous 95% band. Judge by the "
            "small p-values, as a Cauchy combination is only approximate among large ones. A control mask, such as "
            "synonymous variants, that rises above the band points to ancestry, batches or a linked common signal.",
            " There are too many masks to draw each, so domains are pooled, and then the least used masks."
            if genes.pooled
            else "",
        ),
    )
