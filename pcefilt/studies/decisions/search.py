"""Minimises an expected cost under chance constraints, on fixed nodes.

It is sequential quadratic programming in a trust region, with an l1 merit function, second-order corrections, and
symmetric rank-one updates of the cost's Hessian.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pcefilt.forecasts.findings import DIVERGING
from pcefilt.numerics.weights import weighted_quantiles
from pcefilt.studies.decisions.goals import FAR, Outcome
from pcefilt.studies.decisions.local_model import LocalModel, LocalRequirement, Quantile

SLACK = 1e-6
"""The least change of a scaled margin that matters."""

_RESOLUTION = 3e-4  # of the std of a margin. On a finer scale its quantile has only the kinks of the nodes.
_COST_RESOLUTION = 1e-11  # of the cost
_MOST_STEPS = 200
_FIRST_RADIUS = 0.25
_SHORTEST_STEP = 1e-7
_SHORTEST_SECANT = 1e-4  # Over less, the change of a gradient is mostly the error of its differences.
_MOST_VIOLATION = 0.1  # that a step may lead to. Beyond a cliff, such as a runaway, the cost may be far lower.


class Found(NamedTuple):
    """A `point` of the unit cube with its expected `cost`, and the shifted `outcome` at each node.

    For each requirement, it has the quantile of the margin, and the least change of that which matters.
    """

    point: np.ndarray
    cost: float
    outcome: Outcome
    quantiles: np.ndarray
    resolutions: np.ndarray

    @property
    def is_feasible(self) -> bool:
        return bool(np.isfinite(self.cost) and np.all(self.quantiles <= self.resolutions))

    @property
    def is_active(self) -> np.ndarray:
        """Which requirements hold the plan back."""
        return self.quantiles > -30 * self.resolutions

    @property
    def rank(self) -> tuple[bool, float, float]:
        """A key that sorts feasible plans by their cost, and after them the others by their violation."""
        violation = 0.0 if self.is_feasible else float(np.maximum(self.quantiles, 0.0).sum())
        return not np.isfinite(self.cost), violation, self.cost


class Differences(NamedTuple):
    """The `step` of finite differences in the unit cube, and whether they go both ways."""

    step: float
    are_central: bool = False


def spreads(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return for each row of `values` a std that its tails do not affect."""
    lower, upper = weighted_quantiles(values, weights, np.array([0.16, 0.84]))
    return (upper - lower) / 2


@dataclass
class Search:
    """The problem on one set of nodes with these `weights`, where each margin must stay below zero by its `shifts`.

    Attributes
    ----------
    hessian : array
        What the steps so far have shown of the cost's curvature. It is changed in place.
    """

    outcome_at: Callable[[np.ndarray], Outcome]
    weights: np.ndarray
    estimates: list[Quantile]
    shifts: np.ndarray
    differences: Differences
    hessian: np.ndarray

    def _shifted(self, point: np.ndarray) -> Outcome:
        costs, margins = self.outcome_at(point)
        return Outcome(costs, [each + shift for each, shift in zip(margins, self.shifts, strict=True)])

    def at(self, point: np.ndarray) -> Found:
        point = np.clip(point, 0.0, 1.0)
        outcome = self._shifted(point)
        has_cost = ~np.isnan(outcome.costs)
        cost = np.inf
        if np.average(~has_cost, weights=self.weights) < DIVERGING:
            cost = float(np.average(outcome.costs[has_cost], weights=self.weights[has_cost]))
        worst = outcome.worst_margins
        quantiles = np.array([each.shares(row) @ row for each, row in zip(self.estimates, worst, strict=True)])
        return Found(point, cost, outcome, quantiles, SLACK + _RESOLUTION * spreads(worst, self.weights))

    def _model(self, here: Found) -> LocalModel:
        size = len(here.point)
        gradient = np.zeros(size)
        gradients = [np.empty((*each.shape, size)) for each in here.outcome.margins]
        for place, coordinate in enumerate(here.point):
            upper = min(coordinate + self.differences.step, 1.0)
            lower = coordinate
            if self.differences.are_central or upper < coordinate + self.differences.step:
                lower = max(coordinate - self.differences.step, 0.0)
            above, below = (self._moved(here, place, end) for end in (upper, lower))
            changes = np.nan_to_num(above.costs - below.costs)
            gradient[place] = np.average(changes, weights=self.weights) / (upper - lower)
            for each, high, low in zip(gradients, above.margins, below.margins, strict=True):
                each[..., place] = np.where(np.abs(high - low) < FAR / 2, high - low, 0.0) / (upper - lower)
        requirements = list(map(LocalRequirement, here.outcome.margins, gradients, self.estimates))
        return LocalModel(here.point, gradient, self.hessian, requirements)

    def _moved(self, here: Found, place: int, coordinate: float) -> Outcome:
        if coordinate == here.point[place]:
            return here.outcome
        point = here.point.copy()
        point[place] = coordinate
        return self._shifted(point)

    def cheapest(self, start: np.ndarray) -> Found:
        """Return the local minimum from `start`. If no feasible plan is found, return the least infeasible one."""
        return self._descend(self.at(start), None)

    def safest(self, start: np.ndarray, is_pushed: np.ndarray) -> Found:
        """Minimise the sum of the quantiles. Each counts only down to zero, unless it `is_pushed` as low as it goes."""
        return self._descend(self.at(start), np.where(is_pushed, -FAR, 0.0))

    def _descend(self, here: Found, floors: np.ndarray | None) -> Found:
        """Take steps until they gain nothing. With `floors`, only the quantiles count, and not the cost."""
        if not np.isfinite(here.cost):
            return here
        model = self._model(here)
        radius = _FIRST_RADIUS
        for _ in range(_MOST_STEPS):
            step = model.cheapest_step(radius) if floors is None else model.safest_step(radius, floors)
            merit = _Merit.of(here, model, step, floors)
            length = np.abs(step).max()
            if length < _SHORTEST_STEP or abs(merit.promised) <= merit.resolution:
                break
            there = self.at(here.point + step)
            if merit.share_kept(there) < 0.75 and self.estimates and floors is None and np.isfinite(there.cost):
                corrected = self.at(here.point + _with_curvature(model, there).cheapest_step(radius))
                there = max(there, corrected, key=merit.share_kept)
            share = merit.share_kept(there)
            if share < 0.25:
                radius = length / 3
            elif share > 0.6:
                radius = min(max(radius, 3 * length), 1.0)
            if share > 0.01:
                before = model
                here = there
                model = self._model(here)
                self._learn_curvature(here.point - before.point, model.gradient - before.gradient)
        return here

    def _learn_curvature(self, step: np.ndarray, change: np.ndarray) -> None:
        unexplained = change - self.hessian @ step
        overlap = unexplained @ step
        length = np.linalg.norm(step)
        if length > _SHORTEST_SECANT and abs(overlap) > 1e-3 * length * np.linalg.norm(unexplained):
            self.hessian += np.outer(unexplained, unexplained) / overlap


