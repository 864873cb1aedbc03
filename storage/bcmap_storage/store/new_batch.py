"""The genotypes of an append, as a batch that follows the store's variants and may add to them."""

import logging
from dataclasses import replace
from functools import partial

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.sources.aligned import READ_BYTES, AlignedRows
from bcmap_storage.sources.base import GenotypeSource
from bcmap_storage.sources.matching import VariantMatch, match_variants, named
from bcmap_storage.store.manifest import Manifest
from bcmap_storage.store.new_variants import Fill, MergedVariants
from bcmap_storage.store.pieces import Runner
from bcmap_storage.store.reader import FIRST_LIST, Store
from bcmap_storage.store.removal import undone_if_refused
from bcmap_storage.store.strands import check_strands
from bcmap_storage.store.writer import keep_or_write_variants, source_key, write_batch
from bcmap_storage.zarr_io.arrays import Array, at_once, group_attributes, write_chunks

log = logging.getLogger("bcmap.storage")


def _batch_name(source: GenotypeSource, manifest: Manifest, number: int) -> str:
    """The same files make other shards by the list of variants with this `number`."""
    return fingerprint(source_key(source), manifest.variant_lists[number]) if number else source_key(source)


def batch_of(source: GenotypeSource, manifest: Manifest) -> int | None:
    """Which batch was made of `source`."""
    names = enumerate(manifest.batches)
    return next((i for i, name in names if name == _batch_name(source, manifest, manifest.list_of(i))), None)


def has_more(source: GenotypeSource, store: Store, index: int, fill: Fill | None) -> bool:
    """Whether `source`, of which the batch `index` was made, has variants to add that were left out then."""
    facts = group_attributes(store.batch_groups[index])
    if fill and facts.get("new_variants", fill) != fill:
        raise InputError(
            f"{source.description}: it was appended with `--new-variants {facts['new_variants']}`, and that cannot be "
            "changed. Import into a new store."
        )
    return bool(fill and facts.get("extra"))


def add_batch(source: GenotypeSource, store: Store, index: int, fill: Fill | None, runner: Runner) -> Manifest:
    """The manifest with `source` as the batch `index`, which is the next or one that left variants out.

    With a `fill` for the other batches, the variants that the store lacks are added. Sound shards of an interrupted
    append are kept. A batch that is refused leaves nothing behind.
    """
    table, root, manifest = store.variants, store.root, store.manifest
    match = match_variants(source, table.take, len(table), table.contigs, table.autosomes, adding=fill is not None)
    merged, reference, lists = None, list[int](), []
    if fill is not None and match.n_extra:
        merged = MergedVariants.of(table, source, match.extra_rows())
        reference = _complete_batches(store, index) if fill == "reference" else []
        manifest = manifest.with_variants(fingerprint(manifest.variants, source_key(source), reference), reference)
        lists = [root / "variants" / manifest.variants]
    name = _batch_name(source, manifest, manifest.list_number)
    manifest, group = manifest.with_batch(index, name), root / "batches" / name
    facts = {**match.counts, **({} if merged is None else {"extra": 0, "added": match.n_extra, "new_variants": fill})}
    with undone_if_refused(root, name, *lists):
        if merged is not None:
            _write_list(merged, store, manifest, runner)
        rows = AlignedRows(source, match if merged is None else merged.matched(match), store.encoding)
        size = len(rows.match.row)
        write_batch(source, root, name, runner, rows=rows, n_variants=size, facts=facts, read_bytes=3 * READ_BYTES)
        by_old_list = Store(root, replace(manifest, variants=store.manifest.variants))
        assayed = Store(root, replace(store.manifest, reference=((),) * len(store.manifest.reference)))
        check_strands(assayed, by_old_list.allele_counts().arrays[index], match, source.description)
        if merged is not None and reference:
            n_earlier = sum(store.batches[i].n_samples for i in reference)
            merged.check_reference(Array.open(group / "allele_counts"), n_earlier)
    _report(source, store, match, fill)
    return manifest


def _complete_batches(store: Store, but: int) -> list[int]:
    """A batch whose files had variants that were left out may carry the new ones, so it cannot count as reference."""
    facts = at_once((partial(group_attributes, group) for group in store.batch_groups), store.root)
    counts = {index: own.get("extra", 0) for index, own in enumerate(facts) if index != but}
    for index in (index for index, count in counts.items() if count):
        log.warning(
            "Batch %d is missing, not reference, at the new variants: %s variants of its own files were left out, and "
            "these may be among them. Append %s again with --new-variants to store them.",
            *(index + 1, f"{counts[index]:,}", facts[index]["source"]),
        )
    return [index for index, count in counts.items() if not count]


def _write_list(merged: MergedVariants, store: Store, manifest: Manifest, runner: Runner) -> None:
    group, number = store.root / "variants" / manifest.variants, manifest.list_number
    keep_or_write_variants(merged, group, runner, store.variants.autosomes)
    earlier = store.variant_lists.first_list if number > 1 else np.zeros(len(store.variants), np.uint8)
    write_chunks(group / FIRST_LIST, merged.spread(earlier.astype(np.min_scalar_type(number)), number), ("variant",))


def _report(source: GenotypeSource, store: Store, match: VariantMatch, fill: Fill | None) -> None:
    counts, table = match.counts, store.variants
    log.info(
        "%s: %s new samples. %s of the store's %s variants match, %s of them with swapped alleles, which are recoded.",
        source.description,
        *(f"{count:,}" for count in (len(source.samples), counts["matched"], len(table), counts["swapped"])),
    )
    if counts["absent"]:
        log.warning(
            "%s: %s of the store's variants are absent, and are missing for the new samples, such as %s.",
            *(source.description, f"{counts['absent']:,}", named(table.take(np.flatnonzero(match.row < 0)[:3]))),
        )
    if not counts["extra"]:
        return
    first = int(match.extra_rows()[0])
    details = source.description, f"{counts['extra']:,}", named(source.variants(first, first + 1))
    if fill is None:
        log.warning(
            "%s: %s extra variants are not in the store and are left out, such as %s. To add them, give the command "
            "again with `--new-variants missing` or `--new-variants reference`, which says what earlier samples have.",
            *details,
        )
    else:
        log.info("%s: %s new variants are added, such as %s. Earlier samples are %s there.", *details, fill)
