"""What the exported files hold, against pandas on the results and on the genotypes."""

import gzip
import hashlib
import io
import json
import shutil
import subprocess
import tracemalloc
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import yaml
from numpy.testing import assert_allclose, assert_array_equal

import bcmap
from bcmap.results.text import BGZF_END
from bcmap_storage.locations import locate
from bcmap_storage.zarr_io.arrays import Array
from tests.support.studies import analyse, content, read_tsv
from tests.support.synthetic_results import replace_results

NAMES = ["a/b", "=1+1", "height"]
NUMBERS = {"1": 1, "2": 2, "10": 10, "X": 23, "MT": 25}
EVERYTHING = {"format": "gwas-ssf,regenie,joint,xlsx", "genome_assembly": "GRCh38", "reference_allele": "other"}
SSF_COLUMNS = ["chromosome", "base_pair_location", "effect_allele", "other_allele", "beta", "standard_error"]


@pytest.fixture(scope="module")
def awkward(study):
    """Shuffled variants, some of which GWAS-SSF cannot hold, and names that files and spreadsheets cannot."""
    table = study.source.table
    contig = np.where(table.contig == "3", "10", table.contig)
    contig[700:720], contig[720:740] = "scaffold_7", "MT"
    position, ids, effect = table.position.copy(), table.id.copy(), table.effect_allele.copy()
    position[100:110], position[300:330] = 0, 77
    effect[110:120], effect[120:130] = "<DEL>", "acgt"
    ids[:100], ids[200:210], ids[40] = [f"rs{index}" for index in range(100)], ".", "=A1"
    table = replace(table, contig=contig, position=position, id=ids, effect_allele=effect)
    source = replace(study.source, table=table).take_variants(np.random.default_rng(0).permutation(len(ids)))
    phenotypes = study.phenotypes.rename(columns=dict(zip(study.traits, NAMES, strict=True)))
    return replace(study, source=source, phenotypes=phenotypes, traits=NAMES, sets={})


@pytest.fixture(scope="module")
def finished(awkward, tmp_path_factory):
    folder = tmp_path_factory.mktemp("awkward")
    options = awkward.write(folder)
    Path(options["sets"]).write_text("1\t1\t500000\t=1+1\n2\t100\t500000\tSEPT2\n")
    analyse(folder / "out", **options)
    bcmap.export(folder / "out", **EVERYTHING)
    return folder / "out"


def exported(out, trait, ending):
    """The trait's file, found as a script would, and the record of it."""
    files = json.loads((out / "export" / "bcmap-export.json").read_text())["files"]
    (name,) = [name for name, facts in files.items() if facts.get("trait") == trait and name.endswith(ending)]
    return out / "export" / name, files[name]


def read_ssf(path):
    return pd.read_csv(path, sep="\t", na_values="#NA", keep_default_na=False)


def expected_rows(out, study, trait):
    """The trait's tested variants in genome order, with counts taken from the genotypes."""
    results = bcmap.open_results(out).sel(trait=trait)
    rows = results[[*SSF_COLUMNS, "neg_log_10_p_trait", "variant_id"]].to_dataframe()
    counts = study.source.counts[:, study.phenotypes[trait].notna()]
    rows["n"], rows["frequency"] = np.isfinite(counts).sum(axis=1), np.nanmean(counts, axis=1) / 2
    rows["number"] = rows.chromosome.map(NUMBERS)
    return rows[rows.beta.notna()].sort_values(["number", "base_pair_location"], kind="stable")


@pytest.mark.parametrize("trait", NAMES)
def test_gwas_ssf_holds_each_variant_that_it_can_and_counts_the_others(finished, awkward, trait):
    path, facts = exported(finished, trait, ".ssf.tsv.gz")
    found, tested = read_ssf(path), expected_rows(finished, awkward, trait)
    faults = [tested.number.isna(), tested.base_pair_location == 0, tested.effect_allele == "<DEL>"]
    wanted = tested[~np.any(faults, axis=0)]
    assert list(found)[:8] == [*SSF_COLUMNS, "effect_allele_frequency", "neg_log_10_p_value"]
    numbers = ["base_pair_location", "n"]
    assert_array_equal(found[["chromosome", *numbers]], wanted[["number", *numbers]])
    assert_allclose(
        found.iloc[:, 4:8], wanted[["beta", "standard_error", "frequency", "neg_log_10_p_trait"]], rtol=6e-6
    )
    assert list(found.effect_allele) == list(wanted.effect_allele.str.upper())
    assert list(found.source_id.fillna(".")) == list(wanted.variant_id)
    assert list(found.rsid.fillna("")) == [name if name.startswith("rs") else "" for name in wanted.variant_id]
    parts = found[["chromosome", "base_pair_location", "other_allele", "effect_allele"]].astype(str)
    assert list(found.variant_id) == list(map("_".join, parts.to_numpy()))
    assert set(found.ref_allele) == {"OA"}
    lost = [count for reason, count in facts["left_out"].items() if not reason.startswith("not tested")]
    assert sorted(lost) == sorted(fault.sum() for fault in faults)
    assert facts["rows"] + sum(facts["left_out"].values()) == 1500
    assert f"{faults[1].sum()} without a position" in (finished / "bcmap.log").read_text()
    assert path.read_bytes().endswith(BGZF_END)


