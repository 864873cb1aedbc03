"""Appending samples: the store reads as one import would, and a batch that cannot be trusted is refused."""

import tempfile
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from bcmap_storage.errors import InputError
from bcmap_storage.genotypes import calls
from bcmap_storage.sources import aligned, matching
from bcmap_storage.store import shards, writer
from bcmap_storage.store.append import Addition, append
from bcmap_storage.store.reader import Store
from bcmap_storage.zarr_io.arrays import group_attributes
from tests.support.studies import SERIAL, MemorySource, random_counts

PAIRS = np.array([("A", "G"), ("C", "T"), ("A", "T"), ("G", "T"), ("AT", "A"), ("G", "C")], object)


def source_of(counts, encoding="packed"):
    """Two chromosomes. Rows 2 and 5 of every six are A/T and C/G variants."""
    source, rows = MemorySource.of(counts, encoding), np.arange(len(counts))
    effect, other = PAIRS[rows % 6].T
    contig = np.where(rows < len(rows) // 2, "1", "X").astype(object)
    return replace(source, table=replace(source.table, contig=contig, effect_allele=effect, other_allele=other))


WHOLE = source_of(random_counts(600, 302))
OLD, NEW = WHOLE.take_samples(np.arange(201)), WHOLE.take_samples(np.arange(201, 302))


def with_columns(source, rows, **values):
    columns = {name: getattr(source.table, name).copy() for name in values}
    for name, value in values.items():
        columns[name][rows] = value
    return replace(source, table=replace(source.table, **columns))


def swapped(source, rows):
    """The same genotypes, counting the other allele."""
    counts, table = source.counts.copy(), source.table
    counts[rows] = 2 - counts[rows]
    alleles = {"effect_allele": table.other_allele[rows], "other_allele": table.effect_allele[rows]}
    return with_columns(replace(source, counts=counts), rows, **alleles)


def flipped(source, rows):
    """The same genotypes, named by the other strand."""
    alleles = {
        name: [text.translate(str.maketrans("ACGT", "TGCA"))[::-1] for text in getattr(source.table, name)[rows]]
        for name in ("effect_allele", "other_allele")
    }
    return with_columns(source, rows, **alleles)


def add(store, source=None, **changes):
    return append(store.root, Addition(source, **changes), SERIAL)


def counts_in(store):
    view = store.view(np.arange(store.n_samples))
    return calls.to_float(view.read(np.arange(len(store.variants))), view.n_slots)[:, view.slots]


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def store(tmp_path):
    return OLD.stored(tmp_path / "store")


@settings(max_examples=20)
@given(
    sizes=st.lists(st.integers(1, 70), min_size=2, max_size=4),
    n_variants=st.integers(10, 300),
    encoding=st.sampled_from(["packed", "dosage"]),
    seed=st.integers(0, 999),
)
def test_import_and_appends_equal_one_import_in_any_order_and_coding(sizes, n_variants, encoding, seed):
    rng = np.random.default_rng(seed)
    whole = source_of(random_counts(n_variants, sum(sizes), seed=seed, encoding=encoding), encoding)
    first, *later = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    expected = whole.counts.copy()
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setattr(matching, "_STEP", 64)
        patch.setattr(aligned, "_GAP_BYTES", 16)
        store = whole.take_samples(first).stored(f"{folder}/parts")
        for members in later:
            absent, kept = np.split(rng.permutation(n_variants), [n_variants // 10])
            expected[np.ix_(absent, members)] = np.nan
            store = add(store, swapped(whole.take_samples(members), rng.random(n_variants) < 0.4).take_variants(kept))
        single, rows = replace(whole, counts=expected).stored(f"{folder}/single"), np.arange(n_variants)
        assert_array_equal(counts_in(store), expected)
        assert_array_equal(store.allele_counts().take(rows), single.allele_counts().take(rows))
        assert_array_equal(store.samples().id, whole.samples.id)
        assert_array_equal(store.samples().sex, whole.samples.sex)


@pytest.mark.parametrize("encoding", ["packed", "dosage"])
def test_small_batches_are_read_from_joined_copies_or_without_them(tmp_path, encoding):
    whole = replace(WHOLE, encoding=encoding)
    first, *later = np.array_split(np.arange(302), 9)
    store = whole.take_samples(first).stored(tmp_path)
    for members in later:
        store = add(store, whole.take_samples(members))
    assert [batch.n_samples for batch, _ in store.view(np.arange(302)).columns] == [136, 133, 33]
    assert_array_equal(counts_in(store), WHOLE.counts)
    assert_array_equal(counts_in(Store.open(store.root, 6)), WHOLE.counts[:, :203])
    (store.root / "derived").delete()
    assert_array_equal(counts_in(Store.open(store.root)), WHOLE.counts)


def test_nothing_is_rewritten_a_repeat_changes_nothing_and_the_first_version_stays(store, tmp_path):
    before = stamps(tmp_path)
    assert add(store, NEW).manifest.version == 2
    after = stamps(tmp_path)
    assert before.items() < after.items()
    assert add(store, NEW).manifest.version == 2
    assert stamps(tmp_path) == after
    assert_array_equal(counts_in(Store.open(store.root, 1)), OLD.counts)
    with pytest.raises(InputError, match="no version 3; the latest is 2"):
        Store.open(store.root, 3)


def test_absent_extra_and_swapped_variants_are_counted(store, caplog):
    batch = with_columns(swapped(NEW, np.arange(20, 27)), [3, 4], position=[301, 401], id=["new1", "new2"])
    batch = with_columns(batch, [6], other_allele="C").take_variants(np.arange(1, 600))
    store, expected = add(store, batch), WHOLE.counts.copy()
    expected[[0, 3, 4, 6], 201:] = np.nan
    assert_array_equal(counts_in(store), expected)
    facts = group_attributes(store.batch_groups[1])
    assert [facts[name] for name in ("matched", "swapped", "absent", "extra")] == [596, 7, 4, 3]
    assert "4 of the store's variants are absent" in caplog.text
    assert "3 extra variants are not in the store and are left out, such as new1 (1:301 G/T)" in caplog.text
    assert "v6 (1:700 A/C) is A/G in the store" in caplog.text


def test_ids_capitals_and_the_spelling_of_chromosomes_do_not_matter(store):
    batch = with_columns(with_columns(NEW, slice(None), id="."), slice(300, None), contig="23")
    batch = with_columns(batch, [0], effect_allele="a", other_allele="g")
    assert_array_equal(counts_in(add(store, batch)), WHOLE.counts)


def test_variants_that_share_a_position_keep_their_own_genotypes(tmp_path):
    """An insertion and a deletion, two alternative alleles, two probes of one variant, and variants without a place."""
    alleles = {"effect_allele": ["AT", "A", "C", "T", "A", "A"], "other_allele": ["A", "AT", "G", "G", "G", "G"]}
    whole = with_columns(WHOLE, np.arange(6), position=[5, 5, 6, 6, 7, 7], **alleles)
    whole = with_columns(whole, np.arange(6, 280), position=0)
    store, expected = whole.take_samples(np.arange(201)).stored(tmp_path), WHOLE.counts.copy()
    expected[0, 201:] = np.nan
    store = add(store, whole.take_samples(np.arange(201, 302)).take_variants(np.arange(599, 0, -1)))
    assert_array_equal(counts_in(store), expected)


def test_an_allele_that_plink_leaves_unnamed_matches_unless_somebody_has_it(store):
    counts = NEW.counts.copy()
    counts[:2] = np.where(np.isnan(counts[:2]), np.nan, 0)
    batch = with_columns(replace(NEW, counts=counts), [0, 1], effect_allele="0", other_allele=["G", "C"])
    with pytest.raises(InputError, match=r"some samples have the allele of v3 \(1:400 0/T\)"):
        add(
            store,
            with_columns(
                replace(batch, counts=np.where(np.arange(600)[:, None] == 3, 1, counts)), [3], effect_allele="0"
            ),
        )
    assert_array_equal(counts_in(add(store, batch))[:2, 201:], counts[:2] + np.array([[0], [2]]))


def test_hard_calls_join_a_store_of_dosages(tmp_path):
    store = replace(OLD, encoding="dosage").stored(tmp_path)
    assert_array_equal(counts_in(add(store, swapped(NEW, np.arange(50)))), WHOLE.counts)


RAREST_AT = 2 + 6 * int(np.nanmean(WHOLE.counts[2::6], axis=1).argmin())
PALINDROMIC = np.flatnonzero(np.arange(600) % 3 == 2)
SHIFTED = WHOLE.table.position + 7
OTHER_FAMILIES = replace(OLD.samples, family_id=np.full(201, "0", object))
REFUSED = {
    "flipped": (flipped(NEW, [6]), r"1 variants are on the other strand: v6 \(1:700 T/C\) is A/G in the store"),
    "all flipped": (flipped(NEW, np.arange(600)), "400 variants are on the other strand"),
    "one A/T": (flipped(NEW, [RAREST_AT]), rf"strand of 1 A/T or C/G variants is ambiguous.* v{RAREST_AT} "),
    "A/T of one person": (flipped(NEW, PALINDROMIC).take_samples([0]), "A/T or C/G variants is ambiguous"),
    "build": (with_columns(NEW, slice(None), position=SHIFTED), "another genome build.*v0 is at 1:107 here and at 100"),
    "build of X": (with_columns(NEW, slice(300, None), position=SHIFTED[300:]), "another genome build.* X:30107"),
    "build without IDs": (with_columns(NEW, slice(None), position=SHIFTED, id="."), "only 0 of.*another genome build"),
    "duplicates": (WHOLE.take_samples(np.arange(199, 230)), "2 of its 31 samples are duplicates.*'s199', 's200'"),
    "other FID": (replace(OLD, samples=OTHER_FAMILIES, counts=2 - OLD.counts), "201 of its 201 samples are duplicates"),
    "twice": (NEW.take_samples([0, 1, 1]), "'s202' of family 's202' is listed 2 times"),
    "dosages": (replace(NEW, encoding="dosage"), "has dosages"),
}


@pytest.mark.parametrize(("batch", "message"), REFUSED.values(), ids=REFUSED)
def test_a_refusal_names_the_cause_and_leaves_the_store_as_it_was(store, tmp_path, batch, message):
    before = stamps(tmp_path)
    with pytest.raises(InputError, match=f"genotypes in memory: .*{message}"):
        add(store, batch)
    assert stamps(tmp_path) == before


@pytest.mark.parametrize(("size", "fst"), [(1, 0.001), (5, 0.15), (400, 0.001), (400, 0.15)])
def test_palindromic_variants_of_another_population_are_accepted(tmp_path, size, fst):
    rng = np.random.default_rng(size)
    ancestral = rng.uniform(0.02, 0.98, (6000, 1))
    drifted = rng.beta(ancestral * (1 / fst - 1), (1 - ancestral) * (1 / fst - 1))
    whole = source_of(
        np.hstack([rng.binomial(2, ancestral, (6000, 300)), rng.binomial(2, drifted, (6000, size))]) * 1.0
    )
    store = add(whole.take_samples(np.arange(300)).stored(tmp_path), whole.take_samples(np.arange(300, 300 + size)))
    assert_array_equal(counts_in(store), whole.counts)


def test_an_interrupted_append_makes_no_version_and_resumes(store, tmp_path, monkeypatch):
    monkeypatch.setattr(shards, "_MAX_SHARD_VARIANTS", 256)
    write, written = writer._write_shard, []

    def failing(job, shard):
        written.append(shard)
        if len(written) == 3:
            raise OSError("unplugged")
        write(job, shard)

    monkeypatch.setattr(writer, "_write_shard", failing)
    with pytest.raises(OSError, match="unplugged"):
        add(store, NEW)
    assert Store.open(store.root) == store
    assert_array_equal(counts_in(add(store, NEW)), WHOLE.counts)
    assert written[3:] == written[2:3]


@pytest.mark.parametrize("encoding", ["packed", "dosage"])
def test_frequencies_stay_until_refreshed_and_then_leave_out_the_withdrawn(tmp_path, encoding):
    def totals(counts):
        return np.nansum(counts, axis=1), np.count_nonzero(~np.isnan(counts), axis=1)

    (tmp_path / "list").write_text("s3\ns250\n")
    store, rows = replace(OLD, encoding=encoding).stored(tmp_path / "store"), np.arange(600)
    store = add(store, NEW, withdraw=tmp_path / "list")
    assert store.manifest.withdrawn == (3, 250)
    assert_array_equal(store.frozen_counts().take(rows), totals(OLD.counts))
    store = add(store, refresh_frequencies=True)
    assert_array_equal(store.frozen_counts().take(rows), totals(np.delete(WHOLE.counts, [3, 250], axis=1)))
    assert add(store, refresh_frequencies=True) == Store.open(store.root, 3)
