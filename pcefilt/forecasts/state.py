"""What is known about the states and parameters at one time."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.algebra.polynomials.basis import Basis
from pcefilt.algebra.polynomials.germs import Germ, doubts_of
from pcefilt.algebra.polynomials.quadrature import from_normals, scattered_rule
from pcefilt.algebra.representations.distribution import Distribution
from pcefilt.algebra.representations.nodes import Moments
from pcefilt.algebra.representations.series import Series
from pcefilt.algebra.representations.views import function_variable, series_variable
from pcefilt.algebra.variable import RandomVariable, stack
from pcefilt.forecasts.summary import Table, as_text, summary_of
from pcefilt.modelling.provenance import Given, Origin, Source, with_source
from pcefilt.modelling.setting import Setting
from pcefilt.modelling.symbols import as_speed, name_of
from pcefilt.runtime.errors import ModelError, check_count, suggestion
from pcefilt.runtime.memory import check_memory
from pcefilt.runtime.options import plain_numbers


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class State(Mapping[str, RandomVariable]):
    """The joint distribution at one time: a mapping from name or symbol to `RandomVariable`.

    The variables are correlated as the posterior is, so functions of several of them are right. Merged into a prior, as
    in ``{**prior, **result.final}``, it continues an estimation from its own time. For that it keeps the clock of its
    data, the parameters that were `known`, the `inputs` that hold, the events that have happened, and its `doubts`.
    """

    time: float
    names: tuple[str, ...]
    germs: tuple[Germ, ...]
    origin: Origin = frozenset()
    setting: Setting | None = None

    @property
    @abstractmethod
    def series(self) -> Series:
        """The expansion of the variables in the `germs`. It may be only a projection of the `distribution`."""

    @property
    @abstractmethod
    def distribution(self) -> Distribution:
        """The variables as a function of the `germs`, in one row."""

    @property
    @abstractmethod
    def moments(self) -> Moments:
        """The mean and the standard deviation of each variable."""

    @property
    def basis(self) -> Basis:
        """The polynomials of the `coefficients`."""
        return self.series.basis

    @property
    def coefficients(self) -> np.ndarray:
        """The ``(variables, terms)`` expansion. That of a bounded variable is in its unbounded coordinate."""
        return self.series.coefficients[0]

    @property
    def known(self) -> dict[str, float]:
        """The parameters that were given as numbers."""
        return {} if self.setting is None else dict(self.setting.known)

    @property
    def inputs(self) -> dict[str, float]:
        """The value that each input holds at this time."""
        return {} if self.setting is None else dict(self.setting.inputs)

    @property
    def doubts(self) -> list[str]:
        """The reasons, if any, not to trust this state. They pass to every forecast and fit that starts from it."""
        own = () if self.setting is None else self.setting.doubts
        return list(dict.fromkeys([*own, *doubts_of(self.germs)]))

    @property
    def is_series(self) -> bool:
        """Whether the `series` is the exact distribution, and not only its projection."""
        return isinstance(self.distribution, Series)

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """Return the ``(probabilities, variables)`` quantiles."""
        return self.distribution.quantiles(probabilities)[:, 0]

    def values_at(self, points: np.ndarray) -> np.ndarray:
        """Return the ``(variables, Q)`` values at ``(germs, Q)`` standardised points."""
        return self.distribution.values(points)[0]

    def scattered(self, count: int) -> dict[str, np.ndarray]:
        """Return the variables at `count` fixed, evenly scattered points of their joint distribution."""
        points = scattered_points(self.distribution, count)
        return dict(zip(self.names, self.values_at(points), strict=True))

    @cached_property
    def _variables(self) -> dict[str, RandomVariable]:
        return {}

    def __getitem__(self, key: Any) -> RandomVariable:
        name = self.names[self.place_of(key)]
        if name not in self._variables:
            source = Source(name, self.origin, setting=self.setting)
            self._variables[name] = with_source(self.variable(name), source)
        return self._variables[name]

    def place_of(self, key: Any) -> int:
        """Return the place of a name or a symbol among the `names`."""
        name = name_of(as_speed(key, self.names))
        if name not in self.names:
            raise KeyError(f"{name!r} is not a state or an uncertain parameter. {suggestion(name, self.names)}")
        return self.names.index(name)

    def variable(self, name: str) -> RandomVariable:
        """Build the random variable of one of the `names`."""
        place = self.names.index(name)
        series = series_variable(self.series, (0, place), self.germs)
        if self.is_series or not self.moments.stds[place]:
            return series
        return function_variable(self.distribution, (0, place), series)

    def _source(self, name: str) -> tuple[State, str]:
        """Return the state of one experiment that holds a variable, and its name there."""
        return self, name

    def __contains__(self, key: Any) -> bool:
        try:
            return name_of(key) in self.names
        except ModelError:
            return False

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def vector(self) -> RandomVariable:
        """Return all variables as one random vector, in the order of the keys."""
        return stack(self.values())

    def cov(self) -> pd.DataFrame:
        """Return the covariance of the variables, as a table with their names on both axes."""
        if self.is_series:
            return self._square_table(self.vector().cov())
        return self.corr() * np.outer(self.moments.stds, self.moments.stds)

    @np.errstate(invalid="ignore", divide="ignore")
    def corr(self) -> pd.DataFrame:
        """Return the correlation of the variables, which shows what data cannot tell apart. It is 0 for a constant."""
        if self.is_series:
            return self._square_table(self.vector().corr())
        values, weights = self.distribution.table().surviving()
        deviations = values - (values @ weights)[:, None]
        deviations[~(self.moments.stds > 0)] = 0.0
        covariance = deviations * weights @ deviations.T
        stds = np.sqrt(np.diag(covariance))
        return self._square_table(np.nan_to_num(covariance / np.outer(stds, stds)))

    def _square_table(self, matrix: np.ndarray) -> pd.DataFrame:
        return Table(matrix, index=list(self.names), columns=list(self.names))

    @plain_numbers
    def sample(self, size: int, rng: int | np.random.Generator | None = None) -> pd.DataFrame:
        """Return `size` joint draws, with a column for each variable. `rng` is a seed or a NumPy generator."""
        check_count("size", size, 0)
        check_memory(size * 2 * (len(self.germs) + len(self)), f"A sample of size {size}", "Draw it in parts.")
        normals = np.random.default_rng(rng).standard_normal((size, len(self.germs)))
        values = self.values_at(from_normals(self.distribution.families, normals.T))
        return Table(values.T, columns=list(self.names))

    def summary(self) -> pd.DataFrame:
        """Return the mean, std and 95% interval of each variable, with a note if the far tail dominates a moment."""
        return summary_of(self.names, self.moments, self.quantiles)

    def __repr__(self) -> str:
        return f"State at time {round(self.time, 30) + 0.0:.12g}\n{as_text(self.summary())}"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModelState(State):
    """The variables that the solvers carry: a model's states, and then its uncertain parameters.

    Attributes
    ----------
    expansion : Series
        The series of the variables, in one row.
    function : Distribution or None
        The true distribution, where the expansion is only its projection. Its `function_moments` may be known.
    given : mapping
        The variables that are handed out unchanged, such as the user's own parameters in a forecast.
    """

    expansion: Series
    function: Distribution | None = None
    function_moments: Moments | None = None
    given: Mapping[str, RandomVariable] = field(default_factory=dict)

    @property
    def series(self) -> Series:
        return self.expansion

    @property
    def distribution(self) -> Distribution:
        return self.expansion if self.function is None else self.function

    @cached_property
    def moments(self) -> Moments:
        if self.function_moments is not None:
            return self.function_moments
        means, stds = self.distribution.moments()
        return Moments(means[0], stds[0])

    @cached_property
    def coordinates(self) -> RandomVariable:
        """The expansion as a random vector, before its transforms."""
        return RandomVariable.from_coefficients(self.coefficients, self.basis, self.germs)

    @cached_property
    def later_origin(self) -> Origin:
        """The origin of the states that follow. If a file kept none, this prior is taken as what the user gave."""
        if self.origin:
            return self.origin
        return frozenset(Given.of(name, variable)._replace(is_rough=True) for name, variable in self.items())

    def variable(self, name: str) -> RandomVariable:
        return self.given[name] if name in self.given else super().variable(name)

    def with_doubts(self, doubts: tuple[str, ...]) -> ModelState:
        """Return the same variables, which pass these doubts on to whatever is computed from them."""
        if not doubts:
            return self
        assert self.setting is not None
        germs = tuple([replace(germ, doubts=doubts) for germ in self.germs])
        return replace(self, germs=germs, setting=replace(self.setting, doubts=doubts))


@dataclass(frozen=True, eq=False)
class Selection(Mapping[str, RandomVariable]):
    """Some variables of a state, each of which is built only when it is asked for."""

    state: State
    names: tuple[str, ...]

    def __getitem__(self, name: str) -> RandomVariable:
        return self.state[name]

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)


def scattered_points(distribution: Distribution, count: int) -> np.ndarray:
    """Return `count` fixed, equally likely points of the germs of a distribution."""
    if not distribution.families:
        return np.zeros((0, count))
    points, _ = scattered_rule(distribution.families, count)
    return points
