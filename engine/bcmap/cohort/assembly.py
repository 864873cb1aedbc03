"""The analysed samples, with their traits and covariates as matrices."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.special import ndtri

from bcmap.errors import AnalysisError, InputError
from bcmap.options import Model
from bcmap.traits import FAMILIES, TraitFamily
from bcmap_storage.sources.base import FEMALE, MALE, SEXES, Samples
from bcmap_storage.tables import Covariate, Table, Trait
from bcmap_storage.text.lists import listed_samples

log = logging.getLogger("bcmap")

MIN_SAMPLES = 10
MAX_LEVELS = 1000
_NAME_OF_SEX = re.compile(r"(?<![a-z])(?:is|genetic)?(sex|gender|male|female)(?![a-z])")


@dataclass(frozen=True)
class Cohort:
    """Samples are sorted by ID, so that no result depends on their order in any file.

    `index` places them in the store. `traits` is NaN where missing. `covariates` has no intercept, and its last
    `n_genetic` columns are made from genotypes: conditioning variants and ancestry PCs. A trait that has one of
    the `responses`, under its number, has only its family's summary of that in `traits`.
    """

    samples: Samples
    index: np.ndarray
    trait_names: list[str]
    families: list[TraitFamily]
    traits: np.ndarray
    covariate_names: list[str]
    covariates: np.ndarray
    flow: list[tuple[str, int]]
    n_genetic: int = 0
    responses: dict[int, np.ndarray] = field(default_factory=dict)

    @property
    def fixed_variance(self) -> np.ndarray:
        return np.array([family.fixed_variance for family in self.families])

    def with_genetic_covariates(self, names: list[str], columns: np.ndarray) -> "Cohort":
        return replace(
            self,
            covariate_names=[*self.covariate_names, *names],
            covariates=np.column_stack([self.covariates, columns]),
            n_genetic=self.n_genetic + len(names),
        )

    def of_trait(self, trait: Trait, by_rank: bool) -> tuple["Cohort", np.ndarray]:
        """For one `trait`, whose values are in the order of the store, with those of these people who have it."""
        members, family = ~np.isnan(trait.values[self.index]), FAMILIES[trait.kind]
        values, responses = (
            _prepared(trait, self.index[members], by_rank)[:, None],
            _responses([trait], self.index[members]),
        )
        if len(values) < MIN_SAMPLES:
            raise AnalysisError(f"Trait {trait.name!r} has fewer than {MIN_SAMPLES} samples.")
        own = replace(
            self, samples=self.samples.take(members), index=self.index[members], covariates=self.covariates[members]
        )
        return replace(own, trait_names=[trait.name], families=[family], traits=values, responses=responses), members


def tabled_samples(table: Table) -> Samples:
    """A table's rows as the samples, for an analysis without genotypes."""
    families = table.sample_id if table.family_id is None else table.family_id
    return Samples(table.sample_id, families, np.zeros(len(table), np.int8))


def assemble(
    model: Model,
    samples: Samples,
    traits: list[Trait],
    covariates: list[Covariate],
    withdrawn: np.ndarray | None = None,
    quality: Sequence[tuple[str, np.ndarray]] = (),
    source: str = "Genotyped",
) -> Cohort:
    """`source` names the first step of the sample flow. `quality` has further ones, with the samples that pass."""
    values = np.column_stack([trait.values for trait in traits])
    steps = []
    if withdrawn is not None and len(withdrawn):
        steps.append(("Not withdrawn", ~np.isin(np.arange(len(samples)), withdrawn)))
    if model.keep is not None:
        steps.append(("Listed in --keep", listed_samples(model.keep, samples, model.encoding)))
    if model.remove is not None:
        steps.append(("Not listed in --remove", ~listed_samples(model.remove, samples, model.encoding)))
    steps.append(("With at least one trait", ~np.isnan(values).all(axis=1)))
    if model.complete_cases:
        steps.append(("With every trait", ~np.isnan(values).any(axis=1)))
    if covariates:
        steps.append(("With every covariate", ~np.any([np.isnan(column.values) for column in covariates], axis=0)))
    steps += [(step, np.isin(np.arange(len(samples)), passing)) for step, passing in quality]
    chosen, flow = np.ones(len(samples), bool), [(source, len(samples))]
    for step, passes in steps:
        chosen &= passes
        flow.append((step, int(chosen.sum())))
    account = "; ".join(f"{step[0].lower()}{step[1:]} {count:,}" for step, count in flow)
    if chosen.sum() < MIN_SAMPLES:
        raise AnalysisError(f"Fewer than {MIN_SAMPLES} samples are left to analyse: {account}.")
    log.info("Samples: %s.", account)

    index = np.flatnonzero(chosen)
    keys = pa.table({"id": samples.id[index], "family": samples.family_id[index]})
    index = index[pc.sort_indices(keys, [("id", "ascending"), ("family", "ascending")]).to_numpy()]
    values, families = values[index], [FAMILIES[trait.kind] for trait in traits]
    for trait, column in zip(traits, values.T, strict=True):
        column[~np.isnan(column)] = _prepared(trait, index[~np.isnan(column)], model.inverse_normal)
    coded = [entry for column in covariates for entry in _code(column, index)]
    matrix = np.column_stack([np.empty((len(index), 0)), *(column for _, column in coded)])
    return Cohort(
        _with_sex(samples, covariates).take(index),
        index,
        [trait.name for trait in traits],
        families,
        values,
        [name for name, _ in coded],
        matrix,
        flow,
        responses=_responses(traits, index),
    )


