"""What a test of sets is given, and must supply."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from bcmap.association.base import Column, Settings
from bcmap.association.sets.genotype_kernels import GenotypeKernels
from bcmap.association.sets.members import Members
from bcmap.association.sets.normalised import Normalised
from bcmap.association.sets.variants import SetVariants
from bcmap.association.variants import Results


@dataclass(frozen=True)
class SetBatch:
    """Sets of one LOCO group, each with at least one member. What several tests need is made when first wanted.

    `uncollapsed` has the same sets before their rarest members were made one.
    """

    variants: SetVariants
    members: Members
    settings: Settings
    uncollapsed: tuple[SetVariants, Members]

    @cached_property
    def kernels(self) -> GenotypeKernels:
        return GenotypeKernels(self.variants, self.members, self.settings.set_weights)

    @cached_property
    def joint(self) -> Normalised:
        return Normalised.of(self.variants, None)

    @cached_property
    def marginal(self) -> list[Normalised]:
        """For each trait alone."""
        n_traits = self.variants.scorer.n_traits
        return [self.joint] if n_traits == 1 else [Normalised.of(self.variants, a) for a in range(n_traits)]

    @cached_property
    def deviations(self) -> np.ndarray:
        """Shape (entries, traits): the standard deviation of each member's weighted score, or 0 if it has none."""
        variances = np.nan_to_num(self.variants.scores.marginal_variance)
        return self.members.weights[:, None] * np.sqrt(variances[self.members.index])


class SetTest(ABC):
    columns: ClassVar[tuple[Column, ...]]

    @abstractmethod
    def results(self, batch: SetBatch, earlier: Results) -> list[np.ndarray]:
        """A value for each column. `earlier` has those of the tests before this one."""


def p_value_columns(test: str, title: str) -> tuple[Column, Column]:
    """For all traits jointly, and for each alone."""
    name = f"neg_log_10_p_{test}"
    return Column(name, title=title), Column(f"{name}_trait", prefix=name, title=title)
