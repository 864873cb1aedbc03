"""Dates as people write them, as days since 1970."""

from collections.abc import Sequence
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcmap_storage.errors import InputError
from bcmap_storage.tables.column import Column

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_NAMES = {name[:length]: str(number) for number, name in enumerate(_MONTHS, 1) for length in (3, 9)} | {"sept": "9"}
_TIME = r"(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?"
_CLOCK = rf"(?:[t :,]+{_TIME}(?:z| utc|\+00:?00)?)?$"
_DAY, _MONTH, _YEAR = r"(?P<day>\d{1,2})", r"(?P<month>\d{1,2}|[a-z]{3,9})", r"(?P<year>\d{4})"
_NAMED = r"(?P<month>[a-z]{3,9})"
_CERTAIN = (
    rf"^{_YEAR}[-/. ]{_MONTH}[-/. ]{_DAY}",
    r"^(?P<year>(?:18|19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)",
    rf"^{_DAY}(?:st|nd|rd|th)?[-/. ]*{_NAMED}[-/., ]*{_YEAR}",
    rf"^{_NAMED}[-/. ]+{_DAY}(?:st|nd|rd|th)?[-/, ]+{_YEAR}",
    rf"^{_DAY}\. ?{_MONTH}\. ?{_YEAR}",
)
_ORDERS = {"day": rf"^{_DAY}[-/]{_MONTH}[-/]{_YEAR}", "month": rf"^{_MONTH}[-/]{_DAY}[-/]{_YEAR}"}
_EPOCH = date(1970, 1, 1).toordinal()


def looks_like_dates(column: Column) -> bool:
    """Whether most rows do. Numbers such as 20200131 count only if all of them could be dates."""
    if pc.all(pc.match_substring_regex(column.texts, r"^\d{8}$")).as_py():
        return not np.isnan(_days(column.texts, _CERTAIN)).any()
    shaped = r"^\d{1,4}[-/.] ?\d{1,2}[-/.] ?\d|(?:^|[^a-z])(?:" + "|".join(name[:3] for name in _MONTHS) + r").*\d"
    return (
        2 * column.counts[np.asarray(pc.match_substring_regex(column.texts, shaped, ignore_case=True))].sum()
        > column.counts.sum()
    )


def read_dates(columns: Sequence[Column]) -> list[np.ndarray]:
    """The days of each column's texts. One order of day and month holds for all, so a single 31/01/2020 settles it."""
    readings = {first: [_days(one.texts, (*_CERTAIN, order)) for one in columns] for first, order in _ORDERS.items()}
    best = min(
        readings.values(),
        key=lambda days: sum(one.counts[np.isnan(x)].sum() for one, x in zip(columns, days, strict=True)),
    )
    for column, days in zip(columns, best, strict=True):
        if (wrong := np.isnan(days)).any():
            problem = "is not a date like the others. Write it as YYYY-MM-DD, with all four digits of the year"
            raise InputError(
                column.about(wrong, f"{problem}, or give --missing={column.text(wrong)!r} if it means missing.")
            )
    if not any(np.isnan(days).any() for reading in readings.values() for days in reading):
        for column, one, other in zip(columns, *readings.values(), strict=True):
            if (one != other).any():
                raise InputError(
                    column.about(one != other, "could have the day or the month first. Write dates as YYYY-MM-DD.")
                )
    return best


def _days(texts: pa.Array, patterns: Sequence[str]) -> np.ndarray:
    days, texts = np.full(len(texts), np.nan), pc.utf8_lower(texts)
    for pattern in patterns:
        found = pc.extract_regex(texts, pattern + _CLOCK)
        rows = np.flatnonzero(np.asarray(found.is_valid()) & np.isnan(days))
        days[rows] = [_day(**parts) for parts in found.take(rows).to_pylist()]
    return days


def _day(year: str, month: str, day: str, hour: str, minute: str, second: str, half: str) -> float:
    hours = int(hour or 0) % 12 + 12 * (half == "pm") if half else int(hour or 0)
    try:
        whole = date(int(year), int(_NAMES.get(month, month)), int(day)).toordinal() - _EPOCH
    except ValueError:
        return np.nan
    return whole + (hours + int(minute or 0) / 60 + float(second or 0) / 3600) / 24 if hours < 24 else np.nan
