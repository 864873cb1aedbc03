"""Lines sorted by chromosome and position in bounded memory, by way of a temporary file."""

from array import array
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import IO

import numpy as np
from isal import isal_zlib

from bcmap.results.order import RowOrder
from bcmap.results.strings import Strings
from bcmap_storage.genotypes.order import natural_order

PART_BYTES = 16 << 20
_POSITION_BITS = 40


class Keys:
    """A number for each row that orders it by its contig's label, then by position."""

    def __init__(self, order: RowOrder, labels: Mapping[str, str]) -> None:
        ordered = sorted(dict.fromkeys(labels[name] for name in order.contigs), key=natural_order)
        rank = {label: index for index, label in enumerate(ordered)}
        self._ranks = {name: rank[labels[name]] for name in order.contigs}
        ranks = np.array(list(self._ranks.values()), np.int64)
        # Unlabelled contigs are not written, so their places do not matter.
        written = ranks[[bool(labels[name]) for name in order.contigs]]
        self.in_order = order.indexable and bool(np.all(np.diff(written) > 0))
        self._sample = np.sort((ranks[order.sampled_contigs] << _POSITION_BITS) + order.sampled_positions)
        self._n_variants = order.n_variants

    def __call__(self, contigs: Strings, positions: np.ndarray) -> np.ndarray:
        distinct, index = contigs.distinct()
        return (np.array([self._ranks[name] for name in distinct], np.int64)[index] << _POSITION_BITS) + positions

    def boundaries(self, part_rows: int) -> np.ndarray:
        """Keys that have about `part_rows` rows between them."""
        step = max(part_rows * len(self._sample) // max(self._n_variants, 1), 1)
        return np.unique(self._sample[step::step])


class Sorter:
    """Lines are dealt into ranges of keys, and each range is then sorted alone. Equal keys keep their order.

    Each boundary is a range of its own, which needs no sorting, so any number of lines may share a key.
    """

    def __init__(self, spill: IO[bytes], boundaries: np.ndarray) -> None:
        self._spill, self._boundaries = spill, boundaries
        self._pieces: dict[int, array[int]] = defaultdict(lambda: array("q"))  # Offset, bytes and lines of each.

    def add(self, keys: np.ndarray, text: bytes) -> None:
        order = np.argsort(keys, kind="stable")
        keys, lines = keys[order], Strings.lines(text).take(order)
        parts = np.searchsorted(self._boundaries, keys, "left") + np.searchsorted(self._boundaries, keys, "right")
        for start, stop in pairwise([*np.flatnonzero(np.diff(parts, prepend=-1)).tolist(), len(keys)]):
            piece = isal_zlib.compress(
                keys[start:stop].tobytes() + lines.take(slice(start, stop)).joined().tobytes(), 1
            )
            self._pieces[int(parts[start])].extend((self._spill.tell(), len(piece), stop - start))
            self._spill.write(piece)

    def texts(self) -> Iterator[bytes]:
        for part in sorted(self._pieces):
            if part % 2:
                yield from (text for _, text in self._read(part))
            else:
                keys, texts = zip(*self._read(part), strict=True)
                order = np.argsort(np.concatenate(keys), kind="stable")
                yield Strings.lines(b"".join(texts)).take(order).joined().tobytes()

    def _read(self, part: int) -> Iterator[tuple[np.ndarray, bytes]]:
        for offset, size, count in np.reshape(self._pieces[part], (-1, 3)).tolist():
            self._spill.seek(offset)
            piece = isal_zlib.decompress(self._spill.read(size))
            yield np.frombuffer(piece[: 8 * count], np.int64), piece[8 * count :]
