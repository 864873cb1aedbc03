"""Rare variants as lists of the samples that differ from the common call, so that they cost only their carriers.

An import writes one object of lists for each shard of hard calls. They are in `derived/`, and a store reads the same
without them. An object holds, for each variant of the shard, the number of its entries (uint32) and its common call
(int8: 0, 2, or `UNLISTED`); then, from an even byte, the entries (uint16); then a CRC-32C. An entry is four times the
step from the sample before, plus the call. A step too long for one entry is bridged by entries with the common call.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bcmap_storage.genotypes.bits import ALL_BITS, WORD, kernel, list_bits, lowest_bit, mark_unequal
from bcmap_storage.genotypes.counts import LOW_BITS
from bcmap_storage.locations import Location
from bcmap_storage.locations.transfers import ahead
from bcmap_storage.store.shards import ShardedCalls
from bcmap_storage.zarr_io.arrays import checked, damaged, read_object, with_checksum
from bcmap_storage.zarr_io.written import write_object

UNLISTED = -1
_LONGEST_STEP = (1 << 14) - 1
_SHARDS_AHEAD = 4


def lists_location(root: Location, batch: str) -> Location:
    return root / "derived" / f"carriers-{batch}"


def is_rare(alleles: np.ndarray, called: np.ndarray, n_samples: int) -> np.ndarray:
    """Whether minor alleles and missing calls are so few that a list takes about a quarter of the row at most."""
    return _excess(alleles, called, n_samples) <= 0


def _excess(alleles: np.ndarray, called: np.ndarray, n_samples: int) -> np.ndarray:
    return _most_carriers(alleles, called, n_samples) - (n_samples // 32 + 16)


def _most_carriers(alleles: np.ndarray, called: np.ndarray, n_samples: int) -> np.ndarray:
    return np.minimum(alleles, 2 * called - alleles) + n_samples - called


@kernel
def _list_calls(rows: np.ndarray, commons: np.ndarray, n: int, lengths: np.ndarray, entries: np.ndarray) -> None:
    """`rows` are uint16: eight samples an element."""
    width, end, one = (n + 7) // 8, np.uint64(0), np.uint64(1)
    marks, holding = np.empty((width + WORD - 1) // WORD, np.uint64), np.empty(width + 8, np.uint32)
    for variant in range(len(commons)):
        if commons[variant] == UNLISTED:
            continue
        row, common, first, before = rows[variant, :width], commons[variant], end, np.int64(0)
        mark_unequal(row, ALL_BITS, 0x5555 * common, marks)
        for i in range(list_bits(marks, holding)):
            eight = np.uint64(row[holding[i]])
            bits = eight ^ np.uint64(0x5555 * common)
            bits = (bits | bits >> one) & LOW_BITS
            while bits:
                sample = 8 * np.int64(holding[i]) + np.int64(lowest_bit(bits) >> one)
                if sample >= n:
                    break
                while sample - before >= _LONGEST_STEP:
                    entries[end], end, before = _LONGEST_STEP << 2 | common, end + one, before + _LONGEST_STEP
                entries[end] = (sample - before) << 2 | np.int64(eight >> lowest_bit(bits)) & 3
                end, before, bits = end + one, sample, bits & bits - one
        lengths[variant] = end - first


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
        most = _most_carriers(alleles, called, n_samples) + n_samples // _LONGEST_STEP
        entries, lengths = np.empty(int(most[commons != UNLISTED].sum()), np.uint16), np.zeros(len(rows), np.int64)
        _list_calls(rows.view(np.uint16), commons, n_samples, lengths, entries)
        return cls(commons, np.cumsum(lengths) - lengths, lengths, entries[: lengths.sum()])

    @classmethod
    def empty(cls, commons: np.ndarray) -> "Lists":
        starts, lengths = np.zeros((2, len(commons)), np.int64)
        return cls(commons.astype(np.int8), starts, lengths, np.frombuffer(b"", "<u2"))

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
            write_object(self.location / f"c.{shard}", with_checksum(b"".join(part.tobytes() for part in parts)))

    def read_shard(self, shard: int) -> Lists:
        """No variant is listed if the object is absent."""
        where, size = self.location / f"c.{shard}", self.genotypes.shard_variants
        count = min(size, self.genotypes.n_variants - shard * size)
        if not where.is_file():
            return Lists.empty(np.full(count, UNLISTED))
        body, first = checked(read_object(where), where), 5 * count + count % 2
        if len(body) < first or first + 2 * body[: 4 * count].view("<u4").sum(dtype=np.int64) != len(body):
            raise damaged(where, "the lists do not fit the shard")
        lengths = body[: 4 * count].view("<u4").astype(np.int64)
        commons = body[4 * count : 5 * count].view(np.int8)
        return Lists(commons, np.cumsum(lengths) - lengths, lengths, body[first:].view("<u2"))

    def read(self, ranges: Sequence[np.ndarray]) -> Iterator[Lists]:
        """The lists of each of ascending `ranges` of the store's variants. None spans a multiple of a shard's size."""
        if self.genotypes.row_map is None:
            yield from self._read_own(ranges)
            return
        found, size = [self.genotypes.row_map.find(rows) for rows in ranges], self.genotypes.shard_variants
        held = (own[own >= 0] for own, _ in found)
        pieces = [np.split(own, np.flatnonzero(np.diff(own // size)) + 1) if len(own) else [] for own in held]
        stored = self._read_own([rows for some in pieces for rows in some])
        for (own, is_reference), some in zip(found, pieces, strict=True):
            lists = Lists.empty(np.where(is_reference, 0, UNLISTED))
            if some:
                part, has = Lists.concatenate([next(stored) for _ in some]), own >= 0
                lists.commons[has], lists.starts[has], lists.lengths[has] = part.commons, part.starts, part.lengths
                lists = replace(lists, entries=part.entries)
            yield lists

    def _read_own(self, ranges: Sequence[np.ndarray]) -> Iterator[Lists]:
        size = self.genotypes.shard_variants
        shards = dict.fromkeys(int(rows[0]) // size for rows in ranges)
        depth = _SHARDS_AHEAD if self.location.is_remote else 0
        fetched = zip(shards, ahead((partial(self.read_shard, shard) for shard in shards), depth), strict=True)
        shard, lists = -1, None
        for rows in ranges:
            if lists is None or rows[0] // size != shard:
                shard, lists = next(fetched)
            yield lists.take(rows - shard * size)
