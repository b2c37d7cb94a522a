"""Online estimation, one measurement at a time."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pcefilt.algebra.checking.referee import DEFAULT_TOLERANCE
from pcefilt.api.assimilation import checked_method
from pcefilt.filters.default import GaussNewton
from pcefilt.filters.problem import Memory, Method, Problem, Run
from pcefilt.filters.record import GAUSSIAN, check_first_totals, checked_rows
from pcefilt.filters.window_run import WindowRun
from pcefilt.forecasts.driver import located
from pcefilt.forecasts.estimates import Estimates
from pcefilt.forecasts.forecast import Demands
from pcefilt.forecasts.start import started
from pcefilt.forecasts.state import State
from pcefilt.io.archive import write_archive
from pcefilt.io.censoring import SIGNS, sign_column, split_sign
from pcefilt.io.clock import Clock
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.instants import Placed, place, warn_of_earlier_events
from pcefilt.modelling.rows import BAR, SIDE, Rows, snapped
from pcefilt.modelling.symbols import name_of
from pcefilt.numerics.check import Check
from pcefilt.results.diagnostics import (
    excess_innovation,
    locked_out,
    log_jacobian,
    rejections,
    report_columns,
    tempered_nis,
)
from pcefilt.results.result import Result, carry
from pcefilt.results.saved.tracker_file import Progress, Step, TrackerParts, encode_tracker
from pcefilt.runtime.errors import DataError, DivergenceError, ModelError, suggestion, warn_accuracy
from pcefilt.runtime.warning_capture import recorded_warnings
from pcefilt.solvers.discretisation import Discretisation
from pcefilt.solvers.propagators import Propagator
from pcefilt.solvers.starts import names_in
from pcefilt.solvers.stepping.integrators import Integrator

_FALSE_ALARM = 1e-6  # small, as the test is repeated at every step
_LOCKED_OUT = 6  # rejections in a row, which outliers in a tenth of the readings make about as rarely


class _Checkpoint(NamedTuple):
    progress: Progress
    last: Estimates | None
    memory: Memory | None


class Tracker:
    """Estimate online, in constant memory, with the same results as `assimilate` on the same rows.

    It takes the arguments of `assimilate`, without the data. Times are numbers.

    Parameters
    ----------
    max_delay : float
        How much older than the tracker's time a step may be. The steps after it are then taken again, so the estimate
        is that of the sorted rows. Memory grows with the rows within this span.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> tracker = pf.Tracker(pf.Model({x: 0}), {x: pf.normal(0, 1)}, noise_std=1.0, t0=0.0)
    >>> state = tracker.step(1.0, {"x": 1.0})
    >>> print(f"{state['x'].mean():.2f} ± {state['x'].std():.2f}")
    0.50 ± 0.71
    """

    def __init__(
        self,
        model: BaseModel,
        prior: Mapping[Any, Any],
        *,
        noise_std: Any = None,
        noise_cov: Any = None,
        t0: float | None = None,
        degree: int | None = None,
        q: float = 1.0,
        method: Method | None = None,
        propagator: Propagator | None = None,
        integrator: Integrator | None = None,
        gate: float | None = None,
        gate_by: str = "row",
        max_delay: float = 0.0,
    ) -> None:
        problem = Problem.read(
            model, prior, noise_std, noise_cov, Discretisation(degree, q, propagator), integrator, gate, gate_by
        )
        start = Progress(None if t0 is None else _as_number("t0", t0, allow_nan=False), past=list(problem.past))
        if (delay := _as_number("max_delay", max_delay, allow_nan=False)) < 0:
            raise DataError(f"max_delay must be zero or more, in the model's unit of time, got {max_delay!r}.")
        self.__setstate__(TrackerParts(problem, checked_method(method, "start"), start, max_delay=delay))

    def __getstate__(self) -> TrackerParts:
        progress, last, memory = self._open[0][0] if self._open else self._checkpoint()
        progress, steps = replace(progress, warned=self._progress.warned), tuple(step for _, step in self._open)
        return TrackerParts(self._problem, self._method, progress, last, memory, self._max_delay, steps)

    def __setstate__(self, parts: TrackerParts) -> None:
        self._problem, self._method, self._max_delay = parts.problem, parts.method, parts.max_delay
        self._run: Run | None = None
        self._return_to(_Checkpoint(parts.progress, parts.last, parts.memory))
        with recorded_warnings():  # they were given the first time
            self._open: list[tuple[_Checkpoint, Step]] = [(self._take(step), step) for step in parts.open_steps]

    def _checkpoint(self) -> _Checkpoint:
        return _Checkpoint(self._progress, self._last, None if self._run is None else self._run.snapshot())

    def _return_to(self, checkpoint: _Checkpoint) -> None:
        self._progress, self._last, memory = checkpoint
        self._state: State | None = None
        if memory:
            self._run = self._run or self._method.start(self._problem, self._t0, np.array(self._progress.inputs))
            self._run.restore(memory)
        else:
            self._run = None

    @property
    def _t0(self) -> float:
        return math.nan if self._progress.t0 is None else self._progress.t0

    @property
    def time(self) -> float | None:
        """The time of the last step; before the first, `t0`."""
        return self._progress.t0 if self._progress.time is None else self._progress.time

    @property
    def log_likelihood(self) -> float:
        """Of all the measurements so far."""
        return self._progress.log_likelihood

    @property
    def state(self) -> State:
        """The current estimate: a mapping from name to `RandomVariable`."""
        if self._state is None:
            problem, time = self._problem, self._progress.time
            self._state = problem.prior_state(self._t0)
            if self._run is not None and self._last is not None and time is not None:
                transforms = problem.prior_transforms if time == self._t0 else problem.transforms
                coefficients, origin = self._last.coefficients[0], self._state._inherited
                self._state = State(time, self._state.names, coefficients, self._run.basis, transforms, origin=origin)
            elif problem.dynamics.starts:
                needed = names_in(problem.model, problem.dynamics.starts) & {*problem.model.inputs, problem.model.time}
                if needed - {self.time is not None and problem.model.time}:
                    self._state = None
                    raise DataError(f"The tracker's start depends on {sorted(needed)}, so it needs a first step.")
                self._state = started(problem.dynamics, self._state, np.zeros(0))
            self._state = replace(self._state, past=tuple(self._progress.past))
        return self._state

    @property
    def diagnostics(self) -> pd.Series:
        """Those of the last step, as in `Result.diagnostics`; empty before the first."""
        if self._last is None:
            return pd.Series(dtype=object)
        columns = report_columns(self._last, self._problem.model, self._problem.sensor_limit)
        return pd.Series({name: column[0] for name, column in columns.items()}, dtype=object)

    def step(self, time: float, values: Any = None) -> State:
        """Move to `time`, assimilate `values`, and return the new `state`.

        `values` maps sensors, inputs and error bars to numbers, or is an array of them in that order. A reading may
        be text such as ``"<0.1"``. A sensor that is left out or NaN was not measured, and such an input keeps its
        value and sets off no event. After a late step (see `max_delay`), the state is still that of the latest time.
        If the step raises an error, or is interrupted, the tracker is unchanged.
        """
        model = self._problem.model
        time = _as_number("The time", time, allow_nan=False)
        self._check_time(time)
        step, now = Step(time, *_as_row(values, model, self._problem.noise.columns)), self._checkpoint()
        kept = sum(bool(snapped(model, time, each.time) >= each.time) for _, each in self._open)
        steps, taken = [step, *(each for _, each in self._open[kept:])], self._open[:kept]
        try:
            if start := next((before for before, _ in self._open[kept:]), None):
                self._return_to(start._replace(progress=replace(start.progress, warned=now.progress.warned)))
            taken += [(self._take(each, None if start else now), each) for each in steps]
        except BaseException as error:
            self._return_to(now)
            if isinstance(error, DivergenceError):
                located(error, advice=" The tracker is unchanged.")
            raise
        self._open = [(before, each) for before, each in taken if each.time > steps[-1].time - self._max_delay]
        return self.state

    def _check_time(self, time: float) -> None:
        if self.time is None or snapped(self._problem.model, time, self.time) >= self.time:
            return
        late = f"The time {time:.15g} is before the tracker's, {self.time:.15g}"
        if not self._max_delay:
            raise DataError(f"{late}. Steps must not go back, unless the tracker is made with max_delay.")
        if (t0 := (self._open[0][0].progress if self._open else self._progress).t0) is not None and time < t0:
            raise DataError(f"The time {time:.15g} is before the tracker's start, {t0:.15g}. Give it an earlier t0.")
        if snapped(self._problem.model, time, oldest := self.time - self._max_delay) < oldest:
            raise DataError(
                f"{late}, by more than max_delay={self._max_delay:g}. Leave it out, or allow a longer delay."
            )

    def _take(self, step: Step, before: _Checkpoint | None = None) -> _Checkpoint:
        """Returns the checkpoint from `before` the step."""
        before, (t0, rows, pasts) = before or self._checkpoint(), self._placed(step)
        run = self._run or self._method.start(self._problem, t0, rows.inputs[0])
        out = Estimates.empty(1, len(self._problem.prior), run.basis.size, rows.values.shape[1])
        run.process(rows, out)
        left_out = out.report[0].rejected and rejections(out, self._problem.sensor_limit)
        out.report["log_likelihood"] += log_jacobian(self._problem.model, rows, left_out)
        progress = replace(self._advanced(t0, rows, out), past=[] if pasts is None else pasts[0].tolist())
        self._run, self._last, self._progress, self._state = run, out, progress, None
        return before

    def _placed(self, step: Step) -> Placed:
        model, (time, measured, inputs, details) = self._problem.model, step
        measured, inputs, details = measured.copy(), inputs.copy(), details.copy()  # the step may be taken again
        known, past, is_first = self._problem.dynamics.known, tuple(self._progress.past), self._progress.time is None
        if self.time is None:
            warn_of_earlier_events(model, known, time, past)
        t0 = time if self._progress.t0 is None else self._progress.t0
        held = None if is_first else np.array([self._progress.inputs])
        rows = checked_rows(self._problem, t0, np.array([time]), measured, inputs, details, held)
        if is_first:
            check_first_totals(self._problem, t0, rows, self.time is not None)
        starts = is_first and bool(self._problem.dynamics.starts)
        placed = place(
            model, known, t0 if self.time is None else self.time, rows, past, overlaps=is_first, starts=starts
        )
        return placed if is_first else placed._replace(t0=t0)

    def _advanced(self, t0: float, rows: Rows, out: Estimates) -> Progress:
        old, report = self._progress, out.report[0]
        measured = 0 if report.rejected else int(np.count_nonzero(~np.isnan(rows.values)))
        new = Progress(
            t0,
            float(rows.times[0]),
            rows.inputs[0].tolist(),
            old.log_likelihood + float(report.log_likelihood),
            old.total_nis + (float(tempered_nis(out, self._problem.model)[0]) if measured else 0.0),
            old.total_measured + measured,
            old.warned,
        )
        if report.rejected or any(old.rejected_in_a_row):
            runs, left_out = np.array(old.rejected_in_a_row or 0), rejections(out, self._problem.sensor_limit)[0]
            runs = np.where(np.isnan(rows.values[0]), runs, (runs + 1) * left_out)
            new = replace(new, rejected_in_a_row=runs.tolist())
            if not old.warned and _LOCKED_OUT in new.rejected_in_a_row:
                name = list(self._problem.model.sensors)[new.rejected_in_a_row.index(_LOCKED_OUT)]
                warn_accuracy(locked_out(name, _LOCKED_OUT, _LOCKED_OUT))
                return replace(new, warned=True)
        if not old.warned and (doubt := excess_innovation(new.total_nis, new.total_measured, _FALSE_ALARM)):
            warn_accuracy(doubt)
            return replace(new, warned=True)
        return new

    def smoothed(self) -> dict[float, State]:
        """The estimates at the recent rows given all the rows so far, by time. The last is the `state`.

        They are the rows that the method's window still holds: ``pf.GaussNewton(lag=n)`` keeps the last n with data.
        """
        if not isinstance(self._method, GaussNewton):
            raise ModelError(f"{self._method!r} keeps no past. Make the tracker with method=pf.GaussNewton(lag=...).")
        if not isinstance(self._run, WindowRun):
            return {}
        times, series = self._run.recent()
        problem, now = self._problem, self.state
        transforms = (problem.prior_transforms if time == self._t0 else problem.transforms for time in times)
        states = map(
            partial(State, origin=now.origin), times.tolist(), repeat(now.names), series, repeat(now.basis), transforms
        )
        return {state.time: state for state in states} | {now.time: now}

    def forecast(
        self, times: Any, *, inputs: Any = None, tolerance: float = DEFAULT_TOLERANCE, max_runs: int | None = None
    ) -> Result:
        """Carry the current state on to later `times`, and leave the tracker as it is. Inputs are held by default."""
        if self.time is None:
            raise DataError("The tracker has no time to forecast from. Give it t0, or take a step first.")
        problem = self._problem
        if inputs is None and self._progress.inputs:
            inputs = dict(zip(problem.model.inputs, self._progress.inputs, strict=False))
            inputs |= dict.fromkeys(problem.model.triggers, math.nan)
        return carry(
            problem.dynamics, self.state, times, inputs, problem.discretisation, Clock(), Demands(tolerance, max_runs)
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the tracker to one file. Restored by `load`, it continues bit for bit."""
        write_archive(path, "tracker", *encode_tracker(self.__getstate__()))

    def __repr__(self) -> str:
        return f"Tracker with {self._method!r}\n{self.state!r}\n{Check(form=GAUSSIAN)}"


