"""The records of the readable Gauss-Newton filter: one time in its window, and the model that it works on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.variable import RandomVariable
from pcefilt.filters.problem import Problem
from pcefilt.filters.readable.iteration import Gaussian, Linearisation
from pcefilt.filters.thresholds import Limits
from pcefilt.solvers.projection import Projection


class Setup(NamedTuple):
    """A `problem`, the `system` that carries its expansions, the `limits`, and a standard normal for each variable."""

    problem: Problem
    system: Projection
    limits: Limits
    germs: RandomVariable


@dataclass(frozen=True, eq=False)
class Epoch:
    """One time in the window. Its variables q are the states, and then the uncertain parameters.

    A window is a list of epochs. The filtered belief of the first, the *anchor*, is final.
    """

    # The row
    time: float
    inputs: np.ndarray
    values: np.ndarray  # NaN where nothing was measured
    details: np.ndarray
    latest: np.ndarray  # the last value of each sensor that was used
    at_prior: bool
    between_rows: bool
    revisited: bool  # whether a pass over the whole window has included it

    # The linearisations. An error is what one misses at full spread, in relative terms.
    point: Gaussian  # the density over which the sensors, and the way on from here, were linearised
    spread: float  # how much of a belief's std the point covers
    transition: Linearisation  # from the epoch before to this one's states
    expansion: np.ndarray  # the forecast's coefficients, which lend the result its skew
    pieces: int  # the number of pieces in which the transition takes up its process noise
    nonlinear_share: float
    transition_error: float
    transition_correction: np.ndarray  # see `bias_correction`
    sensors: Linearisation
    readings: np.ndarray  # the coefficients of the sensors' expansion
    levels: np.ndarray  # the level of each sensor's noise
    sensor_share: float
    sensor_error: float
    sensors_correction: np.ndarray

    # The Kalman filter and smoother on those
    innovations: np.ndarray
    innovation_stds: np.ndarray
    matched_stds: np.ndarray  # the noise of the Gaussian readings that stand in for others
    nis: float
    log_likelihood: float
    filtered: Gaussian
    backward: Linearisation  # from the germs of `filtered` to those of the epoch before
    smoothed: Gaussian

    @property
    def is_measured(self) -> bool:
        return not np.isnan(self.values).all()

    @property
    def error(self) -> float:
        return max(self.transition_error, self.sensor_error)

    def is_linear(self, error: float) -> bool:
        """Return whether a full pass has left both linearisations with less than this error."""
        return self.revisited and self.error < error


def log_likelihood(epochs: list[Epoch]) -> float:
    """Return the log-likelihood of the values after the first epoch, given those up to it."""
    return sum(epoch.log_likelihood for epoch in epochs[1:])
