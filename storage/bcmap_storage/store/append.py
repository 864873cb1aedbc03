"""Adding to a store. All that one call changes becomes one new version, whose manifest is written last."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.locations import Location, PathLike, locate
from bcmap_storage.locking.lock import writing
from bcmap_storage.sources.base import GenotypeSource, Samples
from bcmap_storage.store.frequencies import record_frequencies
from bcmap_storage.store.merging import join_small_batches
from bcmap_storage.store.new_batch import add_batch, batch_of, has_more
from bcmap_storage.store.new_variants import Fill
from bcmap_storage.store.pieces import Runner
from bcmap_storage.store.reader import Store
from bcmap_storage.store.writer import check_samples, with_table
from bcmap_storage.tables import Table, load_table, match_samples
from bcmap_storage.tables.layers import report_corrections
from bcmap_storage.text.lines import composed, listed
from bcmap_storage.text.lists import listed_samples
from bcmap_storage.zarr_io.written import recording, require_written

log = logging.getLogger("bcmap.storage")


@dataclass(frozen=True)
class Addition:
    """`withdraw` is a list of samples, in `encoding`. `new_variants` is what earlier samples get at new variants."""

    source: GenotypeSource | None = None
    tables: Sequence[Table] = ()
    withdraw: PathLike | None = None
    refresh_frequencies: bool = False
    encoding: str | None = None
    new_variants: Fill | None = None


def append(root: Location, addition: Addition, runner: Runner) -> Store:
    """The store's latest version afterwards. What it has already is not added again, so a repeat changes nothing."""
    Store.open(root)  # Where there is no store, leave no lock either.
    with writing(root), recording() as written:
        store, source = Store.open(root), addition.source
        samples, manifest = store.samples(), store.manifest
        index = None if source is None else batch_of(source, manifest)
        repeated = index is not None
        if source is not None and index is not None:
            if not has_more(source, store, index, addition.new_variants):
                log.info("%s is in the store already.", source.description)
                source = None
        elif source is not None:
            _check_new_samples(source, samples, store)
            samples = Samples.concatenate([samples, source.samples])
        # Repeating an old append must not put its tables back over later corrections.
        tables = [t for t in addition.tables if not (repeated and t.fingerprint() in manifest.phenotypes)]
        _check_tables(tables, samples, store)
        withdrawn = _withdrawn(addition, samples, store)
        if source is not None:
            index = len(manifest.batches) if index is None else index
            manifest = add_batch(source, store, index, addition.new_variants, runner)
            join_small_batches(Store(store.root, manifest), index, runner)
        manifest = replace(manifest, withdrawn=withdrawn)
        if addition.refresh_frequencies:
            manifest = replace(manifest, frequencies=record_frequencies(Store(store.root, manifest), runner))
        for table in tables:
            manifest = with_table(manifest, table, store.root)
        if manifest == store.manifest:
            log.info("Nothing is new; %s stays at version %d.", root, manifest.version)
            return store
        manifest = replace(manifest, version=manifest.version + 1)
        require_written(written)
        manifest.write(store.root)
    log.info("%s is now at version %d: %s.", root, manifest.version, manifest.changes_since(store.manifest))
    return Store(store.root, manifest)


def _check_new_samples(source: GenotypeSource, stored: Samples, store: Store) -> None:
    """An IID that comes again with another FID is the same person, unless IIDs only number people within families."""
    check_samples(source)
    if source.encoding == "dosage" and store.encoding == "packed":
        raise InputError(f"{source.description}: it has dosages, and {store.root} holds hard calls. Convert it first.")
    within_families = len(set(stored.id)) < len(stored)

    def keys(samples: Samples) -> list[str]:
        return composed(samples.family_id + " " + samples.id if within_families else samples.id)

    known = set(keys(stored))
    if again := [key for key in keys(source.samples) if key in known]:
        remedy = (
            "If it is a copy of a file that was added before, there is nothing to do."
            if len(again) == len(source.samples)
            else "Remove them from the file, or give them other IDs if they are other people."
        )
        raise InputError(
            f"{source.description}: {len(again):,} of its {len(source.samples):,} samples are duplicates of samples "
            f"already in {store.root}: {listed(again, 5)}. {remedy}"
        )


def _check_tables(tables: Sequence[Table], samples: Samples, store: Store) -> None:
    columns = {name for table in tables for name in table.value_columns}
    earlier = [load_table(group, tables[0].options, columns) for group in store.phenotype_groups] if tables else []
    for table in tables:
        report_corrections(table, match_samples(samples, table, partial=True), earlier, samples)
        earlier.append(table)


def _withdrawn(addition: Addition, samples: Samples, store: Store) -> tuple[int, ...]:
    if addition.withdraw is None:
        return store.manifest.withdrawn
    found = np.flatnonzero(listed_samples(addition.withdraw, samples, addition.encoding)).tolist()
    if not found and addition.source is None:
        raise InputError(f"{locate(addition.withdraw)}: it lists none of the samples in {store.root}.")
    withdrawn = tuple(sorted({*store.manifest.withdrawn, *found}))
    if len(withdrawn) == len(samples):
        raise InputError(f"{locate(addition.withdraw)}: it would withdraw every sample of {store.root}.")
    return withdrawn
