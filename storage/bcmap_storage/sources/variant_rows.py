"""Variants as files describe them, a row at a time."""

import re

import numpy as np

from bcmap_storage.genotypes.contigs import canonical_contig
from bcmap_storage.sources.base import Variants
from bcmap_storage.text.lines import quote

_POSITION = re.compile(r"\d+(\.\d+)?([eE]\+?\d+)?", re.ASCII)

VariantRow = tuple[str, str, int, str, str]
"""Chromosome as written, ID, position, effect allele and other allele."""


def variants_of(rows: list[VariantRow]) -> Variants:
    table = np.array(rows, object).reshape(-1, 5)
    names = {name: canonical_contig(name) for name in set(table[:, 0])}
    contig = np.array([names[name] for name in table[:, 0]], object)
    return Variants(contig, table[:, 2].astype(np.int64), table[:, 1], table[:, 3], table[:, 4])


def parse_position(text: str) -> int:
    """R writes round positions as 1e+06, so they are read as floats. Unknown is 0. A fault raises `ValueError`."""
    if text in (".", "NA") or (text.startswith("-") and text[1:].isdigit()):
        return 0
    position = float(text) if (text.isdigit() and text.isascii()) or _POSITION.fullmatch(text) else -1.0
    if not (0 <= position < 2**53 and position.is_integer()):
        raise ValueError(f"the position {quote(text)} is not a whole number")
    return int(position)
