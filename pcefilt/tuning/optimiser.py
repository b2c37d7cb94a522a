"""Climbs the likelihood by Fisher scoring, and measures its curvature at the top.

With innovations ν and their stds s, the information is about ``Σ (∇ν·∇νᵀ + 2·∇s·∇sᵀ) / s²``. It
needs first differences only and is never indefinite, which serves far from the top. Differences span a fixed share of
a standard error, so neither the units nor a slightly rough likelihood matter.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from pcefilt.tuning.free_values import Tunable
from pcefilt.tuning.likelihood import Fit, Likelihood, Values

NEGLIGIBLE = 1e-3  # a gain in log-likelihood: that of a step of 0.045 standard errors
_MOST_STEPS = 100
_LONGEST_STEP = 1.5
_DIFFERENCE, _LONGEST_DIFFERENCE = 0.2, 0.1  # in standard errors, and in the coordinates
_WIDER = 3.0
_FLAT, _NO_CURVATURE = 1e-6, 1e-9


@dataclass(frozen=True)
class Surface:
    """The likelihood over the coordinates of some `tunables`, with the `others` held."""

    likelihood: Likelihood
    tunables: tuple[Tunable, ...]
    others: Values

    def values(self, point: np.ndarray) -> dict[str, float]:
        return {**self.others, **{each.name: each.value(u) for each, u in zip(self.tunables, point, strict=True)}}

    def point(self, values: Values) -> np.ndarray:
        return np.array([each.coordinate(values[each.name]) for each in self.tunables])

    def __call__(self, point: np.ndarray) -> Fit:
        return self.likelihood(self.values(point))

    def slopes(self, point: np.ndarray, fit: Fit, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the information, by central differences; beside a failing trial, by one-sided ones."""
        gradient, changes = np.zeros(len(point)), np.zeros((len(point), 2 * len(fit.stds)))
        for place, shift in enumerate(np.diag(steps)):
            sides = self(point + shift), self(point - shift)
            if span := steps[place] * sum(not side.failed for side in sides):
                above, below = (fit if side.failed else side for side in sides)
                gradient[place] = (above.log_likelihood - below.log_likelihood) / span
                misses, stds = above.innovations - below.innovations, math.sqrt(2) * (above.stds - below.stds)
                changes[place] = np.concatenate([misses / fit.stds, stds / fit.stds]) / span
        return gradient, changes @ changes.T

    def settled_slopes(self, point: np.ndarray, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
        """`slopes`, with differences that suit the information they find."""
        steps = np.full(len(point), 1e-3)
        for _ in range(2):
            steps = _differences(self.slopes(point, fit, steps)[1])
        return self.slopes(point, fit, steps)

    def straightened(self, values: Values) -> Surface:
        """With each unbounded constant's coordinate nearly linear over its standard error, even about zero."""
        point = self.point(values)
        if not any(each.link.is_identity for each in self.tunables):
            return self
        information = np.diag(self.settled_slopes(point, self(point))[1])
        tunables = [
            replace(each, scale=abs(values[each.name]) + 30 * each.slope(u) / math.sqrt(amount)) if amount else each
            for each, u, amount in zip(self.tunables, point, information, strict=True)
        ]
        return replace(self, tunables=tuple(tunables))


def _differences(information: np.ndarray) -> np.ndarray:
    return np.clip(_DIFFERENCE / np.sqrt(np.diag(information) + 1e-300), 1e-9, _LONGEST_DIFFERENCE)


def _normalised(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The information with ones on its diagonal, and what it was divided by on either side."""
    sizes = np.sqrt(np.diag(information))
    sizes = np.where(sizes > 0, sizes, 1.0)
    return information / np.outer(sizes, sizes), sizes


def climb(surface: Surface, values: Values) -> tuple[dict[str, float], bool]:
    """The values at the top above `values`, and whether it was reached."""
    point = surface.point(values)
    fit, steps = surface(point), np.full(len(point), 1e-3)
    for count in range(_MOST_STEPS if len(point) else 0):
        gradient, information = surface.slopes(point, fit, steps)
        steps, before = _differences(information), fit.log_likelihood
        point, fit = _along(surface, point, fit, _scoring_step(gradient, information))
        if count and fit.log_likelihood < before + NEGLIGIBLE:
            point, fit = _off_plateau(surface, point, fit, information)
            if fit.log_likelihood < before + 2 * NEGLIGIBLE:
                return surface.values(point), True
    return surface.values(point), not len(point)


def _scoring_step(gradient: np.ndarray, information: np.ndarray) -> np.ndarray:
    """The top of the quadratic model within a box, so that one loose value does not hold back the others."""
    from scipy.optimize import lsq_linear

    normalised, sizes = _normalised(information)
    lower = np.linalg.cholesky(normalised + 1e-8 * np.eye(len(sizes)))
    box = (-_LONGEST_STEP * sizes, _LONGEST_STEP * sizes)
    return lsq_linear(lower.T, np.linalg.solve(lower, gradient / sizes), box, method="bvls").x / sizes


def _along(surface: Surface, point: np.ndarray, fit: Fit, step: np.ndarray) -> tuple[np.ndarray, Fit]:
    """Shorten `step` until it gains, or stretch it while it does."""
    best, length = (point, fit), 1.0
    for _ in range(10):
        if (trial := surface(point + length * step)).log_likelihood > fit.log_likelihood:
            best = point + length * step, trial
            break
        length /= 3
    else:
        return best
    for factor in (2.0, 0.5):
        stretch = length * factor
        while 1e-3 * length < stretch and np.abs(stretch * step).max() <= _LONGEST_STEP:
            if (trial := surface(point + stretch * step)).log_likelihood <= best[1].log_likelihood:
                break
            best, stretch = (point + stretch * step, trial), stretch * factor
        if stretch != length * factor:
            break
    return best


def _off_plateau(surface: Surface, point: np.ndarray, fit: Fit, information: np.ndarray) -> tuple[np.ndarray, Fit]:
    """A value close to its bound has no slope left to follow, so try each loose one several decades away."""
    for place in np.flatnonzero(np.diag(information) < 1):
        origin, axis = point, np.eye(len(point))[place]
        for direction in (1,) if surface.tunables[place].is_level else (1, -1):
            for distance in range(2, 40, 2):
                moved = origin + direction * distance * axis
                if (trial := surface(moved)).log_likelihood > fit.log_likelihood + NEGLIGIBLE:
                    point, fit = moved, trial
                elif trial.log_likelihood < fit.log_likelihood - 10:
                    break
    return point, fit


def summit(surface: Surface, values: Values) -> tuple[dict[str, float], np.ndarray, np.ndarray]:
    """Finish with Newton's method on the observed curvature.

    Returns the values, the covariance of the coordinates, and which of those take part in a direction along which
    the likelihood is flat or not at a peak. The covariance leaves such directions out.
    """
    point = surface.point(values)
    fit = surface(point)
    normalised, sizes = _normalised(surface.settled_slopes(point, fit)[1])
    amounts, directions = np.linalg.eigh(normalised)
    flat = amounts < _FLAT
    unknown = (np.abs(directions[:, flat]) > 0.05).any(axis=1)
    axes = _DIFFERENCE * directions[:, ~flat] / np.sqrt(amounts[~flat]) / sizes[:, None]
    axes *= np.minimum(1.0, _LONGEST_DIFFERENCE / np.abs(axes).max(axis=0, initial=0.0))
    point, fit, curvature = _newton(surface, point, fit, axes)
    # A small step in a nonlinear model's likelihood spoils a second difference far more than a first.
    if np.diag(wide := _observed(surface, point, fit, _WIDER * axes)[1]).all():
        curvature = wide / _WIDER**2
    amounts, directions = np.linalg.eigh(curvature)
    peaked = amounts > _NO_CURVATURE
    root, loose = (
        axes @ directions[:, peaked] / np.sqrt(amounts[peaked]),
        sizes[:, None] * axes @ directions[:, ~peaked],
    )
    unknown |= (np.abs(loose) > 0.05 * np.linalg.norm(loose, axis=0)).any(axis=1)
    return surface.values(point), root @ root.T, unknown


def _newton(surface: Surface, point: np.ndarray, fit: Fit, axes: np.ndarray) -> tuple[np.ndarray, Fit, np.ndarray]:
    """The top in the span of `axes`, its fit, and the curvature along them."""
    for _ in range(4):
        gradient, curvature = _observed(surface, point, fit, axes)
        amounts, directions = np.linalg.eigh(curvature)
        root = directions[:, amounts > _NO_CURVATURE] / np.sqrt(amounts[amounts > _NO_CURVATURE])
        step = axes @ root @ (scores := gradient @ root)
        if np.linalg.norm(scores) < 0.005 or np.abs(step).max() > _LONGEST_STEP:
            break
        if (trial := surface(point + step)).log_likelihood <= fit.log_likelihood:
            break
        point, fit = point + step, trial
    return point, fit, curvature


def _observed(surface: Surface, point: np.ndarray, fit: Fit, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and minus the Hessian along the columns of `axes`. The latter is zero where a trial fails."""

    def drops(shift: np.ndarray) -> list[float]:
        return [fit.log_likelihood - surface(point + sign * shift).log_likelihood for sign in (1, -1)]

    ahead, behind = np.reshape([drops(axis) for axis in axes.T], (-1, 2)).T
    curvature = np.diag(ahead + behind)
    with np.errstate(invalid="ignore"):
        for i, j in itertools.combinations(range(len(curvature)), 2):
            both = sum(drops(axes[:, i] + axes[:, j]))
            curvature[i, j] = curvature[j, i] = (both - curvature[i, i] - curvature[j, j]) / 2
        usable = np.isfinite(curvature).all(axis=0)
        return np.where(usable, (behind - ahead) / 2, 0.0), np.where(np.outer(usable, usable), curvature, 0.0)
