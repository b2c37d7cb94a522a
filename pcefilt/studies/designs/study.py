"""`Study`: the arguments of `information_gain` and `design`, read once for experiments at any times."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pcefilt.forecasts.route import Route
from pcefilt.forecasts.start import initial_state, started
from pcefilt.modelling.base_model import PLACEHOLDER, BaseModel
from pcefilt.modelling.instants import is_before
from pcefilt.modelling.outlook import Outlook
from pcefilt.modelling.planning import plan_times
from pcefilt.modelling.prior import Prior
from pcefilt.modelling.sensor_noise import SensorNoise
from pcefilt.modelling.symbols import as_keys, by_name
from pcefilt.modelling.timeline import Timeline
from pcefilt.runtime.errors import DataError, ModelError
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.solver import solver_of
from pcefilt.solvers.stepping.integrators import Integrator
from pcefilt.studies.beliefs import read_belief, shown_time
from pcefilt.studies.designs.coordinates import Coordinates
from pcefilt.studies.designs.experiment import Experiment
from pcefilt.studies.designs.gain import Accuracy, Gain, expected_gain
from pcefilt.studies.designs.readings import reading_noise
from pcefilt.studies.paths import SampledRuns, with_study_tolerance

_MOST_AT_NODES = 3.0  # With a gain of more nats, the data would single out a few of a posterior's nodes.


class Study:
    """A model, a belief and the sensors that are to be read.

    Attributes
    ----------
    setting : Setting
        The time of the belief, with its clock and its held inputs.
    times : array
        The times of the `outlook`, as numbers.
    sensors : list of str
        The names of the sensors that are read.
    """

    def __init__(
        self,
        model: BaseModel,
        belief: Any,
        outlook: Outlook,
        *,
        noise_std: Any,
        noise_cov: Any,
        about: Any,
        sensors: Any,
        integrator: Integrator | None,
    ) -> None:
        entries = read_belief(model, belief)
        self.model = model._working()
        self._noise = SensorNoise.read(self.model, noise_std, noise_cov)
        self._prior = Prior.read(model, entries, self._noise)
        self._inputs = outlook.inputs
        self.sensors = self._read_sensors(sensors)
        columns = self._noise.columns.values()
        self.setting, self.times, self._table = outlook.read(model, self._prior, other_columns=columns)
        if is_before(self.times[0], self.setting.time):
            clock = self.setting.clock
            raise DataError(
                f"A reading at {shown_time(clock, self.times[0])} would come before the belief, which holds at "
                f"{shown_time(clock, self.setting.time)}. Give later times."
            )
        dynamics = with_study_tolerance(Dynamics.of(model, self._prior, integrator, self._noise))
        timeline = self._timeline(self.times)
        prior = initial_state(model, self._prior, timeline.start)
        self._state = started(dynamics.along(timeline), prior, timeline.start_inputs)
        self.dynamics = replace(dynamics, starts=())
        self._about = self._read_about(about)

    def _read_sensors(self, sensors: Any) -> list[str]:
        if sensors is None:
            names = [name for name in self.model.sensors if name not in self._noise.unstated]
        else:
            names = list(by_name(dict.fromkeys(as_keys(sensors)), self.model.sensors, "sensors"))
        if not names:
            raise ModelError("There is no sensor to read. Give the model observe=, and name at least one in sensors=.")
        for name in names:
            if name in self._noise.unstated:
                raise DataError(f"noise_std has no entry for the sensor {name!r}. Add one, or take it out of sensors=.")
        return names

    def _read_about(self, about: Any) -> list[int] | None:
        """Return the places of the variables that the gain is about, or None for all that are uncertain."""
        state = self._state
        uncertain = [name for name, std in zip(state.names, state.moments.stds, strict=True) if std > 0]
        if not uncertain:
            raise ModelError(
                "The belief has no uncertain parameter or initial value, so there is nothing to learn. Give one of "
                "them a distribution."
            )
        if about is None:
            return None
        every = [name for name in (*state.names, *self._prior.known) if name != PLACEHOLDER]
        names = list(by_name(dict.fromkeys(as_keys(about)), every, "about"))
        if not names or not set(names) <= set(uncertain):
            raise ModelError(
                f"about= must name some of the uncertain {', '.join(uncertain)}, got {names}. There is nothing to "
                "learn about what the belief gives as a number."
            )
        return None if len(names) == len(uncertain) else [state.names.index(name) for name in names]

    def _timeline(self, times: np.ndarray) -> Timeline:
        return plan_times(self.model, self.setting, times, self._table, self._prior.starts)

    def allowed_times(self, times: np.ndarray) -> np.ndarray:
        """Return the distinct `times` within the study's first and last, in order. A map's are moved onto its steps."""
        if self.model.is_discrete:
            start = self.setting.time
            times = start + self.model.dt * np.rint((times - start) / self.model.dt)
        return np.unique(np.clip(times, self.times[0], self.times[-1]))

    def experiment(self, coordinates: Coordinates, times: np.ndarray) -> Experiment:
        """Return the experiment that reads the sensors at some times, which are in order."""
        timeline = self._timeline(times)
        paths = SampledRuns(Route(self._state, *timeline.route()), solver_of(self.dynamics.along(timeline)))
        columns = [list(self.model.sensors).index(name) for name in self.sensors]
        return Experiment(coordinates, paths, columns, reading_noise(timeline, self._noise, self.sensors, self._inputs))

    @cached_property
    def _germs(self) -> Coordinates | None:
        """The belief in its germs, or None if no few of their directions fix what the gain is about."""
        return Coordinates.of_germs(self._state, self._about)

    @cached_property
    def smooth_coordinates(self) -> Coordinates:
        """The belief with derivatives: in its germs where those will do, and else as a fitted mixture."""
        if self._germs is not None and self._germs.is_smooth:
            return self._germs
        return Coordinates.fitted(self._state, self._about)

    @cached_property
    def _second_fit(self) -> Coordinates:
        return Coordinates.fitted(self._state, self._about, batch=1)

    def gain(self, times: np.ndarray, accuracy: Accuracy) -> Gain:
        """Return the gain of readings at `times`. A belief at nodes is smoothed if the data could tell those apart."""

        def gain_in(coordinates: Coordinates, tolerance: float = accuracy.tolerance) -> Gain:
            return expected_gain(self.experiment(coordinates, times), accuracy._replace(tolerance=tolerance))

        germs = self._germs
        if germs is not None and germs.is_smooth:
            return gain_in(germs)
        if germs is not None and gain_in(germs, tolerance=math.inf) <= _MOST_AT_NODES:
            at_nodes = gain_in(germs)
            if at_nodes.error <= accuracy.tolerance:
                return at_nodes
        # What a mixture lacks of the belief shows in the difference between two fits.
        first = gain_in(self.smooth_coordinates)
        second = gain_in(self._second_fit)
        return Gain((first + second) / 2, math.hypot(first.error, second.error) / 2 + abs(first - second) / 2)
