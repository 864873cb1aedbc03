"""Importing: plan, independent partitions, and a manifest that is written last."""

import logging
from collections import Counter
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any, Protocol

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.genotypes import calls
from bcmap_storage.locations import Location
from bcmap_storage.locking.lock import writing
from bcmap_storage.sources.base import GenotypeSource, SurveyedSource, Variants, parts_of, reading_cost
from bcmap_storage.store.carriers import CarrierLists, Lists, lists_location
from bcmap_storage.store.imputation import finish_info, write_info
from bcmap_storage.store.manifest import (
    COMPACT_FORMAT,
    PLAIN_FORMAT,
    Manifest,
    create_root,
    format_of,
    set_format,
    versions,
)
from bcmap_storage.store.pieces import Pieces, Runner
from bcmap_storage.store.reader import SAMPLE_ARRAYS, VARIANT_ARRAYS, Store
from bcmap_storage.store.removal import remove_group, undone_if_refused
from bcmap_storage.store.shards import ShardedCalls
from bcmap_storage.store.verify import has_sound_variants
from bcmap_storage.tables import Table, save_table
from bcmap_storage.zarr_io.arrays import TEXT, Array, group_attributes, is_group, write_chunks, write_group
from bcmap_storage.zarr_io.written import recorded, recording, require_written, write_object, write_together

log = logging.getLogger("bcmap.storage")

VARIANT_CHUNK = 16384
_SURVEY_BYTES = 32 << 20


class Rows(Protocol):
    @property
    def encoding(self) -> calls.Encoding: ...

    def genotypes(self, start: int, stop: int) -> np.ndarray:
        """As `GenotypeSource.genotypes`."""


class VariantList(Protocol):
    """As in `GenotypeSource`."""

    @property
    def description(self) -> str: ...

    @property
    def n_variants(self) -> int: ...

    def variants(self, start: int, stop: int) -> Variants: ...


def source_key(source: GenotypeSource) -> str:
    """The same in every format, since the genotypes are."""
    return fingerprint(source.fingerprint, PLAIN_FORMAT)


def imported_fingerprint(source: GenotypeSource) -> str:
    """The `Store.fingerprint` that importing `source` gives."""
    return Manifest(1, source_key(source), (source_key(source),)).fingerprint


def import_genotypes(
    source: GenotypeSource, root: Location, runner: Runner, autosomes: int | None = None, listed: Location | None = None
) -> Store:
    """Make `root` a store of `source`. What an earlier import of the same files left sound is kept."""
    key = source_key(source)
    check_samples(source)
    if root.is_file() or versions(root):
        return _imported(source, root)
    with writing(root):
        if versions(root):
            return _imported(source, root)
        with undone_if_refused(root, key, root / "variants" / key), recording() as written:
            create_root(root)
            root = root.absolute()
            survey(source, runner)
            # Shards keep the format that they began in.
            if source.encoding == "dosage" and not (root / "batches").children():
                set_format(root, COMPACT_FORMAT)
            keep_or_write_variants(source, root / "variants" / key, runner, autosomes, listed)
            write_batch(source, root, key, runner, rows=source, n_variants=source.n_variants)
            for parent in ("variants", "batches"):
                write_group(root / parent)
        require_written(written)
        Manifest(1, key, (key,)).write(root)
    log.info("Imported %s samples and %s variants into %s.", f"{len(source.samples):,}", f"{source.n_variants:,}", root)
    return Store.open(root)


def _imported(source: GenotypeSource, root: Location) -> Store:
    """The version that holds just `source`, whatever has been appended since."""
    create_root(root)
    store = Store.open(root)
    if store.manifest.batches[0] != source_key(source):
        raise InputError(
            f"{root}: the store holds other genotypes than {source.description} now has. Import into a new store, or "
            "add new samples with `bcmap append`."
        )
    log.info("Reusing the store %s: %s has not changed.", root, source.description)
    if len(store.manifest.batches) > 1:
        log.warning("%s has appended samples too. Only `--genotypes %s` analyses them.", root, root)
    return store if len(store.manifest.batches) == 1 and store.manifest.frequencies is None else Store.open(root, 1)


def add_phenotypes(store: Store, *tables: Table) -> Store:
    """A version that follows the store's latest, with `tables` as its latest phenotypes."""
    with writing(store.root), recording() as written:
        latest = manifest = Manifest.read(store.root)
        for table in tables:
            manifest = with_table(manifest, table, store.root)
        if manifest != latest:
            require_written(written)
            manifest = replace(manifest, version=manifest.version + 1)
            manifest.write(store.root)
    return Store(store.root, manifest)


def with_table(manifest: Manifest, table: Table, root: Location) -> Manifest:
    """Keep `table` in the store, unless `manifest` has it already, and make it the latest."""
    key = table.fingerprint()
    if key not in manifest.phenotypes:
        write_group(root / "phenotypes")
        save_table(table, root / "phenotypes" / key)
    return manifest.with_table(key)


def check_samples(source: GenotypeSource) -> None:
    samples = source.samples
    if len(set(samples.id)) < len(samples):
        (family, sample), count = Counter(zip(samples.family_id, samples.id, strict=True)).most_common(1)[0]
        if count > 1:
            raise InputError(f"{source.description}: sample {sample!r} of family {family!r} is listed {count} times.")


def survey(source: GenotypeSource, runner: Runner) -> None:
    waiting = [part for part in parts_of(source) if isinstance(part, SurveyedSource) and part.findings is None]
    surveys = runner.map("Listing variants", _survey_part, waiting, range(len(waiting)), _SURVEY_BYTES)
    for part, findings in zip(waiting, surveys, strict=True):
        part.accept(findings)


