"""Tables as programs and people save them, through the command line as far as the analysed values."""

import gzip
import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bcmap.errors import AnalysisError
from bcmap.pipeline import fitting
from bcmap_storage.text.lines import MAX_LINE_LENGTH
from tests.support.studies import MemorySource, random_counts

N = 24
IDS = ["007", *(str(99_999 + row) for row in range(N - 1))]
CLEAN = pd.DataFrame({"IID": IDS, "ill": np.arange(N) % 2, "größe": np.arange(N) * 1.25, "age": 30 + np.arange(N) % 7})
CLEAN = CLEAN.astype({"ill": "Int8"})
CLEAN.loc[2, "ill"], CLEAN.loc[3, "größe"] = None, None
NAMES = ["--traits", "ill,größe", "--covariates", "age"]


def text(frame=CLEAN, sep="\t", **options):
    return frame.to_csv(sep=sep, **{"index": False, "na_rep": "NA"} | options)


def binary(write):
    file = io.BytesIO()
    write(file, index=False)
    return file.getvalue()


def coded(control, case):
    return text(CLEAN.assign(ill=CLEAN.ill.map({0: control, 1: case})))


def with_row_names(frame, names, **options):
    return text(frame.set_axis(names), " ", index=True, index_label=False, **options)


@pytest.fixture
def fit(cli, tmp_path, monkeypatch):
    """`bcmap fit` up to the cohort. Returns its messages, and the cohort if it came to one."""
    assemble, cohorts = fitting.assemble, []

    def stop(*arguments, **options):
        cohorts.append(assemble(*arguments, **options))
        raise AnalysisError("stopped")

    def run(content, *arguments, ids=IDS):
        source = MemorySource.of(random_counts(4, len(ids)))
        names = np.array(ids, object)
        bed = replace(source, samples=replace(source.samples, id=names, family_id=names)).write(tmp_path / "study")
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        names = [] if "--traits" in arguments else NAMES
        done = cli(
            "fit", "--genotypes", bed, "--pheno", tmp_path / "table", "--out", tmp_path / "out", *names, *arguments
        )
        assert done.status != 0
        return " ".join(done.err.split()), cohorts.pop() if cohorts else None

    monkeypatch.setattr(fitting, "assemble", stop)
    return run


FAMILIES = CLEAN.assign(FID=IDS)[["FID", *CLEAN]]
FAM = FAMILIES.assign(father=0, mother=0)[["FID", "IID", "father", "mother", "age", "ill", "größe"]]
UKB = {
    "IID": "participant.eid",
    "ill": "41270-0.0",
    "größe": "Body mass index (BMI) | Instance 0",
    "age": "f.21022.0.0",
}
FORMS = {
    "tabs": [text()],
    "spaces": [text(FAMILIES, " ")],
    "gzip": [gzip.compress(text(sep=",").encode())],
    "Excel CSV UTF-8": [text(sep=",", na_rep="", lineterminator="\r\n").encode("utf-8-sig")],
    "Excel Unicode text": [text(lineterminator="\r\n").encode("utf-16")],
    "German Excel": [("Studie;;;\n;;;\n" + text(sep=";", decimal=",", na_rep="") + ";;;\n").encode("cp1252")],
    "code page": [text().encode("cp850"), "--encoding", "cp850"],
    "xlsx": [binary(CLEAN.to_excel)],
    "Parquet": [binary(CLEAN.to_parquet)],
    "psam": ["#" + text(CLEAN.assign(SEX="NA"))],
    "eid": [text().replace("IID", "eid")],
    "named ID": [text().replace("IID", "mouse"), "--id-column", "mouse"],
    "UK Biobank": [
        text(CLEAN.rename(columns=UKB), ","),
        "--traits",
        f"{UKB['ill']},{UKB['größe']}",
        "--covariates",
        UKB["age"],
    ],
    "1/2": [coded("1", "2")],
    "words": [coded("Control", "Case")],
    "-9": [text().replace("\tNA\t2.5", "\t-9\t2.5")],
    "PLINK's 0": [coded("1", "2").replace("\tNA\t2.5", "\t0\t2.5"), "--binary", "ill"],
    "-9 throughout": [text(na_rep="-9"), "--missing=-9"],
    "Stata": [text(na_rep=".")],
    "Stata's reasons": [text(na_rep=".a")],
    "SPSS": [text(sep=",", na_rep=" ")],
    "SPSS to Excel": [text(na_rep="#NULL!")],
    "write.csv": [text(CLEAN.set_axis(range(1, N + 1)), ",", index=True, quoting=2)],
    "write.table of a subset": [with_row_names(CLEAN, range(3, 3 * N + 1, 3))],
    "IDs as row names": [with_row_names(CLEAN.drop(columns="IID"), IDS), "--id-column", "column_1"],
    "IDs as row names in CSV": [text(sep=",").replace("IID", '""'), "--id-column", "column_1"],
    "R's exponents": [text().replace("100000", "1e+05")],
    "no header": [
        *(text(FAM, " ", header=False), "--id-column", "column_2"),
        *("--traits", "column_6,column_7", "--covariates", "column_5"),
    ],
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_give_the_clean_values(fit, form):
    log, cohort = fit(*FORMS[form])
    assert cohort is not None, log
    assert sorted(cohort.index) == list(range(N)) and cohort.fixed_variance.tolist() == [True, False]
    expected = CLEAN.drop(columns="IID").to_numpy(float, na_value=np.nan)[cohort.index]
    assert_array_equal(np.column_stack([cohort.traits, cohort.covariates]), expected)
    assert "12 cases" in log and "11 controls" in log and "24 of 24 genotyped samples match" in log


def test_ids_that_became_floats(fit):
    ids = ["7", *IDS[1:]]
    log, cohort = fit(text(FAMILIES.astype({"FID": float, "IID": float})[::-1]), ids=ids)
    assert_array_equal(cohort.covariates[:, 0], CLEAN.age[cohort.index])
    assert "24 IDs that were saved as decimal numbers" in log and "another FID" not in log


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (text().replace("\tNA\t2.5", "\t2\t2.5"), "Give --binary ill"),
        (text(na_rep="-9"), "Give --missing=-9"),
        (
            text(CLEAN.assign(IID="x" + CLEAN.IID)),
            "genotypes: '007', '99999', '100000' and 21 more. Only in the table: 'x007'",
        ),
        (text(CLEAN.assign(IID="1.23457E+11")), "A spreadsheet has rounded IDs"),
        (text().replace("age", "Age"), "The nearest names are 'Age'"),
        (text(FAM, header=False), "column_2 for PLINK's files without a header"),
        (text(CLEAN.assign(age=["Oslo.", *["Oslo", "Rome"] * 11, "Rome"])), "'Oslo' differs from 'Oslo.'"),
        (b"$FL2@(#) SPSS DATA FILE\0", "an SPSS data file"),
        (binary(lambda file, index: CLEAN[["IID"]].to_stata(file, version=118)), "a Stata data file"),
        (gzip.compress(b"X\n\0\0\0\3"), "an R data file"),
    ],
    ids=range(10),
)
def test_refusals(fit, content, words):
    log, cohort = fit(content)
    assert cohort is None and words in log


