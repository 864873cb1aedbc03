"""Every column of the results, once. `results.zarr`, the text tables, the exports and the report follow from these."""

from typing import Any, NamedTuple

from bcmap.association.base import Column
from bcmap.association.omnibus import OMNIBUS
from bcmap.association.sets import P_VALUE_COLUMNS
from bcmap.association.variants import VARIANT_COLUMNS
from bcmap_storage.zarr_io.arrays import TEXT

_FREQUENCY, *_FOUND = VARIANT_COLUMNS
_ALLELES = Column("effect_allele", TEXT), Column("other_allele", TEXT)
_PLACE = Column("chromosome", TEXT), Column("base_pair_location", "int64")
VARIANTS = *_PLACE, *_ALLELES, _FREQUENCY, Column("variant_id", TEXT), *_FOUND
SETS = Column("set", TEXT, title="Set"), Column("n_variants", "int32"), *P_VALUE_COLUMNS, Column("note", TEXT)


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
    heading, taken = OMNIBUS.name, {field.heading for field in fields}
    while heading in taken:
        heading += "_"
    return [*fields, Field(heading, OMNIBUS.name)]


def set_fields() -> list[Field]:
    return [Field(column.name, column.name if column.name == "set" else f"set_{column.name}") for column in SETS]
