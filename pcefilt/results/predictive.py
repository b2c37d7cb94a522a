"""The bands of a result's readings, noise included, at its rows and at any other times."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.forecasts.forecast import Demands, Forecast
from pcefilt.forecasts.measuring import checked_levels, column_at
from pcefilt.forecasts.onward import completed, route_along, timeline_from
from pcefilt.forecasts.state import State
from pcefilt.modelling.count_laws import Binomial
from pcefilt.modelling.inputs import InputTable
from pcefilt.modelling.planning import plan_times
from pcefilt.modelling.symbols import symbol_names
from pcefilt.modelling.times import as_times
from pcefilt.modelling.totals import has_ended
from pcefilt.results.parts import ResultParts
from pcefilt.results.readings import predictive_table
from pcefilt.runtime.errors import ModelError, warn_accuracy


@dataclass(frozen=True)
class Predictive:
    """The posterior predictive distribution of the sensors of a `result`."""

    result: ResultParts

    def table(self, times: Any, inputs: Any, probabilities: np.ndarray) -> pd.DataFrame:
        """Return the table of `Result.predictive`."""
        result = self.result
        sensors = result._dynamics.users_model.sensors
        numbers = result._history.times
        index = result.data.index
        if times is not None:
            numbers = as_times(times, result._clock)
            index = result._clock.to_index(numbers).rename(index.name or "time")
        variances = {name: self._variances_at(name, numbers, inputs) for name in sensors}
        variances = {name: each for name, each in variances.items() if not np.isnan(each).all()}
        if not variances:
            raise ModelError(
                "This result does not know the noise of its sensors, as it comes from pf.propagate or from a file of "
                "format 1. Pass noise_std=, or give a binomial count its trials in inputs=. For the bands of the "
                "states, use quantile."
            )
        all_inputs = self._inputs_until(numbers[-1], inputs)
        states = list(self._states_at(numbers, all_inputs))
        columns = ["mean", "std", *(f"{100 * each:g}%" for each in probabilities)]
        tables = {}
        for name, own in variances.items():
            read = self._with_whole_periods(name, states, all_inputs)
            table = predictive_table(result._dynamics, name, own, read, probabilities)
            tables[name] = pd.DataFrame(table, index, columns)
            law = sensors[name].noise
            if isinstance(law, Binomial):
                tables[name]["trials"] = law.exposure(np.sqrt(own)) if law.column else law.trials
        return pd.concat(tables, axis=1)

    def _default_variance(self, name: str) -> float:
        """Return the variance of a sensor's constant noise, or NaN if its noise is not known."""
        dynamics = self.result._dynamics
        law = dynamics.model.sensors[name].noise
        available = {*dynamics.variables, *dynamics.known, *dynamics.model.inputs}
        if law.is_count and not law.column and symbol_names(law.expressions) <= available:
            return 0.0  # The law of such a count needs no noise_std.
        return self.result._typical_variance(name)

    def _variances_at(self, name: str, numbers: np.ndarray, inputs: Any) -> np.ndarray:
        """Return a sensor's squared noise level at these times: that in `inputs`, a row's own, or the typical one."""
        result = self.result
        variances = np.full(len(numbers), self._default_variance(name))
        if name not in result._error_columns:
            return variances
        column = result._error_columns[name]
        law = result._dynamics.model.sensors[name].noise
        if column in result.data:
            bars = law.level_of(result.data[column].to_numpy())
            times = result._history.times
            rows = result._matching_rows(numbers)
            has_own = (np.abs(times[rows] - numbers) <= result._rounding(numbers)) & (bars[rows] > 0)
            variances[has_own] = bars[rows[has_own]] ** 2
        entries = column_at(inputs, column, numbers, result._clock)
        if entries is not None:
            is_given = ~np.isnan(entries)
            variances[is_given] = checked_levels(law, column, entries[is_given], numbers[is_given]) ** 2
        return variances

    def _inputs_until(self, end: float, later: Any) -> InputTable:
        """Return the inputs of all rows of the timeline, followed by any `later` ones up to `end`."""
        result = self.result
        own = result._timeline.inputs_after(-1)
        if end <= result._history.times[-1]:
            return own
        onward = timeline_from(result._dynamics.model, result._final, [end], later, result._error_columns.values())
        return InputTable(*(np.concatenate(pair) for pair in zip(own, onward.inputs_after(-1), strict=True)))

    def _states_at(self, numbers: np.ndarray, inputs: InputTable) -> Iterator[State]:
        """Yield the state at each time: that of a row, or else the forecast from the row before."""
        result = self.result
        rows = result._matching_rows(numbers)
        for row in np.unique(rows).tolist():
            start = result._history.state(row)
            wanted = numbers[rows == row]
            is_at_row = np.abs(wanted - start.time) <= result._rounding(wanted)
            yield from [start] * is_at_row.sum()
            if not is_at_row.all():
                yield from self._forecast_from(
                    row, wanted[~is_at_row], inputs, reads_totals=row == len(result.data) - 1
                )

    def _with_whole_periods(self, name: str, states: list[State], inputs: InputTable) -> list[State]:
        """Return the `states`, made fit for reading a total of a fixed length.

        A state at which no such period has just ended is forecast again, from before the period that ends at it.
        """
        result = self.result
        sensor = result._dynamics.model.sensors[name]
        if sensor.total_period is None:
            return states
        whole = []
        for state in states:
            assert state.setting is not None
            time = state.setting.time
            opening = time - sensor.total_period
            is_covered = opening >= result._initial.time - result._rounding(opening)
            if is_covered and not has_ended(sensor, state.setting.periods[name], time):
                (state,) = self._forecast_from(result._last_rows(opening), np.array([time]), inputs, reads_totals=True)
            whole.append(state)
        return whole

    def _forecast_from(self, row: int, times: np.ndarray, inputs: InputTable, *, reads_totals: bool) -> list[State]:
        """Return the forecast from one row to `times`, under the `inputs` of all rows."""
        result = self.result
        model = result._dynamics.model
        start = result._history.state(row)
        assert start.setting is not None
        following = result._timeline.reported[row] + 1 if row >= 0 else 0
        later = InputTable(inputs.times[following:], inputs.values[following:])
        timeline = plan_times(model, start.setting, times, later, may_overlap=False, reads_totals=reads_totals)
        demands = Demands(as_stated=result._history.as_stated)
        dynamics = result._dynamics.along(timeline)
        history = completed(Forecast(dynamics, route_along(timeline, start), result._discretisation, demands))
        history.timeline = timeline
        if row < len(result.data) - 1 and result.kind == "smoothed" and model.diffusion:
            warn_accuracy(
                "Under process noise, the bands between two rows are forecasts from the first, and so too wide. To "
                "have them exact, add rows of NaN at those times to the data."
            )
        return [history.state(each) for each in range(len(times))]
