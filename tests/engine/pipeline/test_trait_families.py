"""Survival and ordinal traits through the whole pipeline."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml
from scipy.special import ndtri_exp

import bcmap
from bcmap.traits.survival import PartialLikelihood
from tests.support.likelihoods import drawn, plain_fit
from tests.support.studies import MemorySource, analyse, flags

N, EFFECTS = 1500, np.array([0.9, -0.5, 0.15, 1.5])
DEFINED = {"survival": "onset=exit:event:entry", "strata": "centre", "ordinal": "grade=none,mild,moderate,severe"}
WORDS = np.array(["none", "Mild", "moderate", "severe"])


def table_for(samples, predictor, rng, **options):
    onset, grade = (drawn(kind, predictor, rng, **options) for kind in ("survival", "ordinal"))
    columns = dict(zip(("exit", "event", "entry", "centre"), onset.T, strict=True))
    return pd.DataFrame(
        {"FID": samples.family_id, "IID": samples.id, **columns, "grade": WORDS[grade[:, 0].astype(int)]}
    )


@pytest.fixture(scope="module")
def unrelated(tmp_path_factory):
    """Four variants with effects, of which the last is rare, and two without."""
    root, rng = tmp_path_factory.mktemp("unrelated"), np.random.default_rng(0)
    counts = rng.binomial(2, np.array([[0.3], [0.2], [0.4], [0.01], [0.1], [0.5]]), (6, N)).astype(float)
    source, age = MemorySource.of(counts), rng.normal(50, 8, N)
    table = table_for(source.samples, EFFECTS @ counts[:4] + (age - 50) / 10, rng).assign(age=age)
    (root / "none.grm.id").write_text("".join(f"{name}\t{name}\n" for name in source.samples.id))
    (root / "none.grm.sp").write_text("".join(f"{k}\t{k}\t1\n" for k in range(N)))
    kinship = {"kinship": root / "none.grm.sp", "kinship_model": "sparse", "pcs": 0}
    return counts, table, {"genotypes": source.write(root / "study"), "pheno": table, "covariates": "age"} | kinship


def alone(name):
    return {"traits": name} | {
        key: DEFINED[key] for key in (("survival", "strata") if name == "onset" else ("ordinal",))
    }


@pytest.mark.parametrize(("name", "kind"), [("onset", "survival"), ("grade", "ordinal")])
def test_unrelated_people_give_the_plain_regressions(unrelated, name, kind, tmp_path):
    counts, table, options = unrelated
    found, model = analyse(tmp_path, **options, **alone(name)), bcmap.open_null_model(tmp_path).sel(trait=name)
    levels = table["grade"].map(dict(zip(WORDS, range(4), strict=True))).to_numpy()
    response = table[["exit", "event", "entry", "centre"]].to_numpy() if kind == "survival" else levels
    age = table[["age"]].to_numpy() / 10 - 5
    own = [10 * model[key].sel(covariate="age") for key in ("coefficients", "coefficient_standard_errors")]
    np.testing.assert_allclose(own, np.ravel(plain_fit(kind, response, age)), rtol=1e-3)
    assert np.isnan(model["coefficients"].sel(covariate="intercept"))
    assert model["trait_types"] == kind
    for row, genotype in enumerate(counts):
        (beta, _), (error, _) = plain_fit(kind, response, np.column_stack([genotype, age]))
        assert found["beta"][row].item() == pytest.approx(beta, abs=0.2 * error, rel=0.02)
        if genotype.mean() < 0.1:  # With few carriers, Wald's test and its error are no reference.
            continue
        assert found["standard_error"][row].item() == pytest.approx(error, rel=0.1)
        deviate = -ndtri_exp(-np.log(10) * found["neg_log_10_p_trait"][row].item() - np.log(2))
        assert deviate == pytest.approx(abs(beta) / error, abs=0.1, rel=0.25 if abs(beta) > 4 * error else 0.1)
    given = bcmap.scan(tmp_path / "given", fit=tmp_path, condition="v0")
    refitted = analyse(tmp_path / "refitted", **options, **alone(name), condition="v0")
    assert (np.abs(given["beta"] - refitted["beta"]) < 0.4 * refitted["standard_error"])[1:].all()


@pytest.mark.parametrize("misfit", ["a survivor with an extreme covariate", "a covariate whose effect levels off"])
def test_common_variants_keep_coxs_estimates_when_the_covariates_fit_badly(unrelated, misfit, tmp_path):
    rng, (_, table, options) = np.random.default_rng(2), unrelated
    counts, marker = rng.binomial(2, rng.uniform(0.1, 0.5, (30, 1)), (30, N)).astype(float), rng.lognormal(size=N)
    if "survivor" in misfit:
        response = drawn("survival", 0.5 * (marker := np.log(marker)), rng, events=0.2)
        marker[0], response[0] = 14, [response[:, 0].max(), 0, 0, 0]
    else:
        response = drawn("survival", 2 * np.log1p(marker), rng, events=0.3)
    table = table.assign(age=marker, **dict(zip(("exit", "event", "entry", "centre"), response.T, strict=True)))
    options = options | {"pheno": table, "genotypes": MemorySource.of(counts).write(tmp_path / "study")}
    found, likelihood = analyse(tmp_path / "out", **options, **alone("onset")), PartialLikelihood(response)
    for row, genotype in enumerate(counts):
        (beta, _), _, profile = likelihood.maximise(design := np.column_stack([genotype, marker]))
        assert found["beta"][row].item() == pytest.approx(beta, abs=0.2 * profile.covariance(design)[0, 0] ** 0.5)
    np.testing.assert_allclose(found["neg_log_10_p_value"], found["neg_log_10_p_trait"][:, 0], atol=0.02)


def test_a_vast_effect_keeps_coxs_standard_error(unrelated, tmp_path):
    counts, table, options = unrelated
    response = drawn("survival", 2 * counts[0] - 2, np.random.default_rng(4), events=1.0)
    table = table.assign(**dict(zip(("exit", "event", "entry", "centre"), response.T, strict=True)))
    found = analyse(tmp_path, **options | {"pheno": table}, **alone("onset"))
    expected = np.array(plain_fit("survival", response, np.column_stack([counts[0], table["age"] / 10 - 5])))[:, 0]
    np.testing.assert_allclose([found[name][0].item() for name in ("beta", "standard_error")], expected, rtol=0.05)


def test_two_levels_are_the_binary_trait(unrelated, tmp_path):
    _, table, options = unrelated
    options = options | {"pheno": table.assign(low=np.where(table["event"], "b", "a")), "covariates": "age"}
    ordinal, binary = (
        analyse(tmp_path / "ordinal", **options, traits="low", ordinal="low=a,b"),
        analyse(tmp_path / "binary", **options, traits="event"),
    )
    xr.testing.assert_equal(ordinal.drop_vars("trait"), binary.drop_vars("trait"))


def test_people_who_cannot_have_the_outcome_leave_the_trait(unrelated, tmp_path):
    _, table, options = unrelated
    exempt = np.arange(N) < 200
    table = table.assign(exempt=1 * exempt, event=table["event"] * ~exempt, grade=table["grade"].where(~exempt, "none"))
    options = options | DEFINED | {"pheno": table, "traits": "onset,grade"}
    found = analyse(tmp_path / "all", **options | {"covariates": "age,exempt"})
    expected = analyse(tmp_path / "others", **options | {"pheno": table[~exempt]})
    assert (found["n_trait"] == N - 200).all()
    assert (np.abs(found["beta"] - expected["beta"]) < 0.1 * expected["standard_error"]).all()


@pytest.fixture(scope="module")
def families(study, tmp_path_factory):
    """All four kinds in families, each with missing values. Variant 40 affects them all."""
    root, rng, traits = tmp_path_factory.mktemp("families"), np.random.default_rng(1), study.phenotypes
    table = table_for(study.source.samples, np.nan_to_num(study.source.counts[40]), rng)
    table = pd.concat([traits, table.drop(columns=["FID", "IID"])], axis=1)
    table.loc[:19, "exit"], table.loc[10:39, "grade"] = np.nan, None
    return replace(study, phenotypes=table, traits=["onset", "grade", "trait1", "trait3"]).write(root) | DEFINED


def test_four_families_in_one_test_with_sets_x_report_and_exports(families, cli, tmp_path):
    outcome = cli("run", *flags(**families, out=tmp_path))
    assert outcome.status == 0, outcome.err
    found, model = bcmap.open_results(tmp_path).load(), json.loads((tmp_path / "null_model.json").read_text())
    assert model["trait_types"] == ["survival", "ordinal", "binary", "quantitative"]
    assert sum(model["trait_details"]["grade"]["n_per_level"]) == model["n_per_trait"][1]
    assert (found["df"][40], found["neg_log_10_p_value"].argmax("variant")) == (4, 40)
    np.testing.assert_allclose(found["beta"][40, :2], 1, atol=0.4)
    np.testing.assert_allclose(found["set_beta"].sel(set="one")[:2], found["beta"][40, :2], rtol=0.05)
    assert found["set_case_carriers"].sel(set="wide", trait="onset") > 0
    for part in (found.isel(variant=slice(500, 1125)), found.isel(variant=found["chromosome"] == "X")):
        np.testing.assert_allclose(part["neg_log_10_p_trait"][:, :2].mean("variant"), np.log10(np.e), rtol=0.3)
    assert "1 ordinal, 1 quantitative, 1 survival" in (tmp_path / "report.html").read_text()
    bcmap.export(tmp_path, format="gwas-ssf,regenie,xlsx,regenie-genes", genome_assembly="GRCh38")
    assert (
        "log hazard ratio"
        in yaml.safe_load((tmp_path / "export" / "onset.ssf.tsv.gz-meta.yaml").read_text())["author_notes"]
    )


def test_each_gives_a_traits_own_run(families, tmp_path):
    options = {name: value for name, value in families.items() if name != "sets"} | {"kinship_model": "sparse"}
    options["pheno"] = pd.read_csv(options["pheno"], sep="\t").dropna(subset=["exit", "grade"])
    found = analyse(
        tmp_path / "each", **options | {"traits": "ons*,gra*", "ordinal": "gr*=none,mild,moderate,severe"}, each=True
    )
    expected = analyse(tmp_path / "joint", **options | {"traits": "onset,grade"})
    for name in ("beta", "standard_error", "neg_log_10_p_trait"):
        np.testing.assert_allclose(found[name], expected[name], rtol=0.02, atol=0.01)


def test_the_predictor_and_the_full_estimator_take_them(families, tmp_path):
    options = {name: value for name, value in families.items() if name != "sets"} | {"chr": "1"}
    found = analyse(tmp_path, **options, kinship_model="predictor", estimator="full")
    assert found["neg_log_10_p_value"].argmax("variant") == 40
    np.testing.assert_allclose(found["beta"][40, :2], 1, atol=0.4)


def test_a_store_keeps_the_columns_and_a_correction_changes_the_fit(families, tmp_path):
    bcmap.import_genotypes(families["genotypes"], store=tmp_path / "store", pheno=families["pheno"])
    model = bcmap.Model(genotypes=tmp_path / "store", **alone("onset"), kinship_model="sparse")
    events = bcmap.fit(model, out=tmp_path / "out")["cases"].item()
    later = pd.read_csv(families["pheno"], sep="\t").dropna(subset="exit").query("event == 0")[:5]
    bcmap.append(store=tmp_path / "store", pheno=later[["FID", "IID", "exit", "event"]].assign(event=1))
    with pytest.raises(bcmap.InputError, match="holds another analysis"):
        bcmap.fit(model, out=tmp_path / "out")
    assert bcmap.fit(model, out=tmp_path / "later")["cases"].item() == events + 5
