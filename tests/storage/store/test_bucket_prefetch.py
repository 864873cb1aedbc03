"""Genotypes read from a bucket: right values, few requests, and bounded reading ahead."""

from functools import partial

import numpy as np
import pytest

from bcmap_storage.errors import StoreError
from bcmap_storage.genotypes import calls
from bcmap_storage.locations.transfers import ahead
from bcmap_storage.store.view import GenotypeView
from tests.support.buckets import bucket, proxy, s3_server  # noqa: F401
from tests.support.studies import MemorySource, random_counts

COUNTS = random_counts(2000, 900)


@pytest.fixture
def batches(bucket, monkeypatch):
    """Three columns of chunks in shards of 512 variants, and one column in shards of 1,024."""
    monkeypatch.setattr("bcmap_storage.store.shards._MAX_CHUNK_WIDTH", 64)
    monkeypatch.setattr("bcmap_storage.store.shards._MAX_SHARD_BYTES", 100_000)
    parts = (MemorySource.of(counts) for counts in np.hsplit(COUNTS, [700]))
    return [part.stored(f"{bucket}/{number}").batches[0] for number, part in enumerate(parts)]


def test_any_samples_and_variants_in_any_windows(batches, monkeypatch):
    rng = np.random.default_rng(0)
    for window in (1, 50_000, 1 << 22):
        monkeypatch.setattr("bcmap_storage.store.prefetch.WINDOW_BYTES", window)
        for samples, variants in [(np.arange(900), np.arange(2000)), (np.r_[899, 3, 600], rng.choice(2000, 4))]:
            view, variants = GenotypeView.of(batches, samples), np.unique(variants)
            found = calls.to_float(view.read(variants), view.n_slots)[:, view.slots]
            np.testing.assert_array_equal(found, COUNTS[np.ix_(variants, samples)])


def test_a_shard_costs_one_request_for_its_index_and_one_for_its_chunks(batches, proxy):
    GenotypeView.of(batches, np.arange(900)).read(np.arange(2000))
    assert [batch.n_shards for batch in batches] == [4, 2]
    assert len(proxy.requests) == 12
    assert all(headers["Range"] for _, _, headers in proxy.requests)


@pytest.mark.parametrize("damage", [None, slice(0), slice(-9), slice(9, None)])
def test_a_lost_or_short_shard_is_named(batches, damage):
    where = batches[0].shard_location(2)
    where.delete() if damage is None else where.write(where.read()[damage])
    with pytest.raises(StoreError, match=f"{where}: "):
        GenotypeView.of(batches, np.arange(900)).read(np.arange(2000))


def test_jobs_are_taken_only_a_bounded_distance_ahead():
    taken = []
    results = ahead((taken.append(number) or partial(int, number) for number in range(100)), 3)
    assert [next(results) for _ in range(5)] == [0, 1, 2, 3, 4]
    results.close()
    assert len(taken) == 5 + 3
