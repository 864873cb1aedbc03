"""What the formats have in common."""

import hashlib
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcmap.exports.source import Chunk, Source
from bcmap.results.strings import Strings

_PLAIN_NAME = re.compile(r"(?!(con|prn|aux|nul|com\d|lpt\d)(\.|$))\w[\w.-]{0,99}(?<!-[0-9a-f]{8})", re.ASCII | re.I)


@dataclass(frozen=True)
class Lines:
    """A line for each of a chunk's `rows`, and the number of other rows for each reason."""

    rows: np.ndarray
    text: bytes
    left_out: Counter[str]


class Format:
    """`names` gives the file of each trait by its number, or of all together under 0.

    `labels` gives the name under which each contig is written. Rows are sorted by it.
    """

    header: bytes
    labels: dict[str, str]
    names: dict[int, str]

    def __init__(self, source: Source) -> None:
        self.source = source

    def lines(self, chunk: Chunk, traits: Sequence[int]) -> Iterator[Lines]:
        raise NotImplementedError

    def companions(self, name: str) -> list[str]:
        """The files that go with the table `name`."""
        return []

    def companion(self, trait: int, md5: str) -> bytes:
        raise NotImplementedError

    def chromosomes(self, chunk: Chunk) -> Strings:
        distinct, index = chunk["chromosome"].distinct()
        return Strings.of([self.labels[name] for name in distinct]).take(index)


def file_stems(traits: Sequence[str]) -> list[str]:
    """Each trait's name if any file system keeps it apart from the others; else a plain form of it with a digest."""
    folded = Counter(trait.lower() for trait in traits)

    def stem(trait: str) -> str:
        if _PLAIN_NAME.fullmatch(trait) and folded[trait.lower()] == 1:
            return trait
        plain = re.sub(r"[^A-Za-z0-9]+", "_", trait).strip("_")[:60] or "trait"
        return f"{plain}-{hashlib.sha256(trait.encode()).hexdigest()[:8]}"

    return [stem(trait) for trait in traits]


def kept_rows(chunk: Chunk, trait: int, faults: Mapping[str, np.ndarray]) -> tuple[np.ndarray, Counter[str]]:
    """The rows with a test of `trait` and none of the `faults`. Each other row counts under its first reason."""
    kept, left_out = chunk.tested(trait), Counter[str]()
    notes, index = chunk["note"].take(~kept).distinct()
    for note, count in zip(notes, np.bincount(index).tolist(), strict=True):
        left_out[f"not tested ({note})" if note else "not tested for this trait"] += count
    for reason, faulty in faults.items():
        left_out[reason] += int(np.sum(kept & faulty))
        kept &= ~faulty
    return np.flatnonzero(kept), +left_out


def marker_names(chunk: Chunk, chromosome: Strings) -> Strings:
    """A variant without an ID is named CHROMOSOME:POSITION:OTHER:EFFECT."""
    names = chunk["variant_id"].to_arrow()
    if (unnamed := matches(names, r"\.?")).any():
        alleles = (chunk[name].to_arrow() for name in ("other_allele", "effect_allele"))
        names = pc.if_else(unnamed, joined(":", chromosome.to_arrow(), chunk["base_pair_location"], *alleles), names)
    return Strings.from_arrow(names)


def taken(columns: Sequence[np.ndarray | Strings], rows: np.ndarray) -> list[np.ndarray | Strings]:
    return [column.take(rows) for column in columns]


def repeated(text: str, count: int) -> Strings:
    return Strings.of([text]).take(np.zeros(count, np.intp))


def matches(texts: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(texts, f"^(?:{pattern})$").to_numpy(zero_copy_only=False)


def joined(separator: str, *columns: pa.Array | np.ndarray) -> pa.Array:
    """Each row's values as one text."""
    parts = [pc.cast(column, pa.large_string()) for column in columns]
    return pc.binary_join_element_wise(*parts, pa.scalar(separator, pa.large_string()))
