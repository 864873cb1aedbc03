"""Whole matrices as text."""

import gzip
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed
from numpy.testing import assert_allclose

from bcmap_storage.errors import InputError
from bcmap_storage.kinship import read_kinship
from bcmap_storage.sources.base import Samples

FORMS = {
    "header": lambda table: table.to_csv(sep="\t", index=False),
    "pandas": lambda table: table.to_csv(),
    "named corner": lambda table: table.to_csv(sep="\t", index_label="IID"),
    "R": lambda table: table.to_csv(sep=" ", index_label=False, quoting=2),
    "R's changed header": lambda table: table.add_prefix("X").to_csv(sep=" ", index_label=False),
    "first column": lambda table: table.to_csv(sep=" ", header=False),
    "columns in another order": lambda table: table.iloc[:, ::-1].to_csv(),
    "decimal commas": lambda table: table.to_csv(sep=";", decimal=","),
}


def study(names):
    ids, z = np.array(list(map(str, names)), object), np.random.default_rng(0).normal(size=(len(names), 200))
    return Samples(ids, ids, np.zeros(len(ids), np.int8)), pd.DataFrame(z @ z.T / 200, ids, ids)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("names", ["abcde", range(1, 13)])
def test_forms(tmp_path, form, names):
    samples, table = study(names)
    order, analysed = np.random.default_rng(1).permutation(len(table)), np.array([3, 0, 2])
    (tmp_path / "a.grm").write_text(FORMS[form](table.iloc[order, order]))
    assert_allclose(read_kinship(tmp_path / "a.grm", samples, analysed), table.iloc[analysed, analysed])


def test_a_matrix_without_names_follows_the_genotypes(tmp_path, caplog):
    samples, table = study(range(12))
    np.savetxt(tmp_path / "a.cXX.txt", table, delimiter="\t")
    assert_allclose(read_kinship(tmp_path / "a.cXX.txt", samples), table)
    assert "in the genotypes' order" in caplog.text
    with pytest.raises(InputError, match=r"12 rows for 11 samples\. List the samples"):
        read_kinship(tmp_path / "a.cXX.txt", samples.take(np.arange(11)))


@pytest.mark.parametrize(
    ("value", "rows", "message"),
    [(0.9, 12, "not symmetric"), (np.nan, 12, "not a finite"), (0, 9, "9 rows for 12 samples")],
)
def test_faults(tmp_path, value, rows, message):
    samples, table = study(range(12))
    table.iloc[1, 2] = value
    table[:rows].to_csv(tmp_path / "a", index=False, na_rep="NA")
    with pytest.raises(InputError, match=message):
        read_kinship(tmp_path / "a", samples)


@pytest.mark.skipif(not shutil.which("plink1.9"), reason="needs plink1.9")
def test_plinks_text_forms_equal_its_binary_one(tmp_path):
    samples, _ = study(range(1, 13))
    counts = np.random.default_rng(0).binomial(2, 0.4, (12, 300)).astype("f4")
    to_bed(
        tmp_path / "a.bed",
        counts,
        properties={
            "fid": samples.id,
            "iid": samples.id,
            "chromosome": ["1"] * 300,
            "allele_1": ["A"] * 300,
            "allele_2": ["G"] * 300,
        },
    )
    outputs = {"b": "--make-grm-bin", "c": "--make-grm-gz", "d.rel": "--make-rel", "e.rel.gz": "--make-rel square gz"}
    for name, flags in outputs.items():
        command = ["plink1.9", "--bfile", "a", "--memory", "256", *flags.split(), "--out", name[0]]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
        found, expected = (read_kinship(tmp_path / one, samples, np.array([7, 1, 4, 2, 0])) for one in (name, "b"))
        assert_allclose(found, expected, atol=1e-5)
    lines = gzip.decompress((tmp_path / "c.grm.gz").read_bytes()).splitlines(keepends=True)
    for kept, message in ((lines[:-1], "cut short"), (lines[:4] + lines[5:], "line 5: expected row 3 and column 2")):
        (tmp_path / "c.grm.gz").write_bytes(gzip.compress(b"".join(kept)))
        with pytest.raises(InputError, match=message):
            read_kinship(tmp_path / "c.grm.gz", samples)
