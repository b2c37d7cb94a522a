"""Profile likelihoods: the best fit for each value of one unknown (Venzon and Moolgavkar 1988; Raue et al. 2009)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pcefilt.numerics.budget import Budget
from pcefilt.posteriors.point.objective import Objective
from pcefilt.posteriors.point.search import Optima

# A profile is walked from the best fit to each side. Its *loss* is how far it is below the best value.
_STRIDE = 0.25  # A step should change the root of twice the loss by about this, which is a quarter of a standard error.
_FIRST_STEP = 0.05  # The first step is at most so many stds of the prior.
_MOST_STEPS = 60
_BEYOND = 1.3  # A walk ends at so many times the loss at which the interval ends.
_FAR = 8.0  # A profile that is level so many stds of the prior from the best fit is open on that side.
_LEVEL = 1e-3  # It is level if a step changes it by less than this.

_LOW_BARRIERS = (1e-5, 1e-8)  # The other unknowns are optimised with these weights of the barrier in turn.
_HIGH_BARRIER = 1e-2  # This one first draws them off their bounds, where they would have no gradient.


class ProfilePoint(NamedTuple):
    """The best `point` among those with this `position` along the profiled unknown, and its `value`."""

    position: float
    value: float
    point: np.ndarray


class Profile:
    """The profile of the unknown in one `row` of the names, down to a `loss` below the best value.

    Attributes
    ----------
    curve : list of ProfilePoint
        Its points, in the order of their positions.
    """

    def __init__(self, objective: Objective, optima: Optima, row: int, loss: float) -> None:
        self._objective = objective
        self._loss = loss
        self._direction = objective.named.loadings[row] / objective.named.spreads[row]
        self._best = optima.values[0]
        self.curve: list[ProfilePoint] = []
        objective.sharpen_runs(optima.points[:, 0])
        # Another maximum may lie beyond a valley, or on a higher branch than the one that was followed.
        for point, value in zip(optima.points.T, optima.values, strict=True):
            start = ProfilePoint(float(self._direction @ point), value, point)
            if value > self._best - loss and value > _height(self.curve, start.position) + 0.1 * loss:
                branch = [*reversed(self._walk(start, -1)), start, *self._walk(start, 1)]
                self.curve = _upper_envelope(self.curve, branch)

    def _maximised_at(self, position: float, guess: np.ndarray) -> ProfilePoint:
        """Return the profile at a `position`, by maximising over the other unknowns from a `guess` at them."""
        objective = self._objective
        budget = Budget(objective.density)
        guess = guess + (position - self._direction @ guess) * self._direction
        points = [objective.ascend(guess, _LOW_BARRIERS, budget, self._direction)]
        is_near_a_bound = (np.abs(points[0] - position * self._direction) > 3).any()
        if is_near_a_bound:
            points.append(objective.ascend(guess, (_HIGH_BARRIER, *_LOW_BARRIERS), budget, self._direction))
        values = np.nan_to_num(objective(np.transpose(points)), nan=-np.inf, neginf=-np.inf)
        return ProfilePoint(position, values.max(), points[values.argmax()])

    def _root(self, at: ProfilePoint) -> float:
        """Return the root of twice the loss, which is a straight line for a Gaussian likelihood."""
        return math.sqrt(2 * max(self._best - at.value, 0.0))

    def _walk(self, start: ProfilePoint, sign: int) -> list[ProfilePoint]:
        """Step to one side until the profile is low enough or has levelled off, or the model fails."""
        precision = self._objective.at(start.point).precision
        step = min(_FIRST_STEP, _STRIDE / math.sqrt(self._direction @ precision @ self._direction + 1e-300))
        curve = [start]
        tangent = self._direction
        for _ in range(_MOST_STEPS):
            last = curve[-1]
            found = self._maximised_at(last.position + sign * step, last.point + sign * step * tangent)
            change = abs(self._root(found) - self._root(last))
            if not math.isfinite(found.value):
                step /= 4
                continue
            if change > 3 * _STRIDE and step > 1e-6 * abs(last.position - start.position):
                step /= 3
                continue
            curve.append(found)
            is_level = abs(found.position - start.position) > _FAR and abs(found.value - last.value) < _LEVEL
            if is_level or found.value < self._best - _BEYOND * self._loss:
                break
            tangent = (found.point - last.point) / (sign * step)
            most_growth = 2.0 if len(curve) > 2 else 4.0
            step *= np.clip(_STRIDE / (change + 1e-300), 0.5, most_growth)
        return curve[1:]

    def end(self, sign: int) -> np.ndarray | None:
        """Return the outermost point on one side at which the profile has lost the `loss`, or None if it is open."""
        from scipy.optimize import brentq

        curve = self.curve[::-sign]  # This runs from the outside in.
        lowest = max(each.value for each in curve) - self._loss
        first_inside = next(place for place, each in enumerate(curve) if each.value > lowest)
        if first_inside == 0:
            return None
        outer, inner = curve[first_inside - 1 : first_inside + 1]

        def between(share: float) -> ProfilePoint:
            if share == 0:
                return inner
            if share == 1:
                return outer
            guess = inner.point + share * (outer.point - inner.point)
            return self._maximised_at(float(self._direction @ guess), guess)

        crossing = brentq(lambda share: between(share).value - lowest, 0, 1, xtol=1e-4)
        return between(crossing).point


def _height(curve: list[ProfilePoint], position: float) -> float:
    """Interpolate a branch of a profile. Beyond its ends, it is -inf."""
    if not curve:
        return -math.inf
    positions, values, _ = zip(*curve, strict=True)
    return float(np.interp(position, positions, values, left=-math.inf, right=-math.inf))


def _upper_envelope(one: list[ProfilePoint], other: list[ProfilePoint]) -> list[ProfilePoint]:
    """Merge two branches of a profile, keeping at each position the higher one."""
    kept = [each for each in one if each.value >= _height(other, each.position)]
    kept += [each for each in other if each.value > _height(one, each.position)]
    return sorted(kept, key=lambda each: each.position)
