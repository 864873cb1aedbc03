"""Analysing again after an append does only the new work, and ends where a fresh analysis would."""

import logging

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import bcmap
from bcmap.kinship import grm, models, relatives, screen
from bcmap.kinship.drift import report_drift
from bcmap.kinship.markers import Markers
from bcmap.kinship.models import KinshipBuilder
from bcmap.traits import FAMILIES
from bcmap_storage.locations import locate
from bcmap_storage.store.append import Addition, append
from tests.support.studies import SERIAL, MemorySource, analyse, random_counts


def add(store, source=None, **changes):
    return append(store.root, Addition(source, **changes), SERIAL)


def spy(monkeypatch, module, name):
    """The arguments and the result of each call."""
    function, seen = getattr(module, name), []

    def wrapper(*arguments):
        seen.append((arguments, function(*arguments)))
        return seen[-1][1]

    monkeypatch.setattr(module, name, wrapper)
    return seen


@pytest.fixture(autouse=True)
def _log_everything(caplog):
    caplog.set_level(logging.INFO, "bcmap")


def test_only_new_by_all_blocks_are_computed_with_the_frozen_frequencies(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(grm, "TILE_SAMPLES", 50)
    whole, tiles = MemorySource.of(random_counts(700, 172)), spy(monkeypatch, grm, "_compute_tile")
    store, cache = whole.take_samples(np.arange(149)).stored(tmp_path / "store"), locate(tmp_path / "cache")
    grm.compute_grm(store, Markers.of(store), np.arange(149), cache, SERIAL)
    tiles.clear()
    store, samples = add(store, whole.take_samples(np.arange(149, 172))), np.arange(171, 2, -1)
    matrix = grm.compute_grm(store, Markers.of(store), samples, cache, SERIAL)
    assert [arguments[1][0].samples[0] for arguments, _ in tiles] == [149] * 4
    assert "Reusing 6 of the relationship matrix's 10 blocks" in caplog.text
    frequency = np.nanmean(whole.counts[:, :149], axis=1, keepdims=True) / 2
    common = np.abs(frequency[:, 0] - 0.5) < 0.45 - 1e-9
    counts, frequency = whole.counts[common][:, samples], frequency[common]
    standardised = np.nan_to_num((counts - 2 * frequency) / np.sqrt(2 * frequency * (1 - frequency)))
    assert_allclose(matrix, standardised.T @ standardised / common.sum(), atol=2e-6)


@settings(max_examples=15)
@given(st.lists(st.integers(1, 6), min_size=2, max_size=12), st.integers(0, 999))
def test_only_changed_families_are_decomposed_again(tmp_path_factory, sizes, seed):
    rng, cache = np.random.default_rng(seed), locate(tmp_path_factory.mktemp("families"))
    *kept, before, after = (np.cov(rng.standard_normal((size, 20))).reshape(size, size) for size in [*sizes, 3, 4])
    relatives.family_eigen(sparse.csr_array(sparse.block_diag([*kept, before])), cache)
    matrix = sparse.csr_array(sparse.block_diag([after, *kept[::-1]]))
    with pytest.MonkeyPatch.context() as patch:
        decomposed = spy(patch, np.linalg, "eigh")
        eigen = relatives.family_eigen(matrix, cache)[0]
    assert [stack.shape for (stack,), _ in decomposed if stack.size and stack.shape[1] > 1] == [(1, 4, 4)]
    assert_allclose(eigen.times(np.eye(matrix.shape[0])), matrix.toarray(), atol=1e-12)
    assert_array_equal(eigen.values, relatives.family_eigen(matrix)[0].values)


def test_drift_and_absent_markers_are_reported_until_a_refresh(tmp_path, caplog):
    def report(store):
        caplog.clear()
        report_drift(store, Markers.of(store))
        return caplog.text

    counts = random_counts(300, 700, missing=0)
    whole = MemorySource.of(np.hstack([counts[:, :420], np.roll(counts[:, 420:], 1, axis=0)]))
    store = add(whole.take_samples(np.arange(400)).stored(tmp_path), whole.take_samples(np.arange(400, 420)))
    assert "Reusing the markers and allele frequencies of the first 400 samples" in report(store)
    store = add(store, whole.take_samples(np.arange(420, 700)).take_variants(np.arange(150)))
    assert "frequencies have drifted" in report(store)
    assert "Batch 3 has calls at only" in report(store)
    assert report(add(store, refresh_frequencies=True)) == ""


@pytest.fixture
def grown(study, tmp_path):
    """A function that analyses a store of 319 of the study's people, and one that appends the other 17."""
    store = study.source.take_samples(np.arange(319)).stored(tmp_path / "store")
    options = {"genotypes": str(store.root), "pheno": study.phenotypes, "covariates": study.covariates, "chr": "1"}

    def run(out, **changes):
        return analyse(tmp_path / out, **options | {"traits": study.traits} | changes)

    return run, lambda **changes: add(store, study.source.take_samples(np.arange(319, 336)), **changes)


@pytest.mark.parametrize("model", ["single", "split", "sparse"])
def test_a_warm_start_ends_at_the_estimates_of_a_fresh_analysis(grown, tmp_path, caplog, model):
    run, grow = grown
    run("before", kinship_model=model)
    grow()
    warm = run("warm", kinship_model=model)
    assert "starts from its coefficients from before the append" in (tmp_path / "warm" / "bcmap.log").read_text()
    (tmp_path / "store" / "derived").rename(tmp_path / "unused")
    caplog.clear()
    fresh = run("fresh", kinship_model=model)
    assert "before the append" not in caplog.text
    assert_allclose(warm["neg_log_10_p_value"], fresh["neg_log_10_p_value"], atol=1e-4)
    estimates = [bcmap.open_null_model(tmp_path / out)["heritability"] for out in ("warm", "fresh")]
    assert_allclose(*estimates, atol=1e-7)


def test_a_start_that_no_longer_fits_is_not_used(study, grown, monkeypatch, caplog):
    (run, grow), trait = grown, study.traits[0]
    run("before", traits=[trait], kinship_model="sparse")
    grow()
    fits = spy(monkeypatch, FAMILIES["binary"], "fit")
    run(
        "after",
        traits=[trait],
        kinship_model="sparse",
        pheno=study.phenotypes.assign(**{trait: 1 - study.phenotypes[trait]}),
    )
    assert [arguments[3] for arguments, _ in fits] == [None]
    assert "no longer fit" in caplog.text


def test_with_refreshed_frequencies_the_results_are_those_of_one_import(study, grown, tmp_path):
    run, grow = grown
    grow(refresh_frequencies=True)
    single = run("single", genotypes=str(study.source.stored(tmp_path / "whole").root))
    assert_allclose(run("appended")["neg_log_10_p_value"], single["neg_log_10_p_value"], atol=1e-3)


def test_new_traits_on_the_same_samples_reuse_everything_before_the_fit(study, grown, monkeypatch, caplog):
    run, grow = grown
    grow()
    table = study.phenotypes.fillna(0)
    run("first", pheno=table, traits=study.traits[:1])
    work = [
        spy(monkeypatch, *step) for step in [(grm, "_compute_tile"), (models, "from_matrix"), (models, "double_centre")]
    ]
    caplog.clear()
    run("second", pheno=table, traits=study.traits[1:])
    assert work == [[], [], []]
    for reused in ("relatives and ancestry", "decompositions of", "relationship matrix's eigendecomposition"):
        assert f"Reusing the {reused}" in caplog.text


def test_the_screen_s_warning_is_repeated_whenever_its_pairs_are_reused(study, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(models, "_MATRIX_SAMPLES", 0)
    monkeypatch.setattr(screen, "_MAX_CANDIDATES_PER_PERSON", 1)
    tasks = spy(monkeypatch, screen, "_screen_samples")

    def warnings(store):
        caplog.clear()
        tasks.clear()
        KinshipBuilder(store, np.arange(store.n_samples), store.root / "derived", SERIAL).build("sparse")
        return [message.split("Consider ")[1][:13] for message in caplog.messages if "Very many pairs" in message]

    store = study.source.take_samples(np.arange(320)).stored(tmp_path)
    assert warnings(store) == warnings(store) == ["--kinship."]
    assert not tasks
    store = add(store, study.source.take_samples(np.arange(320, 336)))
    assert warnings(store) == warnings(store) == ["--kinship."]
