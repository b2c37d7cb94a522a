"""What is known about the states and parameters at one time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.algebra.distributions.pushforward import transformed
from pcefilt.algebra.functions import from_function
from pcefilt.algebra.marginals import normal_quantile
from pcefilt.algebra.polynomials.basis import Basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.germs import Germ, new_germs
from pcefilt.algebra.polynomials.quadrature import from_normals, scattered_rule
from pcefilt.algebra.series.transforms import Transform, by_row
from pcefilt.algebra.variable import RandomVariable, stack
from pcefilt.forecasts.paths import Component, Snapshot
from pcefilt.forecasts.summary import as_text, summary_of
from pcefilt.modelling.provenance import Given, Origin, Source, with_source
from pcefilt.modelling.setting import Setting
from pcefilt.modelling.symbols import as_speed, name_of
from pcefilt.runtime.errors import ModelError, check_count, suggestion
from pcefilt.runtime.options import plain_numbers

_GAUSS_POINTS = 80
_SCATTERED_POINTS = 2**12
_NEARLY_LINEAR = 0.04  # a bound on the terms that `quantiles_of_many` leaves out, in stds


@dataclass(frozen=True, eq=False, repr=False)
class State(Mapping[str, RandomVariable]):
    """The joint distribution at one time: a mapping from name or symbol to `RandomVariable`.

    The variables are correlated as the posterior is, so functions of several of them are right. Merged into a
    prior, as in ``{**prior, **result.final}``, it continues an estimation from its own time. It knows the clock of its
    data, the parameters that were `known`, the `inputs` that hold, and which events are behind it.
    """

    time: float
    names: tuple[str, ...]
    coefficients: np.ndarray
    basis: Basis
    transforms: tuple[Transform, ...]
    shared_germs: tuple[Germ, ...] = ()
    origin: Origin = frozenset()
    snapshot: Snapshot | None = None  # what the variables are, where the series is only their projection
    setting: Setting | None = None

    @property
    def known(self) -> dict[str, float]:
        """The parameters that were given as numbers."""
        return {} if self.setting is None else dict(self.setting.known)

    @property
    def inputs(self) -> dict[str, float]:
        """The value that each input holds at this time."""
        return {} if self.setting is None else dict(self.setting.inputs)

    @cached_property
    def _inherited(self) -> Origin:
        """The origin of the states that follow. A prior from a file that kept none stands for what was given."""
        return self.origin or frozenset(
            Given.of(name, variable)._replace(is_rough=True) for name, variable in self.items()
        )

    @cached_property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The means and the standard deviations."""
        if self.snapshot is not None:
            return self.snapshot.means, self.snapshot.stds
        means, stds = moments_in_own_units(self.coefficients[None], self.basis, self.transforms)
        return means[0], stds[0]

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """``(probabilities, variables)``"""
        if self.snapshot is not None:
            return self.snapshot.paths.only(self.snapshot.row).quantiles(probabilities)[:, 0]
        return quantiles_in_own_units(self.coefficients[None], self.basis, self.transforms, probabilities)[:, 0]

    def values_at(self, points: np.ndarray) -> np.ndarray:
        """The ``(variables, Q)`` values at ``(germs, Q)`` standardised points."""
        if self.snapshot is not None:
            return self.snapshot.at(points)
        latent = self.basis.sum_series(self.coefficients, points)
        return by_row(self.transforms, latent)

    @cached_property
    def latent(self) -> RandomVariable:
        """The variables in their Gaussian coordinates, before `transforms`."""
        germs = self.shared_germs + new_germs(self.basis.families[len(self.shared_germs) :])
        return RandomVariable.from_coefficients(self.coefficients, self.basis, germs)

    @cached_property
    def _variables(self) -> dict[str, RandomVariable]:
        return {}

    def __getitem__(self, key: Any) -> RandomVariable:
        name = name_of(as_speed(key, self.names))
        if name not in self.names:
            raise KeyError(f"{name!r} is not a state or an uncertain parameter. {suggestion(name, self.names)}")
        if name not in self._variables:
            self._variables[name] = with_source(self._variable(name), Source(name, self.origin, setting=self.setting))
        return self._variables[name]

    def _source(self, name: str) -> tuple[State, str]:
        """The state of one experiment that holds a variable, and its name there."""
        return self, name

    def _variable(self, name: str) -> RandomVariable:
        row = self.names.index(name)
        if self.snapshot is not None and (given := self.snapshot.paths.given(name)) is not None:
            return given
        series = transformed(self.latent[row], [self.transforms[row]])
        if self.snapshot is None or not self.snapshot.stds[row]:
            return series
        return from_function(Component(self.snapshot, row), self.latent.germs, series=series)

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
        """All variables as one random vector, in the order of the keys."""
        return stack(self.values())

    def cov(self) -> pd.DataFrame:
        """The covariance of the variables."""
        if self.snapshot is not None:
            return self.corr().fillna(0.0) * np.outer(self.snapshot.stds, self.snapshot.stds)
        return pd.DataFrame(self.vector().cov(), index=list(self.names), columns=list(self.names))

    def corr(self) -> pd.DataFrame:
        """The correlation of the variables, which shows what the data cannot tell apart."""
        correlation = self.vector().corr() if self.snapshot is None else self.snapshot.correlation()
        return pd.DataFrame(correlation, index=list(self.names), columns=list(self.names))

    @plain_numbers
    def sample(self, size: int, rng: int | np.random.Generator | None = None) -> pd.DataFrame:
        """`size` joint draws, with a column per variable. `rng` is a seed or a NumPy generator."""
        check_count("size", size, 0)
        if self.snapshot is not None:
            normals = np.random.default_rng(rng).standard_normal((len(self.basis.families), size))
            return pd.DataFrame(self.values_at(from_normals(self.basis.families, normals)).T, columns=list(self.names))
        return pd.DataFrame(by_row(self.transforms, self.latent.sample(size, rng).T).T, columns=list(self.names))

    def scattered(self, count: int) -> dict[str, np.ndarray]:
        """The variables at `count` fixed, evenly scattered points of their joint distribution."""
        families = self.basis.families
        points = scattered_rule(families, count)[0] if families else np.zeros((0, count))
        return dict(zip(self.names, self.values_at(points), strict=True))

    def summary(self) -> pd.DataFrame:
        """The mean, std and 95% interval of each variable, with a note if some moment hangs on the far tail."""
        return summary_of(self.names, *self.moments, self.quantiles)

    def __repr__(self) -> str:
        return f"State at time {round(self.time, 30) + 0.0:.12g}\n{as_text(self.summary())}"


