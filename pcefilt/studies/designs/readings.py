"""The noise of the readings of a planned experiment: how to draw it, and how likely some readings are."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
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


class Data(NamedTuple):
    """The ``(readings, sets)`` `values` of simulated data sets, with the `sides` of the censored ones."""

    values: np.ndarray
    sides: np.ndarray

    def take(self, sets: Any) -> Data:
        """Return some of the data sets."""
        return Data(self.values[:, sets], self.sides[:, sets])


class Residuals(NamedTuple):
    """The ``(sets, rows)`` whitened residuals of Fisher's scoring, and their ``(sets, rows, directions)`` Jacobian."""

    values: np.ndarray
    jacobian: np.ndarray


@dataclass(frozen=True, eq=False)
class ReadingNoise:
    """The noise of all readings, time by time and then sensor by sensor.

    Its methods take *predictions*, which have a row for each reading without its noise.

    Attributes
    ----------
    sensors : list of Sensor
        The sensor of each reading.
    levels : array
        The size of each reading's noise, as a `NoiseLaw` takes it.
    has_predicted_levels : bool
        Whether the levels depend on the unknowns. A prediction then ends with a row for the level of each reading.
    decorrelation : array or None
        A lower triangular matrix that makes correlated Gaussian errors independent. A prediction has been through it.
    """

    sensors: list[Sensor]
    levels: np.ndarray
    has_predicted_levels: bool
    decorrelation: np.ndarray | None = None

    @property
    def size(self) -> int:
        """The number of readings."""
        return len(self.sensors)

    @cached_property
    def is_plain(self) -> bool:
        """Whether all the noise is Gaussian and of a known size, without limits or periods."""
        sensors = set(self.sensors)
        is_gaussian = all(isinstance(each.noise, Normal) for each in sensors)
        is_unlimited = all(each.limits == (None, None) and not each.period for each in sensors)
        return is_gaussian and is_unlimited and not self.has_predicted_levels

    def level(self, predicted: np.ndarray, reading: int) -> Any:
        """Return the level of the noise of one reading."""
        return predicted[self.size + reading] if self.has_predicted_levels else self.levels[reading]

    @np.errstate(all="ignore")
    def draw(self, predicted: np.ndarray, uniforms: np.ndarray) -> Data:
        """Return a data set for each prediction, with its noise at the ``(readings, sets)`` quantiles in `uniforms`."""
        data = Data(np.empty(uniforms.shape), np.zeros(uniforms.shape))
        has_run = ~np.isnan(predicted[0])
        data.values[:, ~has_run] = np.nan
        predicted = predicted[:, has_run]
        for reading, sensor in enumerate(self.sensors):
            law = sensor.noise
            value = predicted[reading]
            level = np.broadcast_to(self.level(predicted, reading), value.shape)
            if isinstance(law, Normal):
                drawn = value + level * normal_quantile(uniforms[reading, has_run])
            else:
                drawn = law.quantiles(uniforms[reading, has_run], value[:, None], level[:, None])
            lower, upper = _limits(sensor)
            data.sides[reading, has_run] = np.select([drawn <= lower, drawn >= upper], [-1.0, 1.0])
            data.values[reading, has_run] = np.clip(drawn, lower, upper) / law.exposure(level)
        return data

    @np.errstate(all="ignore")
    def log_likelihood(self, data: Data, predicted: np.ndarray, readings: Iterable[int] | None = None) -> np.ndarray:
        """Return the ``(sets, nodes)`` log-likelihoods, by default of all the `readings`.

        The predictions have the shape ``(rows, sets, nodes)``, or ``(rows, 1, nodes)`` if all the sets share them.
        """
        if readings is None and self.is_plain and predicted.shape[1] == 1:
            return self._gaussian_table(data.values, predicted[:, 0])
        total = np.zeros((data.values.shape[1], predicted.shape[2]))
        for reading in range(self.size) if readings is None else readings:
            total += self._log_likelihood_of(reading, data, predicted)
        total[np.isnan(total)] = -np.inf
        return total

    def _gaussian_table(self, values: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """Expand each square (z − y)² into z² − 2zy + y², so that the whole table is one product of matrices."""
        centre = np.median(values, axis=1, keepdims=True)
        read = (values - centre) / self.levels[:, None]
        expected = (predicted - centre) / self.levels[:, None]
        of_sets = -0.5 * np.sum(read**2, axis=0) - np.log(np.sqrt(2 * np.pi) * self.levels).sum()
        of_nodes = -0.5 * np.sum(expected**2, axis=0)
        left = np.vstack([read, of_sets, np.ones(len(of_sets))])
        right = np.vstack([expected, np.ones(len(of_nodes)), of_nodes])
        table = left.T @ right
        table[:, ~np.isfinite(of_nodes)] = -np.inf
        return table

    def _log_likelihood_of(self, reading: int, data: Data, predicted: np.ndarray) -> np.ndarray:
        sensor = self.sensors[reading]
        read = data.values[reading, :, None]
        value = predicted[reading]
        level = self.level(predicted, reading)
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
    def residuals(self, data: Data, predicted: np.ndarray, derivatives: np.ndarray) -> Residuals:
        """Whiten the residuals of a prediction for each set, and its ``(rows, sets, directions)`` `derivatives`."""
        residuals = np.zeros(predicted.shape)
        jacobian = np.zeros(derivatives.shape)
        for reading, sensor in enumerate(self.sensors):
            read = data.values[reading]
            value = nearest_turn(predicted[reading], read, sensor.period or 0.0)
            level = self.level(predicted, reading)
            is_past_limit = data.sides[reading] * (value - read) > 0
            width = np.where(is_past_limit, np.inf, sensor.noise.width(read, value, level))
            residuals[reading] = (read - value) / width
            jacobian[reading] = derivatives[reading] / width[:, None]
            if self.has_predicted_levels and not sensor.noise.is_count:
                # A Gaussian reading has the score (r² − 1) / σ and the information 2 / σ² about its level σ.
                row = self.size + reading
                width = np.where(data.sides[reading] == 0, level / np.sqrt(2), np.inf)
                residuals[row] = (residuals[reading] ** 2 - 1) / np.sqrt(2)
                jacobian[row] = derivatives[row] / width[:, None]
        residuals[~np.isfinite(residuals)] = 0.0
        jacobian[~np.isfinite(jacobian)] = 0.0
        return Residuals(residuals.T, jacobian.swapaxes(0, 1))


def reading_noise(timeline: Timeline, stated: SensorNoise, names: list[str], inputs: Any) -> ReadingNoise:
    """Return the noise of the sensors with these `names`, if each is read at each reported row."""
    model = timeline.model
    times = timeline.times[timeline.reported]
    _check_totals(timeline, names)
    columns = [list(model.sensors).index(name) for name in names]
    levels = np.tile(np.sqrt(stated.constant.variances[columns]), (len(times), 1))
    entries = noise_columns(stated, inputs, times, timeline.start.clock)
    for place, name in enumerate(names):
        law = model.sensors[name].noise
        if name in stated.columns:
            column = stated.columns[name]
            levels[:, place] = checked_levels(law, column, entries[column], times)
        if not law.is_count and name not in stated.expressions and not levels[:, place].all():
            raise DataError(
                f"The sensor {name!r} has no noise, so one reading would give infinite information. Give it a "
                "positive noise_std, or leave it out with sensors=."
            )
    sensors = [model.sensors[name] for name in names] * len(times)
    noise = ReadingNoise(sensors, levels.ravel(), not stated.expressions.keys().isdisjoint(names))

    autocorrelated = [name for name in names if isinstance(model.sensors[name].noise, Autocorrelated)]
    if stated.constant.is_diagonal and not autocorrelated:
        return noise
    correlation = np.eye(noise.size)
    if not stated.constant.is_diagonal:
        covariance = stated.constant.cov()[np.ix_(columns, columns)]
        correlation = np.kron(np.eye(len(times)), covariance) / np.outer(noise.levels, noise.levels)
    for name in autocorrelated:
        own = slice(names.index(name), None, len(names))
        correlation[own, own] = _autocorrelation(timeline, stated, name)
    return _decorrelated(noise, correlation)


def _autocorrelation(timeline: Timeline, stated: SensorNoise, name: str) -> np.ndarray:
    """Return the correlation matrix of the errors of one sensor."""
    law: Any = timeline.model.sensors[name].noise
    known = timeline.start.known
    is_known = all(symbol.name in known for each in law.expressions for symbol in each.free_symbols)
    if name in stated.expressions or not is_known:
        raise ModelError(f"The sensor {name!r} has autocorrelated errors. Give numbers for its tau and its noise_std.")
    if timeline.model.diffusion:
        raise ModelError(
            f"The sensor {name!r} has autocorrelated errors, which cannot be combined with process noise. Make its "
            "error a state of the model."
        )
    times = timeline.times[timeline.reported]
    law.check_readings(name, times, np.zeros(len(times)))
    return np.exp(-np.abs(times[:, None] - times) / law.tau_at(known))


def _decorrelated(noise: ReadingNoise, correlation: np.ndarray) -> ReadingNoise:
    """Replace each error by the part of it that the earlier errors do not predict."""
    if any(sensor.period for sensor in noise.sensors):
        raise ModelError("The gain cannot take correlated noise beside a sensor with a period. Leave out one of them.")
    if np.linalg.eigvalsh(correlation)[0] < 1e-12:
        raise ModelError(
            "Some errors are perfectly correlated, so their readings would give infinite information. Lower the "
            "correlation, or leave out a sensor with sensors=."
        )
    root = np.linalg.cholesky(correlation)
    scales = np.where(noise.levels > 0, noise.levels, 1.0)
    decorrelation = scales[:, None] * np.linalg.inv(root / np.diag(root)) / scales
    return replace(noise, levels=noise.levels * np.diag(root), decorrelation=decorrelation)


def _limits(sensor: Sensor) -> tuple[float, float]:
    """Return the range of a sensor on its own scale."""
    lower, upper = sensor.range
    if sensor.scale == "log":
        return np.log(max(lower, 0.0)), np.log(upper)
    return lower, upper


def _check_totals(timeline: Timeline, names: list[str]) -> None:
    for name in set(names).intersection(timeline.model.totals):
        for setting in map(timeline.setting, timeline.reported):
            if not has_ended(timeline.model.sensors[name], setting.periods[name], setting.time):
                raise DataError(
                    f"The total {name!r} cannot be read at {setting.time:g}, as its period would overlap the one "
                    "before, or begin before the start. Leave out that time."
                )
