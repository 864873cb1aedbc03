"""Dosages in few bytes, without loss: a record for each variant, at the precision that its dosages have.

A record is a byte for its form, a uint16 that counts its values, the values, and whose they are.

| Form | Who has a value | After the values |
|---|---|---|
| 0, 2 | Those whose dosage is not this number | For each, a byte with the samples skipped; 255 only skips |
| 1 | Those whose dosage is not 0, 1 or 2 | A bit a sample for the 1s, then for the 2s; both are set for a value |
| 3 | Everyone | Nothing |

The values' low bytes come first. If all are in 255ths, as those of 8-bit BGEN are, they count these (511 is missing),
and their ninth bits follow. If not, 4 is added to the form, and the stored dosages' high bytes follow.
"""

import numpy as np

from bcmap_storage.genotypes.bits import ALL_BITS, FRACTION_BITS, WORD, kernel, list_bits, mark_unequal, set_whole
from bcmap_storage.genotypes.calls import DOSAGE_SCALE, MISSING_DOSAGE

_CALLS, _EVERYONE, _FINE = 1, 3, 4
_MISSING_STEPS = 511
_SKIP = 255
_HEAD = 3


def encode(rows: np.ndarray, start: int, stop: int, height: int) -> np.ndarray:
    """The samples from `start` to `stop`, at most 65,535, as `height` records in the form of Zarr's `vlen-bytes`."""
    out = np.empty(4 + height * (3 * (stop - start) + 64), np.uint8)
    return out[: _encode(np.ascontiguousarray(rows), start, stop, height, out)]


@kernel
def from_255ths(steps: np.uint16) -> np.uint16:
    """The nearest stored dosage, in arithmetic that needs only 16 bits."""
    return np.uint16(steps * 64 + (np.uint16(steps + 2 + (steps >> 8)) >> 2))


@kernel
def _to_255ths(dosage: np.uint16) -> np.uint16:
    """Right for those that `from_255ths` gives."""
    return np.uint16(_MISSING_STEPS if dosage == MISSING_DOSAGE else np.uint16(dosage - (dosage >> 8)) >> 6)


@kernel
def _dosage(steps: np.uint16) -> np.uint16:
    return np.uint16(MISSING_DOSAGE) if steps == _MISSING_STEPS else from_255ths(steps)


@kernel
def _put(number: int, out: np.ndarray, at: int, size: int) -> None:
    for i in range(size):
        out[at + i] = number >> 8 * i & 255


@kernel
def _get(data: np.ndarray, at: int, size: int) -> int:
    number = 0
    for i in range(size):
        number |= data[at + i] << 8 * i
    return number


@kernel
def _put_values(values: np.ndarray, out: np.ndarray) -> int:
    """Returns the bytes taken, with a minus sign if any value is not in 255ths."""
    count, error = len(values), np.uint16(0)
    for i in range(count):
        steps = _to_255ths(values[i])
        out[i], error = steps, np.uint16(error | _dosage(steps) ^ values[i])
    if error:
        high = out[count:]
        for i in range(count):
            out[i], high[i] = values[i], values[i] >> 8
        return -2 * count
    width = (count + 7) // 8
    high = out[count : count + width]
    for i in range(width):
        high[i] = 0
    for bit in range(8):
        some = values[bit * width : (bit + 1) * width]
        for i in range(len(some)):
            high[i] |= np.uint8(1 << bit) if some[i] > DOSAGE_SCALE else np.uint8(0)
    return count + width


@kernel
def _get_values(data: np.ndarray, fine: bool, values: np.ndarray) -> None:
    count, width = len(values), (len(values) + 7) // 8
    high = data[count:]
    for i in range(count if fine else 0):
        values[i] = data[i] | high[i] << 8
    for bit in range(0 if fine else 8):
        some, low, mask = values[bit * width : (bit + 1) * width], data[bit * width :], np.uint8(1 << bit)
        for i in range(len(some)):
            some[i] = _dosage(np.uint16(low[i] + (256 if high[i] & mask else 0)))


@kernel
def _encode(rows: np.ndarray, start: int, stop: int, height: int, out: np.ndarray) -> int:
    n, n_words, at = stop - start, (stop - start + WORD - 1) // WORD, 4
    marks, places, values = np.empty((3, n_words), np.uint64), np.empty(n + 8, np.uint16), np.empty(n, np.uint16)
    _put(height, out, 0, 4)
    for variant in range(height):
        size = 0
        if variant < len(rows):
            size = _encode_row(rows[variant, start:stop], marks, places, values, out[at + 4 :])
        _put(size, out, at, 4)
        at += 4 + size
    return at


