"""The Python interface. The command line is a thin layer over these functions.

The heavy libraries are imported on first use, so that `import bcmap` and `bcmap --help` are quick.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any, Literal

from bcmap.heritability.options import Heritability
from bcmap.options import Clumping, GenotypeFormat, Model, Path, Resources, TableFormat, Tests, names_in

if TYPE_CHECKING:
    import xarray

    from bcmap.options import Data


_MODULES = dict.fromkeys(("run", "fit", "scan", "merge", "loci", "skipped"), "pipeline.commands")
_MODULES |= dict.fromkeys(("import", "append", "info"), "pipeline.storing")
_MODULES |= {"demo": "pipeline.demo", "simulate": "pipeline.simulating", "heritability": "heritability.command"}


def command(name: str) -> Callable[..., Any]:
    """Internal: the work of a command. The command line takes it from here where it needs no Dataset back."""
    return getattr(import_module(f"bcmap.{_MODULES[name]}"), f"{name}_command")


def _given(clumping: Clumping | None) -> dict[str, Any]:
    return {} if clumping is None else vars(clumping)


def import_genotypes(
    sources: Data | Sequence[Path],
    *,
    store: Path,
    pheno: Data | Sequence[Data] = (),
    table_format: TableFormat | None = None,
    genotype_format: GenotypeFormat | None = None,
    resources: Resources | None = None,
) -> None:
    """Import genotypes and tables into a Zarr store. An interrupted import resumes.

    Parameters
    ----------
    sources
        Genotype files with the same samples, or data in memory. With none, the tables join an existing store.
    store, pheno
        The store to make, and tables of traits and covariates to keep in it.
    table_format, genotype_format, resources
        How to read the files, and what the work may use.

    Examples
    --------
    >>> bcmap.import_genotypes("chr*.bed", store="cohort.zarr", pheno="traits.tsv")
    """
    options = table_format or TableFormat(), genotype_format or GenotypeFormat(), resources or Resources()
    command("import")(sources, store, pheno, *options)


def append(
    sources: Data | Sequence[Path] = (),
    *,
    store: Path,
    pheno: Data | Sequence[Data] = (),
    withdraw: Path | None = None,
    refresh_frequencies: bool = False,
    new_variants: Literal["missing", "reference"] | None = None,
    table_format: TableFormat | None = None,
    genotype_format: GenotypeFormat | None = None,
    resources: Resources | None = None,
) -> int:
    """Make a new version of `store`, and return its number. An interrupted append resumes; a repeat changes nothing.

    Parameters
    ----------
    sources, pheno, withdraw
        Genotypes of new samples, values to add or correct, and a file of samples to leave out from now on.
    refresh_frequencies
        Take the allele frequencies for kinship from all samples, so that the next analysis computes the GRM anew.
    new_variants
        Add the variants that the store lacks. Earlier samples are `missing` there, or `reference`: homozygous for the
        other allele. By default such variants are left out.
    table_format, genotype_format, resources
        How to read the files, and what the work may use.

    Examples
    --------
    >>> bcmap.append("wave2.bed", store="cohort.zarr", pheno="wave2.tsv")
    """
    options = table_format or TableFormat(), genotype_format or GenotypeFormat(), resources or Resources()
    choices = {"refresh_frequencies": refresh_frequencies, "new_variants": new_variants}
    return command("append")(sources, store, pheno, withdraw, *options, **choices)


def run(
    model: Model,
    *,
    out: Path,
    tests: Tests | None = None,
    clumping: Clumping | None = None,
    resources: Resources | None = None,
    overwrite: bool = False,
) -> xarray.Dataset:
    """`fit`, then `scan`. Returns `open_results(out)`.

    Parameters
    ----------
    model, tests, clumping, resources
        The data and null model, the variants and sets to test, how to form loci, and what the work may use.
    out, overwrite
        The output folder, and whether another analysis in it may be replaced.

    References
    ----------
    Wei (2025), the dissertation that introduces BCMAP and its JASPER tests: chapters 3 and 4.

    Examples
    --------
    >>> results = bcmap.run(bcmap.Model(genotypes="cohort.zarr", traits="asthma,ldl", covariates="age"), out="out")
    """
    command("run")(
        model, out, tests or Tests(), resources or Resources(), overwrite=overwrite, clumping=_given(clumping)
    )
    return open_results(out)


def fit(model: Model, *, out: Path, resources: Resources | None = None, overwrite: bool = False) -> xarray.Dataset:
    """Fit the null model, reusing what the folder or the store holds. Returns `open_null_model(out)`.

    Parameters
    ----------
    model, resources
        The data and null model, and what the work may use.
    out, overwrite
        The output folder, and whether another analysis in it may be replaced.

    References
    ----------
    Wei (2025), section 3.1. Binary traits follow CARAT: Jiang, Zhong and McPeek (2016), Am J Hum Genet 98:243.

    Examples
    --------
    >>> bcmap.fit(bcmap.Model(genotypes="array.bed", pheno="traits.tsv", traits="ldl"), out="out")["heritability"]
    """
    command("fit")(model, out, None, resources or Resources(), overwrite=overwrite)
    return open_null_model(out)


def scan(
    out: Path,
    *,
    tests: Tests | None = None,
    genotypes: Data | Sequence[Path] = (),
    stream: bool = False,
    fit: Path | None = None,
    condition: str | Sequence[str] | None = None,
    clumping: Clumping | None = None,
    genotype_format: GenotypeFormat | None = None,
    resources: Resources | None = None,
    overwrite: bool = False,
) -> xarray.Dataset:
    """Test variants and sets against a fitted null model, and write the report. Returns `open_results(out)`.

    Parameters
    ----------
    tests, genotypes
        What to test. The genotypes may be others of the model's samples, such as imputed ones. Both default to those
        of the folder's last scan, so that an interrupted one resumes.
    stream
        Read `genotypes` in place, and make no store of them.
    fit
        The folder of the null model, if it is not `out`. It is only read, so any number of scans can share it.
    condition
        Variants to condition on, of the scanned genotypes or the fit's. Default: as in the folder's last scan.
    clumping
        How to form loci. Default: as in the folder's last scan.
    genotype_format, resources
        How to read the files, and what the work may use.
    out, overwrite
        The output folder, and whether another analysis in it may be replaced.

    References
    ----------
    Wei (2025), chapters 3 and 4. The SPA takes the form of Barndorff-Nielsen (1986), Biometrika 73:307, and log odds
    ratios the penalty of Firth (1993), Biometrika 80:27.

    Examples
    --------
    >>> bcmap.scan("out", genotypes="imputed.bgen", tests=bcmap.Tests(min_info=0.3))
    """
    changes = {} if tests is None else vars(tests)
    options = genotype_format or GenotypeFormat(), resources or Resources()
    command("scan")(
        out,
        changes,
        genotypes,
        *options,
        overwrite=overwrite,
        stream=stream,
        fit=fit,
        condition=condition,
        clumping=_given(clumping),
    )
    return open_results(out)


def merge(
    parts: Sequence[Path],
    *,
    out: Path,
    clumping: Clumping | None = None,
    resources: Resources | None = None,
    overwrite: bool = False,
) -> xarray.Dataset:
    """Join scans of one fit into the results and report that a single scan gives. Returns `open_results(out)`.

    Parameters
    ----------
    parts, resources
        The output folders of finished scans of different variants, in any order, and what the work may use.
    clumping
        How to form loci. Default: as in the first part along the genome.
    out, overwrite
        The output folder, and whether another analysis in it may be replaced.

    Examples
    --------
    >>> bcmap.merge([f"parts/{chromosome}" for chromosome in range(1, 23)], out="all")
    """
    command("merge")(parts, out, resources or Resources(), overwrite=overwrite, clumping=_given(clumping))
    return open_results(out)


def write_report(out: Path, *, clumping: Clumping | None = None, resources: Resources | None = None) -> None:
    """Write `report.html` again, and with `clumping` also `loci.tsv`. The scan is not repeated.

    Parameters
    ----------
    out
        The output folder of an analysis.
    clumping, resources
        How to form loci (default: as they last were), and what the work may use.

    Examples
    --------
    >>> bcmap.write_report("out", clumping=bcmap.Clumping(genes="genes.gtf"))
    """
    command("loci")(out, _given(clumping), resources or Resources())


def export(
    out: Path,
    *,
    format: str | Sequence[str] = "gwas-ssf",
    traits: str | Sequence[str] = (),
    locus: str | int | Sequence[str | int] = (),
    to: Path | None = None,
    genome_assembly: str | None = None,
    reference_allele: Literal["effect", "other"] | None = None,
    genotyping_technology: str | None = None,
    ancestry: str | None = None,
    threads: int | None = None,
    overwrite: bool = False,
) -> list[str]:
    """Write the results in `out` for other programs. Returns the files' paths.

    Parameters
    ----------
    format
        `gwas-ssf`, `regenie`, `regenie-genes`, `metal` or `ldsc`, a file for each of `traits` (default: all); `joint`,
        the variant table sorted for tabix; or `xlsx`, the genes, sets and top variants as a workbook.
    locus
        For the format `susie`, z-scores and their LD matrix: numbers or leads of `loci.tsv`, or CHROMOSOME:START-END.
    genome_assembly, reference_allele, genotyping_technology, ancestry
        GWAS-SSF's metadata. It needs the first.
    to, overwrite
        The folder (default: `out`/export), and whether files there that are not this analysis's may be replaced.

    Examples
    --------
    >>> bcmap.export("out", format="gwas-ssf", genome_assembly="GRCh38")
    """
    from bcmap.exports.command import export_command
    from bcmap.exports.ssf import StudyMetadata

    study = StudyMetadata(genome_assembly, reference_allele, genotyping_technology, ancestry)
    return export_command(
        out, format, traits, to, study, Resources(threads=threads), overwrite=overwrite, loci=names_in(locus)
    )


def estimate_heritability(
    options: Heritability, *, out: Path, resources: Resources | None = None, overwrite: bool = False
) -> dict[str, Any]:
    """Write `heritability.json` and a summary, `heritability.txt`. Returns the content of the first.

    Parameters
    ----------
    options, resources
        The data and the method, and what the work may use.
    out, overwrite
        The output folder, and whether another analysis in it may be replaced.

    Examples
    --------
    >>> bcmap.estimate_heritability(bcmap.Heritability(genotypes="a.bed", pheno="a.tsv", trait="ldl"), out="out")["h2"]
    """
    return command("heritability")(options, out, resources or Resources(), overwrite=overwrite)


def estimate_effect(
    pheno: Data,
    *,
    exposure: str,
    outcome: str,
    seed: int,
    out: Path,
    covariates: str | Sequence[str] = (),
    categorical: str | Sequence[str] = (),
    iterations: int | None = None,
    prior_inclusion: float | None = None,
    table_format: TableFormat | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """The effect of a binary exposure on a binary outcome. Writes `effect*` files, and returns `effect.json`'s content.

    Parameters
    ----------
    covariates, categorical
        The possible confounders (default: all other columns of `pheno`), and numeric ones that are categories.
    iterations, prior_inclusion
        The length of each of four chains, and a covariate's prior probability of being in a model.
    out, overwrite
        The output folder, and whether another analysis in it may be replaced.

    References
    ----------
    Hayeck (2015), Retrospective Mixed Model and Propensity Score Methods for Case Control Data, chapter 3.

    Examples
    --------
    >>> bcmap.estimate_effect("table.tsv", exposure="smoker", outcome="diabetes", seed=1, out="out")["odds_ratio"]
    """
    from bcmap.effect.command import Request, effect_command

    request = Request(exposure, outcome, covariates, categorical, seed, iterations, prior_inclusion)
    return effect_command(pheno, request, table_format or TableFormat(), out, overwrite=overwrite)


def open_results(out: Path) -> xarray.Dataset:
    """The results, loaded lazily, over the dimensions `variant`, `trait` and, if any were tested, `set`.

    Parameters
    ----------
    out
        The output folder of an analysis.

    Examples
    --------
    >>> bcmap.open_results("out")["beta"].sel(trait="ldl")
    """
    from bcmap.results.datasets import results_dataset

    return results_dataset(out)


def open_null_model(out: Path) -> xarray.Dataset:
    """The null model's estimates, over the dimensions `trait`, `other_trait` and `covariate`.

    Parameters
    ----------
    out
        The output folder of an analysis.

    Examples
    --------
    >>> bcmap.open_null_model("out")["genetic_correlation"]
    """
    from bcmap.results.datasets import null_model_dataset

    return null_model_dataset(out)


def info(
    store: Path, *, store_version: int | None = None, verify: bool = False, resources: Resources | None = None
) -> dict[str, Any]:
    """What a store holds.

    Parameters
    ----------
    store_version, verify
        An earlier version in place of the latest, and whether to check every object of it.

    Examples
    --------
    >>> bcmap.info("cohort.zarr", verify=True)["samples"]
    """
    return command("info")(store, store_version, resources or Resources(), verify=verify)
