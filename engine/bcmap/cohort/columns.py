"""Finding the named traits and covariates in the user's tables, in the order of the genotyped samples."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Any, get_args

import numpy as np

from bcmap.errors import InputError
from bcmap.options import Model, TableFormat, is_pattern, ordinal_levels, several, survival_columns
from bcmap.runtime.logs import captured
from bcmap_storage.sources.base import Samples
from bcmap_storage.sources.memory.source import in_memory
from bcmap_storage.store.reader import Store
from bcmap_storage.tables import (
    Covariate,
    Labels,
    Table,
    TableOptions,
    Trait,
    TraitKind,
    load_table,
    match_samples,
    read_table,
)
from bcmap_storage.tables.header import unknown_column
from bcmap_storage.tables.layers import Layer, merged
from bcmap_storage.tables.numbered import is_numbered
from bcmap_storage.tables.ordinal import read_ordinal
from bcmap_storage.tables.survival import FollowUp, read_survival
from bcmap_storage.text.lines import listed, normal

log = logging.getLogger("bcmap")


def table_options(given: TableFormat) -> TableOptions:
    return TableOptions(
        id_column=given.id_column,
        missing=tuple(given.missing),
        keep_minus_nine=given.keep_minus_nine,
        case_values=tuple(given.case_value),
        encoding=given.encoding,
        decimal=given.decimal,
        sheet=given.sheet,
    )


@dataclass
class _Matched:
    table: Table
    samples: Samples
    partial: bool = False

    @cached_property
    def rows(self) -> np.ndarray:
        log.debug("Table %s has the fingerprint %s.", self.table.description, self.table.fingerprint())
        return match_samples(self.samples, self.table, partial=self.partial)


def _aligned(column: Any, rows: np.ndarray) -> Any:
    arrays = {name: values for name, values in vars(column).items() if isinstance(values, np.ndarray)}
    return replace(column, **{name: np.where(rows >= 0, values[rows].T, np.nan).T for name, values in arrays.items()})


def _columns_of(model: Model, traits: Sequence[str]) -> list[str]:
    """Those that the traits are read from."""
    defined = survival_columns(model)
    return list(dict.fromkeys(column for name in traits for column in defined.get(name, [name]) if column))


def _phenotype_tables(
    model: Model, store: Store | None, samples: Samples, traits: Sequence[str], covariates: Sequence[str]
) -> list[Table]:
    """The latest first, with only the columns that are named."""
    options, order = table_options(model), known_order(several(model.genotypes), samples)
    names = [*_columns_of(model, traits), *covariates]
    if model.pheno is not None:
        labels = [*_columns_of(model, model.traits), *(model.covariates if model.covar is None else ())]
        return [read_table(model.pheno, options, names, Labels(labels, order))]
    if not (store and store.phenotype_groups):
        raise InputError("No phenotypes: give --pheno, or import a table into the store with `bcmap import --pheno`.")
    return [load_table(group, options, names) for group in reversed(store.phenotype_groups)]


def with_patterns_expanded(model: Model, store: Store | None, samples: Samples) -> Model:
    """`all` and patterns in the names of traits give way to the columns that they match, but for the covariates."""
    if not any(map(is_pattern, (*model.traits, *model.binary, *model.quantitative, *ordinal_levels(model)))):
        return model
    with captured():  # What is odd in the tables is said when they are read in full.
        tables = _phenotype_tables(model, store, samples, ("X", "V1", "index"), ())
        taken = list(model.covariates)
        if model.covar is not None and not taken:
            labels = Labels(_numbered_covariates(model.covar), known_order(several(model.genotypes), samples))
            taken = list(read_table(model.covar, table_options(model), None, labels).columns)
    columns = list(dict.fromkeys(name for table in reversed(tables) for name in table.covariate_columns()))
    defined = survival_columns(model)
    taken += [*model.strata, *_columns_of(model, list(defined))]

    def matching(option: str, names: Sequence[str], among: Sequence[str]) -> list[str]:
        found = []
        for name in names:
            literal = not is_pattern(name) or any(normal(name) in table.columns for table in tables)
            if not (own := [name] if literal else [one for one in among if name == "all" or fnmatchcase(one, name)]):
                raise InputError(f"{option}: {name!r} matches none of {listed(among, 12)}.")
            found += own
        return list(dict.fromkeys(found))

    traits = matching(
        "--traits", model.traits, [*defined, *(name for name in columns if name not in map(normal, taken))]
    )
    log.info("--traits names %s: %s.", f"{len(traits):,}", listed(traits, 12))
    kinds: dict[str, Any] = {kind: matching(f"--{kind}", getattr(model, kind), traits) for kind in get_args(TraitKind)}
    each = (
        (name, levels)
        for some, levels in ordinal_levels(model).items()
        for name in matching("--ordinal", [some], traits)
    )
    kinds["ordinal"] = [f"{name}={' < '.join(levels)}" if levels else name for name, levels in each]
    return replace(model, traits=traits, **kinds)


def read_columns(
    model: Model,
    store: Store | None,
    samples: Samples,
    names: Sequence[str] | None = None,
    unreadable: dict[str, str] | None = None,
) -> tuple[list[Trait], list[Covariate]]:
    """The traits that `names` has, or all. Values are NaN for a sample that a table lacks.

    With `unreadable`, a trait whose column is there but cannot be read goes in it, with the cause, and is left out.
    """
    options, names = table_options(model), model.traits if names is None else names
    tables = _phenotype_tables(model, store, samples, names, [*model.covariates, *model.strata])
    order = known_order(several(model.genotypes), samples)
    layers, preferred = [_Matched(table, samples, partial=len(tables) > 1) for table in tables], []
    covariate_names = list(model.covariates)
    if model.covar is not None:
        labels = Labels(covariate_names or _numbered_covariates(model.covar), order)
        table = read_table(model.covar, options, [*covariate_names, *model.strata] if covariate_names else None, labels)
        preferred = [_Matched(table, samples)]
        covariate_names = covariate_names or _all_covariates(table)
        if model.pheno is not None:
            _check_order(layers[0], preferred[0])
    _check_names(model, covariate_names)
    kinds: dict[str, TraitKind] = dict.fromkeys(model.binary, "binary")
    kinds |= dict.fromkeys(model.quantitative, "quantitative")
    traits, covariates, follow_ups, levels = [], [], survival_columns(model), ordinal_levels(model)
    for name in dict.fromkeys([*covariate_names, *model.strata]):
        table, rows = _table_with(name, preferred, layers)
        covariates.append(_aligned(table.covariate(name, name in (*model.categorical, *model.strata)), rows))
    if strata := [covariate for covariate in covariates if covariate.name in model.strata]:
        covariates = [*(covariate for covariate in covariates if covariate.name not in model.strata), _crossed(strata)]
    for name in names:
        found = {
            column: _table_with(column, layers, preferred * (column != name)) for column in _columns_of(model, [name])
        }
        table, rows = next(iter(found.values()))
        try:
            if name in follow_ups:
                stratum = covariates[-1].values if strata else 0
                traits.append(read_survival(name, FollowUp(*follow_ups[name]), found.__getitem__, stratum))
            elif name in levels:
                traits.append(_aligned(read_ordinal(table.column(name), levels[name]), rows))
            else:
                traits.append(_aligned(table.trait(name, kinds.get(name)), rows))
            log.info("Trait %r in %s: %s.", name, table.description, traits[-1].coding)
        except InputError as error:
            if unreadable is None:
                raise
            unreadable[name] = str(error)
    return traits, covariates


def _crossed(factors: list[Covariate]) -> Covariate:
    """One category for each combination that occurs."""
    codes, values = np.column_stack([factor.values for factor in factors]), np.full(len(factors[0].values), np.nan)
    known = ~np.isnan(codes).any(axis=1)
    found, index = np.unique(codes[known].astype(int), axis=0, return_inverse=True)
    values[known] = index.ravel()
    names = (":".join((factor.levels or ())[code] for factor, code in zip(factors, row, strict=True)) for row in found)
    return Covariate(":".join(factor.name for factor in factors), values, tuple(names))


def known_order(genotypes: Sequence[Any], samples: Samples) -> Samples | None:
    """The samples, if rows without IDs may follow their order: the caller holds the genotypes, or they have no IDs."""
    return samples if is_numbered(samples) or (len(genotypes) == 1 and in_memory(genotypes[0])) else None


def _numbered_covariates(covar: Any) -> list[str]:
    shape: Sequence[int] = getattr(covar, "shape", ())
    return [f"covariate_{number + 1}" for number in range(shape[1] if len(shape) == 2 else 1)]


def _all_covariates(table: Table) -> list[str]:
    names = table.covariate_columns()
    if skipped := [name for name in table.value_columns if name not in names]:
        message = "%s: not used as covariates, unless --covariates names them: %s."
        log.warning(message, table.description, listed(skipped))
    if not names:
        raise InputError(f"{table.description}: it has no column of covariates.")
    log.info("Covariates in %s: %s.", table.description, listed(names, 50))
    return names


def _check_order(*sources: _Matched) -> None:
    """Rows without IDs could be meant to follow either the genotypes or the other table, so the two must agree."""
    for one, other in (sources, sources[::-1]):
        if one.table.cells.by_position and len(other.table) == len(one.table) and np.any(other.rows != one.rows):
            raise InputError(
                f"{one.table.description}: it has no sample IDs, and the genotypes and {other.table.description} "
                "list the samples in different orders. Add the IDs."
            )


def _table_with(name: str, *groups: list[_Matched]) -> Layer:
    """The column from the first group that has it. Within a group, the latest table comes first."""
    for group in groups:
        if having := [source for source in group if normal(name) in source.table.columns]:
            return merged(name, [(source.table, source.rows) for source in having])
    first = next(source for group in groups for source in group).table
    raise unknown_column(first.description, name, first.columns)


def _check_names(model: Model, covariates: list[str]) -> None:
    for name in covariates:
        if name in model.traits or any(name in columns[:2] for columns in survival_columns(model).values()):
            raise InputError(f"{name!r} is a trait and also a column of --covar. Choose covariates with --covariates.")
    named = [("--categorical", name) for name in model.categorical if name not in covariates]
    used = *_columns_of(model, model.traits), *covariates, *model.strata
    for option, entries in (("--missing", model.missing), ("--case-value", model.case_value)):
        columns = (entry.rpartition("=")[0] for entry in entries)
        named += [(option, name) for name in columns if name and name not in used]
    for option, name in named:
        raise InputError(f"{option} names {name!r}, which is not a column that it applies to in this analysis.")
