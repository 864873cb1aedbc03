"""VCF Zarr stores."""

import logging
import pickle
import shutil

import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from bcmap_storage.errors import InputError
from bcmap_storage.locations import locate
from bcmap_storage.sources.base import SourceOptions
from bcmap_storage.sources.detect import open_source
from bcmap_storage.sources.vcf_zarr import source as vcf_zarr
from bcmap_storage.store import shards
from bcmap_storage.store.writer import import_genotypes
from tests.support.buckets import bucket, s3_server  # noqa: F401
from tests.support.studies import SERIAL
from tests.support.vcf_files import counts_of, stored_counts, write_vcz

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.UnstableSpecificationWarning")

MISSING, FILL = np.array([0x7F800001, 0x7F800002], np.uint32).view(np.float32)
GT = np.array([[[0, 1], [1, -2], [-1, 1]], [[1, 2], [2, 2], [-1, -2]], [[0, 0], [0, -2], [-1, -1]]], np.int8)
ALLELES = [["A", "G", ""], ["C", "T", "*"], ["A", ".", ""]]
EXPECTED = [[1, 2, nan], [1, 0, nan], [1, 2, nan], [0, 0, nan]]


def opened(path, field="auto"):
    return vcf_zarr.open_vcf_zarr(locate(path), SourceOptions(field))


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("text", [str, "S", "U"])
def test_calls_sites_and_samples(tmp_path, caplog, version, text):
    caplog.set_level(logging.INFO)
    sites = {"contig_id": ["chr09", "chrX"], "variant_contig": [0, 0, 1], "variant_id": ["rs1", ".", ""]}
    sites |= {"filter_id": ["PASS", "low"], "variant_filter": [[True, False], [False, True], [False, False]]}
    arrays = {"call_genotype": GT, "variant_allele": ALLELES, "sample_id": ["007", "é", "c"]}
    path = write_vcz(tmp_path / "a", version=version, text=text, **arrays, **sites)
    assert vcf_zarr.is_vcf_zarr(locate(path))
    assert not vcf_zarr.is_vcf_zarr(locate(tmp_path))
    source = opened(path)
    assert_array_equal(counts_of(source), EXPECTED)
    assert_array_equal(counts_of(pickle.loads(pickle.dumps(source))), EXPECTED)
    variants = source.variants(1, 4)
    assert (source.encoding, source.samples.id.tolist()) == ("packed", ["007", "é", "c"])
    assert (variants.contig.tolist(), variants.position.tolist()) == (["9", "9", "X"], [200, 200, 300])
    assert (variants.id.tolist(), variants.effect_allele.tolist()) == (["."] * 3, ["T", "*", "."])
    assert variants.other_allele.tolist() == ["C", "C", "A"]
    assert "1 did not pass FILTER" in caplog.text


def test_dosages_and_probabilities_with_fill_and_missing_values(tmp_path):
    ds = np.array([[[0.9, FILL], [0.8, FILL], [MISSING, FILL]], [[0.9, 1.1], [MISSING] * 2, [MISSING] * 2]], "f4")
    gp = np.full((2, 3, 6), FILL)
    gp[0, 0, :3], gp[0, 1, :2], gp[0, 2, :3], gp[1, 0] = [0, 0.7, 0.3], [0.1, 0.9], [0.5, 0.5, 0], [0, 0, 0, 0, 1, 0]
    path = write_vcz(tmp_path / "a", call_genotype=GT[:2], call_DS=ds, call_GP=gp, variant_allele=ALLELES[:2])
    assert_allclose(counts_of(opened(path)), [[0.9, 1.6, 0.5], [0.9, 0, nan], [1.1, 2, nan]], atol=1e-4)
    assert_allclose(counts_of(opened(path, "GP")), [[1.3, 1.8, 0.5], [1, 0, nan], [1, 2, nan]], atol=1e-4)
    assert_array_equal(counts_of(opened(path, "GT")), EXPECTED[:3])
    assert len({opened(path, field).fingerprint for field in ("auto", "GP", "GT")}) == 3


