"""Read the study, run the method, write the results. `bcmap.api` documents it."""

import logging
from dataclasses import replace
from typing import Any

from bcmap.heritability import he, reml
from bcmap.heritability.options import Heritability
from bcmap.heritability.problem import Estimate, TraitData
from bcmap.heritability.relatedness import KinshipSource
from bcmap.heritability.scales import on_liability_scale
from bcmap.heritability.study import Inputs
from bcmap.heritability.summary import document_of, text_of
from bcmap.options import Path, Resources, describe
from bcmap.results.estimates import EstimateFiles, table_of
from bcmap.runtime.executor import executor_for
from bcmap.runtime.logs import recorded_warnings
from bcmap_storage.locations import locate

log = logging.getLogger("bcmap")


def heritability_command(options: Heritability, out: Path, resources: Resources, *, overwrite: bool) -> dict[str, Any]:
    files = EstimateFiles(locate(out), "heritability", (".txt", "_samples.tsv", "_variants.tsv"))
    default_store = files.root / "heritability_genotypes.zarr"
    with files.logged(), executor_for(resources) as executor, recorded_warnings() as warnings:
        log.debug("Heritability: %s", describe(options))
        study = Inputs.read(options, default_store, executor)
        key = files.claim([options.method, study.fingerprint], overwrite=overwrite)
        estimate = _estimate(options.method, study.problem, KinshipSource(study, options, default_store, executor))
        if study.problem.binary and estimate.scale == "observed":
            estimate = on_liability_scale(options.method, study.problem, estimate)
        if estimate.h2 < 0 or estimate.h2 > 1:
            log.warning("The estimate %.3f is outside 0 to 1: it is noisy, or the model does not hold.", estimate.h2)
        document = document_of(options.method, study, estimate) | {"warnings": list(dict.fromkeys(warnings))}
        others = {".txt": text_of(document, estimate.notes).encode()}
        if estimate.per_sample:
            samples = study.cohort.samples
            others["_samples.tsv"] = table_of({"FID": samples.family_id, "IID": samples.id, **estimate.per_sample})
        if estimate.per_variant:
            others["_variants.tsv"] = table_of(estimate.per_variant)
        return files.publish(key, document | {"options": describe(options)}, others)


def _estimate(method: str, problem: TraitData, source: KinshipSource) -> Estimate:
    if method == "reml":
        return reml.estimate(problem, source.eigen())
    if method == "he":
        return he.estimate(problem, source.matrix())
    if method == "ltmh":
        from bcmap.heritability import ltmh

        return ltmh.estimate(problem, source.families(close_only=True))
    if method == "glmm":
        from bcmap.heritability import glmm

        return glmm.estimate(problem, source.families(close_only=False))
    from bcmap.heritability import sparse_mcem

    genotypes, variants = source.genotypes(sparse_mcem.bytes_needed)
    estimate = sparse_mcem.estimate(problem, genotypes)
    places = {"chromosome": variants.contig, "base_pair_location": variants.position, "variant_id": variants.id}
    return replace(estimate, per_variant=places | estimate.per_variant)
