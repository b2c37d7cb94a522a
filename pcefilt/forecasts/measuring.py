"""Draws noisy readings of a simulated trajectory."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.io.clock import Clock
from pcefilt.io.measurements import as_measurements
from pcefilt.modelling.autocorrelation import Autocorrelated
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.count_laws import Binomial
from pcefilt.modelling.noise_laws import NORMAL, NoiseLaw
from pcefilt.modelling.readings import check_trials
from pcefilt.modelling.sensor_noise import SensorNoise, check_bars
from pcefilt.runtime.errors import DataError, ModelError

_INTEGRATION_ERROR = 1e-6
"""A value may leave the range of its noise law by this relative error of the integrator."""


def column_at(inputs: Any, column: str, times: np.ndarray, clock: Clock) -> np.ndarray | None:
    """Return a column of error bars or trials at the `times`, or None if `inputs` has no such column.

    Each entry is held until the next one. Before the first entry the result is NaN.
    """
    if inputs is None:
        return None
    if isinstance(inputs, Mapping):
        inputs = {str(key): value for key, value in inputs.items() if str(key) == column}
        if not inputs:
            return None
        if np.ndim(inputs[column]) == 0:
            constant = as_measurements({column: [inputs[column]]}, [], [column], times=[0.0])
            return np.full(len(times), constant.inputs[0, 0])
    elif column not in getattr(inputs, "columns", [column]):
        return None
    table = as_measurements(inputs, [], [column], clock=clock)
    entries = pd.Series(table.inputs[:, 0]).ffill().to_numpy()
    if np.array_equal(table.times, times):  # several readings at one time then keep their own entries
        return entries
    rows = np.searchsorted(table.times, times, side="right") - 1
    return np.where(rows >= 0, entries[rows], np.nan)


def noise_columns(noise: SensorNoise, inputs: Any, times: np.ndarray, clock: Clock) -> dict[str, np.ndarray]:
    """Return each column of error bars or trials that the noise needs, at the `times`."""
    columns = {}
    for sensor, column in noise.columns.items():
        entries = column_at(inputs, column, times, clock)
        if entries is None:
            raise DataError(
                f"The noise of {sensor!r} needs the column {column!r}. To simulate, pass it in inputs=, as a number or "
                "by time."
            )
        columns[column] = entries
    return columns


def measure(
    model: BaseModel,
    readings: np.ndarray,
    noise: SensorNoise,
    columns: dict[str, np.ndarray],
    times: np.ndarray,
    parameters: Mapping[str, float],
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """Return a column of noisy readings for each sensor whose noise is stated.

    `readings` has a row for each time. It holds the sensors' values, and then the variances of any noise that is a
    formula. `columns` is the result of `noise_columns`, and `parameters` has the true values by name.
    """
    values, variances = np.hsplit(readings, [len(model.sensors)])
    varying_levels = np.sqrt(variances) if noise.expressions else np.zeros(values.shape)
    for place, (name, sensor) in enumerate(model.sensors.items()):
        if name in noise.columns:
            column = noise.columns[name]
            varying_levels[:, place] = checked_levels(sensor.noise, column, columns[column], times)
    levels = np.sqrt(varying_levels**2 + noise.constant.variances)

    # Gaussian noise is drawn for all sensors together, as it may be correlated.
    gaussian = values + rng.standard_normal(values.shape) @ noise.constant.root().T
    if varying_levels.any():
        gaussian += varying_levels * rng.standard_normal(values.shape)

    data = {}
    for place, (name, sensor) in enumerate(model.sensors.items()):
        law = sensor.noise
        drawn = gaussian[:, place]
        if law.is_count:
            _check_range(name, law, values[:, place], times)
        if isinstance(law, Autocorrelated):
            drawn = values[:, place] + levels[:, place] * law.draw(times, parameters, rng)
        elif law.is_count or (law != NORMAL and levels[:, place].any()):
            drawn = law.quantiles(rng.random(len(times)), values[:, [place]], levels[:, [place]])
        if name not in noise.unstated:
            data[name] = sensor.reported(drawn)
    return data


def checked_levels(law: NoiseLaw, column: str, entries: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Check the entries of a column of trials or of error bars, and return their noise levels."""
    check = check_trials if isinstance(law, Binomial) else check_bars
    check(column, entries, times)
    return law.level_of(entries)


def _check_range(name: str, law: NoiseLaw, values: np.ndarray, times: np.ndarray) -> None:
    excess = np.abs(values - np.clip(values, *law.value_range))
    is_outside = excess > _INTEGRATION_ERROR * max(np.abs(values).max(), 1.0)
    if is_outside.any():
        row = is_outside.argmax()
        quantity = "probability" if isinstance(law, Binomial) else "mean"
        allowed = "between 0 and 1" if isinstance(law, Binomial) else "positive"
        raise ModelError(
            f"The count {name!r} has the {quantity} {values[row]:g} at time {times[row]:g}. Keep the sensor's "
            f"expression {allowed}, such as with bounds=."
        )
