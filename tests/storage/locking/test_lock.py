"""One writer at a time: the system's lock on disk, and a lease in a bucket."""

import errno
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace

import pytest

from bcmap_storage.errors import StoreError
from bcmap_storage.locations import locate
from bcmap_storage.locking import lease, lock
from bcmap_storage.locking.holder import Holder
from bcmap_storage.locking.lock import LEASE_FOLDER, confirm, writing
from bcmap_storage.store.manifest import create_root, is_store
from bcmap_storage.zarr_io.arrays import write_group
from tests.support.buckets import bucket, proxy, s3_server  # noqa: F401

HOLDER = """
import sys
from bcmap_storage.locking import lease
from bcmap_storage import locations as location
from bcmap_storage.locking import lock
lease.HEARTBEAT_SECONDS = 0.05
with lock.writing(location.locate(sys.argv[1])):
    print(flush=True)
    sys.stdin.read()
"""
STRANGER = Holder("node7", "another machine", 1234, "2025-01-01 00:00:00 UTC", "0" * 32)


@pytest.fixture(autouse=True)
def _quick_heart(monkeypatch):
    monkeypatch.setattr(lease, "HEARTBEAT_SECONDS", 0.05)


@pytest.fixture(params=["disk", "bucket"])
def root(request, tmp_path):
    return locate(tmp_path / "new" if request.param == "disk" else request.getfixturevalue("bucket")) / "store"


@pytest.fixture
def remote(bucket):
    return locate(bucket) / "store"


@contextmanager
def held_by_a_process(root):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER, str(root)], **pipes) as process:
        assert process.stdout.readline()
        yield process


def test_a_second_writer_is_told_who_writes_and_a_killed_one_is_not_waited_for(root, monkeypatch):
    with held_by_a_process(root) as process:
        with pytest.raises(StoreError, match=rf"store: another bcmap .*process {process.pid} on "), writing(root):
            pass
        process.kill()
        process.wait()
    monkeypatch.setattr(lease.time, "sleep", lambda _: pytest.fail("waited for a dead process"))
    with writing(root):
        write_group(root)
    assert root.children() == ["zarr.json"]


def test_of_many_at_once_one_writes(root):
    start, outcomes = threading.Barrier(5), threading.Semaphore(0)

    def contend(_):
        start.wait()
        try:
            with writing(root):
                return all(outcomes.acquire(timeout=60) for _ in range(4))
        except StoreError as error:
            outcomes.release()
            return "another bcmap" not in str(error)

    with ThreadPoolExecutor(5) as pool:
        assert sorted(pool.map(contend, range(5))) == [False] * 4 + [True]


def test_nesting_keeps_the_lock_and_an_error_releases_it(root):
    def write_elsewhere():
        with ThreadPoolExecutor(1) as pool:
            pool.submit(writing(root)(lambda: None)).result()

    with pytest.raises(ZeroDivisionError), writing(root):
        with writing(root):
            pass
        with pytest.raises(StoreError, match="another bcmap"):
            write_elsewhere()
        raise ZeroDivisionError
    write_elsewhere()


def test_a_locked_folder_is_still_empty(root):
    with writing(root):
        create_root(root)
    assert is_store(root)


def test_only_the_folders_that_the_lock_made_are_removed(tmp_path):
    (tmp_path / "mine").mkdir()
    for name in ("mine", "mine/a/b"):
        with writing(locate(tmp_path / name)):
            pass
    assert list(tmp_path.rglob("*")) == [tmp_path / "mine"]


def test_a_file_system_without_locks_gets_a_lease(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(lock.fcntl, "flock", unsupported)
    root = locate(tmp_path / "store")
    with writing(root), ThreadPoolExecutor(1) as pool, pytest.raises(StoreError, match="another bcmap"):
        pool.submit(writing(root)(lambda: None)).result()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("claim", [STRANGER.serialised(), b"damaged"])
def test_the_silent_lease_of_another_machine_is_waited_out(remote, monkeypatch, caplog, claim):
    monkeypatch.setattr(lease, "LEASE_SECONDS", 0.2)
    (remote / LEASE_FOLDER / "000003").write(claim)
    with caplog.at_level("INFO"), writing(remote):
        assert (remote / LEASE_FOLDER).children() == ["000004"]
    assert "Waiting" in caplog.text
    assert not remote.children()


def test_a_holder_that_wakes_during_the_takeover_keeps_its_lease(remote, monkeypatch):
    monkeypatch.setattr(lease, "LEASE_SECONDS", 0.1)
    claim, create, beats = remote / LEASE_FOLDER / "000001", type(remote).create, iter(range(1, 1000))
    claim.write(STRANGER.serialised())

    def beat(*_):
        claim.write(replace(STRANGER, beat=next(beats)).serialised())

    def create_too_late(location, data):
        beat()
        monkeypatch.setattr(lease.time, "sleep", beat)
        return create(location, data)

    monkeypatch.setattr(type(remote), "create", create_too_late)
    with pytest.raises(StoreError, match="process 1234 on node7"), writing(remote):
        pass
    assert (remote / LEASE_FOLDER).children() == ["000001"]


@pytest.mark.parametrize("successor", ["running", "finished"])
def test_a_writer_that_lost_its_lease_publishes_nothing(remote, monkeypatch, successor):
    monkeypatch.setattr(lease, "HEARTBEAT_SECONDS", 1000)
    with writing(remote):
        confirm(remote, afresh=True)
        if successor == "running":
            (remote / LEASE_FOLDER / "000002").write(STRANGER.serialised())
        else:
            (remote / LEASE_FOLDER).delete()
        monkeypatch.setattr(lease, "LEASE_SECONDS", 0)
        with pytest.raises(StoreError, match="another writer took over"):
            write_group(remote / "batches")
        write_group(remote.sibling("store2"))
    assert not (remote / "batches").children()
    assert (remote / LEASE_FOLDER).children() == (["000002"] if successor == "running" else [])


def test_a_writer_that_was_silent_goes_on_if_nobody_came(remote, monkeypatch):
    monkeypatch.setattr(lease, "HEARTBEAT_SECONDS", 1000)
    monkeypatch.setattr(lease, "LEASE_SECONDS", 0)
    with writing(remote):
        write_group(remote)
    assert remote.children() == ["zarr.json"]


def test_failed_requests_and_lost_replies_leave_no_claim(remote, proxy):
    proxy.rate, proxy.faults = 0.25, ("500", "lost reply")
    for _ in range(2):
        with writing(remote):
            confirm(remote, afresh=True)
    assert proxy.injected["lost reply"]
    assert not remote.children()
