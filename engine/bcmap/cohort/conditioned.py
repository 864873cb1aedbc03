"""Who is left in a scan that lacks some of the fitted people, or conditions on variants."""

from collections.abc import Callable, Sequence

import numpy as np

from bcmap.cohort.condition import Conditioning
from bcmap.scoring.scorer import place_samples
from bcmap.selection.variants import rows_named
from bcmap_storage.sources.base import Samples
from bcmap_storage.store.reader import Store


def conditioned(
    samples: Samples, index: np.ndarray, store: Store, names: Sequence[str], fitted: Callable[[], Store]
) -> tuple[np.ndarray, np.ndarray]:
    """Which of the model's `samples` are kept, and their genotypes (kept people, `names`).

    `index` places the samples in the store. A variant that it lacks may be one of the `fitted` genotypes.
    """
    kept = index >= 0
    elsewhere = [name for name, rows in zip(names, rows_named(store.variants, names), strict=True) if not len(rows)]
    counts = Conditioning.read(store, index[kept], [name for name in names if name not in elsewhere]).counts
    if elsewhere:
        other = fitted()
        places = place_samples(samples.take(kept), other)
        counts = np.hstack([counts, Conditioning.read(other, places, elsewhere).counts])
    called = ~np.isnan(counts).any(axis=1)
    kept[kept] = called
    return kept, counts[called]
