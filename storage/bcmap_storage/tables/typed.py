"""Sources whose columns have types: Parquet files and pandas DataFrames."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcmap_storage.errors import InputError
from bcmap_storage.locations import Location
from bcmap_storage.tables.cells import Cells, text_column
from bcmap_storage.tables.header import parse_header


def read_parquet(location: Location, id_column: str | None, columns: Collection[str] | None) -> Cells:
    from pyarrow import parquet  # Slow to import.

    try:
        with location.open() as file:
            source = parquet.ParquetFile(file)
            fields = source.schema_arrow.names
            header = parse_header(str(location), fields, id_column)
            positions = header.positions(columns)
            table = source.read([fields[index] for index in positions.values()], use_threads=False)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{location}: not a readable Parquet file; it is damaged or cut short ({error}).") from None
    text = {name: _as_text(table[fields[index]]) for name, index in positions.items()}
    return Cells(str(location), header, text, np.arange(1, table.num_rows + 1))


def frame_cells(description: str, frame: Any, id_column: str | None, columns: Collection[str] | None) -> Cells:
    """A DataFrame that has its IDs in a column."""
    header = parse_header(description, [str(name) for name in frame.columns], id_column)
    text = {name: _series_as_text(frame.iloc[:, index]) for name, index in header.positions(columns).items()}
    return Cells(description, header, text, np.arange(1, len(frame) + 1))


def _series_as_text(series: Any) -> pa.ChunkedArray:
    try:
        values = pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # Mixed types.
        return text_column(["" if absent else str(value) for value, absent in zip(series, series.isna(), strict=True)])
    return _as_text(values if isinstance(values, pa.ChunkedArray) else pa.chunked_array([values]))


def _as_text(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """Floats get the shortest text that gives them back exactly."""
    if pa.types.is_dictionary(values.type):
        values = values.cast(values.type.value_type)
    if pa.types.is_floating(values.type):
        values = values.cast(pa.float64())
        values = pc.if_else(pc.is_nan(values), None, values)
        if pc.all(pc.and_(pc.equal(pc.floor(values), values), pc.less(pc.abs(values), 2.0**53))).as_py():
            values = values.cast(pa.int64())  # IDs that became floats must not gain an exponent.
    try:
        return pc.fill_null(values.cast(pa.string()), "")
    except pa.ArrowException:  # Lists and the like.
        return text_column(["" if value is None else str(value) for value in values.to_pylist()])
