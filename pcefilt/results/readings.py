"""What a sensor would read, over the distribution of the state."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import sympy as sp

from pcefilt.forecasts.state import State
from pcefilt.modelling.noise_laws import Count, Symmetric, mixture_quantiles
from pcefilt.modelling.rows import inputs_at
from pcefilt.modelling.sensor import Sensor
from pcefilt.modelling.symbols import as_function
from pcefilt.modelling.totals import total_names
from pcefilt.solvers.dynamics import Dynamics

_POINTS, _BLACK_BOX_POINTS, _FOR_TAILS = 1024, 128, 4
_GOLDEN = 0.6180339887498949


def point_count(dynamics: Dynamics) -> int:
    return _POINTS if dynamics.equations else _BLACK_BOX_POINTS


def sensor_values(dynamics: Dynamics, sensor: str, states: Sequence[State], inputs: np.ndarray) -> np.ndarray:
    """The ``(states, points)`` values, without noise, at points of each state, which has a row of `inputs`."""
    function = _function_of(dynamics, [dynamics.model.sensors[sensor].expression])
    return np.array([function(*each)[0] for each in _scattered(dynamics, states, inputs, 1)])


def centres_and_levels(dynamics: Dynamics, sensor: str) -> Callable[[State, np.ndarray, np.ndarray, float], np.ndarray]:
    """A function that gives a sensor's values on its own scale, and the levels of its noise.

    It takes a state, the ``(variables, points)`` values of that, a row of inputs, and the constant noise's variance.
    """
    stated = dynamics.model.sensors[sensor]
    law = stated.noise
    level = sp.S(law.level) if isinstance(law, Count) else dynamics.sensor_noise.get(sensor, sp.S.Zero)
    function = _function_of(dynamics, [stated.expression, level])

    @np.errstate(all="ignore")
    def found(state: State, values: np.ndarray, held: np.ndarray, variance: float) -> np.ndarray:
        centres, levels = function(state, values, held)
        if law.is_count or (stated.scale == "log" and stated.limits[0] is not None):
            centres = np.maximum(centres, 1e-300)
        levels = np.sqrt(levels**2 + (0.0 if law.is_count else variance))
        return np.array([np.log(centres) if stated.scale == "log" else centres, levels])

    return found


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
    function = centres_and_levels(dynamics, sensor)
    for row, arguments in enumerate(_scattered(dynamics, states, inputs, _FOR_TAILS)):
        values = function(*arguments, variances[row])
        centres, levels = values[:, np.isfinite(values).all(axis=0)]
        if len(centres):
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


def _scattered(
    dynamics: Dynamics, states: Sequence[State], inputs: np.ndarray, fineness: int
) -> Iterator[tuple[State, np.ndarray, np.ndarray]]:
    """Each state, with its values at evenly scattered points and its row of inputs."""
    times = np.array([state.time for state in states])
    count = fineness * point_count(dynamics)
    for state, held in zip(states, inputs_at(dynamics.model, times, times, inputs), strict=True):
        yield state, np.array(list(state.scattered(count).values())), held


def _function_of(dynamics: Dynamics, expressions: list[Any]) -> Callable[[State, np.ndarray, np.ndarray], np.ndarray]:
    """For the ``(expressions, points)`` values of formulas, or of a black box's functions."""
    model = dynamics.model

    def at_points(function: Any) -> Any:
        def values(given: dict[str, Any]) -> list[Any]:
            columns = np.broadcast_arrays(*(given[name] for name in model.states + model.parameters))
            return [np.ravel([function(*np.split(point, [len(model.states)])) for point in np.column_stack(columns)])]

        return values

    functions = [as_function([each]) if isinstance(each, sp.Basic) else at_points(each) for each in expressions]

    def evaluated(state: State, values: np.ndarray, held: np.ndarray) -> np.ndarray:
        given = {**dynamics.known, **dict(zip(state.names, values, strict=True)), model.time or "": state.time}
        given |= dict(zip(model.inputs, held, strict=False))
        for name, mark in zip(model.totals[::-1], state.past[::-1], strict=False):
            if not mark:  # it was not read here, and a reading would find what has gathered
                total, running = total_names(name)
                given[total] = given[running]
        return np.array([np.broadcast_to(function(given)[0], values.shape[1]) for function in functions], float)

    return evaluated
