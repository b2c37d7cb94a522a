"""Shows a model's equations as text, as SymPy objects and as LaTeX."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import sympy as sp

from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.sensor import Sensor
from pcefilt.modelling.symbols import real_symbol

_MOST_ITEMS = 12


def equation_list(model: BaseModel, right_sides: Mapping[sp.Symbol, sp.Expr]) -> list[sp.Equality]:
    """Equate each symbol's derivative, or in a map its next value, to its right-hand side."""
    time = real_symbol(model.time or "t")
    equations = []
    for state, right in right_sides.items():
        left = sp.Function("next")(state) if model.is_discrete else sp.Derivative(state, time)
        equations.append(sp.Eq(left, right, evaluate=False))
    return equations


def aligned_latex(equations: Iterable[sp.Equality]) -> str:
    """Write equations as a LaTeX ``aligned`` environment."""
    lines = (f"{sp.latex(equation.lhs)} &= {sp.latex(equation.rhs)}" for equation in equations)
    return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"


def model_text(model: BaseModel, equations: Mapping[str, sp.Expr]) -> str:
    """Describe a model in a few lines, however large it is."""
    lines = [_state_line(model, name, equations[name]) for name in model.states[:_MOST_ITEMS]]
    if len(model.states) > _MOST_ITEMS:
        lines.append(f"... {len(model.states)} states in all")
    lines += [f"{name} = {_text(model.outputs[name])}" for name in list(model.outputs)[:_MOST_ITEMS]]
    if len(model.outputs) > _MOST_ITEMS:
        lines.append(f"... {len(model.outputs)} outputs in all")
    lines += map(str, model.events[:_MOST_ITEMS])
    if model.dt != 1:
        lines.append(f"dt: {model.dt:g}")
    lists: dict[str, Sequence[str]] = {
        "parameters": model.parameters,
        "inputs": model.own_inputs,
        "doses": [f"CMT {key} into {dose}" if key else f"into {dose}" for key, dose in model.doses.items()],
        "sensors": [_sensor_text(name, sensor) for name, sensor in model.sensors.items()],
        "bounds": [f"{lower:g} < {name} < {upper:g}" for name, (lower, upper) in model.bounds.items()],
    }
    for title, items in lists.items():
        if items:
            ending = ", ..." if len(items) > _MOST_ITEMS else ""
            lines.append(f"{title}: {', '.join(items[:_MOST_ITEMS])}{ending}")
    return "\n  ".join(["Model", *lines])


def _text(expression: sp.Basic) -> str:
    return sp.sstr(expression, full_prec=False)


def _state_line(model: BaseModel, name: str, right: sp.Expr) -> str:
    left = f"next {name}" if model.is_discrete else f"d{name}/d{model.time or 't'}"
    line = f"{left} = {_text(right)}"
    amplitude = model.diffusion.get(name)
    if amplitude is None:
        return line
    if amplitude.is_Matrix:
        return f"{line} + [{', '.join(map(_text, amplitude))}]*noises"
    return f"{line} + ({_text(amplitude)})*noise"


def _sensor_text(name: str, sensor: Sensor) -> str:
    if sensor.expression == real_symbol(name):
        return name + sensor._notes()
    return f"{name} = {_text(sensor.expression)}{sensor._notes()}"
