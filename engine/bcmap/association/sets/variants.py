"""The scores and genotypes of the variants that some sets have, each in the form that costs least."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bcmap.association.spa import list_few_carriers
from bcmap.kernels.blocks import Block, CarrierBlock, block_of, rows_from
from bcmap.kernels.carriers import Carriers
from bcmap.scoring.scorer import Scorer
from bcmap.scoring.scores import Scores

_LISTED_SHARE = 0.25  # A variant at which more of the people carry the minor allele or lack a call stays a whole row.
_PIECE_ENTRIES = 1 << 21


def variant_bytes(scorer: Scorer, rows: np.ndarray) -> np.ndarray:
    """At most what `SetVariants` holds for each of the store's ascending `rows`."""
    alleles, called = scorer.reader.stored_counts.take(rows)
    entries = np.minimum(alleles, 2 * called - alleles) + scorer.reader.n_stored - called
    most = max(8 * _LISTED_SHARE * scorer.n, scorer.view.row_bytes)
    whole = (entries > _LISTED_SHARE * scorer.n) | (scorer.view.encoding == "dosage")
    if scorer.reader.n_stored == scorer.n:  # The counts are then those of the analysed people.
        most = scorer.view.row_bytes
    return np.where(whole, most, 8 * entries) + 400 + 200 * scorer.n_traits


@dataclass(frozen=True)
class SetVariants:
    """`listed` has minor alleles and missing calls, but none for a variant with a `place` among the `whole` rows."""

    scorer: Scorer
    loco_group: int
    scores: Scores
    listed: Carriers
    whole: np.ndarray
    place: np.ndarray

    @classmethod
    def read(cls, scorer: Scorer, loco_group: int, rows: np.ndarray) -> "SetVariants":
        """The store's ascending `rows`."""
        blocks, order, parts = scorer.reader.blocks(rows, *scorer.reader.stored_counts.take(rows)), [], []
        for places, block in blocks:
            order.append(places)
            parts.append(cls.of(scorer, loco_group, block))
        return cls.concatenate(parts).take(np.argsort(np.concatenate(order)))

    @classmethod
    def of(cls, scorer: Scorer, loco_group: int, block: Block) -> "SetVariants":
        scores, most = scorer.scores(block, loco_group, 0), _LISTED_SHARE * scorer.n
        list_few_carriers(block, scores)
        lengths, parts = np.zeros(len(scores.df), np.int64), []
        is_listed = np.nan_to_num(scores.mac) / 2 + scorer.n - scores.called <= most
        for index, carriers in _pieces(block, np.flatnonzero(is_listed), scores.minor_sign):
            is_listed[index] = short = carriers.lengths <= most
            lengths[index] = carriers.lengths * short
            parts.append(carriers if short.all() else carriers.take(np.flatnonzero(short)))
        joined, place = Carriers.concatenate(parts), np.where(is_listed, -1, np.cumsum(~is_listed) - 1)
        listed = Carriers(np.append(0, np.cumsum(lengths)), joined.people, joined.dosages)
        return cls(scorer, loco_group, scores, listed, block.rows[np.flatnonzero(~is_listed)], place)

    @classmethod
    def concatenate(cls, parts: "list[SetVariants]") -> "SetVariants":
        offsets = np.cumsum([0, *(len(part.whole) for part in parts)])
        place = [
            np.where(part.place < 0, -1, part.place + offset) for part, offset in zip(parts, offsets, strict=False)
        ]
        return cls(
            parts[0].scorer,
            parts[0].loco_group,
            Scores.concatenate([part.scores for part in parts]),
            Carriers.concatenate([part.listed for part in parts]),
            np.concatenate([part.whole for part in parts]),
            np.concatenate(place),
        )

    def take(self, index: np.ndarray) -> "SetVariants":
        place = self.place[index]
        whole, place = self.whole[place[place >= 0]], np.where(place < 0, -1, np.cumsum(place >= 0) - 1)
        return SetVariants(self.scorer, self.loco_group, self.scores.take(index), self.listed.take(index), whole, place)

    def with_added(self, carriers: Carriers) -> "SetVariants":
        """These variants, followed by new ones."""
        block = block_of(rows_from(carriers, self.scorer.view), self.scorer.reader.groups)
        return self.concatenate([self, self.of(self.scorer, self.loco_group, block)])

    @cached_property
    def minor_sign(self) -> np.ndarray:
        return self.scores.minor_sign

    @cached_property
    def entries(self) -> np.ndarray:
        """How many people each variant's genotypes take to go through."""
        return np.where(self.place < 0, self.listed.lengths, self.scorer.n)

    def carriers(self, index: np.ndarray) -> Iterator[tuple[np.ndarray, Carriers]]:
        """Places in `index` with their minor alleles and missing calls, a bounded number at a time."""
        is_whole = self.place[index] >= 0
        yield np.flatnonzero(~is_whole), self.listed.take(index[~is_whole])
        if len(places := np.flatnonzero(is_whole)):
            block = block_of(self.whole[self.place[index[places]]], self.scorer.reader.groups)
            for part, carriers in _pieces(block, np.arange(len(places)), self.minor_sign[index[places]]):
                yield places[part], carriers

    def gathered(self, index: np.ndarray, *, missing: bool) -> Carriers:
        """Only the missing calls of the variants `index`, or only their minor alleles."""
        pieces = [(places, one.where(np.isnan(one.dosages) == missing)) for places, one in self.carriers(index)]
        order = np.argsort(np.concatenate([places for places, _ in pieces]))
        return Carriers.concatenate([one for _, one in pieces]).take(order)

    def block(self, index: np.ndarray) -> tuple[Block, np.ndarray]:
        """The variants as whole rows, and the signs that make those count the minor allele."""
        rows = rows_from(self.listed.take(index), self.scorer.view)[np.arange(len(index))]
        is_whole = self.place[index] >= 0
        rows[is_whole] = self.whole[self.place[index[is_whole]]]
        return block_of(rows, self.scorer.reader.groups), np.where(is_whole, self.minor_sign[index], 1)


def _pieces(block: Block, index: np.ndarray, minor_sign: np.ndarray) -> Iterable[tuple[np.ndarray, Carriers]]:
    step = len(index) if isinstance(block, CarrierBlock) else _PIECE_ENTRIES // len(block.groups.slots)
    parts = (index[start : start + max(step, 1)] for start in range(0, len(index), max(step, 1)))
    return ((part, block.carriers(part, 2 * (minor_sign[part] < 0))) for part in parts)
