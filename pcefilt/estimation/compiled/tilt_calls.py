"""Calls the kernels of `tilts` by address, so that a model without process noise never waits for them to compile."""

from __future__ import annotations

import numba
import numpy as np
from numba import types

from pcefilt.compilation.pointers import caller
from pcefilt.compilation.references import Reference
from pcefilt.estimation.compiled.window import Window

_SMALLEST = Window.starting_from(np.zeros((1, 2)), 0.0, np.zeros(0), capacity=1, states=1, sensors=1, terms=2)
_WINDOW, _MATRIX = Reference(numba.typeof(_SMALLEST)), types.float64[:, ::1]

COVARIANCE = _MATRIX(_WINDOW, types.int64)
MOVE = types.none(types.float64[::1], _MATRIX, _MATRIX, _MATRIX, types.int64[:, ::1], types.float64)
APPLY = types.none(_WINDOW, types.int64, types.int64)

call_covariance, call_move, call_apply = caller(COVARIANCE), caller(MOVE), caller(APPLY)
