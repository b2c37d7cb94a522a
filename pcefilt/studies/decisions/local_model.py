"""The problem near one plan: a quadratic cost, and a margin at each node that is linear in the step.

A requirement holds with the probability p if the p-quantile of its margin is not positive. Unlike the probability, that
quantile has a gradient however far the plan is from meeting it. The model keeps its kinks, where the nodes change their
order or their worst time, so SciPy's SLSQP meets those without running anything.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.quadrature import normal_cdf, normal_quantile

WIDEST_KERNEL = 0.35
"""The largest `Quantile.width`."""

_KNOTS = np.linspace(-1.0, 1.0, 17)
_KERNEL_CDF = 0.5 + _KNOTS * (0.75 - 0.25 * _KNOTS**2)  # Epanechnikov's
_MOST_ITERATIONS = 25
_FINEST_TOLERANCE = 1e-8  # It is relative to the change of the cost that the trust region allows.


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
        """Return the share of each node in the estimate, from the value at each."""
        order = values.argsort()
        below = np.interp(self.weights[order].cumsum(), self._weights_at_knots, _KERNEL_CDF)
        shares = np.empty(len(values))
        shares[order[0]] = below[0]
        shares[order[1:]] = below[1:] - below[:-1]
        return shares


class Linear(NamedTuple):
    """Some `values`, and their `gradients` along one more axis."""

    values: Any
    gradients: np.ndarray


@dataclass(frozen=True, eq=False)
class LocalRequirement:
    """One requirement near a plan.

    Attributes
    ----------
    margins : (parts, nodes) array
    gradients : (parts, nodes, choices) array
    estimate : Quantile
    resolution : float
        The least change of the quantile that matters.
    """

    margins: np.ndarray
    gradients: np.ndarray
    estimate: Quantile
    resolution: float

    def quantile(self, step: np.ndarray) -> Linear:
        """Return the quantile of the worst part after a `step`."""
        margins = self.margins + (self.gradients.reshape(-1, len(step)) @ step).reshape(self.margins.shape)
        shares = self.estimate.shares(margins.max(axis=0))
        nodes = shares.nonzero()[0]
        worst = margins[:, nodes].argmax(axis=0)
        return Linear(shares[nodes] @ margins[worst, nodes], shares[nodes] @ self.gradients[worst, nodes])

    @cached_property
    def gradient(self) -> np.ndarray:
        """The gradient of that quantile before any step."""
        return self.quantile(np.zeros(self.gradients.shape[-1])).gradients

    @cached_property
    def _parts(self) -> Linear:
        """The quantile of each part alone, before any step."""
        shares = np.array([self.estimate.shares(part) for part in self.margins])
        return Linear(np.vecdot(shares, self.margins), (shares[:, None] @ self.gradients)[:, 0])

    def constraints(self, step: np.ndarray) -> Linear:
        """Return that quantile, and then each part's own. Those are redundant, but show SLSQP the kinks ahead."""
        whole = self.quantile(step)
        values = np.append(whole.values, self._parts.values + self._parts.gradients @ step)
        return Linear(values, np.vstack([whole.gradients, self._parts.gradients]))


Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""A function of the step and the slacks, which returns its value and its gradient."""


@dataclass(frozen=True, eq=False)
class LocalModel:
    """The model for steps between `lower` and `upper`, where the cost has this `gradient` and about this `hessian`.

    A step may leave a requirement's quantile above zero by a *slack*, which is solved for beside it.
    """

    lower: np.ndarray
    upper: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    requirements: list[LocalRequirement]

    def cost_change(self, step: np.ndarray) -> float:
        """Return the change of the cost by a step."""
        return float(step @ (self.gradient + self.hessian @ step / 2))

    def quantiles(self, step: np.ndarray) -> np.ndarray:
        """Return the quantile of each requirement after a step."""
        return np.array([each.quantile(step).values for each in self.requirements])

    def safest_step(self, radius: float, floors: np.ndarray) -> np.ndarray:
        """Return the step within `radius` that minimises the sum of the quantiles, each down to its floor."""
        size = len(self.gradient)
        resolutions = np.array([each.resolution for each in self.requirements])
        slacks = np.maximum(self.quantiles(np.zeros(size)), floors)
        if np.all(slacks == floors):
            return np.zeros(size)
        of_slacks = np.append(np.zeros(size), np.ones(len(floors)))
        first = np.append(np.zeros(size), slacks / radius)
        ranges = [(floor / radius, np.inf) for floor in floors]
        tolerance = resolutions.min() / radius / 10

        def total_slack(variables: np.ndarray) -> tuple[float, np.ndarray]:
            return float(variables @ of_slacks), of_slacks.copy()

        return self._solve(total_slack, first, radius, ranges, tolerance)

    def cheapest_step(self, radius: float, least_gain: float) -> np.ndarray:
        """Return the step that minimises the cost to within `least_gain`, among the most feasible within `radius`."""
        size = len(self.gradient)
        safest = self.safest_step(radius, np.zeros(len(self.requirements)))
        slacks = np.maximum(self.quantiles(safest), 0.0) / radius
        scale = np.abs(self.gradient).max() * radius or 1.0

        def cost(variables: np.ndarray) -> tuple[float, np.ndarray]:
            step = radius * variables[:size]
            gradient = radius * (self.gradient + self.hessian @ step)
            return self.cost_change(step) / scale, np.append(gradient, np.zeros(len(slacks))) / scale

        first = np.append(safest / radius, slacks)
        ranges = [(0.0, slack) for slack in slacks]
        return self._solve(cost, first, radius, ranges, max(least_gain / scale, _FINEST_TOLERANCE))

    def _solve(
        self, objective: Objective, first: np.ndarray, radius: float, ranges: list[Any], tolerance: float
    ) -> np.ndarray:
        """Minimise over the step and the slacks within their `ranges`, both in units of the `radius`."""
        from scipy.optimize import minimize

        lower = np.maximum(self.lower / radius, -1.0)
        upper = np.minimum(self.upper / radius, 1.0)
        found = minimize(
            objective,
            first,
            jac=True,
            method="SLSQP",
            bounds=[*zip(lower, upper, strict=True), *ranges],
            constraints=[_constraint(each, place, radius, tolerance) for place, each in enumerate(self.requirements)],
            options={"maxiter": _MOST_ITERATIONS, "ftol": tolerance},
        )
        return radius * np.clip(found.x[: len(lower)], lower, upper)


def _constraint(requirement: LocalRequirement, place: int, radius: float, tolerance: float) -> dict[str, Any]:
    """Return SciPy's form of the condition that a requirement's quantiles stay below the slack at one `place`."""
    size = requirement.gradients.shape[-1]
    # SLSQP has one tolerance for all, so this factor makes it mean a fraction of the requirement's resolution.
    factor = tolerance * radius / (requirement.resolution / 4)

    @lru_cache(maxsize=1)
    def at(step: bytes) -> Linear:
        return requirement.constraints(radius * np.frombuffer(step))

    def values(variables: np.ndarray) -> np.ndarray:
        return factor * (variables[size + place] - at(variables[:size].tobytes()).values / radius)

    def jacobian(variables: np.ndarray) -> np.ndarray:
        gradients = at(variables[:size].tobytes()).gradients
        whole = np.zeros((len(gradients), len(variables)))
        whole[:, :size] = -gradients
        whole[:, size + place] = 1.0
        return factor * whole

    return {"type": "ineq", "fun": values, "jac": jacobian}
