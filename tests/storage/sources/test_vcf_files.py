"""VCF and BCF as files: damage, ranges, and the work that an import does."""

import gc
import gzip
import pickle
import sys
import tempfile
from contextlib import suppress

import numpy as np
import pytest
from distributed import Client, LocalCluster
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import bcmap
from bcmap.runtime.budget import Budget
from bcmap.runtime.executor import Executor
from bcmap_storage.errors import InputError
from bcmap_storage.locations import locate
from bcmap_storage.sources.joined import JoinedSource
from bcmap_storage.sources.vcf import records as vcf_records
from bcmap_storage.sources.vcf import source as vcf
from bcmap_storage.sources.vcf import stream as vcf_bytes
from bcmap_storage.sources.vcf import survey as vcf_survey
from bcmap_storage.store import shards
from bcmap_storage.store.append import Addition, append
from bcmap_storage.store.reader import Store
from bcmap_storage.store.writer import import_genotypes
from tests.support.buckets import bucket, s3_server  # noqa: F401
from tests.support.studies import SERIAL, MemorySource, random_counts
from tests.support.vcf_files import FORMS, bgzip, counts_of, line, lines_of, opened, stored_counts, text_of, write

COUNTS = random_counts(1500, 21)
LINES = lines_of(COUNTS)
TEXT = text_of(LINES)
THREADS = Executor(3, Budget(4 << 30))


@pytest.fixture
def parsed(monkeypatch):
    """Makes every unit of work small, and lists the records that are read."""
    monkeypatch.setattr(shards, "CHUNK_VARIANTS", {"packed": 64, "dosage": 64})
    monkeypatch.setattr(shards, "_MAX_SHARD_VARIANTS", 128)
    monkeypatch.setattr(vcf_bytes, "_PIECE_BYTES", 1000)
    monkeypatch.setattr(vcf_bytes, "_REQUEST_BYTES", 3000)
    monkeypatch.setattr(vcf, "_HELD_BYTES", 4000)
    records, checked = [], vcf_records._checked
    monkeypatch.setattr(vcf_records, "_checked", lambda record: records.append(record) or checked(record))
    return records


@pytest.mark.parametrize("form", FORMS)
def test_an_import_reads_each_record_twice_and_a_rerun_none(tmp_path, parsed, form):
    path, root = write(tmp_path / "a", TEXT, form), locate(tmp_path / "store")
    store = import_genotypes(opened(path), root, THREADS)
    assert_array_equal(stored_counts(store), COUNTS)
    assert store.variants.take(np.arange(1500)).id.tolist() == [f"v{i}" for i in range(1500)]
    assert len(parsed) == 2 * 1500
    import_genotypes(opened(path), root, THREADS)
    assert len(parsed) == 2 * 1500


