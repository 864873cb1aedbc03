"""The squared correlation of one variant with many, over the people who have a call at both."""

import numpy as np

from bcmap.kernels.jit import kernel
from bcmap.kernels.packed import count_calls
from bcmap_storage.genotypes.calls import MISSING_DOSAGE

_LOW_BITS = np.uint8(0x55)


def squared_correlations(lead: np.ndarray, rows: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """For stored rows, among the people in one of `SampleGroups.masks`. It is 0 where either does not vary.

    The sums are exact, so hard calls give the same result however they are stored.
    """
    sums = _dosage_sums(lead, rows, mask) if rows.dtype == np.uint16 else _call_sums(lead, rows, mask)
    n, x, y, xx, yy, xy = np.asarray(sums, float)
    variances = (n * xx - x * x) * (n * yy - y * y)
    return np.minimum((n * xy - x * y) ** 2 / np.where(variances > 0, variances, np.inf), 1)


def _call_sums(lead: np.ndarray, rows: np.ndarray, mask: np.ndarray) -> list[np.ndarray]:
    """From the counts of each row's calls among those who have 0, 1 and 2 at the lead."""
    low, high = lead & _LOW_BITS, lead >> 1 & _LOW_BITS
    classes = (np.array([~(low | high), low & ~high, high & ~low]) & _LOW_BITS & mask) * np.uint8(3)
    ones, twos, missing = count_calls(rows.view(np.uint64), classes.view(np.uint64)).transpose(2, 0, 1)
    called = np.bitwise_count(classes.view(np.uint64)).sum(axis=1, dtype=np.int64) // 2 - missing
    x, y = np.arange(3), ones + 2 * twos
    return [called.sum(axis=1), called @ x, y.sum(axis=1), called @ x**2, (ones + 4 * twos).sum(axis=1), y @ x]


@kernel
def _dosage_sums(lead: np.ndarray, rows: np.ndarray, mask: np.ndarray) -> np.ndarray:
    sums = np.empty((6, len(rows)), np.int64)
    for variant in range(len(rows)):
        row = rows[variant]
        n = x = y = xx = yy = xy = np.int64(0)
        for i in range(len(lead)):
            both = np.int64((mask[i] != 0) & (lead[i] != MISSING_DOSAGE) & (row[i] != MISSING_DOSAGE))
            first, second = np.int64(lead[i]) & -both, np.int64(row[i]) & -both
            n, x, y = n + both, x + first, y + second
            xx, yy, xy = xx + first * first, yy + second * second, xy + first * second
        sums[0, variant], sums[1, variant], sums[2, variant] = n, x, y
        sums[3, variant], sums[4, variant], sums[5, variant] = xx, yy, xy
    return sums
