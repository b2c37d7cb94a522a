"""Runs a model until it rests, at many points: the starts of `steady` with inputs."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from pcefilt.algebra.series.transforms import by_row
from pcefilt.modelling.array_code import ArrayFunction, as_function
from pcefilt.modelling.instants import tick
from pcefilt.modelling.rows import Rows
from pcefilt.modelling.symbolic_model import SymbolicModel
from pcefilt.modelling.symbols import real_symbol
from pcefilt.solvers.codegen.regimes import jumps_of
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.rounding import size_of_terms
from pcefilt.solvers.stepping.integrators import Implicit
from pcefilt.solvers.trajectories import Trajectories, trajectories_of

_DECADES, _MOST_STEPS = 15, 5000  # of time, and in each of them
_TOLERANCES = 1e-9, 1e-5  # the way to a state of rest matters little for where it is
_CANCELLED = 1e-12  # a rate against the sizes of its terms: this is rounding, which would add up over a longer run
_STILL = 1e-9  # the share of a state that its rate would move it by in as long again
_NEVER = 1e30


class Settling:
    """Of the starts of some `dynamics`. It takes the tolerance of the runs that `follow`, and adds to their work.

    Attributes
    ----------
    sharers : int
        How many experiments ask for the same in turn. It is run once for all.
    """

    def __init__(self, dynamics: Dynamics, follow: Trajectories | None = None) -> None:
        self.dynamics, self.sharers = dynamics, 1
        integrator = Implicit(max_step=getattr(dynamics.integrator, "max_step", math.inf), max_steps=_MOST_STEPS)
        self._runs = trajectories_of(replace(dynamics, integrator=integrator))
        self._follow = follow or trajectories_of(dynamics)
        model = dynamics.model
        assert isinstance(model, SymbolicModel)
        self._rows = [model.states.index(start.name) for start in dynamics.starts]
        rates = tuple(model.equations[start.name] for start in dynamics.starts)
        self._stated = rates, tuple(each for event in model.events for each in event.expressions), model.time or ""
        self._rates, self._thresholds = _functions(*self._stated)

    def __call__(self, values: np.ndarray, t0: float, inputs: np.ndarray) -> np.ndarray:
        """The states at rest, from the ``(variables, points)`` guesses and parameters; NaN where there are none."""
        dynamics, runs, periods = self.dynamics, self._runs, self._periods(t0, inputs)
        runs.tolerance, before = float(np.clip(self._follow.tolerance, *_TOLERANCES)), runs.work
        numbers = [values, dynamics.known_values, runs.tolerance, *(np.append(*period) for period in periods)]
        memo = _memo(dynamics.equations, values.shape, b"".join(np.asarray(each).tobytes() for each in numbers))
        if not memo:
            memo += [self._run(values, periods), runs.work - before]
        self._follow.work += memo[1] / self.sharers
        return memo[0]

    def _periods(self, t0: float, inputs: np.ndarray) -> list[tuple[float, np.ndarray]]:
        """When each begins, and its row of inputs and marks."""
        model, periods = self.dynamics.model, []
        held = dict(zip(model.inputs, inputs, strict=False))
        for time, given in self.dynamics.starts[0].periods:
            held |= dict(given)
            marks = [name in dict(given) for name in model.triggers] + [False] * len(model.totals)
            periods.append((t0 if time is None else time, np.array([*held.values(), *marks], float)))
        return periods

    def _run(self, values: np.ndarray, periods: list[tuple[float, np.ndarray]]) -> np.ndarray:
        links, count = self._runs.links, len(self.dynamics.model.inputs)
        states, parameters = by_row([link.inverse for link in links], values[: len(links)]), values[len(links) :]
        held = periods[0][1] * (np.arange(len(periods[0][1])) < count)
        for (time, row), stop in zip(periods, [*(time for time, _ in periods[1:]), math.inf], strict=True):
            start = stop if math.isinf(time) else time
            if self.dynamics.model.events:
                states = self._moved(states, parameters, [start - tick(start), start], [held, row])
            held = row * (np.arange(len(row)) < count)
            if math.isinf(stop - time):
                states = self._at_rest(states, parameters, start, held)
            else:
                states = self._moved(states, parameters, [start, stop - tick(stop)], [held, held])
        return by_row(links, states)

    def _moved(self, states: np.ndarray, parameters: np.ndarray, times: list[float], inputs: Any) -> np.ndarray:
        return self._runs.follow(states, parameters, Rows(np.array(times), np.zeros((2, 0)), np.array(inputs)))[1]

    @np.errstate(all="ignore")
    def _at_rest(self, states: np.ndarray, parameters: np.ndarray, start: float, inputs: np.ndarray) -> np.ndarray:
        """Each run lasts ten times as long as the one before."""
        dynamics, links, time, clock = self.dynamics, self._runs.links, start, self._stated[2]
        fixed = {**dynamics.known, **dict(zip(dynamics.model.inputs, inputs, strict=False))}
        found, live = np.full(states.shape, np.nan), np.arange(states.shape[1])
        peaks, moves = np.abs(by_row(links, states))[self._rows], np.zeros((len(self._rows), len(live)))
        peak_terms = np.zeros(moves.shape)
        for elapsed in 10.0 ** np.arange(_DECADES):
            states = self._moved(states, parameters[:, live], [time, time := start + elapsed], [inputs, inputs])
            own = by_row(links, states)
            named = fixed | dict(zip(dynamics.variables, [*own, *parameters[:, live]], strict=True))
            rates, terms = self._rates_and_terms(named | {clock: time}, len(live))
            final_rates, _ = self._rates_and_terms(named | {clock: _NEVER}, len(live))
            peak_terms = np.maximum(peak_terms, terms)
            is_driven_on = np.abs(final_rates - rates) > _STILL * peak_terms  # by a term in the time
            sizes, earlier, moves = np.abs(own[self._rows]), moves, rates * elapsed
            peaks = np.maximum(peaks, sizes)
            rests = (rates <= _CANCELLED * terms) | (moves <= np.minimum(earlier, _STILL * (sizes + 1e-3 * peaks)))
            done = (rests & ~is_driven_on).all(axis=0) & (
                time >= dynamics.schedule.reshape(-1, 2)[:, 0].max(initial=start)
            )
            for now, finally_ in zip(*(self._thresholds(named | {clock: at}) for at in (time, _NEVER)), strict=True):
                done &= np.sign(now) == np.sign(finally_)
            found[:, live[done]] = states[:, done]
            going = ~done & ~np.isnan(states).any(axis=0)
            live, states, peaks, moves = live[going], states[:, going], peaks[:, going], moves[:, going]
            peak_terms = peak_terms[:, going]
            if not len(live):
                break
        return found

    def _rates_and_terms(self, values: Mapping[str, Any], count: int) -> list[np.ndarray]:
        """The size of each rate at `count` points, and that of its terms."""
        return np.split(np.abs([np.broadcast_to(each, count) for each in self._rates(values)]), 2)


@lru_cache(maxsize=8)
def _memo(*key: object) -> list[Any]:
    return []


@lru_cache(maxsize=16)
def _functions(
    rates: tuple[sp.Expr, ...], events: tuple[sp.Basic, ...], time: str
) -> tuple[ArrayFunction, ArrayFunction]:
    """For the rates and then the sizes of their terms; and for what changes sign at a switch in time."""
    breaks = (each for value in rates + events for part in sp.preorder_traversal(value) for each in jumps_of(part))
    thresholds = [value for kind, value in dict.fromkeys(breaks) if kind == "sign" and value.has(real_symbol(time))]
    return as_function([*rates, *map(size_of_terms, rates)]), as_function(thresholds)
