"""Locations, Zarr arrays and the two encodings of calls."""

import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal

from bcmap_storage.errors import InputError, StoreError
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.genotypes import calls
from bcmap_storage.locations import input_file, locate
from bcmap_storage.zarr_io import arrays
from bcmap_storage.zarr_io.arrays import Array, load_arrays, save_arrays, write_array
from tests.support.studies import random_counts

VALUES = {
    "floats": np.array([0.5, np.nan, -np.inf, 1e-300] * 9),
    "matrix": np.arange(70, dtype=np.float32).reshape(7, 10).T,
    "cube": np.arange(66, dtype=np.int8).reshape(11, 2, 3),
    "flags": np.arange(101) % 3 == 0,
    "text": np.array(["", "rs1", "Zoë", "变体", "a\tb"] * 3, object),
    "no rows": np.empty((0, 3)),
    "no columns": np.empty((3, 0)),
}


@pytest.fixture(autouse=True)
def _small_chunks(monkeypatch):
    monkeypatch.setattr(arrays, "_CHUNK_BYTES", 56)
    monkeypatch.setattr(arrays, "_TEXT_CHUNK", 4)


@pytest.mark.parametrize("name", VALUES)
def test_round_trip_here_and_in_zarr_python(tmp_path, name):
    values = VALUES[name]
    save_arrays(locate(tmp_path), {"x": values}, {"note": "é"})
    loaded, attributes = load_arrays(locate(tmp_path))
    assert attributes == {"note": "é"}
    assert_array_equal(loaded["x"], values, strict=True)
    assert_array_equal(zarr.open_group(tmp_path, mode="r")["x"][:].astype(values.dtype), values, strict=True)
    array, rows = Array.open(locate(tmp_path / "x")), np.arange(len(values))[::-2]
    assert_array_equal(array.take(rows), values[rows])
    for start, stop in ((0, 1), (2, 9), (7, 1000), (5, 5)):
        assert_array_equal(array.read(start, stop), values[start:stop])


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("c.1", None, "is missing"),
        ("c.1", lambda _: b"", "checksum mismatch"),
        ("c.1", lambda data: data[:-1], "checksum mismatch"),
        ("c.1", lambda data: data[:20] + bytes([data[20] ^ 1]) + data[21:], "checksum mismatch"),
        ("zarr.json", None, "is missing"),
        ("zarr.json", lambda data: data[:50], "not valid JSON"),
        ("zarr.json", lambda _: b"[]", "expected a JSON object"),
        ("zarr.json", lambda _: b"{}", "damaged array metadata"),
    ],
)
def test_damage_is_named(tmp_path, name, damage, message):
    write_array(locate(tmp_path), VALUES["floats"], ("row",))
    data = (tmp_path / name).read_bytes()
    (tmp_path / name).unlink()
    if damage:
        (tmp_path / name).write_bytes(damage(data))
    with pytest.raises(StoreError, match=f"{name}: .*{message}"):
        Array.open(locate(tmp_path)).read()


def test_an_interrupted_write_leaves_the_old_object_and_nothing_else(tmp_path):
    where = locate(tmp_path) / "object"
    where.write(b"old")
    with pytest.raises(KeyboardInterrupt), where.writer() as file:
        file.write(b"new")
        assert locate(tmp_path).children() == ["object"]
        raise KeyboardInterrupt
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_locations(tmp_path):
    where = locate(tmp_path) / "a" / "b"
    where.write(b"012345")
    assert [where.read(*span) for span in ((), (2, 3), (-2,), (-9,))] == [b"012345", b"234", b"45", b"012345"]
    with pytest.raises(StoreError, match="cannot write"):
        (where / "c").write(b"")
    with pytest.raises(InputError, match="cannot read"):
        input_file(tmp_path / "a")
    for _ in range(2):
        (locate(tmp_path) / "a").delete()
        assert locate(tmp_path).children() == []


def test_fingerprints_tell_apart_what_only_looks_alike():
    zeros = np.zeros(4, np.int32)
    parts = [("ab", "c"), ("a", "bc"), (1,), ("1",), (zeros,), (zeros.reshape(2, 2),), (zeros.astype(np.float32),)]
    assert len({fingerprint(*part) for part in parts}) == len(parts)
    assert fingerprint({"a": 1, "b": 2}) == fingerprint({"b": 2, "a": 1})


def test_the_first_sample_is_in_the_lowest_bits():
    assert calls.from_float(np.array([[1, 2, np.nan, 0, 2]]), "packed").tolist() == [[0b00_11_10_01, 0b10]]


@pytest.mark.parametrize("encoding", ["packed", "dosage"])
@pytest.mark.parametrize("n", [1, 4, 31, 33])
def test_encodings(encoding, n):
    counts = random_counts(20, n, missing=0.2, encoding=encoding)
    rows, backwards = calls.from_float(counts, encoding), np.arange(n)[::-1]
    assert_array_equal(calls.to_float(rows, n), counts)
    assert_array_equal(calls.hard_calls(rows, backwards), np.nan_to_num(np.floor(counts[:, ::-1] + 0.5), nan=3))
    padded = np.pad(rows, [(0, 0), (0, -rows.shape[1] % 8)])
    assert_array_equal(calls.allele_counts(padded, n), [np.nansum(counts, axis=1), np.isfinite(counts).sum(axis=1)])
