"""Appends that bring variants: the store reads as one import of the merged data, and its earlier versions as before."""

import json
import tempfile
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from bcmap.scoring.reading import GenotypeReader
from bcmap_storage.errors import InputError, StoreError
from bcmap_storage.genotypes import calls
from bcmap_storage.locations import locate
from bcmap_storage.store import manifest, row_maps, shards, writer
from bcmap_storage.store.reader import Store
from bcmap_storage.store.verify import verify_store
from tests.storage.store.test_append import add, counts_in, source_of, stamps, swapped, with_columns
from tests.support.studies import SERIAL, random_counts

WHOLE = source_of(random_counts(600, 90))
ROWS = np.arange(600)
OLD_ROWS, NEW_ROWS = ROWS[ROWS % 5 > 0], ROWS[ROWS % 5 == 0]
FIRST, SECOND, THIRD = (WHOLE.take_samples(members) for members in np.split(np.arange(90), 3))


@pytest.fixture
def store(tmp_path):
    return FIRST.take_variants(OLD_ROWS).stored(tmp_path / "store")


def described(store):
    return [column.tolist() for column in vars(store.variants.take(np.arange(len(store.variants)))).values()]


def as_scanned(store, samples, rows):
    """Through the lists of carriers where there are any. Also returns how many variants came that way."""
    reader, found, listed = GenotypeReader(store, samples), np.full((len(rows), len(samples)), -1.0), 0
    for places, block in reader.blocks(rows, *store.allele_counts().take(rows)):
        found[places] = calls.to_float(block.rows[np.arange(len(places))], reader.view.n_slots)[:, reader.view.slots]
        listed += len(places) * (not isinstance(block.rows, np.ndarray))
    return found, listed


@settings(max_examples=10)
@given(
    fills=st.lists(st.sampled_from(["missing", "reference", "no new variants"]), min_size=1, max_size=5),
    encoding=st.sampled_from(["packed", "dosage"]),
    seed=st.integers(0, 999),
)
def test_waves_equal_one_import_of_the_merged_data(fills, encoding, seed):
    rng, m = np.random.default_rng(seed), 150
    sizes = [300, *rng.integers(1, 30, len(fills))]
    counts = random_counts(m, sum(sizes), seed=seed, missing=0.01, encoding=encoding)
    whole = source_of(counts * (rng.random(counts.shape) < rng.choice([0.01, 0.01, 1], (m, 1))), encoding)
    whole = with_columns(whole, slice(60, 75), contig="2")
    first, *later = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    known = (rng.random(m) < 0.6) & (whole.table.contig != rng.choice(["1", "2", "X"]))
    expected, start = np.where(known[:, None], whole.counts, np.nan), known.copy()
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setattr(shards, "CHUNK_VARIANTS", {"packed": 16, "dosage": 16})
        patch.setattr(shards, "_MAX_CHUNK_WIDTH", 64)
        patch.setattr(shards, "_MAX_SHARD_VARIANTS", 64)
        patch.setattr(writer, "VARIANT_CHUNK", 70)
        patch.setattr(row_maps, "_STEP", 8)
        store = whole.take_samples(first).take_variants(known).stored(f"{folder}/waves")
        history = [expected[known][:, first]]
        for fill, members in zip(fills, later, strict=True):
            has = rng.random(m) < np.where(known, 0.95, 0.4 * (fill != "no new variants"))
            wave = swapped(whole.take_samples(members), known & (np.arange(m) % 7 == 0))
            wave = wave.take_variants(rng.permutation(np.flatnonzero(has)))
            store = add(store, wave, new_variants=None if fill == "no new variants" else fill)
            expected[has & ~known, : members[0]] = 0 if fill == "reference" else np.nan
            expected[:, members], known = np.where(has[:, None], whole.counts[:, members], np.nan), known | has
            history.append(expected[known][:, : members[-1] + 1])
        single = replace(whole, counts=expected).take_variants(known).stored(f"{folder}/single")
        assert (described(store), store.variants.contigs) == (described(single), single.variants.contigs)
        rows, some = np.flatnonzero(rng.random(known.sum()) < 0.7), rng.permutation(sum(sizes))[:50]
        assert_array_equal(store.allele_counts().take(rows[::-1]), single.allele_counts().take(rows[::-1]))
        assert_array_equal(as_scanned(store, some, rows)[0], expected[known][np.ix_(rows, some)])
        view = store.view(np.arange(sum(sizes)))
        padding = np.delete(calls.to_float(view.read(rows), view.n_slots), view.slots, axis=1)
        assert not padding.any()
        assert_array_equal(counts_in(store.frozen()), expected[start])
        for version, then in enumerate(history, 1):
            assert_array_equal(counts_in(Store.open(store.root, version)), then)
        assert verify_store(store, SERIAL)


