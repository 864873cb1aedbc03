"""Simulated pedigrees and genotypes against population-genetic theory."""

import pickle

import numpy as np
import pytest
from scipy import stats

from bcmap.simulation import Genome, Population
from bcmap.simulation.genotypes import SimulatedGenotypes
from bcmap.simulation.pedigree import FAMILY_SHAPES, simulate_pedigree
from bcmap_storage.errors import InputError
from bcmap_storage.genotypes.calls import pack, to_float, unpack


def source_of(population, genome, seed=1):
    return SimulatedGenotypes(simulate_pedigree(population), genome, seed)


def counts_of(source):
    return to_float(source.genotypes(0, source.n_variants), len(source.samples))


def unrelated(n_samples):
    return Population(n_samples=n_samples, family_share=0, n_populations=1)


def test_three_generation_kinship_has_the_textbook_values():
    kinship = simulate_pedigree(Population(n_samples=33)).kinship().toarray()
    assert np.array_equal(kinship.diagonal(), np.ones(33))
    assert not kinship[:16, 16:].any()
    # A grandchild with two grandparents, father, aunt, uncle, mother, their spouses, self, siblings and cousins.
    assert kinship[8, :16].tolist() == [0.25, 0.25, 0.5, 0.25, 0.25, 0.5, 0, 0, 1, 0.5, 0.5] + [0.125] * 5


@pytest.mark.parametrize(("family", "expected"), [("siblings", 0.5), ("twins", 1.0)])
def test_pairs_have_parents_outside_the_study(family, expected):
    pedigree = simulate_pedigree(Population(n_samples=10, family_share=0.6, family=family))
    wanted = np.eye(10)
    wanted[:6, :6] = np.kron(np.eye(3), [[1, expected], [expected, 1]])
    assert np.array_equal(pedigree.kinship().toarray(), wanted)
    fathers, _ = pedigree.parents()
    assert fathers[0] == fathers[1] != "0"
    assert not set(fathers) & set(pedigree.samples.id)


@pytest.mark.parametrize("ld", [0, 0.6])
@pytest.mark.parametrize("family", FAMILY_SHAPES)
def test_genotype_covariance_is_the_kinship(family, ld):
    population = Population(n_samples=40, family_share=0.8, family=family, n_populations=1)
    source = source_of(population, Genome(n_variants=60_000, ld=ld, ld_block=5))
    frequency = source.population_frequencies(0, source.n_variants).T
    standardised = (counts_of(source) - 2 * frequency) / np.sqrt(2 * frequency * (1 - frequency))
    observed = standardised.T @ standardised / source.n_variants
    np.testing.assert_allclose(observed, source.pedigree.kinship().toarray(), atol=0.03)


