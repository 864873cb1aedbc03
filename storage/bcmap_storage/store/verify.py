"""Reading every object of a store, to find all damage at once."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

from bcmap_storage.errors import StoreError
from bcmap_storage.locations import Location
from bcmap_storage.store.manifest import Manifest
from bcmap_storage.store.pieces import Pieced, Runner, check_piece
from bcmap_storage.store.reader import FIRST_LIST, SAMPLE_ARRAYS, VARIANT_ARRAYS, Store
from bcmap_storage.store.shards import ShardedCalls
from bcmap_storage.zarr_io.arrays import Array, group_attributes, is_group

_Opened = TypeVar("_Opened")
_Piece = tuple[Pieced, int]

_PIECES_PER_TASK = 8
_TASK_BYTES = 96 << 20


def verify_store(store: Store, runner: Runner) -> int:
    """Check every object of this version of `store` and of those before it, and return how many there are.

    Raises a `StoreError` that names each object that is missing, cut short or corrupt.
    """
    survey = _Survey()
    survey.store(store)
    if problems := survey.all_problems(runner, _TASK_BYTES):
        count = "1 object is" if len(problems) == 1 else f"{len(problems):,} objects are"
        raise StoreError("\n  ".join([f"{store.root}: {count} damaged.", *problems]))
    return survey.documents + len(survey.pieces)


def has_sound_variants(group: Location, runner: Runner) -> bool:
    survey = _Survey()
    survey.variants(group, VARIANT_ARRAYS)
    return not survey.all_problems(runner, 0)


@dataclass
class _Survey:
    """Reads the metadata, and lists the chunks and shards that it promises."""

    pieces: list[_Piece] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    documents: int = 1  # The root's metadata, which opening the store has read.

    def all_problems(self, runner: Runner, task_bytes: int) -> list[str]:
        tasks = [self.pieces[i : i + _PIECES_PER_TASK] for i in range(0, len(self.pieces), _PIECES_PER_TASK)]
        found = runner.map("Verifying", _check_pieces, None, tasks, task_bytes)
        return self.problems + [problem for problems in found for problem in problems]

    def store(self, store: Store) -> None:
        """A version has all the tables and lists of variants of earlier ones, but not always their other groups."""
        root, manifests = store.root, [store.manifest]
        for version in range(1, store.manifest.version + 1):
            if manifest := self._open(partial(Manifest._read, version=version), root):
                manifests.append(manifest)
        sizes = [
            self.variants(root / "variants" / name, [*VARIANT_ARRAYS, FIRST_LIST] if number else VARIANT_ARRAYS)
            for number, name in enumerate(store.manifest.variant_lists or [store.manifest.variants])
        ]
        batches = {name: manifest.list_of(i) for manifest in manifests for i, name in enumerate(manifest.batches)}
        for name, number in batches.items():
            self.batch(root / "batches" / name, sizes[number])
        for group in store.phenotype_groups:
            self.table(group)
        for name in sorted({manifest.frequencies for manifest in manifests if manifest.frequencies}):
            facts = self._open(group_attributes, root / "frequencies" / name)
            self._arrays(root / "frequencies" / name, ["allele_counts"], sizes[facts.get("list", 0)] if facts else None)
        for name in (root / "derived").children():  # Scans read joined copies in place of small batches.
            if name.startswith("joined-") and is_group(root / "derived" / name):
                self._calls(root / "derived" / name, None)

    def variants(self, group: Location, names: Iterable[str]) -> int | None:
        self._open(group_attributes, group)
        return self._arrays(group, names, None)

    def batch(self, group: Location, n_variants: int | None) -> None:
        self._open(group_attributes, group)
        genotypes = self._calls(group / "calls", n_variants)
        self._arrays(group, ["allele_counts", *{"info"}.intersection(group.children())], n_variants)
        self._arrays(group, SAMPLE_ARRAYS, None if genotypes is None else genotypes.n_samples)

    def table(self, group: Location) -> None:
        """Columns that share their name are listed and not stored."""
        columns = (self._open(group_attributes, group) or {}).get("columns", [])
        stored = [f"column_{index}" for index, name in enumerate(columns) if columns.count(name) == 1]
        self._arrays(group, ["row_number", *stored], None)

    def _calls(self, where: Location, n_variants: int | None) -> ShardedCalls | None:
        genotypes = self._open(ShardedCalls.open, where)
        if genotypes is not None and self._has_rows(where, genotypes.n_variants, n_variants):
            self.pieces += [(genotypes, shard) for shard in range(genotypes.n_shards)]
        return genotypes

    def _arrays(self, group: Location, names: Iterable[str], rows: int | None) -> int | None:
        """Arrays of one length, which is returned."""
        for name in names:
            array = self._open(Array.open, group / name)
            if array is not None and self._has_rows(array.location, array.shape[0], rows):
                rows = array.shape[0]
                self.pieces += [(array, chunk) for chunk in range(array.n_chunks)]
        return rows

    def _has_rows(self, array: Location, found: int, expected: int | None) -> bool:
        if expected not in (None, found):
            self.problems.append(f"{array}/zarr.json: gives {found:,} rows where the store has {expected:,}.")
        return expected in (None, found)

    def _open(self, opener: Callable[[Location], _Opened], location: Location) -> _Opened | None:
        self.documents += 1
        try:
            return opener(location)
        except StoreError as error:
            self.problems.append(str(error))
            return None


def _check_pieces(_: None, pieces: list[_Piece]) -> list[str]:
    problems = []
    for array, index in pieces:
        try:
            check_piece(array, index)
        except StoreError as error:
            problems.append(str(error))
    return problems
