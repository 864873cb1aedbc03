"""PLINK 2 filesets that pgenlib wrote, and `.pvar` files as people save them."""

import gzip
import pickle
import shutil
import struct
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pgenlib
import pyarrow as pa
import pytest
from bed_reader import to_bed
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from bcmap_storage.errors import InputError
from bcmap_storage.genotypes import calls
from bcmap_storage.locations import locate
from bcmap_storage.sources.detect import open_source
from bcmap_storage.sources.pgen import variants as pgen_variants
from tests.support.buckets import bucket, s3_server  # noqa: F401
from tests.support.genotype_files import counts_of, rows_of, write_companions, write_pgen
from tests.support.studies import random_counts

PVAR = "#CHROM\tPOS\tID\tREF\tALT\nchr09\t2000000\t.\tG\tA\nX\t5\trs1\tC\tCT,T\n1\t0\trs1\tG\t.\n"
BIM = "chr09 . 0 2000000 A G\nX rs1 0.5 5 CT,T C\n1 rs1 0 0 . G\n"
ROWS = [
    ("9", 2_000_000, ".", "A", "G"),
    ("X", 5, "rs1", "CT", "C"),
    ("X", 5, "rs1", "T", "C"),
    ("1", 0, "rs1", ".", "G"),
]
ZSTD = pa.compress(PVAR.encode(), "zstd", asbytes=True)
FORMS = {
    "plain": (".pvar", PVAR),
    "VCF": (
        ".pvar",
        '##fileformat=VCFv4.2\n##INFO=<ID=A,Description="b c">\n'
        + PVAR.replace("\n", "\t\tPASS\tA=b c\n").replace("\t\tPASS\tA=b c", "\tQUAL\tFILTER\tINFO", 1),
    ),
    "spaces": (".pvar", PVAR.replace("\t", "  ")),
    "Windows": (".pvar", ("\n" + PVAR).replace("\n", "\r\n").encode("utf-16")),
    "from R": (".pvar", PVAR.replace("#CHROM", '"CHROM"').replace("rs1", '"rs1"').replace("2000000", "2e+06")),
    "zstd": (".pvar.zst", ZSTD),
    "zstd frames": (".pvar.zst", b"".join(pa.compress(x.encode(), "zstd", asbytes=True) for x in (PVAR[:9], PVAR[9:]))),
    "gzip": (".pvar.gz", gzip.compress(PVAR.encode())),
    "bim": (".bim", BIM),
    "bim without distances": (".pvar", "chr09 . 2000000 A G\nX rs1 5 CT,T C\n1 rs1 0 . G\n"),
}
BAD = {
    "short": (PVAR[: PVAR.index("1\t0")], r"a\.pvar: 2 variants, but .*a\.pgen holds 3"),
    "empty": ("", "0 variants"),
    "ragged": (PVAR.replace("\trs1\tC", "\tC"), "line 3: 4 fields where the lines before it have 5"),
    "empty field": (PVAR.replace("\trs1\tC", "\t\tC"), "line 3: a field is empty"),
    "position": (PVAR.replace("\t5\t", "\t5.5\t"), "line 3: the position '5.5'"),
    "no ALT": (PVAR.replace("ALT", "A1"), "line 1: the heading needs one ALT column"),
    "lost heading": (PVAR.split("\n", 1)[1], "line 1: the heading .* is missing"),
    "many alleles": (PVAR.replace("CT,T", "A," * 254 + "T"), "line 3: .* limit of 254"),
    "cut zstd": (ZSTD[:-4], r"a\.pvar: cannot read"),
}


def with_pvar(folder, suffix, content):
    path = write_pgen(folder / "a.pgen", random_counts(3, 4))
    (folder / "a.pvar").unlink()
    (folder / f"a{suffix}").write_bytes(content.encode() if isinstance(content, str) else content)
    return open_source([path])


@pytest.mark.parametrize("encoding", ["packed", "dosage"])
@pytest.mark.parametrize("n_samples", [1, 5, 600])
def test_reads_what_pgenlib_writes(tmp_path, encoding, n_samples):
    counts = random_counts(30, n_samples, encoding=encoding)
    source = open_source([write_pgen(tmp_path / "a.pgen", counts, dosages=encoding == "dosage")])
    assert source.encoding == encoding
    assert_array_equal(source.genotypes(4, 29), calls.from_float(counts[4:29], encoding))


@pytest.mark.parametrize(("last", "encoding"), [(1.0, "packed"), (0.25, "dosage")])
def test_one_dosage_in_the_last_block_decides_the_encoding(tmp_path, last, encoding):
    counts = np.zeros((65_540, 2))
    counts[-1] = last
    source = open_source([write_pgen(tmp_path / "a.pgen", counts, dosages=True)])
    assert source.encoding == encoding
    assert_array_equal(counts_of(source, 65_530), counts[65_530:])


