"""Checks a plan at nodes that the search has not seen."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcefilt.numerics.weights import weighted_quantiles
from pcefilt.studies.beliefs import standard_error
from pcefilt.studies.decisions.goals import Outcome
from pcefilt.studies.decisions.outcomes import Runs, Sample

_BATCH = 2**13  # nodes. The search takes its own from the first batch.
_LARGEST_ERROR = 0.0025  # A probability is then within 0.01 but for a chance of four standard errors.
_SHARE_OF_TAIL = 0.1
_FEWEST_IN_TAIL = 30  # nodes. With none there, the standard error would seem to be zero.
_SMALLEST_ERROR = 1e-4  # More nodes are taken to reach this, as long as their work is not noticed:
_UNNOTICED_WORK = 5e7
_WORK_PER_VALUE = 30  # of evaluating the goals


@dataclass(frozen=True, eq=False)
class Verdict:
    """The `costs` and the ``(requirements, nodes)`` `margins` of the plan at a `point`, at nodes with `weights`."""

    point: np.ndarray
    levels: np.ndarray
    costs: np.ndarray
    margins: np.ndarray
    weights: np.ndarray

    @cached_property
    def _cost_weights(self) -> np.ndarray:
        return np.where(np.isnan(self.costs), 0.0, self.weights)

    @property
    def failure_probability(self) -> float:
        """The probability that the run fails, or that its cost is undefined."""
        return float(np.average(np.isnan(self.costs), weights=self.weights))

    @property
    def cost(self) -> float:
        """The mean cost of the runs that do not fail."""
        if not self._cost_weights.any():
            return np.nan
        return float(np.average(np.nan_to_num(self.costs), weights=self._cost_weights))

    @property
    def cost_error(self) -> float:
        return standard_error(np.nan_to_num(self.costs), self._cost_weights) if self._cost_weights.any() else np.nan

    @cached_property
    def probabilities(self) -> np.ndarray:
        return 1 - np.minimum((self.margins > 0) @ self.weights / self.weights.sum(), 1.0)

    @cached_property
    def errors(self) -> np.ndarray:
        """The standard error of each probability."""
        return np.array([standard_error(each <= 0, self.weights) for each in self.margins])

    @property
    def allowed_errors(self) -> np.ndarray:
        return np.minimum(_LARGEST_ERROR, _SHARE_OF_TAIL * (1 - np.minimum(self.levels, self.probabilities)))

    @property
    def shortfall(self) -> float:
        """How much probability the requirements lack in all. It is zero if the plan meets them."""
        return float(np.maximum(self.levels - self.probabilities, 0.0).sum())

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Return the quantile of each requirement's margin at its own level."""
        pairs = zip(self.margins, levels, strict=True)
        return np.array([weighted_quantiles(margins, self.weights, np.array([level]))[0] for margins, level in pairs])


class Checker:
    """Adds batches of fresh nodes until the probabilities are accurate. No check takes fewer than an earlier one."""

    def __init__(self, runs: Runs, most_runs: int) -> None:
        self._runs = runs
        self._most_runs = most_runs
        self._fewest_batches = 1

    def __call__(self, point: np.ndarray, series: Callable[[np.ndarray, Sample], Outcome] | None = None) -> Verdict:
        """Return the verdict of runs of the model, or of a `series` that has been shown to stand for them."""
        runs = self._runs
        size = _BATCH if series else min(_BATCH, 2 ** int(np.log2(self._most_runs)))
        costs: list[np.ndarray] = []
        margins = []
        weights = []
        work = -runs.work
        while True:
            sample = runs.sample(size, _BATCH + size * len(costs))
            outcome = (series or runs.outcome)(point, sample)
            costs.append(outcome.costs)
            margins.append(outcome.worst_margins)
            weights.append(sample.nodes.weights)
            work += _WORK_PER_VALUE * size * len(runs.choices.times) * (1 + len(runs.goals.levels))
            if len(costs) < self._fewest_batches:
                continue
            verdict = Verdict(point, runs.goals.levels, *map(np.hstack, (costs, margins, weights)))
            sees_tails = np.all(len(verdict.weights) * (1 - verdict.levels) >= _FEWEST_IN_TAIL)
            is_accurate = sees_tails and np.all(verdict.errors <= verdict.allowed_errors)
            is_cheap = work + runs.work < _UNNOTICED_WORK and (series or not runs.dynamics.is_black_box)
            is_sharp = np.all(verdict.errors <= _SMALLEST_ERROR)
            is_spent = size * (len(costs) + 1) > self._most_runs
            if runs.is_certain or is_spent or (is_accurate and (is_sharp or not is_cheap)):
                self._fewest_batches = len(costs)
                return verdict
