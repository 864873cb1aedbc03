"""Names, prefixes and patterns of every format, and files of several formats joined."""

import gzip
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from bcmap_storage.errors import InputError
from bcmap_storage.locations import locate
from bcmap_storage.sources.base import Samples, SourceOptions
from bcmap_storage.sources.detect import open_source
from bcmap_storage.sources.joined import JoinedSource
from bcmap_storage.sources.staging import local_copy
from tests.support.buckets import bucket, s3_server  # noqa: F401
from tests.support.genotype_files import columns_of, counts_of, rows_of, write_bgen, write_pgen
from tests.support.studies import MemorySource, random_counts

COUNTS = random_counts(9, 6)
PATTERNS = ("*.bed", "chr2*", "*.bgen")


@pytest.fixture
def folder(tmp_path):
    """Three variants in each format."""
    MemorySource.of(COUNTS[:3]).write(tmp_path / "chr1")
    write_pgen(tmp_path / "chr2.pgen", COUNTS[3:6])
    write_bgen(tmp_path / "chr10.bgen", COUNTS[6:, ::-1], samples=None, index=True)
    (tmp_path / "chr10.sample").write_text("ID\n0\n" + "".join(f"s{i}\n" for i in range(6)[::-1]))
    (tmp_path / "chr2.log").write_text("not genotypes")
    return tmp_path


def test_a_pattern_means_one_format(folder, caplog):
    assert_array_equal(counts_of(open_source([folder / "chr*"])), COUNTS[:3])
    assert "Left out: chr10.bgen, chr2.pgen" in caplog.text


def test_formats_are_joined(folder):
    source = open_source([folder / name for name in PATTERNS])
    assert_array_equal(counts_of(source), COUNTS)
    assert columns_of(source.samples) == columns_of(MemorySource.of(COUNTS).samples)


def test_a_pattern_in_a_bucket(folder, bucket):
    for path in folder.iterdir():
        locate(f"{bucket}/in/{path.name}").write(path.read_bytes())
    source = open_source([f"{bucket}/in/{name}" for name in PATTERNS])
    assert_array_equal(counts_of(source), COUNTS)
    assert rows_of(source) == rows_of(open_source([folder / name for name in PATTERNS]))
    pgen = locate(f"{bucket}/in/chr2.pgen")
    assert local_copy(pgen) == local_copy(pgen) != folder / "chr2.pgen"


@pytest.mark.parametrize(
    ("name", "file"),
    [
        ("chr1", "chr1.bed"),
        ("chr1.*", "chr1.bed"),
        ("chr1.psam", "chr1.pgen"),
        ("chr2", "chr2.pgen"),
        ("chr2.pvar", "chr2.pgen"),
        ("chr10", "chr10.bgen"),
        ("*.bgen*", "chr10.bgen"),
    ],
)
def test_what_a_name_means(folder, name, file):
    write_pgen(folder / "chr1.pgen", COUNTS)
    assert open_source([folder / name]).description == str(folder / file)


@pytest.mark.parametrize(("old", "new"), [("chr1.bed", "chr1.dat"), ("chr2.pgen", "chr2"), ("chr10.bgen", "chr10")])
def test_content_decides(folder, old, new):
    expected = counts_of(open_source([folder / old]))
    assert_array_equal(counts_of(open_source([(folder / old).rename(folder / new)])), expected)


def test_files_beside_genotypes_and_a_needless_sample_file_are_refused(folder):
    with pytest.raises(InputError, match="holds no genotypes"):
        open_source([folder / "chr10.bgen.bgi"])
    with pytest.raises(InputError, match="--sample-file is for BGEN files"):
        open_source([folder / "chr2"], SourceOptions(sample_file=locate(folder / "chr10.sample")))


@pytest.mark.parametrize(("name", "change"), [("chr11.vcf", bytes), ("chr11.vcf.gz", gzip.compress)])
def test_vcf_by_pattern_prefix_and_content(folder, name, change):
    heading = "#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT s5 s4 s3 s2 s1 s0\n"
    text = "##fileformat=VCFv4.2\n" + heading + "11 5 v G A . . . GT 1/1 0/1" + " 0/0" * 4 + "\n"
    (folder / name).write_bytes(change(text.replace(" ", "\t").encode()))
    (folder / f"{name}.tbi").write_text("an index")
    assert_array_equal(
        counts_of(open_source([folder / name for name in (*PATTERNS, "chr11*")])), [*COUNTS, [0, 0, 0, 0, 1, 2]]
    )
    assert open_source([folder / "chr11"]).n_variants == 1
    assert open_source([(folder / name).rename(folder / "calls.txt")]).n_variants == 1


def named(counts, ids, families, sex=0, encoding="packed"):
    samples = Samples(np.array(ids, object), np.array(list(families), object), np.full(3, sex, np.int8))
    return replace(MemorySource.of(counts, encoding), samples=samples)


@pytest.mark.parametrize("encodings", [("packed", "packed"), ("dosage", "packed"), ("packed", "dosage")])
@pytest.mark.parametrize("ids", [["c", "a", "b"], ["G_c", "F_a", "F_b"]])
def test_a_file_without_families_joins_one_with_them(ids, encodings):
    bare = named(COUNTS[:4, [2, 0, 1]], ids, "000", 0, encodings[0])
    full = named(COUNTS[4:, :3], ["a", "b", "c"], "FFG", 2, encodings[1])
    joined = JoinedSource([bare, full])
    assert columns_of(joined.samples) == [["c", "a", "b"], ["G", "F", "F"], [2, 2, 2]]
    assert_array_equal(counts_of(joined), COUNTS[:, [2, 0, 1]])
    assert_array_equal(counts_of(JoinedSource([full, bare]), 5), COUNTS[:4, :3])


@pytest.mark.parametrize(("families", "message"), [("000", "several samples have the ID 'a'"), ("FHG", "'G a' is in")])
def test_samples_that_cannot_be_matched(families, message):
    parts = [named(COUNTS[:4, :3], list("aab"), "FGG"), named(COUNTS[4:, :3], list("aab"), families)]
    with pytest.raises(InputError, match=message):
        JoinedSource(parts)
