"""BGEN files, against the `bgen` library and plain expected counts."""

import pickle
import sqlite3
import struct
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from itertools import combinations_with_replacement

import numpy as np
import pytest
from bgen import BgenReader
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bcmap_storage.errors import InputError
from bcmap_storage.locations import locate
from bcmap_storage.sources.base import SourceOptions
from bcmap_storage.sources.bgen import dosages as bgen_dosages
from bcmap_storage.sources.bgen import index as bgen_index
from bcmap_storage.sources.bgen.usual import decode_usual
from bcmap_storage.sources.detect import open_source
from tests.support.genotype_files import columns_of, counts_of, rows_of, write_bgen, write_records
from tests.support.studies import random_counts

ROUNDING = 0.51 / 16384
SAMPLE = "ID_1 ID_2 missing sex\n0 0 0 D\nF1 a 0 1\nF1 b 0 2\nF2 007 0 NA\n"


def random_record(rng, ploidy, n_alleles, phased, bits):
    """Probabilities that the bit depth holds exactly, and each allele's expected count on the scale 0 to 2."""
    one, rows, expected = 2**bits - 1, [], np.zeros((n_alleles, len(ploidy)))
    for sample, copies in enumerate(ploidy):
        genotypes = combinations_with_replacement(range(n_alleles), 1 if phased else copies)
        genotypes, row = sorted(genotypes, key=lambda alleles: alleles[::-1]), []
        for _ in range(copies if phased else 1):
            chances = np.diff([0, *np.sort(rng.integers(0, one + 1, len(genotypes) - 1)), one]) / one
            row += chances.tolist()
            for alleles, chance in zip(genotypes, chances, strict=True):
                np.add.at(expected[:, sample], list(alleles), 2 * chance / copies)
        rows.append(row)
    table = np.array([row + [np.nan] * (max(map(len, rows)) - len(row)) for row in rows])
    missing = rng.random(len(ploidy)) < 0.2
    table[missing], expected[:, missing] = np.nan, np.nan
    record = {"alleles": list("ACGTN"[:n_alleles]), "genotypes": table, "phased": phased, "bit_depth": bits}
    return record | {"ploidy": np.array(ploidy, np.uint8)}, expected[:1] if n_alleles == 2 else expected[1:]


@settings(max_examples=200)
@given(
    ploidy=st.lists(st.sampled_from([1, 2]), min_size=1, max_size=9) | st.just([2] * 7),
    sites=st.lists(
        st.tuples(st.integers(2, 5), st.booleans(), st.integers(1, 32) | st.sampled_from([8, 16])),
        min_size=1,
        max_size=4,
    ),
    compression=st.sampled_from([None, "zlib", "zstd"]),
)
def test_any_ploidy_phase_depth_and_number_of_alleles(tmp_path_factory, ploidy, sites, compression):
    rng, path = np.random.default_rng(len(sites)), tmp_path_factory.mktemp("bgen") / "a.bgen"
    records, expected = zip(*(random_record(rng, ploidy, *site) for site in sites), strict=True)
    write_records(path, len(ploidy), records, samples=[f"s{i}" for i in range(len(ploidy))], compression=compression)
    assert_allclose(counts_of(open_source([path])), np.concatenate(expected), atol=ROUNDING, rtol=0)


@pytest.mark.parametrize(("layout", "compression"), [(1, None), (1, "zlib"), (2, "zlib")])
def test_dosages_are_the_librarys(tmp_path, layout, compression):
    chances = np.random.default_rng(0).dirichlet([1, 1, 1], (5, 3))
    chances[2, 1] = np.nan
    records = [{"genotypes": table} for table in chances]
    path = write_records(tmp_path / "a.bgen", 3, records, samples=list("abc"), layout=layout, compression=compression)
    with BgenReader(path) as reader:
        expected = [variant.probabilities @ [2, 1, 0] for variant in reader]
    assert_allclose(counts_of(open_source([path])), expected, atol=1.5e-4)


