"""What the compiled Gauss-Newton filter needs to know besides its window."""

from __future__ import annotations

from typing import NamedTuple

import numba
import numpy as np

from pcefilt.filters.thresholds import Limits
from pcefilt.filters.window import Window
from pcefilt.runtime.compilation.pointers import caller
from pcefilt.runtime.compilation.references import Reference

# These are the signatures of the three functions of `bias_correction`, and the means to call each by its address.
_WINDOW = Reference(numba.typeof(Window.blank(1, 1, 1, 1, 1)))
_MATRIX = numba.float64[:, ::1]
COVARIANCE = _MATRIX(_WINDOW, numba.int64, numba.boolean)
MOVE = numba.none(numba.float64[::1], _MATRIX, _MATRIX, _MATRIX, numba.int64[:, ::1], numba.float64, numba.float64)
APPLY = numba.float64(_WINDOW, numba.int64, _MATRIX)
call_covariance = caller(COVARIANCE)
call_move = caller(MOVE)
call_apply = caller(APPLY)


class Options(NamedTuple):
    """The `limits`, the sensors, and the addresses of the functions that only some models need.

    Attributes
    ----------
    germs : int
        The number of germs, with those of the process noise.
    pairs : (count, 3) array of int
        Each term of degree 2 in the variables' germs, and its two germs.
    exchange : array
        It carries the arguments and results of the Python functions of `matching`.
    fill_matches, fill_widths : int
        The addresses of those functions.
    residual_covariance, move_correction, apply_corrections : int
        The addresses of the functions of `bias_correction`, or zero if the model needs none.
    """

    limits: Limits
    noise_root: np.ndarray
    periods: np.ndarray
    non_gaussian: np.ndarray
    germs: int
    pairs: np.ndarray
    exchange: np.ndarray
    fill_matches: int
    fill_widths: int
    residual_covariance: int = 0
    move_correction: int = 0
    apply_corrections: int = 0
