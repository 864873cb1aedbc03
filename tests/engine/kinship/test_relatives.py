"""Relatives and ancestry from genotypes, against the pedigrees and populations that made them."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from bcmap import Resources
from bcmap.kinship.eigen import DenseEigen, double_centre
from bcmap.kinship.families import bounded_families
from bcmap.kinship.grm_operator import GrmOperator
from bcmap.kinship.markers import Markers
from bcmap.kinship.relatives import family_eigen, from_matrix
from bcmap.kinship.search import search_all
from bcmap.polygenic import loco_grm
from bcmap.polygenic.loco_grm import LocoGrm
from bcmap.runtime.executor import executor_for
from bcmap.simulation import Genome, Population, simulate_study
from bcmap_storage.genotypes import calls
from tests.support.stages import make_store


def standardised(study):
    counts = calls.to_float(study.genotypes.genotypes(0, study.genotypes.n_variants), len(study.phenotypes))
    frequency = np.nanmean(counts, axis=1, keepdims=True) / 2
    common = (np.minimum(frequency, 1 - frequency) > 0.05).ravel()
    return np.nan_to_num((counts[common] - 2 * frequency[common]) / np.sqrt(2 * frequency * (1 - frequency))[common]).T


def grm(study):
    genotypes = standardised(study)
    return genotypes @ genotypes.T / genotypes.shape[1]


def assert_recovers(related, study, n_pcs, call_rate=1):
    truth, found = study.kinship.tocoo(), related.relatives
    close = (truth.data >= 0.25) & (truth.row != truth.col)
    estimates = found[truth.row[close], truth.col[close]]
    assert np.mean(estimates > 0) >= 0.99
    assert np.mean(estimates) / found.diagonal().mean() == pytest.approx(
        call_rate * truth.data[close].mean(), abs=0.004
    )
    strong = sparse.csr_array(found > 0.1).tocoo()
    assert np.mean(study.kinship[strong.row, strong.col] == 0) < 0.005
    assert related.ancestry.shape[1] == n_pcs
    design = np.column_stack([np.ones(found.shape[0]), related.ancestry])
    for label in range(n_pcs):
        members = study.pedigree.sample_population == label
        assert np.corrcoef(design @ np.linalg.lstsq(design, members)[0], members)[0, 1] > 0.98


@pytest.fixture
def executor():
    with executor_for(Resources(threads=2)) as executor:
        yield executor


@pytest.mark.parametrize("n_populations", [1, 3])
@pytest.mark.parametrize("family", ["three-generation", "twins"])
def test_matrix_gives_the_pedigree_and_one_pc_for_each_further_population(n_populations, family):
    population = Population(n_samples=640, family=family, n_populations=n_populations, fst=0.03)
    study = simulate_study(population, Genome(n_variants=6000), seed=1)
    assert_recovers(from_matrix(grm(study), None), study, n_populations - 1)


def test_a_large_family_that_leads_ordinary_pca_is_not_ancestry():
    rng = np.random.default_rng(0)
    frequency = rng.uniform(0.1, 0.9, 5000)
    parents = rng.random((2, 2, 5000)) < frequency
    children = sum(np.where(rng.random((40, 5000)) < 0.5, *parent) * 1 for parent in parents)
    counts = np.concatenate([children, rng.binomial(2, frequency, (560, 5000))])
    genotypes = (counts - counts.mean(axis=0)) / counts.std(axis=0)
    matrix = genotypes @ genotypes.T / 5000
    assert np.sum(np.linalg.eigh(matrix)[1][:40, -1] ** 2) > 0.9
    related = from_matrix(matrix, None)
    assert related.ancestry.shape[1] == 0
    assert related.relatives[:40, :40].toarray()[np.triu_indices(40, 1)].mean() == pytest.approx(0.5, abs=0.04)


def test_streaming_search_finds_the_relatives_across_chunks_with_missing_calls(tmp_path, executor):
    population = Population(n_samples=6500, family_share=0.3, n_populations=3, fst=0.05)
    study = simulate_study(population, Genome(n_variants=6000, missing_rate=0.02), seed=2)
    store = make_store(study.genotypes, tmp_path / "store")
    panel = GrmOperator.of(store, Markers.of(store), np.arange(6500), store.root / "derived", executor)
    assert_recovers(search_all(panel, None, None, executor)[0], study, 2, call_rate=0.98)


@pytest.mark.parametrize("limit", [10_000, 300], ids=["in place", "gathered and held"])
def test_streamed_operators_equal_the_matrix(tmp_path, monkeypatch, executor, limit):
    monkeypatch.setattr(loco_grm, "_HELD_BYTES", 100_000)
    study = simulate_study(Population(n_samples=200), Genome(n_variants=7000, n_chromosomes=3, missing_rate=0.05))
    store, rng = make_store(study.genotypes, tmp_path / "store"), np.random.default_rng(0)
    samples, everything = rng.permutation(200)[:150], Markers.of(store)
    markers = Markers.of(store, limit)
    genotypes = standardised(study)[samples][:, np.isin(everything.rows, markers.rows)]
    matrix, vectors = genotypes @ genotypes.T / len(markers), rng.standard_normal((150, 2, 3))
    panel = GrmOperator.of(store, markers, samples, store.root / "derived", executor)
    assert any(name.startswith("markers") for name in (store.root / "derived").children()) == (limit == 300)
    np.testing.assert_allclose(panel.times(vectors[:, 0], executor), matrix @ vectors[:, 0], atol=1e-5)
    first, second = rng.integers(150, size=(2, 700))
    np.testing.assert_allclose(panel.entries(first, second, executor), matrix[first, second], atol=1e-6)
    kinship = SimpleNamespace(grm=panel, polygenic=DenseEigen.of(double_centre(matrix.copy())))
    found = LocoGrm(kinship, executor, None, None).times(vectors)
    for group in range(3):
        others = genotypes[:, markers.contig != group]
        expected = double_centre(others @ others.T / others.shape[1]) @ vectors[:, :, group]
        np.testing.assert_allclose(found[:, :, group], expected, atol=1e-4)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(1, 20))
def test_families_are_bounded_and_no_cut_tie_could_have_been_kept(seed, limit):
    ties = sparse.random_array((60, 60), density=0.02, rng=seed)
    labels = bounded_families(sparse.csr_array(ties + ties.T), limit)
    sizes = np.bincount(labels)[labels]
    cut = labels[ties.row] != labels[ties.col]
    assert sizes.max() <= limit
    assert (sizes[ties.row[cut]] + sizes[ties.col[cut]] > limit).all()


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.lists(st.sampled_from([1, 2, 7, 100, 130]), min_size=1, max_size=5))
def test_small_and_large_families_multiply_as_their_matrix(seed, sizes):
    rng = np.random.default_rng(seed)
    factor, order = (
        sparse.block_diag([rng.standard_normal((size, size)) for size in sizes]).toarray(),
        rng.permutation(sum(sizes)),
    )
    matrix, vectors = (factor @ factor.T)[np.ix_(order, order)], rng.standard_normal((len(order), 2, 3))
    eigen = family_eigen(sparse.csr_array(matrix))[0]
    np.testing.assert_allclose(eigen.times(vectors), np.tensordot(matrix, vectors, 1), atol=1e-9)
    np.testing.assert_allclose(eigen.with_values(eigen.values).to_sparse().toarray(), matrix, atol=1e-9)


def test_a_component_too_large_for_one_block_keeps_its_whole_covariance():
    n = 40_000
    chain = sparse.diags_array([0.4, 1, 0.4], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    eigen, cut = family_eigen(chain)
    vector = np.random.default_rng(0).standard_normal(n)
    assert cut.nnz
    np.testing.assert_allclose(eigen.times(vector) + cut @ vector, chain @ vector, atol=1e-10)
