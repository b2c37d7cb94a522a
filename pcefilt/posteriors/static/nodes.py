"""Runs `Inference` on a static problem, and turns its weighted nodes into a random variable."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.functions import from_function
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.germs import Germ, doubts_of, new_germs
from pcefilt.algebra.representations.distribution import WeightedNodes
from pcefilt.algebra.representations.fitting import first_order_series
from pcefilt.algebra.representations.views import Component
from pcefilt.algebra.series.cells import Cells
from pcefilt.algebra.series.transforms import IDENTITY, by_row
from pcefilt.algebra.variable import RandomVariable
from pcefilt.numerics.check import Check
from pcefilt.posteriors.density import PosteriorDensity
from pcefilt.posteriors.inference import Demands, FirstAnswer, Inference
from pcefilt.posteriors.static.iteration import GaussianAnswer
from pcefilt.posteriors.tables import whitened
from pcefilt.posteriors.unknowns import Unknowns

NO_NODES = (
    "No value was found that could have given these readings, so only the means and the covariances were used. Check "
    "that the prior and the bounds of the noise allow the readings, or pass a larger max_runs to pf.FullBayes."
)

_IMPLAUSIBLE = 1e-6  # Residuals that are less likely than this are warned of.


class Nodes(NamedTuple):
    """A posterior as the ``(unknowns, Q)`` `values` in some `cells`, and the mean square of its best residuals."""

    cells: Cells
    values: np.ndarray
    misfit: float

    def variable(self, prior_germs: Sequence[Germ]) -> RandomVariable:
        """Return the vector of the values, on new germs that inherit the doubts of the prior's."""
        table = WeightedNodes.at(self.cells, self.values[None]).with_fitted_cells()
        fitted, _ = first_order_series(table, [IDENTITY] * len(self.values))
        doubts = doubts_of(tuple(prior_germs))
        germs = [replace(germ, doubts=doubts) for germ in new_germs(self.cells.families)]
        series = RandomVariable.from_coefficients(fitted.coefficients[0], fitted.basis, germs)
        return from_function(Component(table, 0), germs, series.shape, series=series)


class Finding(NamedTuple):
    """The `check` of a posterior, and its `nodes` unless a Gaussian answer has to do."""

    check: Check
    nodes: Nodes | None = None


def infer(density: PosteriorDensity, demands: Demands, answer: GaussianAnswer | None = None) -> Finding:
    """Confirm a Gaussian `answer`, or find the posterior at nodes, as far as the budget allows."""
    first = None if answer is None else _first_answer(density.unknowns, answer)
    check, cloud = Inference(density, demands).run(first)
    if cloud is None:
        return Finding(check)
    cells = Cells((HERMITE,) * density.size, whitened(cloud.points, cloud.weights), cloud.weights)
    misfit = float(np.mean(density.fit(cloud.best[:, None]).residuals ** 2))
    return Finding(check, Nodes(cells, density.unknowns.values(cloud.points), misfit))


def _first_answer(unknowns: Unknowns, answer: GaussianAnswer) -> FirstAnswer:
    """Return the Gaussian answer in the coordinates of the unknowns, or only its centre if it is no Gaussian there."""
    prior = answer.prior
    mean = prior.mean + prior.root @ answer.last.posterior.mean
    centre = unknowns.locate(by_row(prior.transforms, mean))
    if not unknowns.is_transformed_normal.all():
        return FirstAnswer(centre)
    return FirstAnswer(centre, unknowns.gaussian(mean, prior.root @ answer.last.posterior.root))


def misfit_doubts(mean_square: float, sensors: int) -> list[str]:
    """Return a warning if standardised residuals with this mean square fail the chi-squared test."""
    from scipy.special import chdtrc

    if not chdtrc(sensors, sensors * mean_square) < _IMPLAUSIBLE:
        return []
    return [
        f"The fit misses the measurement by {mean_square**0.5:.3g} noise standard deviations (RMS). "
        "The noise may be larger than stated, the model or the prior wrong, or the optimum local."
    ]
