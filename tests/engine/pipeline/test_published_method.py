"""`--kinship-model single` against the dense reference."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bcmap
from bcmap.kinship import grm
from bcmap.kinship.markers import Markers
from bcmap.scoring.saved import load_model
from bcmap_storage.locations import locate
from tests.support import reference
from tests.support.studies import PUBLISHED, SERIAL, SmallStudy, analyse, small_study

B, Q = "binary", "quantitative"
STUDIES = {
    "binary": {"kinds": (B,)},
    "quantitative": {"kinds": (Q,)},
    "three mixed": {"kinds": (B, Q, B)},
    "three quantitative": {"kinds": (Q, Q, Q)},
    "twenty mixed": {"kinds": (Q, B, Q, Q) * 5, "n_samples": 192, "missing_traits": 0.002},
}
EXACT_SETS = ("one", "crossing", "overlapping", "inside", "on_x")


@dataclass(frozen=True)
class Case:
    """The product's output beside the reference's fit. `weights` is the product's H' in the reference's order."""

    study: SmallStudy
    options: dict
    results: xarray.Dataset
    estimates: xarray.Dataset
    weights: np.ndarray
    traits: np.ndarray
    binary: np.ndarray
    genotypes: np.ndarray
    null: reference.NullModel

    @property
    def minor_count(self):
        return np.minimum(np.nansum(self.genotypes, axis=1), np.nansum(2 - self.genotypes, axis=1))

    @property
    def tested(self):
        return self.minor_count >= 5

    def members(self, name):
        return np.array([row for row in self.study.sets[name] if self.minor_count[row]])


def kernel_p_values(results, name):
    return [results[f"set_neg_log_10_p_{kernel}"].sel(set=name).item() for kernel in ("va", "ve", "avg")]


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    @cache
    def case(name):
        study, folder = small_study(**STUDIES[name]), tmp_path_factory.mktemp("published")
        options = study.write(folder) | PUBLISHED | {"jasper_below": 1, "collapse_mac": 0, "store": folder / "store"}
        results = analyse(folder / "out", **options)
        complete = study.phenotypes[study.traits].notna().all(axis=1).to_numpy()
        table, counts = study.phenotypes[complete], study.source.counts
        kinship = reference.grm(counts[study.source.table.contig != "X"])[np.ix_(complete, complete)]
        traits, binary = table[study.traits].to_numpy(float), np.array(STUDIES[name]["kinds"]) == B
        design = np.column_stack([np.ones(len(table)), table[study.covariates]])
        null = reference.fit(traits, binary, design, reference.double_centred(kinship))
        model = load_model(locate(folder / "out"))
        weights = model.weights[0].joint[[model.samples.id.tolist().index(sample) for sample in table["IID"]]]
        estimates = bcmap.open_null_model(folder / "out")
        return Case(study, options, results, estimates, weights, traits, binary, counts[:, complete], null)

    return case


@pytest.fixture(params=STUDIES)
def case(request, cases):
    return cases(request.param)


@pytest.mark.parametrize("tile", [1280, 100])
@pytest.mark.parametrize("n_chosen", [336, 250, 40])
def test_grm_uses_common_autosomal_variants_and_everyones_frequencies(study, tmp_path, monkeypatch, tile, n_chosen):
    monkeypatch.setattr(grm, "TILE_SAMPLES", tile)
    store, chosen = study.source.stored(tmp_path / "store"), np.random.default_rng(0).permutation(336)[:n_chosen]
    matrix = grm.compute_grm(store, Markers.of(store), chosen, locate(tmp_path / "cache"), SERIAL)
    expected = reference.grm(study.source.counts[study.source.table.contig != "X"])
    assert_allclose(matrix, expected[np.ix_(chosen, chosen)], atol=5e-6)


def test_estimates(case):
    found, null = case.estimates, case.null
    assert found.attrs["n"] == len(case.traits) < len(case.study.phenotypes)
    assert found.attrs["convergence"]["converged"]
    assert_array_equal(found["trait_types"] == B, case.binary)
    assert_allclose(found["heritability"], null.heritability, atol=1e-5)
    assert_allclose(found["genetic_correlation"], null.correlation, atol=1e-5)
    assert_allclose(found["environmental_correlation"], null.correlation, atol=1e-5)
    assert_allclose(found["coefficients"], null.beta, atol=1e-5)
    assert_allclose(found["coefficient_standard_errors"], null.beta_errors, rtol=1e-5)
    assert_allclose(found["residual_variance"], np.where(case.binary, np.nan, null.variances), rtol=1e-5)


def test_heritability_error_is_the_fisher_informations_and_no_smaller_for_binary_traits(cases):
    case = cases("three mixed")
    kinship, identity = case.null.kinship, np.eye(len(case.traits))
    for share, binary, found in zip(
        case.null.heritability, case.binary, case.estimates["heritability_standard_error"].values, strict=True
    ):
        slopes = [np.linalg.solve(share * kinship + (1 - share) * identity, kinship - identity), identity][: 2 - binary]
        information = [[np.trace(a @ b) / 2 for a in slopes] for b in slopes]
        assert 1 - 1e-4 < found / np.linalg.inv(information)[0, 0] ** 0.5 < (1.3 if binary else 1 + 1e-4)


