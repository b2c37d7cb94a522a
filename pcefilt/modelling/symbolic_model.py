"""A model written in SymPy."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import sympy as sp

from pcefilt.errors import ModelError
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.sensor import Sensor
from pcefilt.modelling.symbols import (
    as_equations,
    as_expression,
    by_name,
    name_of,
    names_of,
    real_symbol,
    time_name,
)
from pcefilt.modelling.unknown_noise import is_uncertain, positive_copy

_MOST_LINES = 12


class SymbolicModel(BaseModel):
    """What a `Model` states: its equations, sensors and process noise, in SymPy."""

    _FIELDS = (*BaseModel._FIELDS, "equations", "time")

    def __init__(
        self,
        equations: Mapping[Any, Any] | Sequence[sp.Equality],
        *,
        observe: Mapping[Any, Any] | None = None,
        time: Any = None,
        inputs: Sequence[Any] = (),
        interpolation: Literal["hold", "linear"] = "hold",
        diffusion: Mapping[Any, Any] | None = None,
        bounds: Mapping[Any, Any] | None = None,
    ) -> None:
        equations = as_equations(equations)
        self.states, self.inputs = names_of(equations, "states"), names_of(inputs, "inputs")
        self.time = time_name(time, equations)
        if self.time in self.states + self.inputs:
            raise ModelError(f"{self.time!r} is the time, so it cannot be a state or an input as well.")
        self.equations = {
            name: self.read(value, f"The equation of {name!r}")
            for name, value in zip(self.states, equations.values(), strict=True)
        }
        self.sensors = self._read_sensors(observe)
        noises = by_name({} if diffusion is None else diffusion, self.states, "diffusion")
        unknown = {name: f"diffusion[{name}]" for name, value in noises.items() if is_uncertain(value)}
        self._noise_priors = {level: positive_copy(noises[name], level) for name, level in unknown.items()}
        noises |= {name: real_symbol(level) for name, level in unknown.items()}
        amplitudes = {name: self.read(value, f"The diffusion of {name!r}") for name, value in noises.items()}
        self.diffusion = {name: value for name, value in amplitudes.items() if not value.is_zero}
        self.parameters = tuple(sorted(self._parameters_used()))
        self._set_shared_options(bounds, interpolation)

    def _parameters_used(self) -> set[str]:
        measured = [sensor.expression for sensor in self.sensors.values()]
        expressions = [*self.equations.values(), *measured, *self.diffusion.values()]
        names = {symbol.name for expression in expressions for symbol in expression.free_symbols}
        return names - {*self.states, *self.inputs, self.time}

    def _read_again(self) -> SymbolicModel:
        equations = {name_of(key): value for key, value in as_equations(self.equations).items()}
        if set(states := names_of(self.states, "states")) == set(equations):
            equations = {name: equations[name] for name in states}
        elif states != self._snapshot.states:
            raise ModelError(f"The states {states} are not those of the equations. Change the equations instead.")
        model = SymbolicModel(
            equations, observe=self.sensors, time=self.time, inputs=self.inputs, diffusion=self.diffusion
        )
        # A parameter that was added by hand stays; one that the expressions no longer use goes.
        declared = names_of(self.parameters, "parameters")
        names = {*model.parameters, *set(declared) - self._snapshot._parameters_used()}
        model.parameters = declared if names == set(declared) else tuple(sorted(names))
        model.is_discrete = self.is_discrete
        model._set_shared_options(self.bounds, self.interpolation)
        return model

    @classmethod
    def discrete(cls, equations: Mapping[Any, Any], **options: Any) -> Self:
        """A map x ← f(x, p, u, t) + g·w, applied once per unit of time, with standard normal w.

        It takes the options of `Model`.
        """
        model = cls(equations, **options)
        model.is_discrete = True
        model._take_snapshot()
        return model

    def read(self, value: Any, where: str) -> sp.Expr:
        """`value` as an expression in this model's symbols; `where` names it in an error."""
        return as_expression(value, where, self.states + self.inputs)

    def _read_sensors(self, observe: Any) -> dict[str, Sensor]:
        if observe is None:
            return {name: Sensor(real_symbol(name)) for name in self.states}
        if isinstance(observe, list | tuple):
            observe = {name: real_symbol(name) for name in names_of(observe, "sensors")}
        if not isinstance(observe, Mapping):
            raise ModelError(f"observe must map data columns to expressions, such as {{'y': x}}, got {observe!r}.")
        sensors = {}
        for key, value in observe.items():
            sensor, name = value if isinstance(value, Sensor) else Sensor(value), name_of(key)
            sensors[name] = replace(sensor, expression=self.read(sensor.expression, f"The sensor {name!r}"))
        return sensors

    def system(self) -> list[sp.Equality]:
        """The equations, as SymPy objects."""
        return equation_list(self, {real_symbol(name): value for name, value in self.equations.items()})

    def latex(self) -> str:
        """The equations, as a LaTeX ``aligned`` environment."""
        lines = (f"{sp.latex(equation.lhs)} &= {sp.latex(equation.rhs)}" for equation in self.system())
        return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"

    def __repr__(self) -> str:
        lines = []
        for name in self.states[:_MOST_LINES]:
            noise = f" + ({self.diffusion[name]})*noise" if name in self.diffusion else ""
            left = f"next {name}" if self.is_discrete else f"d{name}/d{self.time or 't'}"
            lines.append(f"{left} = {sp.sstr(self.equations[name], full_prec=False)}{noise}")
        if len(self.states) > _MOST_LINES:
            lines.append(f"... {len(self.states)} states in all")
        sensors = [
            (name if sensor.expression == real_symbol(name) else f"{name} = {sensor.expression}")
            + (" (log scale)" if sensor.scale == "log" else f" (period {sensor.period:.4g})" if sensor.period else "")
            for name, sensor in self.sensors.items()
        ]
        bounds = [f"{lower:g} < {name} < {upper:g}" for name, (lower, upper) in self.bounds.items()]
        lists = {"parameters": self.parameters, "inputs": self.inputs, "sensors": sensors, "bounds": bounds}
        for title, items in lists.items():
            if items:
                lines.append(f"{title}: {', '.join(items[:_MOST_LINES])}{', ...' if len(items) > _MOST_LINES else ''}")
        return "\n  ".join(["Model", *lines])


def equation_list(model: SymbolicModel, right_sides: Mapping[sp.Symbol, sp.Expr]) -> list[sp.Equality]:
    time = real_symbol(model.time or "t")
    return [
        sp.Eq(
            sp.Function("next")(state) if model.is_discrete else sp.Derivative(state, time),
            value,
            evaluate=False,
        )
        for state, value in right_sides.items()
    ]
