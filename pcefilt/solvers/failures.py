"""Explains why a propagation failed."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from typing import Any, cast

import numpy as np
import sympy as sp

from pcefilt.algebra.series.transforms import by_row
from pcefilt.modelling.source_code import to_code
from pcefilt.modelling.symbolic_model import SymbolicModel
from pcefilt.modelling.tables import Table
from pcefilt.solvers.codegen.scalar_code import namespace
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.model_workspace import ModelWorkspace
from pcefilt.solvers.stepping.context import (
    CHATTER,
    INVALID_DOSE,
    JUMP_NOT_FINITE,
    NO_STEADY_STATE,
    SENSOR_NOT_FINITE,
    TOO_MANY_STEPS,
    TOO_MANY_SWITCHES,
)
from pcefilt.solvers.stepping.integrators import RK4

_KEEP_DEFINED = (
    "Correct the value if it is known. If it is uncertain, keep it in range with a prior such as pf.lognormal or with "
    "bounds={x: (0, None)}; under a root or in a denominator, write sympy.Max(x, 0) for a state x that reaches zero"
)


def explain_failure(outcome: int, workspace: ModelWorkspace) -> str:
    """Return the message for the `outcome` that `workspace` has just had."""
    dynamics = workspace.dynamics
    if outcome == TOO_MANY_SWITCHES:
        return (
            "The model switches with time over and over, less than 1e-8 of an interval apart. Check the periods of "
            "its steps, or replace so fast a switch by its average."
        )
    if outcome == SENSOR_NOT_FINITE:
        return explain_sensors(dynamics, *workspace.at_points(workspace.states), *workspace.known_at(0.0))
    if outcome in (CHATTER, JUMP_NOT_FINITE):
        return _explain_event(outcome, workspace)
    if outcome in (INVALID_DOSE, NO_STEADY_STATE):
        return _explain_dose(outcome, workspace)
    undefined = _undefined_in_dynamics(workspace)
    if outcome == TOO_MANY_STEPS and not undefined:
        return (
            f"The integrator ran out of steps, of which it may take {workspace.control['max_steps']:,} between two "
            "times. If the model is stiff, use integrator=pf.Implicit(). If the times are far apart, raise the "
            "integrator's max_steps, or add times in between."
        )
    causes = []
    if isinstance(dynamics.integrator, RK4) and not dynamics.model.is_discrete:
        causes.append(
            f"the step dt={dynamics.integrator.dt:g} is too long (shorten it, or for a stiff model use pf.Implicit())"
        )
    if workspace.equations.is_discontinuous and (workspace.control["is_stiff"] or workspace.control["forced_steps"]):
        causes.append(
            "the model is too stiff for a jump in its equations (smooth the jump, for instance with tanh in place of "
            "sign or Piecewise)"
        )
    if not undefined:
        causes.append(
            "a prior is wide enough to reach values at which the model blows up or is undefined (narrow it; under a "
            "root or in a denominator, write sympy.Max(x, 0) for a state x that may come close to zero)"
        )
    bounded = [name for name in dynamics.model.states if name in dynamics.model.bounds]
    if bounded:
        causes.append(f"the equations drive one of {', '.join(bounded[:6])} onto its bound (drop that bound)")
    message = "The states stopped being finite."
    if undefined:
        message += f" {undefined}."
    if causes:
        message += f" {'It may also be that' if undefined else 'Most likely'} {', or '.join(causes)}."
    return message


def _explain_event(outcome: int, workspace: ModelWorkspace) -> str:
    event = workspace.equations.events[workspace.events["last"]].event
    if outcome == JUMP_NOT_FINITE:
        return (
            f"The event '{event}' gives a value that is undefined, or not strictly inside the state's bounds. "
            "Correct the jump, or drop the bounds of a state that it puts on them."
        )
    time, _ = workspace.known_at(workspace.evidence["time"])
    return (
        f"The event '{event}' chatters: near time {time:.6g} it happens again and again without end. Give a switch "
        "two thresholds, let a bounce come to rest below some speed, or stop before that time."
    )


def _explain_dose(outcome: int, workspace: ModelWorkspace) -> str:
    dynamics = workspace.dynamics
    assert dynamics.regimen is not None
    train = dynamics.regimen.trains[workspace.doses["last"]]
    subject = f"The dose at time {train.time:g} into {list(dynamics.model.doses.values())[train.route]}"
    if outcome == INVALID_DOSE:
        return (
            f"{subject} has a lag, fraction, rate or duration that is negative or undefined. Correct the value, or "
            "keep it positive with a prior such as pf.lognormal."
        )
    return (
        f"{subject} has SS, but no steady state was found. The doses may come faster than the model can eliminate "
        "them. Correct the parameters, or give the earlier doses with ADDL."
    )


def explain_sensors(
    dynamics: Dynamics, states: np.ndarray, parameters: np.ndarray, time: float, inputs: np.ndarray
) -> str:
    """Return the message for readings that are not finite at some of these points."""
    expressions = {}
    for name, sensor in dynamics.model.sensors.items():
        value = sp.log(sensor.expression, evaluate=False) if sensor.scale == "log" else sensor.expression
        expressions[f"The sensor {name!r}"] = value
    expressions |= {f"The noise of {name!r}": value for name, value in dynamics.sensor_noise.items()}
    cause = _first_fault(expressions, _named_points(dynamics, states, parameters, time, inputs)) or (
        "It probably takes the logarithm or root of a state that the estimate lets go negative: give that state "
        "bounds, such as bounds={x: (0, None)}"
    )
    return (
        f"A sensor or its noise is not finite. {cause}. If a state is zero at the start and the first row is later "
        "than that, say when the prior holds with t0."
    )


def _undefined_in_dynamics(workspace: ModelWorkspace) -> str | None:
    """Return what the model could not evaluate, in the user's own terms and with the remedy, if there is anything."""
    model = cast(SymbolicModel, workspace.dynamics.model)
    expressions = {f"The equation of {name!r}": value for name, value in model.equations.items()}
    for name, value in model.diffusion.items():
        expressions[f"The diffusion of {name!r}"] = sp.Add(*value, evaluate=False) if value.is_Matrix else value
    expressions |= {f"The event '{event}'": event.when for event in model.events if event.when is not None}
    states, parameters = workspace.at_points(workspace.replay())
    time, inputs = workspace.known_at(workspace.evidence["time"])
    return _first_fault(expressions, _named_points(workspace.dynamics, states, parameters, time, inputs))


