"""The records of a `.pgen`, as the PGEN specification (Chang) gives them. Hard calls are never wider than two bits.

A function that reads a track returns where it ends, or `_BROKEN`. Packed rows here are whole 64-bit words.
"""

import numpy as np

from bcmap_storage.genotypes.bits import count_bits, kernel, list_bits
from bcmap_storage.genotypes.calls import DOSAGE_SCALE, MISSING_DOSAGE
from bcmap_storage.genotypes.counts import LOW_BITS

MULTIALLELIC, DOSAGE_TRACKS = 0x08, 0x60
_PHASED, _LISTED_DOSAGES, _ALL_DOSAGES, _PHASED_DOSAGES = 0x10, 0x20, 0x40, 0x80
_PLAIN, _ONE_BIT, _LD, _LD_INVERTED, _RESERVED = 0, 1, 2, 3, 5
_GROUP = 64
_BROKEN, _ABOVE_TWO = -1, -2
FAULTS = {_BROKEN: "its record cannot be decoded", _ABOVE_TWO: "a dosage is above 2"}
_ONE = np.uint64(1)


def is_ld_compressed(kinds: np.ndarray) -> np.ndarray:
    """Such a record lists its differences from the last one that is not."""
    return kinds & 6 == _LD


@kernel
def decode(
    data: np.ndarray,
    ends: np.ndarray,
    kinds: np.ndarray,
    rows: np.ndarray,
    n: int,
    packed: np.ndarray,
    dosages: np.ndarray,
) -> tuple[int, int]:
    """Fill `packed` or `dosages`, whichever has rows. Returns a record and the key of its fault, or 0.

    Record i ends at byte `ends[i + 1]`. Each of `rows` gives its record, its ALT allele from 1, and the site's ALTs.
    """
    words, samples, row = np.zeros((4, (n + 31) // 32), np.uint64), np.empty(2 * n + 128, np.uint32), 0
    base, patched, of_allele, marks = words[0], words[1], words[2], words[3]
    for number in range(len(kinds)):
        record, kind = data[ends[number] : ends[number + 1]], kinds[number]
        codes = patched if kind & 6 == _LD else base
        end = _BROKEN if kind & 6 == _LD and not number else _main_track(record, kind & 7, n, base, codes, samples)
        while end >= 0 and row < len(rows) and rows[row, 0] == number:
            counts, at = codes, end
            if rows[row, 2] > 1:
                counts, at = of_allele, _one_allele(record, end, kind, n, rows[row], codes, of_allele, marks, samples)
            if at >= 0 and kind & _PHASED and not kind & MULTIALLELIC:
                at = _skip_phase(record, at, codes)
            if len(packed):
                _copy(counts.view(np.uint8), packed[row])
            else:
                _widen(counts.view(np.uint8), dosages[row])
                if at >= 0 and kind & DOSAGE_TRACKS and rows[row, 1] == 1 and not kind & MULTIALLELIC:
                    at = _set_dosages(record, at, kind, dosages[row], samples)
            unread = MULTIALLELIC | _PHASED_DOSAGES | (DOSAGE_TRACKS if rows[row, 2] > 1 else 0)
            if at < 0 or (at != len(record) and not kind & unread):
                return number, min(at, _BROKEN)
            row += 1
        if end < 0:
            return number, end
    return 0, 0


@kernel
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(min(len(source), len(target))):
        target[i] = source[i]


@kernel
def _field(data: np.ndarray, index: int, bits: int) -> int:
    """An element of an array of numbers that have 0, 1, 2, 4 or 8 bits."""
    return data[np.uint64(index * bits >> 3)] >> (index * bits & 7) & (1 << bits) - 1 if bits else 0


@kernel
def _set_code(row: np.ndarray, sample: int, code: int) -> None:
    word, shift = np.uint64(sample >> 5), np.uint64(2 * (sample & 31))
    row[word] = row[word] & ~(np.uint64(3) << shift) | np.uint64(code) << shift


@kernel
def _varint(data: np.ndarray, at: int) -> tuple[int, int]:
    number = 0
    for shift in range(0, 35, 7):
        if at >= len(data):
            break
        byte, at = data[np.uint64(at)], at + 1
        number |= (byte & 127) << shift
        if byte < 128:
            return number, at
    return 0, _BROKEN


@kernel
def _difflist(data: np.ndarray, at: int, n: int, code_bits: int, samples: np.ndarray) -> tuple[int, int, int]:
    """Fill `samples`. Returns their number, where their codes start, and the list's end."""
    count, firsts = _varint(data, at)
    if not count:
        return 0, 0, firsts
    # PLINK 2 gives an ID the bytes that n itself needs: at 256 and 65,536, one more than the specification says.
    groups, width = (count + _GROUP - 1) // _GROUP, 1 + (n >= 1 << 8) + (n >= 1 << 16) + (n >= 1 << 24)
    codes = firsts + groups * (width + 1) - 1
    at = codes + (count * code_bits + 7) // 8
    if count > n or at > len(data):
        return 0, 0, _BROKEN
    for group in range(groups):
        sample = 0
        for i in range(width):
            sample |= data[firsts + group * width + i] << 8 * i
        samples[group * _GROUP] = sample
        for i in range(group * _GROUP + 1, min((group + 1) * _GROUP, count)):
            if at < len(data) and data[np.uint64(at)] < 128:
                step, at = int(data[np.uint64(at)]), at + 1
            else:
                step, at = _varint(data, at)
                if at < 0:
                    return 0, 0, _BROKEN
            samples[np.uint64(i)] = sample = sample + step
        if sample >= n:
            return 0, 0, _BROKEN
    return count, codes, at


@kernel
def _main_track(record: np.ndarray, form: int, n: int, base: np.ndarray, row: np.ndarray, samples: np.ndarray) -> int:
    """Write the hard calls, with all ALT alleles as one, to `row`."""
    at = (n + 3) // 4 if form == _PLAIN else 1 + (n + 7) // 8 if form == _ONE_BIT else 0
    if at > len(record) or form == _RESERVED:
        return _BROKEN
    if form == _PLAIN:
        _copy(record[:at], row.view(np.uint8))
    elif form == _ONE_BIT:
        low, step, bits, pairs = record[0] >> 2, record[0] & 3, record[1:at], row.view(np.uint16)
        if not step or low + step > 3:
            return _BROKEN
        for i in range(len(bits)):
            spread = (bits[i] | bits[i] << 4) & 0x0F0F
            spread = (spread | spread << 2) & 0x3333
            pairs[i] = low * 0x5555 + ((spread | spread << 1) & 0x5555) * step
    elif form & 6 == _LD:
        _copy(base, row)
    else:
        for i in range(len(row)):
            row[i] = LOW_BITS * np.uint64(form & 3)
    if form != _PLAIN:
        count, first, at = _difflist(record, at, n, 2, samples)
        codes = record[first:]
        for i in range(count):
            _set_code(row, samples[i], _field(codes, i, 2))
    for i in range(len(row) if form == _LD_INVERTED else 0):
        row[i] ^= (~row[i] & LOW_BITS) << _ONE
    row[-1] &= ~np.uint64(0) >> np.uint64(2 * (-n % 32))
    return at


@kernel
def _with_code(word: np.uint64, code: int) -> np.uint64:
    """The low bit of each call that is `code`."""
    same = ~(word ^ LOW_BITS * np.uint64(code))
    return same & same >> _ONE & LOW_BITS


@kernel
def _one_allele(
    record: np.ndarray,
    at: int,
    kind: int,
    n: int,
    wanted: np.ndarray,
    codes: np.ndarray,
    out: np.ndarray,
    marks: np.ndarray,
    samples: np.ndarray,
) -> int:
    """Count one ALT allele. Two sets of patches say which calls of 1, and of 2, have others than the first."""
    allele, n_alts = wanted[1], wanted[2]
    for i in range(len(codes)):
        out[i] = codes[i] if allele == 1 else _with_code(codes[i], 3) * np.uint64(3)
    if not kind & MULTIALLELIC or at >= len(record):
        return _BROKEN if kind & MULTIALLELIC else at
    forms, at = record[at], at + 1
    for code in (1, 2):
        form, count = forms >> 4 * (code - 1) & 15, 0
        if form == 0:
            for i in range(len(codes)):
                marks[i] = _with_code(codes[i], code)
            among, chosen = list_bits(marks, samples), record[at:]
            at += (among + 7) // 8
            for i in range(among if at <= len(record) else 0):
                samples[count], count = samples[i] // 2, count + _field(chosen, i, 1)
        elif form == 1:
            count, _, at = _difflist(record, at, n, 0, samples)
        choices = n_alts - 1 if code == 1 else n_alts
        bits = 0 if choices == 1 else 1 if choices == 2 else 2 if choices <= 4 else 4 if choices <= 16 else 8
        paired, values = code == 2 and n_alts > 2, record[at:]
        end = at + (count * bits * (1 + paired) + 7) // 8
        if at < 0 or end > len(record) or 1 < form < 15:
            return _BROKEN
        for i in range(count):
            if paired:
                first, second = 1 + _field(values, 2 * i, bits), 1 + _field(values, 2 * i + 1, bits)
            else:
                first, second = (0, 2 + _field(values, i, bits)) if code == 1 else (1 + _field(values, i, bits), 2)
            if max(first, second) > n_alts:
                return _BROKEN
            _set_code(out, samples[i], int(first == allele) + int(second == allele))
        at = end
    return at


@kernel
def _skip_phase(record: np.ndarray, at: int, codes: np.ndarray) -> int:
    """After one bit that tells which, the track has each heterozygote's phase, or first who has a phase."""
    heterozygous = 0
    for i in range(len(codes)):
        heterozygous += count_bits(_with_code(codes[i], 1))
    end, phased = at + 1 + heterozygous // 8, -1
    if end > len(record):
        return _BROKEN
    for i in range(at, end if record[at] & 1 else at):
        phased += count_bits(record[i])
    end += (phased + 7) // 8
    return end if end <= len(record) else _BROKEN


@kernel
def _widen(packed: np.ndarray, row: np.ndarray) -> None:
    """Hard calls as dosages."""
    fours = row[: len(row) // 4 * 4].view(np.uint64)
    for i in range(len(fours)):
        codes = np.uint64(packed[i]) | np.uint64(packed[i]) << np.uint64(28)
        codes = (codes | codes << np.uint64(14)) & np.uint64(0x0003000300030003)
        missing = codes & codes >> _ONE & np.uint64(0x0001000100010001)
        fours[i] = codes << np.uint64(14) | (missing << np.uint64(14)) - missing
    for i in range(4 * len(fours), len(row)):
        row[i] = MISSING_DOSAGE if _field(packed, i, 2) == 3 else _field(packed, i, 2) * DOSAGE_SCALE


@kernel
def _set_dosages(record: np.ndarray, at: int, kind: int, row: np.ndarray, samples: np.ndarray) -> int:
    n = count = len(row)
    everyone = kind & DOSAGE_TRACKS == _ALL_DOSAGES
    if kind & DOSAGE_TRACKS == _LISTED_DOSAGES:
        count, _, at = _difflist(record, at, n, 0, samples)
    elif not everyone:
        words = np.zeros((n + 63) // 64, np.uint64)
        _copy(record[at : at + (n + 7) // 8], words.view(np.uint8))
        words[-1] &= ~np.uint64(0) >> np.uint64(-n % 64)
        count, at = list_bits(words, samples), at + (n + 7) // 8
    if at < 0 or at + 2 * count > len(record):
        return _BROKEN
    values, largest = record[at : at + 2 * count].view(np.uint16), np.uint16(0)
    for i in range(count):
        largest = max(largest, np.uint16(0) if everyone and values[i] == MISSING_DOSAGE else values[i])
    if everyone:
        _copy(values, row)
    for i in range(0 if everyone else count):
        row[samples[i]] = values[i]
    return _ABOVE_TWO if largest > 2 * DOSAGE_SCALE else at + 2 * count
