"""The kernels on stored rows against float64, and on each of their code paths."""

import os
import pickle
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import llvmlite.binding
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bcmap.kernels import elementary
from bcmap.kernels.blocks import SampleGroups, block_of, rows_from
from bcmap.kernels.carriers import collapse
from bcmap.kernels.decode import Decoder
from bcmap.kernels.projection import COARSE, FINE, ROUGH, Projection
from bcmap.kernels.small_matrices import solve_subset
from bcmap_storage.genotypes import calls
from tests.support.studies import MemorySource, random_counts

ENCODINGS = ("packed", "dosage")
SHAPES = st.tuples(
    st.integers(1, 1100),
    st.integers(1, 22),
    st.sampled_from([0, 0.002, 0.05, 0.5, 0.998, 1]),
    st.sampled_from([0, 0.01, 0.5, 1]),
    st.sampled_from([1, 0.9, 0.1]),
    st.integers(0, 1000),
)
WIDER_THAN_A_CHUNK = (40_001, 9, 0.002, 0.01, 0.9, 0)


def stored_rows(shape, encoding):
    """A view of some samples in random order, its rows, and the same genotypes as floats."""
    n_samples, n_variants, frequency, missing, share, seed = shape
    rng = np.random.default_rng(seed)
    counts = random_counts(n_variants, n_samples, seed=seed, missing=0, encoding=encoding)
    counts[::2] = rng.binomial(2, frequency, counts[::2].shape)
    counts[rng.random(counts.shape) < missing] = np.nan
    chosen = rng.permutation(n_samples)[: max(int(share * n_samples), 1)]
    with tempfile.TemporaryDirectory() as folder:
        view = MemorySource.of(counts, encoding).stored(Path(folder)).view(chosen)
        return view, view.read(np.arange(n_variants)), counts[:, chosen]


def means(counts):
    return np.nansum(counts, axis=1) / np.maximum(np.isfinite(counts).sum(axis=1), 1)


def centred(counts):
    return np.nan_to_num(counts - means(counts)[:, None])


def random_weights(n_samples, n_columns):
    rng = np.random.default_rng(n_columns)
    return rng.normal(0.3, 1, (n_samples, n_columns)) * 10.0 ** rng.integers(-8, 8, n_columns)


def projected(view, rows, weights, digits=FINE, carrier_limit=None):
    projection = Projection(view, list(weights.T), digits)
    if carrier_limit is not None:
        assert hasattr(projection, "carrier_limit")
        projection.carrier_limit = carrier_limit
    return block_of(rows, SampleGroups(view)).products(projection)


@pytest.mark.parametrize("encoding", ENCODINGS)
@settings(max_examples=40)
@given(shape=SHAPES)
@example(shape=WIDER_THAN_A_CHUNK)
def test_sums_within_groups(encoding, shape):
    view, rows, counts = stored_rows(shape, encoding)
    subsets = [np.arange(counts.shape[1]) % 3 == 1, np.zeros(counts.shape[1], bool)]
    sums = block_of(rows, SampleGroups(view, subsets)).sums
    for group, members in enumerate([slice(None), *subsets]):
        assert_array_equal(sums.called[:, group], np.isfinite(counts[:, members]).sum(axis=1))
        assert_array_equal(sums.total[:, group], np.nansum(counts[:, members], axis=1))
        assert_array_equal(sums.squares[:, group], np.nansum(counts[:, members] ** 2, axis=1))


@settings(max_examples=80)
@given(shape=SHAPES, n_columns=st.integers(1, 45), digits=st.sampled_from([FINE, COARSE, ROUGH]))
@example(shape=WIDER_THAN_A_CHUNK, n_columns=17, digits=FINE)
def test_packed_products_err_only_by_the_rounding_of_weights(shape, n_columns, digits):
    view, rows, counts = stored_rows(shape, "packed")
    weights = random_weights(counts.shape[1], n_columns)
    found, half_step = projected(view, rows, weights, digits), np.abs(weights).max(axis=0) / 254 / 256 ** (digits - 1)
    bound = np.outer(np.abs(centred(counts)).sum(axis=1) + 1e-3, half_step) * (2 if digits == ROUGH else 1)
    assert (np.abs(found - centred(counts) @ weights) <= bound).all()
    assert_array_equal(projected(view, rows, weights, digits, carrier_limit=-1), found, "dense path")
    assert_array_equal(projected(view, rows, weights, digits, carrier_limit=shape[0]), found, "carrier path")


