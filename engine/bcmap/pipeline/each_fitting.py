"""The fit under --each: a task for each trait, which fits it on its own people and writes its model."""

import logging
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bcmap.cohort.assembly import Cohort
from bcmap.cohort.many_traits import ManyTraits
from bcmap.errors import AnalysisError, StoreError
from bcmap.kinship.eigen import DENSE_BYTES_PER_ENTRY
from bcmap.null_model.data import standardised_covariates
from bcmap.null_model.fit import fit_null_model
from bcmap.null_model.memory import fit_bytes, loco_bytes
from bcmap.null_model.score_model import marginal_model, working_traits
from bcmap.null_model.summary import summarise
from bcmap.polygenic.base import PolygenicModel
from bcmap.polygenic.restricted import restricted
from bcmap.runtime.budget import return_freed_memory
from bcmap.runtime.executor import Executor, InTask
from bcmap.runtime.logs import captured
from bcmap.scoring.each import SharedModel
from bcmap.scoring.model import SparseRows
from bcmap.scoring.saved import load_trait, save_model, save_trait, trait_location
from bcmap.tails.descent import allele_clusters
from bcmap_storage.locations import Location
from bcmap_storage.tables import Trait
from bcmap_storage.text.lines import listed
from bcmap_storage.zarr_io.arrays import read_json, write_json

log = logging.getLogger("bcmap")

_LISTED = (
    "traits",
    "trait_types",
    "n_per_trait",
    "cases",
    "heritability",
    "heritability_standard_error",
    "heritability_on_boundary",
    "residual_variance",
)
_NAMED = "coefficients", "coefficient_standard_errors", "trait_details", "predictor"
_COMMON = "model", "kinship_model", "kinship", "estimator", "covariates", "sample_flow"

Summary = dict[str, Any]


@dataclass(frozen=True)
class _Job:
    cohort: Cohort
    polygenic: PolygenicModel
    shared: SharedModel
    by_rank: bool
    folder: Location


def fit_each(
    traits: ManyTraits,
    cohort: Cohort,
    polygenic: PolygenicModel,
    contigs: list[str],
    folder: Location,
    executor: Executor,
) -> Summary:
    """Save the models, and return what `null_model.json` says of them. Those of an interrupted fit are kept."""
    kinship, covariates, (left_out, groups) = (
        polygenic.kinship,
        standardised_covariates(cohort)[0],
        polygenic.loco_contigs(contigs),
    )
    (clusters, rates), n = allele_clusters(kinship.relatives), len(covariates)
    relatives = SparseRows.of(kinship.relatives)
    shared = SharedModel(cohort.samples, covariates, relatives, SparseRows.of(clusters), rates, left_out, groups + 1)
    executor = executor.holding(traits.batch_bytes + covariates.nbytes)
    job = _Job(
        cohort,
        replace(polygenic, executor=InTask(1, executor.budget)),
        shared,
        traits.model.inverse_normal,
        folder,
    )
    size = 2 * fit_bytes(cohort, "fast") + (loco_bytes(cohort) if polygenic.n_groups else 0) + polygenic.task_bytes
    size += DENSE_BYTES_PER_ENTRY * n * n * (kinship.model in ("single", "split"))
    numbers, found = {name: number for number, name in enumerate(traits.model.traits)}, list[Summary]()
    for batch, _ in traits.batches(list(traits.keys)):
        items = [(numbers[trait.name], trait) for trait in batch]
        # The first is alone, since it may compute for all what the polygenic model needs of the genotypes.
        for part in (items,) if found else (items[:1], items[1:]):
            found += executor.map("Fitting traits", _fit_trait, job, part, size)
        return_freed_memory()
        log.info("%s of %s traits are done.", f"{len(found):,}", f"{len(traits.keys):,}")
    skipped = traits.skipped | {one["traits"][0]: one["error"] for one in found if "error" in one}
    skipped, fitted = (
        dict(sorted(skipped.items(), key=lambda item: numbers[item[0]])),
        [one for one in found if "error" not in one],
    )
    if not fitted:
        raise AnalysisError(f"No trait could be fitted. {next(iter(skipped.values()))}")
    save_model(shared, folder)
    _warn(fitted, skipped)
    if updated := sum("updated" in facts for one in fitted for facts in one["predictor"].values()):
        log.info("Reusing the predictor's earlier priors and effects for %s traits.", f"{updated:,}")
    log.info("Null models fitted for %s traits.", f"{len(fitted):,}")
    summary: Summary = {"each": True, "n": n} | {key: fitted[0][key] for key in _COMMON}
    summary |= {key: [one[key][0] for one in fitted] for key in _LISTED}
    summary |= {key: {name: value for one in fitted for name, value in one.get(key, {}).items()} for key in _NAMED}
    summary["trait_warnings"] = [[text for _, text in one["warnings"]] for one in fitted]
    return summary | {"trait_numbers": [numbers[name] for name in summary["traits"]], "skipped": skipped}


def _fit_trait(job: _Job, item: tuple[int, Trait]) -> Summary:
    (number, trait), work = item, job.polygenic.work / str(item[0])
    with suppress(StoreError):  # Absent or damaged.
        summary = read_json(work / "summary.json")
        load_trait(trait_location(job.folder, number))
        return summary
    with captured() as records:
        try:
            cohort, members = job.cohort.of_trait(trait, job.by_rank)
            polygenic = restricted(replace(job.polygenic, work=work / "predictor"), members)
            fit = fit_null_model(cohort, polygenic.kinship.polygenic, "fast", None, polygenic.kinship.families)
            predictions = polygenic.predict(working_traits(fit))
            model = marginal_model(polygenic, fit, predictions, job.shared, members)
        except (AnalysisError, np.linalg.LinAlgError) as error:
            return {"traits": [trait.name], "error": str(error)}
    summary = summarise(cohort, polygenic.kinship, fit, "fast")
    facts = [{"used": one.offsets is not None} | one.facts for one in predictions]
    summary["predictor"] = dict(zip([trait.name], facts, strict=False))
    summary["warnings"] = [(str(one.msg), one.getMessage()) for one in records if one.levelno >= logging.WARNING]
    save_trait(model, trait_location(job.folder, number))
    write_json(work / "summary.json", summary)
    (work / "predictor").delete()
    return summary


def _warn(fitted: list[Summary], skipped: dict[str, str]) -> None:
    """Once for each kind of warning, however many traits have it."""
    kinds: dict[str, dict[str, str]] = defaultdict(dict)
    for one in fitted:
        for kind, text in one["warnings"]:
            kinds[kind][one["traits"][0]] = text
    for texts in kinds.values():
        first, *others = texts
        log.warning(
            "%s: %s%s",
            first,
            texts[first],
            f" The like holds for {len(others):,} more: {listed(others, 5)}." * bool(others),
        )
    if skipped:
        causes = " ".join(f"{name}: {cause}" for name, cause in list(skipped.items())[:3])
        log.warning(
            "%s traits cannot be fitted and are skipped; null_model.json has them all. %s", f"{len(skipped):,}", causes
        )