def _as_number(name: str, value: Any, *, allow_nan: bool = True) -> float:
    try:
        number = math.nan if value is None or value is pd.NA else float(value)
    except (TypeError, ValueError):
        raise DataError(f"{name} must be a number, got {value!r}.") from None
    if math.isinf(number) or (math.isnan(number) and not allow_nan):
        raise DataError(f"{name} must be finite, got {number}.{' Use NaN if it was not measured.' * allow_nan}")
    return number


def _as_row(values: Any, model: BaseModel, error_columns: Mapping[str, str]) -> tuple[np.ndarray, ...]:
    """The readings, inputs and details of one row of `Measurements`."""
    columns, count = [*model.sensors, *dict.fromkeys([*model.inputs, *error_columns.values()])], len(model.sensors)
    details = np.zeros((1, 2, count))
    if values is None or hasattr(values, "items"):
        named = {} if values is None else {name_of(key): value for key, value in values.items()}
        for sensor, column in enumerate(map(sign_column, model.sensors)):
            if column in named and column not in columns:
                details[0, SIDE, sensor] = code = np.nan_to_num(_as_number(column, named.pop(column)))
                if code not in (0, *SIGNS.values()):
                    raise DataError(f"{column} is {code:g}. It must be -1 for below, 1 for above, and else 0.")
        if strangers := [name for name in named if name not in columns]:
            raise DataError(f"{strangers[0]!r} is not a sensor or an input. {suggestion(strangers[0], columns)}")
        values = [named.get(name) for name in columns]
    values = np.ravel(np.array(values, dtype=object))
    if len(values) != len(columns):
        raise DataError(f"A step needs a value for each of {columns}, got {len(values)}. Or give them by name.")
    for sensor, value in enumerate(values[:count]):
        if isinstance(value, str):
            details[0, SIDE, sensor], values[sensor] = split_sign(value)
    row = np.array([[_as_number(f"The value of {name!r}", value) for name, value in zip(columns, values, strict=True)]])
    for name, column in error_columns.items():
        details[0, BAR, columns.index(name)] = row[0, columns.index(column)]
    return row[:, :count], row[:, count : count + len(model.inputs)], details