@pytest.mark.parametrize("sign", [1, -1])
def test_the_largest_codes_and_weights_do_not_overflow(tmp_path, sign):
    n = 500_000
    counts = np.full((2, n), 2.0)
    counts[0, : n // 2], counts[1, 2:], counts[1, 0] = 0, np.nan, 0
    view = MemorySource.of(counts).stored(tmp_path).view(np.arange(n))
    weights = np.full((n, 1), float(sign))
    weights[0] *= -1
    for limit in (-1, n):
        found = projected(view, view.read(np.arange(2)), weights, carrier_limit=limit)
        assert_allclose(found, centred(counts) @ weights, atol=1e-9)


@settings(max_examples=40)
@given(shape=SHAPES, n_columns=st.integers(1, 45))
@example(shape=WIDER_THAN_A_CHUNK, n_columns=17)
def test_dosage_products(shape, n_columns):
    view, rows, counts = stored_rows(shape, "dosage")
    weights = random_weights(counts.shape[1], n_columns)
    bound = 2e-6 * np.abs(centred(counts)) @ np.abs(weights) + 2e-7 * np.abs(weights).sum(axis=0)
    assert (np.abs(projected(view, rows, weights) - centred(counts) @ weights) <= bound).all()


@pytest.mark.parametrize("encoding", ENCODINGS)
@settings(max_examples=40)
@given(shape=SHAPES)
@example(shape=WIDER_THAN_A_CHUNK)
def test_decoded_tiles(encoding, shape):
    view, rows, counts = stored_rows(shape, encoding)
    scale = np.linspace(-3, 2, len(rows))
    tile = Decoder(rows, means(counts), scale).tile(view.slots)
    assert_allclose(tile[:, : len(rows)], centred(counts).T * scale, atol=1e-6)
    assert not tile[:, len(rows) :].any()


@pytest.mark.parametrize("encoding", ENCODINGS)
@settings(max_examples=25)
@given(shape=SHAPES)
def test_collapsing_takes_the_largest_minor_count(encoding, shape):
    view, rows, counts = stored_rows(shape, encoding)
    flipped = np.arange(len(rows)) % 3 == 1
    expected = np.nan_to_num(np.where(flipped[:, None], 2 - counts, counts)).max(axis=0)
    expected[np.isnan(counts[0]) & (expected < 0.5)] = np.nan
    listed = block_of(rows, SampleGroups(view)).carriers(np.arange(len(rows)), 2 * flipped)
    called, missing = (listed.where(np.isnan(listed.dosages) == lacking) for lacking in (False, True))
    merged = collapse(called, np.array([0, len(rows)]), missing.take(np.array([0])), len(view.slots))
    assert_array_equal(calls.to_float(rows_from(merged, view)[np.array([0])], view.n_slots)[0, view.slots], expected)


@given(free=st.lists(st.booleans(), min_size=1, max_size=20))
def test_solving_a_subset(free):
    free, rng = np.array(free), np.random.default_rng(len(free))
    matrix = np.atleast_2d(np.cov(rng.normal(size=(len(free), 50))))
    vector, solution = np.where(free, rng.normal(size=len(free)), np.nan), np.empty(len(free))
    expected = np.zeros(len(free))
    expected[free] = np.linalg.solve(matrix[np.ix_(free, free)], vector[free])
    total = solve_subset(matrix, vector, free, np.empty_like(matrix), solution)
    assert_allclose(solution, expected, atol=1e-10)
    assert total == pytest.approx(vector[free] @ expected[free])


def test_exp_and_log_have_the_figures_they_promise():
    for limit, error in ((1, 1e-12), (60, 1e-6)):
        x = np.linspace(-limit, limit, 1001)
        assert_allclose([elementary.exp(value) for value in x], np.exp(x), rtol=error)
    x = np.concatenate([np.geomspace(1e-300, 1e300, 1001), np.linspace(0.5, 2, 1001)])
    assert_allclose([elementary.log(value) for value in x], np.log(x), rtol=1e-12)


ON_ANOTHER_PROCESSOR = """
import pickle, sys
from numba.core.registry import cpu_target
from bcmap.kernels import simd
from bcmap.kernels.projection import Projection
from bcmap.kernels.blocks import SampleGroups, block_of
weights, cases = pickle.load(sys.stdin.buffer)
products = [block_of(rows, SampleGroups(view)).products(Projection(view, list(weights.T))) for view, rows in cases]
pickle.dump((simd._code_path(cpu_target.target_context)[0].__name__, products), sys.stdout.buffer)
"""


@pytest.mark.parametrize(("path", "features"), [("_dot_avx2", ["avx", "avx2"]), ("_dot_portable", [])])
def test_other_processors_give_identical_products(path, features):
    host = llvmlite.binding.get_host_cpu_features()
    if not all(host.get(feature) for feature in features):
        pytest.skip(f"this processor lacks {' or '.join(features)}")
    cases = [stored_rows((17_001, 23, 0.0005, 0.001, 0.9, 0), encoding)[:2] for encoding in ENCODINGS]
    cases[0][1][1] = 0xAA
    weights = random_weights(len(cases[0][0].slots), 19)
    weights[:, :2] = [1, -1]  # The largest digits throughout, for sums that could overflow.
    target = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ",".join(f"+{feature}" for feature in features)}
    command, operands = [sys.executable, "-c", ON_ANOTHER_PROCESSOR], pickle.dumps((weights, cases))
    done = subprocess.run(command, input=operands, env=os.environ | target, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    used, products = pickle.loads(done.stdout)
    assert used == path
    assert_array_equal(products[0], projected(*cases[0], weights))
    scale = np.abs(weights).max(axis=0)
    assert_allclose(products[1] / scale, projected(*cases[1], weights) / scale, atol=1e-4)


FOR_ARM = """
import llvmlite.binding as llvm, numba
from bcmap.kernels import simd, vectors
@numba.njit("f4(u1[::1], i1[::1], i4[::1], i8[::1], i2[:, ::1], f4[::1], i8)", _nrt=False)
def work(rows, digits, slots, total, limbs, floats, n):
    simd.multiply_tile(rows, (0, n, 2 * n, 3 * n), digits, 0, n, slots, n)
    simd.add_limbs(total, limbs, slots, digits, 0, n, 0)
    return vectors.total(vectors.load(floats, n, vectors.zeros(16)) * 2)
llvm.initialize_all_targets(), llvm.initialize_all_asmprinters()
machine = llvm.Target.from_triple("aarch64-unknown-linux-gnu").create_target_machine()
module = llvm.parse_assembly(*work.inspect_llvm().values())
module.triple, module.data_layout = machine.triple, str(machine.target_data)
print(machine.emit_assembly(module))
"""


def test_the_portable_kernels_compile_for_arm():
    target = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    done = subprocess.run([sys.executable, "-c", FOR_ARM], env=target, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert re.search(r"(mul|mla|mlal2?)\s+v\d+\.8h", done.stdout), "The products use NEON's vectors."
