"""Each fit's priors and LOCO effects, kept for the same traits to start from once more people have come."""

import logging
from dataclasses import dataclass

import numpy as np

from bcmap.kinship.history import LEAST_SHARE, History
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.locations import Location
from bcmap_storage.zarr_io.arrays import group_attributes, is_group, load_arrays, save_arrays

log = logging.getLogger("bcmap")

_LEAST_R2 = 0.99  # Between the earlier people's residuals then and now. Corrections and new ranks stay above it.


@dataclass(frozen=True)
class Starts:
    """An earlier fit of the `old` samples, whose group `where` has a group for each trait.

    For each trait, `slopes` turn its units then into those now, and `shares` are the part of its information that
    was there when the prior was chosen.
    """

    where: Location
    old: np.ndarray
    slopes: np.ndarray
    shares: np.ndarray


@dataclass(frozen=True)
class StandardTraits:
    """`roots` and `residuals` (samples, traits) with mean squares of 1."""

    names: list[str]
    roots: np.ndarray
    residuals: np.ndarray

    def place(self, history: History) -> Location:
        """Where a fit of these traits is kept. Other covariates or values make another place in the same folder."""
        return self._folder(history) / fingerprint(self.residuals.astype(np.float16))

    def _folder(self, history: History) -> Location:
        return history.cache / f"effects-{fingerprint(history.key, self.names)}"

    def keep(self, history: History, starts: Starts | None) -> None:
        """After the traits' own groups, as this makes them count."""
        shares = np.ones(len(self.names)) if starts is None else starts.shares
        arrays = {"residuals": self.residuals.astype(np.float16), "observed": self.roots > 0, "shares": shares}
        save_arrays(self.place(history), arrays, {"fresh": starts is None})

    def earlier(self, history: History) -> Starts | None:
        """The latest fit that suits every trait. It is all or none, as traits borrow from each other's effects."""
        if is_group(own := self.place(history)) and group_attributes(own)["fresh"]:
            return None  # An analysis that is repeated gives what it gave before.
        reason = "the store has no fit of these traits on the same earlier people, or those are too few"
        for old in history.earlier():
            folder = self._folder(history.take(old))
            found = [self._compared(folder / name, old) for name in folder.children() if is_group(folder / name)]
            if not found:
                continue
            r2, starts = max(found, key=lambda one: one[0].min())
            if r2.min() < _LEAST_R2:
                reason = f"the earlier people's values of {self.names[r2.argmin()]!r} or the covariates have changed"
            elif starts.shares.min() < LEAST_SHARE:
                reason = f"too much of the information on {self.names[starts.shares.argmin()]!r} is new"
            else:
                log.info(
                    "Reusing the predictor's priors, and starting from its effects in %s people.", f"{old.sum():,}"
                )
                return starts
        if history.has_grown:
            log.info("The predictor is fitted afresh: %s.", reason)
        return None

    def _compared(self, where: Location, old: np.ndarray) -> tuple[np.ndarray, Starts]:
        """Each trait's r² with that fit's residuals, which is 0 if a value that it used has been erased."""
        arrays, now = load_arrays(where)[0], self.residuals[old]
        then, erased = arrays["residuals"].astype(float), (arrays["observed"] & (self.roots[old] == 0)).any(axis=0)
        products, before, after = (
            np.einsum("ia,ia->a", *two) + 1e-300 for two in ((then, now), (then, then), (now, now))
        )
        shares = [
            np.sum(values[old] ** 2, axis=0) / np.sum(values**2, axis=0) for values in (self.roots, self.residuals)
        ]
        r2 = np.where(erased, 0, (products / before) * (products / after))
        return r2, Starts(where, old, products / before, arrays["shares"] * np.min(shares, axis=0))
