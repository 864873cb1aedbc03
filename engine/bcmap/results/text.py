"""Tab-separated text, fast enough to keep up with the scan, and its BGZF compression."""

import math
import struct
from collections.abc import Sequence

import numpy as np
from isal import isal_zlib

from bcmap.kernels.jit import bare_kernel
from bcmap.kernels.simd import load_word, store_word
from bcmap.results.strings import Strings

_BGZF_BLOCK = 0xFF00
_POWERS = np.array([float(f"1e{exponent}") for exponent in range(-305, 306)])
_TRIPLES = np.array([int.from_bytes(b"%03d" % k, "little") for k in range(1000)])
_FIGURES = np.array([len((b"%03d" % k).rstrip(b"0")) for k in range(1000)], np.uint8)
_SMALL = int.from_bytes(b"0.00000", "little")
_WORD = 8  # Bytes are read and written so many at a time, and the buffers have room for that.
_TEXT, _INTEGER, _REAL = 0, 1, 2
_TAB, _NEWLINE, _PLUS, _MINUS, _POINT, _ZERO, _E = b"\t\n+-.0e"


def format_rows(columns: Sequence[np.ndarray | Strings], missing: bytes = b"NA") -> bytes:
    """Lines of text, integers, and floats as C's %.6g. NaN, infinity and empty text become `missing`."""
    parts = [Strings.of(c) if isinstance(c, np.ndarray) and c.dtype.kind == "O" else c for c in columns]
    kinds = np.array([_TEXT if isinstance(c, Strings) else _REAL if c.dtype.kind == "f" else _INTEGER for c in parts])
    texts = [c for c in parts if isinstance(c, Strings)]
    n_rows, text = len(parts[0]), Strings.concatenate([*texts, Strings.of([missing.decode() + " " * _WORD])])
    numbers = np.array([c for c in parts if not isinstance(c, Strings)], float).ravel()
    size = text.lengths.sum() + (1 + len(missing)) * len(text) + (20 + len(missing)) * len(numbers)
    out, absent = np.empty(size + 2 * _WORD, np.uint8), (text.starts[-1], len(missing))
    end = _format(kinds, n_rows, text.data, text.starts, text.lengths, numbers, numbers.view(np.int64), absent, out)
    return out[:end].tobytes()


@bare_kernel
def _format(
    kinds: np.ndarray,
    n_rows: int,
    text: np.ndarray,
    starts: np.ndarray,
    lengths: np.ndarray,
    numbers: np.ndarray,
    bits: np.ndarray,
    absent: tuple[int, int],
    out: np.ndarray,
) -> int:
    """Columns lie end to end. `absent` is the start and length of the text for a missing value."""
    end = 0
    for row in range(n_rows):
        item = number = row
        for kind in kinds:
            start, length = absent
            if kind == _TEXT:
                if lengths[np.uint64(item)]:
                    start, length = starts[np.uint64(item)], lengths[np.uint64(item)]
                item += n_rows
            else:
                value, binary_exponent = numbers[np.uint64(number)], (bits[np.uint64(number)] >> 52 & 0x7FF) - 1023
                number += n_rows
                if math.isfinite(value):
                    out[np.uint64(end)] = _MINUS
                    end, length = end + (value <= -1e-290), 0
                    if kind == _INTEGER or abs(value) < 1e-290:
                        end = _write_integer(out, end, np.uint64(abs(value)))
                    else:
                        end = _write_real(out, end, abs(value), binary_exponent)
            for k in range(0, length, _WORD):
                store_word(out, end + k, load_word(text, start + k))
            out[np.uint64(end + length)] = _TAB
            end += length + 1
        out[end - 1] = _NEWLINE
    return end


@bare_kernel
def _write_integer(out: np.ndarray, end: int, whole: np.uint64) -> int:
    count = 1
    while whole >= _POWERS[305 + count]:
        count += 1
    for k in range(count - 1, -1, -1):
        out[np.uint64(end + k)], whole = np.uint64(_ZERO) + whole % np.uint64(10), whole // np.uint64(10)
    return end + count


@bare_kernel
def _write_real(out: np.ndarray, end: int, value: float, binary_exponent: int) -> int:
    """With few branches, because wrong guesses cost most here."""
    exponent = binary_exponent * 315653 >> 20  # Times log10(2), rounded down.
    exponent += value * _POWERS[np.uint64(310 - exponent)] >= 999999.5
    digits = np.uint64(np.rint(value * _POWERS[np.uint64(310 - exponent)]))
    high, low = digits // np.uint64(1000), digits % np.uint64(1000)
    word, figures = _TRIPLES[high] | _TRIPLES[low] << 24, 3 + _FIGURES[low] if low else np.int64(_FIGURES[high])
    plain = (exponent >= -4) & (exponent < 6)
    small = plain & (exponent < 0)
    lead, point = (1 - exponent) * small, 6 * small + (1 + exponent * plain) * (not small)
    store_word(out, end, _SMALL)
    store_word(out, end + lead, word)
    store_word(out, end + lead + point, word >> 8 * point << 8 | _POINT)
    end += lead + max(figures + (figures > point), point * (not small))
    if plain:
        return end
    size = abs(exponent)
    out[end], out[end + 1] = _E, _MINUS if exponent < 0 else _PLUS
    store_word(out, end + 2, _TRIPLES[size] >> 8 * (size < 100))
    return end + 4 + (size >= 100)


def bgzf(data: bytes) -> bytes:
    """Blocked gzip as in the SAM specification. Pieces can be joined, and `BGZF_END` closes a file."""
    view = memoryview(data)
    return b"".join(_bgzf_block(view[start : start + _BGZF_BLOCK]) for start in range(0, len(data), _BGZF_BLOCK))


def _bgzf_block(data: memoryview, deflated: bytes | None = None) -> bytes:
    deflated = deflated or isal_zlib.compress(data, 1, -15)
    header = struct.pack("<4BI2BH2s2H", 0x1F, 0x8B, 8, 4, 0, 0, 255, 6, b"BC", 2, len(deflated) + 25)
    return header + deflated + struct.pack("<2I", isal_zlib.crc32(data), len(data))


BGZF_END = _bgzf_block(memoryview(b""), b"\x03\x00")
