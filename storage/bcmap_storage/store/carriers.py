"""Rare variants as lists of the samples that differ from the common call, so that they cost only their carriers.

An import writes one object of lists for each shard of hard calls. They are in `derived/`, and a store reads the same
without them. An object holds, for each variant of the shard, the number of its entries (uint32) and its common call
(int8: 0, 2, or `UNLISTED`); then, from an even byte, the entries (uint16); then a CRC-32C. An entry is four times the
step from the sample before, plus the call. A step too long for one entry is bridged by entries with the common call.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bcmap_storage.genotypes import calls
from bcmap_storage.locations import Location
from bcmap_storage.locations.transfers import ahead
from bcmap_storage.store.shards import ShardedCalls
from bcmap_storage.zarr_io.arrays import checked, damaged, read_object, with_checksum

UNLISTED = -1
_LONGEST_STEP = (1 << 14) - 1
_SHARDS_AHEAD = 4


def lists_location(root: Location, batch: str) -> Location:
    return root / "derived" / f"carriers-{batch}"


def is_rare(alleles: np.ndarray, called: np.ndarray, n_samples: int) -> np.ndarray:
    """Whether minor alleles and missing calls are so few that a list takes about a quarter of the row at most."""
    return _excess(alleles, called, n_samples) <= 0


def _excess(alleles: np.ndarray, called: np.ndarray, n_samples: int) -> np.ndarray:
    return np.minimum(alleles, 2 * called - alleles) + n_samples - called - (n_samples // 32 + 16)


@dataclass(frozen=True)
class Lists:
    """The entries of variant i are `entries[starts[i] : starts[i] + lengths[i]]`."""

    commons: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray
    entries: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, alleles: np.ndarray, called: np.ndarray, n_samples: int) -> "Lists":
        """The lists of the rare ones among packed `rows`, which have these totals.

        If they are rare on average, all are listed, so that a few commoner ones do not cost the whole chunk.
        """
        excess = _excess(alleles, called, n_samples)
        commons = np.where((excess <= 0) | (excess.sum() <= 0), 2 * (alleles > called), UNLISTED).astype(np.int8)
        rare = np.flatnonzero(commons != UNLISTED)
        width = -(-n_samples // 4)
        differences = rows[rare, :width]
        differences ^= (commons[rare, None] * np.uint8(0x55)).astype(np.uint8)
        differences[:, -1] &= 0xFF >> 2 * (-n_samples % 4)
        places = np.flatnonzero(differences != 0)
        codes = calls.unpack(differences.ravel()[places, None], 4).ravel()
        found = np.flatnonzero(codes)
        variant, sample = np.divmod(4 * places[found >> 2] + (found & 3), 4 * width)
        steps = np.where(np.diff(variant, prepend=-1) > 0, sample, np.diff(sample, prepend=0))
        bridges, steps = np.divmod(steps, _LONGEST_STEP)
        entries = np.full(len(steps) + bridges.sum(), _LONGEST_STEP << 2, "<u2")
        entries[np.arange(len(steps)) + np.cumsum(bridges)] = steps << 2 | codes[found]
        lengths = np.bincount(rare[variant], 1 + bridges, len(rows)).astype(np.int64)
        entries ^= np.repeat(commons, lengths).astype("<u2")
        return cls(commons, np.cumsum(lengths) - lengths, lengths, entries)

    @classmethod
    def concatenate(cls, parts: Sequence["Lists"]) -> "Lists":
        if len(parts) == 1:
            return parts[0]
        offsets = np.cumsum([0, *(len(part.entries) for part in parts)])
        starts = [part.starts + offset for part, offset in zip(parts, offsets, strict=False)]
        commons, lengths, entries = zip(*((part.commons, part.lengths, part.entries) for part in parts), strict=True)
        return cls(*(np.concatenate(arrays) for arrays in (commons, starts, lengths, entries)))

    def take(self, index: np.ndarray) -> "Lists":
        return Lists(self.commons[index], self.starts[index], self.lengths[index], self.entries)


@dataclass(frozen=True)
class CarrierLists:
    """The lists of the batch `genotypes`."""

    location: Location
    genotypes: ShardedCalls

    def write_shard(self, shard: int, lists: Lists) -> None:
        """A shard without a rare variant needs no object."""
        if (lists.commons != UNLISTED).any():
            parts = lists.lengths.astype("<u4"), lists.commons, np.zeros(len(lists.commons) % 2, "i1"), lists.entries
            (self.location / f"c.{shard}").write(with_checksum(b"".join(part.tobytes() for part in parts)))

    def read_shard(self, shard: int) -> Lists:
        """No variant is listed if the object is absent."""
        where, size = self.location / f"c.{shard}", self.genotypes.shard_variants
        count = min(size, self.genotypes.n_variants - shard * size)
        if not where.is_file():
            none = np.zeros(count, np.int64)
            return Lists(np.full(count, UNLISTED, np.int8), none, none, np.frombuffer(b"", "<u2"))
        body, first = checked(read_object(where), where), 5 * count + count % 2
        if len(body) < first or first + 2 * body[: 4 * count].view("<u4").sum(dtype=np.int64) != len(body):
            raise damaged(where, "the lists do not fit the shard")
        lengths = body[: 4 * count].view("<u4").astype(np.int64)
        commons = body[4 * count : 5 * count].view(np.int8)
        return Lists(commons, np.cumsum(lengths) - lengths, lengths, body[first:].view("<u2"))

    def read(self, ranges: Sequence[np.ndarray]) -> Iterator[Lists]:
        """The lists of each of ascending `ranges` of variants, none of which spans two shards."""
        size = self.genotypes.shard_variants
        shards = dict.fromkeys(int(rows[0]) // size for rows in ranges)
        depth = _SHARDS_AHEAD if self.location.is_remote else 0
        fetched = zip(shards, ahead((partial(self.read_shard, shard) for shard in shards), depth), strict=True)
        shard, lists = -1, None
        for rows in ranges:
            if lists is None or rows[0] // size != shard:
                shard, lists = next(fetched)
            yield lists.take(rows - shard * size)
