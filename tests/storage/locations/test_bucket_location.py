"""A `Location` behaves alike on disk and in each cloud, also when the server misbehaves."""

import io
import os
import pickle
import socket
import subprocess
import sys
import traceback
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from bcmap_storage.errors import InputError, StoreError
from bcmap_storage.kinship import read_kinship
from bcmap_storage.locations import drafts, input_file, locate
from bcmap_storage.tables import TableOptions, read_table
from tests.support.azure_storage import azurite, container  # noqa: F401
from tests.support.buckets import FAULTS, KEY, SECRET, TOKEN, bucket, point_at, proxy, s3_server  # noqa: F401
from tests.support.google_storage import google  # noqa: F401
from tests.support.studies import MemorySource

DATA = np.random.default_rng(0).bytes(1000)


@pytest.fixture(params=["tmp_path", "bucket", "google", "container"], ids=["disk", "s3", "gs", "az"])
def root(request):
    place = request.getfixturevalue(request.param)
    return locate(getattr(place, "url", place))


@pytest.fixture
def no_pauses(monkeypatch):
    monkeypatch.setattr("bcmap_storage.locations.buckets.failures.PAUSES", (0,))


@pytest.mark.parametrize("data", [DATA, b""], ids=["full", "empty"])
def test_ranges_are_those_of_the_bytes(root, data):
    (where := root / "a").write(data)
    assert (where.read(), where.size(), input_file(str(where))) == (data, len(data), where)
    for start, length in [(0, 1), (5, 0), (10, 20), (990, 50), (1000, 5), (2000, -1), (7, -1), (-8, 3), (-2000, -1)]:
        assert where.read(start, length) == data[start:][: length if length >= 0 else None]


def test_streams_seek_and_give_lines(root):
    (root / "a").write(b"one\ntwo\nthree")
    with (root / "a").open() as file:
        assert list(file) == [b"one\n", b"two\n", b"three"]
        assert (file.seek(-5, io.SEEK_END), file.read(2), file.tell()) == (8, b"th", 10)
        assert (file.seek(4), file.read(), file.read()) == (4, b"two\nthree", b"")


def test_folders_list_and_delete_only_what_is_theirs(root):
    odd = "é %20#[1]+*.tsv"
    for key in ("a/x", "a/b/y", f"a/{odd}", "ab"):
        (root / key).write(key.encode())
    (root / "a" / ".hidden.unfinished" / "x").write(b"")
    assert (root.children(), (root / "a").children(), (root / "ab").children()) == (["a", "ab"], ["b", "x", odd], [])
    assert (root / "a" / "x").sibling(odd).read() == f"a/{odd}".encode()
    assert [place.is_file() for place in (root, root / "a", root / "ab")] == [False, False, True]
    for _ in range(2):
        (root / "a").delete()
        assert root.children() == ["ab"]
    (root / "ab").delete()
    assert root.children() == []


def test_absent_objects(root):
    for operation in ("read", "open", "size", "stamp"):
        with pytest.raises(FileNotFoundError):
            getattr(root / "absent", operation)()
    with pytest.raises(InputError, match=f"{root}/absent: cannot read: No such"):
        input_file(root / "absent")


def test_a_failed_writer_publishes_nothing(root):
    (where := root / "a").write(b"old")
    stamp = where.stamp()
    with pytest.raises(KeyError), where.writer() as file:
        file.write(bytes(9 << 20))
        raise KeyError
    assert (where.read(), where.stamp(), root.children()) == (b"old", stamp, ["a"])
    where.write(b"newer")
    assert where.stamp() != stamp


def test_one_of_many_creators_wins(root):
    with ThreadPoolExecutor(8) as pool:
        won = list(pool.map((root / "a" / "lock").create, [bytes([n]) for n in range(8)]))
    assert sum(won) == 1
    assert (root / "a" / "lock").read() == bytes([won.index(True)])
    assert not (root / "a" / "lock").create(bytes([won.index(True)]))


def test_a_creator_whose_reply_is_lost_has_still_won(bucket, proxy):
    def lose_only_the_first(method, target):
        proxy.rate = 0

    proxy.rate, proxy.faults, proxy.refuse = 1, ["lost reply"], lose_only_the_first
    assert (locate(bucket) / "lock").create(b"mine")
    assert proxy.injected == {"lost reply": 1}


def test_large_objects_go_in_parts_despite_faults(bucket, proxy):
    data, where = np.random.default_rng(1).bytes(17 << 20), locate(bucket) / "large"
    proxy.rate, proxy.faults, proxy.seed = 0.3, ["500", "truncated"], 1
    with where.writer() as file:
        file.write(data)
    assert any("partNumber=3" in target for _, target, _ in proxy.requests)
    assert where.read() == data
    assert where.read(5, 9 << 20) == data[5 : 5 + (9 << 20)]
    assert proxy.injected.total() >= 2


