"""A column as a binary or quantitative trait."""

import logging
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.tables.column import Column
from bcmap_storage.tables.numbers import (
    check_measurements,
    is_numeric,
    parse_numbers,
    require_numbers,
    without_minus_nine,
)
from bcmap_storage.tables.options import values_for
from bcmap_storage.text.lines import listed

log = logging.getLogger("bcmap.storage")

TraitKind = Literal["binary", "quantitative"]

_CASE_WORDS = {"case", "cases", "yes", "y", "true", "t", "affected", "positive", "pos", "present"}
_CONTROL_WORDS = {"control", "controls", "ctrl", "no", "n", "false", "f", "unaffected", "negative", "neg", "absent"}
_EVENT_WORDS, _CENSORED_WORDS = {"event", "dead", "died", "death", "deceased"}, {"censored", "censor", "alive"}


@dataclass(frozen=True)
class Trait:
    """`values` is float64 with NaN for missing; a case is 1 and a control 0. `coding` is a phrase for the log.

    Survival and ordinal traits have a `response`, with a row for each of `values`.
    """

    name: str
    kind: TraitKind | Literal["survival", "ordinal"]
    values: np.ndarray
    coding: str
    response: np.ndarray | None = None


def read_trait(column: Column, kind: TraitKind | None) -> Trait:
    if kind not in (None, "binary", "quantitative"):
        raise ValueError(f"kind must be 'binary', 'quantitative' or None, not {kind!r}")
    column, values = parse_numbers(column)
    if kind == "quantitative":
        return _quantitative(column, values)
    numeric = is_numeric(column, values)
    declared = kind == "binary" or bool(values_for(column.name, column.options.case_values))
    if numeric:
        require_numbers(column, values)
        if not declared and not _looks_binary(column, values):
            return _quantitative(column, values)
    column, values = without_minus_nine(column, values)
    if (cases := _named_cases(column, values)) is not None:
        return _binary(column, values, cases)
    return _coded_in_numbers(column, values, declared) if numeric else _coded_in_words(column, values)


def read_events(column: Column) -> np.ndarray:
    """1 for an event and 0 for a censored time. Unlike a binary trait's, the values may all be alike."""
    column, values = without_minus_nine(*parse_numbers(column))
    labels, cases = _labels(column, values), _named_cases(column, values)
    if cases is None:
        if len(set(labels)) > 2 and set(labels) <= {"0", "1", "2"}:
            advice = f"Name the event with --case-value {column.name}=VALUE; the other values are then censored."
            raise InputError(column.about(values == 2, f"stands beside 0 and 1. {advice}"))
        censored, event = ("1", "2") if set(labels) == {"1", "2"} else ("0", "1")
        cases = np.isin(labels, [event, *_CASE_WORDS, *_EVENT_WORDS])
        if (stray := ~cases & ~np.isin(labels, [censored, *_CONTROL_WORDS, *_CENSORED_WORDS])).any():
            advice = f"Name the event with --case-value {column.name}=VALUE, or give --missing={column.text(stray)!r}."
            raise InputError(column.about(stray, f"is neither an event nor a censored time. {advice}"))
    log.info("Column %r: an event is %s.", column.name, listed(sorted(set(labels[cases]))) or "in no row")
    return column.by_row(cases)


def _quantitative(column: Column, values: np.ndarray) -> Trait:
    require_numbers(column, values)
    check_measurements(column, values)
    by_row = column.by_row(values)
    coding = f"{column.counts.sum():,} values from {values.min():g} to {values.max():g}, {_missing(column)}"
    return Trait(column.name, "quantitative", by_row, coding)


def _looks_binary(column: Column, values: np.ndarray) -> bool:
    """Whether there are at most two values, or 0, 1 and 2 with only the likes of -1, 9 and 99 beside them."""
    distinct = np.unique(values if column.options.keep_minus_nine else values[values != -9])
    if len(distinct) <= 2:
        return True
    others = distinct[~np.isin(distinct, (0, 1, 2))]
    if len(others) > 2 or len(distinct) - len(others) < 2:
        return False
    return bool(np.all((others == np.round(others)) & ((others < 0) | (others >= 7))))


