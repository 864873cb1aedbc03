"""What names work on some samples' markers, and the same work before the store's latest batches came."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bcmap.kinship.markers import Markers
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.locations import Location
from bcmap_storage.store.reader import Store

ALGORITHM = 2  # Part of each cached result's name. Raise it when a change alters them.
LEAST_SHARE = 0.8  # Of the data, which the last fresh analysis must have had for it to be updated.


@dataclass(frozen=True)
class History:
    """`ends` counts the store's samples up to each of its `batches`. The work is kept in `cache`."""

    cache: Location
    variants: str
    markers: str
    batches: tuple[str, ...]
    ends: np.ndarray
    samples: np.ndarray

    @classmethod
    def of(cls, store: Store, markers: Markers, samples: np.ndarray, cache: Location) -> "History":
        ends = np.cumsum([batch.n_samples for batch in store.batches])
        return cls(cache, store.manifest.variants, markers.key, store.manifest.batches, ends, samples)

    @property
    def key(self) -> str:
        """Batches after the last of the samples play no part."""
        batches = self.batches[: np.searchsorted(self.ends, self.samples.max(), "right") + 1]
        return fingerprint(ALGORITHM, self.variants, batches, self.markers, self.samples)

    @property
    def has_grown(self) -> bool:
        return bool(np.ptp(np.searchsorted(self.ends, self.samples, "right")))

    def take(self, members: np.ndarray | slice) -> "History":
        return replace(self, samples=self.samples[members])

    def earlier(self) -> Iterator[np.ndarray]:
        """Which samples were there before the last batch, before the last two and so on, while they are most.

        Work under their key is of exactly these people, so never of one who has since been withdrawn or left out.
        """
        count = len(self.samples)
        for end in self.ends[::-1]:
            members = self.samples < end
            if members.sum() < LEAST_SHARE * len(members):
                return
            if members.sum() < count:
                count = int(members.sum())
                yield members
