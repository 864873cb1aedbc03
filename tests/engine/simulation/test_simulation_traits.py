"""Simulated traits against the model that they are drawn from, and the presets against the paper."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from bcmap.simulation import (
    Ascertainment,
    Genome,
    PlantedSet,
    PlantedVariant,
    Population,
    Traits,
    TraitSimulator,
    demo_study,
    polygenic,
    preset,
    simulate_study,
)
from bcmap.simulation.genotypes import SimulatedGenotypes
from bcmap.simulation.pedigree import simulate_pedigree
from bcmap.traits.ordinal import ProportionalOdds
from bcmap.traits.survival import PartialLikelihood
from bcmap_storage.errors import InputError
from bcmap_storage.genotypes.calls import from_float, to_float

QUANTITATIVE = ("quantitative",) * 2
NAMES = ["trait1", "trait2", "trait3"]


class OutsideSource:
    """Genotypes with no pedigree behind them."""

    description = "outside"

    def __init__(self, source, encoding):
        self.samples, self.n_variants, self.variants = source.samples, source.n_variants, source.variants
        self.encoding, self._stored = encoding, from_float(counts_of(source), encoding)

    def genotypes(self, start, stop):
        return self._stored[start:stop]


def counts_of(source):
    return to_float(source.genotypes(0, source.n_variants), len(source.samples))


@pytest.mark.parametrize("model", ["logistic", "liability"])
def test_prevalence_missingness_and_covariate_share(model):
    traits = Traits(model=model, prevalence=(0.02, 0.4, 0), missing_rate=(0, 0, 0.3), polygenic="pedigree")
    table = simulate_study(Population(n_samples=40_000), traits=traits).phenotypes
    np.testing.assert_allclose(table[NAMES[:2]].mean(), [0.02, 0.4], rtol=0.1)
    np.testing.assert_allclose(table[NAMES].isna().mean(), [0, 0, 0.3], atol=0.01)
    np.testing.assert_allclose(table[["covariate1", "covariate2", "trait3"]].var(), [1, 4, 1], rtol=0.04)
    assert (table.corr(numeric_only=True).trait3.iloc[-2:] ** 2).sum() == pytest.approx(0.2, abs=0.02)


@pytest.mark.parametrize("origin", ["pedigree", "variants"])
def test_twins_show_the_heritabilities_and_correlations(origin):
    traits = Traits(
        kinds=QUANTITATIVE,
        heritability=(0.8, 0.3),
        correlation=0.6,
        environmental_correlation=-0.4,
        n_covariates=0,
        polygenic=origin,
    )
    study = simulate_study(Population(n_samples=4000, family="twins"), Genome(n_variants=1000), traits)
    values = np.vstack([study.replicate(seed).phenotypes[NAMES[:2]] for seed in range(10)])
    covariance = np.cov(np.hstack([values[::2], values[1::2]]).T)
    genetic, environmental = 0.6 * np.sqrt(0.8 * 0.3), -0.4 * np.sqrt(0.2 * 0.7)
    np.testing.assert_allclose(covariance[:2, 2:], [[0.8, genetic], [genetic, 0.3]], atol=0.04)
    np.testing.assert_allclose(covariance[:2, :2], np.eye(2) + (1 - np.eye(2)) * (genetic + environmental), atol=0.04)


def test_polygenic_effects_have_the_grm_of_the_causal_chromosomes():
    genome = Genome(n_variants=60, n_chromosomes=3, rare_share=0.2, missing_rate=0.05)
    source = SimulatedGenotypes(simulate_pedigree(Population(n_samples=50)), genome)
    traits = Traits(kinds=QUANTITATIVE * 25, heritability=1, correlation=0, n_covariates=0, causal_chromosomes=["chr2"])
    simulator = TraitSimulator(source, traits)
    effects = np.hstack([simulator.draw(seed).polygenic for seed in range(100)])
    counts = counts_of(source)[20:40]
    counts = counts[np.nanmean(counts, axis=1) >= 0.1]
    frequency = np.nanmean(counts, axis=1, keepdims=True) / 2
    standardised = np.nan_to_num(counts - 2 * frequency) / np.sqrt(2 * frequency * (1 - frequency))
    np.testing.assert_allclose(effects @ effects.T / 5000, standardised.T @ standardised / len(standardised), atol=0.1)


@pytest.mark.parametrize("encoding", ["packed", "dosage"])
def test_outside_sources_and_streaming_give_the_same_traits(encoding, monkeypatch):
    traits = Traits(causal_chromosomes=(2, 5), planted=[PlantedVariant()])
    study = simulate_study(Population(n_samples=101), Genome(n_variants=1000, missing_rate=0.02), traits, seed=4)
    monkeypatch.setattr(polygenic, "_KEPT_BYTES", 0)
    monkeypatch.setattr(polygenic, "_READ_BYTES", 1000)
    draw = TraitSimulator(OutsideSource(study.genotypes, encoding), traits).draw(4)
    np.testing.assert_allclose(draw.phenotypes[NAMES], study.phenotypes[NAMES], atol=1e-9)
    assert draw.truth == study.truth
    assert draw.truth.variants[0].chromosome in ("2", "5")


def test_planted_effects_are_as_recorded():
    planted = [PlantedVariant(share=0.1, signs=(1, 0)), PlantedSet(share=(0.2, 0.05), signs=(1, -1))]
    traits = Traits(kinds=QUANTITATIVE, heritability=0, planted=planted)
    study = simulate_study(Population(n_samples=30_000), Genome(n_variants=200, set_size=20, ld=0.5), traits)
    counts, (variant,), (group,) = counts_of(study.genotypes), study.truth.variants, study.truth.sets
    members = [member.index for member in group.variants]
    effects = np.array([member.effects for member in group.variants])
    assert sorted(np.sign(effects[:, 0])) == [-1] * 5 + [1] * 5
    assert {index // 20 for index in members} == {group.index}
    np.testing.assert_allclose((counts[members].T @ effects).var(axis=0), [0.2, 0.05])
    np.testing.assert_allclose(counts[variant.index].var() * np.square(variant.effects), [0.1, 0])
    design = np.column_stack([counts[[variant.index, *members]].T, np.ones(30_000)])
    fitted = np.linalg.lstsq(design, study.phenotypes[NAMES[:2]])[0]
    np.testing.assert_allclose(fitted[:-1], np.vstack([variant.effects, effects]), atol=0.05)


def test_replicates_keep_the_genotypes_and_follow_their_seed():
    study = simulate_study(genome=Genome(n_variants=500), seed=3)
    assert study.replicate(3).phenotypes.equals(study.phenotypes)
    other = study.replicate(4)
    assert other.genotypes is study.genotypes
    assert abs(other.phenotypes.trait3.corr(study.phenotypes.trait3)) < 0.15


def test_null_variants_are_unrelated_to_the_traits_even_with_the_same_seed():
    genome = Genome(n_variants=200)
    traits = Traits(kinds=QUANTITATIVE, heritability=1)
    study = simulate_study(Population(family_share=0, n_populations=1), genome, traits, seed=5)

    def mean_chi2(source):
        return 992 * np.mean(np.corrcoef(counts_of(source), study.phenotypes.trait1)[-1, :-1] ** 2)

    assert mean_chi2(study.genotypes) > 3
    assert mean_chi2(study.null_genotypes(genome, seed=5)) == pytest.approx(1, abs=0.3)


def test_ascertainment_balances_each_population_and_keeps_peoples_genotypes():
    population, _, traits = preset("ascertained-liability")
    traits = replace(traits, covariate_share=0.2, planted=[PlantedVariant(index=7, share=0.2)])
    study = simulate_study(population, Genome(n_variants=200), traits)
    assert study.phenotypes.groupby([study.pedigree.sample_population, "trait1"]).size().tolist() == [250] * 4
    assert study.phenotypes.IID.tolist() == study.genotypes.samples.id.tolist()
    assert study.kinship.shape == (1000, 1000)
    assert np.corrcoef(counts_of(study.genotypes)[7], study.phenotypes.trait1)[0, 1] > 0.3


@pytest.mark.parametrize(
    ("name", "prevalence", "correlations"),
    [
        ("logistic-1", 0.4, (0.6, 0.3, 0.3)),
        ("logistic-2", 0.25, (0.6, 0.5, 0.5)),
        ("logistic-one-binary-1", 0.5, (-0.4, 0.3, -0.3)),
        ("logistic-one-binary-2", 0.25, (0.5, 0.5, 0.4)),
        ("liability-1", 0.4, (0.7, 0.4, 0.3)),
        ("liability-2", 0.25, (0.3, 0.6, 0.3)),
        ("liability-one-binary", 0.25, (0.5, 0.3, 0.3)),
        ("ascertained-logistic", 0.05, (0.6,)),
        ("ascertained-liability", 0.05, (0.4,)),
    ],
)
def test_presets_look_like_the_papers_data(name, prevalence, correlations):
    traits = replace(preset(name).traits, polygenic="pedigree", ascertainment=None)
    draw = TraitSimulator(SimulatedGenotypes(simulate_pedigree(Population(n_samples=40_000)), Genome()), traits).draw()
    observed = draw.phenotypes[NAMES].corr().to_numpy()[np.triu_indices(3, 1)]
    np.testing.assert_allclose(observed[: len(correlations)], correlations, atol=0.08)
    assert draw.phenotypes.trait1.mean() == pytest.approx(prevalence, abs=0.01)
    if name.startswith("logistic"):
        risk = expit(draw.latent[:, 0])
        assert np.mean(risk * (1 - risk)) / draw.phenotypes.trait1.var() == pytest.approx(0.3, abs=0.03)


@pytest.mark.parametrize("seed", range(3))
def test_the_demos_planted_effects_stand_out(seed):
    study = demo_study(seed=seed)
    table = study.phenotypes
    whiten = np.linalg.inv(np.linalg.cholesky(0.5 * study.kinship.toarray() + 0.5 * np.eye(992)))
    covariates = np.linalg.qr(whiten @ np.column_stack([np.ones(992), table.age, table.sex == "male"]))[0]

    def basis(columns):
        whitened = whiten @ np.nan_to_num(columns - np.nanmean(columns, axis=0))
        return np.linalg.qr(whitened - covariates @ (covariates.T @ whitened))[0]

    traits = basis(table[study.traits.trait_names].to_numpy())

    def p_value(start, stop):
        variants = basis(to_float(study.genotypes.genotypes(start, stop), 992).T)
        return stats.chi2.sf(989 * np.square(variants.T @ traits).sum(), 3 * (stop - start))

    ranges = study.genotypes.genome.set_ranges()
    assert [p_value(variant.index, variant.index + 1) < 1e-12 for variant in study.truth.variants] == [True] * 3
    assert [p_value(*ranges[group.index]) < 1e-8 for group in study.truth.sets] == [True] * 2


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"kinds": "binary"}, "list or a tuple"),
        ({"kinds": ["count"]}, "binary, quantitative"),
        ({"names": ["a", "a", "b"]}, "no other column"),
        ({"prevalence": 0}, "prevalence"),
        ({"heritability": (0.5, 0.5)}, "each of 3 traits"),
        ({"correlation": -0.9}, "positive semi-definite"),
        ({"covariate_weights": [[1, 2]]}, "shape"),
        ({"planted": [PlantedVariant(share=0.9)]}, "110%"),
        ({"planted": [PlantedVariant(signs=2)]}, "signs"),
        ({"planted": [PlantedVariant(index=100)]}, "from 0 to 99"),
        ({"planted": [PlantedSet()]}, "no sets"),
        ({"causal_chromosomes": ["12"]}, "no chromosome 12"),
        ({"ascertainment": Ascertainment()}, "250 cases from population 1"),
    ],
)
def test_bad_settings_name_the_cause(settings, cause):
    with pytest.raises(InputError, match=cause):
        simulate_study(genome=Genome(n_variants=100), traits=Traits(**settings))


def test_rare_variants_alone_cannot_carry_the_polygenic_effect():
    with pytest.raises(InputError, match="polygenic='pedigree'"):
        simulate_study(Population(n_populations=1), Genome(n_variants=100, maf=0.002))


def test_survival_and_ordinal_traits_follow_their_models():
    traits = Traits(kinds=("survival", "ordinal"), prevalence=0.3, levels=(5, 3, 2), logit_variance=1, missing_rate=0.1)
    study = simulate_study(Population(n_samples=8000, family_share=0), Genome(n_variants=50), traits)
    draw = TraitSimulator(study.genotypes, traits).draw(1)
    times, levels = (
        draw.phenotypes[["trait1_time", "trait1_event", "trait1_entry"]].dropna(),
        draw.phenotypes["trait2"].dropna(),
    )
    assert traits.definitions == {"survival": ["trait1=trait1_time:trait1_event:trait1_entry"], "ordinal": ["trait2"]}
    assert (len(times), times["trait1_event"].mean()) == pytest.approx((7200, 0.3), rel=0.05)
    np.testing.assert_allclose(levels.value_counts(normalize=True), [0.5, 0.3, 0.2], atol=0.01)
    cox = PartialLikelihood(np.column_stack([times, np.zeros(len(times))])).maximise(draw.latent[times.index, :1])
    odds = ProportionalOdds(levels.to_numpy()).maximise(draw.latent[levels.index, 1:])
    np.testing.assert_allclose([cox[0], odds[0]], 1, atol=0.08)
