"""Counts the times of one experiment from their origin, in the model's unit, and puts its rows in order."""

from __future__ import annotations

import contextlib
import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pcefilt.io.cells import cell_error, is_number
from pcefilt.io.clock import Clock
from pcefilt.io.dates import DAY, parse_clock_times
from pcefilt.io.names import split_unit
from pcefilt.io.stamps import Stamps, TimeOptions
from pcefilt.runtime.errors import DataError
from pcefilt.runtime.wording import option

# Columns of these names may count within a longer period, and then start again.
_CYCLES = {"month": range(1, 13), "week": range(1, 54), "day": range(1, 32), "hour": range(24), "minute": range(60)}
_TIME_OF_DAY = re.compile(r"(?i)clock|of[ _]day|stamp|uhrzeit|local|utc")


class SortedTimes(NamedTuple):
    """The sorted `times` of one experiment, the `order` of the rows that sorts them, and their `clock`."""

    times: np.ndarray
    order: np.ndarray
    clock: Clock


def sorted_times(stamps: Stamps, options: TimeOptions, given: Clock | None = None) -> SortedTimes:
    """Count times from their own origin, or from that of a `given` clock. Rows at one time keep their order."""
    values = stamps.values
    kind = values.dtype.kind  # It is "f" for numbers, "m" for durations and times of day, and "M" for dates.
    if options.overnight is None:
        _refuse_new_cycle(stamps)
    elif options.overnight and kind == "m":
        midnights = (values < values.shift()).cumsum()
        values = values + DAY * midnights

    own_clock = stamps.clock
    if kind != "f":
        own_clock = Clock.starting_at(pd.Index(values), options.unit, discrete=options.discrete)
    if options.origin is not None:
        zero = _origin(stamps, str(options.origin))
        if kind == "M":
            own_clock = replace(own_clock, origin=zero.isoformat())
        else:
            values = values - zero
    elif stamps.of_day:
        if options.overnight is None and given is None:
            _refuse_possible_durations(stamps)
        zero = values.min()
        values = values - zero
    if stamps.of_day and (zero.value or options.origin is None):
        own_clock = replace(own_clock, origin=str(zero).removeprefix("0 days "))

    clock = given or replace(own_clock, unit=options.unit or own_clock.unit)
    times = clock.to_numbers(values) if kind == "M" else clock.from_clock(own_clock, own_clock.to_numbers(values))
    order = np.argsort(times, kind="stable")
    return SortedTimes(times[order], order, replace(clock, numeric=bool(clock.unit) and (stamps.of_day or kind == "f")))


def _origin(stamps: Stamps, text: str) -> Any:
    """Read the option ``origin`` as a time of the same kind as the table's."""
    first = stamps.values.iloc[0]
    with contextlib.suppress(ValueError):
        if isinstance(first, float):
            return float(text)
        if isinstance(first, pd.Timestamp):
            date = pd.to_datetime(text, format="ISO8601")
            if not is_number(text) and (date.tz is None) == (first.tz is None):
                return date
        elif text in ("0", "0.0"):
            return pd.Timedelta(0)
        else:
            alike = stamps.values[stamps.cells == text]
            return (alike if len(alike) else parse_clock_times(pd.Series([text]), "h")).iloc[0]
    raise DataError(f"{option('origin', text)} must be a time of the same kind as {first}. Write a date in ISO 8601.")


def _refuse_new_cycle(stamps: Stamps) -> None:
    """Refuse a long step back in a count that starts again: of weeks, say, or of the hours on a clock."""
    cells = stamps.cells
    values = stamps.values
    kind = values.dtype.kind
    cycle = _CYCLES.get(split_unit(cells.name)[0])
    if kind == "f" and cycle and values.isin(cycle).all():
        is_back = values.diff() < -len(cycle) / 2
    elif stamps.of_day:
        is_back = values.diff().between(-DAY, -DAY / 4, inclusive="neither")
    elif kind == "M" and values.dt.hour.between(1, 12).all() and not re.search("(?i)[ap]m", str(cells.iloc[0])):
        is_same_day = values.dt.normalize().diff() == 0 * DAY
        is_back = is_same_day & (values.diff() < -DAY / 4)
    else:
        return
    if is_back.any():
        raise cell_error(
            cells,
            is_back,
            "is earlier than the time above it. If the count starts again there, write whole dates or add AM and PM, "
            f"or pass {option('overnight', True)} for clock times past midnight. If the rows are unsorted, sort them "
            f"or pass {option('overnight', False)}.",
        )


def _refuse_possible_durations(stamps: Stamps) -> None:
    """Refuse clock times that begin at night or a step or two after 0:00, as few records of times of day do."""
    cells = stamps.cells
    first, *later = stamps.values.drop_duplicates().nsmallest(2)
    if not first.value or _TIME_OF_DAY.search(cells.name) or re.search("[a-zA-Z+ ]", cells.iloc[0]):
        return
    if first < DAY / 4 or (later and first <= 2 * (later[0] - first)):
        raise cell_error(
            cells,
            stamps.values == first,
            f"could be the time since a start, or a time of day. Pass {option('origin', 0)} for the first. For the "
            f"second, pass the time that is to be 0, such as {option('origin', cells[stamps.values.idxmin()])}.",
        )
