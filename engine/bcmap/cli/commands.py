"""The subcommands. Each imports the engine only when it runs."""

import json
from importlib.metadata import version
from typing import Annotated, Any, cast

import typer

from bcmap import api
from bcmap.cli.effect import effect
from bcmap.cli.export import export
from bcmap.cli.flags import with_options
from bcmap.cli.simulate import simulate
from bcmap.heritability.options import Heritability
from bcmap.options import Clumping, GenotypeFormat, Model, Resources, TableFormat, Tests
from bcmap_storage.locations import locate

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

Given = dict[str, Any]
Out = Annotated[str, typer.Option(help="The output folder.", metavar="DIR")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace another analysis in the output folder.")]
_SKIPPED_STATUS = 3
_STORING = {"table_format": TableFormat, "genotype_format": GenotypeFormat, "resources": Resources}


def _storing(given: dict[str, Given]) -> dict[str, Any]:
    return {name: group(**given[name]) for name, group in _STORING.items()}


def _exit_if_skipped(out: str) -> None:
    if skipped := api.command("skipped")(out):
        typer.echo(f"All is done but for {len(skipped):,} traits that could not be fitted.", err=True)
        raise typer.Exit(_SKIPPED_STATUS)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"bcmap {version('bcmap')}")
        raise typer.Exit


