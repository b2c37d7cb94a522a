"""Reading dates and clock times, without guessing where they can be read in two ways."""

from __future__ import annotations

import datetime
import re

import numpy as np
import pandas as pd

from pcefilt.io.reader.numbers import Column, parse_numbers
from pcefilt.runtime.errors import DataError

_MONTH_NAMES = (
    "jan january januar|feb february februar|mar march mär märz mrz|apr april|may mai|jun june juni|"
    "jul july juli|aug august|sep sept september|oct october okt oktober|"
    "nov november|dec december dez dezember"
)
_MONTHS = {name: n for n, names in enumerate(_MONTH_NAMES.split("|"), 1) for name in names.split()}
_FILLER = re.compile(r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|st|nd|rd|th|of|at|[年月日]")
_CLOCK = re.compile(
    r"(?:(?<=\d)[T_]|(?<!\d))(?P<hour>\d{1,6}):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d))?(?P<fraction>[.,]\d+)?"
    r"(?:\s?(?P<half>[ap])\.?m\b\.?)?"
    r"(?:\s?(?P<zone>(?:UTC|GMT)?[-+]\d\d(?::?\d\d)?|Z\b|UTC|GMT|(?-i:[A-Z]{2,3}T\b)))?",
    re.IGNORECASE,
)
_DURATION = re.compile(r"-?\d+ days?,? \+?\d+:\d\d:\d\d(\.\d+)?")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?")
_COMPACT = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:[T_ ]?([0-2]\d)([0-5]\d)([0-5]\d)?(Z)?)?")
_DAY = 86400
_EPOCHS = {
    "excel": ("1899-12-30", _DAY),
    "excel_1904": ("1904-01-01", _DAY),
    "matlab": ("-0001-12-31", _DAY),
    "unix": ("1970-01-01", 1),
    "unix_ms": ("1970-01-01", 1e-3),
}


def is_clock(cell: str) -> bool:
    """Tell whether a cell is a time without a date."""
    return bool(_CLOCK.fullmatch(cell))


def is_date(cell: str) -> bool:
    """Tell whether a cell has the look of a date, a clock time or a duration."""
    if len(cell) > 60:
        return False
    if is_clock(cell) or _DURATION.fullmatch(cell) or (not cell.isdigit() and _COMPACT.fullmatch(cell)):
        return True
    day = _CLOCK.sub(" ", cell, count=1).strip(" ,")
    if re.fullmatch(r"\d{1,4}([-/.]) ?\d\d?\1 ?\d{1,4}\.?|\d{4}[-/]\d\d?|\d\d?[-/]\d{4}|\d{4}年.+月.*", day):
        return True
    words = _words(day)
    return len(words) in (2, 3) and [word in _MONTHS for word in words if not word.isdigit()] == [True]


def holds_dates(column: Column) -> bool:
    """Tell whether a column is one of dates or clock times, which includes 20240131."""
    sample = [cell for cell in column.cells if cell][:100]
    if sample and all(map(_COMPACT.fullmatch, sample)):
        return True
    return 2 * sum(map(is_date, sample)) > len(sample)


