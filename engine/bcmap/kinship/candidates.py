"""The pairs of samples at which K is known: the screen's candidates, and the others of their families."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Entries = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Candidates:
    """Pairs `first` > `second` that may be relatives, and K at each."""

    first: np.ndarray
    second: np.ndarray
    exact: np.ndarray


class KnownPairs:
    """K at pairs i ≥ j of `n` samples. `compute` is asked for each only once."""

    def __init__(self, n: int, compute: Entries) -> None:
        self._n, self._compute = n, compute
        self._codes, self._values, self._screened = np.empty(0, np.int64), np.empty(0), np.empty(0, bool)

    def add(self, pairs: np.ndarray, exact: np.ndarray, screened: np.ndarray) -> None:
        """`pairs` has a row for each, and none is known yet. Those that are `screened` are candidates."""
        codes = np.concatenate([self._codes, pairs[:, 0].astype(np.int64) * self._n + pairs[:, 1]])
        order = np.argsort(codes, kind="stable")
        self._codes, self._values = codes[order], np.concatenate([self._values, exact])[order]
        self._screened = np.concatenate([self._screened, screened])[order]

    def arrays(self) -> dict[str, np.ndarray]:
        """The arguments of `add`."""
        pairs = np.column_stack(np.divmod(self._codes, self._n)).astype(np.int32)
        return {"pairs": pairs, "exact": self._values, "screened": self._screened}

    @property
    def candidates(self) -> Candidates:
        first, second = np.divmod(self._codes[self._screened], self._n)
        return Candidates(first, second, self._values[self._screened])

    def __call__(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        wanted = first.astype(np.int64) * self._n + second
        new = np.append(self._codes, -1)[np.searchsorted(self._codes, wanted)] != wanted
        if new.any():
            pairs = np.column_stack([first[new], second[new]])
            self.add(pairs, self._compute(*pairs.T), np.zeros(len(pairs), bool))
        return self._values[np.searchsorted(self._codes, wanted)]
