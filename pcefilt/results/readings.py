"""What a sensor would read, over the distribution of the state."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import sympy as sp

from pcefilt.modelling.rows import inputs_at
from pcefilt.modelling.symbols import real_symbol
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
    count, time = fineness * (_POINTS if dynamics.equations else _BLACK_BOX_POINTS), getattr(model, "time", None)
    names = [*model.states, *model.parameters, *dynamics.noise_parameters, *model.inputs, *([time] if time else [])]
    own, symbols = len(model.states) + len(model.parameters), [real_symbol(name) for name in names]

    def at_points(function: Any) -> Any:
        return lambda *given: np.ravel(
            [function(*np.split(point, [len(model.states)])) for point in np.column_stack(given[:own])]
        )

    functions = [
        sp.lambdify(symbols, each, ["scipy", "numpy"], dummify=True) if isinstance(each, sp.Basic) else at_points(each)
        for each in expressions
    ]
    for state, held in zip(states, inputs_at(model, times, times, inputs), strict=True):
        given = {**dynamics.known, **state.scattered(count), **dict(zip(model.inputs, held, strict=True))}
        arguments = [np.broadcast_to(state.time if name == time else given[name], count) for name in names]
        with np.errstate(all="ignore"):  # a tail of the posterior may leave the expression's domain
            values = np.array([np.broadcast_to(function(*arguments), count) for function in functions], float)
        yield values
