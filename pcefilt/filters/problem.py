"""What every method starts from."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pcefilt.algebra.distributions.coordinates import gaussian_coordinates
from pcefilt.algebra.marginals import normal_quantile
from pcefilt.algebra.polynomials.basis import Basis, total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.germs import Germ, excluding, new_germs
from pcefilt.algebra.representations.mixture import Mixture
from pcefilt.algebra.representations.series import Series
from pcefilt.algebra.series.transforms import Transform, by_row
from pcefilt.filters.prior_shape import PriorShape, shape_of
from pcefilt.forecasts.history import OTHER_DATA
from pcefilt.forecasts.state import ModelState
from pcefilt.modelling.additive_noise import Noise
from pcefilt.modelling.autocorrelation import autocorrelated_laws
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.beginning import Beginning
from pcefilt.modelling.inputs import inputs_between
from pcefilt.modelling.noise_laws import NoiseLaw, Normal
from pcefilt.modelling.prior import Prior, check_arguments
from pcefilt.modelling.provenance import Origin
from pcefilt.modelling.rows import BAR, SIDE, Rows
from pcefilt.modelling.sensor_noise import SensorNoise
from pcefilt.modelling.setting import Setting
from pcefilt.modelling.timeline import Timeline
from pcefilt.numerics.gain import triangular_root
from pcefilt.numerics.gaussian_sums import Components
from pcefilt.runtime.errors import DataError, ModelError, check_choice
from pcefilt.runtime.options import plain_numbers
from pcefilt.runtime.wording import option
from pcefilt.solvers.discretisation import Discretisation
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.projection import Projection, projection_of
from pcefilt.solvers.starts import are_affine
from pcefilt.solvers.stepping.integrators import Integrator

_ERROR_AS_STATE = (
    "make the error a state e in place of pf.Autocorrelated: add it to the sensor, with the equation -e / tau, the "
    "diffusion std * sqrt(2 / tau) and the prior pf.normal(0, std)."
)


@plain_numbers
@dataclass(frozen=True)
class Problem:
    """A model with its prior and noise, in the Gaussian coordinates that the methods work in.

    Attributes
    ----------
    prior : (variables, 1 + variables) array
        The mean, then a square root of the covariance, of the coordinates.
    prior_transforms : tuple of Transform
        From these coordinates to the user's units.
    gate : float or None
        The probability beyond which a measurement is left out as an outlier.
    gate_by : {"row", "sensor"}
        What the gate judges, and leaves out.
    censored : bool
        Whether the record is known to hold a reading past a limit.
    ignores_autocorrelation : bool
        Whether a filter may take all errors as independent, because its answer will only serve as a guess.
    earlier_germs : tuple of Germ
        The germs of the prior that come from earlier results, with which this fit's estimates cannot be combined.
    shape : PriorShape or None
        Another form of a prior that one Gaussian cannot stand for. See `with_prior_as_sum`.
    prior_components : Components or None
        The prior as a sum of Gaussians in these coordinates. `prior` then has only its moments.
    """

    dynamics: Dynamics
    prior: np.ndarray
    prior_transforms: tuple[Transform, ...]
    noise: SensorNoise
    discretisation: Discretisation
    gate: float | None = None
    origin: Origin = frozenset()
    beginning: Beginning = field(default_factory=Beginning)
    censored: bool = False
    gate_by: str = "row"
    ignores_autocorrelation: bool = False
    earlier_germs: tuple[Germ, ...] = ()
    shape: PriorShape | None = None
    prior_components: Components | None = None

    def __post_init__(self) -> None:
        if self.gate is not None and not (isinstance(self.gate, float) and 0.5 < self.gate < 1):
            raise ModelError(f"gate must be a probability between 0.5 and 1, such as 0.999, got {self.gate!r}.")
        check_choice("gate_by", self.gate_by, ("row", "sensor"))
        if self.gate is None and self.gate_by == "sensor":
            raise ModelError(f"{option('gate_by', 'sensor')} needs a gate to go by. Pass {option('gate', 0.999)} too.")
        if self.autocorrelated and self.model.diffusion:
            raise ModelError(
                f"The errors of {self.autocorrelated[0]!r} are autocorrelated, which the filter that process noise "
                f"needs cannot honour. Drop diffusion=, or {_ERROR_AS_STATE}"
            )
        if self.autocorrelated and self.gate is not None:
            raise ModelError(
                f"The errors of {self.autocorrelated[0]!r} are autocorrelated, but a gate takes them as independent. "
                f"Leave out {option('gate')}, and set the outliers to NaN."
            )

    @classmethod
    def read(
        cls,
        model: BaseModel,
        prior: Mapping[Any, Any],
        noise_std: Any,
        noise_cov: Any,
        discretisation: Discretisation,
        integrator: Integrator | None = None,
        gate: float | None = None,
        gate_by: str = "row",
    ) -> Problem:
        """Check what the user gave, for a method that needs the noise to be known."""
        check_arguments(model, prior)
        noise = SensorNoise.read(model, noise_std, noise_cov)
        if noise.priors:
            raise DataError(
                f"{next(iter(noise.priors))} is a distribution, which a Gaussian method cannot learn. Give a number, "
                "or use pf.smooth with its default method, which infers the noise."
            )
        return cls.of(model, Prior.read(model, prior, noise), noise, discretisation, integrator, gate, gate_by)

    @classmethod
    def of(
        cls,
        model: BaseModel,
        prior: Prior,
        noise: SensorNoise,
        discretisation: Discretisation,
        integrator: Integrator | None,
        gate: float | None,
        gate_by: str = "row",
    ) -> Problem:
        dynamics = Dynamics.of(model, prior, integrator, noise)
        variables = list(prior.variables.values())
        mean, root, transforms = gaussian_coordinates(variables, dynamics.bounds)
        return cls(
            dynamics,
            np.column_stack([mean, root]),
            tuple(transforms),
            noise,
            discretisation,
            gate,
            prior.origin,
            prior.beginning,
            gate_by=gate_by,
            earlier_germs=tuple([germ for germ in prior.germs if germ.exclusion or germ.isolation]),
            shape=shape_of(variables, transforms),
        )

    def with_prior_as_sum(self) -> Problem:
        """Return the problem with its prior as a sum of Gaussians, if one is not enough."""
        if self.shape is None:
            return self
        components = self.shape.components()
        transforms = self.shape.transforms
        return replace(self, prior=components.merged(), prior_transforms=transforms, prior_components=components)

    def along(self, timeline: Timeline) -> Problem:
        """Return the problem with the doses and the cycle of a timeline."""
        return replace(self, dynamics=self.dynamics.along(timeline))

    def given(self, values: Mapping[str, float]) -> Problem:
        """Return the problem in which some uncertain parameters are known."""
        kept = [row for row, name in enumerate(self.dynamics.variables) if name not in values]
        return replace(
            self,
            dynamics=replace(self.dynamics, known={**self.dynamics.known, **values}),
            prior=np.column_stack([self.prior[kept, 0], triangular_root(self.prior[kept, 1:])]),
            prior_transforms=tuple(self.prior_transforms[row] for row in kept),
            shape=None,
        )

    @property
    def model(self) -> BaseModel:
        return self.dynamics.model

    @cached_property
    def transforms(self) -> tuple[Transform, ...]:
        """The maps from the coordinates to the user's units, once time has moved on from the prior's."""
        return self.dynamics.later_transforms(self.prior_transforms)

    @cached_property
    def is_linear(self) -> bool:
        """Whether the model is linear and the prior Gaussian, so that degree 1 and one iteration do. See `is_exact`."""
        plain = all(transform.is_identity for transform in self.prior_transforms)
        plain = plain and are_affine(self.model, self.dynamics.starts, self.dynamics.variables)
        return plain and self.dynamics.has_linear_drift and self.dynamics.has_linear_sensors

    @property
    def has_state_events(self) -> bool:
        """Whether the model has an event that a condition sets off."""
        equations = self.dynamics.equations
        return equations is not None and bool(equations.conditions)

    @property
    def has_gaussian_readings(self) -> bool:
        return not self.censored and not self.non_gaussian.any()

    @property
    def is_exact(self) -> bool:
        """Whether a Gaussian filter is exact."""
        return self.is_linear and self.has_gaussian_readings and not self.autocorrelated

    @cached_property
    def autocorrelated(self) -> tuple[str, ...]:
        """The sensors whose errors are correlated in time."""
        return tuple(autocorrelated_laws(self.model.sensors))

    def check_independent_errors(self) -> None:
        """Refuse autocorrelated errors. Every filter and Gaussian smoother calls this when it starts."""
        if self.autocorrelated and not self.ignores_autocorrelation:
            raise ModelError(
                f"The errors of {self.autocorrelated[0]!r} are autocorrelated, which a filter or a Gaussian smoother "
                f"cannot honour. Use pf.smooth with its default method, or {_ERROR_AS_STATE}"
            )

    @property
    def prior_medians(self) -> dict[str, float]:
        """The median of each variable."""
        medians = by_row(self.prior_transforms, self.prior[:, 0])
        return dict(zip(self.dynamics.variables, medians.tolist(), strict=True))

    @cached_property
    def laws(self) -> tuple[NoiseLaw, ...]:
        return tuple(sensor.noise for sensor in self.model.sensors.values())

    @cached_property
    def non_gaussian(self) -> np.ndarray:
        """A mask of the sensors whose noise law is not the normal."""
        return np.array([not isinstance(law, Normal) for law in self.laws], dtype=bool)

    def to_match(self, values: np.ndarray, details: np.ndarray) -> np.ndarray:
        """Return which of a row's readings a filter must match with a Gaussian."""
        return (self.non_gaussian | (details[SIDE] != 0)) & ~np.isnan(values)

    @cached_property
    def has_linear_sensors(self) -> bool:
        """Whether the sensors are affine in the coordinates, once time has moved on from the prior's."""
        plain = all(transform.is_identity for transform in self.transforms[len(self.model.states) :])
        return plain and self.dynamics.has_linear_sensors

    @cached_property
    def periods(self) -> np.ndarray:
        """The period of each sensor, or zero."""
        return np.array([sensor.period or 0.0 for sensor in self.model.sensors.values()])

    @cached_property
    def gate_limits(self) -> np.ndarray:
        """The largest normalised innovation squared that is accepted, by the number of values measured."""
        counts = np.arange(len(self.periods) + 1)
        if self.gate is None or self.gate_by == "sensor":
            return np.full(len(counts), np.inf)
        from scipy.special import chdtri

        return np.where(counts > 0, chdtri(counts, 1 - self.gate), np.inf)

    @cached_property
    def sensor_limit(self) -> float:
        """The largest innovation that is accepted of one sensor, in its stds."""
        if self.gate is None or self.gate_by == "row":
            return math.inf
        return -float(normal_quantile(np.array((1 - self.gate) / 2)))

    def outliers(self, scores: np.ndarray, nis: float) -> np.ndarray:
        """Return which readings of a row the gate leaves out, from their normal `scores`, which are NaN if missing."""
        is_read = ~np.isnan(scores)
        return is_read if nis > self.gate_limits[is_read.sum()] else np.abs(scores) > self.sensor_limit

    def on_the_way(self, time: float, inputs: np.ndarray, row: Rows, fraction: float) -> Rows:
        """Return a row without readings, a `fraction` of the way from `time` to one `row`. A map takes whole steps."""
        length = fraction * (row.times - time)
        if self.model.is_discrete:
            length = np.floor(length / self.model.dt + 0.25) * self.model.dt
        between = inputs_between(self.model, time + length, np.append(time, row.times), np.vstack([inputs, row.inputs]))
        return Rows(time + length, row.values * np.nan, between, row.details)

    def noise_given(self, readings: np.ndarray, details: np.ndarray) -> Noise:
        """Return the noise of one row, whose `readings` end in any variances that depend on the state."""
        varying = readings[len(self.periods) :, 0]
        noise = self.noise.constant
        noise = noise.plus(np.maximum(varying, 0.0)) if len(varying) else noise
        return noise.plus(details[BAR] ** 2) if self.noise.columns else noise

    def prior_state(self, setting: Setting | None) -> ModelState:
        """Return the prior as a state. Without a `setting`, its time is not yet known."""
        basis = total_degree_basis((HERMITE,) * len(self.prior), 1)
        function = None
        if self.prior_components is not None:
            function = Mixture((self.prior_components,), self.prior_transforms, len(self.prior))
        return ModelState(
            time=math.nan if setting is None else setting.solver_time,
            names=self.dynamics.variables,
            germs=excluding(new_germs(basis.families), self.earlier_germs, OTHER_DATA),
            origin=self.origin,
            setting=setting,
            expansion=Series(basis, self.prior[None], self.prior_transforms),
            function=function,
        )

    def hermite_basis(self, germs: int | None = None) -> Basis:
        """Return the basis in `germs` (by default one per variable) and, after them, those of the process noise."""
        count = len(self.prior) if germs is None else germs
        count += len(self.model.states) if self.model.diffusion else 0
        degree = 1 if self.is_linear else self.discretisation.degree_for(self.dynamics, count)
        return total_degree_basis((HERMITE,) * count, degree, self.discretisation.q)

    def system(self, basis: Basis) -> Projection:
        self.check_independent_errors()
        system = projection_of(self.dynamics, self.discretisation.propagator, basis, self.prior_transforms, unroll=True)
        system.link_sensors()
        return system