@app.callback()
def _about(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Genome-wide association of binary and quantitative traits together, in related and structured samples."""


@app.command()
@with_options(resources=Resources)
def demo(resources: Given, out: Out = "demo", overwrite: Overwrite = False) -> None:
    """Simulate a small family study with planted variants and sets, and analyse it."""
    typer.echo(api.command("demo")(out, Resources(**resources), overwrite=overwrite))


@app.command("import")
@with_options(**_STORING)
def import_(
    store: Annotated[str, typer.Option(help="The store to make.")],
    sources: Annotated[list[str] | None, typer.Argument(help="Genotype files with the same samples.")] = None,
    pheno: Annotated[list[str] | None, typer.Option(help="A table of traits or covariates to store.")] = None,
    covar: Annotated[list[str] | None, typer.Option(help="The same as --pheno.")] = None,
    **options: Given,
) -> None:
    """Import genotypes and tables into a Zarr store."""
    api.import_genotypes(sources or (), store=store, pheno=[*(pheno or ()), *(covar or ())], **_storing(options))


@app.command()
@with_options(**_STORING)
def append(
    store: Annotated[str, typer.Option(help="The store to add to.")],
    sources: Annotated[list[str] | None, typer.Argument(help="Genotype files with the same new samples.")] = None,
    pheno: Annotated[list[str] | None, typer.Option(help="A table of values to add or correct.")] = None,
    withdraw: Annotated[str | None, typer.Option(help="A list of samples to exclude from now on.")] = None,
    refresh_frequencies: Annotated[
        bool, typer.Option("--refresh-frequencies", help="Take the frequencies for kinship from all samples.")
    ] = False,
    new_variants: Annotated[
        str | None,
        typer.Option(
            help="Add variants that the store lacks. Its earlier samples get this.", metavar="missing|reference"
        ),
    ] = None,
    **options: Given,
) -> None:
    """Add samples, add or correct phenotypes, or withdraw samples, as a new version of a store."""
    api.append(
        sources or (),
        store=store,
        pheno=pheno or (),
        withdraw=withdraw,
        refresh_frequencies=refresh_frequencies,
        new_variants=cast(Any, new_variants),
        **_storing(options),
    )


@app.command()
@with_options(model=Model, tests=Tests, clumping=Clumping, resources=Resources)
def run(model: Given, tests: Given, clumping: Given, resources: Given, out: Out, overwrite: Overwrite = False) -> None:
    """Fit the null model, test variants and sets, and write the report."""
    options = Model(**model), out, Tests(**tests), Resources(**resources)
    api.command("run")(*options, overwrite=overwrite, clumping=clumping)
    _exit_if_skipped(out)


@app.command()
@with_options(model=Model, tests=Tests, resources=Resources)
def fit(model: Given, tests: Given, resources: Given, out: Out, overwrite: Overwrite = False) -> None:
    """Stop after the null model. Options for the tests are kept for `bcmap scan`."""
    api.command("fit")(Model(**model), out, Tests(**tests), Resources(**resources), overwrite=overwrite)
    _exit_if_skipped(out)


@app.command()
@with_options(tests=Tests, clumping=Clumping, genotype_format=GenotypeFormat, resources=Resources)
def scan(
    tests: Given,
    clumping: Given,
    genotype_format: Given,
    resources: Given,
    out: Out,
    genotypes: Annotated[list[str] | None, typer.Option(help="Other genotypes of the same samples to test.")] = None,
    stream: Annotated[bool, typer.Option("--stream", help="Read --genotypes in place, and make no store.")] = False,
    fit: Annotated[str | None, typer.Option(help="The null model's folder, which is only read.", metavar="DIR")] = None,
    condition: Annotated[
        list[str] | None, typer.Option(help="Variants to condition on, without another fit.", metavar="A,B,...")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Scan with the null model of --fit or else of --out, or resume. Options not given stay as they last were."""
    options = GenotypeFormat(**genotype_format), Resources(**resources)
    names = None if condition is None else ",".join(condition)
    api.command("scan")(
        out,
        tests,
        genotypes or (),
        *options,
        overwrite=overwrite,
        stream=stream,
        fit=fit,
        condition=names,
        clumping=clumping,
    )
    _exit_if_skipped(out)


@app.command()
@with_options(clumping=Clumping, resources=Resources)
def merge(
    clumping: Given,
    resources: Given,
    parts: Annotated[list[str], typer.Argument(help="The output folders of scans of one fit.", metavar="DIR...")],
    out: Out,
    overwrite: Overwrite = False,
) -> None:
    """Join scans of different variants into one result and report."""
    api.command("merge")(parts, out, Resources(**resources), overwrite=overwrite, clumping=clumping)
    _exit_if_skipped(out)


@app.command()
@with_options(heritability=Heritability, resources=Resources)
def heritability(heritability: Given, resources: Given, out: Out, overwrite: Overwrite = False) -> None:
    """Estimate one trait's heritability, from genotypes or a pedigree."""
    options = Heritability(**heritability)
    api.estimate_heritability(options, out=out, resources=Resources(**resources), overwrite=overwrite)
    typer.echo((locate(out) / "heritability.txt").read().decode(), nl=False)


@app.command()
@with_options(clumping=Clumping, resources=Resources)
def report(clumping: Given, resources: Given, out: Out) -> None:
    """Write report.html again, and loci.tsv with other options or genes. Options not given stay as they last were."""
    api.command("loci")(out, clumping, Resources(**resources))


@app.command()
@with_options(resources=Resources)
def info(
    resources: Given,
    store: Annotated[str, typer.Argument(help="A store.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    store_version: Annotated[int | None, typer.Option(help="An earlier version. Default: the latest.")] = None,
    verify: Annotated[bool, typer.Option("--verify", help="Read every object and check its checksum.")] = False,
) -> None:
    """Show what a store holds."""
    facts = api.info(store, store_version=store_version, verify=verify, resources=Resources(**resources))
    if as_json:
        typer.echo(json.dumps(facts))
        return
    versions = facts.pop("versions")
    for name, value in facts.items():
        typer.echo(
            f"{name.replace('_', ' '):18}{', '.join(map(str, value)) or 'none' if isinstance(value, list) else value}"
        )
    typer.echo("versions")
    for entry in versions:
        typer.echo(f"  {entry['version']:<16}{entry['samples']} samples; {entry['changes']}")


app.command()(effect)
app.command()(export)
app.command()(simulate)
