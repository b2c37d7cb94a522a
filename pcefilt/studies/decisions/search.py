"""Minimises an expected cost under chance constraints, on fixed nodes, by sequential quadratic programming.

A requirement holds with the probability p if the p-quantile of its margin is not positive. Unlike the probability, that
quantile has a gradient however far the plan is from meeting it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pcefilt.forecasts.findings import DIVERGING
from pcefilt.studies.decisions.goals import Outcome

SLACK = 1e-6
"""How far a scaled margin may be positive in a plan that counts as feasible."""

KERNEL_WIDTH = 0.25
"""A quantile is averaged over the ranks within this share of the smaller tail."""

_MOST_ITERATIONS = 100
_COST_TOLERANCE = 1e-10  # without requirements. With them the quantiles have small kinks, and `SLACK` serves.
_FAILED_COST = 1e6  # in units of the cost's scale


class Found(NamedTuple):
    """A `point` of the unit cube with its expected `cost`, and the quantile of each requirement's shifted margin."""

    point: np.ndarray
    cost: float
    quantiles: np.ndarray

    @property
    def is_feasible(self) -> bool:
        return bool(np.isfinite(self.cost) and np.all(self.quantiles <= SLACK))

    @property
    def rank(self) -> tuple[bool, float, float]:
        """A key that sorts feasible plans by their cost, and after them the others by their violation."""
        violation = 0.0 if self.is_feasible else float(np.maximum(self.quantiles, 0.0).sum())
        return not np.isfinite(self.cost), violation, self.cost


class Differences(NamedTuple):
    """The `step` of finite differences in the unit cube, and whether they go both ways."""

    step: float
    are_central: bool = False


class _Averages:
    """The weights that turn an outcome into the expected cost and the smoothed quantiles. Held fixed, they are linear.

    Each requirement has the quantile of its whole path, and then that of each part. Those follow from the first, but
    they show the optimiser the kinks where the worst part changes.
    """

    def __init__(self, outcome: Outcome, weights: np.ndarray, levels: np.ndarray) -> None:
        self._cost_weights = np.where(np.isnan(outcome.costs), 0.0, weights)
        self._has_cost = self._cost_weights.sum() > (1 - DIVERGING) * weights.sum()
        self._worst = [each.argmax(axis=0)[None] for each in outcome.margins]
        pairs = zip(self._margins(outcome), levels, strict=True)
        self._rank_weights = [_rank_weights(margins, weights, level) for margins, level in pairs]

    def _margins(self, outcome: Outcome) -> list[np.ndarray]:
        pairs = zip(outcome.margins, self._worst, strict=True)
        return [np.vstack([np.take_along_axis(parts, worst, axis=0), parts]) for parts, worst in pairs]

    def __call__(self, outcome: Outcome) -> np.ndarray:
        cost = np.inf
        if self._has_cost:
            cost = np.average(np.where(self._cost_weights > 0, outcome.costs, 0.0), weights=self._cost_weights)
        return np.concatenate([[cost], *map(np.vecdot, self._rank_weights, self._margins(outcome))])


def _rank_weights(values: np.ndarray, weights: np.ndarray, level: float) -> np.ndarray:
    """Return for each row of `values` the weights of a kernel estimate of its quantile."""
    order = np.argsort(values, axis=1)
    below = np.cumsum(weights[order], axis=1) / weights.sum()
    ranks = np.clip((below - level) / (KERNEL_WIDTH * min(level, 1 - level)), -1.0, 1.0)
    kernel_cdf = 0.5 + ranks * (0.75 - 0.25 * ranks**2)  # Epanechnikov's
    shares = np.empty(values.shape)
    np.put_along_axis(shares, order, np.diff(kernel_cdf, axis=1, prepend=0.0), axis=1)
    return shares


