"""What earlier runs left stays readable, by bcmap and by the recipe in the manual; newer formats are refused."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bcmap
from bcmap.report import write_report
from bcmap_storage.genotypes import calls
from bcmap_storage.locations import locate
from bcmap_storage.store.append import Addition, append
from bcmap_storage.store.reader import Store
from bcmap_storage.store.verify import verify_store
from tests.support import reference
from tests.support.interruptions import digests
from tests.support.studies import SERIAL, MemorySource, imputed_counts

TESTS = Path(__file__).parents[2]
KEPT = np.arange(128) != 7
WITHOUT_OMNIBUS = "cb2692d", "c16a51b", "89f4284"


@pytest.fixture
def out(tmp_path):
    with zipfile.ZipFile(TESTS / "fixtures" / "format-1.zip") as archive:
        archive.extractall(tmp_path)
    return tmp_path / "out"


@pytest.fixture
def truth(out):
    with np.load(out.parent / "truth.npz") as arrays:
        return dict(arrays)


@pytest.fixture
def read_genotypes():
    recipe = (TESTS.parent / "examples" / "read_store.py").read_text()
    assert "bcmap" not in recipe
    exec(recipe, names := {})
    return names["read_genotypes"]


def test_the_recipe_reads_the_kept_store(out, truth, read_genotypes):
    variants, samples, counts = read_genotypes(out / "genotypes.zarr")
    assert (variants, samples) == (truth["id"].tolist(), truth["sample_id"][KEPT].tolist())
    assert_array_equal(counts, truth["counts"][:, KEPT])


@pytest.mark.parametrize("steps", [1, 255, 16384])
def test_the_recipe_reads_a_new_store(tmp_path, monkeypatch, read_genotypes, steps):
    monkeypatch.setattr("bcmap_storage.store.shards._MAX_CHUNK_WIDTH", 128)
    counts = imputed_counts(300, 1261, np.random.default_rng(0), steps)
    source = MemorySource.of(counts, "packed" if steps == 1 else "dosage")
    source.stored(tmp_path)
    assert_array_equal(read_genotypes(tmp_path, slice(200, 290))[2], source.counts[200:290])


def test_the_recipe_reads_added_variants(tmp_path, read_genotypes):
    whole, rows = MemorySource.of(imputed_counts(90, 30, np.random.default_rng(0), 1)), np.arange(90)
    first, second, third = (whole.take_samples(members) for members in np.split(np.arange(30), 3))
    root, expected = first.take_variants(rows % 3 == 1).stored(tmp_path).root, whole.counts.copy()
    append(root, Addition(second.take_variants(rows % 3 > 0), new_variants="reference"), SERIAL)
    append(root, Addition(third, new_variants="missing"), SERIAL)
    expected[2::3, :10], expected[::3, :20] = 0, np.nan
    variants, _, counts = read_genotypes(tmp_path, slice(11, 80))
    assert variants == whole.table.id[11:80].tolist()
    assert_array_equal(counts, expected[11:80])


@pytest.mark.parametrize(("version", "n"), [(1, 83), (None, 128)])
def test_the_kept_store_opens_whole(out, truth, version, n):
    store, rows = Store.open(locate(out / "genotypes.zarr"), version), np.arange(500)
    view = store.view(np.arange(store.n_samples))
    assert_array_equal(calls.to_float(view.read(rows), view.n_slots)[:, view.slots], truth["counts"][:, :n])
    assert_array_equal(store.samples().id, truth["sample_id"][:n])
    for name, values in vars(store.variants.take(rows)).items():
        assert_array_equal(values, truth[name])
    assert verify_store(store, SERIAL)


def test_the_kept_folder_scans_and_its_store_fits_to_the_reference_values(out, truth, monkeypatch):
    monkeypatch.setattr("bcmap.report.write_report", lambda _: None)
    counts, design = truth["counts"][:, KEPT], np.column_stack([np.ones(127), truth["covariates"][KEPT]])
    kinship = reference.double_centred(reference.grm(counts[truth["contig"] != "X"]))
    null = reference.fit(truth["traits"][KEPT], np.array([True, False]), design, kinship)
    tested = np.minimum(np.nansum(counts, axis=1), np.nansum(2 - counts, axis=1)) >= 5
    assert_allclose(bcmap.open_null_model(out)["heritability"], null.heritability, atol=1e-4)
    options = json.loads((out / "analysis.json").read_text())["fit"]["model"] | {"genotypes": out / "genotypes.zarr"}
    for results in (bcmap.scan(out), bcmap.run(bcmap.Model(**options), out=out.parent / "again")):
        assert_array_equal(np.isfinite(results["chi2"]), tested)
        assert_allclose(results["chi2"][tested], null.statistic(counts[tested]), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", ["analysis.json", "genotypes.zarr/zarr.json", "genotypes.zarr/manifests/000003.json"])
def test_a_newer_format_is_refused_and_left_as_it_is(out, cli, name):
    (out / name).write_text((out / name).read_text().replace('"format_version": 1', '"format_version": 4'))
    store, before = out / "genotypes.zarr", digests(locate(out))
    on_folder = [("scan", "--out", out), ("report", "--out", out)]
    on_store = [("info", store), ("append", "--store", store, "--refresh-frequencies")]
    for arguments in on_folder if name == "analysis.json" else on_store:
        outcome = cli(*arguments)
        assert outcome.status == 1
        assert "format version 4 comes from a newer bcmap" in outcome.err
    assert digests(locate(out)) == before


@pytest.fixture(params=[*WITHOUT_OMNIBUS, "886fe2d"])
def earlier(request, tmp_path, monkeypatch):
    """The files of an earlier commit, in the working directory."""
    with zipfile.ZipFile(TESTS / "fixtures" / f"{request.param}.zip") as archive:
        archive.extractall(tmp_path)
    for record in tmp_path.glob("*/analysis.json"):
        record.write_text(
            record.read_text().replace('"store": "store"', f'"store": {json.dumps(str(tmp_path / "store"))}')
        )
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("bcmap.report.write_report", lambda _: None)


def test_an_earlier_appended_store_opens_whole(earlier):
    store = Store.open(locate("store"))
    view = store.view(np.arange(160))
    assert len(store.batches) == 2
    assert_array_equal(calls.to_float(view.read(np.arange(900)), view.n_slots)[:, view.slots], np.load("counts.npy"))
    assert verify_store(store, SERIAL)


def test_an_earlier_scan_is_kept_until_overwritten_and_then_gives_much_the_same(earlier):
    before = bcmap.open_results("finished").load()
    assert bcmap.scan("finished").load().identical(before)
    assert len(bcmap.export("finished", format="regenie,joint,xlsx")) == 4
    after = bcmap.scan("finished", overwrite=True)
    assert not after["neg_log_10_p_value"].equals(before["neg_log_10_p_value"])
    for name in ("chi2", "set_neg_log_10_p_avg"):
        assert_array_equal(np.isnan(after[name]), np.isnan(before[name]))
        assert 0.9 < np.nanmedian(after[name] / before[name]) < 1.1
        assert np.corrcoef(np.nan_to_num([after[name], before[name]]))[0, 1] > 0.95


@pytest.mark.parametrize("earlier", WITHOUT_OMNIBUS, indirect=True)
def test_an_earlier_scan_is_reported_by_its_joint_test(earlier):
    write_report(locate("finished"))
    page = Path("finished/report.html").read_text()
    assert [words in page for words in ("Joint p", "Top sets", "Omnibus p", "Top genes")] == [True, True, False, False]


def test_an_earlier_unfinished_scan_is_finished_as_a_new_analysis_would_be(earlier):
    options = json.loads(Path("unfinished/analysis.json").read_text())["fit"]["model"]
    resumed, anew = bcmap.scan("unfinished"), bcmap.run(bcmap.Model(**options), out="anew")
    assert_array_equal(np.isnan(resumed["chi2"]), np.isnan(anew["chi2"]))
    assert np.corrcoef(np.nan_to_num([resumed["chi2"], anew["chi2"]]))[0, 1] > 0.95  # Its ancestry PCs are its own.


@pytest.mark.parametrize("earlier", ["886fe2d"], indirect=True)
def test_an_earlier_fit_of_times_and_levels_is_scanned_with_a_warning_until_it_is_made_again(earlier, caplog):
    before, after = bcmap.open_results("timed").load(), bcmap.scan("borrowed", fit="timed")
    assert "The fit in" in caplog.text
    assert np.nanmedian(np.abs(after["beta"] - before["beta"]) / before["standard_error"]) < 0.05
    options = json.loads(Path("timed/analysis.json").read_text())["fit"]["model"]
    bcmap.fit(bcmap.Model(**options), out="timed", overwrite=True)
    caplog.clear()
    assert np.corrcoef(np.nan_to_num([bcmap.scan("timed")["chi2"], before["chi2"]]))[0, 1] > 0.95
    assert "earlier bcmap" not in caplog.text
