"""Checks the Gaussian answer of `invert` against runs of `forward`, and replaces it by weighted nodes if it must."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pcefilt.algebra.functions import from_function
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.germs import new_germs
from pcefilt.algebra.representations.cells import Cells
from pcefilt.algebra.representations.distribution import WeightedNodes
from pcefilt.algebra.representations.fitting import first_order_series
from pcefilt.algebra.representations.views import Component
from pcefilt.algebra.series.transforms import IDENTITY, by_row
from pcefilt.algebra.variable import RandomVariable, as_variable
from pcefilt.filters.readable.iteration import Gaussian
from pcefilt.filters.updates.measurement import Measurement
from pcefilt.filters.updates.standardised_prior import StandardisedPrior
from pcefilt.numerics.check import Check
from pcefilt.posteriors.cloud import Cloud
from pcefilt.posteriors.density import Fit, Likelihood, PosteriorDensity
from pcefilt.posteriors.inference import MOST_UNKNOWNS, Demands, FirstAnswer, Inference
from pcefilt.posteriors.tables import whitened
from pcefilt.posteriors.unknowns import Unknowns
from pcefilt.solvers.runs import run_or_nan


class Refinement(NamedTuple):
    """`posterior` is None if the Gaussian answer stands. `misfit` is the mean square of the misses at the peak."""

    check: Check
    posterior: RandomVariable | None = None
    misfit: float = np.nan


class StaticLikelihood(Likelihood):
    """Calls `forward` on plain numbers, or on constant random variables if it takes no others."""

    def __init__(
        self, forward: Callable[[Any], Any], shape: tuple[int, ...], measurement: Measurement, executor: Any
    ) -> None:
        self._shape, self._executor, self._run = shape, executor, partial(_predict, forward, measurement)
        values, self.noise = measurement.noise.absorb(measurement.values)
        self._values, self.readings, self.size = values - self.noise.mean(), len(values), len(values)

    def __call__(self, values: np.ndarray) -> Fit:
        calls = [(column.reshape(self._shape)[()],) for column in values.T.copy()]
        predictions, _ = run_or_nan(self._run, calls, self.readings, self._executor)
        return Fit.of_independent(self.noise.whiten(self._values[:, None] - predictions), np.ones((self.readings, 1)))


def _predict(forward: Callable[[Any], Any], measurement: Measurement, x: np.ndarray) -> np.ndarray:
    try:
        prediction = forward(x)
    except (TypeError, AttributeError):
        prediction = forward(as_variable(x))
    if isinstance(prediction, Mapping | RandomVariable) or np.asarray(prediction).dtype == object:
        return measurement.measured_part(prediction).mean()
    return np.ravel(prediction)[measurement.mask]


def refine(
    likelihood: StaticLikelihood,
    prior: RandomVariable,
    standardised: StandardisedPrior,
    gaussian: Gaussian | None,
    budget: tuple[int, int | None],
) -> Refinement:
    """`gaussian` is in the standardised coordinates. The `budget` is the nodes that are wanted, and the most runs."""
    if likelihood.noise.is_singular:
        return Refinement(Check(form="a Gaussian approximation, as no node can meet a sensor without noise"))
    if (size := standardised.root.shape[1]) > MOST_UNKNOWNS:
        return Refinement(Check(form=f"a Gaussian approximation, as {size} unknowns are too many for nodes"))
    unknowns, first = Unknowns(list(prior.reshape(-1)), [(-np.inf, np.inf)] * prior.size), None
    if gaussian is not None:
        mean, root = standardised.mean + standardised.root @ gaussian.mean, standardised.root @ gaussian.root
        density = unknowns.gaussian(mean, root) if unknowns.is_plain.all() else None
        first = FirstAnswer(unknowns.locate(by_row(standardised.transforms, mean)), density)
    target = PosteriorDensity(unknowns, likelihood)
    check, cloud = Inference(target, Demands(*budget)).run(first)
    if likelihood.noise.source is not None and check.verified:
        check = replace(check, verified=False, form=f"{check.form}, but for noise that is taken to be Gaussian")
    if cloud is None:
        return Refinement(check)
    misfit = float(np.mean(target.fit(cloud.best[:, None]).residuals ** 2))
    return Refinement(replace(check, model_runs=target.runs), _variable(unknowns, cloud, prior), misfit)


def _variable(unknowns: Unknowns, cloud: Cloud, prior: RandomVariable) -> RandomVariable:
    families = (HERMITE,) * len(cloud.points)
    cells = Cells(families, whitened(cloud.points, cloud.weights), cloud.weights)
    values = WeightedNodes.at(cells, unknowns.values(cloud.points)[None]).with_fitted_cells()
    fitted, _ = first_order_series(values, [IDENTITY] * prior.size)
    germs = new_germs(families)
    series = RandomVariable.from_coefficients(fitted.coefficients.reshape(*prior.shape, -1), fitted.basis, germs)
    return from_function(_Reshaped(Component(values, 0), prior.shape), germs, prior.shape, series=series)


@dataclass(frozen=True)
class _Reshaped:
    component: Component
    shape: tuple[int, ...]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.component(points).reshape(*self.shape, -1)
