"""A model written in SymPy."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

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


class Model(BaseModel):
    """Differential equations dx = f(x, p, u, t)·dt + g·dW, and what is measured of them.

    Parameters
    ----------
    equations : mapping
        The right-hand side f of each state. A state is a symbol or a function ``x(t)``. Every other free symbol,
        apart from the time and the inputs, is a parameter.
    observe : mapping, optional
        An expression or a `Sensor` for each data column. By default every state is measured under its own name.
    time : sympy.Symbol, optional
        The symbol that stands for time.
    inputs : sequence of sympy.Symbol
        Known signals, read from the data columns of the same name.
    interpolation : {"hold", "linear"}
        How inputs behave between rows.
    diffusion : mapping, optional
        The process noise g of some states, in Itô's sense. Each has its own Wiener process, and may depend on
        the state.
    bounds : mapping, optional
        ``(lower, upper)`` for states or parameters, with None for no bound. A bounded quantity is estimated in
        its logarithm (one bound) or its inverse tanh (two), so it must start strictly inside.

    Attributes
    ----------
    states, parameters, inputs : tuple of str
    equations, sensors, diffusion, bounds : dict
        Keyed by name.

    Examples
    --------
    >>> x, v, k = sp.symbols("x v k")
    >>> pf.Model({x: v, v: -k * x}, observe={"position": x})
    Model
      dx/dt = v
      dv/dt = -k*x
      parameters: k
      sensors: position = x
    """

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
        amplitudes = {name: self.read(value, f"The diffusion of {name!r}") for name, value in noises.items()}
        self.diffusion = {name: value for name, value in amplitudes.items() if not value.is_zero}
        measured = [sensor.expression for sensor in self.sensors.values()]
        expressions = [*self.equations.values(), *measured, *amplitudes.values()]
        names = {symbol.name for expression in expressions for symbol in expression.free_symbols}
        self.parameters = tuple(sorted(names - {*self.states, *self.inputs, self.time}))
        self._set_shared_options(bounds, interpolation)

    @classmethod
    def discrete(cls, equations: Mapping[Any, Any], **options: Any) -> Model:
        """A map x ← f(x, p, u, t) + g·w, applied once per unit of time, with standard normal w.

        It takes the options of `Model`.
        """
        model = cls(equations, **options)
        model.is_discrete = True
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
        from pcefilt.modelling.display import equation_list

        return equation_list(self, {real_symbol(name): value for name, value in self.equations.items()})

    def galerkin_system(self, prior: Mapping[Any, Any], *, degree: int = 2) -> list[sp.Equality]:
        """The equations of the coefficients, for a polynomial model and a small basis.

        ``x_k`` is the coefficient of the k-th orthonormal polynomial in the germs of `prior`; ``x_0`` is the mean.

        Examples
        --------
        >>> x, k = sp.symbols("x k")
        >>> pf.Model({x: -k * x}).galerkin_system({x: 1.0, k: pf.normal(1.0, 0.1)}, degree=1)
        [Eq(Derivative(x_0, t), -k_0*x_0 - k_1*x_1), Eq(Derivative(x_1, t), -k_0*x_1 - k_1*x_0)]
        """
        from pcefilt.modelling.display import galerkin_equations

        return galerkin_equations(self, prior, degree)

    def latex(self) -> str:
        """The equations, as a LaTeX ``aligned`` environment."""
        lines = (f"{sp.latex(equation.lhs)} &= {sp.latex(equation.rhs)}" for equation in self.system())
        return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"

    def __repr__(self) -> str:
        from pcefilt.modelling.display import describe

        return describe(self)