def _named_cases(column: Column, values: np.ndarray) -> np.ndarray | None:
    """The texts that `--case-value` marks, or None if it says nothing about this trait."""
    own = values_for(column.name, column.options.case_values)
    labels = _labels(column, values)
    cases = np.zeros(len(labels), bool)
    for entry in own or column.options.case_values:
        try:
            marked = values == float(entry)
        except ValueError:
            marked = labels == entry.strip().casefold()
        if own and not marked.any():
            found = listed(column.texts.to_pylist())
            raise column.error(f"no row has the value {entry!r} of --case-value; the values are {found}.")
        cases |= marked
    controls = sorted(set(labels[~cases]))
    if not cases.any() or (len(controls) > 1 and not own):
        return None
    if len(controls) > 1:
        message = "%s: %s all count as controls of %s; name any that mean missing with --missing."
        log.warning(message, column.cells.description, listed(controls), column.name)
    return cases


def _coded_in_numbers(column: Column, values: np.ndarray, declared: bool) -> Trait:
    name, distinct = column.name, set(values.tolist())
    if distinct == {0, 1, 2}:
        if not declared:
            raise column.error(
                f"the values 0, 1 and 2 can be read in two ways. Give --binary {name} for PLINK's coding "
                f"(0 missing, 1 control, 2 case), or --quantitative {name} for a count or a grade."
            )
        log.warning(column.about(values == 0, "is read as missing, as in PLINK's coding (1 control, 2 case)."))
        column, values = column.without(values == 0), values[values != 0]
    elif len(distinct) > 2:
        usual = (1, 2) if 0 not in distinct and 2 in distinct else (0, 1)
        stray = ~np.isin(values, (0, 1, 2) if distinct >= {0, 1, 2} else usual)
        problem = (
            f"is neither a case nor a control in a column coded {usual[0]}/{usual[1]}. Give --missing "
            f"{name}={column.text(stray)} if it means missing, --case-value {name}=VALUE for each value that marks a "
            f"case, or --quantitative {name} if the trait is not binary."
        )
        raise InputError(column.about(stray, problem))
    elif len(distinct) == 2 and distinct not in ({0, 1}, {1, 2}):
        raise column.error(
            f"its two values, {values.min():g} and {values.max():g}, are not a usual coding of controls and cases. "
            f"Name the case with --case-value {name}=VALUE, or give --quantitative {name}."
        )
    return _binary(column, values, values == values.max())


def _coded_in_words(column: Column, values: np.ndarray) -> Trait:
    labels = _labels(column, values)
    cases, controls = np.isin(labels, list(_CASE_WORDS)), np.isin(labels, list(_CONTROL_WORDS))
    if (cases | controls).all() or len(set(labels)) == 1:
        return _binary(column, values, cases)
    choose = f"--case-value {column.name}=VALUE"
    if cases.any() and controls.any():
        stray = ~(cases | controls)
        problem = f"is neither a case nor a control. Give --missing={column.text(stray)!r} if it means missing"
        raise InputError(column.about(stray, f"{problem}, or name the cases with {choose}."))
    raise column.error(
        f"its values, {listed(column.texts[:1000].to_pylist())}, are neither numbers nor usual words for cases and "
        f"controls. Write plain numbers, or name the cases with {choose}."
    )


def _binary(column: Column, values: np.ndarray, cases: np.ndarray) -> Trait:
    labels, counts = _labels(column, values), column.counts
    if cases.all() or not cases.any():
        raise column.error(f"a trait must vary, but every value is in one class: {listed(sorted(set(labels)))}.")
    groups = [
        f"{counts[marked].sum():,} {word} ({listed(sorted(set(labels[marked])))})"
        for word, marked in (("cases", cases), ("controls", ~cases))
    ]
    return Trait(column.name, "binary", column.by_row(cases), ", ".join([*groups, _missing(column)]))


def _labels(column: Column, values: np.ndarray) -> np.ndarray:
    """One spelling for each text: `Yes` and `yes` agree, as do `1` and `1.0`."""
    pairs = zip(column.texts.to_pylist(), values.tolist(), strict=True)
    return np.array([text.casefold() if np.isnan(value) else f"{value:.15g}" for text, value in pairs], object)


def _missing(column: Column) -> str:
    return f"{np.count_nonzero(column.codes < 0):,} missing"
