"""The commands and what they leave in the output folder."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from xarray.testing import assert_allclose as assert_datasets_close

from tests.support.studies import PUBLISHED, analyse, content, flags, read_tsv

VARIANT_COLUMNS = [
    *("chromosome", "base_pair_location", "effect_allele", "other_allele", "effect_allele_frequency", "variant_id"),
    *("n", "chi2", "neg_log_10_p_value", "method", "neg_log_10_p_asymptotic", "neg_log_10_p_jasper", "note"),
    "neg_log_10_p_omnibus",
]
SET_COLUMNS = ["n_variants", "neg_log_10_p_value", "neg_log_10_p_va", "neg_log_10_p_ve", "neg_log_10_p_avg", "note"]


def assert_column(found, expected):
    if expected.dtype.kind in "fi":
        assert_allclose(found, expected, rtol=5e-6)
    else:
        assert found.astype(object).fillna("").tolist() == expected.values.tolist()


@pytest.mark.parametrize("arguments", [["--help"], ["run", "--help"], ["--version"]])
def test_help_imports_neither_numba_nor_dask(arguments):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "bcmap", *arguments], capture_output=True, text=True
    )
    imported = {line.rpartition("|")[2].strip().partition(".")[0] for line in done.stderr.splitlines()}
    assert done.returncode == 0
    assert "bcmap" in done.stdout
    assert imported & {"typer", "numba", "dask", "distributed"} == {"typer"}


def test_a_real_process_fails_with_one_line(tmp_path):
    command = [sys.executable, "-m", "bcmap", "info", "absent"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (1, "", "Error: absent: not a bcmap store.\n")


def test_demo_finds_what_was_planted_and_can_be_run_again(cli, tmp_path):
    first, second = (cli("demo", "--out", tmp_path, "--threads", 1) for _ in range(2))
    assert (first.status, second.status) == (0, 0)
    assert first.out.count("found") == 5
    assert second.out == first.out


def test_run_writes_tables_that_agree_with_the_zarr_results(cli, study, study_options, tmp_path):
    outcome = cli("run", *flags(**study_options, out=tmp_path, threads=1))
    assert (outcome.status, outcome.out) == (0, "")
    assert "\x1b" not in outcome.err
    results = xarray.open_zarr(tmp_path / "results.zarr").load()
    variants, sets = read_tsv(tmp_path / "variants.tsv.gz"), read_tsv(tmp_path / "sets.tsv")
    assert_array_equal(
        variants[["chromosome", "base_pair_location", "variant_id", "effect_allele", "other_allele"]].T,
        [*vars(study.source.table).values()],
    )
    for name in VARIANT_COLUMNS:
        assert_column(variants[name], results[name])
    for trait in study.traits:
        for prefix, name in (("beta",) * 2, ("standard_error",) * 2, ("neg_log_10_p", "neg_log_10_p_trait")):
            assert_column(variants[f"{prefix}_{trait}"], results[name].sel(trait=trait))
    assert sets["set"].tolist() == list(study.sets)
    for name in SET_COLUMNS:
        assert_column(sets[name], results[f"set_{name}"])
    null = json.loads((tmp_path / "null_model.json").read_text())
    assert (null["traits"], null["kinship_model"]) == (study.traits, "split")
    log = (tmp_path / "bcmap.log").read_text()
    assert all(word in log for word in ("Versions: bcmap", "Fingerprints", study_options["pheno"]))
    (tmp_path / "report.html").unlink()
    assert cli("report", "--out", tmp_path).status == 0
    assert "<html" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("model", ["single", "auto"])
def test_fit_then_scan_from_elsewhere_equals_run(cli, study, tmp_path, monkeypatch, model):
    monkeypatch.chdir(tmp_path)
    options = study.write("data") | {"kinship_model": model, "min_mac": 12, "threads": 1}
    analyse("whole", **options)
    assert cli("fit", *flags(**options, out="steps")).status == 0
    assert not (tmp_path / "steps" / "variants.tsv.gz").exists()
    (tmp_path / "steps").rename(tmp_path / "moved")
    monkeypatch.chdir(tmp_path / "data")
    assert cli("scan", *flags(out="../moved", threads=1)).status == 0
    for name in ("variants.tsv.gz", "sets.tsv", "null_model.json"):
        assert content(tmp_path / "moved" / name) == content(tmp_path / "whole" / name)


def test_scanning_other_genotypes_matches_samples_by_id(cli, study, study_options, tmp_path):
    out = tmp_path / "out"
    expected = analyse(out, **study_options | {"sets": None}).isel(variant=slice(700, 900))
    other = study.source.take_variants(slice(700, 900)).take_samples(np.arange(336)[::-1])
    assert cli("scan", *flags(out=out, genotypes=other.write(tmp_path / "other"), overwrite=True)).status == 0
    assert_datasets_close(xarray.open_zarr(out / "results.zarr").load(), expected, rtol=1e-5)
    fewer = other.take_samples(np.arange(300)).write(tmp_path / "fewer")
    outcome = cli("scan", *flags(out=out, genotypes=fewer, overwrite=True))
    assert outcome.status == 1
    assert "36 samples of the null model have no genotypes here" in outcome.err


def test_import_and_info(cli, study, study_options, tmp_path):
    assert cli("import", study_options["genotypes"], *flags(store=tmp_path, pheno=study_options["pheno"])).status == 0
    facts = json.loads(cli("info", tmp_path, "--json").out)
    assert (facts["samples"], facts["variants"], facts["chromosomes"]) == (336, 1500, ["1", "2", "3", "X"])
    assert facts["phenotypes"] == study.traits + study.covariates
    assert "1, 2, 3, X" in cli("info", tmp_path).out


@pytest.mark.parametrize("model", [PUBLISHED, {}], ids=["some samples", "all samples"])
def test_what_cannot_be_tested_gets_an_na_row_with_a_reason(cli, study, tmp_path, model):
    counts, complete = study.source.counts.copy(), np.flatnonzero(study.phenotypes.notna().all(axis=1))
    counts[:7] = np.array([np.nan, 0, 2, 1, 0, 0, 0])[:, None]
    counts[2, ::5], counts[4, complete[:2]], counts[5, complete[:4]], counts[6, ::3] = np.nan, 1, 1, 2
    sets = {"untestable": range(4), "too rare": range(5, 6), "mostly untestable": range(41)}
    phenotypes = study.phenotypes.assign(marker=counts[6])
    altered = replace(study, source=replace(study.source, counts=counts), phenotypes=phenotypes, sets=sets)
    options = altered.write(tmp_path) | model | {"covariates": ["marker"], "min_maf": 0.004, "threads": 1}
    with (tmp_path / "sets.tsv").open("a") as file:
        file.write("9\t1\t100\telsewhere\n")
    assert cli("run", *flags(**options, out=tmp_path / "out")).status == 0

    variants = read_tsv(tmp_path / "out" / "variants.tsv.gz")
    assert len(variants) == 1500
    assert variants["note"][:7].tolist() == [
        "no calls",
        *["monomorphic"] * 3,
        "minor allele frequency outside 0.004 to 0.5",
        "minor allele count below 5",
        "collinear with the covariates",
    ]
    assert_array_equal(variants["neg_log_10_p_value"].isna(), variants["note"].notna())
    assert variants[variants["note"].notna()].filter(regex="chi2|log|beta|error|method").isna().all(axis=None)
    found = read_tsv(tmp_path / "out" / "sets.tsv")
    assert found["note"].fillna("").tolist() == [
        "no variant can be tested",
        "minor allele count below 5",
        "",
        "no variants",
    ]
    assert found["neg_log_10_p_value"].notna().tolist() == [False, False, True, False]


def test_the_status_is_not_zero_when_nothing_is_tested(cli, study_options, tmp_path):
    outcome = cli("run", *flags(**study_options | PUBLISHED, min_mac=1e6, out=tmp_path))
    assert outcome.status == 1
    assert "Error: Nothing could be tested" in outcome.err
    assert read_tsv(tmp_path / "variants.tsv.gz")["note"].notna().all()
    assert cli("scan", "--out", tmp_path).status == 1


def test_selections_intersect(study, study_options, tmp_path):
    table = study.source.table
    (tmp_path / "extract").write_text("\n".join([*table.id[::2], "absent"]))
    region = f"chr1:{table.position[10]}-{table.position[20]},2:{table.position[400]},3:1-999999999"
    options = {"chr": "1,2", "region": region, "extract": tmp_path / "extract"}
    results = analyse(tmp_path / "out", **study_options | PUBLISHED | options)
    assert_array_equal(results["variant_id"], table.id[[10, 12, 14, 16, 18, 20, 400]])


def test_conditioning_equals_the_variant_as_a_covariate(study, study_options, tmp_path):
    table = study.phenotypes.assign(lead=study.source.counts[40]).dropna(subset=study.traits)
    assert table["lead"].isna().any()
    options = study_options | PUBLISHED | {"pheno": table, "sets": None}
    conditioned = analyse(tmp_path / "a", **options, condition=study.source.table.id[40])
    adjusted = analyse(tmp_path / "b", **options | {"covariates": [*study.covariates, "lead"]})
    assert conditioned["note"][40] == "collinear with the covariates"
    assert_allclose(conditioned["chi2"], adjusted["chi2"], rtol=1e-6)


def test_a_pattern_that_the_shell_has_expanded(cli, study, study_options, tmp_path):
    for number, part in enumerate((slice(300), slice(300, None))):
        study.source.take_variants(part).write(tmp_path / f"chr{number}")
    (tmp_path / "chr0.log").write_text("PLINK")
    options = {name: value for name, value in (study_options | PUBLISHED).items() if name not in ("genotypes", "sets")}
    outcome = cli("fit", "--genotypes", *sorted(tmp_path.glob("chr*")), *flags(**options, out=tmp_path / "out"))
    assert outcome.status == 0, outcome.err
    assert f"{study.source.n_variants:,} variants" in outcome.err


@pytest.mark.parametrize("each", [[], ["--each"]])
def test_the_status_is_not_zero_when_no_set_is_tested(cli, study_options, tmp_path, each):
    (sets := tmp_path / "other_build").write_text("1 900000000 900000100 GENE\n")
    outcome = cli("run", *flags(**study_options | PUBLISHED | {"sets": sets}, chr=1, out=tmp_path / "out"), *each)
    assert outcome.status == 1
    assert "Error: No set could be tested" in outcome.err
