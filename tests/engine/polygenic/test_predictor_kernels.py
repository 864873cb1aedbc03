"""The predictor's products and its variational passes, against plain float64."""

import os
import pickle
import subprocess
import sys

import llvmlite.binding
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bcmap.kernels.packed import multiply_digits
from bcmap.kernels.projection import empty_digits
from bcmap.kernels.residuals import Tiles, tiled, untiled, update_residuals
from bcmap.kinship.grm_operator import GrmOperator
from bcmap.kinship.markers import Markers
from bcmap.polygenic.predictor.chunks import Chunks, summarise
from bcmap.polygenic.predictor.variational import Design, Priors, one_pass
from bcmap_storage.genotypes import calls
from bcmap_storage.locations import locate
from tests.support.studies import SERIAL, MemorySource


def operands(m, models, seed, extreme=False):
    rng, n = np.random.default_rng(seed), 768
    counts, changes = rng.integers(3, size=(m, n)), np.zeros((-(-models // 6) * 6, 256), np.int8)
    changes[:models, :m] = rng.integers(-127, 128, (models, m))
    if extreme:
        counts[:], changes[:models, :m] = 2, -127
    people = rng.normal(size=(models, n)), rng.random((1, n)), np.vstack([np.ones(n), rng.normal(size=n)])
    return counts, changes, rng.normal(size=(models, 2)).astype(np.float32), people


def arguments(counts, changes, shifts, people):
    residuals, weights, ancestry = (tiled(values, np.arange(768), 768) for values in people)
    units = np.repeat(np.float32([[2**-14], [0.125]]), len(shifts), axis=1)
    return (
        calls.pack(counts),
        changes,
        units,
        shifts,
        Tiles(residuals, weights[:, 0], ancestry),
        empty_digits(len(shifts), 192),
    )


@settings(max_examples=30)
@given(st.integers(1, 256), st.integers(1, 25), st.integers(0, 99), st.booleans())
def test_updated_residuals_and_their_digits(m, models, seed, extreme):
    counts, changes, shifts, (residuals, weights, ancestry) = plain = operands(m, models, seed, extreme)
    rows, *_, tiles, digits = passed = arguments(*plain)
    sums = update_residuals(*passed)
    expected = residuals - changes[:models, :m] @ counts / 2**14 + shifts @ ancestry
    found = untiled(tiles.residuals, np.arange(768))
    assert_allclose(found, expected, atol=1e-5)
    rounded = np.clip(np.rint(found * weights.astype(np.float32) * 8), -127, 127)
    assert_allclose(sums, np.column_stack([rounded @ ancestry.T, expected**2 @ weights[0]]), rtol=1e-4, atol=0.01)
    assert_array_equal(multiply_digits(rows, np.arange(m), digits, models)[:, :models], counts @ rounded.T)


ON_ANOTHER_PROCESSOR = """
import pickle, sys
from bcmap.kernels.residuals import update_residuals
cases = pickle.load(sys.stdin.buffer)
pickle.dump([(update_residuals(*case), case[4].residuals)[1] for case in cases], sys.stdout.buffer)
"""


@pytest.mark.parametrize("features", [["avx", "avx2"], []], ids=["avx2", "portable"])
def test_other_processors_update_alike(features):
    if not all(llvmlite.binding.get_host_cpu_features().get(feature) for feature in features):
        pytest.skip(f"this processor lacks {' or '.join(features)}")
    cases = [arguments(*operands(256, 7, 0, extreme=True)), arguments(*operands(101, 11, 1))]
    target = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ",".join(f"+{feature}" for feature in features)}
    command = [sys.executable, "-c", ON_ANOTHER_PROCESSOR]
    done = subprocess.run(command, input=pickle.dumps(cases), env=os.environ | target, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    for case, found in zip(cases, pickle.loads(done.stdout), strict=True):
        update_residuals(*case)
        assert_allclose(found, case[4].residuals, atol=1e-5)


def plain_posterior_means(genotypes, response, weights, h2, large, in_small):
    """Coordinate ascent to convergence, on markers with variance 1."""
    m, noise = len(genotypes), (1 - h2) / weights.sum()
    variances = h2 / m * np.array([(1 - in_small) / large, in_small / (1 - large)])
    effects, residual = np.zeros(m), response.copy()
    for _ in range(60):
        for j, row in enumerate(genotypes):
            estimate = effects[j] + (row * weights) @ residual / weights.sum()
            chances = (
                np.array([large, 1 - large])
                * np.exp(-(estimate**2) / 2 / (variances + noise))
                / np.sqrt(variances + noise)
            )
            step = estimate * chances @ (variances / (variances + noise)) / chances.sum() - effects[j]
            effects[j], residual = effects[j] + step, residual - step * row
    return effects


@pytest.mark.parametrize("encoding", ["packed", "dosage"])
def test_passes_reach_the_plain_solution_with_ld_ancestry_weights_and_missing_calls(tmp_path, encoding):
    rng, n, m = np.random.default_rng(0), 1500, 600
    group = np.arange(n + 50) % 4 == 0
    counts = rng.binomial(2, np.where(group, *rng.uniform(0.15, 0.45, (2, m // 3, 1)))).repeat(3, axis=0).astype(float)
    counts = np.where(rng.random(counts.shape) < 0.2, rng.binomial(2, 0.3, counts.shape), counts)
    counts[rng.random(counts.shape) < 0.02] = np.nan
    store, chosen = MemorySource.of(counts, encoding).stored(tmp_path / "store"), rng.permutation(n + 50)[:n]
    markers, axis = Markers.of(store), (group[chosen] - group[chosen].mean()) / group[chosen].std()
    chunks = Chunks.of(GrmOperator.of(store, markers, chosen, locate(tmp_path), SERIAL), locate(tmp_path))
    filled, basis = (
        np.where(np.isnan(counts), np.rint(2 * markers.frequency)[:, None], counts)[:, chosen],
        np.array([np.ones(n), axis]),
    )
    adjusted = filled - filled @ basis.T @ basis / n
    sd, weights = adjusted.std(axis=1), np.where(group[chosen], 2.0, 0.7) * (rng.random(n) < 0.9)
    response = rng.normal(0, 0.25, m // 50) @ (adjusted / sd[:, None])[::50] + rng.normal(0, 0.7, n)
    summary = summarise(chunks, axis[:, None], response[:, None], SERIAL)
    centred = filled - filled.mean(axis=1, keepdims=True)
    assert_allclose(summary.z[:, 0], centred @ response / sd / np.linalg.norm(response), atol=1e-4)
    design = Design(chunks, basis, summary.on_covariates, np.arange(m) // 300)
    priors = Priors(np.full(3, 0.5), np.array([0.5, 0.05, 0.05]), np.array([0.5, 0.2, 0.2]), np.array([-1, -1, 1]))
    effects, residuals = np.zeros((3, m)), np.tile(response.astype(np.float32), (3, 1))
    effects[2, 300:] = 0.01  # As a LOCO model starts.
    residuals -= effects @ adjusted
    for _ in range(12):
        one_pass(design, np.full((3, m), 1 / m), priors, weights, effects, residuals)
    assert_allclose(residuals, response - effects @ adjusted, atol=1e-3)
    assert np.abs(effects[2, 300:]).max() < 1e-4 < np.abs(effects[2, :300]).max()
    for model in range(2):
        expected = plain_posterior_means(
            adjusted / sd[:, None], response, weights, 0.5, priors.large[model], priors.in_small[model]
        )
        assert np.std((effects[model] - expected / sd) @ adjusted) < 0.03 * np.std(expected / sd @ adjusted)
