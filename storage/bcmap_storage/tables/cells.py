"""What the reader of each format returns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from bcmap_storage.tables.header import Header


@dataclass(frozen=True)
class Cells:
    """A table as text, not yet interpreted.

    Attributes
    ----------
    text
        The columns that were kept, by name. An empty cell is `""`, never null.
    row_numbers
        Where each row is in the source, from 1.
    delimiter
        None unless the source is delimited text.
    by_position
        The source had no IDs, and its rows were given those of the genotypes in order.
    comma_cells
        Those with a comma in the first lines of delimited text, in the columns that were not kept too.
    """

    description: str
    header: Header
    text: dict[str, pa.ChunkedArray]
    row_numbers: np.ndarray
    delimiter: str | None = None
    by_position: bool = False
    comma_cells: Sequence[str] = ()

    def place(self, row: int) -> str:
        return f"{'line' if self.delimiter else 'row'} {self.row_numbers[row]}"


def text_column(values: Sequence[str] | np.ndarray) -> pa.ChunkedArray:
    return pa.chunked_array([pa.array(values, pa.string())])