@pytest.mark.parametrize("trait", NAMES[1:])
def test_the_metadata_describes_its_file(finished, awkward, trait):
    path, _ = exported(finished, trait, ".ssf.tsv.gz")
    metadata, values = yaml.safe_load(Path(f"{path}-meta.yaml").read_text()), awkward.phenotypes[trait]
    assert metadata["data_file_md5sum"] == hashlib.md5(path.read_bytes()).hexdigest()
    assert (metadata["data_file_name"], metadata["trait_description"]) == (path.name, [trait])
    assert (metadata["genome_assembly"], metadata["is_sorted"]) == ("GRCh38", True)
    (sample,) = metadata["samples"]
    counts = (None, None) if trait == "height" else ((values == 1).sum(), (values == 0).sum())
    assert (sample["sample_size"], sample.get("case_count"), sample.get("control_count")) == (values.count(), *counts)


def test_regenies_columns_hold_every_tested_variant(finished, awkward):
    found = pd.read_csv(exported(finished, "a/b", ".regenie.gz")[0], sep=" ", dtype={"CHROM": str})
    wanted = expected_rows(finished, awkward, "a/b")
    assert " ".join(found) == "CHROM GENPOS ID ALLELE0 ALLELE1 A1FREQ N TEST BETA SE CHISQ LOG10P EXTRA"
    assert list(found.CHROM) == [str(NUMBERS.get(name, name)) for name in wanted.chromosome]
    names = ["base_pair_location", "other_allele", "effect_allele", "n"]
    assert_array_equal(found[["GENPOS", "ALLELE0", "ALLELE1", "N"]], wanted[names])
    wanted["chi2"] = (wanted.beta / wanted.standard_error) ** 2
    names = ["frequency", "beta", "standard_error", "chi2", "neg_log_10_p_trait"]
    assert_allclose(found[["A1FREQ", "BETA", "SE", "CHISQ", "LOG10P"]], wanted[names], rtol=6e-6)
    made = found.CHROM + ":" + found.GENPOS.astype(str) + ":" + found.ALLELE0 + ":" + found.ALLELE1
    assert_array_equal(found.ID, np.where(wanted.variant_id == ".", made, wanted.variant_id))


@pytest.mark.parametrize("part_bytes", [1, 1 << 30])
def test_the_joint_table_is_the_variant_table_sorted(finished, tmp_path, monkeypatch, part_bytes):
    monkeypatch.setattr("bcmap.exports.sorting.PART_BYTES", part_bytes)
    header, *lines = content(finished / "variants.tsv.gz").decode().splitlines()
    lines.sort(key=lambda line: (NUMBERS.get(line.split("\t")[0], 99), int(line.split("\t")[1])))
    (path,) = bcmap.export(finished, format="joint", to=tmp_path, threads=2)
    assert content(path).decode().splitlines() == [header, *lines]


@pytest.mark.skipif(not shutil.which("tabix"), reason="needs tabix")
def test_tabix_answers_queries(finished, study_options, tmp_path):
    analyse(tmp_path, **study_options | {"sets": None})
    copies = [finished / "export" / name for name in ("variants.sorted.tsv.gz", "height.ssf.tsv.gz")]
    for path in [tmp_path / "variants.tsv.gz", *(shutil.copy(copy, tmp_path) for copy in copies)]:
        subprocess.run(["tabix", "-S1", "-s1", "-b2", "-e2", path], check=True)
        answer = subprocess.run(["tabix", path, "2:200000-900000"], check=True, capture_output=True).stdout
        wanted = read_tsv(path).query("chromosome == '2' and 200000 <= base_pair_location <= 900000")
        assert list(pd.read_csv(io.BytesIO(answer), sep="\t", header=None)[1]) == list(wanted.base_pair_location)


