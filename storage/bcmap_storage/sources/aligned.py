"""A source read as if it had a store's variants, alleles and encoding."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.genotypes import calls
from bcmap_storage.sources.base import GenotypeSource, reading_cost
from bcmap_storage.sources.matching import UNKNOWN_ALLELES, VariantMatch, named

_GAP_BYTES = 256 << 10  # Unwanted rows between two wanted ones are read too, up to this much, to save a request.
READ_BYTES = 16 << 20
_CHECKED_CALLS = 1 << 20


@dataclass(frozen=True)
class AlignedRows:
    source: GenotypeSource
    match: VariantMatch
    encoding: calls.Encoding

    def genotypes(self, start: int, stop: int) -> np.ndarray:
        """The store's variants from `start` to `stop`. Those that the source lacks are missing."""
        n, wanted = len(self.source.samples), self.match.row[start:stop]
        absent = calls.from_float(np.full((1, n), np.nan), self.source.encoding)
        rows = np.repeat(absent, stop - start, axis=0)
        for run in close_runs(wanted, absent.nbytes, reading_cost(self.source).gap):
            first, last = int(wanted[run[0]]), int(wanted[run[-1]])
            rows[run] = self.source.genotypes(first, last + 1)[wanted[run] - first]
        self._check_unnamed_alleles(rows, wanted, np.flatnonzero(self.match.half_known[start:stop]))
        swapped = self.match.swapped[start:stop]
        rows[swapped] = _other_allele(rows[swapped], absent)
        if self.source.encoding == self.encoding:
            return rows
        return np.concatenate([calls.from_float(calls.to_float(row[None], n), self.encoding) for row in rows])

    def _check_unnamed_alleles(self, rows: np.ndarray, wanted: np.ndarray, half_known: np.ndarray) -> None:
        """An allele without a name is taken for the stored one, which is harmless only while nobody has it."""
        if not len(half_known):
            return
        n = len(self.source.samples)
        for run in close_runs(wanted[half_known], 256):
            places = wanted[half_known[run]]
            variants = self.source.variants(int(places[0]), int(places[-1]) + 1).take(places - places[0])
            effect_unnamed = np.array([allele in UNKNOWN_ALLELES for allele in variants.effect_allele])
            for part in np.array_split(np.arange(len(run)), min(len(run), 1 + len(run) * n // _CHECKED_CALLS)):
                counts = calls.to_float(rows[half_known[run[part]]], n)
                carried = np.where(effect_unnamed[part], (counts > 0).any(axis=1), (counts < 2).any(axis=1))
                if carried.any():
                    raise InputError(
                        f"{self.source.description}: some samples have the allele of "
                        f"{named(variants.take(part[carried][:1]))} that the file does not name. Give it its name."
                    )


def close_runs(wanted: np.ndarray, row_bytes: int, gap: int = _GAP_BYTES) -> Iterator[np.ndarray]:
    """Positions in `wanted` whose rows, in ascending order, lie close enough together for one read."""
    order = np.argsort(wanted)[np.count_nonzero(wanted < 0) :]
    rows = wanted[order].astype(np.int64)
    gap = min(gap, _GAP_BYTES // row_bytes)
    apart = (np.diff(rows) - 1 > gap) | (np.diff(rows // max(READ_BYTES // row_bytes, 1)) > 0)
    return (run for run in np.split(order, np.flatnonzero(apart) + 1) if len(run))


def _other_allele(rows: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """Two less each count. `absent` is a row of missing calls, so its set bits are the ones in use."""
    if rows.dtype == np.uint8:
        return rows ^ ((~rows & 0x55) << 1 & absent)
    return np.where(rows == calls.MISSING_DOSAGE, rows, 2 * calls.DOSAGE_SCALE - rows)
