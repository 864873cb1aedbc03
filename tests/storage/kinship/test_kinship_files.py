"""Kinship matrices and lists of pairs: the right values from each format, and a clear refusal of faulty files."""

import gzip
import logging

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import io, sparse

from bcmap_storage.errors import InputError
from bcmap_storage.kinship import entries, read_kinship
from bcmap_storage.sources.base import Samples

TRIO = np.array([[1, 0, 0.5, 0], [0, 1, 0.5, 0], [0.5, 0.5, 1, 0], [0, 0, 0, 1]])
IDS = "F a/F b/F c/G d"
DIAGONAL = "a a 1/b b 1/c c 1/d d 1"
BANNER = "%%MatrixMarket matrix coordinate real"
MARKET_DIAGONAL = "1 1 1/2 2 1/3 3 1/4 4 1"


def samples(ids, families=None):
    ids = np.array(list(ids), object)
    return Samples(ids, ids if families is None else np.array(list(families), object), np.zeros(len(ids), np.int8))


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def triangle(matrix, dtype="<f4"):
    return np.asarray(matrix)[np.tril_indices(len(matrix))].astype(dtype).tobytes()


def changed(row, column, value):
    matrix = TRIO.copy()
    matrix[row, column] = value
    return matrix


def grm(data):
    return {"k.grm.bin": data, "k.grm.id": IDS}


def market(text):
    return {"k.mtx": text, "k.mtx.sampleIDs.txt": "a/b/c/d"}


@pytest.fixture
def read(tmp_path):
    """Write files, with / for a line break, and read the first. Text alone is a list of pairs."""

    def read(files, people=None, analysed=None, name=None, **options):
        files = files if isinstance(files, dict) else {"k.txt": files}
        for file, data in files.items():
            (tmp_path / file).write_bytes(data if isinstance(data, bytes) else data.replace("/", "\n").encode() + b"\n")
        return read_kinship(tmp_path / (name or next(iter(files))), people or samples("abcd"), analysed, **options)

    return read


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**32), st.integers(2, 9), st.sampled_from([1, 0.5]), st.data())
def test_every_format_gives_the_analysed_part_in_order(tmp_path_factory, seed, n, scale, data):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("kinship")
    lower = np.tril(rng.integers(-8, 32, (n, n)) / 64 * (rng.random((n, n)) < 0.6), -1)
    matrix = lower + lower.T + np.diag(rng.integers(60, 70, n) / 64)
    written, order = matrix * scale, rng.permutation(n)
    analysed = np.array(data.draw(st.lists(st.integers(0, n - 1), min_size=1, unique=True)))
    cells = [pair[:: rng.choice([1, -1])] for pair in rng.permutation(np.argwhere(np.tril(matrix)))]
    for name in ("k.grm.id", "k.id"):
        (folder / name).write_text("".join(f"F\ts{k}\n" for k in range(n)))
    (folder / "k.grm.bin").write_bytes(triangle(written))
    (folder / "k.grm.sp").write_text("".join(f"{i}\t{j}\t{written[i, j]}\n" for i, j in cells))
    (folder / "k.csv").write_text("".join(f"s{i},s{j},{written[i, j]}\n" for i, j in cells))

    def check(name):
        found = read_kinship(folder / name, samples(f"s{k}" for k in order), analysed)
        assert found.dtype == np.float64
        np.testing.assert_array_equal(dense(found), matrix[np.ix_(order[analysed], order[analysed])])

    for name in ("k.grm.bin", "k.grm.sp", "k.csv"):
        check(name)
    for layout in (np.asarray, sparse.coo_array):
        for symmetry in ("general", "symmetric"):
            io.mmwrite(folder / "k.mtx", layout(written), symmetry=symmetry)
            check("k.mtx")


