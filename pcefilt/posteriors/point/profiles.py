"""Profile likelihoods: the best fit for each value of one unknown (Venzon and Moolgavkar 1988; Raue et al. 2009)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pcefilt.numerics.budget import Budget
from pcefilt.posteriors.point.objective import Objective
from pcefilt.posteriors.point.search import Optima

_STRIDE = 0.25  # A step should change the root of twice the loss by about so much.
_FIRST_STEP = 0.05  # at most, in stds of the prior
_MOST_STEPS = 60  # to each side
_BEYOND = 1.3  # A walk ends at so many times the loss at which the interval ends.
_FAR = 8.0  # in stds of the prior. A profile that is level so far from the best fit is open.
_LEVEL = 1e-3
_PULL = 1e-2  # This barrier pulls the other unknowns off their bounds, where they would feel no gradient.
_LOW_BARRIERS = (1e-5, 1e-8)


class Station(NamedTuple):
    """The best `point` among those with this `position` along the profiled unknown, and its `value`."""

    position: float
    value: float
    point: np.ndarray


class Profile:
    """The profile of the unknown in one `row` of the names, down to a `loss` below the best value.

    Attributes
    ----------
    stations : list of Station
        They are in the order of their positions.
    """

    def __init__(self, objective: Objective, optima: Optima, row: int, loss: float) -> None:
        self._objective = objective
        self._loss = loss
        self._direction = objective.named.loadings[row] / objective.named.spreads[row]
        self._best = optima.values[0]
        self.stations: list[Station] = []
        objective.sharpen_runs(optima.points[:, 0])
        # Another maximum may lie beyond a valley, or on a higher branch than the one that was followed.
        for point, value in zip(optima.points.T, optima.values, strict=True):
            start = Station(float(self._direction @ point), value, point)
            if value > self._best - loss and value > _height(self.stations, start.position) + 0.1 * loss:
                branch = [*reversed(self._walk(start, -1)), start, *self._walk(start, 1)]
                self.stations = _upper_envelope(self.stations, branch)

    def _station(self, position: float, guess: np.ndarray) -> Station:
        """Maximise over the other unknowns, from a guess at them."""
        objective = self._objective
        budget = Budget(objective.density)
        guess = guess + (position - self._direction @ guess) * self._direction
        points = [objective.ascend(guess, _LOW_BARRIERS, budget, self._direction)]
        if (np.abs(points[0] - position * self._direction) > 3).any():
            points.append(objective.ascend(guess, (_PULL, *_LOW_BARRIERS), budget, self._direction))
        values = np.nan_to_num(objective(np.transpose(points)), nan=-np.inf, neginf=-np.inf)
        return Station(position, values.max(), points[values.argmax()])

    def _root(self, station: Station) -> float:
        """Return the root of twice the loss, which is a straight line for a Gaussian likelihood."""
        return math.sqrt(2 * max(self._best - station.value, 0.0))

    def _walk(self, start: Station, sign: int) -> list[Station]:
        """Step to one side until the profile is low enough or has levelled off, or the model fails."""
        precision = self._objective.at(start.point).precision
        step = min(_FIRST_STEP, _STRIDE / math.sqrt(self._direction @ precision @ self._direction + 1e-300))
        stations = [start]
        tangent = self._direction
        for _ in range(_MOST_STEPS):
            last = stations[-1]
            station = self._station(last.position + sign * step, last.point + sign * step * tangent)
            change = abs(self._root(station) - self._root(last))
            if not math.isfinite(station.value):
                step /= 4
                continue
            if change > 3 * _STRIDE and step > 1e-6 * abs(last.position - start.position):
                step /= 3
                continue
            stations.append(station)
            is_level = abs(station.position - start.position) > _FAR and abs(station.value - last.value) < _LEVEL
            if is_level or station.value < self._best - _BEYOND * self._loss:
                break
            tangent = (station.point - last.point) / (sign * step)
            step *= np.clip(_STRIDE / (change + 1e-300), 0.5, 2.0 if len(stations) > 2 else 4.0)
        return stations[1:]

    def end(self, sign: int) -> np.ndarray | None:
        """Return the outermost point on one side at which the profile has lost the `loss`, or None if it is open."""
        from scipy.optimize import brentq

        stations = self.stations[::-sign]  # from the outside in
        lowest = max(station.value for station in stations) - self._loss
        first_inside = next(place for place, station in enumerate(stations) if station.value > lowest)
        if first_inside == 0:
            return None
        outer, inner = stations[first_inside - 1 : first_inside + 1]

        def between(share: float) -> Station:
            if share in (0, 1):
                return outer if share else inner
            guess = inner.point + share * (outer.point - inner.point)
            return self._station(float(self._direction @ guess), guess)

        return between(brentq(lambda share: between(share).value - lowest, 0, 1, xtol=1e-4)).point


def _height(stations: list[Station], position: float) -> float:
    """Interpolate a branch of a profile. Beyond its ends, it is -inf."""
    if not stations:
        return -math.inf
    positions, values, _ = zip(*stations, strict=True)
    return float(np.interp(position, positions, values, left=-math.inf, right=-math.inf))


def _upper_envelope(one: list[Station], other: list[Station]) -> list[Station]:
    kept = [station for station in one if station.value >= _height(other, station.position)]
    kept += [station for station in other if station.value > _height(one, station.position)]
    return sorted(kept, key=lambda station: station.position)