@pytest.mark.parametrize("phased", [False, True])
@pytest.mark.parametrize("bits", [8, 16])
def test_usual_records_are_decoded_as_any_others(phased, bits):
    """Every pair of 8 bits. Unphased ones may sum to one step over 1, and no more."""
    rng, one = np.random.default_rng(0), 2**bits - 1
    pairs = np.arange(1 << 16, dtype="<u2").view("u1") if bits == 8 else rng.integers(0, one + 1, 1 << 17).astype("<u2")
    pairs = np.append(pairs, np.array([one, 1, one, 2, one, one], pairs.dtype)).reshape(-1, 2)
    sound = phased | (pairs.sum(axis=1) <= one + 1)

    def decoded(pairs):
        flags, out = np.where(rng.random(len(pairs)) < 0.01, 0x82, 2), np.empty((1, len(pairs)), np.uint16)
        block = struct.pack("<IHBB", len(pairs), 2, 2, 2) + bytes([*flags, phased, bits]) + pairs.tobytes()
        return decode_usual(block, out), out, block

    accepted, out, block = decoded(pairs[sound])
    assert accepted
    assert_array_equal(out, bgen_dosages._layout_2(block, out.shape[1], 2)[0])
    assert not any(decoded(pair[None])[0] for pair in pairs[~sound][-50:])


@given(st.lists(st.text("rs1. é", max_size=4) | st.sampled_from(["A" * 70, "C" * 256]), min_size=5, max_size=5))
def test_names_of_any_length(tmp_path_factory, names):
    record = dict(zip(["varid", "rsid", "chrom"], names, strict=False)) | {
        "alleles": names[3:],
        "genotypes": np.eye(1, 3),
    }
    path = write_records(tmp_path_factory.mktemp("bgen") / "a.bgen", 1, [record], samples=["a"])
    other_id, rsid, _, first, second = (name.strip() or "." for name in names)
    assert rows_of(open_source([path]))[0][1:] == (100, other_id if rsid == "." else rsid, first, second)


def test_names_and_effect_alleles(tmp_path):
    one = {"genotypes": np.array([[1.0, 0, 0]])}
    records = [
        one | {"varid": "1:5", "rsid": "rs1", "chrom": "09", "pos": 5},
        one | {"varid": "x", "rsid": ".", "chrom": "chrX", "pos": 2**32 - 1},
        one | {"rsid": "", "chrom": "", "pos": 0},
        {"rsid": "rs1", "alleles": ["C", "T", "CAA"], "genotypes": np.eye(6)[4:5]},
    ]
    source = open_source([write_records(tmp_path / "a.bgen", 1, records, samples=["a"])])
    assert rows_of(source) == [
        ("9", 5, "rs1", "A", "G"),
        ("X", 2**32 - 1, "x", "A", "G"),
        ("0", 0, ".", "A", "G"),
        ("1", 400, "rs1", "T", "C"),
        ("1", 400, "rs1", "CAA", "C"),
    ]
    assert counts_of(source).ravel().tolist() == [2, 2, 2, 1, 1]


@pytest.mark.parametrize("index", [False, True])
def test_ranges_in_any_order_from_threads_and_copies(tmp_path, monkeypatch, index):
    monkeypatch.setattr(bgen_index, "_MARK_EVERY", 3)
    if index:
        monkeypatch.delattr(bgen_index, "_scanned")
    rng = np.random.default_rng(1)
    records, expected = zip(*(random_record(rng, [2] * 3, 2 + i % 4, False, 8) for i in range(10)), strict=True)
    source = open_source([write_records(tmp_path / "a.bgen", 3, records, samples=list("abc"), index=index)])
    expected, rows, copy = np.concatenate(expected), rows_of(source), pickle.loads(pickle.dumps(source))

    def check(span):
        assert_allclose(counts_of(copy, *span), expected[slice(*span)], atol=ROUNDING, rtol=0)
        assert rows_of(copy, *span) == rows[slice(*span)]

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(check, [(start, stop) for stop in range(len(expected), 0, -1) for start in range(stop)]))


def test_opening_reads_no_variants(tmp_path, monkeypatch):
    monkeypatch.delattr(bgen_index, "read_record")
    paths = [write_bgen(tmp_path / f"{name}.bgen", random_counts(4, 3)) for name in "ab"]
    assert open_source(paths).samples.id.tolist() == ["s0", "s1", "s2"]


@pytest.mark.parametrize("change", ["DELETE FROM Variant WHERE position = 200", "DROP TABLE Variant"])
def test_an_index_that_does_not_fit_is_set_aside(tmp_path, caplog, change):
    path = write_bgen(tmp_path / "a.bgen", counts := random_counts(4, 3), index=True)
    with closing(sqlite3.connect(f"{path}.bgi", isolation_level=None)) as database:
        database.execute(change)
    assert_array_equal(counts_of(open_source([path])), counts)
    assert "a.bgen.bgi is not used" in caplog.text


def test_an_index_with_other_alleles_is_refused(tmp_path):
    path = write_bgen(tmp_path / "a.bgen", random_counts(4, 3), index=True)
    with closing(sqlite3.connect(f"{path}.bgi", isolation_level=None)) as database:
        database.execute("UPDATE Variant SET number_of_alleles = 3 WHERE position = 200")
    with pytest.raises(InputError, match=r"\.bgi belongs to another file"):
        rows_of(open_source([path]))


