"""From the user's genotypes to a store."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bcmap.errors import InputError, StoreError
from bcmap.options import GenotypeFormat, Path
from bcmap.runtime.executor import Executor
from bcmap_storage.locations import Location, locate
from bcmap_storage.sources.base import GenotypeSource, Samples, SourceOptions
from bcmap_storage.sources.detect import open_source
from bcmap_storage.sources.joined import JoinedSource
from bcmap_storage.sources.memory.source import in_memory
from bcmap_storage.store.manifest import Manifest, is_store, versions
from bcmap_storage.store.reader import Store
from bcmap_storage.store.removal import remove_contents
from bcmap_storage.store.streamed import SourceFiles, StreamedStore, is_stream
from bcmap_storage.store.writer import import_genotypes, imported_fingerprint, source_key
from bcmap_storage.tables.numbered import is_numbered
from bcmap_storage.zarr_io.arrays import Array, write_group

log = logging.getLogger("bcmap")


def _source_options(options: GenotypeFormat) -> SourceOptions:
    return SourceOptions(options.vcf_field, None if options.sample_file is None else locate(options.sample_file))


def source_of(listed: Sequence[Any], options: GenotypeFormat) -> GenotypeSource:
    chosen = _source_options(options)
    if not any(map(in_memory, listed)):
        return open_source(listed, chosen)
    from bcmap_storage.sources.memory.layouts import open_memory  # pandas and xarray are slow to import.

    parts = [open_memory(item, chosen) if in_memory(item) else open_source([item], chosen) for item in listed]
    if len(parts) > 1 and any(is_numbered(part.samples) for part in parts):
        raise InputError("Genotypes without sample IDs cannot be combined with others. Join the arrays into one.")
    return parts[0] if len(parts) == 1 else JoinedSource(parts)


@dataclass(frozen=True)
class Genotypes:
    """A store, or genotypes that are yet to be imported. Their samples are known either way, so errors come early."""

    content: Store | GenotypeSource

    @classmethod
    def open(cls, listed: Sequence[Any], options: GenotypeFormat, version: int | None = None) -> "Genotypes":
        stores = [locate(item) for item in listed if not in_memory(item) and is_store(locate(item))]
        if stores and len(listed) > 1:
            raise InputError(f"{stores[0]} is a store, and a store cannot be combined with other genotypes.")
        if version is not None and not stores:
            raise InputError("--store-version needs a store in --genotypes.")
        return cls(Store.open(stores[0], version) if stores else source_of(listed, options))

    @property
    def store(self) -> Store | None:
        return self.content if isinstance(self.content, Store) else None

    @property
    def fingerprint(self) -> str:
        return self.content.fingerprint if isinstance(self.content, Store) else imported_fingerprint(self.content)

    def samples(self) -> Samples:
        return self.content.samples() if isinstance(self.content, Store) else self.content.samples

    @property
    def frequencies(self) -> str | None:
        return self.content.manifest.frequencies if isinstance(self.content, Store) else None

    def withdrawn(self, destination: Location) -> np.ndarray:
        """Indexes of samples. For files, of those withdrawn from the store at `destination`, if it was made of them."""
        if isinstance(self.content, Store):
            return np.array(self.content.manifest.withdrawn, int)
        latest = Manifest.read(destination) if is_store(destination) and versions(destination) else None
        if latest is None or latest.batches[0] != source_key(self.content):
            return np.empty(0, int)
        return np.array([index for index in latest.withdrawn if index < len(self.content.samples)], int)

    def stored(self, chosen: Path | None, default: Location, executor: Executor) -> Store:
        """Import if need be. The `default` store is only a copy for the output folder, so a stale one is replaced."""
        if isinstance(self.content, Store):
            return self.content
        own = chosen is None and is_store(default) and versions(default)
        if own and Store.open(default, 1).fingerprint != self.fingerprint:
            if versions(default) != [1]:
                raise InputError(
                    f"{default} was made of other genotype files and has been added to since, so it is not replaced. "
                    "Give it as --genotypes, or use another --out."
                )
            log.info("Replacing %s: the genotype files have changed.", default)
            remove_contents(default)
        return import_genotypes(self.content, default if chosen is None else locate(chosen), executor)


def streamed(listed: Sequence[Any], options: GenotypeFormat, parent: Location, executor: Executor) -> Store:
    """Files read in place. Their variants are listed under `parent`."""
    content = Genotypes.open(listed, options).content
    if isinstance(content, Store):
        return content
    names = [] if any(map(in_memory, listed)) else [str(locate(item).absolute()) for item in listed]
    return StreamedStore.of(content, SourceFiles(names, _source_options(options)), parent, executor)


def reopened(root: Location, version: int | None, parent: Location, executor: Executor) -> Store:
    """What an earlier scan read: a store, or streamed files as they now are."""
    if not is_stream(root):
        return Store.open(root, version)
    files = SourceFiles.recorded(root)
    store = StreamedStore.of(files.open(), files, parent, executor)
    if store.root.name != root.name:
        log.warning("%s has changed since the folder's last scan, of which nothing is reused.", store.description)
    return store


def warn_of_later_withdrawals(store: Store, analysed: np.ndarray) -> None:
    """An earlier version gives what it gave then, with the people who have withdrawn since."""
    if count := np.isin(analysed, Manifest.read(store.root).withdrawn).sum():
        log.warning(
            "Version %d of %s includes %d analysed samples who have since been WITHDRAWN. Use these results only to "
            "reproduce earlier ones.",
            *(store.manifest.version, store.root, count),
        )


def check_scanned_samples(store: Store, null_model: Location, *, pinned: bool) -> None:
    """Before a scan. Only the version that a model was fitted on, which is `pinned`, may serve withdrawn people."""
    stored = store.samples()
    ids, families = (Array.open(null_model / f"model.samples.{name}").read() for name in ("id", "family_id"))
    if is_numbered(stored) != is_numbered(Samples(ids, families, np.zeros(len(ids), np.int8))):
        raise InputError(
            "Of the genotypes to scan and those of the null model, only one has sample IDs, and row numbers cannot "
            "stand in for them. Label both, as in pandas.DataFrame(genotypes, index=ids)."
        )
    if isinstance(store, StreamedStore) or not (withdrawn := np.array(Manifest.read(store.root).withdrawn, int)).size:
        return
    withdrawn = withdrawn[withdrawn < len(stored)]
    if len(set(stored.id)) < len(stored) or len(set(ids)) < len(ids):
        fitted, keys = set(families + " " + ids), stored.family_id + " " + stored.id
    else:
        fitted, keys = set(ids), stored.id
    analysed = withdrawn[np.array([key in fitted for key in keys[withdrawn]], bool)]
    if len(analysed) and not pinned:
        raise InputError(
            f"{store.root}: {len(analysed):,} samples of the null model are withdrawn here, such as "
            f"{stored.id[analysed[0]]!r}. Fit the model again without them."
        )
    warn_of_later_withdrawals(store, analysed)


def cache_for(store: Store, out: Location) -> Location:
    """Where work on the genotypes is kept for other analyses: in the store, unless that is read-only."""
    try:
        write_group(store.root / "derived")
    except StoreError:
        log.info("%s is read-only, so the kinship is kept in the output folder.", store.root)
        return (out / "derived").absolute()
    return store.root / "derived"
