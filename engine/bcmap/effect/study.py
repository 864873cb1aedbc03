"""From the user's table to the people and terms that are analysed."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bcmap.cohort.assembly import tabled_samples
from bcmap.cohort.columns import table_options
from bcmap.effect.search import term_limit
from bcmap.errors import AnalysisError, InputError
from bcmap.options import TableFormat
from bcmap_storage.tables import Covariate, Table, Trait, read_table
from bcmap_storage.tables.column import missing_texts
from bcmap_storage.tables.matching import rows_of_samples
from bcmap_storage.text.lines import listed

log = logging.getLogger("bcmap")

MAX_COVARIATES = 2000
_MAX_CATEGORIES = 50
_SMALLEST_GROUP = 10
_NOTABLE_LOSS = 0.1


@dataclass(frozen=True)
class ExposureTable:
    """People with every value, sorted by ID. `blocks` has each usable covariate's terms, as (terms, people), and
    `left_out` the reason for each other one. `missing` counts the rows without a value, by column."""

    samples: dict[str, np.ndarray]
    exposure: np.ndarray
    outcome: np.ndarray
    blocks: dict[str, np.ndarray]
    left_out: dict[str, str]
    missing: dict[str, int]
    n_rows: int

    @property
    def n(self) -> int:
        return len(self.exposure)


def read_study(
    pheno: Any, exposure: str, outcome: str, names: Sequence[str], categorical: Sequence[str], form: TableFormat
) -> ExposureTable:
    table = read_table(pheno, table_options(form), [exposure, outcome, *names] if names else None)
    traits = [_binary(table, exposure, "exposure"), _binary(table, outcome, "outcome")]
    names = names or _other_columns(table, exposure, outcome)
    _check_names(table, [exposure, outcome], names, categorical, form)
    covariates = [_covariate(table, name, name in categorical) for name in names]
    missing = {trait.name: int(np.isnan(trait.values).sum()) for trait in traits}
    missing |= {covariate.name: int(np.isnan(covariate.values).sum()) for covariate in covariates}

    left_out = {covariate.name: reason for covariate in covariates if (reason := _useless(covariate))}
    covariates = [covariate for covariate in covariates if covariate.name not in left_out]
    samples, order = _sorted_samples(table)
    rows = order[_complete_rows([*traits, *covariates], missing)[order]]
    for trait in traits:
        _check_groups(table, trait.name, trait.values[rows])
    exposed, affected = (trait.values[rows] for trait in traits)
    blocks, unusable = _blocks_of(covariates, rows, min(term_limit(exposed), term_limit(affected)))
    left_out |= unusable
    reasons = _shortened([f"{name!r} ({reason})" for name, reason in left_out.items()])
    if not blocks:
        raise AnalysisError(f"{table.description}: no covariate can be used: {reasons}.")
    if left_out:
        log.warning("Covariates left out, and so not adjusted for: %s.", reasons)
    samples = {name: ids[rows] for name, ids in samples.items()}
    return ExposureTable(samples, exposed, affected, blocks, left_out, missing, len(table))


def _binary(table: Table, name: str, role: str) -> Trait:
    """No kind is declared to the reader, which would then take 0, 1 and 2 for PLINK's missing, control and case."""
    try:
        trait = table.trait(name)
    except InputError as error:
        problem, hint, _ = str(error).replace("Give --binary", "--quantitative").partition("--quantitative")
        if not hint:
            raise
        raise InputError(
            f"{problem.rpartition('. ')[0]}. The {role} must have two values: name the one that means yes with "
            f"--case-value {name}=VALUE, and any that mean missing with --missing {name}=VALUE."
        ) from None
    if trait.kind != "binary":
        raise InputError(f"{table.description}: the {role} must be binary, but {name!r} has {trait.coding}.")
    log.info("The %s is %r: %s.", role, name, trait.coding)
    return trait


def _covariate(table: Table, name: str, categorical: bool) -> Covariate:
    if missing_texts(table.text(name), name, table.options).all():
        return Covariate(name, np.full(len(table), np.nan))
    return table.covariate(name, categorical)


def _useless(covariate: Covariate) -> str | None:
    """Why a column is of no use whoever is analysed. Its blanks then cost no people."""
    distinct = len(np.unique(covariate.values[~np.isnan(covariate.values)]))
    if distinct < 2:
        return "constant" if distinct else "empty"
    return f"{distinct:,} categories" if covariate.levels and distinct > _MAX_CATEGORIES else None


