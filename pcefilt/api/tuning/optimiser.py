"""Maximises the likelihood with SciPy's trust-region method, and measures its curvature at the maximum.

Far from the maximum, the Hessian is Fisher's information. With innovations ν and their stds s, that is about
``Σ (∇ν·∇νᵀ + 2·∇s·∇sᵀ) / s²``, which needs first differences only and is never indefinite. Differences span a fixed
part of a standard error, so neither the units nor a slightly rough likelihood matter.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.optimize import minimize

from pcefilt.api.tuning.free_values import FreeValue
from pcefilt.api.tuning.likelihood import FilterPass, Likelihood, Values

NEGLIGIBLE = 1e-3  # a gain in log-likelihood: that of a step of 0.045 standard errors
_MOST_STEPS = 150
_MOST_REFUSED_STEPS = 8  # in a row, each a quarter as long as the last
_LONGEST_STEP = 1.5
_DIFFERENCE, _LONGEST_DIFFERENCE = 0.2, 0.1  # in standard errors, and in the coordinates
_WIDER = 3.0
_FLAT, _NO_CURVATURE = 1e-6, 1e-9

Slopes = tuple[np.ndarray, np.ndarray]
"""The gradient of the log-likelihood, and minus its Hessian or what stands for that."""


@dataclass(frozen=True)
class Objective:
    """The likelihood over the coordinates of the `free` values, with the `others` held."""

    likelihood: Likelihood
    free: tuple[FreeValue, ...]
    others: Values

    def values(self, point: np.ndarray) -> dict[str, float]:
        return {**self.others, **{each.name: each.value(u) for each, u in zip(self.free, point, strict=True)}}

    def point(self, values: Values) -> np.ndarray:
        return np.array([each.coordinate(values[each.name]) for each in self.free])

    def __call__(self, point: np.ndarray) -> FilterPass:
        return self.likelihood(self.values(point))

    def fisher_slopes(self, point: np.ndarray, fit: FilterPass, steps: np.ndarray) -> Slopes:
        """By central differences; beside a failing trial, by one-sided ones."""
        gradient, changes = np.zeros(len(point)), np.zeros((len(point), 2 * len(fit.stds)))
        for place, shift in enumerate(np.diag(steps)):
            sides = self(point + shift), self(point - shift)
            if span := steps[place] * sum(not side.failed for side in sides):
                above, below = (fit if side.failed else side for side in sides)
                gradient[place] = (above.log_likelihood - below.log_likelihood) / span
                misses, stds = above.innovations - below.innovations, math.sqrt(2) * (above.stds - below.stds)
                changes[place] = np.concatenate([misses / fit.stds, stds / fit.stds]) / span
        return gradient, changes @ changes.T

    def observed_slopes(self, point: np.ndarray, fit: FilterPass, axes: np.ndarray) -> Slopes:
        """By second differences along the columns of `axes`. They are zero where a trial fails."""

        def drops(shift: np.ndarray) -> list[float]:
            return [fit.log_likelihood - self(point + sign * shift).log_likelihood for sign in (1, -1)]

        ahead, behind = np.reshape([drops(axis) for axis in axes.T], (-1, 2)).T
        curvature = np.diag(ahead + behind)
        with np.errstate(invalid="ignore"):
            for i, j in itertools.combinations(range(len(curvature)), 2):
                both = sum(drops(axes[:, i] + axes[:, j]))
                curvature[i, j] = curvature[j, i] = (both - curvature[i, i] - curvature[j, j]) / 2
            usable = np.isfinite(curvature).all(axis=0)
            return np.where(usable, (behind - ahead) / 2, 0.0), np.where(np.outer(usable, usable), curvature, 0.0)

    def information(self, point: np.ndarray) -> np.ndarray:
        """Fisher's, by differences that suit what they find."""
        fit, steps = self(point), np.full(len(point), 1e-3)
        for _ in range(3):
            steps = _differences(information := self.fisher_slopes(point, fit, steps)[1])
        return information

    def rescaled(self, values: Values) -> Objective:
        """With each unbounded constant's coordinate nearly linear over its standard error, even about zero."""
        point = self.point(values)
        if not any(each.link.is_identity for each in self.free):
            return self
        free = [
            replace(each, scale=abs(values[each.name]) + 30 * each.slope(u) / math.sqrt(amount)) if amount else each
            for each, u, amount in zip(self.free, point, np.diag(self.information(point)), strict=True)
        ]
        return replace(self, free=tuple(free))


def _differences(information: np.ndarray) -> np.ndarray:
    return np.clip(_DIFFERENCE / np.sqrt(np.diag(information) + 1e-300), 1e-9, _LONGEST_DIFFERENCE)