@pytest.mark.parametrize(
    "files",
    [
        grm(triangle(TRIO)),
        grm(triangle(TRIO)) | {"k.grm.id": "#FID\tIID/" + IDS},
        grm(triangle(TRIO)) | {"k.grm.id": "#IID SID/a 1/b 1/c 1/d 1"},
        grm(triangle(TRIO)) | {"k.grm.id": "sample_id mate/a b/b a/c d/d c"},
        {"k.grm.sp.gz": gzip.compress(b"0 0 1\n1 1 1\n2 0 .5\n2e+00 1 .5\n2 2 1\n3 3 1\n"), "k.grm.id": IDS},
        market(f"{BANNER} symmetric/% made by hand/4 4 6/{MARKET_DIAGONAL}/1 3 .5/3 2 .5"),
        {"k.txt": f"{BANNER} symmetric/4 4 6/{MARKET_DIAGONAL}/3 1 .5/3 2 .5", "k.txt.ids": IDS},
        f"IID1 IID2 A/{DIAGONAL}/a c 0.5/c a 0.5/b c 5e-1/a b 0",
        f"# a comment//{DIAGONAL}/a c 0.5/b c 0.5/x x 1/x a NA".replace(" ", "\t"),
        f'"id 1" "id 2" "value"/{DIAGONAL}/"a" "c" 0,5/b c 0,5'.replace('" "', '";"').replace(" ", ";"),
        f"{DIAGONAL}/a c 0.5/b c 0.5".replace("/", "\r\n").encode("utf-16"),
        {"k.kin0": "#FID1 IID1 FID2 IID2 NSNP HETHET IBS0 KINSHIP/F c F a 9 .1 0 0.25/F c F b 9 .1 0 0.25"},
        {"k.KIN0": "#IID1 IID2 KINSHIP/c a 0.25/c b 0.25"},
        "value,id1,id2,note/1,a,a/1,b,b/1,c,c/1,d,d/.5,a,c,father/.5,b,c,mother",
        {"rel.dat": "ID1 ID2 HetHet IBS0 Kinship/c a .1 0 0.25/c b .1 0 0.25"},
        {
            "k.kin0": "FID1 ID1 FID2 ID2 N_SNP HetHet IBS0 Kinship/G b F c 9 .1 0 0.25",
            "k.kin": "FID ID1 ID2 N_SNP Z0 Phi HetHet IBS0 Kinship Error/F a c 9 1 0.125 .1 0 0.25 1",
        },
    ],
)
def test_sound_files_are_read_without_warnings(read, caplog, files):
    np.testing.assert_array_equal(dense(read(files)), TRIO)
    assert not caplog.text


@pytest.mark.parametrize(
    ("files", "warning"),
    [
        (grm(triangle(TRIO / 2)), "the diagonal is near 0.5"),
        (f"{DIAGONAL}/a c .5/b c .5/a c .5", "line 7: the value 0.5 of 'a' with 'c' is listed twice"),
        (f"{DIAGONAL}/a c .50002/b c .5/c a .49998", "differ by up to 4e-05, and are averaged"),
        ("a a 1/a c .5/b c .5", "3 analysed samples have no diagonal entry"),
        ("a c .5/b c .5", "taken as relationships, because pairs near 0.5"),
        ("a c .5/b c .5/x y .98", "0.98 is too large for a kinship coefficient"),
        ("a c .25/b c .25", "taken as kinship coefficients and doubled"),
        (market(f"{BANNER} general/4 4 6/{MARKET_DIAGONAL}/3 1 .5/3 2 .5"), "entries are mirrored"),
        ({"k.kin0": "#IID1 IID2 KINSHIP/a c .25/b c .25/a b -.2/a d .044"}, "2 below 0.0442"),
        ({"k.kin0": "#IID1 IID2 KINSHIP/a c .25/b c .25/D x .25"}, "'d' in the genotypes and 'D'"),
    ],
)
def test_repairs_are_reported(read, caplog, files, warning):
    np.testing.assert_allclose(dense(read(files)), TRIO, atol=1e-12)
    assert any(warning in text for *source, text in caplog.record_tuples if source == ["bcmap.storage", 30])


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (grm(triangle(TRIO)[:-4]), "36 bytes, but .* 4 samples .* has 40. It is cut short"),
        (grm(triangle(TRIO, "<f8")), "double precision"),
        (grm(triangle(changed(2, 1, np.nan))), "nan of 'c' with 'b' is not a finite number"),
        (grm(triangle(changed(1, 1, 0))), "0 of 'b' with itself must be positive"),
        (grm(triangle(changed(2, 0, -9))), "-9 of 'c' with 'a' is impossible"),
        (grm(triangle(TRIO * 0.3)), "diagonal is 0.3, .* --kinship-scale"),
        (grm(triangle(TRIO)) | {"k.grm.id": "F a/F b/F c/F e"}, "1 of the 4 .* not listed: 'd'.* --remove"),
        (grm(triangle(TRIO)) | {"k.grm.id": "F a/F b/F a/F d"}, "line 3: 'F a' is listed a second time"),
        (grm(triangle(TRIO)) | {"k.grm.id": "1/2/3/4"}, "no ID matches a genotyped sample"),
        ({"k.grm.bin": triangle(TRIO)}, "k.grm.id: cannot read"),
        ({"k.grm.sp": MARKET_DIAGONAL, "k.grm.id": IDS}, "line 4: the index '4' .* counts from 0"),
        ({"k.grm.sp": "0 0 1/1 1 1/2 0 .5", "k.grm.id": IDS}, "no diagonal entry for index 2, 'c'"),
        ({"k.mtx": f"{BANNER} symmetric/4 4 0"}, "k.mtx.sampleIDs.txt"),
        (market("4 4 0"), "has no banner"),
        (market("%%MatrixMarket matrix coordinate pattern symmetric/4 4 0"), "'matrix coordinate pattern symmetric'"),
        (market(f"{BANNER} symmetric/5 5 4/{MARKET_DIAGONAL}"), "line 2: the matrix is 5 x 5, but .* lists 4"),
        (market(f"{BANNER} symmetric/4 4 5/{MARKET_DIAGONAL}"), "4 entries of the 5"),
        (market(f"{BANNER} symmetric/4 4 3/{MARKET_DIAGONAL}"), "line 6: more than the 3"),
        (market(f"{BANNER} symmetric/4 4 1/0 0 1"), "line 3: the index '0' .* counts from 1"),
        (market(f"{BANNER} general/4 4 7/{MARKET_DIAGONAL}/3 1 .5/1 3 .5/3 2 .5"), "line 9: .* 0 in the other"),
        (f"{DIAGONAL}/a c .5/c a .25", "line 6: the value 0.25 of 'c' with 'a' .* 0.5 on line 5. .* not symmetric"),
        (f"{DIAGONAL}/a c .5/a c .25", "listed twice"),
        (f"{DIAGONAL}/a c inf", "line 5: the value inf .* not a finite number"),
        (f"{DIAGONAL}/a c 50", "line 5: the value 50 .* impossible"),
        (f"a c 0.5x/{DIAGONAL}", "line 1: the value '0.5x' is not a number"),
        (f"{DIAGONAL}/a c", "line 5: 2 fields"),
        ("F a c 0.5", "line 1: 4 fields .* known by their names"),
        ("a a 1/b b 1/a b .5", "2 of the 4 analysed samples are not listed"),
        ("a b .5/c d .25", "could be relationships or kinship coefficients. Give --kinship-scale"),
        ("a b .25/a c .25/b c .25", "could be relationships or kinship coefficients"),
        ("id1 id2 value", "no pairs"),
        ({"k.kin0": "a b .25"}, "line 1: expected a header"),
        ({"k.kin0": "#IID1 IID2 KINSHIP/a b nan"}, "line 2: .* not a finite number"),
        ({"k.kin0": "#IID1 IID2 KINSHIP/a a .5"}, "line 2: 'a' is paired with itself"),
        ({"k.kin0": "IID1,IID2,KINSHIP/a,,.25"}, "line 2: an ID is empty"),
        ({"k.kin0": "#IID1 IID2 KINSHIP/x y .25"}, "no ID matches"),
        ({"k.kin0": "ID1 ID2 Kinship/a b .2", "k.kin": "ID1 ID2 Kinship/b a .3"}, "1 pairs in common"),
    ],
)
def test_faulty_files_are_refused(read, files, message):
    with pytest.raises(InputError, match=message):
        read(files)


