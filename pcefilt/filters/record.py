"""A user's data, checked once. From here they travel one way: as `Rows` into a method, and as a table into a result."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pcefilt.algebra.polynomials.basis import Basis
from pcefilt.filters.possible_readings import check_binomial_readings
from pcefilt.filters.problem import Problem
from pcefilt.forecasts.history import History
from pcefilt.forecasts.start import central_start, started
from pcefilt.io.censoring import sign_column
from pcefilt.io.measurements import Measurements, as_measurements
from pcefilt.modelling.autocorrelation import autocorrelated_laws
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.beginning import first_time_needed
from pcefilt.modelling.dosing_checks import check_covariates, check_no_lost_doses, check_routes
from pcefilt.modelling.each import pick
from pcefilt.modelling.inputs import InputTable
from pcefilt.modelling.planning import plan_rows
from pcefilt.modelling.population import has_population, refuse_population
from pcefilt.modelling.prior import inherited_clock
from pcefilt.modelling.readings import scaled_readings
from pcefilt.modelling.rows import SIDE, Rows
from pcefilt.modelling.setting import Setting
from pcefilt.modelling.symbolic_model import SymbolicModel
from pcefilt.modelling.symbols import real_symbol
from pcefilt.modelling.timeline import Timeline
from pcefilt.modelling.times import is_date
from pcefilt.numerics.check import Check
from pcefilt.runtime.errors import DataError
from pcefilt.runtime.wording import option

GAUSSIAN = "a Gaussian approximation, not checked against runs of the model"


def unchecked(method: object) -> Check:
    """Return the check of the answer of a filter or a Gaussian smoother, for which none is run."""
    form = "a sum of Gaussians, not checked against runs of the model" if hasattr(method, "components") else GAUSSIAN
    return Check(method=f"pf.{type(method).__name__}", form=form)


class Timing(NamedTuple):
    """The arguments of a fit that place its data in time."""

    t0: Any = None
    times: Any = None
    time_unit: str | None = None

    def of_experiment(self, label: Hashable) -> Timing:
        return self._replace(t0=pick(self.t0, label, "t0"), times=pick(self.times, label, "times"))


def read_table(
    model: BaseModel, prior: Any, data: Any, error_columns: Mapping[str, str], timing: Timing
) -> Measurements:
    """Read a user's data for a model, on the clock of any state that the `prior` continues.

    Only the subject of a population may be without a measurement.
    """
    table = as_measurements(
        data,
        list(model.sensors),
        model.inputs,
        times=timing.times,
        time_unit=timing.time_unit,
        error_columns=error_columns,
        clock=inherited_clock(model, prior, timing.t0),
        discrete=model.is_discrete,
    )
    check_routes(model, table)
    if np.isnan(table.values).all() and not has_population(prior):
        raise DataError("The data hold no measurement: every value is NaN. To predict without data, use pf.propagate.")
    return table


def start_of(problem: Problem, table: Measurements, t0: Any) -> Setting:
    """Return the setting in which the prior holds, before the rows of `table`."""
    model = problem.model
    first = float(table.times[0])
    if not problem.beginning.continued:
        first = first_time_needed(model, table.times, ~np.isnan(table.values))
    if t0 is None and not problem.beginning.continued:
        _check_no_total_at(first, model, table)
    start = problem.beginning.setting(model, problem.dynamics.known, table.clock, t0, first)
    if is_date(t0) and not problem.beginning.continued and table.times[0] == 0:
        _check_origin(model, start.time)
    return replace(start, inputs={**start.inputs, **table.constant_inputs})


def measured_rows(problem: Problem, timeline: Timeline, table: Measurements) -> Rows:
    """Return all the rows of `timeline`, with the readings of `table` in those that it reports."""
    rows = timeline.rows
    values = rows.values.copy()
    details = np.zeros((len(values), 2, values.shape[1]))
    scaled = scaled_readings(problem.model, table.times, table.values, table.details)
    values[timeline.reported], details[timeline.reported] = scaled
    rows = rows._replace(values=values, details=details)
    problem.noise.check_readings(list(problem.model.sensors), rows)
    _check_totals_at_start(problem.model, timeline, rows)
    return rows


def _check_origin(model: BaseModel, t0: float) -> None:
    """Refuse dates for a model that reads the time, if they could count from the first row or from `t0`."""
    reads_time = any(event.times for event in model.events)
    if isinstance(model, SymbolicModel) and model.time is not None:
        reads_time |= any(each.has(real_symbol(model.time)) for each in model.expressions)
    if reads_time and t0 != 0:
        raise DataError(
            "The model reads the time, which could count from the date t0 or from the first row. To count from t0, "
            f"add an empty row at that date. To count from the first row, pass the number {option('t0', t0)}."
        )


def _check_no_total_at(first: float, model: BaseModel, table: Measurements) -> None:
    for name in model.totals:
        values = table.values[table.times == first, list(model.sensors).index(name)]
        if np.nan_to_num(values).any():
            raise _total_at_start(name, first)


def _check_totals_at_start(model: BaseModel, timeline: Timeline, rows: Rows) -> None:
    """Refuse a reading at the start that no noise could explain."""
    if not timeline.start.is_initial:
        return
    for name in model.totals:
        sensor = model.sensors[name]
        column = list(model.sensors).index(name)
        is_at_start = (timeline.times == timeline.start.time) & (rows.details[:, SIDE, column] >= 0)
        values = rows.values[is_at_start & ~np.isnan(rows.values[:, column]), column]
        if (sensor.noise.is_count and values.any()) or (sensor.scale == "log" and len(values)):
            raise _total_at_start(name, timeline.start.time)


def _check_autocorrelated(problem: Problem, timeline: Timeline, rows: Rows) -> None:
    """Refuse readings for which the likelihood of autocorrelated errors would be wrong."""
    for name, law in autocorrelated_laws(problem.model.sensors).items():
        column = list(problem.model.sensors).index(name)
        is_read = ~np.isnan(rows.values[:, column])
        times = timeline.times[is_read]
        law.check_readings(name, times, rows.details[is_read, SIDE, column])
        if len(times) and not timeline.start.is_initial:
            parameters = {**problem.dynamics.known, **problem.prior_medians}
            law.check_continuation(name, times[0] - timeline.start.time, parameters)


def _total_at_start(name: str, time: float) -> DataError:
    return DataError(
        f"The total {name!r} has a reading at the start, {time:g}, where it covers no time and so is zero. Pass the "
        "time at which its first period began as t0, or set that reading to NaN."
    )


def _as_frame(problem: Problem, timeline: Timeline, table: Measurements) -> pd.DataFrame:
    """Return all the data that were used, in a form that can be fitted again."""
    model = problem.model
    frame = pd.DataFrame(np.hstack([table.values, table.inputs]), table.index, [*model.sensors, *model.inputs])
    for name, (bars, signs) in zip(model.sensors, table.details.T, strict=True):
        if name in problem.noise.columns:
            frame[problem.noise.columns[name]] = bars
        if signs.any():
            frame[sign_column(name)] = signs
    if len(frame) == len(timeline.times):
        return frame
    frame = frame.set_axis(timeline.reported).reindex(range(len(timeline.times)))
    return frame.set_axis(table.clock.to_index(timeline.times).rename(table.index.name))


@dataclass(frozen=True)
class Record:
    """A problem with its data.

    Attributes
    ----------
    data : DataFrame
        The rows in the user's units, and with the user's index.
    rows : Rows
        The same rows as the methods take them.
    """

    problem: Problem
    data: pd.DataFrame
    timeline: Timeline
    rows: Rows

    @classmethod
    def read(cls, problem: Problem, prior: Any, data: Any, timing: Timing) -> Record:
        """Read `data` for a problem that was made from `prior`."""
        refuse_population(prior)
        return cls.of(problem, read_table(problem.model, prior, data, problem.noise.columns, timing), timing.t0)

    @classmethod
    def of(cls, problem: Problem, table: Measurements, t0: Any) -> Record:
        start = start_of(problem, table, pick(t0, None, "t0"))
        check_no_lost_doses(table, is_continued=bool(problem.beginning.continued))
        check_covariates(problem.model, table, held=start.inputs)
        given = InputTable(table.times, table.inputs)
        timeline = plan_rows(problem.model, start, given, ~np.isnan(table.values), problem.dynamics.starts)
        rows = measured_rows(problem, timeline, table)
        if np.isnan(rows.values).all() and not np.isnan(table.values).all():
            raise DataError("The data hold no measurement: every reading has zero trials.")
        _check_autocorrelated(problem, timeline, rows)
        problem = replace(problem.along(timeline), censored=bool(rows.details[:, SIDE].any()))
        if problem.dynamics.starts:
            central_start(problem.dynamics, problem.prior_state(timeline.start), timeline.start_inputs)
        check_binomial_readings(problem, rows.after_start(timeline.start.solver_time, timeline.start_inputs))
        data = _as_frame(problem, timeline, table)
        return cls(problem, data, replace(timeline, reported=np.arange(len(data))), rows)

    @property
    def t0(self) -> float:
        """The time at which the methods start."""
        return self.timeline.start.solver_time

    @property
    def start_inputs(self) -> np.ndarray:
        return self.timeline.start_inputs

    @property
    def rows_from_start(self) -> Rows:
        """The rows after a first one at `t0`, which has no measurement."""
        return self.rows.after_start(self.t0, self.start_inputs)

    def history(self, basis: Basis, store: bool) -> History:
        """Return an empty history for estimates on `basis`."""
        problem = self.problem
        prior = started(problem.dynamics, problem.prior_state(self.timeline.start), self.start_inputs)
        history = History.empty(prior, basis, problem.transforms, self.rows.times, len(problem.periods), store)
        history.sensor_limit = problem.sensor_limit
        return history
