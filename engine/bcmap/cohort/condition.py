"""The variants of --condition as covariates.

People without a call are left out, as they are for any covariate. With their calls at the mean, the variant's
effect would stay in their residuals, and any variant in LD with it would show that as a second signal.
"""

import logging
from dataclasses import dataclass

import numpy as np

from bcmap.cohort.assembly import Cohort
from bcmap.errors import InputError
from bcmap.selection.variants import named_variants
from bcmap_storage.genotypes import calls
from bcmap_storage.store.reader import Store

log = logging.getLogger("bcmap")


@dataclass(frozen=True)
class Conditioning:
    names: list[str]
    samples: np.ndarray  # Indices in the store.
    counts: np.ndarray  # Samples by variants, NaN without a call.

    @classmethod
    def read(cls, store: Store, samples: np.ndarray, names: list[str]) -> "Conditioning":
        view, counts = store.view(samples), np.empty((len(samples), len(names)))
        for column, row in enumerate(named_variants(store.variants, names)):
            counts[:, column] = calls.to_float(view.read(np.array([row])), view.n_slots)[0, view.slots]
        for name, missing in zip(names, np.isnan(counts).sum(axis=0), strict=True):
            if missing == len(samples):
                raise InputError(f"--condition: variant {name!r} has no calls among the analysed samples.")
            if missing:
                log.warning("--condition: %s samples have no call at %s and are left out.", f"{missing:,}", name)
        return cls(names, samples, counts)

    def steps(self) -> list[tuple[str, np.ndarray]]:
        """The step of the sample flow, if it loses anyone, with the samples that pass."""
        called = ~np.isnan(self.counts).any(axis=1)
        return [] if called.all() else [("With a call at every variant of --condition", self.samples[called])]

    def applied_to(self, cohort: Cohort) -> Cohort:
        if not self.names:
            return cohort
        return cohort.with_genetic_covariates(self.names, self.counts[np.isin(self.samples, cohort.index)])
