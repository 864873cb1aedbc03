"""The results of --each: `results.zarr`, `hits.tsv` and `traits.tsv`.

A task has one range of variants and one batch of traits. It writes that tile of each trait's array, and its hits.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import chdtri

from bcmap.association.each import SHARED_COLUMNS, TRAIT_COLUMNS
from bcmap.association.variants import Results
from bcmap.errors import StoreError
from bcmap.results.schema import VARIANT_LABELS
from bcmap.results.strings import Strings
from bcmap.results.tables import describe_variants, require_parts, write_column
from bcmap.results.text import format_rows
from bcmap_storage.locations import Location
from bcmap_storage.locations.transfers import AT_ONCE, ahead
from bcmap_storage.store.reader import VariantTable
from bcmap_storage.zarr_io.arrays import Array, read_json, write_chunks, write_group
from bcmap_storage.zarr_io.bundles import read_bundle, write_bundle
from bcmap_storage.zarr_io.written import recording, require_written, write_together

HITS, TRAITS = "hits.tsv", "traits.tsv"
GENOME_WIDE = 5e-8
_BINS = 500  # Of -log10 p from 0 to 1, for its median. Two more count what is beyond, and the rarer variants.
_COMMON = 0.05  # The MAF from which a variant counts in λ. With few carriers or cases, the median p-value is not 0.5.
_HEADINGS = {"neg_log_10_p_trait": "neg_log_10_p_value", "effect_allele_frequency_trait": "effect_allele_frequency"}
_HEADINGS |= {"n_trait": "n"}
_CONTROLS = dict.fromkeys(map(ord, "\t\r\n"), " ")


@dataclass(frozen=True)
class TiledArray(Array):
    """Variants by traits, in chunks `chunk_columns` traits wide. This one reads and writes one `batch` of them."""

    chunk_columns: int
    batch: int = 0

    @classmethod
    def open(cls, location: Location) -> "TiledArray":
        width = read_json(location / "zarr.json")["chunk_grid"]["configuration"]["chunk_shape"][1]
        return cls(**vars(Array.open(location)), chunk_columns=width)

    def metadata(self) -> dict[str, Any]:
        grid = {"name": "regular", "configuration": {"chunk_shape": [self.chunk_rows, self.chunk_columns]}}
        return super().metadata() | {"chunk_grid": grid}

    def chunk_location(self, index: int) -> Location:
        return self.location / f"c.{index}.{self.batch}"

    def of_batch(self, batch: int) -> "TiledArray":
        """As an array with only that batch's columns."""
        return replace(self, shape=(self.shape[0], self.chunk_columns), batch=batch)


