"""Makes the problem from which a filter starts again, when some of its variables are replaced."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pcefilt.algebra.distributions.coordinates import gaussian_coordinates
from pcefilt.algebra.series.transforms import Transform
from pcefilt.algebra.variable import RandomVariable
from pcefilt.filters.problem import Problem
from pcefilt.modelling.entries import read_entries
from pcefilt.numerics.gain import triangular_root
from pcefilt.numerics.gaussian_sums import Components
from pcefilt.runtime.errors import ModelError


def restarted(
    problem: Problem, belief: Components, transforms: tuple[Transform, ...], given: Mapping[Any, Any]
) -> Problem:
    """Return the problem whose prior is a `belief` in the coordinates of `transforms`, but for the `given` entries.

    The new variables are independent of those that stay.
    """
    dynamics = problem.dynamics
    entries, _ = read_entries(given, (*dynamics.variables, *dynamics.known))
    known = dict(dynamics.known)
    variables = {}
    for name, entry in entries.items():
        if not isinstance(entry.value, RandomVariable):
            raise ModelError(f"reset takes numbers and distributions, but {name!r} is {entry.value}. Give its value.")
        if name in known:
            known[name] = _known_value(problem, name, entry.value)
        else:
            variables[dynamics.variables.index(name)] = entry.value
    for law in problem.laws:
        law.check(known)

    places = list(variables)
    mean, root, own = gaussian_coordinates(list(variables.values()), [dynamics.bounds[place] for place in places])
    new_transforms = dict(enumerate(transforms)) | dict(zip(places, own, strict=True))
    gaussians = []
    for old in belief.gaussians:
        wide = np.pad(old, [(0, 0), (0, len(places))])
        wide[places] = np.column_stack([mean, np.zeros((len(places), old.shape[1] - 1)), root])
        gaussians.append(np.column_stack([wide[:, 0], triangular_root(wide[:, 1:])]))
    components = Components(belief.weights, np.array(gaussians))
    starts = tuple(start for start in dynamics.starts if start.name not in entries)
    return replace(
        problem,
        dynamics=replace(dynamics, known=known, starts=starts),
        prior=components.merged(),
        prior_transforms=tuple(new_transforms.values()),
        shape=None,
        prior_components=components if len(gaussians) > 1 else None,
    )


def _known_value(problem: Problem, name: str, variable: RandomVariable) -> float:
    if variable.coefficients[1:].any():
        raise ModelError(
            f"{name!r} is a known parameter of this tracker, so it can only be reset to a number. To estimate it, make "
            "a new tracker from {**tracker.state, ...} with a distribution for it."
        )
    value = float(variable.mean())
    lower, upper = problem.model.bounds.get(name, (-np.inf, np.inf))
    if not lower <= value <= upper:
        raise ModelError(f"reset puts {name!r} at {value:g}, outside its bounds ({lower:g}, {upper:g}).")
    return value
