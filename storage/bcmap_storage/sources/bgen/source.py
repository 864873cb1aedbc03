"""BGEN 1.1 to 1.3, as dosages.

The effect allele of a biallelic variant is its first, where PLINK 2 writes ALT. Files with more alleles come from other
programs, which put REF first, so there each later allele is the effect allele of a row.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.genotypes.calls import Encoding
from bcmap_storage.locations import Location, input_file
from bcmap_storage.sources.base import Samples, SourceOptions, SurveyedSource, Variants
from bcmap_storage.sources.bgen.dosages import counted_alleles, decode
from bcmap_storage.sources.bgen.index import RecordIndex
from bcmap_storage.sources.bgen.records import Header, record_error
from bcmap_storage.sources.bgen.samples import bgen_samples
from bcmap_storage.sources.variant_rows import variants_of

_PAGE, _PAGES_KEPT = 1024, 512


@dataclass
class BgenSource(SurveyedSource[RecordIndex]):
    """The records are found only once they are needed, which they are not if a store has them."""

    header: Header
    samples: Samples
    fingerprint: str
    encoding: Encoding = "dosage"

    @classmethod
    def open(cls, location: Location, options: SourceOptions) -> "BgenSource":
        header = Header.read(input_file(location).absolute())
        beside = location.sibling(location.name.removesuffix(".bgen") + ".sample")
        listed = options.sample_file or (beside if beside.is_file() else None)
        samples = bgen_samples(header, listed and input_file(listed), chosen=options.sample_file is not None)
        return cls(header, samples, fingerprint([(part.name, part.stamp()) for part in (location, listed) if part]))

    @property
    def description(self) -> str:
        return str(self.header.location)

    def survey(self) -> RecordIndex:
        return RecordIndex.build(self.header)

    @property
    def n_variants(self) -> int:
        return int(self.surveyed().rows[-1])

    def variants(self, start: int, stop: int) -> Variants:
        rows = []
        with self.header.location.open() as file:
            for record, wanted in self.surveyed().records(file, start, stop):
                alleles = [*record.alleles, "."]
                for effect in counted_alleles(len(record.alleles))[wanted]:
                    other = alleles[0 if effect else 1]
                    rows.append((record.chromosome or "0", record.id, record.position, alleles[effect], other))
        return variants_of(rows)

    def genotypes(self, start: int, stop: int) -> np.ndarray:
        rows, done = np.empty((stop - start, self.header.n_samples), np.uint16), 0
        info = []
        with self.header.location.open() as file:
            for record, wanted in self.surveyed().records(file, start, stop):
                data = file.read(record.end - record.data_at)
                try:
                    if len(data) < record.end - record.data_at:
                        raise ValueError("the file ends here; it is cut short")
                    part = rows[done : done + wanted.stop - wanted.start]
                    info += decode(self.header, len(record.alleles), data, wanted, part)
                except ValueError as error:
                    raise record_error(self.header, record.number, record.offset, error) from None
                done += len(part)
        for row, value in enumerate(info, start):
            self._info_page(row // _PAGE)[row % _PAGE] = value
        return rows

    def imputation_info(self, rows: np.ndarray) -> np.ndarray:
        """It is a by-product of `genotypes`, so it costs nothing for rows that were read lately."""
        info = np.empty(len(rows), np.float32)
        for place, row in enumerate(rows.tolist()):
            while math.isnan(value := self._info_page(row // _PAGE)[row % _PAGE]):
                self.genotypes(row, row + 1)
            info[place] = value
        return info

    @cached_property
    def _info_page(self) -> Callable[[int], np.ndarray]:
        return lru_cache(_PAGES_KEPT)(lambda _: np.full(_PAGE, np.nan, np.float32))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_info_page"}
