"""Runs a model until it rests, at many points. This gives the initial values of `steady` with inputs."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple, cast

import numpy as np
import sympy as sp

from pcefilt.algebra.series.transforms import by_row
from pcefilt.modelling.instants import tick
from pcefilt.modelling.regimen import Regimen
from pcefilt.modelling.rows import Rows
from pcefilt.modelling.symbolic_model import SymbolicModel
from pcefilt.solvers.codegen.equations import Equations
from pcefilt.solvers.codegen.regimes import SIGN, discontinuities_of, parts_of
from pcefilt.solvers.codegen.rounding import size_of_terms
from pcefilt.solvers.compiled_solver import CompiledSolver
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.solver import Solver, solver_of
from pcefilt.solvers.stepping.integrators import Implicit
from pcefilt.solvers.stepping.relaxing import stiff_slack

_CHECK_TIMES = 10.0 ** np.arange(15)  # a model that still moves after the last of these times never rests
_CHECKS_PER_RUN = 4
_MOST_STEPS = 5000  # between two checks
_TIGHTEST = 1e-9
_LOOSEST = 1e-5  # the way to a state of rest matters little for where it is
_CANCELLED = 1e-12  # a rate against the sizes of its terms: this is rounding, which would add up over a longer run
_STILL = 1e-9  # the share of a state that its rate would move it by in as long again
_NEVER = 1e30  # a time by which everything has happened


class _Period(NamedTuple):
    time: float  # at which it begins
    row: np.ndarray  # its inputs, and the marks of the events at its beginning


class _Run(NamedTuple):
    states: np.ndarray
    work: float


class Settling:
    """Finds the states of rest of some `dynamics`. It takes the tolerance of a `solver`, and adds to its work.

    Attributes
    ----------
    sharers : int
        How many experiments ask for the same in turn. It is run once for all.
    """

    def __init__(self, dynamics: Dynamics, solver: Solver | None = None) -> None:
        self.dynamics = dynamics
        self.sharers = 1
        self._model = cast(SymbolicModel, dynamics.model)
        self._caller = solver or solver_of(dynamics)
        self._max_step = getattr(dynamics.integrator, "max_step", math.inf)
        integrator = Implicit(max_step=self._max_step, max_steps=_MOST_STEPS)
        self._solver = CompiledSolver(replace(dynamics, integrator=integrator, regimen=Regimen()))
        self._rows = [self._model.states.index(start.name) for start in dynamics.starts]
        rates = tuple(self._model.equations[start.name] for start in dynamics.starts)
        events = tuple(each for event in self._model.events for each in event.expressions)
        self._criteria = _criteria(dynamics.equations, rates, events)

    def __call__(self, values: np.ndarray, t0: float, inputs: np.ndarray) -> np.ndarray:
        """Return the states at rest, from the ``(variables, points)`` guesses and parameters, or NaN for none."""
        solver = self._solver
        wanted = self._caller.tolerance * stiff_slack(self.dynamics.integrator, self._caller.tolerance)
        solver.tolerance = min(max(wanted, _TIGHTEST), _LOOSEST)
        periods = self._periods(t0, inputs)
        numbers: list[Any] = [
            values,
            self.dynamics.known_values,
            solver.tolerance,
            self._max_step,
            *(np.append(*period) for period in periods),
        ]
        kept = _kept_runs(self.dynamics.equations, values.shape, np.concatenate(numbers, axis=None).tobytes())
        if not kept:
            before = solver.work
            states = self._run(values, periods)
            # Whether a point rests must not depend on the tolerance, though a tight one can use up the steps.
            has_failed = np.isnan(states).any(axis=0)
            if has_failed.any() and solver.tolerance < _LOOSEST:
                solver.tolerance = _LOOSEST
                states[:, has_failed] = self._run(values[:, has_failed], periods)
            kept.append(_Run(states, solver.work - before))
        self._caller.work += kept[0].work / self.sharers
        return kept[0].states

    def _periods(self, t0: float, inputs: np.ndarray) -> list[_Period]:
        model = self._model
        held = dict(zip(model.inputs, inputs, strict=False))
        periods = []
        for time, given in self.dynamics.starts[0].periods:
            held |= dict(given)
            marks = [name in dict(given) for name in model.triggers] + [False] * len(model.totals)
            periods.append(_Period(t0 if time is None else time, np.array([*held.values(), *marks], float)))
        return periods

    def _unmarked(self, period: _Period) -> np.ndarray:
        """Return the row of a period without the marks of its events."""
        row = period.row.copy()
        row[len(self._model.inputs) :] = 0.0
        return row

    def _run(self, values: np.ndarray, periods: list[_Period]) -> np.ndarray:
        """Run through the periods. One without a beginning or an end goes on until rest."""
        states, parameters = self._solver.departures(values)
        held = self._unmarked(periods[0])
        stops = [period.time for period in periods[1:]] + [math.inf]
        for period, stop in zip(periods, stops, strict=True):
            start = stop if math.isinf(period.time) else period.time
            if self._model.events:  # An instant under the last inputs lets the events of the new period happen.
                states = self._moved(states, parameters, [start - tick(start), start], [held, period.row])
            held = self._unmarked(period)
            if math.isinf(stop - period.time):
                states = self._at_rest(states, parameters, start, held)
            else:
                states = self._moved(states, parameters, [start, stop - tick(stop)], [held, held])
        return by_row(self._solver.links, states)

    def _moved(self, states: np.ndarray, parameters: np.ndarray, times: list[float], inputs: Any) -> np.ndarray:
        rows = Rows(np.array(times), np.zeros((2, 0)), np.array(inputs))
        return self._solver.solve(states, parameters, rows).states[1]

    def _at_rest(self, states: np.ndarray, parameters: np.ndarray, start: float, inputs: np.ndarray) -> np.ndarray:
        """Run each point until it rests. It is checked after 1, 10, 100 … units of time, a few times in each run."""
        found = np.full(states.shape, np.nan)
        times = start + np.append(0.0, _CHECK_TIMES)
        paths = states[None]
        while len(paths) < len(times) and not np.isnan(states).any(axis=0).all():
            ahead = times[len(paths) - 1 : len(paths) + _CHECKS_PER_RUN]
            rows = Rows(ahead, np.zeros((len(ahead), 0)), np.tile(inputs, (len(ahead), 1)))
            paths = np.concatenate([paths, self._solver.solve(states, parameters, rows).states[1:]])
            rests = self._rests(paths, parameters, times[: len(paths)], inputs)
            done = np.flatnonzero(rests.any(axis=0))
            found[:, done] = paths[1 + rests.argmax(axis=0)[done], :, done].T
            states = paths[-1].copy()
            states[:, done] = np.nan  # the solver passes over these, as it does over those that have failed
        return found

    @np.errstate(all="ignore")
    def _rests(self, paths: np.ndarray, parameters: np.ndarray, times: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Return whether each point is at rest, at each row of its path but the first.

        Each rate must be mere rounding, or so small that it would hardly move its state in as long again. And nothing
        may be left to happen: the rates and their switches must be the same at the time `_NEVER`, and all events past.
        """
        checks = len(times) - 1
        now_and_never = np.append(times[1:], np.full(checks, _NEVER))
        twice = np.concatenate([paths[1:], paths[1:]])
        values = self._solver.evaluate(
            self._criteria, twice, parameters, now_and_never, np.tile(inputs, (2 * checks, 1))
        )
        now = values[:checks]
        never = values[checks:]
        count = len(self._rows)
        rates = np.abs(now[:, :count])
        terms = self._scales(now[:, count : 2 * count])
        sizes = self._scales(self._solver.in_own_units(paths.copy())[:, self._rows])
        peaks = np.maximum.accumulate(sizes)

        moves = rates * _CHECK_TIMES[:checks, None, None]
        earlier_moves = np.concatenate([np.zeros_like(moves[:1]), moves[:-1]])
        is_still = moves <= np.minimum(earlier_moves, _STILL * (sizes + 1e-3 * peaks)[1:])
        is_balanced = is_still | (rates <= _CANCELLED * terms)
        is_driven_on = np.abs(np.abs(never[:, :count]) - rates) > _STILL * np.maximum.accumulate(terms)
        will_switch = now[:, 2 * count :] != never[:, 2 * count :]
        is_past_events = times[1:, None] >= self.dynamics.schedule[:, 0].max(initial=times[0])
        has_run = ~np.isnan(paths[1:]).any(axis=1)
        return (is_balanced & ~is_driven_on).all(axis=1) & ~will_switch.any(axis=1) & is_past_events & has_run

    def _scales(self, values: np.ndarray) -> np.ndarray:
        """Return the sizes of ``(checks, states, points)`` values. A change counts as no smaller than its state."""
        sizes = np.abs(values)
        if self.dynamics.structure.has_tangents:
            half = sizes.shape[1] // 2
            sizes[:, half:] = np.maximum(sizes[:, :half], sizes[:, half:])
        return sizes


@lru_cache(maxsize=8)
def _kept_runs(*key: object) -> list[_Run]:
    """Return the list that holds the run for this `key`, which is empty the first time."""
    return []


@lru_cache(maxsize=16)
def _criteria(equations: Equations, rates: tuple[sp.Expr, ...], events: tuple[sp.Basic, ...]) -> tuple[sp.Expr, ...]:
    """Return the `rates`, then the sizes of their terms, and then the signs that change with the time."""
    rates = tuple(map(equations.convert, rates))
    timed = parts_of([*rates, *map(equations.convert, events)], frozenset([equations.symbols.time]))
    breaks = [each for part in timed for each in discontinuities_of(part)]
    signs = [sp.sign(each.value, evaluate=False) for each in breaks if each.kind == SIGN]
    return (*rates, *map(size_of_terms, rates), *signs)
