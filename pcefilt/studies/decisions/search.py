"""Minimises an expected cost under chance constraints, on fixed nodes.

It is sequential quadratic programming in a trust region, with an l1 merit function, second-order corrections, and
symmetric rank-one updates of the cost's Hessian (Nocedal and Wright, Numerical Optimization, §6.2 and §18.5).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pcefilt.forecasts.findings import DIVERGING
from pcefilt.numerics.weights import weighted_quantiles
from pcefilt.studies.decisions.bounds import Bounds
from pcefilt.studies.decisions.goals import FAR, Outcome
from pcefilt.studies.decisions.local_model import LocalModel, LocalRequirement, Quantile

SLACK = 1e-6
"""The least change of a scaled margin that matters."""

_ACTIVE = 30  # A requirement is active if its quantile is within so many resolutions of zero.
_COST_RESOLUTION = 1e-11  # A smaller relative change of the cost is rounding.
_LAST_GAIN = 100  # A step that gains less than so many times the least gain is the last.
_MOST_STEPS = 200
_FIRST_RADIUS = 0.25
_SHORTEST_STEP = 1e-7
_SHORTEST_SECANT = 1e-4  # Over less, the change of a gradient is mostly the error of its differences.
_MOST_VIOLATION = 0.1  # No step may violate more, as the cost can be far lower beyond a cliff such as a runaway.


class Iterate(NamedTuple):
    """A `point` of the choices, with its expected `cost` and its `outcome` at each node.

    For each requirement, it has the shifted quantile of the margin, and the least change of that which matters.
    """

    point: np.ndarray
    cost: float
    outcome: Outcome
    quantiles: np.ndarray
    resolutions: np.ndarray

    @property
    def is_feasible(self) -> bool:
        """Whether the plan has a cost, and meets all requirements at the nodes of the search."""
        return bool(np.isfinite(self.cost) and np.all(self.quantiles <= self.resolutions))

    @property
    def is_active(self) -> np.ndarray:
        """Which requirements are active constraints, so that they keep the cost from falling further."""
        return self.quantiles > -_ACTIVE * self.resolutions

    @property
    def rank(self) -> tuple[bool, float, float]:
        """A key that sorts feasible plans by their cost, and after them the others by their violation."""
        violation = 0.0 if self.is_feasible else _violation(self.quantiles, 0.0)
        return not np.isfinite(self.cost), violation, self.cost


class Differences(NamedTuple):
    """The `step` of finite differences, in the units of the search, and whether they go both ways."""

    step: float
    are_central: bool = False


class _Gradients(NamedTuple):
    """The gradient of the expected `cost`, and those of the `margins` at each node, as found at a `point`."""

    point: np.ndarray
    cost: np.ndarray
    margins: list[np.ndarray]


def robust_stds(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return for each row of `values` a std that its tails do not affect."""
    lower, upper = weighted_quantiles(values, weights, np.array([0.16, 0.84]))
    return (upper - lower) / 2


