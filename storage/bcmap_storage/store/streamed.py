"""Genotype files read in place, with those methods of a store that a scan uses.

Only the description of the variants is written, in a group whose attributes name the files.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.genotypes import calls
from bcmap_storage.locations import Location, locate
from bcmap_storage.sources.aligned import READ_BYTES, close_runs
from bcmap_storage.sources.base import GenotypeSource, Samples, SourceOptions, reading_cost
from bcmap_storage.sources.detect import open_source
from bcmap_storage.store.carriers import CarrierLists
from bcmap_storage.store.manifest import Manifest, root_attributes
from bcmap_storage.store.reader import AlleleCounts, Store, VariantTable
from bcmap_storage.store.shards import ShardedCalls
from bcmap_storage.store.view import GenotypeView, aligned_zeros
from bcmap_storage.store.writer import Runner, check_samples, source_key, survey, write_variants
from bcmap_storage.zarr_io.arrays import group_attributes, write_group

log = logging.getLogger("bcmap.storage")

_FORMAT = "bcmap-stream"
_PAGE = 256  # Variants whose counts are kept together.


@dataclass(frozen=True)
class SourceFiles:
    """Absolute names or patterns, and how to read them. Genotypes in memory have no names."""

    names: Sequence[str]
    options: SourceOptions

    @classmethod
    def recorded(cls, root: Location) -> "SourceFiles":
        kept = group_attributes(root)
        if not kept["files"]:
            raise InputError("The last scan streamed genotypes in memory. Give them again, with stream=True.")
        sample_file = kept["sample_file"] and locate(kept["sample_file"])
        return cls(kept["files"], SourceOptions(kept["vcf_field"], sample_file))

    def record(self, root: Location) -> None:
        sample_file = self.options.sample_file
        reading = {"vcf_field": self.options.vcf_field, "sample_file": sample_file and str(sample_file.absolute())}
        write_group(root, {"format": _FORMAT, "files": list(self.names), **reading})

    def open(self) -> GenotypeSource:
        return open_source(self.names, self.options)


def is_stream(root: Location) -> bool:
    return root_attributes(root).get("format") == _FORMAT


def variants_at(root: Location, version: int | None) -> VariantTable:
    """Of a store or a stream."""
    return VariantTable.open(root / "variants") if is_stream(root) else Store.open(root, version).variants


def remove_streams(parent: Location, but: Location) -> None:
    for root in (parent / name for name in parent.children()):
        if str(root.absolute()) != str(but) and is_stream(root):
            root.delete()


@dataclass(frozen=True)
class StreamedStore(Store):
    """It has the fingerprint, and its views the layout, that importing `source` would give."""

    source: GenotypeSource
    files: SourceFiles

    @classmethod
    def of(cls, source: GenotypeSource, files: SourceFiles, parent: Location, runner: Runner) -> "StreamedStore":
        key = source_key(source)
        root = parent.absolute() / key
        check_samples(source)
        survey(source, runner)
        write_variants(source, root / "variants")
        return cls(root, Manifest(1, key, (key,)), source, files)

    def kept_in(self, parent: Location) -> "StreamedStore":
        """With a copy of its variants under `parent`, and the names by which a later scan finds the files."""
        root = parent.absolute() / self.root.name
        self.files.record(root)
        write_variants(self.source, root / "variants", listed=self.root / "variants")
        log.info("Streaming %s: no store is made.", self.description)
        return replace(self, root=root)

    @property
    def description(self) -> str:
        return self.source.description

    @cached_property
    def variants(self) -> VariantTable:
        return VariantTable.open(self.root / "variants", self.autosomes)

    @cached_property
    def batches(self) -> list[ShardedCalls]:
        """One, which is planned and never written."""
        source, encoding = self.source, self.source.encoding
        sizes = source.n_variants, len(source.samples)
        return [ShardedCalls.plan(self.root / "calls", encoding, *sizes, compact=encoding == "dosage")]

    @property
    def carriers(self) -> list[CarrierLists]:
        return []

    def samples(self) -> Samples:
        return self.source.samples

    def allele_counts(self) -> AlleleCounts:
        return self._counts

    @cached_property
    def _counts(self) -> AlleleCounts:
        return _CountsOnDemand((), self.view(np.zeros(1, np.int64)))

    def view(self, samples: np.ndarray) -> "StreamedView":
        planned, is_remote = GenotypeView.of(self.batches, samples), any("://" in name for name in self.files.names)
        return StreamedView(planned.encoding, planned.columns, planned.slots, planned.width, self.source, is_remote)

    def require_unchanged(self) -> None:
        if self.files.names and self.files.open().fingerprint != self.source.fingerprint:
            raise InputError(f"{self.description}: the genotypes changed during the scan. Give the command again.")


@dataclass(frozen=True)
class StreamedView(GenotypeView):
    source: GenotypeSource
    is_remote: bool

    @property
    def work_bytes(self) -> int:
        return 4 * self._read_rows * self._source_row_bytes + reading_cost(self.source).work_bytes

    @property
    def _source_row_bytes(self) -> int:
        batch = self.columns[0][0]
        return batch.n_columns * batch.chunk_width * self.dtype.itemsize

    @property
    def _read_rows(self) -> int:
        """Few enough to stay in the cache, unless each read is a request to a bucket."""
        return max(self.chunk_variants, READ_BYTES // self._source_row_bytes * self.is_remote)

    def blocks(self, variants: np.ndarray, rows: int = 0) -> Iterator[tuple[slice, np.ndarray]]:
        return ((part, block) for part, block, _ in self.counted_blocks(variants, rows))

    def counted_blocks(self, variants: np.ndarray, rows: int = 0) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """`blocks` with the `allele_counts` of all the source's samples, shape (2, variants)."""
        (batch, columns), height = self.columns[0], max(min(max(rows, self.chunk_variants), len(variants)), 1)
        buffer = aligned_zeros((height, batch.n_columns * batch.chunk_width), self.dtype)
        waiting, reads = buffer[:0], self._reads(variants)
        for start in range(0, len(variants), height):
            block, filled = buffer[: len(variants) - start], 0
            while filled < len(block):
                waiting = waiting if len(waiting) else next(reads)
                piece, waiting = np.split(waiting, [len(block) - filled])
                block[filled : filled + len(piece), : piece.shape[1]] = piece
                filled += len(piece)
            counts = np.array(calls.allele_counts(block, batch.n_samples), float)
            if len(columns) < batch.n_columns:
                block = block.reshape(filled, batch.n_columns, -1).take(columns, axis=1).reshape(filled, -1)
            yield slice(start, start + filled), block, counts

    def _reads(self, variants: np.ndarray) -> Iterator[np.ndarray]:
        """The rows of ascending `variants`, some at a time."""
        gap, size = reading_cost(self.source).gap, self._read_rows
        for run in close_runs(variants, self._source_row_bytes, gap):
            run = variants[run]
            for wanted in np.split(run, np.flatnonzero(np.diff((run - run[0]) // size)) + 1):
                rows = self.source.genotypes(int(wanted[0]), int(wanted[-1]) + 1)
                yield rows if len(rows) == len(wanted) else rows[wanted - wanted[0]]


@dataclass(frozen=True)
class _CountsOnDemand(AlleleCounts):
    """For what must be known ahead: which variants on X are common, and how large sets are. Each is counted once."""

    view: StreamedView
    _known: dict[int, np.ndarray] = field(default_factory=dict)

    def take(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        counts, order = np.empty((2, len(rows))), np.argsort(rows, kind="stable")
        for places in np.split(order, np.flatnonzero(np.diff(rows[order] // _PAGE)) + 1) if len(rows) else ():
            page, within = int(rows[places[0]]) // _PAGE, rows[places] % _PAGE
            known = self._known.setdefault(page, np.full((2, _PAGE), np.nan))
            new = np.unique(within[np.isnan(known[:, within]).any(axis=0)])
            for part, _, found in self.view.counted_blocks(page * _PAGE + new):
                known[:, new[part]] = found
            counts[:, places] = known[:, within]
        return counts[0], counts[1]
