"""The fitted people among those of the genotypes to scan."""

import logging

import numpy as np

from bcmap.cohort.genotypes import warn_of_later_withdrawals
from bcmap.errors import InputError
from bcmap.scoring.scorer import find_samples
from bcmap_storage.sources.base import Samples
from bcmap_storage.store.manifest import Manifest
from bcmap_storage.store.reader import Store
from bcmap_storage.store.streamed import StreamedStore
from bcmap_storage.tables.numbered import is_numbered

log = logging.getLogger("bcmap")

_MOST_ABSENT = 0.1  # More suggests another cohort's file, or other IDs.


def scanned_samples(fitted: Samples, store: Store, *, pinned: bool) -> np.ndarray:
    """Where each is in the store, or -1. Only the `pinned` version, which was fitted, may have withdrawn people."""
    stored = store.samples()
    if is_numbered(stored) != is_numbered(fitted):
        raise InputError(
            "Of the genotypes to scan and those of the null model, only one has sample IDs, and row numbers cannot "
            "stand in for them. Label both, as in pandas.DataFrame(genotypes, index=ids)."
        )
    index = find_samples(fitted, stored)
    if absent := np.count_nonzero(index < 0):
        lack = f"{store.description}: {absent:,} samples of the null model have no genotypes here"
        lack += f", such as {fitted.id[index.argmin()]!r}"
        if absent > _MOST_ABSENT * len(index) or is_numbered(stored):
            raise InputError(
                f"{lack}; the IDs here are like {stored.id[0]!r}. A scan can do without {_MOST_ABSENT:.0%} of those "
                "that have IDs. Fit the model again with --keep on the samples that both have."
            )
        log.warning("%s. The scan leaves them out.", lack)
    if not isinstance(store, StreamedStore):
        withdrawn = index[np.isin(index, Manifest.read(store.root).withdrawn)]
        if len(withdrawn) and not pinned:
            raise InputError(
                f"{store.root}: {len(withdrawn):,} samples of the null model are withdrawn here, such as "
                f"{stored.id[withdrawn[0]]!r}. Fit the model again without them."
            )
        warn_of_later_withdrawals(store, withdrawn)
    return index
