"""The exact tail of a score given how its few carriers fall into families.

Five carriers from one family are one draw, not five. So each group of related carriers is replaced by a draw from the
clusters of its size in the whole sample, and the draws are convolved. The allele's frequency plays no part.
"""

import math
from collections import Counter

import numpy as np
from scipy import sparse

from bcmap.kernels.jit import kernel
from bcmap.kernels.small_matrices import dot

EXACT_FROM = 3  # In -log10 p.
_RELATED = 0.09  # Below first cousins' 0.125, and above the noise in Φ.
_ENOUGH_CLUSTERS = 50
_FEW_FAMILIES = (4.5, 6.5), (2.5, 8)  # At these -log10 p, carriers worth so many families get the exact tail in full.
_STEPS_PER_DEVIATION = 8
_MAX_STEPS = 4096


def carrier_families(relatives: sparse.csr_array, people: np.ndarray) -> np.ndarray:
    """A label for each of `people`, shared by those whom relationships among them connect."""
    return _families(relatives.indptr, relatives.indices, relatives.data, people)


@kernel
def _families(starts: np.ndarray, others: np.ndarray, entries: np.ndarray, people: np.ndarray) -> np.ndarray:
    labels, waiting, count = np.full(len(people), -1), np.empty(len(people), np.int64), 0
    for first in range(len(people)):
        if labels[first] < 0:
            labels[first], waiting[0], left, count = count, first, 1, count + 1
            while left:
                person, left = people[waiting[left - 1]], left - 1
                for entry in range(starts[person], starts[person + 1]):
                    for j in range(len(people) if entries[entry] > _RELATED else 0):
                        if people[j] == others[entry] and labels[j] < 0:
                            labels[j], waiting[left], left = count - 1, j, left + 1
    return labels


@kernel
def exact_part(families: np.ndarray, dosages: np.ndarray, log_p: float) -> float:
    """How far the exact tail replaces a saddlepoint's `log_p`, from 0 to 1 with no jump.

    The fewer families the carriers are worth, the sooner the smooth tail fails. Where it holds it is kept, because only
    variants that it has picked can be given the exact one, which then makes small p-values too rare.
    """
    alleles, depth = np.zeros(len(families)), -log_p / math.log(10)
    for carrier, family in enumerate(families):
        alleles[family] += dosages[carrier]
    (shallow, deep), (fewer, more) = _FEW_FAMILIES
    most = fewer + (more - fewer) * _ramp(depth, shallow, deep)
    return (1 - _ramp(alleles.sum() ** 2 / dot(alleles, alleles) / most, 1.0, 1.6)) * _ramp(
        depth - EXACT_FROM, 0.0, 1.0
    )


@kernel
def _ramp(x: float, start: float, end: float) -> float:
    return min(max((x - start) / (end - start), 0.0), 1.0)


class ClustersBySize:
    """The `clusters` of `bcmap.tails.descent`, sized by the alleles that they give the `members`."""

    def __init__(self, clusters: sparse.csr_array, rates: np.ndarray, cells: np.ndarray, members: np.ndarray) -> None:
        self._clusters, self._rates, self._cells, self._sizes = clusters, rates, cells, clusters @ members
        self._pools: dict[int, tuple[sparse.csr_array, np.ndarray, np.ndarray]] = {}
        self._least_rate = rates.min()

    def log_tail(
        self, weights: np.ndarray, factors: np.ndarray, observed: np.ndarray, sizes: np.ndarray, copies: np.ndarray
    ) -> float:
        """The upper mid-p of the sum of `observed`, which has each family of carriers' sum of `weights` × dosages.

        The families have `sizes`, and `copies` of the allele in each carrier. `factors` multiply the cells' rates. The
        clusters are a sample of all that could occur, so each observed family joins them as if sampled once.
        """
        laws = []
        for (size, copy), times in Counter(zip(sizes.tolist(), copies.tolist(), strict=True)).items():
            (clusters, rates, cells), own = self._of_about(size), observed[(sizes == size) & (copies == copy)]
            chances = rates * factors[cells]
            chances = np.append(chances * (rates.sum() / chances.sum()), np.full(len(own), self._least_rate))
            laws.append((np.append(copy * (clusters @ weights), own), chances / chances.sum(), times))
        return _log_tail_of_sum(laws, observed.sum())

    def _of_about(self, size: int) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
        """The clusters of that size with their rates and cells. Where they are few, the nearest are scaled to it."""
        if size not in self._pools:
            distance = np.where(self._sizes > 0, np.abs(self._sizes - size), np.inf)
            last = min(_ENOUGH_CLUSTERS, int(np.count_nonzero(self._sizes))) - 1
            pool = np.flatnonzero(distance <= np.partition(distance, last)[last])
            scaled = sparse.diags_array(size / self._sizes[pool]) @ self._clusters[pool]
            self._pools[size] = sparse.csr_array(scaled), self._rates[pool], self._cells[pool]
        return self._pools[size]


def _log_tail_of_sum(terms: list[tuple[np.ndarray, np.ndarray, int]], total: float) -> float:
    """For independent terms, each given as its values, their chances, and how many times it occurs."""
    lows, highs, variances = np.transpose([_range_and_variance(values, chances) for values, chances, _ in terms])
    times = np.array([term[2] for term in terms])
    step = max(
        np.sqrt(times @ variances / times.sum()) / _STEPS_PER_DEVIATION, times @ (highs - lows) / _MAX_STEPS, 1e-300
    )
    law = np.ones(1)
    for (values, chances, count), low, high in zip(terms, lows, highs, strict=True):
        grid = _on_grid(values, chances, low, step, int((high - low) / step) + 2)
        for _ in range(count):
            law = np.convolve(law, grid)
    place = (total - times @ lows) / step
    return float(np.log(max(law @ np.clip(np.arange(len(law)) - place + 0.5, 0, 1), 1e-300)))


def _range_and_variance(values: np.ndarray, chances: np.ndarray) -> tuple[float, float, float]:
    return values.min(), values.max(), max(chances @ values**2 - (chances @ values) ** 2, 0)


@kernel
def _on_grid(values: np.ndarray, chances: np.ndarray, low: float, step: float, size: int) -> np.ndarray:
    """Each chance is divided between the two points beside its value."""
    grid = np.zeros(size)
    for i in range(len(values)):
        place = (values[i] - low) / step
        point = int(place)
        grid[point] += chances[i] * (point + 1 - place)
        grid[point + 1] += chances[i] * (place - point)
    return grid
