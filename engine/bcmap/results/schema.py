"""Every column of the results, once. `results.zarr`, the text tables, the exports and the report follow from these."""

from collections.abc import Container, Sequence
from typing import Any, NamedTuple

from bcmap.association.base import Column
from bcmap.association.genes import GENE_COLUMNS, MEMBER_COLUMNS
from bcmap.association.omnibus import OMNIBUS
from bcmap.association.sets.jasper import JasperSetTest
from bcmap.association.sets.scan import SET_COLUMNS
from bcmap.association.sets.trait_kernels import KernelTest
from bcmap.association.variants import VARIANT_COLUMNS
from bcmap_storage.zarr_io.arrays import TEXT

_FREQUENCY, *_FOUND = VARIANT_COLUMNS
_ALLELES = Column("effect_allele", TEXT), Column("other_allele", TEXT)
_PLACE = Column("chromosome", TEXT), Column("base_pair_location", "int64")
VARIANT_LABELS = *_PLACE, *_ALLELES, Column("variant_id", TEXT)
VARIANTS = *_PLACE, *_ALLELES, _FREQUENCY, Column("variant_id", TEXT), *_FOUND
P_VALUE_COLUMNS = *KernelTest.columns, *JasperSetTest.columns


class Field(NamedTuple):
    """A column of a table, the array of `results.zarr` that it shows, and its trait's number if it has one."""

    heading: str
    array: str
    trait: int | None = None

    def of(self, values: Any) -> Any:
        """This field's part of its array's `values`."""
        return values if self.trait is None else values[:, self.trait]


def variant_fields(traits: list[str]) -> list[Field]:
    """Each trait's columns stand together, where the first of them is declared.

    The omnibus is last. A trait named `omnibus` keeps its heading, and the omnibus test's then gains underscores.
    """
    shown = [column for column in VARIANTS if column.shown and column != OMNIBUS]
    fields, first = [Field(c.name, c.name) for c in shown if not c.prefix], [bool(c.prefix) for c in shown].index(True)
    fields[first:first] = [
        Field(f"{c.prefix}_{name}", c.name, a) for a, name in enumerate(traits) for c in shown if c.prefix
    ]
    return [*fields, Field(_unused(OMNIBUS.name, {field.heading for field in fields}), OMNIBUS.name)]


class Table(NamedTuple):
    """A text `file`, and the arrays of `results.zarr` over `dimension`, which comes before each column's name."""

    file: str
    dimension: str
    columns: tuple[Column, ...]

    def array(self, column: Column) -> str:
        return column.name if column.name == self.dimension else f"{self.dimension}_{column.name}"

    def fields(self, traits: Sequence[str]) -> list[Field]:
        """Each trait's columns stand together, after the others. One whose heading is taken gains underscores."""
        shown = [column for column in self.columns if column.shown]
        fields = {c.name: Field(c.name, self.array(c)) for c in shown if not c.prefix}
        for a, name in enumerate(traits):
            for column in (c for c in shown if c.prefix):
                heading = _unused(f"{column.prefix}_{name}", fields)
                fields[heading] = Field(heading, self.array(column), a)
        return list(fields.values())


def _unused(heading: str, taken: Container[str]) -> str:
    while heading in taken:
        heading += "_"
    return heading


def _texts(*names: str) -> list[Column]:
    return [Column(name, TEXT) for name in names]


_COUNT, _NOTE, *_DETAILS = (column for column in SET_COLUMNS if column not in P_VALUE_COLUMNS)
_RELEASED = Column("set", TEXT, title="Set"), _COUNT, *P_VALUE_COLUMNS, _NOTE
_BEST = _texts("best_mask", "best_maf_cutoff", "best_test", "best_trait")
SETS = Table("sets.tsv", "set", (*_RELEASED, *_texts("gene", "mask", "maf_cutoff"), *_PLACE, *_DETAILS))
GENES = Table("genes.tsv", "gene", (*_texts("gene"), *_PLACE, *GENE_COLUMNS, *_BEST, _NOTE))
MEMBERS = Table(
    "gene_variants.tsv",
    "member",
    (*_texts("gene"), *_PLACE, *_ALLELES, *_texts("variant_id", "masks"), *MEMBER_COLUMNS),
)
