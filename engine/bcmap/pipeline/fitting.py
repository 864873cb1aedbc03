"""The fit stage: samples, kinship, null model."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from bcmap.cohort.assembly import Cohort, assemble
from bcmap.cohort.columns import read_columns, with_patterns_expanded
from bcmap.cohort.condition import Conditioning
from bcmap.cohort.genotypes import Genotypes, cache_for, warn_of_later_withdrawals
from bcmap.cohort.many_traits import ManyTraits
from bcmap.cohort.quality import quality_steps
from bcmap.cohort.species import species_record, with_species
from bcmap.errors import AnalysisError, InputError
from bcmap.kinship.eigen import Matrix, arrays_of
from bcmap.kinship.models import KinshipBuilder, choose_model, require_dense
from bcmap.liability.checks import check_trait
from bcmap.liability.fit import fit_liability
from bcmap.liability.outputs import liability_score_model, liability_summary
from bcmap.null_model.data import check_designs
from bcmap.null_model.fit import NullFit, fit_null_model
from bcmap.null_model.memory import fit_bytes, loco_bytes
from bcmap.null_model.score_model import score_model, working_traits
from bcmap.null_model.summary import summarise, summarise_predictions
from bcmap.null_model.warm_start import StartFiles
from bcmap.options import Model, Tests, describe, files_of, several
from bcmap.pipeline.each_fitting import fit_each
from bcmap.pipeline.repair import repairing, watched
from bcmap.polygenic import POLYGENIC_MODELS, PolygenicModel
from bcmap.polygenic.imported import ImportedPredictions
from bcmap.results.folder import OutputFolder, versions
from bcmap.results.predictor import write_predictor
from bcmap.results.schema import variant_fields
from bcmap.runtime.executor import Executor
from bcmap.runtime.logs import recorded_warnings
from bcmap.scoring.saved import save_model
from bcmap.selection.variants import MarkerLists
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.kinship import read_kinship
from bcmap_storage.locations import locate
from bcmap_storage.sources.base import Samples
from bcmap_storage.store.reader import Store, VariantTable
from bcmap_storage.store.removal import undoable_removal
from bcmap_storage.text.predictions import LocoPredictions, read_predictions
from bcmap_storage.zarr_io.arrays import write_json

log = logging.getLogger("bcmap")


@repairing
def fit_stage(
    model: Model,
    tests: Tests,
    folder: OutputFolder,
    executor: Executor,
    *,
    overwrite: bool,
    check_scan: Callable[[Store, bool], None] | None = None,
) -> Store:
    """Leave the null model for `model` in `folder`. All that is quick to check is checked before the import.

    `check_scan` is given the genotypes before then, and whether the folder has this fit already.
    """
    log.debug("Model: %s", describe(model))
    with recorded_warnings() as warnings, ExitStack() as stack:
        genotypes = Genotypes.open(several(model.genotypes), model, model.store_version)
        samples = genotypes.samples()
        model, default_store = with_patterns_expanded(model, genotypes.store, samples), folder.root / "genotypes.zarr"
        many = ManyTraits(model, genotypes.store, samples, executor.budget) if model.each else None
        _check_trait_names([] if many else list(model.traits))
        withdrawn = genotypes.withdrawn(default_store if model.store is None else locate(model.store))
        columns = many.survey() if many else read_columns(model, genotypes.store, samples)
        assembled = partial(assemble, model, samples, *columns, withdrawn)
        cohort = assembled()
        if model.model != "bcmap":
            check_trait(model.model, model.prevalence or 0, cohort)
        if genotypes.store is not None and model.store_version is not None:
            warn_of_later_withdrawals(genotypes.store, cohort.index)
        kinship_model, supplied = _plan_kinship(model, samples, cohort, executor)
        marker_lists = MarkerLists.read(model)
        given = None
        if model.predictions is not None:
            given = read_predictions(model.predictions, model.traits, cohort.samples, model.encoding)
        key_for = partial(_fingerprint, model, genotypes, cohort, supplied, marker_lists, given, many)
        key, earlier = key_for(kinship_model), folder.record().get("fit", {})
        if model.kinship_model == earlier.get("model", {}).get("kinship_model") == "auto" and not overwrite:
            # `auto` once chose by the memory. An analysis that it began keeps its model.
            kinship_model = next(
                (m for m in ("split", "sparse") if key_for(m) == earlier["fingerprint"]), kinship_model
            )
            key = key_for(kinship_model)
        log.debug("Fingerprints: genotypes %s, null model %s.", genotypes.fingerprint, key)
        folder.check_replaceable("fit", key, overwrite=overwrite)
        folder.check_spared(tests.sets)
        is_reused = folder.is_finished("fit") and earlier.get("fingerprint") == key
        if not (many or is_reused):
            check_designs(cohort)
        with genotypes.previewed(model.store, default_store, executor) as listed:
            preview = with_species(listed, model.autosomes)
            if check_scan is not None:
                n_warnings = len(warnings)
                check_scan(preview, is_reused)
                del warnings[n_warnings:]  # They belong to the scan, which may later be replaced.
            allowed = marker_lists.filter_for(preview.frozen().variants)
            conditioning = Conditioning.read(preview, cohort.index, list(model.condition))
            folder.accept()
            remove = stack.enter_context(undoable_removal(default_store, folder.record))
            store = genotypes.stored(model.store, default_store, executor, preview, remove)
        log.debug("Store: %s, version %d.", store.root, store.manifest.version)
        frozen = store.frozen()  # Variants that came later are no markers, and so leave the earlier work valid.
        details = {
            "store": folder.relative(store.root),
            "store_version": store.manifest.version,
            "model": describe(model),
            **species_record(store.variants),
            "tests": describe(tests) | files_of(tests),
        }
        begin = partial(folder.begin, "fit", key, details, overwrite=overwrite)
        if is_reused:
            begin()  # With --overwrite, this removes a fit by methods that have since been corrected.
        if is_reused and folder.is_finished("fit"):
            log.info("Reusing the null model in %s: its data and options are unchanged.", folder.root)
            return store
        if steps := quality_steps(model, store, cohort.index, executor) + conditioning.steps():
            candidates, cohort = cohort.index, assembled(steps)
            kept = np.flatnonzero(np.isin(candidates, cohort.index))
            supplied = None if supplied is None else supplied[np.ix_(kept, kept)]
            given = given and given.take(kept)
        del assembled, columns, samples, key_for
        cohort = conditioning.applied_to(cohort)
        cache = stack.enter_context(watched(cache_for(store, folder.root)))
        held = executor.holding(_size_of(supplied) + cohort.traits.nbytes + cohort.covariates.nbytes)
        builder = KinshipBuilder(frozen, cohort.index, cache, held, supplied, model.pcs, allowed)
        if kinship_model == "auto":
            _require_dense(kinship_model := builder.settle_auto(), cohort, held)
        kinship = builder.build(kinship_model)
        del supplied, builder
        begin()  # Only now, so that genotypes that give no kinship do not cost the folder's earlier analysis.
        names = [f"ancestry_pc{k + 1}" for k in range(kinship.ancestry.shape[1])]
        cohort = cohort.with_genetic_covariates(names, kinship.ancestry)
        _warn_of_unused_ancestry(cohort, kinship.unused_ancestry)
        log.info("Fitting the null model: %d traits, %d covariates.", len(model.traits), len(cohort.covariate_names))
        kind = POLYGENIC_MODELS[kinship.model] if given is None else partial(ImportedPredictions, given=given)
        polygenic = kind(kinship, executor, cache, (folder.root / "null_model.zarr" / "work").absolute())
        if many:
            summary = fit_each(many, cohort, polygenic, frozen.variants.contigs, folder.root.absolute(), executor)
        else:
            choices = cohort.trait_names, model.covariates, model.condition, kinship.model
            starts = StartFiles(cache / f"starts-{fingerprint(frozen.manifest.variants, choices)}", len(store.batches))
            fit = fit_null_model(cohort, kinship.polygenic, model.estimator, starts.earlier(), kinship.families)
            starts.keep(fit.data, fit.marginal)
            summary = _save_score_model(model, cohort, polygenic, fit, frozen.variants, folder)
    write_json(folder.root / "null_model.json", versions() | summary | {"warnings": list(dict.fromkeys(warnings))})
    polygenic.work.delete()
    return store


def _save_score_model(
    model: Model, cohort: Cohort, polygenic: PolygenicModel, fit: NullFit, table: VariantTable, folder: OutputFolder
) -> dict[str, Any]:
    """Returns the summary of the model that was saved."""
    summary = summarise(cohort, polygenic.kinship, fit, model.estimator)
    if model.model == "bcmap":
        predictions = polygenic.predict(working_traits(fit))
        fitted = score_model(cohort, polygenic, fit, predictions, table.contigs)
        if predictions:
            summary |= {"kinship_model": "predictor", "predictor": summarise_predictions(fit, predictions, fitted)}
        each = zip(cohort.trait_names, fit.data.trait_sd, predictions, strict=False)
        if weights := {name: sd * one.effects for name, sd, one in each if one.effects is not None}:
            assert polygenic.kinship.markers is not None
            write_predictor(folder.root, table, polygenic.kinship.markers.rows, weights)
        shares = zip(cohort.trait_names, summary["heritability"], strict=True)
        outcome = "Heritability: " + ", ".join(f"{name} {value:.3f}" for name, value in shares)
    else:
        liability = fit_liability(polygenic, fit, model.model, model.prevalence or 0, model.h2, int(model.seed or 0))
        fitted = liability_score_model(cohort, polygenic, fit, liability, table.contigs)
        summary |= liability_summary(liability)
        outcome = f"Heritability of liability: {liability.heritability.used:.3f}"
    save_model(fitted, folder.root)
    log.info("Null model fitted. %s.", outcome)
    return summary


def _warn_of_unused_ancestry(cohort: Cohort, unused: np.ndarray) -> None:
    if not unused.size:
        return
    centred = cohort.covariates - cohort.covariates.mean(axis=0)
    centred /= np.maximum(centred.std(axis=0), 1e-300)
    residuals = unused - centred @ np.linalg.lstsq(centred, unused)[0]
    if count := np.count_nonzero(residuals.var(axis=0) > 0.5):
        message = "--pcs leaves out %d ancestry PCs that the covariates do not explain, so p-values may be too small."
        log.warning(message, count)


def _check_trait_names(traits: list[str]) -> None:
    header = [field.heading for field in variant_fields(traits)]
    for name in header:
        if header.count(name) > 1:
            raise InputError(f"A trait's name would give two result columns called {name!r}. Rename the trait.")


def _plan_kinship(model: Model, samples: Samples, cohort: Cohort, executor: Executor) -> tuple[str, Matrix | None]:
    """The kinship model and the matrix of --kinship, or a refusal if the fit would exceed the budget with them."""
    if model.pcs and model.kinship_model == "single":
        raise AnalysisError("--pcs does not apply to --kinship-model single, whose matrix includes ancestry.")
    n, need = len(cohort.samples), fit_bytes(cohort, model.estimator)
    executor.budget.require(need, f"The null model of {n:,} samples", "use fewer traits or covariates")
    executor, supplied = executor.holding(need), None
    if model.kinship is not None:
        require = executor.budget.require
        supplied = read_kinship(
            model.kinship, samples, cohort.index, scale=model.kinship_scale, encoding=model.encoding, require=require
        )
    elif model.kinship_scale != "auto":
        raise InputError("--kinship-scale describes the file of --kinship, which is not given.")
    requested = "sparse" if model.model == "lt-fam" or model.predictions is not None else model.kinship_model
    chosen = choose_model(requested, n, liability=model.model != "bcmap")
    _require_dense(chosen, cohort, executor.holding(_size_of(supplied)))
    return chosen, supplied


def _require_dense(kinship_model: str, cohort: Cohort, executor: Executor) -> None:
    require_dense(
        kinship_model, len(cohort.samples), bool(np.isnan(cohort.traits).any()), loco_bytes(cohort), executor.budget
    )


def _size_of(supplied: Matrix | None) -> int:
    return 0 if supplied is None else sum(array.nbytes for array in arrays_of(supplied))


def _fingerprint(
    model: Model,
    genotypes: Genotypes,
    cohort: Cohort,
    supplied: Matrix | None,
    lists: MarkerLists,
    given: LocoPredictions | None,
    many: ManyTraits | None,
    kinship_model: str,
) -> str:
    data = (
        cohort.index,
        cohort.trait_names,
        cohort.fixed_variance,
        cohort.traits,
        cohort.covariate_names,
        cohort.covariates,
    )
    supplied_key = None if supplied is None else fingerprint(*arrays_of(supplied))
    choices = kinship_model, supplied_key, model.pcs, model.estimator, model.condition
    quality = [model.min_sample_call_rate, model.max_self_kinship]
    filters: list[Any] = [] if quality == [0, None] else [quality]
    filters += [] if lists.extract is None and lists.exclude is None else [[lists.extract, lists.exclude]]
    filters += [] if given is None else [fingerprint(given.chromosomes, list(given.values), *given.values.values())]
    filters += [] if many is None else [[*model.traits, *many.keys.values(), model.inverse_normal]]
    filters += [] if model.autosomes is None else [["autosomes", model.autosomes]]
    filters += [[cohort.families[a].name, fingerprint(response)] for a, response in cohort.responses.items()]
    liability = [] if model.model == "bcmap" else [(model.model, model.prevalence, model.h2, int(model.seed or 0))]
    return fingerprint(versions(), genotypes.fingerprint, genotypes.frequencies, *data, choices, *filters, *liability)
