"""The sections on the scan: plots, sets and calibration."""

from bcmap.association.sets.jasper import JasperSetTest
from bcmap.report.markup import (
    Html,
    caption,
    columns,
    counted,
    findable,
    join,
    number,
    p_value,
    panel,
    plot,
    shortened,
    table,
    tag,
)
from bcmap.report.peaks import GENOME_WIDE, SUGGESTIVE
from bcmap.report.plots import KNEE
from bcmap.report.summary import MOST_PLOTTED, SetSummary, VariantSummary

_MOST_TABS = 8
COMPRESSED = f" Where the top of a plot is shaded, above {KNEE:g}, its axis is logarithmic."


def _chooser(variants: VariantSummary) -> Html:
    """Of the test that the Manhattan and QQ plots show."""
    names = [track.name for track in variants.tracks]
    if len(names) == 1 and not variants.each:
        return join()
    if len(names) <= _MOST_TABS:
        tabs = (tag("button", shortened(name, 24), data_track=index) for index, name in enumerate(names))
        return tag("div", *tabs, class_="chooser tabs")
    options = (tag("option", name[:60], value=index) for index, name in enumerate(names))
    return tag("label", "Show ", tag("select", *options), class_="chooser")


def manhattan_section(variants: VariantSummary) -> Html:
    plots = plot("manhattan", "track-0", id="track-plot"), plot("qq", "track-0", data_panel=0)
    compressed = any(track.manhattan.values[:1].sum() > 2 * KNEE for track in variants.tracks)
    return join(
        _chooser(variants),
        tag("div", *plots, class_="overview"),
        caption(
            "The omnibus combines the joint test and each trait's own. " * variants.by_omnibus,
            f"The {MOST_PLOTTED} traits with the strongest hits have plots. " * (len(variants.traits) > MOST_PLOTTED),
            "Dashed line: genome-wide significance, p = ",
            p_value(GENOME_WIDE),
            ". Dotted line: p = ",
            p_value(SUGGESTIVE),
            ". Numbers refer to the loci below. Point at a strong variant for its name, and click it for its locus.",
            COMPRESSED * compressed,
        ),
    )


def sets_section(sets: SetSummary) -> Html:
    if not sets.n_tested:
        return caption("No set could be tested.")
    top, others = sets.top, {column.name: column.title for column in JasperSetTest.columns if column.name in sets.top}
    rows = [
        [
            tag("span", row + 1, class_="rank hit" if value > sets.threshold else "rank"),
            findable("set", top["set"][row], 50),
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
    most = max(len(track.by_frequency) for track in variants.tracks)
    panels = (plot("qq", "track-0", data_panel=1 + index) for index in range(most))
    band = caption(
        "The band is simultaneous: with independent variants and no association, all points of a panel stay inside it "
        "in 95% of studies. Linkage disequilibrium and true signals both carry points outside. Departure in the rare "
        "classes alone suggests too few carriers for the test.",
    )
    tables = "" if variants.each else columns(_inflation(variants), _each_trait(variants))
    return join(_chooser(variants), tag("div", *panels, class_="panels"), band, tables)


def _inflation(variants: VariantSummary) -> Html:
    overall, classes = variants.headline.overall, variants.headline.by_frequency
    rows = [
        [name, f"{group.n:,}", number(group.mean_chi2_per_df, ".3f"), number(group.genomic_lambda, ".3f")]
        for name, group in {"All": overall, **(classes if len(classes) > 1 else {})}.items()
    ]
    return panel(
        "Inflation",
        table(["Variants", "Tested", "Mean χ² / df", "λ"], rows, "lrrr"),
        caption(
            "Both are near 1 without association. The mean is that of the joint test's asymptotic statistic. λ is the "
            f"χ² that has the median {'omnibus' if variants.by_omnibus else 'reported'} p-value over its null median, "
            f"on {counted(overall.usual_df, 'degree')} of freedom.",
        ),
    )


def _each_trait(variants: VariantSummary) -> Html:
    """Shows which trait an inflation comes from."""
    rows = [
        [
            tag("button", shortened(track.name, 30), data_track=index),
            f"{track.overall.n:,}",
            f"{track.overall.n_significant:,}",
            number(track.overall.genomic_lambda, ".3f"),
        ]
        for index, track in enumerate(variants.tracks)
        if track.trait is not None
    ]
    header = ["Trait", "Tested", join("p < ", p_value(GENOME_WIDE)), "λ"]
    return panel("Each trait alone", table(header, rows, "lrrr", tall=True)) if rows else join()
