"""How much wider a binary trait's heritability varies than the Fisher information of normal residuals says.

D solves r'Ar = tr Σ⁻¹(K - I), with A = Σ⁻¹(K - I)Σ⁻¹. With few cases that sum turns on the few relatives who are both
affected, too few to measure its variance from. So it is measured in traits that are drawn for the same families, with
the fitted risks, and with normal liabilities whose heritability gives this D. The equation's slope is the observed one.
"""

import numpy as np
import scipy
from scipy.special import expit, ndtri

from bcmap.kinship.eigen import BlockEigen, Eigendecomposition
from bcmap.traits.logistic import MAX_LOG_ODDS, pearson_residuals

_DRAWN_PEOPLE = 100_000
_MAX_DRAWS = 100


def error_factor(
    values: np.ndarray, predictor: np.ndarray, h2: float, eigen: Eigendecomposition, families: BlockEigen
) -> float:
    """At least 1. Ties beyond the `families` are weak, and count as they do for normal residuals."""

    def ratios(eigenvalues: np.ndarray) -> np.ndarray:
        return (eigenvalues - 1) / (1 + h2 * (eigenvalues - 1))

    normal, within = (2 * np.sum(ratios(values) ** 2) for values in (eigen.values, families.values))
    starts, order = families.vectors.starts[:-1], families.vectors.order
    if h2 == 0 or len(starts) == len(order):
        return 1.0
    rng, predictor = np.random.default_rng(0), np.clip(predictor, -MAX_LOG_ODDS, MAX_LOG_ODDS)[:, None]
    genetic, rest = rng.standard_normal((2, len(order), int(np.clip(_DRAWN_PEOPLE // len(order), 2, _MAX_DRAWS))))
    genetic, threshold = families.apply(np.sqrt(families.values), genetic), ndtri(expit(predictor))
    quadratic = ratios(families.values) / (1 + h2 * (families.values - 1))
    diagonal = families.with_values(quadratic).to_sparse().diagonal()[:, None]
    target = ratios(families.values).sum() - diagonal.sum()

    def terms(share: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each person's with their relatives and with themselves, and their part in the intercept's equation."""
        drawn = np.sqrt(share) * genetic + np.sqrt(1 - share) * rest < threshold
        residuals, root = pearson_residuals(drawn.astype(float), predictor)
        own = diagonal * residuals**2
        return residuals * families.apply(quadratic, residuals) - own, own, residuals * root

    def excess(share: float) -> float:
        return terms(share)[0].sum(axis=0).mean() - target

    share = 1.0 if excess(1) <= 0 else 0.0 if excess(0) >= 0 else scipy.optimize.brentq(excess, 0, 1, xtol=0.01)
    ties, own, cases = (np.add.reduceat(values[order], starts) for values in terms(share))
    sums = ties + own - (ties + own).mean(axis=1, keepdims=True)
    sums -= cases * np.sum(sums * cases) / max(np.sum(cases**2), 1e-300)  # The fitted intercept takes this part away.
    variance = np.sum(sums**2) / (sums.shape[1] - 1) + max(normal - within, 0)
    squares = eigen.rotate(pearson_residuals(values, predictor[:, 0])[0]) ** 2
    slope = ratios(eigen.values) ** 2 @ (2 * squares / (1 + h2 * (eigen.values - 1)) - 1)
    return float(max(np.sqrt(variance / normal) / np.clip(2 * slope / normal, 1 / 3, 3), 1))
