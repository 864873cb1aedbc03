"""Who is analysed, and how their traits and covariates are coded."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from bcmap import BcmapError, Model
from bcmap.cohort.assembly import assemble
from bcmap.cohort.columns import read_columns
from tests.support.studies import MemorySource

SAMPLES = MemorySource.of(np.zeros((1, 40))).samples
NUMBER = np.arange(40)
TABLE = pd.DataFrame(
    {"IID": SAMPLES.id, "case": NUMBER % 2, "height": NUMBER // 2 * 1.5, "age": NUMBER + 20.0, "batch": NUMBER % 3}
).assign(site=np.array(["north", "east", "west", "east"])[NUMBER % 4])


def cohort_of(table=TABLE, traits="case,height", **options):
    model = Model(genotypes="unused", pheno=table, traits=traits, **options)
    return assemble(model, SAMPLES, *read_columns(model, None, SAMPLES))


def without(**rows):
    return TABLE.assign(**{name: TABLE[name].mask(np.isin(NUMBER, gaps)) for name, gaps in rows.items()})


def test_rows_are_matched_by_id_and_sorted_by_it():
    stranger = TABLE[:1].assign(IID="stranger")
    cohort = cohort_of(pd.concat([stranger, TABLE[:4:-1]]), covariates="age")
    assert cohort.samples.id.tolist() == sorted(SAMPLES.id[5:])
    assert_array_equal(SAMPLES.id[cohort.index], cohort.samples.id)
    assert_array_equal(
        np.hstack([cohort.traits, cohort.covariates]), TABLE[["case", "height", "age"]].loc[cohort.index]
    )
    assert cohort.fixed_variance.tolist() == [True, False]


@pytest.mark.parametrize(("complete", "flow"), [(False, [40, 38, 37, 36, 35]), (True, [40, 38, 37, 36, 35, 34])])
def test_each_filter_is_counted(tmp_path, complete, flow):
    (tmp_path / "keep").write_text("\n".join(SAMPLES.id[2:]))
    (tmp_path / "remove").write_text("s1\ns2\n")
    table, lists = without(case=[3, 4], height=[3], age=[5]), {name: tmp_path / name for name in ("keep", "remove")}
    cohort = cohort_of(table, covariates="age", complete_cases=complete, **lists)
    assert [count for _, count in cohort.flow] == flow
    assert set(cohort.index) == {*range(6, 40)} | (set() if complete else {4})


def test_categories_are_coded_against_the_first_level_present():
    cohort = cohort_of(without(age=NUMBER[::3]), covariates="site,batch,age", categorical="batch")
    assert cohort.covariate_names == ["site=north", "site=west", "batch=2", "age"]
    rows = TABLE.loc[cohort.index]
    expected = [rows["site"] == "north", rows["site"] == "west", rows["batch"] == 2, rows["age"]]
    assert_array_equal(cohort.covariates.T, expected)


def test_covariates_come_from_covar_before_pheno():
    covar = TABLE[["IID"]].assign(age=NUMBER + 100)[::-1]
    cohort = cohort_of(covar=covar, covariates="age,batch")
    assert_array_equal(cohort.covariates.T, [cohort.index + 100, cohort.index % 3])
    assert cohort_of(covar=covar).covariate_names == ["age"]


def test_a_declared_type_overrides_detection():
    assert cohort_of(quantitative="case").fixed_variance.tolist() == [False, False]


def test_inverse_normal_ranks_the_analysed_values_of_quantitative_traits():
    plain, ranked = (cohort_of(without(height=[7], age=[9]), covariates="age", inverse_normal=on) for on in (0, 1))
    ranks = stats.rankdata(plain.traits[:, 1], nan_policy="omit")
    assert_allclose(ranked.traits[:, 1], stats.norm.ppf((ranks - 3 / 8) / (38 + 1 / 4)))
    assert_array_equal(ranked.traits[:, 0], plain.traits[:, 0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"table": TABLE[:9]}, "Fewer than 10 samples .* genotyped 40; with at least one trait 9"),
        ({"table": without(age=NUMBER[1::2]), "covariates": "age"}, "'case' has only controls"),
        ({"table": without(height=NUMBER[:30], age=NUMBER[30:]), "covariates": "age"}, "'height' is missing for every"),
        ({"covariates": "age", "categorical": "age"}, "'age' has 40 different values"),
        ({"categorical": "batch"}, "--categorical names 'batch'"),
        ({"missing": "weight=0"}, "--missing names 'weight'"),
        ({"covar": TABLE}, "is a trait and also a column of --covar"),
        ({"table": None}, "No phenotypes"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(BcmapError, match=message):
        cohort_of(**options)
