"""Joined copies of small batches, each of which would otherwise cost a read and a padded chunk for every 256 variants.

The copies are in `derived/`. A store reads the same without them.
"""

import numpy as np

from bcmap_storage.genotypes import calls
from bcmap_storage.store.pieces import Pieces, Runner
from bcmap_storage.store.reader import Store
from bcmap_storage.store.shards import ShardedCalls
from bcmap_storage.store.view import GenotypeView
from bcmap_storage.zarr_io.arrays import is_group
from bcmap_storage.zarr_io.written import recorded


def join_small_batches(store: Store, new: int, runner: Runner) -> None:
    """Write the copies that `store` lacks. One with the batch `new` is checked, and its sound shards kept."""
    for members, where, number in store.runs_of_batches():
        if where is None or (is_group(where) and not members.start <= new < members.stop):
            continue
        listed = store.by_list(number)
        batches = listed.batches[members]
        view = GenotypeView.of(batches, np.arange(sum(batch.n_samples for batch in batches)))
        copy = ShardedCalls.plan(where, store.encoding, len(listed.variants), len(view.slots), compact=view.is_compact)
        task_bytes, pieces = copy.shard_bytes + 16 * view.chunk_variants * view.row_bytes, Pieces(runner, copy)
        pieces.write("Joining small batches", _write_shard, (view, copy), pieces.unfinished(task_bytes), task_bytes)
        copy.write_metadata()


@recorded
def _write_shard(job: tuple[GenotypeView, ShardedCalls], shard: int) -> None:
    view, copy = job
    first, chunks = shard * copy.shard_variants, []
    for _, block in view.blocks(np.arange(first, min(first + copy.shard_variants, copy.n_variants))):
        if view.encoding == "packed":
            rows = calls.pack(calls.unpack(block, view.n_slots).take(view.slots, axis=1))
        else:
            rows = block.take(view.slots, axis=1)
        chunks += copy.encode(copy.padded(rows))
    copy.write_shard(shard, chunks)
