"""Finding a store's variants in another source, by position and alleles.

Both lists are streamed. What is held is a few numbers for each variant, `BYTES_PER_VARIANT` at the peak.
"""

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.genotypes.contigs import find_contig
from bcmap_storage.sources.base import GenotypeSource, Variants

log = logging.getLogger("bcmap.storage")

BYTES_PER_VARIANT = 48
UNKNOWN_ALLELES = ("0", ".")  # PLINK writes these for an allele that nobody in the file has.
_STEP = 16384
_NAMED_IDS = 50_000  # About this many IDs are followed to see whether they have moved.
_MIN_SHARED = 0.2
_MAX_AT_ONE_SITE = 200
_EXAMPLES = 5
_ENOUGH_SNVS = 20  # To show that a source names REF and ALT as the store does.
_COMPLEMENT = str.maketrans("ACGT", "TGCA")
_SPREAD = np.uint64(0x9E3779B97F4A7C15)

Take = Callable[[np.ndarray], Variants]


class _Fit(IntEnum):
    """How a source's alleles agree with the stored ones, best first. `HALF`: one of the source's is unknown."""

    SAME_WITH_ID = 0
    SWAPPED_WITH_ID = 1
    HALF_WITH_ID = 2
    HALF_SWAPPED_WITH_ID = 3
    SAME = 4
    SWAPPED = 5
    HALF = 6
    HALF_SWAPPED = 7
    FLIPPED = 8
    NONE = 9


@dataclass(frozen=True)
class VariantMatch:
    """For each stored variant: its `row` in the source or -1, and how the source has it.

    `half_known` marks those of which the source names one allele, and `palindromic` the A/T and C/G variants.
    """

    row: np.ndarray
    swapped: np.ndarray
    half_known: np.ndarray
    palindromic: np.ndarray
    n_extra: int

    @property
    def counts(self) -> dict[str, int]:
        absent, swapped = int(np.count_nonzero(self.row < 0)), int(np.count_nonzero(self.swapped))
        return {"matched": len(self.row) - absent, "swapped": swapped, "absent": absent, "extra": self.n_extra}

    def extra_rows(self) -> np.ndarray:
        """The source's rows that the store lacks."""
        used = self.row[self.row >= 0]
        unused = np.ones(len(used) + self.n_extra, bool)
        unused[used] = False
        return np.flatnonzero(unused)


def named(variants: Variants) -> str:
    """Variants as messages list them."""
    columns = variants.id, variants.contig, variants.position, variants.effect_allele, variants.other_allele
    return ", ".join("{} ({}:{} {}/{})".format(*fields) for fields in zip(*columns, strict=True))


def match_variants(
    source: GenotypeSource,
    stored: Take,
    n_stored: int,
    contigs: list[str],
    autosomes: int | None = None,
    *,
    adding: bool = False,
) -> VariantMatch:
    """Pair each variant with at most one other. Another build or strand is an error.

    `adding` says that the source's other variants will be stored too.
    """
    index = _SourceIndex(source, contigs, autosomes)
    parts, moved, (palindromic, is_indel) = [], _Moved(), (np.zeros(n_stored, bool) for _ in range(2))
    for start, stop in _steps(n_stored):
        variants = stored(np.arange(start, stop))
        ours, theirs, fit = index.candidates(variants)
        parts.append(((ours + start).astype(np.int32), theirs, fit))
        palindromic[start:stop] = _is_palindromic(variants)
        is_indel[start:stop] = _lengths(variants.effect_allele) != _lengths(variants.other_allele)
        moved.add(variants, ours[fit < _Fit.NONE], index)
    del index
    row, fit = _assign(parts, n_stored, source.n_variants)
    moved.refuse_another_build(source)
    _part_insertions_from_deletions(fit, is_indel, despite_ids=adding)
    found, smaller = int(np.count_nonzero(fit < _Fit.NONE)), min(n_stored, source.n_variants)
    if found < _MIN_SHARED * smaller:
        raise InputError(
            f"{source.description}: only {found:,} of its {source.n_variants:,} variants have the position and alleles "
            f"of one of the store's {n_stored:,}. It seems to be on another genome build or from another array. Its "
            f"first variant is {named(source.variants(0, 1))} and the store's is {named(stored(np.arange(1)))}."
        )

    def pairs(which: np.ndarray) -> str:
        both = ((source.variants(row[i], row[i] + 1), stored(np.array([i]))) for i in which[:_EXAMPLES].tolist())
        return "; ".join(f"{named(a)} is {b.effect_allele[0]}/{b.other_allele[0]} in the store" for a, b in both)

    if len(flipped := np.flatnonzero(fit == _Fit.FLIPPED)):
        raise InputError(
            f"{source.description}: {len(flipped):,} variants are on the other strand: {pairs(flipped)}. The strand of "
            "its A/T and C/G variants is then in doubt too. Put the file on the store's strand, as with `plink --flip`."
        )
    if not adding and len(other := np.flatnonzero((fit == _Fit.NONE) & (row >= 0))):
        message = "%s: %s variants have other alleles than the store has at their position, and are left out: %s."
        log.warning(message, source.description, f"{len(other):,}", pairs(other))
    matched = fit < _Fit.FLIPPED
    row[~matched] = -1
    swapped, half_known = matched & (fit & 1 > 0), matched & (fit & 2 > 0)
    return VariantMatch(row, swapped, half_known, palindromic, source.n_variants - found)


