"""The commands and the locks of output folders and stores."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import pytest

from bcmap.errors import StoreError
from bcmap.pipeline import scanning
from bcmap.results import logfile
from bcmap.results.folder import OutputFolder
from bcmap_storage.locations import locate
from bcmap_storage.locking import lease
from bcmap_storage.locking.lock import LEASE_FOLDER, writing
from tests.support.buckets import bucket, s3_server  # noqa: F401
from tests.support.studies import analyse, flags


@contextmanager
def held_by_another_thread(root):
    lock = writing(root)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(lock.__enter__).result()
        try:
            yield
        finally:
            pool.submit(lock.__exit__, None, None, None).result()


@pytest.mark.parametrize("place", ["tmp_path", "bucket"])
def test_a_second_command_is_refused_and_writes_nothing(study_options, cli, request, monkeypatch, place):
    monkeypatch.setattr(lease, "HEARTBEAT_SECONDS", 0.05)
    root = locate(request.getfixturevalue(place)) / "busy"
    commands = [("run", *flags(**study_options)), ("scan",), ("report",)]
    with held_by_another_thread(root):
        outcomes = [cli(*command, "--out", root) for command in commands]
        outcomes.append(cli("import", study_options["genotypes"], "--store", root))
        assert not root.children()
    for outcome in outcomes:
        assert outcome.status == 1
        assert f"Error: {root}: another bcmap is writing here (process {os.getpid()} on " in outcome.err


def test_an_early_refusal_leaves_no_folder(study_options, cli, tmp_path):
    assert cli("run", *flags(**study_options | {"traits": ["absent"]}, out=tmp_path / "a" / "out")).status == 1
    assert not list(tmp_path.iterdir())


def test_the_log_is_saved_while_a_stage_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(logfile, "_SAVE_SECONDS", 0.01)
    where, lines, pause = locate(tmp_path) / "bcmap.log", [], threading.Event()
    where.write(b"earlier\n")
    with (file := logfile.LogFile(where, lines, lambda: True)).kept_up():
        file.start()
        lines.append("first")
        assert any(pause.wait(0.01) or where.read() == b"earlier\nfirst\n" for _ in range(6000))
        lines.append("last")
    assert where.read() == b"earlier\nfirst\nlast\n"


def test_a_scan_that_lost_its_lease_publishes_no_results(study_options, bucket, tmp_path, monkeypatch):
    out = locate(bucket) / "out"
    monkeypatch.setattr(scanning, "_scan_part", lambda *_: None)
    monkeypatch.setattr(scanning, "scan_all_sets", lambda *_: (out / LEASE_FOLDER / "000002").write(b"successor"))
    with pytest.raises(StoreError, match="another writer took over"):
        analyse(str(out), **study_options | {"traits": study_options["traits"][2:]}, store=tmp_path / "store")
    assert not OutputFolder(out).is_finished("scan")
    assert "variants.tsv.gz" not in out.children()


def test_a_task_that_outlives_its_scan_writes_nothing(study_options, tmp_path, monkeypatch):
    """As on a cluster, whose workers finish the tasks of a client that was killed."""
    jobs, scan_part = [], scanning._scan_part
    monkeypatch.setattr(scanning, "_scan_part", lambda job, part: jobs.append(job) or scan_part(job, part))
    analyse(tmp_path, **study_options | {"sets": None})
    key = OutputFolder(locate(tmp_path)).record()["scan"]["fingerprint"]
    stale = replace(jobs[0], guard=partial(scanning.require_current, locate(tmp_path), key))
    stale.guard()
    analyse(tmp_path, **study_options | {"sets": None}, min_mac=20, overwrite=True)
    with pytest.raises(StoreError, match="another analysis has taken over"):
        scan_part(stale, 0)
    assert not (tmp_path / "work").exists()
