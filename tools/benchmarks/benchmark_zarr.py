"""Why `Array` reads and writes single chunks itself: its time beside zarr-python's, for a chunk of results."""

from pathlib import Path

import _repository  # noqa: F401
import numpy as np
import zarr
from timing import run_parts, seconds

from bcmap_storage.locations import locate
from bcmap_storage.zarr_io.arrays import Array, write_array
from tools.reporting import print_table


def chunks(folder: Path) -> None:
    values = np.random.default_rng(0).random(16_384)
    ours = write_array(locate(folder), values, ("variant",))
    theirs = zarr.open_array(folder)
    tasks = {
        "Open and read": (lambda: Array.open(ours.location).read(), lambda: zarr.open_array(folder)[:]),
        "Write": (lambda: ours.write_chunk(0, values), lambda: theirs.set_basic_selection(..., values)),
    }
    rows = ([name, *(f"{1000 * seconds(work, 200):.2f}" for work in both)] for name, both in tasks.items())
    print_table(["Milliseconds", "Array", "zarr-python"], rows)


if __name__ == "__main__":
    run_parts(__doc__, {"chunks": chunks})
