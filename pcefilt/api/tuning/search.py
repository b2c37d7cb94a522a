"""Finds the maximum of a filter's likelihood: the one that the start leads to, or the best in the ranges to search."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcefilt.api.tuning.likelihood import UNIT, TuningDensity
from pcefilt.numerics.budget import Budget
from pcefilt.numerics.maximise import highest, maximise
from pcefilt.numerics.mixture import SobolStream
from pcefilt.numerics.trust_region import Maximum, local_maxima
from pcefilt.posteriors.lengthening import beginning
from pcefilt.runtime.errors import DivergenceError

TIE = 1e-3
"""A gain in log-likelihood that does not count. It is that of a step of 0.045 standard errors."""

_CONVERGED = 1e-5  # An optimisation stops when less log-likelihood than this is left to gain.
_MOST_ROUNDS = 12  # It is restarted in new coordinates at most so many times.
_MORE_NOISE = (1.0, 10.0, 1e2, 1e4)  # If the filter diverges at the start, the noise is multiplied by these in turn.
_FARTHEST_STEPS = 20  # A plateau is followed for up to so many steps, which span 16 decades.
_CLEARLY_WORSE = 10.0  # It is not followed beyond a point whose log-likelihood is this far below the best.

# A scan has these counts for each value that is searched.
_SCAN_POINTS = 128  # So many points cover the whole of the ranges.
_ZOOM_POINTS = 8  # So many cover each smaller box around the best one.
_STARTS = 4  # So many of the best points are then optimised.

_ZOOMS = 6  # There are so many boxes, each half as wide as the last.
_BEGINNINGS = (0.125, 0.25, 0.5)  # A scan that follows the record first uses these shares of it.


class Ascent(NamedTuple):
    """A `density` whose start is the best point that was found, and whether the likelihood `has_converged` there."""

    density: TuningDensity
    has_converged: bool


class Scan:
    """Looks through the ranges of the searched values without a gradient, which a switching time seldom has.

    If it `follows_record`, it first looks on ever longer beginnings of the record, where the maxima are wider.
    """

    def __init__(self, size: int, seed: int, follows_record: bool) -> None:
        self._size = size
        self._stream = SobolStream(size, seed)
        self._shares = _BEGINNINGS if follows_record else ()

    def guesses(self, density: TuningDensity, is_first: bool = True) -> np.ndarray:
        """Return ``(d, S)`` points that differ from the density's start in the searched values, the best first."""
        point = density.start
        if not is_first:
            return self._ranked(density, point, _SCAN_POINTS // 2)
        for share in self._shares:
            shortened = TuningDensity(density.passes, beginning(density.rows, share), density.free)
            point = self._ranked(shortened, point, _SCAN_POINTS // 2)[:, 0]
        return self._ranked(density, point, _SCAN_POINTS)

    def _ranked(self, density: TuningDensity, known: np.ndarray, points_each: int) -> np.ndarray:
        """Spread points over the ranges, and then over ever smaller boxes around the best one so far."""
        from scipy.special import expit

        count = points_each * self._size
        points = np.column_stack([known, _placed(density, self._stream.take(count))])
        values = np.nan_to_num(density(points), nan=-np.inf)
        width = min(4 * count ** (-1 / self._size), 1.0)  # This is four times the gap between the points.
        for _ in range(_ZOOMS):
            best = values.argmax()
            centre = expit(UNIT * points[density.is_searched, best, None])
            nearby = _placed(density, centre + width * (self._stream.take(_ZOOM_POINTS * self._size) - 0.5))
            nearby_values = np.nan_to_num(density(nearby), nan=-np.inf)
            if nearby_values.max() > values[best]:
                points[:, best] = nearby[:, nearby_values.argmax()]
                values[best] = nearby_values.max()
            width /= 2
        return points[:, np.argsort(-values, kind="stable")[: _STARTS * self._size]]


def _placed(density: TuningDensity, shares: np.ndarray) -> np.ndarray:
    """Return copies of the density's start, with the searched values at these shares of their ranges."""
    from scipy.special import logit

    points = np.tile(density.start[:, None], shares.shape[1])
    points[density.is_searched] = logit(np.clip(shares, 1e-6, 1 - 1e-6)) / UNIT
    return points


def find_maximum(density: TuningDensity, scan: Scan | None) -> Ascent:
    """Scan the ranges, optimise, and leave any plateau, in rounds for as long as that gains.

    The scan is repeated because its best point depends on the noise levels, which the optimisation changes.
    """
    density = _with_running_start(density, scan)
    for number in range(_MOST_ROUNDS):
        start = density.start
        value = density.at(start)
        if scan is not None:
            guesses = scan.guesses(density, is_first=number == 0)
            if number == 0 or density.at(guesses[:, 0]) > value + TIE:
                start = _best_from(guesses, density)
        (best,) = local_maxima(density, start[:, None], Budget(density), tolerance=_CONVERGED)
        best = _off_plateau(density, best)
        density = _started_at(density, best)
        if best.log_density < value + TIE:
            return Ascent(density, has_converged=True)
    return Ascent(density, has_converged=False)


def is_loose(precision: np.ndarray) -> np.ndarray:
    """Return whether each value is uncertain by more than one in its coordinate, even if the others are known."""
    return np.diag(precision) < UNIT**2


def _with_running_start(density: TuningDensity, scan: Scan | None) -> TuningDensity:
    """Return a density at whose start the filter gets through the record, with more noise if it needs that."""
    for factor in _MORE_NOISE:
        free = [replace(each, start=factor * each.start) if each.is_level else each for each in density.free]
        noisier = TuningDensity(density.passes, density.rows, free)
        if np.isfinite(noisier.at(noisier.start)):
            return noisier
        if scan is not None:
            maxima = local_maxima(noisier, scan.guesses(noisier), Budget(noisier), steps=0)
            if maxima:
                return _started_at(noisier, maxima[0])
    error = density.passes.last_error
    if error is not None and not isinstance(error, DivergenceError):
        raise error
    message = "Tuning cannot begin: the filter diverges at the starting values, even with more noise. Change them."
    raise DivergenceError(f"{message} {error or ''}".strip(), getattr(error, "time", None))


def _best_from(guesses: np.ndarray, density: TuningDensity) -> np.ndarray:
    """Return the best point that the ranked `guesses` lead to."""
    # The barrier keeps the search off the ends of the ranges, where the gradient vanishes.
    with_barrier = TuningDensity(density.passes, density.rows, density.free, weight=1.0)
    search = maximise(with_barrier, guesses, Budget(with_barrier), most_starts=guesses.shape[1])
    return max(highest(search.reached).centre, guesses[:, 0], key=density.at)


def _off_plateau(density: TuningDensity, best: Maximum) -> Maximum:
    """Try each loose value many decades away. One that is close to its bound has no gradient left to follow."""
    for place in np.flatnonzero(is_loose(best.precision)).tolist():
        origin = best.centre
        axis = np.eye(density.size)[place]
        directions = (1,) if density.free[place].is_level else (1, -1)  # A noise level has its plateau towards zero.
        for direction in directions:
            for distance in range(1, _FARTHEST_STEPS):
                point = origin + direction * distance * axis
                value = density.at(point)
                if value > best.log_density + TIE:
                    best = best._replace(centre=point, log_density=value)
                elif not value > best.log_density - _CLEARLY_WORSE:
                    break
    return best


def _started_at(density: TuningDensity, best: Maximum) -> TuningDensity:
    """Return the same density in coordinates that start at a maximum, and suit its width."""
    values = density.values(best.centre).values()
    widths = density.slopes(best.centre) / np.sqrt(np.diag(best.precision))
    free = [each.started_at(value, width) for each, value, width in zip(density.free, values, widths, strict=True)]
    return TuningDensity(density.passes, density.rows, free)
