"""A scan of files read in place against the scan of their store."""

import os
import pickle
import shutil
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import bcmap
from bcmap.pipeline import commands, scanning
from bcmap_storage.genotypes import calls
from bcmap_storage.locations import locate
from bcmap_storage.sources.base import SourceOptions
from bcmap_storage.sources.plink import PlinkSource
from bcmap_storage.store import shards
from bcmap_storage.store.streamed import SourceFiles, StreamedStore
from tests.support import vcf_files
from tests.support.buckets import bucket, proxy, s3_server  # noqa: F401
from tests.support.genotype_files import write_bgen, write_pgen
from tests.support.stages import ONE_THREAD
from tests.support.studies import SERIAL, MemorySource, content, imputed_counts, random_counts


@pytest.fixture(autouse=True)
def _no_report(monkeypatch, request):
    if "report" not in request.node.name:
        monkeypatch.setattr(commands, "report_command", lambda _: None)


@pytest.fixture(scope="module")
def source(study):
    """The study with the sample IDs that the other formats' writers give."""
    return replace(
        study.source, samples=replace(MemorySource.of(study.source.counts).samples, sex=study.source.samples.sex)
    )


@pytest.fixture(scope="module")
def fits(study, source, tmp_path_factory):
    """Folders with a model of all the people, of most, and of each trait alone."""
    folder = tmp_path_factory.mktemp("fits")
    table = study.phenotypes.assign(FID=source.samples.id, IID=source.samples.id)
    model = {"genotypes": source.write(folder / "study"), "traits": study.traits, "kinship_model": "sparse"}
    for name, options in {"all": {}, "most": {"pheno": table[20:]}, "each": {"each": True}}.items():
        bcmap.fit(bcmap.Model(**{"pheno": table} | model | options), out=folder / name, resources=ONE_THREAD)
    return folder


def scan(fitted, out, genotypes=(), *, stream=False, overwrite=False, **tests):
    if not out.exists():
        shutil.copytree(fitted, out)
    options = {"genotypes": genotypes, "stream": stream, "overwrite": overwrite, "resources": ONE_THREAD}
    return bcmap.scan(out, tests=bcmap.Tests(**tests) if tests else None, **options).load()


def assert_as_from_the_store(fitted, folder, genotypes, **tests):
    found = scan(fitted, folder / "stream", genotypes, stream=True, **tests)
    xr.testing.assert_equal(found, scan(fitted, folder / "store", genotypes, **tests))
    assert not (folder / "stream" / "scanned.zarr").exists()
    return found


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.sampled_from(["packed", "dosage"]), st.floats(0.01, 1), st.sampled_from([0, 300]))
def test_views_give_the_chosen_samples_calls_and_everyones_counts(tmp_path_factory, seed, encoding, share, height):
    rng, counts = np.random.default_rng(seed), random_counts(600, 700, seed=seed, encoding=encoding)
    source, rows = MemorySource.of(counts, encoding), np.flatnonzero(rng.random(600) < share)
    samples, counts = (
        rng.permutation(np.arange(rng.integers(600), 700))[:90],
        calls.to_float(source.genotypes(0, 600), 700),
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shards, "_MAX_CHUNK_WIDTH", 64)
        files, parent = SourceFiles([], SourceOptions()), locate(tmp_path_factory.mktemp("stream"))
        view = (store := StreamedStore.of(source, files, parent, SERIAL)).view(samples)
    found = np.full((len(rows), 90), -1.0)
    for part, block in view.blocks(rows, height):
        found[part] = calls.to_float(block, view.n_slots)[:, view.slots]
    assert_array_equal(found, counts[np.ix_(rows, samples)])
    for asked in (rows, rng.integers(600, size=50), rows[:0]):
        expected = np.nansum(counts[asked], axis=1), np.isfinite(counts[asked]).sum(axis=1)
        assert_array_equal(store.allele_counts().take(asked), expected)


def files_of(kind, source, folder):
    counts = source.counts[:600]
    if kind == "bgen":
        return write_bgen(folder / "study.bgen", counts)
    if kind == "pgen":
        return write_pgen(folder / "study.pgen", counts)
    if kind == "pgen dosages":
        return write_pgen(folder / "study.pgen", imputed_counts(*counts.shape, np.random.default_rng(0)), dosages=True)
    if kind == "vcz":
        alleles = np.where(np.isnan(counts[..., None]), -1, counts[..., None] > [0, 1]).astype(np.int8)
        return vcf_files.write_vcz(folder / "study.vcz", chunks=(200, 200), call_genotype=alleles)
    text = vcf_files.text_of(vcf_files.lines_of(counts), list(source.samples.id))
    return vcf_files.write(folder / "study.vcf", text, kind)


