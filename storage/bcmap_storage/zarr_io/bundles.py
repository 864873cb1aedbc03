"""Many small arrays as one object: NumPy's .npz, followed by a CRC-32C."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np

from bcmap_storage.locations import Location
from bcmap_storage.zarr_io.arrays import checked, read_object, with_checksum
from bcmap_storage.zarr_io.written import write_object


def write_bundle(where: Location, arrays: Mapping[str, Any]) -> None:
    np.savez(buffer := io.BytesIO(), **arrays)
    write_object(where, with_checksum(buffer.getvalue()))


def read_bundle(where: Location) -> dict[str, np.ndarray]:
    """A `StoreError` if the object is absent or damaged."""
    return dict(np.load(io.BytesIO(checked(read_object(where), where).tobytes())))
