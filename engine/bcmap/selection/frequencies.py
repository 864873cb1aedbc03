"""The frequencies of --allele-frequencies for the members of sets."""

import logging
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pyarrow as pa

from bcmap.errors import InputError
from bcmap.selection.lookup import NameSieve, both_sides, match_variants, with_alleles
from bcmap.selection.membership import RowValues
from bcmap_storage.frequencies import Frequencies
from bcmap_storage.frequencies.model import two_values
from bcmap_storage.store.reader import VariantTable

log = logging.getLogger("bcmap")


def member_frequencies(
    table: VariantTable, is_member: np.ndarray, blocks: Iterable[Frequencies], file: object
) -> RowValues:
    """Minor allele frequencies. Of each block, only entries at a member's position or with its ID are kept."""
    sieve, kept, examples = NameSieve(table, is_member), [], list[str]()
    for block in blocks:
        names = block.entries["name"].combine_chunks()
        examples = examples or names[:3].to_pylist()
        kept.append(replace(block, entries=block.entries.filter(sieve.passes(names, by_position=block.by_position))))
    entries = pa.concat_tables(block.entries for block in kept)
    names, ref, alt = (entries[column].combine_chunks() for column in ("name", "ref", "alt"))
    matches = match_variants(table, names, by_position=kept[0].by_position)
    if not kept[0].by_position:
        matches = with_alleles(table, matches, ref, alt)
    matches.report_several(file, "given no frequency")
    rows = matches.single_rows()
    places = np.flatnonzero((rows >= 0) & is_member[rows])
    if not len(places):
        raise InputError(f"{file}: none of its variants is a genotyped member of a set. {both_sides(table, examples)}")
    places = places[np.argsort(rows[places], kind="stable")]
    rows, values = rows[places], entries["maf"].to_numpy()[places]
    is_first = np.diff(rows, prepend=-1) > 0
    if len(clashes := places[~is_first & (values != np.roll(values, 1))]):
        clash = clashes.min()
        block = kept[np.searchsorted(np.cumsum([len(block.entries) for block in kept]), clash, "right")]
        raise two_values(block.place(entries["line"][clash].as_py()), names[clash].as_py())
    found, total = np.count_nonzero(is_first), np.count_nonzero(is_member)
    message = "%s: %d of the %d members of sets have a frequency there. Any others take the sample's own."
    log.log(logging.WARNING if 2 * found < total else logging.INFO, message, file, found, total)
    return RowValues(rows[is_first], values[is_first])
