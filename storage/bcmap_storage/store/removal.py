"""Removing a store, or what a refused command wrote, so that an interruption leaves nothing that passes for data."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from bcmap_storage.errors import BcmapError, InputError, StoreError
from bcmap_storage.locations import Location, durability
from bcmap_storage.locking.lock import confirm, writing
from bcmap_storage.store.carriers import lists_location


def remove_contents(root: Location) -> None:
    """Leave a store with no version, ready for another import. The manifests go first."""
    with writing(root):
        (root / "manifests").delete()
        for name in root.children():
            if name != "zarr.json":
                for member in (root / name).children():
                    remove_group(root / name / member)
                (root / name).delete()


@contextmanager
def undoable_removal(root: Location, state: Callable[[], object]) -> Iterator[Callable[[Location], None]]:
    """Gives a `remove_contents` for `root`, which is undone if the block is refused before `state()` has changed.

    Until then the store is only moved aside, which a bucket cannot do.
    """
    if root.is_remote or root.path.is_symlink():
        yield remove_contents
        return
    aside, before, moved = root.sibling(f"{root.name}.replaced"), state(), False

    def move_aside(_: Location) -> None:
        nonlocal moved
        with writing(root):  # Refuses if an append is at work.
            aside.delete()
        root.path.rename(aside.path)
        durability.removed(root.path)
        moved = True

    try:
        yield move_aside
    except BcmapError as error:
        if moved and not isinstance(error, StoreError) and state() == before:
            remove_contents(root)
            root.delete()
            aside.path.rename(root.path)
        raise
    finally:
        aside.delete()


def remove_group(group: Location) -> None:
    """What marks work as done goes first: the group's metadata, and then a batch's shards."""
    if not group.is_file():
        (group / "zarr.json").delete()
        (group / "calls").delete()
    group.delete()


@contextmanager
def undone_if_refused(root: Location, batch: str, *groups: Location) -> Iterator[None]:
    """Remove a `batch` and other `groups`, which no manifest names, if their input turns out to be unusable.

    A failure of the disk, the bucket or the cluster is an interruption, after which finished shards are of use.
    """
    before = root.children()
    try:
        yield
    except StoreError:
        raise
    except BcmapError as error:
        bad_input = isinstance(error, InputError) and not isinstance(error.__cause__, OSError)
        if bad_input or not (root / "batches" / batch / "calls").children():
            confirm(root, afresh=True)
            for group in (root / "batches" / batch, lists_location(root, batch), *groups):
                remove_group(group)
            for name in root.children():  # The root's own `zarr.json` comes last.
                if name not in before and not (root / name).children():
                    (root / name).delete()
        raise
