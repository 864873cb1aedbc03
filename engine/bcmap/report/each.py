"""The sections of the page for traits that were each tested alone."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bcmap.report.markup import Html, caption, join, number, p_value, shortened, table, tag
from bcmap_storage.locations import Location
from bcmap_storage.zarr_io.arrays import Array


def each_sections(results: Location, model: Mapping[str, Any]) -> dict[str, Html]:
    tested, inflation, hits, strongest = (
        Array.open(results / f"trait_{name}").read() for name in ("tested", "lambda", "hits", "strongest_hit")
    )
    rows = (
        [
            shortened(model["traits"][a], 40),
            f"{model['n_per_trait'][a]:,}",
            number(model["cases"][a], ",.0f"),
            number(model["heritability"][a], ".2f"),
            f"{tested[a]:,}",
            number(inflation[a], ".2f"),
            f"{hits[a]:,}",
            p_value(strongest[a]),
            shortened(" ".join(model["trait_warnings"][a]), 50),
        ]
        for a in np.argsort(-np.nan_to_num(strongest), kind="stable").tolist()
    )
    header = (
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
    about = caption("A hit has p < ", p_value(-np.log10(5e-8)), ". The traits with the strongest hits come first.")
    sections = {"Traits": join(about, table(header, rows, "lrrrrrrrl"))}
    if skipped := [[shortened(name, 40), tag("span", cause)] for name, cause in model["skipped"].items()]:
        sections["Skipped traits"] = table(("Trait", "Cause"), skipped, "ll")
    return sections
