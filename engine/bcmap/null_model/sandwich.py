"""How much wider a binary trait's heritability varies than the Fisher information of normal residuals says.

D solves r'Ar = tr Σ⁻¹(K - I), with A = Σ⁻¹(K - I)Σ⁻¹. With few cases that sum turns on the few relatives who are both
affected, so its variance is measured from each family's part in it.
"""

import numpy as np

from bcmap.kinship.spectrum import BlockSpectrum, Spectrum


def error_factor(residuals: np.ndarray, heritability: float, spectrum: Spectrum, families: BlockSpectrum) -> float:
    """At least 1, which it is when there are too few `families` to tell. `residuals` are Pearson's."""

    def ratios(values: np.ndarray) -> np.ndarray:
        return (values - 1) / np.maximum(1 + heritability * (values - 1), 1e-9)

    normal, within = (2 * np.sum(ratios(values) ** 2) for values in (spectrum.values, families.values))
    parts = residuals * spectrum.apply(ratios(spectrum.values) / (1 + heritability * (spectrum.values - 1)), residuals)
    order, starts = families.vectors.order, families.vectors.starts[:-1]
    sums = np.add.reduceat((parts - ratios(families.values))[order], starts)
    # A pair from two families is in both their sums with half its term, which gives half its variance.
    variance = np.sum((sums - sums.mean()) ** 2) + max(normal - within, 0) / 2
    return float(np.sqrt(max(variance / max(normal, 1e-300), 1)))
