"""Goes from many points at once to the local maxima of a density, by a trust-region method (Levenberg-Marquardt).

The value at a trial point costs far less than a gradient. So each step tries several radii under each of two quadratic
models, as in NL2SOL (Dennis, Gay and Welsch 1981). One is the Fisher information, which is safe far from a maximum. The
other adds a secant correction, with which it converges near one.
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
_STEPS_AHEAD = 15  # Only as many points go on as the budget could take so many steps further.
_CONVERGED = 0.01  # A point stops when less log-density than this is left to gain, which is 0.14 stds from the top.
_LONGEST_STEP = 1.0  # This is in stds of the prior. A longer step would jump over modes.
_RADIUS_FACTORS = np.array([3.0, 1.0, 0.25])  # Each step tries these multiples of the length of the last.

# These set the steps of the finite differences.
_DIFFERENCE = 0.03  # A step is so many stds of the posterior along its axis.
_WIDEST_DIFFERENCE = 1e-3  # It is at most so many stds of the prior, which is also the first step.
_TOO_WIDE = 0.3  # If that first step proves to span more stds of the posterior than this, it is repeated.
_COARSER = 10.0  # The steps for a rough density are so many times wider.

# A point stops near a maximum that is known already. Every step tests that, so the list of them is kept short.
_MOST_KNOWN = 16
_NEW_KNOWN = 4  # One step adds at most so many to it.


class Maximum(NamedTuple):
    """A local maximum, with the precision of the Gaussian that approximates the density there.

    If it comes from `local_maxima`, then `start` is the number of the point that led to it.
    """

    centre: np.ndarray
    log_density: float
    precision: np.ndarray
    start: int | None = None

    @property
    def log_mass(self) -> float:
        """Laplace's estimate of the logarithm of the integral around it."""
        return self.log_density - 0.5 * np.linalg.slogdet(self.precision / (2 * np.pi))[1]

    def is_near(self, points: np.ndarray) -> np.ndarray:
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
    """Optimise from each of the ``(d, S)`` `points`, and return where they end, without those at which the model fails.

    A point that runs out of steps or budget is returned where it is. If the budget is short, the highest points go
    first.

    Parameters
    ----------
    steps : int
        The most steps that a point may take.
    longest : float
        The greatest length of a step.
    known : sequence of Maximum
        A point stops once it is within a std of one of these.
    across : (d,) or (S, d) array, optional
        A unit vector, or one for each point. The points then move only at right angles to it, as for a profile.
    tolerance : float
        A point stops when it can gain no more log-density than this.
    merges : bool
        Whether the maxima that some points reach become `known` to the others.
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
            has_ended |= maximum.is_near(ascent.points[:, moving])
        moving = moving[~has_ended]
        gains = ascent.take_best(moving, moves[..., ~has_ended])

        # A point that crawls, and at its pace cannot come near the best, is on a plateau.
        best = max([np.nanmax(values), *(each.log_density for each in known[:_MOST_KNOWN])])
        crawls = (gains > 0) & (gains < 10 * _CONVERGED)
        is_hopeless = values[moving] + steps_left * gains < best - 3 * NEGLIGIBLE
        active = np.append(moving[~(crawls & is_hopeless)], ranked[count:])
    return [ascent.end(place) for place in np.flatnonzero(np.isfinite(values))]


class _Ascent:
    """The state of S optimisations: their ``(d, S)`` `points`, the derivatives `here`, and their trust regions."""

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
        # Where the posterior proves narrow, those first differences were too wide.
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
        return Maximum(self.points[:, place], self.here.values[place], self.here.precisions[place], int(place))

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
        moves, (gain_by_fisher, gain_by_secant) = _trust_steps(gradients, models, radii, least_curvature=tolerance / 10)
        # The secant model may promise too little, so it is believed only if the last step gained as little.
        gains = np.minimum(gain_by_fisher, np.maximum(gain_by_secant, self._last_gains[active]))
        return moves, (gains < tolerance) | (self._lengths[active] < 1e-10)

    def take_best(self, active: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """Try all the `moves`, and take each point's best if it raises the density. Return the gain of each best."""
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
        gradient_drops = old_gradients - self.here.gradients[moved]
        self._corrections[moved] = _secant_update(
            self._corrections[moved], self.here.precisions[moved], steps.T, gradient_drops
        )
        return gains


def _secant_update(
    corrections: np.ndarray, information: np.ndarray, steps: np.ndarray, gradient_drops: np.ndarray
) -> np.ndarray:
    """Return corrections that meet the secant condition ``(information + correction) @ step = gradient_drop``.

    This is the update of Dennis, Gay and Welsch (1981), which first shrinks a correction that has become too large.
    """
    step = steps[:, :, None]
    drop = gradient_drops[:, :, None]
    unexplained = drop - information @ step
    sizing = np.fmin(1.0, np.abs(step.mT @ unexplained / (step.mT @ corrections @ step)))
    corrections = corrections * sizing
    error = unexplained - corrections @ step
    curvature = step.mT @ drop
    direction = drop / curvature
    updates = error @ direction.mT + direction @ error.mT - (step.mT @ error) * direction @ direction.mT
    is_usable = (curvature > 0) & np.isfinite(updates).all(axis=(1, 2), keepdims=True)
    return corrections + np.where(is_usable, updates, 0.0)


def _trust_steps(
    gradients: np.ndarray, models: np.ndarray, radii: np.ndarray, least_curvature: float
) -> tuple[np.ndarray, np.ndarray]:
    """Solve the trust-region subproblem at S points, for ``(R, S)`` `radii` and ``(M, S, d, d)`` quadratic `models`.

    Return the steps as a ``(d, R·M, S)`` array, and the ``(M, S)`` gains that the models promise without any radius.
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
    unbounded_gains = 0.5 * np.sum(along**2 / curvatures, axis=-1)
    return np.moveaxis(steps.reshape(-1, *gradients.shape), -1, 0), unbounded_gains
