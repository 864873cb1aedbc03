"""A table as a Zarr group. Cells stay text, so a stored table is interpreted as its file would be."""

from collections.abc import Collection

import numpy as np

from bcmap_storage.errors import StoreError
from bcmap_storage.locations import Location
from bcmap_storage.tables.cells import Cells, text_column
from bcmap_storage.tables.header import Header, parse_header
from bcmap_storage.tables.options import DEFAULT_OPTIONS, TableOptions
from bcmap_storage.tables.table import Table
from bcmap_storage.zarr_io.arrays import Array, group_attributes, write_array, write_group


def save_table(table: Table, location: Location) -> None:
    """Store the columns that were read, in place of any table at `location`. The options are not stored."""
    cells = table.cells
    names = [name for name in table.columns if name in cells.text or table.columns.count(name) > 1]
    (location / "zarr.json").delete()  # Until it is back, a mixture of old and new columns cannot be opened.
    for index, name in enumerate(names):
        if name in cells.text:
            write_array(location / f"column_{index}", cells.text[name].to_numpy(), ("row",))
    write_array(location / "row_number", cells.row_numbers.astype(np.int64), ("row",))
    attributes = {
        "source": cells.description,
        "columns": names,
        "id_column": cells.header.id_column,
        "family_column": cells.header.family_column,
        "delimiter": cells.delimiter,
    }
    write_group(location, attributes)


def load_table(
    location: Location, options: TableOptions = DEFAULT_OPTIONS, columns: Collection[str] | None = None
) -> Table:
    """The inverse of `save_table`. The ID column stays the same unless `options` names another of its columns."""
    attributes = group_attributes(location)
    try:
        description = f"{location} (imported from {attributes['source']})"
        header = Header(tuple(attributes["columns"]), attributes["id_column"], attributes["family_column"])
        delimiter = attributes["delimiter"]
    except (KeyError, TypeError) as error:
        raise StoreError(f"{location}/zarr.json: not the metadata of a table ({error}).") from None
    if options.id_column in header.names:
        header = parse_header(description, header.names, options.id_column)
    text = {
        name: text_column(Array.open(location / f"column_{index}").read())
        for name, index in header.positions(columns).items()
    }
    return Table(Cells(description, header, text, Array.open(location / "row_number").read(), delimiter), options)
