"""The problem near one plan: a quadratic cost, and a margin at each node that is linear in the step.

A requirement holds with the probability p if the p-quantile of its margin is not positive. Unlike the probability, that
quantile has a gradient however far the plan is from meeting it. The model keeps its kinks, where the nodes change their
order or their worst time, so SciPy's SLSQP meets those without running anything.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.quadrature import normal_cdf, normal_quantile

_KNOTS = np.linspace(-1.0, 1.0, 17)
_KERNEL_CDF = 0.5 + _KNOTS * (0.75 - 0.25 * _KNOTS**2)  # Epanechnikov's
_OPTIONS = {"maxiter": 25, "ftol": 1e-7}


@dataclass(frozen=True, eq=False)
class Quantile:
    """A kernel estimate of the quantile at some `level`, from nodes with these `weights`.

    The kernel reaches a `width` to each side in the normal score of the rank, so a Gaussian variable has no bias.
    """

    weights: np.ndarray
    level: float
    width: float

    @cached_property
    def _weights_at_knots(self) -> np.ndarray:
        return self.weights.sum() * normal_cdf(normal_quantile(np.array(self.level)) + self.width * _KNOTS)

    def shares(self, values: np.ndarray) -> np.ndarray:
        """Return the share of each node in the estimate, along the last axis of `values`."""
        order = np.argsort(values)
        below = np.interp(np.cumsum(self.weights[order], axis=-1), self._weights_at_knots, _KERNEL_CDF)
        shares = np.empty(values.shape)
        np.put_along_axis(shares, order, np.diff(below, prepend=0.0), axis=-1)
        return shares


class Linear(NamedTuple):
    """Some `values`, and their `gradients` along one more axis."""

    values: Any
    gradients: np.ndarray


@dataclass(frozen=True, eq=False)
class LocalRequirement:
    """The ``(parts, nodes)`` shifted `margins` of one requirement, with their ``(parts, nodes, choices)`` gradients."""

    margins: np.ndarray
    gradients: np.ndarray
    estimate: Quantile

    def quantile(self, step: np.ndarray) -> Linear:
        """Return the quantile of the worst part after a `step`."""
        margins = self.margins + (self.gradients.reshape(-1, len(step)) @ step).reshape(self.margins.shape)
        shares = self.estimate.shares(margins.max(axis=0))
        nodes = np.flatnonzero(shares)
        worst = margins[:, nodes].argmax(axis=0)
        return Linear(shares[nodes] @ margins[worst, nodes], shares[nodes] @ self.gradients[worst, nodes])

    @cached_property
    def _parts(self) -> Linear:
        shares = self.estimate.shares(self.margins)
        return Linear(np.vecdot(shares, self.margins), (shares[:, None] @ self.gradients)[:, 0])

    def constraints(self, step: np.ndarray) -> Linear:
        """Return that quantile and those of the parts. Those follow from it, but show where the worst part changes."""
        whole = self.quantile(step)
        values = np.append(whole.values, self._parts.values + self._parts.gradients @ step)
        return Linear(values, np.vstack([whole.gradients, self._parts.gradients]))


@dataclass(frozen=True, eq=False)
class LocalModel:
    """The model at a `point` of the unit cube, where the cost has this `gradient` and about this `hessian`."""

    point: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    requirements: list[LocalRequirement]

    def cost_change(self, step: np.ndarray) -> float:
        return float(step @ (self.gradient + self.hessian @ step / 2))

    def quantiles(self, step: np.ndarray) -> np.ndarray:
        return np.array([each.quantile(step).values for each in self.requirements])

    def safest_step(self, radius: float, floors: np.ndarray) -> np.ndarray:
        """Return the step within `radius` that minimises the sum of the quantiles, each down to its floor."""
        size = len(self.point)
        slacks = np.maximum(self.quantiles(np.zeros(size)), floors)
        if np.all(slacks == floors):
            return np.zeros(size)
        of_slacks = np.append(np.zeros(size), np.ones(len(floors)))
        first = np.append(np.zeros(size), slacks / radius)
        ranges = [(floor / radius, np.inf) for floor in floors]
        return self._solve(lambda both: (both @ of_slacks, of_slacks.copy()), first, radius, ranges)

    def cheapest_step(self, radius: float) -> np.ndarray:
        """Return the step that minimises the cost, among those within `radius` that are as feasible as any."""
        size = len(self.point)
        safest = self.safest_step(radius, np.zeros(len(self.requirements)))
        slacks = np.maximum(self.quantiles(safest), 0.0) / radius
        scale = np.abs(self.gradient).max() * radius or 1.0

        def cost(both: np.ndarray) -> tuple[float, np.ndarray]:
            step = radius * both[:size]
            gradient = radius * (self.gradient + self.hessian @ step)
            return self.cost_change(step) / scale, np.append(gradient, 0 * slacks) / scale

        return self._solve(cost, np.append(safest / radius, slacks), radius, [(0.0, each) for each in slacks])

    def _solve(self, objective: Any, first: np.ndarray, radius: float, ranges: list[tuple[float, float]]) -> np.ndarray:
        """Minimise over the step and a slack for each requirement, both in units of the `radius`."""
        from scipy.optimize import minimize

        size = len(self.point)
        lower = np.maximum(-self.point / radius, -1.0)
        upper = np.minimum((1 - self.point) / radius, 1.0)
        constraints = [_constraint(each, place, radius) for place, each in enumerate(self.requirements)]
        bounds = [*zip(lower, upper, strict=True), *ranges]
        found = minimize(
            objective, first, jac=True, method="SLSQP", bounds=bounds, constraints=constraints, options=_OPTIONS
        )
        return radius * np.clip(found.x[:size], lower, upper)


def _constraint(requirement: LocalRequirement, place: int, radius: float) -> dict[str, Any]:
    """Return SciPy's form of the condition that the quantiles stay below the slack at one `place`."""
    size = requirement.gradients.shape[-1]
    last: dict[bytes, Linear] = {}

    def at(both: np.ndarray) -> Linear:
        key = both.tobytes()
        if key not in last:
            last.clear()
            last[key] = requirement.constraints(radius * both[:size])
        return last[key]

    def jacobian(both: np.ndarray) -> np.ndarray:
        gradients = at(both).gradients
        of_slacks = np.zeros((len(gradients), len(both) - size))
        of_slacks[:, place] = 1.0
        return np.hstack([-gradients, of_slacks])

    return {"type": "ineq", "fun": lambda both: both[size + place] - at(both).values / radius, "jac": jacobian}