def parse_dates(column: Column, *, dayfirst: bool | None, date_format: str | None) -> pd.Index:
    """Return a column without blanks as a DatetimeIndex, or a TimedeltaIndex if it holds durations."""
    cells = column.cells
    if date_format in _EPOCHS:
        epoch, step = _EPOCHS[date_format]
        counts = parse_numbers(column, "," if "," in "".join(cells) else ".") * step
        # Whole milliseconds, since a spreadsheet's 15 digits hold no more.
        dates = np.datetime64(epoch) + np.where(abs(counts) < 1e11, np.rint(counts * 1e3), np.nan).astype("m8[ms]")
        return _complete(column, pd.DatetimeIndex(dates), f"is too large for date_format={date_format!r}.")
    if date_format is not None:
        try:
            dates = pd.to_datetime(cells, format=date_format, errors="coerce", utc="%z" in date_format)
        except (ValueError, re.error) as error:
            raise DataError(f"date_format={date_format!r} cannot be used: {error}") from error
        return _complete(column, dates, f"does not fit date_format={date_format!r}.")
    if all(map(_DURATION.fullmatch, cells)):
        return _complete(column, pd.to_timedelta(cells, errors="coerce"), "is not a duration.")
    if all(map(_ISO.fullmatch, cells)):
        return _complete(column, pd.to_datetime(cells, format="ISO8601", errors="coerce"), "is not a date.")
    cells = [_expanded(cell) for cell in cells]
    clocks = [_CLOCK.search(cell) for cell in cells]
    days = _parse_days(column, [_CLOCK.sub(" ", cell, count=1) for cell in cells], dayfirst)
    seconds = np.array([_seconds(clock) if clock else 0.0 for clock in clocks])
    if not np.all(seconds <= _DAY):
        raise column.error(int(np.argmin(seconds <= _DAY)), "has no valid time of day.")
    dates = pd.DatetimeIndex(days + np.rint(seconds * 1e6).astype("m8[us]"))
    return _apply_zones(column, dates, [(clock and clock["zone"]) or "" for clock in clocks])


def parse_clock_times(column: Column, *, unit: str, overnight: bool | None, seconds_wanted: bool) -> np.ndarray:
    """Return times without dates in seconds. `unit` is what the header says, such as ``mm:ss``."""
    clocks = [clock for cell in column.cells if (clock := _CLOCK.fullmatch(cell))]
    if len(clocks) < len(column.cells):
        raise column.error([*map(is_clock, column.cells)].index(False), "is not a clock time like the others.")
    if len({clock["zone"] for clock in clocks}) > 1:
        raise DataError(f"The clock times in column {column.name!r} differ in time zone. Add their dates.")
    short = [clock for clock in clocks if not (clock["second"] or clock["half"])]
    stopwatch = bool(re.match(r"m+(in)?:s", unit)) or any(clock["fraction"] for clock in short)
    seconds = np.array([_seconds(clock, stopwatch=stopwatch) for clock in clocks])
    if np.isnan(seconds).any():
        raise column.error(int(np.argmax(np.isnan(seconds))), "is not a valid time of day.")
    unlike_a_day = seconds.max() > _DAY or (seconds_wanted and seconds[0] < 3600)
    if short and unlike_a_day and not stopwatch and not unit.startswith("h"):
        raise column.error(
            column.cells.index(short[-1][0]),
            "could be hours:minutes or minutes:seconds. Pass date_format='%H:%M' or date_format='%M:%S'.",
        )
    backwards = np.diff(seconds, prepend=seconds[0])
    if overnight is None and seconds.max() <= _DAY and backwards.min() < -_DAY / 4:
        raise column.error(
            int(np.argmin(backwards)),
            "is earlier than the time above it. Pass overnight=True if the record runs past midnight, "
            "or overnight=False if its rows are unsorted.",
        )
    return seconds + _DAY * np.cumsum(backwards < 0) if overnight else seconds


def _complete(column: Column, index: pd.Index, problem: str) -> pd.Index:
    if index.hasnans:
        raise column.error(int(np.argmax(index.isna())), problem)
    return index


def _expanded(cell: str) -> str:
    if not (match := _COMPACT.fullmatch(cell)):
        return cell
    return "{}-{}-{} {}:{}:{}".format(*match.groups("00")[:6]) + (match[7] or "")


def _words(day: str) -> list[str]:
    return [word for word in re.findall(r"[0-9]+|[^\W0-9_]+", day.lower()) if not _FILLER.fullmatch(word)]