@dataclass
class Search:
    """The problem on one set of nodes. It remembers what it has learnt, so that a small correction costs little.

    Attributes
    ----------
    outcome_at : callable
        From a point to its outcome at the nodes.
    weights : array
        The weights of the nodes.
    estimates : list of Quantile
        The quantile of each requirement's margin that must not be positive.
    shifts : array
        What is added to each of those quantiles.
    units : array
        The length that counts as 1 in each coordinate, for steps, gradients and the Hessian.
    hessian : array
        What the steps so far have shown of the cost's curvature.
    resolution : float
        The least change of a quantile that matters, in stds of its margin.
    """

    outcome_at: Callable[[np.ndarray], Outcome]
    weights: np.ndarray
    estimates: list[Quantile]
    bounds: Bounds
    units: np.ndarray
    differences: Differences
    resolution: float
    shifts: np.ndarray = field(init=False)
    hessian: np.ndarray = field(init=False)
    _last: Iterate | None = field(default=None, init=False)
    _gradients: _Gradients | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        self.shifts = np.full(len(self.estimates), 2 * SLACK)
        self.hessian = np.zeros((len(self.units), len(self.units)))

    def at(self, point: np.ndarray) -> Iterate:
        """Return the iterate at a point, which is moved into the bounds."""
        point = np.clip(point, self.bounds.lower, self.bounds.upper)
        last = self._last
        outcome = last.outcome if last and np.array_equal(point, last.point) else self.outcome_at(point)
        has_cost = ~np.isnan(outcome.costs)
        cost = np.inf
        if self.weights @ ~has_cost < DIVERGING * self.weights.sum():
            cost = float(np.average(outcome.costs[has_cost], weights=self.weights[has_cost]))
        worst = outcome.worst_margins
        quantiles = np.array([each.shares(row) @ row for each, row in zip(self.estimates, worst, strict=True)])
        resolutions = SLACK + self.resolution * robust_stds(worst, self.weights)
        return Iterate(point, cost, outcome, quantiles + self.shifts, resolutions)

    def cheapest(self, start: np.ndarray) -> Iterate:
        """Return the local minimum from `start`. If no feasible plan is found, return the least infeasible one."""
        return self._descend(self.at(start), None)

    def safest(self, start: np.ndarray, is_pushed: np.ndarray) -> Iterate:
        """Minimise the sum of the quantiles. Each counts only down to zero, unless it `is_pushed` as low as it goes."""
        return self._descend(self.at(start), np.where(is_pushed, -FAR, 0.0))

    def _descend(self, here: Iterate, floors: np.ndarray | None) -> Iterate:
        """Take steps until they gain nothing. With `floors`, only the quantiles count, and not the cost."""
        if not np.isfinite(here.cost):
            return here
        if self._last is None or not np.array_equal(here.point, self._last.point):
            self._differentiate(here)
        model = self._local_model(here)
        radius = _FIRST_RADIUS
        for _ in range(_MOST_STEPS):
            least_gain = _least_gain(here, _multiplier(model, here.is_active))
            step = model.cheapest_step(radius, least_gain) if floors is None else model.safest_step(radius, floors)
            merit = _Merit.of(here, model, step, floors)
            length = np.abs(step).max()
            has_converged = abs(merit.predicted) <= merit.least_gain and (here.is_feasible or not merit.cost_weight)
            if length < _SHORTEST_STEP or has_converged:
                break
            there = self.at(here.point + self.units * step)
            if merit.gain_ratio(there) < 0.75 and self.estimates and floors is None and np.isfinite(there.cost):
                corrected_step = self._second_order_model(model, step, there).cheapest_step(radius, least_gain)
                there = max(there, self.at(here.point + self.units * corrected_step), key=merit.gain_ratio)
            ratio = merit.gain_ratio(there)
            is_last = ratio > 0.6 and length < radius / 2 and merit.predicted < _LAST_GAIN * merit.least_gain
            if ratio < 0.25:
                radius = length / 3
            elif ratio > 0.6:
                radius = max(radius, 3 * length)
            if ratio > 0.01:
                here = there
                if is_last and here.is_feasible:
                    break
                self._differentiate(here)
                model = self._local_model(here)
        self._last = here
        return here

    def _differentiate(self, here: Iterate) -> None:
        """Find the gradients by finite differences, and learn the cost's curvature from their change."""
        size = len(here.point)
        found = _Gradients(here.point, np.zeros(size), [np.empty((*each.shape, size)) for each in here.outcome.margins])
        for place, coordinate in enumerate(here.point):
            step = self.differences.step * self.units[place]
            upper = min(coordinate + step, self.bounds.upper[place])
            lower = coordinate
            if self.differences.are_central or upper < coordinate + step:
                lower = max(coordinate - step, self.bounds.lower[place])
            above = self._outcome_beside(here, place, upper)
            below = self._outcome_beside(here, place, lower)
            length = (upper - lower) / self.units[place]
            changes = above.costs - below.costs
            found.cost[place] = np.where(np.isnan(changes), 0.0, changes) @ self.weights / self.weights.sum() / length
            for gradients, high, low in zip(found.margins, above.margins, below.margins, strict=True):
                changes = high - low
                changes[np.abs(changes) > FAR / 2] = 0.0  # One of the two runs has failed.
                gradients[..., place] = changes / length
        if self._gradients is not None:
            self._update_hessian((here.point - self._gradients.point) / self.units, found.cost - self._gradients.cost)
        self._gradients = found

    def _outcome_beside(self, here: Iterate, place: int, coordinate: float) -> Outcome:
        """Return the outcome with one coordinate changed."""
        if coordinate == here.point[place]:
            return here.outcome
        point = here.point.copy()
        point[place] = coordinate
        return self.outcome_at(point)

    def _update_hessian(self, step: np.ndarray, change: np.ndarray) -> None:
        """Make the symmetric rank-one update for the `change` of the gradient over a step."""
        unexplained = change - self.hessian @ step
        overlap = unexplained @ step
        length = np.linalg.norm(step)
        if length > _SHORTEST_SECANT and abs(overlap) > 1e-3 * length * np.linalg.norm(unexplained):
            self.hessian += np.outer(unexplained, unexplained) / overlap

    def _local_model(self, here: Iterate) -> LocalModel:
        """Return the model at an iterate, from the last gradients. Those were found there, or one short step before."""
        gradients = self._gradients
        assert gradients is not None
        shifted = [margins + shift for margins, shift in zip(here.outcome.margins, self.shifts, strict=True)]
        return LocalModel(
            lower=(self.bounds.lower - here.point) / self.units,
            upper=(self.bounds.upper - here.point) / self.units,
            gradient=gradients.cost + self.hessian @ ((here.point - gradients.point) / self.units),
            hessian=self.hessian,
            requirements=list(map(LocalRequirement, shifted, gradients.margins, self.estimates, here.resolutions)),
        )

    def _second_order_model(self, model: LocalModel, step: np.ndarray, there: Iterate) -> LocalModel:
        """Return the model with margins that are right `there`, where the `step` has led."""
        requirements = []
        for requirement, margins, shift in zip(model.requirements, there.outcome.margins, self.shifts, strict=True):
            requirements.append(replace(requirement, margins=margins + shift - requirement.gradients @ step))
        return replace(model, requirements=requirements)


