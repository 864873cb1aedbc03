"""A table of samples whose columns are interpreted when they are asked for."""

from functools import cached_property

import numpy as np
import pyarrow as pa

from bcmap_storage.errors import InputError
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.tables.cells import Cells
from bcmap_storage.tables.column import Column
from bcmap_storage.tables.covariates import Covariate, read_covariate
from bcmap_storage.tables.header import is_unnamed, unknown_column
from bcmap_storage.tables.options import TableOptions
from bcmap_storage.tables.traits import Trait, TraitKind, read_trait
from bcmap_storage.text.lines import normal, quote


class Table:
    """Made by `read_table` and `load_table`. Every array has one entry for each row."""

    def __init__(self, cells: Cells, options: TableOptions) -> None:
        self.cells = cells
        self.options = options

    def __len__(self) -> int:
        return len(self.cells.row_numbers)

    @property
    def description(self) -> str:
        """How messages name the table."""
        return self.cells.description

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of all columns, whether they were read or not."""
        return self.cells.header.names

    @property
    def value_columns(self) -> list[str]:
        """`columns` without those of the sample and family IDs."""
        header = self.cells.header
        return [name for name in header.names if name not in (header.id_column, header.family_column)]

    def covariate_columns(self) -> list[str]:
        """`value_columns` without what programs add: row numbers, columns without a heading, parents' IDs."""
        headed = not all(map(is_unnamed, self.columns))
        return [name for name in self.value_columns if not (headed and self._is_added(name))]

    def _is_added(self, name: str) -> bool:
        if name in ("X", "V1", "index") and name in self.columns[:2] and name in self.cells.text:
            cells = self.cells.text[name].to_pylist()
            return any(cells == [str(first + row) for row in range(len(cells))] for first in (0, 1))
        return is_unnamed(name) or name in ("PAT", "MAT", "SID")

    @cached_property
    def sample_id(self) -> np.ndarray:
        return self.cells.text[self.cells.header.id_column].to_numpy()

    @cached_property
    def family_id(self) -> np.ndarray | None:
        name = self.cells.header.family_column
        return None if name is None else self.cells.text[name].to_numpy()

    def trait(self, name: str, kind: TraitKind | None = None) -> Trait:
        """A column as a trait, whose kind is detected unless it is given."""
        return read_trait(self.column(name), kind)

    def covariate(self, name: str, categorical: bool = False) -> Covariate:
        """A column as a covariate. Text is always categorical."""
        return read_covariate(self.column(name), categorical)

    def fingerprint(self) -> str:
        """A digest of the cells that were read. The options that interpret them are not part of it."""
        header = self.cells.header
        columns = {name: fingerprint(text.to_pylist()) for name, text in self.cells.text.items()}
        return fingerprint(header.id_column, header.family_column, columns)

    def column(self, name: str) -> Column:
        return Column.from_cells(self.cells, name, self.text(name), self.options)

    def text(self, name: str) -> pa.ChunkedArray:
        """A column's cells as they were written."""
        count = self.columns.count(normal(name))
        if count == 0:
            raise unknown_column(self.description, name, self.columns)
        if count > 1:
            raise InputError(f"{self.description}: {count} columns are named {quote(name)}; rename all but one.")
        if normal(name) not in self.cells.text:
            raise InputError(f"{self.description}: column {quote(name)} was not among the columns that were read.")
        return self.cells.text[normal(name)]