def _survey_part(parts: list[SurveyedSource], index: int) -> Any:
    return parts[index].survey()


def keep_or_write_variants(
    source: VariantList, group: Location, runner: Runner, autosomes: int | None = None, listed: Location | None = None
) -> None:
    """For a group that no manifest names."""
    if is_group(group) and not has_sound_variants(group, runner):
        remove_group(group)
    write_variants(source, group, autosomes, listed)


def write_variants(
    source: VariantList, group: Location, autosomes: int | None = None, listed: Location | None = None
) -> None:
    """A group that has `listed` the source's variants already is copied."""
    if is_group(group):
        return
    autosomes = autosomes or getattr(source, "autosomes", None)
    species = {"autosomes": autosomes} if autosomes else {}
    if listed is not None:
        pairs = [
            (listed / name / one, group / name / one) for name in VARIANT_ARRAYS for one in (listed / name).children()
        ]
        write_together([partial(_copy, *pair) for pair in pairs], remote=group.is_remote)
        write_group(group, group_attributes(listed) | species)
        return
    size = source.n_variants
    dtypes = {"contig": "int32", "position": "int64"}
    arrays = [
        Array(group / name, (size,), dtypes.get(name, TEXT), min(VARIANT_CHUNK, size), ("variant",))
        for name in VARIANT_ARRAYS
    ]
    contigs: dict[str, int] = {}
    unplaced = 0
    for chunk, start in enumerate(range(0, size, VARIANT_CHUNK)):
        part = source.variants(start, min(start + VARIANT_CHUNK, size))
        for name in dict.fromkeys(names := part.contig.tolist()):
            contigs.setdefault(name, len(contigs))
        codes = np.fromiter(map(contigs.get, names), np.int32, len(names))
        unplaced += int(np.count_nonzero(part.position == 0))
        columns = (codes, part.position, part.id, part.effect_allele, part.other_allele)
        for array, values in zip(arrays, columns, strict=True):
            array.write_chunk(chunk, values)
    for array in arrays:
        array.write_metadata()
    if unplaced:
        message = "%s: %s variants have a position that is 0, negative or missing. They are kept, at position 0."
        log.warning(message, source.description, f"{unplaced:,}")
    write_group(group, {"contigs": list(contigs)} | species)


def _copy(source: Location, target: Location) -> None:
    write_object(target, source.read())


def write_batch(
    source: GenotypeSource,
    root: Location,
    name: str,
    runner: Runner,
    *,
    rows: Rows,
    n_variants: int,
    facts: dict[str, Any] | None = None,
    read_bytes: int = 0,
) -> None:
    """The samples of `source` with the genotypes in `rows`, which take `read_bytes` of work space to read."""
    group, samples = root / "batches" / name, source.samples
    compact = rows.encoding == "dosage" and format_of(root) >= COMPACT_FORMAT
    genotypes = ShardedCalls.plan(group / "calls", rows.encoding, n_variants, len(samples), compact=compact)
    counts = Array(group / "allele_counts", (n_variants, 2), "float64", genotypes.shard_variants, ("variant", "count"))
    carriers = CarrierLists(lists_location(root, name), genotypes)
    pieces = Pieces(runner, genotypes, counts, carriers)
    block_bytes = genotypes.shard_bytes * genotypes.chunk_variants // genotypes.shard_variants
    cost = reading_cost(source)
    task_bytes = 2 * genotypes.shard_bytes + 8 * block_bytes + read_bytes + cost.work_bytes
    # Shards that the source decodes together go to one task, so that no two tasks do the same work.
    together = -(-cost.variants // genotypes.shard_variants)
    runs = [list(run) for _, run in groupby(pieces.unfinished(task_bytes), lambda shard: shard // together)]
    pieces.write("Importing", _write_shards, (rows, genotypes, counts, carriers), runs, task_bytes)
    genotypes.write_metadata()
    counts.write_metadata()
    finish_info(rows, genotypes)
    for column, values in zip(SAMPLE_ARRAYS, (samples.id, samples.family_id, samples.sex), strict=True):
        write_chunks(group / column, values, ("sample",))
    write_group(group, {"source": source.description, **(facts or {})})


@recorded
def _write_shards(job: tuple[Rows, ShardedCalls, Array, CarrierLists], shards: list[int]) -> None:
    # Once glibc has freed a block this large it keeps freed memory, and does not fault in new pages for every chunk.
    np.empty(16 << 20, np.uint8)
    for shard in shards:
        _write_shard(job, shard)


def _write_shard(job: tuple[Rows, ShardedCalls, Array, CarrierLists], shard: int) -> None:
    """Write a shard's allele counts and lists, and then the shard, whose presence marks the partition as done."""
    source, genotypes, counts, carriers = job
    first = shard * genotypes.shard_variants
    last = min(first + genotypes.shard_variants, genotypes.n_variants)
    chunks, totals, lists = [], [], []
    for start in range(first, last, genotypes.chunk_variants):
        stop = min(start + genotypes.chunk_variants, last)
        block = genotypes.padded(source.genotypes(start, stop))
        alleles, called = calls.allele_counts(block[: stop - start], genotypes.n_samples)
        totals.append(np.column_stack([alleles, called]))
        chunks += genotypes.encode(block)
        if genotypes.encoding == "packed":
            lists.append(Lists.of(block[: stop - start], alleles, called, genotypes.n_samples))
    counts.write_chunk(shard, np.concatenate(totals))
    write_info(source, genotypes, shard)
    if lists:
        carriers.write_shard(shard, Lists.concatenate(lists))
    genotypes.write_shard(shard, chunks)
