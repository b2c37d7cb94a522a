"""Online estimation, one measurement at a time."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pcefilt.algebra.checking.error_estimator import DEFAULT_TOLERANCE
from pcefilt.algebra.polynomials.basis import Basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.germs import Germ, excluding, new_germs
from pcefilt.algebra.representations.mixture import Mixture
from pcefilt.algebra.representations.row_germs import RowGerms
from pcefilt.algebra.representations.series import Series
from pcefilt.algebra.series.transforms import Transform
from pcefilt.api.assimilation import checked_method, for_method
from pcefilt.api.tracker_rows import PlainRows, Planner
from pcefilt.api.tracker_states import DeferredState
from pcefilt.filters.gauss_newton import GaussNewton
from pcefilt.filters.gaussian_sum import GaussianSum
from pcefilt.filters.method import Filtered, Method
from pcefilt.filters.moment_matching import with_moments
from pcefilt.filters.possible_readings import check_binomial_readings
from pcefilt.filters.problem import Problem
from pcefilt.filters.record import unchecked
from pcefilt.filters.restart import restarted
from pcefilt.filters.sum_filter import SumState
from pcefilt.filters.window import Window
from pcefilt.forecasts.driver import located
from pcefilt.forecasts.forecast import Demands
from pcefilt.forecasts.history import FILTERED_ROWS, OTHER_DATA
from pcefilt.forecasts.onward import timeline_from
from pcefilt.forecasts.outputs import Outputs
from pcefilt.forecasts.reported import reported_state
from pcefilt.forecasts.start import started
from pcefilt.forecasts.state import ModelState, State
from pcefilt.io.archive import write_archive
from pcefilt.io.clock import Clock
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.instants import is_before, is_same_instant
from pcefilt.modelling.rows import Rows
from pcefilt.modelling.setting import Setting
from pcefilt.modelling.timeline import Timeline
from pcefilt.modelling.times import clock_of_times
from pcefilt.numerics.gaussian_sums import Components, mapped_moments
from pcefilt.results.diagnostics import log_jacobian, rejections, report_columns
from pcefilt.results.modes import modes_of_state
from pcefilt.results.recent_doubts import Watch
from pcefilt.results.result import Result, carry
from pcefilt.results.saved.tracker_file import Progress, Step, TrackerParts, encode_tracker
from pcefilt.runtime.errors import DataError, DivergenceError, ModelError, warn_accuracy
from pcefilt.runtime.options import plain_numbers
from pcefilt.solvers.discretisation import Discretisation
from pcefilt.solvers.propagators import Propagator
from pcefilt.solvers.starts import names_in
from pcefilt.solvers.stepping.integrators import Integrator


class _Checkpoint(NamedTuple):
    """All that changes from step to step. Before the first, there is no `last` row and no state of the `filter`."""

    progress: Progress
    last: Filtered | None = None
    filter: Any = None


class _OpenStep(NamedTuple):
    """A step within `max_delay`, with the checkpoint from before it. A late step may make the tracker take it again."""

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
    >>> _ = tracker.step(2.0, np.array([2.0]))
    >>> tracker.names, tracker.mean.round(2), tracker.cov.round(2)
    (('x',), array([1.]), array([[0.33]]))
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
        method = checked_method(method, "step")
        problem = for_method(problem, method)
        delay = _as_delay(max_delay, clock)
        self.__setstate__(TrackerParts(problem, method, clock, Progress(start, start), max_delay=delay))

    def __getstate__(self) -> TrackerParts:
        progress, last, state = self._open[0].before if self._open else self._now
        steps = tuple(each.step for each in self._open)
        parts = TrackerParts(self._problem, self._method, self._clock, progress, None, None, self._max_delay, steps)
        if last is None:
            return parts
        return parts._replace(last=last.estimates(state.basis, self._problem), memory=state.arrays())

    def __setstate__(self, parts: TrackerParts) -> None:
        self._method = parts.method
        self._clock = parts.clock
        self._max_delay = parts.max_delay
        self._set_problem(parts.problem)
        now = _Checkpoint(parts.progress)
        if parts.last is not None and parts.memory is not None:
            assert parts.progress.start is not None
            inputs = np.zeros(parts.problem.model.input_width)
            state = parts.method.init(parts.problem, parts.progress.start.solver_time, inputs).restored(parts.memory)
            last = parts.last
            diagnostics = (last.innovations, last.innovation_stds, last.report, last.tally)
            now = _Checkpoint(
                parts.progress, Filtered(last.coefficients, None, *diagnostics, dict(last.mixtures)), state
            )
        self._move_to(*self._take_all(now, parts.open_steps))

    def _set_problem(self, problem: Problem) -> None:
        self._problem = problem
        self._outputs = Outputs(problem.dynamics)
        self._planner = Planner(problem)
        self._plain_rows = None if self._max_delay else PlainRows.of(problem)
        self._seed = new_germs([HERMITE])[0]
        self._steps_taken = 0
        self._has_transforms = not all(each.is_identity for each in problem.prior_transforms + problem.transforms)
        self._has_log_sensors = any(sensor.scale == "log" for sensor in problem.model.sensors.values())

    def _move_to(self, now: _Checkpoint, open_steps: list[_OpenStep]) -> None:
        """Make a checkpoint the present. Nothing changes before this call, so a step that fails leaves no trace."""
        self._now = now
        self._open = open_steps
        self._steps_taken += 1
        make_state = partial(_state_of, self._problem, now, self._seed, self._steps_taken)
        self._state = DeferredState(make_state, self._outputs)

    @property
    def time(self) -> float | None:
        """The time of the last step, as a number. Before the first step it is `t0`."""
        now = self._now.progress.now
        return None if now is None else now.time

    @property
    def log_likelihood(self) -> float:
        """The log-density of all the measurements so far."""
        return self._now.progress.log_likelihood

    @property
    def state(self) -> State:
        """The current estimate: a mapping from name to `RandomVariable`."""
        if self._now.last is None:
            return reported_state(self._state.of_model, self._outputs)
        return self._state

    @property
    def names(self) -> tuple[str, ...]:
        """The states and then the uncertain parameters, in the order of `mean` and `cov`."""
        return self._outputs.reported_names[: len(self._outputs.shown)]

    @property
    def mean(self) -> np.ndarray:
        """The current mean of each of the `names`, in the user's units. It is far quicker to read than `state`."""
        shown = self._outputs.shown
        last = self._now.last
        if last is None or self._has_transforms:
            return self._moments()[0].take(shown)
        return last.beliefs[0, :, 0].take(shown)

    @property
    def cov(self) -> np.ndarray:
        """The current covariance of the `names`."""
        shown = self._outputs.shown
        last = self._now.last
        if last is None or self._has_transforms:
            return self._moments()[1][np.ix_(shown, shown)]
        root = last.beliefs[0, :, 1:].take(shown, axis=0)
        return root @ root.T

    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the covariance of all the variables, in the user's units."""
        if self._now.last is None and self._problem.dynamics.starts:
            return self._state.of_model.moments.means, self._state.of_model.cov().to_numpy()
        belief, transforms = self._belief()
        return mapped_moments(belief, {place: each for place, each in enumerate(transforms) if not each.is_identity})

    def _belief(self) -> tuple[Components, tuple[Transform, ...]]:
        """Return the current estimate as Gaussians, and the transforms of their coordinates."""
        problem = self._problem
        progress, last, _ = self._now
        if last is None:
            return problem.prior_components or Components.single(problem.prior), problem.prior_transforms
        assert progress.now is not None
        belief = last.mixtures[0] if last.mixtures else Components.single(last.beliefs[0])
        return belief, _transforms_at(problem, progress, progress.now.solver_time)

    def modes(self) -> pd.DataFrame:
        """Return a row for each mode of the current estimate, with its ``probability`` and the medians within it."""
        return modes_of_state(self._state.of_model, self._problem.dynamics)

    @property
    def doubts(self) -> list[str]:
        """The reasons, if any, not to trust the current estimate.

        Each is issued as a warning when it arises, and is gone once its cause is: a misfit after about a hundred
        readings that fit. Those of a result that the prior continues stay.
        """
        progress = self._now.progress
        inherited = self._problem.beginning.doubts if progress.now is None else progress.now.doubts
        return [*inherited, *progress.watch.doubts.values()]

    @property
    def diagnostics(self) -> pd.Series:
        """The diagnostics of the last step, as in `Result.diagnostics`. They are empty before the first."""
        if self._now.last is None:
            return pd.Series(dtype=object)
        columns = report_columns(self._now.last, self._problem.model, self._problem.sensor_limit)
        return pd.Series({name: column[0] for name, column in columns.items()}, dtype=object)

    def step(self, time: Any, values: Any = None) -> State:
        """Move to `time`, assimilate `values`, and return the new `state`.

        `values` maps sensors, inputs, and error bars or trials to numbers, or is an array of them in that order, or of
        the sensors alone. A reading may be text such as ``"<0.1"``. A sensor that is left out or NaN was not measured,
        and such an input keeps its value and sets off no event. After a late step (see `max_delay`), the state is still
        that of the latest time. If the step raises an error, or is interrupted, the tracker is unchanged.
        """
        before = self._now
        clock = self._clock
        try:
            plain = None
            if self._plain_rows is not None and before.last is not None:
                plain = self._plain_rows.read(before.progress.now, time, values)
            if plain is None:
                now, open_steps = self._take_in_order(self._read_step(time, values))
            else:
                now = self._filter(before, *plain)
                open_steps = []
            for kind, doubt in now.progress.watch.doubts.items():
                if kind not in before.progress.watch.doubts:
                    warn_accuracy(doubt)
        except BaseException as error:
            self._clock = clock
            vars(error).pop("filtered", None)  # The rows that a method has attached are of no use to the caller.
            if isinstance(error, DivergenceError):
                located(error, advice=" The tracker is unchanged.")
            raise
        self._move_to(now, open_steps)
        return self._state

    def _read_step(self, time: Any, values: Any) -> Step:
        if self.time is None:
            self._clock = clock_of_times(time, None, self._clock, None, discrete=self._problem.model.is_discrete)
        number = self._clock.to_numbers(time) if np.ndim(time) == 0 else math.nan
        if not math.isfinite(number):
            raise DataError(f"The time of a step must be finite, and one number or date, got {time!r}.")
        self._check_time(number)
        return self._planner.read(number, values)

    def _check_time(self, time: float) -> None:
        if self.time is None or not is_before(time, self.time):
            return
        late = f"The time {time:.15g} is before the tracker's, {self.time:.15g}"
        if not self._max_delay:
            raise DataError(f"{late}. Steps must not go back, unless the tracker is made with max_delay.")
        # A start that was left to the first step moves with it, for as long as that step is open.
        start = (self._open[0].before if self._open else self._now).progress.start
        if start is not None and is_before(time, start.time):
            raise DataError(
                f"The time {time:.15g} is before the tracker's start, {start.time:.15g}. Give it an earlier t0."
            )
        if is_before(time, self.time - self._max_delay):
            raise DataError(
                f"{late}, by more than max_delay={self._max_delay:g}. Leave it out, or allow a longer delay."
            )

    def _take_in_order(self, step: Step) -> tuple[_Checkpoint, list[_OpenStep]]:
        """Take a step in its place among the open ones, and take again those that it changes.

        Return the checkpoint after the latest, and the steps that are still open.
        """
        steps = [each.step for each in self._open]
        place = sum(not is_before(step.time, each.time) for each in steps)
        first = min(place, self._first_in_period(step))
        before = self._open[first].before if first < len(steps) else self._now
        now, taken = self._take_all(before, [*steps[first:place], step, *steps[place:]])
        lengths = [sensor.total_period or 0.0 for sensor in self._problem.model.sensors.values()]
        oldest = taken[-1].step.time - self._max_delay - max(lengths, default=0.0)
        return now, [each for each in self._open[:first] + taken if each.step.time > oldest]

    def _first_in_period(self, step: Step) -> int:
        """Return the place of the first open step that was taken without knowing of a period that `step` reads."""
        now = self._now.progress.now
        periods = {} if now is None else now.periods
        first = len(self._open)
        for (name, sensor), value in zip(self._problem.model.sensors.items(), step.values[0], strict=True):
            if sensor.total_period is None or math.isnan(value):
                continue
            opening = step.time - sensor.total_period
            if name not in periods or not is_same_instant(periods[name].opened, opening):
                first = min(first, sum(each.step.time <= opening for each in self._open))
        return first

    def _take_all(self, now: _Checkpoint, steps: Sequence[Step]) -> tuple[_Checkpoint, list[_OpenStep]]:
        """Take `steps` from a checkpoint. Return the one after the last, and each step with the one before it."""
        taken = []
        for place, step in enumerate(steps):
            taken.append(_OpenStep(now, step))
            now = self._take(now, step, steps[place + 1 :])
        return now, taken

    def _take(self, now: _Checkpoint, step: Step, later: Sequence[Step]) -> _Checkpoint:
        """Take one `step`. The `later` ones tell where the periods of totals begin."""
        problem = self._problem
        timeline, rows = self._planner.plan(now.progress.now, self._clock, step, later, is_first=now.last is None)
        if now.last is None:
            t0 = timeline.start.solver_time
            check_binomial_readings(problem, rows.after_start(t0, timeline.start_inputs))
            state = self._method.init(problem, t0, timeline.start_inputs)
            now = _Checkpoint(now.progress._replace(start=timeline.start), None, state)
        last = len(rows.times) - 1
        if last:  # The rows before the step's own begin the periods of totals.
            now = now._replace(filter=self._method.step(now.filter, rows.part(0, last))[0])
        return self._filter(now, rows.part(last, last + 1), timeline.setting(last))

    def _filter(self, before: _Checkpoint, row: Rows, setting: Setting) -> _Checkpoint:
        """Take one `row`, after which this `setting` holds."""
        problem = self._problem
        state, filtered = self._method.step(before.filter, row)
        if self._has_log_sensors:
            left_out = rejections(filtered, problem.sensor_limit)
            filtered.report["log_likelihood"] += log_jacobian(problem.model, row, left_out)
        progress = before.progress
        log_likelihood = progress.log_likelihood + filtered.report["log_likelihood"].item()
        watch = progress.watch.after(problem, filtered, setting.time)
        return _Checkpoint(Progress(progress.start, setting, log_likelihood, watch), filtered, state)

    def reset(self, values: Mapping[Any, Any]) -> None:
        """Replace some states or parameters at the present time, and keep the rest as they are.

        `values` is a part of a prior. A known parameter takes a number, and any other variable a number or a
        distribution, which is independent of those that stay. The tracker's own doubts end, and no later step can
        go back before this time.

        Examples
        --------
        >>> x, k = sp.symbols("x k")
        >>> tracker = pf.Tracker(pf.Model({x: k}), {x: pf.normal(0, 1), k: 1.0}, noise_std=1.0, t0=0.0)
        >>> tracker.reset({x: pf.normal(5, 0.1), k: 2.0})
        >>> print(f"{tracker.step(1.0)['x'].mean():.1f}")
        7.0
        """
        progress = self._now.progress
        problem = self._problem
        belief, transforms = self._belief()
        if self._now.last is not None:  # The initial values have been worked out.
            problem = replace(problem, dynamics=replace(problem.dynamics, starts=()))
        most_components = self._method.components if isinstance(self._method, GaussianSum) else 1
        problem = restarted(problem, belief, transforms, values, most_components)
        setting = None if progress.now is None else replace(progress.now, known=problem.dynamics.known)
        now = _Checkpoint(Progress(setting, setting, progress.log_likelihood, Watch()))
        self._set_problem(problem)
        self._move_to(now, [])

    def smoothed(self) -> dict[float, State]:
        """Return the estimates at the recent rows given all the rows so far, by time. The last is the `state`.

        They are the rows that the method's window still holds: ``pf.GaussNewton(lag=n)`` keeps the last n with data.
        While the default filter has several components, it keeps only the present.
        """
        if not isinstance(self._method, GaussNewton | GaussianSum):
            raise ModelError(f"{self._method!r} keeps no past. Make the tracker with method=pf.GaussNewton(lag=...).")
        progress, _, state = self._now
        if not isinstance(state, SumState):
            return {}
        states = {}
        if isinstance(state.belief, Window):
            assert progress.start is not None
            problem = self._problem
            window = state.filter.smoothed(state.belief)
            is_row = ~window.epochs["between_rows"]
            times = window.epochs["time"][is_row]
            series = with_moments(
                window.expansion[is_row], window.smoothed[is_row], len(state.basis.families), problem.transforms
            )
            held, marks = np.hsplit(window.inputs[is_row], [len(problem.model.inputs)])
            timeline = Timeline(problem.model, progress.start, times, held, marks, np.arange(len(times)))
            seed = new_germs([HERMITE])[0]
            for row, time in enumerate(times.tolist()):
                then = progress._replace(now=replace(timeline.setting(row), solver_time=time))
                states[time] = reported_state(
                    _state_at(problem, then, state.basis, series[row], seed, row), self._outputs
                )
        return states | {self._state.time: self._state}

    def forecast(
        self, times: Any, *, inputs: Any = None, tolerance: float = DEFAULT_TOLERANCE, max_runs: int | None = None
    ) -> Result:
        """Carry the current state on to later `times`, and leave the tracker as it is. Inputs are held by default."""
        if self.time is None:
            raise DataError("The tracker has no time to forecast from. Give it t0, or take a step first.")
        problem = self._problem
        start = self._state.of_model
        timeline = timeline_from(problem.model, start, times, inputs, problem.noise.columns.values())
        forecast = carry(problem.dynamics, start, timeline, problem.discretisation, Demands(tolerance, max_runs))
        no_bars = np.zeros((0, len(problem.model.sensors)))
        return forecast._with_noise(problem.dynamics, problem.noise.variances(list(problem.model.sensors), no_bars))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the tracker to one file. Restored by `load`, it continues bit for bit."""
        write_archive(path, "tracker", *encode_tracker(self.__getstate__()))

    def __repr__(self) -> str:
        lines = [f"Tracker with {self._method!r}", repr(self.state), str(unchecked(self._method))]
        return "\n".join(lines + [f"Doubt: {doubt}" for doubt in self.doubts])


def _transforms_at(problem: Problem, progress: Progress, time: float) -> tuple[Transform, ...]:
    assert progress.start is not None
    return problem.prior_transforms if time == progress.start.solver_time else problem.transforms


def _state_of(problem: Problem, now: _Checkpoint, seed: Germ, number: int) -> ModelState:
    """Return the estimate at a checkpoint. Its germs are the ones with this `number` among those from the `seed`."""
    if now.last is None:
        return _prior_state(problem, now.progress.now)
    basis = now.filter.basis
    estimates = now.last.estimates(basis, problem)
    state = _state_at(problem, now.progress, basis, estimates.coefficients[0], seed, number)
    if not estimates.mixtures:
        return state
    return replace(state, function=Mixture((estimates.mixtures[0],), state.series.transforms, len(basis.families)))


def _prior_state(problem: Problem, setting: Setting | None) -> ModelState:
    model = problem.model
    needed = names_in(model, problem.dynamics.starts) & {*model.inputs, model.time}
    if setting is not None:
        needed.discard(model.time)
    if needed:
        raise DataError(f"The tracker's start depends on {sorted(map(str, needed))}, so it needs a first step.")
    return started(problem.dynamics, problem.prior_state(setting), np.zeros(0))


def _state_at(
    problem: Problem, progress: Progress, basis: Basis, coefficients: np.ndarray, seed: Germ, number: int
) -> ModelState:
    setting = progress.now
    assert setting is not None
    germs = RowGerms(own_families=basis.families, reason=FILTERED_ROWS, _seed=seed).of_row(number)
    state = ModelState(
        time=setting.solver_time,
        names=problem.dynamics.variables,
        germs=excluding(germs, problem.earlier_germs, OTHER_DATA),
        origin=problem.origin or problem.prior_state(None).later_origin,
        setting=setting,
        expansion=Series(basis, coefficients[None], _transforms_at(problem, progress, setting.solver_time)),
    )
    return state.with_doubts((*progress.watch.doubts.values(), *setting.doubts))


def _as_delay(max_delay: Any, clock: Clock) -> float:
    is_valid = np.ndim(max_delay) == 0 and not isinstance(max_delay, str | None)
    delay = clock.to_numbers(max_delay) if is_valid else math.nan
    if not 0 <= delay < math.inf:
        raise DataError(f"max_delay must be a finite number from 0, in the model's unit of time, got {max_delay!r}.")
    return delay
