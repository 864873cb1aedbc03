"""Finished work is reused while its inputs are unchanged, and never otherwise."""

import os
from collections import Counter
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from xarray.testing import assert_equal

import bcmap
from bcmap.association import genome
from bcmap.kinship import grm, models
from bcmap.pipeline import fitting, scanning
from bcmap.selection import given as selection
from bcmap_storage.store import writer
from tests.support.studies import PUBLISHED, analyse, content, flags

STAGES = {
    "import": (writer, "_write_shard"),
    "grm": (grm, "_compute_tile"),
    "decomposition": (models, "double_centre"),
    "fit": (fitting, "fit_null_model"),
    "variants": (genome, "scan_variants"),
    "sets": (genome, "scan_sets"),
}


@pytest.fixture
def work(monkeypatch):
    """Counts the calls that do each stage's work."""
    calls = Counter()

    def counted(stage, function):
        def wrapper(*arguments, **options):
            calls[stage] += 1
            return function(*arguments, **options)

        return wrapper

    for stage, (module, name) in STAGES.items():
        monkeypatch.setattr(module, name, counted(stage, getattr(module, name)))
    return calls


@pytest.fixture
def options(study, tmp_path):
    return study.write(tmp_path) | PUBLISHED | {"sets": None}


def test_each_change_redoes_only_what_depends_on_it(study, options, tmp_path, work):
    def redone(**changes):
        work.clear()
        analyse(tmp_path / "out", **options | changes, overwrite=True)
        return set(work)

    doubled = study.phenotypes.assign(**{study.covariates[0]: lambda table: table[study.covariates[0]] ** 2})
    assert redone() == {"import", "grm", "decomposition", "fit", "variants"}
    assert redone() == set()
    assert redone(pheno=study.phenotypes[::-1].assign(unused=1)) == set()
    assert redone(min_mac=20) == {"variants"}
    assert redone(pheno=doubled) == {"fit", "variants"}
    assert redone(pheno=study.phenotypes[10:]) == {"decomposition", "fit", "variants"}


@pytest.mark.parametrize("finished", [True, False])
def test_work_of_corrected_methods_is_never_continued_and_is_replaced_only_on_request(
    options, tmp_path, work, monkeypatch, caplog, finished
):
    out = tmp_path / "out"
    with monkeypatch.context() as patch:
        patch.setattr("bcmap.results.folder.REVISIONS", {"fit": None, "scan": None})
        if not finished:
            patch.setattr(scanning.ResultWriter, "finish", lambda *_: 1 / 0)
        with suppress(ZeroDivisionError):
            analyse(out, **options)
    parts, fits = work.pop("variants"), work.pop("fit")
    analyse(out, **options)
    assert (work.pop("variants", 0), work["fit"]) == (0 if finished else parts, 0)
    assert "an earlier bcmap" in caplog.text
    analyse(out, **options, overwrite=True)
    assert (work["variants"], work["fit"]) == (parts, fits)


@pytest.mark.parametrize("model", ["single", "split"])
def test_a_store_serves_other_output_folders(options, tmp_path, work, model):
    options |= {"store": tmp_path / "store", "kinship_model": model}
    first = analyse(tmp_path / "first", **options)
    work.clear()
    second = analyse(tmp_path / "second", **options | {"genotypes": tmp_path / "store", "store": None})
    assert not {"import", "grm", "decomposition"} & set(work)
    assert_equal(second, first)


def test_changed_genotypes_of_the_same_size_and_date_are_noticed(study, options, tmp_path, work):
    analyse(tmp_path / "out", **options)
    bed, before = tmp_path / "study.bed", (tmp_path / "study.bed").stat()
    replace(study.source, counts=np.roll(study.source.counts, 16, axis=1)).write(tmp_path / "other")
    bed.write_bytes((tmp_path / "other.bed").read_bytes())
    os.utime(bed, ns=(before.st_atime_ns, before.st_mtime_ns))
    with pytest.raises(bcmap.InputError, match="another analysis"):
        analyse(tmp_path / "out", **options)
    work.clear()
    again = analyse(tmp_path / "out", **options, overwrite=True)
    assert {"import", "grm", "decomposition"} <= set(work)
    assert_equal(again, analyse(tmp_path / "fresh", **options))