def _with_curvature(model: LocalModel, there: Found) -> LocalModel:
    """Return the model with margins that are right `there`, which is the second-order correction."""
    step = there.point - model.point
    pairs = zip(model.requirements, there.outcome.margins, strict=True)
    requirements = [replace(each, margins=margins - each.gradients @ step) for each, margins in pairs]
    return replace(model, requirements=requirements)


class _Merit(NamedTuple):
    """The sum of the cost and the violation, each with a weight, and how much a step from `here` promises to gain."""

    here: Found
    floors: np.ndarray
    cost_weight: float
    violation_weight: float
    promised: float
    resolution: float

    @classmethod
    def of(cls, here: Found, model: LocalModel, step: np.ndarray, floors: np.ndarray | None) -> _Merit:
        lowest = np.zeros(len(here.quantiles)) if floors is None else floors
        reached = model.quantiles(step)
        safer = _violation(here.quantiles, lowest) - _violation(reached, lowest)
        resolution = here.resolutions.min(initial=1.0)
        is_far = not here.is_feasible and safer < _violation(here.quantiles, lowest) / 2
        if floors is not None or is_far:
            return cls(here, lowest, 0.0, 1.0, safer, resolution / 10)

        # The violation must outweigh the Lagrange multipliers, which are about the ratios of the gradients.
        is_free = (here.point > 0) & (here.point < 1) | (step != 0)
        norms = [np.linalg.norm(each.quantile(0 * step).gradients[is_free]) for each in model.requirements]
        slopes = np.compress(here.is_active | (reached > -here.resolutions), norms)
        price = np.linalg.norm(model.gradient[is_free]) / slopes[slopes > 0].max() if slopes.any() else 0.0
        cheaper = -model.cost_change(step)
        weight = 2 * price
        if not here.is_feasible:
            weight = max(weight, -2 * cheaper / safer) or 1.0
            return cls(here, lowest, 1.0, weight, cheaper + weight * safer, 0.0)
        least = max(price * resolution, _COST_RESOLUTION * abs(here.cost))
        return cls(here, lowest, 1.0, weight, cheaper + weight * safer, least)

    def share_kept(self, there: Found) -> float:
        """Return the share of the promise that is kept."""
        before = _violation(self.here.quantiles, self.floors)
        after = _violation(there.quantiles, self.floors)
        if self.promised <= 0 or not np.isfinite(there.cost) or after > max(before, _MOST_VIOLATION):
            return -np.inf
        gained = self.cost_weight * (self.here.cost - there.cost) + self.violation_weight * (before - after)
        return gained / self.promised


def _violation(quantiles: np.ndarray, floors: np.ndarray) -> float:
    return float(np.maximum(quantiles, floors).sum())
