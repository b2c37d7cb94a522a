"""Laplace's approximation of the posterior of several experiments. It is exact for a linear problem."""

from __future__ import annotations

import numpy as np

from pcefilt.numerics.maximise import laplace_mixture
from pcefilt.numerics.mixture import Mixture
from pcefilt.numerics.trust_region import Maximum
from pcefilt.posteriors.cloud import Cloud
from pcefilt.posteriors.several.joint_density import JointDensity
from pcefilt.posteriors.tables import whitened
from pcefilt.runtime.errors import DivergenceError

LAPLACE_METHOD = "Laplace's approximation"

CENTRED = 1e-6
"""The search for a Gaussian's centre goes on until only this gain is left. Another stops up to 0.14 stds short."""


def maximum_of_quadratic(joint: JointDensity) -> Maximum:
    """Return the maximum of a log-density that is quadratic, from its second differences.

    The steps first span the prior. They are taken again across the posterior, to remove the rounding errors.
    """
    centre = np.zeros(joint.size)
    widths = np.ones(joint.size)
    for _ in range(2):
        gradient = -centre
        precision = np.eye(joint.size)
        for experiment in joint.experiments:
            places = joint.coordinates_of(experiment)
            size = len(places)
            steps = widths[places]
            shifts = steps[:, None] * np.eye(size, size + 1, 1)
            points = centre[places, None, None] + shifts[:, None] + shifts[..., None]
            values = joint.experiment_fit(experiment, points.reshape(size, -1)).log_likelihood.reshape(size + 1, -1)
            differences = values[:, 1:] - values[:, :1]
            curvature = (differences[0] - differences[1:]) / np.outer(steps, steps)
            gradient[places] += differences[0] / steps + 0.5 * steps * np.diag(curvature)
            precision[places[:, None], places] += curvature
        if not np.isfinite(precision).all():
            raise DivergenceError("The model overflows in some experiment. pf.assimilate on each alone shows where.")
        centre = centre + np.linalg.solve(precision, gradient)
        widths = np.diag(precision) ** -0.5
    return Maximum(centre, joint(centre[:, None])[0], precision)


def gaussian_cloud(maximum: Maximum, count: int) -> Cloud:
    """Return about `count` equal nodes that have exactly the moments of Laplace's approximation."""
    size = len(maximum.centre)
    half = Mixture.standard(size).nodes(max(count // 2, 2 * size))
    weights = np.full(2 * half.shape[1], 0.5 / half.shape[1])
    standard = whitened(np.hstack([half, -half]), weights)
    points = maximum.centre[:, None] + laplace_mixture([maximum]).roots[0] @ standard
    return Cloud(points, weights, np.zeros(len(weights), dtype=int), maximum.centre, maximum.log_mass)


def without_failures(joint: JointDensity, cloud: Cloud) -> Cloud:
    """Return a cloud of equal nodes without those at which the model fails."""
    kept = np.flatnonzero(np.isfinite(joint(cloud.points)))
    if not len(kept):
        raise DivergenceError("The model fails all around the best fit. Narrow the priors, or mend the model.")
    weights = np.full(len(kept), 1 / len(kept))
    return cloud._replace(points=cloud.points[:, kept], weights=weights, modes=cloud.modes[kept])
