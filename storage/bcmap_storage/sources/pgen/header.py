"""The header of a `.pgen`: the kind and place of each record."""

import struct
from dataclasses import dataclass

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.locations import Location
from bcmap_storage.sources.pgen.records import DOSAGE_TRACKS, MULTIALLELIC

MAGIC = b"\x6c\x1b"
_START_BYTES = 12
BLOCK_RECORDS = 1 << 16
BED_MODE, _BED_START = 0x01, 3
_FIXED = {BED_MODE: (2, 0x00), 0x02: (2, 0x00), 0x03: (18, 0x40), 0x04: (34, 0xC0)}
"""The storage modes whose records are all alike: the bits of a sample in each, and their kind."""
_VARIABLE = (0x10, 0x11)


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
    def read(cls, location: Location, n_listed: int) -> "PgenHeader":
        """In PLINK 1's mode nothing is counted, so the `n_listed` samples of the `.psam` are taken to be the file's."""
        start = location.read(0, _START_BYTES)
        if start[:2] != MAGIC:
            raise InputError(f"{location}: not a .pgen file; it does not start with the bytes 6c 1b.")
        if start[2:3] == bytes([BED_MODE]):
            return cls(location, BED_MODE, max(-((_BED_START - location.size()) // -(-n_listed // 4)), 1), n_listed, 0)
        if len(start) < _START_BYTES:
            raise InputError(f"{location}: the header is cut short.")
        header = cls(location, *struct.unpack_from("<BIIB", start, 2))
        if header.mode not in (*_FIXED, *_VARIABLE):
            raise InputError(
                f"{location}: storage mode {header.mode:#04x} cannot be read. Rewrite it with `plink2 --make-pgen`."
            )
        if not header.n_records or not header.n_samples:
            raise InputError(f"{location}: the header counts no {'variants' if header.n_samples else 'samples'}.")
        return header

    def contents(self) -> Contents:
        """Reads the whole header, and checks it against the file's size."""
        end, dosages, multiallelic = None, [], []
        for first in range(0, self.n_records, BLOCK_RECORDS):
            kinds, offsets = self.block(first // BLOCK_RECORDS)
            if end not in (None, offsets[0]):
                raise self._damaged(first)
            dosages.append(kinds & DOSAGE_TRACKS > 0)
            multiallelic.append(first + np.flatnonzero(kinds & MULTIALLELIC))
            end = int(offsets[-1])
        self._check_size(end or 0)
        return Contents(np.concatenate(dosages), np.concatenate(multiallelic))

    def block(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """The kinds of a block's records, and the offsets of each and of the block's end.

        The header has the offset of each block, then for each block its records' kinds and their lengths.
        """
        first = number * BLOCK_RECORDS
        count = min(BLOCK_RECORDS, self.n_records - first)
        if self.mode in _FIXED:
            (bits, kind), start = _FIXED[self.mode], _START_BYTES + self._flag_bytes(self.n_records)
            start = _BED_START if self.mode == BED_MODE else start
            width = -(-self.n_samples * bits // 8)
            return np.full(count, kind, np.uint8), start + np.arange(first, first + count + 1) * width
        if self.control & 0x38:
            raise InputError(f"{self.location}: its header cannot be read. Rewrite it with `plink2 --make-pgen`.")
        kind_bits, length_bytes = 8 if self.control & 4 else 4, (self.control & 3) + 1
        at = _START_BYTES + 8 * -(-self.n_records // BLOCK_RECORDS)
        at += first * kind_bits // 8 + first * length_bytes + self._flag_bytes(first)
        kind_bytes = -(-count * kind_bits // 8)
        block = np.frombuffer(self._read(at, kind_bytes + count * length_bytes), np.uint8)
        offset = int.from_bytes(self._read(_START_BYTES + 8 * number, 8), "little")
        if not at + len(block) + self._flag_bytes(count) <= offset < 1 << 62:
            raise self._damaged(first)
        kinds = block[:kind_bytes].copy()
        if kind_bits == 4:
            kinds = np.column_stack([kinds & 15, kinds >> 4]).ravel()[:count]
        lengths = block[kind_bytes:].reshape(count, -1) @ 256 ** np.arange(length_bytes)
        return kinds, np.cumsum(np.append(offset, lengths))

    def _flag_bytes(self, n_records: int) -> int:
        """A bit for each record says whether its REF is provisional, unless all agree."""
        return -(-n_records // 8) if self.control >> 6 == 3 else 0

    def _damaged(self, record: int) -> InputError:
        return InputError(f"{self.location}: the header is damaged at variant {record + 1:,}.")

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
