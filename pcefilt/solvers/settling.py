"""Runs a model until it rests, at many points. This gives the initial values of `steady` with inputs."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple, cast

import numpy as np
import sympy as sp

from pcefilt.algebra.series.transforms import by_row
from pcefilt.modelling.array_code import ArrayFunction, as_function
from pcefilt.modelling.instants import tick
from pcefilt.modelling.regimen import Regimen
from pcefilt.modelling.rows import Rows
from pcefilt.modelling.symbolic_model import SymbolicModel
from pcefilt.modelling.symbols import real_symbol
from pcefilt.solvers.codegen.regimes import SIGN, jumps_of, parts_of
from pcefilt.solvers.codegen.rounding import size_of_terms
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.runs import as_rows
from pcefilt.solvers.solver import Solver, solver_of
from pcefilt.solvers.stepping.integrators import Implicit

_DECADES = 15  # of time, after which a model that still moves never rests
_MOST_STEPS = 5000  # in each decade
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
        self._client = solver or solver_of(dynamics)
        integrator = Implicit(max_step=getattr(dynamics.integrator, "max_step", math.inf), max_steps=_MOST_STEPS)
        self._solver = solver_of(replace(dynamics, integrator=integrator, regimen=Regimen()))
        self._rows = [self._model.states.index(start.name) for start in dynamics.starts]
        self._clock = self._model.time or ""
        rates = tuple(self._model.equations[start.name] for start in dynamics.starts)
        events = tuple(each for event in self._model.events for each in event.expressions)
        self._rates, self._terms, self._thresholds = _functions(rates, events, self._clock)

    def __call__(self, values: np.ndarray, t0: float, inputs: np.ndarray) -> np.ndarray:
        """Return the states at rest, from the ``(variables, points)`` guesses and parameters, or NaN for none."""
        solver = self._solver
        solver.tolerance = float(np.clip(self._client.tolerance, _TIGHTEST, _LOOSEST))
        periods = self._periods(t0, inputs)
        numbers: list[Any] = [
            values,
            self.dynamics.known_values,
            solver.tolerance,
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
        self._client.work += kept[0].work / self.sharers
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
        row = period.row.copy()
        row[len(self._model.inputs) :] = 0.0
        return row

    def _run(self, values: np.ndarray, periods: list[_Period]) -> np.ndarray:
        states, parameters = self._solver.departures(values)
        held = self._unmarked(periods[0])
        stops = [period.time for period in periods[1:]] + [math.inf]
        for period, stop in zip(periods, stops, strict=True):
            start = stop if math.isinf(period.time) else period.time
            if self._model.events:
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

    @np.errstate(all="ignore")
    def _at_rest(self, states: np.ndarray, parameters: np.ndarray, start: float, inputs: np.ndarray) -> np.ndarray:
        """Run each point until it rests, in runs that last ten times as long as the one before."""
        dynamics = self.dynamics
        fixed = {**dynamics.known, **dict(zip(self._model.inputs, inputs, strict=False))}
        last_event = dynamics.schedule[:, 0].max(initial=start)
        found = np.full(states.shape, np.nan)
        peaks = np.abs(by_row(dynamics.links, states))[self._rows]
        peak_terms = earlier_moves = np.zeros(peaks.shape)
        time = start
        for elapsed in 10.0 ** np.arange(_DECADES):
            states = self._moved(states, parameters, [time, start + elapsed], [inputs, inputs])
            time = start + elapsed
            own = by_row(dynamics.links, states)
            named = fixed | dict(zip(dynamics.variables, [*own, *parameters], strict=True))
            rates = np.abs(self._at(self._rates, named, time))
            terms = self._scales(self._at(self._terms, named, time))
            sizes = self._scales(own[self._rows])
            peaks = np.maximum(peaks, sizes)
            peak_terms = np.maximum(peak_terms, terms)
            moves = rates * elapsed
            is_still = moves <= np.minimum(earlier_moves, _STILL * (sizes + 1e-3 * peaks))
            rests = is_still | (rates <= _CANCELLED * terms)
            is_driven_on = np.abs(np.abs(self._at(self._rates, named, _NEVER)) - rates) > _STILL * peak_terms
            will_switch = self._at(self._thresholds, named, time) != self._at(self._thresholds, named, _NEVER)
            done = (rests & ~is_driven_on).all(axis=0) & ~will_switch.any(axis=0) & (time >= last_event)
            found[:, done] = states[:, done]
            states[:, done] = np.nan  # the solver passes over these, as it does over those that have failed
            if np.isnan(states).any(axis=0).all():
                break
            earlier_moves = moves
        return found

    def _scales(self, rows: np.ndarray) -> np.ndarray:
        """Return the sizes of some rows. A change in a tangent model counts as no smaller than its state."""
        if not self.dynamics.structure.has_tangents:
            return np.abs(rows)
        own, changes = np.split(np.abs(rows), 2)
        return np.vstack([own, np.maximum(own, changes)])

    def _at(self, function: ArrayFunction, values: Mapping[str, Any], time: float) -> np.ndarray:
        return as_rows(function({**values, self._clock: time}), len(values[self._model.states[0]]))


@lru_cache(maxsize=8)
def _kept_runs(*key: object) -> list[_Run]:
    """Return the list that holds the run for this `key`, which is empty the first time."""
    return []


@lru_cache(maxsize=16)
def _functions(rates: tuple[sp.Expr, ...], events: tuple[sp.Basic, ...], time: str) -> list[ArrayFunction]:
    """Return functions for the rates, for the sizes of their terms, and for the signs that change with the time."""
    timed = parts_of(rates + events, frozenset([real_symbol(time)]))
    signs = [sp.sign(each.value, evaluate=False) for part in timed for each in jumps_of(part) if each.kind == SIGN]
    return [as_function(rates), as_function(list(map(size_of_terms, rates))), as_function(signs)]