def multiallelic(path, sizes, n=40, dosages=False):
    rng, expected = np.random.default_rng(0), []
    with pgenlib.PgenWriter(bytes(path), n, len(sizes), allele_ct_limit=max(sizes), dosage_present=dosages) as writer:
        for size in sizes:
            if dosages and size == 2:
                expected.append(rng.integers(0, 9, n) / 4)
                writer.append_dosages(expected[-1])
                continue
            alleles = np.sort(rng.integers(0, size, (n, 2), np.int32))
            alleles[rng.random(n) < 0.1] = -9
            writer.append_alleles(alleles.ravel(), allele_ct=size)
            expected += [np.where(alleles[:, 0] < 0, np.nan, (alleles == alt).sum(axis=1)) for alt in range(1, size)]
    write_companions(path, n, [",".join("ACTN"[: size - 1]) for size in sizes])
    return np.array(expected)


def test_split_sites_in_any_order_from_threads_and_copies(tmp_path, monkeypatch):
    monkeypatch.setattr(pgen_variants, "_BLOCK_SITES", 2)
    expected = multiallelic(tmp_path / "a.pgen", [3, 2, 5, 4, 2, 2, 3])
    source = open_source([tmp_path / "a"])
    rows, copy = rows_of(source), pickle.loads(pickle.dumps(source))
    assert "".join(row[3] for row in rows) == "ACAACTNACTAAAC"

    def check(span):
        assert_array_equal(counts_of(copy, *span), expected[slice(*span)])
        assert rows_of(copy, *span) == rows[slice(*span)]

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(check, [(start, stop) for stop in range(len(expected), 0, -1) for start in range(stop)]))


def test_dosages_beside_split_sites_and_at_them(tmp_path, caplog):
    expected = multiallelic(tmp_path / "a.pgen", [3, 2, 4], dosages=True)
    assert_array_equal(counts_of(open_source([tmp_path / "a"])), expected)
    write_companions(tmp_path / "a.pgen", 40, ["A,C", "A,C", "A,C,T"])
    found = counts_of(open_source([tmp_path / "a"]))
    assert_array_equal(np.delete(found, 3, axis=0), expected)
    assert np.nanmax(found[3]) == 0
    assert "such as variant 2, have one dosage for all" in caplog.text


@pytest.mark.parametrize("suffix", [".pgen", ".bed"])
@pytest.mark.parametrize("n_samples", [1, 37])
def test_plink_1s_layout_beside_a_pvar(tmp_path, suffix, n_samples):
    counts = random_counts(5, n_samples)
    to_bed(tmp_path / "b.bed", counts.T)
    write_companions(tmp_path / "a.pgen", n_samples, ["A"] * 5)
    path = (tmp_path / "b.bed").rename(tmp_path / f"a{suffix}")
    assert_array_equal(open_source([path]).genotypes(1, 5), calls.from_float(counts[1:], "packed"))
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(InputError, match="cut short"):
        counts_of(open_source([path]))


def test_a_pvar_that_lacks_alleles(tmp_path):
    multiallelic(tmp_path / "a.pgen", [2, 3])
    write_companions(tmp_path / "a.pgen", 40, ["A,C", "A"])
    with pytest.raises(InputError, match="variant 2 has one ALT allele"):
        counts_of(open_source([tmp_path / "a"]))


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_pvar(tmp_path, form):
    assert rows_of(with_pvar(tmp_path, *FORMS[form])) == ROWS


@pytest.mark.parametrize("fault", BAD)
def test_bad_pvar_files_are_named(tmp_path, fault):
    content, message = BAD[fault]
    with pytest.raises(InputError, match=message):
        rows_of(with_pvar(tmp_path, ".pvar", content))


ALLELES = st.text("ACGT*<>", min_size=1, max_size=4)
SITES = st.tuples(st.integers(0, 2**40), st.text("rs1:é.#", min_size=1), ALLELES, st.lists(ALLELES, min_size=1))


@given(st.lists(SITES, min_size=1, max_size=5), st.permutations(range(5)), st.sampled_from(["\t", " ", " \t"]))
def test_any_pvar_is_read_back(tmp_path_factory, sites, order, gap):
    table = [("#CHROM", "POS", "ID", "REF", "ALT")]
    table += [("2", str(position), name, ref, ",".join(alts)) for position, name, ref, alts in sites]
    path = tmp_path_factory.getbasetemp() / "any.pvar"
    path.write_text("".join(gap.join(row[i] for i in order) + "\n" for row in table))
    expected = [("2", position, name, alt, ref) for position, name, ref, alts in sites for alt in alts]
    assert rows_of(pgen_variants.Pvar(locate(path)), 0, len(expected)) == expected


