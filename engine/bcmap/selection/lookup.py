"""Finding the store's rows by region, by ID, and by position and alleles, a chunk of the store at a time."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcmap.errors import InputError
from bcmap_storage.genotypes.alleles import without_shared_end
from bcmap_storage.genotypes.contigs import find_contig
from bcmap_storage.sets import Region
from bcmap_storage.store.reader import VariantTable

log = logging.getLogger("bcmap")

_NO_ID = (".", "")
_PLACED = r"^(?P<contig>[^:]+)[:_-](?P<position>\d{1,12})[:_-](?P<ref>[A-Za-z*]+)[:_/-](?P<alt>[^:_/]+|<.+>)$"
_POSITION_BITS = 40
_BLOCK = 1 << 20
_NONE = np.empty(0, np.int64)


def contig_codes(table: VariantTable, regions: Iterable[Region]) -> dict[tuple[str, str], int | None]:
    """The store's code for each pair of a region's contig and accession."""
    return {
        (name, accession): table.contigs.index(accession)
        if accession and accession in table.contigs
        else find_contig(name, table.contigs, table.autosomes)
        for name, accession in {(region.contig, region.accession) for region in regions}
    }


def parts_of_x(table: VariantTable) -> list[int]:
    """The codes of X and of the contigs that PLINK moves its pseudo-autosomal regions to, keeping their positions."""
    codes = (find_contig(name, table.contigs, table.autosomes) for name in ("X", "XY", "PAR1", "PAR2"))
    return list(dict.fromkeys(code for code in codes if code is not None))


def rows_in_regions(
    table: VariantTable, regions: Sequence[Region], keep: Callable[[np.ndarray], np.ndarray] | None = None
) -> list[np.ndarray]:
    """The rows within each region that `keep` passes, by position. Regions that overlap share their memory."""
    codes, numbers = contig_codes(table, regions), defaultdict(list)
    for number, region in enumerate(regions):
        if (code := codes[region.contig, region.accession]) is not None:
            numbers[code].append(number)
    bounds = {code: np.array([(regions[i].start, regions[i].end) for i in here]) for code, here in numbers.items()}
    found = [_NONE] * len(regions)
    for code, rows, positions in _covered(table, bounds, keep):
        low, high = positions.searchsorted(bounds[code][:, 0]), positions.searchsorted(bounds[code][:, 1], "right")
        for number, start, stop in zip(numbers[code], low, high, strict=True):
            found[number] = rows[start:stop]
    return found


def _covered(
    table: VariantTable, bounds: dict[int, np.ndarray], keep: Callable[[np.ndarray], np.ndarray] | None
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """For each contig, the rows within any of its `bounds` and their positions, sorted by position."""
    starts, ends = ({code: np.sort(pairs[:, side]) for code, pairs in bounds.items()} for side in (0, 1))
    parts, array = defaultdict(list), table.arrays["position"]
    chunks = zip(table.arrays["contig"].chunks(), array.chunks(), strict=True) if bounds else ()
    for chunk, (contigs, positions) in enumerate(chunks):
        for code in bounds.keys() & np.unique(contigs).tolist():
            here = np.flatnonzero(contigs == code)
            rows, places = here + chunk * array.chunk_rows, positions[here]
            inside = starts[code].searchsorted(places, "right") > ends[code].searchsorted(places)
            inside &= True if keep is None else keep(rows)
            parts[code].append((rows[inside], places[inside]))
    for code in list(parts):
        rows, places = map(np.concatenate, zip(*parts.pop(code), strict=True))
        order = np.argsort(places, kind="stable")
        yield code, rows[order], places[order]


@dataclass(frozen=True, eq=False)
class Matches:
    """Pairs of a place among `names` and a row of the store. `counts` says how many rows each name has."""

    names: pa.Array
    places: np.ndarray
    rows: np.ndarray
    counts: np.ndarray

    def single_rows(self) -> np.ndarray:
        """Each name's row, or -1 if it has none or several."""
        rows = np.full(len(self.names), -1)
        rows[self.places] = self.rows
        rows[self.counts != 1] = -1
        return rows

    def report(self, table: VariantTable, file: object, if_several: str) -> None:
        """Log how many names were found, and stop if none was. `if_several` says what is done with ambiguous ones."""
        absent, total = np.flatnonzero(self.counts == 0), len(self.names)
        examples = self.names.take(absent[:3]).to_pylist()
        if len(absent) == total:
            raise InputError(f"{file}: none of its {total} variants is genotyped. {both_sides(table, examples)}")
        if 2 * len(absent) > total:
            message = "%s: ONLY %d of its %d variants are genotyped. Check the names and the genome build. %s"
            log.warning(message, file, total - len(absent), total, both_sides(table, examples))
        elif len(absent):
            message = "%s: %d of its %d variants are not genotyped, such as %s."
            log.warning(message, file, len(absent), total, _quoted(examples))
        self.report_several(file, if_several)

    def report_several(self, file: object, if_several: str) -> None:
        if len(several := np.flatnonzero(self.counts > 1)):
            message = "%s: %d names, such as %s, each fit several genotyped variants, which are %s. %s"
            advice = "CHROMOSOME:POSITION:REF:ALT tells apart variants that share an ID."
            examples = _quoted(self.names.take(several[:3]).to_pylist())
            log.warning(message, file, len(several), examples, if_several, advice)


