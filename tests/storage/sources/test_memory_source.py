"""Genotypes in numpy, pandas and xarray containers."""

import pickle

import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from bcmap_storage.errors import InputError
from bcmap_storage.genotypes import calls
from bcmap_storage.locations import locate
from bcmap_storage.sources.base import SourceOptions
from bcmap_storage.sources.memory import source as memory
from bcmap_storage.sources.memory.layouts import open_memory
from bcmap_storage.sources.vcf_zarr.source import open_vcf_zarr
from tests.support.studies import random_counts

COUNTS = np.array([[0, 1, 2], [2, nan, 0], [1, 1, 0], [0, 0, nan], [2, 0, 1]])
IDS, SNPS = ["007", "b", "c", "d", "e"], ["rs1", "rs2", "rs3"]
FRAME = pd.DataFrame(COUNTS, IDS, SNPS)
PLINK_STYLE = xr.DataArray(
    COUNTS,
    dims=("sample", "variant"),
    coords={"sample": IDS, "variant": ["variant0", "variant1", "variant2"]}
    | {"fid": ("sample", list("ffggh")), "iid": ("sample", IDS), "gender": ("sample", list("12012"))}
    | {"snp": ("variant", SNPS), "chrom": ("variant", ["chr1", "02", "X"]), "pos": ("variant", [5, 6, 7])}
    | {"a0": ("variant", list("AAC")), "a1": ("variant", list("GTT"))},
)


def opened(data, field="auto"):
    return open_memory(data, SourceOptions(field))


def counts_of(source):
    return calls.to_float(source.genotypes(0, source.n_variants), len(source.samples))


def variants_of(source):
    return list(zip(*vars(source.variants(0, source.n_variants)).values(), strict=True))


def sgkit(genotype, alleles, **more):
    m, n, _ = np.shape(genotype)
    return xr.Dataset(
        {
            "call_genotype": (("variants", "samples", "ploidy"), np.array(genotype, np.int8)),
            "variant_allele": (("variants", "alleles"), np.array(alleles, "S")),
            "variant_contig": ("variants", np.ones(m, int)),
            "contig_id": ("contigs", ["chr1", "chr9"]),
            "variant_position": ("variants", 10 + np.arange(m)),
            "sample_id": ("samples", [f"s{i}" for i in range(n)]),
        }
        | {name: (("variants", "samples", f"of_{name}")[: np.ndim(one)], np.array(one)) for name, one in more.items()}
    )