def _trust_region(
    fit_at: Callable[[np.ndarray], FilterPass],
    slopes_at: Callable[[np.ndarray, FilterPass], Slopes],
    start: np.ndarray,
    radius: float,
) -> tuple[np.ndarray, FilterPass, np.ndarray, bool]:
    """Where the gains became negligible, the fit and the curvature there, and whether they did."""
    best, refused = (start, fit_at(start)), 0
    slopes, gain = slopes_at(*best), math.inf

    @cache
    def model(*point: float) -> tuple[float, np.ndarray, np.ndarray]:
        """The cost with its derivatives. These are dear, so a step that gains next to nothing keeps the last."""
        nonlocal best, refused, slopes, gain
        fit = best[1] if point == tuple(start) else fit_at(np.array(point))
        refused += 1
        if (rise := fit.log_likelihood - best[1].log_likelihood) > 0:
            best, refused, gain = (np.array(point), fit), 0, rise
            slopes = slopes_at(*best) if gain > NEGLIGIBLE else slopes
        return -fit.log_likelihood, -slopes[0], slopes[1] + np.diag(1e-8 * np.abs(np.diag(slopes[1])) + 1e-12)

    def stop_if_level(_: np.ndarray) -> None:
        if gain <= NEGLIGIBLE or refused >= _MOST_REFUSED_STEPS:
            raise StopIteration

    limits = {"initial_trust_radius": 0.99 * radius, "max_trust_radius": radius, "maxiter": _MOST_STEPS}
    outcome = minimize(
        lambda point: model(*point)[:2],
        start,
        method="trust-exact",
        jac=True,
        hess=lambda point: model(*point)[2],
        callback=stop_if_level,
        options=limits | {"eta": 0.0, "gtol": 1e-9},
    )
    return *best, slopes[1], outcome.nit < _MOST_STEPS


def maximise(objective: Objective, values: Values) -> tuple[dict[str, float], bool]:
    """The values at the maximum above `values`, and whether it was reached."""
    point, steps = objective.point(values), np.full(len(objective.free), 1e-3)

    def slopes_at(point: np.ndarray, fit: FilterPass) -> Slopes:
        slopes = objective.fisher_slopes(point, fit, steps)
        steps[:] = _differences(slopes[1])
        return slopes

    for _ in range(_MOST_STEPS):
        top, fit, information, reached = _trust_region(objective, slopes_at, point, _LONGEST_STEP)
        point = _off_plateau(objective, top, fit, information)
        if point is top or not reached:
            return objective.values(point), reached
    return objective.values(point), False


def _off_plateau(objective: Objective, point: np.ndarray, fit: FilterPass, information: np.ndarray) -> np.ndarray:
    """A value close to its bound has no slope left to follow, so try each loose one several decades away."""
    for place in np.flatnonzero(np.diag(information) < 1):
        origin, axis = point, np.eye(len(point))[place]
        for direction in (1,) if objective.free[place].is_level else (1, -1):
            for distance in range(2, 40, 2):
                moved = origin + direction * distance * axis
                if (trial := objective(moved)).log_likelihood > fit.log_likelihood + NEGLIGIBLE:
                    point, fit = moved, trial
                elif trial.log_likelihood < fit.log_likelihood - 10:
                    break
    return point


def refine_maximum(objective: Objective, values: Values) -> tuple[dict[str, float], np.ndarray, np.ndarray]:
    """Finish with Newton's method on the observed curvature.

    Returns the values, the covariance of the coordinates, and which of those take part in a direction along which
    the likelihood is flat or not at a peak. The covariance leaves such directions out.
    """
    start = objective.point(values)
    information = objective.information(start)
    sizes = np.where(np.diag(information) > 0, np.sqrt(np.diag(information)), 1.0)
    amounts, directions = np.linalg.eigh(information / np.outer(sizes, sizes))
    flat = amounts < _FLAT
    unknown = (np.abs(directions[:, flat]) > 0.05).any(axis=1)
    if flat.all():
        return dict(values), np.zeros_like(information), unknown
    axes = _DIFFERENCE * directions[:, ~flat] / np.sqrt(amounts[~flat]) / sizes[:, None]
    axes *= np.minimum(1.0, _LONGEST_DIFFERENCE / np.abs(axes).max(axis=0))
    shift, fit, curvature, _ = _trust_region(
        lambda shift: objective(start + axes @ shift),
        lambda shift, fit: objective.observed_slopes(start + axes @ shift, fit, axes),
        np.zeros(axes.shape[1]),
        _LONGEST_STEP / _LONGEST_DIFFERENCE,
    )
    point = start + axes @ shift
    # A small step in a nonlinear model's likelihood spoils a second difference far more than a first.
    if np.diag(wide := objective.observed_slopes(point, fit, _WIDER * axes)[1]).all():
        curvature = wide / _WIDER**2
    amounts, directions = np.linalg.eigh(curvature)
    peaked = amounts > _NO_CURVATURE
    root = axes @ directions[:, peaked] / np.sqrt(amounts[peaked])
    loose = sizes[:, None] * axes @ directions[:, ~peaked]
    unknown |= (np.abs(loose) > 0.05 * np.linalg.norm(loose, axis=0)).any(axis=1)
    return objective.values(point), root @ root.T, unknown
