"""The sections on the scan: plots, loci, sets and calibration."""

import numpy as np

from bcmap.association.sets.jasper import JasperSetTest
from bcmap.report import figures
from bcmap.report.genome import HeightScale
from bcmap.report.loci import GENOME_WIDE, LISTED, MERGE_DISTANCE, SUGGESTIVE, Locus
from bcmap.report.markup import (
    Html,
    aside,
    caption,
    columns,
    counted,
    estimate,
    image,
    join,
    number,
    p_value,
    panel,
    shortened,
    table,
    tag,
)
from bcmap.report.summary import Lead, SetSummary, VariantSummary

_TRAITS_IN_VIEW = 4
_NEAR = 5_000_000
COMPRESSED = f" The axis is logarithmic in the shaded part, above {HeightScale.knee:g}."


def manhattan_section(variants: VariantSummary) -> Html:
    test = "The omnibus of the joint test and each trait's own. " if variants.by_omnibus else "The joint test. "
    leads = [(locus.x, locus.value, str(rank)) for rank, locus in enumerate(variants.loci, 1)]
    return join(
        image(figures.manhattan_plot(variants.manhattan, leads, GENOME_WIDE, SUGGESTIVE), "Manhattan plot of variants"),
        caption(
            test if len(variants.traits) > 1 else "",
            "Dashed line: genome-wide significance, p = ",
            p_value(GENOME_WIDE),
            ". Dotted line: p = ",
            p_value(SUGGESTIVE),
            ". Numbers refer to the loci below.",
            COMPRESSED if variants.manhattan.scale.compressed else "",
        ),
    )


def effects_header(title: str) -> Html:
    cells = tag("span", "z", class_="c"), tag("span", "Effect (SE)", class_="r"), tag("span", "p", class_="r")
    return tag("div", tag("span", title), *cells, class_="effect")


def effects(traits: list[str], beta: np.ndarray, standard_error: np.ndarray, neg_log_10_p: np.ndarray) -> Html:
    """A line a trait, strongest first, with a bar for its z-score."""
    with np.errstate(divide="ignore", invalid="ignore"):
        z = np.nan_to_num(beta / standard_error, nan=0, posinf=0, neginf=0)
    order = np.lexsort((-np.abs(z), -np.nan_to_num(neg_log_10_p, nan=-1)))
    widths = 50 * np.abs(z) / max(np.abs(z).max(), 6)
    lines = []
    for index in order:
        bar = tag("i", class_="up" if z[index] > 0 else "down", style=f"width:{widths[index]:.0f}%")
        evident = neg_log_10_p[index] > -np.log10(0.05 / len(traits))
        lines.append(
            tag(
                "div",
                tag("span", traits[index], title=traits[index], class_="name"),
                tag("span", bar, class_="z", title=f"z = {z[index]:.1f}"),
                tag("span", estimate(beta[index], standard_error[index]), class_="r"),
                tag("span", p_value(neg_log_10_p[index]), class_="r"),
                class_="effect" if evident else "effect faint",
            )
        )
    shown, rest = lines[:_TRAITS_IN_VIEW], lines[_TRAITS_IN_VIEW:]
    return join(*shown, tag("details", tag("summary", counted(len(rest), "more trait")), *rest) if rest else "")


def _stronger_neighbour(locus: Locus, stronger: list[Locus]) -> str:
    """Where linkage disequilibrium reaches far, one signal fills the table, and the reader should see that."""
    for rank, other in enumerate(stronger, 1):
        gap = max(locus.start - other.end, other.start - locus.end)
        if other.contig == locus.contig and min(locus.start, other.start) > 0 and gap <= _NEAR:
            return f"{gap / 1e6:.1f} Mb from locus {rank}"
    return ""


def _locus_row(rank: int, lead: Lead, variants: VariantSummary) -> list[object]:
    line, locus = tag("br"), variants.loci[rank - 1]
    span = locus.end - locus.start
    extent = f"{span / 1000:,.0f} kb" if span >= 1000 else f"{span} bp"
    p, joint = tag("b", p_value(locus.value), title=f"n = {lead.n:,}"), p_value(lead.neg_log_10_p_value)
    return [
        tag("span", rank, class_="rank hit" if locus.value > GENOME_WIDE else "rank"),
        join(
            aside("no ID") if lead.variant_id in ("", ".") else tag("b", shortened(lead.variant_id, 24)),
            line,
            aside(shortened(lead.chromosome, 16), f":{lead.base_pair_location:,}"),
            line,
            aside(_stronger_neighbour(locus, variants.loci[: rank - 1])),
        ),
        join(
            shortened(lead.effect_allele, 6),
            " / ",
            shortened(lead.other_allele, 6),
            line,
            aside(f"EAF {number(lead.effect_allele_frequency)}"),
        ),
        join(f"{locus.n_variants:,}", line, aside(extent if locus.n_variants > 1 else "")),
        *([p] if variants.by_omnibus else []),
        join(joint if variants.by_omnibus else p, line, aside(lead.method)),
        effects(variants.traits, lead.beta, lead.standard_error, lead.neg_log_10_p_trait),
    ]


