"""What a sensor would read, over the distribution of the state."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import sympy as sp

from pcefilt.modelling.noise_laws import Count, Symmetric, mixture_quantiles
from pcefilt.modelling.rows import inputs_at
from pcefilt.modelling.sensor import Sensor
from pcefilt.modelling.symbols import as_function
from pcefilt.modelling.totals import total_names
from pcefilt.propagation.dynamics import Dynamics
from pcefilt.timeline.state import State

_POINTS, _BLACK_BOX_POINTS, _FOR_TAILS = 1024, 128, 4
_GOLDEN = 0.6180339887498949


def sensor_values(dynamics: Dynamics, sensor: str, states: Sequence[State], inputs: np.ndarray) -> np.ndarray:
    """The ``(states, points)`` values, without noise, at points of each state, which has a row of `inputs`."""
    expressions = [dynamics.model.sensors[sensor].expression]
    return np.array([values[0] for values in _evaluated(dynamics, expressions, states, inputs, 1)])


@np.errstate(all="ignore")
def predictive_table(
    dynamics: Dynamics,
    sensor: str,
    variances: np.ndarray,
    states: Sequence[State],
    inputs: np.ndarray,
    probabilities: np.ndarray,
) -> np.ndarray:
    """For each state the mean, the std and the quantiles of a reading, whose constant noise has one of `variances`."""
    stated, table = dynamics.model.sensors[sensor], np.full((len(states), 2 + len(probabilities)), np.nan)
    law, own = stated.noise, np.exp if stated.scale == "log" else np.asarray
    level = sp.S(law.level) if isinstance(law, Count) else dynamics.sensor_noise.get(sensor, sp.S.Zero)
    for row, values in enumerate(_evaluated(dynamics, [stated.expression, level], states, inputs, _FOR_TAILS)):
        if law.is_count or (stated.scale == "log" and stated.limits[0] is not None):
            values[0] = np.maximum(values[0], 1e-300)
        values[0] = np.log(values[0]) if stated.scale == "log" else values[0]
        centres, levels = values[:, np.isfinite(values).all(axis=0)]
        if len(centres):
            levels = np.sqrt(levels**2 + (0.0 if law.is_count else variances[row]))
            quantiles = own(mixture_quantiles(law, probabilities, centres, levels))
            table[row] = *_moments(stated, centres, levels), *np.clip(quantiles, *stated.range)
    return table


def _moments(sensor: Sensor, centres: np.ndarray, levels: np.ndarray) -> tuple[float, float]:
    law, means, variances = sensor.noise, centres, sensor.noise.variance(centres, levels)
    if isinstance(law, Symmetric) and sensor.scale == "log":
        means = np.exp(centres) * law.mean_factor(levels)
        variances = np.maximum(np.exp(2 * centres) * law.mean_factor(2 * levels) - means**2, 0.0)
    moments = np.nan_to_num([means.mean(), np.sqrt(means.var() + variances.mean())], nan=np.inf, posinf=np.inf)
    if sensor.limits != (None, None):  # one evenly scattered draw of the noise for each point
        shares = (np.argsort(np.argsort(np.arange(len(centres)) * _GOLDEN % 1)) + 0.5) / len(centres)
        draws = mixture_quantiles(law, shares, np.sort(centres)[:, None], levels[np.argsort(centres), None])
        draws = np.clip(np.exp(draws) if sensor.scale == "log" else draws, *sensor.range)
        bounded = sensor.limits[1] is not None and (sensor.limits[0] is not None or sensor.scale == "log")
        moments = np.where(np.isfinite(moments) | bounded, [draws.mean(), draws.std()], moments)
    return moments[0], moments[1]


def _evaluated(
    dynamics: Dynamics, expressions: list[Any], states: Sequence[State], inputs: np.ndarray, fineness: int
) -> Iterator[np.ndarray]:
    """For each state, the ``(expressions, points)`` values of formulas, or of a black box's functions."""
    model, times = dynamics.model, np.array([state.time for state in states])
    count = fineness * (_POINTS if dynamics.equations else _BLACK_BOX_POINTS)

    def at_points(function: Any) -> Any:
        def values(given: dict[str, Any]) -> list[Any]:
            columns = [np.broadcast_to(given[name], count) for name in model.states + model.parameters]
            return [np.ravel([function(*np.split(point, [len(model.states)])) for point in np.column_stack(columns)])]

        return values

    functions = [as_function([each]) if isinstance(each, sp.Basic) else at_points(each) for each in expressions]
    for state, held in zip(states, inputs_at(model, times, times, inputs), strict=True):
        given = {**dynamics.known, **state.scattered(count), **dict(zip(model.inputs, held, strict=False))}
        given[model.time or ""] = state.time
        for name, mark in zip(model.totals[::-1], state.past[::-1], strict=False):
            if not mark:  # it was not read here, and a reading would find what has gathered
                total, running = total_names(name)
                given[total] = given[running]
        yield np.array([np.broadcast_to(function(given)[0], count) for function in functions], float)
