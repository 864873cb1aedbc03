"""From the user's files to a `TraitData`, with its genotypes or kinship."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from bcmap.cohort.assembly import Cohort, assemble, tabled_samples
from bcmap.cohort.columns import read_columns, table_options
from bcmap.cohort.genotypes import Genotypes
from bcmap.errors import AnalysisError, InputError
from bcmap.heritability.options import Heritability
from bcmap.heritability.problem import TraitData
from bcmap.kinship.eigen import Matrix
from bcmap.null_model.design import independent_columns
from bcmap.options import several
from bcmap.runtime.executor import Executor
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.kinship import read_kinship
from bcmap_storage.locations import Location, locate
from bcmap_storage.sources.base import Samples
from bcmap_storage.tables import read_table
from bcmap_storage.tables.matching import rows_of_samples

log = logging.getLogger("bcmap")


@dataclass(frozen=True)
class Inputs:
    """`to_units` turns coefficients of the problem's design into those of the user's covariates, which are `names`."""

    cohort: Cohort
    problem: TraitData
    names: list[str]
    to_units: np.ndarray
    relatedness: "Genotypes | Matrix"

    @classmethod
    def read(cls, options: Heritability, default_store: Location, executor: Executor) -> "Inputs":
        model, withdrawn = options._as_model(), None
        genotypes = Genotypes.open(several(options.genotypes), options) if options.kinship is None else None
        samples = _samples_of_pheno(options) if genotypes is None else genotypes.samples()
        if genotypes is not None:
            withdrawn = genotypes.withdrawn(default_store if options.store is None else locate(options.store))
        columns = read_columns(model, None, samples)
        cohort = assemble(model, samples, *columns, withdrawn, source="Genotyped" if genotypes else "In --pheno")
        _check_trait(options, binary := cohort.families[0].name == "binary")
        design, names, to_units = _design(cohort)
        values, ids, proband = cohort.traits[:, 0], cohort.samples.id, _probands(options, samples, cohort)
        problem = TraitData(options.trait, binary, values, design, ids, options.prevalence, proband, options.seed)
        if genotypes is not None:
            return cls(cohort, problem, names, to_units, genotypes)
        assert options.kinship is not None
        scale, require = options.kinship_scale, executor.budget.require
        matrix = read_kinship(
            options.kinship, samples, cohort.index, scale=scale, encoding=options.encoding, require=require
        )
        return cls(cohort, problem, names, to_units, matrix)

    @property
    def fingerprint(self) -> str:
        source = self.relatedness
        if isinstance(source, Genotypes):
            related = [source.fingerprint, source.frequencies, self.cohort.index, *filter(None, [source.autosomes])]
        else:
            related = [source] if isinstance(source, np.ndarray) else [source.indptr, source.indices, source.data]
        return fingerprint(self.names, self.to_units, *vars(self.problem).values(), *related)


def _samples_of_pheno(options: Heritability) -> Samples:
    table = read_table(options.pheno, table_options(options), ())
    log.info("Without genotypes, the rows of %s stand for the genotyped samples.", table.description)
    return tabled_samples(table)


def _check_trait(options: Heritability, binary: bool) -> None:
    if not binary and (options.method in ("ltmh", "glmm") or options.prevalence is not None):
        what = f"--method {options.method}" if options.prevalence is None else "--prevalence"
        raise InputError(f"{what} needs a binary trait, and {options.trait!r} is quantitative.")


def _design(cohort: Cohort) -> tuple[np.ndarray, list[str], np.ndarray]:
    n, covariates = len(cohort.samples), cohort.covariates
    varies = np.ptp(covariates, axis=0) > 1e-14 * np.abs(covariates[0])
    centre, spread = np.append(0, covariates.mean(axis=0)), np.append(1, np.where(varies, covariates.std(axis=0), 1))
    design = (np.column_stack([np.ones(n), covariates]) - centre) / spread * np.append(1, varies)
    kept, names = independent_columns(design)[0], ["intercept", *cohort.covariate_names]
    if dropped := [name for index, name in enumerate(names) if index not in kept]:
        log.warning("Dropped covariates that are constant or follow from the others: %s.", ", ".join(dropped))
    if n < len(kept) + 5:
        raise AnalysisError(f"{n} samples are too few for {len(kept)} coefficients.")
    values = cohort.traits[:, 0]
    if len(independent_columns(np.column_stack([design[:, kept], values - values.mean()]))[0]) == len(kept):
        raise AnalysisError(f"The covariates explain all of {cohort.trait_names[0]!r}.")
    to_units = np.diag(1 / spread[kept])
    to_units[0] -= (centre / spread)[kept]
    return design[:, kept], [names[index] for index in kept], to_units


def _probands(options: Heritability, samples: Samples, cohort: Cohort) -> np.ndarray | None:
    if options.proband is None:
        return None
    table = read_table(options.pheno, replace(table_options(options), case_values=()), [options.proband])
    marks = table.trait(options.proband, "binary").values[rows_of_samples(samples, table)[cohort.index]]
    if np.isnan(marks).any():
        raise InputError(
            f"{table.description}: column {options.proband!r} is missing for {np.isnan(marks).sum():,} analysed "
            f"samples, such as {cohort.samples.id[np.isnan(marks)][0]!r}. Write 1 for probands and 0 for all others."
        )
    return marks == 1
