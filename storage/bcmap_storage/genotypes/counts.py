"""The kernels of `calls.allele_counts`. They set `alleles`, and take the missing calls from `called`."""

import numpy as np

from bcmap_storage.genotypes.bits import count_bits, kernel
from bcmap_storage.genotypes.calls import DOSAGE_SCALE, MISSING_DOSAGE

LOW_BITS = np.uint64(0x5555555555555555)
_RUN = 1 << 15  # So many dosages add up within 32 bits.


@kernel
def count_dosages(rows: np.ndarray, alleles: np.ndarray, called: np.ndarray) -> None:
    for variant in range(len(rows)):
        total = np.int64(0)
        for start in range(0, rows.shape[1], _RUN):
            run, part, absent = rows[variant, start : start + _RUN], np.uint32(0), np.uint32(0)
            for i in range(len(run)):
                part, absent = np.uint32(part + run[i]), np.uint32(absent + np.uint32(run[i] == MISSING_DOSAGE))
            total += np.int64(part) - np.int64(absent) * MISSING_DOSAGE
            called[variant] -= absent
        alleles[variant] = total / DOSAGE_SCALE


@kernel
def count_calls(words: np.ndarray, alleles: np.ndarray, called: np.ndarray) -> None:
    for variant in range(len(words)):
        row, total, absent = words[variant], 0, 0
        for i in range(len(row)):
            high = row[i] >> np.uint64(1) & LOW_BITS
            total, absent = total + count_bits(row[i]) + count_bits(high), absent + count_bits(high & row[i])
        alleles[variant] = total - 3 * absent
        called[variant] -= absent
