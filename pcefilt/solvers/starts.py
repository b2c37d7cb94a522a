"""Works out the starts that follow from the parameters, at many points."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from pcefilt.algebra.series.transforms import by_row
from pcefilt.modelling.array_code import ArrayFunction, as_function
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.instants import tick
from pcefilt.modelling.starts import Start, balances, names_in
from pcefilt.modelling.symbols import real_symbol
from pcefilt.runtime.errors import DivergenceError
from pcefilt.solvers.codegen.galerkin_plan import polynomial_degree
from pcefilt.solvers.codegen.scalar_code import partial_derivative
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.settling import Settling
from pcefilt.solvers.stepping.steady import come_to_rest


def are_affine(model: BaseModel, starts: tuple[Start, ...], variables: Collection[str]) -> bool:
    if starts and starts[0].periods and model.events:
        return False
    expressions, unknowns = (
        [*(start.formula for start in starts), *balances(model, starts)],
        map(real_symbol, variables),
    )
    return polynomial_degree(sp.Add(*expressions, evaluate=False), frozenset(unknowns)) in (0, 1)


@lru_cache(maxsize=64)
def _functions(starts: tuple[Start, ...], zeros: tuple[sp.Expr, ...]) -> tuple[ArrayFunction, ArrayFunction]:
    resting = [real_symbol(start.name) for start in starts if start.is_steady]
    slopes = [partial_derivative(zero, state) for zero in zeros for state in resting]
    return as_function([start.formula for start in starts]), as_function([*zeros, *slopes])


def _solve_starts(model: BaseModel, starts: tuple[Start, ...], values: Mapping[str, Any], count: int) -> np.ndarray:
    """A row for each start, from the `values` of all else at `count` points; NaN where there is none."""
    if starts[0].periods:  # their guesses
        starts = tuple(start._replace(is_steady=False) for start in starts)
    formulas, equations = _functions(starts, balances(model, starts))
    values = {name: np.broadcast_to(value, count) for name, value in values.items()}
    found = np.array([np.broadcast_to(each, count) for each in formulas(values)], float)
    if places := [place for place, start in enumerate(starts) if start.is_steady]:
        names, n = [starts[place].name for place in places], len(places)

        def rates(states: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            here = {name: value[points] for name, value in values.items()} | dict(zip(names, states.T, strict=True))
            table = np.array(np.broadcast_arrays(points, *equations(here))[1:], float).T
            return table[:, :n], table[:, n:].reshape(-1, n, n)

        rest = come_to_rest(rates, found[places].T).T
        found[:] = np.broadcast_arrays(rest[0], *formulas(values | dict(zip(names, rest, strict=True))))[1:]
        found[places] = rest
    return found


def _why_not_started(model: BaseModel, starts: tuple[Start, ...], failed: Start, values: Mapping[str, float]) -> str:
    used = sorted((names_in(model, starts) & values.keys()) - {start.name for start in starts})
    at = " at " * bool(used) + ", ".join(f"{name} = {values[name]:.6g}" for name in used)
    formula = sp.sstr(failed.formula, full_prec=False)
    if failed.periods:
        return f"The model does not come to rest before the start{at}. It may oscillate, or grow without end."
    if failed.is_steady:
        return (
            f"No steady state of {failed.name!r} was found from the guess {formula}{at}. The equations must have an "
            "isolated one, strictly inside any bounds. Change the guess or the prior."
        )
    return f"The start {formula} of {failed.name!r} is undefined or not inside its bounds{at}. Change it, or the prior."


def started_values(
    dynamics: Dynamics, values: np.ndarray, t0: float, inputs: np.ndarray, settling: Settling | None = None
) -> np.ndarray:
    """The ``(variables, points)`` `values`, in their own units, with the starts filled in from the others.

    Where a start does not exist, or lies outside its bounds, it is NaN.
    """
    if not dynamics.starts:
        return values
    model, starts, values = dynamics.model, dynamics.starts, values.copy()
    named = {**dynamics.known, **dict(zip(model.inputs, inputs, strict=False)), model.time or "": t0 - tick(t0)}
    named |= dict(starts[0].periods[0][1]) if starts[0].periods else {}
    found = _solve_starts(model, starts, named | dict(zip(dynamics.variables, values, strict=True)), values.shape[1])
    rows = [model.states.index(start.name) for start in starts]
    for start, row, value in zip(starts, rows, found, strict=True):
        link = model.link(start.name)
        values[row] = np.where((link.lower < value) & (value < link.upper), value, np.nan)
    if starts[0].periods:
        values[rows] = (settling or Settling(dynamics))(values, t0, inputs)[rows]
    return values


def started_states(
    dynamics: Dynamics, states: np.ndarray, parameters: np.ndarray, t0: float, inputs: np.ndarray
) -> np.ndarray:
    """The same for the arguments of `Points`, with an error in place of NaN."""
    if not dynamics.starts:
        return states
    links = [dynamics.model.link(name) for name in dynamics.model.states]
    values = started_values(dynamics, np.vstack([by_row(links, states), parameters]), t0, inputs)
    check_started(dynamics, values, DivergenceError)
    return by_row([link.inverse for link in links], values[: len(links)])


def check_started(dynamics: Dynamics, values: np.ndarray, error: type[Exception]) -> None:
    for start in sorted(dynamics.starts, key=lambda start: not start.is_steady):
        if (failed := np.isnan(values[dynamics.variables.index(start.name)])).any():
            named = {**dynamics.known, **dict(zip(dynamics.variables, values[:, failed.argmax()], strict=True))}
            raise error(_why_not_started(dynamics.model, dynamics.starts, start, named))
