"""Columns of times and events as one trait."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.tables.column import Column
from bcmap_storage.tables.dates import looks_like_dates, read_dates
from bcmap_storage.tables.layers import Layer
from bcmap_storage.tables.numbers import check_measurements, parse_numbers, require_numbers
from bcmap_storage.tables.traits import Trait, read_events

log = logging.getLogger("bcmap.storage")

_BEFORE_ALL = -1e300


@dataclass(frozen=True)
class FollowUp:
    """The names of the columns. Times count from the `origin`, such as the date of birth."""

    time: str
    event: str
    entry: str = ""
    origin: str = ""


@dataclass(frozen=True)
class _Cells:
    """A column in the order of the samples: `rows` gives each one's, or -1."""

    column: Column
    rows: np.ndarray

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From a value for each text."""
        return np.where(self.rows >= 0, self.column.by_row(values)[self.rows], np.nan)

    def about(self, marked: np.ndarray, problem: str) -> str:
        """Of the marked samples, the one in the first row."""
        return self.column.about_row(int(self.rows[marked].min()), problem)

    def text(self, sample: int) -> str:
        return self.column.texts[self.column.codes[self.rows[sample]]].as_py()


def read_survival(name: str, names: FollowUp, layer_of: Callable[[str], Layer], strata: np.ndarray | float) -> Trait:
    """In the order of the samples. The response has the exit, the event, the entry and the stratum."""
    layers = {role: layer_of(column) for role, column in vars(names).items() if column}
    cells = {role: _Cells(table.column(getattr(names, role)), rows) for role, (table, rows) in layers.items()}
    events = cells.pop("event")
    event = np.where(events.rows >= 0, read_events(events.column)[events.rows], np.nan)
    times, scale = _times(cells)
    exits, entries = (
        times.get(role, _BEFORE_ALL) - times.get("origin", np.zeros(len(event))) for role in ("time", "entry")
    )
    for role, other, problem in (
        ("entry", "time", "after"),
        ("time", "origin", "before"),
        ("entry", "origin", "before"),
    ):
        if {role, other} <= times.keys() and (
            wrong := (times[role] - times[other]) * (1 if problem == "after" else -1) > 0
        ).any():
            first = np.flatnonzero(wrong)[cells[role].rows[wrong].argmin()]
            told = f"is {problem} the {'exit' if other == 'time' else other}, {cells[other].text(first)!r} in column"
            raise InputError(
                cells[role].about(wrong, f"{told} {getattr(names, other)!r}. {wrong.sum():,} rows are like this.")
            )
    response = np.column_stack(np.broadcast_arrays(exits, event, entries, strata))
    if (unwatched := exits == entries).any():
        message = f"is also the exit, so there is no time at risk. {unwatched.sum():,} such people leave {name}."
        log.warning("%s", cells["entry"].about(unwatched, message))
    if (lost := (event == 1) & np.isnan(exits + entries)).any():
        log.warning(
            "%s",
            events.about(lost, f"is an event without its times. {lost.sum():,} such people are left out of {name}."),
        )
    if (event[~np.isnan(exits)] == 1).all() and (lost := (event == 0) & np.isnan(exits)).any():
        raise InputError(
            events.about(
                lost, f"has no {names.time!r}, nor has any other censored row. Give the end of follow-up there."
            )
        )
    response[unwatched | np.isnan(response).any(axis=1)] = np.nan
    if not (count := np.count_nonzero(response[:, 1] == 1)):
        raise events.column.error(f"no genotyped person with times has an event, so {name!r} cannot be analysed.")
    missing = np.isnan(response[:, 1]).sum()
    coding = f"{count:,} events, {len(response) - count - missing:,} censored, {missing:,} missing"
    return Trait(name, "survival", response[:, 0], f"{coding}, {scale}", response)


def _times(cells: dict[str, _Cells]) -> tuple[dict[str, np.ndarray], str]:
    """With a phrase for the time scale."""
    dated = [looks_like_dates(one.column) for one in cells.values()]
    if all(dated):
        days = read_dates([one.column for one in cells.values()])
        if "origin" not in cells:
            log.warning(
                "%s: column %r has dates, so people are compared at the same calendar date. For age, or the time since "
                "a start, name the date to count from, as in --survival NAME=TIME:EVENT:ENTRY:ORIGIN.",
                *(cells["time"].column.cells.description, cells["time"].column.name),
            )
        scale = f"in days since {cells['origin'].column.name}" if "origin" in cells else "in calendar time"
        return {role: one.spread(x) for (role, one), x in zip(cells.items(), days, strict=True)}, scale
    if any(dated):
        dates, numbers = (list(cells.values())[dated.index(kind)].column for kind in (True, False))
        raise dates.error(f"it has dates, and column {numbers.name!r} does not. Give all of a trait's times alike.")
    times = {}
    for role, one in cells.items():
        column, values = parse_numbers(one.column)
        require_numbers(column, values)
        if (negative := values < 0).any():
            advice = f"Correct it, or give --missing={column.text(negative)} if it means missing."
            raise InputError(column.about(negative, f"is a negative time. {advice}"))
        check_measurements(column, values)
        times[role] = _Cells(column, one.rows).spread(values)
    return times, "with delayed entry" if "entry" in cells else "all at risk from the start"
