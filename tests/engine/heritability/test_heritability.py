"""REML and Haseman-Elston regression against plain float64, and the command around all methods."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse, stats
from scipy.optimize import minimize_scalar

import bcmap
from bcmap.heritability import he, reml
from bcmap.heritability.problem import TraitData
from bcmap.heritability.scales import liability_factor
from bcmap.heritability.significance import likelihood_ratio_test
from bcmap.kinship.eigen import DenseEigen
from bcmap.simulation import Genome, Population, Traits, simulate_study
from tests.support import reference
from tests.support.studies import flags


def drawn(seed, h2, n=60):
    rng = np.random.default_rng(seed)
    markers, design = rng.normal(size=(n, 40)) / 40**0.5, np.column_stack([np.ones(n), rng.normal(size=(n, 2))])
    values = design.sum(axis=1) + h2**0.5 * markers @ rng.normal(size=40) + (1 - h2) ** 0.5 * rng.normal(size=n)
    return TraitData("y", False, values, design, np.arange(n)), markers @ markers.T


def scaled(kinship):
    return kinship / (kinship.diagonal().mean() - kinship.mean())


def plain_reml(values, design, kinship):
    """The likelihood of contrasts that the covariates do not affect."""
    contrasts = np.linalg.svd(design)[0][:, design.shape[1] :]
    y, between = contrasts.T @ values, contrasts.T @ scaled(kinship) @ contrasts

    def loss(h2):
        covariance = h2 * between + (1 - h2) * np.eye(len(y))
        return np.linalg.slogdet(covariance)[1] + len(y) * np.log(y @ np.linalg.solve(covariance, y))

    h2 = minimize_scalar(loss, bounds=(0, 0.9999), method="bounded", options={"xatol": 1e-8}).x
    weighted = np.linalg.solve(h2 * scaled(kinship) + (1 - h2) * np.eye(len(values)), design).T
    return h2, loss(0) - loss(h2), np.linalg.solve(weighted @ design, weighted @ values)


@settings(max_examples=20)
@given(st.integers(0, 999), st.sampled_from([0, 0.3, 0.8]))
def test_reml_against_the_likelihood_of_contrasts(seed, h2):
    problem, kinship = drawn(seed, h2)
    found = reml.estimate(problem, DenseEigen.of(kinship.copy()))
    expected, statistic, coefficients = plain_reml(problem.values, problem.design, kinship)
    assert_allclose([found.h2, found.h2_test["statistic"]], [expected, statistic], atol=1e-5)
    assert_allclose(found.coefficients, coefficients, atol=1e-5)


@settings(max_examples=20)
@given(st.integers(0, 999), st.booleans())
def test_regression_solves_its_moment_equations(seed, as_sparse):
    problem, kinship = drawn(seed, 0.5)
    projection = np.eye(60) - problem.design @ np.linalg.pinv(problem.design)
    forms = kinship - np.diag(kinship.diagonal()), np.eye(60)
    parts, residuals = (projection @ scaled(kinship) @ projection, projection), projection @ problem.values
    variances = np.linalg.solve(
        [[np.sum(a * b) for b in parts] for a in forms], [residuals @ a @ residuals for a in forms]
    )
    found = he.estimate(problem, sparse.csr_array(kinship) if as_sparse else kinship)
    assert found.h2 == pytest.approx(variances[0] / variances.sum())


def test_the_likelihood_ratio_test_halves_the_tail_and_survives_underflow():
    assert likelihood_ratio_test(2.0)["p"] == pytest.approx(stats.chi2.sf(4, 1) / 2)
    assert likelihood_ratio_test(-1e-9)["p"] == 1
    mills_bound = (2000 + np.log(2 * np.pi * 4000) / 2) / np.log(10)
    assert likelihood_ratio_test(2000.0)["neg_log_10_p"] == pytest.approx(mills_bound, abs=1e-3)


def test_the_liability_factor_is_the_slope_of_the_threshold_model():
    threshold, step = stats.norm.isf(0.1), 1e-3
    both = stats.multivariate_normal(cov=[[1, step], [step, 1]]).cdf([-threshold] * 2)
    assert liability_factor(0.1, 0.1) == pytest.approx(step * 0.09 / (both - 0.01), rel=2e-3)


@pytest.fixture
def options(study_options):
    return {"method": "reml", "pheno": study_options["pheno"], "trait": "trait3", "covariates": "covariate1"}


def test_from_genotypes_in_the_users_units(study, study_options, options, tmp_path, cli):
    done = cli("heritability", *flags(**options, genotypes=study_options["genotypes"], out=tmp_path))
    found, has = json.loads((tmp_path / "heritability.json").read_text()), study.phenotypes["trait3"].notna()
    kinship = reference.grm(study.source.counts[study.source.table.contig != "X"])[np.ix_(has, has)]
    design = np.column_stack([np.ones(has.sum()), study.phenotypes["covariate1"][has]])
    h2, _, coefficients = plain_reml(study.phenotypes["trait3"][has].to_numpy(), design, kinship)
    assert_allclose([found["h2"], *found["coefficients"].values()], [h2, *coefficients], atol=1e-4)
    assert done.out == (tmp_path / "heritability.txt").read_text()
    assert f"h2 = {h2:.3f}" in done.out


@pytest.fixture(scope="module")
def families(tmp_path_factory):
    """A pedigree and a table, and no genotypes. Each family's first case is its proband."""
    folder, traits = tmp_path_factory.mktemp("families"), Traits(prevalence=0.3)
    study = simulate_study(Population(n_samples=400, family="nuclear"), Genome(n_variants=500), traits, seed=4)
    study.write(folder)
    table = study.phenotypes
    table["proband"] = (table["trait1"] == 1) & (table.groupby("FID")["trait1"].cumsum() == 1)
    table.assign(proband=table["proband"] * 1).to_csv(folder / "phenotypes.tsv", sep="\t", index=False)
    return {"pheno": folder / "phenotypes.tsv", "kinship": folder / "study.fam", "trait": "trait1"}