def test_the_workbook_keeps_names_as_text(finished):
    book, results = openpyxl.load_workbook(finished / "export" / "top_results.xlsx"), bcmap.open_results(finished)
    assert not any(cell.data_type == "f" for sheet in book for row in sheet for cell in row)
    sheets = pd.read_excel(finished / "export" / "top_results.xlsx", sheet_name=None)
    assert set(sheets["sets"]["set"]) == {"=1+1", "SEPT2"}
    for name in ("sets", "genes"):
        table = read_tsv(finished / f"{name}.tsv").sort_values("neg_log_10_p_value", ascending=False)
        assert (list(sheets[name]), list(sheets[name].gene)) == (list(table), list(table.gene))
        assert_allclose(sheets[name].filter(like="neg_log_10_p"), table.filter(like="neg_log_10_p"), rtol=6e-6)
    p = np.fmax(results.neg_log_10_p_value, results.neg_log_10_p_omnibus).to_numpy()
    found = sheets["variants"][["neg_log_10_p_value", "neg_log_10_p_omnibus"]].max(axis=1)
    assert_allclose(found, np.sort(p[p >= 5])[::-1])
    assert sheets["variants"].variant_id[0] == "=A1"


def test_regenies_gene_format_has_the_scans_own_tests(finished, tmp_path):
    (path,) = bcmap.export(finished, format="regenie-genes", traits="height", to=tmp_path)
    found, results = pd.read_csv(path, sep=" ", skiprows=1), bcmap.open_results(finished).sel(trait="height")
    assert list(found.ID[found.TEST == "GENE_P"]) == ["=1+1", "SEPT2"]
    assert_allclose(found.LOG10P[found.TEST == "GENE_P"], results.gene_neg_log_10_p_trait, rtol=6e-6)
    assert_allclose(found.BETA[found.TEST == "ADD"], results.set_beta, rtol=6e-6)


def test_extreme_p_values_imputation_quality_and_an_unknown_reference(finished, tmp_path):
    out = shutil.copytree(finished, tmp_path / "out")
    for name, value in {"neg_log_10_p_trait": 1234.56, "info": 1.02}.items():
        array = Array.open(locate(out) / "results.zarr" / name)
        array.write_chunk(0, np.full_like(array.read_chunk(0), value))
    ssf, _, regenie = bcmap.export(out, format=["gwas-ssf", "regenie"], traits="height", genome_assembly="GRCh37")
    found = read_ssf(ssf)
    assert set(found[found.neg_log_10_p_value == 1234.56]["info"]) == {1}
    assert found["info"].isna().any()
    assert found[["variant_id", "ref_allele"]].isna().all(axis=None)
    assert list(pd.read_csv(regenie, sep=" "))[5:8] == ["A1FREQ", "INFO", "N"]


def test_results_without_counts_by_trait_get_an_estimate_and_a_warning(finished, awkward, tmp_path, caplog):
    out = shutil.copytree(finished, tmp_path / "out")
    group = json.loads((out / "results.zarr" / "zarr.json").read_text())
    for name in ("n_trait", "effect_allele_frequency_trait", "info"):
        del group["consolidated_metadata"]["metadata"][name]
        shutil.rmtree(out / "results.zarr" / name)
    (out / "results.zarr" / "zarr.json").write_text(json.dumps(group))
    (path,) = bcmap.export(out, format="regenie", traits=["height"])
    error = pd.read_csv(path, sep=" ").N - expected_rows(finished, awkward, "height").n.to_numpy()
    assert error.abs().max() <= 3
    assert abs(error.mean()) < 0.3
    assert "no counts by trait" in caplog.text


def test_a_folder_of_the_first_format_is_exported(tmp_path, monkeypatch):
    monkeypatch.setattr("bcmap.report.write_report", lambda _: None)
    with zipfile.ZipFile(Path(__file__).parents[2] / "fixtures" / "format-1.zip") as archive:
        archive.extractall(tmp_path)
    results = bcmap.scan(tmp_path / "out")
    shutil.rmtree(tmp_path / "out" / "genotypes.zarr")
    path, _ = bcmap.export(tmp_path / "out", traits="trait2", genome_assembly="GRCh37")
    assert_array_equal(read_ssf(path).n, results.n.values[np.isfinite(results.beta.values[:, 1])])


@pytest.mark.parametrize("shuffled", [False, True])
def test_memory_does_not_grow_with_variants(finished, tmp_path, monkeypatch, shuffled):
    monkeypatch.setattr("bcmap.exports.sorting.PART_BYTES", 1 << 19)
    monkeypatch.setattr("tests.support.synthetic_results.CHUNK", 4096)
    peaks = []
    for count in (10_000, 70_000):
        out = shutil.copytree(finished, tmp_path / str(count))
        replace_results(out, count, shuffled=shuffled)
        tracemalloc.start()
        (path,) = bcmap.export(out, format="regenie", traits="height", threads=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        ids = [line.split()[2] for line in gzip.decompress(Path(path).read_bytes()).decode().splitlines()[1:]]
        assert ids == [f"rs{row}" for row in range(count)]
    assert peaks[1] - peaks[0] < 60_000 * 12
