"""The state that a forecast from a prior starts at."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pcefilt.algebra.checking.lookup import fitted_series
from pcefilt.algebra.distributions.coordinates import gaussian_coordinates
from pcefilt.algebra.marginals import marginals
from pcefilt.algebra.moments import used_germs
from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.polynomials.quadrature import from_normals
from pcefilt.algebra.series.expansion import exact_values
from pcefilt.algebra.series.transforms import IDENTITY, Transform
from pcefilt.algebra.variable import RandomVariable, stack
from pcefilt.forecasts.paths import NODES, NodeValues, Paths, Snapshot, depth_of
from pcefilt.forecasts.state import State
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.prior import Prior
from pcefilt.modelling.setting import Setting
from pcefilt.modelling.starts import names_in
from pcefilt.runtime.errors import ModelError
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.starts import check_started, started_values

_DEEPEST = 8


def initial_state(model: BaseModel, prior: Prior, setting: Setting) -> State:
    """The prior on its own germs, with a transform wherever that keeps a variable exactly in its support."""
    pairs = [
        _latent_form(variable, model.bounds.get(name, (-math.inf, math.inf)))
        for name, variable in prior.variables.items()
    ]
    latent = stack(latent for latent, _ in pairs)
    germs = tuple(used_germs(latent))
    used = latent.basis.degrees[latent.coefficients.any(axis=0)]
    basis = total_degree_basis(tuple(germ.family for germ in germs), 1)
    if used.max(initial=0) > 1:
        germs, basis = latent.germs, latent.basis
    transforms = tuple(each for _, each in pairs)
    coefficients = latent.coefficients_on(basis, germs)
    state = State(
        setting.solver_time, prior.names, coefficients, basis, transforms, germs, prior.origin, setting=setting
    )
    functions = {name: each for name, (each, _) in zip(prior.names, pairs, strict=True) if each._formulas is not None}
    if not functions:
        return state
    depth = depth_of(lambda: exact_values(stack(functions.values()), germs, np.zeros((len(germs), 1))))
    paths, moments = _PriorPaths(state, functions, depth or 0), np.array(state.moments)
    places = [prior.names.index(name) for name in functions]
    if depth is None:
        moments[:, places] = np.transpose([(each.mean(), each.std()) for each in functions.values()])
        return replace(state, snapshot=Snapshot(paths, -1, *moments))
    table = paths.tabulated(-1)  # an earlier forecast is too costly for a variable's own integration
    values, weights = table.row()
    moments[0, places] = values[places] @ weights
    moments[1, places] = np.sqrt((values[places] - moments[0, places, None]) ** 2 @ weights)
    # In a loop that starts each forecast from the last, the work and the stack would otherwise grow without end.
    return replace(state, snapshot=Snapshot(table if depth >= _DEEPEST else paths, -1, *moments))


def central_start(dynamics: Dynamics, state: State, inputs: np.ndarray) -> np.ndarray:
    """The variables at the centre of a prior `state`, where its starts must exist."""
    families = state.basis.families
    centre = started_values(
        dynamics, state.values_at(from_normals(families, np.zeros((len(families), 1)))), state.time, inputs
    )
    check_started(dynamics, centre, ModelError)
    return centre


def started(dynamics: Dynamics, state: State, inputs: np.ndarray) -> State:
    """A prior `state` whose starts are the functions of the rest that `dynamics` says."""
    if not dynamics.starts:
        return state
    families, rows = state.basis.families, [state.names.index(start.name) for start in dynamics.starts]
    centre = central_start(dynamics, state, inputs)
    transforms = tuple(IDENTITY if row in rows else each for row, each in enumerate(state.transforms))
    whole = replace(
        state, coefficients=state.coefficients.copy(), transforms=transforms, shared_germs=state.latent.germs
    )
    whole.coefficients[rows, 0] = centre[rows, 0]
    used = names_in(dynamics.model, dynamics.starts)
    if not any(std for name, std in zip(state.names, state.moments[1], strict=True) if name in used):
        return whole
    paths, moments = _StartedPaths(state, dynamics, inputs), np.array(state.moments)
    table = paths.tabulated(-1)
    values, weights = table.row()
    gaps = values[rows] - centre[rows]
    moments[:, rows] = centre[rows, 0] + gaps @ weights, np.sqrt((gaps - (gaps @ weights)[:, None]) ** 2 @ weights)
    basis, series = fitted_series(families, table.points, table.weights, table.states[0, rows], moments[0, rows])
    basis_of_both = total_degree_basis(families, max(basis.degree, state.basis.degree))
    germs = state.latent.germs
    coefficients = state.latent.coefficients_on(basis_of_both, germs).copy()
    coefficients[rows] = RandomVariable.from_coefficients(series, basis, germs).coefficients_on(basis_of_both, germs)
    return replace(whole, coefficients=coefficients, basis=basis_of_both, snapshot=Snapshot(paths, -1, *moments))


class _OneRow(Paths):
    series: State

    @cached_property
    def _table(self) -> NodeValues:
        return NodeValues.of(partial(self.at, -1), self.series.basis.families, 2 * NODES)

    def tabulated(self, row: int) -> NodeValues:
        return self._table

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        return self._table.quantiles(probabilities)


@dataclass(frozen=True, eq=False)
class _StartedPaths(_OneRow):
    series: State
    dynamics: Dynamics
    inputs: np.ndarray

    def given(self, name: str) -> RandomVariable | None:
        return None if any(start.name == name for start in self.dynamics.starts) else self.series[name]

    def at(self, row: int, points: np.ndarray) -> np.ndarray:
        return started_values(self.dynamics, self.series.values_at(points), self.series.time, self.inputs)


@dataclass(frozen=True, eq=False)
class _PriorPaths(_OneRow):
    """The one row of a prior, some of whose variables are `functions` that their `series` do not hold whole."""

    series: State
    functions: dict[str, RandomVariable]
    depth: int = 0

    def given(self, name: str) -> RandomVariable:
        return self.functions[name] if name in self.functions else self.series[name]

    def at(self, row: int, points: np.ndarray) -> np.ndarray:
        values = self.series.values_at(points)
        places = [self.series.names.index(name) for name in self.functions]
        values[places] = exact_values(stack(self.functions.values()), self.series.latent.germs, points)
        return values


def _latent_form(variable: RandomVariable, bounds: tuple[float, float]) -> tuple[RandomVariable, Transform]:
    if variable._formulas is None and bounds == (-math.inf, math.inf):
        return variable, IDENTITY
    _, marginal = next(marginals(stack([variable])))
    if marginal.is_constant or not marginal.latent.is_gaussian:
        return variable, IDENTITY
    (mean,), ((spread,),), (transform,) = gaussian_coordinates([variable], [bounds])
    if transform.is_identity:
        return variable, IDENTITY
    score = variable.with_coefficients(variable.coefficients * (variable.basis.degrees == 1))
    return mean + spread * score / score.std(), transform
