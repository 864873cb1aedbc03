"""What the families' fits share. With Σ = hK + (1 - h)I and K = U diag(δ) U', U'ΣU has the entries 1 + h(δ - 1)."""

from collections.abc import Callable

import numpy as np
import scipy

MAX_HERITABILITY = 0.99  # With a centred K the likelihood is unbounded at 1.
BOUNDARY_MARGIN = 1e-3  # A heritability this close to a limit is reported as on it.
_GRID = np.array([0, 0.05, 0.15, 0.3, 0.45, 0.6, 0.75, 0.87, 0.95, MAX_HERITABILITY])
_RUNAWAY_STEP = 1000  # In log odds.


def is_identifiable(eigenvalues: np.ndarray) -> bool:
    """False when K is a multiple of the identity, centred or not, so that it cannot be told from noise."""
    return bool(np.ptp(np.sort(eigenvalues)[1:]) > 1e-6 * eigenvalues.max())


def maximise(profile: Callable[[float], tuple[float, float]], eigenvalues: np.ndarray) -> float:
    """The highest local maximum in [0, 0.99] of a function given with its slope."""
    if not is_identifiable(eigenvalues):
        return 0.0
    slopes = np.array([profile(h)[1] for h in _GRID])
    falls = np.flatnonzero((slopes[:-1] > 0) & (slopes[1:] <= 0))
    peaks = [scipy.optimize.brentq(lambda h: profile(h)[1], _GRID[i], _GRID[i + 1], xtol=1e-12) for i in falls]
    peaks += [0.0] * int(slopes[0] <= 0) + [MAX_HERITABILITY] * int(slopes[-1] > 0)
    return float(max(peaks, key=lambda h: profile(h)[0]))


def heritability_error(eigenvalues: np.ndarray, heritability: float, *, free_scale: bool) -> float:
    """From the Fisher information (equation 2.52), after allowing for σ² where that is estimated too."""
    if not is_identifiable(eigenvalues):
        return np.nan
    ratios = (eigenvalues - 1) / (1 + heritability * (eigenvalues - 1))
    return float(np.sqrt(2 / np.sum((ratios - free_scale * ratios.mean()) ** 2)))


def weighted_fit(design: np.ndarray, response: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weighted least-squares coefficients and their information."""
    weighted = design.T * weights
    information = weighted @ design
    return np.linalg.lstsq(information, weighted @ response, rcond=1e-14)[0], information


class Pace:
    """Damping for Fisher scoring on estimating equations, which have no objective to search along.

    Steps are halved each time they turn back without shrinking, and never move a linear predictor by more than 2.
    """

    def __init__(self, tolerance: float = 1e-8) -> None:
        self.settled = self.diverged = False
        self._tolerance = tolerance
        self._share = 1.0
        self._last: np.ndarray | None = None

    def shorten(self, step: np.ndarray, largest_change: float) -> np.ndarray:
        self.settled, self.diverged = bool(largest_change < self._tolerance), not largest_change < _RUNAWAY_STEP
        if self._last is not None and step @ self._last < -0.6 * (self._last @ self._last):
            self._share /= 2
        self._last = step
        return step * min(self._share, 2 / max(largest_change, 1e-300))
