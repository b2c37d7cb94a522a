"""The mean and the quantiles over time of a variable, or of what a sensor measures."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp

from pcefilt.algebra.marginals import normal_quantile
from pcefilt.errors import ModelError
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.black_box import StateReader
from pcefilt.modelling.sensor import nearest_turn
from pcefilt.plotting.source import Plottable

LEVELS = np.array([0.025, 0.25, 0.75, 0.975])
_MOST_SENSOR_ROWS = 2000  # more than a panel has pixels


class Band(NamedTuple):
    """The `mean` and the ``(len(LEVELS), rows)`` `quantiles` at some `rows` of a result."""

    rows: np.ndarray
    mean: np.ndarray
    quantiles: np.ndarray
    label: str


def variable_read_by(model: BaseModel, sensor: str) -> str | None:
    """The state that a sensor measures as it is, if there is one."""
    expression = model.sensors[sensor].expression
    if model.sensors[sensor].total:
        return None
    if isinstance(expression, StateReader):
        return model.states[expression.place]
    return expression.name if isinstance(expression, sp.Symbol) and expression.name in model.states else None


@dataclass(frozen=True)
class Bands:
    result: Plottable

    @cached_property
    def _quantiles(self) -> np.ndarray:
        return self.result._quantiles(LEVELS)

    def of_variable(self, name: str) -> Band:
        mean, quantiles = self.result.mean[name].to_numpy(), self._quantiles[..., self.result.prior.names.index(name)]
        return Band(np.arange(len(mean)), mean, quantiles, self.result.kind)

    def of_sensor(self, name: str) -> Band:
        """The sensor's expression over the posterior or, where that was not kept, the forecast of each reading."""
        count = len(self.result.data)
        rows = np.linspace(0, count - 1, min(count, _MOST_SENSOR_ROWS)).round().astype(int)
        try:
            values = self.result._sensor_values(name, rows)
        except ModelError:  # no expansions, or a black box that was loaded without its functions
            if name not in self.result.data:
                raise
            return self._one_step_ahead(name)
        if period := self.result.model.sensors[name].period:
            turns = np.angle(np.exp(2j * np.pi * values / period).mean(axis=1)) / (2 * np.pi)
            values = nearest_turn(values, period * np.unwrap(turns, period=1)[:, None], period)
        return Band(rows, np.nanmean(values, axis=1), np.nanquantile(values, LEVELS, axis=1), self.result.kind)

    def _one_step_ahead(self, name: str) -> Band:
        table, data = self.result.diagnostics, self.result.data[name].to_numpy()
        rows = np.flatnonzero(~np.isnan(data))
        misses, spreads = (table[f"{column}_{name}"].to_numpy()[rows] for column in ("innovation", "innovation_std"))
        shifts = np.append(0.0, normal_quantile(LEVELS))[:, None] * spreads - misses
        logarithmic = self.result.model.sensors[name].scale == "log"
        values = data[rows] * np.exp(shifts) if logarithmic else data[rows] + shifts
        return Band(rows, values[0], values[1:], "one step ahead, with noise")
