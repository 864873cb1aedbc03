"""The manifest: which immutable parts make up one version of a store."""

from collections.abc import Callable, Collection
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

from bcmap_storage.errors import InputError, StoreError
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.locations import Location
from bcmap_storage.locking.lock import confirm
from bcmap_storage.zarr_io.arrays import (
    at_once,
    group_attributes,
    read_json,
    read_json_if_there,
    write_group,
    write_json,
)

FORMAT = "bcmap-store"
FORMAT_VERSION = 3
PLAIN_FORMAT, COMPACT_FORMAT = 1, 2  # A store has the second only if it holds compact dosages.
ADDED_VARIANTS_FORMAT = 3  # Of those manifests alone that have several lists of variants.
_OF_LISTS = "variant_lists", "batch_lists", "reference"


@dataclass(frozen=True)
class Manifest:
    """Names of groups below `variants/`, `batches/` and `phenotypes/`. Later phenotype tables take precedence.

    `withdrawn` counts samples from 0 through the batches. `frequencies` names the group below `frequencies/` with the
    allele counts that kinship uses; None stands for the first batch's.

    Once an append has added variants, `variant_lists` names every list so far, and each batch has the number of its own
    in `batch_lists`, and in `reference` those of the later lists at whose new variants it counts as reference.
    """

    version: int
    variants: str
    batches: tuple[str, ...]
    phenotypes: tuple[str, ...] = ()
    withdrawn: tuple[int, ...] = ()
    frequencies: str | None = None
    variant_lists: tuple[str, ...] = ()
    batch_lists: tuple[int, ...] = ()
    reference: tuple[tuple[int, ...], ...] = ()

    @classmethod
    def read(cls, root: Location, version: int | None = None) -> "Manifest":
        """The latest version unless one is named."""
        reads: list[Callable[[], Any]] = [partial(root_attributes, root), partial(versions, root)]
        attributes, known = at_once(reads, root)
        if attributes.get("format") != FORMAT:
            raise InputError(f"{root}: not a bcmap store.")
        check_format(root, attributes, FORMAT_VERSION)
        if not known:
            raise StoreError(f"{root}: the import into this store did not finish. Run it again to resume.")
        if version is not None and version not in known:
            raise InputError(f"{root}: there is no version {version}; the latest is {known[-1]}.")
        return cls._read(root, version or known[-1])

    @classmethod
    def history(cls, root: Location, last: int) -> "list[Manifest]":
        return at_once((partial(cls._read, root, version) for version in versions(root) if version <= last), root)

    @classmethod
    def _read(cls, root: Location, version: int) -> "Manifest":
        where = _location(root, version)
        document = read_json(where)
        check_format(where, document, FORMAT_VERSION)
        try:
            parts = document["variants"], tuple(document["batches"]), tuple(document["phenotypes"])
            manifest = cls(version, *parts, tuple(document.get("withdrawn", ())), document.get("frequencies"))
            if document["format_version"] < ADDED_VARIANTS_FORMAT:
                return manifest
            names, numbers, reference = (tuple(document[name]) for name in _OF_LISTS)
            if names[-1:] != parts[:1] or not len(numbers) == len(reference) == len(manifest.batches):
                raise TypeError("its lists of variants do not fit its batches")
            return replace(manifest, variant_lists=names, batch_lists=numbers, reference=tuple(map(tuple, reference)))
        except (KeyError, TypeError) as error:
            raise StoreError(f"{where}: damaged manifest ({error}).") from None

    @property
    def fingerprint(self) -> str:
        """Names the genotypes of this version."""
        return fingerprint(self.variants, self.batches)

    @property
    def list_number(self) -> int:
        """Of `variants`."""
        return self.variant_lists.index(self.variants) if self.variant_lists else 0

    def list_of(self, batch: int) -> int:
        return self.batch_lists[batch] if self.variant_lists else 0

    def with_variants(self, name: str, reference: Collection[int]) -> "Manifest":
        """With a longer list, at whose new variants the batches in `reference` count as such."""
        names, size = self.variant_lists or (self.variants,), len(self.batches)
        earlier = enumerate(self.reference or [()] * size)
        return replace(
            self,
            variants=name,
            variant_lists=(*names, name),
            batch_lists=self.batch_lists or (0,) * size,
            reference=tuple((*own, len(names)) if batch in reference else own for batch, own in earlier),
        )

    def with_batch(self, index: int, name: str) -> "Manifest":
        """With a batch that follows `variants`, after the others or in place of one."""

        def put(values: tuple, value: Any) -> tuple:
            return (*values[:index], value, *values[index + 1 :]) if values else ()

        lists, reference = put(self.batch_lists, self.list_number), put(self.reference, ())
        return replace(self, batches=put(self.batches, name), batch_lists=lists, reference=reference)

    def format_version(self, root: Location) -> int:
        return ADDED_VARIANTS_FORMAT if self.variant_lists else format_of(root)

    def with_table(self, name: str) -> "Manifest":
        return replace(self, phenotypes=(*(other for other in self.phenotypes if other != name), name))

    def changes_since(self, earlier: "Manifest | None") -> str:
        if earlier is None:
            return "imported"
        changes = {
            "samples added": len(self.batches) > len(earlier.batches),
            "variants added": self.variants != earlier.variants,
            "left-out calls added": self.batches[: len(earlier.batches)] != earlier.batches,
            "phenotypes added or corrected": self.phenotypes != earlier.phenotypes,
            f"{len(self.withdrawn) - len(earlier.withdrawn):,} withdrawn": self.withdrawn != earlier.withdrawn,
            "frequencies refreshed": self.frequencies != earlier.frequencies,
        }
        return ", ".join(text for text, happened in changes.items() if happened)

    def write(self, root: Location) -> None:
        confirm(root, afresh=True)
        document = {name: value for name, value in asdict(self).items() if self.variant_lists or name not in _OF_LISTS}
        write_json(_location(root, self.version), {"format_version": self.format_version(root), **document})


def _location(root: Location, version: int) -> Location:
    return root / "manifests" / f"{version:06d}.json"


def versions(root: Location) -> list[int]:
    stems = (name.removesuffix(".json") for name in (root / "manifests").children())
    return sorted(int(stem) for stem in stems if stem.isdigit())


def root_attributes(root: Location) -> dict[str, Any]:
    """Empty unless `root` is a group."""
    attributes = (read_json_if_there(root / "zarr.json") or {}).get("attributes")
    return attributes if isinstance(attributes, dict) else {}


def is_store(root: Location) -> bool:
    return root_attributes(root).get("format") == FORMAT


def create_root(root: Location) -> None:
    """Make `root` a store with no version yet, unless it is a store already."""
    if is_store(root):
        check_format(root, group_attributes(root), FORMAT_VERSION)
    elif root.is_file() or root.children():
        raise InputError(f"{root}: exists and is not a bcmap store. Choose a new or empty folder.")
    else:
        set_format(root, PLAIN_FORMAT)


def format_of(root: Location) -> int:
    return group_attributes(root)["format_version"]


def set_format(root: Location, version: int) -> None:
    write_group(root, {"format": FORMAT, "format_version": version})


def check_format(where: Location, document: dict[str, Any], supported: int) -> None:
    found = document.get("format_version")
    if not isinstance(found, int):
        raise StoreError(f"{where}: no format version; bcmap did not write this.")
    if found > supported:
        raise StoreError(
            f"{where}: format version {found} comes from a newer bcmap; this one reads up to {supported}. "
            "Upgrade bcmap."
        )
