"""Online estimation, one measurement at a time."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pcefilt.algebra.checking.error_estimator import DEFAULT_TOLERANCE
from pcefilt.algebra.polynomials.germs import excluding
from pcefilt.algebra.representations.row_germs import RowGerms
from pcefilt.algebra.representations.series import Series
from pcefilt.api.assimilation import checked_method
from pcefilt.filters.default import GaussNewton
from pcefilt.filters.possible_readings import check_binomial_readings
from pcefilt.filters.problem import Memory, Method, Problem, Run
from pcefilt.filters.record import GAUSSIAN, measured_rows, start_of
from pcefilt.filters.window_run import WindowRun
from pcefilt.forecasts.driver import located
from pcefilt.forecasts.estimates import Estimates
from pcefilt.forecasts.forecast import Demands
from pcefilt.forecasts.history import FILTERED_ROWS, OTHER_DATA
from pcefilt.forecasts.onward import timeline_from
from pcefilt.forecasts.outputs import Outputs
from pcefilt.forecasts.reported import reported_state
from pcefilt.forecasts.start import started
from pcefilt.forecasts.state import ModelState, State
from pcefilt.io.archive import write_archive
from pcefilt.io.clock import Clock
from pcefilt.io.measurements import Measurements, as_row
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.inputs import InputTable
from pcefilt.modelling.instants import is_before, is_same_instant
from pcefilt.modelling.planning import plan_rows
from pcefilt.modelling.rows import Rows
from pcefilt.modelling.setting import Setting
from pcefilt.modelling.symbols import name_of
from pcefilt.modelling.timeline import Timeline
from pcefilt.modelling.times import clock_of_times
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
from pcefilt.runtime.errors import DataError, DivergenceError, ModelError, warn_accuracy
from pcefilt.runtime.options import plain_numbers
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


class _OpenStep(NamedTuple):
    """A step that may have to be taken again, with the checkpoint from before it."""

    before: _Checkpoint
    step: Step


@plain_numbers
class Tracker:
    """Estimate online, in constant memory, with the same results as `assimilate` on the same rows.

    It takes the arguments of `assimilate`, without the data. Dates count from `t0`, or else from the first step.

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
        t0: Any = None,
        degree: int | None = None,
        q: float = 1.0,
        method: Method | None = None,
        propagator: Propagator | None = None,
        integrator: Integrator | None = None,
        gate: float | None = None,
        gate_by: str = "row",
        time_unit: str | None = None,
        max_delay: float = 0.0,
    ) -> None:
        problem = Problem.read(
            model, prior, noise_std, noise_cov, Discretisation(degree, q, propagator), integrator, gate, gate_by
        )
        problem.check_independent_errors()
        beginning = problem.beginning
        clock = beginning.clock(t0)
        if t0 is not None or time_unit is not None:
            clock = clock_of_times(0.0 if t0 is None else t0, t0, clock, time_unit, discrete=model.is_discrete)
        start = None
        if t0 is not None or beginning.continued:
            start = beginning.setting(problem.model, problem.dynamics.known, clock, t0, math.inf)
        method = checked_method(method, "start")
        delay = _as_delay(max_delay, clock)
        self.__setstate__(TrackerParts(problem, method, clock, Progress(start, start), max_delay=delay))

    def __getstate__(self) -> TrackerParts:
        progress, last, memory = self._open[0].before if self._open else self._checkpoint()
        progress = replace(progress, doubts=self._progress.doubts)
        steps = tuple(each.step for each in self._open)
        return TrackerParts(self._problem, self._method, self._clock, progress, last, memory, self._max_delay, steps)

    def __setstate__(self, parts: TrackerParts) -> None:
        self._problem = parts.problem
        self._method = parts.method
        self._clock = parts.clock
        self._max_delay = parts.max_delay
        self._outputs = Outputs(parts.problem.dynamics)
        self._run: Run | None = None
        self._germs: RowGerms | None = None
        self._states_made = 0
        self._return_to(_Checkpoint(parts.progress, parts.last, parts.memory))
        with recorded_warnings():  # they were given the first time
            self._open = self._take_all(parts.open_steps)

    def _checkpoint(self) -> _Checkpoint:
        return _Checkpoint(self._progress, self._last, None if self._run is None else self._run.snapshot())

    def _return_to(self, checkpoint: _Checkpoint) -> None:
        self._progress, self._last, memory = checkpoint
        self._states: tuple[ModelState, State] | None = None
        if not memory:
            self._run = None
            return
        if self._run is None:
            self._run = self._method.start(self._problem, self._t0, np.zeros(self._problem.model.input_width))
        self._run.restore(memory)

    @property
    def _t0(self) -> float:
        return math.nan if self._progress.start is None else self._progress.start.solver_time

    @property
    def time(self) -> float | None:
        """The time of the last step, as a number. Before the first step it is `t0`."""
        return None if self._progress.now is None else self._progress.now.time

    @property
    def log_likelihood(self) -> float:
        """Of all the measurements so far."""
        return self._progress.log_likelihood

    @property
    def state(self) -> State:
        """The current estimate: a mapping from name to `RandomVariable`."""
        return self._present()[1]

    def _present(self) -> tuple[ModelState, State]:
        """Return the current estimate as the solvers take it, and as users see it."""
        if self._states is None:
            state = self._prior_state() if self._last is None else self._last_state()
            self._states = state, reported_state(state, self._outputs)
        return self._states

    def _prior_state(self) -> ModelState:
        problem = self._problem
        model = problem.model
        setting = self._progress.now
        needed = names_in(model, problem.dynamics.starts) & {*model.inputs, model.time}
        if setting is not None:
            needed.discard(model.time)
        if needed:
            raise DataError(f"The tracker's start depends on {sorted(map(str, needed))}, so it needs a first step.")
        return started(problem.dynamics, problem.prior_state(setting), np.zeros(0))

    def _last_state(self) -> ModelState:
        setting = self._progress.now
        assert setting is not None and self._last is not None
        return self._state_at(setting.solver_time, self._last.coefficients[0], setting)

    def _state_at(self, time: float, coefficients: np.ndarray, setting: Setting) -> ModelState:
        problem = self._problem
        assert self._run is not None
        basis = self._run.basis
        if self._germs is None:
            self._germs = RowGerms(own_families=basis.families, reason=FILTERED_ROWS)
        self._states_made += 1
        transforms = problem.prior_transforms if time == self._t0 else problem.transforms
        state = ModelState(
            time=time,
            names=problem.dynamics.variables,
            germs=excluding(self._germs.of_row(self._states_made), problem.earlier_germs, OTHER_DATA),
            origin=problem.origin or problem.prior_state(None).later_origin,
            setting=setting,
            expansion=Series(basis, coefficients[None], transforms),
        )
        return state.with_doubts(tuple(self._progress.doubts) + setting.doubts)

    @property
    def diagnostics(self) -> pd.Series:
        """Those of the last step, as in `Result.diagnostics`; empty before the first."""
        if self._last is None:
            return pd.Series(dtype=object)
        columns = report_columns(self._last, self._problem.model, self._problem.sensor_limit)
        return pd.Series({name: column[0] for name, column in columns.items()}, dtype=object)

    def step(self, time: Any, values: Any = None) -> State:
        """Move to `time`, assimilate `values`, and return the new `state`.

        `values` maps sensors, inputs, and error bars or trials to numbers, or is an array of them in that order. A
        reading may be text such as ``"<0.1"``. A sensor that is left out or NaN was not measured, and such an input
        keeps its value and sets off no event. After a late step (see `max_delay`), the state is still that of the
        latest time. If the step raises an error, or is interrupted, the tracker is unchanged.
        """
        now = self._checkpoint()
        clock = self._clock
        try:
            if self.time is None:
                self._clock = clock_of_times(time, None, clock, None, discrete=self._problem.model.is_discrete)
            self._step(self._read_step(time, values), now)
        except BaseException as error:
            self._return_to(now)
            self._clock = clock
            if isinstance(error, DivergenceError):
                located(error, advice=" The tracker is unchanged.")
            raise
        return self.state

    def _read_step(self, time: Any, values: Any) -> Step:
        model = self._problem.model
        number = self._clock.to_numbers(time) if np.ndim(time) == 0 else math.nan
        if not math.isfinite(number):
            raise DataError(f"The time of a step must be finite, and one number or date, got {time!r}.")
        self._check_time(number)
        if hasattr(values, "items"):
            values = {name_of(key): value for key, value in values.items()}
        row = as_row(number, values, list(model.sensors), model.inputs, error_columns=self._problem.noise.columns)
        return Step(number, row.values, row.inputs, row.details)

    def _check_time(self, time: float) -> None:
        if self.time is None or not is_before(time, self.time):
            return
        late = f"The time {time:.15g} is before the tracker's, {self.time:.15g}"
        if not self._max_delay:
            raise DataError(f"{late}. Steps must not go back, unless the tracker is made with max_delay.")
        # A start that was left to the first step moves with it, for as long as that step is open.
        start = (self._open[0].before.progress if self._open else self._progress).start
        if start is not None and is_before(time, start.time):
            raise DataError(
                f"The time {time:.15g} is before the tracker's start, {start.time:.15g}. Give it an earlier t0."
            )
        if is_before(time, self.time - self._max_delay):
            raise DataError(
                f"{late}, by more than max_delay={self._max_delay:g}. Leave it out, or allow a longer delay."
            )

    def _step(self, step: Step, now: _Checkpoint) -> None:
        """Take a step in its place among the open ones, and take again those that it changes."""
        steps = [each.step for each in self._open]
        place = sum(not is_before(step.time, each.time) for each in steps)
        first = min(place, self._first_in_period(step))
        before = now
        if first < len(steps):
            before = self._open[first].before
            self._return_to(before._replace(progress=replace(before.progress, doubts=now.progress.doubts)))
        taken = self._open[:first] + self._take_all([*steps[first:place], step, *steps[place:]], before)
        lengths = [sensor.total_period or 0.0 for sensor in self._problem.model.sensors.values()]
        oldest = taken[-1].step.time - self._max_delay - max(lengths, default=0.0)
        self._open = [each for each in taken if each.step.time > oldest]

    def _first_in_period(self, step: Step) -> int:
        """Return the place of the first open step that was taken without knowing of a period that `step` reads."""
        periods = {} if self._progress.now is None else self._progress.now.periods
        first = len(self._open)
        for (name, sensor), value in zip(self._problem.model.sensors.items(), step.values[0], strict=True):
            if sensor.total_period is None or math.isnan(value):
                continue
            opening = step.time - sensor.total_period
            if name not in periods or not is_same_instant(periods[name].opened, opening):
                first = min(first, sum(each.step.time <= opening for each in self._open))
        return first

    def _take_all(self, steps: Sequence[Step], before: _Checkpoint | None = None) -> list[_OpenStep]:
        """Take `steps` in turn. `before` is the checkpoint of the present, if one has been made."""
        taken = []
        for place, step in enumerate(steps):
            taken.append(_OpenStep(before or self._checkpoint(), step))
            self._take(step, steps[place + 1 :])
            before = None
        return taken

    def _take(self, step: Step, later: Sequence[Step]) -> None:
        problem = self._problem
        table = Measurements(np.array([step.time]), step.values, step.inputs, None, self._clock, step.details)
        timeline = self._timeline(self._progress.now or start_of(problem, table, None), step, later)
        rows = measured_rows(problem, timeline, table)
        progress = self._progress
        if self._last is None:
            check_binomial_readings(problem, rows.after_start(timeline.start.solver_time, timeline.start_inputs))
            progress = replace(progress, start=timeline.start)
        run = self._run or self._method.start(problem, timeline.start.solver_time, timeline.start_inputs)
        for row in range(len(rows.times)):  # Any rows before the step's own begin the periods of totals.
            last_row = rows.part(row, row + 1)
            out = Estimates.empty(1, len(problem.prior), run.basis.size, rows.values.shape[1])
            run.process(last_row, out)
        left_out = out.report[0].rejected and rejections(out, problem.sensor_limit)
        out.report["log_likelihood"] += log_jacobian(problem.model, last_row, left_out)
        self._progress = self._advanced(replace(progress, now=timeline.setting(row)), last_row, out)
        self._run = run
        self._last = out
        self._states = None

    def _timeline(self, setting: Setting, step: Step, later: Sequence[Step]) -> Timeline:
        """Return the timeline from the present `setting` to `step`, after which the `later` steps will come."""
        model = self._problem.model
        is_first = self._last is None
        readings_to_come = {
            name: np.array([each.time for each in later if not np.isnan(each.values[0, column])])
            for column, name in enumerate(model.sensors)
            if name in model.totals
        }
        return plan_rows(
            model,
            setting,
            InputTable(np.array([step.time]), step.inputs),
            ~np.isnan(step.values),
            self._problem.dynamics.starts if is_first else (),
            may_overlap=is_first,
            readings_to_come=readings_to_come,
        )

    def _advanced(self, old: Progress, rows: Rows, out: Estimates) -> Progress:
        """Return the progress with the sums of one more row, and warn if they show a misfit for the first time."""
        report = out.report[0]
        measured = 0 if report.rejected else int(np.count_nonzero(~np.isnan(rows.values)))
        new = replace(
            old,
            log_likelihood=old.log_likelihood + float(report.log_likelihood),
            total_nis=old.total_nis + (float(tempered_nis(out, self._problem.model)[0]) if measured else 0.0),
            total_measured=old.total_measured + measured,
        )
        if report.rejected or any(old.rejected_in_a_row):
            runs, left_out = np.array(old.rejected_in_a_row or 0), rejections(out, self._problem.sensor_limit)[0]
            runs = np.where(np.isnan(rows.values[0]), runs, (runs + 1) * left_out)
            new = replace(new, rejected_in_a_row=runs.tolist())
            if not old.doubts and _LOCKED_OUT in new.rejected_in_a_row:
                name = list(self._problem.model.sensors)[new.rejected_in_a_row.index(_LOCKED_OUT)]
                return _in_doubt(new, locked_out(name, _LOCKED_OUT, _LOCKED_OUT))
        doubt = None if old.doubts else excess_innovation(new.total_nis, new.total_measured, _FALSE_ALARM)
        return new if doubt is None else _in_doubt(new, doubt)

    def smoothed(self) -> dict[float, State]:
        """The estimates at the recent rows given all the rows so far, by time. The last is the `state`.

        They are the rows that the method's window still holds: ``pf.GaussNewton(lag=n)`` keeps the last n with data.
        """
        if not isinstance(self._method, GaussNewton):
            raise ModelError(f"{self._method!r} keeps no past. Make the tracker with method=pf.GaussNewton(lag=...).")
        if not isinstance(self._run, WindowRun):
            return {}
        model = self._problem.model
        now = self.state
        assert self._progress.start is not None
        times, inputs, series = self._run.recent()
        held, marks = np.hsplit(inputs, [len(model.inputs)])
        window = Timeline(model, self._progress.start, times, held, marks, np.arange(len(times)))
        states = {
            time: self._state_at(time, series[row], replace(window.setting(row), solver_time=time))
            for row, time in enumerate(times.tolist())
        }
        return {time: reported_state(state, self._outputs) for time, state in states.items()} | {now.time: now}

    def forecast(
        self, times: Any, *, inputs: Any = None, tolerance: float = DEFAULT_TOLERANCE, max_runs: int | None = None
    ) -> Result:
        """Carry the current state on to later `times`, and leave the tracker as it is. Inputs are held by default."""
        if self.time is None:
            raise DataError("The tracker has no time to forecast from. Give it t0, or take a step first.")
        problem = self._problem
        start, _ = self._present()
        timeline = timeline_from(problem.model, start, times, inputs, problem.noise.columns.values())
        forecast = carry(problem.dynamics, start, timeline, problem.discretisation, Demands(tolerance, max_runs))
        no_bars = np.zeros((0, len(problem.model.sensors)))
        return forecast._with_noise(problem.dynamics, problem.noise.variances(list(problem.model.sensors), no_bars))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the tracker to one file. Restored by `load`, it continues bit for bit."""
        write_archive(path, "tracker", *encode_tracker(self.__getstate__()))

    def __repr__(self) -> str:
        return f"Tracker with {self._method!r}\n{self.state!r}\n{Check(form=GAUSSIAN)}"


def _in_doubt(progress: Progress, doubt: str) -> Progress:
    warn_accuracy(doubt)
    return replace(progress, doubts=[doubt])


def _as_delay(max_delay: Any, clock: Clock) -> float:
    is_valid = np.ndim(max_delay) == 0 and not isinstance(max_delay, str | None)
    delay = clock.to_numbers(max_delay) if is_valid else math.nan
    if not 0 <= delay < math.inf:
        raise DataError(f"max_delay must be a finite number from 0, in the model's unit of time, got {max_delay!r}.")
    return delay
