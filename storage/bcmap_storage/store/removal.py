"""Removing a store so that an interruption leaves nothing that passes for one with its data."""

from bcmap_storage.locations import Location
from bcmap_storage.locking.lock import writing


def remove_contents(root: Location) -> None:
    """Leave a store with no version, ready for another import. The manifests go first."""
    with writing(root):
        (root / "manifests").delete()
        for name in root.children():
            if name != "zarr.json":
                for member in (root / name).children():
                    remove_group(root / name / member)
                (root / name).delete()


def remove_group(group: Location) -> None:
    """What marks work as done goes first: the group's metadata, and then a batch's shards."""
    if not group.is_file():
        (group / "zarr.json").delete()
        (group / "calls").delete()
    group.delete()