@pytest.mark.parametrize(("scale", "expected"), [("relationship", 0.25), ("kinship", 0.5)])
def test_a_declared_scale_settles_a_list_without_diagonal(read, caplog, scale, expected):
    caplog.set_level(logging.INFO)
    found = read("a b .25", scale=scale)
    assert (found[0, 1], found[1, 0], found.diagonal().tolist(), found.nnz) == (expected, expected, [1] * 4, 6)
    assert "2 of the 4 analysed samples are not listed, and count as unrelated" in caplog.text


@pytest.mark.parametrize("name", ["k", "k.grm", "k.grm.id"])
def test_a_prefix_names_the_only_matrix(read, name):
    assert isinstance(read(grm(triangle(TRIO)), name=name), np.ndarray)
    with pytest.raises(InputError, match="Name one of them"):
        read({"k.grm.sp": ""}, name=name)


def test_faults_of_samples_that_are_not_analysed_do_no_harm(read):
    assert read(grm(triangle(changed(1, slice(None), np.nan))), analysed=np.array([2, 0]))[0, 1] == 0.5


def test_repeated_ids_need_their_families(read):
    people = samples("1212", "AABB")
    king = {"k.kin0": "FID1 ID1 FID2 ID2 Kinship/B 1 B 2 .25"}
    assert read(king, people, np.array([0, 1])).nnz == 2
    assert read(king, people)[2, 3] == 0.5
    with pytest.raises(InputError, match="'1' belongs to 2 genotyped samples"):
        read("1 2 .5", people, np.array([0, 1]))


def test_king_without_its_kin_file_is_noticed(read, caplog):
    read({"k.kin0": "FID1 ID1 FID2 ID2 Kinship/F a G d .25"}, samples("abcd", "FFFG"))
    assert "3 analysed samples share a family ID" in caplog.text


def test_memory_is_asked_for_before_it_is_taken(read, monkeypatch):
    def refuse(size, purpose, alternative):
        raise MemoryError(size)

    with pytest.raises(MemoryError, match=str(3 * 8 * 4 * 4)):
        read(grm(triangle(TRIO * np.nan)), require=refuse)
    assert sparse.issparse(read(DIAGONAL, require=refuse))
    monkeypatch.setattr(entries, "_CHECK_EVERY", 2)
    with pytest.raises(MemoryError):
        read(f"{DIAGONAL}/never read", require=refuse)