def test_gzip_is_inflated_a_fixed_number_of_times_and_leaves_no_copy(tmp_path, parsed, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    passes, inflated = [], vcf_bytes.Gzipped._inflated
    monkeypatch.setattr(vcf_bytes.Gzipped, "_inflated", lambda self: passes.append(1) or inflated(self))
    source = opened(write(tmp_path / "a", TEXT, "gzip"))
    import_genotypes(source, locate(tmp_path / "store"), THREADS)
    sent = pickle.dumps(source)
    assert_array_equal(counts_of(pickle.loads(sent)), COUNTS)
    assert len(passes) == 3  # The header, the survey and the copy.
    del source
    gc.collect()
    assert not list(tmp_path.glob("bcmap-*"))
    elsewhere = pickle.loads(sent)
    for _ in range(2):
        assert_array_equal(counts_of(elsewhere), COUNTS)
    assert len(passes) == 4


def test_a_resumed_import_parses_only_what_is_left(tmp_path, parsed):
    path, root = write(tmp_path / "a", TEXT, "gzip"), tmp_path / "store"
    import_genotypes(opened(path), locate(root), SERIAL)
    for pattern in ("manifests/*.json", "batches/*/zarr.json", "batches/*/calls/c.7.0"):
        next(root.glob(pattern)).unlink()
    parsed.clear()
    assert_array_equal(stored_counts(import_genotypes(opened(path), locate(root), SERIAL)), COUNTS)
    assert len(parsed) == 1500 + 128


def test_joined_files_are_surveyed_once(tmp_path, parsed):
    paths = [write(tmp_path / form, text_of(LINES[500 * i :][:500]), form) for i, form in enumerate(FORMS[1:4])]
    source = JoinedSource([opened(path) for path in paths])
    assert not parsed
    assert_array_equal(stored_counts(import_genotypes(source, locate(tmp_path / "store"), THREADS)), COUNTS)
    assert len(parsed) < 2 * 1500 + 24 * vcf_survey.MARK_ROWS


def test_append_in_another_order(tmp_path, parsed, monkeypatch):
    sizes, read = [], vcf.VcfSource.genotypes
    monkeypatch.setattr(vcf.VcfSource, "genotypes", lambda self, a, b: sizes.append(b - a) or read(self, a, b))
    store = MemorySource.of(COUNTS).stored(tmp_path / "store")
    lines = np.random.default_rng(0).permutation(LINES).tolist()
    source = opened(write(tmp_path / "a", text_of(lines, [f"new{i}" for i in range(21)]), "gzip"))
    assert_array_equal(stored_counts(append(store.root, Addition(source), THREADS)), np.hstack([COUNTS, COUNTS]))
    assert sum(sizes) <= (1 + vcf.GAP_ROWS) * 1500
    assert len(parsed) <= 1500 + sum(sizes) + len(sizes) * vcf_survey.MARK_ROWS


def test_worker_processes(tmp_path):
    paths = [write(tmp_path / f"{i}.vcf.gz", text_of(LINES[750 * i :][:750]), FORMS[1 + i]) for i in range(2)]
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster):
        bcmap.import_genotypes(paths, store=tmp_path / "store")
    assert_array_equal(stored_counts(Store.open(locate(tmp_path / "store"))), COUNTS)


@pytest.mark.parametrize("form", ["vcf", "gzip", "bcf"])
def test_a_file_in_a_bucket(tmp_path, bucket, form):
    locate(f"{bucket}/a").write(write(tmp_path / "a", TEXT, form).read_bytes())
    assert_array_equal(counts_of(opened(f"{bucket}/a")), COUNTS)


def test_untidy_text(tmp_path, capfd):
    lines = [
        line("0/1:x 1/1", "GT:ODD", contig="un declared"),
        "",
        line("3:0/0 4:0/1", "DP:GT").replace("\t.\tD", "\t=;\tD"),
    ]
    text = b"\xef\xbb\xbf" + text_of([*lines, ""], ["007", "é 1"], ["##fileformat=VCFv4.0", "##broken=<"])
    source = opened(write(tmp_path / "a", text.replace(b"\n", b"\r\n")))
    assert_array_equal(counts_of(source), [[1, 2], [0, 1]])
    assert source.samples.id.tolist() == source.samples.family_id.tolist() == ["007", "é 1"]
    assert not source.samples.sex.any()
    assert not capfd.readouterr().err


