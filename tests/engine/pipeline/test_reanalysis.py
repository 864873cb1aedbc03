"""The default model after an append, beside a fresh analysis."""

import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bcmap
from bcmap.kinship import models, relatives, screen
from bcmap.polygenic.predictor import stages
from bcmap.simulation import Genome, Population, simulate_study
from bcmap_storage.genotypes import calls
from bcmap_storage.locations import locate
from bcmap_storage.store.append import Addition, append
from tests.support.studies import SERIAL, MemorySource, analyse, content

FIRST, ALL, M, NULL = 2000, 2100, 2400, slice(1600, None)
TRAITS = ["level", "disease", "weak", "noise"]
PROJECTED, STARTED = "Reusing the ancestry PCs and the relatives of 2,000", "starting from its effects in"


@pytest.fixture(scope="module", autouse=True)
def _as_a_large_study():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(models, "_MATRIX_SAMPLES", 0)
        patch.setattr(models, "_SMALL_STUDY", 0)
        patch.setattr(relatives, "SUBSAMPLE", 500)
        patch.setattr(screen, "_CHUNK_SAMPLES", 768)
        yield


@dataclass(frozen=True)
class Study:
    source: MemorySource
    table: pd.DataFrame
    causal: np.ndarray
    folder: Path

    def run(self, out, **changes):
        """The results, and the log."""
        options = {"pheno": self.table, "traits": TRAITS, "covariates": "age", "jasper_below": 0} | changes
        results = analyse(self.folder / out, genotypes=str(self.folder / "store"), **options)
        return results, (self.folder / out / "bcmap.log").read_text()

    def grown(self, folder, **changes):
        """A copy with all the people."""
        shutil.copytree(self.folder / "store", folder / "store")
        append(locate(folder / "store"), Addition(self.source.take_samples(np.arange(FIRST, ALL)), **changes), SERIAL)
        return replace(self, folder=folder)

    def fresh(self, **changes):
        shutil.rmtree(self.folder / "store" / "derived")
        return self.run("fresh", **changes)[0]


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """Analysed once. Families span the batches, the populations differ in every trait, and `weak` can borrow."""
    folder, rng = tmp_path_factory.mktemp("first"), np.random.default_rng(0)
    genome = Genome(n_variants=M, n_chromosomes=6, ld=0.5, missing_rate=0.01)
    study, order = simulate_study(Population(n_samples=ALL, family_share=0.3, fst=0.02), genome), rng.permutation(ALL)
    counts = calls.to_float(study.genotypes.genotypes(0, M), ALL)
    source = MemorySource(counts, study.genotypes.samples, study.genotypes.variants(0, M)).take_samples(order)
    causal, shift = np.arange(10, 1600, 50), study.pedigree.sample_population[order]
    centred = source.counts[causal] - np.nanmean(source.counts[causal], axis=1, keepdims=True)
    genetic, noise = rng.choice([-0.25, 0.25], 32) @ np.nan_to_num(centred) + shift, rng.normal(size=(5, ALL))
    table = pd.DataFrame({"IID": source.samples.id, "age": noise[0], "noise": noise[1] + shift})
    table["level"] = np.where(rng.random(ALL) < 0.2, np.nan, 10 * genetic + 8 * noise[2] + noise[0])
    table["disease"], table["weak"] = 1 * (genetic + 0.6 * noise[3] > 1), genetic + 2.5 * noise[4]
    source.take_samples(np.arange(FIRST)).stored(folder / "store")
    (found := Study(source, table, causal, folder)).run("out")
    return found


def z_of(results):
    return (results["beta"] / results["standard_error"]).transpose("variant", "trait").values


def assert_agrees(ours, fresh, causal, z=0.2, size=0.05):
    assert np.sqrt(np.mean((z_of(ours) - z_of(fresh)) ** 2, axis=0)).max() < z
    assert np.mean(z_of(ours)[NULL] ** 2) == pytest.approx(np.mean(z_of(fresh)[NULL] ** 2), abs=0.02)
    effects = [one["beta"].sel(trait=["level", "disease"]).values[causal] for one in (ours, fresh)]
    assert np.sum(effects[0] * effects[1], axis=0) / np.sum(effects[1] ** 2, axis=0) == pytest.approx([1, 1], abs=size)
    assert np.mean(z_of(ours)[causal] ** 2) == pytest.approx(np.mean(z_of(fresh)[causal] ** 2), rel=size)


@pytest.fixture(scope="module")
def updated(first, tmp_path_factory):
    """The study, its results and its log."""
    study = first.grown(tmp_path_factory.mktemp("updated"))
    return study, *study.run("updated")


@pytest.fixture
def one_pass_only(monkeypatch):
    """A function that gives the log of an analysis up to the predictor's first pass."""

    def stop(*_):
        raise KeyboardInterrupt

    def run(study, out, **changes):
        with pytest.raises(KeyboardInterrupt):
            study.run(out, **changes)
        return (out / "bcmap.log").read_text()

    monkeypatch.setattr(stages, "one_pass", stop)
    return run


def test_an_update_takes_few_passes_and_agrees_with_a_fresh_analysis(first, updated, tmp_path):
    (study, ours, log), other = updated, first.grown(tmp_path)
    assert all(text in log for text in (PROJECTED, STARTED, "Reusing the markers' LD in 2,000 earlier"))
    assert log.count("Predictor: pass") <= 2
    facts = [bcmap.open_null_model(out).attrs["predictor"] for out in (first.folder / "out", study.folder / "updated")]
    assert facts[1]["weak"]["prior"] == facts[0]["weak"]["prior"]
    assert facts[1]["weak"]["prior"]["borrowed"] > 0
    assert [facts[1][trait]["used"] for trait in TRAITS] == [True, True, True, False]
    assert_agrees(ours, other.fresh(), first.causal)
    grams, fresh = ({path.read_bytes() for path in one.folder.glob("store/derived/gram-*/*")} for one in (study, other))
    assert fresh
    assert fresh < grams