def _quoted(names: list[str]) -> str:
    return ", ".join(map(repr, names)) or "no names"


def both_sides(table: VariantTable, names: list[str]) -> str:
    """Some of a file's names beside some of the store's."""
    v = table.take(np.arange(min(len(table), 3)))
    stored = (
        f"{v.id[i]!r} ({v.contig[i]}:{v.position[i]}:{v.other_allele[i]}:{v.effect_allele[i]})" for i in range(len(v))
    )
    return f"The file has {_quoted(names)}; the genotypes have {', '.join(stored)}."


def match_variants(table: VariantTable, names: pa.Array | Sequence[str], *, by_position: bool = False) -> Matches:
    """By ID. A name that is not the ID of just one variant is tried as a chromosome, a position and two alleles.

    `by_position` is for names made from a file's columns. They are not IDs, and the last bases that their alleles share
    do not count, as those depend on the other alleles of a VCF record.
    """
    names = names if isinstance(names, pa.Array) else pa.array(names, pa.large_string())
    places, rows = (_NONE, _NONE) if by_position else _by_id(table, names)
    counts = np.bincount(places, minlength=len(names))
    if len(retry := np.flatnonzero(counts != 1)):
        other_places, other_rows = _by_alleles(table, names, retry, rows, by_position)
        counts[other_places] = 0
        kept = counts[places] > 0
        places, rows = np.append(places[kept], other_places), np.append(rows[kept], other_rows)
        counts = np.bincount(places, minlength=len(names))
    return Matches(names, places, rows, counts)


def with_alleles(table: VariantTable, matches: Matches, refs: pa.Array, alts: pa.Array) -> Matches:
    """Without the pairs in which a name's ALT, if it is not '', or its REF is not among the row's alleles.

    Of several rows that are left for a name, those with its ALT as the effect allele are preferred.
    """
    places, rows = matches.places, matches.rows
    if not len(rows):
        return matches
    ref, alt = (pc.ascii_upper(alleles.take(places)) for alleles in (refs, alts))
    distinct, inverse = np.unique(rows, return_inverse=True)
    stored = (table.arrays[name].take(distinct)[inverse] for name in ("other_allele", "effect_allele"))
    other, effect = (pc.ascii_upper(pa.array(alleles, refs.type)) for alleles in stored)
    no_ref = _equal(ref, "")
    as_given = _equal(alt, "") | _equal(alt, effect) & (no_ref | _equal(ref, other))
    swapped = _equal(alt, other) & (no_ref | _equal(ref, effect))
    fits = as_given | swapped & ~np.isin(places, places[as_given]) & ~np.isin(rows, rows[as_given])
    return Matches(matches.names, places[fits], rows[fits], np.bincount(places[fits], minlength=len(matches.names)))