class Search:
    """The problem on one set of nodes with these `weights`, where each margin must stay below zero by its `shift`."""

    def __init__(
        self,
        outcome_at: Callable[[np.ndarray], Outcome],
        weights: np.ndarray,
        levels: np.ndarray,
        differences: Differences,
    ) -> None:
        self.shifts = np.full(len(levels), 2 * SLACK)
        self._outcome_at = outcome_at
        self._weights = weights
        self._levels = levels
        self._differences = differences
        self._point = np.zeros(0)

    def _move_to(self, point: np.ndarray) -> None:
        point = np.clip(point, 0.0, 1.0)
        if np.array_equal(point, self._point):
            return
        outcome = self._outcome_at(point)
        self._point = point
        self._averages = _Averages(outcome, self._weights, self._levels)
        self._values = self._averages(outcome)
        self._jacobian: np.ndarray | None = None
        self._owners = np.repeat(np.arange(len(self._levels)), [1 + len(each) for each in outcome.margins])

    def _constraints(self, point: np.ndarray) -> np.ndarray:
        """Return the shifted quantiles. One that is exactly zero, as of ``x >= 0`` before a dose, holds as it is."""
        self._move_to(point)
        quantiles = self._values[1:]
        return np.where(quantiles == 0, 0.0, quantiles + self.shifts[self._owners])

    def at(self, point: np.ndarray) -> Found:
        constraints = self._constraints(point)
        of_paths = np.searchsorted(self._owners, np.arange(len(self._levels)))
        return Found(self._point, float(self._values[0]), constraints[of_paths])

    @np.errstate(invalid="ignore")
    def _gradients(self, point: np.ndarray) -> np.ndarray:
        """Return the gradient of the cost, and below it those of the constraints."""
        self._move_to(point)
        if self._jacobian is None:
            columns = [self._difference(place) for place in range(len(point))]
            self._jacobian = np.nan_to_num(np.column_stack(columns), posinf=0.0, neginf=0.0)
        return self._jacobian.copy()

    def _difference(self, place: int) -> np.ndarray:
        step, are_central = self._differences
        here = self._point[place]

        def values_at(coordinate: float) -> np.ndarray:
            if coordinate == here:
                return self._values
            moved = self._point.copy()
            moved[place] = coordinate
            return self._averages(self._outcome_at(moved))

        upper = min(here + step, 1.0)
        lower = max(here - step, 0.0) if are_central or upper < here + step else here
        return (values_at(upper) - values_at(lower)) / (upper - lower)

    def cheapest(self, start: np.ndarray) -> Found:
        """Return the local minimum from `start`. If no feasible plan is found, return the least infeasible one."""
        found = self._descend(start)
        if found.is_feasible or not len(self._levels):
            return found
        found = min(found, self.safest(found.point, np.zeros(len(self._levels), bool)), key=lambda each: each.rank)
        return self._descend(found.point) if found.is_feasible else found

    def _descend(self, start: np.ndarray) -> Found:
        from scipy.optimize import minimize

        visited = [self.at(start)]
        if not np.isfinite(visited[0].cost):
            return visited[0]
        offset = visited[0].cost
        scale = max(np.abs(self._gradients(start)[0]).max(), 1e-4 * abs(offset)) or 1.0

        def cost(point: np.ndarray) -> float:
            visited.append(self.at(point))
            return min((visited[-1].cost - offset) / scale, _FAILED_COST)

        constraint = {
            "type": "ineq",
            "fun": lambda point: -self._constraints(point),
            "jac": lambda point: -self._gradients(point)[1:],
        }
        minimize(
            cost,
            start,
            jac=lambda point: self._gradients(point)[0] / scale,
            method="SLSQP",
            bounds=[(0.0, 1.0)] * len(start),
            constraints=[constraint] if len(self._levels) else [],
            options={"maxiter": _MOST_ITERATIONS, "ftol": SLACK if len(self._levels) else _COST_TOLERANCE},
        )
        return min(visited, key=lambda each: each.rank)

    def safest(self, start: np.ndarray, is_pushed: np.ndarray) -> Found:
        """Minimise the sum of the quantiles. Each counts only down to zero, unless it `is_pushed` as low as it goes."""
        from scipy.optimize import minimize

        size = len(start)
        floors = np.where(is_pushed, -np.inf, -100 * SLACK)
        first = np.append(start, np.maximum(self.at(start).quantiles, floors))
        owners = np.eye(len(floors))[self._owners]
        gradient = np.append(np.zeros(size), np.ones(len(floors)))
        constraint = {
            "type": "ineq",
            "fun": lambda both: owners @ both[size:] - self._constraints(both[:size]),
            "jac": lambda both: np.hstack([-self._gradients(both[:size])[1:], owners]),
        }
        solution = minimize(
            lambda both: both[size:].sum(),
            first,
            jac=lambda both: gradient.copy(),
            method="SLSQP",
            bounds=[(0.0, 1.0)] * size + [(floor, np.inf) for floor in floors],
            constraints=[constraint],
            options={"maxiter": _MOST_ITERATIONS, "ftol": SLACK},
        )
        return self.at(solution.x[:size])
