"""The exact tail of a score given how its few carriers fall into families.

Five carriers from one family are one draw, not five. So each group of related carriers is replaced by a draw from the
clusters of its size in the whole sample, and the draws are convolved. The allele's frequency plays no part.
"""

from collections import Counter

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

_RELATED = 0.09  # Below first cousins' 0.125, and above the noise in Φ.
_ENOUGH_CLUSTERS = 50
_STEPS_PER_DEVIATION = 8
_MAX_STEPS = 4096


def carrier_families(relatives: sparse.csr_array, people: np.ndarray) -> np.ndarray:
    """A label for each of `people`, shared by those whom relationships among them connect."""
    if (relatives.indptr[people + 1] - relatives.indptr[people] < 2).sum() > len(people) - 2:
        return np.arange(len(people))
    return connected_components(relatives[people][:, people] > _RELATED, directed=False)[1]


def log_exact_tail(
    sums: np.ndarray,
    sizes: np.ndarray,
    rates: np.ndarray,
    families: np.ndarray,
    weights: np.ndarray,
    dosages: np.ndarray,
    doses: np.ndarray,
    own_rate: float,
) -> float:
    """The upper mid-p of Σ `weights` × `dosages` over carriers with the labels `families`.

    `doses` are what one allele counts for in each carrier. Clusters have `sums` of weights, `sizes` and `rates`. They are a sample of all that could occur, so each observed
    family joins them at `own_rate`, the rate of one that was sampled once.
    """
    counts = np.bincount(families, doses).astype(np.int64)
    observed, copies = np.bincount(families, weights * dosages), np.bincount(families, dosages) / counts
    laws = []
    for (size, dosage), times in Counter(zip(counts.tolist(), np.round(copies, 1).tolist(), strict=True)).items():
        pool = _of_about_size(sizes, size)
        own = observed[(counts == size) & (np.round(copies, 1) == dosage)]
        values = np.append(sums[pool] * (dosage * size / sizes[pool]), own)
        chances = np.append(rates[pool], np.full(len(own), own_rate))
        laws.append((values - values.min(), chances / chances.sum(), times, values.min()))
    variance = sum(times * (chances @ values**2 - (chances @ values) ** 2) for values, chances, times, _ in laws)
    reach = sum(times * values.max() for values, _, times, _ in laws)
    step = max(np.sqrt(max(variance, 0) / len(counts)) / _STEPS_PER_DEVIATION, reach / _MAX_STEPS, 1e-300)
    law = np.ones(1)
    for values, chances, times, _ in laws:
        low, part = np.divmod(values / step, 1)
        grid = np.bincount(np.append(low, low + 1).astype(np.int64), np.append(chances * (1 - part), chances * part))
        for _ in range(times):
            law = np.convolve(law, grid)
    place = (observed.sum() - sum(times * lowest for _, _, times, lowest in laws)) / step
    return float(np.log(max(law @ np.clip(np.arange(len(law)) - place + 0.5, 0, 1), 1e-300)))


def _of_about_size(sizes: np.ndarray, size: int) -> np.ndarray:
    """The clusters of that size, and of the nearest sizes where they are few."""
    if len(pool := np.flatnonzero(sizes == size)) >= _ENOUGH_CLUSTERS:
        return pool
    distance = np.where(sizes > 0, np.abs(sizes - size), np.inf)
    last = min(_ENOUGH_CLUSTERS, np.count_nonzero(sizes)) - 1
    return np.flatnonzero(distance <= np.partition(distance, last)[last])
