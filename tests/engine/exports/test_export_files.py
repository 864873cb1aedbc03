"""Where exports go, what they may replace, and the pieces that name, number and sort them."""

import io
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import bcmap
from bcmap.exports.chromosomes import chromosome_numbers
from bcmap.exports.sorting import Sorter
from bcmap.exports.tables import file_stems
from bcmap.results.order import RowOrder
from bcmap_storage.locations import locate
from bcmap_storage.locking.lock import writing
from bcmap_storage.zarr_io.arrays import TEXT, Array
from tests.support.buckets import bucket, s3_server  # noqa: F401
from tests.support.studies import analyse, content, read_tsv

SSF = ("--genome-assembly", "GRCh38")
QUICK = {"sets": None, "kinship_model": "single", "jasper_below": 0}


@pytest.fixture(scope="module")
def finished(study_options, tmp_path_factory):
    analyse(folder := tmp_path_factory.mktemp("finished"), **study_options | QUICK)
    return folder


@pytest.fixture
def out(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "out")


def names(folder):
    return set(locate(folder).children())


def test_the_command_lists_its_files_and_can_be_repeated(cli, out):
    for _ in range(2):
        outcome = cli("export", "--out", out, "--traits", "trait3", "--format", "regenie", "--format", "gwas-ssf", *SSF)
        written = ["trait3.regenie.gz", "trait3.ssf.tsv.gz", "trait3.ssf.tsv.gz-meta.yaml"]
        assert (outcome.status, outcome.out.split()) == (0, [str(out / "export" / name) for name in written])
        assert "not tested (monomorphic)" in outcome.err
    assert names(out / "export") == {*written, "bcmap-export.json"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "add --genome-assembly"),
        (("--format", "plink"), "Choose from gwas-ssf, regenie"),
        (("--traits", "trait9", *SSF), "no 'trait9'. Choose from trait1"),
        (("--reference-allele", "A1", *SSF), "effect or other"),
        (("--to", "analysis.json", *SSF), "is a file"),
        (("--out", "absent", *SSF), "no finished scan"),
    ],
)
def test_mistakes_are_named_and_leave_nothing(cli, out, monkeypatch, arguments, message):
    monkeypatch.chdir(out)
    before, outcome = names(out), cli("export", "--out", out, *arguments)
    assert outcome.status == 1
    assert message in outcome.err
    assert names(out) == before


@pytest.mark.parametrize("name", ["trait1.ssf.tsv.gz", "trait2.ssf.tsv.gz-meta.yaml"])
@pytest.mark.parametrize("edited", [False, True])
def test_users_files_are_replaced_only_when_asked(cli, out, name, edited):
    if edited:
        cli("export", "--out", out, *SSF)
    locate(out / "export" / name).write(b"mine")
    assert "add --overwrite" in cli("export", "--out", out, *SSF).err
    assert (out / "export" / name).read_bytes() == b"mine"
    assert cli("export", "--out", out, *SSF, "--overwrite").status == 0
    assert (out / "export" / name).read_bytes() != b"mine"


def test_a_new_analysis_removes_the_old_exports_and_nothing_else(out, study_options, caplog):
    bcmap.export(out, genome_assembly="GRCh38")
    mine = {"notes.txt", "trait1.ssf.tsv.gz-meta.yaml"}
    for name in mine:
        (out / "export" / name).write_text("mine")
    (out / "variants.tsv.gz.tbi").write_text("mine")
    analyse(out, **study_options | QUICK)
    assert len(names(out / "export")) == 8
    analyse(out, **study_options | QUICK, min_maf=0.2, overwrite=True)
    assert names(out / "export") == mine
    assert "meta.yaml is of an earlier analysis" in caplog.text
    assert "variants.tsv.gz.tbi will not fit" in caplog.text


def test_a_folder_never_mixes_two_analyses(out, study_options, tmp_path):
    bcmap.export(out, format="regenie", to=tmp_path / "shared")
    analyse(out, **study_options | QUICK, min_maf=0.2, overwrite=True)
    with pytest.raises(bcmap.InputError, match="exports of another analysis"):
        bcmap.export(out, format="joint", to=tmp_path / "shared")
    bcmap.export(out, format="joint", to=tmp_path / "shared", overwrite=True)
    assert names(tmp_path / "shared") == {"bcmap-export.json", "variants.sorted.tsv.gz"}


def test_results_that_cannot_be_locked_can_be_exported_elsewhere(out, tmp_path):
    before = (out / "bcmap.log").read_bytes()
    with writing(locate(out)), ThreadPoolExecutor(1) as pool:
        (path,) = pool.submit(bcmap.export, out, format="joint", to=tmp_path / "elsewhere").result()
        with pytest.raises(bcmap.StoreError):
            pool.submit(bcmap.export, out, format="joint").result()
    assert content(path) == content(out / "variants.tsv.gz")
    assert (out / "bcmap.log").read_bytes() == before


