"""A model's events as the kernels need them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import sympy as sp
from sympy.logic.boolalg import Boolean

from pcefilt.modelling.events import Event, is_latch
from pcefilt.modelling.symbolic_model import SymbolicModel
from pcefilt.solvers.codegen.kernels import Symbols
from pcefilt.solvers.codegen.scalar_code import FiniteOrZero, Smaller, partial_derivative


class Jump(NamedTuple):
    """An event in the coordinates and symbols of `Equations`. Each uncertain time makes one of its own."""

    event: Event
    values: dict[sp.Symbol, sp.Expr]
    condition: Boolean = sp.false
    times: tuple[sp.Expr, ...] = ()  # in the model's symbols


def jumps_in(
    model: SymbolicModel,
    symbols: Symbols,
    convert: Callable[[sp.Basic], sp.Basic],
    into_link: Callable[[str, sp.Expr], sp.Expr],
) -> list[Jump]:
    """Return the model's events. `convert` renames an expression, and `into_link` gives a state's coordinate."""
    jumps = []
    states = dict(zip(model.states, symbols.states, strict=True))
    for event in model.events:
        values = {states[name]: into_link(name, convert(value)) for name, value in event.jump.items()}
        uncertain = [time for time in event.times if time.free_symbols and convert(time).has(*symbols.parameters)]
        known = tuple(time for time in event.times if time not in uncertain)
        jumps.append(Jump(event, values, sp.false if event.when is None else convert(event.when), known))
        jumps += [Jump(event, values, symbols.time >= convert(time)) for time in uncertain]
    return jumps


def _level(condition: Boolean) -> sp.Expr:
    """Return an expression that is above zero where the condition holds, and below where it fails."""
    if isinstance(condition, sp.And):
        return reduce(Smaller, map(_level, condition.args))
    if isinstance(condition, sp.Or):
        return -reduce(Smaller, (-_level(each) for each in condition.args))
    if isinstance(condition, sp.Not):
        return -_level(condition.args[0])
    if isinstance(condition, sp.Lt | sp.Le | sp.Gt | sp.Ge):
        return condition.gts - condition.lts
    return sp.Piecewise((1e100, condition), (-1e100, True))


def rate_of(value: sp.Expr, symbols: Symbols, drift: Sequence[sp.Expr]) -> sp.Expr:
    """Return the derivative of `value` along the motion."""
    pairs = zip((*symbols.states, symbols.time), (*drift, 1), strict=True)
    return sp.Add(*(partial_derivative(value, symbol) * rate for symbol, rate in pairs if value.has(symbol)))


def gauges(
    jumps: Sequence[Jump], model: SymbolicModel, symbols: Symbols, drift: Sequence[sp.Expr]
) -> tuple[sp.Expr, ...]:
    """Return whether each jump's condition holds, its level, the rate and rounding of that, and if it is overdue.

    A jump is overdue where the model cannot be if it has happened: it would end the condition, turn the motion
    back out of it, or set a switch that nothing else could have set otherwise.
    """
    rows: list[sp.Expr] = []
    for jump in jumps:
        level = _level(jump.condition)
        overdue = sp.S.Zero
        rate = rate_of(level, symbols, drift)
        if jump.condition.has(*symbols.states):
            rivals = [other for other in jumps if other is not jump and other.values.keys() & jump.values.keys()]
            turns_back = Smaller(rate, -rate.xreplace(jump.values)) > 0
            reasons = [~jump.condition.xreplace(jump.values), turns_back]
            if is_latch(jump.event, model.equations) and all(other.event.when is not None for other in rivals):
                reasons.append(~sp.Or(*(other.condition for other in rivals)))
            overdue = sp.Add(*map(_indicator, reasons))
        sides = [side for each in jump.condition.atoms(sp.Lt, sp.Le, sp.Gt, sp.Ge) for side in each.args]
        rounding = 1e-16 * sp.Add(*(abs(term) for side in sides for term in sp.Add.make_args(side)))
        rows += [_indicator(jump.condition), level, FiniteOrZero(rate), rounding, FiniteOrZero(overdue)]
    return tuple(rows)


def _indicator(condition: Boolean) -> sp.Expr:
    return sp.Piecewise((1, condition), (0, True))


def jump_slopes(
    jumps: Sequence[Jump], symbols: Symbols, drift: Sequence[sp.Expr]
) -> dict[tuple[int, int, int], sp.Expr]:
    """Return the entries of S − I by (2·jump + cause, row, column). S takes a small change of state through a jump.

    At a given time (cause 0) S is the Jacobian of the jump J. Where a level g crosses zero (cause 1) the time moves
    too, and S is the saltation matrix ∂J/∂x + (f(J) − dJ/dt)·(∂g/∂x)ᵀ / (dg/dt).
    """
    entries = {}
    for number, jump in enumerate(jumps):
        level = _level(jump.condition)
        rate = rate_of(level, symbols, drift)
        for i, state in enumerate(symbols.states):
            value = jump.values.get(state, state)
            gap = drift[i].xreplace(jump.values) - rate_of(value, symbols, drift)
            for j, other in enumerate(symbols.states):
                slope = partial_derivative(value - state, other)
                entries[2 * number, i, j] = slope
                if jump.condition != sp.false:
                    shift = gap * partial_derivative(level, other)
                    if shift != 0 and rate != 0:
                        slope += FiniteOrZero(shift / rate)
                    entries[2 * number + 1, i, j] = slope
    return {key: value for key, value in entries.items() if value != 0}
