"""The interface `LogDensity`, which is all that `maximise` and `integrate` know of a problem."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pcefilt.numerics.mixture import Mixture


class Derivatives(NamedTuple):
    """The ``(S,)`` values of a log-density at S points, its ``(S, d)`` gradients, and its ``(S, d, d)`` precisions.

    A precision approximates minus the Hessian and is positive semi-definite. It is usually the Fisher information.
    """

    values: np.ndarray
    gradients: np.ndarray
    precisions: np.ndarray


class LogDensity(ABC):
    """The logarithm of a prior times a likelihood, in d coordinates in which that prior is about standard normal.

    A subclass implements ``__call__`` and `derivatives`, and passes the outcome of every run of its model to `count`,
    since a `Budget` ends only by that count. For a new likelihood under the user's prior, subclass
    `posteriors.density.Likelihood` instead, which `PosteriorDensity` turns into a density.

    Attributes
    ----------
    prior : Mixture
        The prior of the coordinates. Searches start from it, and proposals draw a few nodes from it.
    size : int
        The number of coordinates, d.
    runs, failed : int
        How often the model has been run, and how often it failed.
    runs_per_gradient : int
        The runs that the derivatives at one point take.
    advance : callable
        It is called with the size of each batch of runs, to move a progress bar. The default does nothing.
    """

    def __init__(self, prior: Mixture, advance: Callable[[int], object] = int) -> None:
        self.prior = prior
        self.size = prior.size
        self.advance = advance
        self.runs = 0
        self.failed = 0
        self.runs_per_gradient = self.size + 1

    @abstractmethod
    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the values at ``(d, Q)`` points. They are NaN where the model fails."""

    @abstractmethod
    def derivatives(self, points: np.ndarray, steps: np.ndarray) -> Derivatives:
        """Return the values, the gradients and the Fisher information, with ``(d, S)`` `steps` for any differences."""

    @property
    def work(self) -> float:
        """The work of the runs so far, as a `Meter` has it."""
        return 0.0

    @property
    def is_rough(self) -> bool:
        """Whether its numerical errors make it ragged on a fine scale, so that finite differences must be wide."""
        return False

    @property
    def is_flat(self) -> np.ndarray:
        """Whether each coordinate u belongs to a variable with a flat prior, so that Φ(u) is its natural scale.

        Ridges tend to be straight in Φ(u) and curved in u, so a proposal may be Gaussian in Φ(u) there.
        """
        return np.zeros(self.size, dtype=bool)

    def count(self, outcomes: np.ndarray) -> None:
        """Count one run for each of the `outcomes`, and one failure for each that is NaN."""
        self.runs += len(outcomes)
        self.failed += int(np.isnan(outcomes).sum())
        self.advance(len(outcomes))
