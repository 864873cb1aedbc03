"""What the reader of each format is asked for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bcmap_storage.locations import Location
from bcmap_storage.sources.base import Samples

Scale = Literal["auto", "relationship", "kinship"]
Require = Callable[[float, str, str], None]

_DENSE_BYTES_PER_ENTRY = 24  # The matrix and the two copies that its analysis takes.


@dataclass(frozen=True)
class Request:
    """The arguments of `read_kinship`."""

    genotyped: Samples
    analysed: np.ndarray
    scale: Scale
    encoding: str | None
    require: Require

    @property
    def n(self) -> int:
        return len(self.analysed)

    def name(self, position: int) -> str:
        """The ID of the sample in a row of the result."""
        return str(self.genotyped.id[self.analysed[position]])

    def require_dense(self, location: Location) -> None:
        self.require(
            _DENSE_BYTES_PER_ENTRY * self.n**2,
            f"The full matrix of {self.n:,} samples in {location}",
            "give a sparse one (gcta64 --make-bK-sparse 0.05)",
        )
