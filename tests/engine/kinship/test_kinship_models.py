"""`split`, `sparse` and `auto` through the public interface, with missing traits, conditioning and hard samples."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bcmap
from bcmap.scoring.saved import load_model
from bcmap.simulation import Genome, PlantedVariant, Population, Traits, simulate_study
from bcmap_storage.genotypes import calls
from bcmap_storage.locations import locate
from tests.support.stages import column, fit, make_store, model_of, scan


@dataclass(frozen=True)
class Edited:
    """A genotype source with other allele counts."""

    source: object
    counts: np.ndarray
    fingerprint: str = "edited"

    def __getattr__(self, name):
        return getattr(self.source, name)

    def genotypes(self, start, stop):
        return calls.from_float(self.counts[start:stop], "packed")


def counts_of(source):
    return calls.to_float(source.genotypes(0, source.n_variants), len(source.samples))


def mean_chi2(out):
    return np.nansum(column(out, "chi2")) / column(out, "df").sum()


def excess(values, level):
    return np.sum(values > -np.log10(level)) / np.sum(~np.isnan(values)) / level


@pytest.fixture(scope="module")
def study():
    traits = Traits(planted=[PlantedVariant(share=0.08)])
    return simulate_study(
        Population(n_samples=640, fst=0.03),
        Genome(n_variants=3000, n_chromosomes=4, ld=0.95, frequencies=(0.3, 0.4)),
        traits,
    )


@pytest.fixture(scope="module")
def store(study, tmp_path_factory):
    return make_store(study.genotypes, tmp_path_factory.mktemp("markers") / "store")


@pytest.fixture(scope="module")
def null(study, tmp_path_factory):
    source = study.null_genotypes(Genome(n_variants=20_000, n_chromosomes=4))
    return make_store(source, tmp_path_factory.mktemp("null") / "store")


def test_variants_outside_a_noisy_matrix_are_inflated_only_under_single(study, store, null, tmp_path):
    means = {}
    for name in ("single", "split", "sparse"):
        fit(model_of(study, store, kinship_model=name), tmp_path)
        scan(null, tmp_path)
        means[name] = mean_chi2(tmp_path)
    assert means["single"] > 1.08
    assert means["split"] == pytest.approx(1, abs=0.03)
    assert means["sparse"] == pytest.approx(1, abs=0.03)


def test_split_weights_are_the_dense_solution_without_each_chromosome(study, store, tmp_path):
    table = study.replicate(1, Traits(kinds=("quantitative",) * 2, missing_rate=0.2)).phenotypes
    estimates = bcmap.fit(model_of(study, store, pheno=table, traits="trait1,trait2", pcs=0), out=tmp_path)
    model = load_model(locate(tmp_path))
    order = pd.Index(table["IID"]).get_indexer(model.samples.id)
    counts, n = counts_of(study.genotypes), len(order)
    frequency = counts.mean(axis=1, keepdims=True) / 2
    genotypes = ((counts - 2 * frequency) / np.sqrt(2 * frequency * (1 - frequency)))[:, order]
    contigs = study.genotypes.variants(0, 3000).contig
    spreads = [
        np.sqrt(share * estimates.residual_variance.values)
        for share in (estimates.heritability.values, 1 - estimates.heritability.values)
    ]
    genetic, environmental = (estimates.genetic_correlation.values * np.outer(spread, spread) for spread in spreads)
    values = table[["trait1", "trait2"]].to_numpy()[order].ravel()
    seen = ~np.isnan(values)
    design = np.kron(table[study.traits.covariate_names].assign(one=1).to_numpy()[order], np.eye(2))[seen]
    assert sorted(model.loco_contigs) == ["1", "2", "3", "4"]
    for name, system in zip(model.loco_contigs, model.loco_groups, strict=True):
        others = genotypes[(contigs != name) & (np.abs(frequency.ravel() - 0.5) < 0.45)]
        others = others - others.mean(axis=1, keepdims=True)
        covariance = np.kron(others.T @ others / len(others), genetic) + np.kron(np.eye(n), environmental)
        inverse = np.linalg.inv(covariance[np.ix_(seen, seen)])
        coefficients = np.linalg.solve(design.T @ inverse @ design, design.T @ inverse @ values[seen])
        weights = model.weights[system].joint.ravel()
        np.testing.assert_allclose(weights[seen], inverse @ (values[seen] - design @ coefficients), atol=1e-3)
        assert not weights[~seen].any()


def test_a_dense_request_is_refused_before_the_import_where_auto_needs_no_such_memory(tmp_path):
    study = simulate_study(Population(n_samples=3600, family_share=0.1), Genome(n_variants=600))
    study.write(tmp_path)
    model = bcmap.Model(genotypes=tmp_path / "study.bed", pheno=study.phenotypes, traits="trait3")
    small = bcmap.Resources(memory="700MB")
    with pytest.raises(bcmap.AnalysisError, match=r"3,600 samples.* needs about 7\d\d MB.*--kinship-model sparse"):
        bcmap.fit(replace(model, kinship_model="split"), out=tmp_path / "out", resources=small)
    assert not (tmp_path / "out").exists()
    assert bcmap.fit(model, out=tmp_path / "out", resources=small).attrs["kinship_model"] == "predictor"


@pytest.mark.parametrize(
    ("population", "genome", "used"),
    [
        (Population(n_samples=500, family="twins", family_share=0.5), Genome(n_variants=3000), "split"),
        (Population(n_samples=1200, family="siblings"), Genome(n_variants=800), "split"),
        (Population(n_samples=480), Genome(n_variants=3000, n_chromosomes=1), "sparse"),
    ],
    ids=["twins", "fewer variants than samples", "one chromosome"],
)
def test_hard_samples_hold_their_level(population, genome, used, tmp_path):
    study, out = simulate_study(population, genome, seed=3), tmp_path / "out"
    estimates = bcmap.fit(model_of(study, make_store(study.genotypes, tmp_path / "store")), out=out)
    scan(make_store(study.null_genotypes(replace(genome, n_variants=20_000)), tmp_path / "null"), out)
    assert estimates.attrs["kinship_model"] == used
    assert mean_chi2(out) == pytest.approx(1, abs=0.04)
    assert 0.7 < excess(column(out, "neg_log_10_p_value"), 0.01) < 1.3
    jasper, asymptotic = column(out, "neg_log_10_p_jasper"), column(out, "neg_log_10_p_asymptotic")
    assert np.nanmedian(jasper / asymptotic) == pytest.approx(1, abs=0.1)


def test_traits_on_disjoint_people_when_a_variant_is_called_in_one_group_only(study, store, tmp_path):
    table, first = study.phenotypes.copy(), np.arange(640) // 16 % 4 < 2
    table.loc[first, "trait1"] = table.loc[~first, "trait3"] = np.nan
    source = study.null_genotypes(Genome(n_variants=20_000, n_chromosomes=4))
    counts = counts_of(source)
    counts[:10_000, ~first] = np.nan
    out = tmp_path / "out"
    estimates = bcmap.fit(model_of(study, store, pheno=table, traits="trait1,trait3"), out=out)
    scan(make_store(Edited(source, counts), tmp_path / "null"), out)
    assert estimates.attrs["n"] == 640
    assert estimates.n_per_trait.values.tolist() == [320, 320]
    df, chi2 = column(out, "df"), column(out, "chi2")
    assert set(df[:10_000]) <= {0, 1}
    assert np.isnan(column(out, "beta")[:10_000, 0]).all()
    assert np.nanmean(chi2[:10_000]) == pytest.approx(1, abs=0.06)
    assert np.nansum(chi2[10_000:]) / df[10_000:].sum() == pytest.approx(1, abs=0.06)


def test_alleles_private_to_the_population_with_more_cases_are_not_inflated(tmp_path):
    study = simulate_study(Population(n_samples=2000, family_share=0, fst=0.05), Genome(n_variants=2000), seed=4)
    rng, first = np.random.default_rng(0), study.pedigree.sample_population == 0
    table = study.phenotypes.assign(trait1=(rng.random(2000) < np.where(first, 0.3, 0.02)).astype(int))
    source, out = study.null_genotypes(Genome(n_variants=10_000)), tmp_path / "out"
    fit(model_of(study, make_store(study.genotypes, tmp_path / "store"), pheno=table, traits="trait1"), out)
    scan(make_store(Edited(source, rng.binomial(2, 0.02, (10_000, 2000)) * first * 1.0), tmp_path / "null"), out)
    assert mean_chi2(out) == pytest.approx(1, abs=0.06)  # A pooled genotype variance gives 1.8.


def test_conditioning_removes_a_signal_and_its_neighbours(study, store, tmp_path):
    planted = study.truth.variants[0]
    before = bcmap.run(model_of(study, store), out=tmp_path / "before").neg_log_10_p_value.values
    after = bcmap.run(model_of(study, store, condition=[planted.id]), out=tmp_path / "after").load()
    near = np.r_[planted.index - 2 : planted.index, planted.index + 1 : planted.index + 3]
    assert before[planted.index] > 8
    assert before[near].max() > 4
    assert after.note.values[planted.index] == "collinear with the covariates"
    assert after.neg_log_10_p_value.values[near].max() < 2.5

    table = study.phenotypes.assign(dose=counts_of(study.genotypes)[planted.index])
    by_hand = model_of(study, store, pheno=table, covariates=[*study.traits.covariate_names, "dose"])
    np.testing.assert_allclose(bcmap.run(by_hand, out=tmp_path / "hand").chi2, after.chi2, rtol=1e-3, atol=1e-3)
    with pytest.raises(bcmap.InputError, match="no variants have the ID or position 'rs0'"):
        bcmap.fit(model_of(study, store, condition="rs0"), out=tmp_path / "wrong")


def test_conditioning_on_a_variant_with_missing_calls_leaves_no_signal_in_its_copy(study, tmp_path):
    rng, counts = np.random.default_rng(5), counts_of(study.genotypes)
    counts[11] = counts[10] = rng.binomial(2, 0.3, 640)
    table = study.phenotypes.assign(trait3=2 * counts[10] + rng.normal(size=640))
    counts[10, :64] = np.nan
    store = make_store(Edited(study.genotypes, counts), tmp_path / "store")
    model = model_of(study, store, pheno=table, traits="trait3", condition=study.genotypes.variants(10, 11).id[0])
    assert bcmap.run(model, out=tmp_path / "out").note.values[11] == "collinear with the covariates"
    summary = (tmp_path / "out" / "null_model.json").read_text()
    assert "64 samples have no call" in summary
    assert "With a call at every variant of --condition" in summary


def test_inverse_normal_equals_transforming_by_hand(study, store, tmp_path):
    skewed = study.phenotypes.assign(trait3=np.exp(study.phenotypes["trait3"]).round(1))
    ranked = skewed.assign(trait3=stats.norm.ppf((stats.rankdata(skewed["trait3"]) - 0.375) / 640.25))
    found = bcmap.run(model_of(study, store, pheno=skewed, inverse_normal=True), out=tmp_path / "a")
    np.testing.assert_allclose(
        found.beta, bcmap.run(model_of(study, store, pheno=ranked), out=tmp_path / "b").beta, atol=1e-5
    )


def test_set_weights_collapsing_and_the_count_floor(study, store, tmp_path):
    source = study.null_genotypes(Genome(n_variants=40, n_chromosomes=1, frequencies=(0.002, 0.03)), seed=1)
    counts, variants, out = counts_of(source), source.variants(0, 40), tmp_path / "out"
    (tmp_path / "sets.txt").write_text("1 1 1000000000 all\n")
    fit(
        model_of(
            study, store, pheno=study.phenotypes.assign(trait3=study.phenotypes["trait3"] + counts[::2].sum(0) / 2)
        ),
        out,
    )

    def tested(name, values, **options):
        scan(
            make_store(Edited(source, values), tmp_path / name), out, bcmap.Tests(sets=tmp_path / "sets.txt", **options)
        )
        return [column(out, f"set_neg_log_10_p_{kind}")[0] for kind in ("value", "va", "ve", "avg")]

    default, minor = tested("default", counts), counts.sum(axis=1)
    assert (np.isnan(column(out, "chi2")) == (minor < 5)).all()
    assert set(column(out, "note")[(minor > 0) & (minor < 5)]) == {"minor allele count below 5"}
    assert min(default) > 2
    assert np.sum((minor > 0) & (minor <= 10)) > 3
    merged = np.where(minor[:, None] <= 10, 0, counts)
    merged[np.argmax(minor <= 10)] = counts[minor <= 10].max(axis=0)
    np.testing.assert_allclose(tested("merged", merged, collapse_mac=0), default, rtol=1e-4)
    flipped = np.where(np.arange(40)[:, None] % 2, 2 - counts, counts)
    np.testing.assert_allclose(tested("flipped", flipped), default, rtol=1e-4)

    weights = pd.Series(stats.beta.pdf(minor / 1280, 1, 25), variants.id)
    weights.to_csv(tmp_path / "weights.txt", sep="\t", header=False)
    beta = tested("beta", counts, set_weights="beta", collapse_mac=0)
    np.testing.assert_allclose(
        tested("file", counts, set_weights=tmp_path / "weights.txt", collapse_mac=0), beta, rtol=1e-4
    )
    assert abs(beta[2] - tested("paper", counts, collapse_mac=0)[2]) > 0.01
