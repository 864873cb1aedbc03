"""The people who carry a variant, or lack a call at it, from rows of any kind."""

from dataclasses import dataclass

import numpy as np

from bcmap.kernels.jit import kernel
from bcmap.kernels.listed import ListedRows
from bcmap.kernels.packed import differing_bits
from bcmap.kernels.projection import GenotypeSums, Rows, SampleGroups
from bcmap.kernels.simd import trailing_zeros
from bcmap_storage.calls import DOSAGE_SCALE, MISSING_CALL, MISSING_DOSAGE
from bcmap_storage.store.view import GenotypeView


@dataclass(frozen=True)
class Carriers:
    """Variant v has the `people` and `dosages` from `starts[v]` to `starts[v + 1]`. A missing call is NaN."""

    starts: np.ndarray
    people: np.ndarray
    dosages: np.ndarray

    def of_variant(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        span = slice(self.starts[number], self.starts[number + 1])
        return self.people[span], self.dosages[span]


class CarrierFinder:
    """People are numbered as the view's samples, and listed in the order of their slots."""

    def __init__(self, view: GenotypeView) -> None:
        self._n, self._mask = len(view.slots), SampleGroups(view).masks[0]
        self._person = np.full(view.n_slots, -1, np.int32)
        self._person[view.slots] = np.arange(self._n)

    def missing(self, rows: Rows, sums: GenotypeSums, index: np.ndarray) -> Carriers:
        return self._differing(rows, sums, index, np.full(len(index), MISSING_CALL))

    def minor(self, rows: Rows, sums: GenotypeSums, index: np.ndarray, flipped: np.ndarray) -> Carriers:
        """Dosages count the effect allele, or the other one where `flipped`. Missing calls are listed too."""
        return self._differing(rows, sums, index, 2 * flipped.astype(np.int64))

    def _differing(self, rows: Rows, sums: GenotypeSums, index: np.ndarray, commons: np.ndarray) -> Carriers:
        if isinstance(rows, ListedRows):
            if ((commons == MISSING_CALL) | (commons == rows.commons[index])).all():
                return Carriers(*_from_lists(commons, rows.spans[index], rows.slots, rows.codes, self._person))
        elif rows.dtype == np.uint16:
            return Carriers(*_from_dosages(rows, index, commons, self._person))
        size, mask = int(sums.take(index).differing(self._n, commons).sum()), self._mask.view(np.uint64)
        if isinstance(rows, ListedRows):
            rows, index = rows[index], np.arange(len(index))
        return Carriers(*_from_packed(rows.view(np.uint64), index, commons, mask, size, self._person))


@kernel
def _from_packed(
    words: np.ndarray, index: np.ndarray, commons: np.ndarray, mask: np.ndarray, size: int, person: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    starts, people, dosages = np.zeros(len(index) + 1, np.int64), np.empty(size, np.int32), np.empty(size, np.float32)
    holding, end = np.empty(len(mask) + 1, np.int64), 0
    for v in range(len(index)):
        row, common, count = words[index[v]], commons[v], 0
        for i in range(len(mask)):  # The words that hold any, found without a branch.
            holding[count] = i
            count += differing_bits(row[i], common) & mask[i] != 0
        for i in holding[:count]:
            bits = differing_bits(row[i], common) & mask[i]
            while bits:
                shift = trailing_zeros(bits)
                code = np.int64(row[i] >> np.uint64(shift) & np.uint64(3))
                people[end], dosages[end] = (
                    person[32 * i + (shift >> 1)],
                    np.nan if code == MISSING_CALL else abs(code - common),
                )
                bits, end = bits & bits - np.uint64(1), end + 1
        starts[v + 1] = end
    return starts, people, dosages


@kernel
def _from_lists(
    commons: np.ndarray, spans: np.ndarray, slots: np.ndarray, codes: np.ndarray, person: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    size = end = 0
    for v in range(len(commons)):
        size += spans[v, 1] - spans[v, 0]
    starts, people, dosages = np.zeros(len(commons) + 1, np.int64), np.empty(size, np.int32), np.empty(size, np.float32)
    for v in range(len(commons)):
        for i in range(spans[v, 0], spans[v, 1]):
            if codes[i] == MISSING_CALL or commons[v] != MISSING_CALL:
                people[end] = person[slots[i]]
                dosages[end] = np.nan if codes[i] == MISSING_CALL else abs(codes[i] - commons[v])
                end += 1
        starts[v + 1] = end
    return starts, people, dosages


@kernel
def _is_listed(value: int, common: int) -> bool:
    return value == MISSING_DOSAGE if common == MISSING_CALL else value != common * DOSAGE_SCALE


@kernel
def _from_dosages(
    rows: np.ndarray, index: np.ndarray, commons: np.ndarray, person: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    size = end = 0
    for v in range(len(index)):
        for slot, value in enumerate(rows[index[v]]):
            size += _is_listed(value, commons[v]) & (person[slot] >= 0)
    starts, people, dosages = np.zeros(len(index) + 1, np.int64), np.empty(size, np.int32), np.empty(size, np.float32)
    for v in range(len(index)):
        for slot, value in enumerate(rows[index[v]]):
            if _is_listed(value, commons[v]) and person[slot] >= 0:
                people[end] = person[slot]
                dosages[end] = np.nan if value == MISSING_DOSAGE else abs(value / DOSAGE_SCALE - commons[v])
                end += 1
        starts[v + 1] = end
    return starts, people, dosages
