"""From a column of numbers, dates or clock times to times in the model's unit."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.io.clock import Clock
from pcefilt.io.reader.dates import holds_dates, is_clock, parse_clock_times, parse_dates
from pcefilt.io.reader.numbers import Column, is_number, parse_numbers
from pcefilt.io.units import SECONDS, find_unit
from pcefilt.runtime.errors import DataError

_SHORT_DATE = re.compile(r"\d{6}|\d{8}|\d\d?\.(19|20)\d\d")
_ELAPSED = re.compile(
    r"elapsed|duration|since|after|\brel(ative|\b|_)|(run|up|test)[ _]?time|stopwatch|timer|dauer|laufzeit"
)
_TIME_OF_DAY = re.compile(r"clock|of[ _]day|stamp|uhrzeit|local|utc")
_HOUR = 3600

Times = tuple[np.ndarray, dict[str, Any]]  # with the attrs that say what they mean


@dataclass(frozen=True)
class TimeParser:
    """The options of `read_data` that concern the time."""

    unit: str | None
    dayfirst: bool | None
    date_format: str | None
    overnight: bool | None
    origin: Any
    day_numbers: str
    doubts: list[str]

    def of(self, column: Column, stated: str, mark: Callable[[Column], str]) -> Callable[[Sequence[int]], Times]:
        """What gives the times of an experiment's rows. The spelling is that of the whole column."""
        unit, date_format = self.unit, self.date_format
        if date_format is None and not holds_dates(column):
            own = find_unit(stated)
            _require_plain_times(column, unknown_unit=stated if unit and not own else "")
            times = parse_numbers(column, mark(column))
            date_format = self._counted_dates(column, times) if unit and not own else None
            if date_format is None:
                times = times - self._numeric_origin()
                if unit and own and unit != own:
                    times = times * SECONDS[own] / SECONDS[unit]
                return lambda rows: (times[rows], {"time_unit": unit or own})
        if unit is None:
            raise column.error(
                0, "is a date or clock time. Pass the model's unit, such as time_unit='s', 'h' or 'day'."
            )
        has_no_day = date_format and "%" in date_format and not re.search("%[dmyYbBjcxsFDGUW]", date_format)
        if has_no_day or (date_format is None and is_clock(column.cells[0])):
            return lambda rows: self._from_clock(column.taken(rows), stated, unit)
        date_format = self.day_numbers if date_format == "excel" and self.day_numbers != "matlab" else date_format
        dates = parse_dates(column, dayfirst=self.dayfirst, date_format=date_format)
        return lambda rows: self._from_dates(dates[rows], unit)

    def _numeric_origin(self) -> float:
        if self.origin is not None and (not is_number(str(self.origin)) or "," in str(self.origin)):
            raise DataError(f"origin={self.origin!r} must be a number, as the times are.")
        return float(self.origin or 0)

    def _seconds(self, column: Column, stated: str, unit: str) -> np.ndarray:
        if self.date_format is None:
            return parse_clock_times(column, unit=stated, overnight=self.overnight, seconds_wanted=SECONDS[unit] <= 1)
        dates = parse_dates(column, dayfirst=None, date_format=self.date_format)
        seconds = (dates - dates.min().normalize()).total_seconds().to_numpy()
        return seconds + 24 * _HOUR * np.cumsum(np.diff(seconds, prepend=seconds[0]) < 0) * bool(self.overnight)

    def _from_clock(self, column: Column, stated: str, unit: str) -> Times:
        seconds, origin = self._seconds(column, stated, unit), self.origin
        if origin is None and _ELAPSED.search(column.name.lower()):
            origin = 0
        if origin is None:
            zero, origin = seconds.min(), column.cells[np.argmin(seconds)]
            if self._may_be_elapsed(column, seconds):
                self.doubts.append(
                    f"The times in {column.name!r} count from the earliest, {origin}, as for times of day. If they "
                    f"are the time since a start, pass origin=0; if not, origin={origin!r}."
                )
        elif str(origin) in ("0", "0.0"):
            zero, origin = 0.0, None
        elif is_clock(origin := str(origin)):
            # Among the others, it is read as they are.
            both = Column(column.name, [*column.cells[:1], origin], [column.lines[0]] * 2)
            is_spelled_alike = origin.count(":") == column.cells[0].count(":")
            parser = replace(self, overnight=False, date_format=self.date_format if is_spelled_alike else None)
            zero = parser._seconds(both, stated if is_spelled_alike else "h", "h")[1]
        else:
            raise DataError(f"origin={origin!r} must be 0 or a clock time, such as {column.cells[0]!r}.")
        return np.round(seconds - zero, 9) / SECONDS[unit], {"time_unit": unit, "time_origin": origin}

    def _may_be_elapsed(self, column: Column, seconds: np.ndarray) -> bool:
        """Few records begin at night, or a step or two after midnight; and no day has a 25th hour."""
        if (
            self.overnight is not None
            or _TIME_OF_DAY.search(column.name.lower())
            or re.search("[a-zA-Z+]", column.cells[0])
        ):
            return False
        first, *later = np.unique(seconds)
        return bool(
            first and (first < 6 * _HOUR or seconds.max() > 24 * _HOUR or first <= 2 * ([*later, first][0] - first))
        )

    def _from_dates(self, dates: pd.Index, unit: str) -> Times:
        clock, shift = Clock.starting_at(dates, unit), 0.0
        if self.origin is not None and clock.origin is not None:
            start = pd.to_datetime(str(self.origin), format="ISO8601", errors="coerce")
            if pd.isna(start) or isinstance(self.origin, int | float):
                raise DataError(f"origin={self.origin!r} must be a date in ISO 8601, such as {clock.origin!r}.")
            if (start.tz is None) != (dates.tz is None):
                raise DataError(f"origin={self.origin!r} must have a UTC offset if the dates have one, and only then.")
            clock = replace(clock, origin=start.isoformat())
        elif self.origin not in (None, 0, "0"):
            start = pd.to_timedelta(str(self.origin), errors="coerce")
            if pd.isna(start) or is_number(str(self.origin)):
                raise DataError(f"origin={self.origin!r} must be a duration, such as '0:30:00', as the times are.")
            shift = clock.to_numbers(start)
        return clock.to_numbers(dates) - shift, {"time_unit": unit, "time_origin": clock.origin}

    def _counted_dates(self, column: Column, times: np.ndarray) -> str | None:
        """Return the date format of numbers that are dates in disguise, and so not counts of the unit."""
        if self.day_numbers == "matlab" and times.min() > 690_000 and times.max() < 770_000:
            date_format, meaning = "matlab", "a datenum"
        elif times.min() > 25_000 and times.max() < 60_000:
            date_format, meaning = "excel", "a spreadsheet's day number"
        elif times.min() > 6e8 and times.max() < 3e9 and self.unit != "s":
            date_format, meaning = "unix", "seconds since 1970"
        elif times.min() > 6e11 and times.max() < 3e12 and self.unit != "ms":
            date_format, meaning = "unix_ms", "milliseconds since 1970"
        else:
            return None
        if re.search("date|datum|stamp", column.name.lower()):
            return date_format
        raise column.error(
            0,
            f"could be {meaning}. Pass date_format={date_format!r} if it is, or leave out time_unit= to keep "
            "the numbers as they are.",
        )


def _require_plain_times(column: Column, *, unknown_unit: str) -> None:
    if column.is_text():
        raise column.error(0, "is not a time. Choose the column with time=, or state its date_format=.")
    if re.match("date|datum|month", column.name.lower()) and all(map(_SHORT_DATE.fullmatch, column.cells)):
        raise column.error(0, "looks like a date. State its date_format=, such as '%Y%m' or '%m.%Y'.")
    if unknown_unit:
        raise DataError(
            f"The times in {column.name!r} are in {unknown_unit!r}, which is not a known unit of time. "
            "Leave out time_unit= to keep the numbers as they are, or state a date_format=."
        )