def with_samples(folder, embedded, text=None, name="a.sample"):
    path = write_bgen(folder / "a.bgen", random_counts(2, 3), samples=embedded)
    if text is not None:
        (folder / name).write_text(text)
    return open_source([path], SourceOptions(sample_file=None if name == "a.sample" else locate(folder / name)))


@pytest.mark.parametrize("name", ["a.sample", "other.txt"])
@pytest.mark.parametrize(
    "embedded", [None, ["a", "b", "007"], ["F1_a", "F1_b", "F2_007"], [f"(anonymous_sample_{i})" for i in range(3)]]
)
def test_a_sample_file_that_agrees(tmp_path, caplog, embedded, name):
    samples = with_samples(tmp_path, embedded, SAMPLE, name).samples
    assert columns_of(samples) == [["a", "b", "007"], ["F1", "F1", "F2"], [1, 2, 0]]
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize(
    ("embedded", "ids"),
    [(["1_1", "a_b_a_b", "3_3"], ["1", "a_b", "3"]), (["1_1", "F_a", "3_3"], ["1_1", "F_a", "3_3"])],
)
def test_embedded_ids_are_halved_only_if_all_are_doubled(tmp_path, embedded, ids):
    assert with_samples(tmp_path, embedded).samples.id.tolist() == ids


@pytest.mark.parametrize(
    ("embedded", "text", "name", "message"),
    [
        (None, None, "a.sample", "does not name its samples.*--sample-file"),
        (None, None, "absent", "absent: cannot read"),
        (None, SAMPLE + "F3 d 0 1\n", "a.sample", r"4 samples, but .*a\.bgen holds 3"),
        (["a", "007", "b"], SAMPLE, "chosen", "sample 2 is 'b' here and '007' there. The order differs"),
        (["x", "y", "z"], SAMPLE, "a.sample", "new names, in their order, pass it as --sample-file"),
    ],
)
def test_samples_that_cannot_be_named(tmp_path, embedded, text, name, message):
    with pytest.raises(InputError, match=message):
        with_samples(tmp_path, embedded, text, name)


def test_a_chosen_file_renames_with_a_warning_and_is_part_of_the_fingerprint(tmp_path, caplog):
    source = with_samples(tmp_path, ["x", "y", "z"], SAMPLE, "chosen")
    assert source.samples.id.tolist() == ["a", "b", "007"]
    assert "names of --sample-file are used" in caplog.text
    assert open_source([tmp_path / "a.bgen"]).fingerprint != source.fingerprint


def test_negative_ids_keep_their_places(tmp_path, caplog):
    caplog.set_level("INFO")
    source = with_samples(tmp_path, ["a", "b", "007"], SAMPLE.replace("F1 b", "-1 -1"))
    assert source.samples.id.tolist() == ["a", "-1", "007"]
    assert "1 samples have negative IDs" in caplog.text


def read_all(path):
    source = open_source([path])
    return rows_of(source), counts_of(source)


@pytest.mark.parametrize("compression", [None, "zlib", "zstd"])
def test_every_cut_is_refused_and_no_changed_byte_crashes(tmp_path, compression):
    path = write_bgen(tmp_path / "a.bgen", random_counts(2, 5), compression=compression)
    whole, (_, counts) = path.read_bytes(), read_all(path)
    for at in range(len(whole)):
        path.write_bytes(whole[:at])
        with pytest.raises(InputError, match=r"a\.bgen"):
            read_all(path)
        for flip in (1, 2, 128, 255):
            path.write_bytes(whole[:at] + bytes([whole[at] ^ flip]) + whole[at + 1 :])
            with suppress(InputError):
                _, found = read_all(path)
                assert not (found > 2).any()
                if compression == "zlib":  # The only kind with a checksum.
                    assert_array_equal(found, counts)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data + data, "bytes follow the 2 variants"),
        (lambda data: data[:-3], r"variant 2 of 2 \(byte \d+\): the file ends here"),
        (lambda data: data[:-2] + b"\xc0\xc0", "variant 2 of 2 .*sample 3 sum to more than one"),
        (lambda data: data[:-9] + b"\3" + data[-8:], "sample 3 has ploidy 3, over the limit of 2"),
    ],
)
def test_faults_are_placed(tmp_path, change, message):
    path = write_bgen(tmp_path / "a.bgen", random_counts(2, 3, missing=0), compression=None)
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(InputError, match=message):
        read_all(path)
