"""Recording the allele frequencies that a store's kinship is computed with."""

import numpy as np

from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.genotypes import calls
from bcmap_storage.store.pieces import Pieces, Runner
from bcmap_storage.store.reader import Store
from bcmap_storage.zarr_io.arrays import Array, write_group
from bcmap_storage.zarr_io.written import recorded

_CHUNK_VARIANTS = 1 << 16


def record_frequencies(store: Store, runner: Runner) -> str | None:
    """Count the alleles of all samples that are not withdrawn. Returns the value for `Manifest.frequencies`."""
    manifest, size = store.manifest, len(store.variants)
    if len(manifest.batches) == 1 and not manifest.withdrawn:
        return None
    key = fingerprint(store.fingerprint, manifest.withdrawn)
    if key == manifest.frequencies:
        return key
    group = store.root / "frequencies" / key
    counts = Array(group / "allele_counts", (size, 2), "float64", min(_CHUNK_VARIANTS, size), ("variant", "count"))
    chunk_bytes = sum(batch.chunk_variants * batch.n_columns * batch.chunk_width * 2 for batch in store.batches)
    task_bytes, pieces = chunk_bytes + 256 * 24 * len(manifest.withdrawn) + (16 << 20), Pieces(runner, counts)
    pieces.write("Counting alleles", _write_chunk, (store, counts), pieces.unfinished(task_bytes), task_bytes)
    counts.write_metadata()
    facts = {"batches": len(manifest.batches), "samples": store.n_samples - len(manifest.withdrawn)}
    write_group(group, facts | ({"list": manifest.list_number} if manifest.variant_lists else {}))
    write_group(store.root / "frequencies")
    return key


@recorded
def _write_chunk(job: tuple[Store, Array], chunk: int) -> None:
    store, counts = job
    rows = np.arange(chunk * counts.chunk_rows, min((chunk + 1) * counts.chunk_rows, counts.shape[0]))
    totals = np.column_stack(store.allele_counts().take(rows))
    if store.manifest.withdrawn:
        view = store.view(np.array(store.manifest.withdrawn))
        for part, block in view.blocks(rows):
            if store.encoding == "packed":
                codes = calls.hard_calls(block, view.slots)
                values = np.where(codes == calls.MISSING_CALL, np.nan, codes)
            else:
                values = calls.to_float(block[:, view.slots], len(view.slots))
            totals[part] -= np.column_stack([np.nansum(values, axis=1), np.count_nonzero(~np.isnan(values), axis=1)])
    counts.write_chunk(chunk, totals)
