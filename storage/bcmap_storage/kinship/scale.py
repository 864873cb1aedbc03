"""Telling relationships (1 for oneself, 0.5 for a sibling) from kinship coefficients, which are half as large."""

import logging

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bcmap_storage.errors import InputError
from bcmap_storage.kinship.entries import Entries
from bcmap_storage.kinship.request import Scale
from bcmap_storage.locations import Location

log = logging.getLogger("bcmap.storage")

_FACTORS = {"relationship": 1.0, "kinship": 2.0}
_KINSHIP_DIAGONAL = (0.4, 0.65)
_RELATIONSHIP_DIAGONAL = (0.75, 2.5)  # Inbred lines have 2.
_ASK = "Give --kinship-scale relationship if a parent and child have 0.5, or --kinship-scale kinship if they have 0.25."


def factor_from_diagonal(location: Location, diagonal: np.ndarray, scale: Scale) -> float:
    """What to multiply the file's values by."""
    median = float(np.median(diagonal))
    if scale != "auto":
        if not _RELATIONSHIP_DIAGONAL[0] <= median * _FACTORS[scale] <= _RELATIONSHIP_DIAGONAL[1]:
            message = "%s: with --kinship-scale %s the median of the diagonal is %.3g, where about 1 is expected."
            log.warning(message, location, scale, median * _FACTORS[scale])
        return _FACTORS[scale]
    if _RELATIONSHIP_DIAGONAL[0] <= median <= _RELATIONSHIP_DIAGONAL[1]:
        return 1.0
    if _KINSHIP_DIAGONAL[0] <= median <= _KINSHIP_DIAGONAL[1]:
        log.warning("%s: the diagonal is near %.2g, as for kinship coefficients, so all is doubled.", location, median)
        return 2.0
    raise InputError(
        f"{location}: the median of the diagonal is {median:.3g}, but relationships have about 1 and kinship "
        f"coefficients about 0.5. Rescale the matrix if it is neither. {_ASK}"
    )


def factor_from_entries(entries: Entries, scale: Scale) -> float:
    """Without a diagonal 0.5 may be siblings or identical twins, and 0.25 half or full siblings."""
    entries = entries.take(np.isfinite(entries.value) & ((entries.value != 0) | entries.on_diagonal))
    if entries.on_diagonal.any():
        return factor_from_diagonal(entries.location, entries.value[entries.on_diagonal], scale)
    if scale != "auto" or not len(entries.value):
        return _FACTORS.get(scale, 1.0)
    largest = entries.value.max()
    if largest > 0.75:
        found, reason = "relationship", f"{largest:g} is too large for a kinship coefficient"
    elif _has_trios(entries, 0.42):
        found, reason = "relationship", "pairs near 0.5 link people who cannot all be identical twins"
    elif largest < 0.35 and _has_trios(entries, 0.21):
        found, reason = "kinship", "the closest pairs are near 0.25 and link people as a child does its parents"
    else:
        raise InputError(
            f"{entries.location}: there is no diagonal, and the values (up to {largest:g}) could be relationships or "
            f"kinship coefficients. {_ASK}"
        )
    action = "relationships" if found == "relationship" else "kinship coefficients and doubled"
    message = "%s: there is no diagonal. The values are taken as %s, because %s. --kinship-scale overrides this."
    log.warning(message, entries.location, action, reason)
    return _FACTORS[found]


def _has_trios(entries: Entries, level: float) -> bool:
    """Whether ties above `level` commonly join people who are not themselves close, unlike twins or siblings."""
    size = int(max(entries.first.max(), entries.second.max())) + 1

    def graph(above: float) -> sparse.csr_array:
        ties = entries.take(entries.value > above)
        half = sparse.csr_array((np.ones(len(ties.value), bool), (ties.first, ties.second)), shape=(size, size))
        return half + half.T

    labels = connected_components(graph(level), directed=False)[1]
    members, close = np.bincount(labels), graph(0.7 * level).tocoo()
    within = np.bincount(labels[close.row[labels[close.row] == labels[close.col]]], minlength=len(members))
    return bool(members[within < members * (members - 1)].sum() > 0.1 * members[members > 1].sum())