class NameSieve:
    """Tells cheaply which names could mean one of the `wanted` rows: those with its ID or at its position."""

    def __init__(self, table: VariantTable, wanted: np.ndarray) -> None:
        self._table, array = table, table.arrays["id"]

        def read(chunk: int) -> tuple[np.ndarray, np.ndarray]:
            if not (here := wanted[chunk * array.chunk_rows : (chunk + 1) * array.chunk_rows]).any():
                return _NONE, _NONE
            return _hashes(array.read_chunk(chunk)[here].tolist()), _stored_keys(table, chunk)[here]

        ids, keys = zip((_NONE, _NONE), *array.map(read), strict=True)
        self._ids = _Index(np.setdiff1d(np.concatenate(ids), _hashes(list(_NO_ID))))
        self._keys = _Index(np.unique(np.concatenate(keys)))

    def passes(self, names: pa.Array, *, by_position: bool) -> np.ndarray:
        passed = np.zeros(len(names), bool)
        places, _, keys = _placed(self._table, names)
        passed[places[self._keys.pairs(keys)[1]]] = True
        if not by_position:
            passed[self._ids.pairs(_hashes(names.to_pylist()))[1]] = True
        return passed


class _Index:
    """Integer keys, which may repeat, sorted for look-up."""

    def __init__(self, keys: np.ndarray) -> None:
        self._order = np.argsort(keys)
        self._keys = keys[self._order]

    def pairs(self, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every place among the keys and place among `wanted` that hold the same value."""
        order = np.argsort(wanted)
        low = self._keys.searchsorted(wanted[order])
        counts = self._keys.searchsorted(wanted[order], "right") - low
        within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        return self._order[np.repeat(low, counts) + within], np.repeat(order, counts)


def _hashes(texts: list[str]) -> np.ndarray:
    return np.fromiter(map(hash, texts), np.int64, len(texts))


def _equal(first: pa.Array, second: pa.Array | str) -> np.ndarray:
    return np.asarray(pc.equal(first, second))


def _by_id(table: VariantTable, names: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Hashes propose the pairs, in a tenth of the memory of a dictionary, and the text confirms them."""
    array, places, rows = table.arrays["id"], [_NONE], [_NONE]
    blocks = (names[start : start + _BLOCK].to_numpy(False).tolist() for start in range(0, len(names), _BLOCK))
    index, no_id = _Index(np.concatenate([_NONE, *map(_hashes, blocks)])), _hashes(list(_NO_ID))
    for chunk, ids in enumerate(array.chunks() if len(names) else ()):
        hashes = _hashes(ids.tolist())
        named = np.flatnonzero(~np.isin(hashes, no_id))
        found, within = index.pairs(hashes[named])
        same = _equal(names.take(found), pa.array(ids[named[within]], names.type))
        places.append(found[same])
        rows.append(named[within[same]] + chunk * array.chunk_rows)
    return np.concatenate(places), np.concatenate(rows)


def _by_alleles(
    table: VariantTable, names: pa.Array, retry: np.ndarray, taken: np.ndarray, by_position: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The other order of alleles counts only for a name that no variant fits in its own order.

    A:AT and AT:A are an insertion and a deletion, so such a name also yields to one that fits the row better. A
    reference lists many indels that a study lacks, so `by_position` it is refused if the SNVs all agree in order.
    """
    blocks = (retry[start : start + _BLOCK] for start in range(0, len(retry), _BLOCK))
    found: list[tuple[np.ndarray, ...]] = [(_NONE, _NONE, _NONE > 0, _NONE > 0)]
    found += (part for one in blocks for part in _candidates(table, names, one, by_position))
    places, rows, swapped, is_indel = map(np.concatenate, zip(*found, strict=True))
    outdone = np.isin(places, places[~swapped], kind="table")
    outdone |= is_indel & np.isin(rows, np.append(taken, rows[~swapped]), kind="table")
    if by_position and not is_indel.all() and not (swapped & ~outdone & ~is_indel).any():
        outdone |= is_indel
    kept = ~(swapped & outdone)
    if len(doubtful := places[kept & swapped & is_indel]):
        message = "%d indels, such as %r, are matched to a variant that has their alleles in the other order."
        log.warning(message, len(doubtful), names[doubtful[0]].as_py())
    return places[kept], rows[kept]


def _merged_contigs(table: VariantTable) -> np.ndarray:
    """Each contig's code, with one code for all the parts of X."""
    merged, x = np.arange(len(table.contigs)), parts_of_x(table)
    merged[x] = min(x, default=0)
    return merged


def _stored_keys(table: VariantTable, chunk: int) -> np.ndarray:
    contigs = _merged_contigs(table)[table.arrays["contig"].read_chunk(chunk)]
    return (contigs << _POSITION_BITS) + table.arrays["position"].read_chunk(chunk)


def _placed(table: VariantTable, names: pa.Array) -> tuple[np.ndarray, pa.StructArray, np.ndarray]:
    """The places of the names that have a position and alleles, their parts, and keys like those of `_stored_keys`."""
    parsed = pc.extract_regex(names, _PLACED)
    places, parsed = np.flatnonzero(parsed.is_valid()), parsed.drop_null()
    merged, spelled = _merged_contigs(table), parsed.field("contig").dictionary_encode()
    codes = [find_contig(name, table.contigs, table.autosomes) for name in spelled.dictionary.to_pylist()]
    contigs = np.array([-1 if code is None else merged[code] for code in codes], np.int64)[spelled.indices.to_numpy()]
    return places, parsed, (contigs << _POSITION_BITS) + parsed.field("position").cast(pa.int64()).to_numpy()


def _candidates(
    table: VariantTable, names: pa.Array, places: np.ndarray, trim: bool
) -> Iterator[tuple[np.ndarray, ...]]:
    """Places and rows that agree in position and alleles, whether in the other order, and whether they are indels."""
    placed, parsed, keys = _placed(table, names.take(places))
    if not len(places := places[placed]):
        return
    index, refs, alts, ids = _Index(keys), parsed.field("ref"), parsed.field("alt"), table.arrays["id"]

    def read(chunk: int) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        found, within = index.pairs(_stored_keys(table, chunk))
        needed = ("other_allele", "effect_allele") if len(found) else ()
        return found, within + chunk * ids.chunk_rows, [table.arrays[one].read_chunk(chunk)[within] for one in needed]

    for found, rows, stored in ids.map(read):
        if len(found):
            other, effect = (pc.ascii_upper(pa.array(alleles, refs.type)) for alleles in stored)
            ref, alt = pc.ascii_upper(refs.take(found)), pc.ascii_upper(alts.take(found))
            if trim:
                (ref, alt), (other, effect) = _trimmed(ref, alt), _trimmed(other, effect)
            as_given = _equal(ref, other) & _equal(alt, effect)
            fits = as_given | _equal(ref, effect) & _equal(alt, other)
            is_indel = ~_equal(pc.binary_length(ref), pc.binary_length(alt))
            yield places[found[fits]], rows[fits], ~as_given[fits], is_indel[fits]


def _trimmed(first: pa.Array, second: pa.Array) -> tuple[pa.Array, pa.Array]:
    """Pairs of alleles without the last bases that they share. Each keeps its first base."""
    are_long = pc.and_(*(pc.greater(pc.binary_length(alleles), 1) for alleles in (first, second)))
    long = zip(first.filter(are_long).to_pylist(), second.filter(are_long).to_pylist(), strict=True)
    pairs = [without_shared_end(one, two, keep=1) for one, two in long]
    ones, twos = (pa.array([pair[side] for pair in pairs], first.type) for side in (0, 1))
    return pc.replace_with_mask(first, are_long, ones), pc.replace_with_mask(second, are_long, twos)


def contig_examples(table: VariantTable) -> str:
    return ", ".join(table.contigs[:30]) + (", ..." if len(table.contigs) > 30 else "")
