"""The `Solver` of a SymPy model, whether a flow or a map."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from functools import cached_property, lru_cache
from typing import cast

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from pcefilt.modelling.rows import Rows
from pcefilt.modelling.sensor import nearest_turn
from pcefilt.modelling.symbolic_model import SymbolicModel
from pcefilt.modelling.symbols import real_symbol
from pcefilt.runtime.errors import DivergenceError
from pcefilt.runtime.parallel import task_size
from pcefilt.runtime.threads import map_on_threads, thread_count, using_threads
from pcefilt.solvers.base_solver import Interval, Solution, Solver, Transition, equal_weights
from pcefilt.solvers.codegen.equations import Equations
from pcefilt.solvers.codegen.kernels import Kernel, without_unwrapping
from pcefilt.solvers.codegen.lane_kernels import WIDTHS, lane_kernel
from pcefilt.solvers.codegen.scalar_code import Unwrapped
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.failures import explain_failure, explain_sensors
from pcefilt.solvers.model_workspace import ModelWorkspace
from pcefilt.solvers.process_noise import NO_NOISE, ProcessNoise
from pcefilt.solvers.runs import as_rows
from pcefilt.solvers.stepping import lanes, rosenbrock
from pcefilt.solvers.stepping.context import (
    CHATTER,
    DONE,
    INVALID_DOSE,
    NO_STEADY_STATE,
    STEP_TOO_SMALL,
    TOO_MANY_STEPS,
)
from pcefilt.solvers.stepping.flow import LARGEST
from pcefilt.solvers.stepping.relaxing import stiff_slack
from pcefilt.solvers.stepping.sparse_lu import pattern_of_factors
from pcefilt.solvers.stepping.step_control import weigh_by_point, weigh_by_state, weigh_with_tangents
from pcefilt.solvers.workspace import Workspace

LANES = WIDTHS[-1]  # points that share their steps, so that the kernel works on vectors
_PART_WORK = 2e5  # A thread takes at least this work at a time, beside which handing it over costs little.
_PARTS_PER_THREAD = 4  # With so many parts for each, the threads end at about the same time.


class _PointWorkspace(ModelWorkspace):
    """A workspace whose columns are points that share their steps. If `displaced`, they may be past an event."""

    def __init__(self, dynamics: Dynamics, width: int, noise: ProcessNoise, displaced: bool) -> None:
        super().__init__(dynamics, width, noise)
        self.set(pointwise=True)
        self.noise.set(weights=np.ones(width))
        self.events.set(displaced=displaced or bool(dynamics.process_noise.germs))
        self.link_model(self.equations.drift_at_points)

    def _kernel(self, expressions: tuple[sp.Expr, ...], are_rates: bool) -> Kernel:
        return lane_kernel(expressions, self.symbols, self._width, are_rates=are_rates)

    def _indicator_kernel(self, expressions: tuple[sp.Expr, ...]) -> tuple[Kernel, int]:
        return self._kernel(expressions, are_rates=True), self._width

    def at_points(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return states, self.parameters

    def set_tolerance(self, tolerance: float) -> None:
        self.control.set(tolerance=tolerance, stiff_slack=stiff_slack(self.dynamics.integrator, tolerance))


class _PathWorkspace(_PointWorkspace):
    """A workspace for whole paths. It keeps its step from row to row, and holds each point to the tolerance."""

    def __init__(self, dynamics: Dynamics, width: int) -> None:
        super().__init__(dynamics, width, NO_NOISE, displaced=False)
        self.control.set(keeps_step=True)

    def _error_weights(self) -> Callable[..., None]:
        weigh = weigh_by_point if self._width > 1 else weigh_by_state
        if not self.equations.has_tangents:
            return weigh
        self.control.set(weigh_plainly=weigh)
        return weigh_with_tangents

    def _implicit_method(self, block_count: int, block_size: int) -> Callable[..., int]:
        if self.equations.has_tangents:
            block_size //= 2
        elif self.equations.is_discontinuous:  # A step of the Rosenbrock method can stall just short of a jump.
            return super()._implicit_method(block_count, block_size)
        entries = tuple((row, column) for row, column in self.equations.jacobian if row < block_size)
        pattern = pattern_of_factors(block_size, entries)
        self.factors.set(block_size=block_size, entry_count=len(entries), **pattern._asdict())
        self.factors.reserve("blocks", (len(pattern.columns) + block_size) * block_count)
        self.model.set(is_autonomous=self.equations.is_autonomous)
        self.control.set(implicit_order=rosenbrock.ORDER)
        return rosenbrock.rodas(self._width)


def _by_width(columns: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the `columns` in groups of `LANES`, and then those that are left in the narrowest group that holds them."""
    whole = len(columns) - len(columns) % LANES
    for part in (columns[:whole], columns[whole:]):
        if len(part):
            yield part[_groups(len(part), _width_for(len(part)))]