FORMS = {
    "array": COUNTS,
    "float16": COUNTS.astype(np.float16),
    "bed-reader": np.asfortranarray(np.nan_to_num(COUNTS, nan=-127).astype(np.int8)),
    "masked": np.ma.masked_equal(np.nan_to_num(COUNTS, nan=9).astype(np.uint8), 9),
    "dask": dask.array.from_array(COUNTS, chunks=2),
    "frame": FRAME,
    "nullable": FRAME.astype("Int8"),
    "pandas-plink": PLINK_STYLE.chunk(2),
    "transposed": PLINK_STYLE.T,
    "dosage variable": xr.Dataset({"call_dosage": (("samples", "variants"), COUNTS)}),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(form):
    source = pickle.loads(pickle.dumps(opened(FORMS[form])))
    assert source.encoding == "packed"
    assert_array_equal(counts_of(source), COUNTS.T)


@settings(max_examples=40)
@given(st.integers(1, 20), st.integers(1, 9), st.integers(1, 60), st.sampled_from(["packed", "dosage"]), st.data())
def test_any_range_in_any_slabs(m, n, block, encoding, data):
    counts = random_counts(m, n, seed=block, missing=0.2, encoding=encoding)
    whole = opened(counts.T)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(memory, "_BLOCK_GENOTYPES", block)
        source = opened(dask.array.from_array(counts.T, chunks=7))
    start = data.draw(st.integers(0, m - 1))
    stop = data.draw(st.integers(start + 1, m))
    assert source.fingerprint == whole.fingerprint
    assert_array_equal(source.genotypes(start, stop), calls.from_float(counts[start:stop], source.encoding))
    assert_array_equal(counts_of(source), counts)


def test_lazy_arrays_are_read_in_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_BLOCK_GENOTYPES", 100)
    counts, sizes = random_counts(100, 10).T, []
    np.save(tmp_path / "counts.npy", counts)

    class Watched(np.memmap):
        def __getitem__(self, key):
            sizes.append(counts[key].size)
            return np.asarray(self)[key]

    mapped = np.load(tmp_path / "counts.npy", mmap_mode="r").view(Watched)
    for lazy in (mapped, xr.DataArray(dask.array.from_array(mapped, (10, 10)), dims=("samples", "variants"))):
        assert_array_equal(counts_of(opened(lazy)), counts.T)
        assert max(sizes) == 100


def test_labels(caplog):
    source = opened(PLINK_STYLE)
    assert variants_of(source) == [("1", 5, "rs1", "G", "A"), ("2", 6, "rs2", "T", "A"), ("X", 7, "rs3", "T", "C")]
    assert [one.tolist() for one in vars(source.samples).values()] == [IDS, list("ffggh"), [1, 2, 0, 1, 2]]
    levels = ["ID", "CHROM", "POS", "REF", "ALT"]
    columns = pd.MultiIndex.from_arrays(
        [PLINK_STYLE[name].values for name in ("snp", "chrom", "pos", "a0", "a1")], names=levels
    )
    assert variants_of(opened(FRAME.set_axis(columns, axis=1))) == variants_of(source)
    assert not caplog.records
    assert variants_of(opened(FRAME))[1] == ("1", 0, "rs2", ".", ".")
    assert "chromosome is 1; position is 0" in caplog.text
    assert variants_of(opened(COUNTS))[1] == ("1", 2, "1", ".", ".")
    assert opened(COUNTS).samples.id.tolist() == list("01234")
    assert opened(FRAME.set_axis([7.0, 1e5, 3, 4, 5])).samples.id[:2].tolist() == ["7", "100000"]


def test_the_fingerprint_follows_the_content():
    others = FRAME.replace(2, 1), FRAME.rename(index={"b": "B"}), FRAME.rename(columns={"rs1": "x"}), FRAME.fillna(0)
    assert len({opened(frame).fingerprint for frame in (FRAME, *others)}) == 5
    assert opened(FRAME.astype("Int8")).fingerprint == opened(FRAME).fingerprint


def test_calls_are_split_by_allele():
    genotype = [[[0, 1], [2, 2], [1, 2], [-1, 1]], [[1, -2], [0, -2], [-1, -2], [0, 1]], [[0, 0]] * 4]
    dataset = sgkit(genotype, [["A", "C", "T"], ["G", "GA", ""], ["C", "", ""]])
    for form in (dataset, dataset.assign(call_genotype_mask=dataset.call_genotype < 0).chunk(1)):
        source = opened(form)
        assert_array_equal(counts_of(source), [[1, 0, 1, nan], [0, 2, 1, nan], [2, 0, nan, 1], [0, 0, 0, 0]])
        assert_array_equal(source.genotypes(1, 3), source.genotypes(0, 4)[1:3])
    assert variants_of(source)[:3] == [("9", 10, ".", "C", "A"), ("9", 10, ".", "T", "A"), ("9", 11, ".", "GA", "G")]


def test_dosages_come_first_and_haploid_ones_are_doubled():
    probabilities = [[[0.25, 0.5, 0.25], [0.25, 0.75, nan], [nan, nan, nan]]]
    dataset = sgkit([[[0, 1], [1, -2], [0, 0]]], [["A", "C"]], call_DS=[[0.9, 0.8, nan]], call_GP=probabilities)
    assert opened(dataset).encoding == "dosage"
    for field, expected in (("auto", [0.9, 1.6, 0]), ("GP", [1, 1.5, 0]), ("GT", [1, 2, 0])):
        assert_allclose(counts_of(opened(dataset, field))[0], expected, atol=4e-5)
    assert_allclose(counts_of(opened(dataset.rename(call_DS="call_dosage")))[0], [0.9, 1.6, nan], atol=4e-5)


def test_a_dataset_reads_as_its_store_on_disk_does(tmp_path):
    rng = np.random.default_rng(0)
    dataset = sgkit(rng.integers(-1, 3, (9, 7, 2)), [["A", "C", "T"]] * 9)
    dataset = dataset.assign(variant_allele=dataset.variant_allele.astype(str))
    dataset.to_zarr(tmp_path, zarr_format=2, write_empty_chunks=True)
    on_disk, lazy = open_vcf_zarr(locate(tmp_path), SourceOptions()), opened(xr.open_zarr(tmp_path))
    assert_array_equal(counts_of(lazy), counts_of(on_disk))
    assert variants_of(lazy) == variants_of(on_disk)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (FRAME.fillna(-9), "sample 'b' has -9 at variant 'rs2'"),
        (FRAME.fillna(np.inf), "has inf"),
        (np.nan_to_num(COUNTS, nan=3), r"has 3 .*sample 1 and variant 1"),
        (COUNTS[0], r"shape \(samples, variants\)"),
        (COUNTS[:0], "0 samples"),
        (COUNTS.astype(str), "expected numbers"),
        ([0, 1], "not list"),
        (FRAME.assign(SEX=1), "column 'SEX'"),
        (FRAME.assign(note="x"), "column 'note'"),
        (FRAME.set_axis(["a", None, "c", "d", "e"]), "sample 1, counted from 0, has no ID"),
        (FRAME.rename(columns={"rs1": "a\tb"}), "holds a tab"),
        (xr.DataArray(COUNTS), "name its dimensions"),
        (PLINK_STYLE.assign_coords(pos=("variant", [1, 2.5, 3])), "position of variant 'rs2'"),
        (PLINK_STYLE.to_dataset(name="g"), "none of the variables"),
        (sgkit([[[0, 0], [0, 2]]], [["A", "C"]]), "variant 0 .* sample 's1': GT names an allele beyond"),
        (sgkit([[[0, 1, 1]]], [["A", "C"]]), "more than two alleles"),
        (sgkit([[[0, 1]]], [["A", "C", "T"]], call_dosage=[[1.0]]), "2 ALT alleles"),
        (sgkit([[[0, 1]]], [["A", "C"]]).drop_vars("contig_id"), "indexes of contig_id"),
    ],
)
def test_refusals(data, message):
    with pytest.raises(InputError, match=message):
        opened(data)