@dataclass(frozen=True)
class EachWriter:
    """`work` holds the pieces until the end. `notes` gives the text for each code of the column `note`."""

    folder: Location
    work: Location
    traits: list[str]
    notes: tuple[str, ...]
    n_variants: int
    part_variants: int
    batch_traits: int

    @property
    def n_parts(self) -> int:
        return -(-self.n_variants // self.part_variants)

    @property
    def n_batches(self) -> int:
        return -(-len(self.traits) // self.batch_traits)

    def _arrays(self) -> tuple[dict[str, Array], dict[str, TiledArray]]:
        root, size, rows, names = (
            self.folder / "results.zarr",
            self.n_variants,
            self.part_variants,
            ("variant", "trait"),
        )
        shared = {
            c.name: Array(root / c.name, (size,), c.dtype, rows, names[:1]) for c in (*VARIANT_LABELS, *SHARED_COLUMNS)
        }
        shape = size, len(self.traits)
        return shared, {
            c.name: TiledArray(root / c.name, shape, c.dtype, rows, names, self.batch_traits) for c in TRAIT_COLUMNS
        }

    def _piece(self, batch: int, part: int) -> Location:
        return self.work / f"each-{batch}-{part}.npz"

    def _written_by(self, batch: int) -> list[Array]:
        shared, tiled = self._arrays()
        return [*(one.of_batch(batch) for one in tiled.values()), *(() if batch else shared.values())]

    def is_done(self, batch: int, part: int) -> bool:
        """Whether all that the task wrote is there and sound."""
        try:
            read_bundle(self._piece(batch, part))
            for array in self._written_by(batch):
                array.read_serialised(part)
        except StoreError:
            return False
        return True

    def write_part(self, batch: int, part: int, table: VariantTable, rows: np.ndarray, results: Results) -> None:
        (shared, tiled), depths = self._arrays(), results["neg_log_10_p_trait"]
        padding = (0, 0), (0, self.batch_traits - depths.shape[1])
        writes = [
            partial(array.of_batch(batch).write_chunk, part, np.pad(results[name], padding))
            for name, array in tiled.items()
        ]
        if batch == 0:
            values = results | describe_variants(table, rows) | {"note": Strings.of(self.notes).take(results["note"])}
            writes += [partial(write_column, array, part, values[name]) for name, array in shared.items()]
        with recording() as written:
            write_together(writes, remote=self.folder.is_remote)
        sizes = [written[array.chunk_location(part)] for array in self._written_by(batch)]
        variant, trait = np.nonzero(depths > -np.log10(GENOME_WIDE))
        hits = {name: results[name][variant, trait] for name in tiled}
        is_common = (np.abs(results["effect_allele_frequency_trait"] - 0.5) <= 0.5 - _COMMON) & ~np.isnan(depths)
        bins = np.where(is_common, np.minimum(depths, 1) * _BINS, _BINS + 1 + np.isnan(depths)).astype(np.int32)
        bins += (_BINS + 3) * np.arange(depths.shape[1], dtype=np.int32)
        counts = np.bincount(bins.ravel(), minlength=(_BINS + 3) * depths.shape[1]).reshape(-1, _BINS + 3)[:, :-1]
        places = {"row": rows[variant], "trait": trait + batch * self.batch_traits, "counts": counts.astype(np.int32)}
        write_bundle(self._piece(batch, part), hits | places | {"sizes": sizes})

    def finish(
        self,
        table: VariantTable,
        model: dict[str, Any],
        names: dict[str, str],
        attributes: dict[str, Any],
        others: dict[str, Array],
    ) -> None:
        """`model` is `null_model.json`, `names` gives the files of the tables, and `others` are finished arrays."""
        counts, pieces = np.zeros((self.n_batches * self.batch_traits, _BINS + 2), np.int64), []
        for batch in range(self.n_batches):
            reads = (partial(read_bundle, self._piece(batch, part)) for part in range(self.n_parts))
            for piece in ahead(reads, AT_ONCE * self.folder.is_remote):
                pieces.append(piece)
                own = piece.pop("counts")
                counts[batch * self.batch_traits :][: len(own)] += own
            sizes = [piece.pop("sizes", None) for piece in pieces[-self.n_parts :]]
            require_parts(
                [array.chunk_location for array in self._written_by(batch)], sizes, remote=self.folder.is_remote
            )
        hits = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
        self._write_hits(table, hits, self.folder / names[HITS])
        strongest, counts = np.full(len(self.traits), np.nan), counts[: len(self.traits)]
        np.fmax.at(strongest, hits["trait"], hits["neg_log_10_p_trait"])
        found = {"tested": counts.sum(axis=1), "lambda": _genomic_lambda(counts[:, :-1])}
        found |= {"hits": np.bincount(hits["trait"], minlength=len(self.traits)), "strongest_hit": strongest}
        self._write_traits(model, found, self.folder / names[TRAITS])
        root, arrays = (
            self.folder / "results.zarr",
            {name: one for some in self._arrays() for name, one in some.items()},
        )
        small = {f"trait_{name}": values for name, values in found.items()} | {"trait": np.array(self.traits, object)}
        with recording() as written:
            write_together([array.write_metadata for array in arrays.values()], remote=self.folder.is_remote)
            arrays |= {name: write_chunks(root / name, values, ("trait",)) for name, values in small.items()}
        require_written(written)
        write_group(root, attributes | {"each": True, "skipped": model["skipped"]}, consolidate=arrays | others)

    def _write_hits(self, table: VariantTable, hits: Results, where: Location) -> None:
        order, (rows, index) = np.lexsort((hits["row"], hits["trait"])), np.unique(hits["row"], return_inverse=True)
        columns: dict[str, Any] = {"trait": Strings.of(self.traits).take(hits["trait"][order])}
        columns |= (
            {name: values.take(index[order]) for name, values in describe_variants(table, rows).items()}
            if len(rows)
            else {}
        )
        columns |= {_HEADINGS.get(c.name, c.name): hits[c.name][order] for c in TRAIT_COLUMNS}
        header = ["trait", *(c.name for c in VARIANT_LABELS), *(_HEADINGS.get(c.name, c.name) for c in TRAIT_COLUMNS)]
        where.write(
            "\t".join(header).encode() + b"\n" + (format_rows([columns[name] for name in header]) if len(rows) else b"")
        )

    def _write_traits(self, model: dict[str, Any], found: Results, where: Location) -> None:
        """Those that were skipped come last."""
        skipped, blank = model["skipped"], [np.nan] * len(model["skipped"])
        notes = [" ".join(texts) for texts in model["trait_warnings"]] + [f"Skipped. {why}" for why in skipped.values()]
        numbers = {"n": model["n_per_trait"]} | {name: model[name] for name in ("cases", "heritability")} | found
        columns = {"trait": np.array([*self.traits, *skipped], object)}
        columns["type"] = np.array(model["trait_types"] + [""] * len(skipped), object)
        for name, values in numbers.items():
            columns[name] = np.array([*values, *blank], float)
            if name in ("n", "cases", "tested", "hits"):
                columns[name] = np.array(["" if np.isnan(x) else f"{x:.0f}" for x in columns[name]], object)
        columns["note"] = np.array([note.translate(_CONTROLS) for note in notes], object)
        where.write("\t".join(columns).encode() + b"\n" + format_rows(list(columns.values())))


def _genomic_lambda(counts: np.ndarray) -> np.ndarray:
    """The χ² of each trait's median p-value, over that of 0.5."""
    edges, shares = (
        np.arange(1, _BINS + 1) / _BINS,
        np.cumsum(counts, axis=1)[:, :-1] / np.maximum(counts.sum(axis=1), 1)[:, None],
    )
    medians = np.array([np.interp(0.5, own, edges, right=np.nan) for own in shares])
    return chdtri(1, 10**-medians) / chdtri(1, 0.5)
