"""Converts between a user's dates or durations and the model's time axis."""

from __future__ import annotations

import contextlib
import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.io.units import SECONDS, converted
from pcefilt.io.zones import zone_name
from pcefilt.runtime.errors import DataError
from pcefilt.runtime.wording import option, worded

_MONTHS = {"month": 1, "year": 12}
_NUMBER_TYPES = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
_SECOND = np.timedelta64(1, "s")


@dataclass(frozen=True)
class Clock:
    """The meaning of the numbers on a time axis. ``Clock(**dataclasses.asdict(clock))`` restores one.

    Attributes
    ----------
    origin : str or None
        The date or the time of day at time 0, in ISO 8601. It is None if the times are numbers or durations.
    unit : str or None
        The unit of time, as `checked_unit` spells it. Between dates, months and years follow the calendar.
    zone : str or None
        The IANA name of the zone in which dates are shown. Without one, the offset of `origin` holds throughout.
    numeric : bool
        Whether the user's own index holds the numbers, though their origin or unit is known.
    month_day : int or None
        The day on which a month is complete, if the origin is the last of its month. By default it is the last day.
    calendar_days : bool
        Whether a day counts as 24 hours even if the clocks change during it.
    """

    origin: str | None = None
    unit: str | None = None
    zone: str | None = None
    numeric: bool = False
    month_day: int | None = None
    calendar_days: bool = False

    @classmethod
    def starting_at(cls, index: pd.Index, unit: str | None, *, discrete: bool = False) -> Clock:
        """Return the clock of an index of durations, or of dates whose earliest is time 0.

        For a `discrete` model with daily rows, it counts calendar days.
        """
        if unit is None:
            raise DataError(
                f"The times are dates or durations, such as {index[0]}, so the model's unit of time is needed. Pass "
                f"{option('time_unit', 's')}, 'min', 'h', 'day', 'week', 'month' or 'year'."
            )
        if index.dtype.kind == "m":
            return cls(None, unit)
        start = index.min()
        month_day = None
        if unit in _MONTHS and start.is_month_end and not index.is_month_end.all():
            month_day = max(start.day, int(np.bincount(index.day).argmax()))
        is_daily = discrete and unit in ("day", "week") and len(set(index.time)) == 1
        return cls(start.isoformat(), unit, zone_name(index), month_day=month_day, calendar_days=is_daily)

    @property
    def is_dated(self) -> bool:
        """Whether time 0 is a date."""
        return self.origin is not None and "-" in self.origin

    def to_numbers(self, times: Any) -> Any:
        """Convert times to the float axis: a float for one time, an array for several.

        Numbers pass through. Dates (also as ISO 8601 text) count from the origin, and durations from 0.
        """
        if isinstance(times, float | int):
            return float(times)
        if np.ndim(times) == 0:
            return float(self.to_numbers(np.atleast_1d(times))[0])
        index = as_time_index(times)
        if index.dtype.kind not in "mM":
            return index.to_numpy(dtype=float, na_value=np.nan, copy=True)
        if index.dtype.kind == "M" and not self.is_dated:
            raise DataError(f"The time {index[0]} is a date, but no data with dates say when time 0 is. Give a number.")
        if self.unit is None:
            raise DataError(
                f"The time {index[0]} is a duration, but the model's unit of time is not known. Give a number, or "
                f"pass {option('time_unit')}."
            )
        if index.dtype.kind == "M":
            index = self._since_origin(index)
            if self.unit in _MONTHS:
                seconds = index.to_numpy() / _SECOND
                counts, anniversaries = self._calendar(converted(seconds, "s", self.unit))
                return np.interp(seconds, anniversaries, counts)
        return converted(index.to_numpy() / _SECOND, "s", self.unit)

    def to_index(self, numbers: Any) -> pd.Index:
        """Convert numbers on the float axis to an index of the kind that the user gave."""
        numbers = np.atleast_1d(np.asarray(numbers, dtype=float))
        if self.unit is None or self.numeric:
            return pd.Index(numbers)
        if self.is_dated:
            return self._dates(numbers)
        return _durations(converted(numbers, self.unit, "s"))

    def from_clock(self, other: Clock, numbers: np.ndarray) -> np.ndarray:
        """Convert numbers on the axis of an `other` clock to this one. Numbers without an origin keep their zero."""
        if other.origin is None or (other.origin == self.origin and other.unit == self.unit):
            return converted(numbers, other.unit, self.unit)
        if other.is_dated:
            return self.to_numbers(other._dates(numbers))
        if self.is_dated or (self.origin is None and pd.Timedelta(other.origin).value):
            raise DataError(
                f"These times count from {other.origin} on an unknown day, but the other data count from "
                f"{self.origin or 0}. Give both in the same way, or state time 0 with "
                f"{option('origin')}{worded(python=' in read_data', command='')}."
            )
        shift = self.to_numbers(pd.Timedelta(other.origin) - pd.Timedelta(self.origin or 0))
        return converted(numbers, other.unit, self.unit) + shift

    def _start(self) -> pd.Timestamp:
        start = pd.Timestamp(self.origin)
        return start.tz_convert(self.zone) if self.zone else start

    def _dates(self, numbers: np.ndarray) -> pd.DatetimeIndex:
        start = self._start()
        seconds = converted(numbers, self.unit, "s")
        if self.unit in _MONTHS:
            seconds = np.interp(numbers, *self._calendar(numbers))
        elapsed = _durations(seconds)
        if not 1678 < start.year < 2261:  # the range of dates in nanoseconds
            elapsed = elapsed.round("us").as_unit("us")
        if not self._follows_calendar():
            return start + elapsed
        local = start.tz_localize(None) + elapsed
        return local.tz_localize(start.tz, ambiguous=np.ones(len(local), bool), nonexistent="shift_forward")

    def _follows_calendar(self) -> bool:
        """Tell whether time is counted in local dates, so that a change of clocks adds or takes no hour."""
        return self.calendar_days or self.unit in _MONTHS

    def _since_origin(self, dates: pd.DatetimeIndex) -> pd.TimedeltaIndex:
        """Return the time from the origin to each date. Dates without a zone are in that of the origin."""
        start = self._start()
        if dates.tz is None:
            local = dates.tz_localize(start.tz, ambiguous="NaT", nonexistent="NaT")
        elif start.tz is None:
            raise DataError(f"{dates[0]} has a time zone, but the data's dates have none. Leave it out.")
        else:
            local = dates.tz_convert(start.tz)
        unclear = dates[local.isna() & dates.notna()]
        if len(unclear):
            raise DataError(f"{unclear[0]} falls in a change of clocks in {start.tz}. Add its UTC offset.")
        if self._follows_calendar():
            return local.tz_localize(None).as_unit("us") - start.tz_localize(None)  # nanoseconds span only 292 years
        return local - start

    def _calendar(self, near: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the whole counts of months or years around the numbers `near`, and the seconds from time 0 to each."""
        start = self._start()
        day = self.month_day or (31 if start.is_month_end else start.day)
        counts = np.unique(np.add.outer(np.nan_to_num([0, *near]).astype(int), range(-2, 3)))
        first_day = np.datetime64(start.date())
        months = first_day.astype("M8[M]") + counts * _MONTHS[str(self.unit)]
        days = np.minimum(months.astype("M8[D]") + (day - 1), (months + 1).astype("M8[D]") - 1)
        return counts, (days - first_day) / _SECOND


def _durations(seconds: np.ndarray) -> pd.TimedeltaIndex:
    # Nanoseconds are kept only for short spans, where they are not the rounding error of a float.
    unit = "ns" if np.all(np.abs(seconds) < 1e5) else "us"
    return pd.TimedeltaIndex(np.rint(seconds / SECONDS[unit]).astype(f"m8[{unit}]"))


def as_time_index(times: Any) -> pd.Index:
    """Return times as an index of numbers, dates or durations. Text must be a date in ISO 8601."""
    if isinstance(times, pd.MultiIndex) or np.ndim(times) != 1:
        raise DataError("The times must be one-dimensional: a single number or date for each row.")
    index = pd.Index(times)
    if index.dtype == object or isinstance(index.dtype, pd.ArrowDtype):
        index = pd.Index(index.tolist(), name=index.name)  # pandas finds the type of a list
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if index.dtype.kind in "fiumM":
        return index
    if pd.api.types.infer_dtype(index) in _NUMBER_TYPES:
        return index.astype(float)
    if all(isinstance(time, str | datetime.date | np.datetime64) for time in index.dropna()):
        with contextlib.suppress(ValueError, TypeError):
            return pd.to_datetime(index, format="ISO8601")
    raise DataError(
        f"The times must be all numbers, all durations or all dates, but they begin {list(index[:3])}. "
        "Write dates like '2024-03-01 12:00', or convert them with pandas.to_datetime."
    )
