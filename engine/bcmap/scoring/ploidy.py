"""Who has one copy of chromosome X, and coding their calls as 0 or 2 outside the pseudo-autosomal regions."""

import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bcmap.errors import InputError
from bcmap_storage.genotypes import calls
from bcmap_storage.genotypes.contigs import HUMAN_AUTOSOMES, meanings
from bcmap_storage.sources.base import FEMALE, MALE
from bcmap_storage.store.reader import Store
from bcmap_storage.store.view import GenotypeView

log = logging.getLogger("bcmap")

PSEUDOAUTOSOMAL = {
    "grch37": [(60_001, 2_699_520), (154_931_044, 155_260_560)],
    "grch38": [(10_001, 2_781_479), (155_701_383, 156_030_895)],
    "none": [],
}
_GRCH37_LENGTH = 155_270_560
_MARKERS = 1024
_ENOUGH_CALLS = 20
_BLOCK_CALLS = 1 << 22
HAPLOID_BELOW = 0.25  # Heterozygous calls over their number under Hardy-Weinberg.
DIPLOID_ABOVE = 0.6


def pseudoautosomal_ranges(par: Sequence[str]) -> list[tuple[int, int]]:
    ranges = []
    for text in par:
        if match := re.fullmatch(r"(\d+)-(\d+)", text, re.ASCII):
            ranges.append((int(match[1]), int(match[2])))
        elif text.lower() in PSEUDOAUTOSOMAL:
            ranges += PSEUDOAUTOSOMAL[text.lower()]
        if not (match or text.lower() in PSEUDOAUTOSOMAL) or (match and ranges[-1][0] > ranges[-1][1]):
            raise InputError(f"--par {text!r}: expected GRCh37, GRCh38, none, or START-END such as 10001-2781479.")
    return ranges


def x_rows(store: Store) -> tuple[np.ndarray, np.ndarray]:
    """The rows on X, and their positions."""
    return rows_on(store, np.flatnonzero([name == "X" for name in _meanings(store)]))


def _meanings(store: Store) -> list[str]:
    return meanings(store.variants.contigs, store.variants.autosomes)


