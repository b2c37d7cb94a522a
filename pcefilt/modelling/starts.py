"""Initial values that follow from the parameters: formulas, steady states and periodic orbits."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd
import sympy as sp

from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.scalars import positive_float
from pcefilt.modelling.symbolic_model import SymbolicModel
from pcefilt.modelling.symbols import as_expression, by_name, name_of, real_symbol, symbol_names
from pcefilt.modelling.totals import total_states
from pcefilt.runtime.errors import ModelError


class Phase(NamedTuple):
    """One stage of the run that leads to a steady state: when it begins, or None for `t0`, and the inputs it sets."""

    time: float | None
    inputs: tuple[tuple[str, float], ...]


@dataclass(frozen=True)
class Steady:
    """What `steady` returns. `periods` are the phases of its ``inputs=``, and `period` is that of an orbit."""

    guess: Any
    periods: tuple[Phase, ...] = ()
    period: float | None = None

    @property
    def free_symbols(self) -> set[sp.Symbol]:
        return getattr(self.guess, "free_symbols", set())


def steady(guess: Any, *, inputs: Any = None, period: float | None = None) -> Steady:
    """State in a prior that a state starts at rest, or on a periodic orbit, for each value of the parameters.

    All such states come to rest together, while the other states, the time and the inputs are held as they are at the
    start. It needs the equations of a `Model`, and takes at most one of `inputs` and `period`.

    Parameters
    ----------
    guess : number or sympy.Expr
        Where the search begins. A conserved total keeps the value that the guesses give it. If that is uncertain, use
        a symbol here, and give the symbol a prior.
    inputs : mapping or DataFrame, optional
        Instead of a search, the whole model runs from the guesses under these inputs, with its clock and its events,
        until it rests. All states must start so. A table by time has several periods, and a first one at ``-inf``
        lasts until rest too. Inputs that are left out are as at the start; ``{}`` leaves out all. A map does not take
        this option.
    period : float, optional
        Start on the orbit that the model reaches if the first `period` of the run has always repeated, with its
        events, doses and inputs. Those at the start belong to it, and those at its end to the next. All states that
        use `steady` need the same period, which in a map is a whole number of steps.

    Examples
    --------
    >>> x, made, lost = sp.symbols("x made lost")
    >>> pf.Model({x: made - lost * x}).simulate({x: pf.steady(1.0), made: 6, lost: 2}, [0])["x"].round(9).tolist()
    [3.0]
    >>> fed = pf.Model({x: made - 2 * x}, inputs=[made])
    >>> fed.simulate({x: pf.steady(0, inputs={made: 8})}, [0, 99], inputs={made: 6})["x"].round(6).tolist()
    [4.0, 3.0]
    >>> daily = pf.Model({x: -0.05 * x}, events=[pf.Event({x: x + 100}, at=[0, 24])])
    >>> daily.simulate({x: pf.steady(0, period=24)}, [0, 24])["x"].round(2).tolist()
    [143.1, 143.1]
    """
    as_expression(guess, "The guess of pf.steady (if it is uncertain, use a symbol and give that a prior)")
    if period is None:
        return Steady(guess, () if inputs is None else _read_phases(inputs))
    if inputs is not None:
        raise ModelError("pf.steady takes inputs= or period=, not both. A period has the inputs of the run itself.")
    return Steady(guess, period=positive_float("The period of pf.steady", period))


def _read_phases(inputs: Any) -> tuple[Phase, ...]:
    error = ModelError(
        f"The inputs of pf.steady must map inputs to numbers, or be a table of them by time, got {inputs!r:.80}. Only "
        "the first of several times may be -inf."
    )
    try:
        if not isinstance(inputs, pd.DataFrame):
            return (Phase(None, _given_values(inputs)),)
        rows = inputs.sort_index(kind="stable").iterrows()
        phases = tuple(Phase(float(time), _given_values(row)) for time, row in rows)
    except (AttributeError, TypeError, ValueError):
        raise error from None
    must_be_finite = phases[1:] or phases
    if not phases or not all(math.isfinite(phase.time or 0.0) for phase in must_be_finite):
        raise error
    return phases


def _given_values(row: Any) -> tuple[tuple[str, float], ...]:
    return tuple((name_of(key), float(value)) for key, value in row.items() if not pd.isna(value))


def is_start(value: Any) -> bool:
    """Return whether an entry of a prior is a formula or a state of rest."""
    return isinstance(value, Steady) or (isinstance(value, sp.Expr) and bool(value.free_symbols))


class Start(NamedTuple):
    """The initial value of a state as a `formula`, which is only the guess if the state starts at rest.

    `periods` and `period` are as in `Steady`.
    """

    name: str
    formula: sp.Expr
    is_steady: bool
    periods: tuple[Phase, ...] = ()
    period: float | None = None

    @property
    def entry(self) -> Any:
        """The initial value as a user writes it in a prior."""
        return Steady(self.formula, self.periods, self.period) if self.is_steady else self.formula


def read_start(model: BaseModel, name: str, value: Any) -> Start:
    """Check an entry of a prior for which `is_start` holds."""
    if name not in model.states:
        raise ModelError(
            f"The prior of {name!r} is {value}, but only a state can start from a formula or at rest. Write the "
            "formula into the equations, or build a random variable from others."
        )
    subject = f"The initial value of {name!r}"
    if not isinstance(value, Steady):
        return Start(name, model.read(value, subject), is_steady=False)
    if not isinstance(model, SymbolicModel):
        raise ModelError(
            f"pf.steady needs the equations of a pf.Model. Give {name!r} a number, distribution or formula."
        )
    for phase in value.periods:
        by_name(dict(phase.inputs), model.inputs, "inputs= of pf.steady")
    if value.periods and model.is_discrete:
        raise ModelError("inputs= of pf.steady is for pf.Model(...). A map rests under the inputs of its first row.")
    if value.period and model.is_discrete and not math.isclose(value.period / model.dt, round(value.period / model.dt)):
        raise ModelError(f"The period {value.period:g} of {name!r} must be a whole number of steps of {model.dt:g}.")
    guess = model.read(value.guess, subject)
    return Start(name, guess, is_steady=True, periods=value.periods, period=value.period)


def resolved(model: BaseModel, starts: Mapping[str, Start]) -> tuple[Start, ...]:
    """Check the `starts` against each other, and substitute each formula into those that use its state."""
    _check_same_phases(model, starts)
    if len({start.period for start in starts.values() if start.is_steady}) > 1:
        raise ModelError("All states that start with pf.steady do so together. Give each the same period=.")
    formulas = _formulas(starts.values())
    for _ in formulas:  # No chain of formulas is longer than their number.
        starts = {name: start._replace(formula=start.formula.xreplace(formulas)) for name, start in starts.items()}
    for name, start in starts.items():
        forbidden = map(real_symbol, starts) if start.is_steady else formulas
        if start.formula.has(*forbidden):
            raise ModelError(
                f"The initial value of {name!r} depends on itself, by way of {start.formula}. Break the circle."
            )
        if orbit_period(tuple(starts.values())) and start.formula.has(*map(real_symbol, starts)):
            raise ModelError(
                f"The initial value of {name!r} is {start.formula}, which reads a state on a periodic orbit. Give it "
                "pf.steady with the same period too, or make it an output."
            )
    return tuple(starts.values())


def orbit_period(starts: tuple[Start, ...]) -> float | None:
    """Return the period of the orbit on which the states start, if they do."""
    return next((start.period for start in starts if start.period), None)


def _formulas(starts: Iterable[Start]) -> dict[sp.Symbol, sp.Expr]:
    return {real_symbol(start.name): start.formula for start in starts if not start.is_steady}


def _check_same_phases(model: BaseModel, starts: Mapping[str, Start]) -> None:
    phases = next((start.periods for start in starts.values() if start.periods), None)
    if phases is None:
        return
    for name in model.states:
        if name not in total_states(model) and (name not in starts or starts[name].periods != phases):
            raise ModelError(
                f"With inputs=, pf.steady runs the whole model, so {name!r} needs it too, with the same inputs."
            )


def balances(model: BaseModel, starts: tuple[Start, ...]) -> tuple[sp.Expr, ...]:
    """Return the expressions that are zero at the steady state: the rate of each steady state, or its step in a map."""
    if not isinstance(model, SymbolicModel):
        return ()
    formulas = _formulas(starts)
    changes = []
    for start in starts:
        if start.is_steady:
            right_side = model.equations[start.name]
            change = right_side - real_symbol(start.name) if model.is_discrete else right_side
            changes.append(change.xreplace(formulas))
    return tuple(changes)


def names_in(model: BaseModel, starts: tuple[Start, ...]) -> set[str]:
    """Return the names of all symbols that the initial values depend on."""
    expressions = [*(start.formula for start in starts), *balances(model, starts)]
    runs_whole_model = any(start.periods or start.period for start in starts)
    if runs_whole_model and isinstance(model, SymbolicModel):
        expressions += [*model.equations.values(), *model.jump_expressions()]
    return symbol_names(expressions)