def test_score_weights(case):
    size = np.linalg.norm(case.null.weights, axis=0)
    assert_allclose(case.weights / size, case.null.weights / size, atol=1e-5)


def test_score_weights_are_orthogonal_to_the_covariates(case):
    design, weights = (x / np.linalg.norm(x, axis=0) for x in (case.null.design, case.weights))
    assert_allclose(design.T @ weights, 0, atol=1e-10)


@pytest.mark.parametrize("name", ["quantitative", "three quantitative"])
def test_quantitative_score_weights_are_the_linear_mixed_models(cases, name):
    """H = Ω⁻¹(Y - μ), at the estimates that the product reports."""
    case = cases(name)
    found = {name: array.values for name, array in case.estimates.items()}
    spread = np.tile(np.sqrt(found["residual_variance"]), len(case.traits))
    omega = reference.sigma(case.null.kinship, found["heritability"], found["genetic_correlation"])
    residuals = case.traits - case.null.design @ found["coefficients"].T
    expected = np.linalg.solve(omega * np.outer(spread, spread), residuals.ravel())
    assert_allclose(case.weights.ravel(), expected, atol=1e-5 * np.abs(expected).max())


def test_counts_and_frequencies(case):
    assert_array_equal(case.results["variant_id"], case.study.source.table.id)
    assert_array_equal(case.results["n"], np.isfinite(case.genotypes).sum(axis=1))
    assert_allclose(case.results["effect_allele_frequency"], np.nanmean(case.genotypes, axis=1) / 2, rtol=1e-12)
    assert_array_equal(case.results["note"] == "", case.tested)


def test_asymptotic_test(case):
    found, genotypes = case.results.isel(variant=case.tested), case.genotypes[case.tested]
    assert_array_equal(found["df"], len(case.binary))
    assert_allclose(found["chi2"], case.null.statistic(genotypes), rtol=1e-4, atol=1e-5)
    assert_allclose(found["neg_log_10_p_asymptotic"], case.null.asymptotic(genotypes), rtol=1e-4, atol=1e-5)


def test_jasper_for_variants(case):
    tested = np.flatnonzero(case.tested)
    rarest, strongest = np.argsort(case.minor_count[tested])[:8], np.argsort(case.results["chi2"].values[tested])[-8:]
    rows = np.concatenate([tested[::60], tested[rarest], tested[strongest]])
    found = case.results["neg_log_10_p_jasper"].values
    assert_array_equal(np.isfinite(found), case.tested)
    assert_allclose(found[rows], case.null.jasper(case.genotypes[rows]), rtol=1e-4, atol=1e-4)


def test_jasper_runs_only_below_its_threshold(cases, tmp_path):
    case = cases("three mixed")
    found = analyse(tmp_path, **case.options | {"jasper_below": 0.1})["neg_log_10_p_jasper"]
    assert_allclose(found, case.results["neg_log_10_p_jasper"].where(case.results["neg_log_10_p_asymptotic"] > 1), 1e-5)


@pytest.mark.parametrize("name", EXACT_SETS)
def test_sets(case, name):
    members = case.members(name)
    assert case.results["set_n_variants"].sel(set=name) == len(members)
    assert_allclose(kernel_p_values(case.results, name), case.null.set_test(case.genotypes[members]), 1e-4, 1e-4)


@pytest.mark.parametrize("name", ["signal", "wide"])
def test_large_sets_are_sketched_closely_and_exact_when_significant(case, name):
    expected = case.null.set_test(case.genotypes[case.members(name)])
    assert_allclose(kernel_p_values(case.results, name), expected, 1e-4, 1e-4 if expected.max() > 2.01 else 5e-3)


@pytest.mark.parametrize("scheme", ["beta", "file"])
def test_set_weights(cases, tmp_path, scheme):
    case = cases("three mixed")
    weights = stats.beta.pdf(case.minor_count / np.isfinite(case.genotypes).sum(axis=1) / 2, 1, 25)
    if scheme == "file":
        weights, scheme = 1 + np.arange(len(weights)) % 7 / 2, tmp_path / "weights.txt"
        scheme.write_text("".join(f"{v} {w}\n" for v, w in zip(case.study.source.table.id, weights, strict=True)))
    results = analyse(tmp_path / "out", **case.options, set_weights=scheme)
    for name in EXACT_SETS:
        members = case.members(name)
        expected = case.null.set_test(case.genotypes[members], weights[members])
        assert_allclose(kernel_p_values(results, name), expected, 1e-4, 1e-4)