class _Merit(NamedTuple):
    """The merit function for one step from `here`: the weighted sum of the cost and of the quantiles' violation.

    The local model has `predicted` that it falls by so much, and less than `least_gain` does not matter.
    """

    here: Iterate
    floors: np.ndarray | float
    cost_weight: float
    violation_weight: float
    predicted: float
    least_gain: float

    @classmethod
    def of(cls, here: Iterate, model: LocalModel, step: np.ndarray, floors: np.ndarray | None) -> _Merit:
        lowest = 0.0 if floors is None else floors
        reached = model.quantiles(step)
        violation = _violation(here.quantiles, lowest)
        safer = violation - _violation(reached, lowest)
        is_far_from_feasible = not here.is_feasible and safer < violation / 2
        if floors is not None or is_far_from_feasible:
            return cls(here, lowest, 0.0, 1.0, safer, here.resolutions.min() / 10)

        cheaper = -model.cost_change(step)
        multiplier = _multiplier(model, here.is_active | (reached > -here.resolutions), step)
        weight = 2 * multiplier  # The violation must outweigh the Lagrange multipliers.
        if not here.is_feasible:  # The step back into the feasible region must count as progress.
            weight = max(weight, -2 * cheaper / safer)
            if weight == 0:
                weight = 1.0
        return cls(here, lowest, 1.0, weight, cheaper + weight * safer, _least_gain(here, multiplier))

    def gain_ratio(self, there: Iterate) -> float:
        """Return the ratio of the actual decrease of the merit function to the predicted one."""
        before = _violation(self.here.quantiles, self.floors)
        after = _violation(there.quantiles, self.floors)
        if self.predicted <= 0 or not np.isfinite(there.cost) or after > max(before, _MOST_VIOLATION):
            return -np.inf
        gained = self.cost_weight * (self.here.cost - there.cost) + self.violation_weight * (before - after)
        return gained / self.predicted


def _multiplier(model: LocalModel, is_active: np.ndarray, step: np.ndarray | float = 0.0) -> float:
    """Return about the Lagrange multiplier of the active requirements: the ratio of the cost's gradient to theirs.

    A coordinate at a bound is left out, unless the `step` leaves that bound.
    """
    is_free = ((model.lower < 0) & (model.upper > 0)) | (step != 0)
    norms = [np.linalg.norm(model.requirements[place].gradient[is_free]) for place in np.flatnonzero(is_active)]
    if not any(norms):
        return 0.0
    return float(np.linalg.norm(model.gradient[is_free]) / max(norms))


def _least_gain(here: Iterate, multiplier: float) -> float:
    """Return the least change of the cost that matters, given how finely the requirements are resolved."""
    return max(multiplier * here.resolutions.min(initial=1.0), _COST_RESOLUTION * abs(here.cost))


def _violation(quantiles: np.ndarray, floors: np.ndarray | float) -> float:
    """Return the sum of the quantiles, each of which counts only down to its floor."""
    return float(np.maximum(quantiles, floors).sum())
