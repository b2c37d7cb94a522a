"""The state that a forecast from a prior starts at."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pcefilt.algebra.distributions.coordinates import gaussian_coordinates
from pcefilt.algebra.distributions.tables import is_discrete
from pcefilt.algebra.integrals.grouping import linked
from pcefilt.algebra.marginals import marginals
from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.polynomials.families import Family
from pcefilt.algebra.polynomials.germs import Germ, affine_basis
from pcefilt.algebra.polynomials.quadrature import from_normals
from pcefilt.algebra.representations.distribution import NODE_COUNT, Distribution, WeightedNodes
from pcefilt.algebra.representations.fitting import least_squares_series
from pcefilt.algebra.representations.nodes import Moments
from pcefilt.algebra.representations.pushforward import Pushforward
from pcefilt.algebra.representations.series import Series
from pcefilt.algebra.representations.views import depth_met
from pcefilt.algebra.series.expansion import exact_values, used_germs
from pcefilt.algebra.series.lookups import Lookup, at_nodes
from pcefilt.algebra.series.transforms import IDENTITY, Transform
from pcefilt.algebra.variable import RandomVariable, stack
from pcefilt.forecasts.state import ModelState, Selection
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.prior import Prior
from pcefilt.modelling.setting import Setting
from pcefilt.modelling.starts import names_in
from pcefilt.runtime.errors import ModelError
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.starts import check_started, started_values

_NODE_COUNT = 2 * NODE_COUNT
_DEEPEST = 8
"""A start that nests this many earlier forecasts is tabulated at nodes."""


def initial_state(model: BaseModel, prior: Prior, setting: Setting) -> ModelState:
    """Return the prior on its own germs, with a transform wherever that keeps a variable exactly in its support."""
    coordinates = {}
    transforms = []
    for name, variable in prior.variables.items():
        coordinates[name], transform = _coordinate(variable, model.bounds.get(name, (-math.inf, math.inf)))
        transforms.append(transform)
    joint = stack(coordinates.values())
    germs = joint.germs
    basis = joint.basis
    if joint._used_degree <= 1:
        germs = tuple(used_germs(joint))
        basis = affine_basis(germs)
    state = ModelState(
        time=setting.solver_time,
        names=prior.names,
        germs=_named(germs, coordinates),
        origin=prior.origin,
        setting=setting,
        expansion=Series(basis, joint.coefficients_on(basis, germs)[None], tuple(transforms)),
    )
    functions = {name: each for name, each in coordinates.items() if each._formulas is not None}
    return _with_functions(state, functions) if functions else state


def _coordinate(variable: RandomVariable, bounds: tuple[float, float]) -> tuple[RandomVariable, Transform]:
    """Write a variable as a transform of a Gaussian one, if it is one, and else return it as it is."""
    if variable._formulas is None and bounds == (-math.inf, math.inf):
        return variable, IDENTITY
    _, marginal = next(marginals(variable))
    if marginal.is_constant or not marginal.latent.is_gaussian or is_discrete(marginal):
        return variable, IDENTITY
    (mean,), ((spread,),), (transform,) = gaussian_coordinates([variable], [bounds])
    if transform.is_identity:
        return variable, IDENTITY
    score = variable.with_coefficients(variable.coefficients * (variable.basis.degrees == 1))
    return mean + spread * score / score.std(), transform


def _named(germs: tuple[Germ, ...], variables: Mapping[str, RandomVariable]) -> tuple[Germ, ...]:
    """Name each unnamed germ by the variables that have it, so that a sensitivity has the keys of the prior.

    Variables that share a germ are dependent, and so count as one input.
    """
    names = list(variables)
    bits = {germ: 1 << place for place, germ in enumerate(germs) if germ.name is None}
    unnamed = [bits.keys() & used_germs(variable) for variable in variables.values()]
    labels: dict[Germ, str] = {}
    for rows in linked([sum(bits[germ] for germ in own) for own in unnamed]):
        label = ", ".join(names[row] for row in rows)
        labels |= {germ: label for row in rows for germ in unnamed[row]}
    return tuple([replace(germ, name=labels.get(germ, germ.name)) for germ in germs])


def _with_functions(state: ModelState, functions: dict[str, RandomVariable]) -> ModelState:
    """Return `state` with the exact `functions` of the variables that its series only approximate."""
    places = [state.names.index(name) for name in functions]
    variables = stack(functions.values())
    depth = depth_met(lambda: exact_values(variables, state.germs, np.zeros((len(state.germs), 1))))
    function: Distribution = _PriorFunctions(state.series, state.germs, places, variables, depth or 0)
    moments = np.array(state.moments)
    if depth is None:
        moments[:, places] = np.transpose([(each.mean(), each.std()) for each in functions.values()])
    else:  # An earlier forecast is too costly for a variable's own integration.
        table = function.table()
        moments[:, places] = np.array(table.moments())[:, 0, places]
        # In a loop that starts each forecast from the last, the work and the stack would otherwise grow without end.
        if depth >= _DEEPEST:
            function = function.sample_at(table.nodes).with_fitted_cells()
    given = {} if isinstance(function, WeightedNodes) else {name: state.variable(name) for name in state} | functions
    return replace(state, function=function, function_moments=Moments(*moments), given=given)


@dataclass(frozen=True, eq=False)
class _PriorFunctions(Distribution):
    """A prior that is its `series`, except for the exact `variables` at some `places`.

    Every row of `series` is the same. `nested` counts the earlier forecasts that the variables are computed from.
    """

    series: Series
    germs: tuple[Germ, ...]
    places: list[int]
    variables: RandomVariable
    nested: int

    @property
    def families(self) -> tuple[Family, ...]:
        return self.series.families

    @property
    def shape(self) -> tuple[int, int]:
        return self.series.shape

    @cached_property
    def lookups(self) -> list[Lookup]:
        return self.variables._program.lookups_among(self.germs)

    @property
    def depth(self) -> int:
        return self.nested

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, series=self.series.take(rows))

    def values(self, points: np.ndarray) -> np.ndarray:
        points = at_nodes(self.lookups, points)
        values = self.series.values(points)
        values[:, self.places] = exact_values(self.variables, self.germs, points)
        return values

    def tables(self, count: int = _NODE_COUNT) -> Iterator[WeightedNodes]:
        return super().tables(count)

    def table(self, count: int = _NODE_COUNT) -> WeightedNodes:
        return super().table(count)


def central_start(dynamics: Dynamics, state: ModelState, inputs: np.ndarray) -> np.ndarray:
    """Return the variables at the centre of a prior `state`, and check that the initial values are defined there."""
    families = state.basis.families
    centre = state.values_at(from_normals(families, np.zeros((len(families), 1))))
    centre = started_values(dynamics, centre, state.time, inputs)
    check_started(dynamics, centre, ModelError)
    return centre[:, 0]


def started(dynamics: Dynamics, state: ModelState, inputs: np.ndarray) -> ModelState:
    """Return a prior `state` with the initial values that follow from the rest of it."""
    if not dynamics.starts:
        return state
    places = [state.names.index(start.name) for start in dynamics.starts]
    transforms = tuple(IDENTITY if place in places else each for place, each in enumerate(state.series.transforms))
    centre = central_start(dynamics, state, inputs)
    others = Selection(state, tuple(name for place, name in enumerate(state.names) if place not in places))
    used = names_in(dynamics.model, dynamics.starts)
    is_certain = not state.moments.stds[[name in used for name in state.names]].any()
    if is_certain and state.function is None:
        coefficients = state.coefficients.copy()
        coefficients[places, 0] = centre[places]
        return replace(state, expansion=Series(state.basis, coefficients[None], transforms))

    formulas = _InitialValues(dynamics, state.time, inputs)
    function = Pushforward(state.distribution, formulas, np.zeros(1, dtype=int), _NODE_COUNT, replaces_failures=False)
    table = function.table()
    table = WeightedNodes.at(table.nodes, table.paths[:, places])
    moments = np.array(state.moments)
    moments[:, places] = np.array(table.moments())[:, 0]
    fitted = least_squares_series(table, moments[None, 0, places])
    basis = total_degree_basis(state.basis.families, max(fitted.basis.degree, state.basis.degree))
    coefficients = state.coordinates.coefficients_on(basis, state.germs).copy()
    initial_values = RandomVariable.from_coefficients(fitted.coefficients[0], fitted.basis, state.germs)
    coefficients[places] = initial_values.coefficients_on(basis, state.germs)
    expansion = Series(basis, coefficients[None], transforms)
    return replace(state, expansion=expansion, function=function, function_moments=Moments(*moments), given=others)


@dataclass(frozen=True, eq=False)
class _InitialValues:
    """The `PathMap` that fills in the initial values which follow from the other variables."""

    dynamics: Dynamics
    time: float
    inputs: np.ndarray
    is_exact = True

    def blocks(self, points: np.ndarray, starts: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
        states = started_values(self.dynamics, starts, self.time, self.inputs)[: len(self.dynamics.model.states)]
        yield np.repeat(states[None], len(rows), axis=0)
