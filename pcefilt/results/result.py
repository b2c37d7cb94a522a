"""What `assimilate`, `smooth` and `propagate` return."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.algebra.checking.referee import DEFAULT_TOLERANCE
from pcefilt.forecasts.driver import located
from pcefilt.forecasts.forecast import Demands, Forecast
from pcefilt.forecasts.history import History
from pcefilt.forecasts.measuring import checked_levels, column_at
from pcefilt.forecasts.outputs import Outputs
from pcefilt.forecasts.reported import ReportedHistory
from pcefilt.forecasts.route import Route
from pcefilt.forecasts.state import State
from pcefilt.forecasts.summary import as_text
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.count_laws import Binomial, Count
from pcefilt.modelling.inputs import InputTable
from pcefilt.modelling.instants import is_same_instant
from pcefilt.modelling.planning import plan_times
from pcefilt.modelling.sensor_noise import error_columns
from pcefilt.modelling.timeline import Timeline
from pcefilt.modelling.times import as_times
from pcefilt.modelling.totals import has_ended
from pcefilt.numerics.check import Check
from pcefilt.results.curves import Curves
from pcefilt.results.diagnostics import doubts, report_columns
from pcefilt.results.identifiability import noted
from pcefilt.results.inference_data import inference_data
from pcefilt.results.plots.over_time import trajectories
from pcefilt.results.readings import predictive_table
from pcefilt.results.saved.encoding import Arrays
from pcefilt.results.saved.result_file import ResultParts, load_parts, save_result
from pcefilt.runtime.errors import DataError, DivergenceError, ModelError, warn_accuracy
from pcefilt.runtime.options import plain_numbers
from pcefilt.solvers.discretisation import Discretisation
from pcefilt.solvers.dynamics import Dynamics


@dataclass(frozen=True, eq=False, repr=False)
class Result(ResultParts):
    """Estimates of the states, uncertain parameters and outputs over time, in the user's units.

    Attributes
    ----------
    kind : {"filtered", "smoothed", "forecast"}
    data : DataFrame
        The measurements and inputs that were used.
    """

    @property
    def model(self) -> BaseModel:
        return self._dynamics.users_model

    @property
    def known(self) -> dict[str, float]:
        """The parameters that were given as numbers."""
        return dict(self._dynamics.known)

    @cached_property
    def _reported(self) -> ReportedHistory:
        return ReportedHistory(self._history, Outputs(self._dynamics))

    @property
    def prior(self) -> State:
        return self._reported.state(self._history.prior)

    @cached_property
    def initial(self) -> State:
        """The random variables at `t0`: the prior, or for `smooth` the posterior given all the data."""
        return self._reported.state(self._initial)

    def _table(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, index=self.data.index, columns=list(self._reported.outputs.reported_names))

    @cached_property
    def mean(self) -> pd.DataFrame:
        """A row per time, and a column per state, uncertain parameter and output."""
        return self._table(self._reported.moments[0])

    @cached_property
    def std(self) -> pd.DataFrame:
        """The standard deviations, laid out like `mean`."""
        return self._table(self._reported.moments[1])

    def quantile(self, probability: float) -> pd.DataFrame:
        """One quantile, laid out like `mean`. It follows skew and bounds."""
        if np.ndim(probability) or not 0 < probability < 1:
            raise ModelError(f"probability must be one number between 0 and 1, got {probability!r}.")
        return self._table(self._quantiles(np.array([probability]))[0])

    def _quantiles(self, probabilities: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        return self._reported.quantiles(probabilities, np.arange(len(self.data)) if rows is None else rows)

    @property
    def final(self) -> State:
        """The random variables at the last time."""
        return self._reported.state(self._final)

    @property
    def _final(self) -> State:
        return self._state_of_row(len(self.data) - 1)

    def at(self, time: Any) -> State:
        """The random variables at one of the result's times. Where rows share it, after the last of them."""
        times, number = self._history.times, self._clock.to_numbers(time)
        candidates = np.append(times, self._initial.time)
        nearest = candidates[np.argmin(np.abs(candidates - number))]
        if not abs(nearest - number) <= self._rounding(nearest):
            raise DataError(
                f"The result has no row at time {time}; the nearest is {self._clock.to_index(nearest)[0]}. To get one, "
                "add a row of NaN at that time to the data, or use forecast for a later time."
            )
        row = int(np.searchsorted(times, nearest, side="right")) - 1
        row += int(np.count_nonzero(is_same_instant(times[row + 1 :], nearest)))
        return self._reported.state(self._state_of_row(row))

    @cached_property
    def log_likelihood(self) -> float:
        """The log-density of the data, in their own units, given the model, prior and noise: the evidence."""
        return float(self._history.report["log_likelihood"].sum())

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """A row per time that shows how well the model and the method did.

        ``nis`` is the normalised innovation squared, which 95% of the time should lie between ``nis_lower`` and
        ``nis_upper``, the chi-square bounds for the number ``measured``. ``iterations``, ``converged`` and ``lag``
        describe the Gauss-Newton iteration; ``nonlinear_share`` is the largest share of a state's forecast
        variance beyond first order; ``rejected`` marks rows with an outlier; ``inflation`` and ``dropped_variance``
        are those of a `Filter`. Each sensor has an ``innovation_<name>`` and its ``innovation_std_<name>``, on the
        sensor's scale, and with ``gate_by="sensor"`` a ``rejected_<name>``.
        """
        return pd.DataFrame(report_columns(self._history, self.model, self._history.sensor_limit), self.data.index)

    @cached_property
    def doubts(self) -> list[str]:
        """The reasons, if any, not to trust this result. They were issued as one `AccuracyWarning`."""
        return doubts(self._history, self._dynamics, self.kind, self.data.columns, self._noise_variances)

    @property
    def check(self) -> Check:
        """How far the answer was checked against runs of the model, and what that found."""
        return self._history.check

    @property
    def model_runs(self) -> int:
        """How often the model was run from one time to the next at a point. Zero if `Galerkin` gave the answer."""
        return int(self._history.tally.model_runs)

    def summary(self) -> pd.DataFrame:
        """The mean, std and 95% interval of each variable at the last time.

        A note below it names the parameters that the data say little of, or bound on one side only.
        """
        return self._noted(self.final.summary())

    def _noted(self, summary: pd.DataFrame) -> pd.DataFrame:
        return summary if self.kind == "forecast" else noted(summary, self._unknowns(False), self.prior, self.final)

    def _unknowns(self, with_starts: bool) -> list[str]:
        """The uncertain parameters, and perhaps the states whose starts have distributions of their own."""
        count, derived = len(self._dynamics.model.states), {start.name for start in self._dynamics.starts}
        prior = self._history.prior
        pairs = zip(prior.names[: count * with_starts], prior.moments[1], strict=False)
        return [*prior.names[count:], *(name for name, std in pairs if std and name not in derived)]

    @property
    def _records(self) -> Mapping[Hashable, Result]:
        return {None: self}

    @plain_numbers
    def to_arviz(self, *, draws: int = 4096) -> Any:
        """As an ``arviz.InferenceData``, for ArviZ's summary, plots and ``loo``. It needs ``pcefilt[arviz]``.

        ``posterior`` and ``prior`` hold the uncertain parameters and starts. ``observed_data``, ``log_likelihood`` and
        ``posterior_predictive`` hold one variable, ``readings``, with the sensor and time of each as coordinates. The
        last two, and the starts, need a result of `smooth`; the last two also sensors whose noise is independent.

        The `draws` are fixed, evenly scattered points of the answer, and no chain. So ``r_hat``, ``ess`` and ``mcse``
        mean nothing here: go by `check`.
        """
        smoothed = self.kind == "smoothed"
        posterior = self.initial if smoothed else self.final
        return inference_data(self._records, posterior, self.prior, self._unknowns(smoothed), draws)

    def modes(self) -> pd.DataFrame:
        """A row for each mode of the posterior that was found, with its ``probability`` and the medians within it.

        They are those of each uncertain parameter, then of each uncertain state at `t0`. A Gaussian answer has one row.
        """
        table, names, states = self._history.modes, self._dynamics.variables, len(self._dynamics.model.states)
        if table is None:
            table = np.append(1.0, self._initial.quantiles(np.array([0.5])))[None]
            table[0, 1 + states :] = self._final.quantiles(np.array([0.5]))[0, states:]
        starts = [name for name, std in zip(names[:states], self._history.prior.moments[1], strict=False) if std]
        frame = pd.DataFrame(table, columns=["probability", *names]).rename_axis("mode")
        return frame[["probability", *names[states:], *starts]]

    def forecast(
        self, times: Any, *, inputs: Any = None, tolerance: float = DEFAULT_TOLERANCE, max_runs: int | None = None
    ) -> Result:
        """Carry the final state on to later `times`, checked as in `propagate`.

        An input keeps its last value until `inputs` gives it another, and sets off no further event without one.
        The degree of a filter is raised where it does not hold.
        """
        demands = Demands(tolerance, max_runs, self._history.as_stated)
        timeline = timeline_from(self._dynamics.model, self._final, times, inputs)
        carried = carry(self._dynamics, self._final, timeline, self._discretisation, demands, self._history)
        dynamics = replace(carried._dynamics, sensor_noise=self._dynamics.sensor_noise)
        return replace(carried, _dynamics=dynamics, _noise_variances=self._noise_variances)

    def predictive(
        self, times: Any = None, *, inputs: Any = None, probabilities: Sequence[float] = (0.025, 0.5, 0.975)
    ) -> pd.DataFrame:
        """Bands of the readings, noise included: under each sensor's name, a ``mean``, a ``std`` and some quantiles.

        Parameters
        ----------
        times : array, optional
            By default those of the rows. To any other, the estimate of the row before it is carried on.
        inputs : optional
            As in `forecast`, for times after the last row. It may also hold a column of error bars or binomial trials.
            Without one, a row has its own, and any other time has the median of those that were fitted. The table of
            a binomial count has the further column ``trials``.
        probabilities : sequence of float
            Those of the quantiles, whose columns have names such as ``2.5%``.

        Examples
        --------
        >>> x = sp.Symbol("x")
        >>> result = pf.smooth(pf.Model({x: 1}), {x: pf.normal(0, 1e3)}, pd.DataFrame({"x": [1.0]}), noise_std=1.0)
        >>> result.predictive([2.0])["x"].round(1)
              mean  std  2.5%  50%  97.5%
        time
        2.0    3.0  1.4   0.2  3.0    5.8
        """
        levels = np.atleast_1d(np.asarray(probabilities, dtype=float))
        if levels.ndim > 1 or not np.all((levels > 0) & (levels < 1)):
            raise ModelError(f"probabilities must lie between 0 and 1, got {probabilities!r}.")
        numbers = self._history.times if times is None else as_times(times, self._clock)
        variances = {name: self._variances_at(name, numbers, inputs) for name in self.model.sensors}
        variances = {name: each for name, each in variances.items() if not np.isnan(each).all()}
        if not variances:
            raise ModelError(
                "This result does not know the noise of its sensors, as it comes from pf.propagate or from a file of "
                "format 1. Use one from pf.smooth or pf.assimilate, or give a binomial count its trials in inputs=. "
                "quantile gives the bands of the states."
            )
        given = self._inputs_until(numbers[-1], inputs)
        states = list(self._states_at(numbers, given))
        index = (
            self.data.index if times is None else self._clock.to_index(numbers).rename(self.data.index.name or "time")
        )
        columns = ["mean", "std", *(f"{100 * level:g}%" for level in levels)]
        tables = {}
        for name, each in variances.items():
            table = predictive_table(self._dynamics, name, each, self._with_whole_periods(name, states, given), levels)
            tables[name] = pd.DataFrame(table, index, columns)
            law = self.model.sensors[name].noise
            if isinstance(law, Binomial):
                tables[name]["trials"] = law.exposure(np.sqrt(each)) if law.column else law.trials
        return pd.concat(tables, axis=1)

    @cached_property
    def _columns(self) -> dict[str, str]:
        """The column of error bars or trials of each sensor that has one."""
        return error_columns(self.model, None) | dict(self._dynamics.error_columns)

    def _error_bars(self, name: str) -> np.ndarray | None:
        """Return the noise level of each row, if the data give this sensor error bars or trials."""
        column = self._columns.get(name)
        if column not in self.data:
            return None
        return self.model.sensors[name].noise.level_of(self.data[column].to_numpy())

    def _typical_variance(self, name: str) -> float:
        """Return the variance of a sensor's constant noise, or NaN if its noise is not known."""
        if self._noise_variances is not None:
            return self._noise_variances[list(self.model.sensors).index(name)]
        law = self.model.sensors[name].noise
        needed = {symbol.name for each in law.expressions for symbol in each.free_symbols}
        if isinstance(law, Count) and not law.column and needed <= {*self.prior.names, *self.known, *self.model.inputs}:
            return 0.0  # a count needs no more than the model
        return np.nan

    def _variances_at(self, name: str, numbers: np.ndarray, inputs: Any) -> np.ndarray:
        """Return a sensor's squared noise level at these times: that in `inputs`, a row's own, or the typical one."""
        variances = np.full(len(numbers), self._typical_variance(name))
        if name not in self._columns:
            return variances
        bars = self._error_bars(name)
        if bars is not None:
            times = self._history.times
            rows = np.arange(len(times)) if numbers is times else self._last_rows(numbers)
            has_own = (np.abs(times[rows] - numbers) <= self._rounding(numbers)) & (bars[rows] > 0)
            variances[has_own] = bars[rows[has_own]] ** 2
        column = self._columns[name]
        entries = column_at(inputs, column, numbers, self._clock)
        if entries is not None:
            is_given = ~np.isnan(entries)
            law = self.model.sensors[name].noise
            variances[is_given] = checked_levels(law, column, entries[is_given], numbers[is_given]) ** 2
        return variances

    def _inputs_until(self, end: float, later: Any) -> InputTable:
        """Return the inputs of all rows of the timeline, followed by any `later` ones up to `end`."""
        own = self._timeline.inputs_after(-1)
        if end <= self._history.times[-1]:
            return own
        added = timeline_from(self._dynamics.model, self._final, [end], later, self._columns.values()).inputs_after(-1)
        return InputTable(*(np.concatenate(pair) for pair in zip(own, added, strict=True)))

    def _last_rows(self, numbers: Any) -> Any:
        """Return the last row at or before each time. It is -1 before the first."""
        return np.searchsorted(self._history.times, numbers + self._rounding(numbers), side="right") - 1

    def _state_of_row(self, row: int) -> State:
        return self._history.state(row) if row >= 0 else self._initial

    def _states_at(self, numbers: np.ndarray, inputs: InputTable) -> Iterator[State]:
        """Yield the state at each time: that of a row, or else the forecast from the row before."""
        rows = self._last_rows(numbers)
        for row in np.unique(rows):
            start = self._state_of_row(row)
            wanted = numbers[rows == row]
            is_at_row = np.abs(wanted - start.time) <= self._rounding(wanted)
            yield from [start] * is_at_row.sum()
            if not is_at_row.all():
                yield from self._carried(row, wanted[~is_at_row], inputs, reads_totals=row == len(self.data) - 1)

    def _with_whole_periods(self, name: str, states: list[State], inputs: InputTable) -> list[State]:
        """Return `states`, of which each has gathered a total of a fixed length over the period that ends at it."""
        sensor = self._dynamics.model.sensors[name]
        if sensor.total_period is None:
            return states
        whole = []
        for state in states:
            assert state.setting is not None
            time = state.setting.time
            opening = time - sensor.total_period
            is_covered = opening >= self._initial.time - self._rounding(opening)
            if is_covered and not has_ended(sensor, state.setting.periods[name], time):
                (state,) = self._carried(self._last_rows(opening), np.array([time]), inputs, reads_totals=True)
            whole.append(state)
        return whole

    def _carried(self, row: int, times: np.ndarray, inputs: InputTable, *, reads_totals: bool) -> list[State]:
        """Return the forecast from one row to `times`, under the `inputs` of all rows."""
        start = self._state_of_row(row)
        assert start.setting is not None
        following = self._timeline.reported[row] + 1 if row >= 0 else 0
        later = InputTable(inputs.times[following:], inputs.values[following:])
        model = self._dynamics.model
        timeline = plan_times(model, start.setting, times, later, may_overlap=False, reads_totals=reads_totals)
        demands = Demands(as_stated=self._history.as_stated)
        carried = carry(self._dynamics, start, timeline, self._discretisation, demands)
        if row < len(self.data) - 1 and self.kind == "smoothed" and model.diffusion:
            warn_accuracy(
                "Under process noise, the bands between two rows are forecasts from the first, and so too wide. To "
                "have them exact, add rows of NaN at those times to the data."
            )
        return [carried._history.state(each) for each in range(len(times))]

    def _rounding(self, numbers: Any) -> Any:
        """How far apart two times may be, and still be the same."""
        span = np.max(self._history.times, initial=self._initial.time) - self._initial.time
        return 1e-9 * span + 4e-16 * np.abs(numbers)

    def plot(self, variables: Any = None, *, axes: Any = None, residuals: bool = False) -> Any:
        """Plot estimates with their bands and the data; see `pcefilt.plotting.trajectories`. Returns the axes."""
        return trajectories(self, variables, axes=axes, residuals=residuals)

    @property
    def _curves(self) -> Curves:
        return Curves(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole result to one file, which `load` reads."""
        save_result(self, path)

    def __repr__(self) -> str:
        index = self.data.index
        span = f"{len(index)} rows from {index[0]} to {index[-1]}" if len(index) else "no rows"
        lines = [f"Result: {self.kind}, {span}", as_text(self.summary())]
        if self.kind != "forecast":
            lines.append(f"log-likelihood {self.log_likelihood:.6g}")
        return "\n".join([*lines, str(self.check)] + [f"Doubt: {doubt}" for doubt in self.doubts])


def finish(work: Callable[[], None], result_so_far: Callable[[], Result]) -> Result:
    """Do `work`, and warn of any doubts. A divergence or Ctrl-C carries the result so far as ``.result``."""
    try:
        work()
    except DivergenceError as error:
        error.result = result = result_so_far()
        raise located(error, f" The {len(result.data)} rows before it are in this error's `result`.") from None
    except KeyboardInterrupt as interrupt:
        vars(interrupt)["result"] = result_so_far()
        interrupt.add_note("The rows done so far are in this exception's `result`; at a prompt, sys.last_value.result.")
        raise
    result = result_so_far()
    if result.doubts:
        warn_accuracy(" ".join(result.doubts))
    return result


def timeline_from(
    model: BaseModel, state: State, times: Any, inputs: Any, other_columns: Collection[str] = ()
) -> Timeline:
    """Return the timeline of a forecast from `state`, for a user's `times` and `inputs`."""
    assert state.setting is not None
    clock = state.setting.clock
    given = InputTable.read(model, inputs, clock, other_columns)
    return plan_times(model, state.setting, as_times(times, clock), given)


def carry(
    dynamics: Dynamics,
    start: State,
    timeline: Timeline,
    discretisation: Discretisation,
    demands: Demands,
    earlier: History | None = None,
) -> Result:
    """Return the forecast from any state, which may be the last of an `earlier` history."""
    if start.time != timeline.start.solver_time:
        start = replace(start, time=timeline.start.solver_time, shared_germs=start.latent.germs, setting=timeline.start)
    forecast = Forecast(dynamics, Route(start, *timeline.route()), discretisation, demands, earlier)

    def result_so_far() -> Result:
        history = forecast.history.so_far()
        history.timeline = timeline
        rows = timeline.reported[: history.done]
        index = timeline.start.clock.to_index(timeline.times[rows]).rename("time")
        data = pd.DataFrame(timeline.given_inputs()[rows], index, list(dynamics.model.inputs))
        return Result("forecast", data, history.prior, history, forecast.dynamics, discretisation)

    return finish(forecast.run, result_so_far)


def load_result(header: dict[str, Any], arrays: Arrays, model: BaseModel) -> Result:
    return Result(**vars(load_parts(header, arrays, model)))
