"""A column as a numeric or categorical covariate."""

import logging
import unicodedata
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from bcmap_storage.errors import InputError
from bcmap_storage.tables.column import Column
from bcmap_storage.tables.numbers import (
    check_measurements,
    is_numeric,
    parse_numbers,
    require_numbers,
    without_minus_nine,
)
from bcmap_storage.text.lines import normal

log = logging.getLogger("bcmap.storage")

_QUANTITY = (
    r"^(?:[-+(]?[$€£']-?\d[\d.,]*\)?"  # $12, '12
    r"|[-+]?\d[\d.,]* ?[%$€£]"  # 12%
    r"|[-+]?\d[\d.,]*[ \x{a0}]\pL[\pL/^\d]*"  # 12 kg
    r"|[-+]?\d+[.,]\d+\pL+"  # 1.2kg
    r"|\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}.*)$"  # A date.
)


@dataclass(frozen=True)
class Covariate:
    """`values` is float64 with NaN for missing. If there are `levels`, which are sorted, it holds their indices."""

    name: str
    values: np.ndarray
    levels: tuple[str, ...] | None = None


def read_covariate(column: Column, categorical: bool) -> Covariate:
    if categorical:
        return _categories(column)
    column, values = parse_numbers(column)
    as_categories = f"--categorical {column.name}"
    if is_numeric(column, values):
        require_numbers(column, values, f", or {as_categories} if the values are categories")
        if np.isin(values, (-9, 0, 1, 2)).all():
            column, values = without_minus_nine(column, values)
        check_measurements(column, values)
        return Covariate(column.name, column.by_row(values))

    quantities = np.asarray(pc.match_substring_regex(column.texts, _QUANTITY))
    if 2 * column.counts[quantities | ~np.isnan(values)].sum() > column.counts.sum() and quantities.any():
        problem = f"looks like a date or a number with a unit. Write plain numbers, or give {as_categories}."
        raise InputError(column.about(quantities, problem))
    if len(np.unique(values[~np.isnan(values)])) > max(np.isnan(values).sum(), 10):  # Measurements, mostly absent.
        require_numbers(column, values, f", or {as_categories} if the values are categories")
    spellings: dict[str, str] = {}
    for index, text in enumerate(map(normal, column.texts.to_pylist())):
        loose = " ".join(unicodedata.normalize("NFKC", text).casefold().rstrip(".,;").split())
        if (other := spellings.setdefault(loose, text)) != text:
            problem = (
                f"differs from {other!r} only in capitals, spacing or a final stop. Spell them alike, or give "
                f"{as_categories} if they differ."
            )
            raise InputError(column.about(np.arange(len(values)) == index, problem))
    return _categories(column)


def _categories(column: Column) -> Covariate:
    column, values = without_minus_nine(*parse_numbers(column))
    texts = [normal(text) for text in column.texts.to_pylist()]
    keys = np.array(texts, object) if np.isnan(values).any() else values
    _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
    respelled = np.array([text != texts[first[code]] for text, code in zip(texts, codes, strict=True)])
    if respelled.any():
        level = texts[first[codes[respelled.argmax()]]]
        log.warning(column.about(respelled, f"is the same number as {level!r}, so they are one category."))
    return Covariate(column.name, column.by_row(codes), tuple(texts[index] for index in first))
