"""Whole analyses with their data on S3."""

import threading
from pathlib import Path

import pytest
import xarray as xr
from distributed import Client, LocalCluster

import bcmap
from bcmap.runtime.executor import executor_for
from bcmap_storage.locations import locate
from bcmap_storage.locations.transfers import waiting
from tests.support.buckets import KEY, SECRET, TOKEN, bucket, proxy, s3_server  # noqa: F401
from tests.support.studies import analyse, content, flags


@pytest.fixture(scope="module")
def local(study_options, tmp_path_factory):
    """The folder of the analysis on disk."""
    analyse(out := tmp_path_factory.mktemp("local"), **study_options)
    return out


@pytest.fixture
def uploaded(study_options, bucket):
    """`study_options` with every file in the bucket."""
    for file in Path(study_options["pheno"]).parent.glob("*.*"):
        (locate(bucket) / file.name).write(file.read_bytes())
    names = {"genotypes": "stu*.bed", "pheno": "phenotypes.tsv", "sets": "sets.tsv"}
    return study_options | {option: f"{bucket}/{name}" for option, name in names.items()}


def assert_same_results(out, local):
    for name in ("variants.tsv.gz", "sets.tsv"):
        assert content(locate(out) / name) == content(local / name)
    xr.testing.assert_equal(bcmap.open_results(out).load(), xr.open_zarr(local / "results.zarr").load())


def contents(location):
    names = location.children()
    return b"".join(contents(location / name) for name in names) if names else location.read()


def test_a_run_on_s3_equals_the_local_one(uploaded, bucket, local, cli):
    outcome = cli("run", *flags(**uploaded, out=f"{bucket}/out/", threads=1))
    assert outcome.status == 0, outcome.err
    assert_same_results(f"{bucket}/out", local)
    xr.testing.assert_equal(bcmap.open_null_model(f"{bucket}/out"), bcmap.open_null_model(local))
    assert b"<html" in locate(f"{bucket}/out/report.html").read()
    written = contents(locate(bucket) / "out") + (outcome.out + outcome.err).encode()
    assert not any(secret.encode() in written for secret in (KEY, SECRET, TOKEN))
    locate(f"{bucket}/out/results.zarr/chi2/c.1").delete()
    with pytest.raises(bcmap.StoreError, match=f"{bucket}/out/results.zarr/chi2/c.1: the object is missing"):
        bcmap.open_results(f"{bucket}/out").chi2.load()


def test_a_cluster_reads_and_writes_the_bucket(uploaded, bucket, local):
    options = {"n_workers": 2, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster):
        results = analyse(f"{bucket}/out", **uploaded)
        assert cluster.scheduler.task_prefixes["scan_part"].state_counts["memory"] == 6
    xr.testing.assert_allclose(results, bcmap.open_results(local).load(), rtol=1e-5)


def test_faults_and_an_outage_end_in_the_same_results(uploaded, bucket, proxy, local, cli, monkeypatch):
    monkeypatch.setenv("BCMAP_BUCKET_TIMEOUT", "1")
    monkeypatch.setattr("bcmap_storage.locations.buckets.failures.PAUSES", (0,))
    proxy.rate, proxy.faults, proxy.seed = 0.04, ["500", "truncated", "lost reply"] * 3 + ["timeout"], 1
    proxy.refuse = lambda method, target: target.endswith("chi2/c.3") and 500
    outcome = cli("run", *flags(**uploaded, out=f"{bucket}/out", threads=1))
    assert outcome.status == 1
    assert f"{bucket}/out/results.zarr/chi2/c.3: cannot write: the server answers with HTTP status 500" in outcome.err
    assert not locate(f"{bucket}/out/variants.tsv.gz").is_file()
    told = outcome.err + locate(f"{bucket}/out/bcmap.log").read().decode()
    assert not any(secret in told for secret in (KEY, SECRET, TOKEN))
    proxy.refuse = lambda *_: None
    analyse(f"{bucket}/out", **uploaded)
    assert_same_results(f"{bucket}/out", local)
    assert set(proxy.injected) == set(proxy.faults)


def test_an_anonymous_read_only_store(study_options, bucket, proxy, local, tmp_path, monkeypatch):
    bcmap.import_genotypes(study_options["genotypes"], store=f"{bucket}/store")
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"):
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_SKIP_SIGNATURE", "true")
    proxy.publish(bucket)
    proxy.requests.clear()
    analyse(tmp_path, **study_options | {"genotypes": f"{bucket}/store"})
    assert_same_results(tmp_path, local)
    assert any((tmp_path / "derived").iterdir())
    assert not any("Authorization" in headers for _, _, headers in proxy.requests)


@pytest.mark.parametrize("option", ["genotypes", "pheno", "covar", "sets", "kinship", "store", "keep", "out"])
def test_credentials_in_a_url_are_refused_and_not_recorded(study_options, bucket, cli, tmp_path, option, caplog):
    (tmp_path / "analysis.json").write_text('{"format_version": 1}')  # So that the log is kept.
    for url in (bucket.replace("//", "//me:hunter2@"), f"{bucket}/a?sig=hunter2"):
        outcome = cli("run", *flags(**study_options | {"out": tmp_path, option: url}))
        assert outcome.status == 1
        assert "neither used nor shown" in outcome.err
        assert "hunter2" not in outcome.err + caplog.text + contents(locate(tmp_path)).decode("latin-1")


def test_tasks_compute_in_turn_while_others_wait_for_the_bucket(bucket):
    all_waiting, computing = threading.Barrier(4, timeout=30), threading.Lock()

    def task(_, item):
        with waiting():
            all_waiting.wait()
        assert computing.acquire(blocking=False)
        threading.Event().wait(0.01)
        computing.release()
        return item

    with executor_for(bcmap.Resources(threads=1)) as executor:
        locate(bucket).children()
        assert executor.map("Waiting", task, None, range(8)) == list(range(8))
