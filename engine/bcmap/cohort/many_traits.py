"""More traits than memory holds: they are read a batch at a time, once to see who has any and once to be fitted."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from bcmap.cohort.columns import read_columns
from bcmap.errors import AnalysisError
from bcmap.options import Model
from bcmap.runtime.budget import Budget
from bcmap.runtime.logs import captured
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.sources.base import Samples
from bcmap_storage.store.reader import Store
from bcmap_storage.tables import Covariate, Trait

log = logging.getLogger("bcmap")

_CELL_BYTES = 60  # As text, trimmed, and as a number.
_BATCH_BYTES = 800 << 20


@dataclass
class ManyTraits:
    """`keys` has the fingerprint of each trait that can be read, and `skipped` the cause for each that cannot."""

    model: Model
    store: Store | None
    samples: Samples
    budget: Budget
    keys: dict[str, str] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    _said: set[str] = field(default_factory=set)

    @property
    def batch_size(self) -> int:
        return max(min(_BATCH_BYTES, self.budget.for_data // 4) // (_CELL_BYTES * len(self.samples)), 1)

    @property
    def batch_bytes(self) -> int:
        return _CELL_BYTES * len(self.samples) * min(self.batch_size, len(self.model.traits))

    def batches(self, names: list[str]) -> Iterator[tuple[list[Trait], list[Covariate]]]:
        """Each message is logged once, and those that are no warnings only to the folder's log."""
        for start in range(0, len(names), self.batch_size):
            with captured() as records:
                batch = names[start : start + self.batch_size]
                columns = read_columns(self.model, self.store, self.samples, batch, self.skipped)
            for record in records:
                if (text := record.getMessage()) not in self._said:
                    self._said.add(text)
                    log.log(record.levelno if record.levelno >= logging.WARNING else logging.DEBUG, "%s", text)
            yield columns

    def survey(self) -> tuple[list[Trait], list[Covariate]]:
        """With one trait that stands for all when the samples are chosen, and is itself of no account."""
        counts, covariates = np.zeros(len(self.samples), np.int64), list[Covariate]()
        for traits, own in self.batches(list(self.model.traits)):
            covariates = own
            for trait in traits:
                self.keys[trait.name] = fingerprint(
                    trait.kind, trait.values if trait.response is None else trait.response
                )
                counts += ~np.isnan(trait.values)
        if not self.keys:
            raise AnalysisError(f"No trait can be read. {next(iter(self.skipped.values()))}")
        present = counts >= (len(self.keys) if self.model.complete_cases else 1)
        values = np.where(present, np.arange(len(counts), dtype=float), np.nan)
        return [Trait(name="any", kind="quantitative", values=values, coding="")], covariates
