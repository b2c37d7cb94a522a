"""Goes from many points at once to the local maxima of a density, by the method of Levenberg and Marquardt."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pcefilt.numerics.budget import Budget
from pcefilt.numerics.density import LogDensity

NEGLIGIBLE = 10.0
"""A maximum whose log-mass is this far below that of the heaviest is left out."""

_MOST_STEPS = 80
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

    def holds(self, point: np.ndarray) -> bool:
        """Return whether a point lies within one standard deviation of it."""
        return bool((point - self.centre) @ self.precision @ (point - self.centre) < 1)


def runs_per_step(density: LogDensity) -> int:
    """Return the runs that one step from one point takes."""
    return density.runs_per_gradient + len(_RADIUS_FACTORS)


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
    learns_curvature: bool = False,
) -> list[Maximum]:
    """Return where each of the ``(d, S)`` `points` ends, except those at which the model fails.

    A point stops when it can gain no more than the `tolerance`, or if it `merges`, when it meets a maximum that is
    `known` or that another has reached. Given a unit vector, the points move only `across` it. If it
    `learns_curvature`, secants correct Fisher's information, which ends the crawl where the residuals are large.
    """
    ascent = _Ascent(density, points, longest, across)
    known = list(known)
    active = np.flatnonzero(np.isfinite(ascent.here.values))
    for steps_left in range(steps, 0, -1):
        moves, has_converged = ascent.proposed_moves(active, tolerance)
        if merges:
            known += [ascent.end(each) for each in active[has_converged][:_NEW_KNOWN]]
        is_known = [any(each.holds(ascent.points[:, place]) for each in known[:_MOST_KNOWN]) for place in active]
        goes_on = ~has_converged & ~np.array(is_known, dtype=bool)
        active = active[goes_on]
        if not len(active) or budget.remaining < len(active) * runs_per_step(density):
            break
        gains = ascent.take_best(active, moves[..., goes_on], learns_curvature)
        # A point that crawls, and at its pace cannot come near the best, is on a plateau.
        values = ascent.here.values
        crawls = (gains > 0) & (gains < 10 * _CONVERGED)
        is_hopeless = values[active] + steps_left * gains < np.nanmax(values) - 3 * NEGLIGIBLE
        active = active[~(crawls & is_hopeless)]
    return [ascent.end(place) for place in np.flatnonzero(np.isfinite(ascent.here.values))]


class _Ascent:
    """Some `points`, the derivatives `here` at each, and the length of each one's last step."""

    def __init__(self, density: LogDensity, points: np.ndarray, longest: float, across: np.ndarray | None) -> None:
        self._density = density
        self._longest = longest
        self._coarseness = _COARSER if density.is_rough else 1.0
        self._projection = np.eye(density.size) - (0.0 if across is None else np.outer(across, across))
        self._lengths = np.full(points.shape[1], min(longest, _LONGEST_STEP) / _RADIUS_FACTORS[0])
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
        """Return the ``(d, radii, active)`` steps to try, and which of the points have converged."""
        radii = np.minimum(_RADIUS_FACTORS[:, None] * self._lengths[active], self._longest)
        gradients = self.here.gradients[active] @ self._projection
        precisions = self._projection @ (self.here.precisions[active] + self._corrections[active]) @ self._projection
        precisions += np.eye(self._density.size) - self._projection  # Rounding must not move a point along the normal.
        moves, gains = _trust_steps(gradients, precisions, radii, least_curvature=tolerance / 10)
        return moves, (gains < tolerance) | (self._lengths[active] < 1e-10)

    def take_best(self, active: np.ndarray, moves: np.ndarray, learns_curvature: bool) -> np.ndarray:
        """Try all the `moves`, and take each point's best if it is a gain. Return those gains."""
        trials = self._density((self.points[:, None, active] + moves).reshape(self._density.size, -1))
        trials = np.nan_to_num(trials.reshape(len(_RADIUS_FACTORS), -1), nan=-np.inf)
        best = moves[:, trials.argmax(axis=0), np.arange(len(active))]
        gains = trials.max(axis=0) - self.here.values[active]
        has_gained = gains > 0
        shortest = np.linalg.norm(moves[:, -1], axis=0)
        self._lengths[active] = np.where(has_gained, np.linalg.norm(best, axis=0), shortest / 10)
        moved = active[has_gained]
        self.points[:, moved] += best[:, has_gained]
        old_gradients = self.here.gradients[moved]
        self._differentiate(moved)
        if learns_curvature:
            for place, step, old in zip(moved, best[:, has_gained].T, old_gradients, strict=True):
                change = old - self.here.gradients[place]
                self._corrections[place] = _secant(self._corrections[place], self.here.precisions[place], step, change)
        return gains


def _secant(correction: np.ndarray, information: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Update a correction, so that with the information it gives the fall of the gradient along the last step.

    This is the update of Dennis, Gay and Welsch (1981), which first shrinks a correction that has become too large.
    """
    lacking = change - information @ step
    correction = correction * min(1.0, abs(step @ lacking) / (abs(step @ correction @ step) + 1e-300))
    curvature = step @ change
    if not curvature > 0:
        return correction
    error = lacking - correction @ step
    direction = change / curvature
    crossed = np.outer(error, direction)
    return correction + crossed + crossed.T - (error @ step) * np.outer(direction, direction)


def _trust_steps(
    gradients: np.ndarray, precisions: np.ndarray, radii: np.ndarray, least_curvature: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the ``(d, radii, S)`` best steps within each radius by the quadratic model, and a free step's gain."""
    curvatures, axes = np.linalg.eigh(precisions)
    curvatures = np.maximum(curvatures, least_curvature + 1e-15 * curvatures[:, -1:])
    along = np.einsum("sij,si->sj", axes, gradients)
    dampings = np.zeros((*radii.shape, 1))
    for _ in range(8):  # This is Newton's method on the reciprocal of the length (Moré and Sorensen 1983).
        moves = along / (curvatures + dampings)
        lengths = np.linalg.norm(moves, axis=-1, keepdims=True) + 1e-300
        slopes = np.sum((moves / lengths) ** 2 / (curvatures + dampings), axis=-1, keepdims=True) + 1e-300
        dampings += np.maximum(lengths / radii[..., None] - 1, 0.0) / slopes
    steps = np.einsum("sij,rsj->irs", axes, along / (curvatures + dampings))
    return steps, 0.5 * np.sum(along**2 / curvatures, axis=1)
