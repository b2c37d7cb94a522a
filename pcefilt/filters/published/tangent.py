"""The tangent linear model: a `Model` linearised about one trajectory, by its symbolic Jacobian."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
import sympy as sp

from pcefilt.modelling.symbolic_model import SymbolicModel
from pcefilt.modelling.symbols import real_symbol
from pcefilt.runtime.errors import ModelError
from pcefilt.solvers.codegen.equations import Equations
from pcefilt.solvers.codegen.scalar_code import Unwrapped, partial_derivative
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.projection import Projection
from pcefilt.solvers.solver import Interval, solver_of


class TangentSystem:
    """Like a `Projection`, but the mean follows the model and all other terms follow its Jacobian at the mean."""

    def __init__(self, system: Projection) -> None:
        dynamics = system.dynamics
        equations = system.dynamics.equations
        if equations is None:
            raise ModelError('A black box has no symbolic Jacobian. Use linearisation="projection" or "regression".')
        if dynamics.model.has_events or dynamics.starts:
            raise ModelError(
                "The symbolic Jacobian takes no events, doses, totals or formula starts. Use "
                'linearisation="projection".'
            )
        model = dynamics.model
        symbols = equations.symbols
        varied = _variational_model(equations, model.dt if model.is_discrete else None, model.interpolation)
        known = {k.name: dynamics.known[name] for k, name in zip(symbols.known, equations.known_names, strict=True)}
        varied_dynamics = Dynamics(varied, known, dynamics.integrator, precise=True)
        names = [symbol.name for symbol in symbols.unknowns]
        self._felt = [names.index(name) for name in varied_dynamics.uncertain]
        self._system = system
        self._states = len(model.states)
        self.points = solver_of(varied_dynamics)

    def advance(self, expansion: np.ndarray, interval: Interval, *, at_prior: bool = False) -> np.ndarray:
        states, parameters, anomalies = self._point(expansion, at_prior)
        end = self.points.advance(states, parameters, interval)[0]
        moved = expansion.copy()
        moved[: self._states] = _applied(end[:, 0], self._states, anomalies)
        if self._system.dynamics.model.diffusion:
            first = 1 + len(self._system.basis.families) - self._states
            noise = slice(first, first + self._states)
            moved[:, noise] = self._system.advance(expansion, interval, at_prior=at_prior)[:, noise]
        return moved

    def observe(self, expansion: np.ndarray, time: float, inputs: np.ndarray, *, at_prior: bool = False) -> np.ndarray:
        states, parameters, anomalies = self._point(expansion, at_prior)
        readings = self.points.observe(states, parameters, time, inputs)
        return _applied(readings[:, 0], self._system.dynamics.reading_count, anomalies)

    def _point(self, expansion: np.ndarray, at_prior: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the states and parameters of the variational model at the mean, and the other terms in their units."""
        values = expansion[:, 0].copy()
        slopes = np.ones(len(expansion))
        for row, transform in enumerate(self._system.transforms):
            if row >= self._states and not transform.is_identity:
                values[row], slopes[row] = _value_and_slope(transform, values[row])
            elif row < self._states and at_prior and transform != self._system.links[row]:
                link = self._system.links[row]
                own, outward = _value_and_slope(transform, values[row])
                values[row] = link.inverse(own)
                slopes[row] = outward / _value_and_slope(link, values[row])[1]
        states = np.append(values[: self._states], np.eye(self._states, len(values)))
        return states[:, None], values[self._felt, None], slopes[:, None] * expansion[:, 1:]


def _value_and_slope(transform: Callable[[np.ndarray], np.ndarray], coordinate: float) -> tuple[float, float]:
    """Return both by finite differences, as a transform may be a table."""
    below, value, above = transform(coordinate + np.array([-1e-5, 0.0, 1e-5]))
    return value, (above - below) / 2e-5


def _applied(values_then_jacobian: np.ndarray, count: int, anomalies: np.ndarray) -> np.ndarray:
    jacobian = values_then_jacobian[count:].reshape(count, len(anomalies))
    return np.column_stack([values_then_jacobian[:count], jacobian @ anomalies])


@lru_cache(maxsize=8)
def _variational_model(equations: Equations, dt: float | None, interpolation: str) -> SymbolicModel:
    """Return the model of the states and S = ∂x/∂(x₀, p), with S′ = ∂f/∂x·S + [0, ∂f/∂p]. It reads their slopes too."""
    symbols = equations.symbols
    states = len(symbols.states)
    unknowns = len(symbols.unknowns)

    def jacobian(values: list[sp.Expr]) -> sp.Matrix:
        return sp.Matrix([[partial_derivative(value, unknown) for unknown in symbols.unknowns] for value in values])

    sensitivities = sp.Matrix(states, unknowns, lambda i, j: real_symbol(f"s{i}_{j}"))
    rates = jacobian(list(equations.drift)) * sensitivities.col_join(sp.eye(unknowns)[states:, :])
    readings = [value.replace(Unwrapped, lambda angle, _: angle) for value in equations.readings]
    construct: Any = SymbolicModel if dt is None else partial(SymbolicModel.discrete, dt=dt)
    derivatives = sp.Tuple(*equations.drift, *rates).xreplace(equations.tables)
    sensors = sp.Tuple(*readings, *jacobian(readings)).xreplace(equations.tables)
    return construct(
        dict(zip([*symbols.states, *sensitivities], derivatives, strict=True)),
        observe={f"y{row}": value for row, value in enumerate(sensors)},
        time=symbols.time,
        inputs=symbols.inputs,
        interpolation=interpolation,
    )
