"""Explains why a propagation failed."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from pcefilt.modelling.source_code import to_code
from pcefilt.modelling.symbolic_model import SymbolicModel
from pcefilt.modelling.tables import Table
from pcefilt.runtime.errors import DivergenceError
from pcefilt.solvers.codegen.scalar_code import namespace
from pcefilt.solvers.stepping.context import (
    CHATTER,
    DONE,
    JUMP_NOT_FINITE,
    SENSOR_NOT_FINITE,
    TOO_MANY_STEPS,
    TOO_MANY_SWITCHES,
)
from pcefilt.solvers.stepping.integrators import RK4
from pcefilt.solvers.workspace import Workspace

_KEEP_DEFINED = (
    "Correct the value if it is known. If it is uncertain, keep it in range with a prior such as pf.lognormal or with "
    "bounds={x: (0, None)}; under a root or in a denominator, write sympy.Max(x, 0) for a state x that reaches zero"
)


def check_outcome(outcome: int, workspace: Workspace, time: float) -> None:
    if outcome != DONE:
        raise DivergenceError(likely_cause(outcome, workspace), time)


def likely_cause(outcome: int, workspace: Workspace) -> str:
    """The message for the last outcome in `workspace`."""
    dynamics = workspace.dynamics
    if outcome == TOO_MANY_SWITCHES:
        return (
            "The model switches with time over and over, less than 1e-8 of an interval apart. Check the periods of "
            "its steps, or replace so fast a switch by its average."
        )
    if outcome in (CHATTER, JUMP_NOT_FINITE) and dynamics.equations is not None:
        event = dynamics.equations.events[workspace.record.last_jump].event
        if outcome == JUMP_NOT_FINITE:
            return (
                f"The event '{event}' gives a value that is undefined, or not strictly inside the state's bounds. "
                "Correct the jump, or drop the bounds of a state that it puts on them."
            )
        return (
            f"The event '{event}' chatters: near time {workspace.record.start + workspace.record.evidence_time:.6g} it "
            "happens again and again without end. Give a switch two thresholds, let a bounce come to rest below some "
            "speed, or stop before that time."
        )
    undefined = _undefined_in(workspace, outcome == SENSOR_NOT_FINITE) if outcome != DONE else None
    if outcome == SENSOR_NOT_FINITE:
        guess = (
            "It probably takes the logarithm or root of a state that the estimate lets go negative: give that state "
            "bounds, such as bounds={x: (0, None)}"
        )
        return (
            f"A sensor or its noise is not finite. {undefined or guess}. If a state is zero at the start and the "
            "first row is later than that, say when the prior holds with t0."
        )
    if outcome == TOO_MANY_STEPS and not undefined:
        return (
            "The integrator ran out of steps. If the model is stiff use integrator=pf.Implicit(); if the times are "
            "far apart raise its max_steps, or add times in between."
        )
    causes = []
    if isinstance(dynamics.integrator, RK4) and not dynamics.model.is_discrete:
        causes.append(
            f"the step dt={dynamics.integrator.dt:g} is too long (shorten it, or for a stiff model use pf.Implicit())"
        )
    if not undefined:
        causes.append(
            "a prior is wide enough to reach values at which the model blows up or is undefined (narrow it; under a "
            "root or in a denominator, write sympy.Max(x, 0) for a state x that may come close to zero)"
        )
    if bounded := [name for name in dynamics.model.states if name in dynamics.model.bounds]:
        causes.append(f"the equations drive one of {', '.join(bounded[:6])} onto its bound (drop that bound)")
    opening = f"{undefined}. It may also be that" if undefined else "Most likely"
    return f"The states stopped being finite. {f'{opening} ' + ', or '.join(causes) if causes else undefined}."


def _undefined_in(workspace: Workspace, sensors: bool) -> str | None:
    """What the model could not evaluate, in the user's own terms and with the remedy, if there is such a thing."""
    dynamics, model = workspace.dynamics, workspace.dynamics.model
    if not isinstance(model, SymbolicModel) or not workspace.record.integrate:
        return None
    if sensors:
        expressions = {
            f"The sensor {name!r}": sp.log(each.expression, evaluate=False) if each.scale == "log" else each.expression
            for name, each in model.sensors.items()
        } | {f"The noise of {name!r}": value for name, value in dynamics.sensor_noise.items()}
    else:
        workspace.replay()
        expressions = {f"The equation of {name!r}": value for name, value in model.equations.items()}
        for name, value in model.diffusion.items():
            expressions[f"The diffusion of {name!r}"] = sp.Add(*value, evaluate=False) if value.is_Matrix else value
        expressions |= {f"The event '{event}'": event.when for event in model.events if event.when is not None}
    with np.errstate(all="ignore"):
        for values in _last_points(workspace, model, sensors):
            for where, expression in expressions.items():
                if fault := _fault(expression, values):
                    return f"{where} {fault}"
    return None


def _last_points(workspace: Workspace, model: SymbolicModel, sensors: bool) -> list[dict[str, float]]:
    """The value of every symbol at each point or node at which the model was last evaluated."""
    record, arrays, dynamics = workspace.record, workspace.arrays, workspace.dynamics
    states = arrays["vector" if sensors else "evidence"][: workspace.states.size].reshape(workspace.states.shape)
    parameters, elapsed = workspace.parameters, 0.0 if sensors else record.evidence_time
    if nodes := record.node_count:
        states = states @ arrays["to_nodes"].reshape(-1, nodes)
        parameters = arrays["parameter_nodes"][: len(parameters) * nodes].reshape(-1, nodes)
    elif not record.pointwise:  # a polynomial is defined for all unknowns
        states, parameters = states[:, :1], parameters[:, :1]
    rows = [*(model.link(name)(np.asarray(row)) for name, row in zip(model.states, states, strict=True)), *parameters]
    shared = dict(zip(model.inputs, workspace.inputs + elapsed * workspace.input_slopes, strict=True))
    shared |= {name: np.float64(value) for name, value in dynamics.known.items()}
    shared[model.time or ""] = record.start + elapsed
    return [shared | dict(zip(dynamics.variables, point, strict=True)) for point in np.transpose(rows)]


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
    name = "a root" if part.is_Pow else "the logarithm" if isinstance(part, sp.log) else type(part).__name__
    divides = isinstance(part, sp.Mod) or (part.is_Pow and arguments[0] == 0)
    action = "divides by zero" if divides else f"takes {name} of {arguments[0]:.6g}"
    return f"{action} in {part}, at {at}. {_KEEP_DEFINED}"
