"""What a sensor would read, over the distribution of the state."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import sympy as sp

from pcefilt.forecasts.state import State
from pcefilt.modelling.array_code import as_function
from pcefilt.modelling.count_laws import Count
from pcefilt.modelling.noise_laws import TINY, Symmetric
from pcefilt.modelling.sensor import Sensor
from pcefilt.modelling.setting import Period
from pcefilt.modelling.totals import has_ended, total_names
from pcefilt.solvers.dynamics import Dynamics

_POINTS = 1024
_BLACK_BOX_POINTS = 128
_FOR_TAILS = 4  # times as many points
_GOLDEN = 0.6180339887498949


def point_count(dynamics: Dynamics) -> int:
    return _POINTS if dynamics.equations else _BLACK_BOX_POINTS


def sensor_values(dynamics: Dynamics, sensor: str, states: Sequence[State]) -> np.ndarray:
    """Return a sensor's ``(states, points)`` values, without noise, at points of each state."""
    function = _function_of(dynamics, [dynamics.model.sensors[sensor].expression])
    return np.array([function(*each)[0] for each in _scattered(dynamics, states, 1)])


def centres_and_levels(dynamics: Dynamics, sensor: str) -> Callable[[State, np.ndarray, float], np.ndarray]:
    """Return a function that gives a sensor's values on its own scale, and the levels of its noise.

    It takes a state, the ``(variables, points)`` values of that, and the constant noise's variance.
    """
    stated = dynamics.model.sensors[sensor]
    law = stated.noise
    law_sets_level = isinstance(law, Count) and not law.column
    formula = sp.S(law.level) if isinstance(law, Count) else dynamics.sensor_noise.get(sensor, sp.S.Zero)
    function = _function_of(dynamics, [stated.expression, formula])

    @np.errstate(all="ignore")
    def evaluate(state: State, values: np.ndarray, variance: float) -> np.ndarray:
        centres, levels = function(state, values)
        centres = np.clip(centres, *law.value_range)
        if stated.scale == "log":
            has_lower_limit = stated.limits[0] is not None
            centres = np.log(np.maximum(centres, TINY) if has_lower_limit else centres)
        if not law_sets_level:
            levels = np.sqrt(levels**2 + variance)
        return np.array([centres, np.abs(levels)])

    return evaluate


@np.errstate(all="ignore")
def predictive_table(
    dynamics: Dynamics,
    sensor: str,
    variances: np.ndarray,
    states: Sequence[State],
    probabilities: np.ndarray,
) -> np.ndarray:
    """Return the mean, the std and the quantiles of a reading of each state, with its constant noise's variance."""
    stated = dynamics.model.sensors[sensor]
    function = centres_and_levels(dynamics, sensor)
    table = np.full((len(states), 2 + len(probabilities)), np.nan)
    for row, arguments in enumerate(_scattered(dynamics, states, _FOR_TAILS)):
        centres, levels = function(*arguments, variances[row])
        is_defined = np.isfinite(centres) & ~np.isnan(levels)
        if is_defined.any():
            centres = centres[is_defined]
            levels = levels[is_defined]
            table[row, :2] = _moments(stated, centres, levels)
            table[row, 2:] = stated.reported(stated.noise.quantiles(probabilities, centres, levels))
    return table


def even_probabilities(count: int) -> np.ndarray:
    """Return evenly spaced probabilities, in an order that scatters them evenly against any sorted values."""
    ranks = np.argsort(np.argsort(np.arange(count) * _GOLDEN % 1))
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
    lower, upper = sensor.limits
    if lower is None and upper is None:
        return moments
    # The moments of a reading that is cut at its limits come from one draw of the noise for each centre.
    order = np.argsort(centres)
    draws = sensor.reported(law.quantiles(even_probabilities(len(order)), centres[order, None], levels[order, None]))
    is_bounded = upper is not None and (lower is not None or sensor.scale == "log")
    return np.where(np.isfinite(moments) | is_bounded, [draws.mean(), draws.std()], moments)


def _scattered(dynamics: Dynamics, states: Sequence[State], fineness: int) -> Iterator[tuple[State, np.ndarray]]:
    """Yield each state with its values at evenly scattered points."""
    count = fineness * point_count(dynamics)
    for state in states:
        yield state, np.array(list(state.scattered(count).values()))


def _function_of(dynamics: Dynamics, expressions: list[Any]) -> Callable[[State, np.ndarray], np.ndarray]:
    """Return a function that gives the ``(expressions, points)`` values of formulas, or of a black box's functions."""
    model = dynamics.model

    def at_points(function: Any) -> Any:
        def values(given: dict[str, Any]) -> list[Any]:
            columns = np.broadcast_arrays(*(given[name] for name in model.states + model.parameters))
            return [np.ravel([function(*np.split(point, [len(model.states)])) for point in np.column_stack(columns)])]

        return values

    functions = [as_function([each]) if isinstance(each, sp.Basic) else at_points(each) for each in expressions]

    def evaluated(state: State, values: np.ndarray) -> np.ndarray:
        given = {**dynamics.known, **dict(zip(state.names, values, strict=True)), model.time or "": state.time}
        given |= state.inputs
        for name in model.totals:
            assert state.setting is not None
            sensor = model.sensors[name]
            if not has_ended(sensor, state.setting.periods.get(name, Period(state.time)), state.setting.time):
                # A reading would find what has gathered, unless it needs a whole period.
                total, running = total_names(name)
                given[total] = given[running] if sensor.total_period is None else np.nan
        return np.array([np.broadcast_to(function(given)[0], values.shape[1]) for function in functions], float)

    return evaluated
