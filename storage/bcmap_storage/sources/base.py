"""What every source of genotypes provides."""

import sys
import threading
from dataclasses import astuple, dataclass, fields
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from bcmap_storage.genotypes.calls import Encoding
from bcmap_storage.locations import Location

MALE, FEMALE = 1, 2
SEXES = dict.fromkeys(["1", "1.0", "m", "male"], MALE) | dict.fromkeys(["2", "2.0", "f", "female"], FEMALE)

Findings = TypeVar("Findings")
_surveying = threading.Lock()


@dataclass(frozen=True)
class SourceOptions:
    """What genotype files leave open. `vcf_field` is `auto`, `GT`, `DS`, `HDS` or `GP`."""

    vcf_field: str = "auto"
    sample_file: Location | None = None


@dataclass(frozen=True)
class Samples:
    """Identifiers are object arrays of `str`. `sex` is int8: 1 male, 2 female, 0 unknown."""

    id: np.ndarray
    family_id: np.ndarray
    sex: np.ndarray

    def __len__(self) -> int:
        return len(self.id)

    def take(self, index: np.ndarray) -> "Samples":
        return Samples(self.id[index], self.family_id[index], self.sex[index])

    @staticmethod
    def concatenate(parts: "list[Samples]") -> "Samples":
        return Samples(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Samples)))


@dataclass(frozen=True)
class Variants:
    """`position` is int64 and 1-based; the rest are object arrays of `str`. Contig names are canonical."""

    contig: np.ndarray
    position: np.ndarray
    id: np.ndarray
    effect_allele: np.ndarray
    other_allele: np.ndarray

    def __len__(self) -> int:
        return len(self.position)

    def take(self, index: np.ndarray | slice) -> "Variants":
        return Variants(*(getattr(self, field.name)[index] for field in fields(self)))

    @staticmethod
    def concatenate(parts: "list[Variants]") -> "Variants":
        return Variants(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Variants)))


class GenotypeSource(Protocol):
    """Genotypes that can be read by ranges of variants, in any order, from several threads or processes.

    A source whose files say how many autosomes the species has gives that as `autosomes`. One that has genotype
    probabilities gives IMPUTE's INFO of some rows as `imputation_info(rows)`.
    """

    @property
    def description(self) -> str:
        """How messages name the source."""

    @property
    def fingerprint(self) -> str:
        """Changes whenever the content does."""

    @property
    def encoding(self) -> Encoding: ...

    @property
    def samples(self) -> Samples: ...

    @property
    def n_variants(self) -> int: ...

    def variants(self, start: int, stop: int) -> Variants: ...

    def genotypes(self, start: int, stop: int) -> np.ndarray:
        """Rows in `encoding` (see `genotypes.calls`), as wide as the samples need; unused bits are zero."""


class SurveyedSource(Generic[Findings]):
    """A source that needs a pass over its file to know its variants. It makes that pass when first asked.

    An import asks ahead of time, so that several files are surveyed at once and no worker repeats the pass.
    """

    findings: Findings | None = None

    def survey(self) -> Findings:
        """Make the pass. It changes nothing, so another process can make it."""
        raise NotImplementedError

    def accept(self, survey: Findings) -> None:
        self.findings = survey

    def surveyed(self) -> Findings:
        with _surveying:
            if self.findings is None:
                self.accept(self.survey())
        assert self.findings is not None
        return self.findings


@dataclass(frozen=True)
class ReadingCost:
    """A source's optional `reading_cost`: it decodes `variants` at a time, in `work_bytes` of memory.

    To read more than `gap` unwanted variants between two wanted ones costs more than a second read.
    """

    variants: int = 1
    work_bytes: int = 0
    gap: int = sys.maxsize


def parts_of(source: GenotypeSource) -> "list[GenotypeSource]":
    """The files of a joined source, or the source itself."""
    return list(getattr(source, "parts", [source]))


def has_info(source: Any) -> bool:
    return any(hasattr(part, "imputation_info") for part in parts_of(source))


def imputation_info(source: Any, rows: np.ndarray) -> np.ndarray:
    """NaN for those in a file without probabilities."""
    info, first = np.full(len(rows), np.nan, np.float32), 0
    for part in parts_of(source):
        if hasattr(part, "imputation_info") and (here := (rows >= first) & (rows < first + part.n_variants)).any():
            info[here] = part.imputation_info(rows[here] - first)
        first += part.n_variants
    return info


def reading_cost(source: GenotypeSource) -> ReadingCost:
    costs = [getattr(part, "reading_cost", ReadingCost()) for part in parts_of(source)]
    variants, work_bytes, gaps = zip(*map(astuple, costs), strict=True)
    return ReadingCost(max(variants), max(work_bytes), min(gaps))
