"""What a call means where writers differ. One record need not show it, so each is settled from many, once."""

import logging
import re
import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from bcmap_storage.genotypes.calls import Encoding
from bcmap_storage.genotypes.contigs import canonical_contig
from bcmap_storage.sources.base import Samples
from bcmap_storage.sources.vcf.calls import FILL, SLACK, Calls, is_haploid, stored_rows

log = logging.getLogger("bcmap.storage")

SAMPLED_CALLS = 1 << 21
_ENOUGH_CARRIERS = 50
_ENOUGH_HALF_CALLS = 20  # In all, or for each sample if the chromosome's name does not say that it can be haploid.
_CAN_BE_HAPLOID = {"X", "Y", "Z", "W", "MT", "23", "24", "26"}
_ROUNDS_DOSAGES = re.compile(r"source\W+(plink|qctool)", re.IGNORECASE)
_probing = threading.RLock()

T = TypeVar("T")


class Records(Protocol):
    @property
    def samples(self) -> Samples: ...

    def calls_on(self, contig: str) -> Iterable[Calls]:
        """All of them, in order."""

    def sampled_calls(self, contig: str | None) -> Iterable[Calls]:
        """Of a small contig or file all, and else some from along it."""


def rounds_dosages(header: str) -> bool:
    """Whether the program that the header names makes GT from the dosage, and leaves it out where that is uncertain."""
    return bool(_ROUNDS_DOSAGES.search(header))


