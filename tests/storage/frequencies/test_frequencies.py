"""Files of allele frequencies."""

import pytest

from bcmap_storage.errors import InputError
from bcmap_storage.frequencies import model, read_frequencies
from tests.support.vcf_files import FORMS, sites_text, write

BY_ID, BY_POSITION = [("rs1", 0.001), ("rs2", 0.01)], [("1:5:A:G", 0.001), ("1:9:C:T", 0.01)]


def entries(path):
    return [(row["name"], row["maf"]) for block in read_frequencies(path) for row in block.entries.to_pylist()]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("rs1 1e-03\nrs2\t0.99\nrs3 NA\n", BY_ID),
        ("# By ID and AF\nrs1 0.001 1\nrs2 0.01 0\n", BY_ID),
        ("rs1;0,001\nrs2;1,00E-02\nrs3;\n", BY_ID),
        ("rs1,0.001,\nrs2,.01,\n", BY_ID),
        ("rs1, 0.001\nrs2 ,0.01\n", BY_ID),
        ("rs1 0,001\nrs2 0,01\n", BY_ID),
        ("#CHROM\tID\tREF\tALT\tALT_FREQS\tOBS_CT\n1\trs1\tA\tG\t0.001\t9\n1\trs2\tC\tA,T\tnan,0.01\t9\n", BY_ID),
        (" CHR  SNP  A1  A2    MAF  NCHROBS\n   1  rs1   G   A  0.001  9\n   1  rs2   T   C  0.01  9\n", BY_ID),
        ("Variant report\n\ngnomAD ID,rsIDs,Allele Count,Allele Frequency\nrs1,,1,0.001\nrs2,x,3,0.01\n", BY_ID),
        ("ID\tAF_nfe\nrs1\t0.001\nID\tAF_nfe\nrs2\t0.01\n", BY_ID),
        ("AF_nfe\tAF\tID\tchr\tpos\tref\talt\n0\t0.001\t.\t1\t5\tA\tG\n0\t0.01\t.\t1\t9\tC\tT\n", BY_POSITION),
        ("# [1]CHROM\t[2]POS\t[3]REF\t[4]ALT\t[5]AF\n1\t5\tA\tG\t0.001\n1\t9\tC\tA,T\t.,0.01\n", BY_POSITION),
        ("# [1]CHROM [2]POS [3]REF [4]ALT [5]AF\n1 5 A G 0.001\n1 9 C T 0.01\n", BY_POSITION),
        ("1 5 A G 0.001\n1 7 A G,T .\n1 9 C T 0.01\n", BY_POSITION),
    ],
)
def test_tables(tmp_path, caplog, text, expected):
    assert entries(write(tmp_path / "af", text.encode(), "gzip")) == expected
    assert ("regenie's singletons, is ignored" in caplog.text) == (" 0.001 1\n" in text)


@pytest.mark.parametrize("form", FORMS)
def test_sites_vcf(tmp_path, form):
    text = sites_text(["1 5 A G 1.0e-03", "1 6 A G ", "1 7 A G .", "1 9 C A,T .,0.99"], "AF", kind="Float")
    assert entries(write(tmp_path / "af", text, form)) == BY_POSITION


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rs1 0.1\nrs2 1.5\n", "af, line 2: the frequency '1.5' is not a number from 0 to 1"),
        ("rs1 -0.1\n", "line 1: the frequency '-0.1'"),
        ("rs1 0.1\nrs2 rare\n", "line 2: the frequency 'rare'"),
        ("rs1 0.1\nrs2 0.2\nrs1 0.3\n", "line 3: the variant 'rs1' already has another frequency"),
        ("rs1 0.1\nrs2\n", "line 2: 1 fields where the first line has 2"),
        ("rs1 0.1 0\nrs2 0.1 0.2\n", "line 2: the third field"),
        ("1 5 A G,T 0.1\n", "line 1: '0.1' is not one frequency for each of 2 ALT alleles"),
        ("1 5 A G 0.1\n1 x A G 0.1\n", "line 2: the position, 'x', is not a position"),
        ("1,5,A,G,0.1\n1,6,,G,0.1\n", "line 2: the chromosome, the position or an allele is empty"),
        ("1 5 0.1\n", "line 1: expected a variant and its frequency from 0 to 1, or a header"),
        ("ID\tAF_nfe\tAF_afr\nrs1\t0\t0\n", "line 1: expected one column of frequencies.* found 'AF_nfe', 'AF_afr'"),
        ("ID\tAC\nrs1\t1\n", "line 1: expected one column of frequencies.* none among 'ID', 'AC'"),
        ("rs1 NA\n", "no variant has a frequency"),
        ("", "no variant has a frequency"),
        (sites_text(["1 5 A G 2"], "AF").decode(), "af, line 6: the frequency '2'"),
        (sites_text(["1 5 A G 0.1"], "AF_joint").decode(), "no ##INFO line for AF, only for 'AF_joint'"),
    ],
)
def test_bad_files(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_frequencies(write(tmp_path / "af", text.encode()))


def test_a_long_file_is_read_only_as_its_blocks_are_taken(tmp_path, monkeypatch):
    monkeypatch.setattr(model, "BLOCK_ENTRIES", 10)
    blocks = read_frequencies(write(tmp_path / "af", "".join(f"rs{i} {i / 500}\n" for i in range(600)).encode()))
    with pytest.raises(InputError, match="line 502"):
        list(blocks)
