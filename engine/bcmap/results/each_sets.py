"""The sets and genes of --each: a column of each of their arrays for each trait, and `gene_hits.tsv`."""

from dataclasses import dataclass

import numpy as np

from bcmap.association.genes import significant
from bcmap.errors import StoreError
from bcmap.results.each import TiledArray
from bcmap.results.schema import GENES, SETS
from bcmap.results.sets import SetTables
from bcmap.results.text import format_rows
from bcmap_storage.locations import Location
from bcmap_storage.zarr_io.arrays import Array, write_chunks
from bcmap_storage.zarr_io.bundles import read_bundle, write_bundle

GENE_HITS = "gene_hits.tsv"
_PLACE = "chromosome", "base_pair_location"
_LABELS = {SETS: ("set", "gene", "mask", "maf_cutoff", *_PLACE), GENES: ("gene", *_PLACE)}
_OF_GENES = "gene", *_PLACE, "neg_log_10_p_value", "best_mask", "best_maf_cutoff", "best_test"
_OF_BEST_SETS = "n_variants", "carriers", "case_carriers", "control_carriers", "beta", "standard_error"


@dataclass(frozen=True)
class EachSetWriter:
    """`blank` are the tables before any test, and `work` holds each trait's hits until the end."""

    root: Location
    work: Location
    traits: list[str]
    blank: SetTables

    def _tiled(self) -> list[tuple[TiledArray, bool, str]]:
        """With whether each array is of genes, and its column."""
        found = []
        for table, rows in ((SETS, self.blank.n_rows), (GENES, len(self.blank.gene_names))):
            for column in (c for c in table.columns if c.prefix or c.name in _OF_BEST_SETS):
                shape, dtype = (rows, len(self.traits)), column.dtype.replace("64", "32")
                array = TiledArray(self.root / table.array(column), shape, dtype, rows, (table.dimension, "trait"), 1)
                found.append((array, table is GENES, column.name))
        return found

    def is_done(self, trait: int) -> bool:
        try:
            read_bundle(self.work / f"genes-{trait}.npz")
            for array, *_ in self._tiled():
                array.of_batch(trait).read_serialised(0)
        except StoreError:
            return False
        return True

    def write_trait(self, trait: int, tables: SetTables) -> None:
        sets, genes, _ = tables.tables().values()
        for array, of_genes, name in self._tiled():
            array.of_batch(trait).write_chunk(0, (genes if of_genes else sets)[name].reshape(-1, 1))
        hits = significant(genes, tables.threshold)
        columns = [np.full(len(hits), self.traits[trait], object), *(genes[name][hits] for name in _OF_GENES)]
        columns += [sets[name][tables.best_sets[hits]].ravel() for name in _OF_BEST_SETS]
        text = format_rows([one.astype(object) if one.dtype.kind == "U" else one for one in columns])
        write_bundle(self.work / f"genes-{trait}.npz", {"text": np.frombuffer(text, np.uint8)})

    def finish(self, where: Location) -> dict[str, Array]:
        """Write the hits to `where`, and return the arrays."""
        pieces = [read_bundle(self.work / f"genes-{trait}.npz")["text"].tobytes() for trait in range(len(self.traits))]
        where.write(b"".join(["\t".join(("trait", *_OF_GENES, *_OF_BEST_SETS)).encode() + b"\n", *pieces]))
        arrays: dict[str, Array] = {array.location.name: array for array, *_ in self._tiled()}
        for array in arrays.values():
            array.write_metadata()
        for table, values in self.blank.tables().items():
            for column in (c for c in table.columns if c.name in _LABELS.get(table, ())):
                name = table.array(column)
                arrays[name] = write_chunks(self.root / name, values[column.name], (table.dimension,))
        return arrays
