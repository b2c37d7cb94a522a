"""Carries the start of a route through its rows as an expansion on one basis."""

from __future__ import annotations

from functools import partial

import numpy as np

from pcefilt.algebra.polynomials.basis import Basis, total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.germs import new_germs
from pcefilt.algebra.representations.row_germs import RowGerms
from pcefilt.algebra.representations.series import Series
from pcefilt.algebra.series.transforms import by_row
from pcefilt.forecasts.estimates import Estimates
from pcefilt.forecasts.route import Route
from pcefilt.modelling.rows import Rows
from pcefilt.solvers.discretisation import Discretisation
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.projection import projection_of
from pcefilt.solvers.propagators import Propagator, Quadrature
from pcefilt.solvers.solver import Interval

PROCESS_NOISE = "process noise"
"""The name of the germs that take up the process noise, in a table of sensitivities."""


class ProjectedRun:
    """Steps through a route by a `Projection`, in the germs of its start and then those of any process noise.

    The germs of the noise stand for all the noise so far, so each row has its own. They form a Markov chain.
    """

    def __init__(self, dynamics: Dynamics, route: Route, basis: Basis, propagator: Propagator | None) -> None:
        start = route.start
        self.prior = start
        self.basis = basis
        self.transforms = dynamics.later_transforms(start.series.transforms)
        self.projection = projection_of(dynamics, propagator, basis, start.series.transforms)
        self._route = route
        self._row = 0
        self._reported = 0
        self._noise_families = basis.families[len(start.germs) :]
        self._expansion = start.coordinates.coefficients_on(basis, start.germs + new_germs(self._noise_families))
        self._correlations: list[np.ndarray] = []

    @classmethod
    def as_stated(cls, dynamics: Dynamics, route: Route, discretisation: Discretisation) -> ProjectedRun:
        """Take the degree that the user gave or the default one. A linear model needs no more than its start has."""
        start = route.start
        families = start.basis.families
        if dynamics.model.diffusion:
            families += (HERMITE,) * len(dynamics.model.states)
        if dynamics.has_linear_drift and all(each.is_identity for each in start.series.transforms):
            degree = max(start.basis.degree, 1)
        else:
            degree = discretisation.degree or discretisation.default_degree(dynamics, len(families))
        return cls(dynamics, route, total_degree_basis(families, degree, discretisation.q), discretisation.propagator)

    @property
    def method(self) -> str:
        """The name of the projection's method, for a `Check`."""
        return self.projection.method

    @property
    def germs(self) -> RowGerms:
        """The germs of the rows that this run reports."""
        correlations = partial(np.array, self._correlations)  # The list grows as the run goes on.
        return RowGerms(self.prior.germs, self._noise_families, correlations, own_name=PROCESS_NOISE)

    def project_start(self) -> None:
        """Begin with the projection of the start's function onto this basis, and not with its own rough series."""
        design = Quadrature().design(self.basis)
        values = self.prior.values_at(design.nodes)
        self._expansion = design.fit(by_row([each.inverse for each in self.prior.series.transforms], values))

    def process(self, block: Rows, out: Estimates) -> None:
        """Go on to the next wanted rows, which are those of `block`."""
        for place in range(len(block.times)):
            out.coefficients[place] = self._next_row()
            out.tally.rows = place + 1
            out.note_effort(self.projection)

    def series(self) -> Series:
        """Return the series of all the wanted rows, which must be after the start."""
        return Series(self.basis, np.array([self._next_row() for _ in self._route.wanted]), self.transforms)

    def _next_row(self) -> np.ndarray:
        """Advance to the next wanted row, and record how the germs of its noise correlate with those of the last."""
        times = self._route.rows.times
        inputs = self._route.rows.inputs
        target = self._route.wanted[self._reported]
        correlation = np.eye(len(self._noise_families))
        for row in range(self._row, target):
            if times[row + 1] > times[row]:
                interval = Interval(times[row], times[row + 1], inputs[row], inputs[row + 1])
                self._expansion = self.projection.advance(self._expansion, interval, at_prior=times[row] == times[0])
                if self._noise_families:
                    correlation = self.projection.noise_correlation @ correlation
        self._correlations.append(correlation)
        self._row = target
        self._reported += 1
        return self._expansion
