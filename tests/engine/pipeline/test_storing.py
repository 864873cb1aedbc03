"""`bcmap import` and `bcmap append` as users meet them: new variants, refusals, and results that are all there."""

import json
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from xarray.testing import assert_allclose, assert_equal

import bcmap
from bcmap_storage.locations.base import LocalLocation
from bcmap_storage.store import shards
from tests.storage.store.test_append import flipped, source_of, with_columns
from tests.support.genotype_files import write_bgen
from tests.support.studies import analyse, flags, random_counts

FIRST = 250


@pytest.fixture(autouse=True)
def _no_report(monkeypatch):
    monkeypatch.setattr("bcmap.report.write_report", lambda _: None)


@pytest.mark.parametrize(("encoding", "fill"), [("packed", "reference"), ("dosage", "missing")])
def test_new_variants_give_the_results_of_one_import(study, study_options, cli, tmp_path, encoding, fill):
    whole, store = replace(study.source, encoding=encoding), tmp_path / "store"
    is_new = (np.nanmean(whole.counts, axis=1) < 0.1) | (np.arange(1500) % 9 == 4)
    merged = whole.counts.copy()
    merged[is_new, :FIRST] = 0 if fill == "reference" else np.nan
    replace(whole, counts=merged).stored(tmp_path / "merged")
    whole.take_samples(np.arange(FIRST)).take_variants(~is_new).stored(store)
    options = study_options | {"genotypes": store, "traits": study.traits[1:], "kinship_model": "sparse"}
    before = analyse(tmp_path / "before", **options | {"sets": None, "chr": "1"})

    wave = study.source.take_samples(np.arange(FIRST, 336)).write(tmp_path / "wave")
    outcome = cli("append", wave, *flags(store=store, new_variants=fill))
    assert f"{is_new.sum()} new variants are added" in outcome.err
    facts = bcmap.info(store, verify=True)
    assert (facts["format_version"], facts["variants"]) == (3, 1500)
    assert facts["versions"][-1]["changes"] == "samples added, variants added"
    assert_equal(bcmap.scan(tmp_path / "before", overwrite=True).load(), before)

    bcmap.append(store=store, refresh_frequencies=True)
    found = analyse(tmp_path / "grown", **options)
    assert_allclose(found, analyse(tmp_path / "once", **options | {"genotypes": tmp_path / "merged"}), 1e-4, 1e-4)
    assert np.isfinite(found["chi2"][is_new]).sum() > 100
    assert np.isfinite(found["set_neg_log_10_p_avg"]).sum() > 4


def everything_in(folder):
    return {path: path.is_file() and (path.stat().st_mtime_ns, path.read_bytes()) for path in folder.rglob("*")}


def test_a_refused_import_or_append_changes_nothing_on_disk(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(shards, "_MAX_SHARD_VARIANTS", 256)
    whole = source_of(random_counts(600, 200))
    old, new = (whole.take_samples(members) for members in np.split(np.arange(200), 2))
    bcmap.import_genotypes(old.take_variants(np.arange(1, 600)).write("old"), store="store")
    new.write("new")
    old.take_samples([0, 1, 1]).write("twice")
    flipped(new, np.flatnonzero(np.arange(600) % 3 == 2)).write("ambiguous")
    with_columns(new, [598], effect_allele="0").write("unnamed")
    with_columns(new, slice(None), position=new.table.position + 7).write("build")
    data = write_bgen(tmp_path / "corrupt.bgen", new.counts).read_bytes()
    Path("corrupt.bgen").write_bytes(data[:-12] + bytes(12))
    Path("late.bim").write_text(Path("new.bim").read_text().replace("\t60000\t", "\tfar\t"))
    for suffix in ("bed", "fam"):
        Path(f"late.{suffix}").write_bytes(Path(f"new.{suffix}").read_bytes())
    Path("strangers.tsv").write_text("IID\tx\nunknown\t1\n")
    Path("everyone.txt").write_text("\n".join(whole.samples.id))
    Path("empty").mkdir()
    refusals = [
        ("import absent.bed --store a/b", "absent.bed"),
        ("import twice.bed --store a/b", "listed 2 times"),
        ("import late.bed --store a/b", "late.bim"),
        ("import corrupt.bgen --store a/b", "corrupt.bgen"),
        ("import corrupt.bgen --store empty", "corrupt.bgen"),
        ("import new.bed --store a/b --pheno strangers.tsv", "no ID matches"),
        ("import new.bed --store store", "holds other genotypes"),
        ("import new.bed --store .", "is not a bcmap store"),
        ("import new.bed --store new.fam", "is not a bcmap store"),
        ("import --store a/b --pheno strangers.tsv", "not a bcmap store"),
        ("append new.bed --store a/b", "not a bcmap store"),
        ("append old.bed --store store --new-variants zero", "must be missing or reference"),
        ("append --store store --refresh-frequencies --new-variants missing", "needs the genotype files"),
        ("append new.bed --store store --pheno strangers.tsv", "no ID matches"),
        ("append new.bed --store store --withdraw everyone.txt", "every sample"),
        ("append build.bed --store store --new-variants missing", "another genome build"),
        ("append ambiguous.bed --store store", "is ambiguous"),
        ("append ambiguous.bed --store store --new-variants reference", "is ambiguous"),
        ("append unnamed.bed --store store --new-variants missing", "does not name"),
    ]
    before = everything_in(tmp_path)

    def check(command, message):
        outcome = cli(*command.split())
        assert (outcome.status, message in " ".join(outcome.err.split())) == (1, True), (command, outcome.err)
        assert everything_in(tmp_path) == before, command

    for refusal in refusals:
        check(*refusal)
    monkeypatch.setattr(shards.ShardedCalls, "shard_bytes", 1 << 30)
    check("import new.bed --store a/b --memory 1GB", "Importing needs")
    check("append new.bed --store store --new-variants missing --memory 1GB", "Importing needs")


@pytest.mark.parametrize(
    ("each", "pattern"), [(False, "chi2/c.1"), (False, "work/variants-0.gz"), (True, "beta/c.1.0")]
)
def test_results_with_a_short_object_are_not_published(study, study_options, tmp_path, monkeypatch, each, pattern):
    options = study_options | {"traits": study.traits[2:], "kinship_model": "sparse", "sets": None, "each": each}
    writer = LocalLocation.writer

    @contextmanager
    def faulty(location):
        with writer(location) as file:
            yield file
            if location.path.match(pattern):
                file.truncate(20)

    with monkeypatch.context() as patch, pytest.raises(bcmap.StoreError, match=f"{pattern}: .* it has 20 of its"):
        patch.setattr(LocalLocation, "writer", faulty)
        patch.setattr("bcmap_storage.zarr_io.written.PAUSES", ())
        analyse(tmp_path, **options)
    assert not (tmp_path / "results.zarr" / "zarr.json").exists()
    assert not (tmp_path / "variants.tsv.gz").exists()
    for tally in (tmp_path / "work").glob("variants-2.json"):  # As an earlier release left it.
        tally.write_text(json.dumps({k: v for k, v in json.loads(tally.read_text()).items() if k != "sizes"}))
    assert np.isfinite(analyse(tmp_path, **options)["beta"]).sum() > 1200
