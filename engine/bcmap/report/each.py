"""The sections of the page for traits that were each tested alone."""

from collections.abc import Mapping
from typing import Any

from bcmap.report.arrays import ResultArrays
from bcmap.report.markup import Html, caption, findable, join, number, p_value, plot, shortened, table, tag
from bcmap.report.peaks import GENOME_WIDE
from bcmap.report.summary import MOST_PLOTTED, strongest_traits

_HEADER = (
    "Trait",
    "Samples",
    "Cases",
    "Heritability",
    "Variants tested",
    "Inflation λ",
    "Hits",
    "Smallest p",
    "Warnings",
)


def traits_section(arrays: ResultArrays, model: Mapping[str, Any]) -> Html:
    tested, inflation, hits, strongest = (
        arrays.array(f"trait_{name}").read() for name in ("tested", "lambda", "hits", "strongest_hit")
    )

    def name(rank: int, trait: str) -> Html:
        plotted = rank < MOST_PLOTTED and tested.any()
        return tag("button", shortened(trait, 40), data_track=rank) if plotted else findable("trait", trait, 40)

    rows = (
        [
            name(rank, model["traits"][a]),
            f"{model['n_per_trait'][a]:,}",
            number(model["cases"][a], ",.0f"),
            number(model["heritability"][a], ".2f"),
            f"{tested[a]:,}",
            number(inflation[a], ".2f"),
            f"{hits[a]:,}",
            p_value(strongest[a]),
            shortened(" ".join(model["trait_warnings"][a]), 50),
        ]
        for rank, a in enumerate(strongest_traits(arrays))
    )
    about = caption(
        "A hit has p < ",
        p_value(GENOME_WIDE),
        ", and λ is of variants with MAF ≥ 5%. Those with the strongest hits come first. Click a row for its plots.",
    )
    return join(about, table(_HEADER, rows, "lrrrrrrrl", tall=True))


def loci_by_traits_section() -> Html:
    about = caption(
        "Each plotted trait's test at each locus's lead. Orange: the effect allele raises the trait; blue: it "
        "lowers it. A dot marks p < ",
        p_value(GENOME_WIDE),
        ". Point at a cell for its effect, and click it for the locus.",
    )
    return join(about, tag("div", plot("heatmap", "loci-by-traits"), class_="scroll"))


def skipped_section(model: Mapping[str, Any]) -> Html | None:
    rows = [[findable("skipped trait", name, 40), tag("span", cause)] for name, cause in model["skipped"].items()]
    return table(("Trait", "Cause"), rows, "ll", tall=True) if rows else None
