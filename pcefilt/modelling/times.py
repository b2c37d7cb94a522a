"""The times that a user asks a forecast, a simulation or a tracker for."""

from __future__ import annotations

import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.io.clock import Clock, as_time_index
from pcefilt.io.units import checked_unit
from pcefilt.runtime.errors import DataError


def as_times(times: Any, clock: Clock) -> np.ndarray:
    """Return the times at which to report, as numbers in order."""
    found = np.atleast_1d(clock.to_numbers(times))
    if not len(found) or not np.isfinite(found).all():
        raise DataError(f"times must hold at least one time, all finite, got {times!r}.")
    goes_back = np.diff(found) < 0
    if goes_back.any():
        row = goes_back.argmax()
        raise DataError(f"times must not decrease, but {found[row + 1]:g} follows {found[row]:g}.")
    return found


def clock_of_times(times: Any, t0: Any, inherited: Clock, time_unit: str | None, *, discrete: bool) -> Clock:
    """Return the clock of a run without data. Its results are indexed by numbers, dates or durations, as `times` are.

    Dates count from the origin of the `inherited` clock if it has one, and else from `t0` or the first of them.
    """
    unit = checked_unit(time_unit) or inherited.unit
    if inherited.unit not in (None, unit):
        raise DataError(f"time_unit={unit!r}, but the prior's state counts time in {inherited.unit!r}. Leave it out.")
    index = _as_index(times)
    if index.dtype.kind not in "mM":
        return replace(inherited, unit=unit, numeric=unit is not None)
    if inherited.is_dated:
        return replace(inherited, numeric=False)
    if index.dtype.kind == "M" and is_date(t0):
        index = _as_index(t0).append(index)
    return Clock.starting_at(as_time_index(index), unit, discrete=discrete)


def is_date(time: Any) -> bool:
    """Return whether one time is a date, and not a number, a duration or None."""
    return time is not None and not isinstance(time, numbers.Real) and _as_index(time).dtype.kind == "M"


def _as_index(times: Any) -> pd.Index:
    if np.ndim(times) or isinstance(times, np.ndarray):
        return as_time_index(times if np.ndim(times) else times[None])
    return as_time_index([times])
