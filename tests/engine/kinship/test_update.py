"""New samples join the earlier relatives and PCs, unless they do not fit them."""

import logging
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from bcmap.kinship import models, pruning, relatives, screen
from bcmap.kinship.grm_operator import GrmOperator
from bcmap.kinship.markers import Markers
from bcmap.kinship.models import KinshipBuilder
from bcmap_storage.locations import locate
from bcmap_storage.store.append import Addition, append
from tests.support.studies import SERIAL, MemorySource, random_counts

M, FIRST, ALL, PAIRS = 3000, 1000, 1200, 60
PROJECTED, AFRESH = "Reusing the ancestry PCs", "computed afresh for everyone: "


@pytest.fixture(autouse=True)
def _streamed(monkeypatch, caplog):
    caplog.set_level(logging.INFO, "bcmap")
    monkeypatch.setattr(models, "_MATRIX_SAMPLES", 0)
    monkeypatch.setattr(relatives, "SUBSAMPLE", 300)
    monkeypatch.setattr(screen, "_CHUNK_SAMPLES", 768)


@cache
def people(fst, third=(), third_fst=0.05):
    """Even and odd samples are two populations, and `third` another. The last 60 are children of the first 60."""
    rng, population = np.random.default_rng(0), np.arange(ALL) % 2
    population[list(third)], ancestral = 2, rng.uniform(0.2, 0.8, (M, 1))
    weight = 1 / np.array([fst, fst, third_fst]) - 1
    alleles = rng.random((2, M, ALL)) < rng.beta(ancestral * weight, (1 - ancestral) * weight)[:, population]
    alleles[0, :, -PAIRS:] = np.where(rng.random((M, PAIRS)) < 0.5, *alleles[:, :, :PAIRS])
    return MemorySource.of(np.where(rng.random((M, ALL)) < 0.01, np.nan, alleles.sum(axis=0))), population


class Study:
    """A store that grows, and its kinship in the order of the store. The analysis has the samples in another."""

    def __init__(self, source, folder, caplog):
        self.source, self.folder, self.caplog = source, folder, caplog
        self.store = source.take_samples(np.arange(FIRST)).stored(folder / "store")

    def grow(self, stop=None, **changes):
        added = stop and self.source.take_samples(np.arange(self.store.n_samples, stop))
        self.store = append(self.store.root, Addition(added, **changes), SERIAL)

    def kinship(self, kept="kept", without=(), given=None, n_pcs=None):
        self.caplog.clear()
        samples = np.random.default_rng(1).permutation(ALL)
        samples = samples[(samples < self.store.n_samples) & ~np.isin(samples, without)]
        given, back = None if given is None else given[samples][:, samples], np.argsort(samples)
        found = KinshipBuilder(self.store, samples, locate(self.folder / kept), SERIAL, given, n_pcs).build("sparse")
        return found.relatives.toarray()[np.ix_(back, back)], found.ancestry[back]


def assert_same_relatives(found, expected, tolerance):
    """But for a few pairs at the cut-off, which moves with the number of samples."""
    odd = (found != 0) != (expected != 0)
    assert odd.sum() <= 6
    assert (np.abs(found + expected)[odd] < 0.1).all()
    assert_allclose(found[~odd], expected[~odd], atol=tolerance)


def test_only_new_samples_are_screened_and_earlier_ones_keep_their_entries(tmp_path, caplog, monkeypatch):
    study, tasks, chunks = Study(people(0.05)[0], tmp_path, caplog), [], []
    before, scores = study.kinship()
    screened, transposed = screen._screen_samples, screen._transpose_chunk
    monkeypatch.setattr(screen, "_screen_samples", lambda job, task: tasks.append(task) or screened(job, task))
    monkeypatch.setattr(screen, "_transpose_chunk", lambda job, chunk: chunks.append(chunk) or transposed(job, chunk))
    for stop in (1170, ALL):
        study.grow(stop)
        found, ancestry = study.kinship()
        assert PROJECTED in caplog.text
    assert [(task.start, task.stop) for task in tasks] == [(FIRST, 1170), (1170, ALL)]
    assert chunks == [1, 1]
    assert_same_relatives(found[:FIRST, :FIRST], before, 1e-12)
    assert_array_equal(ancestry[:FIRST], scores)
    expected, fresh = study.kinship("fresh")
    assert AFRESH + "the store has no analysis" in caplog.text
    assert_allclose(np.diag(found, ALL - PAIRS), 0.5, atol=0.07)
    assert_same_relatives(found, expected, 0.005)
    assert_allclose(ancestry * np.sign(ancestry.T @ fresh), fresh, atol=0.04)


