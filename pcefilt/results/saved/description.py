"""A model as plain JSON data, and back, without evaluating any text."""

from __future__ import annotations

import dataclasses
import importlib
from typing import Any

import sympy as sp

from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.black_box import BlackBoxModel, absent_function
from pcefilt.modelling.doses import Dose
from pcefilt.modelling.events import Event
from pcefilt.modelling.noise_laws import NORMAL, Normal
from pcefilt.modelling.operations import OPERATIONS, constant_value
from pcefilt.modelling.sensor import Sensor
from pcefilt.modelling.symbolic_model import SymbolicModel
from pcefilt.modelling.symbols import real_symbol
from pcefilt.modelling.tables import Table
from pcefilt.runtime.errors import ModelError

_BUILDERS: dict[str, Any] = {operation.__name__: operation for operation in OPERATIONS}

_CONSTANTS = {"pi": sp.pi, "E": sp.E, "True": sp.true, "False": sp.false}


def public_class(name: str) -> Any:
    """Return the exported dataclass of that name, or None. No other class is ever built from a file."""
    if name == "Normal":  # It is the default noise law, which users never name.
        return Normal
    package = importlib.import_module("pcefilt")
    found = getattr(package, name) if name in package.__all__ else None
    return found if dataclasses.is_dataclass(found) else None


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
    if expression.is_number and not all(map(_can_be_saved, sp.preorder_traversal(expression))):
        return ["Float", constant_value(expression)]
    return [type(expression).__name__, *map(describe_expression, expression.args)]


def _can_be_saved(part: sp.Basic) -> bool:
    """Tell whether a file can hold this part of a constant, which may use any of SymPy's functions."""
    return type(part) in OPERATIONS or bool(part.is_Atom and part.is_real)


def build_expression(tree: list[Any]) -> sp.Basic:
    """Build the expression that `describe_expression` described. Only the `OPERATIONS` of a model are ever called."""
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


def _describe_value(value: Any) -> Any:
    """Return an expression as a tree, a black box's function as None, and a number or a name as it is."""
    if isinstance(value, sp.Basic):
        return describe_expression(value)
    return None if callable(value) else value


def _build_value(data: Any) -> Any:
    if isinstance(data, list):
        return build_expression(data)
    return absent_function if data is None else data


def describe_model(model: BaseModel) -> dict[str, Any]:
    """Describe all of a `Model`, or all of a `BlackBox` but its functions."""
    description: dict[str, Any] = {
        "states": list(model.states),
        "parameters": list(model.parameters),
        "inputs": list(model.own_inputs),
        "interpolation": model.interpolation,
        "discrete": model.is_discrete,
        "bounds": {name: list(pair) for name, pair in model.bounds.items()},
        "sensors": [[name, sensor.scale, sensor.period] for name, sensor in model.sensors.items()],
        "diffusion": {name: _describe_value(value) for name, value in model.diffusion.items()},
    }
    if isinstance(model, SymbolicModel):
        description["time"] = model.time
        description["equations"] = [describe_expression(value) for value in model.equations.values()]
        description["observed"] = [describe_expression(sensor.expression) for sensor in model.sensors.values()]
    special = {
        name: each for name, each in model.sensors.items() if each.noise != NORMAL or each.has_limits or each.total
    }
    optional = {
        "outputs": [[name, _describe_value(value)] for name, value in model.outputs.items()],
        "dt": None if model.dt == 1 else model.dt,
        "reports": {name: _describe_report(sensor) for name, sensor in special.items()},
        "events": [vars(event.converted(describe_expression)) for event in model.events],
        "doses": [[key, dose.state, dose.converted(describe_expression).formulas] for key, dose in model.doses.items()],
    }
    return description | {key: value for key, value in optional.items() if value}


def _describe_report(sensor: Sensor) -> dict[str, Any]:
    """Describe a sensor's law, limits and total."""
    law = sensor.noise
    name = type(law).__name__
    if public_class(name) is not type(law):
        raise ModelError(
            f"{law!r} is not one of pcefilt's own noise laws, so a file cannot hold it. Use pickle instead."
        )
    settings = {key: _describe_value(value) for key, value in law.settings.items()}
    return {"law": name, "settings": settings, "limits": list(sensor.limits), "total": sensor.total}


def _build_report(report: dict[str, Any] | None) -> dict[str, Any]:
    """Return the options of `Sensor` that `_describe_report` described."""
    if report is None:
        return {}
    settings = {key: _build_value(data) for key, data in report["settings"].items()}
    return {"noise": public_class(report["law"])(**settings), "limits": report["limits"], "total": report["total"]}


def build_model(
    description: dict[str, Any], model_class: type[SymbolicModel], box_class: type[BlackBoxModel]
) -> BaseModel:
    """Build the model that `describe_model` described, as an instance of one of the two classes."""
    observed = description.get("observed", [None] * len(description["sensors"]))
    sensors = {}
    for (name, scale, period), data in zip(description["sensors"], observed, strict=True):
        report = _build_report(description.get("reports", {}).get(name))
        sensors[name] = Sensor(_build_value(data), scale=scale, period=period, **report)
    options: dict[str, Any] = {key: description[key] for key in ("inputs", "bounds", "dt") if key in description}
    options["observe"] = sensors
    options["diffusion"] = {name: _build_value(data) for name, data in description["diffusion"].items()}
    options["outputs"] = {name: _build_value(data) for name, data in description.get("outputs", ())}
    if "equations" not in description:
        options |= {key: description[key] for key in ("states", "parameters", "discrete")}
        return box_class(absent_function, **options)

    equations = dict(zip(description["states"], map(build_expression, description["equations"]), strict=True))
    options["events"] = [Event(**event).converted(build_expression) for event in description.get("events", ())]
    doses = description.get("doses", ())
    options["doses"] = {key: Dose(state, **trees).converted(build_expression) for key, state, trees in doses}
    construct = model_class.discrete if description["discrete"] else model_class
    return construct(equations, time=description["time"], interpolation=description["interpolation"], **options)
