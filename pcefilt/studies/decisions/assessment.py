"""Checks a plan at nodes that the search has not seen."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcefilt.numerics.weights import pareto_shape, weighted_quantiles
from pcefilt.studies.beliefs import standard_error
from pcefilt.studies.decisions.goals import Outcome
from pcefilt.studies.decisions.runs import Runs, Sample
from pcefilt.studies.decisions.search import SLACK

_BATCH = 2**12  # A check adds so many nodes at a time. The search takes its own from the first batch.
_LARGEST_ERROR = 0.0025  # A probability is then within 0.01 but for a chance of four standard errors.
_SHARE_OF_TAIL = 0.1  # A probability near 1 needs an error below this share of what it lacks.
_FEWEST_IN_TAIL = 30  # With no nodes in the tail, the standard error would seem to be zero.
_SMALLEST_ERROR = 1e-4  # Spare work is spent on more nodes until the errors are so small.
_WORK_PER_VALUE = 30  # This is the work of evaluating one goal at one time and node.
_HEAVY_TAIL = 0.7  # Beyond this Pareto shape, the standard error of a mean is unreliable (Vehtari et al. 2024).
_NOTABLE_COST_ERROR = 0.01  # It is relative to the mean size of the cost.


@dataclass(frozen=True, eq=False)
class Assessment:
    """The `costs` and the ``(requirements, nodes)`` `margins` of the plan at a `point`, at nodes with `weights`.

    The `levels` are the probabilities that are required.
    """

    point: np.ndarray
    levels: np.ndarray
    costs: np.ndarray
    margins: np.ndarray
    weights: np.ndarray

    @property
    def failure_probability(self) -> float:
        """The probability that the run fails, or that its cost is undefined."""
        return float(np.average(np.isnan(self.costs), weights=self.weights))

    @cached_property
    def _cost_weights(self) -> np.ndarray:
        return np.where(np.isnan(self.costs), 0.0, self.weights)

    @cached_property
    def cost(self) -> float:
        """The mean cost of the runs that do not fail."""
        if not self._cost_weights.any():
            return np.nan
        return float(np.average(np.nan_to_num(self.costs), weights=self._cost_weights))

    @cached_property
    def cost_error(self) -> float:
        """The standard error of the cost."""
        if not self._cost_weights.any():
            return np.nan
        return standard_error(np.nan_to_num(self.costs), self._cost_weights)

    @property
    def has_heavy_tail(self) -> bool:
        """Whether the cost is dominated by rare outcomes, so that it may be off by far more than its error."""
        sizes = np.abs(np.nan_to_num(self.costs)) * self._cost_weights
        is_rough = self.cost_error * self._cost_weights.sum() > _NOTABLE_COST_ERROR * sizes.sum()
        return bool(is_rough and pareto_shape(sizes) > _HEAVY_TAIL)

    @cached_property
    def probabilities(self) -> np.ndarray:
        """The probability that each requirement holds."""
        return 1 - np.minimum((self.margins > 0) @ self.weights / self.weights.sum(), 1.0)

    @cached_property
    def errors(self) -> np.ndarray:
        """The standard error of each probability."""
        return np.array([standard_error(each <= 0, self.weights) for each in self.margins])

    @property
    def allowed_errors(self) -> np.ndarray:
        """The largest standard error that each probability should have."""
        return np.minimum(_LARGEST_ERROR, _SHARE_OF_TAIL * (1 - np.minimum(self.levels, self.probabilities)))

    @property
    def is_accurate(self) -> bool:
        """Whether the nodes are enough for each probability."""
        sees_tails = np.all(len(self.weights) * (1 - self.levels) >= _FEWEST_IN_TAIL)
        return bool(sees_tails and np.all(self.errors <= self.allowed_errors))

    @property
    def shortfall(self) -> float:
        """How much probability the requirements lack in all. It is zero if the plan meets them."""
        return float(np.maximum(self.levels - self.probabilities, 0.0).sum())

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Return the quantiles of each requirement's margin at its own `levels`, which are along the last axis."""
        quantiles = np.empty(levels.shape)
        for place, margins in enumerate(self.margins):
            own = levels[..., place]
            quantiles[..., place] = weighted_quantiles(margins, self.weights, own.ravel()).reshape(own.shape)
        return quantiles

    @cached_property
    def allowances(self) -> np.ndarray:
        """How far each quantile moves when its probability does by half a standard error, or by half a node."""
        widths = np.minimum(self.levels, 1 - self.levels) / 4
        below, above = self.quantiles(np.array([self.levels - widths, self.levels + widths]))
        changes = np.minimum(np.maximum(self.errors / 2, 0.5 / len(self.weights)), widths)
        return changes * (above - below) / (2 * widths) + 2 * SLACK


@dataclass
class Assessor:
    """Adds batches of fresh nodes until the probabilities are accurate. No check takes fewer than an earlier one.

    Attributes
    ----------
    spare_work : float
        Up to this work, a check goes on beyond the accuracy that is needed.
    """

    runs: Runs
    most_runs: int
    spare_work: float
    _fewest_batches: int = 1

    def __call__(self, point: np.ndarray, series: Callable[[np.ndarray, Sample], Outcome] | None = None) -> Assessment:
        """Assess a plan by runs of the model, or by a `series` that has been shown to agree with them."""
        runs = self.runs
        size = _BATCH if series else min(_BATCH, 2 ** int(np.log2(self.most_runs)))
        work_of_goals = _WORK_PER_VALUE * size * len(runs.choices.times) * (1 + len(runs.goals.levels))
        work_before = runs.work
        costs: list[np.ndarray] = []
        margins = []
        weights = []
        while True:
            sample = runs.sample(size, _BATCH + size * len(costs))
            outcome = (series or runs.outcome)(point, sample)
            costs.append(outcome.costs)
            margins.append(outcome.worst_margins)
            weights.append(sample.nodes.weights)
            batches = len(costs)
            if batches < self._fewest_batches:
                continue
            found = Assessment(point, runs.goals.levels, np.hstack(costs), np.hstack(margins), np.hstack(weights))
            work = runs.work - work_before + batches * work_of_goals
            is_cheap = work < self.spare_work and (series or not runs.dynamics.is_black_box)
            wants_more = not found.is_accurate or (is_cheap and np.any(found.errors > _SMALLEST_ERROR))
            if runs.is_certain or not wants_more or size * (batches + 1) > self.most_runs:
                self._fewest_batches = batches
                return found