@pytest.mark.parametrize("given", [False, True], ids=["found", "given"])
def test_projections_on_a_weak_pc_are_not_shrunk_nor_drawn_to_relatives(tmp_path, caplog, given):
    """Plain projections would be a third too small, and those of children, if only stretched, a third too large."""
    (source, population), children = people(0.002), np.arange(ALL - PAIRS, ALL)
    ties = sparse.coo_array((np.full(PAIRS, 0.5), (children, np.arange(PAIRS))), shape=(ALL, ALL))
    study, given = Study(source, tmp_path, caplog), sparse.csr_array(ties + ties.T + sparse.eye(ALL)) if given else None
    study.kinship(given=given)
    study.grow(ALL)
    (scores,), sign = study.kinship(given=given)[1].T, 2 * population - 1
    assert PROJECTED in caplog.text
    both = np.array([scores, study.kinship("fresh", given=given)[1][:, 0]]) * sign
    earlier, strangers, relatives = (np.divide(*part.mean(axis=1)) for part in np.hsplit(both, [FIRST, ALL - PAIRS]))
    assert strangers / earlier == pytest.approx(1, abs=0.08)
    assert relatives / earlier == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("fst", "n_pcs"), [(1e-6, None), (0.05, 6)], ids=["no PC", "PCs of noise"])
def test_any_number_of_pcs_is_carried_on(tmp_path, caplog, fst, n_pcs):
    study = Study(people(fst)[0], tmp_path, caplog)
    study.kinship(n_pcs=n_pcs)
    study.grow(ALL)
    found, ancestry = study.kinship(n_pcs=n_pcs)
    assert PROJECTED in caplog.text
    assert_allclose(ancestry[FIRST:].std(axis=0), np.ones(n_pcs or 0), atol=0.25)
    assert_allclose(np.diag(found, ALL - PAIRS), 0.5, atol=0.07)
    assert np.count_nonzero(np.triu(found, 1)[:, FIRST:]) < PAIRS + 12  # Chance may give one pair for 100 people.


@pytest.mark.parametrize(
    ("third", "fst", "stops"),
    [(range(1000, 1050), 0.02, [1050]), (range(1000, 1030), 0.25, [1050]), (range(1000, 1140, 4), 0.02, [1020, 1140])],
    ids=["a whole batch", "as close as siblings", "little by little"],
)
def test_a_new_ancestry_is_found_and_all_is_computed_afresh(tmp_path, caplog, third, fst, stops):
    source, population = people(0.05, third, fst)
    study = Study(source, tmp_path, caplog)
    study.kinship()
    for stop in stops:
        study.grow(stop)
        found, ancestry = study.kinship()
        said = caplog.text
        assert (PROJECTED if stop < stops[-1] else AFRESH + "the new samples bring a new ancestry") in said
    for ours, fresh in zip((found, ancestry), study.kinship("fresh"), strict=True):
        assert_array_equal(ours, fresh)
    assert ancestry.shape[1] == 2
    assert "no further PC" not in said
    assert abs(np.corrcoef(ancestry[:, 1], population[: stops[-1]] == 2)[0, 1]) > 0.7


def test_a_difference_too_slight_for_a_pc_is_reported_each_time(tmp_path, caplog):
    study = Study(people(1e-6, range(1000, 1100), 0.005)[0], tmp_path, caplog)
    study.kinship()
    study.grow(1100)
    for _ in range(2):
        assert study.kinship()[1].shape[1] == 0
        assert "add the batch as a covariate" in caplog.text


