"""Awkward data through `bcmap.fit`: what is dropped, refused and flagged. And the solver against dense algebra."""

import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from bed_reader import open_bed
from scipy.linalg import block_diag

import bcmap
from bcmap.errors import AnalysisError
from bcmap.kinship.eigen import BlockEigen, blocks_of
from bcmap.null_model.fit import fit_null_model
from bcmap.null_model.solver import Solver
from bcmap.options import Model, Resources, Tests
from bcmap.simulation import Genome, Population, Traits, simulate_study
from bcmap.simulation.presets import PRESETS, preset
from tests.support.variance_components import cohort_of, draw_cohort, exchangeable, family_eigen

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

MICE = Path(__file__).parents[4] / "shared" / "data" / "mice"
N = 320
PERSON = np.arange(N)
NOISE = np.random.default_rng(0).standard_normal((4, N))
ONE_THREAD = Resources(threads=1)


class Lab:
    """A small study with binary traits a and b, a quantitative q, and covariates x and z."""

    def __init__(self, folder):
        study = simulate_study(Population(n_samples=N), Genome(n_variants=1000), Traits(names=("a", "b", "q")), seed=1)
        study.write(folder)
        self.folder, self.genotypes = folder, folder / "study.bed"
        self.table = study.phenotypes.rename(columns=dict(zip(study.traits.covariate_names, "xz", strict=True)))
        self.a, self.b, self.q, self.x, self.z = (self.table[name].to_numpy(float) for name in "abqxz")

    def model(self, traits, covariates="x", estimator="full", **columns):
        return Model(
            genotypes=self.genotypes,
            store=self.folder / "store",
            pheno=self.table.assign(**columns),
            traits=traits,
            covariates=covariates,
            estimator=estimator,
            kinship_model="single",
        )

    def fit(self, *arguments, **columns):
        return fitted(self.model(*arguments, **columns), self.folder)


def fitted(model, folder):
    out = Path(tempfile.mkdtemp(dir=folder))
    bcmap.fit(model, out=out, resources=ONE_THREAD)
    summary = json.loads((out / "null_model.json").read_text())
    assert summary["convergence"]["converged"]
    return summary | {"warnings": "\n".join(summary["warnings"])}


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    return Lab(tmp_path_factory.mktemp("study"))


def only(people, values):
    return np.where(people, values, np.nan)


def test_redundant_covariates_are_dropped_and_named(lab):
    plain = lab.fit("a,q", "x,z")
    rounded = np.where(PERSON % 2, 0.1 + 0.2, 0.3)
    fit = lab.fit("a,q", "x,z,sum,same,rounded", sum=2 * lab.x - lab.z + 3, same=0.1, rounded=rounded)
    assert "follow from the others: sum, same, rounded." in fit["warnings"]
    assert fit["coefficients"]["q"]["sum"] is None
    assert fit["heritability"] == pytest.approx(plain["heritability"], abs=1e-6)


def test_units_and_offsets_play_no_part(lab):
    whole = np.round(100 * lab.x)
    plain, fit = lab.fit("a,q", "x,z", x=whole), lab.fit("a,q", "x,z", x=whole + 1e12, z=lab.z * 1e-9, q=lab.q * 1e9)
    assert fit["heritability"] == pytest.approx(plain["heritability"], abs=1e-5)
    assert fit["coefficients"]["a"]["x"] == pytest.approx(plain["coefficients"]["a"]["x"], rel=1e-5)


def test_redundancy_is_judged_among_each_traits_people(lab):
    men = PERSON % 2 == 1
    columns = {"q": only(men, lab.q), "sex": np.where(men, "M", "F"), "dose": np.where(men, NOISE[0], 1e7)}
    fit = lab.fit("a,q", "sex,dose", **columns)
    assert "trait 'q' these covariates are redundant: sex=M." in fit["warnings"]
    assert fit["coefficients"]["q"]["dose"] is not None


@pytest.mark.parametrize(("level", "status", "cause"), [("Z", 0, "site=Z"), ("A", 1, "the reference level of site")])
def test_separated_people_leave_the_trait(lab, level, status, cause):
    separated = (lab.a == status) & (PERSON % 5 == 0)
    site = np.where(separated, level, np.where(PERSON % 2, "B", "C"))
    fit, by_hand = lab.fit("a,q", "x,site", site=site), lab.fit("a,q", "x,site", site=site, a=only(~separated, lab.a))
    assert f"Separation by {cause}: 'a'" in fit["warnings"]
    assert fit["n_per_trait"] == [N - separated.sum(), N]
    assert fit["heritability"] == pytest.approx(by_hand["heritability"], abs=1e-6)


