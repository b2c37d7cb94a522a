"""What a sensor would read, without noise, over the distribution of the state."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.rows import inputs_at
from pcefilt.modelling.symbolic_model import SymbolicModel
from pcefilt.modelling.symbols import real_symbol
from pcefilt.timeline.state import State

_POINTS, _BLACK_BOX_POINTS = 1024, 128


def sensor_values(
    model: BaseModel, known: Mapping[str, float], sensor: str, states: Sequence[State], inputs: np.ndarray
) -> np.ndarray:
    """The ``(states, points)`` values at evenly scattered points of each state, which has a row of `inputs`."""
    expression = model.sensors[sensor].expression
    if not isinstance(model, SymbolicModel):
        values = np.empty((len(states), _BLACK_BOX_POINTS))
        for row, state in enumerate(states):
            given: dict[str, Any] = {**known, **state.scattered(_BLACK_BOX_POINTS)}
            points = np.column_stack(np.broadcast_arrays(*(given[each] for each in model.states + model.parameters)))
            values[row] = np.ravel([expression(*np.split(point, [len(model.states)])) for point in points])
        return values
    times = np.array([state.time for state in states])
    inputs = inputs_at(model, times, times, inputs)
    names = sorted(symbol.name for symbol in expression.free_symbols)
    function = sp.lambdify([real_symbol(each) for each in names], expression, ["scipy", "numpy"], dummify=True)
    values = np.empty((len(states), _POINTS))
    for row, state in enumerate(states):
        given = {**known, **state.scattered(_POINTS), **dict(zip(model.inputs, inputs[row], strict=True))}
        with np.errstate(all="ignore"):  # a tail of the posterior may leave the expression's domain
            values[row] = function(*(state.time if each == model.time else given[each] for each in names))
    return values