GOOD = line("0/0 0/1")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "neither BCF 2 nor VCF"),
        (TEXT.decode().encode("utf-16"), "neither BCF 2 nor VCF"),
        (TEXT[:60], "line 2: the header is cut short"),
        (TEXT.replace(b"\n", b"\r"), "bare carriage returns"),
        (TEXT.replace(b"\t", b" "), "line 9: the header must end with #CHROM"),
        (text_of([], []), "no samples"),
        (text_of([], ["a"]), "no variants"),
        (text_of([GOOD], ["a", "a"]), "samples 1 and 2 are both named 'a'"),
        (text_of([GOOD], ["a", ""]), "sample 2 has no name"),
        (text_of([line("1 2", "DP")]), "no record has GT, DS or GP"),
        (text_of([GOOD, GOOD])[:-3], "line 11: the file is cut short"),
        (text_of([GOOD]) * 2, "line 11: a header line among the records"),
        (text_of([GOOD, line("0/0")]), "line 11 .*10 columns between tabs, where the header has 11"),
        (text_of([GOOD, line("0/0 0/0 0/0")]), "line 11 .*12 columns"),
        (text_of([GOOD, "1\t5"]), "line 11: 2 columns"),
        (text_of([GOOD, line("0/0 0/x")]), "line 11 .*sample 's1' has '0/x' for GT"),
        (text_of([GOOD, line(["", "0/0"])]), "line 11 .*sample 's0' has '' for GT"),
        (text_of([GOOD, line(["0/0", ""])]), "line 11 .*sample 's1' has '' for GT"),
        (text_of([GOOD, line("0/0 0/1:4")]), "line 11 .*sample 's1' has 2 values where FORMAT has 1"),
        (text_of([GOOD, line("0/0:0 0/1:one", "GT:DS")]), "line 11 .*sample 's1' has 'one' for DS"),
        (text_of([GOOD, line("0/0 0\0/1")]), "line 11 .*zero byte"),
        (text_of([GOOD, line("0/0 0/1", position="1e5")]), "line 11: the position '1e5'"),
        (text_of([GOOD, line("0/0 0/1", alt="G,")]), "line 11: CHROM, REF or an ALT allele is empty"),
        (text_of([line("0/0 0/1", alt=",".join("G" * 1001))]), "1,001 ALT alleles; the limit is 1,000"),
        (text_of([line("0/0 0/1", "GT" + ":A" * 255)]), "256 keys; the limit is 255"),
        (gzip.compress(TEXT)[:-20], "gzip data are damaged or cut short"),
        (bgzip(TEXT)[:-28], "lacks the block that ends every bgzip file"),
        (bgzip(TEXT)[:5000] + bgzip(b""), r"block at byte [\d,]+ is damaged"),
        (bgzip(TEXT)[:5000] + b"??" + bgzip(TEXT)[5002:], r"block at byte [\d,]+ is damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files(tmp_path, capfd, content, message):
    with pytest.raises(InputError, match=f"bad.vcf.*{message}"):
        counts_of(opened(write(tmp_path / "bad.vcf", content)))
    assert not capfd.readouterr().err


def test_a_line_above_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(vcf_records, "_MAX_RECORD_BYTES", 50)
    with pytest.raises(InputError, match="line 10: the line is longer than the limit of 50 bytes"):
        counts_of(opened(write(tmp_path / "a", TEXT)))


def test_a_cut_bcf_record(tmp_path):
    path = write(tmp_path / "a", TEXT, "plain bcf")
    path.write_bytes(bgzip(path.read_bytes()[:-5]))
    with pytest.raises(InputError, match="record 1,500: the file is cut short"):
        counts_of(opened(path))


def test_a_file_that_changes(tmp_path):
    source = opened(write(tmp_path / "a", TEXT))
    assert source.n_variants == 1500
    write(tmp_path / "a", text_of(LINES[1:]))
    with pytest.raises(InputError, match="changed while it was being read"):
        source.genotypes(0, 1)


@settings(max_examples=150)
@given(st.sampled_from(["vcf", "plain bcf"]), st.lists(st.tuples(st.integers(1, 260), st.integers(0, 255)), max_size=3))
def test_damage_gives_an_input_error_or_valid_counts(tmp_path_factory, form, changes):
    lines = [line("0/1:1:0,1,0 1:.:0,1", "GT:DS:GP"), line("0/2:4 1/1:5", "GT:DP", alt="G,T"), GOOD]
    path = write(tmp_path_factory.mktemp("vcf") / "a", text_of(lines), form)
    data = bytearray(path.read_bytes())
    for place, value in changes:
        data[-place] = value
    with suppress(InputError):
        assert not (np.abs(counts_of(opened(write(path, bytes(data)))) - 1) > 1).any()


def test_without_the_library(tmp_path, monkeypatch):
    path = write(tmp_path / "a", TEXT)
    monkeypatch.setitem(sys.modules, "cyvcf2", None)
    with pytest.raises(InputError, match=r"bcmap\[vcf\]"):
        opened(path)
