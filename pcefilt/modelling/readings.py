"""Checks readings against their sensors, and puts them on the sensors' scales."""

from __future__ import annotations

import numpy as np

from pcefilt.modelling.base_model import BaseModel
from pcefilt.runtime.errors import DataError


def on_sensor_scales(
    model: BaseModel, times: np.ndarray, values: np.ndarray, signs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Checked values, of which a censored one is its limit, and their sides. `signs` are those of `io.censoring`."""
    values, sides = np.array(values, dtype=float, order="C"), np.where(np.isnan(values), 0.0, np.sign(signs))
    for (name, sensor), column, side, sign in zip(model.sensors.items(), values.T, sides.T, signs.T, strict=True):
        if sensor.noise.is_count:
            bad = (column < 0) | (column % 1 > 0) | ((column == 0) & (sign == -1))
            remedy = "It must be a whole number from 0: use NaN to leave it out, or another noise= for other data."
            _refuse(bad, f"The count {name!r}", column, times, remedy)
            column += np.where(np.abs(sign) == 1, side, 0.0)  # fewer than 5 is at most 4
        if sensor.limits != (None, None):
            plain, (lower, upper) = side == 0, sensor.range
            side[plain] = 1.0 * (column[plain] >= upper) - (column[plain] <= lower)
            column[plain] = np.clip(column[plain], lower, upper)
        if sensor.period:
            _refuse(side != 0, f"The angle {name!r}", column, times, "It is marked as censored, which no angle can be.")
        if sensor.scale == "log":
            remedy = "It must be positive: use NaN to leave it out, limits= for a detection limit, or a linear scale."
            _refuse(column <= 0, f"The log-scale sensor {name!r}", column, times, remedy)
            column[:] = np.log(column)
    return values, sides


def _refuse(bad: np.ndarray, subject: str, values: np.ndarray, times: np.ndarray, remedy: str) -> None:
    if bad.any():
        raise DataError(f"{subject} has the value {values[bad.argmax()]:g} at time {times[bad.argmax()]:g}. {remedy}")
