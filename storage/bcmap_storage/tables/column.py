"""One column as its distinct values, with the missing ones taken out."""

from dataclasses import dataclass, replace
from string import ascii_lowercase

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcmap_storage.errors import InputError
from bcmap_storage.tables.cells import Cells
from bcmap_storage.tables.options import TableOptions, values_for
from bcmap_storage.text.lines import quote

_MISSING = ("", ".", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "#null!", "\\n")
_MISSING_WITH_REASON = tuple(f".{letter}" for letter in ascii_lowercase + "_")  # Stata and SAS.


def missing_texts(texts: pa.Array | pa.ChunkedArray, name: str, options: TableOptions) -> np.ndarray:
    """Which texts of the column `name` spell a missing value."""
    codes = (*options.missing, *values_for(name, options.missing))
    missing = pa.array([*_MISSING, *_MISSING_WITH_REASON, *(code.strip().lower() for code in codes)])
    return np.asarray(pc.is_in(pc.utf8_lower(texts), missing))


@dataclass(frozen=True)
class Column:
    """`texts` holds the distinct values in order of appearance. `codes` gives each row's, or -1 if it is missing."""

    cells: Cells
    name: str
    options: TableOptions
    texts: pa.Array
    codes: np.ndarray

    @classmethod
    def from_cells(cls, cells: Cells, name: str, text: pa.ChunkedArray, options: TableOptions) -> "Column":
        encoded = text.combine_chunks().dictionary_encode()
        column = cls(cells, name, options, encoded.dictionary, encoded.indices.to_numpy())
        return column.without(missing_texts(column.texts, name, options))

    @property
    def missing_codes(self) -> list[str]:
        return [*self.options.missing, *values_for(self.name, self.options.missing)]

    @property
    def counts(self) -> np.ndarray:
        """How many rows have each text."""
        return np.bincount(self.codes + 1, minlength=len(self.texts) + 1)[1:]

    def without(self, missing: np.ndarray) -> "Column":
        """The column with the marked texts made missing."""
        if missing.all():
            raise self.error("every value is missing.")
        renumbered = np.append(np.where(missing, -1, np.cumsum(~missing) - 1), -1)
        return replace(self, texts=self.texts.filter(~missing), codes=renumbered[self.codes])

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """From a value for each text to a float for each row."""
        return np.append(values.astype(np.float64), np.nan)[self.codes]

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.cells.description}, column {quote(self.name)}: {problem}")

    def text(self, marked: np.ndarray) -> str:
        """The first marked text."""
        return self.texts[int(marked.argmax())].as_py()

    def about(self, marked: np.ndarray, problem: str) -> str:
        """A message that starts with the place and the value of the first marked text."""
        return self.about_row(int((self.codes == marked.argmax()).argmax()), problem)

    def about_row(self, row: int, problem: str) -> str:
        place, text = self.cells.place(row), self.texts[self.codes[row]].as_py()
        return f"{self.cells.description}, {place}, column {quote(self.name)}: {quote(text)} {problem}"
