"""Finished scans as the parts of one: the order of all their variants, and their rows in that order."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from bcmap.errors import InputError
from bcmap.results.each import TiledArray
from bcmap.results.folder import OutputFolder
from bcmap.results.strings import Strings
from bcmap_storage.genotypes.order import natural_order
from bcmap_storage.locations import Location
from bcmap_storage.zarr_io.arrays import Array, at_once, read_json

BYTES_PER_VARIANT = 40
_POSITION_BITS = 40


@dataclass(frozen=True)
class Part:
    root: Location
    scan: dict[str, Any]
    attributes: dict[str, Any]
    arrays: dict[str, Array]

    @classmethod
    def open(cls, folder: OutputFolder) -> "Part":
        scan, results = folder.require("scan"), folder.root.absolute() / "results.zarr"
        group = read_json(results / "zarr.json")
        shapes = {name: one["shape"] for name, one in group["consolidated_metadata"]["metadata"].items()}
        tiled = [name for name, shape in shapes.items() if len(shape) == 2 and "each" in group["attributes"]]
        reads = [partial((TiledArray if name in tiled else Array).open, results / name) for name in shapes]
        arrays = dict(zip(shapes, at_once(reads, results), strict=True))
        return cls(folder.root, scan, group["attributes"], arrays)

    def __len__(self) -> int:
        return self.arrays["chromosome"].shape[0]

    @cached_property
    def contigs(self) -> list[str]:
        chunks = Strings.chunks(self.arrays["chromosome"])
        return list(dict.fromkeys(name for chunk in chunks for name in chunk.distinct()[0]))

    def places(self, contigs: list[str]) -> np.ndarray:
        """Each variant's contig, as an index of `contigs`, and position in one number."""
        names, code = self.arrays["chromosome"], {name: number for number, name in enumerate(contigs)}
        chunks = map(Strings.distinct, Strings.chunks(names))
        codes = np.concatenate([np.array([code[name] for name in distinct])[index] for distinct, index in chunks])
        return codes << _POSITION_BITS | self.arrays["base_pair_location"].read()

    def take(self, name: str, rows: np.ndarray, traits: range | None = None) -> np.ndarray:
        """`traits` are the columns to read of a tiled array."""
        if not isinstance(array := self.arrays[name], TiledArray):
            return array.take(rows)
        assert traits is not None
        first, skipped = divmod(traits.start, array.chunk_columns)
        tiles = [array.of_batch(k).take(rows) for k in range(first, (traits.stop - 1) // array.chunk_columns + 1)]
        return np.hstack(tiles)[:, skipped : skipped + len(traits)]


@dataclass(frozen=True)
class Rows:
    """Row i of a joined table is row `row[i]` of part number `part[i]`."""

    part: np.ndarray
    row: np.ndarray

    def __getitem__(self, index: slice | np.ndarray) -> "Rows":
        return Rows(self.part[index], self.row[index])

    def of(self, parts: Sequence[Part], name: str, traits: range | None = None) -> np.ndarray:
        order = np.lexsort((self.row, self.part))
        each = [parts[k].take(name, np.sort(self.row[self.part == k]), traits) for k in np.unique(self.part).tolist()]
        return np.concatenate(each)[np.argsort(order)]


def contig_order(parts: Sequence[Part], known: Sequence[str]) -> list[str]:
    """That of `known` if it has all the parts' contigs."""
    present = {name for part in parts for name in part.contigs}
    return [name for name in known if name in present] if present <= set(known) else sorted(present, key=natural_order)


def variant_rows(parts: Sequence[Part], contigs: list[str]) -> Rows:
    """Along the genome, with each part's own order kept. Refuses parts that share a variant."""
    places = [part.places(contigs) for part in parts]
    numbers = np.repeat(np.arange(len(parts), dtype=np.int32), list(map(len, parts)))
    rows = Rows(numbers, np.concatenate([np.arange(len(part), dtype=np.int32) for part in parts]))
    _refuse_overlap(parts, rows, np.concatenate(places))
    return rows[np.argsort(np.concatenate([np.maximum.accumulate(one) for one in places]), kind="stable")]


def _refuse_overlap(parts: Sequence[Part], rows: Rows, places: np.ndarray) -> None:
    """A variant is its position and alleles, or without a position its ID too."""
    order = np.argsort(places, kind="stable")
    places, owners = places[order], rows.part[order]
    shared = np.unique(places[1:][(places[1:] == places[:-1]) & (owners[1:] != owners[:-1])])
    for start in range(0, len(shared), 10_000):
        some = shared[start : start + 10_000]
        span = slice(places.searchsorted(some[0]), places.searchsorted(some[-1], "right"))
        here, seen = rows[order[span][np.isin(places[span], some)]], dict[tuple, int]()
        names = "chromosome", "base_pair_location", "variant_id", "effect_allele", "other_allele"
        for part, contig, position, name, *alleles in zip(
            here.part, *(here.of(parts, one) for one in names), strict=True
        ):
            if (other := seen.setdefault((contig, position or name, *sorted(alleles)), part)) != part:
                raise InputError(
                    f"{parts[other].root} and {parts[part].root} overlap: both have the variant {name!r} at "
                    f"{contig}:{position}. Scan each variant in one part only."
                )
