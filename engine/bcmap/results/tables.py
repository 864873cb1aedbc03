"""`variants.tsv.gz`, the tables of sets and `results.zarr`.

Each task of the scan writes its own chunk of every array and its own piece of the table. The table and the arrays'
metadata appear only in `finish`, so partial results never look complete.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bcmap.association.variants import Results
from bcmap.results.schema import VARIANTS, Field, Table, variant_fields
from bcmap.results.strings import Strings
from bcmap.results.text import BGZF_END, bgzf, format_rows
from bcmap_storage.locations import Location
from bcmap_storage.locations.transfers import ahead, together
from bcmap_storage.store.reader import VariantTable
from bcmap_storage.zarr_io.arrays import TEXT, Array, read_json, read_object, write_chunks, write_group, write_json
from bcmap_storage.zarr_io.written import recording, require_written, write_object, write_together

_PIECES_AHEAD = 8
_TEXT_ROWS = 4096


@dataclass(frozen=True)
class ResultWriter:
    """`work` holds the pieces until the end. `notes` gives the text for each code of the column `note`."""

    folder: Location
    work: Location
    traits: list[str]
    notes: tuple[str, ...]
    n_variants: int
    part_variants: int

    @property
    def n_parts(self) -> int:
        return -(-self.n_variants // self.part_variants)

    def arrays(self) -> dict[str, Array]:
        root, rows, size = self.folder / "results.zarr", self.part_variants, self.n_variants
        forms = {False: ((size,), ("variant",)), True: ((size, len(self.traits)), ("variant", "trait"))}
        return {
            c.name: Array(root / c.name, forms[bool(c.prefix)][0], c.dtype, rows, forms[bool(c.prefix)][1])
            for c in VARIANTS
        }

    def unfinished_parts(self) -> list[int]:
        present = set(self.work.children())
        return [part for part in range(self.n_parts) if f"variants-{part}.json" not in present]

    def write_part(self, part: int, table: VariantTable, rows: np.ndarray, results: Results) -> None:
        labels = {column.name: column.labels for column in VARIANTS if column.labels} | {"note": self.notes}
        values: dict[str, Any] = results | {name: Strings.of(labels[name]).take(results[name]) for name in labels}
        values |= describe_variants(table, rows)
        text = bgzf(format_rows([field.of(values[field.array]) for field in variant_fields(self.traits)]))
        writes = [partial(write_column, array, part, values[name]) for name, array in self.arrays().items()]
        with recording() as written:
            write_together([*writes, partial(write_object, self._text(part), text)], remote=self.folder.is_remote)
        counts = {f"{name}s": _tally(labels[name], results[name]) for name in ("method", "note")}
        sizes = [written[place(part)] for place in self._places()]
        write_json(self.work / f"variants-{part}.json", counts | {"sizes": sizes})

    def _text(self, part: int) -> Location:
        return self.work / f"variants-{part}.gz"

    def _places(self) -> list[Callable[[int], Location]]:
        """Of a part's objects."""
        return [*(array.chunk_location for array in self.arrays().values()), self._text]

    def finish(self, tables: dict[Table, Results], renamed: dict[str, str], attributes: dict[str, Any]) -> None:
        """Join the pieces, and write the other `tables`, whose files may be `renamed`.

        `results.zarr` gets `attributes` and the counts of methods and notes.
        """
        root, arrays, remote = self.folder / "results.zarr", self.arrays(), self.folder.is_remote
        pieces, sizes = [self._text(part) for part in range(self.n_parts)], []
        tallies = [partial(read_json, self.work / f"variants-{part}.json") for part in range(self.n_parts)]
        totals: dict[str, Counter[str]] = {"methods": Counter(), "notes": Counter()}
        for tally in together(tallies, remote=remote):
            sizes.append(tally.pop("sizes", None))
            for kind, counts in tally.items():
                totals[kind].update(counts)
        require_parts(self._places(), sizes, remote=remote)
        with recording() as written:
            write_together([array.write_metadata for array in arrays.values()], remote=remote)
            arrays["trait"] = write_chunks(root / "trait", np.array(self.traits, object), ("trait",))
            for table, values in tables.items():
                arrays |= self._write_table(table, values, self.folder / renamed.get(table.file, table.file))
        require_written(written)
        write_group(root, attributes | totals, consolidate=arrays)
        # Last, because workflow managers take this file to mean that the scan is done.
        with (self.folder / "variants.tsv.gz").writer() as file:
            file.write(bgzf(_header(variant_fields(self.traits))))
            for text in ahead((partial(read_object, piece) for piece in pieces), _PIECES_AHEAD if remote else 0):
                file.write(text)
            file.write(BGZF_END)

    def _write_table(self, table: Table, values: Results, where: Location) -> dict[str, Array]:
        found = {table.array(c): values[c.name].astype(object if c.dtype == TEXT else c.dtype) for c in table.columns}
        fields, n_rows = table.fields(self.traits), len(next(iter(found.values())))
        with where.writer() as file:
            file.write(_header(fields))
            for start in range(0, n_rows, _TEXT_ROWS):
                file.write(format_rows([field.of(found[field.array][start : start + _TEXT_ROWS]) for field in fields]))
        root, dimensions = self.folder / "results.zarr", (table.dimension, "trait")
        writes = {name: partial(write_chunks, root / name, one, dimensions[: one.ndim]) for name, one in found.items()}
        if not n_rows:
            return {}
        return dict(zip(writes, write_together(writes.values(), remote=self.folder.is_remote), strict=True))


def require_parts(places: Sequence[Callable[[int], Location]], sizes: Sequence[Any], *, remote: bool) -> None:
    """See that each part has its objects, with the `sizes` that its task recorded for each of `places`.

    A part from an earlier release has None, and was read whole when the scan resumed.
    """

    def require(kind: int) -> None:
        require_written({places[kind](part): int(own[kind]) for part, own in enumerate(sizes) if own is not None})

    together((partial(require, kind) for kind in range(len(places))), remote=remote)


def describe_variants(table: VariantTable, rows: np.ndarray) -> dict[str, Any]:
    """The columns that come from the store."""
    stored = table.arrays
    reads: dict[str, Callable[[], Any]] = {
        "chromosome": lambda: Strings.of(table.contigs).take(stored["contig"].take(rows)),
        "base_pair_location": partial(stored["position"].take, rows),
        "effect_allele": partial(Strings.read, stored["effect_allele"], rows),
        "other_allele": partial(Strings.read, stored["other_allele"], rows),
        "variant_id": partial(Strings.read, stored["id"], rows),
    }
    return dict(zip(reads, together(reads.values(), remote=stored["id"].location.is_remote), strict=True))


def write_column(array: Array, part: int, values: Any) -> None:
    if array.dtype == TEXT:
        array.write_serialised(part, values.serialised(array.chunk_rows))
    else:
        array.write_chunk(part, values)


def _tally(labels: tuple[str, ...], codes: np.ndarray) -> dict[str, int]:
    return {labels[code]: count for code, count in enumerate(np.bincount(codes).tolist()) if code and count}


def _header(fields: list[Field]) -> bytes:
    return "\t".join(field.heading for field in fields).encode() + b"\n"
