"""A model as plain JSON data, and back, without evaluating any text."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import sympy as sp

from pcefilt.modelling.autocorrelation import Autocorrelated
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.black_box import BlackBoxModel, absent_function
from pcefilt.modelling.count_laws import Binomial, NegativeBinomial, Poisson
from pcefilt.modelling.doses import Dose
from pcefilt.modelling.events import Event
from pcefilt.modelling.noise_laws import NORMAL, Laplace, Normal, StudentT
from pcefilt.modelling.operations import OPERATIONS, constant_value
from pcefilt.modelling.sensor import Sensor
from pcefilt.modelling.symbolic_model import SymbolicModel
from pcefilt.modelling.symbols import real_symbol
from pcefilt.modelling.tables import Table
from pcefilt.runtime.errors import ModelError

_BUILDERS: dict[str, Any] = {operation.__name__: operation for operation in OPERATIONS}
_LAWS: dict[str, Any] = {
    law.__name__: law for law in (Normal, StudentT, Laplace, Autocorrelated, Poisson, NegativeBinomial, Binomial)
}
_CONSTANTS = {"pi": sp.pi, "E": sp.E, "True": sp.true, "False": sp.false}


def describe_expression(expression: sp.Basic) -> list[Any]:
    """Return an expression as a tree ``[operation, *arguments]``."""
    if isinstance(expression, Table):
        return ["Table", expression.points.tolist(), expression.values.tolist(), expression.kind]
    if isinstance(expression, sp.MatrixBase):
        return ["Row", *map(describe_expression, expression)]
    if expression.is_Symbol:
        return ["Symbol", expression.name]
    if expression.is_Rational:
        return ["Rational", expression.p, expression.q]
    if expression.is_Atom:
        return ["Constant", str(expression)] if str(expression) in _CONSTANTS else ["Float", float(expression)]
    if expression.is_number and not all(map(_has_a_name, sp.preorder_traversal(expression))):
        return ["Float", constant_value(expression)]
    return [type(expression).__name__, *map(describe_expression, expression.args)]


def _has_a_name(part: sp.Basic) -> bool:
    """Whether a file can hold this part of a constant, which may use any of SymPy's functions."""
    return type(part) in OPERATIONS or bool(part.is_Atom and part.is_real)


def build_expression(tree: list[Any]) -> sp.Basic:
    operation, *arguments = tree
    match operation, arguments:
        case "Symbol", [str(name)]:
            return real_symbol(name)
        case "Rational", [int(numerator), int(denominator)]:
            return sp.Rational(numerator, denominator)
        case "Float", [float(value) | int(value)]:
            return sp.Float(float(value))
        case "Table", [list(points), list(values), str(kind)]:
            return Table(points, values, kind)
        case "Row", _:
            return sp.ImmutableMatrix([list(map(build_expression, arguments))])
        case "Constant", [str(name)]:
            return _CONSTANTS[name]
    return _BUILDERS[operation](*map(build_expression, arguments))


def describe_model(model: BaseModel) -> dict[str, Any]:
    """Describe all of a `Model`, or all of a `BlackBox` but its functions."""
    symbolic = isinstance(model, SymbolicModel)
    description: dict[str, Any] = {
        "states": list(model.states),
        "parameters": list(model.parameters),
        "inputs": list(model.own_inputs),
        "interpolation": model.interpolation,
        "discrete": model.is_discrete,
        "bounds": {name: list(pair) for name, pair in model.bounds.items()},
        "sensors": [[name, sensor.scale, sensor.period] for name, sensor in model.sensors.items()],
        "diffusion": {
            name: describe_expression(value) if symbolic else float(value) for name, value in model.diffusion.items()
        },
    }
    if isinstance(model, SymbolicModel):
        description["time"] = model.time
        description["equations"] = [describe_expression(value) for value in model.equations.values()]
        description["observed"] = [describe_expression(sensor.expression) for sensor in model.sensors.values()]
    if model.outputs:
        description["outputs"] = [
            [name, describe_expression(value) if symbolic else None] for name, value in model.outputs.items()
        ]
    if model.dt != 1:
        description["dt"] = model.dt
    reports = {name: _describe_report(sensor) for name, sensor in model.sensors.items() if not _is_plain(sensor)}
    if reports:
        description["reports"] = reports
    if model.events:
        description["events"] = [_converted(vars(event), describe_expression) for event in model.events]
    if model.doses:
        described = {key: dose.converted(describe_expression) for key, dose in model.doses.items()}
        description["doses"] = [[key, dose.state, dose.formulas] for key, dose in described.items()]
    return description


def _is_plain(sensor: Sensor) -> bool:
    return sensor.noise == NORMAL and sensor.limits == (None, None) and not sensor.total


def _describe_report(sensor: Sensor) -> dict[str, Any]:
    """Describe a sensor's law, limits and total."""
    law = sensor.noise
    name = type(law).__name__
    if _LAWS.get(name) is not type(law):
        raise ModelError(
            f"{law!r} is not one of pcefilt's own noise laws, so a file cannot hold it. Use pickle instead."
        )
    settings = {
        key: describe_expression(value) if isinstance(value, sp.Expr) else value for key, value in law.settings.items()
    }
    return {"law": name, "settings": settings, "limits": list(sensor.limits), "total": sensor.total}


def _build_report(report: dict[str, Any] | None) -> dict[str, Any]:
    if report is None:
        return {}
    settings = {
        key: build_expression(each) if isinstance(each, list) else each for key, each in report["settings"].items()
    }
    return {"noise": _LAWS[report["law"]](**settings), "limits": report["limits"], "total": report["total"]}


def _converted(event: dict[str, Any], convert: Callable[[Any], Any]) -> dict[str, Any]:
    """Return the fields of an `Event`, with each expression converted."""
    at = event["at"]
    when = event["when"]
    return {
        "jump": {name: convert(value) for name, value in event["jump"].items()},
        "at": at if at is None or isinstance(at, str) else list(map(convert, at)),
        "when": None if when is None else convert(when),
    }


def build_model(
    description: dict[str, Any], model_class: type[SymbolicModel], box_class: type[BlackBoxModel]
) -> BaseModel:
    """Build the model that `describe_model` described, as an instance of one of the two classes."""
    symbolic = "equations" in description
    observed = (
        map(build_expression, description["observed"]) if symbolic else [absent_function] * len(description["sensors"])
    )
    options = {
        "inputs": description["inputs"],
        "bounds": description["bounds"],
        "observe": {
            name: Sensor(
                expression, scale=scale, period=period, **_build_report(description.get("reports", {}).get(name))
            )
            for (name, scale, period), expression in zip(description["sensors"], observed, strict=True)
        },
        "diffusion": {
            name: build_expression(value) if symbolic else value for name, value in description["diffusion"].items()
        },
        "outputs": {
            name: build_expression(tree) if symbolic else absent_function
            for name, tree in description.get("outputs", ())
        },
    }
    if "dt" in description:
        options["dt"] = description["dt"]
    if not symbolic:
        return box_class(
            absent_function,
            states=description["states"],
            parameters=description["parameters"],
            discrete=description["discrete"],
            **options,
        )
    equations = dict(zip(description["states"], map(build_expression, description["equations"]), strict=True))
    options["events"] = [Event(**_converted(event, build_expression)) for event in description.get("events", ())]
    doses = {key: Dose(state, **trees) for key, state, trees in description.get("doses", ())}
    options["doses"] = {key: dose.converted(build_expression) for key, dose in doses.items()}
    construct = model_class.discrete if description["discrete"] else model_class
    return construct(equations, time=description["time"], interpolation=description["interpolation"], **options)
