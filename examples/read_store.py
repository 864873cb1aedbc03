"""Read the latest version of a store with zarr-python alone. docs/formats.md describes the layout."""

import json
from pathlib import Path

import numpy as np
import zarr


def read_record(record, n):
    """The dosages of a record's n samples, times 16384."""
    data, form, count = np.frombuffer(record, np.uint8, offset=3), record[0], record[1] + 256 * record[2]
    end = count + (count if form >= 4 else (count + 7) // 8)
    high = data[count:end] if form >= 4 else np.unpackbits(data[None, count:end], axis=0, bitorder="little")
    values = data[:count] + 256.0 * high.ravel()[:count]
    if form < 4:
        values = np.where(values == 511, 65535, np.rint(values * 16384 / 255))
    if form % 4 == 3:
        return values
    if form % 4 == 1:
        ones, twos = np.unpackbits(data[end:], bitorder="little").reshape(2, -1)[:, :n]
        row, who = 16384.0 * (ones + 2 * twos), ones & twos == 1
    else:
        taken = data[end:] < 255
        row, who = np.full(n, 16384.0 * (form % 4)), np.cumsum(data[end:] + taken, dtype=int)[taken] - 1
    row[who] = values
    return row


def read_genotypes(path, rows=slice(None)):
    """Variant IDs, sample IDs, and effect-allele counts of shape (variants, samples) with NaN where missing."""
    root = zarr.open_group(path, mode="r")
    manifest = json.loads(max(Path(path, "manifests").glob("[0-9]*.json")).read_text())
    samples, counts = [], []
    variants, n_batches = root["variants"][manifest["variants"]], len(manifest["batches"])
    first_list = variants["first_list"][:] if "variant_lists" in manifest else np.zeros(variants["id"].shape, int)
    lists, references = manifest.get("batch_lists", [0] * n_batches), manifest.get("reference", [[]] * n_batches)
    for name, number, reference in zip(manifest["batches"], lists, references, strict=True):
        calls, held = root["batches"][name]["calls"], first_list <= number
        stored = calls.oindex[np.maximum(np.cumsum(held) - 1, 0)[rows]]
        if calls.attrs["encoding"] == "compact":
            n = calls.attrs["n_samples"]
            widths = np.diff([*range(0, n, calls.attrs["chunk_samples"]), n])
            stored = np.array([np.hstack(list(map(read_record, row, widths))) for row in stored])
        if calls.attrs["encoding"] == "packed":
            codes = (stored[:, :, None] >> np.array([0, 2, 4, 6], np.uint8) & 3).reshape(len(stored), -1)
            values = np.where(codes == 3, np.nan, codes)
        else:
            values = np.where(stored == 65535, np.nan, stored / 16384)
        values[~held[rows]] = np.nan
        values[np.isin(first_list[rows], reference)] = 0
        counts.append(values[:, : calls.attrs["n_samples"]])
        samples += root["batches"][name]["sample_id"][:].tolist()
    kept = np.delete(np.arange(len(samples)), manifest["withdrawn"])
    return variants["id"][rows].tolist(), [samples[i] for i in kept], np.hstack(counts)[:, kept]
