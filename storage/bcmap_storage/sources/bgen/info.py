"""IMPUTE's INFO (Marchini and Howie 2010): 1 less the mean variance of the samples' genotypes, given their
probabilities, over the variance under Hardy-Weinberg.

With dosage d and probability h of two copies, a sample's variance is d + 2h - d².
"""

import numpy as np

from bcmap_storage.genotypes.bits import kernel
from bcmap_storage.genotypes.calls import DOSAGE_SCALE, MISSING_DOSAGE


@kernel
def impute_info(row: np.ndarray, homozygous: float, haploid_share: float) -> float:
    """For a `row` of dosages whose called samples' h add up to `homozygous`. Haploid calls vary twice as much."""
    called, total, squares = np.uint64(0), np.uint64(0), np.uint64(0)
    for i in range(len(row)):
        is_called = np.uint32(row[i] != MISSING_DOSAGE)
        value = np.uint32(row[i] * is_called)
        called += np.uint64(is_called)
        total += np.uint64(value)
        squares += np.uint64(np.uint32(value * value))
    alleles = total / DOSAGE_SCALE
    expected = alleles * (1 - alleles / max(2.0 * called, 1.0)) * (1 + haploid_share)
    variance = alleles + 2 * homozygous - squares / DOSAGE_SCALE**2
    return min(max(1 - variance / expected, 0.0), 1.0) if expected > 0 else 1.0