@pytest.mark.parametrize("kind", ["bgen", "pgen", "pgen dosages", "vcz", "bgzip", "gzip", "bcf"])
def test_every_format(source, fits, tmp_path, monkeypatch, kind):
    scan_part = scanning._scan_part  # Each task gets a copy, as on a cluster.
    monkeypatch.setattr(scanning, "_scan_part", lambda job, part: scan_part(pickle.loads(pickle.dumps(job)), part))
    found = assert_as_from_the_store(fits / "all", tmp_path, files_of(kind, source, tmp_path), min_mac=20)
    assert 100 < np.isfinite(found.neg_log_10_p_value).sum() < 600


@pytest.mark.parametrize("model", ["all", "most", "each"])
def test_several_files_with_x_sets_and_filters(source, study_options, fits, tmp_path, model):
    for name, rows in {"a": slice(700), "b": slice(700, None)}.items():
        replace(source, counts=source.counts[rows], table=source.table.take(rows)).write(tmp_path / name)
    (tmp_path / "chosen.txt").write_text("\n".join(np.delete(source.table.id, slice(None, None, 3))))
    tests = {"chr": "2,X"} if model == "each" else {"sets": study_options["sets"], "extract": tmp_path / "chosen.txt"}
    found = assert_as_from_the_store(fits / model, tmp_path, str(tmp_path / "?.bed"), min_maf=0.02, **tests)
    assert "X" in found.chromosome


def test_it_reads_once_resumes_and_notices_changed_files(source, fits, tmp_path, monkeypatch):
    file, out, reads = source.write(tmp_path / "study"), tmp_path / "out", []
    expected, genotypes, scan_part = (
        scan(fits / "all", tmp_path / "whole", file, chr="1,2"),
        PlinkSource.genotypes,
        scanning._scan_part,
    )
    monkeypatch.setattr(
        PlinkSource, "genotypes", lambda self, *ends: reads.extend(range(*ends)) or genotypes(self, *ends)
    )
    monkeypatch.setattr(scanning, "_scan_part", lambda job, part: scan_part(job, part) if part != 1 else 1 / 0)
    with pytest.raises(ZeroDivisionError):
        scan(fits / "all", out, file, stream=True, chr="1,2")
    monkeypatch.setattr(scanning, "_scan_part", scan_part)
    assert reads
    xr.testing.assert_equal(scan(None, out), expected)
    assert sorted(reads) == list(range(750))
    os.utime(file, (1, 1))
    with pytest.raises(bcmap.InputError, match="holds another analysis"):
        scan(None, out)
    monkeypatch.setattr(scanning, "_scan_part", lambda *task: scan_part(*task) or os.utime(file, (2, 2)))
    with pytest.raises(bcmap.InputError, match=r"study\.bed: the genotypes changed during the scan"):
        scan(None, out, overwrite=True)
    assert not (out / "variants.tsv.gz").exists()
    monkeypatch.setattr(scanning, "_scan_part", scan_part)
    xr.testing.assert_equal(scan(None, out), expected)
    assert len(list((out / "streamed").iterdir())) == 1


def test_from_a_bucket_in_ranges_then_report_and_export(source, fits, tmp_path, bucket, proxy, cli):
    source.write(tmp_path / "study")
    for file in tmp_path.glob("study.*"):
        (locate(bucket) / file.name).write(file.read_bytes())
    out = shutil.copytree(fits / "all", tmp_path / "out")
    assert "--stream needs the files" in cli("scan", "--out", out, "--stream").err
    proxy.requests.clear()
    outcome = cli("scan", "--out", out, "--genotypes", f"{bucket}/study.bed", "--stream", "--chr", 2, "--threads", 1)
    assert outcome.status == 0, outcome.err
    ranges = [
        headers["Range"] for method, target, headers in proxy.requests if method == "GET" and target.endswith(".bed")
    ]
    ends = np.array([one.removeprefix("bytes=").split("-") for one in ranges], int)
    assert np.sum(np.diff(ends[ends[:, 0] > 0]) + 1) == 375 * 336 // 4  # The rows of chromosome 2.
    assert ends[ends[:, 0] == 0].max() < 4096  # The header.
    (locate(bucket) / "study.bed").delete()
    assert cli("export", "--out", out, "--genome-assembly", "GRCh38").status == 0
    assert (out / "report.html").exists()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(commands, "report_command", lambda _: None)
        scan(fits / "all", tmp_path / "store", tmp_path / "study.bed", chr="2")
    assert content(out / "variants.tsv.gz") == content(tmp_path / "store" / "variants.tsv.gz")
