"""The people who carry a variant, or lack a call at it, from lists or from dosages."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bcmap.kernels.jit import kernel
from bcmap_storage.genotypes.bits import ALL_BITS, WORD, count_bits, list_bits, unequal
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

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.starts)

    def take(self, index: np.ndarray) -> "Carriers":
        starts, entries = runs_of(self.starts, index)
        return Carriers(starts, self.people[entries], self.dosages[entries])

    def where(self, kept: np.ndarray) -> "Carriers":
        """With only the entries that are `kept`."""
        return Carriers(np.append(0, np.cumsum(kept))[self.starts], self.people[kept], self.dosages[kept])

    @staticmethod
    def concatenate(parts: "Sequence[Carriers]") -> "Carriers":
        starts = np.cumsum(np.concatenate([[0], *(part.lengths for part in parts)]))
        people = np.concatenate([np.empty(0, np.int32), *(part.people for part in parts)])
        return Carriers(starts, people, np.concatenate([np.empty(0, np.float32), *(part.dosages for part in parts)]))


class HasCarriers(Protocol):
    """A `Block`, or the burdens of sets."""

    @property
    def uncertain(self) -> np.ndarray: ...

    def carriers(self, index: np.ndarray, commons: np.ndarray) -> Carriers: ...


def runs_of(starts: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the runs that `starts` marks, those of `index` end to end: their new starts, and their entries."""
    lengths = starts[index + 1] - starts[index]
    new = np.append(0, np.cumsum(lengths))
    return new, np.arange(new[-1]) + np.repeat(starts[index] - new[:-1], lengths)


def collapse(carriers: Carriers, starts: np.ndarray, missing: Carriers, n: int) -> Carriers:
    """For the variants from each of `starts` to the next, which lack no call: each of `n` people's largest dosage.

    Carriers are lost with missing calls, so non-carriers must be too: each result lacks them where `missing` does.
    """
    spans = carriers.starts[starts]
    return Carriers(*_collapse(spans, carriers.people, carriers.dosages, missing.starts, missing.people, n))


@kernel
def _collapse(
    spans: np.ndarray, carriers: np.ndarray, values: np.ndarray, gaps: np.ndarray, lacking: np.ndarray, n: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    size, place, end = len(carriers) + len(lacking), np.full(n, -1, np.int64), 0
    starts, people, dosages = np.zeros(len(spans), np.int64), np.empty(size, np.int32), np.empty(size, np.float32)
    for v in range(len(spans) - 1):
        for i in range(spans[v], spans[v + 1]):
            if place[carriers[i]] < starts[v]:
                place[carriers[i]], people[end], dosages[end], end = end, carriers[i], 0, end + 1
            dosages[place[carriers[i]]] = max(dosages[place[carriers[i]]], values[i])
        for i in range(gaps[v], gaps[v + 1]):
            if place[lacking[i]] < starts[v]:
                people[end], dosages[end], end = lacking[i], np.nan, end + 1
            elif dosages[place[lacking[i]]] < 0.5:
                dosages[place[lacking[i]]] = np.nan
        starts[v + 1] = end
    return starts, people[:end], dosages[:end]


@kernel
def from_lists(
    commons: np.ndarray, spans: np.ndarray, slots: np.ndarray, codes: np.ndarray, person: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    size = end = 0
    for v in range(len(commons)):
        size += spans[v, 1] - spans[v, 0]
    starts, people, dosages = np.zeros(len(commons) + 1, np.int64), np.empty(size, np.int32), np.empty(size, np.float32)
    for v in range(len(commons)):
        common = commons[v]
        for i in range(np.uint64(spans[v, 0]), np.uint64(spans[v, 1])):
            code, who = codes[i], person[np.uint32(slots[i])]
            if who >= 0 and (code == MISSING_CALL or common != MISSING_CALL):
                people[np.uint64(end)] = who
                dosages[np.uint64(end)] = np.nan if code == MISSING_CALL else abs(code - common)
                end += 1
        starts[v + 1] = end
    return starts, people, dosages


@kernel
def mark_listed(row: np.ndarray, common: int, members: np.ndarray, marks: np.ndarray, limit: int) -> int:
    """Set a bit in `marks` for each of `members` whose dosage is not `common`, or if that is 3, is missing.

    Returns their number, but stops once it is over `limit`.
    """
    count = 0
    for i in range(len(members)):
        if common == MISSING_CALL:
            marks[i] = word = ~unequal(row, i * WORD, ALL_BITS, MISSING_DOSAGE) & members[i]
        else:
            marks[i] = word = unequal(row, i * WORD, ALL_BITS, common * DOSAGE_SCALE) & members[i]
        if (count := count + count_bits(word)) > limit:
            break
    return count


@kernel
def from_dosages(
    rows: np.ndarray, index: np.ndarray, commons: np.ndarray, members: np.ndarray, person: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    starts, marks = np.zeros(len(index) + 1, np.int64), np.empty((len(index), len(members)), np.uint64)
    for v in range(len(index)):
        starts[v + 1] = starts[v] + mark_listed(rows[index[v]], commons[v], members, marks[v], rows.shape[1])
    people, dosages = np.empty(starts[-1], np.int32), np.empty(starts[-1], np.float32)
    slots = np.empty(rows.shape[1] + 8, np.uint32)
    for v in range(len(index)):
        row, who, how_much = rows[index[v]], people[starts[v] :], dosages[starts[v] :]
        for i in range(list_bits(marks[v], slots)):
            who[i], value = person[slots[i]], row[slots[i]]
            how_much[i] = np.nan if value == MISSING_DOSAGE else abs(value / DOSAGE_SCALE - commons[v])
    return starts, people, dosages
