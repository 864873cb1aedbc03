"""Damage to any object of a store is found and named."""

import zipfile
from pathlib import Path

import numpy as np
import pytest

from bcmap_storage.errors import StoreError
from bcmap_storage.locations import locate
from bcmap_storage.locations.base import LocalLocation
from bcmap_storage.store.manifest import versions
from bcmap_storage.store.reader import Store
from bcmap_storage.store.removal import remove_contents
from bcmap_storage.store.verify import verify_store
from bcmap_storage.zarr_io.arrays import load_arrays, save_arrays
from tests.support.buckets import bucket, s3_server  # noqa: F401
from tests.support.studies import SERIAL, MemorySource, random_counts

STORE = "out/genotypes.zarr/"
DAMAGE = {
    "missing": lambda where, data: where.delete(),
    "empty": lambda where, data: where.write(b""),
    "short": lambda where, data: where.write(data[:-2]),
    "corrupt": lambda where, data: where.write(data[:20] + bytes([data[20] ^ 0x80]) + data[21:]),
}


@pytest.fixture(scope="module")
def objects():
    """Those of a store with two batches, tables and refreshed frequencies, but for the groups that only hold others."""
    with zipfile.ZipFile(Path(__file__).parents[2] / "fixtures" / "format-1.zip") as archive:
        found = {name.removeprefix(STORE): archive.read(name) for name in archive.namelist() if name.startswith(STORE)}
    return {name: data for name, data in found.items() if not (name.endswith("/zarr.json") and name.count("/") == 1)}


def stored(objects, root):
    for name, data in objects.items():
        (root / name).write(data)
    return Store.open(root)


@pytest.mark.parametrize("damage", DAMAGE)
def test_each_object_is_checked(objects, tmp_path, damage):
    store = stored(objects, locate(tmp_path))
    assert verify_store(store, SERIAL) == len(objects)
    names = sorted(objects.keys() - {"zarr.json"})
    for name in names if damage == "corrupt" else names[list(DAMAGE).index(damage) :: 3]:
        DAMAGE[damage](store.root / name, objects[name])
        with pytest.raises(StoreError, match=rf"1 object is damaged.\n  {tmp_path / name}: "):
            verify_store(store, SERIAL)
        (store.root / name).write(objects[name])


@pytest.mark.parametrize("place", ["tmp_path", "bucket"])
def test_all_damage_is_listed_at_once(objects, cli, request, place):
    root = stored(objects, locate(request.getfixturevalue(place)) / "store").root
    chosen = [name for name in objects if name.endswith(("calls/c.0.0", "sex/c.0"))]
    for name, damage in zip(chosen, DAMAGE.values(), strict=True):
        damage(root / name, objects[name])
    outcome = cli("info", root, "--verify")
    assert outcome.status == 1
    assert "4 objects are damaged" in outcome.err
    assert all(f"{root / name}: " in outcome.err for name in chosen)


@pytest.mark.parametrize(("old", "new"), [(b'"n_samples": 83', b'"n_samples": 82'), (b"  500,", b"  499,")])
def test_metadata_that_disagrees_with_the_rest(objects, tmp_path, old, new):
    store = stored(objects, locate(tmp_path))
    where = store.batch_groups[0] / "calls" / "zarr.json"
    where.write(where.read().replace(old, new))
    with pytest.raises(StoreError, match="rows where the store has"):
        verify_store(store, SERIAL)


@pytest.mark.parametrize("damage", DAMAGE)
def test_only_derived_work_may_be_deleted(tmp_path, damage):
    store, key = locate(tmp_path) / "derived" / "study.zarr", "0123456789abcdef0123"
    for group in (store / "derived" / f"eigen-{key}", store / "batches" / key):
        save_arrays(group, {"values": np.arange(100.0)}, {})
        DAMAGE[damage](group / "values" / "c.0", (group / "values" / "c.0").read())
        with pytest.raises(StoreError, match=r"values/c\.0: ") as error:
            load_arrays(group)
        assert (f"You may delete {group};" in str(error.value)) == ("eigen" in group.name)


def test_joined_copies_are_checked(objects, tmp_path):
    store = stored(objects, locate(tmp_path))
    batch, copy = store.batches[0].location, store.root / "derived" / f"joined-{'0' * 20}"
    (copy / "zarr.json").write((batch / "zarr.json").read())
    (copy / "c.0.0").write((batch / "c.0.0").read()[1:])
    with pytest.raises(StoreError, match=f"checksum mismatch.*You may delete {copy};"):
        verify_store(store, SERIAL)


def test_an_import_recovers_from_any_interrupted_removal(tmp_path, monkeypatch):
    source, allowed = MemorySource.of(random_counts(20, 9)), []

    def delete_file_by_file(location):
        for path in [location.path] if location.is_file() else sorted(location.path.rglob("*")):
            if path.is_file():
                allowed.pop()
                path.unlink()

    for count in range(0, 24, 2):
        store = source.stored(tmp_path)
        assert verify_store(store, SERIAL) == 24
        allowed[:] = range(count)
        with monkeypatch.context() as patch, pytest.raises(IndexError):
            patch.setattr(LocalLocation, "delete", delete_file_by_file)
            remove_contents(store.root)
        assert bool(versions(store.root)) == (count == 0)
    remove_contents(store.root)
    assert store.root.children() == ["zarr.json"]