def test_rare_new_variants_are_scanned_from_lists_and_nothing_is_copied(tmp_path):
    counts = (np.random.default_rng(0).random((600, 90)) < 0.03) * 1.0
    counts[NEW_ROWS, :30] = 0
    first, second = (replace(WHOLE, counts=counts).take_samples(part) for part in np.split(np.arange(90), [30]))
    store = first.take_variants(OLD_ROWS).stored(tmp_path)
    before = stamps(tmp_path)
    store = add(store, second, new_variants="reference")
    found, listed = as_scanned(store, np.arange(90), ROWS)
    assert_array_equal(found, counts)
    assert listed == 600
    assert before.items() < stamps(tmp_path).items()
    assert [(batch.n_samples, batch.n_variants) for batch in store.batches] == [(30, 480), (60, 600)]
    assert len(list(tmp_path.rglob("calls"))) == 2


def test_an_unsorted_store_keeps_its_order_and_chromosomes_their_spelling(tmp_path):
    contigs = np.repeat(["1", "10", "2", "23"], 150)
    whole = with_columns(WHOLE, ROWS, contig=contigs)
    stored = np.r_[2, 1, 3:149, 151:299, 301:449, 451:599]
    store = whole.take_samples(np.arange(30)).take_variants(stored).stored(tmp_path)
    wave = with_columns(with_columns(whole, slice(450, None), contig="X"), [0], contig="3")
    store = add(store, wave.take_samples(np.arange(30, 60)), new_variants="missing")
    contig, _, ids, *_ = described(store)
    assert ids == [f"v{i}" for i in np.r_[2, 1, 3:150, 0, 150:600]]
    assert contig == [*contigs[1:150], "3", *contigs[150:]]


def test_x_is_not_added_to_an_autosome_numbered_23(tmp_path):
    sheep = with_columns(WHOLE, slice(300, 450), contig="23")
    first = sheep.take_samples(np.arange(30)).take_variants(ROWS[:450])
    store = writer.import_genotypes(first, locate(tmp_path), SERIAL, autosomes=26)
    wave = with_columns(sheep, slice(450, None), position=sheep.table.position[300:450], id=".")
    store = add(store, wave.take_samples(np.arange(30, 60)).take_variants(np.r_[:300, 450:600]), new_variants="missing")
    assert (described(store)[0], store.variants.autosomes) == (sheep.table.contig.tolist(), 26)


def test_left_out_variants_can_be_added_later_and_never_pass_for_reference(store, caplog):
    store = add(store, SECOND)
    assert "120 extra variants are not in the store" in caplog.text
    assert "`--new-variants missing` or `--new-variants reference`" in caplog.text
    store, expected = add(store, THIRD, new_variants="reference"), WHOLE.counts.copy()
    assert "Batch 2 is missing, not reference, at the new variants: 120 variants of its own" in caplog.text
    expected[NEW_ROWS, :30], expected[NEW_ROWS, 30:60] = 0, np.nan
    assert_array_equal(counts_in(store), expected)
    again = add(store, SECOND, new_variants="reference")
    assert_array_equal(counts_in(Store.open(store.root, 3)), expected)
    expected[:, 30:] = WHOLE.counts[:, 30:]
    assert_array_equal(counts_in(again), expected)
    assert again.manifest.changes_since(store.manifest) == "left-out calls added"
    for wave, fill in ((SECOND, "reference"), (THIRD, None), (THIRD, "reference")):
        assert add(again, wave, new_variants=fill) == again
    store.batches[1].shard_location(0).delete()  # Only the earlier versions have it.
    with pytest.raises(StoreError, match="1 object is damaged"):
        verify_store(again, SERIAL)


