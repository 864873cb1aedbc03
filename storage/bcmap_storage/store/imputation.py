"""IMPUTE's INFO of each variant. It needs the probabilities, which a store does not keep, so an import works it out."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bcmap_storage.errors import StoreError
from bcmap_storage.sources.base import has_info, imputation_info
from bcmap_storage.store.reader import Store
from bcmap_storage.store.shards import ShardedCalls
from bcmap_storage.zarr_io.arrays import Array, is_group
from bcmap_storage.zarr_io.written import write_together


def _array(genotypes: ShardedCalls) -> Array:
    where = genotypes.location.sibling("info")
    return Array(where, (genotypes.n_variants,), "float32", genotypes.shard_variants, ("variant",))


def write_info(source: Any, genotypes: ShardedCalls, shard: int) -> None:
    """Just after the shard's genotypes have been read from `source`."""
    if has_info(source):
        rows = np.arange(shard * genotypes.shard_variants, (shard + 1) * genotypes.shard_variants)
        _array(genotypes).write_chunk(shard, imputation_info(source, rows[rows < genotypes.n_variants]))


def finish_info(source: Any, genotypes: ShardedCalls) -> None:
    """Shards that an earlier bcmap imported have none yet, and an interruption may have left some damaged."""
    if has_info(source):
        array = _array(genotypes)

        def mend(shard: int) -> None:
            try:
                array.read_chunk(shard)
            except StoreError:
                write_info(source, genotypes, shard)

        write_together((partial(mend, shard) for shard in range(array.n_chunks)), remote=array.location.is_remote)
        array.write_metadata()


def info_of(store: Store) -> Callable[[np.ndarray], np.ndarray] | None:
    """From ascending rows to their INFO among all samples, or NaN. None unless all were imported with probabilities."""
    if (source := getattr(store, "source", None)) is not None:  # Streamed.
        return partial(imputation_info, source) if has_info(source) else None
    if store.encoding != "dosage" or len(store.batches) > 1 or not is_group(store.batch_groups[0] / "info"):
        return None
    return Array.open(store.batch_groups[0] / "info").take
