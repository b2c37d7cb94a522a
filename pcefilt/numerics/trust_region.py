"""Goes from many points at once to the local maxima of a density, by the method of Levenberg and Marquardt.

A trial costs far less than a gradient. So each step tries several lengths under two quadratic models, as in NL2SOL:
Fisher's information, which is safe far from a maximum, and its correction by secants, which converges near one.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pcefilt.numerics.budget import Budget
from pcefilt.numerics.density import LogDensity

NEGLIGIBLE = 10.0
"""A maximum whose log-mass is this far below that of the heaviest is left out."""

_MOST_STEPS = 150
_STEPS_AHEAD = 15  # Only as many points go on as the budget could take this far.
_CONVERGED = 0.01  # The gain in log-density that is left.
_LONGEST_STEP = 1.0  # in stds of the prior. A longer one would jump over modes.
_RADIUS_FACTORS = np.array([3.0, 1.0, 0.25])  # Each step tries these multiples of the length of the last.
_WIDEST_DIFFERENCE = 1e-3  # in stds of the prior
_DIFFERENCE = 0.03  # in stds of the posterior along that axis
_TOO_WIDE = 0.3  # First differences that span more of those stds are repeated.
_COARSER = 10.0  # The differences of a rough density are so many times wider.
_NEW_KNOWN = 4  # maxima that one step may add to those at which other points stop
_MOST_KNOWN = 16


class Maximum(NamedTuple):
    """A local maximum, with the precision of the Gaussian that approximates the density there."""

    centre: np.ndarray
    log_density: float
    precision: np.ndarray

    @property
    def log_mass(self) -> float:
        """Laplace's estimate of the logarithm of the integral around it."""
        return self.log_density - 0.5 * np.linalg.slogdet(self.precision / (2 * np.pi))[1]

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Return whether a point, or each of ``(d, S)`` points, lies within one standard deviation of it."""
        gaps = points.T - self.centre
        return np.sum(gaps @ self.precision * gaps, axis=-1) < 1


def runs_per_step(density: LogDensity) -> int:
    """Return the runs that one step from one point takes."""
    return density.runs_per_gradient + 2 * len(_RADIUS_FACTORS)


@np.errstate(all="ignore")
def local_maxima(
    density: LogDensity,
    points: np.ndarray,
    budget: Budget,
    *,
    steps: int = _MOST_STEPS,
    longest: float = _LONGEST_STEP,
    known: Sequence[Maximum] = (),
    across: np.ndarray | None = None,
    tolerance: float = _CONVERGED,
    merges: bool = True,
) -> list[Maximum]:
    """Return where each of the ``(d, S)`` `points` ends, except those at which the model fails.

    A point stops when it can gain no more than the `tolerance`, or if it `merges`, when it meets a maximum that is
    `known` or that another has reached. Given a unit vector, or ``(S, d)`` of them, the points move only `across`
    it. When the budget runs short, the highest points go first.
    """
    ascent = _Ascent(density, points, longest, across)
    values = ascent.here.values
    known = list(known)
    active = np.flatnonzero(np.isfinite(values))
    for steps_left in range(steps, 0, -1):
        affordable = budget.remaining // runs_per_step(density)
        if not len(active) or not affordable:
            break
        count = max(affordable // min(steps_left, _STEPS_AHEAD), 1)
        ranked = active[np.argsort(-values[active], kind="stable")]
        moving = np.sort(ranked[:count])

        moves, has_ended = ascent.proposed_moves(moving, tolerance)
        if merges:
            known += [ascent.end(each) for each in moving[has_ended][:_NEW_KNOWN]]
        for maximum in known[:_MOST_KNOWN]:
            has_ended |= maximum.holds(ascent.points[:, moving])
        moving = moving[~has_ended]
        gains = ascent.take_best(moving, moves[..., ~has_ended])

        # A point that crawls, and at its pace cannot come near the best, is on a plateau.
        best = max([np.nanmax(values), *(each.log_density for each in known[:_MOST_KNOWN])])
        crawls = (gains > 0) & (gains < 10 * _CONVERGED)
        is_hopeless = values[moving] + steps_left * gains < best - 3 * NEGLIGIBLE
        active = np.append(moving[~(crawls & is_hopeless)], ranked[count:])
    return [ascent.end(place) for place in np.flatnonzero(np.isfinite(values))]


class _Ascent:
    """Some `points`, the derivatives `here` at each, and the length of each one's last step."""

    def __init__(self, density: LogDensity, points: np.ndarray, longest: float, across: np.ndarray | None) -> None:
        self._density = density
        self._longest = longest
        self._coarseness = _COARSER if density.is_rough else 1.0
        self._normals = np.broadcast_to(0.0 if across is None else across, points.T.shape)
        self._lengths = np.full(points.shape[1], min(longest, _LONGEST_STEP) / _RADIUS_FACTORS[0])
        self._last_gains = np.full(points.shape[1], np.inf)
        self._corrections = np.zeros((points.shape[1], density.size, density.size))
        self.points = points.copy()
        self.here = density.derivatives(self.points, np.full(points.shape, self._coarseness * _WIDEST_DIFFERENCE))
        is_narrow = np.diagonal(self.here.precisions, 0, 1, 2).max(axis=1) * _WIDEST_DIFFERENCE**2 > _TOO_WIDE**2
        self._differentiate(np.flatnonzero(is_narrow & np.isfinite(self.here.values)))

    def _differentiate(self, places: np.ndarray) -> None:
        """Renew the derivatives of some points, by differences that suit their last precision."""
        if not len(places):
            return
        widths = np.diagonal(self.here.precisions[places], 0, 1, 2).T ** -0.5
        differences = self._coarseness * np.clip(_DIFFERENCE * widths, 1e-9, _WIDEST_DIFFERENCE)
        for old, new in zip(self.here, self._density.derivatives(self.points[:, places], differences), strict=True):
            old[places] = new

    def end(self, place: np.intp) -> Maximum:
        return Maximum(self.points[:, place], self.here.values[place], self.here.precisions[place])

    def proposed_moves(self, active: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the ``(d, trials, active)`` steps to try, and which of the points have converged."""
        radii = np.minimum(_RADIUS_FACTORS[:, None] * self._lengths[active], self._longest)
        along_normals = self._normals[active, :, None] * self._normals[active, None]
        projections = np.eye(self._density.size) - along_normals
        gradients = (self.here.gradients[active, None] @ projections)[:, 0]
        information = self.here.precisions[active]
        models = np.array([information, information + self._corrections[active]])
        if self._normals.any():
            models = projections @ models @ projections + along_normals  # Rounding must not move a point along those.
        moves, (fishers_gain, secants_gain) = _trust_steps(gradients, models, radii, least_curvature=tolerance / 10)
        # The secants alone may promise too little, so the last step has to agree with them.
        gains = np.minimum(fishers_gain, np.maximum(secants_gain, self._last_gains[active]))
        return moves, (gains < tolerance) | (self._lengths[active] < 1e-10)

    def take_best(self, active: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """Try all the `moves`, and take each point's best if it is a gain. Return those gains."""
        if not len(active):
            return np.zeros(0)
        trials = self._density((self.points[:, None, active] + moves).reshape(self._density.size, -1))
        trials = np.where(np.isnan(trials), -np.inf, trials).reshape(-1, len(active))
        best = moves[:, trials.argmax(axis=0), np.arange(len(active))]
        gains = trials.max(axis=0) - self.here.values[active]
        has_gained = gains > 0
        shortest = np.linalg.norm(moves, axis=0).min(axis=0)
        self._lengths[active] = np.where(has_gained, np.linalg.norm(best, axis=0), shortest / 10)

        moved = active[has_gained]
        steps = best[:, has_gained]
        old_gradients = self.here.gradients[moved]
        self._last_gains[moved] = gains[has_gained]
        self.points[:, moved] += steps
        self._differentiate(moved)
        falls = old_gradients - self.here.gradients[moved]
        self._corrections[moved] = _secants(self._corrections[moved], self.here.precisions[moved], steps.T, falls)
        return gains


def _secants(corrections: np.ndarray, information: np.ndarray, steps: np.ndarray, falls: np.ndarray) -> np.ndarray:
    """Update each correction, so that with the information it gives the fall of the gradient along the last step.

    This is the update of Dennis, Gay and Welsch (1981), which first shrinks a correction that has become too large.
    """
    step = steps[:, :, None]
    fall = falls[:, :, None]
    lacking = fall - information @ step
    corrections = corrections * np.fmin(1.0, np.abs(step.mT @ lacking / (step.mT @ corrections @ step)))
    error = lacking - corrections @ step
    curvature = step.mT @ fall
    direction = fall / curvature
    updates = error @ direction.mT + direction @ error.mT - (step.mT @ error) * direction @ direction.mT
    is_usable = (curvature > 0) & np.isfinite(updates).all(axis=(1, 2), keepdims=True)
    return corrections + np.where(is_usable, updates, 0.0)


def _trust_steps(
    gradients: np.ndarray, models: np.ndarray, radii: np.ndarray, least_curvature: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the best steps within the ``(R, S)`` radii by each of ``(M, S, d, d)`` precisions, as ``(d, R·M, S)``.

    Also return the ``(M, S)`` gains of free steps.
    """
    curvatures, axes = np.linalg.eigh(models)
    curvatures = np.maximum(curvatures, least_curvature + 1e-15 * np.abs(curvatures[..., -1:]))
    along = (gradients[:, None] @ axes)[:, :, 0]
    dampings = np.zeros((len(radii), *along.shape[:2], 1))
    for _ in range(8):  # This is Newton's method on the reciprocal of the length (Moré and Sorensen 1983).
        damped = curvatures + dampings
        squares = np.square(along / damped)
        squared_lengths = squares.sum(axis=-1, keepdims=True) + 1e-300
        slopes = (squares / damped).sum(axis=-1, keepdims=True) / squared_lengths + 1e-300
        dampings += np.maximum(np.sqrt(squared_lengths) / radii[:, None, :, None] - 1, 0.0) / slopes
    steps = axes @ (along / (curvatures + dampings))[..., None]
    return np.moveaxis(steps.reshape(-1, *gradients.shape), -1, 0), 0.5 * np.sum(along**2 / curvatures, axis=-1)
