"""What a power cut could lose, judged from the order of the calls to the system."""

import errno
import os
import stat
import threading
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import bcmap
from bcmap_storage.errors import StoreError
from bcmap_storage.locations import locate
from bcmap_storage.locations.durability import _sync
from bcmap_storage.locations.transfers import together
from tests.support.studies import analyse


@pytest.fixture(autouse=True)
def _real_syncs(monkeypatch):
    monkeypatch.setattr("bcmap_storage.locations.durability._sync", _sync)


class Disk:
    """Follows the calls below `root`. A name is safe once its folder is synced, and content once its file is.

    `steps` has each name that was given or removed, with all that was unsafe just before.
    """

    def __init__(self, root, monkeypatch):
        self.root, self.steps, self.n_syncs = root, [], 0
        self._synced, self._content, self._names, self._lock = set(), {}, {}, threading.RLock()
        for name in ("fsync", "replace", "link", "mkdir", "unlink", "rmdir"):
            monkeypatch.setattr(os, name, partial(self._follow, getattr(self, f"_{name}"), getattr(os, name)))

    def _follow(self, record, call, *arguments, **options):
        with self._lock:
            result = call(*arguments, **options)
            if options.get("dir_fd") is None:  # Otherwise a step in removing a whole folder.
                record(*arguments)
            return result

    def unsafe(self):
        return {f"content of {name}" for name in self._content} | {f"name of {name}" for name in self._names}

    def _fsync(self, descriptor):
        status = os.fstat(descriptor)
        self.n_syncs += 1
        if stat.S_ISREG(status.st_mode):
            self._synced.add((status.st_ino, status.st_size, status.st_mtime_ns))
        for waiting in (self._content, self._names):
            for name in [name for name, inode in waiting.items() if inode == status.st_ino]:
                del waiting[name]

    def _name(self, path):
        """Drafts and locks need not survive, and the log goes by the clock."""
        path = Path(path)
        wanted = path.is_relative_to(self.root) and path.suffix != ".unfinished" and path.name != "bcmap.log"
        return str(path.relative_to(self.root)) if wanted else None

    def _replace(self, _, path):
        if name := self._name(path):
            status = Path(path).stat()
            if (status.st_ino, status.st_size, status.st_mtime_ns) not in self._synced:
                self._content[name] = status.st_ino
            self._step("write", path)

    _link = _replace

    def _mkdir(self, path, *_):
        self._step("make", path)

    def _unlink(self, path):
        self._step("remove", path)

    _rmdir = _unlink

    def _step(self, verb, path):
        if name := self._name(path):
            self.steps.append((f"{verb} {name}", self.unsafe()))
            self._names[name] = Path(path).parent.stat().st_ino


@pytest.fixture
def disk(tmp_path, monkeypatch):
    return Disk(tmp_path, monkeypatch)


def test_each_change_is_on_disk_before_the_next(tmp_path, disk):
    root = locate(tmp_path)
    (root / "a/b/data").write(b"1")
    with (root / "a/b/data").writer() as file:
        file.write(b"22")
    assert (root / "a/claim").create(b"333")
    for name in ("a/claim", "a/b", "absent/too"):
        (root / name).delete()
    changes = ["write a/b/data", "write a/b/data", "write a/claim", "remove a/claim", "remove a/b"]
    assert disk.steps[2:] == [(change, set()) for change in changes]
    assert not disk.unsafe()


def test_writes_made_together_are_synced_once_all_have_ended(tmp_path, disk):
    together([partial((locate(tmp_path) / "a" / name).write, b"1") for name in "xyz"], remote=False)
    assert {"name of a", "name of a/x", "content of a/x"} <= disk.steps[-1][1]
    assert (disk.unsafe(), disk.n_syncs) == (set(), 5)


def test_nothing_is_unsafe_when_work_is_marked_as_done(study, study_options, tmp_path_factory, tmp_path, disk):
    waves = tmp_path_factory.mktemp("waves")
    first, second = (
        study.source.take_samples(part).write(waves / str(part[0])) for part in np.split(np.arange(336), 2)
    )
    alone = bcmap.Resources(threads=1)
    bcmap.import_genotypes(first, store=tmp_path / "store", resources=alone)
    bcmap.append(second, store=tmp_path / "store", resources=alone)
    analyse(tmp_path / "out", **study_options | {"genotypes": tmp_path / "store"})
    markers = {
        "write store/manifests/000001.json",
        "write store/manifests/000002.json",
        "write out/analysis.json",
        "write out/null_model.json",
        "write out/null_model.zarr/zarr.json",
        "write out/work/variants-0.json",
        "write out/results.zarr/zarr.json",
        "write out/variants.tsv.gz",
        "remove out/work",
    }
    assert markers <= {step for step, _ in disk.steps}
    assert [(step, unsafe) for step, unsafe in disk.steps if unsafe and (step in markers or "/calls/c" in step)] == []
    assert not disk.unsafe()


def failing_syncs(monkeypatch, code):
    def fsync(_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", fsync)


def test_a_failed_sync_is_an_error_and_replaces_nothing(tmp_path, monkeypatch):
    (where := locate(tmp_path) / "a").write(b"old")
    failing_syncs(monkeypatch, errno.ENOSPC)
    with pytest.raises(StoreError, match=f"{where}: cannot write: No space left"):
        where.write(b"new")
    assert (where.read(), list(tmp_path.iterdir())) == (b"old", [where.path])
    with pytest.raises(StoreError, match=f"{where}: cannot write: No space left"):
        together([partial(where.write, b"new")], remote=False)


def test_a_file_system_without_syncs_is_still_written(tmp_path, monkeypatch):
    failing_syncs(monkeypatch, errno.EINVAL)
    (where := locate(tmp_path) / "a" / "b").write(b"data")
    assert where.read() == b"data"
