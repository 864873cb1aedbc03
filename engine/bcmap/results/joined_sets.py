"""The sets and genes of several parts. Each gene comes whole from the one part that has variants of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bcmap.association.genes import significant, threshold
from bcmap.association.variants import Results
from bcmap.errors import InputError
from bcmap.results.each import TiledArray
from bcmap.results.each_sets import GENE_HITS
from bcmap.results.parts import Part, Rows
from bcmap.results.schema import GENES, MEMBERS, SETS, Table
from bcmap_storage.locations import Location
from bcmap_storage.zarr_io.arrays import Array, read_object, write_chunks


@dataclass(frozen=True)
class JoinedSets:
    """`parts` all have sets. `names` are the genes, and `rows` has those of `SETS` and of `GENES`."""

    parts: Sequence[Part]
    names: list[str]
    rows: dict[Table, Rows]

    @classmethod
    def of(cls, parts: Sequence[Part]) -> "JoinedSets":
        """A part lists the genes of other chromosomes too, without a chromosome."""
        chosen, owners = dict[str, tuple[int, int]](), dict[str, int]()
        for number, part in enumerate(parts):
            placed = part.arrays["gene_chromosome"].read() != ""
            for row, name in enumerate(part.arrays["gene"].read()):
                if placed[row] and owners.setdefault(name, number) != number:
                    raise InputError(
                        f"{parts[owners[name]].root} and {part.root} each have some of the variants of {name!r}, and "
                        "its tests cannot be put together. Divide the scans between the sets, such as by chromosome."
                    )
                if placed[row] or name not in chosen:
                    chosen[name] = number, row
        sets = dict[str, tuple[int, int] | None]()
        for number, part in enumerate(parts):
            for row, (name, gene) in enumerate(
                zip(*(part.arrays[one].read() for one in ("set", "set_gene")), strict=True)
            ):
                sets[name] = (number, row) if chosen[gene][0] == number else sets.get(name)
        pairs = {SETS: [one for one in sets.values() if one], GENES: list(chosen.values())}
        return cls(parts, list(chosen), {table: Rows(*np.array(found).T) for table, found in pairs.items()})

    @property
    def threshold(self) -> float:
        return threshold(len(self.names))

    def tables(self, n_traits: int, leave_out_below: float | None) -> dict[Table, Results]:
        """Of a joint analysis. With more genes, fewer are significant, and so have their variants listed."""
        found = {table: self._columns(table, rows) for table, rows in self.rows.items()}
        below = self.threshold if leave_out_below is None else leave_out_below
        wanted = {self.names[gene]: gene for gene in significant(found[GENES], below).tolist()}
        listed = [
            (k, part.arrays["member_gene"].read()) for k, part in enumerate(self.parts) if "member_gene" in part.arrays
        ]
        members = sorted(
            (wanted[name], k, row) for k, names in listed for row, name in enumerate(names) if name in wanted
        )
        if not members:
            return found | {MEMBERS: {column.name: column.blank(0, n_traits) for column in MEMBERS.columns}}
        return found | {MEMBERS: self._columns(MEMBERS, Rows(*np.array(members).T[1:]))}

    def _columns(self, table: Table, rows: Rows) -> Results:
        return {column.name: rows.of(self.parts, table.array(column)) for column in table.columns}

    def write_each(self, root: Location, traits: list[str], hits: Location) -> dict[str, Array]:
        """As `EachSetWriter` does, a trait at a time."""
        arrays: dict[str, Array] = {}
        for table, rows in self.rows.items():
            for name in filter(self.parts[0].arrays.__contains__, map(table.array, table.columns)):
                if not isinstance(first := self.parts[0].arrays[name], TiledArray):
                    arrays[name] = write_chunks(root / name, rows.of(self.parts, name), first.dimensions)
                    continue
                size = len(rows.row)
                arrays[name] = array = replace(first, location=root / name, shape=(size, len(traits)), chunk_rows=size)
                for a in range(len(traits)):
                    array.of_batch(a).write_chunk(0, rows.of(self.parts, name, range(a, a + 1)))
                array.write_metadata()
        hits.write(self._gene_hits(traits))
        return arrays

    def _gene_hits(self, traits: list[str]) -> bytes:
        trait, gene = ({name.encode(): k for k, name in enumerate(names)} for names in (traits, self.names))
        found = []
        for part in self.parts:
            header, *lines = read_object(part.root / part.scan["tables"][GENE_HITS]).splitlines(keepends=True)
            column = header.split(b"\t").index(b"neg_log_10_p_value")
            cells = ((line.split(b"\t"), line) for line in lines)
            found += [(trait[c[0]], gene[c[1]], line) for c, line in cells if 10 ** -float(c[column]) < self.threshold]
        return b"".join([header, *(line for *_, line in sorted(found))])