@dataclass
class Conventions:
    """While `masks`, a GT of `./.` is a call that QC took out, and a dosage beside it is left over."""

    description: str
    masks: bool
    _known: dict[tuple[str, str], object] = field(default_factory=dict)

    def count_masked(self, records: Records, n_calls: int) -> None:
        """Settle `masks`, and log how many calls it and FT take out."""
        seen = called = left_over = failed = 0
        for batch in records.sampled_calls(None):
            arrays = [values for values in (batch.ds, batch.hds, batch.gp) if values is not None]
            seen += next(values[..., 0].size for values in (batch.gt, *arrays) if values is not None)
            failed += 0 if batch.failed is None else int(batch.failed.sum())
            if batch.gt is not None:
                called += int((~(uncalled := _uncalled(batch.gt))).sum())
                left_over += int(np.sum(uncalled & np.any([~np.isnan(values[..., 0]) for values in arrays], axis=0)))
            if seen >= SAMPLED_CALLS:
                break
        self.masks &= bool(called)  # Otherwise GT only fills its place.
        among = f"of its {seen:,} calls" if seen >= n_calls else f"of {seen:,} calls that were sampled"
        if failed:
            log.warning("%s: %s %s did not pass FT. Such calls are missing.", self.description, f"{failed:,}", among)
        if left_over:
            outcome = (
                "Such calls count as masked, and are missing. If GT is missing only because the dosage is uncertain, "
                "name the field of dosages with --vcf-field."
                if self.masks
                else "Their dosages are used."
            )
            message = "%s: %s %s have a dosage or probabilities but no GT. %s"
            log.warning(message, self.description, f"{left_over:,}", among, outcome)
        if not (failed or left_over) and seen < n_calls:
            log.info("%s: none %s is masked by FT or by a missing GT.", self.description, among)

    def rows(self, batch: Calls, encoding: Encoding, records: Records) -> Iterator[np.ndarray]:
        """As `stored_rows`."""
        return stored_rows(self._plain(batch, records), encoding, partial(self._haploid_top, records))

    def _once(self, question: str, contig: str, answer: Callable[[], T]) -> T:
        if (question, contig) not in self._known:
            with _probing:
                if (question, contig) not in self._known:
                    self._known[question, contig] = answer()
        return self._known[question, contig]  # type: ignore[return-value]

    def _plain(self, batch: Calls, records: Records) -> Calls:
        """With no value left at a masked call, and with haploid calls as VCF has them."""
        gt, masked = batch.gt, batch.failed
        if gt is not None and masked is not None:
            gt = np.where(masked[..., None] & (gt != FILL), gt.dtype.type(-1), gt)
        if gt is not None and gt.min() < 0:
            gt = self._without_halves(gt, batch, records)
            if self.masks and not (batch.ds is batch.hds is batch.gp is None):
                masked = _uncalled(gt)
        if masked is None or not masked.any():
            return replace(batch, gt=gt)
        ds, hds, gp = (
            None if values is None else np.where(masked[..., None], np.float32("nan"), values)
            for values in (batch.ds, batch.hds, batch.gp)
        )
        return replace(batch, gt=gt, ds=ds, hds=hds, gp=gp)

    def _without_halves(self, gt: np.ndarray, batch: Calls, records: Records) -> np.ndarray:
        if not (half := _half_called(gt)).any():
            return gt
        haploid = self._once("halves", batch.contig, partial(self._probe_halves, batch.contig, records))
        half &= haploid[batch.first_sample : batch.first_sample + gt.shape[1]]
        gt = gt.copy()
        gt[half, 0], gt[half, 1] = gt[half].max(axis=1), FILL
        return gt

    def _probe_halves(self, contig: str, records: Records) -> np.ndarray:
        """Who has mostly calls such as `1/.`, as some programs write a male's on X. Anyone else's is missing."""
        halves, called = np.zeros((2, len(records.samples)), np.int64)
        for batch in records.sampled_calls(contig):
            if batch.gt is not None:
                here = slice(batch.first_sample, batch.first_sample + batch.gt.shape[1])
                halves[here] += _half_called(batch.gt).sum(axis=0)
                called[here] += (~_uncalled(batch.gt)).sum(axis=0)
        enough = 1 if canonical_contig(contig) in _CAN_BE_HAPLOID else _ENOUGH_HALF_CALLS
        haploid = (2 * halves > called) & (halves >= enough)
        if (haploid := haploid & (halves[haploid].sum() >= _ENOUGH_HALF_CALLS)).any():
            message = "%s: %s samples have mostly calls such as 1/. on %s, which are read as haploid."
            log.info(message, self.description, f"{haploid.sum():,}", contig)
        return haploid

    def _haploid_top(self, records: Records, contig: str) -> int:
        batches = (self._plain(batch, records) for batch in records.calls_on(contig))
        return self._once("top", contig, partial(self._probe_top, contig, batches))

    def _probe_top(self, contig: str, batches: Iterable[Calls]) -> int:
        """Whether haploid DS runs to 1 or to 2. A GT of `.` may be diploid, so it counts only if no other tells."""
        has_haploids, called_high, uncalled_high, carriers = False, False, False, 0
        for batch in batches:
            if batch.gt is None or batch.ds is None:
                continue
            haploid, allele, high = is_haploid(batch.gt), batch.gt[..., 0], (batch.ds > 1 + SLACK).any(axis=2)
            has_haploids |= bool((haploid & (allele >= 0)).any())
            called_high |= bool((haploid & (allele >= 0) & high).any())
            uncalled_high |= bool((haploid & (allele < 0) & high).any())
            carriers += int(np.count_nonzero(haploid & (allele > 0) & ~np.isnan(batch.ds[..., 0])))
            if called_high or carriers >= _ENOUGH_CARRIERS:
                break
        if not has_haploids:
            return 2
        top = 2 if called_high or (uncalled_high and not carriers) else 1
        log.info("%s: haploid DS on %s runs from 0 to %d, and is stored as 0 to 2.", self.description, contig, top)
        return top


def spread(first: int, last: int, n_samples: int) -> list[tuple[int, int]]:
    """Ranges of the rows from `first` to `last` for `Records.sampled_calls`: all, or sixteen evenly spaced runs."""
    length = max(SAMPLED_CALLS // n_samples // 16, 2)
    step = max(-(-(last - first) // 16), length)
    return [(start, min(start + length, last)) for start in range(first, last, step)]


def _uncalled(gt: np.ndarray) -> np.ndarray:
    return (gt[..., 0] < 0) & (gt[..., min(1, gt.shape[2] - 1)] < 0)


def _half_called(gt: np.ndarray) -> np.ndarray:
    first, second = gt[..., 0], gt[..., min(1, gt.shape[2] - 1)]
    return (np.minimum(first, second) == -1) & (np.maximum(first, second) >= 0)
