"""PLINK filesets, alone and joined, against bed-reader and as people save them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from bed_reader import open_bed, to_bed
from numpy.testing import assert_array_equal

from bcmap_storage.errors import InputError
from bcmap_storage.genotypes import calls
from bcmap_storage.locations import locate
from bcmap_storage.sources import plink
from bcmap_storage.sources.detect import open_source
from bcmap_storage.sources.joined import JoinedSource
from bcmap_storage.store.writer import import_genotypes
from tests.support.studies import SERIAL, MemorySource, random_counts

FAM = "F1\ta1\t0\t0\t1\t-9\nF1\tZoë\t0\t0\t2\t1.5\nF2\t007\t0\t0\t0\t2\n"
BIM = "1\trs1\t0\t1000\tA\tG\nchr02\trs2\t0.5\t2000000\tCT\tC\nX\trs3\t0\t0\tG\t0\n"


def quoted(text):
    return "".join('"' + '" "'.join(line.split()) + '"\n' for line in text.splitlines())


FORMS = {
    "plain": str,
    "spaces": lambda text: text.replace("\t", "  "),
    "Windows": lambda text: "\ufeff" + text.replace("\n", "\r\n"),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n \n"),
    "no last line break": str.rstrip,
    "trailing tabs": lambda text: text.replace("\n", "\t\n"),
    "quoted": quoted,
}
FAM_FORMS = {name: change(FAM) for name, change in FORMS.items()} | {
    "heading": "FID\tIID\tPAT\tMAT\tSEX\tPHENO\n" + FAM,
    "R's heading": quoted("V1 V2 V3 V4 V5 V6\n" + FAM),
    "sex as a float": FAM.replace("\t1\t", "\t1.0\t").replace("\t2\t", "\t2.0\t"),
    "more phenotypes": FAM.replace("\t", " ").replace("\n", "\t1" * 5 + "\n"),
}
BIM_FORMS = {name: change(BIM) for name, change in FORMS.items()} | {
    "exponent": BIM.replace("2000000", "2e+06"),
    "no distances": BIM.replace("\t0\t1000", "\t1000").replace("\t0.5", "").replace("\t0\t0", "\t0"),
}
BED = b"\x6c\x1b\x01\x00\x00\x00"
BAD_FILES = {
    "short fam line": ({"fam": FAM.replace("\t0\t0\t2", "")}, r"a\.fam, line 2: 3 fields"),
    "space in an ID": ({"fam": FAM.replace("a1", "a 1")}, r"a\.fam, line 1: a field is empty or holds a space"),
    "empty ID": ({"fam": FAM.replace("Zoë", "")}, r"a\.fam, line 2: a field is empty"),
    "ragged fam": ({"fam": FAM.replace("\t", " ").replace("Zoë", "Zoë B")}, r"line 2: 7 fields where the lines before"),
    "empty fam": ({"fam": "\n"}, r"a\.fam: no samples"),
    "no fam": ({"fam": None}, r"a\.fam: cannot read"),
    "short bim line": ({"bim": "\n" + BIM.replace("\t0.5", "")}, r"a\.bim, line 3: 5 fields"),
    "no A2": ({"bim": "1 rs1 0 1000 A\n" * 3}, r"a\.bim, line 1: 5 fields"),
    "word for a position": ({"bim": BIM.replace("1000", "-1kb")}, r"line 1: the position '-1kb'"),
    "fractional position": ({"bim": BIM.replace("1000", "1.5")}, r"line 1: the position '1\.5'"),
    "huge position": ({"bim": BIM.replace("1000", "1e999")}, r"line 1: the position '1e999'"),
    "zero byte": ({"bim": BIM.replace("rs2", "rs2\0")}, r"line 2: holds a zero byte"),
    "carriage returns": ({"bim": BIM.replace("\n", "\r")}, "bare carriage returns"),
    "UTF-16 bim": ({"bim": BIM.encode("utf-16")}, "UTF-16"),
    "Latin-1 bim": ({"bim": BIM.replace("rs3", "é").encode("latin-1")}, "line 3: not UTF-8"),
    "empty bim": ({"bim": ""}, r"a\.bim: no variants"),
    "short bed": ({"bed": BED[:-1]}, "5 bytes, but the 3 variants .* need 6"),
    "long bed": ({"bed": BED + b"\0"}, "7 bytes"),
    "empty bed": ({"bed": b""}, "not a PLINK 1 .bed"),
    "regions as bed": ({"bed": "chr1\t1\t2\n"}, "not a PLINK 1 .bed"),
    "sample-major bed": ({"bed": b"\x6c\x1b\x00\x00\x00\x00"}, "not variant-major"),
}


def fileset(folder, **changes):
    for suffix, content in ({"bed": BED, "bim": BIM, "fam": FAM} | changes).items():
        if content is not None:
            (folder / f"a.{suffix}").write_bytes(content.encode() if isinstance(content, str) else content)
    return open_source([folder / "a.bed"])


def counts_of(source, start=0, stop=None):
    return calls.to_float(source.genotypes(start, stop or source.n_variants), len(source.samples))


@pytest.mark.parametrize("n_samples", [1, 2, 3, 4, 5, 257])
def test_reads_what_bed_reader_writes(tmp_path, n_samples, caplog):
    counts = random_counts(30, n_samples)
    to_bed(tmp_path / "a.bed", counts.T, count_A1=True, num_threads=1)
    source = open_source([tmp_path / "a"])
    assert_array_equal(counts_of(source), counts)
    assert_array_equal(source.genotypes(7, 19), calls.from_float(counts[7:19], "packed"))
    assert not caplog.records


def test_real_files_give_what_bed_reader_reads(outside_data, tmp_path):
    path = outside_data("formats") / "example_3chr.bed"
    source, other = open_source([path]), open_bed(path, num_threads=1)
    assert_array_equal(counts_of(source), other.read().T)
    assert_array_equal([source.samples.family_id, source.samples.id], [other.fid, other.iid])
    expected = other.chromosome, other.bp_position, other.sid, other.allele_1, other.allele_2
    for found, column in zip(vars(source.variants(0, source.n_variants)).values(), expected, strict=True):
        assert_array_equal(found, column)


@pytest.mark.parametrize("form", FAM_FORMS)
def test_forms_of_fam(tmp_path, form):
    samples = fileset(tmp_path, fam=FAM_FORMS[form]).samples
    assert [column.tolist() for column in vars(samples).values()] == [
        ["a1", "Zoë", "007"],
        ["F1", "F1", "F2"],
        [1, 2, 0],
    ]


@pytest.mark.parametrize("form", BIM_FORMS)
def test_forms_of_bim(tmp_path, monkeypatch, form):
    monkeypatch.setattr(plink, "_INDEX_EVERY", 2)
    source = fileset(tmp_path, bim=BIM_FORMS[form])
    expected = [("1", 1000, "rs1", "A", "G"), ("2", 2_000_000, "rs2", "CT", "C"), ("X", 0, "rs3", "G", "0")]
    for start, stop in ((0, 3), (0, 1), (1, 2), (1, 3), (2, 3)):
        assert list(zip(*vars(source.variants(start, stop)).values(), strict=True)) == expected[start:stop]


@pytest.mark.parametrize("fault", BAD_FILES)
def test_bad_files_are_named(tmp_path, fault):
    changes, message = BAD_FILES[fault]
    with pytest.raises(InputError, match=message):
        fileset(tmp_path, **changes).variants(0, 3)


def test_set_padding_bits_are_cleared(tmp_path, caplog):
    assert fileset(tmp_path, bed=BED[:3] + b"\x7f" * 3).genotypes(0, 3).tolist() == [[0]] * 3
    assert not caplog.records


def test_a_lost_fam_line_that_the_size_cannot_show_is_warned_of(tmp_path, caplog):
    bed, fam = MemorySource.of(random_counts(50, 12)).write(tmp_path / "a"), tmp_path / "a.fam"
    fam.write_text(fam.read_text().split("\n", 1)[1])
    open_source([bed])
    assert "seems to hold more samples than the 11" in caplog.text


def test_a_bed_cut_short_after_opening(tmp_path):
    source = fileset(tmp_path)
    Path(source.description).write_bytes(BED[:-1])
    with pytest.raises(InputError, match="ends within variants 1 to 3"):
        source.genotypes(0, 3)


@pytest.mark.parametrize("pattern", ["chr*", "chr*.bed", "chr*.fam"])
def test_a_pattern_joins_filesets_in_natural_order_and_by_sample_id(tmp_path, pattern):
    whole = MemorySource.of(random_counts(30, 9))
    whole.take_variants(slice(0, 10)).write(tmp_path / "chr1")
    whole.take_variants(slice(10, 11)).take_samples(np.roll(np.arange(9), 2)).write(tmp_path / "chr2")
    whole.take_variants(slice(11, 30)).write(tmp_path / "chr10")
    (tmp_path / "chr1.log").write_text("not genotypes")
    joined = open_source([tmp_path / pattern])
    assert_array_equal(counts_of(joined), whole.counts)
    assert_array_equal(counts_of(joined, 9, 12), whole.counts[9:12])
    assert_array_equal(joined.variants(9, 12).id, whole.table.id[9:12])


def test_hard_calls_join_dosages_as_dosages():
    parts = [MemorySource.of(random_counts(5, 7, encoding=encoding), encoding) for encoding in ("packed", "dosage")]
    joined = JoinedSource(parts)
    assert joined.encoding == "dosage"
    assert_array_equal(counts_of(joined), np.concatenate([part.counts for part in parts]))


def test_joined_files_must_differ_and_hold_the_same_samples():
    first = MemorySource.of(random_counts(5, 7))
    with pytest.raises(InputError, match="given twice"):
        JoinedSource([first, replace(first)])
    with pytest.raises(InputError, match="'s6' is in only one"):
        JoinedSource([first, first.take_samples(np.arange(6))])


@pytest.mark.parametrize(
    ("name", "message"), [("b", "no such file"), ("b*", "no genotype file matches"), ("notes", "neither a PLINK")]
)
def test_names_that_are_no_fileset(tmp_path, name, message):
    (tmp_path / "notes").write_text("text")
    with pytest.raises(InputError, match=message):
        open_source([tmp_path / name])


@pytest.mark.parametrize("unknown", ["-9", "NA", ".", "0"])
def test_an_unknown_position_is_zero_and_is_counted(tmp_path, unknown, caplog):
    bed = MemorySource.of(random_counts(3, 5)).write(tmp_path / "study")
    (tmp_path / "study.bim").write_text((tmp_path / "study.bim").read_text().replace("200", unknown))
    store = import_genotypes(open_source([bed]), locate(tmp_path / "store"), SERIAL)
    assert store.variants.take(np.arange(3)).position.tolist() == [100, 0, 300]
    assert "1 variants have a position that is 0, negative or missing" in caplog.text