def _part_insertions_from_deletions(fit: np.ndarray, is_indel: np.ndarray, *, despite_ids: bool) -> None:
    """Where no SNV has its alleles swapped, A/AT and AT/A are two variants, to which dbSNP may even give one ID."""
    swapped, same = np.isin(fit, (_Fit.SWAPPED, _Fit.SWAPPED_WITH_ID)), np.isin(fit, (_Fit.SAME, _Fit.SAME_WITH_ID))
    if np.count_nonzero(same & ~is_indel) >= _ENOUGH_SNVS and not (swapped & ~is_indel).any():
        fit[swapped if despite_ids else fit == _Fit.SWAPPED] = _Fit.NONE


def _lengths(texts: np.ndarray) -> np.ndarray:
    return np.fromiter(map(len, texts), np.int64, len(texts))


def _steps(size: int) -> Iterator[tuple[int, int]]:
    return ((start, min(start + _STEP, size)) for start in range(0, size, _STEP))


def _hashes(texts: np.ndarray) -> np.ndarray:
    """Comparable only within one process."""
    return np.fromiter(map(hash, texts), np.int64, len(texts))


def _allele_codes(alleles: np.ndarray, *, other_strand: bool = False) -> np.ndarray:
    """0 for an unknown allele. Capitals do not count."""

    def code(allele: str) -> int:
        text = allele.upper().translate(_COMPLEMENT)[::-1] if other_strand else allele.upper()
        return 0 if allele in UNKNOWN_ALLELES else hash(text) % 0xFFFFFFFF + 1

    codes = {allele: code(allele) for allele in set(alleles)}
    return np.fromiter(map(codes.__getitem__, alleles), np.uint32, len(alleles))


def _is_palindromic(variants: Variants) -> np.ndarray:
    effect = _allele_codes(variants.effect_allele, other_strand=True)
    return (effect == _allele_codes(variants.other_allele)) & (effect != 0)


