"""The flags of `bcmap simulate`. One that is not given leaves the preset's value, or else the default."""

from typing import Annotated, Any

import typer

from bcmap import api
from bcmap.cli.flags import with_options
from bcmap.options import Resources


def _in(panel: str, text: str, metavar: str | None = None, default: str | bool = False) -> Any:
    return typer.Option(help=text, metavar=metavar, show_default=default, rich_help_panel=panel)


_EACH = "X[,X...]"


@with_options(resources=Resources)
def simulate(
    *,
    resources: dict[str, Any],
    out: Annotated[str, typer.Option(help="The folder for the study's files.", metavar="DIR")],
    store: Annotated[str | None, typer.Option(help="Write a store here, in place of a PLINK fileset.")] = None,
    preset: Annotated[str | None, typer.Option(help="A design of the dissertation, such as logistic-1.")] = None,
    seed: Annotated[int, typer.Option(help="The same seed and settings give the same study.")] = 0,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an earlier study's files and store.")] = False,
    samples: Annotated[int | None, _in("People", "People; with --cases, the pool to pick from.", None, "992")] = None,
    family_share: Annotated[float | None, _in("People", "Share of people in families.", None, "1")] = None,
    family: Annotated[
        str | None, _in("People", "three-generation, nuclear, siblings or twins.", None, "three-generation")
    ] = None,
    populations: Annotated[int | None, _in("People", "Number of populations.", None, "2")] = None,
    fst: Annotated[float | None, _in("People", "Their differentiation.", None, "0.01")] = None,
    cases: Annotated[int | None, _in("People", "Keep only so many cases of the first binary trait.")] = None,
    controls: Annotated[int | None, _in("People", "Controls to keep.", None, "as many as cases")] = None,
    variants: Annotated[int | None, _in("Genome", "Number of variants.", None, "10000")] = None,
    chromosomes: Annotated[int | None, _in("Genome", "Number of autosomes.", None, "10")] = None,
    frequencies: Annotated[str | None, _in("Genome", "Range of allele frequencies.", "LOW,HIGH", "0.05,0.5")] = None,
    rare_share: Annotated[float | None, _in("Genome", "Share of variants that are rare.", None, "0")] = None,
    rare_frequencies: Annotated[str | None, _in("Genome", "Their range.", "LOW,HIGH", "0.001,0.01")] = None,
    ld: Annotated[float | None, _in("Genome", "Correlation of neighbouring variants.", None, "0")] = None,
    ld_block: Annotated[int | None, _in("Genome", "Variants in a block of LD, up to 64.", None, "50")] = None,
    missing_calls: Annotated[float | None, _in("Genome", "Share of calls that are missing.", None, "0")] = None,
    set_size: Annotated[int | None, _in("Genome", "Variants in a set.", None, "50")] = None,
    trait_kinds: Annotated[
        str | None,
        _in("Traits", "binary, quantitative, survival or ordinal, for each.", "A,B,...", "binary,binary,quantitative"),
    ] = None,
    model: Annotated[str | None, _in("Traits", "logistic or liability, for binary traits.", None, "logistic")] = None,
    prevalence: Annotated[str | None, _in("Traits", "Share of cases or events.", _EACH, "0.25")] = None,
    levels: Annotated[str | None, _in("Traits", "Relative sizes of ordinal levels.", "A,B,...", "4,3,2,1")] = None,
    heritability: Annotated[str | None, _in("Traits", "Polygenic share of the random part.", _EACH, "0.5")] = None,
    correlation: Annotated[float | None, _in("Traits", "Of the traits' random parts.", None, "0.5")] = None,
    n_covariates: Annotated[int | None, _in("Traits", "Number of covariates.", None, "2")] = None,
    missing_traits: Annotated[str | None, _in("Traits", "Share of values that are missing.", _EACH, "0")] = None,
    polygenic: Annotated[
        str | None, _in("Traits", "variants, or pedigree to leave all variants null.", None, "variants")
    ] = None,
    causal_chromosomes: Annotated[str | None, _in("Traits", "Chromosomes with effects.", "A,B,...", "all")] = None,
    planted_variants: Annotated[int | None, _in("Planted effects", "Variants with an effect.", None, "0")] = None,
    variant_share: Annotated[str | None, _in("Planted effects", "Variance that each explains.", _EACH, "0.01")] = None,
    planted_sets: Annotated[int | None, _in("Planted effects", "Sets with an effect.", None, "0")] = None,
    set_share: Annotated[str | None, _in("Planted effects", "Variance that each explains.", _EACH, "0.03")] = None,
    signs: Annotated[str | None, _in("Planted effects", "1, -1 or 0 for each trait.", _EACH, "1")] = None,
) -> None:
    """Simulate a study with a known truth, as a PLINK fileset or a store."""
    flags = {name: value for name, value in locals().items() if value is not None}
    api.command("simulate")(flags, seed, out, store, Resources(**resources), overwrite=overwrite)