@given(
    st.integers(0, len(PVAR)), st.integers(0, 8), st.binary(max_size=4) | st.sampled_from([b"\t", b"\n", b'"', b"#"])
)
def test_no_edit_of_a_pvar_crashes(tmp_path_factory, at, length, inserted):
    path = tmp_path_factory.getbasetemp() / "edited.pvar"
    path.write_bytes(PVAR.encode()[:at] + inserted + PVAR.encode()[at + length :])
    with suppress(InputError):
        assert pgen_variants.Pvar(locate(path)).n_sites <= 4


@settings(max_examples=300)
@given(st.integers(22, len(PVAR)), st.integers(0, 3), st.text('\t\n ",.-0A#é\x1c', max_size=3))
def test_plain_lines_are_read_as_any_others(tmp_path_factory, at, length, inserted):
    (path := tmp_path_factory.getbasetemp() / "plain.pvar").write_text(PVAR[:at] + inserted + PVAR[at + length :])

    def outcome():
        try:
            return rows_of(table := pgen_variants.Pvar(locate(path)), 0, table._first_rows[-1])
        except InputError as error:
            return str(error)

    quickly = outcome()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pgen_variants, "plain_sites", lambda *_: None)
        assert outcome() == quickly


def test_every_cut_is_refused_and_no_changed_byte_crashes(tmp_path):
    path = write_pgen(tmp_path / "a.pgen", random_counts(4, 6, encoding="dosage"), dosages=True)
    whole = path.read_bytes()
    for at in range(len(whole)):
        path.write_bytes(whole[:at])
        with pytest.raises(InputError, match=r"a\.pgen"):
            counts_of(open_source([path]))
        for flip in (1, 16, 255):
            path.write_bytes(whole[:at] + bytes([whole[at] ^ flip]) + whole[at + 1 :])
            with suppress(InputError):
                assert not (counts_of(open_source([path])) > 2).any()


def test_a_psam_of_another_length(tmp_path):
    write_companions(write_pgen(tmp_path / "a.pgen", random_counts(3, 4)), 3, "AAA")
    with pytest.raises(InputError, match=r"a\.psam: 3 samples, but .*a\.pgen holds 4"):
        open_source([tmp_path / "a"])


def every_kind_of_call(n, rng):
    """Hard calls that pgenlib stores in each of its ways: whole, as one bit, as lists, and against the row before."""
    rows = [rng.integers(0, 4, n)]
    for usual in ([0], [2], [3], [0, 1], [0, 2], [0, 3], [1, 2], [1, 3], [2, 3], [0, 1, 2]):
        rows.append(np.where(rng.random(n) < rng.choice([0, 0.002, 0.04]), rng.integers(0, 4, n), rng.choice(usual, n)))
        for like in (rows[-1], np.array([2, 1, 0, 3])[rows[-1]])[: rng.integers(3)]:
            rows.append(np.where(rng.random(n) < 0.01, rng.integers(0, 4, n), like))
    return np.where(np.array(rows) == 3, np.nan, rows)


def by_pgenlib(path, n):
    with pgenlib.PgenReader(bytes(path)) as reader:
        rows = np.empty((reader.get_variant_ct(), n))
        for site, row in enumerate(rows):
            reader.read_dosages(site, row)
    return np.where(rows < 0, np.nan, rows)


@settings(max_examples=40)
@given(
    n=st.integers(1, 700) | st.sampled_from([256, 257, 65_536, 65_537]),
    track=st.sampled_from(["calls", "phase", "some phase", "dosages"]),
    seed=st.integers(0, 999),
)
def test_every_kind_of_record_from_any_start(tmp_path_factory, n, track, seed):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("pgen") / "a.pgen"
    counts = every_kind_of_call(n, rng)
    if "phase" in track:
        with pgenlib.PgenWriter(bytes(path), n, len(counts), hardcall_phase_present=True) as writer:
            for row in counts:
                alleles = np.where(np.isnan(row)[:, None], -9, row[:, None] > [1, 0]).astype(np.int32)
                writer.append_partially_phased(alleles.ravel(), rng.random(n) < (1 if track == "phase" else 0.5))
        write_companions(path, n, ["A"] * len(counts))
    else:
        blurred = rng.random(counts.shape) < rng.choice([0, 0.01, 0.4, 1], (len(counts), 1)) * (track == "dosages")
        counts[blurred] = rng.integers(0, 32769, blurred.sum()) / 16384
        write_pgen(path, counts, dosages=track == "dosages")
    source, start = open_source([path]), rng.integers(len(counts))
    assert_array_equal(by_pgenlib(path, n), counts)
    assert_array_equal(source.genotypes(0, len(counts)), calls.from_float(counts, source.encoding))
    assert_array_equal(counts_of(source, start), counts[start:])


