"""Numbers as people write them, and numbers that stand for a missing value."""

import logging
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcmap_storage.errors import InputError
from bcmap_storage.tables.column import Column

log = logging.getLogger("bcmap.storage")

_GROUP_SPACES = " '’\u00a0\u202f\u2009"
_GROUPED_BY_POINTS = r"^[+-]?[1-9]\d{0,2}(\.\d{3})+$"
# Marks that cannot be grouping thousands.
_DECIMAL_POINT, _DECIMAL_COMMA = (
    rf"^[+-]?((0|\d{{4,}}){mark}\d+|[\d.]+{mark}(\d\d?|\d{{4,}}))$" for mark in (r"\.", ",")
)
_SENTINELS = (-99, -999, -9999, -99999, 99, 999, 9999, 99999)
_SURVEY_CODES = (-1, -3, -7, -10, -121, -818)  # UK Biobank's "do not know", "prefer not to answer" and the like.


def parse_numbers(column: Column) -> tuple[Column, np.ndarray]:
    """The column without the numbers given in `--missing`, and the value of each of its texts, NaN for words."""
    values = _parse(column.texts, ".")
    if _may_have_decimal_commas(column):
        values = _choose_decimal_mark(column, values, _parse(column.texts, ","))
    codes = pa.array(column.missing_codes, pa.string())
    missing = np.isin(values, _parse(pc.replace_substring(codes, ",", "."), "."))
    return column.without(missing), values[~missing]


def is_numeric(column: Column, values: np.ndarray) -> bool:
    """Whether at least half of the rows hold numbers, not counting -9, which also occurs among words."""
    counts, words = column.counts, np.isnan(values)
    return bool(counts[~words & (values != -9)].sum() >= counts[words].sum())


def require_numbers(column: Column, values: np.ndarray, otherwise: str = "") -> None:
    wrong = ~np.isfinite(values)
    if wrong.any():
        problem = f"is not a finite number. Correct it, or give --missing={column.text(wrong)!r} if it means missing"
        raise InputError(column.about(wrong, f"{problem}{otherwise}."))


def without_minus_nine(column: Column, values: np.ndarray) -> tuple[Column, np.ndarray]:
    """For columns of categories, where -9 is PLINK's missing value."""
    missing = (values == -9) & (not column.options.keep_minus_nine)
    if missing.any():
        log.info(column.about(missing, f"is read as missing, in {column.counts[missing].sum():,} rows."))
    return column.without(missing), values[~missing]


def check_measurements(column: Column, values: np.ndarray) -> None:
    """Stop at a -9 that may be real, and warn of other numbers that look like codes for missing."""
    if (values == -9).any() and not column.options.keep_minus_nine:
        problem = (
            "is PLINK's code for a missing value, but could be a measurement. "
            "Give --missing=-9 if it means missing, or --keep-minus-nine if it is real."
        )
        raise InputError(column.about(values == -9, problem))
    negative = values < 0
    if 0 < 2 * negative.sum() < len(values) - 1 and np.isin(values[negative], _SURVEY_CODES).all():
        problem = "is used as it is, but negative values here look like codes for no answer. If so, give"
        codes = " ".join(f"--missing {column.name}={value:g}" for value in np.unique(values[negative]))
        log.warning(column.about(negative, f"{problem} {codes}."))
    suspect = np.isin(values, _SENTINELS)
    if suspect.any() and not suspect.all():
        low, high = values[~suspect].min(), values[~suspect].max()
        far = suspect & ((values < low - (high - low)) | (values > high + (high - low)))
        if far.any():
            problem = "is far from the other values and is used as it is. If it means missing, give"
            log.warning(column.about(far, f"{problem} --missing={column.text(far)}."))


def _parse(texts: pa.Array, mark: str) -> np.ndarray:
    """Values if `mark` is the decimal mark and the other of point and comma may group thousands."""
    with suppress(pa.ArrowInvalid):  # Plain numbers, which most columns are, need none of the patterns.
        if mark == "." and np.isfinite(values := np.asarray(texts.cast(pa.float64()))).all():
            return values
    texts = pc.replace_substring_regex(texts, "^[−–]", "-")
    group = f"[{',' if mark == '.' else '.'}{_GROUP_SPACES}]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)"
    valid = pc.match_substring_regex(texts, rf"^[+-]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?$")
    plain = pc.replace_substring(pc.replace_substring_regex(pc.if_else(valid, texts, "nan"), group, ""), mark, ".")
    return np.asarray(plain.cast(pa.float64()))


def _may_have_decimal_commas(column: Column) -> bool:
    if column.cells.delimiter == ";" or (column.cells.delimiter and column.options.decimal == ","):
        return True
    if _any_match(column.texts, ","):
        return True
    if not column.cells.delimiter or not _any_match(column.texts, _GROUPED_BY_POINTS):
        return False
    others = [pa.array(column.cells.comma_cells, pa.string()), *(text[:1000] for text in column.cells.text.values())]
    return not _any_match(column.texts, _DECIMAL_POINT) and any(_any_match(text, _DECIMAL_COMMA) for text in others)


def _any_match(texts: pa.Array | pa.ChunkedArray, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(texts, pattern)).as_py())


def _choose_decimal_mark(column: Column, with_point: np.ndarray, with_comma: np.ndarray) -> np.ndarray:
    """One mark holds for a whole column, so a single value such as 0,5 settles 1,234."""
    only_point = ~np.isnan(with_point) & np.isnan(with_comma)
    only_comma = np.isnan(with_point) & ~np.isnan(with_comma)
    if only_point.any() and only_comma.any():
        problem = f"has a decimal comma, but {column.text(only_point)!r} in the same column has a decimal point."
        raise InputError(column.about(only_comma, f"{problem} Use one of them throughout."))
    if only_point.any() or only_comma.any():
        return with_point if only_point.any() else with_comma
    differ = ~np.isnan(with_point) & (with_point != with_comma)
    if differ.any() and column.options.decimal is None:
        first = differ.argmax()
        problem = f"is {with_point[first]:g} with --decimal . but {with_comma[first]:g} with --decimal , so give one."
        raise InputError(column.about(differ, problem))
    return with_comma if column.options.decimal == "," else with_point
