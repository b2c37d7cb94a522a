"""The interface `LogDensity`, which is all that `maximise` and `integrate` know of a problem."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pcefilt.numerics.mixture import Mixture


class Derivatives(NamedTuple):
    """A function's ``(S,)`` values, its ``(S, d)`` gradients, and ``(S, d, d)`` stand-ins for minus its Hessians."""

    values: np.ndarray
    gradients: np.ndarray
    precisions: np.ndarray


class LogDensity(ABC):
    """The logarithm of a prior times a likelihood, in d coordinates in which that prior is about standard normal.

    Attributes
    ----------
    prior : Mixture
    runs, failed : int
        How often the model has been run, and how often it failed.
    runs_per_gradient : int
        The runs that the derivatives at one point take.
    advance : callable
        It is told the number of each batch of runs, for a progress bar.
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
        """Whether its own errors make it ragged on a fine scale."""
        return False

    @property
    def is_flat(self) -> np.ndarray:
        """For each coordinate u, whether ridges are more likely to be straight in Φ(u) than in u."""
        return np.zeros(self.size, dtype=bool)

    def count(self, outcomes: np.ndarray) -> None:
        """Note a run for each of the `outcomes`. It has failed if it is NaN."""
        self.runs += len(outcomes)
        self.failed += int(np.isnan(outcomes).sum())
        self.advance(len(outcomes))
