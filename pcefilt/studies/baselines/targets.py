"""What Metropolis-Hastings samples: the density that `smooth` or `invert` would integrate."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pcefilt.algebra.variable import RandomVariable
from pcefilt.filters.record import Record
from pcefilt.modelling.prior import Prior
from pcefilt.posteriors.density import PosteriorDensity
from pcefilt.posteriors.likelihoods import is_exactly_read, likelihood_of
from pcefilt.posteriors.runs import RunLikelihood
from pcefilt.posteriors.static.density import static_density
from pcefilt.posteriors.static.readings import Readings
from pcefilt.posteriors.unknowns import Unknowns
from pcefilt.runtime.errors import DataError, ModelError

_NO_NOISE = "Sampling needs noise on every measured value, but a noise level is zero. Give it a small one."


class Target(NamedTuple):
    """A `density` of the variables with these `names`.

    `at_ends` takes their ``(variables, Q)`` values, and returns them at the first and the last time, along a new axis.
    """

    density: PosteriorDensity
    names: list[str]
    at_ends: Callable[[np.ndarray], np.ndarray]


def target_of_record(record: Record, prior: Prior) -> Target:
    """Return the posterior of the initial states and the parameters."""
    problem = record.problem
    if problem.model.diffusion:
        raise ModelError(
            f"The model has process noise on {', '.join(problem.model.diffusion)}, so its initial states and "
            "parameters do not fix the likelihood. Drop diffusion=, or use pf.EnSRF(members) as the baseline."
        )
    if is_exactly_read(record):
        raise DataError(_NO_NOISE)
    names = list(problem.dynamics.variables)
    runs = likelihood_of(problem, record.rows_from_start, names)
    assert isinstance(runs, RunLikelihood)
    runs.keeps_paths = False  # Those of a black box would fill the memory.
    unknowns = Unknowns([prior.variables[name] for name in names], problem.dynamics.bounds)
    return Target(PosteriorDensity(unknowns, runs), names, partial(_ends_of_runs, runs))


def _ends_of_runs(runs: RunLikelihood, values: np.ndarray) -> np.ndarray:
    states = runs.solver.in_own_units(runs.paths(values)[[0, -1]])
    ends = np.stack([values, values])
    ends[:, : states.shape[1]] = states
    return ends


def target_of_function(
    forward: Callable[[Any], Any], prior: RandomVariable, readings: Readings, is_vectorised: bool
) -> Target:
    """Return the posterior of x, given ``z = forward(x) + noise``."""
    if readings.noise.is_singular:
        raise DataError(_NO_NOISE)
    mask = readings.measurement.mask

    def predict(values: np.ndarray) -> np.ndarray:
        count = values.shape[1]
        points = values.reshape(*prior.shape, count).copy()
        if is_vectorised:
            outputs = np.asarray(forward(points), dtype=float)
        else:
            outputs = np.moveaxis(np.array([forward(x) for x in np.moveaxis(points, -1, 0)], dtype=float), 0, -1)
        if outputs.shape[-1:] != (count,) or outputs.size != mask.size * count:
            raise DataError(
                f"forward must give {mask.size} values, as z has, for each of {count} points along the last axis, but "
                f"they came to the shape {outputs.shape}."
            )
        return outputs.reshape(mask.size, count)[mask]

    names = [f"x{list(place) or ''}" for place in np.ndindex(prior.shape)]
    return Target(static_density(prior, predict, readings), names, lambda values: np.stack([values, values]))