def _seconds(clock: re.Match[str], *, stopwatch: bool = False) -> float:
    hour, minute = int(clock["hour"]), int(clock["minute"])
    fraction = float("0." + (clock["fraction"] or ".")[1:])
    if clock["half"]:
        if hour > 12:
            return np.nan
        hour = hour % 12 + 12 * (clock["half"].lower() == "p")
    if clock["second"]:
        return 3600 * hour + 60 * minute + int(clock["second"]) + fraction
    return (60 * hour + minute + fraction) * (1 if stopwatch else 60)


def _parse_days(column: Column, days: list[str], dayfirst: bool | None) -> np.ndarray:
    """Read all the dates of a column in the one order of day, month and year that fits them."""
    words = {day: _words(day) for day in dict.fromkeys(days)}
    orders = {True: ["dmy"], False: ["mdy"], None: ["dmy", "mdy"]}[dayfirst]
    if dayfirst is None and re.match(r"\d\d([-/])\d\d\1\d\d\b", days[0]):
        orders.append("ymd")
    readings = [{day: _date(parts, order) for day, parts in words.items()} for order in orders]
    best = min(readings, key=lambda reading: sum(date is None for date in reading.values()))
    for day, date in best.items():
        if date is None:
            raise column.error(
                days.index(day),
                "is not a date that fits the others. Correct it, check dayfirst=, state the date_format=, "
                "or leave out its line (skip_rows=).",
            )
        for other in readings:
            if other[day] != date and None not in other.values():
                raise column.error(
                    days.index(day),
                    f"could be {date} or {other[day]}. Pass dayfirst=True or dayfirst=False, "
                    "or a date_format= such as '%y-%m-%d'.",
                )
    dates = np.array(list(best.values()), dtype="M8[D]")
    short_years = any(all(len(word) != 4 or word in _MONTHS for word in parts) for parts in words.values())
    if short_years and np.ptp(dates) > np.timedelta64(50 * 366, "D"):
        raise column.error(0, "has a two-digit year, and the century is unclear. Write the years in full.")
    return dates[pd.factorize(np.array(days, dtype=object))[0]]


def _date(words: list[str], order: str) -> datetime.date | None:
    long = [word.isdigit() and len(word) == 4 for word in words]
    if len(words) == 2 and any(long):
        order = "ym" if long[0] else "my"
    elif len(words) != 3:
        return None
    elif long[0]:
        order = "ymd"
    elif words[0] in _MONTHS or words[1] in _MONTHS:
        order = "mdy" if words[0] in _MONTHS else "dmy"
    parts = dict(zip(order, words, strict=True))
    try:
        year = int(parts["y"])
        if len(parts["y"]) == 2:
            year += 1900 if year >= 69 else 2000
        elif len(parts["y"]) != 4:
            return None
        return datetime.date(year, _MONTHS.get(parts["m"]) or int(parts["m"]), int(parts.get("d", 1)))
    except (ValueError, OverflowError):
        return None


def _apply_zones(column: Column, dates: pd.DatetimeIndex, zones: list[str]) -> pd.DatetimeIndex:
    offsets = {zone: _offset_minutes(zone) for zone in dict.fromkeys(zones)}
    if None not in offsets.values():
        return (dates - np.array([offsets[zone] for zone in zones], dtype="m8[m]")).tz_localize("UTC")
    if len(offsets) == 2 and len({zone.replace("DT", "ST") for zone in offsets}) == 1:  # as EST and EDT
        return dates - np.array([zone.endswith("DT") for zone in zones]).astype("m8[h]")
    if len(offsets) > 1:
        raise column.error(
            zones.index(list(offsets)[1]),
            f"is not in the time zone of {column.cells[0]!r}. Give every date a UTC offset, such as +01:00.",
        )
    return dates


def _offset_minutes(zone: str) -> int | None:
    if match := re.search(r"([-+])(\d\d):?(\d\d)?", zone):
        return int(match[1] + "1") * (60 * int(match[2]) + int(match[3] or 0))
    return 0 if zone.upper() in ("Z", "UTC", "GMT") else None