@kernel
def _encode_row(row: np.ndarray, marks: np.ndarray, places: np.ndarray, values: np.ndarray, out: np.ndarray) -> int:
    """In the form that takes the fewest bits, were the values in 255ths."""
    n, form, least = len(row), _EVERYONE, 9 * len(row)
    for trial in (0, 2, _CALLS):
        if trial == _CALLS:
            cost = 2 * n + 9 * mark_unequal(row, FRACTION_BITS, 0, marks[trial])
        else:
            cost = 17 * mark_unequal(row, ALL_BITS, trial * DOSAGE_SCALE, marks[trial])
        if cost < least:
            form, least = trial, cost
        if least <= 2 * n:
            break
    count = n if form == _EVERYONE else list_bits(marks[form], places)
    for i in range(0 if form == _EVERYONE else count):
        values[i] = row[places[i]]
    size = _put_values(row if form == _EVERYONE else values[:count], out[_HEAD:])
    out[0], end = form + _FINE * (size < 0), _HEAD + abs(size)
    _put(count, out, 1, 2)
    if form == _CALLS:
        for bit in (DOSAGE_SCALE, 2 * DOSAGE_SCALE):
            mark_unequal(row, bit, 0, marks[0])
            words = out[end : end + 8 * marks.shape[1]].view(np.uint64)
            for i in range(len(words)):
                words[i] = marks[0, i] | marks[_CALLS, i]
            end += 8 * len(words)
    elif form != _EVERYONE:
        sample = 0
        for i in range(count):
            gap, sample = places[i] - sample, places[i] + 1
            while gap >= _SKIP:
                out[np.uint64(end)], end, gap = _SKIP, end + 1, gap - _SKIP
            out[np.uint64(end)], end = gap, end + 1
    return end


@kernel
def decode(data: np.ndarray, wanted: np.ndarray, n: int, out: np.ndarray, left: int, width: int) -> bool:
    """Write the ascending `wanted` records of `n` samples to `out[:, left : left + width]`, with zeros after them.

    `width` is a multiple of 64. False if the records are not those of `n` samples.
    """
    places, values, at, done = np.empty(width + 8, np.uint16), np.empty(n + 1, np.uint16), 4, 0
    for variant in range(wanted[-1] + 1):
        if at + 4 > len(data):
            return False
        record = data[at + 4 : at + 4 + _get(data, at, 4)]
        if variant == wanted[done]:
            if len(record) < _HEAD or not _decode_row(record, n, places, values, out[done, left : left + width]):
                return False
            done += 1
        at += 4 + len(record)
    return True


@kernel
def _decode_row(record: np.ndarray, n: int, places: np.ndarray, values: np.ndarray, row: np.ndarray) -> bool:
    form, fine, count, n_words = record[0] % _FINE, record[0] >= _FINE, _get(record, 1, 2), (n + WORD - 1) // WORD
    end = _HEAD + count + (count if fine else (count + 7) // 8)
    if count > n or end > len(record):
        return False
    _get_values(record[_HEAD:], fine, row[:count] if form == _EVERYONE else values[:count])
    rest, padding, found = record[end:], row[n:], n
    if form == _CALLS:
        if len(rest) != 16 * n_words:
            return False
        words, others = rest.view(np.uint64), np.empty(n_words, np.uint64)
        for i in range(n_words):
            set_whole(row, i * WORD, words[i], words[n_words + i])
            others[i] = words[i] & words[n_words + i]
        found = list_bits(others, places)
        for i in range(min(found, count)):
            row[places[i]] = values[i]
    elif form != _EVERYONE:
        sample, taken, common = np.uint64(0), np.uint64(0), np.uint16(form * DOSAGE_SCALE)
        for i in range(n):
            row[i] = common
        for i in range(len(rest)):
            sample += np.uint64(rest[i])
            if sample >= np.uint64(n):
                return False
            if rest[i] != _SKIP:
                row[sample], sample, taken = values[taken], sample + np.uint64(1), taken + np.uint64(1)
        found = int(np.int64(taken))
    for i in range(len(padding)):
        padding[i] = 0
    return found == count
