"""Parses dates and clock times, and refuses those that can be read in two ways."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from pcefilt.io.cells import CLOCK, COMPACT_DATE, cell_error, day_words
from pcefilt.io.units import converted
from pcefilt.runtime.errors import DataError
from pcefilt.runtime.wording import option


class Epoch(NamedTuple):
    """A way to write a date as a count of some `unit` since a `start`, and the range of the counts of our era."""

    start: str
    unit: str
    lowest: float
    highest: float


EPOCHS = {
    "excel": Epoch("1899-12-30", "day", 25e3, 60e3),
    "excel_1904": Epoch("1904-01-01", "day", 25e3, 60e3),
    "matlab": Epoch("-0001-12-31", "day", 69e4, 77e4),
    "unix": Epoch("1970-01-01", "s", 6e8, 3e9),
    "unix_ms": Epoch("1970-01-01", "ms", 6e11, 3e12),
}
DAY = pd.Timedelta(days=1)
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d:\d\d(\.\d+)?)?")
_GERMAN_MONTHS = {"mär|mrz": "mar", "mai": "may", "okt": "oct", "dez": "dec"}
_DAY_FORMATS = [
    "%Y %m %d",
    "%Y %b %d",
    "%d %b %Y",
    "%b %d %Y",
    "%d %b %y",
    "%b %d %y",
    "%Y %m",
    "%m %Y",
    "%b %Y",
    "%Y %b",
]
_DAY_FIRST = ["%d %m %Y", "%d %m %y"]
_MONTH_FIRST = ["%m %d %Y", "%m %d %y"]


def counted_dates(column: pd.Series, counts: np.ndarray, date_format: str) -> pd.Series:
    """Return the dates that are `counts` of days or seconds since one of the `EPOCHS`."""
    epoch = EPOCHS[date_format]
    milliseconds = np.rint(converted(counts, epoch.unit, "ms"))  # a spreadsheet's 15 digits hold no more
    if np.any(abs(milliseconds) > 1e14):
        raise cell_error(column, abs(milliseconds) > 1e14, f"is too large for {option('date_format', date_format)}.")
    return pd.Series(np.datetime64(epoch.start) + milliseconds.astype("m8[ms]"), column.index)


def formatted_dates(column: pd.Series, date_format: str) -> pd.Series:
    """Return the dates of a column of text in a `strptime` format."""
    try:
        dates = pd.to_datetime(column, format=date_format, errors="coerce", utc="%z" in date_format)
    except (ValueError, re.error) as error:
        raise DataError(f"{option('date_format', date_format)} cannot be used: {error}") from error
    return require_parsed(column, dates, f"does not fit {option('date_format', date_format)}.")


def parse_dates(column: pd.Series, dayfirst: bool | None, *, daily: bool) -> pd.Series:
    """Return the dates of a column of text. If the rows may be `daily` and have one local time, zones are ignored."""
    if column.str.fullmatch(_ISO).all():
        return require_parsed(column, pd.to_datetime(column, format="ISO8601", errors="coerce"), "is not a date.")
    text = column.str.replace(f"^{COMPACT_DATE.pattern}$", _spelled_out, regex=True)
    parts = text.str.extract(CLOCK)
    clocks = _since_midnight(parts)
    clocks = require_parsed(column, clocks.where(clocks <= DAY), "has no valid time of day.")
    dates = _parse_days(column, text.str.replace(CLOCK, " ", n=1, regex=True), dayfirst) + clocks
    if daily and clocks.nunique() == 1:
        return dates
    return _apply_zones(column, dates, parts["zone"].fillna(""))


def parse_clock_times(column: pd.Series, stated_unit: str, *, seconds_wanted: bool = False) -> pd.Series:
    """Return times without dates as durations since midnight. The `stated_unit` may be, say, ``mm:ss``."""
    require_parsed(column, column.where(column.str.fullmatch(CLOCK)), "is not a clock time like the others.")
    parts = column.str.extract(CLOCK)
    if parts["zone"].nunique(dropna=False) > 1:
        raise DataError(f"The clock times in column {column.name!r} differ in time zone. Add their dates.")
    times = require_parsed(column, _since_midnight(parts), "is not a valid time of day.")
    short = parts["second"].isna() & parts["half"].isna()
    if re.match(r"m+(in)?:s", stated_unit) or column[short].str.contains("[.,]").any():
        return times.mask(short, times / 60)
    is_unlike_a_day = times.max() > DAY or (seconds_wanted and times.iloc[0] < DAY / 24)
    if short.any() and is_unlike_a_day and not stated_unit.startswith("h"):
        raise cell_error(
            column,
            short,
            (
                f"could be hours:minutes or minutes:seconds. Pass {option('date_format', '%H:%M')} or "
                f"{option('date_format', '%M:%S')}."
            ),
        )
    return times


def require_parsed(column: pd.Series, parsed: pd.Series, problem: str) -> pd.Series:
    """Return what was `parsed` from a column, or raise an error at the first cell that could not be."""
    if parsed.hasnans:
        raise cell_error(column, parsed.isna(), problem)
    return parsed


def _spelled_out(compact: re.Match[str]) -> str:
    """Write a date such as 20240131T0830 in ISO 8601."""
    return "{}-{}-{} {}:{}:{}".format(*compact.groups("00")) + (compact[7] or "")


def _since_midnight(parts: pd.DataFrame) -> pd.Series:
    """Add up the parts of clock times. A row without any is at midnight, and 13 PM gives no time."""
    digits = parts[["hour", "minute", "second"]].astype("string").fillna("0")
    numbers = digits.replace(",", ".", regex=True).astype(float)
    hours = numbers["hour"]
    half = parts["half"].map({"a": 0, "A": 0, "p": 12, "P": 12})
    numbers["hour"] = hours.where(half.isna(), hours.where(hours <= 12) % 12 + half)
    return pd.to_timedelta(numbers @ [3600, 60, 1], unit="s").dt.round("us")


def _parse_days(column: pd.Series, days: pd.Series, dayfirst: bool | None) -> pd.Series:
    """Read all the dates of a column in the one order of day, month and year that fits them."""
    rows, distinct = pd.factorize(days)
    words = pd.Series(map(day_words, distinct)).replace(_GERMAN_MONTHS, regex=True)
    orders = {True: [_DAY_FIRST], False: [_MONTH_FIRST], None: [_DAY_FIRST, _MONTH_FIRST]}[dayfirst]
    if dayfirst is None and re.match(r"\d\d([-/])\d\d\1\d\d\b", distinct[0]):
        orders.append(["%y %m %d"])
    readings = [_first_that_fits(words, order + _DAY_FORMATS)[rows] for order in orders]
    dates = require_parsed(
        column,
        max(readings, key=pd.Series.count),
        f"is not a date that fits the others. Correct it, check {option('dayfirst')}, state the "
        f"{option('date_format')}, or leave out its line ({option('skip_rows')}).",
    )
    for other in readings:
        differ = other != dates
        if differ.any() and not other.hasnans:
            raise cell_error(
                column,
                differ,
                f"could be {dates[differ].iloc[0]:%Y-%m-%d} or {other[differ].iloc[0]:%Y-%m-%d}. Pass "
                f"{option('dayfirst', True)} or {option('dayfirst', False)}, or a {option('date_format')} such as "
                "'%y-%m-%d'.",
            )
    if np.ptp(dates.dt.year) > 50 and not words.str.contains(r"\d{4}").all():
        raise cell_error(column, True, "has a two-digit year, and the century is unclear. Write the years in full.")
    return dates.set_axis(column.index)


def _first_that_fits(words: pd.Series, formats: list[str]) -> pd.Series:
    """Parse each date by the first of the `formats` that fits it."""
    readings = [pd.to_datetime(words, format=each, errors="coerce").dt.as_unit("us") for each in formats]
    return pd.concat(readings, axis=1).bfill(axis=1).iloc[:, 0]


def _apply_zones(column: pd.Series, dates: pd.Series, zones: pd.Series) -> pd.Series:
    """Place local dates in their `zones`. Of a zone's abbreviation, only the change to daylight time is understood."""
    offsets = zones.str.upper().replace("^(UTC|GMT)$", "Z", regex=True).str.lstrip("UTCGM")
    if offsets.str.fullmatch("Z|[-+].*").all():
        text = dates.dt.strftime("%Y-%m-%dT%H:%M:%S.%f") + offsets
        in_utc = require_parsed(
            column, pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce"), "has no valid UTC offset."
        )
        return in_utc.dt.tz_convert(pd.Timestamp(text.iloc[0]).tz)
    if zones.nunique() == 1:
        return dates
    if zones.str.replace("DT", "ST").nunique() == 1:  # such as EST and EDT
        return dates.mask(zones.str.endswith("DT"), dates - DAY / 24)
    raise cell_error(
        column,
        zones != zones.iloc[0],
        f"is not in the time zone of {column.iloc[0]!r}. Give every date a UTC offset, such as +01:00.",
    )
