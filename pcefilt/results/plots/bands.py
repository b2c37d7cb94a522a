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
from pcefilt.modelling.count_laws import Binomial
from pcefilt.modelling.noise_laws import NoiseLaw
from pcefilt.modelling.sensor import Sensor, nearest_turn
from pcefilt.results.plots.source import Cloud, Plottable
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


class Readings(NamedTuple):
    """A sensor at some places: its `Band`, the 95% `ends` with noise, and on its own scale the `fit` and its noise."""

    places: np.ndarray
    mean: np.ndarray
    quantiles: np.ndarray
    ends: np.ndarray
    fit: np.ndarray
    width: np.ndarray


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


def trials_of(result: Plottable, sensor: str) -> np.ndarray | None:
    """Return the trials of a binomial sensor in each row, with NaN for none. Return None for any other sensor."""
    law = result.model.sensors[sensor].noise
    if not isinstance(law, Binomial):
        return None
    trials = result.data[law.column].to_numpy() if law.column else np.full(len(result.data), law.trials)
    return np.where(trials > 0, trials, np.nan)


def as_drawn(result: Plottable, sensor: str, readings: np.ndarray) -> np.ndarray:
    """Return a reading for each row on the scale of the sensor's curve, which for a binomial count is a proportion."""
    trials = trials_of(result, sensor)
    return readings if trials is None else np.minimum(readings / trials, 1.0)


def outline(values: np.ndarray, most: int = _MOST_ROWS) -> np.ndarray:
    """Return the rows with the extremes of each short stretch. A line through them looks like the whole."""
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
        most_rows = _MOST_ROWS if thinned else len(result.data)
        self._rows = {name: outline(result.mean[name].to_numpy(), most_rows) for name in variables}
        self._all_rows = np.unique(np.concatenate([[0], *self._rows.values()]))
        self._quantiles = result._quantiles(LEVELS, self._all_rows) if variables else np.empty(0)
        self._between: dict[str, list[Sequence[np.ndarray]]] = {name: [] for name in variables}
        self._readings: dict[str, list[Readings]] = {name: [] for name in sensors}
        if self.is_sparse:
            others = result.model.sensors if result.kind == "forecast" else measured_sensors(result)
            self._readings |= {name: [] for name in others}

        if self._readings and self._curves.has_rows:
            values = result.data.reindex(columns=sensors or list(self._readings)).to_numpy().T
            for cloud in self._curves.at_rows(np.unique(np.concatenate([outline(each) for each in values]))):
                self._read(cloud, list(self._readings))
        for cloud in self._curves.between_rows():
            self._read(cloud, [name for name in self._readings if not result.model.sensors[name].total])
            for name, parts in self._between.items():
                parts.append((cloud.places, *_moments(self._curves.variable(name, cloud))))

    def _read(self, cloud: Cloud, names: list[str]) -> None:
        for name in names:
            try:
                values, levels = self._curves.sensor(name, cloud)
            except ModelError:  # This is a black box that was loaded without its functions.
                continue
            sensor = self.result.model.sensors[name]
            if sensor.period and not variable_read_by(self.result.model, name):
                turns = np.angle(np.exp(2j * np.pi * np.nan_to_num(values) / sensor.period).mean(axis=1)) / (2 * np.pi)
                values = nearest_turn(values, sensor.period * turns[:, None], sensor.period)
            noisy = _with_noise(sensor, values, levels if self.is_sparse else np.full((len(values), 1), np.nan))
            self._readings[name].append(Readings(cloud.places, *_moments(values), *noisy))

    def of_variable(self, name: str) -> Band:
        """Return the band of a variable, at the rows and between them."""
        rows = self._rows[name]
        column = self.result.mean.columns.get_loc(name)
        means = self.result.mean[name].to_numpy()[rows]
        at_rows = (rows, means, self._quantiles[:, np.searchsorted(self._all_rows, rows), column])
        places, mean, quantiles = _in_order([at_rows, *self._between[name]])
        return Band(places, mean, quantiles, self.result.kind)

    def readings(self, name: str) -> Readings | None:
        if not self._readings.get(name):
            return None
        found = Readings(*_in_order(self._readings[name]))
        period = self.result.model.sensors[name].period
        if period and not variable_read_by(self.result.model, name):
            turns = np.unwrap(found.mean, period=period) - found.mean
            return found._replace(mean=found.mean + turns, quantiles=found.quantiles + turns, ends=found.ends + turns)
        return found

    def of_sensor(self, name: str) -> Band:
        """Return a sensor's values over the posterior or, where that was not kept, the forecast of each reading."""
        found = self.readings(name)
        if found is not None:
            return Band(found.places, found.mean, found.quantiles, self.result.kind)
        if name not in self.result.data:
            raise ModelError(
                f"The sensor {name!r} cannot be drawn without the expansions, or without the functions of its black "
                "box. Run again with store_expansions=True, pass model= to pf.load, or plot other variables."
            )
        return self._one_step_ahead(name)

    def _one_step_ahead(self, name: str) -> Band:
        table = self.result.diagnostics
        data = as_drawn(self.result, name, self.result.data[name].to_numpy())
        rows = np.flatnonzero(~np.isnan(data))
        innovations = table[f"innovation_{name}"].to_numpy()[rows]
        stds = table[f"innovation_std_{name}"].to_numpy()[rows]
        shifts = np.append(0.0, normal_quantile(LEVELS))[:, None] * stds - innovations
        sensor = self.result.model.sensors[name]
        values = data[rows] * np.exp(shifts) if sensor.scale == "log" else data[rows] + shifts
        values = np.clip(values, *sensor.noise.value_range)
        return Band(rows, values[0], values[1:], "one step ahead, with noise")


