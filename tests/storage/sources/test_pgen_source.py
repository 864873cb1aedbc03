"""PLINK 2 filesets that pgenlib wrote, and `.pvar` files as people save them."""

import gzip
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pgenlib
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from bcmap_storage.errors import InputError
from bcmap_storage.genotypes import calls
from bcmap_storage.locations import locate
from bcmap_storage.sources.detect import open_source
from bcmap_storage.sources.pgen import source as pgen
from bcmap_storage.sources.pgen import variants as pgen_variants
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
def test_reads_what_pgenlib_writes(tmp_path, monkeypatch, encoding, n_samples):
    monkeypatch.setattr(pgen, "_CALLS_AT_ONCE", 2000)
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


def test_dosages_may_be_beside_split_sites_but_not_at_them(tmp_path):
    expected = multiallelic(tmp_path / "a.pgen", [3, 2, 4], dosages=True)
    assert_array_equal(counts_of(open_source([tmp_path / "a"])), expected)
    write_companions(tmp_path / "a.pgen", 40, ["A,C", "A,C", "A,C,T"])
    with pytest.raises(InputError, match="variant 2: it has dosages and several ALT"):
        counts_of(open_source([tmp_path / "a"]))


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


def test_without_pgenlib(tmp_path, monkeypatch):
    path = write_pgen(tmp_path / "a.pgen", random_counts(3, 4))
    monkeypatch.setitem(sys.modules, "pgenlib", None)
    with pytest.raises(InputError, match=r"pip install 'bcmap\[pgen\]'"):
        open_source([path])
