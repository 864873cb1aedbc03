"""Starting a fit from the coefficients that the same traits had before the store's latest samples came.

Only binary traits need a start: a quantitative trait's own fit is a search along one line, and the joint fit starts
from the traits' own.
"""

import logging
from dataclasses import dataclass

import numpy as np

from bcmap.null_model.data import NullData, Parameters
from bcmap_storage.locations import Location
from bcmap_storage.zarr_io.arrays import read_json, write_json

log = logging.getLogger("bcmap")

_DEVIANCE_PER_COEFFICIENT = 2

Starts = dict[str, dict[str, float]]
"""For each binary trait, the coefficient of each covariate in that covariate's own units."""


@dataclass(frozen=True)
class StartFiles:
    """Files in `folder`, named by the number of batches that the store had."""

    folder: Location
    n_batches: int

    def earlier(self) -> Starts:
        """From the most recent analysis with fewer batches."""
        present = set(self.folder.children()) if self.n_batches > 1 else set()
        names = [name for count in range(1, self.n_batches) if (name := f"{count}.json") in present]
        return read_json(self.folder / names[-1]) if names else {}

    def keep(self, data: NullData, marginal: Parameters) -> None:
        """The first analysis of these genotypes stands, so that a later one always finds the same start."""
        starts = {}
        for a in np.flatnonzero([family.takes_start for family in data.families]):
            values = data.designs[a].transform @ marginal.coefficients[a] / data.sd
            values[0] -= values @ data.centre
            starts[data.trait_names[a]] = dict(zip(data.covariate_names, values.tolist(), strict=True))
        if starts and not (where := self.folder / f"{self.n_batches}.json").is_file():
            write_json(where, starts)


def warm_coefficients(data: NullData, trait: int, basis: np.ndarray, starts: Starts) -> np.ndarray | None:
    """A start in the trait's orthogonal `basis`, unless it fits today's data badly, as when a PC has changed sign."""
    name, members = data.trait_names[trait], data.designs[trait].members
    if name not in starts:
        return None
    earlier = np.array([starts[name].get(covariate, 0.0) for covariate in data.covariate_names])
    log_odds = (data.covariates @ (earlier * data.sd) + earlier @ data.centre)[members]
    warm, values = basis.T @ log_odds / len(basis), data.traits[members, trait]
    if not data.families[trait].excess_deviance(values, basis, warm) < _DEVIANCE_PER_COEFFICIENT * len(warm):
        log.info("Trait %r is fitted from scratch: its coefficients from before the append no longer fit.", name)
        return None
    log.info("Trait %r starts from its coefficients from before the append, which still fit.", name)
    return warm
