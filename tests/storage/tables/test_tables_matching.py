import logging

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bcmap_storage.errors import InputError
from bcmap_storage.sources.base import Samples
from bcmap_storage.tables import match_samples, read_table


def match(genotyped, tabled):
    """Samples are written `IID` or `FID:IID`."""
    pairs = np.array([["0", *one.split(":")][-2:] for one in genotyped.split()], object)
    rows = [one.split(":") for one in tabled.split()]
    table = read_table(pd.DataFrame(rows, columns=["FID", "IID"][-len(rows[0]) :]))
    return match_samples(Samples(pairs[:, 1], pairs[:, 0], np.zeros(len(pairs), np.int8)), table).tolist()


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.permutations("abcdefgh"), st.permutations("abcdefgh"))
def test_rows_follow_ids(genotyped, tabled):
    genotyped, tabled = genotyped[:6], tabled[:5]
    expected = [tabled.index(one) if one in tabled else -1 for one in genotyped]
    assert match(" ".join(genotyped), " ".join(tabled)) == expected


def test_overlap_is_logged(caplog):
    with caplog.at_level(logging.INFO, "bcmap.storage"):
        assert match("f:a f:b f:c", "b:b a:a") == [1, 0, -1]
    (record,) = caplog.records
    assert record.levelname == "INFO" and "2 of 3 genotyped samples" in record.message


def test_families_tell_repeated_ids_apart():
    assert match("f:1 g:1 g:2", "g:1 h:2 f:1") == [2, 0, -1]


@pytest.mark.parametrize(
    ("genotyped", "tabled", "message"),
    [
        ("a b c d", "a x y z", "FEW SAMPLES MATCH"),
        ("a b 007", "a b 7", "'007' in the genotypes and '7' in the table"),
        ("f:a", "g:a", "another FID"),
    ],
)
def test_warnings(caplog, genotyped, tabled, message):
    assert match(genotyped, tabled)[0] == 0
    assert message in caplog.text


@pytest.mark.parametrize(
    ("genotyped", "tabled", "message"),
    [
        ("a b", "x y", "genotypes: 'a', 'b'.*table: 'x', 'y'"),
        ("007", "7", "written differently"),
        ("a b", "a b a", "'a' is on both row 1 and row 3"),
        ("f:a", "f:a f:a", "'f a' is on both"),
        ("f:1 g:1", "1", "Add an FID column"),
        ("f:1 f:1", "f:1", "distinct IDs"),
    ],
)
def test_refusals(genotyped, tabled, message):
    with pytest.raises(InputError, match=message):
        match(genotyped, tabled)
