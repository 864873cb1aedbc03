"""The people who carry a variant, or lack a call at it, from lists or from dosages."""

from dataclasses import dataclass

import numpy as np

from bcmap.kernels.jit import kernel
from bcmap_storage.genotypes.calls import DOSAGE_SCALE, MISSING_CALL, MISSING_DOSAGE


@dataclass(frozen=True)
class Carriers:
    """Variant v has the `people` and `dosages` from `starts[v]` to `starts[v + 1]`. A missing call is NaN."""

    starts: np.ndarray
    people: np.ndarray
    dosages: np.ndarray

    def of_variant(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        span = slice(self.starts[number], self.starts[number + 1])
        return self.people[span], self.dosages[span]


@kernel
def from_lists(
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
def from_dosages(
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