def _with_sex(samples: Samples, covariates: list[Covariate]) -> Samples:
    """A covariate stands in where the genotype files give no sex."""
    for covariate in covariates:
        if sexes := _sexes_of(covariate):
            given = np.select([covariate.values == value for value in sexes], list(sexes.values()))
            return replace(samples, sex=np.where(samples.sex > 0, samples.sex, given).astype(np.int8))
    return samples


def _sexes_of(covariate: Covariate) -> dict[float, int]:
    """The sex of each value, if the levels spell them out, or if they are 1 and 2, or 0 and 1, under a name for sex.

    1 is male for PLINK and for UK Biobank. The scan of X checks that against the calls.
    """
    levels = {float(code): level.lower() for code, level in enumerate(covariate.levels or ())}
    if sorted(levels.values()) in (["f", "m"], ["female", "male"]):
        return {code: SEXES[level] for code, level in levels.items()}
    if not (named := _NAME_OF_SEX.search(covariate.name.lower())):
        return {}
    levels = levels or {value: f"{value:g}" for value in np.unique(covariate.values).tolist() if not np.isnan(value)}
    if sorted(levels.values()) == ["0", "1", "2"]:  # As in a .fam, where 0 is unknown.
        return {value: SEXES.get(level, 0) for value, level in levels.items()}
    if sorted(levels.values()) not in (["1", "2"], ["0", "1"]):
        return {}
    return {value: MALE if (level == "1") != (named[1] == "female") else FEMALE for value, level in levels.items()}


def inverse_normal(values: np.ndarray) -> np.ndarray:
    """Normal quantiles of the ranks with Blom's offset of 3/8. Ties share their mean rank."""
    _, group, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return ndtri((ranks[group] - 0.375) / (len(values) + 0.25))


def _responses(traits: list[Trait], index: np.ndarray) -> dict[int, np.ndarray]:
    return {a: trait.response[index] for a, trait in enumerate(traits) if trait.response is not None}


def _prepared(trait: Trait, index: np.ndarray, by_rank: bool) -> np.ndarray:
    name, family = trait.name, FAMILIES[trait.kind]
    if not len(response := (trait.values if trait.response is None else trait.response)[index]):
        raise AnalysisError(f"Trait {name!r} is missing for every analysed sample.")
    family.check(name, response)
    if np.ptp(values := family.summary(response)) <= 1e-12 * (trait.response is not None):
        raise AnalysisError(f"Trait {name!r} has a single value among its {len(values):,} analysed samples.")
    return inverse_normal(values) if by_rank and not family.fixed_variance else values


def _code(covariate: Covariate, index: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """A number as it is; a category as one 0/1 column for each level present but the first."""
    values = covariate.values[index]
    if covariate.levels is None:
        return [(covariate.name, values)]
    present = np.unique(values).astype(int)
    if len(present) > min(MAX_LEVELS, len(values) // 2):
        raise InputError(
            f"Covariate {covariate.name!r} has {len(present):,} different values among {len(values):,} samples. "
            f"A categorical covariate may have at most {MAX_LEVELS:,}, and one for every two samples."
        )
    if len(present) == 1:
        return [(covariate.name, np.zeros(len(values)))]
    reference = covariate.levels[present[0]]
    log.info("Covariate %r has %d levels; %r is the reference.", covariate.name, len(present), reference)
    return [(f"{covariate.name}={covariate.levels[code]}", (values == code).astype(float)) for code in present[1:]]
