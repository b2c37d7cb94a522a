"""The record through which compiled code finds a model's kernels, tables and buffers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types

from pcefilt.compilation.pointers import DOUBLES, address_of, caller

DONE, NOT_FINITE, TOO_MANY_STEPS, STEP_TOO_SMALL, SENSOR_NOT_FINITE = range(5)
"""The outcomes of a propagation."""

_SIZES = (
    "states",
    "variables",  # the states, then the uncertain parameters
    "reading_count",
    "input_count",
    "width",  # numbers in one row: the terms of an expansion, or the points of a cloud
    "node_count",
    "triple_count",
    "entry_count",  # non-zero entries of the Jacobian
    "switch_count",
    "vector_size",
    "noise_column",  # the first of the columns that hold process noise
    "most_pieces",
    "probed_pieces",  # up to how many to look for pieces shorter than the memory of the states
    "pieces",  # in how many to add process noise; zero to find out
    "pieces_needed",
    "max_steps",
    "least_steps",
)
_FLAGS = (
    "pointwise",  # columns are points, not coefficients
    "noisy",
    "discrete",
    "splits_noise",  # process noise meets nonlinear dynamics, so it must be folded in piece by piece
    "noise_varies",  # its size depends on the unknowns, or a black box hides how it spreads
    "interpolates",
    "jumps",  # the right-hand side is discontinuous in the state
    "at_prior",  # the states are still in the Gaussian coordinates of their prior
    "means_only",  # quadrature may skip the other terms
    "forced_steps",  # set when steps were taken without error control
    "status",
)
_ARRAYS = (
    "expansion",  # variables × width, in Gaussian coordinates
    "readings",  # the predicted measurements, then their noise variances if any depends on the state
    "vector",  # what is integrated: states × width, then the covariance of the process noise
    "stages",
    "known",
    "inputs",
    "input_slopes",
    "parameters",  # in the user's units
    "parameter_nodes",
    "mean_weights",
    "to_nodes",
    "from_nodes",
    "noise_powers",  # terms × states: the degree in each germ of the process noise
    "triples",
    "triple_values",
    "transforms",
    "switches",
    "entries",  # the row and column of each entry of the Jacobian
    "entry_values",
    "scratch",
)
_FUNCTIONS = (
    "drift",
    "jacobian",
    "noise_variances",
    "measure",
    "derivative",
    "integrate",
    "implicit",
    "flow",
    "advance",
    "sense",
)
_PYTHON_FUNCTIONS = ("poll", "prepare_implicit", "python_flow", "python_sense")
_NUMBERS = (
    "start",  # kernels take the time elapsed since this, so that a large offset costs no precision
    "stop",
    "earliest",  # explicit time is kept between these two, on one side of every switch
    "latest",
    "piece_start",
    "piece_stop",
    "tolerance",
    "noise_tolerance",  # for the moments, between one number of pieces and the next
    "covariance_tolerance",  # for the covariance of the noise in one step
    "step",
)

_DTYPE = np.dtype(
    [(name, np.int64) for name in _SIZES + _FLAGS + _ARRAYS + _FUNCTIONS + _PYTHON_FUNCTIONS]
    + [(name, np.float64) for name in _NUMBERS],
    align=True,
)
_RECORD = numba.from_dtype(_DTYPE)

EXPRESSIONS = types.none(_RECORD, types.float64, DOUBLES, DOUBLES)
"""``(context, elapsed, states, out)``: a model's expressions, one row of `out` each."""

SPAN = types.int64(_RECORD, types.float64, types.float64)
"""``(context, start, stop) -> outcome``: an integrator, a flow or the sensors, between two elapsed times."""

call_expressions = caller(EXPRESSIONS)
call_span = caller(SPAN)


def _let_python_run() -> None:
    """Entering any Python function lets the interpreter deliver Ctrl-C and switch threads."""


Context = Any
"""The record, as compiled code sees it."""


class ContextOwner:
    """Owns the record, and keeps alive everything that it points to."""

    def __init__(self, **values: float) -> None:
        self.record: Any = np.zeros(1, _DTYPE)[0]
        self._held: dict[str, Any] = {}
        self.set(**values)
        self.hook("poll", _let_python_run)

    def set(self, **values: float) -> None:
        for name, value in values.items():
            self.record[name] = value

    def attach(self, name: str, array: Any, dtype: type = np.float64) -> np.ndarray:
        """Point the field `name` at `array`, and return the array that compiled code sees."""
        shared: np.ndarray = np.ascontiguousarray(array, dtype=dtype)
        self._held[name] = shared
        self.record[name] = shared.ctypes.data
        return shared

    def reserve(self, name: str, size: int) -> None:
        """Make the scratch field `name` at least `size` doubles long, aligned for vector loads."""
        if name not in self._held or self._held[name].size < size:
            room = np.zeros(size + 8)
            self.attach(name, room[-room.ctypes.data % 64 // 8 :])

    def link(self, name: str, function: Any, signature: Any = SPAN) -> None:
        self._held[name] = function
        self.record[name] = address_of(function, signature)

    def hook(self, name: str, function: Callable[[], None]) -> None:
        self._held[name] = function
        self.record[name] = id(function)
