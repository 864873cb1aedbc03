"""Ordinary mistakes end in a message that names the cause, and never in a traceback."""

import shutil
from pathlib import Path

import pytest

from tests.support.studies import PUBLISHED, analyse, flags

BAD_OPTIONS = [
    ({"genotypes": "absent.bed"}, "absent.bed: cannot read"),
    ({"genotypes": "phenotypes.tsv"}, "neither a PLINK 1 fileset nor a bcmap store"),
    ({"genotypes": "."}, "neither a PLINK 1 fileset nor a bcmap store"),
    ({"pheno": "absent.tsv"}, "absent.tsv: cannot read"),
    ({"pheno": "study.bed"}, "this is a PLINK genotype file"),
    ({"pheno": "."}, "cannot read"),
    ({"traits": "trait1,triat2"}, "'triat2'"),
    ({"traits": ","}, "--traits takes 1 to"),
    ({"traits": "trait1,trait1"}, "'trait1' is named more than once"),
    ({"covariates": "height"}, "'height'"),
    ({"covariates": "trait1"}, "'trait1' is named more than once"),
    ({"binary": "trait3"}, "'trait3'"),
    ({"binary": "other"}, "is not among --traits"),
    ({"binary": "trait1", "quantitative": "trait1"}, "both binary and quantitative"),
    ({"id_column": "person"}, "'person'"),
    ({"encoding": "klingon"}, "unknown encoding"),
    ({"decimal": "x"}, "--decimal"),
    ({"kinship_model": "dense"}, "--kinship-model must be one of"),
    ({"estimator": "slow"}, "--estimator must be one of"),
    ({"pcs": 2}, "--pcs does not apply"),
    ({"jasper_below": 2}, "--jasper-below must be from 0 to 1"),
    ({"jasper_below": "nan"}, "--jasper-below must be from 0 to 1"),
    ({"min_mac": -1}, "--min-mac must be from 0"),
    ({"min_maf": 0.3, "max_maf": 0.1}, "--min-maf"),
    ({"threads": 0}, "--threads must be from 1"),
    ({"memory": "lots"}, "--memory must be a size"),
    ({"memory": "4"}, "Raise --memory"),
    ({"sets": "absent.txt"}, "absent.txt: cannot read"),
    ({"sets": "study.fam"}, "study.fam"),
    ({"set_weights": "betta"}, "betta: cannot read"),
    ({"set_weights": "study.bim"}, "study.bim, line 1: 6 fields"),
    ({"keep": "absent.txt"}, "absent.txt: cannot read"),
    ({"keep": "sets.tsv"}, "listed in --keep 0"),
    ({"remove": "study.fam"}, "not listed in --remove 0"),
    ({"extract": "study.fam"}, "No variant passes"),
    ({"chr": "9"}, "no chromosome '9'"),
    ({"region": "1:9-5"}, "expected CHROMOSOME:START-END"),
    ({"region": "1:1-" + "9" * 30, "chr": "2"}, "No variant passes"),
    ({"condition": "rs0"}, "no variants have the ID or position 'rs0'"),
    ({"out": "study.fam"}, "--out must be a folder"),
    ({"out": "study.fam/out"}, "cannot write"),
    ({"store": "."}, "exists and is not a bcmap store"),
]


def replacing_line(number, line):
    return lambda data: b"\n".join(line if i == number else old for i, old in enumerate(data.split(b"\n"), 1))


BAD_FILES = {
    "truncated bed": ("study.bed", lambda data: data[:-100], "The file is cut short"),
    "bim line": ("study.bim", replacing_line(900, b"2 rs9 0 12"), "study.bim, line 900: 4 fields"),
    "bim position": ("study.bim", replacing_line(3, b"1 rs9 0 2kb A G"), "study.bim, line 3: the position '2kb'"),
    "fam line": ("study.fam", replacing_line(7, b"F1 x"), "study.fam, line 7: 2 fields"),
    "no shared ID": ("study.fam", lambda data: data.replace(b"\t", b"\tx"), "no ID matches a genotyped sample"),
    "empty table": ("phenotypes.tsv", lambda _: b"", "phenotypes.tsv"),
    "heading only": ("phenotypes.tsv", lambda data: data.split(b"\n")[0], "phenotypes.tsv"),
    "repeated row": ("phenotypes.tsv", lambda data: data + data.split(b"\n")[1], "Keep one row for each sample"),
    "set line": ("sets.tsv", replacing_line(2, b"1\t500\t100\tbackwards"), "sets.tsv, line 2"),
    "no autosome": ("study.bim", lambda data: b"".join(b"X" + line[1:] for line in data.splitlines(True)), "autosomal"),
}


