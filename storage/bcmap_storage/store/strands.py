"""Checking the strand of a new batch's A/T and C/G variants, which their alleles cannot show, by their frequencies."""

import logging
from statistics import NormalDist

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.sources.matching import VariantMatch, named
from bcmap_storage.store.reader import Store
from bcmap_storage.store.row_maps import MappedCounts
from bcmap_storage.zarr_io.arrays import Array

log = logging.getLogger("bcmap.storage")

_STEP = 1 << 18
_CONTROLS = 200_000
_FALSE_ALARMS = 1e-4  # For a whole batch.
_MARGIN = 1.15  # Differences between populations have heavier tails than the normal distribution.


def check_strands(store: Store, counts: Array | MappedCounts, match: VariantMatch, description: str) -> None:
    """Refuse a batch with A/T or C/G variants whose frequency is far from the store's and near its mirror image.

    The other variants show how far frequencies stray through ancestry and relatives alone.
    """
    stored, stride = store.allele_counts(), -(-len(match.row) // _CONTROLS)
    doubtful, others = [], []
    for start in range(0, len(match.row), _STEP):
        rows = np.arange(start, min(start + _STEP, len(match.row)))
        rows = rows[(match.row[rows] >= 0) & (match.palindromic[rows] | (rows % stride == 0))]
        new = counts.take(rows)
        scores = np.column_stack([rows, *_deviations(*stored.take(rows), new[:, 0], new[:, 1])])
        doubtful.append(scores[match.palindromic[rows]])
        others.append(scores[~match.palindromic[rows]])
    rows, same, mirrored = np.concatenate(doubtful).T
    _, control, control_mirrored = np.concatenate(others).T
    if _mostly_mirrored(control, control_mirrored, 1.0):
        log.warning(
            "%s: most allele frequencies are near one minus the store's. Check that its two allele columns were not "
            "exchanged without the genotypes.",
            description,
        )
    if not len(rows):
        return
    spread = max(1.0, np.quantile(control, 0.99) / 2.576) if len(control) >= 100 else 1.0
    limit = -NormalDist().inv_cdf(_FALSE_ALARMS / (2 * len(rows))) * spread * _MARGIN
    flipped = (same > (0 if _mostly_mirrored(same, mirrored, spread) else limit)) & (mirrored < same / 2)
    if flipped.any():
        worst = np.sort(rows[flipped][np.argsort(-same[flipped])[:10]].astype(np.int64))
        raise InputError(
            f"{description}: the strand of {np.count_nonzero(flipped):,} A/T or C/G variants is ambiguous: their "
            f"allele frequencies fit the other strand and not the store's. The clearest are "
            f"{named(store.variants.take(worst))}. Flip them, or remove them from the file to store them as missing."
        )
    log.info(
        "%s A/T and C/G variants are taken to be on the store's strand, as no allele or frequency says otherwise.",
        f"{len(rows):,}",
    )


def _deviations(
    alleles: np.ndarray, called: np.ndarray, new_alleles: np.ndarray, new_called: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Standard errors from the stored frequency p, and from 1 - p, on the arcsine scale. 0 without calls."""
    old, new = (
        np.arcsin(np.sqrt((k + 0.375) / (2 * n + 0.75))) for k, n in ((alleles, called), (new_alleles, new_called))
    )
    precision = np.sqrt(8 * called * new_called / np.maximum(called + new_called, 1))
    return np.abs(new - old) * precision, np.abs(np.pi / 2 - new - old) * precision


def _mostly_mirrored(same: np.ndarray, mirrored: np.ndarray, spread: float) -> bool:
    """The evidence of all variants together, which a batch of a few people still has."""
    misfit, mirrored_misfit = same @ same, mirrored @ mirrored
    return bool(misfit > 2 * mirrored_misfit + 60 * spread**2 and np.median(same) > np.median(mirrored))