def test_an_edited_file_of_sets_is_noticed(options, tmp_path):
    sets = tmp_path / "sets.tsv"
    first = analyse(tmp_path / "out", **options | {"sets": sets})
    sets.write_text("".join(sets.read_text().splitlines(keepends=True)[:2]))
    second = analyse(tmp_path / "out", **options | {"sets": sets}, overwrite=True)
    assert second["set"].values.tolist() == first["set"].values[:2].tolist()


@pytest.mark.parametrize("stage", ["variants", "sets"])
def test_an_interrupted_scan_has_no_results_and_resumes(options, tmp_path, monkeypatch, work, stage):
    options |= {"sets": tmp_path / "sets.tsv"}
    expected, out = analyse(tmp_path / "whole", **options), tmp_path / "out"
    total, function = work.pop(stage), getattr(*STAGES[stage])

    def failing(*arguments):
        if work[stage] == 2:
            raise bcmap.AnalysisError("unplugged")
        return function(*arguments)

    with monkeypatch.context() as patch, pytest.raises(bcmap.AnalysisError, match="unplugged"):
        patch.setattr(*STAGES[stage], failing)
        analyse(out, **options)
    assert not (out / "variants.tsv.gz").exists()
    with pytest.raises(bcmap.InputError, match="no finished scan"):
        bcmap.open_results(out)
    assert_equal(bcmap.scan(out, resources=bcmap.Resources(threads=1)).load(), expected)
    assert work[stage] == total
    assert content(out / "variants.tsv.gz") == content(tmp_path / "whole" / "variants.tsv.gz")


def test_stored_phenotypes_give_the_same_results_and_later_tables_win(study, options, tmp_path):
    store, trait = tmp_path / "store", study.traits[2]
    stale = study.phenotypes.assign(**{trait: np.arange(len(study.phenotypes))})
    bcmap.import_genotypes(options["genotypes"], store=store, pheno=[stale])
    bcmap.import_genotypes([], store=store, pheno=[study.phenotypes[["IID", trait]][::-1]])
    assert set(bcmap.info(store)["phenotypes"]) == {*study.traits, *study.covariates}
    stored = analyse(tmp_path / "stored", **options | {"genotypes": store, "pheno": None})
    assert_equal(stored, analyse(tmp_path / "files", **options))


def test_a_fit_says_when_an_earlier_scan_s_options_will_prevail_over_its_own(options, tmp_path, cli):
    del options["sets"]
    analyse(tmp_path / "out", **options, chr="1")
    for changes, warned in [({}, False), ({"chr": "1"}, False), ({"chr": "2"}, True)]:
        outcome = cli("fit", *flags(**options, **changes, out=tmp_path / "out"))
        assert outcome.status == 0
        assert ("already has a scan" in outcome.err) == warned


def test_a_run_reads_its_sets_once_and_keeps_the_warnings_of_that(options, tmp_path, monkeypatch):
    read_sets, reads = selection.read_sets, []

    def warning_reader(*arguments):
        reads.append(arguments)
        selection.log.warning("An odd line.")
        return read_sets(*arguments)

    monkeypatch.setattr(selection, "read_sets", warning_reader)
    results = analyse(tmp_path / "out", **options | {"sets": tmp_path / "sets.tsv"})
    assert len(reads) == results.attrs["warnings"].count("An odd line.") == 1
    assert np.isfinite(results["set_neg_log_10_p_value"]).all()


def test_an_analysis_keeps_the_model_that_auto_once_chose(options, tmp_path, work, monkeypatch):
    options = options | {"kinship_model": "auto"}
    analyse(tmp_path / "out", **options)
    work.clear()
    monkeypatch.setattr("bcmap.kinship.models._SMALL_STUDY", 10)
    analyse(tmp_path / "out", **options)
    assert not work