def _width_for(count: int) -> int:
    return next((width for width in WIDTHS if width >= count), LANES)


@lru_cache(maxsize=16)
def _groups(count: int, width: int) -> np.ndarray:
    """Return the numbers below `count` in rows of `width`. The last row is filled up with repeats of its own."""
    whole = count - count % width
    last = np.resize(np.arange(whole, count), width if whole < count else 0)
    return np.append(np.arange(whole), last).reshape(-1, width)


def _doubles(array: ArrayLike) -> np.ndarray:
    """Return `array` in the one layout for which the kernels are compiled."""
    array = np.ascontiguousarray(array, float)
    return array if array.flags.writeable else array.copy()


class CompiledSolver(Solver):
    """Runs the model's compiled kernels. Points share their steps in groups, unless each needs its own.

    Attributes
    ----------
    share_kinks : bool
        Whether all points are known to meet any kinks at the same times. If not, each would slow down all the others.
    """

    lanes = LANES
    share_kinks = False

    def __init__(self, dynamics: Dynamics, executor: Executor | None = None, *, updated: bool = False) -> None:
        super().__init__(dynamics, executor)
        self._updated = updated
        self._equations = cast(Equations, dynamics.equations)
        self._steppers: dict[int, list[_PathWorkspace]] = {}  # those of `solve` by their width, one for each thread
        self._group_work: dict[int, float] = {}  # of one group in the last `solve` that had its width
        self._movers: dict[int, _PointWorkspace] = {}  # those of `advance` by their width
        self._path_end: float | None = None  # see `begin_path`
        self._readers: dict[tuple[tuple[sp.Expr, ...], int], Workspace] = {}

    def __getstate__(self) -> dict[str, object]:
        """Leave out the workspaces, which hold addresses of compiled code."""
        return vars(self) | {"_steppers": {}, "_movers": {}, "_readers": {}}

    def _task_size(self, points: int, rows: Rows) -> int:
        size = LANES * task_size(LANES * len(rows.times) * self.work / max(self.steps, 1))
        return size if size < points else 0

    def _solve_here(self, solution: Solution, columns: np.ndarray, parameters: np.ndarray, rows: Rows) -> None:
        """Run the points in groups, and then alone those whose group has failed. At kinks, all run alone."""
        self.steps += len(columns) * int(np.count_nonzero(rows.times[1:] != rows.times[:-1]))
        parameters = _doubles(parameters)

        def run(stepper: Workspace, groups: np.ndarray) -> None:
            lanes.follow(stepper.record, groups, rows.times, rows.inputs, parameters, *solution)

        meets_kinks = self._equations.has_kinks and not (self.dynamics.model.is_discrete or self.share_kinks)
        if len(columns) > 1 and not (meets_kinks or self._equations.runs_singly):
            self._run_on_threads(run, list(_by_width(columns)))
            columns = columns[solution.status[columns] != DONE]
        if len(columns):
            self._run_on_threads(run, [columns[:, None]])
            self._note_cause(set(solution.status[columns].tolist()))

    def _note_cause(self, outcomes: set[int]) -> None:
        if self._equations.is_discontinuous and STEP_TOO_SMALL in outcomes and self._has_turned_stiff():
            self.cause = "it blew up, or was too stiff for a jump in its equations (smooth the jump with tanh)"
        causes = {
            TOO_MANY_STEPS: "the integrator ran out of steps",
            CHATTER: "an event chattered without end",
            INVALID_DOSE: "the lag, fraction, rate or duration of a dose was negative or undefined",
            NO_STEADY_STATE: "a dose with SS had no steady state",
        }
        for outcome, cause in causes.items():
            if outcome in outcomes:
                self.cause = cause

    def _has_turned_stiff(self) -> bool:
        return any(stepper.control["implicit"] for steppers in self._steppers.values() for stepper in steppers)

    def _run_on_threads(self, run: Callable[[Workspace, np.ndarray], None], batches: list[np.ndarray]) -> None:
        """Share the groups of some `batches`, in each of which all have one width, among threads.

        Each thread takes whole groups, so the number of threads changes no bit.
        """
        expected_work = sum(len(groups) * self._group_work.get(groups.shape[1], _PART_WORK) for groups in batches)
        threads = int(min(thread_count(), max(expected_work / _PART_WORK, 1)))
        parts = [part for groups in batches for part in self._parts_of(groups, threads)]
        counts = Counter(part.shape[1] for part in parts)
        idle = {width: self._ready_steppers(width, min(threads, count)) for width, count in counts.items()}

        def run_part(part: np.ndarray) -> float:
            width = part.shape[1]
            stepper = idle[width].pop()
            work_before = stepper.work
            run(stepper, part)
            work = stepper.work - work_before
            self._group_work[width] = max(work / len(part), 1.0)
            if stepper.control["forced_steps"]:
                self.forced_steps = True
            idle[width].append(stepper)
            return work

        with using_threads(threads):
            self.work += sum(map_on_threads(run_part, [(part,) for part in parts]))

    def _parts_of(self, groups: np.ndarray, threads: int) -> list[np.ndarray]:
        """Divide the groups into the parts that a thread takes at a time."""
        if threads == 1:
            return [groups]
        fewest = math.ceil(_PART_WORK / self._group_work.get(groups.shape[1], _PART_WORK))
        size = max(fewest, len(groups) // (_PARTS_PER_THREAD * threads))
        return [groups[first : first + size] for first in range(0, len(groups), size)]

    def _ready_steppers(self, width: int, count: int) -> list[_PathWorkspace]:
        """Return so many workspaces of this `width`, with the current tolerance."""
        steppers = self._steppers.setdefault(width, [])
        while len(steppers) < count:
            steppers.append(_PathWorkspace(self.dynamics, width))
        for stepper in steppers[:count]:
            stepper.set_tolerance(self.tolerance)
        return steppers[:count]

    def begin_path(self, end: float) -> None:
        """Use the sparse method for stiff paths, unless there is process noise or the rates jump.

        Until the path turns stiff, each interval begins afresh, so the states are the same as without this promise.
        """
        if not (self.dynamics.process_noise.germs or self._equations.is_discontinuous):
            self._path_end = end
            self._movers[1] = _PathWorkspace(self.dynamics, 1)

    def advance(
        self,
        states: np.ndarray,
        parameters: np.ndarray,
        interval: Interval,
        span: tuple[float, float] | None = None,
        weights: np.ndarray | None = None,
    ) -> Transition:
        noise = self.dynamics.process_noise
        weights = equal_weights(states) if weights is None else weights
        self.steps += len(weights)
        # Shared steps would shrink for all points wherever one of them meets a jump.
        has_own_times = self._equations.runs_singly or self._equations.has_uncertain_dose_times
        alone = has_own_times or (self._equations.may_slide and not noise.germs)
        width = 1 if alone else len(weights)
        if width not in self._movers:
            self._movers[width] = _PointWorkspace(self.dynamics, width, noise, self._updated)
        mover = self._movers[width]
        groups = _groups(len(weights), width)
        if not alone:
            mover.noise["weights"][:] = weights
        moved = np.array(states, float, order="C")
        covariances = np.empty((len(groups), noise.germs**2))
        ends = (float(interval.start), float(interval.stop), _doubles(interval.inputs), _doubles(interval.final_inputs))
        piece = span or (0.0, float(interval.length))
        before = mover.work
        mover.set_tolerance(self.tolerance)
        if self._path_end is not None:
            mover.control.set(keeps_step=mover.control["is_stiff"], time_ahead=self._path_end - interval.stop)
        mover.limit_work(before + self.work_limit - self.work)
        try:
            outcome = lanes.advance(mover.record, groups, ends, piece, _doubles(parameters), moved, covariances)
        finally:
            self.work += mover.work - before
            self.forced_steps |= bool(mover.control["forced_steps"])
        if outcome != DONE:
            raise DivergenceError(explain_failure(outcome, mover), interval.stop)
        if alone:
            shares = np.maximum(weights, 0.0)  # so that the mean is a covariance
            covariances = shares @ covariances / shares.sum()
        return Transition(moved, covariances.reshape(noise.germs, noise.germs))

    def observe(self, states: np.ndarray, parameters: np.ndarray, time: float, inputs: np.ndarray) -> np.ndarray:
        readings = self.readings(states[None], parameters, np.array([time]), inputs[None])[0]
        if not np.abs(readings).max(initial=0.0) < LARGEST:
            raise DivergenceError(explain_sensors(self.dynamics, states, parameters, time, inputs), time)
        for row, expression in zip(readings, self._equations.readings, strict=True):
            if isinstance(expression, Unwrapped):
                row[:] = nearest_turn(row, row[0], float(expression.args[1]))
        return readings

    def readings(self, paths: np.ndarray, parameters: np.ndarray, times: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        expressions = tuple(map(without_unwrapping, self._equations.readings))
        return self.evaluate(expressions, paths, parameters, times, inputs)

    def noise_variances(
        self, states: np.ndarray, parameters: np.ndarray, time: float, inputs: np.ndarray
    ) -> np.ndarray:
        expressions = self._equations.noise_variances
        return self.evaluate(expressions, states[None], parameters, np.array([time]), inputs[None])[0]

    def mean_noise_variances(self, states: np.ndarray, parameters: np.ndarray, interval: Interval) -> np.ndarray:
        solver = self._noise_solver
        if solver is None:
            return super().mean_noise_variances(states, parameters, interval)
        values = dict(zip(map(str, self._equations.symbols.unknowns), [*states, *parameters], strict=True))
        held = as_rows([values[name] for name in solver.dynamics.uncertain], states.shape[1])
        inputs = np.array([interval.inputs, interval.final_inputs])
        rows = Rows(np.array([interval.start, interval.stop]), np.zeros((2, 0)), inputs)
        solver.tolerance = self.tolerance
        before = solver.work
        gained = solver.solve(np.zeros((len(solver.links), states.shape[1])), held, rows).states[-1]
        self.work += solver.work - before
        return gained / interval.length

    @cached_property
    def _noise_solver(self) -> Solver | None:
        """The solver of a model whose rates are the noise variances, or None unless these change with the time."""
        equations = self._equations
        symbols = equations.symbols
        variances = sp.Tuple(*equations.noise_variances).xreplace(equations.tables)
        if self.dynamics.model.is_discrete or not variances.has(*symbols.moving):
            return None
        rates = {real_symbol(f"gained{row}"): variance for row, variance in enumerate(variances)}
        interpolation = self.dynamics.model.interpolation
        model = SymbolicModel(rates, time=symbols.time, inputs=symbols.inputs, interpolation=interpolation)
        known = dict(zip(map(str, symbols.known), self.dynamics.known_values, strict=False))
        return CompiledSolver(Dynamics(model, known))

    def evaluate(
        self,
        expressions: tuple[sp.Expr, ...],
        paths: np.ndarray,
        parameters: np.ndarray,
        times: np.ndarray,
        inputs: np.ndarray,
    ) -> np.ndarray:
        """Return the ``(rows, expressions, points)`` values of `expressions` in the symbols of the `Equations`."""
        count = paths.shape[2]
        width = _width_for(count)
        if (expressions, width) not in self._readers:
            kernel = lane_kernel(expressions, self._equations.symbols, width)
            reader = Workspace(self.dynamics, width, NO_NOISE)
            reader.set(readings=np.zeros((len(expressions), width)))
            reader.model.set(measure=kernel.function)
            reader.effort.set(evaluation_work=kernel.work(width, 0, 0))
            self._readers[expressions, width] = reader
        record = self._readers[expressions, width].record
        out = np.empty((len(times), len(expressions), count))
        times, inputs, parameters, paths = map(_doubles, (times, inputs, parameters, paths))
        lanes.measure(record, _groups(count, width), times, inputs, parameters, paths, out)
        return out
