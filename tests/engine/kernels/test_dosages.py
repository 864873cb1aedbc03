"""Imputed dosages through lists and through whole rows, against plain float64."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bcmap.kernels.blocks import SampleGroups, block_of
from bcmap.kernels.projection import FINE, ROUGH, Projection
from bcmap_storage.genotypes import calls
from tests.support.studies import MemorySource, imputed_counts


def stored(counts, chosen):
    with tempfile.TemporaryDirectory() as folder:
        view = MemorySource.of(counts, "dosage").stored(Path(folder)).view(chosen)
        return view, block_of(view.read(np.arange(len(counts))), SampleGroups(view))


@settings(max_examples=30)
@given(st.integers(20, 3000), st.integers(1, 150), st.integers(1, 40), st.integers(0, 8), st.integers(0, 999))
@example(40_001, 20, 7, 1, 0)
def test_products_err_only_by_the_rounding_of_weights(n, n_variants, n_columns, n_squared, seed):
    rng = np.random.default_rng(seed)
    counts, chosen = (
        imputed_counts(n_variants, n, rng, [255, 16384][seed % 2]),
        rng.permutation(n)[: n - seed % 3 * n // 4],
    )
    (view, block), counts = stored(counts, chosen), counts[:, chosen]
    weights, digits = rng.normal(0.3, 1, (n_columns + n_squared, len(chosen))), rng.choice([FINE, ROUGH], n_columns)
    projection = Projection(view, list(weights[:n_columns]), digits, list(weights[n_columns:]))
    found, centred = block.products(projection), np.nan_to_num(counts - block.sums.mean[:, None])
    errors = np.abs(weights).max(axis=1) * np.append(np.where(digits == ROUGH, 1e-3, 2e-6), [2e-6] * n_squared)
    for values, part in ((centred, slice(n_columns)), (centred**2, slice(n_columns, None))):
        bound = np.outer(np.abs(values).sum(axis=1) + 0.1 * np.isnan(counts).sum(axis=1) + 1e-3, errors[part])
        assert (np.abs(found[:, part] - values @ weights[part].T) <= bound).all()
    some = np.flatnonzero(rng.random(n_variants) < 0.5)
    assert_array_equal(block.take(some).products(projection), found[some])


@settings(max_examples=20)
@given(st.integers(1, 700), st.integers(0, 999))
def test_carriers_and_uncertainty(n, seed):
    rng = np.random.default_rng(seed)
    counts, chosen = imputed_counts(20, n, rng), rng.permutation(n)[: 1 + n // 2]
    (_, block), counts, commons = stored(counts, chosen), counts[:, chosen], rng.choice([0, 2, 3], 20)
    assert_array_equal(block.uncertain, (counts % 1 > 0).any(axis=1))
    carriers = block.carriers(np.arange(20), commons)
    for variant, (row, common) in enumerate(zip(counts, commons, strict=True)):
        people, dosages = carriers.of_variant(variant)
        assert_array_equal(np.sort(people), np.flatnonzero(np.isnan(row) if common == 3 else row != common))
        assert_array_equal(dosages, np.abs(row[people] - common))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_largest_dosages_and_weights_do_not_overflow(sign):
    n = 300_000
    counts = np.full((3, n), 2.0)
    counts[0, : n // 2], counts[1, : n // 2], counts[2, n // 4 :] = 0, np.nan, 1 / calls.DOSAGE_SCALE
    (view, block), weights = stored(counts, np.arange(n)), np.where(np.arange(n) < n // 3, sign, -sign) * 1.0
    assert_array_equal(block.sums.squares[:, 0], np.nansum(counts**2, axis=1))
    centred = np.nan_to_num(counts - np.nanmean(counts, axis=1)[:, None])
    found = block.products(Projection(view, [weights] * 2, [FINE, ROUGH], [weights]))
    assert_allclose(found, np.column_stack([centred @ weights] * 2 + [centred**2 @ weights]), rtol=1e-9, atol=1e-6)