def test_damaged_results_leave_the_earlier_export(out):
    paths = bcmap.export(out, genome_assembly="GRCh38")
    before = list(map(content, paths))
    (out / "results.zarr" / "beta" / "c.3.0").unlink()
    with pytest.raises(bcmap.StoreError, match="missing"):
        bcmap.export(out, genome_assembly="GRCh37")
    assert list(map(content, paths)) == before


def test_an_export_interrupted_before_its_record_is_complete_can_be_repeated(out, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("bcmap.results.exported.ExportFolder.finish", lambda *_: None)
        paths = bcmap.export(out, format="regenie")
    assert bcmap.export(out, format="regenie") == paths


def test_autosomes_above_22_are_not_taken_for_sex_chromosomes(study, tmp_path):
    table = study.source.table
    table = replace(table, contig=np.select([table.contig == "2", table.contig == "3"], ["23", "29"], table.contig))
    options = replace(study, source=replace(study.source, table=table)).write(tmp_path)
    analyse(tmp_path / "out", **options | QUICK, chr="23")
    (path,) = bcmap.export(tmp_path / "out", format="regenie", traits="trait1")
    assert content(path).splitlines()[1].startswith(b"23 ")
    with pytest.raises(bcmap.InputError, match=r"no rows: \d+ on a chromosome that the standard has no number for"):
        bcmap.export(tmp_path / "out", genome_assembly="ARS-UCD1.2")
    assert names(tmp_path / "out" / "export") == {"bcmap-export.json", "trait1.regenie.gz"}


def test_from_and_to_a_bucket(out, bucket):
    for path in (path for path in out.rglob("*") if path.is_file() and "genotypes.zarr" not in path.parts):
        locate(f"{bucket}/out/{path.relative_to(out)}").write(path.read_bytes())
    local = bcmap.export(out, format="regenie,joint")
    for _ in range(2):
        remote = bcmap.export(f"{bucket}/out", format="regenie,joint")
    assert list(map(content, remote)) == list(map(content, local))
    assert read_tsv(local[-1]).equals(read_tsv(out / "variants.tsv.gz"))


@pytest.mark.parametrize(
    ("contigs", "numbers"),
    [
        ("1 22 X Y XY PAR1 MT 0 scaffold", "1 22 23 24 23 23 25 - -"),
        ("1 23 24 25 26", "1 23 24 23 25"),
        ("1 23 25 29 X", "1 - - - -"),
    ],
    ids=["names", "PLINK's codes", "cattle"],
)
def test_chromosome_numbers(contigs, numbers):
    found = chromosome_numbers(contigs.split())
    assert [found.get(name, "-") for name in contigs.split()] == numbers.split()


@given(st.lists(st.text("aA./_ -é\\:", min_size=1, max_size=4) | st.text(min_size=1), unique=True))
@example(["a/b", "a_b", "..", "BMI", "bmi", "nul", "x" * 300, "身長", "体重", "a_b-c14cddc0"])
def test_file_names_are_safe_and_distinct(traits):
    stems = file_stems(traits)
    assert len({stem.lower() for stem in stems}) == len(traits)
    assert all(re.fullmatch(r"\w[\w.-]{0,99}", stem, re.ASCII) and stem != "nul" for stem in stems)


@given(st.lists(st.lists(st.integers(0, 12))), st.sets(st.integers(0, 12)))
def test_the_sorter_is_a_stable_sort(chunks, boundaries):
    sorter, everything = Sorter(io.BytesIO(), np.array(sorted(boundaries), np.int64)), []
    for keys in chunks:
        lines = [(key, b"%d\n" % (len(everything) + index)) for index, key in enumerate(keys)]
        sorter.add(np.array(keys, np.int64), b"".join(line for _, line in lines))
        everything += lines
    assert b"".join(sorter.texts()) == b"".join(line for _, line in sorted(everything, key=lambda pair: pair[0]))


@pytest.mark.parametrize(
    ("contigs", "positions", "indexable"),
    [("2211", [5, 5, 1, 2], True), ("1121", [1, 2, 3, 4], False), ("1111", [1, 3, 2, 4], False)],
)
def test_order_is_judged_across_chunks(tmp_path, contigs, positions, indexable):
    for name, values, dtype in [("chromosome", list(contigs), TEXT), ("base_pair_location", positions, "int64")]:
        array = Array(locate(tmp_path) / name, (4,), dtype, 2, ("variant",))
        for index in range(2):
            array.write_chunk(index, values[2 * index : 2 * index + 2])
        array.write_metadata()
    assert RowOrder.of(locate(tmp_path)).indexable == indexable
