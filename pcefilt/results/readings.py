"""What a sensor would read, over the distribution of the state."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import sympy as sp

from pcefilt.modelling.rows import inputs_at
from pcefilt.modelling.symbols import as_function
from pcefilt.propagation.dynamics import Dynamics
from pcefilt.timeline.state import State

_POINTS, _BLACK_BOX_POINTS, _FOR_TAILS = 1024, 128, 4


def sensor_values(dynamics: Dynamics, sensor: str, states: Sequence[State], inputs: np.ndarray) -> np.ndarray:
    """The ``(states, points)`` values, without noise, at points of each state, which has a row of `inputs`."""
    expressions = [dynamics.model.sensors[sensor].expression]
    return np.array([values[0] for values in _evaluated(dynamics, expressions, states, inputs, 1)])


def predictive_table(
    dynamics: Dynamics,
    sensor: str,
    variance: float,
    states: Sequence[State],
    inputs: np.ndarray,
    probabilities: np.ndarray,
) -> np.ndarray:
    """For each state the mean, the std and the quantiles of a reading, whose constant noise has this `variance`."""
    stated, table = dynamics.model.sensors[sensor], []
    expressions = [stated.expression, dynamics.sensor_noise.get(sensor, sp.S.Zero)]
    for values in _evaluated(dynamics, expressions, states, inputs, _FOR_TAILS):
        with np.errstate(all="ignore"):
            values[0] = np.log(values[0]) if stated.scale == "log" else values[0]
            centres, levels = values[:, np.isfinite(values).all(axis=0)]
            if not len(centres):
                table.append([np.nan] * (2 + len(probabilities)))
                continue
            means, variances = centres, variance + levels**2
            quantiles = np.array([_mixture_quantile(centres, np.sqrt(variances), each) for each in probabilities])
            if stated.scale == "log":
                means, quantiles = np.exp(centres + variances / 2), np.exp(quantiles)
                variances = means**2 * np.expm1(variances)
            table.append([means.mean(), np.sqrt(means.var() + variances.mean()), *quantiles])
    return np.array(table)


def _mixture_quantile(centres: np.ndarray, stds: np.ndarray, probability: float) -> float:
    from scipy.optimize import brentq
    from scipy.special import ndtr, ndtri

    if not stds.all():
        return float(np.quantile(centres, probability))
    own, margin = centres + stds * ndtri(probability), stds.min() + 1e-12 * np.abs(centres).max()
    return float(
        brentq(
            lambda value: ndtr((value - centres) / stds).mean() - probability,
            own.min() - margin,
            own.max() + margin,
            xtol=1e-5 * margin,
            maxiter=1000,
        )
    )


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
        yield np.array([np.broadcast_to(function(given)[0], count) for function in functions], float)
