"""A user's data, checked once. From here they travel one way: as `Rows` into a method, and as a table into a result."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.algebra.polynomials.basis import Basis
from pcefilt.filters.problem import Problem
from pcefilt.forecasts.history import History
from pcefilt.forecasts.start import central_start, started
from pcefilt.io.censoring import sign_column
from pcefilt.io.clock import Clock
from pcefilt.io.measurements import Measurements, as_measurements
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.each import pick
from pcefilt.modelling.instants import place, warn_of_earlier_events
from pcefilt.modelling.rows import SIDE, Rows, check_start, is_same_instant, marks_of, snapped
from pcefilt.numerics.check import Check
from pcefilt.runtime.errors import DataError, warn_accuracy

GAUSSIAN = "a Gaussian approximation, not checked against runs of the model"


def read_table(
    model: BaseModel, data: Any, times: Any, time_unit: str | None, error_columns: Mapping[str, str]
) -> Measurements:
    table = as_measurements(
        data, list(model.sensors), model.inputs, times=times, time_unit=time_unit, error_columns=error_columns
    )
    if np.isnan(table.values).all():
        raise DataError("The data hold no measurement: every value is NaN. To predict without data, use pf.propagate.")
    return table


def checked_rows(
    problem: Problem,
    t0: float,
    times: np.ndarray,
    values: np.ndarray,
    inputs: np.ndarray,
    details: np.ndarray,
    held: np.ndarray | None = None,
) -> Rows:
    times = snapped(problem.model, times, t0)
    check_start(problem.model, t0, times)
    rows = Rows.of(problem.model, times, values, inputs, details, held)
    problem.noise.check_readings(list(problem.model.sensors), rows)
    return rows


def check_first_totals(problem: Problem, t0: float, rows: Rows, is_given: bool) -> None:
    """A total that is read at the start covers no time. `is_given` says whether the user chose that start."""
    for name in () if problem.past else problem.model.totals:
        sensor, column = problem.model.sensors[name], list(problem.model.sensors).index(name)
        at_start = is_same_instant(rows.times, t0) & (rows.details[:, SIDE, column] >= 0)
        values = rows.values[at_start & ~np.isnan(rows.values[:, column]), column]
        message = (
            f"The total {name!r} has a reading at the start, {t0:g}, where it covers no time and so is zero. Pass "
            "the time at which its first period began as t0, or set that reading to NaN."
        )
        if (sensor.noise.is_count and values.any()) or (sensor.scale == "log" and len(values)):
            raise DataError(message)
        if values.any() and not is_given:
            warn_accuracy(message)


def _as_frame(problem: Problem, table: Measurements) -> pd.DataFrame:
    """All that was used, in a form that can be fitted again."""
    model = problem.model
    frame = pd.DataFrame(np.hstack([table.values, table.inputs]), table.index, [*model.sensors, *model.inputs])
    for name, (bars, signs) in zip(model.sensors, table.details.T, strict=True):
        if name in problem.noise.columns:
            frame[problem.noise.columns[name]] = bars
        if signs.any():
            frame[sign_column(name)] = signs
    return frame


@dataclass(frozen=True)
class Record:
    problem: Problem
    data: pd.DataFrame  # in the user's units, and with the user's index
    clock: Clock
    rows: Rows
    t0: float
    pasts: np.ndarray | None = None

    @classmethod
    def read(cls, problem: Problem, data: Any, t0: Any, times: Any, time_unit: str | None) -> Record:
        return cls.of(problem, read_table(problem.model, data, times, time_unit, problem.noise.columns), t0)

    @classmethod
    def of(cls, problem: Problem, table: Measurements, t0: Any) -> Record:
        model, t0 = problem.model, pick(t0, None, "t0")
        start = float(table.times[0] if t0 is None else table.clock.to_numbers(t0))
        if t0 is None:
            warn_of_earlier_events(model, problem.dynamics.known, start, problem.past)
        if model.triggers:  # at one time, the readings come after the events
            marked, read = marks_of(model, table.inputs).any(axis=1), ~np.isnan(table.values).all(axis=1)
            order = np.lexsort((read & marked, ~marked, table.times))
            table = replace(table, **{name: getattr(table, name)[order] for name in ("values", "inputs", "details")})
        rows = checked_rows(problem, start, table.times, table.values, table.inputs, table.details)
        check_first_totals(problem, start, rows, t0 is not None)
        problem = replace(problem, censored=bool(rows.details[:, SIDE].any()))
        start, rows, pasts = place(
            model, problem.dynamics.known, start, rows, problem.past, starts=bool(problem.dynamics.starts)
        )
        if problem.dynamics.starts:
            central_start(problem.dynamics, problem.prior_state(start), rows.inputs[0])
        return cls(problem, _as_frame(problem, table), table.clock, rows, start, pasts)

    @property
    def rows_from_start(self) -> Rows:
        """With a first row at `t0`, which has no measurement."""
        first = self.rows.part(0, 1)
        start = Rows(np.array([self.t0]), np.full_like(first.values, np.nan), first.inputs, 0 * first.details)
        return Rows(*map(np.concatenate, zip(start, self.rows, strict=True)))

    def history(self, basis: Basis, store: bool) -> History:
        problem = self.problem
        prior = started(problem.dynamics, problem.prior_state(self.t0), self.rows.inputs[0])
        history = History.empty(prior, basis, problem.transforms, self.rows.times, len(problem.periods), store)
        history.check, history.sensor_limit = Check(form=GAUSSIAN), problem.sensor_limit
        return history