@settings(max_examples=25)
@given(st.sampled_from([3, 4, 5, 6, 7, 17, 18, 19, 255]), st.integers(1, 900), st.sampled_from([0.005, 0.1, 1]))
def test_sites_of_any_number_of_alleles(tmp_path_factory, size, n, share):
    rng, path = np.random.default_rng(n), tmp_path_factory.mktemp("pgen") / "a.pgen"
    alleles = np.where(rng.random((2, n, 2)) < share, rng.integers(0, size, (2, n, 2)), rng.integers(0, 2, (2, n, 2)))
    with pgenlib.PgenWriter(bytes(path), n, 2, allele_ct_limit=size, hardcall_phase_present=True) as writer:
        writer.append_alleles(np.sort(alleles[0]).astype(np.int32).ravel(), False, size)
        writer.append_alleles(alleles[1].astype(np.int32).ravel(), True, size)
    write_companions(path, n, [",".join("A" * alt for alt in range(1, size))] * 2)
    expected = [(site == alt).sum(axis=1) for site in alleles for alt in range(1, size)]
    assert_array_equal(counts_of(open_source([path])), expected)


@pytest.mark.parametrize("mode", [2, 3, 4])
def test_records_of_one_size(tmp_path, mode):
    counts, path = random_counts(5, 7, encoding="packed" if mode == 2 else "dosage"), tmp_path / "a.pgen"
    tracks = calls.from_float(np.rint(counts), "packed"), calls.from_float(counts, "dosage"), np.zeros((5, 7), "i2")
    records = np.hstack([track.view(np.uint8) for track in tracks[: mode - 1]])
    path.write_bytes(b"\x6c\x1b" + struct.pack("<BIIB", mode, 5, 7, 0x40) + records.tobytes())
    write_companions(path, 7, "AAAAA")
    assert_array_equal(counts_of(open_source([path])), counts)


@pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not installed")
def test_phased_dosages_from_plink2(tmp_path):
    rng, n = np.random.default_rng(0), 300
    lines = ["##fileformat=VCFv4.3", '##FORMAT=<ID=HDS,Number=.,Type=Float,Description="">']
    lines.append("\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *(f"s{i}" for i in range(n))]))
    for site, share in enumerate([0, 0.01, 0.05, 0.3, 1] * 2, 1):
        pairs = np.where(rng.random((n, 1)) < share, rng.random((n, 2)), rng.random((n, 2)) < 0.3)
        cells = [f"{a:.0f}{'|' if site > 5 or i % 2 else '/'}{b:.0f}:{a:.3f},{b:.3f}" for i, (a, b) in enumerate(pairs)]
        lines.append("\t".join([f"1\t{site}\t.\tA\tG\t.\t.\t.\tGT:HDS", *cells]))
    (tmp_path / "a.vcf").write_text("\n".join(lines) + "\n")
    flags = ["--vcf", "a.vcf", "dosage=HDS", "--out", "a", "--threads", "1", "--memory", "640"]
    subprocess.run(["plink2", *flags], cwd=tmp_path, check=True, capture_output=True)
    source = open_source([tmp_path / "a.pgen"])
    assert (source.header.block(0)[0] & 0xF0 > 0x90).any()
    assert_array_equal(counts_of(source), by_pgenlib(tmp_path / "a.pgen", n))


@given(st.integers(0, 999))
def test_changed_bytes_in_any_kind_of_record_crash_nothing(tmp_path_factory, seed):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("pgen") / "a.pgen"
    multiallelic(path, [3, 5, 2, 4], 90) if seed % 2 else write_pgen(path, every_kind_of_call(300, rng))
    data = np.fromfile(path, np.uint8)
    data[rng.integers(12, len(data), 3)] = rng.integers(0, 256, 3)
    data.tofile(path)
    with suppress(InputError):
        assert not (counts_of(open_source([path])) > 2).any()


def test_a_file_in_a_bucket_is_read_in_place(tmp_path, bucket):
    counts = every_kind_of_call(300, np.random.default_rng(0))
    for path in write_pgen(tmp_path / "a.pgen", counts).parent.glob("a.*"):
        locate(f"{bucket}/{path.name}").write(path.read_bytes())
    assert_array_equal(counts_of(pickle.loads(pickle.dumps(open_source([f"{bucket}/a.pgen"]))), 5), counts[5:])