def test_the_layout_of_sgkit(tmp_path):
    arrays = {"call_dosage": [[0.5, -1.0, nan]], "call_dosage_mask": [[False, True, True]]}
    path = write_vcz(tmp_path / "a", version=2, text="S", contig_id=None, variant_id=None, **arrays)
    zarr.open_group(path).attrs["contigs"] = ["chr2"]
    assert_array_equal(counts_of(opened(path)), [[0.5, nan, nan]])
    variants = opened(path).variants(0, 1)
    assert (variants.contig[0], variants.id[0]) == ("2", ".")


@pytest.mark.parametrize(("version", "chunk"), [(2, "0.1.0"), (3, "c/0/1/0")])
def test_absent_and_damaged_chunks(tmp_path, caplog, version, chunk):
    arrays = {"version": version, "call_genotype": GT, "variant_allele": ALLELES}
    file = write_vcz(tmp_path / "a", **arrays) / "call_genotype" / chunk
    before = opened(tmp_path / "a").fingerprint
    file.write_bytes(file.read_bytes()[:-4])
    assert opened(tmp_path / "a").fingerprint != before
    with pytest.raises(InputError, match="call_genotype, rows 1 to 3: damaged"):
        counts_of(opened(tmp_path / "a"))
    file.unlink()
    with pytest.raises(InputError, match=f"{chunk}: the chunk is absent"):
        counts_of(opened(tmp_path / "a"))
    (write_vcz(tmp_path / "a", fills={"call_genotype": -1}, **arrays) / "call_genotype" / chunk).unlink()
    assert_array_equal(counts_of(opened(tmp_path / "a")), EXPECTED)
    assert "absent, so its values are missing" in caplog.text


def test_only_the_first_contig_may_lack_its_chunks(tmp_path):
    arrays = {"call_genotype": np.ones((3, 1, 2), "i1"), "contig_id": ["1", "2"], "variant_contig": [0, 1, 1]}
    path = write_vcz(tmp_path / "a", chunks=(1, 1), empty_chunks=False, **arrays)
    assert opened(path).variants(0, 3).contig.tolist() == ["1", "2", "2"]
    (path / "variant_contig/c/2").unlink()
    with pytest.raises(InputError, match="variant_contig/c/2: the chunk is absent"):
        counts_of(opened(path))


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"sample_id": None}, "sample_id: this array, which a VCF Zarr store must have, is absent"),
        ({"sample_id": ["a", "b", "a"]}, "samples 1 and 3 are both named 'a'"),
        ({"sample_id": ["a", "b"]}, "call_genotype: its shape .* does not fit"),
        ({"variant_id": ["a"]}, "variant_id: its shape .* does not fit 3 variants"),
        ({"variant_contig": [0, 0, 1]}, "variant 3: its contig is not in contig_id"),
        ({"variant_allele": [["A", "G"]] * 3}, r"variant 2 \(chr1:200\): sample 's0': GT names an allele beyond"),
        ({"call_genotype": np.zeros((3, 3, 4), "i1")}, "more than two alleles"),
        ({"call_genotype": None, "call_DP": GT, "call_X": GT}, "no record has GT, DS or GP"),
    ],
)
def test_bad_stores(tmp_path, arrays, message):
    path = write_vcz(tmp_path / "a", **{"call_X": GT, "call_genotype": GT, "variant_allele": ALLELES} | arrays)
    with pytest.raises(InputError, match=message):
        counts_of(opened(path))


def test_an_import_decodes_each_band_once(tmp_path, monkeypatch):
    monkeypatch.setattr(shards, "CHUNK_VARIANTS", {"packed": 16})
    monkeypatch.setattr(shards, "_MAX_SHARD_VARIANTS", 16)
    monkeypatch.setattr(vcf_zarr, "_BAND_RECORDS", 1)
    bands, decode = [], vcf_zarr.VcfZarrSource._decode
    monkeypatch.setattr(vcf_zarr.VcfZarrSource, "_decode", lambda self, band: bands.append(band) or decode(self, band))
    gt = np.random.default_rng(0).integers(0, 2, (300, 9, 2), np.int8)
    source = opened(write_vcz(tmp_path / "a", chunks=(50, 5), call_genotype=gt))
    assert_array_equal(stored_counts(import_genotypes(source, locate(tmp_path / "store"), SERIAL)), gt.sum(axis=2))
    assert len(bands) == 6