class _SourceIndex:
    """A source's variants in the order of their sites."""

    def __init__(self, source: GenotypeSource, contigs: list[str], autosomes: int | None) -> None:
        size, self._autosomes = source.n_variants, autosomes
        self._description, self._contigs, self._stride = source.description, contigs, -(-size // _NAMED_IDS)
        self._numbers = {name: number for number, name in enumerate(contigs)}
        self._effect, self._other, self._id = (np.empty(size, np.uint32) for _ in range(3))
        self.places: dict[str, tuple[int, int]] = {}
        sites = np.empty(size, np.uint64)
        for start, stop in _steps(size):
            variants = source.variants(start, stop)
            numbers, ids = self.contig_numbers(variants), _hashes(variants.id)
            sites[start:stop], self._id[start:stop] = _sites(numbers, variants.position, ids), ids.astype(np.uint32)
            self._effect[start:stop] = _allele_codes(variants.effect_allele)
            self._other[start:stop] = _allele_codes(variants.other_allele)
            for i in range(-start % self._stride, stop - start, self._stride):
                self.places[variants.id[i]] = int(numbers[i]), int(variants.position[i])
        self.places.pop(".", None)
        self._order = np.argsort(sites, kind="stable").astype(np.int32)
        sites.sort()
        self._sites = sites

    def contig_numbers(self, variants: Variants) -> np.ndarray:
        """Indexes of the store's contigs, and higher numbers for those that it lacks."""
        for name in set(variants.contig) - self._numbers.keys():
            found = find_contig(name, self._contigs, self._autosomes)
            self._numbers[name] = len(self._numbers) if found is None else found
        return np.fromiter(map(self._numbers.__getitem__, variants.contig), np.int64, len(variants))

    def candidates(self, stored: Variants) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Every pair of one of `stored` and a row of the source at the same site, with its `_Fit`."""
        ids = _hashes(stored.id)
        sites = _sites(self.contig_numbers(stored), stored.position, ids)
        first = np.searchsorted(self._sites, sites)
        counts = np.searchsorted(self._sites, sites, "right") - first
        if counts.max() > _MAX_AT_ONE_SITE:
            raise InputError(
                f"{self._description}: {counts.max():,} variants share the position of "
                f"{named(stored.take(counts.argmax(axis=0, keepdims=True)))}, so they cannot be matched to the store's."
            )
        ours = np.repeat(np.arange(len(stored)), counts)
        theirs = self._order[np.arange(len(ours)) + np.repeat(first - np.cumsum(counts) + counts, counts)]
        a, b = self._effect[theirs], self._other[theirs]

        def fits(other_strand: bool) -> list[np.ndarray]:
            effect = _allele_codes(stored.effect_allele, other_strand=other_strand)[ours]
            other = _allele_codes(stored.other_allele, other_strand=other_strand)[ours]
            whole = [(a == x) & (b == y) for x, y in ((effect, other), (other, effect))]
            half = [(a == 0) & (b == y) | (b == 0) & (a == x) for x, y in ((effect, other), (other, effect))]
            return [*whole, *(one & (a != b) for one in half)]

        kinds = [_Fit.SAME, _Fit.SWAPPED, _Fit.HALF, _Fit.HALF_SWAPPED]
        fit = np.select(fits(False), kinds, _Fit.NONE)
        same_id = (self._id[theirs] == ids.astype(np.uint32)[ours]) & (stored.id != ".")[ours]
        fit[(fit < _Fit.NONE) & same_id] -= _Fit.SAME
        fit[(fit == _Fit.NONE) & np.any(fits(True), axis=0)] = _Fit.FLIPPED
        return ours, theirs, fit.astype(np.int8)


def _sites(contig: np.ndarray, position: np.ndarray, id_hashes: np.ndarray) -> np.ndarray:
    """One number for a place. A variant at position 0 has none, and its ID stands in."""
    return contig.astype(np.uint64) * _SPREAD + np.where(position == 0, id_hashes, position).astype(np.uint64)


def _assign(
    parts: list[tuple[np.ndarray, np.ndarray, np.ndarray]], n_stored: int, n_source: int
) -> tuple[np.ndarray, np.ndarray]:
    """The source's row and the fit of each stored variant. Better fits go first; equal ones pair up in file order."""
    row, fit = np.full(n_stored, -1, np.int32), np.full(n_stored, _Fit.NONE, np.int8)
    taken = np.zeros(n_source, bool)
    for kind in _Fit:
        for ours, theirs, fits in parts:
            chosen = np.flatnonzero(fits == kind)
            while len(chosen := chosen[(row[ours[chosen]] < 0) & ~taken[theirs[chosen]]]):
                first = chosen[np.unique(ours[chosen], return_index=True)[1]]
                first = first[np.unique(theirs[first], return_index=True)[1]]
                row[ours[first]], fit[ours[first]], taken[theirs[first]] = theirs[first], kind, True
    return row, fit


class _Moved:
    """For each chromosome, how many IDs that both sides have are found by position, and how many lie elsewhere."""

    def __init__(self) -> None:
        self._found: Counter[str] = Counter()
        self._moved: Counter[str] = Counter()
        self._examples: dict[str, str] = {}

    def add(self, stored: Variants, found: np.ndarray, index: _SourceIndex) -> None:
        numbers, is_found = index.contig_numbers(stored), np.isin(np.arange(len(stored)), found)
        for i in np.flatnonzero(np.fromiter(map(index.places.__contains__, stored.id), bool, len(stored))):
            (number, position), contig = index.places[stored.id[i]], stored.contig[i]
            if is_found[i]:
                self._found[contig] += 1
            elif number == numbers[i] and position != stored.position[i]:
                self._moved[contig] += 1
                example = f"{stored.id[i]} is at {contig}:{position} here and at {stored.position[i]} in the store"
                self._examples.setdefault(contig, example)

    def refuse_another_build(self, source: GenotypeSource) -> None:
        """One chromosome is enough, as each may come from a file of its own."""
        suspects = [name for name, count in self._moved.items() if count > max(self._found[name], 9)]
        if not suspects and self._moved.total() > self._found.total():
            suspects = list(self._moved)
        if suspects:
            raise InputError(
                f"{source.description}: it seems to be on another genome build. On {len(suspects)} chromosomes most "
                f"variants have another position than the store's variant of the same ID: "
                f"{self._examples[suspects[0]]}. Lift it over to the store's build."
            )
