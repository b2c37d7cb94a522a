"""A result as a random path: its variables over time, jointly, with draws of it and the time of a first passage."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import sympy as sp
from sympy.logic.boolalg import Boolean

from pcefilt.algebra.conditions import Condition
from pcefilt.algebra.functions import from_function, stepwise
from pcefilt.algebra.polynomials.germs import Germ, affine_basis, families_of, locate
from pcefilt.algebra.polynomials.quadrature import from_normals
from pcefilt.algebra.representations.distribution import Distribution
from pcefilt.algebra.representations.fitting import first_order_series
from pcefilt.algebra.representations.long_path import LongPath
from pcefilt.algebra.representations.series import Series
from pcefilt.algebra.representations.views import Component, function_variable, series_variable
from pcefilt.algebra.series.lookups import Lookup, at_nodes, samples_in
from pcefilt.algebra.series.transforms import IDENTITY
from pcefilt.algebra.variable import RandomVariable, concatenate
from pcefilt.forecasts.reported import ReportedHistory, WithOutputs, reported_state
from pcefilt.forecasts.state import State
from pcefilt.modelling.array_code import as_function
from pcefilt.modelling.events import read_condition
from pcefilt.modelling.symbols import ExpressionReader, symbol_names
from pcefilt.runtime.errors import ModelError, suggestion
from pcefilt.runtime.memory import check_memory

_VALUES_AT_ONCE = 2**22
"""A whole path is evaluated in blocks of about this many values, which is 32 MB."""

_FEWEST_POINTS_AT_ONCE = 2048
"""A block has at least this many points, which outweighs the fixed cost of each row."""


@dataclass(frozen=True, eq=False)
class RandomPath:
    """The joint distribution of the rows of a history, which passes on its `doubts`. A filter's rows are refused."""

    reported: ReportedHistory
    doubts: tuple[str, ...]

    def __post_init__(self) -> None:
        history = self.reported.history
        if not history.stores_expansions:
            raise ModelError("Only the final expansion was kept. Run again with store_expansions=True.")
        if not history.germs.are_joint:
            raise ModelError(history.germs.reason)

    @cached_property
    def germs(self) -> tuple[Germ, ...]:
        """The germs of the whole path."""
        history = self.reported.history
        germs = history.apart_from_prior(history.germs.of_path())
        return tuple([replace(germ, doubts=self.doubts) for germ in germs]) if self.doubts else germs

    @cached_property
    def distribution(self) -> WithOutputs:
        """The reported variables at all rows, as a function of the `germs`."""
        rows = self.reported.distribution
        return replace(rows, variables=self.reported.history.germs.joint_path(rows.variables, first=1))

    @property
    def points_at_once(self) -> int:
        """The number of points at which to evaluate the whole path in one call."""
        cells = self.distribution.cells
        # A path at nodes may run the model at all of them for each call, so a call takes at least as many points.
        fewest = _FEWEST_POINTS_AT_ONCE if cells is None else len(cells.weights)
        return max(_VALUES_AT_ONCE // math.prod(self.distribution.shape), fewest)

    def _state(self, row: int) -> State:
        return reported_state(self.reported.history.state(row).with_doubts(self.doubts), self.reported.outputs)

    def variable(self, key: Any) -> RandomVariable:
        """Return one variable at all rows."""
        history = self.reported.history
        rows = len(history.times)
        final = self._state(rows - 1)
        place = final.place_of(key)
        name = final.names[place]
        if history.germs.own_families:
            return LongPath.of(_Rows(self, name, place), np.arange(rows))
        if name not in history.prior.names:  # It is an output.
            return self._function_variable(self.distribution, place)
        if name in self.reported.outputs.dynamics.uncertain or history.unmoved == rows:
            return final.variable(name).broadcast_to((rows,))
        moved = self._moved_state(history.prior.names.index(name))
        if not history.unmoved:
            return moved
        return concatenate([history.prior.variable(name).broadcast_to((history.unmoved,)), moved])

    def _moved_state(self, place: int) -> RandomVariable:
        """Return a state at the rows after those that are the prior."""
        history = self.reported.history
        series = Series(history.basis, history.coefficients[history.unmoved :], history.transforms)
        index = (slice(None), place)
        if history.function is None:
            return series_variable(series, index, self.germs)
        is_plain = history.transforms[place].is_identity and history.prior.series.transforms[place].is_identity
        if not is_plain:  # The series is in other coordinates, and serves only as a rough guide.
            return self._function_variable(history.function, place)
        return function_variable(history.function, index, series_variable(series, index, self.germs))

    def _function_variable(self, distribution: Distribution, place: int) -> RandomVariable:
        """Return a variable that has no series of its own."""
        index = (slice(None), place)
        series, _ = first_order_series(distribution, [IDENTITY] * distribution.shape[1])
        return function_variable(distribution, index, series_variable(series, index, self.germs))

    def values(self, normals: Mapping[Germ, np.ndarray], count: int) -> np.ndarray:
        """Return ``(rows, variables, count)`` paths, from the normal scores of each of the germs."""
        scores = np.reshape([normals[germ] for germ in self.germs], (len(self.germs), count))
        return self.distribution.values(from_normals(self.distribution.families, scores))

    def first_time(self, condition: Any) -> RandomVariable:
        """Return the first time of a row at which a condition holds, or infinity if there is none."""
        times = self.distribution.times
        if isinstance(condition, Condition):
            if condition.shape != times.shape:
                raise ModelError(
                    f"The condition needs a component for each of {len(times)} rows, got {condition.shape}."
                )
            germs = condition._margin.germs
            holds: Callable[[np.ndarray], np.ndarray] = condition._holds_at
            lookups = condition._margin._program.lookups_among(germs)
        else:
            germs = self.germs
            holds = partial(_holds_on_path, self.distribution, self._read(condition))
            lookups = self.distribution.lookups
        first_row = _Reduced(_first_true, holds, self.points_at_once, lookups)
        return stepwise(np.append(times, np.inf), _scalar(first_row, germs))

    def _read(self, condition: Any) -> sp.Expr:
        """Return a formula that is 1 where a user's condition holds, and else 0."""
        if not isinstance(condition, Boolean) or not condition.atoms(sp.Lt, sp.Le, sp.Gt, sp.Ge):
            raise ModelError(
                f"first_time needs an inequality in the model's symbols, such as x > 3, got {condition!r}."
            )
        names = [*self.reported.outputs.reported_names, *self.distribution.known()]
        reader = ExpressionReader(names, self.reported.outputs.dynamics.model.time)
        condition = read_condition(condition, reader.read, "The condition of first_time")
        for name in sorted(symbol_names([condition]) - set(names)):
            raise ModelError(
                f"The condition holds {name!r}, which this result does not have. {suggestion(name, names)}"
            )
        return sp.Piecewise((1, condition), (0, True))


def normal_scores(paths: Collection[RandomPath], count: int, rng: Any) -> dict[Germ, np.ndarray]:
    """Draw `count` normal scores for each germ of some paths, which may have germs in common."""
    germs = list(dict.fromkeys(germ for path in paths for germ in path.germs))
    numbers = sum(math.prod(path.distribution.shape) for path in paths) + len(germs)
    check_memory(3 * count * numbers, f"A sample of {count:,} paths", "Draw it in parts.")
    scores = np.random.default_rng(rng).standard_normal((count, len(germs))).T
    lookups = [each.among(locate(path.germs, germs)) for path in paths for each in path.distribution.lookups]
    if len(paths) > 1 and samples_in(lookups):  # All paths of a draw must then be taken from the same nodes.
        points = at_nodes(lookups, from_normals(families_of(germs), scores))
        scores = np.array([germ.family.to_normal(row) for germ, row in zip(germs, points, strict=True)])
    return dict(zip(germs, scores, strict=True))


def _scalar(function: Callable[[np.ndarray], np.ndarray], germs: tuple[Germ, ...]) -> RandomVariable:
    """Return the variable of a function of very many germs. Its series is a constant, so that none is fitted."""
    basis = affine_basis(germs)
    coefficients = np.zeros(basis.size)
    (coefficients[0],) = function(from_normals(basis.families, np.zeros((len(germs), 1))))
    return from_function(function, germs, series=RandomVariable.from_coefficients(coefficients, basis, germs))


@dataclass(frozen=True, eq=False)
class _Rows:
    """One variable of a path whose rows have germs of their own, for a `LongPath`."""

    path: RandomPath
    name: str
    place: int

    def variable(self, row: int) -> RandomVariable:
        return self.path._state(row).variable(self.name)

    def moments(self, rows: np.ndarray) -> np.ndarray:
        return np.array(self.path.reported.moments)[:, rows, self.place]

    def quantiles(self, probabilities: np.ndarray, rows: np.ndarray) -> np.ndarray:
        distinct, places = np.unique(rows, return_inverse=True)
        return self.path.reported.quantiles(probabilities, distinct)[:, places, self.place]

    def reduced(self, function: Callable[..., np.ndarray], rows: np.ndarray) -> RandomVariable:
        component = Component(self.path.distribution.take(np.unique(rows)), np.s_[:, self.place])
        return _scalar(_Reduced(function, component, self.path.points_at_once), self.path.germs)


@dataclass(frozen=True, eq=False)
class _Reduced:
    """A function of the germs that applies `reduce` along the rows of some ``(rows, Q)`` `values`.

    It takes `width` points at a time, so that the values of a long path at all points are never held together.
    """

    reduce: Callable[..., np.ndarray]
    values: Callable[[np.ndarray], np.ndarray]
    width: int
    lookups: Sequence[Lookup] = ()

    def __call__(self, points: np.ndarray) -> np.ndarray:
        blocks = np.split(points, range(self.width, points.shape[1], self.width), axis=1)
        return np.concatenate([self.reduce(self.values(block), axis=0) for block in blocks])


def _first_true(holds: np.ndarray, axis: int) -> np.ndarray:
    """Return the first place along `axis` that is true, or the length of that axis if none is."""
    return np.where(holds.any(axis), holds.argmax(axis), holds.shape[axis])


def _holds_on_path(path: WithOutputs, indicator: sp.Expr, points: np.ndarray) -> np.ndarray:
    """Tell at each row and point whether the `indicator` of a condition in the model's symbols is 1."""
    values = Component(path, np.s_[:])(points).swapaxes(0, 1)
    named = dict(zip(path.outputs.reported_names, values, strict=True))
    (holds,) = as_function([indicator])({**path.known(), **named})
    return np.broadcast_to(holds == 1, values.shape[1:])
