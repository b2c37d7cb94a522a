"""The mean and the quantiles over time of a variable, or of what a sensor measures."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp

from pcefilt.algebra.marginals import normal_quantile
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.black_box import OutputReader, StateReader
from pcefilt.modelling.noise_laws import TINY, NoiseLaw
from pcefilt.modelling.sensor import Sensor, nearest_turn
from pcefilt.results.curves import Cloud
from pcefilt.results.plots.source import Plottable
from pcefilt.results.readings import even_probabilities
from pcefilt.runtime.errors import ModelError

LEVELS = np.array([0.025, 0.25, 0.75, 0.975])
_MOST_ROWS = 1600  # twice the pixels of a panel
_MOST_ROWS_OF_READINGS = 1000  # more points than that hide their band
_POINTS_OF_COUNTS = 64


class Band(NamedTuple):
    """The `mean` and the ``(len(LEVELS), places)`` `quantiles` at some `places` of a `Cloud`."""

    places: np.ndarray
    mean: np.ndarray
    quantiles: np.ndarray
    label: str


class SensorBand(NamedTuple):
    """What a sensor would read at some `places`.

    The `mean` and the `quantiles` are without noise, as in a `Band`. With noise, 95% of the readings lie between the
    two `ends`. The residuals are computed from the `centre`, which is the mean on the sensor's own scale, and from the
    root mean square `level` of the noise.
    """

    places: np.ndarray
    mean: np.ndarray
    quantiles: np.ndarray
    ends: np.ndarray
    centre: np.ndarray
    level: np.ndarray


def variable_read_by(model: BaseModel, sensor: str) -> str | None:
    """Return the state or output that a sensor measures as it is, if there is one."""
    expression = model.sensors[sensor].expression
    if model.sensors[sensor].total:
        return None
    if isinstance(expression, StateReader | OutputReader | sp.Symbol) and model._changes_in_time(expression.name):
        return expression.name
    return None


def measured_sensors(result: Plottable) -> list[str]:
    """Return the sensors that have a reading."""
    return [name for name in result.model.sensors if name in result.data and result.data[name].notna().any()]


def _in_data_units(sensor: Sensor, values: np.ndarray) -> np.ndarray:
    """Convert values from a sensor's own scale to that of its axis. A binomial count stays a proportion."""
    return np.exp(values) if sensor.scale == "log" else values


def envelope_rows(values: np.ndarray, most: int = _MOST_ROWS) -> np.ndarray:
    """Return about `most` rows, with the extremes of each short stretch. A line through them looks like the whole."""
    if len(values) <= most:
        return np.arange(len(values))
    length = math.ceil(2 * len(values) / most)
    stretches = np.append(values, np.full(-len(values) % length, np.nan)).reshape(-1, length)
    ends = [np.nan_to_num(sign * stretches, nan=np.inf).argmin(axis=1) for sign in (1, -1)]
    return np.union1d(np.array(ends) + length * np.arange(len(stretches)), [0, len(values) - 1])


