"""What a test of sets is given, and must supply."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from bcmap.association.base import Column
from bcmap.association.set_summaries import summarise_set
from bcmap.scoring.scorer import Scorer
from bcmap.scoring.scores import Scores
from bcmap.scoring.whitening import Whitened, Whitener


@dataclass(frozen=True)
class Members:
    """A set's places among a batch's variants, and their weights with the minor allele's sign."""

    index: np.ndarray
    weights: np.ndarray
    source: Whitener

    def whitened(self) -> Whitened:
        return self.source.whitened(self.index, self.weights)

    @cached_property
    def summary(self) -> tuple[np.ndarray, np.ndarray, bool]:
        return summarise_set(self.whitened())


@dataclass
class SetTest(ABC):
    """Made for a batch of sets of one LOCO group. `scores` are of their variants, of which `used` are members."""

    columns: ClassVar[tuple[Column, ...]]
    scorer: Scorer
    loco_group: int
    scores: Scores
    used: np.ndarray

    @abstractmethod
    def log_p_values(self, members: Members) -> list[float]:
        """One for each column."""
