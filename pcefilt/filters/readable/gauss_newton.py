"""The default filter and smoother as their equations read: forecast, linearise, update, smooth, retire.

This is van Dijk's Gauss-Newton filter over a window of recent epochs, and it runs as it stands. `safeguards` adds what
hard problems need, and ``filters/compiled`` is the fused twin of both.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from pcefilt.algebra.variable import RandomVariable, concatenate, cov
from pcefilt.filters.innovation import Innovation
from pcefilt.filters.problem import Problem
from pcefilt.filters.readable.iteration import Gaussian, Linearisation, damped_steps, standard_normals, standardise
from pcefilt.filters.thresholds import Limits
from pcefilt.filters.updates.square_root import SquareRootUpdate
from pcefilt.forecasts.estimates import Estimates, Report
from pcefilt.modelling.additive_noise import Noise
from pcefilt.modelling.rows import Rows
from pcefilt.runtime.errors import DivergenceError
from pcefilt.solvers.projection import Projection
from pcefilt.solvers.solver import Interval


@dataclass(eq=False)
class Epoch:
    """One time in the window. Its variables q are the states, then the uncertain parameters."""

    time: float
    inputs: np.ndarray
    values: np.ndarray  # NaN where nothing was measured
    details: np.ndarray
    at_prior: bool
    between_rows: bool = False
    revisited: bool = False  # by a pass over the whole window
    pieces: int = 0  # in how many the way here takes up its process noise
    spread: float = 1.0  # how much of a belief's std its point covers; see `GuardedWindow.narrow`
    nonlinear_share: float = 0.0  # of the forecast's variance
    transition_error: float = 0.0  # what the two linearisations miss at full spread, in relative terms
    sensor_error: float = 0.0
    transition_correction: np.ndarray | float = 0.0  # see `bias_correction`
    sensors_correction: np.ndarray | float = 0.0
    log_likelihood: float = 0.0
    levels: np.ndarray = field(default_factory=lambda: np.zeros(1))  # of each sensor's noise
    latest: np.ndarray = field(
        default_factory=lambda: np.full(1, np.nan)
    )  # the last value of each sensor that was used

    point: Gaussian = field(init=False)  # over which its sensors, and the way on from it, were linearised
    expansion: np.ndarray = field(init=False)  # of the forecast, which lends the result its skew
    transition: Linearisation = field(init=False)  # from the epoch before to this one's states
    sensors: Linearisation = field(init=False)
    innovation: Innovation = field(init=False)
    filtered: Gaussian = field(init=False)
    smoothed: Gaussian = field(init=False)
    germs: RandomVariable = field(init=False)  # those of `filtered`, jointly with those of the epoch before
    germs_before: RandomVariable = field(init=False)

    @property
    def measured(self) -> bool:
        return not np.isnan(self.values).all()

    def is_settled(self, error: float) -> bool:
        return self.revisited and max(self.transition_error, self.sensor_error) < error

    def move_point(self, target: Gaussian, step: float, reach: np.ndarray) -> np.ndarray:
        """Returns the mean that it had, at which the model is known to work."""
        safe, self.point = self.point.mean, self.point.towards(target.narrowed(self.spread), step, reach)
        return safe


def log_likelihood(epochs: list[Epoch]) -> float:
    """Of the values after the first epoch, given those up to it."""
    return sum(epoch.log_likelihood for epoch in epochs[1:])


class Window:
    """The epochs that may still be re-linearised, after a first one whose filtered belief is final."""

    def __init__(self, problem: Problem, system: Projection, limits: Limits, epochs: list[Epoch]) -> None:
        self.problem, self.system, self.limits, self.epochs = problem, system, limits, epochs
        self.thresholds, self.states = limits.thresholds, len(problem.model.states)
        self.germs = standard_normals(len(system.basis.families))[: len(problem.prior)]  # others hold process noise

    def assimilate(self, rows: Rows, out: Estimates, row: int) -> list[Epoch]:
        """Take one row, and return the new epochs."""
        time, values, inputs, details = (each[row] for each in rows)
        old, report = self.revisited_epochs(), out.report[row]
        fit = log_likelihood(old)
        new = self.reach(Epoch(time, inputs, values, details, old[-1].at_prior and time == old[-1].time))
        self.epochs, epoch = self.epochs + new, new[-1]
        if epoch.measured:
            kept = epoch.innovation.record(self.problem, out, row)
            self.leave_out((~kept.measured if kept else ~np.isnan(values)) | self.repeats(epoch))
            epoch.latest = np.where(np.isnan(epoch.values), epoch.latest, epoch.values)
        if epoch.measured:
            for each in self.epochs if old[0] is self.epochs[0] else ():
                each.revisited = True
            self.settle(old + new, report)
            report.log_likelihood = log_likelihood(old + new) - fit
        report.lag, report.nonlinear_share = self.lag, epoch.nonlinear_share
        self.retire()
        return new

    def repeats(self, epoch: Epoch) -> np.ndarray:
        return np.zeros(len(epoch.values), bool)

    def leave_out(self, sensors: np.ndarray) -> None:
        """Go on as if the newest epoch had no value of these `sensors`."""
        before, epoch = self.epochs[-2:]
        if not np.isnan(epoch.values[sensors]).all():
            epoch.values, epoch.sensor_error = np.where(sensors, np.nan, epoch.values), 0.0
            if epoch.measured:
                self.linearise_sensors(epoch, epoch.point.mean)
            self.update(before, epoch)

    def revisited_epochs(self) -> list[Epoch]:
        return self.epochs

    def reach(self, epoch: Epoch) -> list[Epoch]:
        self.forecast(self.epochs[-1], epoch)
        self.observe(self.epochs[-1], epoch)
        return [epoch]

    def settle(self, epochs: list[Epoch], report: Report) -> None:
        report.iterations, report.converged = self.iterate(epochs, self.limits.iterations)

    # Forecast: a new epoch is first linearised over what was known before it.

    def forecast(self, before: Epoch, epoch: Epoch) -> None:
        epoch.spread, epoch.latest = before.spread, before.latest
        self.linearise_transition(before, epoch, before.move_point(before.filtered, 1.0, before.filtered.std))

    def observe(self, before: Epoch, epoch: Epoch) -> None:
        forecast = Gaussian.of(self.predict(epoch, before.filtered(self.germs)))
        epoch.point = forecast.towards(forecast.narrowed(epoch.spread), 1.0, forecast.std)
        if epoch.measured:
            self.linearise_sensors(epoch, forecast.mean if before.at_prior else before.filtered.mean)
        self.update(before, epoch)

    def predict(self, epoch: Epoch, q: RandomVariable) -> RandomVariable:
        """The states move, and the parameters stay."""
        return concatenate([epoch.transition(q), q[self.states :]])

    # Linearise: carry a point through the model as a chaos expansion, and read an affine map off the result.

    def linearise_transition(self, before: Epoch, epoch: Epoch, safe: np.ndarray) -> RandomVariable:
        def flow(q: np.ndarray) -> np.ndarray:
            interval = Interval(before.time, epoch.time, before.inputs, epoch.inputs)
            return self.system.advance(q, interval, at_prior=before.at_prior, pieces=epoch.pieces)

        if epoch.time > before.time:
            moved = self.expand(flow, before, safe)
            epoch.expansion, epoch.pieces = moved.coefficients, self.system.pieces_needed
        else:
            moved, epoch.expansion = before.point(self.germs), before.expansion
        x, change = moved[: self.states], (moved - before.point(self.germs))[: self.states]
        epoch.transition = Linearisation.fit(x, before.point, self.germs)
        curved, variance = (x - x.truncate(1)).var(), x.var() + 1e-300
        scale = variance if before.at_prior else change.var() + self.thresholds.still_share * variance
        epoch.nonlinear_share, epoch.transition_error = (
            np.max(curved / variance),
            np.max(curved / scale) / before.spread**2,
        )
        return x

    def linearise_sensors(self, epoch: Epoch, safe: np.ndarray) -> RandomVariable:
        def sense(q: np.ndarray) -> np.ndarray:
            return self.system.observe(q, epoch.time, epoch.inputs, at_prior=epoch.at_prior)

        readings = self.expand(sense, epoch, safe)
        y, noise = readings[: len(epoch.values)], self.problem.noise_given(readings.coefficients, epoch.details)
        epoch.levels, variances = np.sqrt(noise.variances), noise.variances.copy()
        if (matched := self.problem.to_match(epoch.values, epoch.details)).any():  # `condition` finds their noise
            noise = Noise(variances * ~matched)
            for i in np.flatnonzero(matched):
                variances[i] = self.problem.laws[i].width(y[i].mean(), y[i].mean(), epoch.levels[i]) ** 2
        epoch.sensors = Linearisation.fit(y + noise.variable(), epoch.point, self.germs)
        scale = np.minimum(y.var(), variances) + self.thresholds.noise_share * variances + 1e-12 * y.var()
        curved = (y - y.truncate(1)).var() / epoch.spread**4
        epoch.sensor_error = np.max((curved / (scale + 1e-300))[~np.isnan(epoch.values)])
        return y

    def expand(self, model: Callable[[np.ndarray], np.ndarray], epoch: Epoch, safe: np.ndarray) -> RandomVariable:
        """`model`, a map of coefficients, over the point of `epoch`. It is known to work at the `safe` mean."""
        basis, germs = self.system.basis, self.germs.germs
        return RandomVariable.from_coefficients(
            model(epoch.point(self.germs).coefficients_on(basis, germs)), basis, germs
        )

    # Update: the Kalman filter on the affine maps. For the smoother, it conditions the germs before too.

    def update(self, before: Epoch, epoch: Epoch) -> None:
        germs = standard_normals(len(self.germs))
        q, epoch.germs_before = self.condition(before, epoch, self.predict(epoch, before.filtered(germs)), germs)
        epoch.filtered, epoch.germs = standardise(q)

    def condition(
        self, before: Epoch, epoch: Epoch, q: RandomVariable, germs: RandomVariable
    ) -> tuple[RandomVariable, RandomVariable]:
        joint, epoch.log_likelihood = concatenate([q, germs]), 0.0
        if epoch.measured:
            y, none = epoch.sensors(q), Noise(np.zeros(len(epoch.values)))  # y holds the noise already
            seen = Innovation.between(epoch.values, y.coefficients, none, self.problem.periods)
            epoch.innovation = seen = seen.matched(self.problem, epoch.values, epoch.details, epoch.levels)
            joint = SquareRootUpdate()(joint, y[seen.measured], seen.values, seen.noise)
            epoch.log_likelihood = seen.log_density
        return joint[: len(q)], joint[len(q) :]

    # Smooth: Rauch, Tung and Striebel's recursion. In the germs of each filtered belief, its gain needs no inverse.

    def smooth(self, epochs: list[Epoch]) -> Gaussian:
        epochs[-1].smoothed, germs = epochs[-1].filtered, self.germs
        for epoch, before in pairwise(reversed(epochs)):
            germs = epoch.germs_before + cov(epoch.germs_before, epoch.germs) @ (germs - epoch.germs)
            germs = Gaussian.of(germs)(self.germs)  # so that their number does not grow
            before.smoothed = Gaussian.of(before.filtered(germs))
        return epochs[-1].smoothed

    # Iterate: smooth, linearise over the result, and filter again, until no point moves.

    def iterate(self, epochs: list[Epoch], most: int, floor: float = -math.inf) -> tuple[int, bool]:
        """Returns the iterations, and whether they converged. It gives up if the fit is below `floor` and falling."""
        fit = math.inf
        for count, step in damped_steps(
            lambda: self.smooth(epochs), most, self.thresholds, self.overshoot_test(epochs)
        ):
            stale = [k for k in range(len(epochs)) if self.is_stale(epochs, k, step, count == 1 < most)]
            if not stale or count == most:
                break
            for k in stale:
                self.relinearise(epochs, k, step)
            for before, epoch in pairwise(epochs[max(stale[0] - 1, 0) :]):
                self.update(before, epoch)
            fit, last_fit = log_likelihood(epochs), fit
            if fit < last_fit < floor:
                break
        return count, not stale

    def relinearise(self, epochs: list[Epoch], k: int, step: float) -> dict[str, RandomVariable]:
        """Move a point a `step` towards its posterior, and fit there. Where the model fails, the last fit stands."""
        epoch, fitted = epochs[k], {}
        safe = epoch.move_point(epoch.smoothed, step, epoch.filtered.std)
        with suppress(DivergenceError):
            if self.has_curved_sensors(epochs, k):
                fitted["sensors"] = self.linearise_sensors(epoch, safe)
        with suppress(DivergenceError):
            if epoch is not epochs[-1]:
                fitted["transition"] = self.linearise_transition(epoch, epochs[k + 1], safe)
        return fitted

    def overshoot_test(self, epochs: list[Epoch]) -> Callable[[], bool]:
        return lambda: False

    def has_curved_sensors(self, epochs: list[Epoch], k: int) -> bool:
        return k > 0 and epochs[k].measured and (epochs[k].at_prior or not self.limits.linear_sensors)

    def errors_at(self, epochs: list[Epoch], k: int) -> list[float]:
        """Those of the maps that depend on the point of epoch `k`."""
        errors = [epochs[k].sensor_error] if self.has_curved_sensors(epochs, k) else []
        return [] if self.limits.linear else errors + [later.transition_error for later in epochs[k + 1 : k + 2]]

    def is_stale(self, epochs: list[Epoch], k: int, step: float, is_first_step: bool) -> bool:
        """Whether a point is too far from its posterior. The straighter the maps, the further it may be."""
        epoch, errors, thresholds = epochs[k], self.errors_at(epochs, k), self.thresholds
        if not errors:
            return False
        curvature = 1.0 if self.limits.blind else thresholds.curvature_weight * math.sqrt(max(errors))
        distance = epoch.point.distance(epoch.smoothed, epoch.filtered.std, epoch.spread, thresholds.spread_weight)
        tolerance = self.limits.tolerance * (epoch.spread if thresholds.tightens else 1.0)
        return step * min(max(curvature, thresholds.least_weight), 1.0) * distance > tolerance

    # Retire: the oldest epoch leaves once the model is nearly linear over its posterior, and its maps then stand.

    def retire(self) -> None:
        lag, longest = self.limits.lag, self.limits.longest
        while len(self.epochs) > 1 and (len(self.epochs) > longest or (self.lag >= lag if lag else self.may_retire())):
            del self.epochs[0]

    def may_retire(self) -> bool:
        return self.epochs[1].is_settled(self.allowed_error)

    @property
    def allowed_error(self) -> float:
        is_long = self.lag >= self.thresholds.least_rows
        return self.limits.settled_error if is_long else self.thresholds.negligible_error

    @property
    def lag(self) -> int:
        return sum(epoch.measured for epoch in self.epochs[1:])
