"""The order of the results' rows along the genome."""

from dataclasses import dataclass

import numpy as np

from bcmap.results.strings import Strings
from bcmap_storage.locations import Location
from bcmap_storage.zarr_io.arrays import Array

_SAMPLED = 1 / 256


@dataclass(frozen=True)
class RowOrder:
    """`contigs` are in order of first appearance. The samples are of random rows, for cutting a sort into parts.

    `indexable` is what tabix needs: each contig's rows lie together, and their positions never fall.
    """

    contigs: list[str]
    indexable: bool
    n_variants: int
    sampled_contigs: np.ndarray
    sampled_positions: np.ndarray

    @classmethod
    def of(cls, results: Location) -> "RowOrder":
        codes: dict[str, int] = {}
        rng, samples = np.random.default_rng(0), [np.empty((2, 0), np.int64)]
        indexable, count, last = True, 0, np.empty((2, 0), np.int64)
        chunks = Strings.chunks(Array.open(results / "chromosome")), Array.open(results / "base_pair_location").chunks()
        for names, positions in zip(*chunks, strict=True):
            distinct, index = names.distinct()
            contigs = np.array([codes.setdefault(name, len(codes)) for name in distinct])[index]
            places = np.stack([contigs, positions])
            contig_step, position_step = np.diff(np.hstack([last, places]))
            indexable &= not np.any((contig_step < 0) | ((contig_step == 0) & (position_step < 0)))
            samples.append(places[:, rng.random(len(positions)) < _SAMPLED])
            count, last = count + len(positions), places[:, -1:]
        return cls(list(codes), indexable, count, *np.hstack(samples))