def _is_gaussian(coefficients: np.ndarray, basis: Basis) -> bool:
    """Whether all the expansions along the last axis use first-order Hermite terms only."""
    others = basis.degrees > 1
    others[1 : 1 + len(basis.families)] = [family != HERMITE for family in basis.families]
    return not coefficients[..., others].any()


def moments_in_own_units(
    coefficients: np.ndarray, basis: Basis, transforms: tuple[Transform, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The means and standard deviations of ``(rows, variables, terms)`` coefficients after `transforms`."""
    means, stds = coefficients[..., 0].copy(), np.sqrt(np.vecdot(coefficients[..., 1:], coefficients[..., 1:]))
    for column, transform in enumerate(transforms):
        if transform.is_identity:
            continue
        if _is_gaussian(coefficients[:, column], basis):
            nodes, weights = HERMITE.gauss(_GAUSS_POINTS)
            values = transform(means[:, column, None] + stds[:, column, None] * nodes)
        else:
            values = transform(_standardised_draws(coefficients[:, column], basis))
            weights = np.full(_SCATTERED_POINTS, 1 / _SCATTERED_POINTS)
        centres = transform(means[:, column])
        shifts = ((values - centres[:, None]) * weights).sum(axis=1)
        means[:, column] = centres + shifts
        stds[:, column] = np.sqrt(((values - means[:, column, None]) ** 2 * weights).sum(axis=1))
    return means, stds


def quantiles_in_own_units(
    coefficients: np.ndarray, basis: Basis, transforms: tuple[Transform, ...], probabilities: np.ndarray
) -> np.ndarray:
    """``(probabilities, rows, variables)`` quantiles, likewise."""
    quantiles, scores = np.empty((len(probabilities), *coefficients.shape[:2])), normal_quantile(probabilities)[:, None]
    for column, transform in enumerate(transforms):
        series = coefficients[:, column]
        if _is_gaussian(series, basis):
            latent = series[:, 0] + np.linalg.norm(series[:, 1:], axis=1) * scores
        else:
            latent = np.quantile(_standardised_draws(series, basis), probabilities, axis=1)
        quantiles[:, :, column] = transform(latent)
    return quantiles


def quantiles_of_many(
    coefficients: np.ndarray, basis: Basis, transforms: tuple[Transform, ...], probabilities: np.ndarray
) -> np.ndarray:
    """The same, in closed form for each series that is nearly linear, as most are on a long record.

    Such a series is taken along the direction of its linear part. The rest of it only adds to the variance.
    """
    germs, scores = len(basis.families), normal_quantile(probabilities)[:, None, None]
    if set(basis.families) != {HERMITE} or _is_gaussian(coefficients, basis):
        return quantiles_in_own_units(coefficients, basis, transforms, probabilities)
    slopes, squares, higher = (
        coefficients[..., each] for each in (slice(1, 1 + germs), basis.degrees == 2, basis.degrees > 2)
    )
    linear, quadratic, rest = (np.vecdot(each, each) for each in (slopes, squares, higher))
    present = basis.indices[basis.degrees == 2] > 0
    first, second = present.argmax(axis=1), germs - 1 - present[:, ::-1].argmax(axis=1)
    products = slopes[..., first] * slopes[..., second] * np.where(first == second, 1.0, np.sqrt(2))
    bend = np.vecdot(squares, products) / np.maximum(linear, 1e-300)
    spread = np.sqrt(np.maximum(linear + quadratic + rest - bend**2, 0.0))
    latent = coefficients[..., 0] + spread * scores + bend * (scores**2 - 1) / np.sqrt(2)
    reach = 1 + np.abs(scores).max() ** 3 / 2
    is_bent = reach * (quadratic + 2 * np.sqrt(rest * linear)) > _NEARLY_LINEAR * linear
    if is_bent.any():
        latent[:, is_bent] = np.quantile(
            np.sort(_standardised_draws(coefficients[is_bent], basis)), probabilities, axis=1
        )
    return np.stack([transform(latent[..., column]) for column, transform in enumerate(transforms)], axis=-1)


def _standardised_draws(coefficients: np.ndarray, basis: Basis) -> np.ndarray:
    """Values of ``(rows, terms)`` expansions at fixed quasi-random points, with the exact mean and variance."""
    draws = basis.sum_series(coefficients, scattered_rule(basis.families, _SCATTERED_POINTS)[0])
    draws -= draws.mean(axis=1, keepdims=True)
    spreads = draws.std(axis=1)
    scales = np.linalg.norm(coefficients[:, 1:], axis=1) / np.where(spreads > 0, spreads, 1.0)
    return coefficients[:, :1] + draws * scales[:, None]
