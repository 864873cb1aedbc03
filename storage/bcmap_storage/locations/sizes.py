"""The sizes of many objects in one folder, with few requests."""

from collections.abc import Collection
from contextlib import suppress

from bcmap_storage.locations.base import Location


def sizes_in(folder: Location, names: Collection[str]) -> dict[str, int]:
    """Of those `names` that exist. A bucket's listing gives a thousand with each request."""
    if folder.is_remote and len(names) > 1:
        return _listed(folder)
    sizes = {}
    for name in names:
        with suppress(FileNotFoundError, NotADirectoryError):
            sizes[name] = (folder / name).size()
    return sizes


def _listed(folder: Location) -> dict[str, int]:
    import obstore

    from bcmap_storage.locations.buckets.failures import attempt
    from bcmap_storage.locations.buckets.location import BucketLocation

    assert isinstance(folder, BucketLocation)
    listing = attempt(folder, "list", lambda: obstore.list_with_delimiter(folder._client, folder.key or None))
    return {entry["path"].rpartition("/")[2]: entry["size"] for entry in listing["objects"]}