def test_a_new_ancestry_is_analysed_afresh_and_keeps_the_level(first, tmp_path):
    rng, counts = np.random.default_rng(1), first.source.counts.copy()
    frequency = np.clip(np.nanmean(counts, axis=1, keepdims=True) / 2, 0.01, 0.99)
    counts[:, FIRST:] = rng.binomial(2, rng.beta(30 * frequency, 30 * (1 - frequency)), (M, ALL - FIRST))
    table = first.table.assign(noise=first.table["noise"] + 2 * (np.arange(ALL) >= FIRST))
    study = replace(first, source=replace(first.source, counts=counts), table=table).grown(tmp_path)
    ours, log = study.run("updated")
    assert "the new samples bring a new ancestry" in log
    assert STARTED not in log
    assert np.mean(z_of(ours)[:, -1] ** 2) == pytest.approx(1, abs=0.1)


def test_nothing_that_a_withdrawn_person_shaped_is_reused(first, tmp_path):
    (tmp_path / "gone").write_text(first.table["IID"][7])
    study = first.grown(tmp_path, withdraw=tmp_path / "gone")
    ours, log = study.run("updated")
    assert not any(text in log for text in ("Reusing the ancestry", STARTED, "markers' LD in"))
    assert_allclose(z_of(ours), z_of(study.fresh()), atol=1e-5)


def changed(table, name, rows, values):
    table = table.copy()
    table.loc[rows, name] = values
    return table


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda t: {"pheno": changed(t, "weak", [3], 0.0)}, STARTED),
        (lambda t: {"inverse_normal": True}, STARTED),
        (lambda t: {"pheno": changed(t, "weak", [3], np.nan)}, "values of 'weak' or the covariates have changed"),
        (lambda t: {"pheno": changed(t, "disease", t.index[:100], 1)}, "values of 'disease' or the covariates have"),
        (lambda t: {"pheno": t.assign(bmi=t["weak"] + 5 * t["age"]), "covariates": "bmi"}, "covariates have changed"),
        (lambda t: {"pheno": changed(t, "weak", t.index[FIRST:], np.tile([-15.0, 15], 50))}, "on 'weak' is new"),
        (lambda t: {"pheno": t[5:]}, "no fit of these traits on the same earlier people"),
    ],
    ids=[
        "one corrected",
        "ranks",
        "one erased",
        "many corrected",
        "another covariate",
        "another scale",
        "other people",
    ],
)
def test_the_predictor_starts_from_earlier_effects_only_if_they_fit(updated, tmp_path, one_pass_only, change, said):
    assert said in one_pass_only(updated[0], tmp_path / "out", **change(updated[0].table))


def test_each_trait_alone_is_updated_and_under_one_prior_agrees_closely(first, tmp_path, monkeypatch):
    monkeypatch.setattr(stages, "GRID", stages.GRID[[3]])
    monkeypatch.setattr("bcmap.polygenic.predictor.model.first_estimates", lambda *_: (0.5, -1.0))
    shutil.copytree(first.folder / "store", tmp_path / "first" / "store")
    options, study = {"each": True, "traits": TRAITS[:2]}, replace(first, folder=tmp_path / "first")
    study.run("out", **options)
    ours, log = (study := study.grown(tmp_path)).run("updated", **options)
    assert "earlier priors and effects for 2 traits" in log
    assert_agrees(ours, study.fresh(**options), first.causal, z=0.08, size=0.01)


def test_damaged_work_only_costs_time(first, updated, tmp_path):
    study = first.grown(tmp_path)
    for kind in ("screen", "gram", "pruned", "families"):
        for path in tmp_path.glob(f"store/derived/{kind}-*/**/*"):
            if path.is_file():
                path.write_bytes(path.read_bytes()[:-9])
    ours, log = study.run("updated", threads=2)
    assert log.count("is damaged, so that work is done again") == 4
    assert_allclose(z_of(ours), z_of(updated[1]), atol=1e-5)


@pytest.mark.parametrize(
    ("pattern", "lost"), [("search-*/loadings/c*", PROJECTED), ("effects-*/*/*/effects/c*", STARTED)]
)
def test_a_damaged_start_gives_way_to_a_fresh_one(first, tmp_path, one_pass_only, pattern, lost):
    study = first.grown(tmp_path)
    for path in tmp_path.glob(f"store/derived/{pattern}"):
        path.write_bytes(b"")
    after = one_pass_only(study, tmp_path / "out").split("is damaged")[1]
    assert "afresh" in after
    assert lost not in after


def test_new_variants_among_the_markers_change_nothing_before_the_scan(first, updated, tmp_path):
    source = first.source.take_samples(np.arange(FIRST, ALL)).take_variants(np.append(np.arange(M), np.arange(0, M, 7)))
    added = np.arange(source.n_variants) >= M
    table = replace(source.table, position=source.table.position + added, id=source.table.id + np.where(added, "n", ""))
    shutil.copytree(first.folder / "store", tmp_path / "store")
    append(locate(tmp_path / "store"), Addition(replace(source, table=table), new_variants="missing"), SERIAL)
    ours, log = replace(first, folder=tmp_path).run("updated")
    assert PROJECTED in log
    assert STARTED in log
    assert_allclose(z_of(ours)[np.isin(ours["variant_id"], first.source.table.id)], z_of(updated[1]), atol=0.01)
    assert content(tmp_path / "updated/predictor.tsv.gz") == content(updated[0].folder / "updated/predictor.tsv.gz")