class Bands:
    """The bands of some `variables`, and of the `sensors` that have panels of their own.

    If they are `thinned`, they hold only the rows that the eye can tell apart.
    """

    def __init__(self, result: Plottable, variables: list[str], sensors: list[str], thinned: bool) -> None:
        self.result = result
        self._curves = result._curves
        self.is_sparse = len(result.data) <= _MOST_ROWS_OF_READINGS

        # At the rows, the quantiles of the variables are the result's own. All else is computed from clouds.
        most_rows = _MOST_ROWS if thinned else len(result.data)
        self._rows = {name: envelope_rows(result.mean[name].to_numpy(), most_rows) for name in variables}
        self._all_rows = np.unique(np.concatenate([[0], *self._rows.values()]))
        self._quantiles = result._quantiles(LEVELS, self._all_rows) if variables else np.empty(0)
        self._between: dict[str, list[Sequence[np.ndarray]]] = {name: [] for name in variables}
        self._sensors: dict[str, list[SensorBand]] = {name: [] for name in sensors}
        if self.is_sparse:  # Then the band of the readings is drawn too, also in the panel of a variable.
            others = result.model.sensors if result.kind == "forecast" else measured_sensors(result)
            self._sensors |= {name: [] for name in others}

        if self._sensors and self._curves.has_rows:
            values = result.data.reindex(columns=sensors or list(self._sensors)).to_numpy().T
            for cloud in self._curves.at_rows(np.unique(np.concatenate([envelope_rows(each) for each in values]))):
                self._add_sensors(cloud, list(self._sensors))
        for cloud in self._curves.between_rows():
            self._add_sensors(cloud, [name for name in self._sensors if not result.model.sensors[name].total])
            for name, parts in self._between.items():
                parts.append((cloud.places, *_mean_and_quantiles(self._curves.variable(name, cloud))))

    def _add_sensors(self, cloud: Cloud, names: list[str]) -> None:
        """Evaluate the sensors with these `names` on one cloud, and keep their bands."""
        for name in names:
            try:
                values, levels = self._curves.sensor(name, cloud)
            except ModelError:  # This is a black box that was loaded without its functions.
                continue
            sensor = self.result.model.sensors[name]
            if sensor.period and not variable_read_by(self.result.model, name):
                # An angle is moved to the turn that is nearest to its circular mean.
                turns = np.angle(np.exp(2j * np.pi * np.nan_to_num(values) / sensor.period).mean(axis=1)) / (2 * np.pi)
                values = nearest_turn(values, sensor.period * turns[:, None], sensor.period)
            noisy = _with_noise(sensor, values, levels if self.is_sparse else np.full((len(values), 1), np.nan))
            self._sensors[name].append(SensorBand(cloud.places, *_mean_and_quantiles(values), *noisy))

    def of_variable(self, name: str) -> Band:
        """Return the band of a variable, at the rows and between them."""
        rows = self._rows[name]
        column = self.result.mean.columns.get_loc(name)
        means = self.result.mean[name].to_numpy()[rows]
        at_rows = (rows, means, self._quantiles[:, np.searchsorted(self._all_rows, rows), column])
        places, mean, quantiles = _in_order([at_rows, *self._between[name]])
        return Band(places, mean, quantiles, self.result.kind)

    def sensor_band(self, name: str) -> SensorBand | None:
        """Return the band of a sensor, or None if it was not computed."""
        if not self._sensors.get(name):
            return None
        found = SensorBand(*_in_order(self._sensors[name]))
        period = self.result.model.sensors[name].period
        if period and not variable_read_by(self.result.model, name):
            turns = np.unwrap(found.mean, period=period) - found.mean
            return found._replace(mean=found.mean + turns, quantiles=found.quantiles + turns, ends=found.ends + turns)
        return found

    def of_sensor(self, name: str) -> Band:
        """Return a sensor's values over the posterior or, where that was not kept, the forecast of each reading."""
        found = self.sensor_band(name)
        if found is not None:
            return Band(found.places, found.mean, found.quantiles, self.result.kind)
        if name not in self.result.data:
            raise ModelError(
                f"The sensor {name!r} cannot be drawn without the expansions, or without the functions of its black "
                "box. Run again with store_expansions=True, pass model= to pf.load, or plot other variables."
            )
        return self._one_step_ahead(name)

    def _one_step_ahead(self, name: str) -> Band:
        """Return the Gaussian forecast of each reading, which its innovation implies."""
        table = self.result.diagnostics
        readings = self.result._readings[name].values
        rows = np.flatnonzero(~np.isnan(readings))
        forecasts = (readings - table[f"innovation_{name}"].to_numpy())[rows]
        stds = table[f"innovation_std_{name}"].to_numpy()[rows]
        sensor = self.result.model.sensors[name]
        values = _in_data_units(sensor, forecasts + np.append(0.0, normal_quantile(LEVELS))[:, None] * stds)
        values = np.clip(values, *sensor.noise.value_range)
        return Band(rows, values[0], values[1:], "one step ahead, with noise")


def _in_order(parts: Sequence[Sequence[np.ndarray]]) -> list[np.ndarray]:
    """Join the parts of each array along the last axis, and sort all by the first array."""
    arrays = [np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)]
    return [array[..., np.argsort(arrays[0], kind="stable")] for array in arrays]


@np.errstate(invalid="ignore")
def _mean_and_quantiles(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the quantiles of each row's finite values."""
    finite = np.isfinite(values)
    counts = finite.sum(axis=1)
    ordered = np.sort(np.where(finite, values, np.nan))
    quantiles = ordered[np.arange(len(values)), (LEVELS[:, None] * counts).astype(int)]
    return np.where(finite, values, 0.0).sum(axis=1) / counts, quantiles


@np.errstate(all="ignore")
def _with_noise(sensor: Sensor, values: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the `ends`, the `centre` and the `level` of `SensorBand`."""
    law = sensor.noise
    centres = np.log(np.maximum(values, TINY)) if sensor.scale == "log" else values
    centre, _ = _mean_and_quantiles(centres)
    level = np.sqrt(_mean_and_quantiles(levels**2)[0])
    if np.isnan(level).all():
        return np.array([level, level]), centre, level
    if not law.is_count:
        _, quantiles = _mean_and_quantiles(centres + levels * _unit_noise(law, values.shape[1]))
        return _in_data_units(sensor, quantiles[[0, -1]]), centre, level

    # The quantiles of counts are costly, so they come from a few evenly ranked points.
    step = values.shape[1] // _POINTS_OF_COUNTS
    some = np.argsort(values)[:, step // 2 :: step]
    means, spreads = (np.tile(np.nan_to_num(np.take_along_axis(each, some, 1)), (2, 1)) for each in (values, levels))
    ends = law.quantiles(np.repeat(LEVELS[[0, -1]], len(values)), means, spreads).reshape(2, -1)
    return ends / law.exposure(level), centre, level


@lru_cache(maxsize=16)
def _unit_noise(law: NoiseLaw, count: int) -> np.ndarray:
    """Return `count` evenly scattered draws of a noise with the level 1."""
    return law.quantiles(even_probabilities(count), np.zeros(1), np.ones(1))
