"""Initial states that follow from the parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd
import sympy as sp

from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.symbolic_model import SymbolicModel
from pcefilt.modelling.symbols import as_expression, by_name, name_of, real_symbol
from pcefilt.modelling.totals import total_names
from pcefilt.runtime.errors import ModelError

Periods = tuple[tuple[float | None, tuple[tuple[str, float], ...]], ...]
"""Of the run that leads to rest: when each begins, or None for `t0`, and the inputs that it sets."""


@dataclass(frozen=True)
class Steady:
    guess: Any
    periods: Periods = ()

    @property
    def free_symbols(self) -> set[sp.Symbol]:
        return getattr(self.guess, "free_symbols", set())


def steady(guess: Any, *, inputs: Any = None) -> Steady:
    """In a prior: the state starts at rest, for each value of the parameters.

    All such states come to rest together, with the others, the time and the inputs held as they are at the start.

    Parameters
    ----------
    guess : number or sympy.Expr
        Where the search begins. A conserved total keeps the value that the guesses give it.
    inputs : mapping or DataFrame, optional
        Instead of a search, the whole model runs from the guesses under these inputs, with its clock and its events,
        until it rests. All states must start so. A table by time has several periods, and a first one at ``-inf``
        lasts until rest too. Inputs that are left out are as at the start; ``{}`` leaves out all.

    Examples
    --------
    >>> x, made, lost = sp.symbols("x made lost")
    >>> pf.Model({x: made - lost * x}).simulate({x: pf.steady(1.0), made: 6, lost: 2}, [0])["x"].round(9).tolist()
    [3.0]
    >>> fed = pf.Model({x: made - 2 * x}, inputs=[made])
    >>> fed.simulate({x: pf.steady(0, inputs={made: 8})}, [0, 99], inputs={made: 6})["x"].round(6).tolist()
    [4.0, 3.0]
    """
    as_expression(guess, "The guess of pf.steady, for which an uncertain total can be a symbol of its own,")
    return Steady(guess, () if inputs is None else _periods(inputs))


def _periods(inputs: Any) -> Periods:
    try:
        rows = inputs.sort_index(kind="stable").iterrows() if isinstance(inputs, pd.DataFrame) else [(None, inputs)]
        periods = tuple(
            (time if time is None else float(time), tuple((name_of(k), float(v)) for k, v in row.items() if v == v))
            for time, row in rows
        )
        if periods and all(time is None or math.isfinite(time) for time, _ in periods[len(periods) > 1 :]):
            return periods
    except (AttributeError, TypeError, ValueError):
        pass
    raise ModelError(
        f"The inputs of pf.steady must map inputs to numbers, or be a table of them by time, got {inputs!r:.80}. Only "
        "the first of several times may be -inf."
    )


def is_start(value: Any) -> bool:
    return isinstance(value, Steady) or (isinstance(value, sp.Expr) and bool(value.free_symbols))


class Start(NamedTuple):
    """The `formula` of a state, or its guess. It holds no state that has a formula itself."""

    name: str
    formula: sp.Expr
    is_steady: bool
    periods: Periods = ()

    @property
    def entry(self) -> Any:
        """As a prior has it."""
        return Steady(self.formula, self.periods) if self.is_steady else self.formula


def read_start(model: BaseModel, name: str, value: Any) -> Start:
    if name not in model.states:
        raise ModelError(
            f"The prior of {name!r} is {value}, but only a state can start from a formula or at rest. Write the "
            "formula into the equations, or build a random variable from others."
        )
    if isinstance(value, Steady) and not isinstance(model, SymbolicModel):
        raise ModelError(
            f"pf.steady needs the equations of a pf.Model. Give {name!r} a number, distribution or formula."
        )
    formula = as_expression(getattr(value, "guess", value), f"The start of {name!r}", model.states + model.inputs)
    periods = getattr(value, "periods", ())
    for _, given in periods:
        by_name(dict(given), model.inputs, "inputs= of pf.steady")
    if periods and model.is_discrete:
        raise ModelError("inputs= of pf.steady is for pf.Model(...). A map rests under the inputs of its first row.")
    return Start(name, formula, isinstance(value, Steady), periods)


def resolved(model: BaseModel, starts: Mapping[str, Start]) -> tuple[Start, ...]:
    """With each formula put into those that use it."""
    for periods in {start.periods for start in starts.values()} - {()}:
        totals = {state for name in model.totals for state in total_names(name)}
        for name in (name for name in model.states if name not in totals):
            if name not in starts or starts[name].periods != periods:
                raise ModelError(
                    f"With inputs=, pf.steady runs the whole model, so {name!r} needs it too, with the same inputs."
                )
    formulas = {real_symbol(name): start.formula for name, start in starts.items() if not start.is_steady}
    for _ in range(len(formulas)):
        starts = {name: start._replace(formula=start.formula.xreplace(formulas)) for name, start in starts.items()}
    for name, start in starts.items():
        if start.formula.has(*(map(real_symbol, starts) if start.is_steady else formulas)):
            raise ModelError(f"The start of {name!r} depends on itself, by way of {start.formula}. Break the circle.")
    return tuple(starts.values())


def balances(model: BaseModel, starts: tuple[Start, ...]) -> tuple[sp.Expr, ...]:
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
    expressions = [*(start.formula for start in starts), *balances(model, starts)]
    if starts and starts[0].periods:
        expressions += [each for event in model.events for each in event.expressions]
    return {symbol.name for each in expressions for symbol in each.free_symbols}
