"""The same graphs on dask.distributed, with worker processes on this machine's loopback address."""

import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster, SchedulerPlugin
from threadpoolctl import threadpool_info

import bcmap
from bcmap.runtime.executor import executor_for
from bcmap.simulation import Genome, Population, simulate_study
from tests.support.stages import make_store, model_of
from tests.support.studies import analyse, content, flags


@pytest.fixture(scope="module")
def cluster():
    options = {"n_workers": 2, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with dask.config.set({"distributed.nanny.pre-spawn-environ.OPENBLAS_NUM_THREADS": 2}), LocalCluster(**options) as c:
        yield c


class Watcher(SchedulerPlugin):
    """Counts finished tasks by name, and kills a worker when the `victim`th part of a scan ends."""

    def __init__(self, pids=None, victim=0):
        self.finished, self.pids, self.victim, self.killed = {}, pids, victim, None

    def transition(self, key, start, finish, *args, **details):
        if (start, finish) == ("processing", "memory"):
            name = str(key).split("-")[0]
            self.finished[name] = self.finished.get(name, 0) + 1
            if name == "scan_part" and self.finished[name] == self.victim:
                self.killed = self.pids[details["worker"]]
                os.kill(self.killed, signal.SIGKILL)


def test_a_whole_run_through_the_flag_equals_the_local_one(cluster, study_options, cli, tmp_path, monkeypatch):
    cluster.scheduler.add_plugin(watcher := Watcher())
    with monkeypatch.context() as patch:
        patch.setattr("bcmap.polygenic.loco_grm._HELD_BYTES", 0)  # As in a study that is too large to hold.
        outcome = cli("run", *flags(**study_options, out=tmp_path / "remote", scheduler=cluster.scheduler_address))
    assert outcome.status == 0, outcome.err
    assert {"write_shards", "compute_tile", "group_times", "scan_part", "run_batch"} <= watcher.finished.keys()
    xr.testing.assert_allclose(
        bcmap.open_results(tmp_path / "remote").load(), analyse(tmp_path / "local", **study_options), rtol=1e-5
    )


def test_liabilities_quality_filters_and_chromosome_x_equal_the_local_ones(
    cluster, study, study_options, tmp_path, caplog
):
    source = study.source
    haploid = np.outer(source.table.contig == "X", source.samples.sex == 1)
    genotypes = replace(source, counts=np.where(haploid, source.counts // 2 * 2, source.counts)).write(tmp_path / "x")
    options = study_options | {"genotypes": genotypes, "traits": "trait1", "model": "ltmlm", "prevalence": 0.1}
    options |= {"h2": 0.4, "min_sample_call_rate": 0.975, "max_self_kinship": 1.1}
    local = analyse(tmp_path / "local", **options)
    with Client(cluster):
        xr.testing.assert_allclose(analyse(tmp_path / "remote", **options), local, rtol=1e-4, atol=1e-5)
    assert "samples are haploid" in caplog.text


def test_the_programs_client_is_used_and_a_killed_worker_changes_nothing(cluster, tmp_path):
    study = simulate_study(Population(n_samples=320), Genome(n_variants=2000))
    store = make_store(study.genotypes, tmp_path / "store")
    many = make_store(study.null_genotypes(Genome(n_variants=200_000)), tmp_path / "many")
    for name in ("local", "remote"):
        bcmap.fit(model_of(study, store), out=tmp_path / name)
    bcmap.scan(tmp_path / "local", genotypes=str(many.root))
    with Client(cluster) as client:
        cluster.scheduler.add_plugin(watcher := Watcher(client.run(os.getpid), victim=3))
        bcmap.scan(tmp_path / "remote", genotypes=str(many.root))
        assert watcher.killed is not None
        assert watcher.killed not in client.run(os.getpid).values()
    assert watcher.finished["scan_part"] >= 13
    assert watcher.finished["shared"] <= 2  # The null model: once, and again if its only copy was lost.
    assert content(tmp_path / "remote/variants.tsv.gz") == content(tmp_path / "local/variants.tsv.gz")


@pytest.mark.skipif(not Path("/proc/self/cwd").exists(), reason="needs a path that each process resolves differently")
def test_workers_that_see_another_disk_publish_nothing(cluster, study, study_options, cli, tmp_path, monkeypatch):
    """The same path leads each process into its own working directory."""
    ours, theirs, disk = tmp_path / "ours", tmp_path / "theirs", "/proc/self/cwd"
    first, second = (study.source.take_samples(part) for part in np.split(np.arange(336), [300]))
    first.stored(ours / "store")
    model = study_options | {
        "genotypes": study.source.stored(tmp_path / "shared").root.path,
        "traits": study.traits[2:],
    }
    model |= {"kinship_model": "sparse"}
    assert cli("fit", *flags(**model, out=ours / "fitted")).status == 0
    theirs.mkdir()
    monkeypatch.chdir(ours)
    monkeypatch.setattr("bcmap_storage.zarr_io.written.PAUSES", ())
    commands = {
        "new/manifests": ["import", study_options["genotypes"], "--store", f"{disk}/new"],
        "store/manifests/000002.json": ["append", second.write(tmp_path / "wave"), "--store", f"{disk}/store"],
        "each/null_model.json": ["fit", *flags(**model, each=True, out=f"{disk}/each")],
        "fitted/results.zarr/zarr.json": ["scan", "--out", f"{disk}/fitted"],
    }
    with Client(cluster) as client:
        home = next(iter(client.run(os.getcwd).values()))
        client.run(os.chdir, theirs)
        try:
            for manifest, command in commands.items():
                outcome = cli(*command)
                assert outcome.status == 1
                assert "workers must see the same files" in " ".join(outcome.err.split()), outcome.err
                assert not (ours / manifest).exists()
        finally:
            client.run(os.chdir, home)
    assert any((theirs / "new").rglob("c.0.0"))


@pytest.mark.parametrize("remote", [False, True])
def test_tasks_run_with_one_blas_thread_and_their_errors_arrive(cluster, remote):
    def blas_threads(_, item):
        if item == "bad":
            raise bcmap.InputError("from a task")
        return max(pool["num_threads"] for pool in threadpool_info())

    with executor_for(bcmap.Resources(threads=2, scheduler=cluster.scheduler_address if remote else None)) as executor:
        assert executor.map("Counting", blas_threads, np.ones(3), range(4)) == [1] * 4
        with pytest.raises(bcmap.InputError, match="from a task"):
            executor.map("Failing", blas_threads, None, ["good", "bad"])


def test_the_budget_limits_how_many_tasks_run_at_once(monkeypatch):
    sizes = []
    monkeypatch.setattr("bcmap.runtime.executor.ThreadPoolExecutor", lambda n: sizes.append(n) or ThreadPoolExecutor(n))
    with executor_for(bcmap.Resources(threads=8, memory="1GB")) as executor:
        executor.map("Small", max, 0, range(20), 10**6)
        executor.holding(10**8).map("Large", max, 0, range(20), 2 * 10**8)
        with pytest.raises(bcmap.AnalysisError, match=r"Huge needs about 1\.1 GB of memory, and the budget is 1\.0 GB"):
            executor.map("Huge", max, 0, range(20), 7 * 10**8)
    assert sizes == [8, 2]


def test_a_scheduler_that_is_not_there_is_a_clear_error(study_options, cli, tmp_path):
    with socket.socket() as unused, dask.config.set({"distributed.comm.timeouts.connect": "1s"}):
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        outcome = cli("run", *flags(**study_options, out=tmp_path, scheduler=address))
    assert outcome.status == 1
    assert f"--scheduler {address}: cannot connect" in outcome.err
