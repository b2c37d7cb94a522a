"""A forecast on one basis, by one propagator."""

from __future__ import annotations

from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.germs import new_germs
from pcefilt.forecasts.estimates import Estimates
from pcefilt.forecasts.route import Route
from pcefilt.modelling.rows import Rows
from pcefilt.solvers.discretisation import Discretisation
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.projection import projection_of
from pcefilt.solvers.solver import Interval


class FixedBasisRun:
    """Steps through a route in the germs of its start and of the process noise."""

    def __init__(self, dynamics: Dynamics, route: Route, discretisation: Discretisation) -> None:
        model, (start, rows, wanted) = dynamics.model, route
        germs = start.latent.germs + new_germs([HERMITE] * len(model.states) * bool(model.diffusion))
        linear = dynamics.has_linear_drift and all(transform.is_identity for transform in start.transforms)
        degree = (
            start.basis.degree
            if linear
            else discretisation.degree or discretisation.default_degree(dynamics, len(germs))
        )
        self.basis = total_degree_basis(tuple(germ.family for germ in germs), max(degree, 1), discretisation.q)
        self.prior, self.transforms = start, dynamics.later_transforms(start.transforms)
        self.system = projection_of(dynamics, discretisation.propagator, self.basis, start.transforms)
        self.expansion = start.latent.coefficients_on(self.basis, germs)
        self.rows, self.row, self.wanted = rows, 0, iter(wanted)

    def process(self, block: Rows, out: Estimates) -> None:
        times, inputs = self.rows.times, self.rows.inputs
        for place in range(len(block.times)):
            target = next(self.wanted)
            for row in range(self.row, target):
                if times[row + 1] > times[row]:
                    interval = Interval(times[row], times[row + 1], inputs[row], inputs[row + 1])
                    self.expansion = self.system.advance(self.expansion, interval, at_prior=times[row] == times[0])
            self.row, out.coefficients[place], out.tally.rows = target, self.expansion, place + 1
            out.note_effort(self.system)
