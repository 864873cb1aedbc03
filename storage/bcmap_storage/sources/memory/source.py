"""Genotypes that the calling program holds, as a `GenotypeSource`. `layouts` knows the containers.

Values are read a slab of variants at a time, so memory maps and Dask arrays are never loaded whole: once to check them
and take the fingerprint, and once more to import them.
"""

import hashlib
import os
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.genotypes import calls
from bcmap_storage.locations import Location
from bcmap_storage.sources.base import Samples, Variants

_BLOCK_GENOTYPES = 1 << 20  # Converted at once.
_SLAB_GENOTYPES = 1 << 25  # Read at once from an array whose chunks are at least as large.
_MISSING_INT8 = -127  # bed-reader's.
_ROUNDING = 1e-3  # A dosage made of rounded probabilities may pass 0 or 2 by this much.


def in_memory(item: Any) -> bool:
    return not isinstance(item, str | os.PathLike | Location)


def load(array: Any) -> np.ndarray:
    """In this thread, which may be a task of Dask's already."""
    return np.asanyarray(array.compute(scheduler="synchronous") if hasattr(array, "compute") else array)


def chunk_length(array: Any, axis: int) -> int:
    """Of a Dask array, or 1. One whose chunks `load` cannot reach is refused."""
    if not getattr(array, "chunks", None):
        return 1
    if "distributed" in sys.modules and sys.modules["distributed"].futures_of(getattr(array, "data", array)):
        raise InputError("Genotypes that are persisted on a cluster cannot be read. Pass them from before persist().")
    return max(array.chunks[axis])


@dataclass(frozen=True)
class Counts:
    """`read(start, stop)` gives allele counts of shape (variants, samples), NaN or masked where missing."""

    description: str
    samples: Samples
    variants: Variants
    read: Callable[[int, int], np.ndarray]
    chunk_variants: int = 1


class MemorySource:
    """Whole numbers are `packed`, and any other value makes all `dosage`."""

    def __init__(self, counts: Counts) -> None:
        self._counts, self.description = counts, counts.description
        self.samples, self.n_variants = counts.samples, len(counts.variants)
        if not len(self.samples) or not self.n_variants:
            raise InputError(f"{self.description}: {len(self.samples)} samples and {self.n_variants} variants.")
        self._block = max(_BLOCK_GENOTYPES // len(self.samples), 1)
        self._step = max(min(counts.chunk_variants, _SLAB_GENOTYPES // len(self.samples)), self._block)
        self._last_slabs: dict[int, tuple[int, np.ndarray]] = {}
        digest, whole = hashlib.sha256(), True
        for start in range(0, self.n_variants, self._step):
            dosages = self._dosages(start)
            digest.update(dosages.data)
            whole = whole and bool(np.all((dosages % calls.DOSAGE_SCALE == 0) | (dosages == calls.MISSING_DOSAGE)))
        self.encoding: calls.Encoding = "packed" if whole else "dosage"
        self.fingerprint = fingerprint(digest.digest(), *vars(self.samples).values(), *vars(counts.variants).values())

    def variants(self, start: int, stop: int) -> Variants:
        return self._counts.variants.take(slice(start, stop))

    def genotypes(self, start: int, stop: int) -> np.ndarray:
        firsts = range(start - start % self._step, stop, self._step)
        return np.concatenate([self._slab(first)[max(start - first, 0) : stop - first] for first in firsts])

    def _slab(self, first: int) -> np.ndarray:
        """Each thread keeps its last one: it asks for neighbouring variants next, and a lazy array is dear to read."""
        thread = threading.get_ident()
        if (last := self._last_slabs.get(thread)) is None or last[0] != first:
            rows = self._dosages(first)
            rows = rows if self.encoding == "dosage" else calls.pack(rows // calls.DOSAGE_SCALE)  # Missing gives 3.
            last = self._last_slabs[thread] = first, rows
        return last[1]

    def _dosages(self, first: int) -> np.ndarray:
        given = self._counts.read(first, min(first + self._step, self.n_variants))
        starts = range(0, len(given), self._block)
        return np.concatenate([self._encoded(given[start : start + self._block], first + start) for start in starts])

    def _encoded(self, given: np.ndarray, first: int) -> np.ndarray:
        values: np.ndarray = np.array(np.ma.getdata(given), np.float64 if given.itemsize > 4 else np.float32, order="C")
        values[np.ma.getmaskarray(given) | (values == _MISSING_INT8)] = np.nan
        wrong = (values < -_ROUNDING) | (values > 2 + _ROUNDING)
        if wrong.any():
            row, column = np.argwhere(wrong)[0].tolist()
            raise InputError(
                f"{self.description}: sample {self.samples.id[column]!r} has {values[row, column]:g} at variant "
                f"{self._counts.variants.id[first + row]!r} (sample {column} and variant {first + row}, counted from "
                "0). Genotypes are allele counts from 0 to 2, with NaN where missing."
            )
        return calls.from_float(np.clip(values, 0, 2, out=values), "dosage")
