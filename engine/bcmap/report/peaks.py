"""Associated variants merged by distance, in any file order. They stand in for loci where nothing was clumped."""

from dataclasses import dataclass

import numpy as np

GENOME_WIDE = float(-np.log10(5e-8))
SUGGESTIVE = 5.0
MERGE_DISTANCE = 500_000
LISTED = 20


@dataclass(frozen=True)
class Peak:
    """A run of associated variants. `value` (-log10 p) and `row` are its lead's."""

    contig: int
    start: int
    end: int
    n_variants: int
    value: float
    row: int

    def merged(self, other: "Peak") -> "Peak":
        lead = min(self, other, key=_strongest_first)
        start, end = min(self.start, other.start), max(self.end, other.end)
        return Peak(self.contig, start, end, self.n_variants + other.n_variants, lead.value, lead.row)


def _strongest_first(peak: Peak) -> tuple[float, int]:
    return -peak.value, peak.row


class PeakFinder:
    """Chains variants at or above `threshold` that are at most `MERGE_DISTANCE` apart.

    All variants in one window of that width belong together, so one record a window is enough, and memory is bounded
    by the length of the genome. A variant at position 0 has no known neighbours and stands alone.
    """

    def __init__(self, threshold: float) -> None:
        self.threshold = threshold
        self._windows: dict[tuple[int, int], Peak] = {}
        self._unplaced: list[Peak] = []
        self._unplaced_significant = 0

    def add(self, rows: np.ndarray, contigs: np.ndarray, positions: np.ndarray, values: np.ndarray) -> None:
        def peak(members: np.ndarray) -> Peak:
            lead, span = members[np.argmax(values[members])], positions[members]
            place = int(contigs[lead]), int(span.min()), int(span.max())
            return Peak(*place, len(members), float(values[lead]), int(rows[lead]))

        associated = values >= self.threshold
        alone = np.flatnonzero(associated & (positions <= 0))
        self._unplaced_significant += int(np.sum(values[alone] > GENOME_WIDE))
        strongest = alone[np.argsort(-values[alone], kind="stable")[:LISTED]]
        self._unplaced = sorted([*self._unplaced, *map(peak, strongest[:, None])], key=_strongest_first)[:LISTED]

        placed = np.flatnonzero(associated & (positions > 0))
        if not len(placed):
            return
        placed = placed[np.lexsort((positions[placed] // MERGE_DISTANCE, contigs[placed]))]
        changes = (np.diff(contigs[placed]) != 0) | (np.diff(positions[placed] // MERGE_DISTANCE) != 0)
        for part in map(peak, np.split(placed, np.flatnonzero(changes) + 1)):
            key = part.contig, part.start // MERGE_DISTANCE
            self._windows[key] = self._windows[key].merged(part) if key in self._windows else part

    def finish(self) -> tuple[list[Peak], int]:
        """The strongest `LISTED` peaks in order, and how many of all peaks are genome-wide significant."""
        peaks: list[Peak] = []
        for _, part in sorted(self._windows.items()):
            if peaks and peaks[-1].contig == part.contig and part.start - peaks[-1].end <= MERGE_DISTANCE:
                peaks[-1] = peaks[-1].merged(part)
            else:
                peaks.append(part)
        significant = sum(peak.value > GENOME_WIDE for peak in peaks) + self._unplaced_significant
        return sorted(peaks + self._unplaced, key=_strongest_first)[:LISTED], significant
