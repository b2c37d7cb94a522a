"""A model with all that is fixed for one run: known values, sensor noise and the integrator."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np
import sympy as sp

from pcefilt.algebra.series.transforms import Transform
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.prior import Prior
from pcefilt.modelling.regimen import Regimen
from pcefilt.modelling.schedule import known_times
from pcefilt.modelling.sensor_noise import SensorNoise
from pcefilt.modelling.starts import Start, names_in
from pcefilt.modelling.symbolic_model import SymbolicModel
from pcefilt.modelling.symbols import symbol_names
from pcefilt.modelling.timeline import Timeline
from pcefilt.runtime.errors import ModelError
from pcefilt.solvers.codegen.dosing import DoseUse
from pcefilt.solvers.codegen.equations import Equations, equations_of
from pcefilt.solvers.codegen.structure import Structure
from pcefilt.solvers.process_noise import NO_NOISE, ProcessNoise
from pcefilt.solvers.start_formulas import StartFormulas
from pcefilt.solvers.stepping.integrators import RK4, Adaptive, Integrator, checked_integrator

MAX_FIXED_STEPS = 1_000_000_000
"""The most steps of a map or of `RK4` between two rows. So many take about a minute for one point."""


@dataclass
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
    regimen : Regimen or None
        The doses and the cycle of the run. `along` sets it, and a model with doses cannot run without it.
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
    regimen: Regimen | None = None
    _given: BaseModel | None = None

    def __post_init__(self) -> None:
        self._given = self._given or self.model
        self.model = self.model._working()

    @classmethod
    def of(
        cls, model: BaseModel, prior: Prior, integrator: Integrator | None, noise: SensorNoise | None = None
    ) -> Dynamics:
        return cls(
            model,
            prior.known,
            checked_integrator(integrator),
            sensor_noise=noise.expressions if noise else {},
            noise_parameters=noise.parameters(model) if noise else (),
            starts=prior.starts,
            start_parameters=prior.start_parameters,
            error_columns=noise.columns if noise else {},
        )

    def along(self, timeline: Timeline) -> Dynamics:
        """Return the dynamics for the rows of a timeline, and for those of any run that it continues."""
        if not self.model.doses and timeline.start.regimen.cycle is None:
            return self
        return replace(self, regimen=timeline.regimen)

    @property
    def users_model(self) -> BaseModel:
        """The model that was given, or, once that has been changed, a copy of what it was."""
        return self.model._users_model(self._given or self.model)

    @property
    def is_black_box(self) -> bool:
        return not isinstance(self.model, SymbolicModel)

    @cached_property
    def equations(self) -> Equations | None:
        """The model's expressions, or None for a black box."""
        if isinstance(self.model, SymbolicModel):
            doses = DoseUse.of(self.model, self.regimen, self.uncertain, self.known)
            return equations_of(self.model, self.uncertain, self.sensor_noise, doses)
        return None

    @property
    def structure(self) -> Structure:
        return self.equations or Structure()

    @property
    def has_linear_drift(self) -> bool:
        return self.structure.has_linear_drift

    @property
    def has_linear_sensors(self) -> bool:
        return self.structure.has_linear_sensors

    @cached_property
    def process_noise(self) -> ProcessNoise:
        model = self.model
        if not model.diffusion:
            return NO_NOISE
        noise = ProcessNoise(
            germs=len(model.states),
            pairs=self.structure.noise_pairs,
            map_step=model.dt if model.is_discrete else None,
            is_split=not (model.is_discrete or self.has_linear_drift),
            varies=not self.structure.has_constant_noise,
        )
        if self.precise and not self.is_black_box:
            return replace(noise, tolerance=0.002, most_pieces=1024, probed_pieces=256)
        return noise

    @cached_property
    def uncertain(self) -> tuple[str, ...]:
        """The parameters that are not known."""
        names = dict.fromkeys(self.model.parameters + self.start_parameters + self.noise_parameters)
        return tuple(name for name in names if name not in self.known)

    @cached_property
    def noise_only_parameters(self) -> tuple[str, ...]:
        """The uncertain parameters that set noise levels and nothing else, which a filter cannot learn."""
        if not self.uncertain:
            return ()
        used = {*self.start_parameters, *names_in(self.model, self.starts)}
        if isinstance(self.model, SymbolicModel):  # one that is only in an output is no noise level
            in_noise = symbol_names([*self.model.noise_expressions, *self.sensor_noise.values()])
            used |= symbol_names(self.model.outputs.values()) - in_noise
        candidates = self.structure.noise_only(self.uncertain, self.noise_parameters)
        return tuple(name for name in candidates if name not in used)

    @property
    def variables(self) -> tuple[str, ...]:
        """The rows of every expansion: the states, then the uncertain parameters."""
        return self.model.states + self.uncertain

    @property
    def bounds(self) -> list[tuple[float, float]]:
        """The lower and upper bound of each of the `variables`."""
        return [self.model.bounds.get(name, (-np.inf, np.inf)) for name in self.variables]

    @cached_property
    def links(self) -> tuple[Transform, ...]:
        """The transform from each state's unbounded coordinate into its own units."""
        return tuple(map(self.model.link, self.model.states))

    @cached_property
    def start_formulas(self) -> StartFormulas:
        """The `starts` as a function. There must be at least one."""
        return StartFormulas(self.model, self.starts)

    @property
    def reading_count(self) -> int:
        """The number of sensors, or twice that if their noise variances are expressions and so read with them."""
        return len(self.model.sensors) * (2 if self.sensor_noise else 1)

    @cached_property
    def known_values(self) -> np.ndarray:
        """The array from which all compiled code reads the known parameters."""
        return self.structure.constants(self.known)

    @cached_property
    def schedule(self) -> np.ndarray:
        """The known times of events, in order, each with the number of its jump."""
        jumps = enumerate(self.structure.events)
        times = [(time, number) for number, jump in jumps for time in known_times(jump.times, self.known)]
        return np.array(sorted(times), float).reshape(-1, 2)

    def change_known(self, values: Mapping[str, float]) -> None:
        """Change the values of known parameters, also in all that has been built on this. Use it on a private copy."""
        cast("dict[str, float]", self.known).update({name: values[name] for name in self.known if name in values})
        fresh = replace(self)
        self.known_values[:] = fresh.known_values
        self.schedule[:] = fresh.schedule

    def later_transforms(self, transforms: tuple[Transform, ...]) -> tuple[Transform, ...]:
        """Return the transforms once time has moved on, when a state has left its prior's coordinate for its link."""
        return (*self.links, *transforms[len(self.links) :])

    def at_points(
        self, coordinates: np.ndarray, transforms: Sequence[Transform], *, at_prior: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the states and parameters as a `Solver` takes them, from coordinates with the prior's `transforms`."""
        values = coordinates.copy()
        count = len(self.links)
        for row, transform in enumerate(transforms):
            if row >= count:
                values[row] = transform(values[row])
            elif at_prior and transform != self.links[row]:
                values[row] = self.links[row].inverse(transform(values[row]))
        return values[:count], values[count:]

    @property
    def has_stated_tolerance(self) -> bool:
        """Whether the user has said how exactly to integrate."""
        return not isinstance(self.integrator, RK4) and self.integrator.tolerance is not None

    @property
    def tolerance(self) -> float:
        """The relative error of a step. Kinks cost short steps, and quadrature is rough there, so they get less."""
        if not isinstance(self.integrator, RK4) and self.integrator.tolerance:
            return float(self.integrator.tolerance)
        if self.has_linear_drift:
            return 1e-10
        if self.structure.has_kinks:
            return 1e-6 if self.precise else 1e-4
        return 1e-10 if self.precise else 1e-6

    @property
    def fixed_step(self) -> float:
        """The step of a map or of `RK4`. It is infinite if the integrator or a black box chooses its own steps."""
        if self.model.is_discrete:
            return self.model.dt
        return self.integrator.dt if isinstance(self.integrator, RK4) and not self.is_black_box else math.inf

    def check_interval(self, start: float, stop: float) -> None:
        """Refuse an interval that would take too many fixed steps."""
        if stop - start <= MAX_FIXED_STEPS * self.fixed_step:
            return
        stepper = "The map" if self.model.is_discrete else "pf.RK4"
        remedy = "Ask for earlier times" if self.model.is_discrete else "Lengthen dt, or use the default integrator"
        raise ModelError(
            f"{stepper} would take {(stop - start) / self.fixed_step:.3g} steps of dt={self.fixed_step:g} from time "
            f"{start:g} to {stop:g}, past the limit of {MAX_FIXED_STEPS:,} between two rows. {remedy}, and check that "
            "the times and dt are in the same unit."
        )
