"""`bcmap effect` on the tables that users have."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bcmap
from tests.support.studies import flags, read_tsv


def people(n=400, p=4, seed=0):
    """`c0` confounds an exposure that has no effect."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(n, p)).round(4), columns=[f"c{j}" for j in range(p)])
    x, y = 1 * (rng.random((2, n)) < expit(table.c0.to_numpy()))
    return table.assign(IID=[f"s{i:04}" for i in range(n)], x=x, y=y)


@pytest.fixture
def estimate(tmp_path, monkeypatch):
    monkeypatch.setattr("bcmap.effect.command.inclusion_plot", lambda *_: b"")

    def run(table, **options):
        usual = {"exposure": "x", "outcome": "y", "seed": 1, "iterations": 3000, "overwrite": True}
        return bcmap.estimate_effect(table, out=tmp_path, **usual | options)

    return run


def inclusion(document):
    return pd.DataFrame(document["covariates"]).set_index("covariate").sort_index()


def warned(document, pattern):
    return any(re.search(pattern, warning) for warning in document["warnings"])


def test_the_command_writes_its_files_and_keeps_names_as_text(cli, tmp_path):
    names = ["$\\frac{$", "<b>", "$x$", 'a "b"']
    table = people().rename(columns={f"c{j}": name for j, name in enumerate(names)})
    table.loc[:6, "<b>"], table.loc[6:7, "y"] = np.nan, np.nan
    table.to_csv(tmp_path / "p.csv", index=False)
    out = tmp_path / "out"
    arguments = ["effect", *flags(pheno=tmp_path / "p.csv", exposure="x", outcome="y", out=out, iterations=6000)]
    outcome = cli(*arguments, "--seed", 1)
    assert outcome.status == 0 and outcome.out == (out / "effect.txt").read_text()
    assert all(name in outcome.out for name in names)
    log, document = (out / "bcmap.log").read_text(), json.loads((out / "effect.json").read_text())
    assert "all 4 other columns are used" in log
    assert "8 of 400 people are left out for missing values: 7 in '<b>', 2 in 'y'." in log
    assert (document["n"], document["missing"], document["warnings"]) == (392, {"<b>": 7, "y": 2}, [])
    low, high = document["average_causal_effect"]["interval"]
    assert low < 0 < high < np.diff(table.groupby("x").y.mean())[0]
    covariates = read_tsv(out / "effect_covariates.tsv")
    assert covariates.covariate[0] == names[0] and set(covariates.covariate) == set(names)
    assert covariates.exposure_inclusion[0] > 0.99
    assert set(read_tsv(out / "effect_samples.tsv").quintile.value_counts()) == {78, 79}
    assert (out / "effect_covariates.png").read_bytes().startswith(b"\x89PNG")
    refused = cli(*arguments, "--seed", 2)
    assert refused.status == 1 and "--overwrite" in refused.err


def test_the_seed_decides_the_result_and_the_order_of_rows_does_not(estimate):
    first = estimate(people())
    assert estimate(people().sample(frac=1, random_state=0), overwrite=False) == first
    assert estimate(people(), seed=2)["covariates"] != first["covariates"]


def test_the_outcome_does_not_feed_back(estimate, tmp_path):
    table, results = people(), []
    for y in (table.y, 1 * (table.c1 + table.c2 > table.c3)):
        document = estimate(table.assign(y=y))
        results.append((inclusion(document), (tmp_path / "effect_samples.tsv").read_bytes()))
    (one, scores), (other, other_scores) = results
    assert one.exposure_inclusion.equals(other.exposure_inclusion) and scores == other_scores
    assert other.outcome_inclusion["c1"] > 0.9 > one.outcome_inclusion["c1"]


def test_units_make_no_difference_and_recoding_the_exposure_reverses_the_effect(estimate):
    table = people()
    first = estimate(table)["average_causal_effect"]
    second = estimate(table.assign(c0=1e4 - 50 * table.c0, x=np.where(table.x, "no", "yes")))["average_causal_effect"]
    assert second["estimate"] == pytest.approx(-first["estimate"], abs=1e-3)


def test_a_categorical_covariate_is_one_block(estimate):
    table = people()
    codes = np.array([3, 1, 4, 2])[pd.qcut(table.pop("c0"), 4, labels=False)]
    numbered = estimate(table.assign(site=codes), categorical="site")
    assert list(inclusion(numbered).index) == ["c1", "c2", "c3", "site"]
    assert inclusion(numbered).exposure_inclusion["site"] > 0.99
    assert estimate(table.assign(site=np.array(list("?zyxw"))[codes]))["covariates"] == numbered["covariates"]