def test_children_are_mendelian():
    source = source_of(Population(n_samples=160), Genome(n_variants=2000, ld=0.5))
    counts, pedigree = counts_of(source), source.pedigree
    children = np.flatnonzero(pedigree.father >= 0)
    father, mother = counts[:, pedigree.father[children]], counts[:, pedigree.mother[children]]
    assert (counts[:, children] >= father // 2 + mother // 2).all()
    assert (counts[:, children] <= np.ceil(father / 2) + np.ceil(mother / 2)).all()
    assert (pedigree.sex[pedigree.father[children]] == 1).all()
    assert (pedigree.sex[pedigree.mother[children]] == 2).all()


def test_populations_differ_by_fst():
    source = source_of(Population(n_samples=400, family_share=0, fst=0.05), Genome(frequencies=(0.2, 0.8)))
    counts = counts_of(source)
    first, second = (counts[:, source.pedigree.sample_population == k].mean(axis=1) / 2 for k in (0, 1))
    sampling = (first * (1 - first) + second * (1 - second)) / 399
    hudson = np.mean((first - second) ** 2 - sampling) / np.mean(first * (1 - second) + second * (1 - first))
    assert hudson == pytest.approx(0.05, abs=0.003)


@pytest.mark.parametrize("maf", [0.3, 0.005, 0.0001])
def test_allele_counts_are_binomial(maf):
    totals = unpack(source_of(unrelated(1500), Genome(n_variants=20_000, maf=maf)).genotypes(0, 20_000), 1500).sum(1)
    law = stats.binom(3000, maf)
    assert totals.mean() == pytest.approx(law.mean(), abs=4 * law.std() / np.sqrt(20_000))
    assert totals.var() == pytest.approx(law.var(), rel=0.06)


def test_null_scores_are_normal_into_the_tail():
    n_variants = 500_000
    source = source_of(unrelated(256), Genome(n_variants=n_variants, maf=0.5))
    weights = np.where(np.arange(256) % 2, 1, -1).astype(np.int8)
    scores = np.einsum("vs,s->v", unpack(source.genotypes(0, n_variants), 256), weights, dtype=np.int16)
    for level in (1e-2, 1e-3, 1e-4):
        cut = stats.binom.isf(level, 512, 0.5)
        expected = 2 * n_variants * stats.binom.sf(cut, 512, 0.5)
        assert np.sum(np.abs(scores) > cut - 256) == pytest.approx(expected, abs=4 * np.sqrt(expected))
    for lag in (1, 64):
        assert abs(np.corrcoef(scores[:-lag], scores[lag:])[0, 1]) < 4 / np.sqrt(n_variants)


def test_frequency_spectra():
    def frequencies(**settings):
        return source_of(unrelated(2), Genome(**settings)).population_frequencies(0, 10_000)[0]

    assert stats.kstest(frequencies(frequencies=(0.2, 0.8)), stats.uniform(0.2, 0.6).cdf).pvalue > 0.001
    logarithmic = frequencies(frequencies=(0.001, 0.5), log_uniform=True)
    assert stats.kstest(logarithmic, stats.loguniform(0.001, 0.5).cdf).pvalue > 0.001
    assert np.mean(frequencies(rare_share=0.3) <= 0.01) == pytest.approx(0.3, abs=0.02)


@pytest.mark.parametrize("block", [7, 50, 64])
def test_ld_decays_within_blocks_in_founders_and_descendants(block):
    genome = Genome(n_variants=4 * block, n_chromosomes=1, maf=0.3, ld=0.9, ld_block=block)
    source = source_of(Population(n_samples=32_000, n_populations=1), genome)
    index, counts = np.arange(4 * block), counts_of(source)
    expected = 0.9 ** np.abs(index[:, None] - index) * (index[:, None] // block == index // block)
    for people in (source.pedigree.father < 0, source.pedigree.father >= 0):
        np.testing.assert_allclose(np.corrcoef(counts[:, people]), expected, atol=0.06)


def test_missing_calls_hide_the_same_genotypes():
    whole, holed = (
        counts_of(source_of(Population(), Genome(n_variants=1000, missing_rate=rate))) for rate in (0, 0.03)
    )
    called = np.isfinite(holed)
    assert 1 - called.mean() == pytest.approx(0.03, abs=0.001)
    assert np.array_equal(whole[called], holed[called])
    assert whole[~called].mean() == pytest.approx(whole.mean(), abs=0.02)


@pytest.mark.parametrize("n_samples", [3, 1024, 1061])
@pytest.mark.parametrize("ld", [0, 0.8])
def test_ranges_can_be_cut_anywhere(n_samples, ld):
    genome = Genome(n_variants=4500, n_chromosomes=7, ld=ld, ld_block=9, missing_rate=0.1)
    source = source_of(Population(n_samples=n_samples), genome)
    whole = source.genotypes(0, 4500)
    assert np.array_equal(whole, pack(unpack(whole, n_samples)))
    copy = pickle.loads(pickle.dumps(source))
    for start, stop in [(0, 0), (0, 1), (63, 65), (641, 643), (642, 700), (100, 4100), (2048, 2049), (4499, 4500)]:
        assert np.array_equal(copy.genotypes(start, stop), whole[start:stop])
        assert np.array_equal(copy.variants(start, stop).position, source.variants(0, 4500).position[start:stop])
    assert copy.fingerprint == source.fingerprint != SimulatedGenotypes(source.pedigree, genome, 2).fingerprint


@pytest.mark.parametrize("family", FAMILY_SHAPES)
def test_a_subset_of_people_keeps_its_genotypes_and_kinship(family):
    source = source_of(Population(n_samples=200, family=family), Genome(n_variants=300, ld=0.5, missing_rate=0.05))
    index = np.random.default_rng(0).permutation(200)[:37]
    subset = source.take_samples(index)
    np.testing.assert_array_equal(counts_of(subset), counts_of(source)[:, index])
    assert np.array_equal(subset.samples.id, source.samples.id[index])
    assert np.array_equal(
        subset.pedigree.kinship().toarray(), source.pedigree.kinship().toarray()[np.ix_(index, index)]
    )


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Population(n_samples=10.5), "n_samples"),
        (lambda: Population(family="clan"), "three-generation"),
        (lambda: Population(fst=float("nan")), "fst"),
        (lambda: Population(n_samples=16), "only 1 families"),
        (lambda: Genome(n_variants=5), "only 5 variants"),
        (lambda: Genome(frequencies=(0.5, 0.1)), "upper end"),
        (lambda: Genome(ld_block=65), "from 1 to 64"),
        (lambda: Genome(n_sets=1000), "only 200 sets"),
        (lambda: source_of(Population(), Genome(), seed=-1), "seed"),
        (lambda: source_of(Population(), Genome()).genotypes(0, 10_001), "stop"),
    ],
)
def test_bad_settings_name_the_cause(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
