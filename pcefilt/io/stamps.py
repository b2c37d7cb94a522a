"""Reads the time of each row as a number, a date, a duration or a time of day."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pcefilt.io import dates
from pcefilt.io.cells import CLOCK, DURATION, cell_error, holds_dates, holds_labels, is_text
from pcefilt.io.clock import Clock, as_time_index
from pcefilt.io.table import UNNAMED_INDEX, Table
from pcefilt.io.units import find_unit
from pcefilt.runtime.errors import DataError
from pcefilt.runtime.wording import option

_ZONE = re.compile(r"(?i)tz(_cd)?|time[ _]?zone")
_INFINITE_TIME_REMEDY = "For a reading at rest, give a finite time by which the model has come to rest."
_ELAPSED = re.compile(
    r"(?i)elapsed|duration|since|after|\brel(ative|\b|_)|(run|up|test)[ _]?time|stopwatch|timer|dauer|laufzeit"
)


@dataclass(frozen=True)
class TimeOptions:
    """The options of `read_data` that concern the time, and whether the model is `discrete`."""

    unit: str | None = None
    dayfirst: bool | None = None
    date_format: str | None = None
    overnight: bool | None = None
    origin: Any = None
    discrete: bool = False


class Stamps(NamedTuple):
    """The times of a table, as the `cells` that spell them and as `values`: floats, dates or durations.

    Floats are on the axis of the `clock`. If the times are those `of_day`, the values are durations since midnight.
    """

    cells: pd.Series
    values: pd.Series
    clock: Clock = Clock()
    of_day: bool = False


def read_stamps(table: Table, names: list[str], options: TimeOptions) -> Stamps:
    """Read the time that the columns `names` spell together, in one spelling for the whole table."""
    column = _joined(table, names)
    stated = table.attrs.get("time_unit") or table.time_unit(names[-1])
    date_format = options.date_format
    if date_format in dates.EPOCHS or not (date_format or len(names) > 1 or holds_dates(column)):
        return _from_numbers(table, column, stated, options)
    if column.dtype.kind not in "if" and not is_text(column):
        return Stamps(column, pd.Series(as_time_index(column), column.index))
    column = column.astype(str)
    if date_format:
        values = dates.formatted_dates(column, date_format)
        if re.search("%[dmyYbBjcxsFDGUW]", date_format):
            return Stamps(column, values)
        values -= values.dt.normalize()
    elif re.fullmatch(r"\d{1,4} \d+:\S+( \w+)?", column.iloc[0]):  # the number of a day, and a clock time
        days = pd.to_timedelta(table.numbers(table.cells[names[0]], _INFINITE_TIME_REMEDY), unit="D")
        return Stamps(column, days + dates.parse_clock_times(table.cells[names[-1]], "h"), of_day=True)
    elif column.str.fullmatch(DURATION).any():
        return Stamps(
            column, dates.require_parsed(column, pd.to_timedelta(column, errors="coerce"), "is not a duration.")
        )
    elif CLOCK.fullmatch(column.iloc[0]):
        values = dates.parse_clock_times(column, stated, seconds_wanted=options.unit in ("s", "ms", "us", "ns"))
    else:
        is_daily = options.discrete and options.unit in ("day", "week")
        return Stamps(column, dates.parse_dates(column, options.dayfirst, daily=is_daily))
    return Stamps(column, values, of_day=not _ELAPSED.search(column.name) and values.max() <= dates.DAY)


def _joined(table: Table, names: list[str]) -> pd.Series:
    """Join the parts of a date, and add its time zone if a column gives one that changes."""
    column = table.cells[names[0]]
    if column.hasnans:
        column = column.dropna()
    for name in names[1:]:
        part = table.cells[name].astype(str)
        column = column.astype(str) + (" " if ":" in part.iloc[0] else "-") + part
    for name in filter(_ZONE.fullmatch, table.cells):
        if table.cells[name].nunique() > 1 and ":" in str(column.iloc[0]):
            column = column.astype(str) + " " + table.cells[name].fillna("").astype(str)
    return column.rename(" ".join(names))


def _from_numbers(table: Table, column: pd.Series, stated: str, options: TimeOptions) -> Stamps:
    """Read a column of numbers as times in the `stated` unit, or as dates that are counted from an epoch."""
    if holds_labels(column):
        raise cell_error(
            column,
            True,
            f"is not a time. Choose the column with {option('time')}, or state its {option('date_format')}.",
        )
    numbers = table.numbers(column, _INFINITE_TIME_REMEDY)
    unit = find_unit(stated)
    date_format = options.date_format
    if not date_format and options.origin is None and column.name != UNNAMED_INDEX:
        _refuse_dates_in_figures(column, numbers, unit)
    if not date_format and options.unit and not unit:
        if stated:
            raise DataError(
                f"The times in {column.name!r} are in {stated!r}, which is not a known unit of time. Leave out "
                f"{option('time_unit')} to keep the numbers as they are, or state a {option('date_format')}."
            )
        date_format = _counted_date_format(table, column, numbers, options.unit)
    if date_format == "excel" and table.day_numbers == "excel_1904":
        date_format = "excel_1904"
    if date_format:
        return Stamps(column, dates.counted_dates(column, numbers, date_format))
    clock = Clock(table.attrs.get("time_origin"), unit, month_day=table.attrs.get("month_day"))
    return Stamps(column, pd.Series(numbers, column.index), clock)


def _refuse_dates_in_figures(column: pd.Series, numbers: np.ndarray, unit: str | None) -> None:
    """Refuse 202401 for a month and 0830 for a clock time, which pandas reads as 830."""
    if re.match(r"(?i)(date|datum|month).*: (\d{6}|\d{8}|\d\d?\.(19|20)\d\d)$", f"{column.name}: {column.iloc[0]}"):
        raise cell_error(
            column, True, f"looks like a date. State its {option('date_format')}, such as '%Y%m' or '%m.%Y'."
        )
    hours, minutes = np.divmod(numbers, 100)
    if unit or not 0 < np.ptp(hours) <= hours.max() <= 24 or minutes.max() >= 60:
        return
    is_even_as_clock = hours.all() and np.diff(numbers, 2).any() and not np.diff(60 * hours + minutes, 2).any()
    if is_even_as_clock or column.astype(str).str.fullmatch(r"0\d{3}").any():
        raise cell_error(
            column,
            True,
            f"could be a clock time or a number. Pass {option('date_format', '%H%M')} for the first. For the second, "
            "state the unit in the column's name, as in 'time (min)'.",
        )


def _counted_date_format(table: Table, column: pd.Series, numbers: np.ndarray, unit: str) -> str | None:
    """Return the `date_format` of numbers that are really dates, such as Excel's, or None if they count the `unit`."""
    for date_format in (table.day_numbers, "unix", "unix_ms"):
        epoch = dates.EPOCHS[date_format]
        if epoch.lowest < numbers.min() and numbers.max() < epoch.highest and (epoch.unit != unit or unit == "day"):
            if re.search("(?i)date|datum|stamp", column.name):
                return date_format
            if table.source != "indexed":
                raise cell_error(
                    column,
                    True,
                    f"could be a date, counted since {epoch.start}. Pass {option('date_format', date_format)} if it "
                    f"is, or leave out {option('time_unit')} to keep the numbers as they are.",
                )
    return None
