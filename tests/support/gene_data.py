"""Rare variants held as their carriers, and regenie's files for the genes that they form."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.sources.base import Samples, Variants

MASKS = {"lof": "lof", "coding": "lof,missense"}


@dataclass(frozen=True)
class Carriers:
    """A genotype source of chromosome 1, from sparse allele `counts` (variants, samples). Row 7 has the ID `v7`.

    A variant lacks the calls that its `pattern`, a row of the packed `absent`, has as missing.
    """

    samples: Samples
    counts: sparse.csr_array
    pattern: np.ndarray | None = None
    absent: np.ndarray | None = None
    description = "simulated carriers"
    encoding = "packed"

    @property
    def fingerprint(self) -> str:
        return fingerprint(self.counts.indices, self.counts.indptr, self.pattern, self.absent)

    @property
    def n_variants(self) -> int:
        return self.counts.shape[0]

    def variants(self, start: int, stop: int) -> Variants:
        contig, effect, other = (np.full(stop - start, text, object) for text in "1AG")
        return Variants(contig, np.arange(start, stop) + 1, variant_ids(start, stop), effect, other)

    def genotypes(self, start: int, stop: int) -> np.ndarray:
        found, packed = self.counts[start:stop].tocoo(), np.zeros((stop - start, -(-len(self.samples) // 4)), np.uint8)
        np.add.at(packed, (found.row, found.col >> 2), (found.data << 2 * (found.col & 3)).astype(np.uint8))
        return packed if self.absent is None else packed | self.absent[self.pattern[start:stop]]


def variant_ids(start: int, stop: int) -> np.ndarray:
    return np.array([f"v{row}" for row in range(start, stop)], object)


def numbered_genes(sizes: np.ndarray, kinds: np.ndarray) -> pd.DataFrame:
    """The annotations of `Carriers` whose variants are those of the genes G0, G1 and so on, in turn."""
    genes = np.repeat([f"G{number}" for number in range(len(sizes))], sizes)
    return pd.DataFrame({"id": variant_ids(0, len(kinds)), "gene": genes, "kind": kinds})


def write_genes(folder: Path, annotations: pd.DataFrame, masks: dict[str, str] = MASKS) -> dict[str, Path]:
    """From the columns id, gene and kind. Returns the files as fields of `Tests`."""
    files = {name: folder / f"{name}.txt" for name in ("sets", "annotations", "masks")}
    members = annotations.groupby("gene", sort=False)["id"].agg(",".join)
    files["sets"].write_text("".join(f"{gene} 1 1 {ids}\n" for gene, ids in members.items()))
    annotations[["id", "gene", "kind"]].to_csv(files["annotations"], sep=" ", header=False, index=False)
    files["masks"].write_text("".join(f"{name} {kinds}\n" for name, kinds in masks.items()))
    return files
