"""The kernels of the search for relatives against plain matrix products."""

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

from bcmap.kernels import sieve
from bcmap.kernels.decode import transpose
from bcmap.kernels.marker_tables import MarkerTables, from_lanes, places_of, to_lanes
from bcmap.kernels.pairs import add_pair_products
from bcmap_storage.genotypes import calls

examples = settings(max_examples=15, deadline=None, derandomize=True)


def random_codes(rng, n_markers, n_samples):
    frequency = rng.uniform(0.05, 0.95, n_markers)
    codes = rng.binomial(2, frequency[:, None], (n_markers, n_samples))
    return np.where(rng.random(codes.shape) < 0.05, 3, codes).astype(np.uint8), frequency


def packed(codes):
    return calls.pack(np.pad(codes, ((0, 0), (0, -codes.shape[1] % 256))))


@examples
@given(st.integers(0, 999), st.integers(1, 70), st.sampled_from([1, 300, 9000]), st.sampled_from([1, 4, 5, 16, 17]))
def test_tables_multiply_as_the_matrix_does(seed, n_markers, n_samples, n_vectors):
    rng = np.random.default_rng(seed)
    codes, values = random_codes(rng, n_markers, 2 * n_samples)[0], rng.standard_normal((n_markers, 4))
    slots, vectors = rng.permutation(2 * n_samples)[:n_samples], rng.standard_normal((n_samples, n_vectors))
    matrix = np.take_along_axis(values, codes[:, slots], axis=1).T
    tables, total = MarkerTables(packed(codes), values, places_of(slots)), to_lanes(vectors)
    loadings, expected = tables.loadings(to_lanes(vectors)), matrix.T @ vectors
    assert_allclose(from_lanes(loadings, n_vectors)[:n_markers], expected, atol=1e-5 * n_samples**0.5)
    tables.add_times(loadings, total)
    assert_allclose(
        from_lanes(total, n_vectors), vectors + matrix @ expected, atol=2e-5 * (n_samples * n_markers) ** 0.5
    )


@examples
@given(st.integers(0, 999), st.sampled_from([16, 48, 256]), st.integers(1, 40))
def test_pairs_products_leave_out_missing_calls(seed, n_markers, n_pairs):
    rng = np.random.default_rng(seed)
    (codes, frequency), weight = random_codes(rng, n_markers, 300), rng.uniform(2, 10, n_markers)
    (first, second), total = rng.integers(300, size=(2, n_pairs), dtype=np.int32), np.ones(n_pairs)
    mean = (2 * frequency).astype(np.float32)
    add_pair_products(transpose(packed(codes), n_markers), mean, weight.astype(np.float32), first, second, total)
    centred = np.where(codes == 3, 0, codes - 2 * frequency[:, None])
    assert_allclose(total, 1 + weight @ (centred[:, first] * centred[:, second]), atol=2e-4)


def sieve_case(seed, n_markers, n_samples, n_others):
    """The weights, the others' calls with none missing, and the arguments of `sift` for them."""
    rng = np.random.default_rng(seed)
    codes, frequency = random_codes(rng, n_markers, max(n_samples, n_others))
    codes[:, 0], codes[:, -1] = 3, 2 * (frequency <= 0.5)  # No weights, and sums that could overflow.
    ancestry = rng.normal(0, 0.2, (n_samples, n_markers)).astype(np.float32)
    weights = sieve.Weights.of(codes.T[-n_samples:], ancestry, frequency)
    own, scale = codes.T[-n_samples:], (2 * frequency * (1 - frequency)) ** -0.5
    exact = np.where(own == 3, 0, (own - 2 * frequency) * scale - ancestry) * scale
    exact *= 127 / np.maximum(np.abs(exact).max(axis=1, keepdims=True), 1e-6)
    digits = weights.digits.transpose(0, 2, 1).reshape(n_samples, -1)[:, :n_markers].astype(float)
    assert_allclose(digits, exact, atol=0.501)
    assert_allclose(weights.mean, digits @ (2 * frequency), atol=0.1)
    assert_allclose(weights.sd, np.linalg.norm(digits / scale, axis=1), rtol=1e-5)
    others, typical = codes.T[-n_others:], np.rint(2 * frequency).astype(np.uint8)
    rows = packed(others)
    sieve.fill_calls(packed(others).view(np.uint64), packed(typical[None])[0].view(np.uint64), rows.view(np.uint64))
    nibbles = np.zeros((-(-n_others // 256) * 256, rows.shape[1]), np.uint8)
    sieve.spread_nibbles(sieve.carrier_bits(rows, packed(frequency[None] <= 0.5)[0]), nibbles)
    others = np.where(others == 3, typical, others)
    tables = weights.tables.transpose(0, 2, 1, 3).reshape(-1, rows.shape[1], 16)[:n_samples].astype(float)
    steps = (tables[:, :, [1, 2, 4, 8]] - tables[:, :, :1]).reshape(n_samples, -1)[:, :n_markers]
    rough = (others >= np.where(frequency <= 0.5, 1, 2)) @ steps.T + tables[:, :, 0].sum(axis=1)
    return weights, rows, nibbles, rough, others @ digits.T


def expected_pairs(rough, products, limits, lead):
    i, j = np.nonzero((rough > limits[0]) & (products > limits[1]))
    return sorted((a, b, products[a, b]) for a, b in zip(i, j, strict=True) if a < b + lead)


@examples
@given(*(st.integers(*ends) for ends in [(0, 999), (1, 4096), (1, 40), (1, 600), (-20, 700)]))
def test_the_sieve_gives_just_the_pairs_that_pass_both_limits(seed, n_markers, n_samples, n_others, lead):
    weights, rows, nibbles, rough, products = sieve_case(seed, n_markers, n_samples, n_others)
    assert_array_equal(sieve.all_products(weights.digits, rows), products)
    limits = np.array([np.median(rough, axis=0), np.median(products, axis=0)], np.int64)
    limits[0, 0] = -100_000
    found = np.empty((n_samples * n_others, 3), np.int32)
    found = found[: sieve.sift(weights, limits, rows, nibbles, lead, found)]
    assert sorted(map(tuple, found)) == expected_pairs(rough, products, limits, lead)


ON_ANOTHER_PROCESSOR = """
import pickle, sys, numpy
from bcmap.kernels.sieve import sift
found = numpy.empty((10_000, 3), numpy.int32)
pickle.dump(found[: sift(*pickle.load(sys.stdin.buffer), 1000, found)], sys.stdout.buffer)
"""


@pytest.mark.parametrize("features", [["avx512f", "avx512bw"], ["avx", "avx2"], []], ids=str)
def test_other_processors_sift_the_same_pairs(features):
    if not all(llvmlite.binding.get_host_cpu_features().get(feature) for feature in features):
        pytest.skip(f"this processor lacks {' or '.join(features)}")
    weights, rows, nibbles, rough, products = sieve_case(0, 4096, 21, 300)
    limits = np.array([np.median(rough, axis=0), np.median(products, axis=0)], np.int64)
    target = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ",".join(f"+{feature}" for feature in features)}
    command, operands = [sys.executable, "-c", ON_ANOTHER_PROCESSOR], pickle.dumps((weights, limits, rows, nibbles))
    done = subprocess.run(command, input=operands, env=os.environ | target, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    assert sorted(map(tuple, pickle.loads(done.stdout))) == expected_pairs(rough, products, limits, 1000)
