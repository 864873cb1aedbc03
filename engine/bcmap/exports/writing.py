"""One pass over the results that writes several traits' tables, sorted and block-gzipped."""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from tempfile import TemporaryFile
from typing import BinaryIO

import numpy as np

from bcmap.errors import InputError, StoreError
from bcmap.exports import sorting
from bcmap.exports.source import Chunk
from bcmap.exports.tables import Format, Lines
from bcmap.results.text import BGZF_END, bgzf
from bcmap.runtime.progress import progress
from bcmap_storage.locations import Location
from bcmap_storage.locations.transfers import TASKS_PER_THREAD, ahead

_BYTES_PER_COLUMN = 9


class Table:
    """A file being written, and the account of its rows."""

    def __init__(self, file: BinaryIO, header: bytes) -> None:
        self._file = file
        self.md5 = hashlib.md5(usedforsecurity=False)
        self.n_rows, self.left_out = 0, Counter[str]()
        self.write(bgzf(header))

    def write(self, blocks: bytes) -> None:
        self._file.write(blocks)
        self.md5.update(blocks)

    def count(self, lines: Lines) -> None:
        self.n_rows += len(lines.rows)
        self.left_out += lines.left_out

    @property
    def reasons(self) -> str:
        return "; ".join(f"{count:,} {reason}" for reason, count in self.left_out.most_common())


def write_tables(
    form: Format, traits: Sequence[int], to: Location, threads: int, before_publishing: Callable[[], None]
) -> list[Table]:
    """After an error in any table, none has been replaced."""
    keys = sorting.Keys(form.source.order, form.labels)
    with ExitStack() as stack:
        tables = [Table(stack.enter_context((to / form.names[trait]).writer()), form.header) for trait in traits]
        (_write_in_order if keys.in_order else _write_sorted)(form, traits, tables, keys, threads)
        for trait, table in zip(traits, tables, strict=True):
            if not table.n_rows:
                raise InputError(f"{to / form.names[trait]} would have no rows: {table.reasons}.")
            table.write(BGZF_END)
        before_publishing()
    return tables


@contextmanager
def _chunks(form: Format, work: Callable[[Chunk], list], threads: int) -> Iterator[Iterator[list]]:
    """The results of `work` on each chunk, in order."""

    def job(index: int) -> list:
        done = work(Chunk(form.source, index))
        advance()
        return done

    jobs = (partial(job, index) for index in range(form.source.n_chunks))
    depth = threads * TASKS_PER_THREAD if form.source.results.is_remote else threads * (threads > 1)
    with progress("Exporting", form.source.n_chunks) as advance, closing(ahead(jobs, depth)) as results:
        yield results


def _write_in_order(form: Format, traits: Sequence[int], tables: list[Table], _: sorting.Keys, threads: int) -> None:
    def compressed(chunk: Chunk) -> list[Lines]:
        return [replace(lines, text=bgzf(lines.text)) for lines in form.lines(chunk, traits)]

    with _chunks(form, compressed, threads) as chunks:
        for found in chunks:
            for table, lines in zip(tables, found, strict=True):
                table.count(lines)
                table.write(lines.text)


def _write_sorted(form: Format, traits: Sequence[int], tables: list[Table], keys: sorting.Keys, threads: int) -> None:
    def keyed(chunk: Chunk) -> list[tuple[np.ndarray, Lines]]:
        of_row = keys(chunk["chromosome"], chunk["base_pair_location"])
        return [(of_row[lines.rows], lines) for lines in form.lines(chunk, traits)]

    boundaries = keys.boundaries(sorting.PART_BYTES // (_BYTES_PER_COLUMN * len(form.header.split())))
    try:
        with TemporaryFile() as spill:
            sorters = [sorting.Sorter(spill, boundaries) for _ in tables]
            with _chunks(form, keyed, threads) as chunks:
                for found in chunks:
                    for table, sorter, (line_keys, lines) in zip(tables, sorters, found, strict=True):
                        table.count(lines)
                        sorter.add(line_keys, lines.text)
            for table, sorter in zip(tables, sorters, strict=True):
                for text in sorter.texts():
                    table.write(bgzf(text))
    except OSError as error:
        cause = error.strerror or error
        raise StoreError(f"Cannot write the export, or its temporary copy for sorting (see TMPDIR): {cause}") from error
