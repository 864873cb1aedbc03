"""From the user's genotypes to a store."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from bcmap.cohort.species import with_species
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
from bcmap_storage.store.streamed import SourceFiles, StreamedStore
from bcmap_storage.store.writer import import_genotypes, imported_fingerprint, source_key
from bcmap_storage.tables.numbered import is_numbered
from bcmap_storage.zarr_io.arrays import write_group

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
    """A store, or genotypes that are yet to be imported. Their samples are known either way, so errors come early.

    A store that the user has chosen keeps the number of `autosomes` that was given at its import.
    """

    content: Store | GenotypeSource
    autosomes: int | None = None

    @classmethod
    def open(cls, listed: Sequence[Any], options: GenotypeFormat, version: int | None = None) -> "Genotypes":
        stores = [locate(item) for item in listed if not in_memory(item) and is_store(locate(item))]
        if stores and len(listed) > 1:
            raise InputError(f"{stores[0]} is a store, and a store cannot be combined with other genotypes.")
        if version is not None and not stores:
            raise InputError("--store-version needs a store in --genotypes.")
        return cls(Store.open(stores[0], version) if stores else source_of(listed, options), options.autosomes)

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

    @contextmanager
    def previewed(self, chosen: Path | None, default: Location, executor: Executor) -> Iterator[Store]:
        """What `stored` would give, for checks that come before it. Nothing is written but to a temporary folder."""
        if isinstance(self.content, Store):
            yield self.content
            return
        root = default if chosen is None else locate(chosen)
        if is_store(root) and versions(root) and (first := Store.open(root, 1)).fingerprint == self.fingerprint:
            yield first
            return
        if chosen is None and is_store(root) and len(versions(root)) > 1:
            raise InputError(
                f"{default} was made of other genotype files and has been added to since, so it is not replaced. "
                "Give it as --genotypes, or use another --out."
            )
        with previewed_stream(self.content, SourceFiles([], SourceOptions()), executor) as preview:
            yield preview

    def stored(
        self,
        chosen: Path | None,
        default: Location,
        executor: Executor,
        preview: Store | None = None,
        remove: Callable[[Location], None] = remove_contents,
    ) -> Store:
        """Import if need be. The `default` store is only a copy for the output folder, so a stale one is replaced."""
        if preview is None:
            with self.previewed(chosen, default, executor) as preview:
                return self.stored(chosen, default, executor, with_species(preview, self.autosomes), remove)
        if isinstance(self.content, Store):
            return preview
        listed = preview.root / "variants" if isinstance(preview, StreamedStore) else None
        if listed and chosen is None and is_store(default) and versions(default):
            log.info("Replacing %s: the genotype files have changed.", default)
            remove(default)
        root, kept = (default, None) if chosen is None else (locate(chosen), self.autosomes)
        return replace(import_genotypes(self.content, root, executor, kept, listed), autosomes=preview.autosomes)


@contextmanager
def previewed_stream(source: GenotypeSource, files: SourceFiles, executor: Executor) -> Iterator[StreamedStore]:
    with TemporaryDirectory(prefix="bcmap-") as scratch:
        yield StreamedStore.of(source, files, locate(scratch), executor)


def source_files(listed: Sequence[Any], options: GenotypeFormat) -> SourceFiles:
    names = [] if any(map(in_memory, listed)) else [str(locate(item).absolute()) for item in listed]
    return SourceFiles(names, _source_options(options))


def warn_of_later_withdrawals(store: Store, analysed: np.ndarray) -> None:
    """An earlier version gives what it gave then, with the people who have withdrawn since."""
    if len(analysed) and (count := np.isin(analysed, Manifest.read(store.root).withdrawn).sum()):
        log.warning(
            "Version %d of %s includes %d analysed samples who have since been WITHDRAWN. Use these results only to "
            "reproduce earlier ones.",
            *(store.manifest.version, store.root, count),
        )


def cache_for(store: Store, out: Location) -> Location:
    """Where work on the genotypes is kept for other analyses: in the store, unless that is read-only."""
    try:
        write_group(store.root / "derived")
    except StoreError:
        log.info("%s is read-only, so the kinship is kept in the output folder.", store.root)
        return (out / "derived").absolute()
    return store.root / "derived"
