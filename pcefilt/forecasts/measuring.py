"""Draws noisy readings of a simulated trajectory."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pcefilt.io.measurements import as_measurements
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.noise_laws import NORMAL, mixture_quantiles
from pcefilt.modelling.sensor_noise import SensorNoise, check_bars
from pcefilt.runtime.errors import DataError, ModelError


def error_bars(noise: SensorNoise, inputs: Any, times: np.ndarray) -> dict[str, np.ndarray]:
    """Each column of them at the `times`, held from the table of `inputs`."""
    bars = {}
    for column in noise.columns.values():
        if inputs is None or column not in inputs:
            raise DataError(
                f"noise_std takes error bars from the column {column!r}. To simulate, pass it in inputs=, as a number "
                "or by time."
            )
        if np.ndim(inputs[column]):
            table = as_measurements(inputs, [], [column])
            rows = np.maximum(np.searchsorted(table.times, times, side="right") - 1, 0)
            bars[column] = pd.Series(table.inputs[:, 0]).ffill().to_numpy()[rows]
        else:
            bars[column] = np.full(len(times), float(inputs[column]))
        check_bars(column, bars[column], times)
    return bars


def measure(
    model: BaseModel,
    readings: np.ndarray,
    noise: SensorNoise,
    bars: dict[str, np.ndarray],
    times: np.ndarray,
    rng: np.random.Generator,
) -> dict[str, Any]:
    count, data = len(model.sensors), {}
    levels = np.sqrt(readings[:, count:]) if noise.expressions else np.zeros(readings.shape)
    for name, column in noise.columns.items():
        levels[:, list(model.sensors).index(name)] = bars[column]
    gaussian = readings[:, :count] + rng.standard_normal((len(readings), count)) @ noise.constant.root().T
    if levels.any():
        gaussian += levels * rng.standard_normal(gaussian.shape)
    levels = np.sqrt(levels**2 + noise.constant.variances)
    for (name, sensor), exact, level, column in zip(
        model.sensors.items(), readings.T, levels.T, gaussian.T, strict=False
    ):
        if sensor.noise.is_count and (negative := exact < -1e-6 * max(np.abs(exact).max(), 1.0)).any():
            raise ModelError(
                f"The count {name!r} has the mean {exact[negative.argmax()]:g} at time {times[negative.argmax()]:g}. "
                "Keep the sensor's expression positive, such as with bounds=."
            )
        drawn = column
        if sensor.noise.is_count or (sensor.noise != NORMAL and level.any()):
            drawn = mixture_quantiles(sensor.noise, rng.random(len(exact)), exact[:, None], level[:, None])
        if name not in noise.unstated:
            data[name] = np.clip(np.exp(drawn) if sensor.scale == "log" else drawn, *sensor.range)
    return data
