"""Evaluates a sensor and its noise at points of a distribution, and summarises what the sensor would read there."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import sympy as sp

from pcefilt.forecasts.state import State
from pcefilt.modelling.array_code import value_of
from pcefilt.modelling.black_box import StateReader
from pcefilt.modelling.count_laws import Count
from pcefilt.modelling.noise_laws import TINY, Symmetric
from pcefilt.modelling.sensor import Sensor
from pcefilt.modelling.setting import Period
from pcefilt.modelling.symbols import real_symbol, symbol_names
from pcefilt.modelling.totals import has_ended, total_names
from pcefilt.solvers.dynamics import Dynamics

_POINTS = 1024
_BLACK_BOX_POINTS = 128
_REFINEMENT_FOR_TAILS = 4  # A table of quantiles takes this many times as many points as a plot.
_GOLDEN_RATIO = 0.6180339887498949

Values = dict[str, Any]
"""The value of each symbol of a model, by name. They broadcast to the shape of a state's, whose last axis is points."""


def point_count(dynamics: Dynamics) -> int:
    """Return how many points represent a distribution. A black box gets fewer, as each takes a call of Python."""
    return _POINTS if dynamics.equations else _BLACK_BOX_POINTS


def named_values(dynamics: Dynamics, variables: Iterable[Any], time: Any, inputs: Iterable[Any]) -> Values:
    """Collect the `variables`, the `time` and the `inputs` by name, together with the known parameters."""
    model = dynamics.model
    values = {**dynamics.known, **dict(zip(dynamics.variables, variables, strict=True)), model.time or "": time}
    return values | dict(zip(model.inputs, inputs, strict=False))


def values_of_state(dynamics: Dynamics, state: State, refinement: int = 1) -> Values:
    """Return the values at evenly scattered points of a state, with each total as a reading then would find it."""
    model = dynamics.model
    variables = state.scattered(refinement * point_count(dynamics)).values()
    values = named_values(dynamics, variables, state.time, ()) | state.inputs
    for name in model.totals:
        assert state.setting is not None
        sensor = model.sensors[name]
        if not has_ended(sensor, state.setting.periods.get(name, Period(state.time)), state.setting.time):
            # A reading would end the period and find the running sum. One of a fixed length cannot be taken yet.
            total, running = total_names(name)
            values[total] = values[running] if sensor.total_period is None else np.nan
    return values


def evaluate(dynamics: Dynamics, expression: Any, values: Values) -> np.ndarray:
    """Evaluate a formula, or a black box's function ``(x, p)``, at each point of the `values`."""
    model = dynamics.model
    if isinstance(expression, StateReader):
        expression = real_symbol(expression.name)
    if isinstance(expression, sp.Basic):
        return np.broadcast_to(value_of(expression, values), values[model.states[0]].shape).astype(float)

    def at_point(point: np.ndarray) -> float:
        states, parameters = np.split(point, [len(model.states)])
        return float(np.squeeze(expression(states, parameters)))

    columns = np.broadcast_arrays(*(values[name] for name in model.states + model.parameters))
    return np.apply_along_axis(at_point, -1, np.stack(columns, axis=-1))


def sensor_values(dynamics: Dynamics, name: str, values: Values) -> np.ndarray:
    """Return what a sensor would read without noise at each point, in the units of its data."""
    return evaluate(dynamics, dynamics.model.sensors[name].expression, values)


def noise_levels(dynamics: Dynamics, name: str, values: Values, variance: float) -> np.ndarray:
    """Return the level of a sensor's noise at each point, or NaN if it is unknown. Its constant part has `variance`."""
    law = dynamics.model.sensors[name].noise
    formula = dynamics.sensor_noise.get(name, sp.S.Zero)
    if isinstance(law, Count) and not law.column:  # The law alone sets its level.
        formula = sp.S(law.level)
        variance = 0.0
    if not symbol_names([formula]) <= values.keys():
        formula = sp.nan
    return np.sqrt(evaluate(dynamics, formula, values) ** 2 + variance)


@np.errstate(all="ignore")
def centres_and_levels(dynamics: Dynamics, name: str, values: Values, variance: float) -> np.ndarray:
    """Return the two arguments of a sensor's noise law at each point: its value on its own scale, and its level."""
    sensor = dynamics.model.sensors[name]
    centres = np.clip(sensor_values(dynamics, name, values), *sensor.noise.value_range)
    if sensor.scale == "log":
        has_lower_limit = sensor.limits[0] is not None
        centres = np.log(np.maximum(centres, TINY) if has_lower_limit else centres)
    return np.array([centres, noise_levels(dynamics, name, values, variance)])


@np.errstate(all="ignore")
def predictive_table(
    dynamics: Dynamics, name: str, variances: np.ndarray, states: Sequence[State], probabilities: np.ndarray
) -> np.ndarray:
    """Return a row for each state, with the mean, the std and the quantiles of a sensor's reading.

    The constant part of its noise has one of the `variances` at each state.
    """
    sensor = dynamics.model.sensors[name]
    table = np.full((len(states), 2 + len(probabilities)), np.nan)
    for row, state in enumerate(states):
        values = values_of_state(dynamics, state, _REFINEMENT_FOR_TAILS)
        centres, levels = centres_and_levels(dynamics, name, values, variances[row])
        is_defined = np.isfinite(centres) & ~np.isnan(levels)
        if is_defined.any():
            centres = centres[is_defined]
            levels = levels[is_defined]
            table[row, :2] = _moments(sensor, centres, levels)
            table[row, 2:] = sensor.reported(sensor.noise.quantiles(probabilities, centres, levels))
    return table


def even_probabilities(count: int) -> np.ndarray:
    """Return evenly spaced probabilities, in an order that pairs them with any sorted values as a Fibonacci lattice."""
    ranks = np.argsort(np.argsort(np.arange(count) * _GOLDEN_RATIO % 1))
    return (ranks + 0.5) / count


def _moments(sensor: Sensor, centres: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return the mean and the std of a reading, over equally likely centres and levels."""
    law = sensor.noise
    if isinstance(law, Symmetric) and sensor.scale == "log":
        means = np.exp(centres) * law.mean_factor(levels)
        variances = np.maximum(np.exp(2 * centres) * law.mean_factor(2 * levels) - means**2, 0.0)
    else:
        means = centres * law.exposure(levels)
        variances = law.variance(centres, levels)
    moments = np.nan_to_num([means.mean(), np.sqrt(means.var() + variances.mean())], nan=np.inf, posinf=np.inf)
    if not sensor.has_limits:
        return moments
    # The moments of a reading that is cut at its limits come from one draw of the noise for each centre.
    order = np.argsort(centres)
    draws = sensor.reported(law.quantiles(even_probabilities(len(order)), centres[order, None], levels[order, None]))
    lower, upper = sensor.limits
    is_bounded = upper is not None and (lower is not None or sensor.scale == "log")
    return np.where(np.isfinite(moments) | is_bounded, [draws.mean(), draws.std()], moments)