def estimated(out, overwrite=False, **options):
    return bcmap.estimate_heritability(bcmap.Heritability(**options), out=out, overwrite=overwrite)


@pytest.mark.parametrize("method", ["reml", "he"])
def test_a_prevalence_gives_the_liability_scale(families, tmp_path, method):
    observed = estimated(tmp_path / "a", method=method, **families)
    found = estimated(tmp_path / "b", method=method, prevalence=0.05, **families)
    assert (observed["scale"], found["scale"], found["h2_observed"]) == ("observed", "liability", observed["h2"])
    assert found["h2"] == pytest.approx(observed["h2"] * liability_factor(0.05, found["cases"] / 400))
    assert any("is too low" in warning for warning in found["warnings"]) == (method == "reml")


@pytest.mark.parametrize("related", [True, False])
@pytest.mark.parametrize("source", ["genotypes", "matrix"])
def test_rescaling_warns_of_close_relatives_in_a_dense_matrix(families, tmp_path, source, related):
    table, bed = pd.read_csv(families["pheno"], sep="\t"), families["kinship"].with_suffix(".bed")
    given = {"genotypes": bed}
    if source == "matrix":
        kinship = (table["FID"].to_numpy()[:, None] == table["FID"].to_numpy()) * 0.49 + 0.01 + np.eye(400) / 2
        ids, pairs = table["IID"].to_numpy(), np.tril_indices(400)
        given = {"kinship": tmp_path / "pairs.tsv"}
        np.savetxt(given["kinship"], np.column_stack([ids[pairs[0]], ids[pairs[1]], kinship[pairs]]), "%s")
    table = table if related else table.drop_duplicates("FID")
    found = estimated(tmp_path / "out", method="he", pheno=table, trait="trait1", prevalence=0.3, **given)
    assert any("overstates h2" in warning for warning in found["warnings"]) == related


def test_the_interval_is_on_the_scale_of_h2(tmp_path):
    rng = np.random.default_rng(0)
    genotypes = pd.DataFrame(rng.binomial(2, 0.3, (200, 20)), [f"s{i}" for i in range(200)]).add_prefix("v")
    table = (genotypes[["v7"]] + rng.normal(0, 1, (200, 1)) > 1.5).astype(int).set_axis(["y"], axis=1)
    options = {"method": "sparse-mcem", "genotypes": genotypes, "pheno": table, "trait": "y"}
    observed, found = estimated(tmp_path / "a", **options), estimated(tmp_path / "b", prevalence=0.2, **options)
    for name in ("h2", "h2_interval", "h2_standard_error", "h2_monte_carlo_error"):
        assert_allclose(found[name], np.multiply(observed[name], liability_factor(0.2, table["y"].mean())))


@pytest.mark.parametrize("method", ["reml", "ltmh", "glmm"])
def test_the_methods_name_their_test_alike(families, tmp_path, method):
    found = estimated(tmp_path, method=method, **families)
    test = found["h2_test"]
    assert test["neg_log_10_p"] == pytest.approx(-np.log10(test["p"]))
    assert (
        f"The {test['name']} test of h2 = 0 gives p = {test['p']:.3g}." in (tmp_path / "heritability.txt").read_text()
    )
    assert method == "reml" or found["h2_interval"][0] <= found["h2"] < found["h2_interval"][1]