def test_rare_members_of_a_set_merge_into_their_largest_minor_count(cases, tmp_path):
    case = cases("three mixed")
    genotypes, rare = case.genotypes[case.members("inside")], case.minor_count[case.members("inside")] <= 60
    minor = np.where(reference.frequencies(genotypes) > 0.5, 2 - genotypes, genotypes)
    expected = case.null.set_test(np.vstack([minor[~rare], np.nan_to_num(minor[rare]).max(axis=0)]))
    assert rare.sum() > 1
    assert_allclose(kernel_p_values(analyse(tmp_path, **case.options | {"collapse_mac": 60}), "inside"), expected, 1e-4)


def test_with_complete_calls_a_quantitative_effect_is_exactly_the_references(cases, tmp_path):
    case = cases("three mixed")
    source = replace(case.study.source, counts=np.nan_to_num(case.study.source.counts))
    complete = case.study.phenotypes[case.study.traits].notna().all(axis=1).to_numpy()
    table = case.study.phenotypes[complete]
    options = {"pheno": table, "traits": case.study.traits[1], "genotypes": str(source.stored(tmp_path / "store").root)}
    found = analyse(tmp_path / "out", **options, **PUBLISHED).isel(trait=0)
    kinship = reference.double_centred(
        reference.grm(source.counts[source.table.contig != "X"])[np.ix_(complete, complete)]
    )
    alone = reference.fit(case.traits[:, [1]], np.array([False]), np.ones((len(table), 1)), kinship)
    tested = np.isfinite(found["beta"].values)
    (beta, error), p = (
        alone.effects(source.counts[tested][:, complete]),
        alone.asymptotic(source.counts[tested][:, complete]),
    )
    assert_allclose(found["beta"][tested], beta, 1e-4, 1e-5)
    assert_allclose(found["standard_error"][tested][p < 1.3], error[p < 1.3], 1e-4)
    assert_allclose(found["neg_log_10_p_trait"][tested][p < 1.3], p[p < 1.3], 1e-4, 1e-5)


@pytest.mark.parametrize("trait", range(3))
def test_each_traits_effect_is_the_references_for_that_trait_alone(cases, trait):
    """But for the variance among the called, and for Firth's estimate in place of one step."""
    case = cases("three mixed")
    alone = reference.fit(case.traits[:, [trait]], case.binary[[trait]], case.null.design, case.null.kinship)
    common = case.minor_count >= 100
    genotypes, found = case.genotypes[common], case.results.isel(variant=common, trait=trait)
    (beta, error), bulk = alone.effects(genotypes), alone.asymptotic(genotypes) < 1.3
    assert np.mean(((found["beta"] - beta) / error)[bulk] ** 2) ** 0.5 < 0.06
    assert_allclose(np.median((found["standard_error"] / error)[bulk]), 1, atol=0.01)
    assert_array_equal(np.sign(found["beta"][~bulk]), np.sign(beta[~bulk]))
    found = case.results.isel(variant=case.tested, trait=trait)
    wald = -stats.chi2.logsf((found["beta"] / found["standard_error"]) ** 2, 1) / np.log(10)
    if case.binary[trait]:
        assert (wald <= found["neg_log_10_p_trait"] + 1e-6)[found["neg_log_10_p_trait"] > 1.5].all()
    else:
        assert_allclose(found["neg_log_10_p_trait"], wald, 1e-6, 1e-9)


@pytest.mark.parametrize("trait", range(3))
def test_each_traits_columns_are_those_of_a_run_on_it_alone(cases, tmp_path, trait):
    case = cases("three mixed")
    complete = case.study.phenotypes.dropna()
    alone = analyse(tmp_path, **case.options | {"pheno": complete, "traits": [case.study.traits[trait]], "sets": None})
    for name in ("beta", "standard_error", "neg_log_10_p_trait"):
        assert_allclose(case.results[name][:, trait], alone[name][:, 0], 1e-5, 1e-6, err_msg=name)


def test_dosages(cases, tmp_path):
    case = cases("three mixed")
    source, complete = case.study.source, case.study.phenotypes.notna().all(axis=1).to_numpy()
    dosages = np.abs(source.counts - np.random.default_rng(0).integers(0, 9, source.counts.shape) / 64)
    store = replace(source, counts=dosages, encoding="dosage").stored(tmp_path / "store")
    results = analyse(tmp_path / "out", **case.options | {"genotypes": str(store.root), "store": None})
    kinship = reference.double_centred(reference.grm(dosages[source.table.contig != "X"])[np.ix_(complete, complete)])
    null, dosages = reference.fit(case.traits, case.binary, case.null.design, kinship), dosages[:, complete]
    assert_allclose(results["chi2"], null.statistic(dosages), 1e-4, 1e-5)
    assert_allclose(results["neg_log_10_p_jasper"][::100], null.jasper(dosages[::100]), 1e-4, 1e-4)
    assert_allclose(kernel_p_values(results, "crossing"), null.set_test(dosages[case.study.sets["crossing"]]), 1e-4)
