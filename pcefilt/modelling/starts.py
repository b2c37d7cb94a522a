"""Initial states that follow from the parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import sympy as sp

from pcefilt.errors import ModelError
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.symbolic_model import SymbolicModel
from pcefilt.modelling.symbols import as_expression, real_symbol


@dataclass(frozen=True)
class Steady:
    guess: Any

    @property
    def free_symbols(self) -> set[sp.Symbol]:
        return getattr(self.guess, "free_symbols", set())


def steady(guess: Any) -> Steady:
    """In a prior: the state starts at rest, for each value of the parameters.

    All such states come to rest together, with the others, the time and the inputs held as they are at the start.

    Parameters
    ----------
    guess : number or sympy.Expr
        Where the search begins. A conserved total keeps the value that the guesses give it.

    Examples
    --------
    >>> x, made, lost = sp.symbols("x made lost")
    >>> pf.Model({x: made - lost * x}).simulate({x: pf.steady(1.0), made: 6, lost: 2}, [0])["x"].round(9).tolist()
    [3.0]
    """
    as_expression(guess, "The guess of pf.steady, for which an uncertain total can be a symbol of its own,")
    return Steady(guess)


def is_start(value: Any) -> bool:
    return isinstance(value, Steady) or (isinstance(value, sp.Expr) and bool(value.free_symbols))


class Start(NamedTuple):
    """The `formula` of a state, or its guess. It holds no state that has a formula itself."""

    name: str
    formula: sp.Expr
    is_steady: bool

    @property
    def entry(self) -> Any:
        """As a prior has it."""
        return Steady(self.formula) if self.is_steady else self.formula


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
    return Start(name, formula, isinstance(value, Steady))


def resolved(starts: Mapping[str, Start]) -> tuple[Start, ...]:
    """With each formula put into those that use it."""
    formulas = {real_symbol(name): start.formula for name, start in starts.items() if not start.is_steady}
    for _ in range(len(formulas)):
        starts = {name: start._replace(formula=start.formula.xreplace(formulas)) for name, start in starts.items()}
    for name, start in starts.items():
        if start.formula.has(*(map(real_symbol, starts) if start.is_steady else formulas)):
            raise ModelError(f"The start of {name!r} depends on itself, by way of {start.formula}. Break the circle.")
    return tuple(starts.values())