def test_warnings(fit):
    assert "FEW SAMPLES MATCH" in fit(text().replace("\n1000", "\nx1000"))[0]
    assert "--missing größe=-3 --missing größe=-1" in fit(text().replace("\t2.5", "\t-1").replace("\t5.0", "\t-3"))[0]


@pytest.mark.parametrize("heading", ["", "X", "Unnamed: 0"])
def test_row_numbers_are_not_covariates(fit, tmp_path, heading):
    covar = text(CLEAN[["IID", "age"]].assign(PAT=0), ",", index=True, index_label=heading)
    (tmp_path / "covar").write_text(covar.replace("\n", ",\n"))
    log, cohort = fit(text(), "--traits", "ill", "--covar", tmp_path / "covar")
    assert cohort.covariate_names == ["age"] and "not used as covariates" in log


def test_limits(fit):
    wide = CLEAN[["IID"]].join(pd.DataFrame(np.random.default_rng(0).random((N, 65))).add_prefix("t"))
    assert fit(text(wide), "--traits", ",".join(wide.columns[1:65]))[1].traits.shape == (N, 64)
    assert "--traits takes 1 to 64 names, not 65" in fit(text(wide), "--traits", ",".join(wide.columns[1:]))[0]
    assert "line 26: longer than the limit of 16,777,216" in fit(text() + "x" * (MAX_LINE_LENGTH + 1))[0]
    ids = [f"s{row}" for row in range(2100)]
    for levels in (1000, 1001):
        table = pd.DataFrame({"IID": ids, "y": np.arange(2100), "batch": [f"b{row % levels}" for row in range(2100)]})
        log, cohort = fit(text(table), "--traits", "y", "--covariates", "batch", ids=ids)
        assert cohort.covariates.shape[1] == 999 if levels == 1000 else "may have at most 1,000" in log


@pytest.mark.parametrize(
    ("name", "traits"),
    [
        ("phenotype.txt", "Y1,Y2"),
        ("phenotype_bin_wNA.txt", "Y1,Y2"),
        ("example.psam", "PHENO1"),
        ("example_3chr.sample", "PHENO1"),
    ],
)
def test_regenies_files(fit, outside_data, name, traits):
    folder, ids = outside_data("formats"), [str(number) for number in range(1, 501)]
    _, cohort = fit((folder / name).read_bytes(), "--traits", traits, "--covar", folder / "covariates.txt", ids=ids)
    for file, columns, values in (
        (name, traits.split(","), cohort.traits),
        ("covariates.txt", ["V1", "V2", "V3"], cohort.covariates),
    ):
        table = pd.read_csv(folder / file, sep=r"\s+", skiprows=[1] * file.endswith("sample"))
        assert_allclose(values, table.set_index(table.columns[1]).loc[cohort.index + 1, columns], rtol=1e-12)