def rows_on(store: Store, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows on some contigs, and their positions."""
    if not len(codes):
        return np.empty(0, np.int64), np.empty(0, np.int64)
    table = store.variants
    contigs = table.arrays["contig"]
    parts = [np.flatnonzero(np.isin(one, codes)) + i * contigs.chunk_rows for i, one in enumerate(contigs.chunks())]
    rows = np.concatenate(parts)
    return rows, table.arrays["position"].take(rows)


def _within(positions: np.ndarray, ranges: list[tuple[int, int]]) -> np.ndarray:
    return np.any([(positions >= start) & (positions <= end) for start, end in [(1, 0), *ranges]], axis=0)


def common_rows(store: Store, rows: np.ndarray, limit: int = _MARKERS) -> np.ndarray:
    """Evenly spaced `rows` with a stored minor allele frequency above 0.025, which halved calls make of 0.05."""
    alleles, called = store.allele_counts().take(rows)
    rows = rows[np.minimum(alleles, 2 * called - alleles) > 0.05 * called]
    return rows[:: max(-(-len(rows) // limit), 1)]


def marker_blocks(view: GenotypeView, markers: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """A few markers at a time, with their stored rows."""
    step = max(_BLOCK_CALLS // view.n_slots, 1)
    for part, block in view.blocks(markers):
        for start in range(0, len(block), step):
            yield markers[part][start : start + step], block[start : start + step]


@dataclass(frozen=True)
class Census:
    """For each sample, its calls with one and with two effect alleles, and their numbers under Hardy-Weinberg."""

    ones: np.ndarray
    twos: np.ndarray
    expected_ones: np.ndarray
    expected_twos: np.ndarray

    @classmethod
    def of(cls, view: GenotypeView, markers: np.ndarray) -> "Census":
        totals = np.zeros((4, len(view.slots)))
        for _, block in marker_blocks(view, markers):
            codes = calls.hard_calls(block, view.slots)
            ones, twos, called = codes == 1, codes == 2, codes != calls.MISSING_CALL
            f = (ones.sum(axis=1) / 2 + twos.sum(axis=1)) / np.maximum(called.sum(axis=1), 1)
            totals += [ones.sum(axis=0), twos.sum(axis=0), *np.array([2 * f * (1 - f), f * f], np.float32) @ called]
        return cls(*totals)

    def heterozygosity(self, members: np.ndarray) -> float:
        """Over Hardy-Weinberg's, or NaN if there are too few calls to tell."""
        expected = self.expected_ones[members].sum()
        return self.ones[members].sum() / expected if expected >= _ENOUGH_CALLS else np.nan

    def lacks_twos(self, members: np.ndarray) -> bool:
        expected = self.expected_twos[members].sum()
        return expected >= _ENOUGH_CALLS and self.twos[members].sum() < 0.02 * expected

    def look_male(self, members: np.ndarray) -> bool:
        """As a group, whether their calls are 0 or 2, or 0 or 1."""
        return self.heterozygosity(members) < HAPLOID_BELOW or self.lacks_twos(members)

    def haploid(self, sex: np.ndarray) -> np.ndarray:
        """Males, but for those who are plainly diploid, and those of unknown sex who are plainly haploid."""
        diploid = (self.ones > DIPLOID_ABOVE * self.expected_ones) & (self.ones > 5)
        inferred = (sex == 0) & self.can_tell & (self.ones < HAPLOID_BELOW * self.expected_ones)
        # A few with more than some errors' worth are only the least heterozygous of many diploid samples.
        by_chance = self.heterozygosity(inferred) > HAPLOID_BELOW / 2 and inferred.sum() < 0.1 * np.sum(sex == 0)
        return (sex == MALE) & ~diploid | inferred & (not by_chance)

    @property
    def can_tell(self) -> np.ndarray:
        return self.expected_ones >= 5


@dataclass(frozen=True)
class Ploidy:
    """The samples of a view that are `haploid` at the store's ascending `rows`.

    `markers` are common variants among those rows. If `halved`, the file has haploid calls as 0 or 1.
    """

    rows: np.ndarray
    markers: np.ndarray
    haploid: np.ndarray
    halved: bool
    mask: np.ndarray

    @classmethod
    def of(cls, store: Store, view: GenotypeView, sex: np.ndarray, par: Sequence[str]) -> "Ploidy | None":
        """None if X is diploid in males too."""
        sex = _the_right_way_round(store, view, sex)
        rows, males = _rows_outside_par(store, view, sex, par), sex == MALE
        if not len(rows):
            return None
        markers = common_rows(store, rows)
        census = Census.of(view, markers)
        if halved := census.lacks_twos(males):
            log.warning("On X the males' calls are 0 or 1, never 2. They are taken as haploid, and doubled.")
        elif census.heterozygosity(males) > DIPLOID_ABOVE:
            log.warning(
                "Males are heterozygous on X about as often as females, so X is tested like an autosome. Check the "
                "sexes, and --par. If the species is not human, give --autosomes."
            )
            return None
        haploid = males if halved else census.haploid(sex)
        _report(census, sex, haploid, halved)
        return cls(rows, markers, haploid, halved, _mask(view, haploid))

    def of_samples(self, members: np.ndarray, view: GenotypeView) -> "Ploidy":
        """For some of the samples, which `view` has."""
        return replace(self, haploid=self.haploid[members], mask=_mask(view, self.haploid[members]))

    def covers(self, rows: np.ndarray) -> np.ndarray:
        return self.rows[np.minimum(np.searchsorted(self.rows, rows), len(self.rows) - 1)] == rows

    def recoded(self, rows: np.ndarray, block: np.ndarray) -> np.ndarray:
        """The stored `block` of `rows`. A haploid sample's heterozygous hard call is an error, so it is missing."""
        mask = self.mask * self.covers(rows)[:, None]
        if block.dtype == np.uint16:
            if not self.halved:
                return block
            doubled = 2 * np.minimum(block, calls.DOSAGE_SCALE)
            return np.where((mask > 0) & (block != calls.MISSING_DOSAGE), doubled, block)
        ones = block & ~(block >> 1) & mask
        return block + ones if self.halved else block | ones << 1


def _mask(view: GenotypeView, haploid: np.ndarray) -> np.ndarray:
    members = np.zeros((1, view.n_slots), np.uint8)
    members[0, view.slots[haploid]] = 1
    return calls.pack(members) if view.encoding == "packed" else members


def _the_right_way_round(store: Store, view: GenotypeView, sex: np.ndarray) -> np.ndarray:
    """Numbers do not say which sex is which, and the calls do."""
    if not ((sex == MALE).any() and (sex == FEMALE).any()):
        return sex
    rows, positions = x_rows(store)
    rows = rows[~_within(positions, pseudoautosomal_ranges(list(PSEUDOAUTOSOMAL)))]
    census = Census.of(view, common_rows(store, rows, _MARKERS // 8))
    if not census.look_male(sex == FEMALE) or census.look_male(sex == MALE):
        return sex
    if not census.heterozygosity(sex == MALE) > DIPLOID_ABOVE:
        return sex
    log.warning("Those taken for females have one copy of X and the males two, so the codes of sex are exchanged.")
    return np.select([sex == MALE, sex == FEMALE], [FEMALE, MALE])


def _rows_outside_par(store: Store, view: GenotypeView, sex: np.ndarray, par: Sequence[str]) -> np.ndarray:
    """Unless told, and unless the files set them apart, take those parts of the human regions that the calls allow."""
    rows, positions = x_rows(store)
    is_human = store.variants.autosomes in (None, HUMAN_AUTOSOMES)
    if par or not is_human or {"XY", "PAR1", "PAR2"}.intersection(_meanings(store)):
        return rows[~_within(positions, pseudoautosomal_ranges(par))]
    males = sex == MALE if (sex == MALE).any() else Census.of(view, common_rows(store, rows)).haploid(sex)

    def is_haploid(here: np.ndarray) -> bool:
        return Census.of(view, common_rows(store, rows[here])).look_male(males)

    older, newer = (_within(positions, PSEUDOAUTOSOMAL[build]) for build in ("grch37", "grch38"))
    if is_haploid(older & newer):
        log.info("Males are haploid on X where humans have pseudo-autosomal regions, so none is assumed.")
        return rows
    inside = older & newer
    if positions.max(initial=0) <= _GRCH37_LENGTH and not is_haploid(older & ~newer):
        inside |= older
    if not is_haploid(newer & ~older):
        inside |= newer
    return rows[~inside]


def _report(census: Census, sex: np.ndarray, haploid: np.ndarray, halved: bool) -> None:
    log.info("Chromosome X: %s of %s samples are haploid.", f"{haploid.sum():,}", f"{len(sex):,}")
    advice = "They count as diploid, so X's frequencies and p-values may be off. Give sex as a covariate."
    if unknown := np.count_nonzero((sex == 0) & (halved | ~census.can_tell)):
        log.warning("The sex of %s samples is unknown, and their calls on X do not tell it. %s", f"{unknown:,}", advice)
    elif not haploid.any() and (unknown := np.count_nonzero(sex == 0)):
        log.warning(
            "The sex of %s samples is unknown, and none has the calls of a male coded 0 or 2 on X. %s If the "
            "chromosome is an autosome, give --autosomes.",
            *(f"{unknown:,}", advice),
        )
    if wrong := np.count_nonzero((sex == MALE) & ~haploid):
        log.warning("%s males are heterozygous on X like females, and count as diploid. Check their sex.", f"{wrong:,}")
    if not halved and (errors := int(census.ones[haploid].sum())):
        log.log(
            logging.WARNING if census.heterozygosity(haploid) > 0.05 else logging.INFO,
            "On X, heterozygous hard calls of haploid samples count as missing. The common variants looked at have %s.",
            f"{errors:,}",
        )
