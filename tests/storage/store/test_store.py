"""The genotype store: round trips, damage, resuming and reuse."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import zarr
from bed_reader import to_bed
from numpy.testing import assert_array_equal

from bcmap_storage.errors import InputError, StoreError
from bcmap_storage.genotypes import calls
from bcmap_storage.locations import locate
from bcmap_storage.sources.detect import open_source
from bcmap_storage.store import shards, writer
from bcmap_storage.store.reader import Store
from bcmap_storage.store.writer import import_genotypes
from tests.support.studies import SERIAL, MemorySource, random_counts

SOURCE = MemorySource.of(random_counts(150, 601))


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch):
    """SOURCE then has three shards, each with up to four rows and three columns of chunks."""
    monkeypatch.setattr(shards, "CHUNK_VARIANTS", {"packed": 16, "dosage": 16})
    monkeypatch.setattr(shards, "_MAX_CHUNK_WIDTH", 64)
    monkeypatch.setattr(shards, "_MAX_SHARD_VARIANTS", 64)
    monkeypatch.setattr(writer, "VARIANT_CHUNK", 40)


def counts_in(store, samples=None):
    view = store.view(np.arange(store.n_samples) if samples is None else samples)
    return calls.to_float(view.read(np.arange(len(store.variants))), view.n_slots)[:, view.slots]


def stamps(folder):
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in folder.rglob("*") if path.is_file()}


def test_round_trip_from_bed_reader(tmp_path):
    properties = {"iid": SOURCE.samples.id, "sex": SOURCE.samples.sex, "sid": SOURCE.table.id}
    properties |= {"chromosome": ["2"] * 100 + ["X"] * 20 + ["2"] * 30, "bp_position": SOURCE.table.position}
    to_bed(tmp_path / "a.bed", SOURCE.counts.T, properties, count_A1=True, num_threads=1)
    import_genotypes(open_source([tmp_path / "a.bed"]), locate(tmp_path / "store"), SERIAL)
    store, rows = Store.open(locate(tmp_path / "store")), np.arange(150)
    assert_array_equal(counts_in(store), SOURCE.counts)
    samples, variants = store.samples(), store.variants.take(rows)
    found = samples.id, samples.sex, variants.id, variants.contig, variants.position
    for column, expected in zip(found, properties.values(), strict=True):
        assert_array_equal(column, expected)
    totals = np.nansum(SOURCE.counts, axis=1), np.isfinite(SOURCE.counts).sum(axis=1)
    assert_array_equal(store.allele_counts().take(rows), totals)


@pytest.mark.parametrize("encoding", ["packed", "dosage"])
@pytest.mark.parametrize("height", [0, 20, 1000])
def test_views_of_some_samples_and_variants(tmp_path, encoding, height):
    counts = random_counts(150, 601, encoding=encoding)
    samples, rows = np.array([600, 3, 599, 0, 70]), np.array([0, *range(15, 50), 64, 127, 149])
    whole = MemorySource.of(counts, encoding).stored(tmp_path).view(samples)
    assert whole.n_slots < 601
    for view, chosen in ((whole, samples), (whole.subset(samples > 100), samples[samples > 100])):
        found = np.full((len(rows), len(chosen)), -1.0)
        for part, block in view.blocks(rows, height):
            assert len(block) <= max(height, 16)
            found[part] = calls.to_float(block, view.n_slots)[:, view.slots]
        assert_array_equal(found, counts[np.ix_(rows, chosen)])


def test_zarr_python_opens_it(tmp_path):
    manifest = SOURCE.stored(tmp_path).manifest
    root = zarr.open_group(tmp_path, mode="r")
    batch, variants = root["batches"][manifest.batches[0]], root["variants"][manifest.variants]
    assert_array_equal(calls.to_float(batch["calls"][:], batch["calls"].attrs["n_samples"]), SOURCE.counts)
    assert batch["sample_id"][:].tolist() == SOURCE.samples.id.tolist()
    assert variants["id"][:].tolist() == SOURCE.table.id.tolist()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (None, "the object is missing"),
        (lambda data: data[:10], "cut short"),
        (lambda data: data[:-1], "cut short"),
        (lambda data: data[100:], "checksum mismatch"),
        (lambda data: data[:40] + bytes([data[40] ^ 1]) + data[41:], "checksum mismatch"),
    ],
)
def test_a_damaged_shard_is_named(tmp_path, damage, message):
    store = SOURCE.stored(tmp_path)
    shard = store.batches[0].shard_location(1)
    data = shard.read()
    shard.delete()
    if damage:
        shard.write(damage(data))
    with pytest.raises(StoreError, match=rf"c\.1\.0: .*{message}"):
        counts_in(store)


def test_a_chunk_absent_from_a_shard_is_not_read_as_reference_calls(tmp_path):
    store = SOURCE.stored(tmp_path)
    zarr.open_array(store.batches[0].location.path, mode="r+")[:16, :64] = 0  # zarr drops a chunk of fill values.
    with pytest.raises(StoreError, match=r"c\.0\.0: a chunk is absent"):
        counts_in(store)


def test_an_interrupted_import_is_no_store_and_resumes(tmp_path, monkeypatch):
    read, starts = MemorySource.genotypes, []

    def failing(source, start, stop):
        if len(starts) == 6:
            raise OSError("unplugged")
        starts.append(start)
        return read(source, start, stop)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="unplugged"):
        patch.setattr(MemorySource, "genotypes", failing)
        SOURCE.stored(tmp_path)
    with pytest.raises(StoreError, match="did not finish"):
        Store.open(locate(tmp_path))
    finished = {path: stamp for path, stamp in stamps(tmp_path).items() if path.parent.name == "calls"}
    assert finished
    assert_array_equal(counts_in(SOURCE.stored(tmp_path)), SOURCE.counts)
    assert finished.items() <= stamps(tmp_path).items()


def test_the_same_genotypes_are_not_imported_again_and_others_are_refused(tmp_path):
    store, before = SOURCE.stored(tmp_path), stamps(tmp_path)
    assert SOURCE.stored(tmp_path) == store
    with pytest.raises(InputError, match="holds other genotypes"):
        replace(SOURCE, counts=2 - SOURCE.counts).stored(tmp_path)
    assert stamps(tmp_path) == before


def test_a_folder_with_other_files_is_left_alone(tmp_path):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(InputError, match="exists and is not a bcmap store"):
        SOURCE.stored(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["notes"]


def test_a_sample_listed_twice_is_refused(tmp_path):
    with pytest.raises(InputError, match="'s1' of family 's1' is listed 2 times"):
        SOURCE.take_samples(np.array([0, 1, 1])).stored(tmp_path)


@pytest.mark.parametrize(("change", "message"), [({"format_version": 99}, "newer bcmap"), ({"batches": 1}, "damaged")])
def test_a_manifest_that_cannot_be_used(tmp_path, change, message):
    SOURCE.stored(tmp_path)
    (manifest,) = (tmp_path / "manifests").glob("0*.json")
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | change))
    with pytest.raises(StoreError, match=message):
        Store.open(locate(tmp_path))


def test_the_storage_package_never_imports_the_engine():
    script = (
        "import importlib, pkgutil, sys, bcmap_storage\n"
        "for module in pkgutil.walk_packages(bcmap_storage.__path__, 'bcmap_storage.'):\n"
        "    importlib.import_module(module.name)\n"
        "print('bcmap' in sys.modules, 'bcmap_storage.store.writer' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "False True\n"
