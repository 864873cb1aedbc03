"""What a test of variants or of sets must supply, and the columns in which it gives its results."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from bcmap.kernels.blocks import Block
from bcmap.scoring.scorer import Scorer
from bcmap.scoring.scores import Scores


class Column(NamedTuple):
    """An array of `results.zarr`, and a column of the text table if it is `shown`.

    One with a `prefix` has a value for each trait, headed PREFIX_TRAIT. One with `labels` is text, given by its codes.
    """

    name: str
    dtype: str = "float64"
    prefix: str = ""
    shown: bool = True
    labels: tuple[str, ...] = ()
    title: str = ""

    def blank(self, n_rows: int, n_traits: int) -> np.ndarray:
        shape = (n_rows, n_traits) if self.prefix else n_rows
        return np.full(shape, np.nan) if self.dtype.startswith("float") else np.zeros(shape, np.int32)


@dataclass(frozen=True)
class Settings:
    """The few fields of `bcmap.Tests` that the tests themselves use, and for sets their work space and JASPER."""

    min_mac: float
    min_maf: float
    max_maf: float
    min_call_rate: float
    min_info: float
    jasper_below: float
    collapse_mac: float
    set_weights: str
    work_bytes: float = 64 << 20
    set_jasper: bool = True


@dataclass
class VariantTest(ABC):
    """Made for a run of variants of one LOCO group."""

    columns: ClassVar[tuple[Column, ...]]
    scorer: Scorer
    loco_group: int
    settings: Settings

    def see(self, block: Block, scores: Scores) -> None:  # noqa: B027
        """Keep whatever needs the genotypes, which the next block overwrites."""

    @abstractmethod
    def results(self, scores: Scores, tested: np.ndarray) -> list[np.ndarray]:
        """A value for each column. `scores` are of those that are `tested` among all that were seen."""
