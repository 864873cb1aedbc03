"""Lists of samples, variants and weights, and chromosome names."""

import gzip
from dataclasses import replace

import numpy as np
import pytest

from bcmap_storage.errors import InputError
from bcmap_storage.genotypes.contigs import autosomes, canonical_contig, find_contig
from bcmap_storage.sources.base import Samples
from bcmap_storage.text.lists import listed_samples, read_variant_ids, read_variant_weights

SAMPLES = Samples(np.array(["7", "Zoë", "007", "e5"], object), np.array(["F1", "F1", "F2", "F3"], object), np.zeros(4))
SAMPLE_LISTS = {
    "IIDs": "Zoë\n007\n",
    "pairs": "F1 Zoë\nF2\t007",
    "a .fam": "F1 Zoë 0 0 2 -9\nF2 007 0 0 1 -9\n",
    "heading": "FID\tIID\nF1\tZoë\nF2\t007\n",
    "other order": "IID,FID\nZoë,F1\n007,F2\n",
    "PLINK 2": "#IID\tSEX\nZoë\t2\n007\t1\n",
    "a later column": "reason;eid\nwithdrew;Zoë\ntwin;007\n",
    "spaces in cells": "reason\tSample ID\tsite\nno consent\tZoë\t\n\t007\tSt Olav\n",
    "a lost value": "site,IID\n#N/A,Zoë\nOslo,007\n",
    "FIDs that repeat the IID": "Zoë Zoë\n007 007\n",
    "FIDs of 0": "0 Zoë\n0 007\n",
    "comments": "# the IID\n\nF1 Zoë\n#F3 e5\nF2 007\n",
    "spreadsheet": '\ufeff"FID";"IID"\r\n"F1";"Zoë"\r\n"F2";"007"\r\n;\r\n',
    "decomposed accent": "Zoe\u0308\n007\n",
    "UTF-16": "Zoë\n007\n".encode("utf-16"),
    "gzip": gzip.compress("Zoë\n007\n".encode()),
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "list").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "list"

    return save


@pytest.mark.parametrize("form", SAMPLE_LISTS)
def test_sample_lists(saved, caplog, form):
    assert listed_samples(saved(SAMPLE_LISTS[form]), SAMPLES).tolist() == [False, True, True, False]
    assert not caplog.records


def test_listed_samples_that_are_not_genotyped_are_warned_of(saved, caplog):
    assert listed_samples(saved("F9 Zoë\nF3 e5\n"), SAMPLES).tolist() == [False, False, False, True]
    assert "1 of its 2 samples are not genotyped, such as 'F9 Zoë'" in caplog.text


@pytest.mark.parametrize("families", [SAMPLES.id, np.full(4, "0", object)])
def test_families_are_not_compared_if_the_genotypes_have_none(saved, caplog, families):
    samples = replace(SAMPLES, family_id=families)
    assert listed_samples(saved("F1 Zoë\nF2 007\n"), samples).tolist() == [False, True, True, False]
    assert not caplog.records
    assert not listed_samples(saved("F1 7\nF2 7\n"), samples).any()


def test_iids_that_repeat_need_their_families(saved):
    samples = replace(SAMPLES, id=np.array(["1", "2", "1", "1"], object))
    assert listed_samples(saved("0 2\nF2 1\n"), samples).tolist() == [False, False, True, False]
    assert listed_samples(saved("Sample ID,Family ID\n1,F2\n"), samples).tolist() == [False, False, True, False]


def test_a_line_that_does_not_fit_the_heading_is_refused(saved):
    with pytest.raises(InputError, match="line 3: 3 fields where the heading has 2"):
        listed_samples(saved("reason,IID\ntwin,7\nill, moved,007\n"), SAMPLES)


def test_a_variant_list_keeps_its_columns(saved):
    assert read_variant_ids(saved("CHR;SNP\n1;rs1\n2;rs2\n;\n")) == {"rs1", "rs2"}
    assert read_variant_ids(saved("gene\tSNP\tnote\n\trs1\tin LD\nA\t\tnew\n")) == {"rs1", "."}


@pytest.mark.parametrize(
    "text",
    ["rs1\nrs2;rs3\nrs1", 'SNP\r\n"rs1"\r\n rs2;rs3 \r\n', "rs1 0.5\nrs2;rs3 1\n", "CHR SNP\n1 rs1\n2 rs2;rs3\n"],
)
def test_variant_lists(saved, text):
    assert read_variant_ids(saved(text)) == {"rs1", "rs2;rs3"}


@pytest.mark.parametrize(
    "text",
    [
        "rs1 0.5\nrs2 0\n",
        "rs1,5e-01\nrs2,0.\nrs1,.5\n",
        "SNP\tCADD\nrs1\t0.5\nrs2\t0\n",
        "weight\tSNP\n0.5\trs1\n0\trs2\n",
        "SNP;weight\nrs1;0.5\nrs2;0\n",
        "ID,gene,weight\nrs1,A,0.5\nrs2,B,0\n",
    ],
)
def test_weights(saved, text):
    assert read_variant_weights(saved(text)) == {"rs1": 0.5, "rs2": 0}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("rs2", "1 fields"),
        ("rs2\t0,5", "3 fields.*decimal point"),
        ("rs2 -1", "'-1' is not a number from 0 up"),
        ("rs2 nan", "'nan' is not a number"),
        ("rs2 1e999", "'1e999' is not a number"),
        ("rs1 2", "already has another weight"),
    ],
)
def test_bad_weights(saved, line, message):
    with pytest.raises(InputError, match=f"list, line 3: .*{message}"):
        read_variant_weights(saved(f"SNP weight\nrs1 1\n{line}\n"))


def test_chromosomes_have_one_spelling():
    names = ["9", "09", "chr9", " CHR9", "chrx", "M", "chrMT", "chrUn_1", "2L"]
    assert list(map(canonical_contig, names)) == ["9", "9", "9", "9", "X", "MT", "MT", "chrUn_1", "2L"]


@pytest.mark.parametrize(
    ("contigs", "expected"),
    [("0 1 22 23 26", "1 22"), ("1 X Y MT XY", "1"), ("1 23 29", "1 23 29"), ("23 26 X", "23 26"), ("2L Z W", "2L")],
)
def test_23_to_26_are_autosomes_unless_they_are_plinks_human_codes(contigs, expected):
    assert np.array(contigs.split())[autosomes(contigs.split())].tolist() == expected.split()


@pytest.mark.parametrize(
    ("name", "contigs", "expected"),
    [
        ("chrX", "1 23", 1),
        ("23", "1 X", 1),
        ("23", "23 X", 0),
        ("X", "23 29", None),
        ("chr01", "2 1", 1),
        ("3", "1", None),
    ],
)
def test_finding_a_chromosome(name, contigs, expected):
    assert find_contig(name, contigs.split()) == expected