def loci_section(variants: VariantSummary) -> Html:
    rows = [_locus_row(rank, lead, variants) for rank, lead in enumerate(variants.leads, 1)]
    tests = ["Omnibus p"] * variants.by_omnibus + ["Joint p" if len(variants.traits) > 1 else "p"]
    header = ["", "Lead variant", "Effect / other", "Variants", *tests, effects_header("Each trait alone")]
    return join(
        caption(
            "No variant is even suggestive; these are the strongest. " if variants.locus_threshold < SUGGESTIVE else "",
            "Variants with p ≤ ",
            p_value(variants.locus_threshold),
            f" form one locus while the gaps between them are at most {MERGE_DISTANCE // 1000} kb; linkage "
            f"disequilibrium is not used, so neighbouring loci may be one signal. Up to {LISTED} are listed, with a "
            "filled number if genome-wide significant. Effects are per copy of the effect allele: the log odds "
            "ratio of a binary or ordinal trait, the log hazard ratio of a survival trait, or the change in a "
            "quantitative one. A trait is grey unless its own p is below 0.05 over the number of traits.",
        ),
        table(header, rows, "lllr" + "r" * len(tests) + "l"),
    )


def sets_section(sets: SetSummary) -> Html:
    if not sets.n_tested:
        return caption("No set could be tested.")
    top, others = sets.top, {column.name: column.title for column in JasperSetTest.columns if column.name in sets.top}
    rows = [
        [
            tag("span", row + 1, class_="rank hit" if value > sets.threshold else "rank"),
            tag("b", shortened(top["set"][row], 50)),
            f"{top['n_variants'][row]:,}",
            tag("b", p_value(value)),
            *(p_value(top[name][row]) for name in others),
        ]
        for row, value in enumerate(top["neg_log_10_p_value"])
    ]
    return join(
        caption(
            f"The strongest of {counted(sets.n_tested, 'tested set')}. A filled number marks p < ",
            p_value(sets.threshold),
            ", which is 0.05 over that count. The last three columns are JASPER's test with each trait kernel.",
        ),
        table(["", "Set", "Variants", "p", *others.values()], rows, "llrr" + "r" * len(others)),
    )


def calibration_section(variants: VariantSummary) -> Html:
    classes = variants.by_frequency
    rows = [
        [name, f"{group.n:,}", number(group.mean_chi2_per_df, ".3f"), number(group.genomic_lambda, ".3f")]
        for name, group in {"All": variants.overall, **(classes if len(classes) > 1 else {})}.items()
    ]
    panels = {f"{name}  ({counted(group.n, 'variant')})": {"": group} for name, group in classes.items()}
    plot = image(figures.qq_plot(panels), "QQ plots by minor allele frequency", len(classes) / figures.QQ_COLUMNS)
    band = caption(
        "The band is simultaneous: with independent variants and no association, all points of a panel stay inside it "
        "in 95% of studies. Linkage disequilibrium and true signals both carry points outside. Departure in the rare "
        "classes alone suggests too few carriers for the test.",
        COMPRESSED if variants.manhattan.scale.compressed else "",
    )
    inflation = panel(
        "Inflation",
        table(["Variants", "Tested", "Mean χ² / df", "λ"], rows, "lrrr"),
        caption(
            "Both are near 1 without association. The mean is that of the joint test's asymptotic statistic. λ is the "
            f"χ² that has the median {'omnibus' if variants.by_omnibus else 'reported'} p-value over its null median, "
            f"on {counted(variants.overall.usual_df, 'degree')} of freedom.",
        ),
    )
    if len(classes) == 1:
        return columns(tag("div", plot, band), tag("div", inflation, _each_trait(variants)))
    return join(plot, band, columns(inflation, _each_trait(variants)))


def _each_trait(variants: VariantSummary) -> Html:
    """Shows which trait an inflation comes from."""
    if len(variants.traits) == 1:
        return join()
    rows = [
        [shortened(trait, 30), f"{own.n:,}", f"{own.n_significant:,}", number(own.genomic_lambda, ".3f")]
        for trait, own in zip(variants.traits, variants.by_trait, strict=True)
    ]
    return panel("Each trait alone", table(["Trait", "Tested", join("p < ", p_value(GENOME_WIDE)), "λ"], rows, "lrrr"))