@pytest.mark.parametrize("root", ["bucket", "google", "container"], indirect=True)
def test_an_object_replaced_under_a_reader_is_an_error(root):
    (where := root / "a").write(b"old")
    with where.open() as file, pytest.raises(StoreError, match="a: cannot read: the object was replaced"):
        where.write(b"new")
        file.read()


@pytest.mark.parametrize("fault", FAULTS)
def test_every_operation_is_retried(bucket, proxy, monkeypatch, fault):
    monkeypatch.setenv("BCMAP_BUCKET_TIMEOUT", "0.3")
    proxy.rate, proxy.faults, root = 0.4, [fault], locate(bucket)
    (root / "a").write(DATA)
    assert (root / "b").create(b"b")
    assert ((root / "a").read(), (root / "a").read(-9, 9), (root / "a").size()) == (DATA, DATA[-9:], 1000)
    (root / "b").delete()
    assert root.children() == ["a"]
    assert proxy.injected[fault] >= 2


@pytest.mark.parametrize(("status", "cause"), [(403, "access is denied"), (400, "status 400."), (503, "after retries")])
def test_lasting_failures_name_the_object_and_no_secret(bucket, proxy, no_pauses, status, cause):
    proxy.refuse, where = lambda *_: status, locate(bucket) / "a"
    for operation in (where.read, where.children, lambda: where.write(b"")):
        with pytest.raises(StoreError, match=f"{where}: cannot .*{cause}") as caught:
            operation()
        assert caught.value.__context__ is None
        assert not any(secret in "".join(traceback.format_exception(caught.value)) for secret in (KEY, SECRET, TOKEN))
    assert (len(proxy.requests) == 3) == (status < 500)


def test_an_absent_bucket_is_named(bucket):
    where = locate(f"{bucket}-absent/a")
    for operation in (where.read, where.children, lambda: where.write(b"")):
        with pytest.raises(StoreError, match=f"{where}: cannot .*the bucket does not exist"):
            operation()


def test_a_server_that_is_not_there_is_named(monkeypatch, no_pauses):
    with socket.socket() as unused, pytest.raises(StoreError, match="s3://data/a: cannot read: the server cannot be"):
        unused.bind(("127.0.0.1", 0))
        point_at(monkeypatch, f"http://127.0.0.1:{unused.getsockname()[1]}")
        locate("s3://data/a").read()


@pytest.mark.parametrize("kind", ["csv.gz", "parquet", "xlsx"])
def test_tables_are_read_as_from_disk(bucket, tmp_path, kind):
    frame, file = pd.DataFrame({"IID": ["a", "b"], "height": [1.5, 1.75]}), tmp_path / f"traits.{kind}"
    {"csv.gz": frame.to_csv, "parquet": frame.to_parquet, "xlsx": frame.to_excel}[kind](file, index=False)
    (locate(bucket) / file.name).write(file.read_bytes())
    remote, local = (read_table(path, TableOptions()) for path in (f"{bucket}/{file.name}", file))
    assert (list(remote.value_columns), remote.fingerprint()) == (["height"], local.fingerprint())


def test_a_kinship_file_finds_its_ids_beside_it(bucket):
    matrix = np.array([[1, 0.5, 0], [0.5, 1, 0.25], [0, 0.25, 1]], np.float32)
    locate(f"{bucket}/k.grm.bin").write(matrix[np.tril_indices(3)].tobytes())
    locate(f"{bucket}/k.grm.id").write(b"s0 s0\ns1 s1\ns2 s2\n")
    samples = MemorySource.of(np.zeros((1, 3))).samples
    np.testing.assert_array_equal(read_kinship(f"{bucket}/k.grm.bin", samples, np.arange(3)), matrix)


def test_a_pickled_location_holds_no_credentials(bucket):
    (where := locate(bucket) / "a").write(DATA)
    assert KEY.encode() not in pickle.dumps(where)
    assert pickle.loads(pickle.dumps(where)).read() == DATA


def test_only_abandoned_drafts_are_removed(tmp_path):
    killed = "import os, sys, bcmap_storage.locations as l\nwith l.locate(sys.argv[1]).writer(): os._exit(0)"
    subprocess.run([sys.executable, "-c", killed, tmp_path / "a"], check=True)
    assert len(list(tmp_path.iterdir())) == 1
    old, recent = (tmp_path / f".{digit * 32}.unfinished" for digit in "01")
    old.touch(), recent.touch(), os.utime(old, (0, 0))
    with locate(tmp_path / "a").writer():
        drafts.remove_abandoned(tmp_path)
    assert set(tmp_path.iterdir()) == {tmp_path / "a", recent}