def _named_points(
    dynamics: Dynamics, states: np.ndarray, parameters: np.ndarray, time: float, inputs: np.ndarray
) -> Iterator[dict[str, float]]:
    """Yield the value of every symbol at each point, as NumPy numbers, which give NaN where Python's would raise."""
    shared = {
        **dynamics.known,
        **dict(zip(dynamics.model.inputs, inputs, strict=False)),
        dynamics.model.time or "": time,
    }
    for point in np.vstack([by_row(dynamics.links, states), parameters]).T:
        values = shared | dict(zip(dynamics.variables, point, strict=True))
        yield {name: np.float64(value) for name, value in values.items()}


@np.errstate(all="ignore")
def _first_fault(expressions: Mapping[str, sp.Basic], points: Iterator[dict[str, float]]) -> str | None:
    for values in points:
        for where, expression in expressions.items():
            fault = _fault(expression, values)
            if fault:
                return f"{where} {fault}"
    return None


@lru_cache(maxsize=1024)
def _evaluator(expression: sp.Basic) -> Callable[[Mapping[str, float]], Any]:
    names = {symbol: f"values[{symbol.name!r}]" for symbol in expression.free_symbols}
    tables = {f"table{place}": table for place, table in enumerate(expression.atoms(Table))}
    code = to_code(expression, names | {table: name for name, table in tables.items()})
    packed = {name: table.packed for name, table in tables.items()}
    return eval(f"lambda values: {code}", namespace(compiled=False) | packed)


def _fault(part: sp.Basic, values: Mapping[str, float]) -> str | None:
    """Name the innermost operation that makes `part` undefined. Overflow is none: it is how a blow-up ends."""
    result = _evaluator(part)(values)
    if part.is_Atom or (any(result) if isinstance(result, tuple) else np.isfinite(result)):
        return None
    at = ", ".join(f"{name} = {values[name]:.6g}" for name in sorted(symbol.name for symbol in part.free_symbols))
    if isinstance(part, sp.Piecewise):
        for value, when in part.args:
            fails, holds = _evaluator(when)(values)
            if not fails:
                return _fault(value if holds else when, values)
        return f"holds {part}, of which no branch applies at {at}. End it with a branch (value, True)"
    arguments = [_evaluator(argument)(values) for argument in part.args if not isinstance(argument, Table)]
    if isinstance(result, tuple) or not np.isfinite(arguments).all():
        return next(filter(None, (_fault(argument, values) for argument in part.args)), None)
    if np.isinf(result) and abs(arguments[0]) not in (0, 1):
        return None
    name = {sp.Pow: "a root", sp.log: "the logarithm"}.get(type(part), type(part).__name__)
    divides = isinstance(part, sp.Mod) or (part.is_Pow and arguments[0] == 0)
    action = "divides by zero" if divides else f"takes {name} of {arguments[0]:.6g}"
    return f"{action} in {part}, at {at}. {_KEEP_DEFINED}"
