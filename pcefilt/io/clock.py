"""Conversion between a user's dates or durations and the model's time axis."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.io.units import SECONDS, checked_unit
from pcefilt.io.zones import zone_name
from pcefilt.runtime.errors import DataError

_MONTHS = {"month": 1, "year": 12}
_NUMBER_TYPES = ("integer", "floating", "mixed-integer-float", "decimal", "empty")


@dataclass(frozen=True)
class Clock:
    """The meaning of the numbers on a time axis. ``Clock(**dataclasses.asdict(clock))`` restores one.

    Attributes
    ----------
    origin : str or None
        The date at time 0, in ISO 8601. None when the times are not dates.
    unit : str or None
        The length of one unit of time. Between dates, months and years follow the calendar.
    zone : str or None
        The IANA name of the zone in which dates are shown. Without one, the offset of `origin` holds throughout.
    numeric : bool
        Whether the user's own index holds the numbers, though their origin or unit is known.
    """

    origin: str | None = None
    unit: str | None = None
    zone: str | None = None
    numeric: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "unit", checked_unit(self.unit))

    @classmethod
    def starting_at(cls, index: pd.Index, unit: str | None) -> Clock:
        """Return the clock of a DatetimeIndex (time 0 is its earliest date) or a TimedeltaIndex."""
        if unit is None:
            raise DataError(
                f"The times are dates or clock times, such as {index[0]}, so the model's unit of time is "
                "needed. Pass time_unit='s', 'min', 'h', 'day', 'week', 'month' or 'year'."
            )
        if isinstance(index, pd.TimedeltaIndex):
            return cls(None, unit)
        return cls(index.min().isoformat(), unit, zone_name(index))

    def to_numbers(self, times: Any) -> Any:
        """Convert times to the float axis: a float for one time, an array for several.

        Numbers pass through. Dates (also as ISO 8601 text) count from the origin, durations from 0.
        """
        if isinstance(times, float | int):
            return float(times)
        if np.ndim(times) == 0:
            return float(self.to_numbers([times[()] if isinstance(times, np.ndarray) else times])[0])
        index = as_time_index(times)
        if index.dtype.kind not in "mM":
            return index.to_numpy(dtype=float, na_value=np.nan, copy=True)
        if self.unit is None or (index.dtype.kind == "M" and self.origin is None):
            raise DataError(
                f"The time {index[0]} cannot be placed among the data's times, which are not dates. "
                "Give it as a number."
            )
        if index.dtype.kind == "M":
            index = self._in_own_zone(index)
            if self.unit in _MONTHS:
                return self._count_calendar_units(index.tz_localize(None).to_numpy())
            index = index - self._start()
        return index.to_numpy() / np.timedelta64(1, "s") / SECONDS[self.unit]

    def to_index(self, numbers: Any) -> pd.Index:
        """Convert numbers on the float axis to an index of the kind that the user gave."""
        numbers = np.atleast_1d(np.asarray(numbers, dtype=float))
        if self.unit is None or self.numeric:
            return pd.Index(numbers)
        if self.origin is None:
            return _durations(numbers * SECONDS[self.unit])
        start = self._start()
        if self.unit not in _MONTHS:
            return start + _durations(numbers * SECONDS[self.unit])
        whole = np.floor(numbers).astype(int)
        before, after = self._anniversaries(whole), self._anniversaries(whole + 1)
        dates = pd.DatetimeIndex(before + (after - before) * (numbers - whole))
        return dates.tz_localize(start.tz, ambiguous=np.ones(len(dates), bool), nonexistent="shift_forward")

    def _start(self) -> pd.Timestamp:
        start = pd.Timestamp(self.origin)
        return start.tz_convert(self.zone) if self.zone else start

    def _in_own_zone(self, dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
        zone = self._start().tz
        if dates.tz is not None:
            if zone is None:
                raise DataError(f"{dates[0]} has a time zone, but the data's dates have none. Leave it out.")
            return dates.tz_convert(zone)
        local = dates.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
        unclear = local.isna() & dates.notna()
        if unclear.any():
            raise DataError(f"{dates[unclear][0]} falls in a change of clocks in {zone}. Add its UTC offset.")
        return local

    def _anniversaries(self, counts: np.ndarray) -> np.ndarray:
        """Return the local dates that lie whole months or years after the origin."""
        start = self._start().tz_localize(None)
        months = start.to_datetime64().astype("M8[M]") + counts * _MONTHS[str(self.unit)]
        last = (months + 1).astype("M8[D]") - 1
        days = last if start.is_month_end else np.minimum(months.astype("M8[D]") + (start.day - 1), last)
        return days.astype("M8[us]") + (start - start.normalize()).as_unit("us").to_timedelta64()

    def _count_calendar_units(self, dates: np.ndarray) -> np.ndarray:
        dates = dates.astype("M8[us]")
        months = dates.astype("M8[M]") - self._anniversaries(np.array(0)).astype("M8[M]")
        whole = np.where(np.isnat(dates), 0, months.astype(int)) // _MONTHS[str(self.unit)]
        whole -= self._anniversaries(whole) > dates
        before, after = self._anniversaries(whole), self._anniversaries(whole + 1)
        return whole + (dates - before) / (after - before)


def _durations(seconds: np.ndarray) -> pd.TimedeltaIndex:
    # Nanoseconds only for short spans, where they are not the rounding error of a float.
    unit, scale = ("ns", 1e9) if np.all(np.abs(seconds) < 1e5) else ("us", 1e6)
    return pd.TimedeltaIndex(np.rint(seconds * scale).astype(f"m8[{unit}]"))


def as_time_index(times: Any) -> pd.Index:
    """Return times as an index of numbers, dates or durations."""
    if isinstance(times, pd.MultiIndex) or np.ndim(times) != 1:
        raise DataError("The times must be one-dimensional: a single number or date for each row.")
    index = times if isinstance(times, pd.Index) else pd.Index(times)
    if index.dtype.kind in "fiumM":
        return index
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    kind = pd.api.types.infer_dtype(index)
    if kind in _NUMBER_TYPES:
        return index.astype(float)
    if kind == "time":
        return pd.to_timedelta(index.astype(str))
    problem = f"The times must be all numbers, all durations or all dates, but they begin {list(index[:3])}."
    if kind not in ("string", "date", "datetime", "datetime64", "mixed"):
        raise DataError(problem)
    try:
        return pd.to_datetime(index, format="ISO8601")
    except (ValueError, TypeError) as error:
        raise DataError(
            f"{problem} Write dates like '2024-03-01 12:00', convert them with pandas.to_datetime, "
            "or read the file with read_data."
        ) from error
