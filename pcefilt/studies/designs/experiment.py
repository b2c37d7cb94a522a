"""A planned experiment: what its sensors would read, and how likely some readings are."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.quadrature import normal_quantile
from pcefilt.forecasts.measuring import checked_levels, noise_columns
from pcefilt.modelling.autocorrelation import Autocorrelated
from pcefilt.modelling.noise_laws import Normal
from pcefilt.modelling.sensor import Sensor, nearest_turn
from pcefilt.modelling.sensor_noise import SensorNoise
from pcefilt.modelling.timeline import Timeline
from pcefilt.modelling.totals import has_ended
from pcefilt.runtime.errors import DataError, ModelError
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.solver import solver_of

_POINT_WORK = 400  # of one point beside its run, and then of each of its readings
_READING_WORK = 100
_TABLE_WORK = 50  # of one entry in a table of likelihoods


class Data(NamedTuple):
    """Imagined ``(readings, ...)`` `values`, with the `sides` of the censored ones, as a `NoiseLaw` takes them."""

    values: np.ndarray
    sides: np.ndarray

    def take(self, index: Any) -> Data:
        """Index the axes after the first."""
        return Data(*(array[:, *np.index_exp[index]] for array in self))


class Experiment:
    """The readings of some `sensors` at each reported row of a timeline, row by row.

    A *prediction* has a row for each reading without its noise. If the levels of the noise depend on the unknowns, a
    row for each level follows. Gaussian errors that are correlated are made independent by a linear map.

    Attributes
    ----------
    size : int
        The number of readings.
    runs : int
        The runs so far.
    other_work : float
        The effort so far that does not go with the runs, as a `Solver` counts it.
    """

    def __init__(
        self, dynamics: Dynamics, timeline: Timeline, noise: SensorNoise, sensors: list[str], inputs: Any
    ) -> None:
        model = dynamics.model
        self._solver = solver_of(dynamics.along(timeline))
        self._rows, self._reported = timeline.route()
        self._columns = [list(model.sensors).index(name) for name in sensors]
        times = timeline.times[timeline.reported]
        self._sensors = [model.sensors[name] for name in sensors] * len(times)
        self.size = len(self._sensors)
        self.runs = 0
        self.other_work = 0.0
        self._has_formulas = not noise.expressions.keys().isdisjoint(sensors)
        _check_totals(timeline, sensors)

        variances = np.tile(noise.constant.variances[self._columns], (len(times), 1))
        entries = noise_columns(noise, inputs, times, timeline.start.clock)
        for place, name in enumerate(sensors):
            law = model.sensors[name].noise
            if name in noise.columns:
                column = noise.columns[name]
                variances[:, place] = checked_levels(law, column, entries[column], times) ** 2
            if not law.is_count and name not in noise.expressions and not variances[:, place].all():
                raise DataError(
                    f"The sensor {name!r} has no noise, so one reading would give infinite information. Give it a "
                    "positive noise_std, or leave it out with sensors=."
                )
        self._levels = np.sqrt(variances.ravel())
        self._whitener: np.ndarray | None = None
        self._decorrelate(dynamics, noise, sensors, times)

    def _decorrelate(self, dynamics: Dynamics, noise: SensorNoise, names: list[str], times: np.ndarray) -> None:
        """Replace each reading by what the earlier ones do not foretell of it."""
        drifting = [name for name in names if isinstance(dynamics.model.sensors[name].noise, Autocorrelated)]
        if noise.constant.is_diagonal and not drifting:
            return
        correlation = np.eye(self.size)
        if not noise.constant.is_diagonal:
            covariance = noise.constant.cov()[np.ix_(self._columns, self._columns)]
            correlation = np.kron(np.eye(len(times)), covariance) / np.outer(self._levels, self._levels)
        for name in drifting:
            law: Any = dynamics.model.sensors[name].noise
            is_known = all(symbol.name in dynamics.known for each in law.expressions for symbol in each.free_symbols)
            if name in noise.expressions or not is_known:
                raise ModelError(f"A gain needs numbers for the tau and the noise_std of the autocorrelated {name!r}.")
            law.check_readings(name, times, np.zeros(len(times)))
            own = slice(names.index(name), None, len(names))
            correlation[own, own] = np.exp(-np.abs(times[:, None] - times) / law.tau_at(dynamics.known))
        if any(sensor.period for sensor in self._sensors) or np.linalg.eigvalsh(correlation)[0] < 1e-12:
            raise ModelError("A gain takes correlated noise only without angles, and with a correlation below 1.")
        root = np.linalg.cholesky(correlation)
        scales = np.where(self._levels > 0, self._levels, 1.0)
        self._whitener = scales[:, None] * np.linalg.inv(root / np.diag(root)) / scales
        self._levels = self._levels * np.diag(root)

    @property
    def work(self) -> float:
        return self._solver.work + self.other_work + self.runs * (_POINT_WORK + _READING_WORK * self.size)

    @property
    def is_plain(self) -> bool:
        """Whether all the noise is Gaussian and of a known size, without limits or periods."""
        sensors = set(self._sensors)
        is_gaussian = all(isinstance(each.noise, Normal) for each in sensors)
        is_whole = all(each.limits == (None, None) and not each.period for each in sensors)
        return is_gaussian and is_whole and not self._has_formulas

    @np.errstate(all="ignore")
    def predict(self, values: np.ndarray) -> np.ndarray:
        """Return the prediction from ``(variables, Q)`` values. It is NaN throughout where the run fails."""
        solver = self._solver
        states, parameters = solver.departures(values)
        paths = solver.solve(states, parameters, self._rows).states[self._reported]
        read = self._rows.take(self._reported)
        readings = solver.readings(paths, parameters, read.times, read.inputs)
        self.runs += values.shape[1]
        predicted = readings[:, self._columns].reshape(self.size, -1)
        if self._whitener is not None:
            predicted = self._whitener @ predicted
        if self._has_formulas:
            variances = readings[:, len(solver.dynamics.model.sensors) :][:, self._columns].reshape(self.size, -1)
            predicted = np.vstack([predicted, np.sqrt(variances + self._levels[:, None] ** 2)])
        predicted[:, ~np.isfinite(predicted).all(axis=0)] = np.nan
        return predicted

    def _level(self, predicted: np.ndarray, reading: int) -> Any:
        return predicted[self.size + reading] if self._has_formulas else self._levels[reading]

    @np.errstate(all="ignore")
    def draw(self, predicted: np.ndarray, cube: np.ndarray) -> Data:
        """Return the readings of Q predictions whose noise is at the ``(readings, Q)`` quantiles of the `cube`."""
        data = Data(np.empty(cube.shape), np.zeros(cube.shape))
        for reading, sensor in enumerate(self._sensors):
            law = sensor.noise
            value = predicted[reading]
            level = np.broadcast_to(self._level(predicted, reading), value.shape)
            if isinstance(law, Normal):
                drawn = value + level * normal_quantile(cube[reading])
            else:
                drawn = law.quantiles(cube[reading], value[:, None], level[:, None])
            lower, upper = _limits(sensor)
            data.sides[reading, drawn <= lower] = -1.0
            data.sides[reading, drawn >= upper] = 1.0
            data.values[reading] = np.clip(drawn, lower, upper) / law.exposure(level)
        return data

    @np.errstate(all="ignore")
    def log_likelihood(self, data: Data, predicted: np.ndarray, readings: Iterable[int] | None = None) -> np.ndarray:
        """Return the ``(N, M)`` log-likelihoods of N `data`, by default of all their `readings`.

        The predictions have the shape ``(rows, N, M)``, or ``(rows, 1, M)`` if all the data share them.
        """
        if readings is None and self.is_plain and predicted.shape[1] == 1:
            total = self._gaussian_table(data.values, predicted[:, 0])
        else:
            total = np.zeros((data.values.shape[1], predicted.shape[2]))
            for reading in range(self.size) if readings is None else readings:
                total += self._log_likelihood_of(reading, data, predicted)
        self.other_work += _TABLE_WORK * total.size * (1 if self.is_plain else self.size)
        total[np.isnan(total)] = -np.inf
        return total

    def _gaussian_table(self, values: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """Expand the squares, so that the sum over the readings is a product of matrices."""
        centre = np.median(values, axis=1, keepdims=True)
        read = (values - centre) / self._levels[:, None]
        expected = (predicted - centre) / self._levels[:, None]
        table = read.T @ expected
        table -= 0.5 * np.sum(expected**2, axis=0)
        table -= 0.5 * np.sum(read**2, axis=0)[:, None] + np.log(np.sqrt(2 * np.pi) * self._levels).sum()
        return table

    def _log_likelihood_of(self, reading: int, data: Data, predicted: np.ndarray) -> np.ndarray:
        sensor = self._sensors[reading]
        read = data.values[reading, :, None]
        value = predicted[reading]
        level = self._level(predicted, reading)
        if sensor.period:
            value = nearest_turn(value, read, sensor.period)
        terms = sensor.noise.log_density(read, value, level)
        for side in (-1.0, 1.0):
            is_censored = data.sides[reading] == side
            if is_censored.any():
                limit = read[is_censored.argmax()]
                terms = np.where(is_censored[:, None], sensor.noise.log_tail(limit, value, level, side), terms)
        return terms

    @np.errstate(all="ignore")
    def linearised(self, data: Data, predicted: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the residuals and the Jacobian of Fisher's scoring, from ``(rows, Q, directions)`` `changes`."""
        residuals = np.zeros(predicted.shape)
        jacobian = np.zeros(changes.shape)
        for reading, sensor in enumerate(self._sensors):
            read = data.values[reading]
            value = nearest_turn(predicted[reading], read, sensor.period or 0.0)
            level = self._level(predicted, reading)
            is_past_limit = data.sides[reading] * (value - read) > 0
            width = np.where(is_past_limit, np.inf, sensor.noise.width(read, value, level))
            residuals[reading] = (read - value) / width
            jacobian[reading] = changes[reading] / width[:, None]
            if self._has_formulas and not sensor.noise.is_count:
                row = self.size + reading
                spread = np.where(data.sides[reading] == 0, level / np.sqrt(2), np.inf)
                residuals[row] = (residuals[reading] ** 2 - 1) / np.sqrt(2)
                jacobian[row] = changes[row] / spread[:, None]
        return np.nan_to_num(residuals, posinf=0.0, neginf=0.0), np.nan_to_num(jacobian, posinf=0.0, neginf=0.0)

    def whitened(self, predicted: np.ndarray) -> np.ndarray:
        """Return predictions in stds of their noise, if the experiment `is_plain`."""
        return predicted / self._levels[:, None]


def _limits(sensor: Sensor) -> tuple[float, float]:
    """Return the range of a sensor on its own scale."""
    lower, upper = sensor.range
    if sensor.scale == "log":
        return np.log(max(lower, 0.0)), np.log(upper)
    return lower, upper


def _check_totals(timeline: Timeline, sensors: list[str]) -> None:
    for name in set(sensors).intersection(timeline.model.totals):
        for setting in map(timeline.setting, timeline.reported):
            if not has_ended(timeline.model.sensors[name], setting.periods[name], setting.time):
                raise DataError(
                    f"The total {name!r} cannot be read at {setting.time:g}, as its period would overlap the one "
                    "before, or begin before the start. Leave out that time."
                )
