"""Work shrinks to the memory budget or is refused before it starts, and what is reckoned covers what is used."""

import json
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from xarray.testing import assert_allclose as assert_same_results

import bcmap
from bcmap.association import genome
from bcmap.kinship import grm, relatives
from bcmap.kinship.markers import Markers
from bcmap.null_model.memory import fit_bytes, loco_bytes
from bcmap.pipeline import fitting, planning, scanning
from bcmap.runtime.budget import PROGRAM_BYTES
from bcmap.simulation import Genome, Population, Traits, simulate_study
from bcmap_storage.genotypes import calls
from bcmap_storage.locations import locate
from tests.support.studies import PUBLISHED, SERIAL, MemorySource, analyse, random_counts


def with_room(megabytes):
    return bcmap.Resources(threads=1, memory=PROGRAM_BYTES + megabytes * 10**6)


def peak_of(function, *arguments, **options):
    """The most bytes that numpy and Python held at once for the call, and its result."""
    tracemalloc.start()
    try:
        result = function(*arguments, **options)
        return tracemalloc.get_traced_memory()[1], result
    finally:
        tracemalloc.stop()


@pytest.fixture
def fitted(study_options, tmp_path, monkeypatch):
    """A folder with a null model, and the options of its tests. A variant's results are reckoned at 100 kB."""
    monkeypatch.setattr("bcmap.report.write_report", lambda _: None)
    monkeypatch.setattr(planning, "part_variants", lambda *_: 1024)
    monkeypatch.setattr(scanning, "_result_bytes", lambda n_variants, _: 100_000 * n_variants)
    options = study_options | PUBLISHED
    tests = bcmap.Tests(sets=options.pop("sets"))
    bcmap.fit(bcmap.Model(**options), out=tmp_path / "out", resources=bcmap.Resources(threads=1))
    return tmp_path / "out", tests


def test_a_scan_shrinks_to_the_budget_and_resumes_under_a_larger_one(fitted, study_options, tmp_path, monkeypatch):
    out, tests = fitted
    expected = analyse(tmp_path / "ample", **study_options | PUBLISHED)
    scan_sets, scan_variants, sizes = genome.scan_sets, genome.scan_variants, []

    def unplugged(*_):
        raise bcmap.AnalysisError("unplugged")

    monkeypatch.setattr(genome, "scan_variants", lambda *given: sizes.append(len(given[1])) or scan_variants(*given))
    monkeypatch.setattr(genome, "scan_sets", unplugged)
    with pytest.raises(bcmap.AnalysisError, match="unplugged"):
        bcmap.scan(out, tests=tests, resources=with_room(75))
    assert sum(sizes) == 1500
    assert max(sizes) == json.loads((out / "analysis.json").read_text())["scan"]["part_variants"] == 256
    monkeypatch.setattr(genome, "scan_variants", unplugged)
    monkeypatch.setattr(genome, "scan_sets", scan_sets)
    assert_same_results(bcmap.scan(out, resources=with_room(4000)).load(), expected, rtol=1e-6)
    assert_same_results(bcmap.scan(out, resources=with_room(1)).load(), expected, rtol=1e-6)


def test_batches_of_sets_shrink_to_the_budget(fitted, study_options, tmp_path):
    out, tests = fitted
    expected = analyse(tmp_path / "ample", **study_options | PUBLISHED)
    assert_same_results(bcmap.scan(out, tests=tests, resources=with_room(75)).load(), expected, rtol=1e-6)


def test_a_set_that_cannot_fit_is_refused_before_the_variants_are_scanned(fitted, monkeypatch):
    out, tests = fitted
    monkeypatch.setattr("bcmap.pipeline.set_scanning.task_bytes", lambda *_: 10**9)
    with pytest.raises(bcmap.AnalysisError, match=r"the set 'wide' of 300 variants needs about 1\.4 GB.*--extract"):
        bcmap.scan(out, tests=tests, resources=with_room(500))
    assert not (out / "work").exists()


@pytest.mark.parametrize("encoding", ["packed", "dosage"])
def test_the_matrix_of_a_few_samples_of_a_large_store_takes_little_memory(tmp_path, encoding):
    counts = np.tile(random_counts(1100, 101, encoding=encoding).astype(np.float32), 200)
    store, samples = MemorySource.of(counts, encoding).stored(tmp_path / "store"), np.arange(20_199, 0, -400)
    markers = Markers.of(store)
    grm.compute_grm(store, markers, samples[:2], locate(tmp_path / "compiled"), SERIAL)
    peak, matrix = peak_of(grm.compute_grm, store, markers, samples, locate(tmp_path / "cache"), SERIAL)
    assert peak < grm._tile_bytes(store, grm._ranges(store, np.sort(samples))) < 10**7
    stored = calls.to_float(calls.from_float(counts[markers.rows][:, samples], encoding), len(samples))
    standardised = np.nan_to_num((stored - 2 * markers.frequency[:, None]) * markers.scale[:, None])
    assert_allclose(matrix, standardised.T @ standardised / len(markers), atol=2e-6)


def test_the_search_of_a_matrix_stays_within_its_reckoning_or_is_refused(study_options, tmp_path):
    genotypes = np.random.default_rng(0).standard_normal((1500, 2000))
    peak, _ = peak_of(lambda: relatives.from_matrix(genotypes @ genotypes.T / 2000, None))
    assert peak < relatives.matrix_search_bytes(1500)
    options = {name: value for name, value in study_options.items() if name != "sets"}
    with pytest.raises(bcmap.AnalysisError, match="ancestry and relatives of 336 samples needs"):
        bcmap.fit(bcmap.Model(**options, kinship_model="sparse"), out=tmp_path, resources=with_room(2))


@pytest.mark.parametrize(("kinship_model", "n_covariates"), [("split", 2), ("sparse", 50)])
def test_the_reckoning_of_a_fit_covers_many_traits(tmp_path, monkeypatch, kinship_model, n_covariates):
    traits = Traits(kinds=("quantitative",) * 16, n_covariates=n_covariates)
    study = simulate_study(Population(n_samples=480), Genome(n_variants=2200, n_chromosomes=22), traits)
    study.write(tmp_path)
    names = {"traits": traits.trait_names, "covariates": traits.covariate_names}
    model = bcmap.Model(genotypes=tmp_path / "study.bed", pheno=study.phenotypes, kinship_model=kinship_model, **names)
    bcmap.fit(replace(model, traits=traits.trait_names[:2]), out=tmp_path / "compiled", resources=with_room(4000))
    score_model, seen = fitting.score_model, []

    def measured(cohort, *arguments):
        peak, parts = peak_of(score_model, cohort, *arguments)
        seen.append((cohort, peak))
        return parts

    monkeypatch.setattr(fitting, "score_model", measured)
    bcmap.fit(model, out=tmp_path / "out", resources=with_room(4000))
    [(cohort, peak)] = seen
    reckoned = fit_bytes(cohort, "fast") + (loco_bytes(cohort) if kinship_model == "split" else 0)
    assert reckoned / 2 < peak < reckoned
    assert fit_bytes(cohort, "full") > fit_bytes(cohort, "fast")
    with pytest.raises(bcmap.AnalysisError, match="Raise --memory"):
        bcmap.fit(model, out=tmp_path / "refused", resources=with_room(peak // 10**6))
    assert not (tmp_path / "refused").exists()
