"""`PathRuns`: the paths of a model with or without process noise, for decisions and designs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pcefilt.forecasts.increments import Draw
from pcefilt.forecasts.route_runs import LOOSEST
from pcefilt.forecasts.simulated_paths import NoisyRuns
from pcefilt.modelling.additive_noise import Noise
from pcefilt.modelling.rows import Rows
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.solver import Interval
from pcefilt.solvers.stepping.integrators import RK4

MOST_REFINEMENT = 64
"""The steps of a noisy path are made at most so many times shorter than the first ones."""


class PathRuns(NoisyRuns):
    """The runs of a forecast, in which a linear model takes each interval in one exact step."""

    def states(self, starts: np.ndarray, draw: Draw | None) -> np.ndarray:
        """Return the ``(wanted rows, states, points)`` paths in the links' coordinates, from all the variables.

        `draw` gives the process noise, and is None for a model without.
        """
        if draw is not None and self.route.intervals:
            return self.paths(starts, draw)[0]
        return self.solver.solve(*self.solver.departures(starts), self.route.rows).states[self.route.wanted]

    def cross(self, twins: np.ndarray, parameters: np.ndarray, ends: Rows, pairs: int, draw: Draw) -> np.ndarray:
        if not pairs or not has_gaussian_transitions(self.solver.dynamics):
            return super().cross(twins, parameters, ends, pairs, draw)
        states = twins[0]
        moved = self.solver.solve(states, parameters, ends).states[-1]
        # The covariance of the noise is the same for all paths, so one at the origin gives it.
        origin = (np.zeros((len(states), 1)), np.zeros((len(parameters), 1)))
        noise_cov = self.solver.advance(*origin, Interval(*ends.times, *ends.inputs)).noise_cov
        return self.add_common_noise(moved, draw(states, parameters)[0], noise_cov)[None]

    def add_common_noise(self, states: np.ndarray, normals: np.ndarray, cov: np.ndarray) -> np.ndarray:
        """Return the states plus noise that has the same covariance for all paths."""
        return states + Noise.from_cov(cov).root() @ normals


class SampledRuns(PathRuns):
    """Paths whose noise is drawn. Where its size depends on the states, Platen's scheme takes the place of Euler's.

    That has the weak order 2 if each state's noise depends on that state alone, so a probability needs far fewer steps
    (Kloeden and Platen, Numerical Solution of Stochastic Differential Equations, §15.1).
    """

    def add_half_of_noise(
        self, states: np.ndarray, parameters: np.ndarray, interval: Interval, normals: np.ndarray
    ) -> np.ndarray:
        noise = self.solver.dynamics.process_noise
        if not noise.varies or noise.pairs:
            return super().add_half_of_noise(states, parameters, interval, normals)

        def stds_at(points: np.ndarray) -> np.ndarray:
            rates = self.solver.mean_noise_variances(points, parameters, interval)
            return np.sqrt(np.maximum(rates, 0.0) * interval.length / 2)

        stds = stds_at(states)
        above = stds_at(states + stds)
        below = stds_at(states - stds)
        correction = (above + below - 2 * stds) * normals + (above - below) * (normals**2 - 1)
        return states + stds * normals + np.nan_to_num(correction, posinf=0.0, neginf=0.0) / 4


def has_gaussian_transitions(dynamics: Dynamics) -> bool:
    """Return whether the model is a linear flow with process noise, which is then Gaussian over a whole interval."""
    model = dynamics.model
    return bool(model.diffusion) and dynamics.has_linear_drift and not model.is_discrete and not model.has_events


def has_step_error(dynamics: Dynamics) -> bool:
    """Return whether the noisy paths of the model depend on the length of their steps."""
    model = dynamics.model
    return bool(model.diffusion) and not model.is_discrete and not has_gaussian_transitions(dynamics)


def with_study_tolerance(dynamics: Dynamics) -> Dynamics:
    """Return the dynamics with the tolerance of a forecast's runs, unless the user has said how to integrate."""
    if isinstance(dynamics.integrator, RK4) or dynamics.has_stated_tolerance:
        return dynamics
    return replace(dynamics, integrator=replace(dynamics.integrator, tolerance=LOOSEST))
