"""Variants as files describe them, a row at a time."""

import re
from typing import Any

import numpy as np

from bcmap_storage.genotypes.contigs import canonical_contig
from bcmap_storage.sources.base import Variants
from bcmap_storage.text.lines import quote

_POSITION = re.compile(r"\d+(\.\d+)?([eE]\+?\d+)?", re.ASCII)

VariantRow = tuple[str, str, int, str, str]
"""Chromosome as written, ID, position, effect allele and other allele."""


def variants_of(rows: list[VariantRow]) -> Variants:
    return variants_from(*np.array(rows, object).reshape(-1, 5).T)


def variants_from(chromosome: Any, name: Any, position: Any, effect_allele: Any, other_allele: Any) -> Variants:
    """From the columns of `VariantRow`s."""
    canonical = {written: canonical_contig(written) for written in set(chromosome)}
    texts = list(map(canonical.get, chromosome)), name, effect_allele, other_allele
    contig, *rest = (np.asarray(column, object) for column in texts)
    return Variants(contig, np.asarray(position, np.int64), *rest)


def parse_position(text: str) -> int:
    """R writes round positions as 1e+06, so they are read as floats. Unknown is 0. A fault raises `ValueError`."""
    if text in (".", "NA") or (text.startswith("-") and text[1:].isdigit()):
        return 0
    position = float(text) if (text.isdigit() and text.isascii()) or _POSITION.fullmatch(text) else -1.0
    if not (0 <= position < 2**53 and position.is_integer()):
        raise ValueError(f"the position {quote(text)} is not a whole number")
    return int(position)
