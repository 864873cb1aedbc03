"""Products of packed markers with a few float vectors, four markers to one addition.

A sample's calls at four markers are one byte, a *quad*. For Z'V, its row of V is added to the entry for that byte in a
table, which is then folded into the four markers. For ZL, the table holds the four markers' part for each byte. Every
code has its own value at each marker, so missing calls cost nothing.
"""

from collections.abc import Iterable, Iterator
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bcmap.kernels.jit import kernel
from bcmap.kernels.llvm import I8, I64, data_of, load, pointer
from bcmap_storage.store.view import aligned_zeros

LANES, _FEW_LANES = 16, 4  # Vectors taken at once.
_QUADS = 4  # Their tables are in use together.
_MARKERS = 4 * _QUADS
_ENTRIES = 256 + 19  # The spare ones spread the tables' common entries over the cache.
_TILE_SAMPLES = 8192  # Sums are float32 within so many.
_CODE_BITS = 0x0303030303030303


def to_lanes(vectors: np.ndarray) -> np.ndarray:
    """From (rows, columns) to float32 (groups, rows, lanes)."""
    size = LANES if vectors.shape[1] > _FEW_LANES else _FEW_LANES
    lanes = aligned_zeros((-(-vectors.shape[1] // size), len(vectors), size), np.float32)
    for group, first in zip(lanes, range(0, vectors.shape[1], size), strict=True):
        group[:, : vectors.shape[1] - first] = vectors[:, first : first + size]
    return lanes


def from_lanes(lanes: np.ndarray, n_columns: int) -> np.ndarray:
    return lanes.transpose(1, 0, 2).reshape(lanes.shape[1], -1)[:, :n_columns]


def places_of(slots: np.ndarray) -> np.ndarray:
    """Where each sample's first quad lies among those of 16 markers. The others follow 256 bytes apart."""
    return (slots // 256 * 256 * _QUADS + slots % 4 * 64 + slots % 256 // 4).astype(np.uint32)


class MarkerTables:
    """The matrix Z (samples, markers) that has `values[marker, code]` for the calls in packed `rows`."""

    def __init__(self, rows: np.ndarray, values: np.ndarray, places: np.ndarray) -> None:
        self._quads, self._places = _quads_of(rows.view(np.uint64)).view(np.uint8), places
        self._values = np.zeros((len(self._quads) * _MARKERS, 4), np.float32)
        self._values[: len(rows)] = values

    def loadings(self, vectors: np.ndarray) -> np.ndarray:
        """Z'V, from and to lanes. Rows of zeros follow the markers', up to a multiple of 16."""
        out = np.zeros((len(vectors), len(self._values), vectors.shape[2]))
        for group, target in zip(vectors, out, strict=True):
            _fold_samples(self._quads, self._places, self._values, group, _empty_tables(group), target)
        return out

    def add_times(self, loadings: np.ndarray, total: np.ndarray) -> None:
        """Add ZL to `total`, both in lanes."""
        padded = np.zeros((len(loadings), len(self._values), total.shape[2]), np.float32)
        padded[:, : loadings.shape[1]] = loadings
        for group, target in zip(padded, total, strict=True):
            _spread_markers(self._quads, self._places, self._values, group, _empty_tables(group), target)


def gram_product(blocks: Iterable[MarkerTables], vectors: np.ndarray) -> np.ndarray:
    """ZZ'V in float32, where Z has the blocks side by side."""
    lanes = to_lanes(vectors)
    total = aligned_zeros(lanes.shape, np.float32)
    for tables in blocks:
        tables.add_times(tables.loadings(lanes), total)
    return from_lanes(total, vectors.shape[1])


def _empty_tables(vectors: np.ndarray) -> np.ndarray:
    return aligned_zeros((_QUADS, _ENTRIES, vectors.shape[1]), np.float32)


@kernel
def _quads_of(words: np.ndarray) -> np.ndarray:
    """The last marker is repeated up to a multiple of 16."""
    last, n_tiles = len(words) - 1, words.shape[1] // 8
    out = np.empty((last // _MARKERS + 1, n_tiles * 32 * _QUADS), np.uint64)
    for quad in range(len(out) * _QUADS):
        a, b = words[min(4 * quad, last)], words[min(4 * quad + 1, last)]
        c, d = words[min(4 * quad + 2, last)], words[min(4 * quad + 3, last)]
        target = out[quad // _QUADS]
        for tile in range(n_tiles):
            _transpose_codes(a, b, c, d, 64 * tile, target, 256 * (tile * _QUADS + quad % _QUADS))
    return out


@intrinsic
def _transpose_codes(_typing: Any, a: Any, b: Any, c: Any, d: Any, byte: Any, out: Any, start: Any) -> Any:
    """From 64 bytes of four markers to the quads of their 256 samples, with slot 4i + k at 64k + i."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        words = ir.VectorType(I64, 8)
        data = [data_of(context, builder, signature.args[i], arguments[i]) for i in (0, 1, 2, 3, 5)]
        rows = [load(builder, row, arguments[4], words) for row in data[:4]]
        for k in range(4):
            quads = words(None)
            for marker, row in enumerate(rows):
                codes = builder.and_(builder.lshr(row, words([2 * k] * 8)), words([_CODE_BITS] * 8))
                quads = builder.or_(quads, builder.shl(codes, words([2 * marker] * 8)))
            builder.store(quads, pointer(builder, data[4], builder.add(arguments[6], I64(64 * k)), words), align=1)
        return context.get_dummy_value()

    return types.void(a, b, c, d, types.int64, out, types.int64), generate


def _each_width(context: Any, builder: ir.IRBuilder, kind: Any, array: ir.Value) -> Iterator[ir.VectorType]:
    """The type of a row of `array`, in a branch for each number of lanes."""
    lanes = cgutils.unpack_tuple(builder, context.make_array(kind)(context, builder, array).shape)[-1]
    with builder.if_else(builder.icmp_signed("==", lanes, I64(LANES))) as branches:
        for branch, size in zip(branches, (LANES, _FEW_LANES), strict=True):
            with branch:
                yield ir.VectorType(ir.FloatType(), size)


def _row(builder: ir.IRBuilder, data: ir.Value, index: ir.Value, lanes: ir.VectorType) -> ir.Value:
    return pointer(builder, data, builder.mul(index, I64(4 * lanes.count)), lanes)


def _exchange(gather: bool) -> Any:
    """An intrinsic that adds each sample's row of `vectors` to its entries of `tables`, or those to the row."""

    def typed(_typing: Any, quads: Any, places: Any, vectors: Any, tables: Any, first: Any, last: Any) -> Any:
        def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
            quad_data, place_data, vector_data, table_data = (
                data_of(context, builder, signature.args[i], arguments[i]) for i in range(4)
            )
            for lanes in _each_width(context, builder, signature.args[2], arguments[2]):
                with cgutils.for_range_slice(builder, arguments[4], arguments[5], I64(1)) as (i, _):
                    place = builder.zext(builder.load(builder.gep(place_data, [i])), I64)
                    row = _row(builder, vector_data, i, lanes)
                    own, entries = builder.load(row, align=1), []
                    for q in range(_QUADS):
                        byte = builder.zext(load(builder, quad_data, builder.add(place, I64(256 * q)), I8), I64)
                        entries.append(_row(builder, table_data, builder.add(byte, I64(q * _ENTRIES)), lanes))
                    if gather:
                        part = reduce(builder.fadd, (builder.load(entry, align=1) for entry in entries))
                        builder.store(builder.fadd(own, part), row, align=1)
                    else:
                        for entry in entries:
                            builder.store(builder.fadd(builder.load(entry, align=1), own), entry, align=1)
            return context.get_dummy_value()

        return types.void(quads, places, vectors, tables, types.int64, types.int64), generate

    return intrinsic(typed)


_gather, _scatter = _exchange(True), _exchange(False)


@intrinsic
def _set_sum(_typing: Any, out: Any, row: Any, left: Any, i: Any, right: Any, j: Any) -> Any:
    """`out[row] = left[i] + right[j]`."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        data = {k: data_of(context, builder, signature.args[k], arguments[k]) for k in (0, 2, 4)}
        for lanes in _each_width(context, builder, signature.args[0], arguments[0]):
            target, *terms = (_row(builder, data[k], arguments[k + 1], lanes) for k in data)
            builder.store(builder.fadd(*(builder.load(term, align=1) for term in terms)), target, align=1)
        return context.get_dummy_value()

    return types.void(out, types.int64, left, types.int64, right, types.int64), generate


@kernel
def _sum_square(table: np.ndarray, first: int, side: int, out: np.ndarray, start: int) -> None:
    """The sums of a square of entries: from `start` on for each value of the lower bits, then for the upper."""
    for i in range(side):
        _set_sum(out, start + i, table, first + i, table, first + side + i)
        _set_sum(out, start + side + i, table, first + side * i, table, first + side * i + 1)
    for j in range(2, side):
        for i in range(side):
            _set_sum(out, start + i, out, start + i, table, first + side * j + i)
            _set_sum(out, start + side + i, out, start + side + i, table, first + side * i + j)


@kernel
def _fold_samples(
    quads: np.ndarray, places: np.ndarray, values: np.ndarray, vectors: np.ndarray, tables: np.ndarray, out: np.ndarray
) -> None:
    lanes = tables.shape[2]
    halves, singles = np.empty((32, lanes), np.float32), np.empty((16, lanes), np.float32)
    flat = tables.reshape(-1)
    for first in range(0, len(places), _TILE_SAMPLES):
        for group in range(len(quads)):
            for i in range(len(flat)):
                flat[i] = 0
            _scatter(quads[group], places, vectors, tables, first, min(first + _TILE_SAMPLES, len(places)))
            for q in range(_QUADS):
                _sum_square(tables[q], 0, 16, halves, 0)
                for half in range(2):
                    _sum_square(halves, 16 * half, 4, singles, 8 * half)
                for k in range(4):
                    marker = group * _MARKERS + 4 * q + k
                    for lane in range(lanes):
                        total = 0.0
                        for code in range(4):
                            total += np.float64(values[marker, code]) * singles[4 * k + code, lane]
                        out[marker, lane] += total


@kernel
def _spread_markers(
    quads: np.ndarray, places: np.ndarray, values: np.ndarray, loadings: np.ndarray, tables: np.ndarray, out: np.ndarray
) -> None:
    lanes = tables.shape[2]
    halves, singles = np.empty((32, lanes), np.float32), np.empty((16, lanes), np.float32)
    for first in range(0, len(places), _TILE_SAMPLES):
        for group in range(len(quads)):
            for q in range(_QUADS):
                table, marker = tables[q], group * _MARKERS + 4 * q
                for i in range(16):
                    value = values[marker + (i >> 2), i & 3]
                    for lane in range(lanes):
                        singles[i, lane] = value * loadings[marker + (i >> 2), lane]
                for i in range(32):
                    _set_sum(halves, i, singles, 8 * (i >> 4) + (i & 3), singles, 8 * (i >> 4) + 4 + (i >> 2 & 3))
                for byte in range(256):
                    _set_sum(table, byte, halves, byte & 15, halves, 16 + (byte >> 4))
            _gather(quads[group], places, out, tables, first, min(first + _TILE_SAMPLES, len(places)))
