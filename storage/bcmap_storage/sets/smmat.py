"""The group files of SMMAT (Chen et al. 2019): a set, a chromosome, a position, REF, ALT and a weight on each line."""

import logging
import re
from dataclasses import replace

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.locations import Location
from bcmap_storage.sets.entries import ListBuilder, each_alt, worded_lines
from bcmap_storage.sets.model import ListedSets
from bcmap_storage.sets.regions import NUMBER_LIKE, parse_position
from bcmap_storage.text.lines import quote
from bcmap_storage.text.lists import parse_weight

log = logging.getLogger("bcmap.storage")

_ALLELES = re.compile(r"[ACGTN*]+(,[ACGTN*]+)*|<.+>", re.IGNORECASE)


def is_smmat_row(fields: list[str]) -> bool:
    """Also without the weight."""
    if len(fields) not in (5, 6) or not all(map(_ALLELES.fullmatch, fields[3:5])):
        return False
    return all(map(NUMBER_LIKE.fullmatch, [fields[2], *fields[5:]]))


def read_smmat_groups(location: Location, encoding: str | None) -> ListedSets:
    builder, width = ListBuilder(), 0
    for number, fields in worded_lines(location, encoding):
        place, is_header = f"{location}, line {number}", not width and not any(map(NUMBER_LIKE.fullmatch, fields[2:]))
        width = width or (5 if len(fields) == 5 else 6)
        if len(fields) != width:
            raise InputError(
                f"{place}: expected SMMAT's set, chromosome, position, REF, ALT and weight in {width} fields, but "
                f"found {len(fields)}: {quote(' '.join(fields))}."
            )
        if is_header:
            continue
        name, contig, position, ref, alt, *weight = fields
        variants = each_alt(f"{contig}:{parse_position(place, 'position', position, 'Expected')}:{ref}:{alt}")
        span = builder.add(place, name, variants, may_repeat=True)
        if weight:
            builder.weigh(span, [parse_weight(place, weight[0])] * len(span))
    sets = builder.finish()
    if sets.weights is None or (np.ptp(sets.weights) == 0 and sets.weights[0] > 0):
        return replace(sets, weights=None)
    log.warning("%s: its weights take the place of Beta(1, 25), which SMMAT would multiply them by.", location)
    return sets
