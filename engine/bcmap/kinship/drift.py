"""Whether the frozen allele frequencies and markers still suit a store that has grown."""

import logging

import numpy as np

from bcmap.kinship.markers import Markers
from bcmap_storage.store.manifest import Manifest
from bcmap_storage.store.reader import Store

log = logging.getLogger("bcmap")

MAX_DRIFT = 0.02  # Root mean square change of the markers' frequencies.
MIN_CALL_RATE = 0.9


def withdrawn_when_frozen(store: Store) -> tuple[int, ...]:
    """The samples that the frozen frequencies leave out."""
    manifest = store.manifest
    if manifest.frequencies is None or not manifest.withdrawn:
        return ()
    history = Manifest.history(store.root, manifest.version)
    return next(one.withdrawn for one in history if one.frequencies == manifest.frequencies)


def report_drift(store: Store, markers: Markers) -> None:
    frozen, batches = store.n_frozen_batches, store.batches
    since = np.setdiff1d(store.manifest.withdrawn, withdrawn_when_frozen(store))
    if counted := np.count_nonzero(since < sum(batch.n_samples for batch in batches[:frozen])):
        log.warning(
            "The allele frequencies and LD that choose and scale the kinship markers still count %s withdrawn "
            "samples. Run `bcmap append --store %s --refresh-frequencies` to leave no trace of them in results.",
            *(f"{counted:,}", store.root),
        )
    if frozen == len(batches) or not len(markers):
        return
    totals = np.zeros((len(markers), 2))
    for number, array in enumerate(store.allele_counts().arrays):
        own = array.take(markers.rows)
        totals += own
        if number >= frozen and (rate := own[:, 1].mean() / batches[number].n_samples) < MIN_CALL_RATE:
            log.warning(
                "Batch %d has calls at only %.0f%% of the kinship markers, so its relatedness is underestimated by "
                "about that factor. Give --kinship, or fit on a store of the variants that all batches have.",
                *(number + 1, 100 * rate),
            )
    drift = float(np.sqrt(np.mean((totals[:, 0] / (2 * totals[:, 1]) - markers.frequency) ** 2)))
    n_frozen = f"{sum(batch.n_samples for batch in batches[:frozen]):,}"
    if drift > MAX_DRIFT:
        log.warning(
            "Allele frequencies have drifted by %.3f (root mean square) since they were frozen on the first %s "
            "samples. Run `bcmap append --store %s --refresh-frequencies` to compute kinship with today's.",
            *(drift, n_frozen, store.root),
        )
    else:
        message = "Reusing the markers and allele frequencies of the first %s samples: they have drifted by only %.4f."
        log.info(message, n_frozen, drift)
