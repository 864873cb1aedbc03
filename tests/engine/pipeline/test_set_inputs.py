"""When the commands read the files of sets, and what they remember of them."""

import json
from unittest import mock

import numpy as np
import pytest

import bcmap
from bcmap.pipeline import planning
from bcmap.selection import given
from tests.support.studies import PUBLISHED, analyse, flags
from tests.support.vcf_files import lines_of, text_of, write


@pytest.fixture
def resolved(monkeypatch):
    """The sets of the latest scan."""
    sets, resolve = [], planning.resolve_sets

    def noting(*arguments):
        sets[:] = resolve(*arguments)
        return list(sets)

    monkeypatch.setattr(planning, "resolve_sets", noting)
    monkeypatch.setattr("bcmap.report.write_report", lambda _: None)
    return sets


def test_an_annotated_vcf_needs_no_other_file(study, study_options, tmp_path, resolved):
    terms, rows = ("stop_gained", "missense_variant", "synonymous_variant"), []
    for row, line in enumerate(lines_of(study.source.counts[:600])):
        fields = line.split("\t")
        fields[2], fields[7] = ".", f"CSQ={fields[4]}|{terms[row % 3] if row < 60 else 'intron_variant'}|G{row // 30}"
        rows.append("\t".join(fields))
    header = ["##fileformat=VCFv4.2", '##INFO=<ID=CSQ,Description="Format: Allele|Consequence|SYMBOL">']
    vcf = write(tmp_path / "exome.vcf.gz", text_of(rows, study.source.samples.id, header), "gzip")
    with mock.patch.object(given, "read_sets", wraps=given.read_sets) as reading:
        analyse(tmp_path / "out", **study_options | PUBLISHED | {"genotypes": vcf, "sets": vcf})
    assert reading.call_count == 1
    lof, both, synonymous = resolved[3:]
    assert (lof.name, lof.gene, lof.mask, lof.cutoffs) == ("G1.lof", "G1", "lof", ("0.01", "0.001", "singleton"))
    assert [one.control for one in resolved[3:]] == [False, False, True]
    assert (lof.rows.tolist(), synonymous.rows.tolist()) == ([*range(30, 60, 3)], [*range(32, 60, 3)])
    np.testing.assert_array_equal(both.rows, np.setdiff1d(range(30, 60), synonymous.rows))


@pytest.mark.parametrize("command", ["run", "fit"])
def test_a_bad_frequency_file_costs_no_import(cli, study_options, tmp_path, command):
    (tmp_path / "af").write_text("rs1 5\n")
    options = study_options | {"maf_cutoffs": "0.01", "allele_frequencies": tmp_path / "af"}
    outcome = cli(command, *flags(**options, out=tmp_path))
    assert outcome.status and "is not a number from 0 to 1" in " ".join(outcome.err.split())
    assert not (tmp_path / "genotypes.zarr").exists()


def test_files_that_fit_no_variant_cost_no_fit(study_options, tmp_path):
    (tmp_path / "af").write_text("absent 0.1\n")
    with pytest.raises(bcmap.InputError, match="none of its variants is a genotyped member"):
        analyse(tmp_path, **study_options, maf_cutoffs=0.01, allele_frequencies=tmp_path / "af")
    assert not (tmp_path / "null_model.zarr").exists()


def test_scans_check_remember_and_forget(cli, study, study_options, tmp_path, resolved):
    name, files = study.source.table.id[40], {name: tmp_path / name for name in ("sets", "allele_frequencies")}
    files["sets"].write_text(f"A var {name} absent\n")
    files["allele_frequencies"].write_text(f"{name} 0.25\n")
    results = analyse(tmp_path, **study_options | PUBLISHED | files, maf_cutoffs=0.3)
    assert sum("not genotyped" in warning for warning in results.attrs["warnings"]) == 1
    assert "not genotyped" not in (tmp_path / "null_model.json").read_text()

    assert cli("scan", "--out", tmp_path, "--maf-cutoffs", "0.4", "--overwrite").status == 0
    assert (resolved[0].cutoffs, resolved[0].frequencies.tolist()) == (("0.4",), [0.25])
    assert cli("scan", "--out", tmp_path, "--sets", files["sets"], "--overwrite").status == 0
    assert (resolved[0].cutoffs, resolved[0].frequencies) == ((), None)

    record = json.loads((tmp_path / "analysis.json").read_text())
    del record["scan"]["tests"]["maf_cutoffs"], record["scan"]["tests"]["allele_frequencies"]
    (tmp_path / "analysis.json").write_text(json.dumps(record))
    assert cli("scan", "--out", tmp_path).status == 0

    (tmp_path / "masks").write_text("M1\n")
    outcome = cli("scan", *flags(out=tmp_path, genotypes=study_options["genotypes"], masks=tmp_path / "masks"))
    assert outcome.status and "expected a mask's name" in " ".join(outcome.err.split())
    assert not (tmp_path / "scanned.zarr").exists()
