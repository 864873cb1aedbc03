"""The manifest: which immutable parts make up one version of a store."""

from dataclasses import asdict, dataclass, replace
from typing import Any

from bcmap_storage.errors import InputError, StoreError
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.locations import Location
from bcmap_storage.locking.lock import confirm
from bcmap_storage.zarr_io.arrays import group_attributes, is_group, read_json, write_group, write_json

FORMAT = "bcmap-store"
FORMAT_VERSION = 2
PLAIN_FORMAT, COMPACT_FORMAT = 1, 2  # A store has the second only if it holds compact dosages.


@dataclass(frozen=True)
class Manifest:
    """Names of groups below `variants/`, `batches/` and `phenotypes/`. Later phenotype tables take precedence.

    `withdrawn` counts samples from 0 through the batches. `frequencies` names the group below `frequencies/` with the
    allele counts that kinship uses; None stands for the first batch's.
    """

    version: int
    variants: str
    batches: tuple[str, ...]
    phenotypes: tuple[str, ...] = ()
    withdrawn: tuple[int, ...] = ()
    frequencies: str | None = None

    @classmethod
    def read(cls, root: Location, version: int | None = None) -> "Manifest":
        """The latest version unless one is named."""
        if not is_store(root):
            raise InputError(f"{root}: not a bcmap store.")
        check_format(root, group_attributes(root), FORMAT_VERSION)
        if not (known := versions(root)):
            raise StoreError(f"{root}: the import into this store did not finish. Run it again to resume.")
        if version is not None and version not in known:
            raise InputError(f"{root}: there is no version {version}; the latest is {known[-1]}.")
        return cls._read(root, version or known[-1])

    @classmethod
    def history(cls, root: Location, last: int) -> "list[Manifest]":
        return [cls._read(root, version) for version in versions(root) if version <= last]

    @classmethod
    def _read(cls, root: Location, version: int) -> "Manifest":
        where = _location(root, version)
        document = read_json(where)
        check_format(where, document, FORMAT_VERSION)
        try:
            parts = document["variants"], tuple(document["batches"]), tuple(document["phenotypes"])
            return cls(version, *parts, tuple(document.get("withdrawn", ())), document.get("frequencies"))
        except (KeyError, TypeError) as error:
            raise StoreError(f"{where}: damaged manifest ({error}).") from None

    @property
    def fingerprint(self) -> str:
        """Names the genotypes of this version."""
        return fingerprint(self.variants, self.batches)

    def with_table(self, name: str) -> "Manifest":
        return replace(self, phenotypes=(*(other for other in self.phenotypes if other != name), name))

    def changes_since(self, earlier: "Manifest | None") -> str:
        if earlier is None:
            return "imported"
        changes = {
            "samples added": self.batches != earlier.batches,
            "phenotypes added or corrected": self.phenotypes != earlier.phenotypes,
            f"{len(self.withdrawn) - len(earlier.withdrawn):,} withdrawn": self.withdrawn != earlier.withdrawn,
            "frequencies refreshed": self.frequencies != earlier.frequencies,
        }
        return ", ".join(text for text, happened in changes.items() if happened)

    def write(self, root: Location) -> None:
        confirm(root, afresh=True)
        write_json(_location(root, self.version), {"format_version": format_of(root), **asdict(self)})


def _location(root: Location, version: int) -> Location:
    return root / "manifests" / f"{version:06d}.json"


def versions(root: Location) -> list[int]:
    stems = (name.removesuffix(".json") for name in (root / "manifests").children())
    return sorted(int(stem) for stem in stems if stem.isdigit())


def is_store(root: Location) -> bool:
    return is_group(root) and group_attributes(root).get("format") == FORMAT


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
