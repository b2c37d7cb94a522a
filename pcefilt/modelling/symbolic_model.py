"""A model written in SymPy."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import sympy as sp

from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.events import Event, check_with_noise, read_event
from pcefilt.modelling.levels import is_uncertain, positive_copy
from pcefilt.modelling.mechanics import matrix_equations, mechanical_equations
from pcefilt.modelling.sensor import Sensor
from pcefilt.modelling.symbols import (
    as_equations,
    as_expression,
    as_speed,
    by_name,
    name_of,
    names_of,
    real_symbol,
    time_name,
)
from pcefilt.runtime.errors import ModelError

_MOST_LINES = 12


class SymbolicModel(BaseModel):
    """What a `Model` states: its equations, sensors and process noise, in SymPy."""

    _FIELDS = (*BaseModel._FIELDS, "equations", "time", "events")

    def __init__(
        self,
        equations: Mapping[Any, Any] | Sequence[sp.Equality],
        *,
        observe: Mapping[Any, Any] | None = None,
        time: Any = None,
        inputs: Sequence[Any] = (),
        interpolation: Literal["hold", "linear"] = "hold",
        diffusion: Any = None,
        bounds: Mapping[Any, Any] | None = None,
        events: Sequence[Event] = (),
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
        self.diffusion = self._read_diffusion({} if diffusion is None else diffusion)
        listed = events if isinstance(events, list | tuple) else [events]
        self.events = tuple(read_event(each, self.read, self.states, self.inputs, self.time) for each in listed)
        for event in self.events:
            check_with_noise(event, self.equations, self.diffusion)
        self.parameters = tuple(sorted(self._parameters_used()))
        self._set_shared_options(bounds, interpolation)

    @property
    def expressions(self) -> list[sp.Basic]:
        """All but the `noise_expressions`."""
        measured = [sensor.expression for sensor in self.sensors.values()]
        return [*self.equations.values(), *measured, *(each for event in self.events for each in event.expressions)]

    @property
    def noise_expressions(self) -> list[sp.Basic]:
        return [*self.diffusion.values(), *(part for each in self.sensors.values() for part in each.noise.expressions)]

    def feels(self, name: str) -> bool:
        others = [each for event in self.events if event.at != name for each in event.expressions]
        felt = [
            *self.equations.values(),
            *self.noise_expressions,
            *(each.expression for each in self.sensors.values()),
        ]
        return any(each.has(real_symbol(name)) for each in felt + others)

    def _parameters_used(self) -> set[str]:
        expressions = [*self.expressions, *self.noise_expressions]
        names = {symbol.name for expression in expressions for symbol in expression.free_symbols}
        return names - {*self.states, *self.inputs, self.time}

    def _read_again(self) -> SymbolicModel:
        equations = {name_of(key): value for key, value in as_equations(self.equations).items()}
        if set(states := names_of(self.states, "states")) == set(equations):
            equations = {name: equations[name] for name in states}
        elif states != self._snapshot.states:
            raise ModelError(f"The states {states} are not those of the equations. Change the equations instead.")
        options = {name: getattr(self, name) for name in ("time", "inputs", "diffusion", "events")}
        model = (SymbolicModel.discrete if self.is_discrete else SymbolicModel)(
            equations, observe=self.sensors, **options
        )
        # A parameter that was added by hand stays; one that the expressions no longer use goes.
        declared = names_of(self.parameters, "parameters")
        names = {*model.parameters, *set(declared) - self._snapshot._parameters_used()}
        model.parameters = declared if names == set(declared) else tuple(sorted(names))
        model._set_shared_options(self.bounds, self.interpolation)
        return model

    @classmethod
    def discrete(cls, equations: Mapping[Any, Any], **options: Any) -> Self:
        """A map x ← f(x, p, u, t) + g·w, applied once per unit of time, with standard normal w.

        It takes the options of `Model`.
        """
        model = cls(equations, **options)
        if model.events:
            raise ModelError("Events are for pf.Model(...). A map jumps anyway: write them into it with Piecewise.")
        if model.totals:
            raise ModelError(
                f"The sensor {model.totals[0]!r} has total=True, which is for pf.Model(...). In a map, read the "
                "amount of one step, or let a state add up the last few."
            )
        model.is_discrete = True
        model._take_snapshot()
        return model

    @classmethod
    def from_matrices(cls, states: Any, rates: Any, **options: Any) -> Self:
        """From SymPy column vectors of the states and of their rates, such as ``A * x + B * u``.

        It takes the options of `Model`.
        """
        return cls(matrix_equations(states, rates), **options)

    @classmethod
    def from_mechanics(cls, method: Any, **options: Any) -> Self:
        """From a `LagrangesMethod` or a `KanesMethod` of `sympy.physics.mechanics`.

        The states are its coordinates and its speeds. Lagrange's speed ``q.diff()`` has the name ``q'``. Other
        dynamic symbols are inputs. It takes the options of `Model`.
        """
        equations, inputs = mechanical_equations(method)
        options.setdefault("inputs", inputs)
        return cls(equations, **options)

    def _read_diffusion(self, diffusion: Any) -> dict[str, Any]:
        """For each noisy state an expression, or its row of a matrix."""
        if isinstance(diffusion, sp.MatrixBase | np.ndarray | list | tuple):
            matrix = np.array(diffusion, dtype=object)
            if matrix.ndim != 2 or len(matrix) != len(self.states):
                raise ModelError(
                    f"A diffusion matrix needs a row for each of the {len(self.states)} states and a column for each "
                    f"Wiener process, got the shape {matrix.shape}."
                )
            diffusion = dict(zip(self.states, matrix, strict=True))
        noises, amplitudes = by_name(diffusion, self.states, "diffusion"), {}
        unknown = {name: f"diffusion[{name}]" for name, value in noises.items() if is_uncertain(value)}
        priors = {level: positive_copy(noises[name], level) for name, level in unknown.items()}
        self._noise_priors = {**self._noise_priors, **priors}
        for name, value in (noises | {name: real_symbol(level) for name, level in unknown.items()}).items():
            is_row = isinstance(value, sp.MatrixBase | list | tuple) or np.ndim(value) == 1
            parts = [self.read(each, f"The diffusion of {name!r}") for each in (value if is_row else [value])]
            if not all(part.is_zero for part in parts):
                amplitudes[name] = sp.ImmutableMatrix([parts]) if is_row else parts[0]
        if len(lengths := {len(row) for row in amplitudes.values() if row.is_Matrix}) > 1:
            raise ModelError(f"The rows of a diffusion need an entry for each Wiener process, got {sorted(lengths)}.")
        return amplitudes

    def read(self, value: Any, where: str) -> sp.Expr:
        """`value` as an expression in this model's symbols; `where` names it in an error."""
        return as_expression(value, where, self.states + self.inputs)

    def _read_sensors(self, observe: Any) -> dict[str, Sensor]:
        if observe is None:
            return {name: Sensor(real_symbol(name)) for name in self.states}
        if isinstance(observe, list | tuple):
            observe = {name: real_symbol(name) for name in names_of(as_speed(tuple(observe), self.states), "sensors")}
        if not isinstance(observe, Mapping):
            raise ModelError(f"observe must map data columns to expressions, such as {{'y': x}}, got {observe!r}.")
        sensors = {}
        for key, value in observe.items():
            sensor, name = value if isinstance(value, Sensor) else Sensor(value), name_of(as_speed(key, self.states))
            expression = self.read(sensor.expression, f"The sensor {name!r}")
            sensors[name] = self._read_law(name, replace(sensor, expression=expression))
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
            size = self.diffusion.get(name)
            noise = "" if size is None else f" + {list(size)}*noises" if size.is_Matrix else f" + ({size})*noise"
            left = f"next {name}" if self.is_discrete else f"d{name}/d{self.time or 't'}"
            lines.append(f"{left} = {sp.sstr(self.equations[name], full_prec=False)}{noise}")
        if len(self.states) > _MOST_LINES:
            lines.append(f"... {len(self.states)} states in all")
        lines += map(str, self.events[:_MOST_LINES])
        sensors = [
            (name if sensor.expression == real_symbol(name) else f"{name} = {sensor.expression}") + sensor._notes()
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
