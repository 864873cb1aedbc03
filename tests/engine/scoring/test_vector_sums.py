"""The float32 kernels of JASPER and of missing calls, against float64."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

from bcmap.scoring import missing_calls, whitening


@settings(max_examples=30)
@given(
    sizes=st.lists(st.sampled_from([1, 1, 1, 2, 5, 48]), min_size=1, max_size=40),
    n_columns=st.sampled_from([16, 48, 64, 144]),
    n_covariates=st.integers(0, 14),
)
def test_whitened_tiles_and_their_power_sums(sizes, n_columns, n_covariates):
    rng, n = np.random.default_rng(len(sizes)), sum(sizes)
    shapes = [(n, n_columns), (n, n_covariates), (n_covariates, n_columns), *((size, size) for size in sizes)]
    tile, basis, slopes, *blocks = (rng.standard_t(3, shape).astype(np.float32) for shape in shapes)
    out, root, sums = np.empty_like(tile), block_diag(*blocks).astype(float), np.zeros((4, n_columns))
    whitening._whiten(tile, np.cumsum([7, *sizes]), np.concatenate(blocks, axis=None), basis, slopes, out)
    bound = 4e-6 * (np.abs(root) @ np.abs(tile) + np.abs(basis) @ np.abs(slopes))
    assert (np.abs(out - (root @ tile - basis.astype(float) @ slopes)) <= bound).all()
    whitening._add_powers(out, sums)
    terms = out.astype(float) ** np.array([2, 3, 4, 6])[:, None, None]
    assert (np.abs(sums - terms.sum(axis=1)) <= 4e-6 * np.abs(terms).sum(axis=1)).all()


@settings(max_examples=30)
@given(
    n=st.sampled_from([1, 40, 700, 9000]),
    rates=st.lists(st.sampled_from([0, 0.01, 0.5, 1]), min_size=1, max_size=5),
    n_scaled=st.integers(1, 20),
    n_covariates=st.integers(0, 20),
)
def test_sums_over_missing_calls(n, rates, n_scaled, n_covariates):
    rng, n_slopes = np.random.default_rng(n), n_scaled + n_covariates
    absent, rows = rng.random((len(rates), n)) < np.c_[rates], rng.standard_t(3, (n, 48)).astype(np.float32)
    starts, people = np.append(0, np.cumsum(absent.sum(axis=1))), np.nonzero(absent)[1].astype(np.int32)
    numbers, closest = np.arange(len(rates))[::2].copy(), np.maximum(rng.integers(-n, n, n), -1).astype(np.int32)
    slopes, absent = np.zeros((len(numbers), 48), np.float32), absent[numbers]
    slopes[:, n_scaled:n_slopes] = rng.normal(size=(len(numbers), n_covariates))
    sums, exact = (
        missing_calls._missing_sums(starts, people, numbers, slopes, rows, n_slopes),
        rows.astype(float),
    )
    assert (np.abs(sums[:, 0] - absent @ exact) <= 2e-6 * absent @ np.abs(exact)).all()
    error = np.abs(sums[:, 1] - absent * (slopes @ exact.T) @ exact)
    assert (error <= 4e-6 * absent * (np.abs(slopes) @ np.abs(exact).T) @ np.abs(exact))[:, :n_slopes].all()
    related = absent & (closest >= 0)
    expected = (related & absent[:, closest]).sum(axis=1) / np.maximum(related.sum(axis=1), 1)
    np.testing.assert_allclose(missing_calls._together(starts, people, numbers, closest), expected)
