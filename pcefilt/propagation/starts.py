"""Works out the starts that follow from the parameters, at many points."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from pcefilt.codegen.galerkin_plan import polynomial_degree
from pcefilt.codegen.scalar_code import partial_derivative
from pcefilt.integration.steady import come_to_rest
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.starts import Start
from pcefilt.modelling.symbolic_model import SymbolicModel
from pcefilt.modelling.symbols import as_function, real_symbol

_Function = Callable[[Mapping[str, Any]], list[Any]]


def _balances(model: BaseModel, starts: tuple[Start, ...]) -> tuple[sp.Expr, ...]:
    """What is zero once the steady states are at rest."""
    if not isinstance(model, SymbolicModel):
        return ()
    formulas = {real_symbol(start.name): start.formula for start in starts if not start.is_steady}
    resting = [start.name for start in starts if start.is_steady]
    return tuple(
        (model.equations[name] - int(model.is_discrete) * real_symbol(name)).xreplace(formulas) for name in resting
    )


def names_in(model: BaseModel, starts: tuple[Start, ...]) -> set[str]:
    """All that the starts depend on."""
    expressions = [*(start.formula for start in starts), *_balances(model, starts)]
    return {symbol.name for each in expressions for symbol in each.free_symbols}


def are_affine(model: BaseModel, starts: tuple[Start, ...], variables: Collection[str]) -> bool:
    expressions, unknowns = (
        [*(start.formula for start in starts), *_balances(model, starts)],
        map(real_symbol, variables),
    )
    return polynomial_degree(sp.Add(*expressions, evaluate=False), frozenset(unknowns)) in (0, 1)


@lru_cache(maxsize=64)
def _functions(starts: tuple[Start, ...], balances: tuple[sp.Expr, ...]) -> tuple[_Function, _Function]:
    resting = [real_symbol(start.name) for start in starts if start.is_steady]
    slopes = [partial_derivative(balance, state) for balance in balances for state in resting]
    return as_function([start.formula for start in starts]), as_function([*balances, *slopes])


def solve_starts(model: BaseModel, starts: tuple[Start, ...], values: Mapping[str, Any], count: int) -> np.ndarray:
    """A row for each start, from the `values` of all else at `count` points; NaN where there is none."""
    formulas, balances = _functions(starts, _balances(model, starts))
    values = {name: np.broadcast_to(value, count) for name, value in values.items()}
    found = np.array([np.broadcast_to(each, count) for each in formulas(values)], float)
    if places := [place for place, start in enumerate(starts) if start.is_steady]:
        names, n = [starts[place].name for place in places], len(places)

        def rates(states: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            here = {name: value[points] for name, value in values.items()} | dict(zip(names, states.T, strict=True))
            table = np.array(np.broadcast_arrays(points, *balances(here))[1:], float).T
            return table[:, :n], table[:, n:].reshape(-1, n, n)

        rest = come_to_rest(rates, found[places].T).T
        found[:] = np.broadcast_arrays(rest[0], *formulas(values | dict(zip(names, rest, strict=True))))[1:]
        found[places] = rest
    return found


def why_not_started(model: BaseModel, starts: tuple[Start, ...], failed: Start, values: Mapping[str, float]) -> str:
    used = sorted((names_in(model, starts) & values.keys()) - {start.name for start in starts})
    at = " at " * bool(used) + ", ".join(f"{name} = {values[name]:.6g}" for name in used)
    formula = sp.sstr(failed.formula, full_prec=False)
    if failed.is_steady:
        return (
            f"No steady state of {failed.name!r} was found from the guess {formula}{at}. The equations must have an "
            "isolated one, strictly inside any bounds. Change the guess or the prior."
        )
    return f"The start {formula} of {failed.name!r} is undefined or not inside its bounds{at}. Change it, or the prior."
