"""A column as ordered levels."""

from collections.abc import Sequence

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.tables.column import Column
from bcmap_storage.tables.numbers import check_measurements, is_numeric, parse_numbers, require_numbers
from bcmap_storage.tables.traits import Trait
from bcmap_storage.text.lines import listed, normal

MAX_LEVELS = 200


def read_ordinal(column: Column, order: Sequence[str]) -> Trait:
    """Numbers have their own order, unless `order` gives one from the lowest. With two levels the trait is binary."""
    column, numbers = parse_numbers(column)
    texts = column.texts.to_pylist()
    if order:
        rank = {_spelling(level): number for number, level in enumerate(order)}
        if len(rank) < len(order):
            raise InputError(f"--ordinal {column.name}: a level stands twice in {listed(order, 20)}.")
        ranks = np.array([rank.get(_spelling(text), np.nan) for text in texts], float)
        if (unknown := np.isnan(ranks)).any():
            advice = f"Add it in its place, or give --missing={column.text(unknown)!r} if it means missing."
            raise InputError(
                column.about(unknown, f"is not among the levels of --ordinal, {listed(order, 20)}. {advice}")
            )
    elif is_numeric(column, numbers):
        require_numbers(column, ranks := numbers)
        check_measurements(column, ranks)
    else:
        advice = f"Give the levels from lowest to highest, as in --ordinal '{column.name}=low,medium,high'."
        raise column.error(f"its values, {listed(texts[:1000])}, are words, whose order is not guessed. {advice}")
    _, firsts, levels = np.unique(ranks, return_index=True, return_inverse=True)
    if len(firsts) < 2:
        raise column.error(f"a trait must vary, but every value is {texts[0]!r}.")
    if len(firsts) > MAX_LEVELS:
        raise column.error(
            f"it has {len(firsts):,} levels, and an ordinal trait may have {MAX_LEVELS}. Try --inverse-normal."
        )
    counts, values = np.bincount(levels, column.counts), column.by_row(levels)
    coding = " < ".join(f"{texts[first]!r} ({count:,.0f})" for first, count in zip(firsts, counts, strict=True))
    coding += f", {np.isnan(values).sum():,} missing"
    if len(firsts) == 2:
        return Trait(column.name, "binary", values, coding)
    return Trait(column.name, "ordinal", values, coding, values[:, None])


def _spelling(text: str) -> str | float:
    """`Mild` and `mild` agree, as do `1` and `1.0`."""
    try:
        return number if np.isfinite(number := float(text)) else text.casefold()
    except ValueError:
        return " ".join(normal(text).casefold().split())
