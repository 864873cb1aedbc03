"""The columns of a `.pvar` as programs write it, without an object for each field."""

from typing import NamedTuple

import numpy as np

from bcmap_storage.genotypes.bits import kernel

_TAB, _NEWLINE, _SPACE, _QUOTE, _COMMA, _ZERO = b'\t\n ",0'
_POSITION, _ALT = 2, 3  # Among the columns of a `VariantRow`.
_LONGEST_POSITION, _LONGEST_ALTS = 15, 500  # The second is too short for more alleles than the limit.


class Sites(NamedTuple):
    """The columns of `VariantRow`s. Each text has a line for each site."""

    contig: str
    name: str
    position: np.ndarray
    alternatives: str
    reference: str


def plain_sites(lines: list[str], columns: tuple[int, ...], width: int) -> Sites | None:
    """None unless every line has `width` words of ASCII between single tabs, with nothing to correct or refuse."""
    data, wanted = np.frombuffer("\n".join([*lines, ""]).encode(), np.uint8), np.full(width, -1)
    wanted[list(columns)] = range(len(columns))
    texts, ends, positions = np.empty((5, len(data)), np.uint8), np.zeros(5, np.int64), np.zeros(len(lines), np.int64)
    if not _gather(data, wanted, texts, ends, positions):
        return None
    contig, name, _, alternatives, reference = (
        text[: end - 1].tobytes().decode() for text, end in zip(texts, ends, strict=True)
    )
    return Sites(contig, name, positions, alternatives, reference)


@kernel
def _gather(data: np.ndarray, wanted: np.ndarray, texts: np.ndarray, ends: np.ndarray, positions: np.ndarray) -> bool:
    at = 0
    for line in range(len(positions)):
        for field in range(len(wanted)):
            start, column = at, wanted[field]
            while _SPACE < data[at] < 127 and data[at] != _QUOTE:
                at += 1
            if at == start or data[at] != (_TAB if field < len(wanted) - 1 else _NEWLINE):
                return False
            for i in range(start, at if column >= 0 else start):
                texts[column, ends[column] + i - start] = byte = data[i]
                if column == _POSITION:
                    if not _ZERO <= byte <= _ZERO + 9 or at - start > _LONGEST_POSITION:
                        return False
                    positions[line] = 10 * positions[line] + byte - _ZERO
                is_split = column == _ALT and byte == _COMMA
                if is_split and (i in (start, at - 1) or data[i + 1] == _COMMA or at - start > _LONGEST_ALTS):
                    return False
            at += 1
            if column >= 0:
                ends[column] += at - start
                texts[column, ends[column] - 1] = _NEWLINE
    return True