def test_other_earlier_samples_or_too_many_new_ones_are_analysed_afresh(tmp_path, caplog, monkeypatch):
    study = Study(people(0.05)[0], tmp_path, caplog)
    study.kinship()
    study.grow(1100)
    for ours, fresh in zip(study.kinship(without=[5]), study.kinship("fresh", without=[5]), strict=True):
        assert_array_equal(ours, fresh)
    study.kinship()
    study.grow(ALL)
    study.kinship(without=[1050])  # The first analysis never saw this one.
    assert f"{PROJECTED} and the relatives of 1,000 earlier" in caplog.text
    monkeypatch.setattr("bcmap.kinship.update.LEAST_SHARE", 0.9)
    study.kinship()
    assert AFRESH + "over 10% of the samples have come since" in caplog.text


def test_after_a_refresh_withdrawn_samples_have_no_part_in_the_markers(tmp_path, caplog):
    rng = np.random.default_rng(0)
    counts = random_counts(400, 300, missing=0)
    counts[1::2] = np.where(rng.random((200, 300)) < 0.4, counts[::2], counts[1::2])  # LD near the limit.
    source, stay = MemorySource.of(counts), np.arange(40, 300)
    (tmp_path / "gone").write_text("\n".join(source.samples.id[:40]))

    def pruned(store, samples):
        caplog.clear()
        KinshipBuilder(store, samples, store.root / "derived", SERIAL).build("sparse")
        return pruning.prune(store, Markers.of(store), store.root / "derived", SERIAL).rows

    store = source.stored(tmp_path / "store")
    store = append(store.root, Addition(None, withdraw=tmp_path / "gone"), SERIAL)
    before = pruned(store, stay)
    assert "still count 40 withdrawn samples" in caplog.text
    after = pruned(append(store.root, Addition(None, refresh_frequencies=True), SERIAL), stay)
    assert "withdrawn" not in " ".join(caplog.messages)
    assert_array_equal(after, pruned(source.take_samples(stay).stored(tmp_path / "others"), stay - 40))
    assert not np.array_equal(before, after)


@pytest.mark.parametrize("encoding", ["packed", "dosage"])
def test_projections_equal_the_plain_product_on_markers_gathered_by_batch(tmp_path, encoding):
    source, rng = MemorySource.of(random_counts(6000, 90, encoding=encoding), encoding), np.random.default_rng(0)
    store = source.take_samples(np.arange(70)).stored(tmp_path / "store")
    markers, kept = Markers.of(store, 300), locate(tmp_path / "cache")
    GrmOperator.of(store, markers, np.arange(70), kept, SERIAL)
    store = append(store.root, Addition(source.take_samples(np.arange(70, 90))), SERIAL)
    samples, loadings = rng.permutation(90)[:80], rng.standard_normal((300, 5))
    grm = GrmOperator.of(store, markers, samples, kept, SERIAL)
    assert len(kept.children()) == 2
    plain = np.nan_to_num((source.counts[markers.rows][:, samples].T - 2 * markers.frequency) * markers.scale)
    assert_allclose(grm.project(loadings, SERIAL), plain @ loadings / 300, atol=1e-5)


@pytest.mark.parametrize("model", ["sparse", "predictor"])
def test_given_relatives_without_pcs_need_no_pruning_of_all_markers(tmp_path, monkeypatch, model):
    source, seen, independent = MemorySource.of(random_counts(3000, 200)), [], pruning._independent
    source = replace(source, table=replace(source.table, contig=np.repeat(np.array(["1", "2"], object), 1500)))
    monkeypatch.setattr(pruning, "_independent", lambda job, part: seen.append(len(part)) or independent(job, part))
    store, given = source.stored(tmp_path / "store"), sparse.eye_array(200, format="csr")
    assert KinshipBuilder(store, np.arange(200), locate(tmp_path), SERIAL, given, 0).build(model).model == model
    assert seen == ([] if model == "sparse" else [256, 256])
