"""Makes the problem from which a filter starts again, when some of its variables are replaced."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pcefilt.algebra.distributions.coordinates import gaussian_coordinates
from pcefilt.algebra.series.transforms import Transform
from pcefilt.algebra.variable import RandomVariable
from pcefilt.filters.prior_shape import shape_of
from pcefilt.filters.problem import Problem
from pcefilt.modelling.entries import read_entries
from pcefilt.numerics.gain import triangular_root
from pcefilt.numerics.gaussian_sums import Components
from pcefilt.numerics.reduction import reduced
from pcefilt.runtime.errors import ModelError


def restarted(
    problem: Problem,
    belief: Components,
    transforms: tuple[Transform, ...],
    given: Mapping[Any, Any],
    most_components: int,
) -> Problem:
    """Return the problem whose prior is a `belief` in the coordinates of `transforms`, but for the `given` entries.

    The new variables are independent of those that stay. They keep their shape, as far as `most_components` allow.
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
    bounds = [dynamics.bounds[place] for place in places]
    new, own = _as_components(list(variables.values()), bounds, most_components)
    new_transforms = dict(enumerate(transforms)) | dict(zip(places, own, strict=True))
    components = _with_replaced(belief, places, new)
    if len(new.weights) > 1:
        components, _ = reduced(components, components.weights, most_components, 0.0)
    starts = tuple(start for start in dynamics.starts if start.name not in entries)
    return replace(
        problem,
        dynamics=replace(dynamics, known=known, starts=starts),
        prior=components.merged(),
        prior_transforms=tuple(new_transforms.values()),
        shape=None,
        prior_components=components if len(components.weights) > 1 else None,
    )


def _as_components(
    variables: list[RandomVariable], bounds: list[tuple[float, float]], most_components: int
) -> tuple[Components, tuple[Transform, ...]]:
    """Return some `variables` as Gaussians, and the transforms of their coordinates."""
    mean, root, transforms = gaussian_coordinates(variables, bounds)
    shape = shape_of(variables, transforms) if most_components > 1 else None
    if shape is None:
        return Components.single(np.column_stack([mean, root])), tuple(transforms)
    return shape.components(), shape.transforms


def _with_replaced(belief: Components, places: list[int], new: Components) -> Components:
    """Return a `belief` with independent `new` variables at some `places`. It has a component for each pair."""
    gaussians = []
    for old in belief.gaussians:
        for mean, root in zip(new.means, new.roots, strict=True):
            wide = np.pad(old, [(0, 0), (0, len(places))])
            wide[places] = np.column_stack([mean, np.zeros((len(places), len(old))), root])
            gaussians.append(np.column_stack([wide[:, 0], triangular_root(wide[:, 1:])]))
    return Components(np.outer(belief.weights, new.weights).ravel(), np.array(gaussians))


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
