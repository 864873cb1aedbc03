"""The table formatter against printf, and BGZF against gzip."""

import gzip
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bcmap.results.text import BGZF_END, bgzf, format_rows


def formatted(values, dtype=float):
    return format_rows([np.array(values, dtype)]).decode().split("\n")[:-1]


def test_floats_of_every_size():
    rng = np.random.default_rng(0)
    values = rng.uniform(-1, 1, 50_000) * 10.0 ** np.concatenate([rng.integers(-280, 309, 25_000), [0] * 25_000])
    assert formatted(values) == [f"{value:.6g}" for value in values]


def test_floats_at_the_edges_of_rounding_and_notation():
    near = [1, 1.0000049, 1.0000051, 9.999994, 9.999996, 9.99999999999999, 1.5, 1.20003]
    values = [float(f"{digits}e{exponent}") for digits in near for exponent in range(-289, 308)]
    values += [*np.arange(1024) / 1024, 100000.5, 100001.5, 999999.5, np.finfo(float).max, *2.0 ** np.arange(-900, 999)]
    assert formatted(values) == [f"{value:.6g}" for value in values]


@given(st.floats(1e-290, allow_infinity=False), st.sampled_from([1, -1]))
def test_any_float_is_within_rounding_error_of_printf(size, sign):
    below, above = size * (1 - 1e-15), min(size * (1 + 1e-15), np.finfo(float).max)
    assert formatted([sign * size])[0] in {f"{sign * value:.6g}" for value in (below, above)}


def test_values_without_figures():
    assert formatted([np.nan, np.inf, -np.inf, 0.0, -0.0, 5e-324, -1e-300]) == ["NA"] * 3 + ["0"] * 4


@given(st.lists(st.integers(-(2**53), 2**53), min_size=1))
def test_integers(values):
    assert formatted(values, np.int64) == list(map(str, values))


def test_mixed_columns():
    names, notes = np.array(["rs1", "变体", "x" * 999], object), np.array(["", "no calls", ""], object)
    text = format_rows([names, np.array([0, 12, -3], np.int32), np.array([0.25, np.nan, -1e-7]), notes])
    assert text.decode() == f"rs1\t0\t0.25\tNA\n变体\t12\tNA\tno calls\n{'x' * 999}\t-3\t-1e-07\tNA\n"
    assert formatted(["", "a", ""], object) == ["NA", "a", "NA"]


@pytest.mark.parametrize("size", [0, 1, 0xFF00, 0xFF01, 300_000])
@pytest.mark.parametrize("alphabet", [2, 256], ids=["compressible", "random"])
def test_bgzf_pieces_join_into_gzip_with_true_block_sizes(size, alphabet):
    data = np.random.default_rng(0).integers(0, alphabet, size, np.uint8).tobytes()
    packed = bgzf(b"head\n") + bgzf(data) + BGZF_END
    assert gzip.decompress(packed) == b"head\n" + data
    blocks = []
    while packed:
        assert (packed[:4], packed[10:16]) == (b"\x1f\x8b\x08\x04", b"\x06\x00BC\x02\x00")
        length = struct.unpack_from("<H", packed, 16)[0] + 1
        blocks.append(gzip.decompress(packed[:length]))
        packed = packed[length:]
    assert b"".join(blocks) == b"head\n" + data
    assert max(map(len, blocks)) <= 1 << 16


def test_bgzf_ends_with_the_marker_of_the_sam_specification():
    assert BGZF_END.hex() == "1f8b08040000000000ff0600424302001b0003000000000000000000"
