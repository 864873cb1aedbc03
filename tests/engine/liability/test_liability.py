"""--model ltmlm and lt-fam through the fit, the scan and the outputs."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bcmap
from bcmap.scoring.saved import load_model
from bcmap_storage.locations import locate
from tests.support.scripts import run_script
from tests.support.studies import analyse, flags, read_tsv, small_study

LTMLM = {"model": "ltmlm", "prevalence": 0.05, "h2": 0.5}
LT_FAM = LTMLM | {"model": "lt-fam"}


@pytest.fixture(scope="module")
def binary_study():
    study = small_study(("binary",), missing_traits=0)
    counts = study.source.counts
    not_haploid = np.outer(study.source.table.contig == "X", study.source.samples.sex == 1) & (counts == 1)
    counts[not_haploid] = np.random.default_rng(0).choice([0, 2], not_haploid.sum())
    return study


@pytest.fixture(scope="module")
def options(binary_study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("binary")
    return binary_study.write(folder) | {"store": str(folder / "store.zarr")}


def fitted(out, options, threads=1, **changes):
    model = bcmap.Model(**{name: value for name, value in (options | changes).items() if name != "sets"})
    bcmap.fit(model, out=out, resources=bcmap.Resources(threads=threads))
    return load_model(locate(out))


def plain_gibbs(covariance, is_case, threshold, rng, chains=40, sweeps=30):
    """Posterior mean liabilities by algorithm 1.8."""
    precision, side = np.linalg.inv(covariance), np.where(is_case, 1, -1)
    state, total = np.tile(np.where(is_case, threshold + 0.4, 0), (chains, 1)), np.zeros(len(side))
    for sweep in range(-15, sweeps):
        for i, row in enumerate(precision):
            centre, spread = state[:, i] - state @ row / row[i], row[i] ** -0.5
            limit = side[i] * (threshold - centre) / spread
            tail = special.ndtr(-limit)
            state[:, i] = centre - side[i] * spread * special.ndtri(tail * rng.random(chains))
            mean = centre + side[i] * spread * np.exp(-(limit**2) / 2) / np.sqrt(2 * np.pi) / tail
            total[i] += mean.mean() * (sweep >= 0)
    return total / sweeps


def test_ltmlm_is_the_published_statistic_without_the_tested_chromosome(binary_study, options, tmp_path):
    source, trait = binary_study.source, binary_study.traits[0]
    ids, contig = source.samples.id, source.table.contig
    unrelated = {"kinship": identity_file(options, tmp_path), "pcs": 0, "covariates": []}
    results = analyse(tmp_path / "out", **options | LTMLM | unrelated)

    frequency = np.nanmean(source.counts, axis=1, keepdims=True) / 2
    centred = np.nan_to_num(source.counts - 2 * frequency)
    common = (np.abs(frequency[:, 0] - 0.5) < 0.45) & (contig != "X")
    others = centred[common & (contig != "1")] / np.sqrt(2 * frequency * (1 - frequency))[common & (contig != "1")]
    h2 = 0.5 * len(others) / common.sum()
    covariance = h2 * (others.T @ others / len(others) + 1 / len(ids)) + (1 - h2) * np.eye(len(ids))
    is_case, threshold = binary_study.phenotypes[trait].to_numpy() == 1, stats.norm.isf(0.05)
    weights = np.linalg.solve(covariance, plain_gibbs(covariance, is_case, threshold, np.random.default_rng(0)))
    weights -= weights.mean()
    tested = common & (contig == "1")
    scores, variances = centred[tested] @ weights, centred[tested].var(axis=1, ddof=1) * (weights @ weights)
    slope = stats.norm.pdf(threshold) / (0.05 * 0.95)
    assert np.abs(np.sqrt(results.chi2[tested]) - np.abs(scores) / np.sqrt(variances)).max() < 0.1
    central = scores**2 < 3 * variances
    assert np.abs(results.beta[tested, 0] - slope * scores / variances)[central].max() < 0.04


@pytest.mark.parametrize("model", [LTMLM, LT_FAM])
def test_without_heritability_the_weights_are_those_of_logistic_regression(options, tmp_path, model):
    unrelated = {"pcs": 0, "covariates": []}
    score_model = fitted(tmp_path, options | model | unrelated, h2=0, kinship=identity_file(options, tmp_path))
    status = pd.read_csv(options["pheno"], sep="\t", index_col="IID").loc[score_model.samples.id, options["traits"][0]]
    assert score_model.weights[-1].marginal[:, 0] == pytest.approx((status - status.mean()).to_numpy())


def identity_file(options, folder):
    people = pd.read_csv(options["genotypes"].replace(".bed", ".fam"), sep=r"\s+", header=None, dtype=str)
    people[[0, 1]].to_csv(folder / "none.grm.id", sep="\t", header=False, index=False)
    (folder / "none.grm.sp").write_text("".join(f"{i}\t{i}\t1\n" for i in range(len(people))))
    return str(folder / "none.grm.sp")


@pytest.mark.parametrize("model", [LTMLM | {"pcs": 2}, LT_FAM | {"pcs": 2}, LTMLM | {"kinship_model": "single"}])
def test_weights_are_orthogonal_to_the_covariates_and_the_level_holds(options, tmp_path, model):
    results = analyse(tmp_path, **options | model)
    score_model = load_model(locate(tmp_path))
    for weights in score_model.weights:
        assert np.abs(score_model.covariate_basis.T @ weights.joint).max() < 1e-9
        assert abs(weights.joint.sum()) < 1e-9
    assert 0.8 < results.chi2[results.chromosome == "3"].mean() < 1.25
    assert np.isfinite(results.set_neg_log_10_p_value).all()
    assert 0.7 < results.chi2[results.chromosome == "X"].mean() < 1.3
    assert "like an autosome" not in " ".join(results.warnings)
    np.testing.assert_allclose(results.neg_log_10_p_trait[:, 0], results.neg_log_10_p_value, rtol=0.02, atol=1e-3)


def test_the_seed_decides_the_weights_and_threads_do_not(options, tmp_path):
    first, threaded, other = (
        np.hstack([weights.joint for weights in fitted(tmp_path / name, options | LTMLM, threads, seed=seed).weights])
        for name, threads, seed in (("a", 1, 3), ("b", 2, 3), ("c", 1, 4))
    )
    assert np.abs(first - threaded).max() < 1e-5
    assert 1e-4 < np.std(first - other) / first.std() < 0.05


def test_people_whom_a_covariate_separates_have_no_weight(binary_study, options, tmp_path):
    table = binary_study.phenotypes.copy()
    table["clinic"] = ((table[binary_study.traits[0]] == 1) & (table.index % 4 == 0)).astype(int)
    score_model = fitted(tmp_path, options | LTMLM, pheno=table, covariates=["clinic"], h2=None)
    assert np.count_nonzero(~score_model.observed) == table.clinic.sum()
    for weights in score_model.weights:
        assert np.array_equal(weights.joint != 0, score_model.observed)
        assert abs(weights.joint.sum()) < 1e-9


def test_the_command_gives_every_output_and_reuses_its_fit(options, tmp_path, cli):
    arguments = flags(**options, model="lt-fam", prevalence=0.2, out=tmp_path)
    assert cli("fit", *arguments).status == 0
    assert cli("scan", "--out", tmp_path).status == 0
    document = json.loads((tmp_path / "null_model.json").read_text())
    liability = document["liability"]
    assert (document["model"], document["kinship_model"]) == ("lt-fam", "sparse")
    assert (liability["h2_source"], liability["sampler"]["converged"]) == ("haseman-elston", True)
    assert liability["h2"] == np.clip(liability["h2_estimate"], 0, 0.95)
    assert bcmap.open_null_model(tmp_path).liability == liability
    page = (tmp_path / "report.html").read_text()
    assert all(text in page for text in ("Liability model: LT-Fam", "R-hat", f"{liability['h2']:.3f}", "Hayeck"))
    [path] = bcmap.export(tmp_path, format="regenie")
    exported, variants = pd.read_csv(path, sep=" ", index_col="ID"), read_tsv(tmp_path / "variants.tsv.gz")
    assert exported.LOG10P.max() == pytest.approx(variants.neg_log_10_p_value.max(), rel=0.02)
    assert "Reusing the null model" in cli("fit", *arguments, "--seed", 0).err
    for change in (("--seed", 1), ("--h2", 0.3), ("--prevalence", 0.1), ("--model", "ltmlm")):
        assert "holds another analysis" in cli("fit", *arguments, *change).err


def test_ltmlm_on_close_relatives_says_that_it_is_lt_fam(options, tmp_path):
    fitted(tmp_path, options | LTMLM, kinship_model="sparse", prevalence=0.9, h2=0)
    null_model = bcmap.open_null_model(tmp_path)
    assert null_model.model == "lt-fam"
    assert all(text in " ".join(null_model.warnings) for text in ("fitted as lt-fam", "not a percentage"))
    bcmap.scan(tmp_path, tests=bcmap.Tests(sets=options["sets"]), resources=bcmap.Resources(threads=1))
    assert "not needed" in (tmp_path / "report.html").read_text()
    assert read_tsv(tmp_path / "sets.tsv").neg_log_10_p_value.notna().all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"prevalence": None}, "needs --prevalence"),
        *(({"prevalence": value}, "between 0 and 1") for value in (0, 1, 5, np.nan)),
        *(({"h2": value}, "--h2 must be from 0 to 1") for value in (-0.1, 1.5, np.nan)),
        ({"seed": 1.5}, "whole number"),
        ({"traits": "a,b"}, "one binary trait"),
        ({"estimator": "full"}, "does not apply"),
        ({"model": "lt-fam", "kinship_model": "split"}, "use --model ltmlm"),
        ({"model": "bcmap"}, "--prevalence applies only"),
        ({"model": "bcmap", "prevalence": None}, "--h2 applies only"),
        ({"model": "bcmap", "prevalence": None, "h2": None, "seed": 0}, "--seed applies only"),
    ],
)
def test_options_that_make_no_sense_are_refused(changes, message):
    with pytest.raises(bcmap.InputError, match=message):
        bcmap.Model(**{"genotypes": "study.bed", "traits": "a"} | LTMLM | changes)


def test_a_quantitative_trait_is_refused_before_the_import(options, tmp_path):
    with pytest.raises(bcmap.InputError, match="needs a binary trait"):
        fitted(tmp_path, options | LTMLM, quantitative=options["traits"], store=None)
    assert not (tmp_path / "genotypes.zarr").exists()


def test_the_small_validation_passes():
    assert "All criteria are met." in run_script("tools/validation/validate_liability.py", "--quick")
