"""Rows of `results.zarr`, whether a chunk has all traits or, under --each, a batch of them."""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

from bcmap.results.each import TiledArray
from bcmap.results.strings import Strings, texts_of
from bcmap_storage.locations import Location
from bcmap_storage.zarr_io.arrays import TEXT, Array, is_group


class ResultArrays:
    """Rows may come in any order, and more than once."""

    def __init__(self, root: Location) -> None:
        self.root = root
        self.has = cache(lambda name: is_group(root / name))
        self.array = cache(lambda name: Array.open(root / name))
        self._tiled = cache(lambda name: TiledArray.open(root / name))
        self.traits: list[str] = list(self.array("trait").read())
        self.n_variants: int = self.array("base_pair_location").shape[0]

    def places(self) -> Iterator[tuple[np.ndarray, list[str], np.ndarray, np.ndarray]]:
        """For each chunk: its rows, the contigs in it, each row's index among those, and the positions."""
        names, positions = self.array("chromosome"), self.array("base_pair_location")
        for index, (contigs, chunk) in enumerate(zip(Strings.chunks(names), positions.chunks(), strict=True)):
            yield index * positions.chunk_rows + np.arange(len(chunk)), *contigs.distinct(), chunk

    def tiles(self, name: str) -> Iterator[np.ndarray]:
        """For each chunk of an array over variants and traits: each batch in turn, with a row for each trait."""
        batches = list(self.batches(name))
        places = [(array, index, len(traits)) for index in range(batches[0][1].n_chunks) for traits, array in batches]
        return batches[0][1].map(lambda place: place[0].read_chunk(place[1]).T[: place[2]].copy(), places)

    def batches(self, name: str) -> Iterator[tuple[range, Array]]:
        """The traits of each batch, and an array that starts with their columns."""
        tiled = self._tiled(name)
        for batch, first in enumerate(range(0, len(self.traits), tiled.chunk_columns)):
            yield range(first, min(first + tiled.chunk_columns, len(self.traits))), tiled.of_batch(batch)

    def take(self, name: str, rows: np.ndarray) -> np.ndarray:
        array, (distinct, index) = self.array(name), np.unique(rows, return_inverse=True)
        if len(array.shape) > 1:
            return np.hstack([one.take(distinct)[:, : len(traits)] for traits, one in self.batches(name)])[index]
        return (texts_of(array, distinct) if array.dtype == TEXT else array.take(distinct))[index]

    def take_each(self, name: str, groups: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Several groups of rows, with each chunk read once."""
        return _split(self.take(name, np.concatenate(groups)), groups) if groups else []

    def of_traits(self, name: str, groups: Sequence[np.ndarray], traits: Sequence[int]) -> list[np.ndarray]:
        """As `take_each`, with one trait's column for each group."""
        if not groups:
            return []
        rows, columns = np.concatenate(groups), np.repeat(traits, [len(group) for group in groups])
        values, order = np.empty(len(rows)), np.argsort(rows)
        for batch, array in self.batches(name):
            here = order[(columns[order] >= batch.start) & (columns[order] < batch.stop)]
            runs = list(array.split(rows[here]))
            for (_, run, within), chunk in zip(runs, array.chunks([index for index, *_ in runs]), strict=True):
                values[here[run]] = chunk[within, columns[here[run]] - batch.start]
        return _split(values, groups)


def _split(values: np.ndarray, groups: Sequence[np.ndarray]) -> list[np.ndarray]:
    return np.split(values, np.cumsum([len(group) for group in groups])[:-1])