@pytest.fixture
def options(study_options, tmp_path, monkeypatch):
    """For a copy of the study in the working directory."""
    shutil.copytree(Path(study_options["pheno"]).parent, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    files = {name: Path(study_options[name]).name for name in ("genotypes", "pheno", "sets")}
    return study_options | PUBLISHED | files | {"out": "out", "threads": 1}


def assert_error(outcome, message):
    assert outcome.status == 1
    assert outcome.err.splitlines()[-1].startswith("Error: ")
    assert message in outcome.err.splitlines()[-1]


@pytest.mark.parametrize(("changes", "message"), BAD_OPTIONS, ids=[" ".join(flags(**bad)) for bad, _ in BAD_OPTIONS])
def test_bad_options(cli, options, changes, message):
    assert_error(cli("run", *flags(**options | changes)), message)
    assert not Path("out/variants.tsv.gz").exists()


@pytest.mark.parametrize("fault", BAD_FILES)
def test_bad_files(cli, options, fault):
    name, damage, message = BAD_FILES[fault]
    Path(name).write_bytes(damage(Path(name).read_bytes()))
    assert_error(cli("run", *flags(**options)), message)


@pytest.mark.parametrize("arguments", [["run"], ["frobnicate"], ["scan", "--out", "x", "--threads", "two"]])
def test_usage_errors(cli, arguments):
    outcome = cli(*arguments)
    assert outcome.status == 2
    assert "Usage" in outcome.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("scan --out out", "no finished fit here"),
        ("report --out out", "no finished scan here"),
        ("info study.bed", "not a bcmap store"),
        ("import --store store", "Nothing to import"),
        ("import --store store --pheno phenotypes.tsv", "not a bcmap store"),
        ("import study.bed study --store store", "given twice"),
        ("demo --out study.fam", "study.fam"),
    ],
)
def test_other_commands(cli, options, arguments, message):
    assert_error(cli(*arguments.split()), message)


@pytest.mark.parametrize("changes", [{"traits": "trait1"}, {"min_mac": 30}])
def test_another_analysis_is_kept_unless_overwritten(cli, options, changes):
    analyse(**options)
    before = Path("out/variants.tsv.gz").read_bytes()
    assert_error(cli("run", *flags(**options | changes)), "another analysis")
    assert Path("out/variants.tsv.gz").read_bytes() == before
    assert cli("run", *flags(**options | changes, overwrite=True)).status == 0
    assert Path("out/variants.tsv.gz").read_bytes() != before


@pytest.mark.parametrize("overwrite", [[], ["--overwrite"]])
@pytest.mark.parametrize("name", ["sets.tsv", "work/thesis.txt"])
def test_the_users_own_files_in_the_output_folder_are_kept(cli, options, name, overwrite):
    mine = Path("out", name)
    mine.parent.mkdir(parents=True)
    mine.write_text("mine")
    assert_error(cli("run", *flags(**options), *overwrite), "which is not bcmap's")
    assert mine.read_text() == "mine"


def test_results_never_replace_the_file_of_sets(cli, options):
    analyse(**options | {"sets": None})
    shutil.copy("sets.tsv", "out")
    assert_error(cli("scan", *flags(out="out", sets="out/sets.tsv", overwrite=True)), "would be replaced")
    assert Path("out/sets.tsv").read_bytes() == Path("sets.tsv").read_bytes()


@pytest.mark.parametrize("pattern", ["genotypes.zarr/batches/*/calls/c.0.0", "null_model.zarr/*joint/c.0.0"])
def test_a_lost_chunk_stops_the_scan(cli, options, pattern):
    assert cli("fit", *flags(**options)).status == 0
    lost = next(Path("out").glob(pattern))
    lost.unlink()
    assert_error(cli("scan", "--out", "out"), f"{lost}: the object is missing")
    assert not Path("out/variants.tsv.gz").exists()