def test_useless_columns_are_left_out_by_name(estimate):
    table = people()
    notes = [f"note number {i}" if i % 2 else None for i in range(400)]
    found = estimate(table.assign(one=[1, None] * 200, again=5 - 2 * table.c0, note=notes, blank=np.nan))
    reasons = {"note": "200 categories", "one": "constant", "again": "duplicate of c0", "blank": "empty"}
    assert found["covariates_left_out"] == reasons and found["n"] == 400
    assert warned(found, "'again' .duplicate of c0") and found["covariates"] == estimate(table)["covariates"]


def test_collinear_covariates_are_not_taken_for_separation(estimate):
    table = people()
    assert not warned(estimate(table.assign(total=table.c0 + table.c1), prior_inclusion=0.99), "Separation")


def test_separation_is_named_and_the_numbers_stay_finite(estimate):
    table = people()
    found = estimate(table.assign(dose=table.x * (1 + table.c1.abs())))
    assert warned(found, "Separation in 100% of the exposure models.*'dose'") and warned(found, "Poor overlap")
    found = estimate(table.assign(y=table.y * table.x))
    assert warned(found, "Separation in 100% of the outcome models.*'the exposure'")
    assert np.isfinite(found["odds_ratio"]["interval"]).all()


def test_poor_overlap_and_rare_exposures_are_warned_of(estimate):
    table = people()
    strong = estimate(table.assign(x=1 * (3 * table.c0 + np.random.default_rng(1).logistic(size=400) > 0)))
    assert warned(strong, "outside the other group's range") and not warned(strong, "Separation.*exposure models")
    assert warned(estimate(table.assign(x=1 * (table.index < 12))), r"quintile \d has \d exposed")


def test_more_covariates_than_people(estimate):
    table = people(n=100, p=150)
    assert warned(estimate(table, prior_inclusion=0.5), "overfitted.*--prior-inclusion")
    usual = estimate(table)
    assert usual["prior_inclusion"] == pytest.approx(1 / 6) and usual["covariates"][0]["covariate"] == "c0"
    sparse = estimate(table, prior_inclusion=0.02)
    assert not warned(sparse, "overfitted") and sparse["covariates"][0]["covariate"] == "c0"


def test_short_chains_are_warned_of(estimate):
    found = estimate(people(p=60), iterations=1)
    assert found["iterations"] == 1200 and warned(found, "too few")
    assert not found["convergence"]["converged"] and warned(found, "not converged")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"exposure": "z"}, "no column named 'z'"),
        ({}, {"outcome": "x"}, "are both 'x'"),
        ({}, {"outcome": "c1"}, "outcome must be binary"),
        ({}, {"covariates": "c0,y"}, "the exposure or the outcome"),
        ({}, {"covariates": ["c0"], "categorical": "c1"}, "--categorical names 'c1'"),
        ({}, {"table_format": bcmap.TableFormat(missing="c9=0")}, "--missing names 'c9'"),
        ({}, {"covariates": [f"c{j}" for j in range(2001)]}, "limit of 2,000"),
        ({}, {"seed": -1}, "--seed"),
        ({}, {"iterations": 0}, "--iterations"),
        ({}, {"prior_inclusion": 1}, "--prior-inclusion"),
        ({"x": np.arange(400) % 3}, {}, r"0, 1 and 2.*ways\. The exposure must have two values"),
        ({"x": np.arange(400) % 2 * 5}, {}, r"usual coding.*--case-value x=VALUE"),
        ({"x": np.arange(400) < 9}, {}, "9 have 'x' and 391 do not"),
        ({"c1": np.where(np.arange(400) < 15, np.arange(400), np.nan)}, {}, "of the 15 people.*Impute"),
        ({"c1": 1}, {"covariates": "c1"}, "no covariate can be used"),
        ({"IID": np.arange(400) // 2}, {}, "one row for each sample"),
    ],
)
def test_unusable_input_is_refused(estimate, tmp_path, change, options, message):
    with pytest.raises(bcmap.BcmapError, match=message):
        estimate(people().assign(**change), **options)
    assert not (tmp_path / "effect.json").exists()


def test_only_the_api_imports_the_package():
    root = Path(bcmap.__file__).parent
    importers = {path for path in root.rglob("*.py") if re.search(r"bcmap\.effect\b", path.read_text("utf-8"))}
    assert {path for path in importers if path.parent != root / "effect"} == {root / "api.py"}
