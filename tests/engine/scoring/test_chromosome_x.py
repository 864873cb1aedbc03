"""Chromosome X: coding, sex from the calls, and the statistic against plain float64."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import bcmap
from bcmap.cohort.assembly import assemble
from bcmap.scoring.covariance import null_distribution
from bcmap.scoring.ploidy import Ploidy
from bcmap.scoring.saved import load_model
from bcmap.scoring.x_model import _x_covariance
from bcmap.simulation import Genome, Population, Traits, simulate_study
from bcmap_storage.genotypes import calls
from bcmap_storage.locations import locate
from bcmap_storage.tables import Covariate, Trait
from tests.support.chromosome_x import XGenotypes, sex_dependent
from tests.support.studies import MemorySource

N, M = 480, 600
PAR = 40  # The first variants are diploid in everyone.


@pytest.fixture(scope="module")
def simulated():
    return simulate_study(Population(n_samples=N), Genome(n_variants=3000), Traits(prevalence=0.4), seed=2)


@pytest.fixture(scope="module")
def x(simulated):
    like = simulated.null_genotypes(Genome(n_variants=M))
    counts = calls.to_float(XGenotypes(like, 1).genotypes(0, M), N)
    counts[:PAR] = calls.to_float(like.genotypes(0, PAR), N)
    table = XGenotypes(like, 1).variants(0, M)
    table.position[:PAR] = 100_000 + np.arange(PAR)
    return MemorySource(counts, like.samples, table)


@pytest.fixture(scope="module")
def out(simulated, tmp_path_factory):
    folder = tmp_path_factory.mktemp("x")
    counts = calls.to_float(simulated.genotypes.genotypes(0, 3000), N)
    unsexed = replace(simulated.genotypes.samples, sex=np.zeros(N, np.int8))
    MemorySource(counts, unsexed, simulated.genotypes.variants(0, 3000)).stored(folder / "store")
    options = sex_dependent(simulated, 0) | {"traits": simulated.traits.trait_names, "kinship_model": "sparse"}
    bcmap.fit(bcmap.Model(genotypes=folder / "store", **options), out=folder / "out")
    return folder / "out"


@pytest.fixture
def scanned(out, tmp_path_factory, monkeypatch):
    monkeypatch.setattr("bcmap.report.write_report", lambda _: None)

    def scan(source, **tests):
        shutil.rmtree(out / "results.zarr", ignore_errors=True)
        store = source.stored(tmp_path_factory.mktemp("store"))
        return bcmap.scan(out, genotypes=str(store.root), tests=bcmap.Tests(**tests), overwrite=True).load()

    return scan


def ploidy_of(source, folder, par=()):
    store = source.stored(folder)
    view = store.view(np.arange(len(source.samples)))
    return Ploidy.of(store, view, source.samples.sex, par), view


def without_sex(source):
    return replace(source, samples=replace(source.samples, sex=np.zeros(N, np.int8)))


def test_the_statistic_uses_the_covariance_of_x(x, out, scanned):
    results, model = scanned(x), load_model(locate(out))
    order = [x.samples.id.tolist().index(name) for name in model.samples.id]
    genotypes, male, autosomal = x.counts[PAR:, order], x.samples.sex[order] == 1, model.relatives.matrix.toarray()
    centred, mean = genotypes - genotypes.mean(axis=1, keepdims=True), genotypes.mean(axis=1)
    markers = (centred / np.sqrt(mean * (2 - mean))[:, None])[np.minimum(mean, 2 - mean) > 0.1]
    genetic = model.covariate_basis
    markers -= markers @ genetic @ genetic.T
    diagonal, covariance = autosomal.diagonal() * (1 + male), markers.T @ markers * (autosomal != 0)
    covariance *= diagonal.sum() / covariance.trace()
    for sex in (male, ~male):
        diagonal[sex] *= covariance.diagonal()[sex].sum() / diagonal[sex].sum()
    np.fill_diagonal(covariance, diagonal)
    design = np.column_stack([np.full(N, N**-0.5), model.covariate_basis])
    residual = np.eye(N) - design @ design.T
    variance = np.sum((centred @ residual) ** 2, axis=1) / np.trace(residual @ covariance)
    weights = model.weights[0].marginal[:, 2]  # Everyone has the quantitative trait.
    law = null_distribution(sparse.csr_array(covariance), model.weights[0], genetic, model.observed, (), male)
    spread = law.profiles[law.heteroscedastic.tolist().index(2)]
    information = variance * (weights @ covariance @ weights)
    assert_allclose(results["beta"][PAR:, 2], centred @ weights / information, rtol=2e-3, atol=2e-4)
    # The allele's frequency where the weights vary most, against that where σ² is measured.
    weighted, pooled = genotypes @ spread, genotypes @ diagonal / diagonal.sum()
    fitted = (centred @ design @ design.T) ** 2
    ratio = (mean * (2 - mean) + 2 * (1 - mean) * (weighted - mean) - fitted @ spread) / (
        mean * (2 - mean) + 2 * (1 - mean) * (pooled - mean) - fitted @ diagonal / diagonal.sum()
    )
    central = results["neg_log_10_p_trait"][PAR:, 2].values < 1.2
    errors = np.log(results["standard_error"][PAR:, 2] ** 2 * information / ratio)[central]
    assert np.std(errors) < 0.015 < np.std(np.log(weighted / pooled))
    assert abs(errors.mean()) < 0.02


def test_relatives_share_x_by_its_own_rules(x, simulated, tmp_path):
    ploidy, view = ploidy_of(x, tmp_path)
    found = _x_covariance(sparse.csr_array(simulated.kinship), ploidy, view, np.empty((N, 0))).toarray()
    father, male = simulated.pedigree.father, x.samples.sex == 1
    sons, daughters = (np.flatnonzero((father >= 0) & sex) for sex in (male, ~male))
    pairs = (sons, father[sons]), (daughters, father[daughters]), (sons, sons), (daughters, daughters)
    assert_allclose([found[pair].mean() for pair in pairs], [0, 1, 2, 1], atol=0.05)


def test_every_coding_of_males_gives_the_same_results(x, scanned):
    male, expected = x.samples.sex == 1, scanned(x)
    halved = x.counts.copy()
    halved[PAR:, male] /= 2
    numbered = replace(x.table, contig=np.full(M, "23", object))
    forms = [without_sex(x), replace(x, counts=halved), replace(x, table=numbered)]
    for source in [*forms, replace(x, encoding="dosage"), replace(x, counts=halved, encoding="dosage")]:
        found = scanned(source)
        assert_array_equal(found["effect_allele_frequency"], x.counts.mean(axis=1) / 2)
        assert_allclose(found["neg_log_10_p_value"], expected["neg_log_10_p_value"], atol=1e-3)


def test_heterozygous_males_are_missing_but_not_in_the_pseudoautosomal_region(x, scanned):
    counts, males = x.counts.copy(), np.flatnonzero(x.samples.sex == 1)[:3]
    counts[np.ix_([0, 100], males)] = 1
    assert scanned(replace(x, counts=counts))["n"][[0, 100, 101]].values.tolist() == [N, N - 3, N]


@pytest.mark.parametrize(
    ("par", "first"), [((), PAR), (("GRCh38",), PAR), (("none",), 0), (("100000-100009", "1-2"), 10)]
)
def test_pseudoautosomal_regions(x, tmp_path, par, first):
    assert_array_equal(ploidy_of(x, tmp_path, par)[0].rows, np.arange(first, M))


@pytest.mark.parametrize("known", [True, False])
def test_no_human_region_is_assumed_where_males_are_haploid(x, tmp_path, known):
    source = x.take_variants(slice(PAR, None))
    source = replace(source, table=replace(source.table, position=100_000 + np.arange(M - PAR)))
    ploidy, _ = ploidy_of(source if known else without_sex(source), tmp_path)
    assert len(ploidy.rows) == M - PAR
    assert_array_equal(ploidy.haploid, x.samples.sex == 1)


@pytest.mark.parametrize(
    ("diploid", "haploid"), [(155_000_000, 2_700_000), (2_700_000, 155_000_000), (155_800_000, 155_000_000)]
)
def test_the_calls_tell_the_builds_apart(x, tmp_path, diploid, haploid):
    position = x.table.position.copy()
    position[20:PAR], position[PAR : PAR + 20] = diploid + np.arange(20), haploid + np.arange(20)
    ploidy, _ = ploidy_of(replace(x, table=replace(x.table, position=position)), tmp_path)
    assert_array_equal(ploidy.rows, np.arange(PAR, M))


def test_a_covariate_gives_the_sexes_that_the_genotypes_lack(x):
    sex = x.samples.sex
    trait, covariate = Trait("y", "quantitative", np.arange(N) * 1.0, ""), Covariate("sex", sex - 1.0, ("M", "F"))
    cohort = assemble(bcmap.Model(genotypes="x", traits="y"), without_sex(x).samples, [trait], [covariate])
    assert_array_equal(cohort.samples.sex, sex[cohort.index])


def test_males_with_many_wrong_calls_are_still_found_and_reported(x, tmp_path, caplog):
    male = x.samples.sex == 1
    counts = np.where(male & (np.random.default_rng(0).random((M, N)) < 0.06), 1, x.counts)
    assert_array_equal(ploidy_of(without_sex(replace(x, counts=counts)), tmp_path)[0].haploid, male)
    assert any("count as missing" in record.message for record in caplog.records if record.levelname == "WARNING")


def test_a_male_with_two_copies_is_reported(x, tmp_path, caplog):
    sex = x.samples.sex.copy()
    sex[np.flatnonzero(sex == 2)[0]] = 1
    ploidy, _ = ploidy_of(replace(x, samples=replace(x.samples, sex=sex)), tmp_path)
    assert_array_equal(ploidy.haploid, x.samples.sex == 1)
    assert "1 males are heterozygous on X" in caplog.text


def test_x_that_is_diploid_in_all_is_an_autosome(x, tmp_path, caplog):
    assert ploidy_of(x.take_variants(slice(PAR)), tmp_path, ("none",))[0] is None
    assert "tested like an autosome" in caplog.text


def test_jasper_and_sets_on_x_are_centred_like_the_variant_test(x, scanned, tmp_path):
    rows = range(100, 140)
    (tmp_path / "sets.txt").write_text("".join(f"X {x.table.position[i]} {x.table.position[i]} s{i}\n" for i in rows))
    results = scanned(x, sets=tmp_path / "sets.txt", jasper_below=1)
    assert abs((results["neg_log_10_p_jasper"] - results["neg_log_10_p_asymptotic"])[PAR:].mean()) < 0.02
    assert np.isfinite(results["set_neg_log_10_p_value"]).all()
    assert abs(results["set_neg_log_10_p_ve"].mean() - results["neg_log_10_p_value"][100:140].mean()) < 0.1


@pytest.mark.parametrize("par", ["hg17", "9-3", "1-"])
def test_a_bad_region_is_refused(x, scanned, par):
    with pytest.raises(bcmap.InputError, match="--par"):
        scanned(x, par=par)


@pytest.mark.parametrize(
    ("name", "male", "female", "levels"),
    [("sex", 1, 2, None), ("Sex_f31", 1, 0, None), ("is_female", 0, 1, None), ("gender", 0, 1, ("1", "2"))],
)
def test_numbers_under_a_name_for_sex_give_it_too(x, name, male, female, levels):
    values, trait = np.where(x.samples.sex == 1, male, female) * 1.0, Trait("y", "quantitative", np.arange(N) * 1.0, "")
    model, samples = bcmap.Model(genotypes="x", traits="y"), without_sex(x).samples
    cohort = assemble(model, samples, [trait], [Covariate(name, values, levels)])
    assert_array_equal(cohort.samples.sex, x.samples.sex[cohort.index])
    assert not assemble(model, samples, [trait], [Covariate("essex", values, levels)]).samples.sex.any()


@pytest.mark.parametrize("halved", [False, True])
def test_the_calls_correct_exchanged_codes_of_sex(x, tmp_path, caplog, halved):
    male, counts = x.samples.sex == 1, x.counts.copy()
    counts[PAR:, male] /= 1 + halved
    ploidy, _ = ploidy_of(replace(x, counts=counts, samples=replace(x.samples, sex=3 - x.samples.sex)), tmp_path)
    assert_array_equal(ploidy.haploid, male)
    assert ploidy.halved == halved
    assert "codes of sex are exchanged" in caplog.text


def test_halved_males_of_unknown_sex_get_a_warning(x, tmp_path, caplog):
    ploidy_of(without_sex(replace(x, counts=x.counts / (1 + (x.samples.sex == 1)), encoding="dosage")), tmp_path)
    assert f"The sex of {N} samples is unknown" in caplog.text
