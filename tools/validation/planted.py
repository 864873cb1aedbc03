"""Traits with known causal variants, for a cohort in `all.bed` whose `pheno.tsv` has age, sex and ancestry."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from bcmap_storage.genotypes import calls
from bcmap_storage.sources.detect import open_source


def planted_traits(
    data: Path,
    shares: Sequence[Sequence[float]],
    chromosome: str,
    *,
    apart: int = 0,
    maf: tuple[float, float] = (0.05, 0.5),
    seed: int,
) -> tuple[pd.DataFrame, dict[str, list[tuple[str, int]]]]:
    """A table, and each trait's causal IDs and positions. These have its `shares` of the variance, and lie `apart`.

    The rest of a trait is ancestry, a polygenic part on the other chromosomes, which relatives share, and noise.
    """
    source, rng = open_source([data / "all.bed"]), np.random.default_rng(seed)
    table, variants = pd.read_csv(data / "pheno.tsv", sep="\t"), source.variants(0, source.n_variants)
    table = table.set_index("IID").loc[source.samples.id, ["age", "sex", "ancestry"]].rename_axis("IID").reset_index()

    def drawn(rows: np.ndarray, low: float, high: float) -> tuple[int, np.ndarray]:
        for row in rng.permutation(rows).tolist():
            counts = calls.to_float(source.genotypes(row, row + 1), len(table))[0]
            if low <= 0.5 - abs(np.nanmean(counts) / 2 - 0.5) <= high:
                return row, np.nan_to_num(counts - np.nanmean(counts)) / np.nanstd(counts) * np.sign(
                    1 - np.nanmean(counts)
                )
        raise ValueError("No variant has such a frequency.")

    here, positions = variants.contig == chromosome, variants.position
    background, causal = np.array([drawn(np.flatnonzero(~here), 0.05, 0.5)[1] for _ in range(300)]), {}
    for number, own in enumerate(shares):
        rest = rng.normal(0, (0.3 / 300) ** 0.5, 300) @ background + rng.normal(0, 0.7**0.5, len(table))
        trait, start = (
            (1 - sum(own)) ** 0.5 * rest + 0.3 * table.ancestry,
            rng.uniform(0.1, 0.6) * positions[here].max(),
        )
        causal[name := f"seed{seed}_{number}"] = []
        for k, share in enumerate(own):
            row, values = drawn(np.flatnonzero(here & (np.abs(positions - start - k * apart) < 100_000)), *maf)
            trait += share**0.5 * values
            causal[name].append((variants.id[row], int(positions[row])))
        table[name] = trait
    return table, causal
