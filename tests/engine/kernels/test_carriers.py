"""Rare variants from their stored lists give exactly what their chunks give."""

import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from bcmap.errors import StoreError
from bcmap.kernels.blocks import SampleGroups, block_of
from bcmap.kernels.listed import ListedRows
from bcmap.kernels.projection import Projection
from bcmap.scoring.reading import GenotypeReader
from bcmap_storage.genotypes import calls
from bcmap_storage.store.append import Addition, append
from tests.support.studies import SERIAL, MemorySource, analyse


def mostly_rare(n_variants, n_samples, rng, *, common_every=7):
    frequency = 10 ** rng.uniform(-5, -2, n_variants)
    frequency[common_every - 1 :: common_every] = 0.3
    counts = rng.binomial(2, frequency[:, None], (n_variants, n_samples)).astype(float)
    counts[1::2] = 2 - counts[1::2]
    counts[rng.random(counts.shape) < rng.choice([0, 0.003], (n_variants, 1))] = np.nan
    return counts


def in_batches(counts, edges, folder):
    source = MemorySource.of(counts)
    first, *later = np.split(np.arange(counts.shape[1]), edges)
    store = source.take_samples(first).stored(folder)
    for members in later:
        store = append(store.root, Addition(source.take_samples(members)), SERIAL)
    return store


def blocks(store, samples, rows):
    reader = GenotypeReader(store, samples, [np.arange(len(samples)) % 3 == 0])
    return reader.view, reader.blocks(rows, *reader.stored_counts.take(rows))


@settings(max_examples=25)
@given(st.integers(40, 900), st.integers(1, 600), st.integers(1, 3), st.sampled_from([1, 0.4]), st.integers(0, 99))
@example(50_001, 12, 1, 1, 0)  # Steps that need bridging.
@example(50_001, 12, 2, 0.4, 1)
def test_lists_hold_the_calls_and_give_their_sums_and_products(n_samples, n_variants, n_batches, share, seed):
    rng = np.random.default_rng(seed)
    counts, samples = mostly_rare(n_variants, n_samples, rng), rng.permutation(n_samples)[: int(share * n_samples)]
    rows = np.union1d([0], np.flatnonzero(rng.random(n_variants) < share))
    with tempfile.TemporaryDirectory() as folder:
        store = in_batches(counts, np.arange(1, n_batches) * n_samples // n_batches, Path(folder))
        view, stream = blocks(store, samples, rows)
        groups = SampleGroups(view, [np.arange(len(samples)) % 3 == 0])
        projection, seen, n_listed = Projection(view, list(rng.normal(size=(19, len(samples))))), [], 0
        for places, block in stream:
            packed, whole = block_of(view.read(rows[places]), groups), block.rows[np.arange(len(places))]
            assert_array_equal(calls.to_float(whole, view.n_slots)[:, view.slots], counts[rows[places]][:, samples])
            assert_array_equal(block.sums, packed.sums)
            assert_array_equal(block.products(projection), packed.products(projection))
            seen += places.tolist()
            n_listed += len(places) * isinstance(block.rows, ListedRows)
    assert sorted(seen) == list(range(len(rows)))
    assert n_listed >= np.count_nonzero(rows % 7 != 6)


def test_a_few_commoner_variants_among_rare_ones_cost_no_chunk(tmp_path):
    counts = mostly_rare(300, 3000, np.random.default_rng(0), common_every=100)
    store = MemorySource.of(counts).stored(tmp_path)
    store.batches[0].shard_location(0).delete()
    _, stream = blocks(store, np.arange(3000), np.arange(300))
    assert sum(len(places) for places, _ in stream) == 300


def test_a_damaged_list_is_an_error_with_its_remedy(tmp_path):
    store = MemorySource.of(mostly_rare(20, 500, np.random.default_rng(0))).stored(tmp_path)
    (damaged,) = tmp_path.glob("derived/carriers-*/c.0")
    damaged.write_bytes(damaged.read_bytes()[:-9])
    with pytest.raises(StoreError, match=r"c\.0: checksum mismatch.*You may delete .*carriers-"):
        list(blocks(store, np.arange(500), np.arange(20))[1])


def test_an_analysis_is_the_same_without_the_lists(study, study_options, tmp_path):
    counts = study.source.counts.copy()
    counts[700:1100] = mostly_rare(400, counts.shape[1], np.random.default_rng(1))
    replace(study.source, counts=counts).stored(tmp_path / "store")
    options = study_options | {"genotypes": tmp_path / "store", "sets": None, "min_mac": 1, "kinship_model": "single"}
    listed = analyse(tmp_path / "listed", **options)
    (lists,) = tmp_path.glob("store/derived/carriers-*")
    shutil.rmtree(lists)
    packed = analyse(tmp_path / "packed", **options)
    assert np.isfinite(listed["neg_log_10_p_jasper"][700:1100]).any()
    np.testing.assert_allclose(listed["neg_log_10_p_jasper"], packed["neg_log_10_p_jasper"], rtol=1e-5)
    assert listed.drop_vars("neg_log_10_p_jasper").equals(packed.drop_vars("neg_log_10_p_jasper"))
