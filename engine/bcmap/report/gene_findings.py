"""The sections on genes: their Manhattan plot, the strongest, and a QQ plot for each mask."""

import numpy as np

from bcmap.report import figures
from bcmap.report.findings import COMPRESSED, effects, effects_header
from bcmap.report.genes import GeneSummary, TopGene
from bcmap.report.markup import Html, aside, caption, counted, image, join, p_value, shortened, table, tag


def _cutoff(cutoff: str) -> str:
    return {"": "", "singleton": "singletons"}.get(cutoff, f"MAF ≤ {cutoff}")


def _gene_row(rank: int, gene: TopGene, threshold: float, traits: list[str]) -> list[object]:
    line, together = tag("br"), "joint" if len(traits) > 1 else ""
    cases = gene.case_carriers[traits.index(gene.best_trait) if gene.best_trait else 0]
    has_cases = np.isfinite(cases) and (gene.best_trait or not together)
    return [
        tag("span", rank, class_="rank hit" if gene.value > threshold else "rank"),
        join(
            tag("b", shortened(gene.name, 20)),
            line,
            aside(shortened(gene.chromosome, 16), f":{gene.base_pair_location:,}"),
        ),
        tag("b", p_value(gene.value)),
        join(shortened(gene.best_mask or "all variants", 20), line, aside(_cutoff(gene.best_maf_cutoff))),
        join(gene.best_test, line, aside(shortened(gene.best_trait or together, 16))),
        join(
            f"{gene.carriers:,.0f}",
            aside(f" ({counted(round(cases), 'case')})") if has_cases else "",
            line,
            aside(counted(gene.n_variants, "variant")),
        ),
        effects(traits, gene.beta, gene.standard_error, gene.neg_log_10_p_burden_trait),
    ]


def genes_section(genes: GeneSummary, traits: list[str]) -> Html:
    leads = [(gene.x, gene.value, gene.name) for gene in genes.top]
    rows = [_gene_row(rank, gene, genes.threshold, traits) for rank, gene in enumerate(genes.top, 1)]
    return join(
        image(figures.manhattan_plot(genes.manhattan, leads, genes.threshold), "Manhattan plot of genes"),
        caption(
            f"One p-value for each of {counted(genes.n_tested, 'tested gene')}, over its masks, cut-offs, tests and "
            "traits. The dashed line and a filled number mark significance, p < ",
            p_value(genes.threshold),
            ".",
            COMPRESSED if genes.manhattan.scale.compressed else "",
            " The table gives the mask and test that drive each gene, with that mask's carriers and burden effects.",
        ),
        table(["", "Gene", "p", "Mask", "Test", "Carriers", effects_header("Burden")], rows, "llrllrl"),
    )


def masks_section(genes: GeneSummary) -> Html:
    panels = {
        f"{mask or 'All variants'}  ({counted(sum(one.n for one in series.values()), 'set')})": {
            _cutoff(cutoff): one for cutoff, one in series.items()
        }
        for mask, series in genes.by_mask.items()
    }
    return join(
        image(figures.qq_plot(panels), "QQ plots of sets by mask", min(len(panels) / figures.QQ_COLUMNS, 1)),
        caption(
            "Each set's tests combined, by mask and frequency cut-off, with a simultaneous 95% band. Judge by the "
            "small p-values, as a Cauchy combination is only approximate among large ones. A control mask, such as "
            "synonymous variants, that rises above the band points to ancestry, batches or a linked common signal.",
            " There are too many masks to draw each, so domains are pooled, and then the least used masks."
            if genes.pooled
            else "",
        ),
    )
