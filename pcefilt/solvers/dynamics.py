"""A model with all that is fixed for one run: known values, sensor noise and the integrator."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, cast

import numpy as np
import sympy as sp

from pcefilt.algebra.series.transforms import Transform, by_row
from pcefilt.modelling.array_code import ArrayFunction, as_function
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.prior import Prior
from pcefilt.modelling.schedule import known_times
from pcefilt.modelling.sensor_noise import SensorNoise
from pcefilt.modelling.starts import Start, names_in
from pcefilt.modelling.symbolic_model import SymbolicModel
from pcefilt.modelling.symbols import symbol_names
from pcefilt.runtime.errors import ModelError
from pcefilt.solvers.codegen.equations import Equations, equations_of
from pcefilt.solvers.stepping.integrators import Adaptive, Integrator


@dataclass(frozen=True)
class Dynamics:
    """All that the dynamics need besides the uncertain quantities.

    Attributes
    ----------
    model : BaseModel
        A copy of the model given, which stays as it is when that is changed, with the states that its totals need.
    known : mapping
        The value of each parameter that is a plain number.
    sensor_noise : mapping
        The noise std of each sensor for which it is an expression.
    precise : bool
        Whether to integrate to the tight default tolerance, even if the model is nonlinear.
    noise_parameters : tuple of str
        The parameters that only the sensors' noise has.
    starts, start_parameters : tuple
        As in `Prior`.
    error_columns : mapping
        As in `SensorNoise`.
    """

    model: BaseModel
    known: Mapping[str, float]
    integrator: Integrator = field(default_factory=Adaptive)
    sensor_noise: Mapping[str, sp.Expr] = field(default_factory=dict)
    precise: bool = False
    noise_parameters: tuple[str, ...] = ()
    starts: tuple[Start, ...] = ()
    start_parameters: tuple[str, ...] = ()
    error_columns: Mapping[str, str] = field(default_factory=dict)
    _given: BaseModel | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.integrator, Integrator):
            raise ModelError(f"integrator must be pf.Adaptive(), pf.Implicit() or pf.RK4(dt), got {self.integrator!r}.")
        object.__setattr__(self, "_given", self._given or self.model)
        object.__setattr__(self, "model", self.model._working())

    @classmethod
    def of(
        cls, model: BaseModel, prior: Prior, integrator: Integrator | None, noise: SensorNoise | None = None
    ) -> Dynamics:
        levels, added, columns = (noise.expressions, noise.parameters(model), noise.columns) if noise else ({}, (), {})
        starts = prior.starts, prior.start_parameters
        return cls(model, prior.known, integrator or Adaptive(), levels, False, added, *starts, columns)

    @property
    def users_model(self) -> BaseModel:
        """The model that was given, or, once that has been changed, a copy of what it was."""
        return self.model._users_model(self._given or self.model)

    @cached_property
    def uncertain(self) -> tuple[str, ...]:
        names = dict.fromkeys(self.model.parameters + self.start_parameters + self.noise_parameters)
        return tuple(name for name in names if name not in self.known)

    @cached_property
    def known_values(self) -> np.ndarray:
        """What all compiled code reads the known parameters from."""
        return self.equations.constants(self.known) if self.equations else np.zeros(0)

    @cached_property
    def schedule(self) -> np.ndarray:
        """The known times of events, in order, each with the number of its jump."""
        jumps = enumerate(self.equations.events if self.equations else ())
        return np.array(
            sorted((time, number) for number, jump in jumps for time in known_times(jump.times, self.known)), float
        )

    def change_known(self, values: Mapping[str, float]) -> None:
        """Change those that are known, also in all that has been built on this. For a private copy only."""
        cast("dict[str, float]", self.known).update({name: values[name] for name in self.known if name in values})
        fresh = replace(self)
        self.known_values[:], self.schedule[:] = fresh.known_values, fresh.schedule

    @cached_property
    def unfelt(self) -> tuple[str, ...]:
        """The uncertain parameters that set noise levels and nothing else, which a filter cannot learn."""
        names = [name for name in self.noise_parameters if name not in self.known]
        if self.equations is not None:
            names = [self.uncertain[place] for place in self.equations.noise_only_parameters]
        felt = {*self.start_parameters, *names_in(self.model, self.starts)}
        if isinstance(self.model, SymbolicModel):  # one that is only in an output is no noise level
            in_noise = symbol_names([*self.model.noise_expressions, *self.sensor_noise.values()])
            felt |= symbol_names(self.model.outputs.values()) - in_noise
        return tuple(name for name in names if name not in felt)

    @property
    def variables(self) -> tuple[str, ...]:
        """The rows of every expansion: the states, then the uncertain parameters."""
        return self.model.states + self.uncertain

    @property
    def bounds(self) -> list[tuple[float, float]]:
        """Of each of the `variables`."""
        return [self.model.bounds.get(name, (-np.inf, np.inf)) for name in self.variables]

    def later_transforms(self, transforms: tuple[Transform, ...]) -> tuple[Transform, ...]:
        """Once time moves on, a state leaves the coordinate of its prior for that of its bounds."""
        return (*map(self.model.link, self.model.states), *transforms[len(self.model.states) :])

    def at_points(
        self, coordinates: np.ndarray, transforms: Sequence[Transform], *, at_prior: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The states and the parameters as `Points` takes them, from coordinates with the prior's `transforms`."""
        values, states = coordinates.copy(), self.model.states
        for row, transform in enumerate(transforms):
            if row >= len(states):
                values[row] = transform(values[row])
            elif at_prior and transform != (link := self.model.link(states[row])):
                values[row] = link.inverse(transform(values[row]))
        return values[: len(states)], values[len(states) :]

    def black_box_arguments(self, states: np.ndarray, parameters: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each point, the states in their own units and all the parameters."""
        values = {**self.known, **dict(zip(self.uncertain, parameters, strict=True))}
        all_parameters = np.empty((len(self.model.parameters), states.shape[1]))
        for row, name in zip(all_parameters, self.model.parameters, strict=True):
            row[:] = values[name]
        own_units = by_row([self.model.link(name) for name in self.model.states], states)
        return [(x.copy(), p.copy()) for x, p in zip(own_units.T, all_parameters.T, strict=True)]

    def black_box_variances(self, states: np.ndarray, parameters: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Those of the sensors' noise expressions, at each point; no rows if there are none."""
        values = [self.model.link(name)(row) for name, row in zip(self.model.states, states, strict=True)]
        named = dict(zip(self.variables, [*values, *parameters], strict=True))
        named |= dict(zip(self.model.inputs, inputs, strict=False))  # the marks of events follow the inputs
        levels = self._noise_function({**self.known, **named}) if self.sensor_noise else []
        return np.square([np.broadcast_to(level, states.shape[1]) for level in levels]).reshape(-1, states.shape[1])

    @cached_property
    def _noise_function(self) -> ArrayFunction:
        return as_function([self.sensor_noise.get(name, sp.S.Zero) for name in self.model.sensors])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_noise_function"}

    def black_box_noise(self, states: np.ndarray) -> np.ndarray:
        """The variance that each state's coordinate gains in a unit of time, at each point."""
        rates = np.zeros(states.shape)
        for row, name in enumerate(self.model.states):
            link = self.model.link(name)
            stretch = 1.0 if link.is_identity else (link(states[row] + 1e-4) - link(states[row] - 1e-4)) / 2e-4
            rates[row] = (self.model.diffusion.get(name, 0.0) / stretch) ** 2
        return rates

    def noise_spans(self, length: float, pieces: int) -> list[tuple[float, float]]:
        """The parts of an interval after each of which process noise is drawn: `pieces`, if the drift is nonlinear."""
        if self.model.diffusion and self.model.is_discrete:
            pieces = round(length / self.model.dt)
        elif not self.model.diffusion or self.has_linear_drift:
            pieces = 1
        return [(0.0, length)] if pieces == 1 else list(pairwise(np.linspace(0, length, pieces + 1)))

    @property
    def reading_count(self) -> int:
        return len(self.model.sensors) * (2 if self.sensor_noise else 1)

    @cached_property
    def equations(self) -> Equations | None:
        """None for a black box."""
        return (
            equations_of(self.model, self.uncertain, self.sensor_noise)
            if isinstance(self.model, SymbolicModel)
            else None
        )

    @property
    def has_linear_drift(self) -> bool:
        return self.equations is not None and self.equations.has_linear_drift

    @property
    def has_linear_sensors(self) -> bool:
        return self.equations is not None and self.equations.has_linear_sensors

    @property
    def tolerance(self) -> float:
        """Each node that crosses a kink costs short steps, and quadrature is rough there anyway, so ask less."""
        if given := getattr(self.integrator, "tolerance", None):
            return float(given)
        if self.has_linear_drift:
            return 1e-10
        if self.equations is None or self.equations.is_smooth:
            return 1e-10 if self.precise else 1e-6
        return 1e-6 if self.precise else 1e-4
