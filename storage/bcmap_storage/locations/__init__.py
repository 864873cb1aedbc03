"""Where bytes live: on disk or in a bucket."""

import os
from pathlib import Path

from bcmap_storage.errors import InputError, StoreError
from bcmap_storage.locations.base import LocalLocation, Location
from bcmap_storage.locations.urls import split_url

PathLike = str | os.PathLike[str] | Location


def locate(path: PathLike) -> Location:
    """A local path, or an s3://, gs:// or az:// URL. Nothing is read and no request is sent."""
    if isinstance(path, Location):
        return path
    if (url := split_url(os.fspath(path))) is None:
        return LocalLocation(Path(path).expanduser())
    from bcmap_storage.locations.buckets.location import BucketLocation

    return BucketLocation(*url)


def input_file(path: PathLike) -> Location:
    """The location of a file that the user named, which must exist and be readable."""
    location = locate(path)
    try:
        location.read(0, 1)
    except OSError as error:
        raise InputError(f"{location}: cannot read: {error.strerror or error}") from error
    except StoreError as error:
        raise InputError(str(error)) from None
    return location