def test_complete_separation_is_refused(lab):
    with pytest.raises(AnalysisError, match=r"\(x, z\) separate the cases of 'a'"):
        lab.fit("a,q", "x,z", a=(lab.x + lab.z > 0) * 1)


def test_dependent_traits_are_refused(lab):
    first, second, even = NOISE[1] > 0.3, NOISE[2] > 0.3, PERSON % 2 == 0
    cases = [
        ("a,t", {"t": lab.a}, "'a'"),
        ("a,t", {"t": 1 - lab.a}, "'a'"),
        ("a,t", {"t": 3 * lab.x}, "the covariates"),
        ("q,z,t", {"t": lab.q - 2 * lab.z + lab.x}, "'q', 'z'"),
        ("a,t", {"a": only(first, lab.a), "t": only(second, 1 - lab.a)}, "'a'"),
        ("q,z,t", {"z": only(first, lab.z), "t": only(second, lab.q + lab.z)}, "'q', 'z'"),
        ("q,z,t,a,b", {"t": lab.q + lab.z, "a": only(even, lab.a), "b": only(~even, lab.b)}, "'q', 'z'"),
    ]
    for traits, columns, source in cases:
        with pytest.raises(AnalysisError, match=f"'t' duplicates or follows exactly from {source}"):
            lab.fit(traits, **columns)


def test_nearly_dependent_traits_are_flagged(lab):
    assert "very nearly follows" in lab.fit("q,z,t", t=np.round(lab.q + lab.z, 2))["warnings"]


def test_traits_that_share_nobody_or_only_controls_are_uncorrelated(lab):
    even, control = PERSON % 2 == 0, lab.a == 0
    for a, t in [(only(even, lab.a), only(~even, lab.q)), (only(even | control, lab.a), only(~even | control, lab.a))]:
        fit = lab.fit("a,t", a=a, t=t)
        assert (fit["estimator"], fit["estimator_requested"]) == ("fast", "full")
        assert fit["genetic_correlation"][0][1] == 0
        assert fit["genetic_correlation_standard_error"][0][1] is None
        assert "uncorrelated: 'a' and 't'" in fit["warnings"]


