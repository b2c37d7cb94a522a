"""A record as a chain of times, with the forward pass that the smoothers of Rosić (2019) start from."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pcefilt.algebra.nataf import nataf_rebase
from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.variable import RandomVariable, concatenate
from pcefilt.filters.innovation import Innovation
from pcefilt.filters.problem import Problem
from pcefilt.filters.published.gauss_markov import (
    Analysis,
    Forecast,
    GaussMarkov,
    Update,
    check_gaussian_readings,
    independent_gaussian,
)
from pcefilt.filters.published.tangent import TangentSystem
from pcefilt.forecasts.estimates import Estimates
from pcefilt.modelling.inputs import inputs_between
from pcefilt.modelling.rows import Rows
from pcefilt.runtime.errors import warn_accuracy
from pcefilt.solvers.projection import Projection
from pcefilt.solvers.solver import Interval


@dataclass
class Epoch:
    """A row of the record, or a pseudo-time after that `row`.

    Attributes
    ----------
    values : (sensors,) array or None
        It is None without a measurement that is to be used.
    filtered : RandomVariable
        The state given the data up to here.
    """

    row: int
    time: float
    inputs: np.ndarray
    values: np.ndarray | None
    filtered: RandomVariable


class ForwardPass:
    """Filters a record on creation, and then offers the forward maps between its `epochs`."""

    def __init__(self, method: GaussMarkov, problem: Problem, rows: Rows, step: float = math.inf) -> None:
        check_gaussian_readings(problem, rows)
        self.method = method
        self.problem = problem
        self.rows = rows
        self.basis = problem.hermite_basis()
        self.system = problem.system(self.basis)
        variables = len(problem.prior)
        self._linearised = TangentSystem(self.system) if method.linearisation == "jacobian" else self.system
        self._state_basis = total_degree_basis(
            self.basis.families[:variables], self.basis.degree, problem.discretisation.q
        )
        self._state_terms = self.basis.terms.find(self._state_basis.terms)
        self._out = Estimates.empty(len(rows.times), variables, self.basis.size, rows.values.shape[1])
        self.epochs: list[Epoch] = []
        self._unsettled: list[float] = []
        x = self.rebase(problem.prior_state(None).coordinates)
        for row, time, inputs, values in _chain(problem, rows, step):
            epoch = Epoch(row, time, inputs, values, x)
            if self.epochs and time > self.epochs[-1].time:
                moved = self._advance(self.system, self._padded(x), self.epochs[-1], epoch)
                epoch.filtered = self.rebase(RandomVariable.from_coefficients(moved, self.basis))
            self._filter(epoch)
            self.epochs.append(epoch)
            x = epoch.filtered

    def rebase(self, x: RandomVariable) -> RandomVariable:
        """Return `x` on new germs, one per variable, by the Nataf transform."""
        coefficients = nataf_rebase(x.coefficients, x.basis, self._state_basis)
        return RandomVariable.from_coefficients(coefficients, self._state_basis)

    def analyse(self, epoch: Epoch, forward: Callable[[RandomVariable], Forecast], update: Update) -> RandomVariable:
        """Update the filtered state of `epoch`, and note the iterations in the diagnostics of its row."""
        analysis = self.method.analyse(epoch.filtered, forward, self.rebase, update, is_linear=self.problem.is_linear)
        self._note(epoch, analysis)
        return analysis.x

    def state_forecast(self, epoch: Epoch, later: Epoch, measurement: RandomVariable, x: RandomVariable) -> Forecast:
        """Forecast the state at a later time from `x` at `epoch`, with the process noise between them."""
        moved = self._advance(self._linearised, self._padded(x), epoch, later)
        z = x.with_coefficients(moved[:, self._state_terms])
        moved[:, self._state_terms] = 0.0
        return Forecast(z, independent_gaussian(RandomVariable.from_coefficients(moved, self.basis)), measurement)

    def sensor_forecast(self, epoch: Epoch, measured: Sequence[Epoch], x: RandomVariable) -> Forecast:
        """Forecast the readings of the epochs `measured` from `x` at `epoch`, which is not after the first of them."""
        expansion = self._padded(x)
        innovations = []
        for following in measured:
            if following.time > epoch.time:
                expansion = self._advance(self._linearised, expansion, epoch, following)
            epoch = following
            if epoch.values is not None:
                innovations.append(self._innovation(self._linearised, epoch, expansion))
        return Forecast(
            x.with_coefficients(np.vstack([each.predicted[:, self._state_terms] for each in innovations])),
            concatenate(each.noise.variable() for each in innovations),
            np.concatenate([each.values for each in innovations]),
        )

    def estimates(self, smoothed: Sequence[RandomVariable]) -> Estimates:
        """Return the estimates of the rows, from the `smoothed` state at each epoch."""
        out = self._out
        for epoch, x in zip(self.epochs[::-1], smoothed[::-1], strict=True):  # a row's own epoch comes last
            out.coefficients[epoch.row] = self._padded(x)
        out.tally.rows = len(self.rows.times)
        out.note_effort(self.system)
        if isinstance(self._linearised, TangentSystem):
            out.tally.model_runs += self._linearised.points.steps
        if self._unsettled:
            warn_accuracy(
                f"{len(self._unsettled)} updates, the earliest at time {min(self._unsettled):g}, had not settled after "
                f"{self.method.iterations} iterations, so do not trust those rows. Use pf.PseudoTimeSmoother with a "
                "short step, or the default method."
            )
        return out

    def _filter(self, epoch: Epoch) -> None:
        """Update an epoch by its own readings (Eq. 60)."""
        if epoch.values is None:
            return
        innovation = self._innovation(self.system, epoch, self._padded(epoch.filtered))
        kept = innovation.record(self.problem, self._out, epoch.row)
        if kept is not None:
            epoch.values = np.where(kept.measured, epoch.values, np.nan)
            epoch.filtered = self.analyse(epoch, partial(self.sensor_forecast, epoch, [epoch]), self.method.update)
        else:
            epoch.values = None

    def _note(self, epoch: Epoch, analysis: Analysis) -> None:
        report = self._out.report[epoch.row]
        report.iterations = max(report.iterations, analysis.iterations)
        if not analysis.converged:
            report.converged = False
            self._unsettled.append(epoch.time)

    def _padded(self, x: RandomVariable) -> np.ndarray:
        """Return the coefficients on the basis of the system, which has the germs of the process noise too."""
        expansion = np.zeros((len(x), self.basis.size))
        expansion[:, self._state_terms] = x.coefficients
        return expansion

    def _advance(
        self, system: Projection | TangentSystem, expansion: np.ndarray, epoch: Epoch, later: Epoch
    ) -> np.ndarray:
        interval = Interval(epoch.time, later.time, epoch.inputs, later.inputs)
        return system.advance(expansion, interval, at_prior=epoch.time == self.rows.times[0])

    def _innovation(self, system: Projection | TangentSystem, epoch: Epoch, expansion: np.ndarray) -> Innovation:
        assert epoch.values is not None
        readings = system.observe(expansion, epoch.time, epoch.inputs, at_prior=epoch.time == self.rows.times[0])
        return Innovation.of(self.problem, epoch.values, self.rows.details[epoch.row], readings)


def _chain(problem: Problem, rows: Rows, step: float) -> Iterator[tuple[int, float, np.ndarray, np.ndarray | None]]:
    """Yield each row, and after it equally spaced pseudo-times at most `step` apart."""
    for row, (time, values, inputs, _) in enumerate(zip(*rows, strict=True)):
        yield row, time, inputs, None if np.isnan(values).all() else values
        ends = rows.part(row, row + 2)
        gap = ends.times[-1] - time
        offsets = np.linspace(0, gap, math.ceil(gap / step - 1e-9) + 1)
        if problem.model.is_discrete:
            offsets = np.unique(np.rint(offsets / problem.model.dt)) * problem.model.dt
        between = time + offsets[1:-1]
        inputs_there = inputs_between(problem.model, between, ends.times, ends.inputs)
        for pseudo_time, held in zip(between, inputs_there, strict=True):
            yield row, pseudo_time, held, None
