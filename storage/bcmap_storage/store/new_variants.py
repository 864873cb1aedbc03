"""The variants that an append brings: their places among the store's, and whether earlier samples can be reference."""

import logging
from dataclasses import dataclass, fields, replace
from typing import Literal

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.genotypes.contigs import find_contig
from bcmap_storage.genotypes.order import natural_order
from bcmap_storage.sources.aligned import close_runs
from bcmap_storage.sources.base import GenotypeSource, Variants
from bcmap_storage.sources.matching import VariantMatch, named
from bcmap_storage.store.reader import VariantTable
from bcmap_storage.zarr_io.arrays import Array

log = logging.getLogger("bcmap.storage")

Fill = Literal["missing", "reference"]

_STEP = 1 << 16
_DESCRIPTION_BYTES = 256
_ENOUGH_VARIANTS, _MOSTLY = 20, 0.9
_IMPLAUSIBLE = 1e-10


@dataclass(frozen=True)
class MergedVariants:
    """A store's variants in their order, with the `source_rows` among them at the ascending `places`."""

    table: VariantTable
    source: GenotypeSource
    source_rows: np.ndarray
    places: np.ndarray

    @classmethod
    def of(cls, table: VariantTable, source: GenotypeSource, rows: np.ndarray) -> "MergedVariants":
        """If the store is in genomic order, so is the result."""
        codes = {name: code for code, name in enumerate(table.contigs)}
        contig, position = np.empty(len(rows), np.int32), np.empty(len(rows), np.int64)
        for start in range(0, len(rows), _STEP):
            part = _described(source, rows[start : start + _STEP], table)
            contig[start : start + _STEP] = [codes.setdefault(name, len(codes)) for name in part.contig]
            position[start : start + _STEP] = part.position
        rank = np.argsort([codes[name] for name in sorted(codes, key=natural_order)])
        gaps = _gaps(table, contig, position, rank)
        order = np.lexsort((position, rank[contig], gaps))
        return cls(table, source, rows[order], gaps[order] // 3 + np.arange(len(rows)))

    @property
    def description(self) -> str:
        return self.source.description

    @property
    def n_variants(self) -> int:
        return len(self.table) + len(self.places)

    def variants(self, start: int, stop: int) -> Variants:
        low, high = np.searchsorted(self.places, [start, stop])
        stored = self.table.take(np.arange(start - low, stop - high))
        if low == high:
            return stored
        new = _described(self.source, self.source_rows[low:high], self.table)
        before = self.places[low:high] - start - np.arange(high - low)
        return Variants(*(np.insert(getattr(stored, f.name), before, getattr(new, f.name)) for f in fields(Variants)))

    def spread(self, stored: np.ndarray, new: np.ndarray | int) -> np.ndarray:
        """Values for the merged list, from those for the store's variants and for the new ones."""
        return np.insert(stored, self.places - np.arange(len(self.places)), new)

    def matched(self, match: VariantMatch) -> VariantMatch:
        """`match` for the merged list."""
        flags = match.swapped, match.half_known, match.palindromic
        swapped, half_known, palindromic = (self.spread(flag, False) for flag in flags)
        return VariantMatch(self.spread(match.row, self.source_rows), swapped, half_known, palindromic, 0)

    def check_reference(self, counts: Array, n_earlier: int) -> None:
        """Whether `n_earlier` samples can lack the effect alleles of which the new batch has these `counts`."""
        alleles, called = counts.take(self.places).T
        if len(alleles) >= _ENOUGH_VARIANTS and np.mean(alleles > called) > _MOSTLY:
            raise InputError(
                f"{self.description}: at {np.count_nonzero(alleles > called):,} of its {len(alleles):,} new variants "
                "the effect allele is the commoner, so it seems to be REF. Earlier samples would become homozygous for "
                "ALT. Convert the file so that it counts ALT, or use --new-variants missing."
            )
        # The chance that every copy of an allele falls among the new samples.
        log_chance = alleles * np.log(np.maximum(called, 1) / (called + n_earlier))
        if len(odd := np.flatnonzero(log_chance < np.log(_IMPLAUSIBLE))):
            worst = self.source_rows[odd[np.argsort(log_chance[odd])[:3]]]
            log.warning(
                "%s: %s new variants are too common in the new samples to be absent from the %s earlier ones, such as "
                "%s. Unless ancestry explains it, they were not called earlier, and as reference they will seem "
                "associated with whatever differs between the batches. Leave them out of the scan.",
                *(
                    self.description,
                    f"{len(odd):,}",
                    f"{n_earlier:,}",
                    named(_described(self.source, worst, self.table)),
                ),
            )


def _described(source: GenotypeSource, rows: np.ndarray, table: VariantTable) -> Variants:
    """Some of a source's variants, with chromosomes spelled as in `table`."""
    runs = list(close_runs(rows, _DESCRIPTION_BYTES))
    parts = [source.variants(int(rows[r[0]]), int(rows[r[-1]]) + 1).take(rows[r] - rows[r[0]]) for r in runs]
    found = Variants.concatenate(parts).take(np.argsort(np.concatenate(runs)))
    codes = {name: find_contig(name, table.contigs, table.autosomes) for name in set(found.contig)}
    names = {name: name if code is None else table.contigs[code] for name, code in codes.items()}
    return replace(found, contig=np.array([names[name] for name in found.contig], object))


def _gaps(table: VariantTable, contig: np.ndarray, position: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """Three times the stored row that each new variant goes before, plus its turn in that gap.

    The turns are: the end of a stored chromosome, a new chromosome, and the chromosome of that row.
    """
    stored, gaps = table.arrays["position"].read(), np.empty(len(contig), np.int64)
    old, new = _rows_by_contig(table.arrays["contig"].read()), _rows_by_contig(contig)
    for code, mine in new.items():
        if (rows := old.get(code)) is None:
            later = (rows[0] for other, rows in old.items() if rank[other] > rank[code])
            gaps[mine] = 3 * min(later, default=len(stored)) + 1
        else:
            after = np.searchsorted(np.maximum.accumulate(stored[rows]), position[mine], "right")
            gaps[mine] = np.append(3 * rows + 2, 3 * (rows[-1] + 1))[after]
    return gaps


def _rows_by_contig(contig: np.ndarray) -> dict[int, np.ndarray]:
    order = np.argsort(contig, kind="stable")
    return {int(contig[rows[0]]): rows for rows in np.split(order, np.flatnonzero(np.diff(contig[order])) + 1)}