def test_a_store_in_a_bucket(tmp_path, bucket):
    path = write_vcz(tmp_path / "a", version=2, call_genotype=GT, variant_allele=ALLELES, empty_chunks=False)
    for file in filter(lambda file: file.is_file(), path.rglob("*")):
        locate(f"{bucket}/a/{file.relative_to(path)}").write(file.read_bytes())
    shutil.rmtree(path)
    assert_array_equal(counts_of(opened(f"{bucket}/a")), EXPECTED)


@settings(max_examples=20)
@given(st.integers(1, 7), st.integers(1, 14), st.integers(2, 4), st.integers(2, 6), st.integers(0, 999))
def test_any_chunking_round_trips(tmp_path_factory, m, n, rows, columns, seed):
    rng = np.random.default_rng(seed)
    n_alts = rng.integers(1, 4, m)
    gt = rng.integers(-1, n_alts[:, None, None] + 1, (m, n, 2)).astype(np.int8)
    alleles = [[*"ACGT"[: 1 + count], *[""] * (3 - count)] for count in n_alts]
    expected = [
        np.where((calls < 0).any(axis=1), nan, (calls == alt + 1).sum(axis=1))
        for calls, count in zip(gt, n_alts, strict=True)
        for alt in range(count)
    ]
    path = write_vcz(tmp_path_factory.mktemp("vcz"), chunks=(rows, columns), call_genotype=gt, variant_allele=alleles)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(vcf_zarr, "_BAND_RECORDS", 1)
        patch.setattr(vcf_zarr, "_TILE_CALLS", 1)
        source = opened(path)
    assert_array_equal(counts_of(source), expected)
    start = int(rng.integers(len(expected)))
    assert_array_equal(source.genotypes(start, len(expected)), source.genotypes(0, len(expected))[start:])
    alts = [alt for row in alleles for alt in row[1:] if alt]
    assert source.variants(start, len(expected)).effect_allele.tolist() == alts[start:]


@pytest.mark.parametrize(("version", "folder"), [(2, "."), (3, "a.vcz")])
def test_a_zipped_store(tmp_path, version, folder):
    store = write_vcz(tmp_path / "in" / "a.vcz", version=version, call_genotype=GT, variant_allele=ALLELES)
    shutil.make_archive(tmp_path / "a.vcz", "zip", store if folder == "." else store.parent, folder)
    for name in ("a.vcz.zip", "*.zip", "a"):
        assert_array_equal(counts_of(pickle.loads(pickle.dumps(open_source([tmp_path / name])))), EXPECTED)
    (tmp_path / "a.vcz.zip").write_bytes((tmp_path / "a.vcz.zip").read_bytes()[:-30])
    with pytest.raises(InputError, match="zip archive is damaged or cut short"):
        open_source([tmp_path / "a.vcz.zip"])


@pytest.mark.parametrize(("version", "chunk"), [(2, "1.0.0"), (3, "c/1/0/0")])
def test_chunks_that_bio2zarr_leaves_out_are_told_from_lost_ones(tmp_path, caplog, version, chunk):
    gt = np.zeros((40, 45, 2), np.int8)
    gt[:20, 3, 0], gt[20:, :, 0] = 1, 1
    path = write_vcz(tmp_path / "a", version=version, chunks=(20, 40), empty_chunks=False, call_genotype=gt)
    zarr.open_group(path).attrs["source"] = "bio2zarr-0.2.1"
    assert_array_equal(counts_of(opened(path)), gt.sum(axis=2))
    assert "bio2zarr leaves out one with only REF" in caplog.text
    (path / "call_genotype" / chunk).unlink()
    with pytest.raises(InputError, match=f"{chunk}: the chunk is absent, and the other samples have too many"):
        counts_of(opened(path))
