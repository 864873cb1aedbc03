"""Each person's genotype variance and Firth's estimate, against plain float64 regressions among the people called."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import bcmap
from bcmap.scoring.saved import load_model
from bcmap.scoring.scorer import Scorer
from bcmap_storage.locations import locate
from bcmap_storage.zarr_io.arrays import load_arrays, save_arrays
from tests.support import reference
from tests.support.stages import column, fit, scan
from tests.support.studies import MemorySource

N = 1600
PAIRS = 300  # The first people are siblings.
BATCH = np.arange(N) % 8 < 2


def genotypes(rng, m, frequency):
    """`frequency` broadcasts to (variants, people), and is the same for siblings."""
    alleles = rng.random((2, m, N)) < frequency
    shared = rng.random((2, m, PAIRS)) < 0.5
    alleles[:, :, 1 : 2 * PAIRS : 2] = np.where(
        shared, alleles[:, :, : 2 * PAIRS : 2], alleles[:, :, 1 : 2 * PAIRS : 2]
    )
    return alleles.sum(axis=0).astype(float)


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    age, family = rng.normal(size=N), rng.normal(size=N // 2).repeat(2) * (np.arange(N) < 2 * PAIRS)
    disease = rng.random(N) < expit(np.where(BATCH, 0, -3) + 0.5 * age + family)
    level = (rng.normal(size=N) + 0.7 * family + disease) * np.where(BATCH, 3, 1)
    return pd.DataFrame(
        {"IID": [f"s{i}" for i in range(N)], "d": 1 * disease, "q": level, "age": age, "batch": 1 * BATCH}
    )


@pytest.fixture(scope="module")
def markers(tmp_path_factory):
    return MemorySource.of(genotypes(np.random.default_rng(1), 6000, 0.4)).stored(tmp_path_factory.mktemp("markers"))


@pytest.fixture
def scanned(table, markers, tmp_path):
    def run(counts, encoding="packed", tests=None, **options):
        options = {"traits": "d,q", "covariates": "age,batch", "kinship_model": "sparse", "pheno": table} | options
        fit(bcmap.Model(genotypes=str(markers.root), **options), tmp_path / "out")
        scan(store := MemorySource.of(counts, encoding).stored(tmp_path / "store"), tmp_path / "out", tests)
        return tmp_path / "out", store

    return run


def plain_statistic(model, genotype):
    """Among the called: weights and genotype adjusted for the covariates, and Var(g) from its fitted mean."""
    called = ~np.isnan(genotype)
    design, kinship = (
        np.column_stack([np.ones(N), model.covariate_basis])[called],
        model.relatives.matrix[called][:, called],
    )
    basis = np.linalg.svd(design, full_matrices=False)[0][:, : np.linalg.matrix_rank(design, 1e-8)]
    weights, mean = model.weights[0].joint[called], basis @ (basis.T @ genotype[called])
    wider = np.column_stack([basis, model.distribution.profiles.T[called] * N])
    weights = weights - wider @ np.linalg.lstsq(wider, weights, 1e-4)[0]
    spread = np.sqrt(np.maximum(mean * (1 - mean / 2), 0))
    scale = np.sum((genotype[called] - mean) ** 2) / (kinship.diagonal() @ spread**2)
    scores, scaled = genotype[called] @ weights, weights * spread[:, None]
    return scores @ np.linalg.solve(scale * scaled.T @ (kinship @ scaled), scores)


PATTERNS = {
    "complete": lambda rng, table: np.zeros(N, bool),
    "5% at random": lambda rng, table: rng.random(N) < 0.05,
    "30% of families": lambda rng, table: (rng.random(N // 2) < 0.3).repeat(2),
    "a batch": lambda rng, table: BATCH,
    "all but a batch": lambda rng, table: ~BATCH,
    "most cases of a batch": lambda rng, table: BATCH & (table["d"] == 1) & (rng.random(N) < 0.8),
}


@pytest.mark.parametrize("encoding", ["packed", "dosage"])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_the_statistic_is_that_of_regression_among_the_called(scanned, table, pattern, encoding):
    rng = np.random.default_rng(2)
    counts = genotypes(rng, 60, np.where(BATCH, *rng.uniform(0.1, 0.9, (2, 60, 1))))
    counts[np.array([PATTERNS[pattern](rng, table) for _ in counts])] = np.nan
    out, _ = scanned(counts, encoding)
    model = load_model(locate(out))
    order = pd.Index(table["IID"]).get_indexer(model.samples.id)
    expected = np.sqrt([plain_statistic(model, row[order]) for row in counts])
    errors = np.sqrt(column(out, "chi2")) - expected
    assert np.sqrt(np.mean(errors**2)) < 0.06
    assert abs(errors.mean()) < 0.02


@pytest.mark.parametrize("missing", ["at random", "outside the batch"])
def test_an_allele_that_nearly_marks_a_batch_keeps_its_variance_when_calls_are_missing(scanned, table, missing):
    rng = np.random.default_rng(10)
    counts = genotypes(rng, 60, BATCH * rng.uniform(0.85, 0.95, (60, 1)))
    counts[(rng.random(counts.shape) < 0.08) & (~BATCH | (missing == "at random"))] = np.nan
    out, _ = scanned(counts)
    model = load_model(locate(out))
    order = pd.Index(table["IID"]).get_indexer(model.samples.id)
    ratios = column(out, "chi2") / [plain_statistic(model, row[order]) for row in counts]
    assert_allclose(np.quantile(ratios, [0.25, 0.75]), 1, atol=0.08)


def test_a_variance_follows_the_batch_though_another_traits_profile_stands_for_it(scanned, table):
    rng = np.random.default_rng(11)
    counts = genotypes(rng, 40, BATCH * rng.uniform(0.2, 0.9, (40, 1)))
    options = {"pheno": table.assign(mild=rng.normal(size=N) * np.where(BATCH, 1.2, 1)), "covariates": "batch"}
    alone, beside = (
        column(scanned(counts, traits=traits, **options)[0], "standard_error")[:, 0] for traits in ("mild", "mild,d")
    )
    assert_allclose(beside, alone, rtol=0.02)


@pytest.mark.parametrize("model", ["sparse", "split", "single"])
@pytest.mark.parametrize("kind", ["called in a batch", "private to a batch"])
def test_null_variants_of_a_batch_with_more_cases_hold_their_level(scanned, tmp_path, model, kind):
    rng = np.random.default_rng(3)
    counts = genotypes(rng, 12_000, rng.uniform(0.02, 0.3, (12_000, 1)))
    counts[:, ~BATCH] = np.nan if kind == "called in a batch" else 0
    pedigree = "".join(f"s{2 * k}\ts{2 * k + 1}\t0.25\n" for k in range(PAIRS))
    (tmp_path / "pairs.kin0").write_text(f"#IID1\tIID2\tKINSHIP\n{pedigree}")
    kinship = tmp_path / "pairs.kin0" if model == "single" else None  # A noisy matrix inflates that model anyway.
    out, _ = scanned(counts, kinship_model=model, kinship=kinship, tests=bcmap.Tests(jasper_below=0))
    for values in (column(out, "neg_log_10_p_value"), *column(out, "neg_log_10_p_trait").T):
        assert 0.65 < np.mean(values > 2) / 0.01 < 1.4
        assert values.max() < 5.8


def test_a_control_whom_an_extreme_covariate_makes_a_certain_case_leaves_the_level_alone(scanned, table):
    rng, table = np.random.default_rng(12), table.copy()
    table["d"] = 1 * (rng.random(N) < expit(2 * table["age"] - 1 + table["q"] / table["q"].std()))
    table["q"] += table["age"]
    table.loc[0, ["age", "d"]] = 12, 0
    out, _ = scanned(genotypes(rng, 12_000, np.geomspace(0.005, 0.3, 12_000)[:, None]), pheno=table)
    joint = load_model(locate(out)).weights[0].joint
    assert (joint**2 < 0.2 * np.sum(joint**2, axis=0)).all()
    for values in (column(out, "neg_log_10_p_value"), *column(out, "neg_log_10_p_trait").T):
        assert 0.65 < np.mean(values > 2) / 0.01 < 1.4
        assert np.nanmax(values) < 5.8


@pytest.mark.parametrize("lacking", [0, 0.6], ids=["complete", "a batch partly lacks the trait"])
def test_a_quantitative_effect_is_the_regressions_wherever_the_trait_varies_most(scanned, table, lacking):
    rng = np.random.default_rng(9)
    counts = genotypes(rng, 3, 0.3 * np.array([BATCH, ~BATCH, np.ones(N)]))
    for row in range(3):
        values = np.where(BATCH & (rng.random(N) < lacking), np.nan, table["q"] + 1.5 * counts[row])
        out, _ = scanned(counts, traits="q", pheno=table.assign(q=values))
        design = np.column_stack([counts[row], np.ones(N), table[["age", "batch"]]])[~np.isnan(values)]
        inverse, values = np.linalg.pinv(design), values[~np.isnan(values)]
        assert column(out, "beta")[row, 0] == pytest.approx(inverse[0] @ values, rel=0.07)


def test_a_trait_is_not_tested_among_controls_alone(scanned, table):
    counts = genotypes(np.random.default_rng(4), 5, 0.3)
    counts[1:, table["d"] == 1] = np.nan
    out, _ = scanned(counts, traits="d")
    assert column(out, "note").tolist() == ["", *["no trait varies among the people with a call"] * 4]


@pytest.mark.parametrize("lost", [1, 0.1], ids=["half of the members uncalled", "a tenth of calls"])
def test_collapsing_variants_with_missing_calls_makes_no_signal(scanned, table, tmp_path, lost):
    rng = np.random.default_rng(5)
    counts = genotypes(rng, 6000, 0.002)
    absent = (BATCH if lost == 1 else table["d"].to_numpy() == 1) & (rng.random(counts.shape) < lost)
    counts[absent & ((np.arange(6000) % 2 == 0) | (lost < 1))[:, None]] = np.nan
    (tmp_path / "sets").write_text("".join(f"1 {3000 * k + 100} {3000 * (k + 1)} s{k}\n" for k in range(200)))
    out, _ = scanned(counts, tests=bcmap.Tests(sets=tmp_path / "sets", collapse_mac=20), traits="d", covariates="age")
    assert stats.kstest(10 ** -column(out, "set_neg_log_10_p_value"), "uniform").statistic < 0.12


def test_scores_do_not_depend_on_how_the_variants_are_cut(scanned, table):
    rng = np.random.default_rng(6)
    counts = genotypes(rng, 12, 0.2)
    counts[np.array([pattern(rng, table) for pattern in [*PATTERNS.values()] * 2])] = np.nan
    out, store = scanned(counts)
    scorer = Scorer(load_model(locate(out)), store)
    rows = [scorer.reader.read(np.array([row])) for row in range(12)]
    alone = [scorer.scores(row, 0, 5).chi2[0] for row in rows]
    assert_allclose(alone, column(out, "chi2"), rtol=1e-9)


@pytest.mark.parametrize("encoding", ["packed", "dosage"])
def test_binary_effects_are_firths_among_unrelated_people(scanned, table, tmp_path, encoding):
    rng, status = np.random.default_rng(7), table["d"].to_numpy()
    odds = np.exp(rng.choice([-30, -1.5, -0.8, 0.8, 1.5], (60, 1)) * status + rng.choice([0, 1], (60, 1)) * BATCH)
    odds *= rng.choice([0.01, 0.04, 0.3], (60, 1))
    counts = rng.binomial(2, odds / (1 + odds)).astype(float)
    counts[::2] = 2 - counts[::2]
    counts[rng.random(counts.shape) < 0.02] = np.nan
    (tmp_path / "alone.kin0").write_text("#IID1\tIID2\tKINSHIP\ns0\ts1\t0\n")
    out, _ = scanned(counts, encoding, traits="d", kinship=tmp_path / "alone.kin0", pcs=0)
    tail = np.flatnonzero(column(out, "neg_log_10_p_value") > 1.5)
    assert len(tail) > 40
    for row in tail:
        called = ~np.isnan(counts[row])
        design = np.column_stack([np.ones(N), table[["age", "batch"]], counts[row] - np.nanmean(counts[row])])
        beta, error = reference.firth(status[called], design[called])
        assert column(out, "beta")[row, 0] == pytest.approx(beta, abs=0.15 * error)
        assert 0.95 * error < column(out, "standard_error")[row, 0] < 1.3 * error


def test_a_model_of_the_first_release_is_scanned_with_todays_variances(scanned, caplog):
    rng = np.random.default_rng(8)
    out, store = scanned(genotypes(rng, 300, np.where(BATCH, 0.3, 0.02)))
    expected, where = column(out, "chi2"), locate(out) / "null_model.zarr"
    arrays, scalars = load_arrays(where)
    added = ("model.relatives", "model.outcome", "model.law", "model.published", "model_version")
    where.delete()
    arrays["model.binary"] = np.array([True, False])
    save_arrays(where, *({k: v for k, v in part.items() if not k.startswith(added)} for part in (arrays, scalars)))
    relatives = {name.removeprefix("model."): values for name, values in arrays.items() if "relatives" in name}
    save_arrays(where / "relatives", relatives, {"relatives.n_genetic": 0})
    (locate(out) / "results.zarr").delete()
    scan(store, out)
    assert "comes from an earlier bcmap" in caplog.text
    assert_allclose(column(out, "chi2"), expected, rtol=1e-9)
