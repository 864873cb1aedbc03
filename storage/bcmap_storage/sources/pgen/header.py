"""What pgenlib does not tell of a `.pgen`: whether it is whole, holds dosages, and where it is multi-allelic."""

import struct
from dataclasses import dataclass

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.locations import Location

MAGIC = b"\x6c\x1b"
_START_BYTES = 12
_BLOCK = 1 << 16
_FIXED_BITS = {0x02: 2, 0x03: 18, 0x04: 34}
"""The storage modes whose records all have one size, and the bits of a sample in each."""
_VARIABLE = (0x10, 0x11)
_DOSAGE_TRACKS = 0x60
_MULTIALLELIC_TRACK = 0x08


@dataclass(frozen=True)
class Contents:
    """`dosages` marks the records that have any. `multiallelic` lists those in which somebody has a second ALT."""

    dosages: np.ndarray
    multiallelic: np.ndarray


@dataclass(frozen=True)
class PgenHeader:
    location: Location
    mode: int
    n_records: int
    n_samples: int
    control: int

    @classmethod
    def read(cls, location: Location) -> "PgenHeader":
        start = location.read(0, _START_BYTES)
        if start[:2] != MAGIC:
            raise InputError(f"{location}: not a .pgen file; it does not start with the bytes 6c 1b.")
        if len(start) < _START_BYTES:
            raise InputError(f"{location}: the header is cut short.")
        header = cls(location, *struct.unpack_from("<BIIB", start, 2))
        if header.mode not in (*_FIXED_BITS, *_VARIABLE):
            raise InputError(
                f"{location}: storage mode {header.mode:#04x} cannot be read. Rewrite it with `plink2 --make-pgen`."
            )
        if not header.n_records or not header.n_samples:
            raise InputError(f"{location}: the header counts no {'variants' if header.n_samples else 'samples'}.")
        return header

    def contents(self) -> Contents:
        if self.mode in _VARIABLE:
            return self._variable_contents()
        width = -(-self.n_samples * _FIXED_BITS[self.mode] // 8)
        self._check_size(_START_BYTES + self._flag_bytes(self.n_records) + self.n_records * width)
        return Contents(np.full(self.n_records, _FIXED_BITS[self.mode] > 2), np.empty(0, np.int64))

    def _flag_bytes(self, n_records: int) -> int:
        """A bit for each record says whether its REF is provisional, unless all agree."""
        return -(-n_records // 8) if self.control >> 6 == 3 else 0

    def _variable_contents(self) -> Contents:
        """The header has the offset of each block of records, then for each block their types and their lengths."""
        if self.control & 0x38:
            raise InputError(f"{self.location}: its header cannot be read. Rewrite it with `plink2 --make-pgen`.")
        type_bits, length_bytes = 8 if self.control & 4 else 4, (self.control & 3) + 1
        firsts = range(0, self.n_records, _BLOCK)
        offsets = np.frombuffer(self._read(_START_BYTES, 8 * len(firsts)), "<u8").tolist()
        at, end, dosages, multiallelic = _START_BYTES + 8 * len(firsts), offsets[0], [], []
        for first, offset in zip(firsts, offsets, strict=True):
            count = min(_BLOCK, self.n_records - first)
            type_bytes = -(-count * type_bits // 8)
            block = np.frombuffer(self._read(at, type_bytes + count * length_bytes), np.uint8)
            at += len(block) + self._flag_bytes(count)
            if offset != end or offset < at:
                raise InputError(f"{self.location}: the header is damaged at variant {first + 1:,}.")
            types = block[:type_bytes]
            if type_bits == 4:
                types = np.column_stack([types & 15, types >> 4]).ravel()[:count]
            dosages.append(types & _DOSAGE_TRACKS > 0)
            multiallelic.append(first + np.flatnonzero(types & _MULTIALLELIC_TRACK))
            end += int((block[type_bytes:].reshape(count, -1) @ 256 ** np.arange(length_bytes)).sum())
        self._check_size(end)
        return Contents(np.concatenate(dosages), np.concatenate(multiallelic))

    def _read(self, start: int, length: int) -> bytes:
        if len(data := self.location.read(start, length)) < length:
            raise InputError(f"{self.location}: the header is cut short.")
        return data

    def _check_size(self, expected: int) -> None:
        size = self.location.size()
        if size < expected or (size > expected and self.mode != 0x11):  # That mode may have a footer.
            raise InputError(
                f"{self.location}: {size:,} bytes, but its {self.n_records:,} variants need {expected:,}. "
                "The file is cut short or damaged."
            )
