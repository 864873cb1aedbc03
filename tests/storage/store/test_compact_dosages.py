"""Compact dosages lose nothing, and stores of plain ones keep their format."""

import json
import shutil
import zlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from bcmap_storage.errors import StoreError
from bcmap_storage.genotypes import calls, compact
from bcmap_storage.locations import locate
from bcmap_storage.store import manifest, shards, writer
from bcmap_storage.store.append import Addition, append
from bcmap_storage.store.reader import Store
from bcmap_storage.store.verify import verify_store
from tests.support.studies import SERIAL, MemorySource, imputed_counts


def counts_in(store):
    view = store.view(np.arange(store.n_samples))
    return calls.to_float(view.read(np.arange(len(store.variants))), view.n_slots)[:, view.slots]


def decoded(data, wanted, n):
    out = np.full((len(wanted), 64 + -(-n // 64) * 64), 7, np.uint16)
    data.flags.writeable = False
    return compact.decode(data, wanted, n, out, 64, out.shape[1] - 64), out


@given(st.integers(1, 1500), st.integers(0, 70), st.sampled_from([255, 1000, 16384]), st.integers(0, 999))
def test_records_round_trip(n, start, steps, seed):
    rng = np.random.default_rng(seed)
    rows = calls.from_float(imputed_counts(24, start + n + 3, rng, steps), "dosage")
    wanted = np.union1d([5], np.flatnonzero(rng.random(24) < 0.7))
    sound, out = decoded(compact.encode(rows, start, start + n, 30), wanted, n)
    assert sound
    assert_array_equal(out[:, 64 : 64 + n], rows[wanted, start : start + n])
    assert (out[:, :64] == 7).all() and not out[:, 64 + n :].any()


def test_every_value_is_kept_and_255ths_take_nine_bits():
    every = np.append(np.arange(32769), 65535).astype(np.uint16)[:, None]
    assert_array_equal(decoded(compact.encode(every, 0, 1, len(every)), np.arange(len(every)), 1)[1][:, 64:65], every)
    coarse = calls.from_float(np.append(np.arange(511) / 255, np.nan)[None], "dosage")
    assert len(compact.encode(coarse, 0, 512, 1)) == 11 + 512 * 9 // 8


@given(st.integers(0, 999))
def test_changed_records_write_nothing_outside_their_rows(seed):
    rng = np.random.default_rng(seed)
    data = compact.encode(calls.from_float(imputed_counts(12, 200, rng), "dosage"), 0, 200, 12)
    data[rng.integers(len(data), size=4)] = rng.integers(256, size=4)
    assert (decoded(data, np.arange(12), 200)[1][:, :64] == 7).all()


@pytest.mark.parametrize("steps", [255, 65535])
def test_the_store_is_about_as_small_as_compressed_probabilities(tmp_path, steps):
    counts = np.nan_to_num(imputed_counts(64, 20_000, np.random.default_rng(0), steps))
    pairs = np.rint(steps * np.stack([np.maximum(counts - 1, 0), 1 - abs(counts - 1)], axis=2))
    in_bgen = sum(len(zlib.compress(row.astype("u1" if steps == 255 else "u2"), 4)) for row in pairs)
    MemorySource.of(counts, "dosage").stored(tmp_path)
    assert sum(path.stat().st_size for path in tmp_path.glob("batches/*/calls/*")) < 1.2 * in_bgen


def test_few_distinct_values_are_entropy_coded(tmp_path):
    counts = np.rint(np.random.default_rng(0).geometric(0.6, (70, 5000)) * 16384 / 255) / 16384
    assert_array_equal(counts_in(MemorySource.of(counts, "dosage").stored(tmp_path)), counts)
    assert sum(path.stat().st_size for path in tmp_path.glob("batches/*/calls/*")) < counts.size / 3


def test_the_kept_store_opens_whole(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[2] / "fixtures" / "format-2.zip", tmp_path)
    assert_array_equal(counts_in(store := Store.open(locate(tmp_path / "store"))), np.load(tmp_path / "counts.npy"))
    assert verify_store(store, SERIAL)


def formats(folder):
    documents = [json.loads((folder / "zarr.json").read_text())["attributes"]]
    documents += [json.loads(path.read_text()) for path in folder.glob("manifests/0*.json")]
    return {document["format_version"] for document in documents}


@pytest.mark.parametrize("version", [1, 2])
def test_appends_of_other_precisions_keep_the_stores_format(tmp_path, monkeypatch, version):
    rng = np.random.default_rng(0)
    counts = np.hstack([imputed_counts(70, 90, rng, steps) for steps in (255, 16384, 1, 1000, 255)])
    first, *later = (MemorySource.of(counts, "dosage").take_samples(part) for part in np.arange(450).reshape(5, -1))
    with monkeypatch.context() as patch:
        patch.setattr(writer, "set_format", lambda root, _: manifest.set_format(root, version))
        store = first.stored(tmp_path)
    assert first.stored(tmp_path) == store
    for source in later:
        store = append(store.root, Addition(source), SERIAL)
    assert_array_equal(counts_in(store), counts)
    assert formats(tmp_path) == {version}
    arrays = [*tmp_path.glob("batches/*/calls/zarr.json"), *tmp_path.glob("derived/joined-*/zarr.json")]
    encodings = [json.loads(path.read_text())["attributes"]["encoding"] for path in arrays]
    assert encodings == 6 * ["compact" if version == 2 else "dosage"]
    assert verify_store(store, SERIAL)


def test_hard_calls_stay_in_format_1_under_the_same_name(tmp_path):
    source = MemorySource.of(np.eye(3))
    assert source.stored(tmp_path).manifest.batches == (writer.fingerprint(source.fingerprint, 1),)
    assert formats(tmp_path) == {1}


@pytest.mark.parametrize("version", [1, 2])
def test_an_import_is_finished_in_the_format_in_which_it_began(tmp_path, monkeypatch, version):
    monkeypatch.setattr(shards, "_MAX_SHARD_VARIANTS", 64)
    source, write = MemorySource.of(imputed_counts(150, 70, np.random.default_rng(0)), "dosage"), writer._write_shard

    def only_the_first(job, shard):
        if list(tmp_path.glob("batches/*/calls/c.*")):
            raise OSError("unplugged")
        write(job, shard)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="unplugged"):
        patch.setattr(writer, "set_format", lambda root, _: manifest.set_format(root, version))
        patch.setattr(writer, "_write_shard", only_the_first)
        source.stored(tmp_path)
    assert_array_equal(counts_in(source.stored(tmp_path)), source.counts)
    assert formats(tmp_path) == {version}


@pytest.mark.parametrize(("damage", "message"), [("byte", "checksum mismatch"), ("n_samples", "not have the size")])
def test_damage_is_named(tmp_path, damage, message):
    where = (
        MemorySource.of(imputed_counts(30, 200, np.random.default_rng(0)), "dosage")
        .stored(tmp_path)
        .batches[0]
        .location
    )
    if damage == "byte":
        data = (where / "c.0.0").read()
        (where / "c.0.0").write(data[:40] + bytes([data[40] ^ 1]) + data[41:])
    else:
        (where / "zarr.json").write((where / "zarr.json").read().replace(b'"n_samples": 200', b'"n_samples": 201'))
    for read in (counts_in, lambda store: verify_store(store, SERIAL)):
        with pytest.raises(StoreError, match=rf"c\.0\.0: .*{message}"):
            read(Store.open(locate(tmp_path)))