def _in_order(parts: Sequence[Sequence[np.ndarray]]) -> list[np.ndarray]:
    """Join the parts of each array along the last axis, and sort all by the first array."""
    arrays = [np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)]
    return [array[..., np.argsort(arrays[0], kind="stable")] for array in arrays]


@np.errstate(invalid="ignore")
def _moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the quantiles of each row's finite values."""
    finite = np.isfinite(values)
    counts = finite.sum(axis=1)
    ordered = np.sort(np.where(finite, values, np.nan))
    quantiles = ordered[np.arange(len(values)), (LEVELS[:, None] * counts).astype(int)]
    return np.where(finite, values, 0.0).sum(axis=1) / counts, quantiles


@np.errstate(all="ignore")
def _with_noise(sensor: Sensor, values: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the `ends`, the `fit` and the `width` of `Readings`."""
    law = sensor.noise
    is_log = sensor.scale == "log"
    centres = np.log(np.maximum(values, 1e-300)) if is_log else values
    fit, _ = _moments(centres)
    level = np.sqrt(_moments(levels**2)[0])
    if np.isnan(level).all():
        return np.array([level, level]), fit, level
    if not law.is_count:
        _, quantiles = _moments(centres + levels * _unit_noise(law, values.shape[1]))
        ends = quantiles[[0, -1]]
        return np.exp(ends) if is_log else ends, fit, level

    # The quantiles of counts are costly, so they come from a few evenly ranked points.
    step = values.shape[1] // _POINTS_OF_COUNTS
    some = np.argsort(values)[:, step // 2 :: step]
    means, spreads = (np.tile(np.nan_to_num(np.take_along_axis(each, some, 1)), (2, 1)) for each in (values, levels))
    ends = law.quantiles(np.repeat(LEVELS[[0, -1]], len(values)), means, spreads).reshape(2, -1)
    exposure = law.exposure(level)
    return ends / exposure, fit, np.sqrt(law.variance(fit, level)) / exposure


@lru_cache(maxsize=16)
def _unit_noise(law: NoiseLaw, count: int) -> np.ndarray:
    """Return one evenly scattered draw for each point."""
    return law.quantiles(even_probabilities(count), np.zeros(1), np.ones(1))
