"""No manifest names an object that is absent or short, and a resumed command keeps only what is sound."""

from contextlib import contextmanager

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from bcmap_storage.errors import StoreError
from bcmap_storage.locations import locate
from bcmap_storage.locations.base import LocalLocation
from bcmap_storage.sources.detect import open_source
from bcmap_storage.store import shards
from bcmap_storage.store.manifest import Manifest, versions
from bcmap_storage.store.reader import Store
from bcmap_storage.store.verify import verify_store
from bcmap_storage.store.writer import import_genotypes
from bcmap_storage.zarr_io import written
from tests.storage.store.test_append import add, counts_in, source_of, stamps
from tests.support.buckets import bucket, s3_server  # noqa: F401
from tests.support.genotype_files import write_bgen
from tests.support.interruptions import digests
from tests.support.studies import SERIAL, random_counts

WHOLE = source_of(random_counts(600, 80) * (np.arange(600)[:, None] % 4 > 0))
WAVES = [WHOLE.take_samples(members) for members in np.split(np.arange(80), 4)]
DAMAGE = {
    "lost": lambda path: path.unlink(),
    "emptied": lambda path: path.write_bytes(b""),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "zeroed": lambda path: path.write_bytes(bytes(40) + path.read_bytes()[40:]),
}
# Of the last command's objects. The append also adds variants, joins four batches and refreshes the frequencies.
OBJECTS = {
    "import": ["batches/*/calls/c.1.0", "batches/*/allele_counts/c.2.0", "batches/*/sex/c.0", "variants/*/id/c.0"],
    "append": ["variants/*/first_list/c.0", "derived/joined-*/c.0.0", "frequencies/*/allele_counts/c.0.0"],
}
OBJECTS["append"] += OBJECTS["import"]


@pytest.fixture(autouse=True)
def _small_shards_and_no_patience(monkeypatch):
    monkeypatch.setattr(shards, "_MAX_SHARD_VARIANTS", 256)
    monkeypatch.setattr(written, "PAUSES", (0,))


def prepared(command, root):
    """The command, after all that comes before it."""
    if command == "import":
        return lambda: WHOLE.stored(root)
    first, *others = (wave.take_variants(np.arange(600) != 7) for wave in WAVES[:3])
    store = first.stored(root)
    for wave in others:
        add(store, wave)
    return lambda: add(store, WAVES[3], new_variants="missing", refresh_frequencies=True)


def unplugged(*_):
    raise OSError("unplugged")


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("command", OBJECTS)
def test_a_resumed_command_writes_again_what_is_damaged(tmp_path, monkeypatch, command, damage):
    prepared(command, tmp_path / "in peace")()
    run, root = prepared(command, tmp_path / "store"), tmp_path / "store"
    before = stamps(tmp_path)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="unplugged"):
        patch.setattr(Manifest, "write", unplugged)
        run()
    for pattern in OBJECTS[command] + ["derived/carriers-*/c.2"] * (damage != "lost"):
        (path,) = set(root.glob(pattern)) - before.keys()
        DAMAGE[damage](path)
    sound = {path: stamp for path, stamp in stamps(root).items() if path.match("calls/c.0.0")}
    assert verify_store(run(), SERIAL)
    assert digests(locate(root)) == digests(locate(tmp_path / "in peace"))
    assert sound.items() < stamps(root).items()


def test_damaged_lists_of_carriers_alone_are_written_again(tmp_path):
    store = WHOLE.stored(tmp_path)
    lists = store.carriers[0].location / "c.1"
    data = lists.read()
    lists.write(data[:-1])
    (store.root / "manifests").delete()
    assert_array_equal(counts_in(WHOLE.stored(tmp_path)), WHOLE.counts)
    assert lists.read() == data


@pytest.mark.parametrize(
    ("command", "pattern", "damage"),
    [(c, pattern, ("lost", "truncated")[i % 2]) for c in OBJECTS for i, pattern in enumerate(OBJECTS[c][:4])],
)
def test_a_write_that_did_not_arrive_publishes_nothing(tmp_path, monkeypatch, command, pattern, damage):
    run, writer = prepared(command, tmp_path), LocalLocation.writer
    before = versions(locate(tmp_path))

    @contextmanager
    def faulty(location):
        with writer(location) as file:
            yield file
        if location.path.match(pattern):
            DAMAGE[damage](location.path)

    with monkeypatch.context() as patch, pytest.raises(StoreError, match=pattern.split("*")[-1] + ": "):
        patch.setattr(LocalLocation, "writer", faulty)
        run()
    assert versions(locate(tmp_path)) == before
    assert run() == Store.open(locate(tmp_path))
    assert verify_store(Store.open(locate(tmp_path)), SERIAL)


def test_imputation_quality_is_verified_and_written_again(tmp_path):
    source = open_source([write_bgen(tmp_path / "a.bgen", WHOLE.counts)])
    store = import_genotypes(source, locate(tmp_path / "store"), SERIAL)
    before = digests(store.root)
    (store.batch_groups[0] / "info" / "c.1").write(b"")
    with pytest.raises(StoreError, match=r"info/c\.1: "):
        verify_store(store, SERIAL)
    (store.root / "manifests").delete()
    import_genotypes(source, store.root, SERIAL)
    assert digests(store.root) == before


def test_sizes_in_a_bucket(bucket):
    sizes = {locate(bucket) / name: 3 for name in ("a/c.0", "a/c.1", "a/c.2", "alone/c.0")}
    for where in sizes:
        where.write(b"abc")
    written.require_written(sizes)
    for name in ("a/c.1", "alone/c.0"):
        with pytest.raises(StoreError, match=f"{bucket}/{name}: this was written, but it has 3 of its 4 bytes. No"):
            written.require_written(sizes | {locate(bucket) / name: 4})
    with pytest.raises(StoreError, match=r"a/c\.3: this was written, but it is not there, and 1 more"):
        written.require_written(sizes | {locate(bucket) / name: 0 for name in ("a/c.3", "b/c.0")})
