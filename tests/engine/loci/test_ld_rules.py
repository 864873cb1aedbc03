"""The kernels and rules of clumping, against plain references."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bcmap.kernels.ld import squared_correlations
from bcmap.loci.clumping import Rules, absorbed, clump, neighbourhoods
from bcmap.loci.fine_mapping import with_tails
from bcmap_storage.genotypes import calls
from tests.support import ld
from tests.support.studies import random_counts


@settings(max_examples=15)
@given(st.integers(0, 999), st.sampled_from(["packed", "dosage"]), st.sampled_from([0, 0.05, 0.99]))
def test_r2_is_among_the_members_with_both_calls(seed, encoding, missing):
    counts = random_counts(8, 512, seed=seed, missing=missing, encoding=encoding)
    counts[1], members = 2, np.random.default_rng(seed).random(512) < 0.7
    rows, mask = calls.from_float(counts, encoding), 3 * members[None].astype(np.uint8)
    found = squared_correlations(rows[0], rows, (calls.pack(mask) if encoding == "packed" else mask)[0])
    np.testing.assert_allclose(found, [ld.r2(counts[0, members], row[members]) for row in counts], atol=1e-9)


def test_without_ld_the_distance_decides_and_unplaced_variants_stand_alone():
    positions, depths = np.array([0, 0, 50, 150, 151, 400]), np.array([9, 9, 20, 6, 9, 6.0])
    leads = clump(positions, depths, Rules(7.3, 5, 0.1, 100, False), lambda _, others: np.full(len(others), np.nan))
    assert leads.tolist() == [0, 1, 2, 2, 4, -1]


@pytest.mark.parametrize(
    ("second", "position", "parent"),
    [([10, 0], 9, 0), ([-10, 0], 9, 1), ([20, 0], 9, 1), ([10, 9], 9, 1), ([10, 0], 20_000_000, 1)],
    ids=["shadow", "other sign", "more than a shadow", "other trait", "too far"],
)
def test_a_lead_is_absorbed_only_if_a_stronger_one_explains_it(second, position, parent):
    scores, matrix = np.array([[50, 0], second], float), np.array([[1, 0.2], [0.2, 1]])
    depths = np.sum(scores**2, axis=1) / (2 * np.log(10))
    assert absorbed(np.array([1, position]), depths, matrix, scores, np.eye(2), 7.3).tolist() == [0, parent]


def test_a_barely_significant_lead_survives_chance_ld():
    scores, matrix = np.array([[20], [5.5]]), np.array([[1, 0.01], [0.01, 1]])
    assert absorbed(np.array([1, 9]), np.array([88, 7.4]), matrix, scores, np.eye(1), 7.3).tolist() == [0, 1]


def test_very_many_leads_are_cut_into_groups():
    groups = neighbourhoods(np.r_[np.arange(1800), 10**9])
    assert max(map(len, groups)) <= 500 and sorted(np.concatenate(groups)) == list(range(1800))


def test_the_tail_correction_spreads_along_the_ld():
    matrix = np.array([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]])
    scores = np.array([14, 7.0, -9])
    np.testing.assert_allclose(with_tails(scores, np.array([8, 7, 3.0]), matrix), [8, 4, -3])
    np.testing.assert_allclose(with_tails(scores, np.abs(scores), matrix), scores)