def _other_columns(table: Table, exposure: str, outcome: str) -> list[str]:
    names = [name for name in table.covariate_columns() if name not in (exposure, outcome)]
    if skipped := [name for name in table.value_columns if name not in (exposure, outcome, *names)]:
        log.warning("Not used as covariates, unless --covariates names them: %s.", listed(skipped))
    if not names:
        raise InputError(f"{table.description}: it has no column of covariates.")
    log.info(
        "No --covariates given, so all %d other columns are used: %s. None may be a consequence of the exposure or "
        "the outcome.",
        *(len(names), listed(names, 20)),
    )
    return names


def _check_names(
    table: Table, traits: list[str], names: Sequence[str], categorical: Sequence[str], form: TableFormat
) -> None:
    if len(names) > MAX_COVARIATES:
        raise InputError(
            f"{table.description}: {len(names):,} covariates are more than the limit of {MAX_COVARIATES:,}. Choose "
            "fewer with --covariates."
        )
    for name in (name for name in traits if name in names):
        raise InputError(f"--covariates names {name!r}, which is the exposure or the outcome.")
    options = [("--categorical", categorical, names)]
    for option, entries, columns in (
        ("--missing", form.missing, [*traits, *names]),
        ("--case-value", form.case_value, traits),
    ):
        options.append((option, [str(entry).rpartition("=")[0] for entry in entries], columns))
    for option, named, allowed in options:
        if stray := [name for name in named if name and name not in allowed]:
            raise InputError(f"{option} names {listed(stray)}, which it does not apply to in this analysis.")


def _sorted_samples(table: Table) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The ID columns, and the order that makes results the same for any order of the rows."""
    samples = tabled_samples(table)
    rows_of_samples(samples, table)  # Refuses a repeated person.
    return {"FID": samples.family_id, "IID": samples.id}, np.lexsort((samples.family_id, samples.id))


def _complete_rows(columns: Sequence[Trait | Covariate], missing: dict[str, int]) -> np.ndarray:
    complete = ~np.any([np.isnan(column.values) for column in columns], axis=0)
    if lost := np.count_nonzero(~complete):
        gappy = sorted((column.name for column in columns if missing[column.name]), key=lambda name: -missing[name])
        log.log(
            logging.WARNING if lost > _NOTABLE_LOSS * len(complete) else logging.INFO,
            "%s of %s people are left out for missing values: %s.",
            *(f"{lost:,}", f"{len(complete):,}", _shortened([f"{missing[name]:,} in {name!r}" for name in gappy])),
        )
    return complete


def _check_groups(table: Table, name: str, values: np.ndarray) -> None:
    if min(ones := int(values.sum()), len(values) - ones) < _SMALLEST_GROUP:
        remedy = " Impute missing covariates, or choose fewer with --covariates." if len(values) < len(table) else ""
        raise AnalysisError(
            f"{table.description}: of the {len(values):,} people with no missing value, {ones:,} have {name!r} and "
            f"{len(values) - ones:,} do not. At least {_SMALLEST_GROUP} of each are needed.{remedy}"
        )


def _blocks_of(
    covariates: Sequence[Covariate], rows: np.ndarray, most_terms: int
) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The terms of the usable covariates, and why the others are not."""
    blocks, reasons = {}, {}
    first_with: dict[bytes, str] = {}
    for covariate in covariates:
        name, terms = covariate.name, _terms_of(covariate.values[rows], covariate.levels is not None)
        if len(terms) == 0:
            reasons[name] = "constant"
        elif len(terms) > most_terms:
            reasons[name] = f"{len(terms) + 1} categories, too many for the sample"
        elif (twin := first_with.setdefault(_shape_of(terms), name)) != name:
            reasons[name] = f"duplicate of {twin}"
        else:
            blocks[name] = terms
    return blocks, reasons


def _terms_of(values: np.ndarray, categorical: bool) -> np.ndarray:
    """Centred indicators of categories or of two values, else standard scores. The labels make no difference."""
    distinct, first, counts = np.unique(values, return_index=True, return_counts=True)
    if categorical or len(distinct) <= 2:
        indicators = values == distinct[np.lexsort((first, -counts))[1:], None]
        return indicators - indicators.mean(axis=1, keepdims=True)
    values = values / np.abs(values).max()
    return ((values - values.mean()) / values.std())[None]


def _shape_of(terms: np.ndarray) -> bytes:
    """The same for covariates that differ only in units, origin or sign."""
    steps = np.rint(terms * 1e6).astype(np.int64)
    return max(steps.tobytes(), (-steps).tobytes())


def _shortened(items: list[str], limit: int = 8) -> str:
    return ", ".join(items[:limit]) + (f" and {len(items) - limit:,} more columns" if len(items) > limit else "")
