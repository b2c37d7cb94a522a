"""The mean and the quantiles over time of a variable, or of what a sensor measures."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import sympy as sp

from pcefilt.algebra.marginals import normal_quantile
from pcefilt.algebra.polynomials.quadrature import scattered_rule
from pcefilt.errors import ModelError
from pcefilt.modelling.black_box import StateReader
from pcefilt.modelling.rows import inputs_at
from pcefilt.modelling.symbolic_model import SymbolicModel
from pcefilt.modelling.symbols import real_symbol

if TYPE_CHECKING:
    import pandas as pd

    from pcefilt.modelling.base_model import BaseModel
    from pcefilt.results.result import Result
    from pcefilt.timeline.state import State

LEVELS = np.array([0.025, 0.25, 0.75, 0.975])
_MOST_SENSOR_ROWS = 2000  # more than a panel has pixels
_POINTS, _BLACK_BOX_POINTS = 1024, 128


class Band(NamedTuple):
    """The `mean` and the ``(len(LEVELS), rows)`` `quantiles` at some `rows` of a result."""

    rows: np.ndarray
    mean: np.ndarray
    quantiles: np.ndarray
    label: str


def variable_read_by(model: BaseModel, sensor: str) -> str | None:
    """The state that a sensor measures as it is, if there is one."""
    expression = model.sensors[sensor].expression
    if isinstance(expression, StateReader):
        return model.states[expression.place]
    return expression.name if isinstance(expression, sp.Symbol) and expression.name in model.states else None


def draws(state: State, count: int) -> dict[str, np.ndarray]:
    """The variables at `count` fixed, evenly scattered points of their joint distribution."""
    latent = state.basis.sum_series(state.coefficients, scattered_rule(state.basis.families, count)[0])
    return {name: transform(row) for name, transform, row in zip(state, state.transforms, latent, strict=True)}


@dataclass(frozen=True)
class Bands:
    result: Result

    @cached_property
    def _quantiles(self) -> list[pd.DataFrame]:
        return [self.result.quantile(level) for level in LEVELS]

    def of_variable(self, name: str) -> Band:
        mean, quantiles = self.result.mean[name].to_numpy(), np.array([table[name] for table in self._quantiles])
        return Band(np.arange(len(mean)), mean, quantiles, self.result.kind)

    def of_sensor(self, name: str) -> Band:
        """The sensor's expression over the posterior or, where that was not kept, the forecast of each reading."""
        count = len(self.result.data)
        rows = np.linspace(0, count - 1, min(count, _MOST_SENSOR_ROWS)).round().astype(int)
        try:
            values = self._readings(name, rows)
        except ModelError:  # no expansions, or a black box that was loaded without its functions
            if name not in self.result.data:
                raise
            return self._one_step_ahead(name)
        if period := self.result.model.sensors[name].period:
            turns = np.angle(np.exp(2j * np.pi * values / period).mean(axis=1)) / (2 * np.pi)
            values = nearest_turn(values, period * np.unwrap(turns, period=1)[:, None], period)
        return Band(rows, np.nanmean(values, axis=1), np.nanquantile(values, LEVELS, axis=1), self.result.kind)

    def _readings(self, name: str, rows: np.ndarray) -> np.ndarray:
        """The ``(rows, points)`` values of a sensor without noise."""
        result, model = self.result, self.result.model
        states, expression = [result.at(time) for time in result.data.index[rows]], model.sensors[name].expression
        if not isinstance(model, SymbolicModel):
            return np.array([self._black_box_readings(name, state) for state in states])
        times = np.array([state.time for state in states])
        inputs = inputs_at(model, times, times, result.data[list(model.inputs)].to_numpy(float)[rows])
        names = sorted(symbol.name for symbol in expression.free_symbols)
        function = sp.lambdify([real_symbol(each) for each in names], expression, ["scipy", "numpy"], dummify=True)
        values = np.empty((len(rows), _POINTS))
        for row, state in enumerate(states):
            given = {**result.known, **draws(state, _POINTS), **dict(zip(model.inputs, inputs[row], strict=True))}
            with np.errstate(all="ignore"):  # a tail of the posterior may leave the expression's domain
                values[row] = function(*(state.time if each == model.time else given[each] for each in names))
        return values

    def _black_box_readings(self, name: str, state: State) -> np.ndarray:
        model = self.result.model
        given: dict[str, Any] = {**self.result.known, **draws(state, _BLACK_BOX_POINTS)}
        points = np.column_stack(np.broadcast_arrays(*(given[each] for each in model.states + model.parameters)))
        function = model.sensors[name].expression
        return np.ravel([function(*np.split(point, [len(model.states)])) for point in points])

    def _one_step_ahead(self, name: str) -> Band:
        table, data = self.result.diagnostics, self.result.data[name].to_numpy()
        rows = np.flatnonzero(~np.isnan(data))
        misses, spreads = (table[f"{column}_{name}"].to_numpy()[rows] for column in ("innovation", "innovation_std"))
        shifts = np.append(0.0, normal_quantile(LEVELS))[:, None] * spreads - misses
        logarithmic = self.result.model.sensors[name].scale == "log"
        values = data[rows] * np.exp(shifts) if logarithmic else data[rows] + shifts
        return Band(rows, values[0], values[1:], "one step ahead, with noise")


def nearest_turn(angles: np.ndarray, centres: np.ndarray, period: float) -> np.ndarray:
    return angles - period * np.rint((angles - centres) / period)
