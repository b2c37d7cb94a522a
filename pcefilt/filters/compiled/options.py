"""What the compiled Gauss-Newton filter needs to know besides its window."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pcefilt.filters.thresholds import Limits


class Options(NamedTuple):
    """The `limits`, the sensors, and the addresses of the functions that only some models need.

    Attributes
    ----------
    germs : int
        The number of germs, with those of the process noise.
    pairs : (count, 3) array of int
        Each term of degree 2 in the variables' germs, and its two germs.
    residual_covariance, move_correction : int
        The addresses of the two kernels of `bias_correction`.
    exchange : array
        It carries the arguments and results of the Python functions of `matching`, whose addresses follow it.
    """

    limits: Limits
    noise_root: np.ndarray
    periods: np.ndarray
    non_gaussian: np.ndarray
    germs: int
    pairs: np.ndarray
    residual_covariance: int
    move_correction: int
    exchange: np.ndarray
    fill_matches: int
    fill_widths: int