@pytest.mark.parametrize("estimator", ["fast", "full"])
def test_boundary_estimates_are_flagged_and_scan(lab, tmp_path, estimator):
    columns = {"family": NOISE[0][PERSON // 16], "rare": (PERSON % 100 == 7) * 1}
    model = lab.model("family,rare,q", "x", estimator, **columns)
    results = bcmap.run(model, out=tmp_path, tests=Tests(chr="1", jasper_below=0), resources=ONE_THREAD)
    fit = json.loads((tmp_path / "null_model.json").read_text())
    assert fit["heritability"][0] == pytest.approx(0.99, abs=1e-3)
    assert fit["heritability_on_boundary"][0]
    assert fit["singular_environmental"] == (estimator == "full")
    assert "'family' is at its limit" in "".join(fit["warnings"])
    assert np.isfinite(results["chi2"]).mean() > 0.9


def test_tiny_samples_fit_or_are_refused(lab):
    assert lab.fit("q,z", q=only(PERSON < 12, lab.q), z=only(PERSON < 12, lab.z))["n"] == 12
    with pytest.raises(AnalysisError, match="10 people, too few for its 6 coefficients"):
        lab.fit("q", "x,z,u,v,w", q=only(PERSON < 10, lab.q), u=NOISE[0], v=NOISE[1], w=NOISE[2])
    many = {f"t{a}": only(PERSON < 12, np.roll(NOISE[0], 12 * a)) for a in range(12)}
    with pytest.raises(AnalysisError, match="12 people are too few for 12 traits"):
        lab.fit(list(many), **many)


@pytest.mark.parametrize("name", [name for name in PRESETS if name.endswith(("-2", "ascertained-logistic"))])
def test_very_strong_covariates_are_not_separation(name):
    population, _, traits = preset(name)
    study = simulate_study(population, Genome(n_variants=128), traits, seed=1)
    values, covariates = (
        study.phenotypes[list(n)].to_numpy(float) for n in (traits.trait_names, traits.covariate_names)
    )
    cohort = cohort_of(values, np.array(traits.kinds) == "binary", covariates)
    fit = fit_null_model(cohort, BlockEigen.of(blocks_of(study.kinship)), "full")
    assert fit.marginal.converged
    assert fit.full is not None
    assert fit.data.observed.all()


@pytest.mark.parametrize("missing", [0, 0.1, 0.6])
@pytest.mark.parametrize("other_kinship", [False, True])
def test_solver_matches_a_dense_solve(missing, other_kinship):
    n, rng, eigen, components = 96, np.random.default_rng(1), family_eigen(96), exchangeable(3, 0.6, 0.8, -0.3)
    observed, residuals = rng.random((n, 3)) >= missing, rng.standard_normal((n, 3)) + 100
    designs = [np.column_stack([np.ones(n), rng.random((n, a))]) * observed[:, a, None] for a in range(3)]
    kinship = eigen.apply(eigen.values ** (0.8 if other_kinship else 1), np.eye(n))
    times = (lambda array: np.tensordot(kinship, array, 1)) if other_kinship else None
    solver = Solver(eigen, components, observed, [eigen.rotate(design) for design in designs])
    weights, coefficients = solver.solve(residuals[:, :, None], times)

    kept = observed.T.ravel()
    sigma = np.kron(components.genetic, kinship) + np.kron(components.environmental, np.eye(n))
    inverse, design, response = (
        np.linalg.inv(sigma[kept][:, kept]),
        block_diag(*designs)[kept],
        residuals.T.ravel()[kept],
    )
    expected = np.linalg.solve(design.T @ inverse @ design, design.T @ inverse @ response)
    np.testing.assert_allclose(coefficients[:, 0], expected, atol=1e-7)
    np.testing.assert_allclose(weights.T.ravel()[kept], inverse @ (response - design @ expected), atol=1e-7)
    assert not weights[~observed].any()


def test_fits_with_missing_traits_settle_at_once():
    eigen, rng = family_eigen(1008), np.random.default_rng([10, 1])
    for _ in range(8):
        cohort = draw_cohort(eigen, exchangeable(3), rng)
        cohort.traits[rng.random(cohort.traits.shape) < 0.1] = np.nan
        assert fit_null_model(cohort, eigen).joint.iterations == 2


@pytest.mark.skipif(not MICE.exists(), reason="needs ../shared/data/mice")
def test_mice(tmp_path):
    files = {"genotypes": MICE / "mice.bed", "pheno": MICE / "mice.pheno.tsv", "store": tmp_path / "store"}

    def fit(**options):
        return fitted(Model(**files, kinship_model="single", **options), tmp_path)

    usual = fit(traits="albino,Biochem.HDL,Obesity.BMI", covariates="GENDER", complete_cases=True)
    assert usual["heritability"] == pytest.approx([0.6349, 0.4668, 0.1748], abs=0.002)
    assert usual["genetic_correlation"][0] == pytest.approx([1, 0.0974, 0.0472], abs=0.002)
    rare = fit(
        traits="DBA_grey", covariates="GENDER,Obesity.Date.Season,Litter", categorical="Litter", estimator="full"
    )
    assert "Separation by" in rare["warnings"]
    assert rare["cases"] == [18]
    with pytest.raises(AnalysisError, match="separate the cases of 'DBA_grey'"):
        fit(traits="DBA_grey", covariates="CoatColour")


def test_equations_without_a_root_keep_the_mixed_model_with_logistic_coefficients(outside_data, tmp_path):
    """PCs that are not pruned for LD make some albino mice so unlikely that Fisher scoring runs away."""
    mice = outside_data("mice")
    with open_bed(mice / "mice.bed") as bed:
        counts = bed.read(np.s_[:, np.isin(bed.chromosome, ["7", "8"])])
        axes = np.linalg.svd(np.nan_to_num(counts - np.nanmean(counts, axis=0)), full_matrices=False)[0]
        pcs = pd.DataFrame(axes[:, :10]).add_prefix("pc").assign(IID=bed.iid)
    model = bcmap.Model(
        genotypes=mice / "mice.bed", pheno=mice / "mice.pheno.tsv", covar=pcs, traits="albino,Obesity.BMI"
    )
    results = bcmap.run(model, out=tmp_path, tests=bcmap.Tests(chr="7"))
    estimates = bcmap.open_null_model(tmp_path)
    assert any("'albino' have no solution" in warning for warning in estimates.attrs["warnings"])
    assert not estimates.attrs["convergence"]["converged"]
    assert estimates.attrs["convergence"]["iterations"] < 20
    assert estimates.heritability.values[0] > 0.3
    assert 47e6 < results.base_pair_location.values[np.nanargmax(results.neg_log_10_p_value.values)] < 52e6