def test_the_summary_gives_a_warning_once(families, tmp_path):
    estimated(tmp_path, method="ltmh", prevalence=0.01, **families)
    assert (tmp_path / "heritability.txt").read_text().count("do not fit a prevalence") == 1


def test_only_another_estimate_needs_overwrite_and_no_file_of_the_user_is_replaced(families, tmp_path):
    first = estimated(tmp_path, method="he", **families)
    assert estimated(tmp_path, method="he", **families) == first
    with pytest.raises(bcmap.InputError, match="--overwrite"):
        estimated(tmp_path, method="reml", **families)
    assert estimated(tmp_path, True, method="reml", **families)["method"] == "reml"
    (tmp_path / "heritability.json").write_text("mine")
    with pytest.raises(bcmap.InputError, match="is not bcmap's"):
        estimated(tmp_path, True, method="he", **families)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"kinship": None}, "either --genotypes or --kinship"),
        ({"method": "sparse-mcem"}, "needs --genotypes"),
        ({"method": "gcta"}, "--method must be one of"),
        ({"prevalence": 5}, "between 0 and 1"),
        ({"proband": "proband"}, "Only --method ltmh"),
        ({"method": "ltmh", "proband": "covariate1"}, "covariate1"),
        ({"method": "glmm", "prevalence": 0.1}, "estimates the prevalence"),
        ({"method": "ltmh", "trait": "trait3"}, "needs a binary trait"),
        ({"trait": "trait3", "prevalence": 0.1}, "needs a binary trait"),
        ({"trait": "triat1"}, "trait1"),
    ],
)
def test_refusals(families, tmp_path, cli, changes, message):
    given = {name: value for name, value in ({"method": "reml"} | families | changes).items() if value is not None}
    done = cli("heritability", *flags(**given, out=tmp_path))
    assert (done.status, (tmp_path / "heritability.json").exists()) == (1, False)
    assert message in " ".join(done.err.split())


@pytest.mark.parametrize("method", ["reml", "he"])
def test_unrelated_people_are_refused(families, tmp_path, method):
    table = pd.read_csv(families["pheno"], sep="\t").drop_duplicates("FID")
    with pytest.raises(bcmap.AnalysisError, match="No two analysed samples are related"):
        estimated(tmp_path, method=method, **families | {"pheno": table})


def test_the_mice_beside_gemma(outside_data, tmp_path):
    """GEMMA 0.98.5 gives 0.46896 (0.03528) with its own matrix, whose scaling of the variants differs slightly."""
    files = {"genotypes": outside_data("mice") / "mice.bed", "pheno": outside_data("mice") / "mice.pheno.tsv"}
    found = estimated(tmp_path, method="reml", trait="Biochem.HDL", covariates="GENDER", **files)
    assert_allclose([found["h2"], found["h2_standard_error"]], [0.46896, 0.03528], atol=1e-3)


def test_ltmh_from_a_pedigree_with_probands_gives_each_person_a_risk(families, tmp_path):
    found = estimated(tmp_path, method="ltmh", proband="proband", prevalence=0.3, covariates="covariate1", **families)
    risks = pd.read_csv(tmp_path / "heritability_samples.tsv", sep="\t", index_col="IID")["risk"]
    covariate = pd.read_csv(families["pheno"], sep="\t", index_col="IID")["covariate1"][risks.index]
    intercept, slope = found["coefficients"].values()
    assert_allclose(risks, stats.norm.cdf(intercept + slope * covariate), rtol=1e-4)
    assert (found["scale"], found["coefficient_test"]) == ("liability", "score")


def test_glmm_gives_the_same_for_the_same_seed(families, tmp_path):
    first, second = (estimated(tmp_path / name, method="glmm", seed=3, **families) for name in "ab")
    assert first == second
    assert 0 <= first["h2"] < 1


def test_sparse_mcem_names_the_one_causal_variant(tmp_path):
    rng = np.random.default_rng(0)
    genotypes = pd.DataFrame(rng.binomial(2, 0.3, (200, 60)), [f"s{i}" for i in range(200)]).add_prefix("v")
    genotypes["v3"] = 1  # It does not vary, so the later ones move up.
    table = (genotypes[["v17"]] + rng.normal(0, 0.7, (200, 1))).set_axis(["y"], axis=1)
    found = estimated(tmp_path, method="sparse-mcem", genotypes=genotypes, pheno=table, trait="y")
    chances = pd.read_csv(tmp_path / "heritability_variants.tsv", sep="\t", index_col="variant_id")
    assert chances.index[chances["inclusion_probability"] > 0.5].tolist() == ["v17"]
    assert abs(found["h2"] - 0.46) < 3 * found["h2_standard_error"]
