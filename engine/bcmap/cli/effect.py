"""The flags of `bcmap effect`."""

from typing import Annotated, Any

import typer

from bcmap import api
from bcmap.cli.flags import with_options
from bcmap.options import TableFormat
from bcmap_storage.locations import locate


@with_options(table_format=TableFormat)
def effect(
    table_format: dict[str, Any],
    pheno: Annotated[str, typer.Option(help="Table of the exposure, outcome and covariates.", metavar="FILE")],
    exposure: Annotated[str, typer.Option(help="The binary exposure.", metavar="COLUMN")],
    outcome: Annotated[str, typer.Option(help="The binary outcome.", metavar="COLUMN")],
    seed: Annotated[int, typer.Option(help="Seed of the random numbers.")],
    out: Annotated[str, typer.Option(help="The output folder.", metavar="DIR")],
    covariates: Annotated[
        list[str] | None,
        typer.Option(help="Possible confounders, up to 2,000. Default: all other columns.", metavar="A,B,..."),
    ] = None,
    categorical: Annotated[
        list[str] | None, typer.Option(help="Numeric covariates to dummy-code.", metavar="A,B,...")
    ] = None,
    iterations: Annotated[
        int | None, typer.Option(help="Length of each of four chains. Default: 250 a covariate, and at least 30,000.")
    ] = None,
    prior_inclusion: Annotated[
        float | None,
        typer.Option(help="Prior probability that a covariate is in a model. Default: 0.5, less for very many."),
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace another estimate in the folder.")] = False,
) -> None:
    """Estimate a binary exposure's effect on a binary outcome, among many possible confounders."""
    api.estimate_effect(
        pheno,
        exposure=exposure,
        outcome=outcome,
        seed=seed,
        out=out,
        covariates=",".join(covariates or ()),
        categorical=",".join(categorical or ()),
        iterations=iterations,
        prior_inclusion=prior_inclusion,
        table_format=TableFormat(**table_format),
        overwrite=overwrite,
    )
    typer.echo((locate(out) / "effect.txt").read().decode(), nl=False)
