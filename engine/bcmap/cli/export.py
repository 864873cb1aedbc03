"""The flags of `bcmap export`."""

from typing import Annotated, Any

import typer

from bcmap import api


def _ssf(text: str, metavar: str = "TEXT") -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="GWAS-SSF")


def _names(text: str) -> Any:
    return typer.Option(help=text, metavar="A,B,...")


def export(
    out: Annotated[str, typer.Option(help="The output folder of a finished analysis.", metavar="DIR")],
    format: Annotated[
        list[str] | None,
        _names(
            "gwas-ssf (the default), regenie, regenie-genes, metal, ldsc, susie, joint (all variants, sorted) or xlsx."
        ),
    ] = None,
    traits: Annotated[list[str] | None, _names("For the formats with a file for each trait. Default: all.")] = None,
    locus: Annotated[
        list[str] | None, _names("For susie: numbers or leads of loci.tsv, or CHROMOSOME:START-END.")
    ] = None,
    to: Annotated[str | None, typer.Option(help="Where to write. Default: DIR/export.", metavar="FOLDER")] = None,
    genome_assembly: Annotated[str | None, _ssf("The assembly of the positions, such as GRCh38. Required.")] = None,
    reference_allele: Annotated[
        str | None, _ssf("Which allele is always the assembly's. Default: unknown.", "effect|other")
    ] = None,
    genotyping_technology: Annotated[str | None, _ssf("Such as 'Genome-wide genotyping array'.")] = None,
    ancestry: Annotated[str | None, _ssf("The samples' broad ancestry category, such as 'East Asian'.")] = None,
    threads: Annotated[int | None, typer.Option(help="Threads to use. Default: all cores.")] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace another analysis's exports, and other files of the same names.")
    ] = False,
) -> None:
    """Write the results for other programs: GWAS-SSF, regenie's columns, a sorted table or a workbook."""
    options: dict[str, Any] = locals() | {"format": ",".join(format or ["gwas-ssf"]), "traits": ",".join(traits or ())}
    options["locus"] = ",".join(locus or ())
    for path in api.export(**options):
        typer.echo(path)