def test_a_repeat_with_the_other_choice_is_refused(store):
    store = add(store, SECOND, new_variants="missing")
    with pytest.raises(InputError, match="was appended with `--new-variants missing`"):
        add(store, SECOND, new_variants="reference")


def test_shards_of_an_interrupted_append_are_not_taken_for_those_of_another_list(store, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(manifest.Manifest, "write", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        add(store, SECOND)
    assert_array_equal(counts_in(add(store, SECOND, new_variants="missing"))[:, 30:], SECOND.counts)


def test_new_variants_are_no_markers_until_the_frequencies_are_refreshed(store):
    before = store.frozen_counts().take(np.arange(480))
    grown = add(store, SECOND.take_variants(ROWS[1:]), new_variants="missing")
    assert grown.frozen().manifest.variants == store.manifest.variants
    assert_array_equal(grown.frozen().frozen_counts().take(np.arange(480)), before)
    assert_array_equal(grown.frozen_counts().take(OLD_ROWS - 1), before)
    assert not np.any(grown.frozen_counts().take(NEW_ROWS[1:] - 1))
    refreshed = add(grown, refresh_frequencies=True)
    later = add(refreshed, THIRD, new_variants="missing")
    assert later.frozen().manifest.variants == grown.manifest.variants
    assert_array_equal(later.frozen_counts().take(ROWS[1:]), grown.allele_counts().take(ROWS[:-1]))


def test_a_deletion_is_not_taken_for_the_stored_insertion(tmp_path):
    deletion = with_columns(SECOND, [4], effect_allele="A", other_allele="AT")
    store = add(FIRST.stored(tmp_path / "added"), deletion, new_variants="missing")
    assert described(store)[3][4:6] == ["AT", "A"]
    none = np.full(30, np.nan)
    assert_array_equal(counts_in(store)[4:6], [np.r_[FIRST.counts[4], none], np.r_[none, SECOND.counts[4]]])
    without_ids = add(
        with_columns(FIRST, ROWS, id=".").stored(tmp_path / "plain"), with_columns(deletion, ROWS, id=".")
    )
    assert_array_equal(counts_in(without_ids)[4, 30:], none)


def test_reference_is_refused_for_a_file_that_counts_ref_and_doubted_for_common_variants(store, tmp_path, caplog):
    counts, before = SECOND.counts.copy(), stamps(tmp_path)
    counts[NEW_ROWS] = np.arange(30) == 0
    with pytest.raises(InputError, match="at 120 of its 120 new variants the effect allele is the commoner"):
        add(store, swapped(replace(SECOND, counts=counts), NEW_ROWS), new_variants="reference")
    assert stamps(tmp_path) == before
    counts[10] = 2
    add(store, replace(SECOND, counts=counts), new_variants="reference")
    assert "1 new variants are too common in the new samples to be absent from the 30 earlier ones" in caplog.text
    assert "such as v10 " in caplog.text


def test_a_release_that_knows_only_format_2_refuses_just_the_versions_with_added_variants(store, monkeypatch):
    store = add(add(store, SECOND.take_variants(OLD_ROWS), new_variants="missing"), THIRD, new_variants="missing")
    documents = [json.loads((store.root / "manifests" / f"00000{n}.json").read()) for n in (2, 3)]
    assert [(one["format_version"], "variant_lists" in one) for one in documents] == [(1, False), (3, True)]
    monkeypatch.setattr(manifest, "FORMAT_VERSION", 2)
    with pytest.raises(StoreError, match="format version 3 comes from a newer bcmap"):
        Store.open(store.root)
    assert Store.open(store.root, 2).n_samples == 60
