"""`--kinship-model predictor` and `--predictions` through the public interface."""

import gzip
import json
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from scipy.special import chdtri

import bcmap
from bcmap.polygenic.predictor import stages
from bcmap.scoring.saved import load_model
from bcmap.simulation import Genome, Population, simulate_study
from bcmap_storage.genotypes import calls
from bcmap_storage.locations import locate
from tests.support.buckets import bucket, s3_server  # noqa: F401
from tests.support.studies import MemorySource, analyse, read_tsv

N, M = 2400, 2400
NAMES = ["level", "disease", "noise"]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Chromosomes 1 to 4 of 6 have effects. A fifth of `level` is missing."""
    folder, rng = tmp_path_factory.mktemp("predictor"), np.random.default_rng(0)
    genome = Genome(n_variants=M, n_chromosomes=6, ld=0.5, missing_rate=0.01)
    source = simulate_study(Population(n_samples=N, family_share=0.3, fst=0.05), genome).genotypes
    counts = calls.to_float(source.genotypes(0, M), N)
    filled, effects = np.where(np.isnan(counts), np.nanmean(counts, axis=1, keepdims=True), counts), np.zeros(M)
    effects[10:1600:50] = rng.choice([-0.25, 0.25], 32)
    table = pd.DataFrame({"IID": source.samples.id, "age": rng.normal(size=N), "noise": rng.normal(size=N)})
    table["level"] = np.where(
        rng.random(N) < 0.2, np.nan, 10 * (effects @ filled + rng.normal(0, 0.6, N)) + table["age"]
    )
    table["disease"] = 1 * (effects @ (filled - filled.mean(axis=1, keepdims=True)) + rng.normal(0, 0.6, N) > 0.6)
    memory = MemorySource(counts, source.samples, source.variants(0, M))
    store = memory.stored(folder / "store")
    options = {"genotypes": str(store.root), "pheno": table, "traits": NAMES, "covariates": "age", "jasper_below": 0}
    return memory, filled, effects, options


@pytest.fixture(scope="module")
def fitted(study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("fitted")
    return folder, {name: analyse(folder / name, **study[3], kinship_model=name) for name in ("predictor", "sparse")}


def chi2(results, trait, rows):
    return chdtri(1, 10 ** -results["neg_log_10_p_trait"].sel(trait=trait).values[rows])


def test_it_gains_power_keeps_the_type_i_error_and_does_not_shrink_effects(study, fitted):
    (ours, sparse), effects = fitted[1].values(), study[2]
    for trait, gain in (("level", 1.6), ("disease", 1.15)):
        assert chi2(ours, trait, effects != 0).mean() > gain * chi2(sparse, trait, effects != 0).mean()
        assert 0.85 < chi2(ours, trait, slice(1600, None)).mean() < 1.15
    assert ours["chi2"][effects != 0].mean() > 1.3 * sparse["chi2"][effects != 0].mean()
    assert ours["beta"].sel(trait="level").values @ effects / (10 * effects @ effects) == pytest.approx(1, abs=0.07)
    log_odds = [results["beta"].sel(trait="disease").values @ effects for results in (ours, sparse)]
    assert log_odds[0] / log_odds[1] == pytest.approx(1, abs=0.1)


def test_a_trait_that_cannot_be_predicted_falls_back_and_the_outputs_say_so(fitted):
    folder, (ours, sparse) = fitted[0] / "predictor", fitted[1].values()
    facts = bcmap.open_null_model(folder).attrs["predictor"]
    assert [facts[trait]["used"] for trait in NAMES] == [True, True, False]
    assert 0.45 < facts["level"]["held_out_r2"] < 0.75
    assert 1.7 < facts["level"]["effective_n"] / (0.8 * N) < 3.5
    assert facts["noise"]["effective_n"] == pytest.approx(N, rel=0.05)
    for name in ("beta", "standard_error"):
        assert_allclose(ours[name].sel(trait="noise"), sparse[name].sel(trait="noise"), rtol=0.02, atol=0.003)
    assert "'noise' is of no use" in (folder / "bcmap.log").read_text()
    bcmap.write_report(folder)
    assert "no: relatives alone" in (folder / "report.html").read_text()
    assert not (folder / "null_model.zarr" / "work").exists()


def test_a_weak_trait_borrows_from_a_correlated_one(study, tmp_path):
    _, filled, effects, options = study
    table, facts = options["pheno"].assign(weak=effects @ filled + np.random.default_rng(1).normal(0, 2.5, N)), []
    for traits in ("weak", "weak,level"):
        analyse(tmp_path / traits, **options | {"traits": traits, "pheno": table}, kinship_model="predictor")
        facts.append(bcmap.open_null_model(tmp_path / traits).attrs["predictor"]["weak"])
    assert facts[1]["prior"]["borrowed"] > 0
    assert facts[1]["held_out_r2"] > facts[0]["held_out_r2"] + 0.02


def test_the_exported_weights_score_the_trait_in_its_units(study, fitted, tmp_path):
    (source, filled, effects, _), where = study, fitted[0] / "predictor" / "predictor.tsv.gz"
    table = read_tsv(where)
    assert table.columns[5:].tolist() == ["level", "disease"]
    score = table["level"].to_numpy() @ filled[pd.Index(source.table.id).get_indexer(table["variant_id"])]
    assert np.corrcoef(score, effects @ filled)[0, 1] > 0.93
    assert np.polyfit(score, 10 * effects @ filled, 1)[0] == pytest.approx(1, abs=0.1)
    if shutil.which("plink2"):
        command = ["plink2", "--bfile", source.write(tmp_path / "a")[:-4], "--score", where, "1", "2", "header-read"]
        subprocess.run([*command, "--score-col-nums", "6-7"], cwd=tmp_path, check=True, capture_output=True)
        assert np.corrcoef(score, read_tsv(tmp_path / "plink2.sscore")["level_AVG"])[0, 1] > 0.9999


def test_threads_a_cluster_and_an_interruption_change_nothing(study, fitted, tmp_path, monkeypatch):
    options, expected = study[3] | {"kinship_model": "predictor"}, fitted[1]["predictor"]
    passes, one_pass = [], stages.one_pass

    def counted(*arguments):
        passes.append(1)
        if len(passes) == 7:
            raise KeyboardInterrupt
        return one_pass(*arguments)

    monkeypatch.setattr(stages, "one_pass", counted)
    with pytest.raises(KeyboardInterrupt):
        analyse(tmp_path / "resumed", **options)
    assert analyse(tmp_path / "resumed", **options).equals(expected)
    in_all = len(passes)
    assert analyse(tmp_path / "threads", **options, threads=3).equals(expected)
    assert len(passes) - in_all == in_all - 1
    with (
        LocalCluster(n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster),
    ):
        assert analyse(tmp_path / "cluster", **options).equals(expected)


def test_a_store_and_a_folder_in_a_bucket_change_nothing(study, fitted, bucket):
    study[0].stored(f"{bucket}/store")
    options = study[3] | {"genotypes": f"{bucket}/store", "kinship_model": "predictor"}
    assert analyse(f"{bucket}/out", **options).equals(fitted[1]["predictor"])
    assert "predictor.tsv.gz" in locate(f"{bucket}/out").children()


def test_sets_gain_too(study, tmp_path):
    source, _, effects, options = study
    rows, place = np.flatnonzero(effects), source.table.position
    (tmp_path / "sets").write_text(
        "".join(f"{source.table.contig[r]} {place[r - 2]} {place[r + 2]} s{r}\n" for r in rows)
    )
    ours, sparse = (
        analyse(tmp_path / m, **options, kinship_model=m, sets=tmp_path / "sets") for m in ("predictor", "sparse")
    )
    assert ours["set_neg_log_10_p_value"].mean() > 1.3 * sparse["set_neg_log_10_p_value"].mean()


@pytest.mark.parametrize(("closed", "expected"), [(False, "predictor"), (True, "split")])
def test_auto_follows_the_relatives_and_not_the_memory(study, tmp_path, monkeypatch, closed, expected):
    monkeypatch.setattr("bcmap.kinship.models._SMALL_STUDY", 500)
    ids, table = study[0].samples.id[:800], study[3]["pheno"][:800]
    pairs = zip(ids[:: 2 - closed], ids[1 :: 2 - closed], strict=False)
    (tmp_path / "k.kin0").write_text("#IID1\tIID2\tKINSHIP\n" + "".join(f"{a}\t{b}\t0.125\n" for a, b in pairs))
    model = bcmap.Model(genotypes=study[3]["genotypes"], pheno=table, traits="disease", kinship=tmp_path / "k.kin0")
    for memory in ("600MB", "100GB"):
        estimates = bcmap.fit(model, out=tmp_path / memory, resources=bcmap.Resources(memory=memory))
        assert estimates.attrs["kinship_model"] == expected


def write_step_1(folder, study, change=lambda text: text):
    """The true genetic values without each chromosome, in other units and another order."""
    source, filled, effects, _ = study
    names = (source.samples.family_id + "_" + source.samples.id)[::-1]
    lines = [
        f"{c} " + " ".join(f"{v:.5g}" for v in (effects * (source.table.contig != str(c)) @ filled)[::-1])
        for c in range(1, 24)
    ]
    (folder / "fit_1.loco.gz").write_bytes(
        gzip.compress(change(" ".join(["FID_IID", *names]) + " \n" + " \n".join(lines) + "\n").encode())
    )
    (folder / "fit_pred.list").write_text("level /another/machine/fit_1.loco.gz\n")
    return folder / "fit_pred.list"


def test_regenies_predictions_stand_in(study, fitted, tmp_path, caplog):
    results = analyse(tmp_path / "out", **study[3], predictions=write_step_1(tmp_path, study))
    effects, summary = study[2], json.loads((tmp_path / "out" / "null_model.json").read_text())
    assert "no predictions for 'disease', 'noise'" in caplog.text
    assert [summary["predictor"][trait]["used"] for trait in NAMES] == [True, False, False]
    assert (
        1
        < chi2(results, "level", effects != 0).mean() / chi2(fitted[1]["predictor"], "level", effects != 0).mean()
        < 1.4
    )
    (source, filled, _, options), plain = study, []
    known, basis = options["pheno"]["level"].notna(), load_model(locate(tmp_path / "out"))
    covariates = basis.covariate_basis[pd.Index(basis.samples.id).get_indexer(source.samples.id)]
    for row in np.flatnonzero(effects):
        others = effects * (source.table.contig != source.table.contig[row]) @ filled
        design = np.column_stack([filled[row], np.ones(N), others, covariates])[known]
        plain.append(np.linalg.lstsq(design, options["pheno"]["level"][known])[0][0])
    ours = results["beta"].sel(trait="level").values[effects != 0]
    assert ours @ plain / np.dot(plain, plain) == pytest.approx(1, abs=0.03)
    assert 0.85 < chi2(results, "level", slice(1600, None)).mean() < 1.15


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.replace("FID_IID", "IID"), "line 1: expected a header"),
        (lambda text: text.replace("_P", "-P"), "lacks most of the analysed samples"),
        (lambda text: text[:-200], "line 24, chromosome '23': .* fields"),
        (lambda text: text.replace("\n3 ", "\n2 "), "line 4, chromosome '2': it is repeated"),
        (lambda text: text.replace("\n3 ", "\n3 x"), "line 4: could not convert"),
    ],
)
def test_a_bad_loco_file_is_named_before_any_work(study, tmp_path, change, message):
    options = {name: value for name, value in study[3].items() if name != "jasper_below"}
    with pytest.raises(bcmap.InputError, match=f"fit_1.loco.gz.*{message}"):
        bcmap.fit(bcmap.Model(**options, predictions=write_step_1(tmp_path, study, change)), out=tmp_path / "out")
    assert not (tmp_path / "out" / "analysis.json").exists()


def test_one_chromosome_gives_way_to_the_sparse_model(study, tmp_path, caplog):
    source = replace(
        study[0], table=replace(study[0].table, contig=np.full(M, "1", object), position=np.arange(M) * 100_000 + 1)
    )
    analyse(
        tmp_path / "out",
        **study[3] | {"genotypes": str(source.stored(tmp_path / "store").root)},
        kinship_model="predictor",
    )
    assert "The predictor model needs common variants on at least two autosomes" in caplog.text
