"""Relationships from pedigrees, against textbook values and the recursive definition."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bcmap_storage.errors import InputError
from bcmap_storage.kinship import descent, read_kinship
from bcmap_storage.sources.base import Samples


def samples(ids, families=None):
    ids = np.array(list(ids), object)
    return Samples(ids, ids if families is None else np.array(list(families), object), np.zeros(len(ids), np.int8))


@pytest.fixture
def read(tmp_path):
    def read(rows, ids, families=None, **options):
        (tmp_path / "p.fam").write_text(rows.replace("/", "\n") + "\n")
        return read_kinship(tmp_path / "p.fam", samples(ids, families), **options).toarray()

    return read


def tabular(parents):
    """The definition, for parents listed before their children. The last row and column are the unknown parent's."""
    matrix = np.zeros((len(parents) + 1,) * 2)
    for person, (father, mother) in enumerate(parents):
        matrix[person, :person] = matrix[:person, person] = (matrix[father, :person] + matrix[mother, :person]) / 2
        matrix[person, person] = 1 + matrix[father, mother] / 2
    return matrix[:-1, :-1]


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.data())
def test_any_pedigree_in_any_order_matches_the_definition(tmp_path_factory, data):
    size = data.draw(st.integers(1, 14))
    parents = [data.draw(st.tuples(*[st.integers(-1, person - 1)] * 2)) for person in range(size)]
    wanted = data.draw(st.lists(st.integers(0, size - 1), min_size=1, unique=True))
    order = data.draw(st.permutations(range(size)))
    rows = [person for person in order if person in wanted or parents[person] != (-1, -1)]
    path = tmp_path_factory.mktemp("pedigree") / "p.fam"
    path.write_text("".join(f"F {k + 1} {parents[k][0] + 1} {parents[k][1] + 1} 0 -9\n" for k in rows))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(descent, "_BLOCK_ENTRIES", data.draw(st.sampled_from([1, 7, 1000])))
        found = read_kinship(path, samples(str(person + 1) for person in wanted))
    np.testing.assert_allclose(found.toarray(), tabular(parents)[np.ix_(wanted, wanted)], atol=1e-14)


def test_repeated_sibling_mating_gives_wrights_inbreeding(read):
    rows = "/".join(f"F {sex}{k + 1} m{k} f{k}" for k in range(5) for sex in "mf")
    found = read(rows, ["m1", "m2", "m3", "m4", "m5"])
    assert (found.diagonal() - 1).tolist() == [0, 0.25, 0.375, 0.5, 0.59375]


def test_ids_that_repeat_are_matched_within_families(read):
    found = read("A 1 0 0/A 2 1 0/B 1 0 0/B 2 0 0", "2112", "ABAB")
    assert found.tolist() == [[1, 0, 0.5, 0], [0, 1, 0, 0], [0.5, 0, 1, 0], [0, 0, 0, 1]]


@pytest.mark.parametrize(
    ("rows", "expected", "warning"),
    [
        ("a a x y/b b x y", 0.5, ""),
        ("0 a x y/0 b x z", 0.25, ""),
        ("a a x y/a b x y", 0.5, ""),
        ("FID IID PAT MAT/F a 0 0/F b a 0", 0.5, ""),
        ("F a x y/G b x y", 0, "named in 2 families"),
        ("F a 0 0/G b a 0", 0.5, "line 2: the parent 'a' is taken from another family"),
        ("F a NA NA/F b NA .", 0, "line 1: the parent 'NA' is read as unknown (4 in all)"),
        ("F a 000 0.00/F b 000 0.00", 0, "line 1: the parent '000' is read as unknown (4 in all)"),
        ("F 7 0 0/F a 7 0/F b 7.0 0", 0, "line 3: the parent '7.0' has no row and counts as another person than '7'"),
        ("F a 0 0 2/F b a 0 1", 0.5, "line 2: the father 'a' has the other sex"),
    ],
)
def test_finding_parents(read, caplog, rows, expected, warning):
    assert read(rows, "ab")[0, 1] == expected
    assert warning in caplog.text if warning else not caplog.text


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("F d a 0/F a b 0/F b 0 c/F c a 0", "line 2: 'a' is their own ancestor, as a child of 'b', .*'c', .*'a'\\."),
        ("F b 0 0/F a a 0", "line 2: 'a' is their own ancestor, as a child of 'a'\\."),
        ("F a 0 0/F b 0 0/F a b 0", "line 3: 'a' of family 'F' is already on line 1"),
        ("F a 0 0 1 -9/F b a 2 -9", "line 2: 5 fields"),
        ("FID IID SEX PAT MAT/F a 1 0 0/F b 1 0 0", "line 1: the column 'SEX' stands where a parent is expected"),
        ("F a 0", "line 1: 3 fields"),
        ("F a 0 0", "1 of the 2 analysed samples are not listed: 'b'. Add a row"),
        ("", "no people"),
    ],
)
def test_faulty_pedigrees(read, rows, message):
    with pytest.raises(InputError, match=message):
        read(rows, "ab")


def test_a_large_pedigree_stays_sparse(tmp_path):
    n, needs = 40_000, []
    (tmp_path / "p.fam").write_text("".join(f"F{k // 4} c{k} f{k // 4} m{k // 4}\n" for k in range(n)))
    found = read_kinship(tmp_path / "p.fam", samples(f"c{k}" for k in range(n)), require=lambda *x: needs.append(x[0]))
    assert (found.nnz, found.sum()) == (4 * n, 2.5 * n)
    assert 12 * found.nnz < max(needs) < 1000 * n
