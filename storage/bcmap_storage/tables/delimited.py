"""Delimited text, read in batches of lines so that only the wanted columns are ever held whole."""

import logging
import re
from collections.abc import Collection, Iterator
from itertools import chain, islice

import numpy as np
import pyarrow as pa
from pyarrow import csv

from bcmap_storage.errors import InputError
from bcmap_storage.locations import Location
from bcmap_storage.tables.cells import Cells
from bcmap_storage.tables.header import ROWS_SEARCHED, parse_header
from bcmap_storage.tables.layout import Layout, find_layout
from bcmap_storage.tables.options import TableOptions
from bcmap_storage.text.lines import WHITESPACE, numbered_lines, quote, split_fields

log = logging.getLogger("bcmap.storage")

_BATCH_CHARACTERS = 4 << 20
_MAX_LINES_IN_A_CELL = 100
_BLANK = re.compile(r'[\s,;|"]*')
_DELIMITER_NAMES = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", WHITESPACE: "spaces"}

Line = tuple[int, str]


def read_delimited(location: Location, options: TableOptions, columns: Collection[str] | None) -> Cells:
    description = str(location)
    lines = numbered_lines(location, options.encoding)
    lines = (line for line in lines if not _BLANK.fullmatch(line[1]))
    head = list(islice(lines, ROWS_SEARCHED))
    layout = find_layout(description, [text for _, text in head], options.id_column)
    if layout.header_index > 0:
        log.info(
            "%s: the header is on line %d; the lines above it are skipped.", location, head[layout.header_index][0]
        )
    header = parse_header(description, layout.fields, options.id_column)
    positions = header.positions(columns)
    wanted = list(positions.values())

    numbers = [np.empty(0, np.int64)]
    chunks: list[list[pa.Array]] = [[] for _ in wanted]
    for batch in _batches(_records(description, chain(head[layout.header_index + 1 :], lines), layout)):
        arrays = _parse_regular(batch, layout, wanted) or _parse_by_line(description, batch, layout, wanted)
        numbers.append(np.array([number for number, _ in batch], np.int64))
        for column, array in zip(chunks, arrays, strict=True):
            column.append(array)
    text = {name: pa.chunked_array(column, pa.string()) for name, column in zip(positions, chunks, strict=True)}
    with_commas = (line for _, line in head[layout.header_index + 1 :] if "," in line)
    first = [cell for line in with_commas for cell in split_fields(line, layout.delimiter) if "," in cell]
    return Cells(description, header, text, np.concatenate(numbers), layout.delimiter, comma_cells=first)


def _records(description: str, lines: Iterator[Line], layout: Layout) -> Iterator[Line]:
    """Lines without comments, joined where a quoted cell holds a line break."""
    width, delimiter = len(layout.fields), layout.delimiter
    for number, text in lines:
        if text.startswith("#") and (text.startswith(("# ", "##")) or len(split_fields(text, delimiter)) != width):
            log.warning("%s, line %d: skipped as a comment: %s", description, number, quote(text))
            continue
        if delimiter != WHITESPACE and '"' in text and text.count('"') % 2 and _ends_inside_quotes(text, delimiter):
            parts = [text]
            for _, more in islice(lines, _MAX_LINES_IN_A_CELL):
                parts.append(more)
                if more.count('"') % 2:
                    break
            text = "\n".join(parts)
            # A stray quote would swallow whole rows, up to the next one.
            if text.count('"') % 2 or all(part.count(delimiter) >= width - 1 for part in parts):
                raise InputError(f"{description}, line {number}: a double quote is not closed: {quote(parts[0])}.")
        yield number, text


def _ends_inside_quotes(text: str, delimiter: str) -> bool:
    return len(split_fields(text + delimiter, delimiter)) == len(split_fields(text, delimiter))


def _batches(records: Iterator[Line]) -> Iterator[list[Line]]:
    batch: list[Line] = []
    size = 0
    for record in records:
        batch.append(record)
        size += len(record[1])
        if size >= _BATCH_CHARACTERS:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _parse_regular(batch: list[Line], layout: Layout, wanted: list[int]) -> list[pa.Array] | None:
    """The fast way. None if the batch has anything that Arrow would not split as `split_fields` does."""
    delimiter = layout.delimiter
    if delimiter == WHITESPACE:
        text = "\n".join(line.strip(" \t") for _, line in batch).replace("\t", " ")
        if '"' in text:
            return None
        while "  " in text:
            text = text.replace("  ", " ")
    else:
        text = "\n".join(line for _, line in batch)
        if '"' in text and (f"{delimiter} " in text or any(line.startswith(" ") for _, line in batch)):
            return None
    data = (text + "\n").encode()
    names = [f"f{index}" for index in wanted]
    try:
        table = csv.read_csv(
            pa.BufferReader(data),
            csv.ReadOptions(autogenerate_column_names=True, block_size=len(data) + 1, use_threads=False),
            csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
            csv.ConvertOptions(include_columns=names, column_types=dict.fromkeys(names, pa.string())),
        )
    except (pa.ArrowInvalid, pa.ArrowKeyError):
        return None
    # Arrow has checked that every row is as wide as the first.
    if table.num_rows != len(batch) or len(split_fields(batch[0][1], delimiter)) != len(layout.fields):
        return None
    return [column.combine_chunks() for column in table.columns]


def _parse_by_line(description: str, batch: list[Line], layout: Layout, wanted: list[int]) -> list[pa.Array]:
    width = len(layout.fields)
    columns: list[list[str]] = [[] for _ in wanted]
    for number, line in batch:
        row = split_fields(line, layout.delimiter)
        if any(row[width:]) or any(layout.fields[len(row) :]):
            advice = "Quote values that hold the delimiter" if len(row) > width else "Write NA for missing values"
            raise InputError(
                f"{description}, line {number}: {len(row)} fields separated by {_DELIMITER_NAMES[layout.delimiter]}, "
                f"but the header has {width}: {quote(line)}. {advice}, or remove the line if it is not a sample."
            )
        for column, index in zip(columns, wanted, strict=True):
            column.append(row[index] if index < len(row) else "")
    return [pa.array(column, pa.string()) for column in columns]
