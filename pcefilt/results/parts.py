"""What a result is made of, and how its rows are found by their times."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pcefilt.forecasts.history import History
from pcefilt.forecasts.state import ModelState
from pcefilt.io.censoring import sign_column
from pcefilt.io.clock import Clock
from pcefilt.modelling.instants import is_same_instant
from pcefilt.modelling.readings import scaled_readings
from pcefilt.modelling.sensor_noise import error_columns
from pcefilt.modelling.timeline import Timeline
from pcefilt.results.diagnostics import rejections
from pcefilt.runtime.errors import DataError
from pcefilt.solvers.discretisation import Discretisation
from pcefilt.solvers.dynamics import Dynamics


class FittedReadings(NamedTuple):
    """The readings of one sensor as the method took them, with an entry for each row.

    The `values`, the error `bars` and the `sides` are as in `Rows`. `is_rejected` marks what a gate left out.
    """

    values: np.ndarray
    bars: np.ndarray
    sides: np.ndarray
    is_rejected: np.ndarray

    @property
    def used_rows(self) -> np.ndarray:
        """The rows that have a reading which was not rejected."""
        return np.flatnonzero(~np.isnan(self.values) & ~self.is_rejected)


@dataclass(frozen=True, eq=False, repr=False)
class ResultParts:
    """The fields of a `Result`, which are also what its file holds.

    They are a class of their own so that the files which `Result` calls need not import it.
    """

    kind: str
    data: pd.DataFrame
    _history: History
    _dynamics: Dynamics
    _discretisation: Discretisation
    _noise_variances: np.ndarray | None = None  # See `SensorNoise.variances`.
    _noise_is_correlated: bool = False

    @property
    def _timeline(self) -> Timeline:
        assert self._history.timeline is not None
        return self._history.timeline

    @property
    def _clock(self) -> Clock:
        return self._timeline.start.clock

    @property
    def _initial(self) -> ModelState:
        return self._history.state(-1)

    @property
    def _final(self) -> ModelState:
        return self._history.state(len(self.data) - 1)

    @property
    def _error_columns(self) -> dict[str, str]:
        """The column of error bars or trials of each sensor that has one."""
        return error_columns(self._dynamics.users_model, None) | dict(self._dynamics.error_columns)

    @cached_property
    def _readings(self) -> dict[str, FittedReadings]:
        """The readings of each sensor. Those of a forecast are all NaN."""
        model = self._dynamics.model

        def columns(names: Any) -> np.ndarray:
            return self.data.reindex(columns=list(names)).to_numpy(float)

        bars = columns(map(self._error_columns.get, model.sensors))
        signs = columns(map(sign_column, model.sensors))
        details = np.nan_to_num(np.stack([bars, signs], axis=1))
        values, details = scaled_readings(model, self._history.times, columns(model.sensors), details)
        is_rejected = rejections(self._history, self._history.sensor_limit)
        by_sensor = map(FittedReadings, values.T, *details.transpose(1, 2, 0), is_rejected.T)
        return dict(zip(model.sensors, by_sensor, strict=True))

    def _typical_variance(self, name: str) -> float:
        """Return the variance of a sensor's constant noise or of its median error bar, or NaN if it is unknown."""
        if self._noise_variances is None:
            return np.nan
        return self._noise_variances[list(self._dynamics.model.sensors).index(name)]

    def _rounding(self, numbers: Any) -> Any:
        """Return how far a time may be from each of these, and still be the same."""
        start = self._history.prior.time
        span = np.max(self._history.times, initial=start) - start
        return 1e-9 * span + 4e-16 * np.abs(numbers)

    def _last_rows(self, numbers: Any) -> Any:
        """Return the last row at or before each time. It is -1 before the first."""
        return np.searchsorted(self._history.times, numbers + self._rounding(numbers), side="right") - 1

    def _matching_rows(self, numbers: np.ndarray) -> np.ndarray:
        """Return the row at or before each of some times in order. A repeated time takes the rows there in turn.

        They are matched from the end, so a time that is given once has the last of its rows.
        """
        rounding = self._rounding(numbers)
        last = self._last_rows(numbers)
        first = np.minimum(np.searchsorted(self._history.times, numbers - rounding), last)
        later_repeats = np.searchsorted(numbers, numbers + rounding, side="right") - 1 - np.arange(len(numbers))
        return np.maximum(last - later_repeats, first)

    def _rows_at(self, time: Any) -> np.ndarray:
        """Return the rows at a user's `time`, in order. The start counts as row -1."""
        number = self._clock.to_numbers(time)
        times = np.append(self._history.prior.time, self._history.times)
        nearest = times[np.argmin(np.abs(times - number))]
        if not abs(nearest - number) <= self._rounding(nearest):
            remedy = "add a row of NaN at that time to the data, or use forecast for a later time"
            if self.kind == "forecast":
                remedy = "add that time to the `times` of the forecast"
            raise DataError(
                f"The result has no row at time {time}; the nearest is {self._clock.to_index(nearest)[0]}. To get one, "
                f"{remedy}."
            )
        return np.flatnonzero(is_same_instant(times, nearest)) - 1
